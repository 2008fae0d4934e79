from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from projmcml_xr.front.command.running import main


@pytest.fixture(scope="session")
def survey():
    """A raster with a smooth field, which rank 12 holds."""
    rng = np.random.default_rng(0)
    y, x = np.linspace(0, 1, 10), np.linspace(0, 1, 12)
    a = rng.random((10, 12))
    count = rng.poisson(np.exp(a + np.sin(4 * x) + np.cos(4 * y[:, None])))
    return xr.Dataset({"count": (("y", "x"), count), "a": (("y", "x"), a)}, {"y": y, "x": x})


@pytest.fixture(scope="session")
def fit(survey):
    return survey.projmcml.fit("count~a", rank=12, method="laplace", seed=0)


@pytest.fixture
def folder(tmp_path, monkeypatch, survey, fit):
    """The working directory, which holds data.nc and its fit, fit.nc."""
    monkeypatch.chdir(tmp_path)
    survey.to_netcdf("data.nc")
    fit.to_netcdf("fit.nc")
    return tmp_path


@pytest.fixture
def projmcml(folder, capsys):
    """Runs a command line, split at spaces, in this process."""

    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def refused(projmcml):
    """Runs a command line that must fail with one line and no result, and returns the line."""

    def run(*line, status=2):
        done = projmcml(*line)
        assert (done.status, done.out) == (status, ""), done.err
        assert done.err.startswith("projmcml: error: ")
        assert done.err.count("\n") == 1
        return done.err

    return run
