"""What the studies share: the simulation designs, and a runner that is parallel and resumable."""

import argparse
import json
import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import dask
import pandas as pd
from distributed import Client, as_completed
from tqdm import tqdm

import projmcml_xr as pm


@dataclass(frozen=True)
class Design:
    """How to simulate a data set, how to fit it, and the true parameters."""

    simulation: dict
    formula: str
    spatial: object
    truth: dict

    def data(self, index):
        return pm.simulate(**self.simulation, seed=index)

    @property
    def model(self):
        return {
            "formula": self.formula,
            "family": self.simulation.get("family", "poisson"),
            "spatial": self.spatial,
        }


_POINTS, _TRUTH = pm.Matern("x", "y", nu=2.5), {"x1": 1.0, "x2": 1.0, "sigma2": 1.0, "phi": 0.2}
DESIGNS = {
    # The paper's three. Its code draws the points' covariates as independent uniforms.
    "poisson": Design({"n": 1000}, "z ~ 0 + x1 + x2", _POINTS, _TRUTH),
    "binary": Design({"n": 1000, "family": "binomial"}, "z ~ 0 + x1 + x2", _POINTS, _TRUTH),
    "lattice": Design(
        {"shape": (30, 30), "lattice": True, "covariates": "coordinates"},
        "z ~ 0 + x1 + x2",
        pm.Lattice("y", "x", prior="moran"),
        {"x1": 1.0, "x2": 1.0, "tau": 6.0},
    ),
    # Smooth covariates, which compete with the field.
    "coordinates": Design({"n": 1000, "covariates": "coordinates"}, "z ~ 0 + x1 + x2", _POINTS, _TRUTH),
    "intercept": Design({"n": 1000}, "z ~ x1 + x2", _POINTS, {"Intercept": 0.0, **_TRUTH}),
    "both": Design(
        {"n": 1000, "covariates": "coordinates"}, "z ~ x1 + x2", _POINTS, {"Intercept": 0.0, **_TRUTH}
    ),
}


def parser(description):
    """The options that every study takes."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--results", type=Path, default=Path("results"), help="where finished cases are kept")
    result.add_argument("--workers", type=int, default=os.cpu_count(), help="processes on this machine")
    result.add_argument("--scheduler", help="the address of a dask cluster, instead")
    result.add_argument("--data", type=Path, default=os.environ.get("PROJMCML_DATA"), help="the paper's data")
    return result


def read(options, name):
    """One of the paper's data sets, as a DataFrame."""
    if options.data is None or not (options.data / name).exists():
        raise SystemExit(f"This study needs {name}. Give its folder with --data; see docs/paper.md.")
    return pm.open_data(options.data / name).to_dataframe()


def timed_fit(ds, **model):
    """A fit, and a record for each of its parameters. Warnings are recorded instead of shown."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)
        fit = ds.projmcml.fit(**model)
    about = {name: fit.diagnostics[name].item() for name in ("converged", "loglik", "rank")}
    table = fit.estimates.to_dataframe().assign(**about, seconds=time.perf_counter() - began)
    return fit, table.reset_index()


def run(name, function, cases, options):
    """``function(**case)``, a DataFrame, for each case that has no result on disk yet; then all of them."""
    folder = options.results / name
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / ("-".join(map(str, case.values())) + ".json") for case in cases]
    if missing := [(path, case) for path, case in zip(paths, cases, strict=True) if not path.exists()]:
        local = {"n_workers": options.workers, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
        with Client(options.scheduler) if options.scheduler else Client(**local) as client:
            client.upload_file(__file__)
            futures = {client.submit(_serially, function, case, pure=False): path for path, case in missing}
            for future in tqdm(as_completed(futures), total=len(futures), desc=name, mininterval=5):
                partial = futures[future].with_suffix(".partial")
                partial.write_text(json.dumps(future.result().to_dict("list")))
                partial.replace(futures[future])
    tables = [
        pd.DataFrame(json.loads(path.read_text())).assign(**case)
        for path, case in zip(paths, cases, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)


def _serially(function, case):
    with dask.config.set(scheduler="synchronous"):
        return function(**case)


def show(table):
    print(table.to_string(float_format=lambda value: f"{value:.4g}"))
