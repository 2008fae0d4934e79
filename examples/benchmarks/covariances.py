"""What the default call chooses for fields of several kinds, and how often its 95% intervals hold the truth.

python examples/benchmarks/covariances.py rough two-scales nugget --seed 81000
python examples/benchmarks/covariances.py poisson binary --seed 91000

The last two are the paper's smooth designs, which are also fitted with ν = 2.5 named, for the cost of the
choice. No site is kept in a disc at the middle of the square, which is the gap.
"""

import argparse
import os
import time
import warnings

import dask
import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import projmcml_xr as pm

NEW_SITES, GAP_SITES, GAP_RADIUS = 200, 50, 0.15
PLAIN = "Matérn (ν = 2.5) on x, y"


def smooth(distance, phi):
    scaled = np.sqrt(5) * distance / phi
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


# Each design's family, intercept, number of sites, and covariance at a distance.
DESIGNS = {
    "rough": ("poisson", 1.0, 300, lambda d: np.exp(-d / 0.15)),
    "two-scales": ("poisson", 1.0, 300, lambda d: 0.6 * smooth(d, 0.3) + 0.4 * smooth(d, 0.03)),
    "nugget": ("poisson", 1.0, 300, lambda d: 0.7 * smooth(d, 0.2) + 0.3 * (d == 0)),
    "poisson": ("poisson", 0.0, 1000, lambda d: smooth(d, 0.2)),
    "binary": ("binomial", 0.0, 1000, lambda d: smooth(d, 0.2)),
}
SMOOTH_DESIGNS = ("poisson", "binary")


def simulated(design: str, seed: int) -> pd.DataFrame:
    """Rows whose `role` is to be fitted, to be predicted among those, or to be predicted in the gap."""
    family, intercept, sites, covariance = DESIGNS[design]
    rng = np.random.default_rng(seed)
    places = rng.random((4 * sites, 2))
    inside = np.linalg.norm(places - 0.5, axis=1) < GAP_RADIUS
    places = np.vstack([places[~inside][: sites + NEW_SITES], places[inside][:GAP_SITES]])
    count = len(places)
    table = pd.DataFrame(np.hstack([places, rng.random((count, 2))]), columns=["x", "y", "x1", "x2"])
    table["role"] = np.repeat(["fitted", "new", "gap"], [sites, NEW_SITES, count - sites - NEW_SITES])
    root = np.linalg.cholesky(covariance(cdist(places, places)) + 1e-9 * np.eye(count))
    link = intercept + table.x1 + table.x2 + root @ rng.standard_normal(count)
    z = rng.poisson(np.exp(link)) if family == "poisson" else rng.binomial(1, special.expit(link))
    return table.assign(link=link, z=z)


def measured(design: str, table: pd.DataFrame, spatial: pm.Matern | None, seed: int) -> dict[str, float]:
    """Doubtful fits count like the others."""
    formula, began = "z ~ 0 + x1 + x2" if design in SMOOTH_DESIGNS else "z ~ x1 + x2", time.process_time()
    fit = pm.fit(
        table[table.role == "fitted"], formula, family=DESIGNS[design][0], spatial=spatial, seed=seed
    )
    seconds, slopes = time.process_time() - began, fit.estimates.sel(parameter=["x1", "x2"])
    found = {"slopes": float(((slopes.lower <= 1) & (slopes.upper >= 1)).mean())}
    for role in ("new", "gap"):
        rows = table[table.role == role]
        predicted = fit.predict(rows)
        found[role] = np.mean(abs(predicted.link.values - rows.link) <= 1.96 * predicted.link_sd.values)
    plain, converged = fit.diagnostics.spatial == PLAIN, bool(fit.diagnostics.converged)
    return found | {"plain": float(plain), "converged": float(converged), "seconds": seconds}


def one_dataset(design: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore", pm.FitWarning)
    table = simulated(design, seed)
    if design not in SMOOTH_DESIGNS:
        return measured(design, table, None, seed)
    calls = [("", None), ("named ", pm.Matern(nu=2.5))]
    return {
        prefix + name: value
        for prefix, spatial in (calls if seed % 2 else calls[::-1])  # neither always pays for loading code
        for name, value in measured(design, table, spatial, seed).items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="+", choices=list(DESIGNS))
    parser.add_argument("--datasets", type=int, default=200, help="of each design (default 200)")
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", DASK_SCHEDULER="synchronous")
    seeds = range(arguments.seed, arguments.seed + arguments.datasets)
    for design in arguments.designs:
        tasks = [dask.delayed(one_dataset)(design, seed) for seed in seeds]
        found = pd.DataFrame(dask.compute(*tasks, scheduler="processes", chunksize=1))
        print(f"{design}: means over {len(found)} data sets, and their standard errors")
        print(found.sort_index(axis=1).agg(["mean", "sem"]).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
