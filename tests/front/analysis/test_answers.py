"""Joint draws, predictions without some terms, and rows left out, against dense algebra and refitting."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import projmcml_xr as pm
from projmcml_xr.front import posing
from tests.kriging import CASES, NOISE

pytestmark = pytest.mark.filterwarnings(
    "ignore::projmcml_xr.RankWarning", "ignore::projmcml_xr.BoundaryWarning"
)
DRAWS = 4000


@functools.cache
def fitted(name):
    return CASES[name].fit()


@functools.cache
def survey(family, nugget=False):
    own = {"hurdle_gamma": "tweedie", "bernoulli": "binomial"}.get(family, family)
    ds = pm.simulate(150, family=own, nu=1.5, nugget=0.3 * nugget, seed=4)
    ds = xr.concat([ds, ds.isel(site=slice(50)).assign(z=lambda each: each.z + 1)], "site") if nugget else ds
    spatial = pm.Matern("x", "y", nu=1.5, nugget=nugget)
    return ds, pm.fit(ds, "z ~ x1", family=family, spatial=spatial, seed=1)


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_law_of_dense_kriging(name):
    case, fit = CASES[name], fitted(name)
    assert (fit.diagnostics.solver == "iterative") == (name == "iterative cube")
    mean, covariance = case.kriged(case.data(), case.new())
    drawn, sd = fit.sample(case.new(), DRAWS), np.sqrt(covariance.diagonal())
    # Pairs of draws are opposite, so half of them count. A sparse fit itself keeps only some hundreds.
    error = np.hypot(np.sqrt(2 / (DRAWS / 2)), 0.07 * (fit.diagnostics.solver != "dense"))
    # On neighbours, a new row is kriged from only some of the nodes.
    assert np.abs((drawn.link.mean("draw") - mean) / sd).max() < (
        0.2 if name in ("visits", "summed neighbours") else 4 / np.sqrt(DRAWS)
    )
    assert np.abs((np.cov(drawn.link.values.T) - covariance) / np.outer(sd, sd)).max() < 4 * error
    found = fit.predict(case.new())
    assert (abs(drawn.field.mean("draw") - found.field) < 4 / np.sqrt(DRAWS) * found.field_sd).all()
    np.testing.assert_allclose(drawn.field.std("draw"), found.field_sd, rtol=2 * error)


@pytest.mark.parametrize(
    ("family", "nugget"), [("poisson", False), ("poisson", True), ("hurdle_gamma", False)]
)
def test_draws_reproduce_a_prediction_with_the_error_of_theta(family, nugget):
    fit, new = survey(family, nugget)[1], pm.simulate(30, seed=5)
    new["x"] = 1.4 * new.x
    drawn, found = fit.sample(new, DRAWS), fit.predict(new)
    assert float((abs(drawn.link.mean("draw") - found.link) / found.link_sd).max()) < 4 / np.sqrt(DRAWS)
    np.testing.assert_allclose(drawn.link.std("draw"), found.link_sd, rtol=0.1)
    inside = (found.response_lower < drawn.response) & (drawn.response < found.response_upper)
    np.testing.assert_allclose(inside.mean("draw"), 0.95, atol=0.025)
    np.testing.assert_allclose(drawn.response, np.exp(drawn.link) * drawn.get("presence", 1), rtol=1e-6)


def test_draws_are_lazy_and_the_same_for_any_chunks(tmp_path):
    fit, grid = fitted("neighbours"), pm.simulate(shape=(260, 260), seed=3).rename(x1="a")[["a"]]
    grid["a"] = grid.a.where(grid.x < 0.1)
    whole, lazy = fit.sample(grid, 3), fit.sample(grid.chunk(x=70, y=33), 3)
    assert whole.link.chunks is None
    assert lazy.link.chunks is not None
    lazy.to_zarr(tmp_path / "draws.zarr", consolidated=False)
    xr.testing.assert_allclose(pm.open_data(tmp_path / "draws.zarr"), whole, atol=1e-5)
    assert whole.link.dims == ("draw", "y", "x")
    assert (whole.link.notnull() == grid.a.notnull()).all()


def test_another_seed_gives_other_draws_and_one_draw_has_times_of_its_own():
    fit, new = fitted("visits"), CASES["visits"].rows(200, [20, 40], 3)
    new[["x", "y"]] = np.tile(new[["x", "y"]][:200], (2, 1))
    first, second = (fit.sample(new, 1, seed=seed).field.values.reshape(2, -1) for seed in (1, 2))
    assert np.abs(first - second).mean() > 0.5
    assert np.abs(first[0] - first[1]).mean() > 0.5


@pytest.mark.parametrize("family", ["poisson", "hurdle_gamma"])
def test_totals_rest_on_the_same_draws(family):
    fit, grid = survey(family)[1], pm.simulate(shape=(12, 12), seed=3)
    side = (grid.x > 0.5).rename("east")
    total = fit.aggregate(grid, by=side, draws=True, exceeds=[100, 200])
    drawn = fit.sample(grid, total.sizes["draw"]).response.groupby(side).sum().sum("y")
    np.testing.assert_allclose(total["draws"], drawn.transpose("draw", "east"), rtol=1e-5)
    np.testing.assert_allclose(
        total.exceedance, (total.threshold < drawn).mean("draw").transpose("threshold", ...), atol=1e-3
    )
    np.testing.assert_allclose(total.log_std_error, np.log(drawn).std("draw"), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "without", "unread"),
    [
        ("groups and a slope", ["groups"], ["g"]),
        ("groups and a slope", ["field"], ["x", "y"]),
        ("groups and a slope", ["field", "groups", "nugget"], ["x", "y", "g"]),
        ("visits", ["field"], ["x", "y", "t"]),
        ("summed", ["fine"], []),
        ("summed", ["broad"], []),
        ("summed neighbours", ["fine"], []),
    ],
)
def test_a_prediction_without_some_terms_is_that_of_the_others(name, without, unread):
    case = CASES[name]
    new = pd.concat([case.new(), case.data()[:5].drop(columns="z")], ignore_index=True)
    mean, covariance = case.kriged(case.data(), new, without)
    found, sd = (
        fitted(name).predict(new.drop(columns=unread), without=without),
        np.sqrt(covariance.diagonal()),
    )
    # Neighbours are a part of the sites, and so say a little less of a broad field than all of them do.
    tolerance = 0.5 if "neighbours" in name else 0.02
    assert (abs(found.link - mean) < tolerance * sd).all()
    np.testing.assert_allclose(found.link_sd, sd, rtol=tolerance / 3)
    xr.testing.assert_allclose(found.link, fitted(name).predict(new, without=without).link)


def test_without_the_nugget_the_mean_is_lower_by_its_half_and_other_names_are_refused():
    ds, fit = survey("poisson", nugget=True)
    ratio = fit.predict(ds).response / fit.predict(ds, without="nugget").response
    np.testing.assert_allclose(2 * np.log(ratio), fit.estimates.estimate.sel(parameter="nugget"), rtol=1e-6)
    with pytest.raises(pm.DataError, match="without must be one or more of"):
        fit.predict(ds, without="fields")


def test_a_prediction_scores_the_responses_that_it_is_given():
    ds, fit = survey("poisson")
    new = ds.isel(site=slice(6)).assign(z=("site", [0, 3, 40, np.nan, -1, 2.5]))
    found, normal = fit.predict(new), stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    expected = stats.poisson.pmf(new.z.values, np.exp(found.link.values + found.link_sd.values * normal))
    np.testing.assert_allclose(found.log_density[:2], np.log(expected.mean(axis=0)[:2]), atol=1e-4)
    assert found.log_density.isnull().values.tolist() == [False] * 3 + [True] * 3
    xr.testing.assert_identical(found.drop_vars("log_density"), fit.predict(new.drop_vars("z")))


def test_a_hurdles_density_and_its_effect_are_those_of_the_whole():
    ds, fit = survey("hurdle_gamma")
    found, size = fit.predict(ds), fit.parts["positive"].predict(ds).log_density
    assert (size.notnull() == (ds.z > 0)).all()
    normal, link = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None], fit.parts["presence"].predict(ds)
    chance = special.expit(link.link.values + link.link_sd.values * normal).mean(axis=0)
    expected = np.where(ds.z > 0, np.log(chance) + size, np.log1p(-chance))
    np.testing.assert_allclose(found.log_density, expected, atol=2e-3)
    curve = fit.effect("x1", scale="response")
    held = fit.predict(curve[["x1"]], without="field")
    np.testing.assert_allclose(curve.estimate, held.response, rtol=1e-6)
    assert ((curve.lower < curve.estimate) & (curve.estimate < curve.upper)).all()
    chance = fit.effect("presence/x1", scale="response").estimate
    np.testing.assert_allclose(chance, held.presence, rtol=1e-6)


def test_the_response_over_a_groups_levels_holds_the_covariates():
    fit, data = fitted("groups and a slope"), CASES["groups and a slope"].data()
    found = fit.effect("g", scale="response")
    expected = fit.predict(found[["g"]].assign(a=data.a.mean()), without="field")
    np.testing.assert_allclose(found.estimate, expected.response)
    np.testing.assert_allclose(found.std_error, expected.link_sd)


@pytest.mark.parametrize(
    "name", ["exact", "summed neighbours", "visits", "sparse cube", "groups and a slope"]
)
def test_rows_left_out_have_the_closed_form(name):
    case, data = CASES[name], CASES[name].data()
    found = fitted(name).loo()
    # Neighbours are an approximation to the covariance.
    tolerance = 0.03 if name in ("summed neighbours", "visits") else 1e-4
    for row in range(0, len(data), 17):
        (mean,), ((variance,),) = case.kriged(data.drop(index=row), data.loc[[row]])
        law = stats.norm(mean, np.sqrt(variance + NOISE))
        expected = mean, law.logpdf(data.z[row]), law.cdf(data.z[row])
        own = found[["response", "log_density", "quantile"]].isel(index=row).to_array()
        np.testing.assert_allclose(own, expected, atol=tolerance)
    assert float(found.score) == pytest.approx(float(found.log_density.mean()))
    assert float(found.predicted_over_observed) == pytest.approx(float(found.response.sum() / data.z.sum()))


def test_an_iterative_cube_leaves_rows_out_as_a_sparse_one_does():
    exact, drawn = fitted("sparse cube").loo(), fitted("iterative cube").loo()
    assert abs(drawn.score - exact.score) < exact.std_error
    assert xr.corr(drawn.response, exact.response) > 0.99


def test_rows_that_stream_are_left_out_alike(monkeypatch):
    expected = fitted("exact").loo()
    monkeypatch.setattr(posing, "GATHERED_ROWS", 10)
    monkeypatch.setattr("projmcml_xr.numerics.prediction.left_out.ROWS_TO_A_NODE", 0)
    xr.testing.assert_allclose(fitted("exact").loo(), expected)


@pytest.mark.parametrize(
    ("family", "nugget"),
    [("poisson", False), ("poisson", True), ("bernoulli", False), ("hurdle_gamma", False)],
)
def test_rows_left_out_agree_with_refitting(family, nugget):
    ds, fit = survey(family, nugget)
    found, fixed = fit.loo(), fit.estimates.estimate.to_series()
    fixed = {name: value for name, value in fixed.items() if not name.endswith(("Intercept", "x1"))}
    spatial = pm.Matern("x", "y", nu=1.5, nugget=nugget)
    for row in (100, int(found.log_density.isel(site=slice(50, 150)).argmin("site")) + 50):
        other = pm.fit(ds.drop_isel(site=row), "z ~ x1", family=family, spatial=spatial, fixed=fixed, seed=1)
        expected = other.predict(ds.isel(site=[row])).isel(site=0)
        assert float(found.log_density[row]) == pytest.approx(float(expected.log_density), abs=0.05, rel=0.03)
        assert float(found.response[row]) == pytest.approx(float(expected.response), rel=0.05)
    assert stats.kstest(found["quantile"][:150], "uniform").pvalue > 1e-3


def test_a_row_that_alone_determines_a_coefficient_cannot_be_left_out():
    data = CASES["exact"].data().assign(rare=lambda rows: rows.index == 3)
    found = pm.fit(data, "z ~ a + rare", family="gaussian", spatial=False, seed=1).loo()
    assert np.flatnonzero(found.log_density.isnull()).tolist() == [3]
    assert np.isfinite(found.score)


def test_folds_of_ones_own_and_forecasts_are_predicted_from_the_right_rows():
    case, fit = CASES["sites at each time"], fitted("sites at each time")
    data, ahead, by_group = case.data(), fit.cross_validate(forecast=2), fit.cross_validate("g")
    assert ahead.fold_label.values.tolist() == [3, 4]
    assert (ahead.response.notnull() == (data.t >= 3)).all()
    for found, held, known in ((ahead, data.t == 3, data.t < 3), (by_group, data.g == 5, data.g != 5)):
        np.testing.assert_allclose(
            found.response[held.values], case.kriged(data[known], data[held])[0], atol=1e-4
        )
    for arguments, advice in (({"forecast": 5}, "less than"), ({"folds": 3, "forecast": 1}, "Leave out")):
        with pytest.raises(pm.DataError, match=advice):
            fit.cross_validate(**arguments)
    with pytest.raises(pm.DataError, match="needs a field that changes"):
        fitted("exact").cross_validate(forecast=1)


def test_nested_fits_get_a_likelihood_ratio_test():
    data = CASES["groups and a slope"].data()
    formulas = "z ~ 1", "z ~ a", "z ~ x + y", "z ~ a + (1|g)"
    table = pm.compare(
        {each: pm.fit(data, each, family="gaussian", spatial=False, seed=1) for each in formulas}
    )
    ratios = 2 * (table.loglik.values[1:] - table.loglik.values[[0, 0, 1]])
    assert table.nested.values.tolist() == ["", "z ~ 1", "z ~ 1", "z ~ a"]
    np.testing.assert_allclose(table.p_value, [np.nan, *stats.chi2.sf(ratios, [1, 2, 1]) / [1, 1, 2]])


def test_the_summary_says_what_failed_and_its_advice_works():
    ds = pm.simulate(400, family="negative_binomial", dispersion=1.5, sigma2=0.01, intercept=1, seed=1)
    summary = pm.fit(ds, "z ~ x1 + x2", spatial=False).summary()
    assert "Failed check" in summary
    assert "family='negative_binomial'" in " ".join(
        each["message"] for each in summary.to_dict()["failed_checks"]
    )
    assert (
        "Failed check" not in pm.fit(ds, "z ~ x1 + x2", family="negative_binomial", spatial=False).summary()
    )


def test_a_total_from_a_field_whose_tail_the_data_lacks_does_not_pass_as_sound():
    """The log mean has a ceiling, and falls far below it in patches."""
    ds, rng = pm.simulate(600, nu=0.5, phi=0.05, seed=1), np.random.default_rng(0)
    ds["z"] = ds.z.copy(data=rng.poisson(np.where(ds.field > 0, 20, 0.01)))
    fit = pm.fit(ds, "z ~ 1", spatial=pm.Matern(nu=0.5), method="laplace", seed=1)
    assert fit.loo().predicted_over_observed_lower > 1
    with pytest.warns(pm.FitWarning, match="Do not rely on this total"):
        fit.aggregate(ds)


def test_any_output_of_a_hurdle_can_be_mapped():
    ds = pm.simulate(shape=(12, 12), family="tweedie", seed=1)
    fit = pm.fit(ds, "z ~ x1", family="hurdle_gamma", spatial=pm.Matern(nu=2.5), seed=1)
    expected = fit.predict(ds, exceeds=2)
    for name, options in {
        "response": {"show": "response"},
        "presence": {"show": "presence"},
        "exceedance": {"exceeds": 2},
    }.items():
        panel = fit.plot.field(**options).axes[0]
        shown = [*panel.images, *panel.collections][0].get_array()
        np.testing.assert_allclose(np.sort(shown, None), np.sort(expected[name], None), rtol=1e-6)
    plt.close("all")
