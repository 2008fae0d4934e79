"""Data cubes on the iterative solver: real temperatures, a year of rasters, counties, and a cluster.

python examples/benchmarks/cubes.py pacific [--models smooth default two]
python examples/benchmarks/cubes.py rasters --folder FOLDER [--family poisson] [--times 365] [--side 170]
python examples/benchmarks/cubes.py counties
python examples/benchmarks/cubes.py workers [--workers 1 2]

The rasters have a field with ν = 0.5 and an AR(1), and clouds over 40% of their cells. FOLDER keeps them, and
the filled cube. Give several --times to see how the cost grows. The other parts need PROJMCML_DATA.
"""

import argparse
import itertools
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from harness import isolated, show, timed
from scipy import sparse

import projmcml_xr as pm

TRUTH = {"Intercept": 0.5, "x1": 0.3, "sigma2_time": 0.5, "phi": 0.08, "rho": 0.7, "dispersion": 0.1}
CLOUDED = 0.4


def monthly(nu, persistent=True):
    return pm.Matern("lon", "lat", nu=nu, time=pm.Time("time", "ar1", persistent=persistent))


PACIFIC = {
    "smooth": monthly(1.5),
    "default": monthly("auto"),
    "two": {"broad": monthly(2.5, persistent=False), "fine": monthly(2.5)},
}


def fill_pacific(spatial):
    ds = xr.load_dataset(harness.data_path("pacific.nc"))
    fit, seconds = timed(pm.fit, ds, "sst ~ 1", family="gaussian", spatial=spatial, seed=1)
    filled, later = timed(fit.predict, ds[["held_out"]])
    estimates, errors = fit.estimates.estimate.to_series(), filled.link - ds.held_out
    limits = 1.96 * np.sqrt(filled.link_sd**2 + estimates["dispersion"])
    return {
        "fit s": seconds,
        "fill s": later,
        "processor s": time.process_time(),
        "nodes": int(fit.diagnostics["rank"]),
        "RMSE": float(np.sqrt((errors**2).mean())),
        "coverage": float((abs(errors) < limits).sum() / errors.count()),
        "converged": bool(fit.diagnostics.converged),
        **estimates,
    }


def pacific(args):
    for name in args.models:
        show([{"model": name, **isolated(fill_pacific, PACIFIC[name])}])


def autoregressive(innovations, rho):
    field = None
    for new in innovations:
        field = new if field is None else rho * field + np.sqrt(1 - rho**2) * new
        yield field


def write_rasters(path, family, times, side):
    rng, axis, dims = np.random.default_rng(0), np.linspace(0, 1, side), ("t", "y", "x")
    fields = autoregressive(harness.exact_fields(side, 0.5, TRUTH["phi"], rng), TRUTH["rho"])
    field = np.sqrt(TRUTH["sigma2_time"]) * np.array(list(itertools.islice(fields, times)))
    clouds = np.array(list(itertools.islice(harness.exact_fields(side, 1.5, 0.05, rng), times)))
    x1 = rng.standard_normal(field.shape)
    link = TRUTH["Intercept"] + TRUTH["x1"] * x1 + field
    noise = np.sqrt(TRUTH["dispersion"]) * rng.standard_normal(link.shape)
    z = link + noise if family == "gaussian" else rng.poisson(np.exp(link))
    z = np.where(clouds < np.quantile(clouds, CLOUDED), np.nan, z)
    variables = {"z": (dims, z), "x1": (dims, x1), "link": (dims, link)}
    cube = xr.Dataset(variables, {"t": np.arange(times), "y": axis, "x": axis}).astype(np.float32)
    cube.chunk(t=8).to_zarr(path, consolidated=False)
    return {}


def against(fit, truth):
    """Each estimate's distance from the truth, in standard errors."""
    found = fit.estimates.to_dataframe()
    return ((found.estimate - pd.Series(truth)) / found.std_error)[found.index].dropna().add_prefix("z ")


def covered(found, link):
    return float((abs(found.link - link) < 1.96 * found.link_sd).mean())


