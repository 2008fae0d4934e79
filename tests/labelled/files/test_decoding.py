"""What marks a cell as missing in a file still does after the usual operations of xarray."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from projmcml_xr.errors import FitWarning
from projmcml_xr.labelled.files.opening import open_data
from projmcml_xr.labelled.tables.masking import mask_missing

NAN = np.nan


def netcdf(path, values, dtype, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", len(values))
        variable = file.createVariable("a", dtype, "x", fill_value=attrs.pop("_FillValue", None))
        variable[:] = values
        variable.setncatts(attrs)
    return path


def store(path, values, dtype, version, fill, **attrs):
    """One array, of which only the first of two chunks is written."""
    naming = {"dimension_names": ["x"]} if version == 3 else {}
    attrs |= {"_ARRAY_DIMENSIONS": ["x"]} if version == 2 else {}
    size, group = len(values), zarr.open_group(path, mode="w", zarr_format=version)
    array = group.create_array(
        "a", shape=(size + 1,), chunks=(size,), dtype=dtype, fill_value=fill, attributes=attrs, **naming
    )
    array[:size] = values
    return path


@pytest.mark.parametrize(
    ("values", "dtype", "attrs", "expected"),
    [
        (
            [-2001, -2000, 10000, 10001],
            "i2",
            {"scale_factor": np.float32(1e-4), "valid_range": np.int16([-2000, 10000])},
            [NAN, -0.2, 1, NAN],
        ),
        ([0, 30, 31], "i2", {"scale_factor": -0.1, "valid_max": np.int16(30)}, [0, -3, NAN]),
        ([0, 3, 4], "i2", {"scale_factor": 0.1, "valid_range": [0.0, 0.3]}, [0, 0.3, NAN]),
        ([1, 50, 51], "f4", {"scale_factor": 2.0, "add_offset": 1.0, "valid_max": 50.0}, [3, 101, NAN]),
        (
            [0, -56, -55],
            "i1",
            {"_Unsigned": "true", "add_offset": -100.0, "valid_range": np.int8([0, -56])},
            [-100, 100, NAN],
        ),
        ([4, -32767], "i2", {"scale_factor": 0.5}, [2, NAN]),
        ([4, -9, -1], "i2", {"scale_factor": 0.5, "nodata": -9, "_FillValue": -1}, [2, NAN, NAN]),
        ([4, -9, -8], "i4", {"nodata": -9, "missing_value": np.int32(-8)}, [4, NAN, NAN]),
        ([4, 255], "u1", {"nodata": -9999}, [4, 255]),
    ],
)
def test_marks_survive_where_and_saving(values, dtype, attrs, expected, tmp_path):
    with open_data(netcdf(tmp_path / "a.nc", values, dtype, **attrs)) as ds:
        assert_allclose(mask_missing(ds.a, warn=True), expected, rtol=1e-6)
        assert_allclose(mask_missing(ds.where(True).a.assign_attrs(ds.a.attrs)), expected, rtol=1e-6)
        ds.a.encoding.setdefault("_FillValue", ds.a.encoding.get("missing_value", 77))
        ds.to_netcdf(tmp_path / "b.nc")
    with open_data(tmp_path / "b.nc") as ds:
        assert_allclose(mask_missing(ds.a), expected, rtol=1e-6)


def test_nodata_stays_out_of_arithmetic(tmp_path):
    with open_data(netcdf(tmp_path / "a.nc", [1, 2, 3, -9999], "f4", nodata=-9999.0)) as ds:
        assert_array_equal(mask_missing(ds.a - ds.a.mean()), [-1, 0, 1, NAN])


@pytest.mark.parametrize(
    ("version", "dtype", "fill", "attrs", "expected"),
    [
        (3, "f8", -9999.0, {}, [1, 7, NAN]),
        (3, "u1", 255, {}, [1, 7, NAN]),
        (3, "i2", -1, {"scale_factor": 2.0}, [2, 14, NAN]),
        (3, "i4", 0, {}, [1, 7, 0]),
        (3, "i4", 1, {}, [1, 7, 1]),
        (2, "i2", -1, {}, [1, 7, NAN]),
        (2, "u2", 0, {}, [1, 7, 0]),
        (2, "u2", 0, {"scale_factor": 1.0, "add_offset": 0.0}, [1, 7, 0]),
        (2, "u2", 0, {"nodata": 0}, [1, 7, NAN]),
        (2, "u2", 0, {"scale_factor": 2.0}, [2, 14, NAN]),
        (2, "u2", 0, {"add_offset": 200.0}, [201, 207, NAN]),
        (2, "u2", 0, {"scale_factor": 2.0, "missing_value": 7}, [2, NAN, 0]),
    ],
)
def test_fill_values_of_zarr(version, dtype, fill, attrs, expected, tmp_path):
    ds = open_data(store(tmp_path, [1, 7], dtype, version, fill, **attrs))
    assert_array_equal(ds.a, expected)
    assert_array_equal(mask_missing(ds.a, warn=True), expected)
    raw = xr.open_zarr(tmp_path, consolidated=False, mask_and_scale=False)
    if version == 2 or "fill_value" in raw.a.encoding:
        assert_array_equal(mask_missing(raw.a), expected)


def test_packed_zeros_that_look_like_data_are_named(tmp_path):
    rain = open_data(store(tmp_path, [0, 1, 400], "u2", 2, 0, scale_factor=0.5)).a
    with pytest.warns(FitWarning, match="'a'.*fill_value=0.*mask_and_scale=False"):
        assert_array_equal(mask_missing(rain, warn=True).values, [NAN, 0.5, 200, NAN])
    assert mask_missing(rain.assign_attrs(nodata=0), warn=True).count() == 2
    raw = xr.open_zarr(tmp_path, consolidated=False, mask_and_scale=False)
    del raw["a"].attrs["_FillValue"]
    assert_array_equal(mask_missing(raw.a, warn=True), [0, 0.5, 200, 0])
