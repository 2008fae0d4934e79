"""Rough fields under responses that are not Gaussian, and the options that cost most, in processor seconds.

PROJMCML_DATA=FOLDER taskset -c 0 python examples/benchmarks/hard.py [PART ...]

To time another release, put its folder on PYTHONPATH.
"""

import functools
import sys
import time

import harness
import numpy as np
import xarray as xr
from harness import isolated, real_data, show

import projmcml_xr as pm

# That of the Tweedie deviance by which predictions are scored.
POWER = 1.7


def processor_time(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def described(fit, seconds):
    return {"fit s": seconds, **{name: fit.diagnostics[name].item() for name in ("rank", "converged")}}


def survey(rows, *sites, **field):
    spatial = pm.Matern(*sites, time=pm.Time("year", "iid"), **field)
    return processor_time(pm.fit, rows, "density ~ 0 + C(year)", family="tweedie", spatial=spatial, seed=1)


def pollock(**field):
    """Every tenth haul is held out."""
    hauls = real_data("pollock.csv")
    held = np.arange(len(hauls)) % 10 == 9
    fit, seconds = survey(hauls[~held], **field)
    z, mean = hauls.density[held].values, fit.predict(hauls[held]).response.values
    one, two = 1 - POWER, 2 - POWER
    deviance = 2 * (z**two / (one * two) - z * mean**one / one + mean**two / two)
    return described(fit, seconds) | {"deviance": deviance.mean()}


def cod():
    hauls, grid = real_data("pcod.csv"), real_data("pcod_grid.csv")
    fit, seconds = survey(hauls, "X", "Y", nu=1.0)
    cells = grid.merge(hauls[["year"]].drop_duplicates(), how="cross")
    index, later = processor_time(fit.aggregate, cells, by="year", weights=4.0)
    return described(fit, seconds) | {"index s": later, "mean index": float(index["estimate"].mean())}


def cloud():
    ds = xr.load_dataset(harness.data_path("cloud.nc"))
    seen = ds.train_block == 1
    fit, seconds = processor_time(
        pm.fit, ds.assign(z=ds.cloud.where(seen)), "z ~ 1", family="binomial", seed=1
    )
    errors = (fit.predict(ds).response - ds.cloud).where(~seen)
    return described(fit, seconds) | {"Brier": float((errors**2).mean())}


def satellite(**field):
    ds = xr.load_dataset(harness.data_path("satellite.nc"))
    spatial = pm.Matern("x", "y", **field)
    fit, seconds = processor_time(
        pm.fit, ds, "temperature ~ x + y", family="gaussian", spatial=spatial, seed=1
    )
    errors = fit.predict(ds).response - ds.held_out
    return described(fit, seconds) | {"RMSE": float((errors**2).mean() ** 0.5)}


PARTS = {
    "pollock": functools.partial(pollock, nu=1.0),
    "pollock-default": pollock,
    "cod": cod,
    "cloud": cloud,
    "satellite": functools.partial(satellite, nu=0.5),
    "anisotropic": functools.partial(satellite, nu=0.5, anisotropic=True),
    "smoothness": functools.partial(satellite, nu="estimate"),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        show([{"part": part, **isolated(PARTS[part], pause=0.1)}])
