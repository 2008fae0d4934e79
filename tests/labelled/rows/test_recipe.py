"""Columns against formulaic's own, on new data, and after storage."""

import json
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.rows.recipe import Recipe
from projmcml_xr.labelled.rows.training import read_training, reread_training
from projmcml_xr.labelled.space.spatial import Matern
from projmcml_xr.labelled.tables import table
from projmcml_xr.numerics.rows import Rows

N = 200

FORMULAS = [
    "z ~ 0",
    "z ~ 0 + a + b",
    "z ~ I(a / e) + np.log(a) + np.sqrt(e) + {a * b} + I(b > 0) + I(g == 'b')",
    "z ~ (a + b + e)**2",
    "z ~ g * a + C(k)",
    "z ~ 0 + g + C(k) + g:C(k)",
    "z ~ g:C(k)",
    "z ~ g / poly(a, 2)",
    "z ~ C(g, contr.sum) + C(k, contr.helmert):b",
    "z ~ C(g, contr.treatment('b')) + C(k, contr.poly)",
    "z ~ C(g, Treatment(reference='c')) + C(k, levels=[30, 10, 20])",
    "z ~ scale(log(a)) + center(b) + scale(e, center=False)",
    "z ~ poly(scale(a), 4) + poly(b, 2, raw=True) + I(center(e)**2)",
    "z ~ bs(a, df=6) + bs(b, knots=[-0.5, 0.5], degree=2)",
    "z ~ bs(a, df=5, include_intercept=True)",
    "z ~ 0 + cr(a, df=4)",
    "z ~ cr(a, df=4, constraints='center') + cc(b, df=3, constraints='center')",
]


@pytest.fixture
def ds():
    rng = np.random.default_rng(1)
    columns = {name: rng.uniform(1, 2, N) for name in "xyae"}
    columns |= {"b": rng.normal(size=N), "z": rng.poisson(2, N), "k": rng.choice([10, 20, 30], N)}
    columns |= {"g": np.sort(rng.choice(list("abc"), N)), "n": np.full(N, 20)}
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(table, "SMALL_CELLS", 0)
    monkeypatch.setattr(table, "BLOCK_CELLS", 30)


def train(ds, formula, support="counts", **options):
    return read_training(ds, formula, support=support, spatial=Matern("x", "y"), **options)


