import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import projmcml_xr as pm
from projmcml_xr.numerics.families import find_family
from projmcml_xr.numerics.prediction.products import UncertainMean, product_quantile

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

NAMES = ["hurdle_gamma", "hurdle_lognormal", "hurdle_poisson", "hurdle_negative_binomial"]
FIXED = {"phi": 0.4, "presence/phi": 0.5}


def survey(name, sigma2=0.4):
    ds, rng = pm.simulate(300, sigma2=sigma2, phi=0.4, seed=1), np.random.default_rng(1)
    effort = rng.uniform(0.5, 2, 300)
    size = find_family(name).at(dispersion=0.3).sample(rng, np.ones(300), ds.link.values + np.log(effort))
    present = rng.random(300) < special.expit(1.5 - 2 * ds.x1.values)
    return ds.assign(z=("site", size * present), effort=("site", effort))


@pytest.fixture(scope="module", params=NAMES)
def case(request):
    ds = survey(request.param)
    options = {"exposure": "effort", "fixed": FIXED, "method": "laplace", "seed": 1}
    return pm.fit(ds, "z ~ x1 + x2", family=request.param, **options), ds


@pytest.fixture(scope="module")
def plain():
    ds = survey("hurdle_gamma", sigma2=0)
    return pm.fit(ds, "z ~ x1", family="hurdle_gamma", exposure="effort", spatial=False, seed=1), ds


def test_the_truth_is_recovered_and_the_residuals_are_normal(case):
    fit, ds = case
    table = fit.estimates.to_dataframe()
    for name, value in {"x1": 1, "x2": 1, "presence/x1": -2, "presence/x2": 0}.items():
        assert abs(table.estimate[name] - value) < 3.5 * table.std_error[name]
    assert table.estimate[list(FIXED)].to_dict() == FIXED
    assert fit.summary().to_dict()["estimates"]["presence/phi"]["fixed"]
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-3
    assert 0.7 < fit.residuals("pearson").std() < 1.3
    np.testing.assert_allclose(fit.residuals("response"), ds.z - fit.fitted.response)


def test_predictions_totals_and_simulations_agree(case):
    fit, ds = case
    found, total = fit.predict(ds, observed=True, level=0.8), fit.aggregate(ds)
    presence, positive = (fit.parts[part].fitted.response for part in ("presence", "positive"))
    np.testing.assert_allclose([found.presence, found.response], [presence, presence * positive])
    assert total.estimate == pytest.approx(float(found.response.sum()))
    drawn = fit.simulate(30, conditional=True)
    assert abs(drawn.sum("site").mean() - total.estimate) < 4 * drawn.sum("site").std() / np.sqrt(30)
    slack = 4 * np.sqrt(0.09 / 300)
    assert (drawn > found.observed_upper).mean() < 0.1 + slack
    assert (drawn >= found.observed_upper).mean() > 0.1 - slack
    # One cell's total has that cell's interval. Of 2,000 draws, a decile is good to 1.5% of the width.
    one = fit.aggregate(ds.isel(site=[0]), level=0.8)
    limits = [float(found[name][0]) for name in ("response_lower", "response_upper")]
    np.testing.assert_allclose([one.lower, one.upper], limits, atol=0.08 * np.ptp(limits))
    assert fit.predict(ds.isel(site=[0]), exceeds=limits[1]).exceedance.item() == pytest.approx(0.1, abs=1e-5)
    idle = ds.isel(site=[0]).assign(effort=0.0)
    assert fit.predict(idle).response.item() == fit.aggregate(idle).estimate.item() == 0


def test_a_stored_fit_is_the_same(case, tmp_path):
    fit, ds = case
    fit.to_netcdf(tmp_path / "fit.nc")
    reopened = pm.open_fit(tmp_path / "fit.nc", data=ds)
    assert reopened.summary() == fit.summary()
    xr.testing.assert_identical(reopened.fitted, fit.fitted)


