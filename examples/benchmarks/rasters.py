"""Rasters streamed from zarr at rank 500, a large lattice, and one worker against two.

python examples/benchmarks/rasters.py FOLDER [stream] [lattice] [workers]

FOLDER keeps the simulated rasters and the map, which take about 5 GB.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from distributed import Client
from harness import XY, isolated, show, timed

import projmcml_xr as pm
from projmcml_xr.numerics.likelihood.passes import Passes


def raster(folder, side):
    path = folder / f"counts-{side}.zarr"
    if not path.exists():
        ds = pm.simulate(shape=(side, side), chunks=512, seed=0)
        ds[["x1", "x2"]].astype("float32").assign(z=ds.z.astype("int16")).to_zarr(path, consolidated=False)
    return path


def fit_raster(path):
    """Also counts the passes, and times them by kind."""
    seconds = {"curvature": [], "excess": []}

    def counting(kind):
        run = getattr(Passes, kind)

        def counted(passes, *arguments):
            before = len(seconds[kind])
            result, took = timed(run, passes, *arguments)
            # A large batch of draws is split into passes that have counted themselves.
            if not passes.source.local and len(seconds[kind]) == before:
                seconds[kind].append(took)
            return result

        return counted

    for kind in seconds:
        setattr(Passes, kind, counting(kind))
    ds = pm.open_data(path)
    fit, took = timed(ds.projmcml.fit, "z ~ x1 + x2", spatial=XY, rank=500, seed=1)
    fit.to_netcdf(path.with_suffix(".nc"), overwrite=True)
    passes = {f"{kind} passes": f"{len(each)} in {sum(each):.0f} s" for kind, each in seconds.items()}
    stored = sum(file.stat().st_size for file in path.rglob("*")) / ds.z.size
    estimates = " ".join(f"{value:.4g}" for value in fit.estimates.estimate.values)
    return {
        "cells": ds.z.size,
        "s": took,
        **passes,
        "bytes a cell": stored,
        "converged": bool(fit.diagnostics.converged),
        "estimates": estimates,
    }


def predict_raster(path):
    found = pm.open_fit(path.with_suffix(".nc")).predict(pm.open_data(path)).astype("float32")
    return {
        "predicted cells": found.link.size,
        "s": timed(found.to_zarr, path.with_name("map.zarr"), mode="w", consolidated=False)[1],
    }


def fit_lattice():
    ds = pm.simulate(shape=(500, 500), seed=0)
    return {
        "nodes": 250_000,
        "s": timed(ds.projmcml.fit, "z ~ x1 + x2", spatial=pm.Lattice("y", "x"), rank=50, seed=1)[1],
    }


def on_workers(path):
    threads, rows = pm.open_fit(path.with_suffix(".nc")).estimates, []
    for workers in (1, 2):
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
            pm.simulate(300, seed=0).projmcml.fit("z ~ x1", seed=1).bootstrap(4)  # the workers' imports
            fit, took = timed(pm.open_data(path).projmcml.fit, "z ~ x1 + x2", spatial=XY, rank=500, seed=1)
        gap = float(np.max(abs(fit.estimates.estimate - threads.estimate) / threads.std_error))
        rows.append(
            {
                "workers": workers,
                "s": took,
                "speed-up": rows[0]["s"] / took if rows else 1.0,
                "from threads, in SE": gap,
            }
        )
    return rows


def main():
    warnings.simplefilter("ignore", pm.RankWarning)
    folder, parts = Path(sys.argv[1]), sys.argv[2:] or ["stream", "lattice", "workers"]
    small = raster(folder, 3163)
    if "stream" in parts or not small.with_suffix(".nc").exists():
        show([isolated(fit_raster, small)])
    if "stream" in parts:
        show([isolated(fit_raster, raster(folder, 10_000))])
        show([isolated(predict_raster, raster(folder, 10_000))])
    if "lattice" in parts:
        show([isolated(fit_lattice)])
    if "workers" in parts:
        show(on_workers(small))


if __name__ == "__main__":
    main()
