"""DataFrames as data: one element for each row, and results that align with the frame."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.arguments import as_dataset
from projmcml_xr.labelled.rows.training import read_training


@pytest.fixture
def frame():
    columns = {"z": [3, 0, 1, 5, 2, 2], "a": [0.5, 0.1, 0.9, 0.3, 0.7, 0.2], "g": list("qpqprr")}
    return pd.DataFrame(columns).assign(k=[9, 4, 7, 1, 2, 3])


def read_back(frame, formula="z ~ a + (1|g)"):
    """The design's second column, as a prediction would place it."""
    ds = as_dataset(frame, "data")
    recipe = read_training(ds, formula, support="counts", spatial=False).recipe
    table = recipe.table(ds, response=False)
    return table.assemble(lambda cells: recipe.rows(cells, response=False)[0].design.T[1:2], count=1)[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f,
        lambda f: f.set_index("k"),
        lambda f: f.set_index(pd.date_range("2020", periods=6, name="day")),
        lambda f: f.convert_dtypes().astype({"g": "category"}),
        lambda f: f.iloc[:0],
    ],
)
def test_a_plain_index_gives_what_pandas_gives(frame, change):
    xr.testing.assert_identical(as_dataset(change(frame), "data"), change(frame).to_xarray())


@pytest.mark.parametrize(
    ("change", "dim"),
    [
        (lambda f: f.set_axis([2, 2, 0, 0, 1, 1]), "index"),
        (lambda f: f.set_index("g"), "g"),
        (lambda f: f.astype({"g": "category"}).set_index("g"), "g"),
        (lambda f: f.set_index("g", drop=False), "g"),
        (lambda f: f.set_index(["g", "k"]), "index"),
        (lambda f: f.set_index(["g", "z"], drop=False), "index"),
        (lambda f: f.assign(h=1).set_index(["g", "h"]), "index"),
        (lambda f: f.set_index(["g", "k"]).rename_axis(["g", "a"]), "index"),
        (lambda f: f.set_index("g", append=True), "index"),
        (lambda f: f.rename_axis("a"), "index"),
        (lambda f: f.iloc[::-1].reset_index(), "index_"),
        (lambda f: f.rename(columns={"k": 0}), "index"),
        (lambda f: pd.concat([f, f.k], axis=1), "index"),
        (lambda f: f.convert_dtypes(), "index"),
        (lambda f: f.astype({"a": "Sparse[float]"}), "index"),
        (lambda f: f.assign(shape=[{"ring": [i]} for i in range(6)]), "index"),
    ],
)
def test_results_align_with_any_frame(frame, change, dim):
    frame = change(frame)
    found = read_back(frame)
    assert found.dims == (dim,)
    assert found.values.tolist() == frame["a"].tolist()
    assert found.indexes[dim].tolist() == frame.index.tolist()


def test_a_missing_label_in_a_level_of_the_index_is_missing(frame):
    ds = as_dataset(frame.assign(g=frame.g.where(frame.index > 0)).set_index(["g", "k"]), "data")
    training = read_training(ds, "z ~ k + (1|g)", support="counts", spatial=False)
    assert training.blocks.items[0].inputs[:, 0].tolist() == [0, 1, 0, 2, 2]


def test_geometries_are_carried_unread(frame):
    geopandas = pytest.importorskip("geopandas")
    places = geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(frame.a, frame.k))
    assert read_back(places).values.tolist() == frame.a.tolist()


def test_a_dataset_is_returned_as_it_is(frame):
    ds = frame.to_xarray()
    assert as_dataset(ds, "data") is ds


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(3), "new must be an xarray Dataset or a pandas DataFrame"),
        (xr.DataArray([1]), "to_dataset"),
        (pd.DataFrame([[1, 2]], columns=[0, "0"]), "new has two different columns called '0'"),
    ],
)
def test_anything_else_is_refused_by_its_role(data, message):
    with pytest.raises(DataError, match=message):
        as_dataset(data, "new")
