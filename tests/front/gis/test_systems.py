"""Reference systems in unusual units and forms, and coordinates that could be taken for others."""

import dataclasses

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
from numpy.testing import assert_allclose, assert_array_equal

import projmcml_xr as pm
from projmcml_xr.labelled.arguments import as_dataset

pytestmark = pytest.mark.filterwarnings(
    "ignore::projmcml_xr.BoundaryWarning", "ignore::projmcml_xr.RankWarning"
)
QUICK = {"method": "laplace", "seed": 1, "rank": 6}
LOCAL = "+proj=tmerc +lon_0=15 +lat_0=45 +ellps=intl"
SHIFTED = f"{LOCAL} +towgs84=-87,-98,-121,0.1,0.2,0.3,1"
HEIGHTS_IN_FEET = pyproj.CRS("EPSG:32633+8228")


@pytest.mark.parametrize(
    ("crs", "units"),
    [
        (f"{LOCAL} +units=ft", "ft"),
        (f"{LOCAL} +units=us-ft", "us_ft"),
        (f"{LOCAL} +units=km", "km"),
        (f"{LOCAL} +units=link", "0.201168 m"),
        (SHIFTED, "m"),
        (f"{SHIFTED} +units=ft", "ft"),
        (HEIGHTS_IN_FEET, "m"),
        (4807, "km"),
        ("+proj=longlat +ellps=intl +towgs84=-87,-98,-121", "km"),
    ],
)
def test_points_and_rasters_meet_in_any_units(geotiff, survey, crs, units):
    points = survey.to_crs(crs)
    west, south, east, north = points.total_bounds
    cell = max(east - west, north - south) / 3.8
    place = rasterio.Affine(cell, 0, west - cell / 10, 0, -cell, north + cell / 10)
    geotiff("cell.tif", np.arange(16.0).reshape(4, 4), points.crs.to_wkt(), place)
    row, column = rasterio.transform.rowcol(place, points.geometry.x, points.geometry.y)
    fit = pm.fit(points, "count ~ 1", **QUICK)
    assert f"range phi in {units}" in fit.summary()
    assert_allclose(fit.predict(survey).link, fit.fitted.link, atol=1e-4)
    centres = gpd.points_from_xy(*rasterio.transform.xy(place, *np.divmod(np.arange(16), 4)), crs=crs)
    expected = fit.predict(gpd.GeoDataFrame(geometry=centres).to_crs(32633)).link
    for raster in pm.open_data("cell.tif"), rioxarray.open_rasterio("cell.tif")[0].to_dataset(name="cell"):
        assert_allclose(fit.predict(raster).link.values.ravel(), expected, atol=1e-4)
        for each in points, survey:
            assert_array_equal(pm.sample_rasters(each, raster).cell, 4 * np.array(row) + column)


def test_grads_give_the_range_of_degrees(survey):
    grads, degrees = (pm.fit(survey.to_crs(crs), "count ~ 1", **QUICK) for crs in (4807, 4275))
    assert_allclose(grads.estimates.estimate, degrees.estimates.estimate, rtol=1e-2)


@pytest.mark.parametrize(("crs", "stored"), [(SHIFTED, "degrees"), (2314, "Clarke's foot")])
def test_a_stored_fit_may_name_another_unit_of_its_system(survey, crs, stored):
    points = survey.set_crs(crs, allow_override=True)
    locator = pm.fit(points, "count ~ 1", **QUICK)._specification.recipe.locator
    earlier = dataclasses.replace(locator, declared=(stored, stored))
    assert_array_equal(earlier.prepare(as_dataset(points, "data")).x, points.geometry.x)


@pytest.mark.parametrize(
    "wkt",
    [
        'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]',
        'GEOGCS["Undefined geographic SRS",DATUM["unknown",SPHEROID["unknown",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]',
    ],
)
def test_an_undefined_system_is_none(fit, survey, grid, wkt):
    assert_array_equal(fit.predict(survey.set_crs(wkt, allow_override=True)).link, fit.fitted.link)
    raster = grid.rio.write_crs(wkt).rio.write_transform()
    assert_array_equal(fit.predict(raster).link, fit.predict(grid).link)


def test_a_rotated_raster_lies_where_its_cells_do(geotiff, fit):
    place = rasterio.Affine(120, 50, 500_200, 50, -120, 5_002_000)
    counts = np.random.default_rng(0).poisson(4, (9, 12)).astype("f4")
    raster = rioxarray.open_rasterio(geotiff("a.tif", counts, transform=place))[0].to_dataset(
        name="elevation"
    )
    x, y = rasterio.transform.xy(place, *np.divmod(np.arange(counts.size), 12))
    table = pd.DataFrame({"x": x, "y": y, "elevation": counts.ravel()})
    assert_allclose(fit.predict(raster).link.values.ravel(), fit.predict(table).link)
    found, expected = (pm.fit(each, "elevation ~ 1", **QUICK) for each in (raster, table))
    assert_allclose(found.fitted.link.values.ravel(), expected.fitted.link)
    assert "range phi in m" in found.summary()
    with pytest.raises(pm.DataError, match=r"Use Matern\('xc', 'yc'\)"):
        pm.fit(raster, "elevation ~ 1", spatial=pm.Matern("x", "y"), **QUICK)


@pytest.mark.parametrize("spatial", [None, False])
@pytest.mark.parametrize("as_table", [True, False])
def test_a_coordinate_is_not_read_for_a_covariate(files, survey, spatial, as_table):
    data = survey.to_crs(4326).rename(columns={"elevation": "y"})
    if as_table:
        data = pd.DataFrame(data[["count", "y"]]).assign(lon=data.geometry.x, lat=data.geometry.y)
    fit = pm.fit(data, "count ~ y", spatial=spatial, method="laplace", seed=1)
    for new in survey, pm.open_data("elevation.tif"):
        with pytest.raises(pm.DataError, match="this data's 'y' is a coordinate"):
            fit.predict(new)
    assert_allclose(fit.predict(survey.assign(y=survey.elevation)).link, fit.fitted.link, atol=1e-5)


@pytest.mark.parametrize("crs", [32633, None])
def test_new_points_need_no_response_called_y(survey, crs):
    data = survey.rename(columns={"count": "y"}).set_crs(crs, allow_override=True)
    fit = pm.fit(data, "y ~ elevation", **QUICK)
    assert_allclose(fit.predict(data.drop(columns="y")).link, fit.fitted.link)


def test_one_point_and_points_that_a_projection_cannot_hold(geotiff, table, grid):
    assert pm.sample_rasters(table[["x", "y"]][7:8], grid).elevation.item() == table.elevation[7]
    geotiff("disc.tif", np.ones((2, 2)), "+proj=ortho +lat_0=0 +lon_0=0", rasterio.Affine(9, 0, -9, 0, -9, 9))
    with pytest.warns(pm.FitWarning, match="does not cover 1 point"):
        found = pm.sample_rasters(pd.DataFrame({"lon": [0, 170, np.nan], "lat": 0}), "disc.tif")
    assert_array_equal(found.disc, [1, np.nan, np.nan])


def test_a_raster_without_a_system_gets_that_of_the_fit(geotiff, fit, grid):
    found = fit.predict(pm.open_data(geotiff("elevation.tif", grid.elevation.values, crs=None)))
    assert (found.rio.crs.to_epsg(), found.rio.bounds()) == (32633, grid.rio.bounds())
