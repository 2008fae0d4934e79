"""Neighbours of polygons whose borders do not quite agree."""

import geopandas as gpd
import libpysal
import numpy as np
import pytest
import shapely
from scipy.spatial import Delaunay

import projmcml_xr as pm
from projmcml_xr.labelled.arguments import as_dataset
from projmcml_xr.labelled.space.locate import locate

either = pytest.mark.parametrize("contiguity", ["rook", "queen"])


def pairs(shapes, contiguity="rook", crs=None):
    frame = gpd.GeoDataFrame({"area": range(len(shapes))}, geometry=list(shapes), crs=crs)
    ds = as_dataset(frame, "data")
    adjacency = locate(ds, pm.Lattice("area", contiguity=contiguity), tuple(ds.dims)).adjacency
    return {(a, b) for a, b in np.transpose(adjacency.nonzero()).tolist() if a < b}


def exact(shapes, contiguity):
    shapes = np.array(shapes)
    common = shapely.intersection(shapes[:, None], shapes)
    found = shapely.length(common) > 0 if contiguity == "rook" else ~shapely.is_empty(common)
    return set(map(tuple, np.argwhere(np.triu(found, 1)).tolist()))


def squares(stagger=0.0, side=2000.0):
    row, column = np.divmod(np.arange(30), 6)
    west, south = 400_000 + side * (column + stagger * row), 6_000_000 + side * row
    return shapely.box(west, south, west + side, south + side)


def shifted(shapes, most):
    moves = np.random.default_rng(0).uniform(-most, most, (len(shapes), 2))
    return [shapely.affinity.translate(shape, *move) for shape, move in zip(shapes, moves, strict=True)]


DAMAGE = {
    "rounding": lambda shapes: shifted(shapes, 1e-9),
    "slivers": lambda shapes: shifted(shapes, 5),
    "gaps": lambda shapes: shapely.buffer(shapes, -4),
    "overlaps": lambda shapes: shapely.buffer(shapes, 30, join_style="mitre"),
    "one moved": lambda shapes: [*shapes[:14], shapely.affinity.translate(shapes[14], 3), *shapes[15:]],
}


@either
@pytest.mark.parametrize("stagger", [0, 0.3])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_changes_no_neighbour(damage, stagger, contiguity):
    shapes = squares(stagger)
    assert pairs(DAMAGE[damage](shapes), contiguity) == exact(shapes, contiguity)


@either
@pytest.mark.parametrize("crs", [4326, 3035, 2992])
def test_reprojection_changes_no_neighbour(crs, contiguity):
    shapes = squares(0.3)
    moved = gpd.GeoSeries(shapes, crs=32610 if crs == 2992 else 32633).to_crs(crs)
    assert pairs(moved, contiguity, crs) == exact(shapes, contiguity)


def test_small_areas_follow_a_long_edge_that_bows():
    small = [shapely.box(west, 50, west + 0.5, 50.5) for west in np.arange(5, 12, 0.5)]
    shapes = [shapely.box(5, 45, 12, 50), *small]
    assert pairs(gpd.GeoSeries(shapes, crs=4326).to_crs(3035), crs=3035) == exact(shapes, "rook")


@either
def test_sharp_corners_are_no_borders(contiguity):
    places = np.random.default_rng(1).uniform(0, 1000, (25, 2))
    shapes = shapely.polygons(places[Delaunay(places).simplices])
    assert pairs(shifted(shapes, 1e-5), contiguity) == exact(shapes, contiguity)


@either
def test_a_clean_file_keeps_its_shortest_border(contiguity):
    shapes = shapely.box([0, 1, 0, 1.001], [0, 0, 1, 1], [1, 2, 1.001, 2], [1, 1, 2, 2])
    assert pairs(shapes, contiguity) == {(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)}


@either
def test_a_strait_is_not_bridged(contiguity):
    shapes = shapely.box([0, 1, 2.03, -0.006], 0, [1, 2, 3, -0.001], [1, 1, 1, 0.005])
    assert pairs(shapes, contiguity) == {(0, 1)}


def test_an_area_inside_another_is_its_neighbour():
    assert pairs([shapely.box(0, 0, 9, 9), shapely.box(4, 4, 5, 5)]) == {(0, 1)}


def test_areas_meet_across_the_date_line():
    shapes = squares(0.3, side=60_000)
    assert pairs(gpd.GeoSeries(shapes, crs=32760).to_crs(4326), crs=4326) == exact(shapes, "rook")


@either
def test_counties_keep_their_neighbours(contiguity):
    shapes = gpd.read_file(libpysal.examples.get_path("sids2.shp")).geometry
    assert pairs(shapes, contiguity) == pairs(shifted(shapes, 1e-4), contiguity) == exact(shapes, contiguity)


@either
def test_the_edges_of_a_world_map_meet(contiguity):
    row, column = np.divmod(np.arange(24), 8)
    shapes = shapely.box(45 * column - 180, 10 * row, 45 * column - 135, 10 * row + 10)
    across, up = abs((column[:, None] - column + 4) % 8 - 4), abs(row[:, None] - row)
    apart = across + up if contiguity == "rook" else np.maximum(across, up)
    assert pairs(shapes, contiguity, 4326) == set(map(tuple, np.argwhere(np.triu(apart == 1)).tolist()))
