"""Each term's columns, each variable's span, and the design that traces out a covariate."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.rows.effects import covariate_effect
from projmcml_xr.labelled.rows.training import read_training
from projmcml_xr.labelled.tables import table

N = 200


@pytest.fixture
def ds():
    rng = np.random.default_rng(5)
    columns = {name: rng.uniform(1, 2, N) for name in "abe"}
    columns |= {"z": rng.poisson(2, N), "year": rng.choice([2001, 2003], N), "g": rng.choice(list("pqr"), N)}
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


def recipe_of(ds, right):
    return read_training(ds, f"z ~ {right}", support="counts", spatial=False).recipe


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        (
            "a * g + poly(b, 2) + (1|year)",
            {"Intercept": [0], "a": [1], "g": [2, 3], "poly(b, 2)": [4, 5], "a:g": [6, 7]},
        ),
        ("0 + C(year) + offset(a)", {"C(year)": [0, 1]}),
        ("g:C(year)", {"Intercept": [0], "g:C(year)": [1, 2, 3, 4, 5]}),
        ("0 + (1|g)", {}),
    ],
)
def test_every_column_belongs_to_one_term(ds, right, expected):
    assert recipe_of(ds, right).term_columns == {label: tuple(each) for label, each in expected.items()}


def test_spans_cover_the_kept_rows_whatever_the_blocks(ds, monkeypatch):
    ds = ds.assign(z=ds.z.where(ds.row >= 50), b=ds.b + 1e6)
    whole = recipe_of(ds, "log(a) + b + g + offset(e)").spans
    assert set(whole) == {"a", "b"}
    for name, span in whole.items():
        kept = ds[name][50:]
        assert_allclose(span, [kept.min(), kept.max(), kept.mean()], rtol=0, atol=1e-5)
    monkeypatch.setattr(table, "SMALL_CELLS", 0)
    monkeypatch.setattr(table, "BLOCK_CELLS", 30)
    assert recipe_of(ds, "log(a) + b + g + offset(e)").spans == whole


def test_a_measurement_runs_over_its_span_with_its_partners_held(ds):
    recipe = recipe_of(ds, "log(a) + b + g + a:b + a:g")
    effect = covariate_effect(recipe, "a", points=7)
    a, b = np.linspace(ds.a.min().item(), ds.a.max().item(), 7), recipe.spans["b"][2]
    assert (effect.variable, effect.held) == ("a", {"b": b, "g": "p"})
    assert_allclose(effect.values, a)
    expected = {"log(a)": np.log(a), "a:b": a * b, "a:g[p]": a}
    assert set(expected) <= set(recipe.columns)
    assert_allclose(effect.design.T, [expected.get(name, 0 * a) for name in recipe.columns])
    assert_array_equal(covariate_effect(recipe, "log( a )", points=7).design, effect.design)


@pytest.mark.parametrize("name", ["year", "C(year)"])
def test_a_factor_runs_over_its_levels(ds, name):
    effect = covariate_effect(recipe_of(ds, "a + C(year)"), name)
    assert (effect.variable, effect.values.tolist(), effect.held) == ("year", [2001, 2003], {})
    assert effect.design.tolist() == [[0, 0, 0], [0, 0, 1]]


def test_text_that_is_only_compared_runs_over_the_labels_named(ds):
    effect = covariate_effect(recipe_of(ds, "I(g == 'q')"), "g")
    assert (effect.values.tolist(), effect.design[:, 1].tolist()) == (["(other)", "q"], [0, 1])


def test_values_where_a_term_is_undefined_are_skipped(ds):
    effect = covariate_effect(recipe_of(ds, "I(1 / (year - 2002))"), "year", points=5)
    assert effect.values.tolist() == [2001, 2001.5, 2002.5, 2003]
    assert effect.design[:, 1].tolist() == [-1, -2, 2, 1]


@pytest.mark.parametrize("name", ["g", "e", "z", "nothing"])
def test_other_names_have_no_fixed_effect(ds, name):
    assert covariate_effect(recipe_of(ds, "a + offset(e) + (1|g)"), name) is None


def test_a_recipe_without_spans_asks_for_the_data_only_if_it_needs_them(ds):
    recipe = dataclasses.replace(recipe_of(ds, "a + g"), spans={})
    assert covariate_effect(recipe, "g").values.tolist() == list("pqr")
    with pytest.raises(DataError, match=r"open_fit\(path, data=ds\)"):
        covariate_effect(recipe, "a")
