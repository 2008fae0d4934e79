"""How often 95% intervals hold the truth for a field at full resolution, at default settings.

python examples/benchmarks/field_coverage.py rough --seed 61000
python examples/benchmarks/field_coverage.py smooth --seed 71000

The rough field has a node at each site. The smooth one is the paper's, at so many that a grid holds it.
"""

import argparse
import os
import warnings

import dask
import pandas as pd

import projmcml_xr as pm

NEW_SITES = 400
ROUGH = {"nu": 0.5, "intercept": 0.0, "sigma2": 1.0, "phi": 0.05}
SMOOTH = ROUGH | {"nu": 2.5, "phi": 0.2}
# For each field and family, the number of sites and the truth.
DESIGNS = {
    "rough": {"poisson": (2100, ROUGH), "binomial": (2100, ROUGH | {"intercept": -1.0, "sigma2": 3.0})},
    "smooth": {"poisson": (100_000, SMOOTH), "binomial": (400_000, SMOOTH)},
}


def one_dataset(family: str, sites: int, design: dict[str, float], seed: int) -> dict[str, float]:
    """Which intervals cover. Doubtful fits count like the others."""
    warnings.simplefilter("ignore", pm.FitWarning)
    whole = pm.simulate(sites + NEW_SITES, family=family, **design, seed=seed)
    ds, new = whole.isel(site=slice(sites)), whole.isel(site=slice(sites, None))
    fit = pm.fit(ds, "z ~ x1 + x2", family=family, spatial=pm.Matern("x", "y", nu=design["nu"]), seed=seed)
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
    parser.add_argument("field", choices=list(DESIGNS))
    parser.add_argument("--datasets", type=int, default=200, help="of each family (default 200)")
    parser.add_argument("--sites", type=int, help="in each, if not the design's")
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", DASK_SCHEDULER="synchronous")
    seeds = range(arguments.seed, arguments.seed + arguments.datasets)
    for family, (sites, design) in DESIGNS[arguments.field].items():
        tasks = [dask.delayed(one_dataset)(family, arguments.sites or sites, design, seed) for seed in seeds]
        found = pd.DataFrame(dask.compute(*tasks, scheduler="processes", chunksize=1))
        print(f"{family}: means over {len(found)} data sets, and their standard errors")
        print(found.agg(["mean", "sem"]).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