def new_rows(recipe, ds, **options):
    (cells,) = recipe.table(ds, response=False, **options).blocks.collect()
    return recipe.rows(cells, response=False)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_learned_in_blocks_are_formulaics_on_the_kept_rows(ds, formula):
    ds["z"] = ds.z.where((ds.row >= 35) & (ds.row % 9 > 0))  # the first block is left empty
    training = train(ds.chunk(row=10), formula)
    expected = formulaic.model_matrix(formula, ds.to_dataframe().dropna()).rhs
    assert len(training.blocks) > 5
    assert training.recipe.columns == tuple(expected.columns)
    design = Rows.join(training.blocks.collect()).design
    np.testing.assert_allclose(design, expected.to_numpy(dtype=float), atol=1e-11)
    np.testing.assert_allclose(training.triangle.T @ training.triangle, design.T @ design, atol=1e-9)
    assert np.all(np.diag(training.triangle) > 0)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_stored_recipe_gives_the_same_columns_on_three_rows(ds, formula):
    training = train(ds, formula)
    stored = json.loads(json.dumps(training.recipe.to_json(), allow_nan=False))
    assert stored == training.recipe.to_json()
    for recipe in (Recipe.from_json(stored), pickle.loads(pickle.dumps(training.recipe))):
        assert recipe == training.recipe
        rows, _ = new_rows(recipe, ds.drop_vars("z").isel(row=slice(3)))
        np.testing.assert_allclose(rows.design, training.blocks.items[0].design[:3], rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "change",
    [
        {"formula": "z ~ print(a)"},
        {"formula": "z ~ b"},
        {"states": {}},
        {"states": {"scale(a)": [["print(1)", 1]]}},
        {"states": {"scale(a)": [[1.0]]}},
        {"states": {"scale(a)": [[1.0, 0.0]]}},
        {"levels": {"g": [["a"], "b", "c"]}},
        {"levels": {}},
        {"support": "other"},
        {"spans": {"a": [2, 1, 0]}},
        {"spans": {"a": [1, 2]}},
    ],
)
def test_an_altered_recipe_is_refused(ds, change):
    with pytest.raises(DataError, match=r"damaged|cannot be used"):
        Recipe.from_json(train(ds, "z ~ scale(a) + g").recipe.to_json() | change)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("a - e", lambda d: d.a - d.e),
        ("a + e", lambda d: d.a + d.e),
        ("a/e", lambda d: d.a / d.e),
        ("a * e", lambda d: d.a * d.e),
        ("-a", lambda d: -d.a),
        ("2*a", lambda d: 2 * d.a),
        ("a - 1", lambda d: d.a - 1),
        ("(a + 1)**2", lambda d: (d.a + 1) ** 2),
        ("log(a) - log(e)", lambda d: np.log(d.a) - np.log(d.e)),
        ("{a * e}", lambda d: d.a * d.e),
        ("a > 1.5 | e > 1.5", lambda d: (d.a > 1.5) | (d.e > 1.5)),
    ],
)
def test_the_left_side_is_arithmetic(ds, left, expected):
    np.testing.assert_allclose(train(ds, f"{left} ~ b", "real").blocks.items[0].response, expected(ds))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(z & b > 0)", lambda d: (d.z != 0) & (d.b > 0)),
        ("I(b > 0 | a > 1.5 & g == 'a')", lambda d: (d.b > 0) | ((d.a > 1.5) & (d.g == "a"))),
        ("I((b > 0 | a > 1.5) & g != 'a')", lambda d: ((d.b > 0) | (d.a > 1.5)) & (d.g != "a")),
        ("I(!b > 0)", lambda d: d.b <= 0),
        ("I(~b > 0 & z)", lambda d: (d.b <= 0) & (d.z != 0)),
        ("I((~z) > 0)", lambda d: d.z == 0),
        ("I(!z - 1)", lambda d: d.z == 1),
        ("I(a * ~z)", lambda d: d.a * (d.z == 0)),
        ("I((z & b) > 0)", lambda d: d.z != 0),
        ("{z & b > 0}", lambda d: (d.z != 0) & (d.b > 0)),
        ("where(z & b > 0, a, 0)", lambda d: d.a * (d.z != 0) * (d.b > 0)),
    ],
)
def test_logic_binds_as_in_r(ds, term, expected):
    np.testing.assert_array_equal(
        train(ds, f"e ~ 0 + {term}", "real").blocks.items[0].design[:, 0], expected(ds)
    )


def test_a_recipe_of_the_first_format_keeps_its_reading(ds):
    meant = train(ds, "a ~ I((z & b) > 0)", "real")
    later = ("grammar", "weights", "groups", "bounds", "ungrouped", "spans")
    stored = {key: value for key, value in meant.recipe.to_json().items() if key not in later}
    recipe = Recipe.from_json(stored | {"formula": "a - e ~ I(z & b > 0)"})
    assert recipe.spans == {}
    again = reread_training(ds, Recipe.from_json(recipe.to_json()))
    assert again.fingerprint == meant.fingerprint
    np.testing.assert_array_equal(again.blocks.items[0].design[:, 1], ds.z != 0)
    assert again.recipe.spans == meant.recipe.spans
    with pytest.raises(DataError, match="Upgrade"):
        Recipe.from_json(stored | {"grammar": 99})


@pytest.mark.parametrize("basis", ["bs(a, df=5)", "cr(a, df=4)"])
def test_splines_continue_beyond_the_training_range(ds, basis):
    training = train(ds, f"z ~ {basis}")
    line = np.linalg.lstsq(training.blocks.items[0].design, ds.a.values)[0]
    rows, _ = new_rows(training.recipe, ds.assign(a=ds.a * 3 - 3))
    np.testing.assert_allclose(rows.design @ line, ds.a * 3 - 3, atol=1e-8)


