"""What the benchmarks share: measuring in a fresh process, and the peers."""

import contextlib
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy import fft

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

XY = pm.Matern("x", "y")


def isolated(function, *arguments, pause=0.02):
    """The dict that ``function(*arguments)`` returns in a new process, with that process's peak memory.

    The memory is read every `pause` seconds.
    """
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, function, arguments, pause).result()


def _watched(function, arguments, pause):
    warnings.simplefilter("ignore", pm.RankWarning)
    process, peak, done = psutil.Process(), [0], threading.Event()

    def watch():
        while not done.is_set():
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children()]  # listing them at each look takes a sixth of a core
                for _ in range(round(1 / pause)):
                    peak[0] = max(peak[0], *(each.memory_info().rss for each in family))
                    time.sleep(pause)

    threading.Thread(target=watch, daemon=True).start()
    result = function(*arguments)
    done.set()
    return {**result, "peak GB": peak[0] / 1e9}


def timed(function, *arguments, **options):
    """A call's result and its seconds."""
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def data_path(name):
    folder = os.environ.get("PROJMCML_DATA")
    if not folder:
        raise SystemExit(f"This benchmark needs {name}. Set PROJMCML_DATA to its folder; see docs/data.md.")
    return Path(folder) / name


def real_data(name):
    return pd.read_csv(data_path(name), dtype={"cofips": str, "cofips_a": str, "cofips_b": str})


def exact_fields(side, nu, phi, rng):
    """Matérn fields on a raster of the unit square, by embedding it in a torus of twice the side."""
    lags = np.minimum(np.arange(2 * side), np.arange(2 * side, 0, -1)) / (side - 1)
    spectrum = np.sqrt(np.maximum(fft.rfft2(MaternKernel(nu)(np.hypot(lags, lags[:, None]) / phi)).real, 0))
    while True:
        yield fft.irfft2(spectrum * fft.rfft2(rng.standard_normal((2 * side, 2 * side))))[:side, :side]


def ours(train, test, covariates, family, nu, anisotropic=False, **options):
    """Each contender returns its seconds, and the link and the mean at the test rows.

    For measurements it adds the standard deviation of a new one.
    """
    formula, spatial = "z ~ " + " + ".join(covariates), pm.Matern("x", "y", nu=nu, anisotropic=anisotropic)
    fit, seconds = timed(pm.fit, train, formula, family=family, spatial=spatial, seed=1, **options)
    found, later = timed(fit.predict, test)
    estimates = fit.estimates.estimate.to_series()
    result = {
        "fit s": seconds,
        "predict s": later,
        "link": found.link.values,
        "mean": found.response.values,
        "rank": int(fit.diagnostics["rank"]),
        "converged": bool(fit.diagnostics.converged),
        **estimates["sigma2":],
    }
    if family == "gaussian":
        result["observed sd"] = np.sqrt(found.link_sd.values**2 + estimates["dispersion"])
    return result


def gpboost(train, test, covariates, family, nu, approximation="vecchia", wanted=None):
    import gpboost

    def design(rows):
        named = [name for name in covariates if name != "0"]
        return np.column_stack(
            [np.ones(len(rows))] * ("0" not in covariates) + [rows[name] for name in named]
        )

    def fit():
        likelihood = "bernoulli_logit" if family == "binomial" else family
        kernel = {"cov_function": "matern", "cov_fct_shape": nu, "gp_approx": approximation}
        model = gpboost.GPModel(gp_coords=train[["x", "y"]].to_numpy(), likelihood=likelihood, **kernel)
        model.fit(y=train.z.to_numpy(), X=design(train))
        return model

    model, seconds = timed(fit)
    where = {"gp_coords_pred": test[["x", "y"]].to_numpy(), "X_pred": design(test)}
    wanted = wanted or ("link" if family == "poisson" else "mean")  # it gives one of them in a call
    measured = family == "gaussian"
    found, later = timed(model.predict, **where, predict_response=wanted == "mean", predict_var=measured)
    result = {"fit s": seconds, "predict s": later, wanted: found["mu"]}
    return result | ({"observed sd": np.sqrt(found["var"])} if measured else {})


def bam(train, test, covariates, family, smooth):
    """mgcv's bam, timed inside R."""
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs R with mgcv, such as Debian's r-cran-mgcv.")
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in (("train", train), ("test", test)):
            rows.filter(["z", "x", "y", "t", *covariates]).to_csv(Path(folder) / f"{name}.csv", index=False)
        formula = "z ~ " + " + ".join([*covariates, smooth])
        subprocess.run(["Rscript", Path(__file__).with_name("bam.R"), folder, formula, family], check=True)
        found = pd.read_csv(Path(folder) / "result.csv")
    return {
        "fit s": found.fit[0],
        "predict s": found.predict[0],
        "link": found.link.values,
        "mean": found["mean"].values,
    }


def show(rows):
    print(
        pd.DataFrame(rows).to_string(index=False, na_rep="", float_format=lambda value: f"{value:.4g}"),
        flush=True,
    )
