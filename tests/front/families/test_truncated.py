"""Counts that are recorded only when they are above zero."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import projmcml_xr as pm

FLAT = {"spatial": False, "seed": 1}


@pytest.fixture(scope="module")
def flocks():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"cover": rng.normal(size=700), "hours": rng.uniform(0.5, 2, 700)})
    rows["birds"] = rng.poisson(rng.gamma(2, rows.hours * np.exp(0.2 + 0.7 * rows.cover) / 2))
    return rows[rows.birds > 0]


@pytest.fixture(scope="module")
def fit(flocks):
    return pm.fit(flocks, "birds ~ cover", family="truncated_negative_binomial", exposure="hours", **FLAT)


def test_the_fit_is_the_maximum_of_scipys_likelihood(flocks, fit):
    def law(values):
        mean, size = flocks.hours * np.exp(values[0] + values[1] * flocks.cover), np.exp(-values[2])
        return stats.nbinom(size, size / (size + mean))

    best = optimize.minimize(lambda at: np.sum(law(at).logsf(0) - law(at).logpmf(flocks.birds)), [0, 0, 0])
    expected = [*best.x[:2], np.exp(best.x[2])]
    assert (abs(fit.estimates.estimate - expected) < 0.05 * fit.estimates.std_error).all()
    assert fit.diagnostics.loglik == pytest.approx(-best.fun, abs=0.01)


def test_it_is_compared_with_the_plain_family_and_fitted_again(flocks, fit):
    plain = pm.fit(flocks, "birds ~ cover", family="negative_binomial", exposure="hours", **FLAT)
    assert pm.compare([plain, fit]).delta_aic[0] > 20
    assert fit.simulate(5).min() == 1
    assert not fit.bootstrap(5).failed.any()
    profile, wald = fit.profile("cover"), fit.estimates.sel(parameter="cover")
    assert abs(profile.upper - wald.upper) < 0.3 * wald.std_error
    assert fit.anova().p_value.item() < 1e-6
    assert (fit.predict(flocks, exceeds=0.5).exceedance == 1).all()


def test_each_refusal_names_the_family_that_serves(flocks):
    with pytest.raises(pm.DataError, match=r"never zero.*truncated_negative_binomial"):
        pm.fit(flocks, "birds ~ cover", family="hurdle_negative_binomial", **FLAT)
    with pytest.raises(pm.DataError, match=r"is zero.*hurdle_poisson"):
        pm.fit(flocks.assign(birds=flocks.birds - 1), "birds ~ cover", family="truncated_poisson", **FLAT)
    with pytest.raises(pm.DataError, match="constant, at 1"):
        pm.fit(flocks.assign(birds=1), "birds ~ cover", family="truncated_poisson", exposure="hours", **FLAT)


def test_a_level_of_only_ones_is_separated(flocks):
    kind = np.where((flocks.birds == 1) & (flocks.hours < 1), "lone", "flock")
    with pytest.warns(pm.SeparationWarning, match="lone"):
        pm.fit(flocks.assign(kind=kind), "birds ~ kind", family="truncated_poisson", **FLAT)
