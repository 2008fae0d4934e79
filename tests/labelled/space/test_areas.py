import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.space.locate import locate, locator_from_json
from projmcml_xr.labelled.space.spatial import Lattice

# The path a - b - c - d and the island e, with rows in another order.
ROWS = list("cadeb")
PAIRS = [("a", "b"), ("b", "c"), ("c", "d")]
NEIGHBOURS = {"d": ["c"], "e": [], "b": ["a", "c"], "a": ["b"], "c": ["b", "d"]}
EXPECTED = np.diag([1.0, 1, 1, 0], 1) + np.diag([1.0, 1, 1, 0], -1)
FRAME = pd.DataFrame(EXPECTED, index=list("abcde"), columns=list("abcde"))
IN_ROW_ORDER = FRAME.loc[ROWS, ROWS].to_numpy()


def areas(labels=ROWS, **graph):
    return locate(xr.Dataset({"area": ("row", labels)}), Lattice("area", **graph), ("row",))


def cells(y, x, **options):
    return locate(xr.Dataset(coords={"y": y, "x": x}), Lattice("y", "x", **options), ("y", "x"))


def index(locator, **columns):
    return locator.sites({name: np.asarray(values) for name, values in columns.items()})[:, 0]


GRAPHS = {
    "edges once": {"edges": PAIRS},
    "edges both ways, with loops": {"edges": [*PAIRS, *(pair[::-1] for pair in PAIRS), ("e", "e")]},
    "edge set": {"edges": set(PAIRS)},
    "edge array": {"edges": np.array(PAIRS)},
    "edge bytes": {"edges": np.array(PAIRS, dtype="S")},
    "edge frame": {"edges": pd.DataFrame(PAIRS)},
    "edge dataset": {"edges": pd.DataFrame(PAIRS, columns=["from", "to"]).to_xarray()},
    "matrix": {"adjacency": IN_ROW_ORDER},
    "nested lists": {"adjacency": (IN_ROW_ORDER > 0).tolist()},
    "triangle with loops": {"adjacency": np.triu(IN_ROW_ORDER) + np.eye(5)},
    "row-standardised": {"adjacency": IN_ROW_ORDER / IN_ROW_ORDER.sum(1, keepdims=True).clip(1)},
    "sparse": {"adjacency": sparse.csr_matrix(IN_ROW_ORDER)},
    "frame": {"adjacency": FRAME.loc[list("edcba"), list("badce")]},
    "frame with a header only": {"adjacency": FRAME.reset_index(drop=True)},
    "labelled array": {"adjacency": xr.DataArray(FRAME.loc[list("edcba")])},
    "bare array": {"adjacency": xr.DataArray(IN_ROW_ORDER)},
    "dict": {"adjacency": NEIGHBOURS},
    "dict of weights": {"adjacency": FRAME.to_dict()},
}


@pytest.mark.parametrize("form", GRAPHS)
def test_every_form_gives_the_same_graph(form):
    found = areas(**GRAPHS[form])
    assert isinstance(found.adjacency, sparse.csr_array)
    assert_array_equal(found.adjacency.toarray(), EXPECTED)
    assert_array_equal(index(found, area=ROWS), [2, 0, 3, 4, 1])
    assert "1 area is an island, with no neighbours." in found.notes


def test_libpysal_objects():
    libpysal = pytest.importorskip("libpysal")
    weights = libpysal.weights.W(NEIGHBOURS, id_order=list(NEIGHBOURS), silence_warnings=True)
    for graph in weights, libpysal.graph.Graph.from_dicts(NEIGHBOURS):
        assert_array_equal(areas(adjacency=graph).adjacency.toarray(), EXPECTED)


