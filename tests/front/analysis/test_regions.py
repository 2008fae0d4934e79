"""Totals by polygons and by several variables, from Python and from the command."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.front.command.running import main

UTM, CORNER = "EPSG:32631", np.array([400_000, 900_000])
SUMS = ["estimate", "lower", "upper", "n_cells"]


def placed(ds):
    """On ten kilometres of a projected system."""
    return ds.assign_coords(x=CORNER[0] + 1e4 * ds.x, y=CORNER[1] + 1e4 * ds.y)


def polygons(**shapes):
    """From shapes on the unit square."""
    moved = [shapely.transform(each, lambda places: CORNER + 1e4 * places) for each in shapes.values()]
    return gpd.GeoDataFrame({"name": list(shapes)}, geometry=moved, crs=UTM).set_index("name")


@pytest.fixture(scope="module")
def fit():
    table = placed(pm.simulate(100, seed=1))[["z", "x1"]].to_dataframe()
    points = gpd.GeoDataFrame(table[["z", "x1"]], geometry=gpd.points_from_xy(table.x, table.y), crs=UTM)
    return pm.fit(points, "z ~ x1", spatial=pm.Matern(nu=2.5), fixed={"phi": 2000, "sigma2": 1}, seed=1)


@pytest.fixture(scope="module")
def grid():
    return placed(xr.Dataset({"x1": 0.5}, {"y": np.arange(0.05, 1, 0.1), "x": np.arange(0.025, 1, 0.05)}))


@pytest.fixture(scope="module")
def halves():
    return polygons(west=shapely.box(0, 0, 0.4, 1), east=shapely.Polygon([(0.4, 0), (1, 0), (0.4, 0.98)]))


def test_polygons_give_the_totals_of_their_cells(fit, grid, halves):
    labels = pm.label_cells(grid, halves)
    x, y = xr.broadcast(grid.x, grid.y)
    for name, shape in halves.geometry.items():
        assert ((labels == name) == x.copy(data=shapely.contains_xy(shape, x.values, y.values))).all()
    found = fit.aggregate(grid, by=halves)
    assert found.name.values.tolist() == ["west", "east"]
    xr.testing.assert_allclose(found.sortby("name"), fit.aggregate(grid, by=labels))
    xr.testing.assert_allclose(found, fit.aggregate(grid, by=halves.to_crs(4326).geometry))
    in_km = grid.assign_coords({name: (grid[name] / 1000).assign_attrs(units="km") for name in "xy"})
    xr.testing.assert_allclose(found, fit.aggregate(in_km, by=halves), rtol=1e-4)


@pytest.mark.parametrize("as_table", [False, True])
def test_small_overlapping_and_distant_polygons(fit, grid, as_table):
    shapes = polygons(
        tiny=shapely.box(0.51, 0.51, 0.52, 0.53),
        whole=shapely.box(0, 0, 1, 1),
        inner=shapely.box(0, 0, 0.5, 0.5),
        beyond=shapely.box(1.1, 0.5, 1.11, 0.51),
    )
    new = grid.to_dataframe().reset_index() if as_table else grid
    means, sums = (fit.aggregate(new, by=shapes, statistic=each) for each in ("mean", "sum"))
    response = fit.predict(grid).response
    assert sums.n_cells.values.tolist() == [1, 200, 50, 0]
    expected = [response[5, 10] * 0.04, response.sum(), response[:5, :10].sum(), np.nan]
    np.testing.assert_allclose(sums.estimate, expected)
    assert float(means.estimate[0]) == pytest.approx(float(response[5, 10]))


def test_a_cell_on_a_border_counts_once_and_rows_with_one_label_are_one_region(fit):
    grid = placed(xr.Dataset({"x1": 0.5}, {"y": [0, 0.5, 1], "x": [0, 0.25, 0.375, 0.5, 1]}))
    thirds = polygons(
        a=shapely.box(0, 0, 0.25, 1), b=shapely.box(0.25, 0, 0.5, 1), c=shapely.box(0.5, 0, 1, 1)
    )
    assert fit.aggregate(grid, by=thirds).n_cells.values.tolist() == [6, 6, 3]
    assert fit.aggregate(grid, by=thirds.rename({"c": "a"})).n_cells.values.tolist() == [12, 3]


def test_labels_are_lazy_and_reach_across_the_date_line():
    grid = xr.Dataset(coords={"lat": [-5.0, 5.0], "lon": [170.0, 190.0, 210.0]})
    grid["sst"] = ("time", "lat", "lon"), np.zeros((4, 2, 3))
    shapes = gpd.GeoSeries([shapely.box(160, 0, 180, 9), shapely.box(-180, -9, -160, 9)], [7, 3], crs=4326)
    found = pm.label_cells(grid.chunk(lon=1), shapes)
    assert found.chunks is not None
    np.testing.assert_array_equal(found, [[np.nan, 3, np.nan], [7, 3, np.nan]])


def test_several_kinds_of_region_become_dimensions(fit, grid, halves):
    stack = grid.assign(x1=xr.DataArray([0.1, 0.9], {"year": [2020, 2021]}), north=grid.y > grid.y.mean())
    found = fit.aggregate(stack, by=["year", halves, "north"], exceeds=30, draws=True)
    assert found["draws"].dims == ("draw", "year", "name", "north")
    own = (
        fit.predict(stack)
        .response.sel(year=2021)
        .where((pm.label_cells(grid, halves) == "east") & stack.north)
    )
    assert float(found.estimate.sel(year=2021, name="east", north=True)) == pytest.approx(float(own.sum()))
    np.testing.assert_array_equal(found.exceedance, (found["draws"] > 30).mean("draw"))


def test_regions_that_cannot_serve_are_refused(fit, grid, halves):
    for by, cause in (
        (halves.set_crs(32632, allow_override=True), "No cell lies in any"),
        (halves.centroid, "must be polygons"),
        (halves.assign(k=1).set_index("k", append=True), "one level"),
        ([halves, halves], "at most once"),
        (["x", "x"], "twice"),
    ):
        with pytest.raises(pm.DataError, match=cause):
            fit.aggregate(grid, by=by)


def test_the_command_writes_regions(fit, grid, halves, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.to_netcdf("fit.nc")
    grid.to_netcdf("grid.nc")
    halves.assign(note=["=1+1", "b"]).to_crs(4326).to_file("halves.gpkg")
    line = "aggregate fit.nc grid.nc --by halves.gpkg --weights 2 --exceeds 100 300"
    expected = fit.aggregate(grid, by=halves, weights=2, exceeds=300)
    assert main(f"{line} --label name -o out.gpkg".split()) == 0
    assert "west" in capsys.readouterr().out
    found = gpd.read_file("out.gpkg")
    assert found.crs == "EPSG:4326"
    assert found.to_crs(UTM).geometry.geom_equals_exact(halves.geometry, 1e-3, align=False).all()
    assert found[["name", "note"]].values.tolist() == [["west", "=1+1"], ["east", "b"]]
    np.testing.assert_allclose(
        found[[*SUMS, "exceedance_300"]], expected.to_dataframe()[[*SUMS, "exceedance"]]
    )

    assert main(f"{line} -o out.csv --json".split()) == 0
    assert [
        each["n_cells"] for each in json.loads(capsys.readouterr().out)["regions"]
    ] == found.n_cells.tolist()
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table[SUMS], found[SUMS])
    assert table.name.tolist() == ["west", "east"]
    assert not table.note[0].startswith("=")
    assert main(["aggregate", "fit.nc", "grid.nc", "-o", "all.csv"]) == 0
    assert pd.read_csv("all.csv").n_cells.tolist() == [200]
    assert main(["aggregate", "fit.nc", "grid.nc", "--by", "y", "-o", "other.gpkg"]) == 2
    assert main(f"{line} -o halves.gpkg --overwrite".split()) == 2


def test_weights_on_cells_that_were_rounded_apart_are_taken_and_none_at_all_are_refused():
    fit, grid = pm.fit(pm.simulate(60, seed=1), "z ~ x1", spatial=False), pm.simulate(shape=(5, 6), seed=2)
    rounded = grid.x2.assign_coords(x=grid.x.astype("float32"), y=grid.y + 1e-11)
    xr.testing.assert_equal(fit.aggregate(grid, weights=rounded), fit.aggregate(grid, weights="x2"))
    with pytest.raises(pm.DataError, match="lacks a covariate or its weight"):
        fit.aggregate(grid.assign(rounded=rounded), weights="rounded")