def fill_rasters(path, family):
    ds, spatial = pm.open_data(path), pm.Matern("x", "y", nu=0.5, time=pm.Time("t", persistent=False))
    fit, seconds = timed(pm.fit, ds, "z ~ x1", family=family, spatial=spatial, seed=1)
    filled, target = fit.predict(ds[["x1"]])[["link", "link_sd"]], path.with_suffix(".filled.zarr")
    _, later = timed(filled.to_zarr, target, mode="w", consolidated=False)
    return {
        "fit s": seconds,
        "fill s": later,
        "processor s": time.process_time(),
        "nodes": int(fit.diagnostics["rank"]),
        "coverage": covered(pm.open_data(target), ds.link),
        "converged": bool(fit.diagnostics.converged),
        **against(fit, TRUTH),
    }


def rasters(args):
    for times in args.times:
        path = args.folder / f"cube-{args.family}-{times}-{args.side}.zarr"
        if not path.exists():
            isolated(write_rasters, path, args.family, times, args.side)
        show([{"times": times, **isolated(fill_rasters, path, args.family, pause=0.1)}])


def fit_counties(weeks=100):
    """Each week's innovation is a proper conditional autoregression, so BYM2 is not quite the truth."""
    edges, rng = harness.real_data("infant_edges.csv"), np.random.default_rng(0)
    names = harness.real_data("infant.csv").cofips.to_numpy()
    ends = [pd.Index(names).get_indexer(edges[each]) for each in ("cofips_a", "cofips_b")]
    adjacency = sparse.coo_array((np.ones(len(edges)), ends), (len(names),) * 2).toarray()
    adjacency = np.maximum(adjacency, adjacency.T)
    root = np.linalg.cholesky(np.diag(adjacency.sum(axis=1) + 0.05) - adjacency)
    draws = np.linalg.solve(root.T, rng.standard_normal((len(names), weeks + 1))).T
    draws = 0.3 * draws / np.median(draws.std(axis=0)) * (adjacency.sum(axis=1) > 0)
    draws += 0.15 * rng.standard_normal(draws.shape)
    link = 1 + draws[0] + np.array(list(autoregressive(draws[1:], TRUTH["rho"])))
    ds = xr.Dataset({"z": (("week", "county"), rng.poisson(np.exp(link)))}, {"county": names})
    ds["week"] = np.arange(weeks)
    spatial = pm.Lattice("county", edges=edges[["cofips_a", "cofips_b"]], time=pm.Time("week", "ar1"))
    fit, seconds = timed(pm.fit, ds, "z ~ 1", family="poisson", spatial=spatial, seed=1)
    return {
        "fit s": seconds,
        "coverage": covered(fit.predict(ds), ds.z.copy(data=link)),
        "converged": bool(fit.diagnostics.converged),
        **fit.estimates.estimate.to_series(),
    }


def counties(args):
    show([isolated(fit_counties)])


def traffic(dask_worker):
    return dask_worker.transfer_outgoing_bytes_total, dask_worker.state.executed_count


def peak_memory():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def workers(args):
    """Each worker has one thread."""
    from distributed import Client

    ds = xr.load_dataset(harness.data_path("pacific.nc")).isel(time=slice(args.months)).chunk(time=25)
    for count in args.workers:
        with Client(n_workers=count, threads_per_worker=1, dashboard_address=None, memory_limit=0) as client:
            idle = max(client.run(lambda: psutil.Process().memory_info().rss / 1e9).values())
            fit, seconds = timed(pm.fit, ds, "sst ~ 1", family="gaussian", spatial=PACIFIC["smooth"], seed=1)
            sent, tasks = np.sum(list(client.run(traffic).values()), axis=0)
            held = {"idle GB": idle, "worker GB": max(client.run(peak_memory).values())}
            found = {"workers": count, "fit s": seconds, **held, "client GB": peak_memory()}
            show([found | {"GB sent": sent / 1e9, "tasks": tasks, **fit.estimates.estimate.to_series()}])


def main():
    parts = {each.__name__: each for each in (pacific, rasters, counties, workers)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--models", nargs="+", choices=list(PACIFIC), default=list(PACIFIC))
    parser.add_argument("--family", choices=["gaussian", "poisson"], default="gaussian")
    parser.add_argument("--times", nargs="+", type=int, default=[365])
    parser.add_argument("--side", type=int, default=170)
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--workers", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--months", type=int, help="of the Pacific's, for the workers; by default all")
    args = parser.parse_args()
    parts[args.part](args)


if __name__ == "__main__":
    main()
