"""Levels with few events or none: their means, their limits, and what they leave of the others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.SeparationWarning")

HAULS = 50


@pytest.fixture(scope="module")
def hauls():
    """The first and the third of four years have no catch, and the last has one."""
    table, rng = pm.simulate(4 * HAULS, seed=2).to_dataframe(), np.random.default_rng(2)
    year = np.arange(4 * HAULS) // HAULS
    count = np.where(year == 1, rng.poisson(np.exp(0.5 + table.field)), 0)
    count[-1] = 1
    return table.assign(year=year, count=count, seen=count > 0, mass=rng.gamma(2.0 * count, 1.5))


@pytest.mark.parametrize("spatial", [False, None])
def test_totals_over_the_rows_are_what_was_caught(hauls, spatial):
    totals = pm.fit(hauls, "count ~ C(year)", spatial=spatial, seed=1).aggregate(hauls, by="year")
    assert_allclose(totals.estimate, hauls.groupby("year")["count"].sum(), rtol=0.03, atol=0.01)


@pytest.mark.parametrize(
    ("response", "options"),
    [("count", {}), ("count", {"family": "negative_binomial"})]
    + [("seen", {"family": "binomial", "link": link}) for link in ("logit", "probit", "cloglog")],
)
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_an_empty_level_follows_the_rule_of_three(hauls, response, options, level, tmp_path):
    pm.fit(hauls, f"{response} ~ C(year)", spatial=False, seed=1, **options).to_netcdf(tmp_path / "fit.nc")
    fit, events = pm.open_fit(tmp_path / "fit.nc"), -np.log(1 - level)
    limit = events / HAULS if response == "count" else events / (HAULS + events)
    found = fit.predict(pd.DataFrame({"year": [0, 2]}), level=level, exceeds=limit)
    # A probit's tail is exponential only to within 1 / η², which is 4% where the search stops.
    slack = 0.02 + 0.04 * (options.get("link") == "probit")
    assert_allclose(found.response_upper, limit, rtol=slack)
    assert_allclose(found.exceedance, (1 - level) / 2, rtol=events * slack)
    assert (found.response < 1e-3).all()
    totals = fit.aggregate(hauls, by="year", level=level).sel(year=[0, 2])
    assert_allclose(totals.upper, HAULS * limit, rtol=slack + 0.01)


def test_an_empty_level_of_amounts_allows_three_catches(hauls):
    fit = pm.fit(hauls, "mass ~ C(year)", family="tweedie", spatial=False, seed=1)
    dispersion, power = fit.estimates.estimate.sel(parameter=["dispersion", "power"]).values
    upper = fit.predict(pd.DataFrame({"year": [0]})).response_upper.item()
    assert HAULS * upper ** (2 - power) / (dispersion * (2 - power)) == pytest.approx(3, rel=0.02)


def test_one_catch_is_not_inflated_and_its_error_agrees_with_its_interval(hauls):
    caught = hauls[hauls.year % 2 == 1]
    for family in ("hurdle_gamma", "hurdle_lognormal", "tweedie"):
        fit = pm.fit(caught, "mass ~ C(year)", family=family, spatial=False, seed=1)
        total = fit.aggregate(caught, by="year").sel(year=3)
        # A lognormal's one value estimates its median, which lies this far below its mean.
        dispersion = float(fit.estimates.estimate.sel(parameter="dispersion"))
        skew = np.exp(dispersion / 2) if family == "hurdle_lognormal" else 1
        assert float(total.estimate) == pytest.approx(skew * caught.mass.iloc[-1], rel=0.01)
        assert total.lower < total.estimate < total.upper
        assert (total.upper - total.lower) / 8 < total.std_error < (total.upper - total.lower) / 2


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("seen", "binomial")])
def test_an_empty_reference_level_leaves_reml_as_it_was(response, family):
    table, rng = pm.simulate(300, seed=5).to_dataframe(), np.random.default_rng(5)
    year = np.arange(300) % 3
    count = rng.poisson(np.exp(table.field)) * (year > 0)
    table = table.assign(year=year, count=count, seen=count > 0)
    later = table[year > 0]
    whole, part = (
        pm.fit(each, f"{response} ~ C(year)", family=family, reml=True, seed=1) for each in (table, later)
    )
    names = ["sigma2", "phi"]
    gaps = (whole.estimates.estimate - part.estimates.estimate) / part.estimates.std_error
    assert "REML" in whole.summary()
    assert (abs(gaps.sel(parameter=names)) < 0.15).all()
    assert_allclose(whole.predict(later).link_sd.mean(), part.predict(later).link_sd.mean(), rtol=0.05)
