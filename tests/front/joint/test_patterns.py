"""Patterns of points, counted on grids."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import projmcml_xr as pm


def grid(side, first=0.0, last=1.0, names=("x", "y")):
    centres = first + (last - first) * (np.arange(side) + 0.5) / side
    return xr.Dataset(coords={names[0]: centres, names[1]: centres[::-1]})


def scattered(count=500):
    return pd.DataFrame(np.random.default_rng(0).random((count, 2)), columns=["x", "y"])


def test_counts_are_the_histograms_and_lazy_where_the_grid_is():
    points, cells = scattered(), grid(8).assign(a=lambda ds: ds.y * ds.x).chunk(x=3, y=5)
    found = pm.count_points(points, cells)
    assert found["count"].chunks == cells.a.chunks
    np.testing.assert_array_equal(
        found["count"][::-1], np.histogram2d(points.y, points.x, 8, [[0, 1]] * 2)[0]
    )
    np.testing.assert_allclose(found.area, 1 / 64)


@pytest.mark.parametrize("window", [(0.25, 0.1, 0.75, 0.5), shapely.box(0.25, 0.1, 0.75, 0.5)])
def test_a_point_on_the_windows_edge_is_in_a_cell_that_has_area(window):
    corners = pd.DataFrame({"x": [0.25, 0.75, 0.75, 0.25, 0.9, np.nan], "y": [0.1, 0.1, 0.5, 0.5, 0.9, 0.2]})
    with pytest.warns(pm.FitWarning, match="leaves out 2 points of 6"):
        found = pm.count_points(corners, grid(4), window)
    assert found["count"].where(found.area > 0).sum() == 4
    assert found.area.sum() == pytest.approx(0.2)


def test_points_and_windows_are_taken_to_the_globe_of_the_grid():
    cells = xr.Dataset(coords={"lon": np.arange(0.5, 360), "lat": np.arange(-89.5, 90)})
    points = geopandas.GeoDataFrame(geometry=shapely.points([-3.5, 4.5], [1.5, 2.5]), crs=4326).to_crs(3857)
    window = geopandas.GeoDataFrame(geometry=[shapely.box(-9, 0, 9, 30)], crs=4326).to_crs(3857)
    earth = pm.count_points(points, cells).area.sum()
    assert earth == pytest.approx(510.07e6, rel=1e-4)
    for given in window, (-9, 0, 9, 30):
        found = pm.count_points(points, cells, given)
        assert found["count"].sel(lon=356.5, lat=1.5) == found["count"].sel(lon=4.5, lat=2.5) == 1
        assert found.area.sum() == pytest.approx(earth / 80)


@pytest.mark.parametrize(
    ("cells", "window", "said"),
    [
        (grid(4), (0, 1, 0, 1), "west, south, east, north"),
        (grid(4, 5, 6), None, "No point lies"),
        (grid(4).assign(area=1), None, "are needed for the result"),
        (grid(1), None, "two axes of several cells"),
    ],
)
def test_what_cannot_be_counted_is_refused(cells, window, said):
    with pytest.raises(pm.DataError, match=said):
        pm.count_points(scattered(), cells, window)


def test_halving_the_cells_leaves_the_estimates_alone():
    rng, fine, disc = (
        np.random.default_rng(0),
        pm.simulate(shape=(96, 96), seed=1),
        shapely.Point(0.5, 0.5).buffer(0.49),
    )
    rows = fine.field.to_dataframe().reset_index()
    rows = rows.loc[rows.index.repeat(rng.poisson(np.exp(rows.field + 0.5 * np.sin(9 * rows.x)) / 12))]
    points = rows[["x", "y"]] + rng.uniform(-0.5, 0.5, (len(rows), 2)) / 96
    points = points[shapely.contains_xy(disc, points.x, points.y)]
    coarse, halved = (
        pm.fit(
            pm.count_points(points, grid(side), disc), "count ~ sin(9 * x)", exposure="area", seed=1
        ).estimates
        for side in (48, 96)
    )
    assert (abs(halved.estimate - coarse.estimate) < 0.25 * coarse.std_error).all()
    np.testing.assert_allclose(halved.std_error, coarse.std_error, rtol=0.15)
