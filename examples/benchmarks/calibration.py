"""Measure intervals and checks of the model on simulated data.

python examples/benchmarks/calibration.py --datasets 500
"""

import argparse
import collections
import os
import warnings

import dask
import numpy as np
import xarray as xr

import projmcml_xr as pm

# The default would mend some of the faults that the checks are to find.
SMOOTH = pm.Matern(nu=2.5)
FORMULA = "z ~ x1 + x2"
TRUTH = {"Intercept": 0.0, "x1": 1.0, "x2": 1.0, "sigma2": 1.0, "phi": 0.2, "dispersion": 0.3}
CHECKS = ("uniformity", "spatial_correlation", "overdispersion")
NEW_SITES = 1000


def recovery(ds: xr.Dataset, seed: int) -> dict[str, float]:
    """The negative binomial's estimates, and whether its intervals hold the truth."""
    fit = ds.projmcml.fit(FORMULA, spatial=SMOOTH, family="negative_binomial", seed=seed)
    estimates = fit.estimates
    found = {}
    for name, value in TRUTH.items():
        row = estimates.sel(parameter=name)
        found[f"negative binomial: estimate of {name} (truth {value:g})"] = float(row.estimate)
        found[f"negative binomial: coverage of {name}"] = float(row.lower <= value <= row.upper)
    return found


def coverage(fit: pm.Fit, new: xr.Dataset, where: str) -> dict[str, float]:
    """The share of 95% intervals that hold the true link at new sites, and the true totals of regions."""
    predicted = fit.predict(new)
    regions = (np.floor(2 * new.x) + 2 * np.floor(2 * new.y)).rename("quarter").reset_coords(drop=True)
    totals, truth = fit.aggregate(new, by=regions), np.exp(new.link).groupby(regions).sum()
    return {
        f"coverage: link {where}": float((abs(predicted.link - new.link) <= 1.96 * predicted.link_sd).mean()),
        f"coverage: totals {where}": float(((totals.lower <= truth) & (truth <= totals.upper)).mean()),
    }


def alarms(fit: pm.Fit, case: str) -> dict[str, float]:
    """Which checks fail."""
    residuals = fit.residuals()
    failed = {name: residuals.attrs[f"{name}_p_value"] < 0.01 for name in CHECKS}
    return {f"{case}: {name}": float(flag) for name, flag in (failed | {"any": any(failed.values())}).items()}


def one_dataset(seed: int, n: int) -> dict[str, float]:
    """Every figure, from one simulated data set of each kind."""
    warnings.simplefilter("ignore", pm.FitWarning)  # doubtful fits count like the others
    whole = pm.simulate(n + NEW_SITES, seed=seed)
    ds, new = whole.isel(site=slice(n)), whole.isel(site=slice(n, None))
    spread = pm.simulate(n, family="negative_binomial", dispersion=TRUTH["dispersion"], seed=seed)
    fit = ds.projmcml.fit(FORMULA, spatial=SMOOTH, seed=seed)
    west = ds.isel(site=ds.x.values < 0.5).projmcml.fit(FORMULA, spatial=SMOOTH, seed=seed)
    flat = ds.projmcml.fit(FORMULA, spatial=SMOOTH, fixed={"sigma2": 1e-8, "phi": 0.2}, rank=10, seed=seed)
    residuals = fit.residuals()
    return {
        **recovery(spread, seed),
        **coverage(fit, new, "among the data"),
        **coverage(west, new.isel(site=new.x.values >= 0.5), "beyond the data"),
        "residuals: mean (0)": float(residuals.mean()),
        "residuals: variance (1)": float(residuals.var()),
        "residuals: share within ±1.96 (0.95)": float((abs(residuals) < 1.96).mean()),
        **alarms(fit, "false alarms at 1%"),
        **alarms(flat, "power against a missing field"),
        **alarms(
            spread.projmcml.fit(FORMULA, spatial=SMOOTH, seed=seed), "power against missing overdispersion"
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=200, help="how many to simulate (default 200)")
    parser.add_argument("--sites", type=int, default=1000, help="in each (default 1000)")
    parser.add_argument("--workers", type=int, help="processes (default: one to a core)")
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    arguments = parser.parse_args()
    if arguments.datasets < 2:
        parser.error("--datasets must be at least 2")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", DASK_SCHEDULER="synchronous")
    seeds = range(arguments.seed, arguments.seed + arguments.datasets)
    tasks = [dask.delayed(one_dataset)(seed, arguments.sites) for seed in seeds]
    figures = collections.defaultdict(list)
    for result in dask.compute(*tasks, scheduler="processes", num_workers=arguments.workers, chunksize=1):
        for name, value in result.items():
            figures[name].append(value)
    print(f"Means over {arguments.datasets} data sets of {arguments.sites} sites, ± their standard errors")
    for name, values in figures.items():
        print(f"{name:62}{np.mean(values):7.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}")


if __name__ == "__main__":
    main()