@pytest.mark.parametrize("name", ["hurdle_gamma", "hurdle_negative_binomial"])
def test_quantiles_of_a_product_match_draws(name):
    first = UncertainMean(find_family("binomial"), np.array([-3.0, 0, 4, 1]), np.array([1.5, 0.01, 1, 0.5]))
    second = UncertainMean(find_family(name), np.array([1.0, -1, 3, 0]), np.array([0.02, 1, 0.3, 0.3]))
    normals = np.random.default_rng(0).standard_normal((2, 100_000, 1))
    draws = first.at(normals[0]) * second.at(normals[1])
    for level in (0.025, 0.975):
        below = np.mean(draws < product_quantile(first, second, level), axis=0)
        np.testing.assert_allclose(below, level, atol=4 * np.sqrt(0.025 / 100_000))


def test_the_parts_are_the_fits_that_one_would_make_by_hand(plain):
    fit, ds = plain
    presence = pm.fit(ds.assign(z=ds.z > 0), "z ~ x1", family="binomial", spatial=False, seed=1)
    above = ds.assign(z=ds.z.where(ds.z > 0))
    positive = pm.fit(above, "z ~ x1", family="gamma", exposure="effort", spatial=False, seed=1)
    np.testing.assert_allclose(
        fit.estimates.estimate, np.r_[positive.estimates.estimate, presence.estimates.estimate]
    )
    assert fit.diagnostics.aic == pytest.approx(float(presence.diagnostics.aic + positive.diagnostics.aic))
    np.testing.assert_allclose(fit.effect("presence/x1").upper, presence.effect("x1").upper)
    assert fit.summary().to_dict()["left_out"] == []
    (zeros,) = fit.parts["positive"].summary().to_dict()["left_out"]
    assert (zeros["variable"], zeros["rows"]) == ("z", (ds.z == 0).sum())
    assert fit.anova().term.values.tolist() == ["x1", "presence/x1"]
    profile = fit.profile("presence/x1")
    assert profile.loglik.max() == pytest.approx(float(fit.diagnostics.loglik), abs=0.01)
    plt.switch_backend("agg")
    for figure in (fit.plot.profile(profile), fit.plot.effect("presence/x1")):
        assert figure.axes[0].lines
        plt.close(figure)


def test_likelihoods_and_held_out_scores_compare_with_the_tweedie(plain, tmp_path):
    fit, ds = plain
    fit.to_zarr(tmp_path / "fit.zarr")
    tweedie = pm.fit(ds, "z ~ x1", family="tweedie", exposure="effort", spatial=False, seed=1)
    assert pm.compare([pm.open_fit(tmp_path / "fit.zarr"), tweedie]).delta_aic[0] == 0
    scores = fit.cross_validate(3)
    xr.testing.assert_equal(scores.fold, tweedie.cross_validate(3).fold)
    assert -1 < fit.diagnostics.loglik - 300 * scores.score < 4 * fit.diagnostics.n_parameters


def test_a_store_holds_the_fit_and_its_bootstrap(plain, tmp_path):
    (fit, ds), store = plain, tmp_path / "store.zarr"
    options = {"family": "hurdle_gamma", "exposure": "effort", "spatial": False, "store": store}
    for found in (
        pm.fit(ds, "z ~ x1", seed=1, **options),
        pm.fit(ds, "z ~ x1", **options),
        pm.open_fit(store),
    ):
        xr.testing.assert_allclose(found.estimates, fit.estimates)
    replicates = pm.open_fit(store, data=ds).bootstrap(30, store=store)
    np.testing.assert_allclose(replicates.std_error, fit.estimates.std_error, rtol=4 / np.sqrt(2 * 30))
    with pytest.raises(pm.DataError, match="other work"):
        pm.fit(ds, "z ~ x2", **options)


@pytest.mark.parametrize(
    ("change", "formula", "said"),
    [
        (lambda ds: ds.assign(z=ds.z + 1), "z ~ x1", "never zero.*family='gamma'"),
        (lambda ds: ds.assign(z=ds.z - 1), "z ~ x1", "is negative"),
        (lambda ds: ds.assign(f=(ds.x1 > 0.5) + 2 * (ds.z == 0)), "z ~ C(f)", "always zero where C.f. is 2"),
        (
            lambda ds: ds.assign(f=(ds.x1 > 0.5) + 2 * (ds.z == 0)),
            "z ~ s(x2, by=C(f), cyclic=(0, 1))",
            "always zero where f is 2",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(plain, change, formula, said):
    with pytest.raises(pm.DataError, match=said):
        pm.fit(change(plain[1]), formula, family="hurdle_gamma", spatial=False)
