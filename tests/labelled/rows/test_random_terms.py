"""Groups and calls: the levels that they learn, and what rows carry for them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.rows import learning
from projmcml_xr.labelled.rows.recipe import Recipe
from projmcml_xr.labelled.rows.training import read_training, reread_training
from projmcml_xr.labelled.tables import table
from projmcml_xr.numerics.calls import GROUPS, Input, TermCall
from projmcml_xr.numerics.rows import Rows
from projmcml_xr.numerics.terms.base import FORMULA_CALLS

N = 120
CODES = np.arange(N) // 40
DAYS = np.array(["2020-01-01", "2020-02-01", "2020-02-01T06:30"], "M8[s]")
DAY_LABELS = ("2020-01-01", "2020-02-01", "2020-02-01 06:30:00")


@pytest.fixture(params=["one block", "many blocks"])
def ds(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(table, "SMALL_CELLS", 0)
        monkeypatch.setattr(table, "BLOCK_CELLS", 25)
    rng = np.random.default_rng(3)
    columns = {"z": rng.poisson(3, N), "x": rng.normal(size=N), "k": CODES + 1}
    columns |= {"g": np.array(list("abc"), object)[CODES], "h": np.arange(N) % 2}
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


def train(ds, formula="z ~ (1|g)", **options):
    return read_training(ds, formula, support="counts", spatial=False, **options)


def inputs(training):
    return Rows.join(training.blocks.collect()).inputs


def new_rows(recipe, new):
    blocks = recipe.table(new, response=False).blocks.collect()
    return Rows.join([recipe.rows(cells, response=False)[0] for cells in blocks])


def column(**values):
    return xr.Dataset({name: ("row", each) for name, each in values.items()})


def test_intercepts_and_slopes_share_their_group(ds):
    training = train(ds, "z ~ x + (x||g) + (1|h)")
    g, x, h = Input("g", 0, tuple("abc")), Input("x", 1, (), ds.x.min(), ds.x.max()), Input("h", 2, (0, 1))
    expected = (TermCall(GROUPS, "g", (g,)), TermCall(GROUPS, "x|g", (g, x)), TermCall(GROUPS, "h", (h,)))
    assert training.recipe.calls == expected
    assert training.recipe.columns == ("Intercept", "x")
    assert_array_equal(inputs(training).T, [CODES, ds.x, ds.h])


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (np.array([1.0, 2.5, 3.0]), (1, 2.5, 3)),
        (np.array([1, 2, 3]) + 2**60, (2**60 + 1, 2**60 + 2, 2**60 + 3)),
        (np.array([False, True]), (False, True)),
        (np.array([b"01", b"02", b"1"]), ("01", "02", "1")),
        (pd.Categorical(["w", "u", "v"], ["w", "unused", "u", "v"]), ("w", "u", "v")),
        (pd.array([5, 6, 7], "Int64"), (5, 6, 7)),
        (DAYS, DAY_LABELS),
        (DAYS.astype(object), DAY_LABELS),
        (pd.Categorical(DAYS), DAY_LABELS),
        (xr.date_range("2020-02-29", periods=2, calendar="360_day").values, ("2020-02-29", "2020-02-30")),
    ],
)
def test_a_group_of_any_type_is_a_factor(ds, values, levels):
    codes = CODES % len(values)
    training = train(ds.assign(g=("row", values[codes])))
    found = training.recipe.calls[0].inputs[0].levels
    assert (found, list(map(type, found))) == (levels, list(map(type, levels)))
    assert_array_equal(inputs(training)[:, 0], codes)


def test_dates_match_at_any_resolution_and_as_text(ds):
    recipe = train(ds.assign(g=("row", DAYS[CODES]))).recipe
    for days in (DAYS.astype("M8[ns]"), np.array(DAY_LABELS)):
        assert new_rows(recipe, column(g=days)).inputs[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(("fitted", "new"), [("f4", "f8"), ("f8", "f4")])
def test_fractional_labels_match_through_float32(ds, fitted, new):
    recipe = train(ds.assign(g=(ds.k / 10).astype(fitted))).recipe
    codes = new_rows(recipe, column(g=np.array([0.3, 0.1, 0.11], new))).inputs[:, 0]
    assert codes[:2].tolist() == [2, 0]
    assert codes[2] < 0


def test_nested_levels_are_the_combinations_that_occur(ds):
    ds["h"] = ds.h.where(ds.g != "b", 0)
    outer, inner = train(ds, "z ~ (1|g/h)").recipe.calls
    assert (outer.label, inner.label) == ("g", "g:h")
    assert inner.inputs[0].levels == ("a:0", "a:1", "b:0", "c:0", "c:1")


def test_combinations_that_look_alike_stay_apart(ds):
    ds = ds.assign(a=("row", np.array(["p:q", "p"])[ds.h]), b=("row", np.array(["r", "q:r"])[ds.h]))
    training = train(ds, "z ~ (1|a:b)")
    assert len(set(training.recipe.calls[0].inputs[0].levels)) == 2
    assert_array_equal(inputs(training)[:, 0], 1 - ds.h)


def test_an_unseen_level_has_a_code_that_depends_on_its_label_alone(ds):
    recipe = train(ds, "z ~ (1|k) + (1|g:k)").recipe
    first = new_rows(recipe, column(k=[7, 8, 7, 1, 2], g=list("aabaa"))).inputs
    assert first[3].tolist() == [0, 0]
    assert first[0, 0] == first[2, 0] != first[1, 0]
    unseen = first[[0, 1, 2, 4], 1]
    assert len(set(unseen)) == 4
    assert np.all((unseen < 0) & (unseen > -(2**52)) & (unseen % 1 == 0))
    assert_array_equal(new_rows(recipe, column(k=[8.0, 7.0], g=list("aa"))).inputs, first[[1, 0]])


def test_labels_of_the_other_type_are_refused(ds):
    with pytest.raises(DataError, match=r"'k' is of another type.*holds text, but the levels are numbers"):
        new_rows(train(ds, "z ~ (1|g:k)").recipe, ds.assign(k=ds.k.astype(str)))
    with pytest.raises(DataError, match="holds numbers, but the levels are text"):
        new_rows(train(ds).recipe, ds.assign(g=ds.k))


@pytest.mark.parametrize(("name", "example"), [("g", "g='new'"), ("k", "k=-1")])
def test_new_data_without_the_group_is_told_what_to_add(ds, name, example):
    recipe = train(ds, f"z ~ (1|{name})").recipe
    with pytest.raises(DataError, match=rf"no variable '{name}'.*new group.*new\.assign\({example}\)"):
        recipe.table(ds.drop_vars(name), response=False)
    rows = new_rows(recipe, ds.assign({name: "new" if name == "g" else -1}))
    assert len(rows) == N
    assert np.all(rows.inputs < 0)


@pytest.mark.parametrize("gap", [None, np.nan, " "])
def test_rows_without_a_group_are_left_out_and_noted(ds, gap):
    ds.g.values[:30] = gap  # a whole block
    ds["k"] = ds.k.where(ds.row != 50)
    training = train(ds, "z ~ (1|g) + (1|k) + (1|h)")
    assert training.n_dropped == 31
    assert training.recipe.notes == (
        "30 rows lacked the grouping variable g and were left out.",
        "1 row lacked the grouping variable k and was left out.",
    )
    assert_array_equal(new_rows(training.recipe, ds).position, np.r_[30:50, 51:N])


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.assign(z=d.z.where(d.g == "a")), "z ~ (1|g)", "'g' has only one level.*'a'.*Remove"),
        (lambda d: d, "z ~ (0 + g|h)", r"'g' is a factor.*\(1\|g:g\)"),
        (lambda d: d.assign(k=("row", pd.Categorical(CODES))), "z ~ (k||g)", "'k' is a factor"),
        (lambda d: d.assign(x=d.x * 0), "z ~ (x||g)", "'x' is constant"),
        (lambda d: d, "z ~ (0 + log(h)|g)", r"'log\(h\)' is infinite or undefined in 60 rows"),
        (lambda d: d.assign(k=d.k.where(d.h == 0, np.inf)), "z ~ (1|k)", "'k' is infinite.* in 60 rows"),
        (lambda d: d.assign(g=d.g.where(d.row < 100, d.k)), "z ~ (1|g)", "mixes text and numbers"),
        (lambda d: d, "z ~ (1|z)", "also to the right"),
        (lambda d: d.rename(g="vessel"), "z ~ (1|vesel)", "Did you mean 'vessel'"),
    ],
)
def test_unusable_groups_are_refused(ds, change, formula, message):
    with pytest.raises(DataError, match=message):
        train(change(ds), formula)


def test_the_limit_counts_the_levels_of_every_term(monkeypatch):
    row = np.arange(100_000)
    ds = column(z=row % 3, x=row / 7, g=row % 35_000)
    assert len(train(ds).recipe.calls[0].inputs[0].levels) == 35_000
    monkeypatch.setattr(learning, "NODE_LIMIT", 60_000)
    monkeypatch.setattr(learning, "COUNTED_GROUP_LEVELS", 60_001)
    with pytest.raises(DataError, match=r"70,000 levels in all.*60,000.*280 MB"):
        train(ds, "z ~ (x||g)")
    with pytest.raises(DataError, match="at least 60,001 levels"):
        train(ds, "z ~ (1|x)")


def test_order_and_chunks_change_nothing(ds):
    formula, order = "z ~ x + (x||g/h)", np.random.default_rng(0).permutation(N)
    training, shuffled = train(ds, formula), train(ds.isel(row=order).chunk(row=7), formula)
    assert (shuffled.recipe, shuffled.fingerprint) == (training.recipe, training.fingerprint)
    assert_array_equal(inputs(shuffled), inputs(training)[order])
    regrouped = train(ds.assign(g=ds.g.roll(row=1)), formula)
    assert regrouped.fingerprint != training.fingerprint
    assert regrouped.response_fingerprint == training.response_fingerprint


def test_a_call_learns_its_inputs(ds, monkeypatch):
    monkeypatch.setitem(FORMULA_CALLS, "walk", object)
    training = train(ds, "z ~ walk(scale(x), C(k), order=2)")
    (call,), scaled = training.recipe.calls, (ds.x - ds.x.mean()) / ds.x.std(ddof=1)
    assert (call.function, call.options, call.inputs[1]) == ("walk", {"order": 2}, Input("k", 1, (1, 2, 3)))
    assert_allclose([call.inputs[0].lower, call.inputs[0].upper], [scaled.min(), scaled.max()])
    assert_allclose(inputs(training).T, [scaled, CODES], atol=1e-12)
    with pytest.raises(DataError, match=r"write C\(g\)"):
        train(ds, "z ~ walk(g)")


def test_a_stored_recipe_keeps_its_terms(ds):
    ds["h"] = ds.h.where(ds.row > 0)
    training = train(ds, "z ~ x + (center(x)||g/h)", weights="k")
    stored = json.loads(json.dumps(training.recipe.to_json(), allow_nan=False))
    for recipe in (Recipe.from_json(stored), pickle.loads(pickle.dumps(training.recipe))):
        assert (recipe, recipe.calls) == (training.recipe, training.recipe.calls)
        assert reread_training(ds, recipe).fingerprint == training.fingerprint
    narrow, repeated = {"g:h": [["a"], ["b"]]}, {"g": [["a"], ["a"]]}
    for change in (
        {"bounds": {}},
        {"groups": {}},
        *({"groups": stored["groups"] | g} for g in (narrow, repeated)),
    ):
        with pytest.raises(DataError, match="damaged"):
            Recipe.from_json(stored | change)
