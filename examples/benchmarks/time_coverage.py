"""How often 95% intervals hold the truth for a field that changes, at default settings.

python examples/benchmarks/time_coverage.py RESULTS.jsonl [--datasets 200] [--seed 0] [--design stations]

Counts have a persistent field and an AR(1), at fixed stations or at new sites each time. Each data set adds a
line to the file, so the same command resumes. Doubtful fits count like the others, and an interval that is
open at a boundary covers whatever lies on that side.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

TRUTH = {"Intercept": 1.0, "u": 0.5, "sigma2": 0.5, "phi": 0.2, "sigma2_time": 0.4, "rho": 0.5}
NU, TIMES, SIDE = 1.5, 8, 10
SITES = {"stations": 60, "survey": 45}


def simulated(design, seed, mapped=(TIMES - 1, TIMES)):
    """The rows to fit, and a grid at two times, by default the last and the next, with the true link."""
    rng, count = np.random.default_rng(seed), SITES[design]
    sites = rng.random((TIMES if design == "survey" else 1, count, 2)) * np.ones((TIMES, 1, 1))
    axis = (np.arange(SIDE) + 0.5) / SIDE
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    places = np.vstack([*sites, cells, cells])
    t = np.concatenate([np.repeat(np.arange(TIMES), count), np.repeat(mapped, len(cells))])
    covariance = MaternKernel(NU).between(places, places, np.log(TRUTH["phi"]))
    covariance *= TRUTH["sigma2"] + TRUTH["sigma2_time"] * TRUTH["rho"] ** np.abs(t[:, None] - t)
    rows = pd.DataFrame(places, columns=["x", "y"]).assign(t=t, u=rng.normal(size=len(t)))
    field = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(t))) @ rng.normal(size=len(t))
    rows["link"] = TRUTH["Intercept"] + TRUTH["u"] * rows.u + field
    rows["z"] = rng.poisson(np.exp(rows.link))
    return rows[: TIMES * count], rows[TIMES * count :]


def one_dataset(design, seed):
    """Which intervals cover."""
    data, grid = simulated(design, seed)
    fit = pm.fit(data, "z ~ u", spatial=pm.Matern("x", "y", nu=NU, time=pm.Time("t")), seed=seed)
    table, truth = fit.estimates.to_dataframe(), pd.Series(TRUTH)
    totals, total = fit.aggregate(grid, by="t"), np.exp(grid.link).groupby(grid.t).sum().to_numpy()
    inside = ((totals.lower <= total) & (total <= totals.upper)).values
    found = fit.predict(grid)
    near = abs(found.link.values - grid.link) <= 1.96 * found.link_sd.values
    return {
        **((table.lower <= truth) & (truth <= table.upper)),
        "total of the last time": inside[0],
        "total of the next time": inside[1],
        "link at the last time": near[grid.t < TIMES].mean(),
        "link at the next time": near[grid.t == TIMES].mean(),
        "at a boundary": table.boundary.any(),
        "converged": fit.diagnostics.converged,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    parser.add_argument("--design", choices=list(SITES), default="stations")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pm.FitWarning)
    lines = args.results.read_text().splitlines() if args.results.exists() else []
    # A line that an interruption cut short is done again.
    known = [json.loads(line) for line in lines if line.endswith("}")]
    done = {each["seed"]: each for each in known if each["design"] == args.design}
    seeds = range(args.seed, args.seed + args.datasets)
    for seed in (each for each in seeds if each not in done):
        covered = {name: float(each) for name, each in one_dataset(args.design, seed).items()}
        done[seed] = {"design": args.design, "seed": seed, **covered}
        with args.results.open("a") as file:
            file.write("\n" + json.dumps(done[seed]))
    found = pd.DataFrame([done[seed] for seed in seeds]).drop(columns=["design", "seed"])
    print(f"{args.design}: means over {len(found)} data sets, and their standard errors")
    print(found.agg(["mean", "sem"]).T.round(3).to_string())


if __name__ == "__main__":
    main()