@pytest.mark.parametrize("header", ["5", "0 5 counties FIPS"])
def test_gal_files(tmp_path, header):
    path = tmp_path / "graph.gal"
    text = f"{header}\n05 0\n\n01 1\n02\n02 2\n01 03\n03 2\n02 04\n04 1\n03\n"
    path.write_text(text)
    assert_array_equal(areas([3, 1, 4, 5, 2], adjacency=path).adjacency.toarray(), EXPECTED)
    path.write_text(text[:-4])
    with pytest.raises(DataError, match="not a complete GAL file"):
        areas([3, 1, 4, 5, 2], adjacency=str(path))


def test_many_rows_per_area_follow_the_sorted_labels():
    found = areas(np.array([*ROWS, "a", None, ""], dtype=object), adjacency=EXPECTED)
    assert_array_equal(found.adjacency.toarray(), EXPECTED)
    assert "sorted labels" in found.notes[0]
    assert_array_equal(index(found, area=["e", None, "", np.nan, "e"]), [4, np.nan, np.nan, np.nan, 4])


def test_pieces_and_areas_without_a_response_stay():
    ds = xr.Dataset({"count": ("area", [1, np.nan, 2, np.nan, 0, 1])}, {"area": list("abcdef")})
    found = locate(ds, Lattice("area", edges=[("a", "b"), ("c", "d")]), ("area",))
    assert found.count == 6
    assert "2 areas are islands" in found.notes[0]
    assert "2 separate pieces" in found.notes[1]


def test_chunked_labels_give_the_same_areas():
    ds = xr.Dataset({"area": ("row", np.array([*ROWS, None, None, "a"], dtype=object))})
    assert locate(ds.chunk(2), Lattice("area", edges=PAIRS), ("row",)) == areas(edges=PAIRS)


@pytest.mark.parametrize("labels", [["01005", "01011", "20001"], [1005, 1011, 20001], [1005.0, 1011, 20001]])
@pytest.mark.parametrize("edge", [("01005", "20001"), (1005, 20001)])
def test_codes_with_leading_zeros_meet_numbers(labels, edge):
    found = areas(labels, edges=[edge])
    assert found.labels == (tuple(labels),)
    assert found.adjacency[0, 2] == 1
    assert index(found, area=[1011]) == index(found, area=["01011"]) == 1


@pytest.mark.parametrize(
    ("labels", "graph", "message"),
    [
        (ROWS, {"edges": [*PAIRS, ("a", "z")]}, r"1 labels \('z'\).*missing response"),
        (ROWS, {"adjacency": FRAME.iloc[:4, :4]}, r"1 areas of 'area' \('e'\) are not in adjacency"),
        (ROWS, {"adjacency": FRAME.loc[list("aabcd")]}, "twice"),
        (ROWS, {"adjacency": pd.DataFrame(EXPECTED)}, "plain matrix"),
        (ROWS, {"adjacency": np.eye(4)}, "4 rows"),
        (ROWS, {"adjacency": np.ones((3, 2))}, "square"),
        (ROWS, {"adjacency": PAIRS}, "as edges"),
        (ROWS, {"adjacency": -EXPECTED}, "6 weights"),
        (ROWS, {"adjacency": np.abs(np.subtract.outer(range(5), range(5)))}, "distances"),
        (ROWS, {"adjacency": np.eye(5)}, "has a neighbour"),
        (ROWS, {"adjacency": {"a": "b"}}, "list of labels"),
        (ROWS, {"adjacency": "absent.gal"}, "cannot be read"),
        (ROWS, {"edges": [("a", None)]}, "missing"),
        (ROWS, {"edges": [("a", "b", 1.0)]}, "3 columns"),
        (ROWS, {"edges": "edges.csv"}, "DataFrame first"),
        (ROWS, {}, "adjacency or edges"),
        (["01", "1", "2"], {"edges": [(1, 2)]}, "same numbers"),
        (["01", "02"], {"edges": [("1", "2")]}, "not in 'area'"),
        ([1, 1], {}, "at least two"),
    ],
)
def test_unusable_graphs_are_refused(labels, graph, message):
    with pytest.raises(DataError, match=message):
        areas(labels, **graph)


