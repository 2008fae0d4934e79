"""What a pipeline sees of the command: its streams, its exit status and its files."""

import importlib
import json
import pkgutil
import runpy
import signal
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.front.accessor import Accessor
from projmcml_xr.front.command import actions
from projmcml_xr.labelled.files import writing

QUICK = "--rank 12 --method laplace --seed 0"


def test_the_declared_script_is_the_command():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    script = pkgutil.resolve_name(project["scripts"]["projmcml"])
    assert script is importlib.import_module("projmcml_xr.__main__").main


def test_version(projmcml):
    assert projmcml("--version").out == f"projmcml {pm.__version__}\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("fit data.nc", "one formula"),
        ("fit data.nc count~a --formula count~1", "one formula"),
        ("fit data.nc count~a --fixed phi", "NAME=VALUE"),
        ("fit data.nc count~a --fixed phi=1 phi=2", "twice"),
        ("fit data.nc count~a --fixed phi=far", "finite number"),
        ("fit data.nc count~a --control chain=4", "Did you mean 'chains'"),
        ("fit data.nc count~a --workers 0", "at least 1"),
        ("fit data.nc count~a --fam poisson", "unrecognized"),
        ("fit data.nc count~a --family gamma", "gamma"),
        ("fit data.nc count~a --lattice y x --nugget", "--lattice goes with none"),
        ("fit data.nc count~a --edges edges.csv", "needs --lattice"),
        ("fit data.nc count~a --lattice x --adjacency absent.npz", "Cannot read a matrix"),
        ("fit data.nc cont~a", "Did you mean 'count'"),
        ("fit data.nc count~a --family binomial", "--trials"),
        ("fit absent.nc count~a", "does not exist"),
        ("summary data.nc", "not a stored fit"),
        ("predict fit.nc data.nc", "--output"),
        ("simulate -o new.nc", "shape"),
    ],
)
def test_bad_input_is_one_line_and_status_2(refused, line, cause):
    assert cause in refused(line)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit data.nc count~a -o fit.nc", "Pass --overwrite to"),
        ("fit data.nc count~a -o data.nc --overwrite", "would change the input"),
        ("fit data.nc count~a -o fit.csv", "not one table"),
        ("fit data.nc count~a -o fit.xlsx", "which format"),
        ("fit data.nc count~a -o store/fit --store store", "would change the input"),
        ("fit data.zarr count~a --store data.zarr/store", "would change the input"),
        ("predict fit.nc data.nc -o fit.nc --overwrite", "would change the input"),
        ("bootstrap fit.nc data.nc -o fit.nc --overwrite", "would change the input"),
        ("simulate -n 9 -o data.nc --overwrite", "did not write it"),
    ],
)
def test_outputs_are_checked_before_any_work(refused, folder, monkeypatch, line, cause):
    monkeypatch.setattr(actions, line.split()[0], lambda args: pytest.fail("the work began"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert cause in refused(line)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_fit_that_did_not_converge_is_written_with_status_3(projmcml):
    flags = "--rank 12 --seed 0 --control max_draws=16 max_iterations=1 ess=1000"
    done = projmcml(f"fit data.nc count~a {flags} -o fit.nc --overwrite --json")
    assert done.status == 3
    assert json.loads(done.out)["diagnostics"]["converged"] is False
    assert "has not converged" in done.err
    assert all(line.startswith("projmcml: warning: ") for line in done.err.splitlines())
    assert not pm.open_fit("fit.nc").diagnostics.converged


def test_a_bug_has_a_traceback_only_on_request(projmcml, refused, monkeypatch):
    def broken(*_, **__):
        raise ZeroDivisionError("two\nlines \x1b[31m")

    monkeypatch.setattr(Accessor, "fit", broken)
    assert r"ZeroDivisionError: two lines \x1b[31m" in refused("fit data.nc count~a", status=1)
    assert "Traceback" in projmcml("fit data.nc count~a --traceback").err


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_write_leaves_the_old_result(projmcml, folder, monkeypatch, number, status):
    def interrupted(tree, path):
        path.write_bytes(b"half")
        signal.raise_signal(number)

    monkeypatch.setattr(writing, "_to_netcdf", interrupted)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores SIGINT
    done = projmcml("simulate -n 9 -o fit.nc --overwrite")
    signal.signal(signal.SIGINT, handler)
    assert (done.status, done.err) == (status, "projmcml: interrupted: Earlier results are unchanged.\n")
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_progress_goes_to_standard_error(projmcml, fit):
    done = projmcml(f"fit data.nc count~a {QUICK} --json --progress")
    assert json.loads(done.out) == fit.summary().to_dict()
    assert "fitting" in done.err
    assert projmcml("predict fit.nc data.nc -o map.nc --quiet").err == ""


def test_threads_and_clusters_write_one_map_and_show_its_progress(projmcml):
    from distributed import LocalCluster

    x = np.linspace(0, 1, 300)
    grid = xr.Dataset({"a": (("y", "x"), np.outer(x, x))}, {"y": x, "x": x})
    grid.to_netcdf("grid.nc")
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        runs = {
            "remote": projmcml(
                f"predict fit.nc grid.nc -o remote --progress --scheduler {cluster.scheduler_address}"
            )
        }
    runs["local"] = projmcml("predict fit.nc grid.nc -o local --progress --workers 1")
    runs["threads"] = projmcml("predict fit.nc grid.nc -o threads --progress")
    for name, done in runs.items():
        assert (done.status, done.out) == (0, ""), done.err
        assert "100%" in done.err
        xr.testing.assert_allclose(pm.open_data(name), pm.open_data("threads"))


def test_the_example_pipeline_gives_one_result_both_ways(tmp_path):
    runpy.run_path(str(Path(__file__).parents[3] / "examples" / "pipeline.py"))["main"](tmp_path)
    first, second = (pm.open_fit(tmp_path / way / "fit.zarr") for way in ("command", "accessor"))
    xr.testing.assert_allclose(first.estimates, second.estimates)
    survey, risk = xr.load_dataset(tmp_path / "survey.nc"), xr.load_dataset(tmp_path / "command" / "map.zarr")
    assert first.diagnostics.n_dropped == survey.nests.isnull().sum() > survey.canopy.isnull().sum() > 0
    for ordered in (risk.response_lower < risk.response, risk.response < risk.response_upper):
        assert (ordered == survey.canopy.notnull()).all()