def test_rows_lacking_only_the_response_are_predicted(ds):
    ds["z"] = ds.z.where(ds.row > 0)
    ds.a[1], ds.x[2] = np.nan, np.nan
    rows, mask = new_rows(train(ds, "z ~ a").recipe, ds)
    assert np.flatnonzero(~mask).tolist() == [1, 2]
    assert rows.position.tolist() == np.flatnonzero(mask).tolist()
    assert np.isnan(rows.response).all()


def test_exposure_and_offsets_come_from_the_new_data(ds):
    recipe = train(ds, "z ~ offset(b) + offset(log(a))", exposure="e").recipe
    new = ds.assign(e=(ds.e * 5).where(ds.row > 0, 0))
    rows, mask = new_rows(recipe, new)
    assert mask.all()
    assert rows.offset[0] == -np.inf
    np.testing.assert_allclose(rows.offset[1:], (ds.b + np.log(5 * ds.a * ds.e))[1:])
    for name, role in (("e", "exposure"), ("b", "offset")):
        with pytest.raises(DataError, match=f"no variable '{name}'.*{role}"):
            recipe.table(ds.drop_vars(name), response=False)


@pytest.mark.parametrize(("formula", "trials"), [("z ~ a", "n"), ("cbind(z, n - z) ~ a", None)])
def test_trials_are_read_only_on_request(ds, formula, trials):
    recipe = train(ds, formula, "successes", trials=trials).recipe
    assert set(new_rows(recipe, ds.drop_vars(["z", "n"]))[0].trials) == {1}
    assert set(new_rows(recipe, ds.drop_vars("z"), extra=["n"])[0].trials) == {20}


def test_extra_variables_do_not_drop_rows(ds):
    _, mask = new_rows(train(ds, "z ~ a").recipe, ds.assign(region=ds.a * np.nan), extra=["region"])
    assert mask.all()


def test_values_of_another_kind_are_refused(ds):
    recipe = train(ds, "z ~ C(k) + a").recipe
    with pytest.raises(DataError, match=r"'C\(k\)' has an unknown level in 200 rows.*'30'.*holds text"):
        new_rows(recipe, ds.assign(k=ds.k.astype(str)))
    with pytest.raises(DataError, match="'a' holds text"):
        new_rows(recipe, ds.assign(a=ds.a.astype(str)))
    as_floats, _ = new_rows(recipe, ds.assign(k=ds.k.astype("float32")))
    np.testing.assert_array_equal(as_floats.design, new_rows(recipe, ds)[0].design)


@pytest.mark.usefixtures("small_blocks")
def test_unseen_levels_are_counted_over_all_blocks(ds):
    recipe = train(ds, "z ~ g").recipe
    new = recipe.table(ds.assign(g=ds.g.where(ds.row % 4 > 0, "q")), response=False)
    with pytest.raises(DataError, match=r"'g' has an unknown level in 50 rows \('q'\).*'a', 'b', 'c'"):
        new.assemble(lambda cells: recipe.rows(cells, response=False)[1][None], count=1)


def test_a_categorical_keeps_its_order_and_drops_unused_levels(ds):
    frame = ds.to_dataframe()
    frame["g"] = pd.Categorical(frame.g, ["c", "unused", "a", "b"])
    frame["k"] = pd.Categorical(frame.k.where(frame.index > 0), [30, 20, 10])
    frame["band"] = pd.cut(frame.a, [1, 1.5, 2])
    frame["n"] = pd.array([None, None, *range(N - 2)], "Int64")
    training = train(xr.Dataset.from_dataframe(frame), "z ~ g + k + band + n")
    assert training.recipe.columns[1:] == (
        "g[T.a]",
        "g[T.b]",
        "k[T.20]",
        "k[T.10]",
        "band[T.(1.5, 2.0]]",
        "n",
    )
    assert training.n_dropped == 2


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("chunks", [None, {"row": 7}])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_factors_from_netcdf_have_the_same_columns(ds, tmp_path, form, chunks):
    ds.to_netcdf(tmp_path / "in.nc", format=form)
    expected = train(ds, "z ~ g + C(k)")
    with xr.open_dataset(tmp_path / "in.nc", chunks=chunks) as opened:
        training = train(opened, "z ~ g + C(k)")
    assert training.recipe.columns == expected.recipe.columns
    assert training.fingerprint == expected.fingerprint
