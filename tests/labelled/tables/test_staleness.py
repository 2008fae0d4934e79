"""Attributes that have outlived their values change no rows in silence."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from projmcml_xr.errors import FitWarning
from projmcml_xr.labelled.files.opening import open_data
from projmcml_xr.labelled.tables.table import Table

HEIGHT = np.linspace(1000.25, 1100.25, 40)


def read(ds):
    return np.concatenate([cells.columns["a"] for cells in Table.of(ds, ["a"]).blocks.collect()])


def column(values, **attrs):
    return xr.Dataset({"a": ("row", values, attrs)})


def in_place(ds):
    ds.load().a.values -= ds.a.values.mean()
    return ds


CHANGES = {
    "arithmetic": lambda ds: ds - ds.mean(),
    "lazy arithmetic": lambda ds: ds.chunk(7) - 1050.25,
    "in place, which keeps the encoding": in_place,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("attrs", [{"valid_min": 0.0}, {"valid_range": [0, 9000]}], ids=str)
def test_bounds_that_cut_through_changed_values_are_named(attrs, change, tmp_path):
    column(HEIGHT, **attrs).to_netcdf(tmp_path / "a.nc")
    (key,) = attrs
    with xr.open_dataset(tmp_path / "a.nc") as opened:
        ds = CHANGES[change](opened)
        ds.a.attrs.update(attrs)  # as versions of xarray that keep attributes do
        with pytest.warns(FitWarning, match=rf"'a'.*{key}=.*del ds\['a'\].attrs\['{key}'\]"):
            assert np.isnan(read(ds)).sum() == 20
        del ds["a"].attrs[key]
        assert not np.isnan(read(ds)).any()


def test_stale_bounds_that_were_saved_are_named(tmp_path):
    column(HEIGHT, valid_max=1099.0).to_netcdf(tmp_path / "a.nc")
    with open_data(tmp_path / "a.nc") as ds, pytest.warns(FitWarning, match="valid_max=1099"):
        assert np.isnan(read(ds)).sum() == 1


def test_bounds_that_drop_nothing_or_only_a_declared_mark_are_silent():
    assert_array_equal(read(column(HEIGHT, valid_min=0.0)), HEIGHT)
    assert_array_equal(read(column([1.5, -99.9], valid_min=0.0, nodata=-99.9)), [1.5, np.nan])


@pytest.mark.parametrize(
    ("values", "attrs", "message"),
    [
        ([-2.0, 0.0, 3.0], {"nodata": 0}, "both sides of its nodata=0"),
        ([0.25, 0.5], {"scale_factor": 1e-4}, "unpacked already.*scale_factor=0.0001"),
        ([0.25, 3.2], {"valid_range": np.int16([-2000, 10000])}, "valid_range.*pm.open_data"),
    ],
)
def test_other_attributes_that_the_values_contradict_are_named(values, attrs, message):
    with pytest.warns(FitWarning, match=message):
        read(column(values, **attrs))


def test_packed_integers_that_where_made_floats_are_unpacked_in_silence():
    assert_allclose(read(column([2500.0, np.nan], scale_factor=1e-4)), [0.25, np.nan])


def test_many_blocks_and_passes_give_one_warning():
    table = Table.of(column(np.linspace(-1, 1, 100_000), valid_min=0.9).chunk(10_000), ["a"], None, 10_000)
    with pytest.warns(FitWarning, match="valid_min"):
        table.blocks.reduce(len)
    assert table.blocks.reduce(len) == 100_000  # a second warning would be an error here


def test_a_warning_in_a_worker_reaches_the_user():
    ds = column(np.linspace(-1, 1, 100_000), valid_min=0.0).chunk(50_000)
    with (
        Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"),
        pytest.warns(FitWarning, match="valid_min"),
    ):
        assert np.isnan(read(ds)).sum() == 50_000
