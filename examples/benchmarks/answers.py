"""What it costs to go from a fit to an answer, and how often the answer's interval holds the truth.

python examples/benchmarks/answers.py costs
python examples/benchmarks/answers.py draws [--folder FOLDER] [--side 3163]
python examples/benchmarks/answers.py surveys [--datasets 200] [--seed 0]
python examples/benchmarks/answers.py alarms [--datasets 200] [--seed 0]
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from harness import isolated, real_data, show, timed
from time_coverage import NU, TIMES, simulated

import projmcml_xr as pm
from projmcml_xr.front.analysis import suitability

FAMILIES = ("poisson", "binomial", "gaussian", "tweedie")


def processor_seconds(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def costs(name):
    """Processor seconds of a fit, of the checks within it, of `loo` and of a total."""
    if name in ("tweedie", "hurdle_gamma"):
        data, formula = real_data("pcod.csv"), "density ~ 0 + C(year)"
        grid = real_data("pcod_grid.csv").to_xarray().assign_coords(year=np.unique(data.year))
        model, by = {"spatial": pm.Matern("X", "Y", nu=1, time=pm.Time("year", "iid"))}, "year"
    else:
        data, formula = pm.simulate(5000, family=name, seed=1), "z ~ x1 + x2"
        grid, model, by = pm.simulate(shape=(100, 100), seed=2), {}, None
    checking, spent = suitability.failed_checks, []

    def watched(*arguments):
        found, seconds = processor_seconds(checking, *arguments)
        spent.append(seconds)
        return found

    warnings.simplefilter("ignore", pm.FitWarning)
    with mock.patch.object(suitability, "failed_checks", watched):
        fit, seconds = processor_seconds(pm.fit, data, formula, family=name, seed=1, **model)
    return {
        "family": name,
        "fit s": seconds,
        "of which checks": sum(spent),
        "loo s": processor_seconds(fit.loo)[1],
        "total s": processor_seconds(fit.aggregate, grid, by=by)[1],
        "failed": " ".join(each["name"] for each in fit.summary().to_dict()["failed_checks"]),
    }


def draws(folder, side):
    """A hundred draws of the mean on a raster, written to zarr."""
    fit = pm.fit(pm.simulate(5000, seed=1), "z ~ x1 + x2", seed=1)
    grid = pm.simulate(shape=(side, side), chunks=1000, seed=2)[["x1", "x2"]]
    with tempfile.TemporaryDirectory(dir=folder) as place:
        grid.to_zarr(Path(place) / "grid.zarr", consolidated=False)
        drawn = fit.sample(pm.open_data(Path(place) / "grid.zarr"), 100)[["response"]]
        _, seconds = timed(drawn.to_zarr, Path(place) / "draws.zarr", consolidated=False)
    return {"cells": side**2, "seconds": seconds}


def answers(means):
    """From the cells' means at two times, and the cells' places."""
    totals = means.sum("cell")
    centre = (means * means.x).sum("cell") / totals
    return {"difference": totals.isel(t=1) - totals.isel(t=0), "centre of gravity": centre.isel(t=1)}


def survey(seed):
    """Whether the intervals hold the change between a survey's last two years, and its last centre."""
    data, grid = simulated("survey", seed, mapped=(TIMES - 2, TIMES - 1))
    fit = pm.fit(data, "z ~ u", spatial=pm.Matern("x", "y", nu=NU, time=pm.Time("t")), seed=seed)
    grid = grid.assign(cell=grid.groupby("t").cumcount()).set_index(["t", "cell"]).to_xarray()
    drawn = answers(fit.sample(grid, 1000).response.assign_coords(x=grid.x))
    truth = answers(np.exp(grid.link).assign_coords(x=grid.x))
    covered = {name: abs((drawn[name] < truth[name]).mean().item() - 0.5) <= 0.475 for name in truth}
    return covered | {"false alarm": bool(fit.summary().to_dict()["failed_checks"])}


def alarm(seed):
    """Whether any check fails under a true model. The families take turns."""
    family = FAMILIES[seed % len(FAMILIES)]
    fit = pm.fit(pm.simulate(400, family=family, seed=seed), "z ~ x1 + x2", family=family, seed=seed)
    return {"false alarm": bool(fit.summary().to_dict()["failed_checks"])}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["costs", "draws", "surveys", "alarms"])
    parser.add_argument("--folder", type=Path, help="for 8 GB of draws, which are then deleted")
    parser.add_argument("--side", type=int, default=3163)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    args = parser.parse_args()
    if args.part == "costs":
        show([isolated(costs, name) for name in ("poisson", "binomial", "tweedie", "hurdle_gamma")])
    elif args.part == "draws":
        show([isolated(draws, args.folder, args.side)])
    else:
        warnings.simplefilter("ignore", pm.FitWarning)  # doubtful fits count like the others
        one = survey if args.part == "surveys" else alarm
        found = pd.DataFrame(map(one, range(args.seed, args.seed + args.datasets)))
        print(found.agg(["mean", "sem"]).T.round(3).to_string())


if __name__ == "__main__":
    main()
