"""A raster of counts streamed from zarr: its fit, its map, its total, and one worker against two.

python examples/benchmarks/rasters.py FOLDER [fit] [map] [total] [workers] [lattice] [--side N] [--rank M]
python examples/benchmarks/rasters.py FOLDER graph --side 100000 --workers 100

FOLDER keeps the simulated raster, at 8 bytes a cell, its fit and its map. The true σ² and φ are 1 and 0.2.
The graph of a pass needs neither the raster nor the workers.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client
from harness import XY, isolated, show, timed

import projmcml_xr as pm
from projmcml_xr.labelled.tables.table import Table

FORMULA = "z ~ x1 + x2"


def write_raster(path, side):
    ds = pm.simulate(shape=(side, side), chunks=512, seed=0)
    ds[["x1", "x2"]].astype("float32").assign(z=ds.z.astype("int16")).to_zarr(path, consolidated=False)


def fit_raster(path, rank):
    ds = pm.open_data(path)
    fit, took = timed(ds.projmcml.fit, FORMULA, spatial=XY, rank=rank, seed=1)
    fit.to_netcdf(path.with_suffix(".nc"), overwrite=True)
    table = fit.estimates.to_dataframe()["sigma2":]
    return {
        "cells": ds.z.size,
        "s": took,
        "one reading, s": timed(lambda: ds.sum().compute())[1],
        "rank": int(fit.diagnostics["rank"]),
        "converged": bool(fit.diagnostics.converged),
        **{name: f"{row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})" for name, row in table.iterrows()},
    }


def map_raster(path):
    found = pm.open_fit(path.with_suffix(".nc")).predict(pm.open_data(path)).astype("float32")
    return {
        "predicted cells": found.link.size,
        "s": timed(found.to_zarr, path.with_name("map.zarr"), mode="w", consolidated=False)[1],
    }


def total(path):
    """Beside the time to predict the same cells and add their means up, which writes nothing."""
    fit, ds = pm.open_fit(path.with_suffix(".nc")), pm.open_data(path)
    plain = timed(lambda: fit.predict(ds).response.sum().compute())[1]
    found, took = timed(fit.aggregate, ds)
    return {"total s": took, "predict s": plain, "ratio": took / plain, "error": float(found.std_error)}


def fit_lattice():
    ds = pm.simulate(shape=(500, 500), seed=0)
    return {
        "nodes": 250_000,
        "s": timed(ds.projmcml.fit, FORMULA, spatial=pm.Lattice("y", "x"), rank=50, seed=1)[1],
    }


def load(client):
    """The tasks so far, and the processor time of the workers and of this process, the scheduler's too."""
    workers = sum(client.run(time.process_time).values())
    return np.array([client.cluster.scheduler.n_tasks, workers, time.process_time()])


def fit_on_cluster(path, rank, workers):
    with Client(n_workers=workers, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        pm.simulate(300, seed=0).projmcml.fit("z ~ x1", seed=1).bootstrap(4)  # the workers' imports
        before = load(client)
        fit, took = timed(pm.open_data(path).projmcml.fit, FORMULA, spatial=XY, rank=rank, seed=1)
        names = "tasks", "workers' s", "client and scheduler s"
        spent = dict(zip(names, load(client) - before, strict=True))
    threads = pm.open_fit(path.with_suffix(".nc")).estimates
    gap = float(np.max(abs(fit.estimates.estimate - threads.estimate) / threads.std_error))
    return {"s": took, **spent, "from threads, in SE": gap}


def on_workers(path, rank, counts, rounds):
    """The clusters take turns, so that a slow spell of the machine falls on them all.

    Memory is read seldom, since that would slow only a cluster that leaves no core free.
    """
    runs = [
        {"workers": count, **isolated(fit_on_cluster, path, rank, count, pause=0.5)}
        for count in counts * rounds
    ]
    show(runs)
    medians = pd.DataFrame(runs).groupby("workers", as_index=False).median()
    return medians.assign(**{"speed-up": medians.s[0] / medians.s})


def count_tasks(graph, keys):
    """A scheduler that runs nothing."""
    return [len(graph.__dask_graph__())]


def graph_of_a_pass(folder, side, workers):
    """The tasks of one pass over a store that holds no values, as they would be made for so many workers."""
    cells, names = (("y", "x"), dask.array.zeros((side, side), chunks=512)), ["z", "x1", "x2"]
    with tempfile.TemporaryDirectory(suffix=".zarr", dir=folder) as path:
        xr.Dataset(dict.fromkeys(names, cells)).to_zarr(path, mode="w", compute=False, consolidated=False)
        blocks = Table.of(pm.open_data(path), names).blocks
        with mock.patch("dask.system.CPU_COUNT", workers), dask.config.set(scheduler=count_tasks):
            tasks, took = timed(blocks.reduce, len)
    return {"cells": side**2, "workers": workers, "blocks": len(blocks), "tasks": tasks, "s": took}


def main():
    warnings.simplefilter("ignore", pm.RankWarning)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["fit", "map", "total"], help="the fit comes first")
    parser.add_argument("--side", type=int, default=3163)
    parser.add_argument("--rank", type=int, help="automatic by default")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2], help="the sizes of the clusters")
    parser.add_argument("--rounds", type=int, default=1, help="fits on each cluster")
    args = parser.parse_args()
    path, rank = args.folder / f"counts-{args.side}.zarr", args.rank or "auto"
    if not path.exists() and set(args.parts) - {"graph", "lattice"}:
        write_raster(path, args.side)
    parts = {
        "fit": lambda: [isolated(fit_raster, path, rank)],
        "map": lambda: [isolated(map_raster, path)],
        "total": lambda: [isolated(total, path)],
        "workers": lambda: on_workers(path, rank, args.workers, args.rounds),
        "lattice": lambda: [isolated(fit_lattice)],
        "graph": lambda: [isolated(graph_of_a_pass, args.folder, args.side, each) for each in args.workers],
    }
    for part in args.parts:
        show(parts[part]())


if __name__ == "__main__":
    main()
