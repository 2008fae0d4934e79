"""Every way in which a GeoTIFF marks empty cells, and the files beside it."""

from pathlib import Path

import dask
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

import projmcml_xr as pm
from projmcml_xr.labelled.files.writing import write

VALUES = np.arange(1, 21).reshape(4, 5)
SHOWN = np.where(VALUES > 5, 255, 0)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("bands", [1, 2, 3])
def test_alpha_nodata_and_a_mask_all_apply(geotiff, dtype, bands):
    roles = [ColorInterp.gray, *[ColorInterp.undefined] * (bands - 1), ColorInterp.alpha]
    geotiff("a.tif", np.array([VALUES] * bands + [SHOWN], dtype), nodata=9)
    with rasterio.open("a.tif", "r+") as file:
        file.colorinterp = roles
        file.write_mask(VALUES != 12)
    expected = np.where((VALUES <= 5) | (VALUES == 9) | (VALUES == 12), np.nan, VALUES)
    assert_array_equal(pm.open_data("a.tif").to_dataarray(), [expected] * bands)


@pytest.mark.parametrize(
    ("fourth", "name", "is_alpha"),
    [(SHOWN, "", True), (SHOWN, "Alpha", True), (SHOWN, "water", False), (VALUES % 3, "", False)],
)
def test_a_fourth_band_of_bytes(geotiff, fourth, name, is_alpha):
    stored = np.array([VALUES] * 3 + [fourth], "u1")
    found = pm.open_data(geotiff("a.tif", stored, descriptions=("", "", "", name))).to_dataarray()
    assert_array_equal(found, np.where(SHOWN, stored[:3], np.nan) if is_alpha else stored)


@pytest.mark.parametrize(
    "tags",
    [
        {"valid_range": "{6,15}"},
        {"valid_range": "[103. 107.5]"},
        {"valid_min": "103.0", "valid_max": "107.5"},
    ],
)
def test_bounds_on_packed_integers(geotiff, tags):
    with rasterio.open(geotiff("a.tif", VALUES.astype("i2"), scales=[0.5], offsets=[100]), "r+") as file:
        file.update_tags(1, **tags)
    found = pm.sample_rasters(xr.Dataset(coords=pm.open_data("a.tif").coords), "a.tif").a
    with pytest.warns(pm.FitWarning, match="outside its valid_range"):
        assert_allclose(found, np.where((VALUES >= 6) & (VALUES <= 15), 100 + VALUES / 2, np.nan))


def test_tags_left_by_netcdf_change_nothing(geotiff):
    plain = pm.open_data(geotiff("a.tif", VALUES.astype("f4"))).load()
    with rasterio.open("a.tif", "r+") as file:
        file.update_tags(
            NETCDF_DIM_EXTRA="{time}", NETCDF_DIM_time_VALUES="{1,2}", NETCDF_DIM_time_DEF="{2,6}"
        )
        file.update_tags(1, grid_mapping="lambert", NETCDF_VARNAME="t2m")
    xr.testing.assert_identical(pm.open_data("a.tif"), plain)


def test_pages_are_bands(geotiff):
    geotiff("a.tif", VALUES.astype("f4"))
    rasterio.shutil.copy(geotiff("b.tif", 2.0 * VALUES), "a.tif", driver="GTiff", APPEND_SUBDATASET="YES")
    assert_array_equal(pm.open_data("a.tif")[["a_1", "a_2"]].to_dataarray(), [VALUES, 2 * VALUES])
    rasterio.shutil.copy(geotiff("c.tif", np.ones((2, 2))), "a.tif", driver="GTiff", APPEND_SUBDATASET="YES")
    with pytest.raises(pm.DataError, match="3 images with different cells"):
        pm.open_data("a.tif")


def test_a_raster_of_several_chunks(geotiff):
    stored = np.random.default_rng(0).integers(0, 99, (1100, 1300), "i2")
    rasterio.shutil.copy(geotiff("a.tif", stored, nodata=0), "tiled.tif", driver="COG")
    for name in "a", "tiled":
        band, expected = pm.open_data(f"{name}.tif")[name], np.where(stored, stored, np.nan)
        assert band.data.npartitions > 1
        assert_array_equal(band, expected)
        parts = dask.compute(band[1090, ::-7], band[5:9, [3, 1200]])
        assert_array_equal(parts[0], expected[1090, ::-7])
        assert_array_equal(parts[1], expected[5:9, [3, 1200]])


@pytest.mark.parametrize("mask_name", ["height.tif.msk", "store/1f3.tif.msk"])
def test_a_link_keeps_its_name_and_its_mask(geotiff, mask_name):
    Path("store").mkdir()
    geotiff("store/1f3.tif", VALUES.astype("f4"))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open("store/1f3.tif", "r+") as file:
        file.write_mask(VALUES > 5)
    Path("store/1f3.tif.msk").rename(mask_name)
    Path("height.tif").symlink_to("store/1f3.tif")
    assert_array_equal(pm.open_data("height.tif").height, np.where(SHOWN, VALUES, np.nan))


def test_a_map_has_its_own_companions_and_no_others(geotiff):
    equal_earth = pyproj.CRS("+proj=eqearth +lon_0=11 +datum=WGS84")
    write(pm.open_data(geotiff("a.tif", 1.0 * VALUES, crs=equal_earth.to_wkt())), "map.tif")
    assert pyproj.CRS(pm.open_data("map.tif").rio.crs).equals(equal_earth)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("map.tif", "r+") as file:
        file.build_overviews([2])
    Path("map.qml").touch()
    write(pm.open_data(geotiff("b.tif", 2.0 * VALUES)), "map.tif", overwrite=True)
    assert pm.open_data("map.tif").rio.crs.to_epsg() == 32633
    assert sorted(path.name for path in Path().glob("map*")) == ["map.qml", "map.tif"]
