"""What is said of a smooth: whether it matters, where it was not sampled, and whether its basis is enough."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import projmcml_xr as pm

GAUSSIAN = {"family": "gaussian", "spatial": False, "seed": 1}

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")


@pytest.fixture(scope="module")
def rows():
    """The net is used only in shallow water and in winter, across the turn of the year."""
    rng, net = np.random.default_rng(0), np.arange(400) % 2 == 0
    day = np.where(net, rng.uniform(-40, 40, 400) % 360, rng.uniform(0, 360, 400)) + 360 * rng.integers(
        3, size=400
    )
    depth, u = rng.uniform(0, np.where(net, 30, 90)), rng.uniform(-1, 1, 400)
    columns = {"gear": np.where(net, "net", "line"), "depth": depth, "day": day, "u": u}
    noise = rng.normal(0, 0.3, 400)
    return pd.DataFrame(columns | {"noise": noise, "z": np.cos(np.pi * u) + noise})


@pytest.mark.parametrize(
    ("terms", "df"),
    [("s(u)", 2), ("s(u, cyclic=(-1, 1))", 1), ("gear + s(u, by=gear)", 3), ("s(I(2 * u)) + (1|gear)", 2)],
)
def test_a_curve_without_a_slope_is_significant(rows, terms, df, tmp_path):
    fit = pm.fit(rows, f"z ~ {terms}", **GAUSSIAN)
    table = fit.anova().to_dataframe()
    assert not any("center" in label for label in table.index)
    assert table.df.iloc[-1] == df
    assert table.p_value.iloc[-1] < 1e-20
    assert "p-value <0.001" in " ".join(fit.summary().split())
    assert fit.estimates.p_value.to_series().filter(like="center").isna().all()
    fit.to_netcdf(tmp_path / "fit.nc")
    assert pm.open_fit(tmp_path / "fit.nc").anova().equals(fit.anova())


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_curve_that_falls_into_a_stretch_of_zeros_is_significant(rows, family):
    """The coefficients are then so uncertain that Wald's test sees little or nothing."""
    size = 1 if family == "binomial" else np.random.default_rng(1).poisson(2, 400)
    fit = pm.fit(rows.assign(z=size * (abs(rows.u) < 0.5)), "z ~ s(u)", **GAUSSIAN | {"family": family})
    assert fit.anova().p_value.item() < 1e-20


def test_a_level_of_zeros_does_not_make_its_curve_significant(rows):
    counts = rows.assign(z=np.random.default_rng(1).poisson(2, 400) * (rows.gear == "line"))
    with pytest.warns(pm.SeparationWarning):
        fit = pm.fit(counts, "z ~ gear + s(u, by=gear)", **GAUSSIAN | {"family": "poisson"})
    assert fit.anova().p_value.sel(term="s(u)") > 1e-3


@pytest.mark.parametrize("term", ["s(u)", "s(u, cyclic=(-1, 1))"])
def test_the_statistic_is_the_likelihood_ratio(rows, term):
    weak = rows.assign(z=rows.noise + 0.15 * np.cos(np.pi * rows.u))
    options = GAUSSIAN | {"method": "laplace"}
    curve, flat = (pm.fit(weak, formula, **options) for formula in (f"z ~ {term}", "z ~ 1"))
    ratio = 2 * float(curve.diagnostics.loglik - flat.diagnostics.loglik)
    assert ratio > 5
    assert curve.anova().statistic.item() == pytest.approx(ratio, rel=0.01)
    # The earlier stored formats have only Wald's form, which is larger by the ratio's share of the rows.
    earlier = dataclasses.replace(curve, diagnostics=curve.diagnostics.drop_vars("curve_statistic"))
    assert earlier.anova().statistic.item() == pytest.approx(ratio, rel=2 * ratio / 400)


def test_a_smooth_of_noise_is_seldom_significant(rows):
    rng = np.random.default_rng(1)
    fits = (
        pm.fit(rows[:100].assign(z=rng.normal(size=100)), "z ~ s(u)", method="laplace", **GAUSSIAN)
        for _ in range(40)
    )
    rejected = sum(fit.anova().p_value.item() < 0.2 for fit in fits)
    assert stats.binom.ppf(0.001, 40, 0.2) <= rejected <= stats.binom.isf(0.001, 40, 0.2)


