"""How often 95% intervals hold the truth for a rough field, at default settings.

python examples/benchmarks/rough_coverage.py --datasets 200 --seed 61000
"""

import argparse
import os
import warnings

import dask
import pandas as pd

import projmcml_xr as pm

NEW_SITES = 400
DESIGNS = {
    "poisson": {"intercept": 0.0, "sigma2": 1.0, "phi": 0.05},
    "binomial": {"intercept": -1.0, "sigma2": 3.0, "phi": 0.05},
}


def one_dataset(family: str, sites: int, seed: int) -> dict[str, float]:
    """Which intervals cover. Doubtful fits count like the others."""
    warnings.simplefilter("ignore", pm.FitWarning)
    design = DESIGNS[family]
    whole = pm.simulate(sites + NEW_SITES, family=family, nu=0.5, **design, seed=seed)
    ds, new = whole.isel(site=slice(sites)), whole.isel(site=slice(sites, None))
    fit = pm.fit(ds, "z ~ x1 + x2", family=family, spatial=pm.Matern("x", "y", nu=0.5), seed=seed)
    table, predicted = fit.estimates.to_dataframe(), fit.predict(new)
    truth = pd.Series({"Intercept": design["intercept"], "x1": 1.0, "x2": 1.0} | design)[table.index]
    return {
        **((table.lower <= truth) & (truth <= table.upper)).astype(float),
        "link at new sites": float((abs(predicted.link - new.link) <= 1.96 * predicted.link_sd).mean()),
        "at full resolution": float(fit.diagnostics.projection == "neighbours"),
        "converged": float(fit.diagnostics.converged),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=200, help="of each family (default 200)")
    parser.add_argument("--sites", type=int, default=2100, help="in each (default 2100)")
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", DASK_SCHEDULER="synchronous")
    seeds = range(arguments.seed, arguments.seed + arguments.datasets)
    for family in DESIGNS:
        tasks = [dask.delayed(one_dataset)(family, arguments.sites, seed) for seed in seeds]
        found = pd.DataFrame(dask.compute(*tasks, scheduler="processes", chunksize=1))
        print(f"{family}: means over {len(found)} data sets, and their standard errors")
        print(found.agg(["mean", "sem"]).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
