"""A field that changes: against GPBoost and mgcv, by the number of steps, and as a stack of rasters.

python examples/benchmarks/space_time.py peers [--points 100000] [--only ours gpboost bam]
python examples/benchmarks/space_time.py steps
python examples/benchmarks/space_time.py stack --folder FOLDER [--side 1000]

The design is the paper's Poisson one, with the correlation 0.7 from one time to the next. The error is the
RMSE of the linear predictor at new sites: at the data's times, and as a forecast of the next. FOLDER keeps
the simulated stack, which takes about 0.3 GB.
"""

import argparse
import itertools
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import xarray as xr
from harness import isolated, show, timed
from scipy import ndimage

import projmcml_xr as pm

RHO, FORMULA, NEW_SITES = 0.7, "z ~ x1 + x2", 5000


def fields(side, steps, args, rng):
    """The field at each time on a square raster."""
    field = None
    for new in itertools.islice(harness.exact_fields(side, args.nu, args.phi, rng), steps):
        field = new if field is None else RHO * field + np.sqrt(1 - RHO**2) * new
        yield field


def points(each, steps, args):
    """Rows to fit, with so many new sites at each time; and rows to predict, for one more step."""
    rng, parts, extra = np.random.default_rng(args.seed), [], NEW_SITES // 10
    for time, field in enumerate(fields(512, steps + 1, args, rng)):
        rows = pd.DataFrame(rng.random((each + extra, 4)), columns=["x", "y", "x1", "x2"]).assign(t=time)
        rows["link"] = (
            rows.x1 + rows.x2 + ndimage.map_coordinates(field, 511 * rows[["y", "x"]].T, mode="nearest")
        )
        parts.append(rows.assign(z=rng.poisson(np.exp(rows.link)), held=rows.index >= each))
    rows = pd.concat(parts, ignore_index=True)
    return rows[~rows.held & (rows.t < steps)], rows[rows.held]


def changing(nu):
    return pm.Matern("x", "y", nu=nu, time=pm.Time("t", "ar1", persistent=False))


def described(fit):
    facts = {"nodes a time": int(fit.diagnostics["rank"]), "converged": bool(fit.diagnostics.converged)}
    return facts | dict(fit.estimates.estimate.to_series()["sigma2_time":])


def ours(train, test, nu, rank="auto"):
    fit, seconds = timed(pm.fit, train, FORMULA, spatial=changing(nu), rank=rank, seed=1)
    found, later = timed(fit.predict, test)
    return {"fit s": seconds, "predict s": later, "link": found.link.values, **described(fit)}


def gpboost(train, test, nu):
    import gpboost

    def read(rows):
        return rows[["t", "x", "y"]].to_numpy(float), np.column_stack([np.ones(len(rows)), rows.x1, rows.x2])

    def fit():
        kernel = {"cov_function": "matern_space_time", "cov_fct_shape": nu, "gp_approx": "vecchia"}
        model = gpboost.GPModel(gp_coords=read(train)[0], likelihood="poisson", **kernel)
        model.fit(y=train.z.to_numpy(), X=read(train)[1])
        return model

    model, seconds = timed(fit)
    where, design = read(test)
    found, later = timed(model.predict, gp_coords_pred=where, X_pred=design, predict_response=False)
    return {"fit s": seconds, "predict s": later, "link": found["mu"]}


def scored(result, train, test):
    errors, seen = (result.pop("link") - test.link) ** 2, test.t <= train.t.max()
    result.pop("mean", None)
    return result | {"error": np.sqrt(errors[seen].mean()), "forecast": np.sqrt(errors[~seen].mean())}


def peers(args):
    train, test = points(args.points // args.steps, args.steps, args)
    contenders = {"ours": (ours, "auto"), "ours at rank 50": (ours, args.nu, 50)}
    for space, time in ((50, args.steps // 2), (100, args.steps)):
        smooth = f"te(x, y, t, d=c(2, 1), k=c({space}, {time}))"
        contenders[f"bam {space} x {time}"] = harness.bam, ["x1", "x2"], "poisson", smooth
    contenders["gpboost"] = gpboost, args.nu  # last, as it takes far the longest
    for name, (contender, *options) in contenders.items():
        if name.split()[0] in args.only:
            show([{"model": name, **scored(isolated(contender, train, test, *options), train, test)}])


def steps(args):
    for count in (10, 20, 40, 80):
        train, test = points(args.points // 100, count, args)
        result = scored(isolated(ours, train, test, args.nu), train, test)
        show([{"steps": count, "s a step": result["fit s"] / count, **result}])


def write_stack(path, args):
    """One time after another, with a few of each time's cells held out."""
    rng, axis, dims = np.random.default_rng(args.seed), np.linspace(0, 1, args.side), ("y", "x")
    x1, x2 = rng.random((2, args.side, args.side), np.float32)
    xr.Dataset({"x1": (dims, x1), "x2": (dims, x2)}, {"y": axis, "x": axis}).chunk(500).to_zarr(
        path, consolidated=False
    )
    held = []
    for time, field in enumerate(fields(args.side, args.steps + 1, args, rng)):
        link, (down, across) = x1 + x2 + field, rng.integers(args.side, size=(2, NEW_SITES // 10))
        cells = {"x1": x1, "x2": x2, "link": link}
        held.append(
            pd.DataFrame(
                {"t": time, "y": axis[down], "x": axis[across]}
                | {name: each[down, across] for name, each in cells.items()}
            )
        )
        counts = rng.poisson(np.exp(link)).astype(np.float32)
        counts[down, across] = np.nan
        if time < args.steps:
            layer = xr.Dataset({"z": (("t", *dims), counts[None])}, {"t": [time]}).chunk(y=500, x=500)
            layer.to_zarr(path, mode="a", append_dim="t" if time else None, consolidated=False)
    pd.concat(held).to_csv(path.with_suffix(".csv"), index=False)
    return {}


def fit_stack(path, nu):
    ds, test = pm.open_data(path), pd.read_csv(path.with_suffix(".csv"))
    fit, seconds = timed(pm.fit, ds, FORMULA, spatial=changing(nu), seed=1)
    result = {"cells": ds.z.size, "fit s": seconds, "link": fit.predict(test).link.values, **described(fit)}
    return scored(result, ds.t.to_dataframe(), test) | {"warnings": fit.diagnostics.attrs["warnings"][:40]}


def stack(args):
    path = args.folder / f"stack-{args.steps}-{args.side}-{args.nu}-{args.phi}-{args.seed}.zarr"
    if not path.with_suffix(".csv").exists():
        isolated(write_stack, path, args)
    show([isolated(fit_stack, path, args.nu)])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["peers", "steps", "stack"])
    parser.add_argument("--points", type=int, default=100_000, help="for steps, a hundredth of these at each")
    parser.add_argument("--steps", type=int, help="default 20 for peers, and 30 for the stack")
    parser.add_argument("--only", nargs="+", default=["ours", "gpboost", "bam"])
    parser.add_argument("--side", type=int, default=1000)
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--nu", type=float, default=2.5)
    parser.add_argument("--phi", type=float, default=0.2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.steps = args.steps or (30 if args.part == "stack" else 20)
    {"peers": peers, "steps": steps, "stack": stack}[args.part](args)


if __name__ == "__main__":
    main()