def test_each_part_of_a_hurdle_has_its_own_test(rows):
    caught = np.random.default_rng(1).random(400) < 0.95 - 0.8 * rows.u**2
    data = rows.assign(z=caught * np.exp(rows.noise))
    fit = pm.fit(data, "z ~ s(u)", **GAUSSIAN | {"family": "hurdle_lognormal"})
    p_values = fit.anova().p_value.to_series()
    assert p_values["presence/s(u)"] < 1e-6 < 1e-3 < p_values["s(u)"]
    assert {k: v["p_value"] for k, v in fit.summary().to_dict()["model"]["smooths"].items()} == dict(p_values)


@pytest.mark.parametrize("family", ["gaussian", "hurdle_gamma"])
@pytest.mark.parametrize(
    ("term", "name", "inside", "outside"),
    [("s(depth, by=gear)", "depth", 31.0, 70.0), ("s(day, by=gear, cyclic=(0, 360))", "day", -365.0, 900.0)],
)
def test_each_level_is_judged_by_its_own_rows(rows, family, term, name, inside, outside, tmp_path):
    data = rows.assign(z=np.exp(rows.noise) * (rows.index % 7 > 0)).to_xarray().chunk(index=150)
    options = GAUSSIAN | {"family": family, "method": "laplace"}
    pm.fit(data, f"z ~ gear + {term}", **options).to_netcdf(tmp_path / "fit.nc")
    fit = pm.open_fit(tmp_path / "fit.nc")
    near = pd.DataFrame({"gear": ["net", "line"], name: [inside, outside]})
    with warnings.catch_warnings(action="error"):
        fit.predict(near)
    far = near.assign(gear="net").to_xarray()
    uses = [
        fit.predict,
        fit.aggregate,
        lambda new: fit.predict(new.chunk(1)).compute(),
        lambda _: fit.effect(name),
    ]
    for use in uses:
        with pytest.warns(pm.ExtrapolationWarning, match="gear = 'net'"):
            use(far)


@pytest.mark.parametrize("recorded", [True, False])
def test_a_season_without_rows_is_warned_of(rows, recorded, tmp_path):
    fit = pm.fit(rows[rows.gear == "net"], "z ~ s(day, cyclic=(0, 360))", **GAUSSIAN)
    if not recorded:  # as in the earlier stored formats
        recipe = dataclasses.replace(fit._specification.recipe, sampled={})
        fit = dataclasses.replace(fit, _specification=dataclasses.replace(fit._specification, recipe=recipe))
    fit.to_netcdf(tmp_path / "fit.nc")
    fit = pm.open_fit(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="error"):
        fit.predict(pd.DataFrame({"day": [0.0, 43, 317, 360, 725]}))
    for day in (60.0, 180.0, -60.0):
        with pytest.warns(pm.ExtrapolationWarning, match=r"no data, from 39\.\d+ to 32\d"):
            fit.predict(pd.DataFrame({"day": [day]}))


@pytest.mark.parametrize(
    ("values", "term", "larger", "logarithm"),
    [
        (np.arange(6), "s(x, k=6)", False, False),
        (np.arange(6), "s(x)", False, False),
        (np.arange(6), "s(x, k=4)", True, False),
        (np.arange(6), "s(x, k=7, cyclic=(0, 6))", False, False),
        (np.arange(6), "s(x, k=5, cyclic=(0, 6))", True, False),
        (np.geomspace(1, 500, 40), "s(x, k=4)", True, True),
        (np.geomspace(1, 500, 40) - 1, "s(x, k=4)", True, False),
    ],
)
def test_another_basis_is_advised_only_where_it_can_help(values, term, larger, logarithm):
    x = np.resize(values, 480)
    z = 3 * np.sin(2 * np.log1p(x)) + (x == 3) + np.random.default_rng(0).normal(0, 0.05, 480)
    fit = pm.fit(pd.DataFrame({"x": x, "z": z}), f"z ~ {term}", **GAUSSIAN)
    assert fit.diagnostics.edf.item() > 0.9 * fit.diagnostics.max_edf.item()
    said = " ".join(fit.summary().split())
    assert ("larger k" in said, "logarithm" in said) == (larger, logarithm)
