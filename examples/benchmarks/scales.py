"""Fields with fine scales, at default settings: a satellite image against GPBoost, and a million counts.

PROJMCML_DATA=FOLDER python examples/benchmarks/scales.py [satellite] [rough] [anisotropic] [peer] [counts]
"""

import functools
import sys

import harness
import numpy as np
import xarray as xr
from harness import isolated, show
from scipy import stats

import projmcml_xr as pm

COUNTS = {"nu": 1.5, "phi": 0.015, "sigma2": 1.0}


def scores(observed, mean, sd):
    """Those of the competition of Heaton and others (2019), for a normal law of each new observation."""
    z = (observed - mean) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "MAE": np.mean(np.abs(observed - mean)),
        "RMSE": np.sqrt(np.mean((observed - mean) ** 2)),
        "CRPS": crps.mean(),
        "coverage": np.mean(np.abs(z) < stats.norm.ppf(0.975)),
    }


def satellite(name, contender, nu=0.5):
    cells = xr.load_dataset(harness.data_path("satellite.nc")).to_dataframe().reset_index()
    train, test = (
        cells.dropna(subset=column).assign(z=cells[column])[["x", "y", "z"]].reset_index(drop=True)
        for column in ("temperature", "held_out")
    )
    result = isolated(contender, train, test, ["x", "y"], "gaussian", nu)
    found = scores(test.z.values, result.pop("mean"), result.pop("observed sd"))
    result.pop("link", None)
    show([{"model": name, **result, **found}])


def counts():
    rows = pm.simulate(1_005_000, **COUNTS, seed=0).to_dataframe()
    train, test = rows[:1_000_000], rows[1_000_000:]
    result = isolated(harness.ours, train, test, ["x1", "x2"], "poisson", COUNTS["nu"])
    error = np.sqrt(np.mean((result.pop("link") - test.link) ** 2))
    del result["mean"]
    show([{"points": len(train), **result, "link RMSE": error}])


PARTS = {
    "satellite": functools.partial(satellite, "projmcml-xr", harness.ours, "auto"),
    "rough": functools.partial(satellite, "ν = 0.5", harness.ours),
    "anisotropic": functools.partial(
        satellite, "anisotropic", functools.partial(harness.ours, anisotropic=True)
    ),
    "peer": functools.partial(satellite, "GPBoost, Vecchia", harness.gpboost),
    "counts": counts,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
