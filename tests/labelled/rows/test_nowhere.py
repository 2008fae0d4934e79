"""Rows of a model without a field."""

import numpy as np
import pytest
import xarray as xr

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.rows.recipe import Recipe
from projmcml_xr.labelled.rows.training import read_training
from projmcml_xr.labelled.space.locate import Nowhere
from projmcml_xr.labelled.space.spatial import Matern, named_fields


@pytest.fixture(scope="module")
def training():
    ds = xr.Dataset({"y": ("plot", [1, np.nan, 4, 2])})
    return read_training(ds, "y ~ 1", support="counts", spatial=False)


def test_each_row_is_a_site_numbered_by_its_position(training):
    (rows,) = training.blocks.collect()
    assert (rows.sites.tolist(), rows.sites.dtype) == ([[0], [2], [3]], np.float64)
    assert training.recipe.to_json()["fields"] == []
    assert Recipe.from_json(training.recipe.to_json()).locator == Nowhere()


def test_true_is_the_default_field():
    assert named_fields(True) == named_fields(None) == {"": Matern()}


@pytest.mark.parametrize(
    ("new", "sizes"),
    [
        (xr.Dataset({"y": ("a", [np.nan, 1]), "other": ("b", [1, 2, 3])}), {"a": 2}),
        (
            xr.Dataset({"v": ("a", [np.nan, 1]), "w": (("b", "a"), np.ones((3, 2))), "crs": 0}),
            {"b": 3, "a": 2},
        ),
        (xr.Dataset(coords={"lat": range(300), "lon": range(400)}), {"lat": 300, "lon": 400}),
        (xr.Dataset({"v": ("a", np.ones(70_000))}).chunk(a=20_000), {"a": 70_000}),
    ],
)
def test_an_intercept_alone_is_predicted_on_the_cells_of_the_new_data(training, new, sizes):
    recipe = training.recipe
    table = recipe.table(new, response=False)
    found = table.assemble(lambda cells: recipe.rows(cells, response=False)[0].design.T, count=1)
    assert dict(found.sizes) == {"output": 1, **sizes}
    assert bool(found.chunks) == bool(new.chunks)
    assert (found == 1).all()


@pytest.mark.parametrize("new", [xr.Dataset(), xr.Dataset({"v": ("a", [1]), "w": ("b", [1, 2])})])
def test_cells_that_are_in_doubt_are_refused(training, new):
    with pytest.raises(DataError, match="must be one set"):
        training.recipe.table(new, response=False)
