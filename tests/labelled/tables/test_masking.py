import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.tables.masking import mask_missing

NAN = np.nan


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("values", "dtype", "attrs", "expected"),
    [
        ([0, -9999], "i2", {"nodata": -9999}, [0, NAN]),
        ([0, -9999], "i2", {"nodata": "-9999"}, [0, NAN]),
        ([0, 255], "u1", {"nodatavals": (255.0, None)}, [0, NAN]),
        ([1, -9999.9], "f4", {"nodata": -9999.9}, [1, NAN]),
        ([1, -3.4028235e38], "f4", {"_FillValue": -3.4028235e38}, [1, NAN]),
        ([1, 8, 9], "i4", {"missing_value": [8, 9]}, [1, NAN, NAN]),
        ([1, 9.969209968386869e36], "f4", {}, [1, NAN]),
        ([1, 9.96921e36], "f8", {}, [1, NAN]),
        ([-1, 0, 5, 6], "i2", {"valid_range": [0, 5]}, [NAN, 0, 5, NAN]),
        ([-1, 0, 5], "f8", {"valid_min": 0}, [NAN, 0, 5]),
        ([0.1, 0.2], "f4", {"valid_max": 0.1}, [np.float32(0.1), NAN]),
        ([4, -1], "i2", {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 10}, [12, NAN]),
        ([-56, -1], "i1", {"_Unsigned": "true", "_FillValue": -1}, [200, NAN]),
        ([0, -32767], "i2", {}, [0, -32767]),
    ],
)
def test_marks_become_nan(values, dtype, attrs, expected, lazy):
    array = xr.DataArray(np.array(values, dtype), attrs=attrs | {"units": "m"})
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        masked = mask_missing(array.chunk(1) if lazy else array)
    assert (masked.chunks is not None) == lazy
    assert masked.attrs == {"units": "m"}
    assert masked.dtype == masked.values.dtype
    np.testing.assert_array_equal(masked, expected)
    np.testing.assert_array_equal(mask_missing(masked), expected)
    np.testing.assert_array_equal(array, np.array(values, dtype))


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({}, [0, 30, 31, NAN]),
        ({"scale_factor": np.float32(0.1), "add_offset": np.float32(5)}, [5, 8, 8.1, NAN]),
        ({"scale_factor": 0.1, "valid_range": np.array([0, 30], "i2")}, [0, 3, NAN, NAN]),
        ({"scale_factor": 0.1, "valid_range": np.array([0.0, 3.0])}, [0, 3, NAN, NAN]),
        ({"scale_factor": -0.1, "valid_max": np.int16(30)}, [0, -3, NAN, NAN]),
    ],
)
def test_packed_netcdf_with_unwritten_cells(tmp_path, attrs, expected, format, decoded):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=format) as file:
        file.createDimension("x", 4)
        variable = file.createVariable("a", "i2", "x")
        variable[:3] = [0, 30, 31]
        variable.setncatts(attrs)
    with xr.open_dataset(tmp_path / "a.nc", mask_and_scale=decoded) as ds:
        np.testing.assert_allclose(mask_missing(ds.a), expected, rtol=1e-6)


def test_zeros_of_zarr_2_are_never_dropped(tmp_path):
    ds = xr.Dataset({"count": ("x", [0, 2]), "height": ("x", [1, 2])})
    ds.to_zarr(tmp_path, zarr_format=2, encoding={name: {"_FillValue": 0} for name in ds})
    opened = xr.open_zarr(tmp_path)
    with pytest.raises(DataError, match=r"'count'.*fill_value=0.*pm\.open_data"):
        mask_missing(opened["count"]).compute()
    np.testing.assert_array_equal(mask_missing(opened["height"]), [1, 2])
    np.testing.assert_array_equal(mask_missing(xr.open_zarr(tmp_path, mask_and_scale=False)["count"]), [0, 2])
