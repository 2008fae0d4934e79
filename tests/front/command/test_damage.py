"""Damaged files and full disks give a clear error, in the library and the command, and lose no result."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm


def cut(path):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[: len(content) * 3 // 4])


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def unreadable(refused, projmcml, folder):
    """Checks that a stored fit is refused everywhere for this cause, and that an earlier map survives."""
    assert projmcml("predict fit.nc data.nc -o map.nc").status == 0

    def check(path, cause):
        before = contents(folder)
        with pytest.raises(pm.DataError, match=cause):
            pm.open_fit(path)
        assert cause in refused(f"summary {path}")
        assert cause in refused(f"predict {path} data.nc -o map.nc --overwrite")
        assert contents(folder) == before

    return check


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_truncated_data(refused, folder, survey, format):
    survey.to_netcdf("data.nc", format=format)
    cut("data.nc")
    before = contents(folder)
    with pytest.raises(pm.DataError, match="truncated"):
        pm.open_data("data.nc")
    assert "truncated" in refused("fit data.nc count~a -o fit.nc --overwrite")
    assert contents(folder) == before


def test_truncated_data_that_xarray_fills_with_zeros(folder, survey, fit):
    survey.to_netcdf("data.nc", format="NETCDF3_CLASSIC")
    cut("data.nc")
    ds = xr.load_dataset("data.nc", engine="netcdf4")
    for use in (
        lambda: ds.projmcml.fit("count ~ a"),
        lambda: fit.predict(ds),
        lambda: pm.open_fit("fit.nc", ds),
    ):
        with pytest.raises(pm.DataError, match="truncated"):
            use()


@pytest.mark.parametrize("side", [10, 300])
def test_a_truncated_chunk_of_data(refused, folder, fit, side):
    x = np.linspace(0, 1, side)
    grid = xr.Dataset({"a": (("y", "x"), np.outer(x, x))}, {"y": x, "x": x})
    grid.chunk().to_zarr("grid.zarr", consolidated=False)
    cut("grid.zarr/a/c/0/0")
    before = contents(folder)
    assert "truncated or damaged" in refused("predict fit.nc grid.zarr -o map.zarr")
    assert contents(folder) == before
    with pytest.raises(pm.DataError, match="truncated or damaged"):
        fit.predict(xr.open_zarr("grid.zarr", consolidated=False)).compute()


def test_a_truncated_fit(unreadable):
    cut("fit.nc")
    unreadable("fit.nc", "truncated")


def test_a_fit_that_lacks_a_chunk(unreadable, fit):
    fit.to_zarr("fit.zarr")
    shutil.rmtree("fit.zarr/estimates/estimate/c")
    unreadable("fit.zarr", "a chunk is missing")


def test_a_fit_of_a_newer_format(unreadable):
    with netCDF4.Dataset("fit.nc", "a") as file:
        file.projmcml_format += 1
    unreadable("fit.nc", "from a newer projmcml-xr")


@pytest.mark.parametrize(
    ("formula", "cause"),
    [("count ~ I(open('ran', 'w'))", "cannot be used in a formula"), ("count ~ log(a)", "damaged")],
)
def test_a_fit_whose_formula_was_altered(unreadable, formula, cause):
    with netCDF4.Dataset("fit.nc", "a") as file:
        stored = json.loads(file.projmcml_specification)
        stored["model"]["recipe"]["formula"] = formula
        file.projmcml_specification = json.dumps(stored)
    unreadable("fit.nc", cause)
    assert not Path("ran").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits")
def test_a_full_disk(projmcml, folder, fit):
    script = """
import resource, projmcml_xr as pm
from projmcml_xr.front.command.running import main
fit = pm.open_fit("fit.nc")
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
for save, name in ((fit.to_zarr, "fit.zarr"), (fit.to_netcdf, "fit.nc")):
    try:
        save(name, overwrite=True)
    except OSError as error:
        print(error)
for name in ("map.zarr", "map.nc"):
    print(main(["predict", "fit.nc", "data.nc", "-o", name, "--overwrite"]))
"""
    fit.to_zarr("fit.zarr")
    for name in ("map.zarr", "map.nc"):
        projmcml(f"predict fit.nc data.nc -o {name}")
    before = contents(folder)
    done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    *raised, first, second = done.stdout.splitlines()
    assert (first, second) == ("4", "4")
    names = ("fit.zarr", "fit.nc", "map.zarr", "map.nc")
    for message, name in zip([*raised, *done.stderr.splitlines()], names, strict=True):
        assert f"Could not write {folder / name}" in message
    assert contents(folder) == before
