"""Maps lie as (..., y, x), on axes that GDAL and CF's readers can place, and are lazy where the data is."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import projmcml_xr as pm

geopandas, rasterio = pytest.importorskip("geopandas"), pytest.importorskip("rasterio")
pytest.importorskip("rioxarray")
pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")

QUICK = {"method": "laplace", "rank": 5, "fixed": {"phi": 0.4}, "seed": 1}
ACROSS, DOWN = np.linspace(0.1, 0.9, 5), np.linspace(0.8, 0.2, 4)


@pytest.fixture(scope="module")
def plots():
    rng = np.random.default_rng(4)
    x, y, wet = rng.random((3, 90))
    count = rng.poisson(np.exp(0.5 + np.cos(4 * x + y)))
    return pd.DataFrame({"x": x, "y": y, "wet": wet, "year": np.arange(90) % 3, "count": count})


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat"), ("along", "up")])
def test_bare_axes_give_rows_and_then_columns(plots, names):
    across, down = names
    spatial = pm.Matern(*names, geographic=False)
    fit = pm.fit(plots.rename(columns={"x": across, "y": down}), "count ~ 1", spatial=spatial, **QUICK)
    found = fit.predict(xr.Dataset(coords={across: ACROSS, down: DOWN}), exceeds=[1, 2])
    assert found.response.dims == (down, across)
    assert found.exceedance.dims == ("threshold", down, across)
    one = fit.predict(pd.DataFrame({across: ACROSS[[3]], down: DOWN[[1]]}))
    assert found.response.values[1, 3] == pytest.approx(one.response.item())


@pytest.mark.parametrize("family", ["poisson", "hurdle_poisson"])
def test_further_dimensions_come_first(plots, family):
    spatial = pm.Matern("x", "y", time=pm.Time("year", "iid", persistent=False))
    fit = pm.fit(plots, "count ~ wet", family=family, spatial=spatial, **QUICK)
    grid = xr.Dataset({"wet": (("y", "x"), np.outer(DOWN, ACROSS))}, {"x": ACROSS, "y": DOWN, "year": [0, 2]})
    found = fit.predict(grid)
    assert {each.dims for each in found.data_vars.values()} == {("year", "y", "x")}
    xr.testing.assert_allclose(fit.predict(grid.assign(wet=grid.wet + 0 * grid.year)), found)
    curved = grid.rename_dims(x="i", y="j").drop_indexes(["x", "y"])
    curved = curved.assign_coords(x=0 * curved.y + curved.x, y=curved.y + 0 * curved.x)
    np.testing.assert_allclose(fit.predict(curved).response, found.response)


def test_outputs_on_the_training_data_lie_as_the_response_does():
    stack = pm.simulate(shape=(6, 7), seed=1).transpose("x", "y")
    fit = pm.fit(stack, "z ~ 1", **QUICK)
    assert fit.fitted.link.dims == fit.residuals().dims == fit.simulate().dims[1:] == ("x", "y")


def test_a_map_is_lazy_though_the_model_reads_only_the_axes(plots):
    grid = xr.Dataset({"wet": (("y", "x"), np.ones((4, 5)))}, {"x": ACROSS, "y": DOWN})
    fit = pm.fit(plots, "count ~ 1", **QUICK)
    lazy, loaded = fit.predict(grid.chunk(x=2)), fit.predict(grid)
    assert lazy.response.chunks is not None
    assert loaded.response.chunks is None
    xr.testing.assert_allclose(lazy, loaded)


@pytest.mark.parametrize(
    ("crs", "units", "stated"),
    [(25832, "m", False), (25832, "m", True), (2263, "US_survey_foot", False), (4326, "degrees_east", False)],
)
def test_gdal_places_a_map_made_on_bare_axes(plots, tmp_path, crs, units, stated):
    points = geopandas.points_from_xy(plots.x, plots.y)
    fit = pm.fit(geopandas.GeoDataFrame(plots[["count"]], geometry=points, crs=crs), "count ~ 1", **QUICK)
    assert fit.fitted.x.attrs["units"] == units
    grid = xr.Dataset(coords={"x": ACROSS, "y": DOWN})
    found = fit.predict(grid.rio.write_crs(crs) if stated else grid)
    assert not grid.x.attrs
    assert found.x.attrs["units"] == units
    found.to_netcdf(tmp_path / "map.nc")
    found.response.rio.to_raster(tmp_path / "map.tif")
    for name in f"NETCDF:{tmp_path / 'map.nc'}:response", tmp_path / "map.tif":
        with rasterio.open(name) as file:
            np.testing.assert_allclose(file.bounds, [0, 0.1, 1, 0.9], atol=1e-9)
            np.testing.assert_allclose(file.read(1), found.response)