@pytest.mark.parametrize(("contiguity", "norm"), [("rook", 1), ("queen", np.inf)])
def test_grid_neighbours_with_a_descending_axis_and_a_gap(contiguity, norm):
    found = cells([30.0, 20, 10], [0, 1, 2, 4, 5], contiguity=contiguity)
    position = np.array([(row, column) for row in range(3) for column in (0, 1, 2, 4, 5)])
    distance = np.linalg.norm(position[:, None] - position, norm, axis=-1)
    assert_array_equal(found.adjacency.toarray(), distance == 1)
    assert_array_equal(index(found, y=[10, 30, np.nan], x=[1, 4, 0]), [1, 13, np.nan])
    assert "1 gap" in found.notes[0]


def test_an_uneven_axis_joins_consecutive_values():
    found = cells([0], [0, 1, 2.3, 4])
    assert found.adjacency.nnz == 6
    assert "unevenly" in found.notes[0]


def test_a_shuffled_table_is_the_same_grid():
    y, x = np.random.default_rng(0).permutation(np.indices((4, 5)).reshape(2, -1), axis=1)
    ds = xr.Dataset({"y": ("row", y), "x": ("row", np.where(y % 2, x * 0.1, x / 10))})
    found = locate(ds, Lattice("y", "x"), ("row",))
    assert (found.adjacency != cells(range(4), range(5)).adjacency).nnz == 0
    assert_array_equal(index(found, y=ds.y, x=ds.x), 5 * y + x)


def test_cells_match_through_float32_but_not_between_cells():
    axis = 5e6 + 30.1 * np.arange(50)
    for trained, new in (axis, np.float32(axis)), (np.float32(axis), axis):
        assert_array_equal(index(cells([0], trained), y=[0] * 50, x=new), range(50))
    with pytest.raises(DataError, match=r"'x' has labels that the lattice lacks.* in 2 rows"):
        index(cells([0], axis), y=[0, 0, 0], x=[axis[0], axis[0] + 15, axis[0] + 15])
    with pytest.raises(DataError, match="has merged"):
        cells([0], np.float32(5e6 + 0.3 * np.arange(50)))


def test_scattered_points_are_not_a_grid():
    y, x = np.random.default_rng(0).random((2, 100))
    with pytest.raises(DataError, match="do not form a grid"):
        locate(xr.Dataset({"y": ("row", y), "x": ("row", x)}), Lattice("y", "x"), ("row",))


def test_a_subset_without_coordinates_is_refused():
    ds = xr.Dataset({"count": (("y", "x"), np.ones((3, 4)))})
    found = locate(ds, Lattice("y", "x"), ("y", "x"))
    assert found.prepare(ds) is ds
    with pytest.raises(DataError, match="no coordinate"):
        found.prepare(ds.isel(x=slice(1, None)))


@pytest.mark.parametrize("found", [areas(edges=PAIRS), cells(np.float32([0.1, 0.2]), [1, 2, 3])])
def test_round_trips_drop_only_the_adjacency(found):
    stored = json.loads(json.dumps(found.to_json(), allow_nan=False))
    last = {name: labels[-1:] for name, labels in zip(found.variables, found.labels, strict=True)}
    for copy in locator_from_json(stored), pickle.loads(pickle.dumps(found)):
        assert copy == found
        assert copy.adjacency is None
        assert index(copy, **last) == found.count - 1
    assert found.adjacency is not None


@pytest.mark.parametrize(
    ("longitudes", "links"),
    [(np.arange(0, 360, 30), 12), ([-175, -165, 165, 175], 3), ([165, 175, 185, 195], 3), ([0, 10, 20], 2)],
)
def test_longitudes_wrap_round(longitudes, links):
    ds = xr.Dataset(coords={"lat": [0, 10], "lon": longitudes})
    count = len(longitudes)
    along = locate(ds, Lattice("lat", "lon"), ("lat", "lon")).adjacency[:count, :count]
    assert along.nnz == 2 * links
    assert not cells([0, 10], np.arange(0, 360, 30)).adjacency[0, 11]
