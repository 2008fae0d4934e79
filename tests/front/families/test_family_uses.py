"""Each family from simulated data to residuals, totals and a stored fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

TRUTHS = {
    "gamma": {"dispersion": 0.4},
    "tweedie": {"dispersion": 1.5, "power": 1.4},
    "beta": {"dispersion": 0.1},
    "beta_binomial": {"dispersion": 0.15},
    "student_t": {"dispersion": 0.2, "df": 4},
    "zero_inflated_poisson": {"zero_probability": 0.3},
    "zero_inflated_negative_binomial": {"dispersion": 0.3, "zero_probability": 0.3},
    "truncated_poisson": {},
    "truncated_negative_binomial": {"dispersion": 0.3},
}


@pytest.fixture(scope="module", params=TRUTHS)
def case(request):
    """A fit to 300 sites, the other 300, and the truth."""
    name, trials = request.param, 12 if request.param == "beta_binomial" else 1
    ds = pm.simulate(600, family=name, sigma2=0.5, phi=0.4, trials=trials, seed=1, **TRUTHS[name])
    options = {"trials": "trials"} if trials > 1 else {}
    train, test = ds.isel(site=slice(300)), ds.isel(site=slice(300, None))
    fit = pm.fit(train, "z ~ x1 + x2", family=name, fixed={"phi": 0.4}, seed=1, **options)
    return fit, train, test, TRUTHS[name] | {"x1": 1, "x2": 1}


def test_the_truth_is_recovered_and_the_residuals_are_normal(case):
    fit, *_, truth = case
    table = fit.estimates.to_dataframe()
    assert fit.diagnostics.converged
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < 3.5 * table.std_error[name]
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-3
    assert 0.7 < fit.residuals("pearson").std() < 1.3


def test_new_observations_fall_in_their_intervals(case):
    fit, _, test, _ = case
    found = fit.predict(test, observed=True, level=0.8)
    slack = 3.5 * np.sqrt(0.16 * 2 / 300)  # from the rows fitted, and as much from those held out
    assert ((found.observed_lower <= test.z) & (test.z <= found.observed_upper)).mean() > 0.8 - slack
    assert ((found.observed_lower < test.z) & (test.z < found.observed_upper)).mean() < 0.8 + slack


def test_simulations_and_totals_have_the_predicted_mean(case):
    fit, train, *_ = case
    totals, total = fit.simulate(12, conditional=True).sum("site"), fit.aggregate(train)
    assert abs(totals.mean() - total.estimate) < 4 * totals.std(ddof=1) / np.sqrt(12)
    assert total.lower < total.estimate < total.upper


def test_a_stored_fit_predicts_the_same(case, tmp_path):
    fit, _, test, _ = case
    fit.to_netcdf(tmp_path / "fit.nc")
    few = test.isel(site=slice(20))
    xr.testing.assert_identical(
        pm.open_fit(tmp_path / "fit.nc").predict(few, observed=True), fit.predict(few, observed=True)
    )


@pytest.mark.parametrize("name", TRUTHS)
def test_held_out_densities_are_near_the_fitted_likelihood(name):
    trials = 12 if name == "beta_binomial" else 1
    ds = pm.simulate(300, family=name, sigma2=0, trials=trials, seed=2, **TRUTHS[name])
    fit = pm.fit(
        ds, "z ~ x1 + x2", family=name, spatial=False, trials="trials" if trials > 1 else None, seed=1
    )
    # Holding rows out costs about one unit of log-likelihood for each parameter, and more with few folds.
    cost = float(fit.diagnostics.loglik - 300 * fit.cross_validate(3).score)
    assert -1 < cost < 4 * fit.diagnostics.n_parameters


@pytest.mark.parametrize(
    ("family", "value", "serves"),
    [
        ("gamma", 0, "tweedie"),
        ("gamma", -1, "student_t"),
        ("tweedie", -1, "gaussian"),
        ("beta", 1, "beta_binomial"),
        ("beta", 7, "gamma"),
        ("zero_inflated_poisson", 2.5, "tweedie"),
        ("beta_binomial", 0.5, "beta"),
    ],
)
def test_a_response_outside_the_support_names_the_family_that_serves(family, value, serves):
    usual = [0.2, 0.4, 0.7] if family in ("gamma", "tweedie", "beta") else [0, 1, 1]
    with pytest.raises(pm.DataError, match=f"family='{serves}'"):
        pm.fit(pd.DataFrame({"z": [*usual, value]}), "z ~ 1", family=family, spatial=False)
