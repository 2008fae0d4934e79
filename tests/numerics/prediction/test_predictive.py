import dataclasses

import numpy as np
import pytest
from scipy import special, stats

from projmcml_xr.numerics.families import FAMILIES, find_family
from projmcml_xr.numerics.families.base import DISCRETE
from projmcml_xr.numerics.prediction.checks import Tally, nearest_neighbours, pooled_p_value
from projmcml_xr.numerics.prediction.predictive import Effects, log_density, normal_scores
from projmcml_xr.numerics.prediction.quantiles import predictive_quantile, quantile
from projmcml_xr.numerics.rows import Rows

families = pytest.mark.parametrize(
    "family", [kind() for kind in FAMILIES.values()], ids=map("-".join, FAMILIES)
)


def rows_of(response, trials):
    n = len(response)
    return Rows(
        response,
        trials,
        np.zeros(n),
        np.empty((n, 0)),
        np.zeros((n, 2)),
        np.arange(n),
        np.ones(n),
        np.empty((n, 0)),
    )


@families
def test_the_predictive_density_matches_a_fine_grid(family):
    rows = rows_of(np.array([0.0, 1, 3, 5000]), np.array([1.0, 1, 10, 9000]))
    mean, variance = np.array([0.5, -2, 0, 2]), np.array([2, 1, 0.01, 1.5])
    if family.support == "real":
        mean[3] = 4995
    elif family.support == "proportions":
        rows = rows_of(np.array([0.01, 0.5, 0.7, 0.9999]), np.ones(4))
    elif family.support == "positive" or family.hurdle or family.whole_support == "positive counts":
        rows = rows_of(np.array([2.0, 1, 3, 5000]), np.ones(4))
    eta = mean + np.linspace(-12, 12, 48001)[:, None]
    terms = family.loglik(rows.response, rows.trials, eta) + stats.norm.logpdf(eta, mean, np.sqrt(variance))
    exact = special.logsumexp(terms, axis=0) + np.log(5e-4) + family.constant(rows.response, rows.trials)
    np.testing.assert_allclose(log_density(family, rows, mean, variance), exact, atol=1e-4)


@families
def test_quantiles_invert_the_distribution_and_scores_are_normal(family):
    rng, trials = np.random.default_rng(0), np.full(4000, 7.0 if family.support == "successes" else 1.0)
    eta, level = rng.normal(0, 3, 4000), rng.random(4000)
    response = quantile(family, trials, eta, level)
    if family.support == "proportions":  # beyond these a quantile can round to 0 or 1
        eta = np.clip(eta, -1, 1)
        response = quantile(family, trials, eta, level := 0.01 + 0.98 * level)
    assert np.all(
        family.cdf(response, trials, eta) >= level - (1e-12 if family.support in DISCRETE else 1e-7)
    )
    if family.support not in DISCRETE:
        smooth = response != 0
        np.testing.assert_allclose(family.cdf(response, trials, eta)[smooth], level[smooth], atol=1e-7)
    if family.support == "proportions":
        response = family.sample(rng, trials, eta)
    else:
        assert np.all(family.cdf(response - 1, trials, eta) < level)
    scores = normal_scores(family, rows_of(response, trials), eta, rng.random(4000))
    assert stats.kstest(scores, "norm").pvalue > 1e-4


@families
@pytest.mark.parametrize("level", [0.025, 0.975])
def test_predictive_quantiles_match_a_fine_grid(family, level):
    """The cases have the predictor known, vague, and far vaguer than the response is given it."""
    family, trials = family.at(dispersion=0.05), np.array([5.0, 12, 30, 60])
    trials = trials if family.support == "successes" else np.ones(4)
    mean, sd = np.array([1.0, -1, 0.5, 8 if family.link_name == "log" else 0]), np.array([0, 0.3, 2, 1.5])
    found, normal = predictive_quantile(family, trials, mean, sd, np.full(4, level)), np.linspace(-7, 7, 4001)

    def cdf(z):
        return (
            stats.norm.pdf(normal) @ family.cdf(z, trials, mean + sd * normal[:, None]) * np.diff(normal)[0]
        )

    below = found - 1 if family.support in DISCRETE else np.where(found == 0, -1, found)
    assert np.all(cdf(found) > level - 2e-4)
    assert np.all(cdf(below) < level + 2e-4)


def test_effects_drawn_given_simulated_data_follow_their_prior():
    rng, family, group = np.random.default_rng(0), find_family("poisson"), np.arange(20_000) // 2
    rows = rows_of(rng.poisson(np.exp(rng.normal(0, 2, 10_000)[group])).astype(float), np.ones(20_000))
    drawn = Effects(family, rows, np.zeros(20_000), group, np.full(10_000, 4.0)).draw(rng)
    assert stats.kstest(drawn / 2, "norm").pvalue > 1e-4


def at(sites, weights=1.0):
    ones = np.ones(len(sites))
    return dataclasses.replace(rows_of(ones, ones), sites=sites, weights=weights * ones)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_checks_p_values_are_uniform_for_true_residuals(weighted):
    rng, extent, found = np.random.default_rng(0), np.array([[0.0, 0], [1, 1]]), []
    sites = np.repeat(rng.random((150, 2)), 2, axis=0)
    rows = at(sites, rng.integers(1, 6, 300) if weighted else 1.0)
    for _ in range(300):
        tally = Tally.of(np.tile(rng.standard_normal((300, 1)), 2), rows, extent, 300, 1000)
        correlation = tally.correlation(nearest_neighbours(tally.sample.sites))
        found.append([tally.uniformity(), tally.dispersion()[1], correlation[1]])
    assert stats.kstest(found, "uniform").pvalue.min() > 1e-4


@pytest.mark.parametrize("draws", [8, 256])
@pytest.mark.parametrize("drawn", [0.1, 0.5, 0.9])
def test_pooling_keeps_the_level_and_the_power_of_one_draw(draws, drawn):
    """`drawn` is the share of the statistic's variance that comes from the draw."""
    rng, count = np.random.default_rng(0), 2000
    scores = rng.normal(0, np.sqrt(1 - drawn), (count, 1)) + rng.normal(0, np.sqrt(drawn), (count, draws))
    assert sum(pooled_p_value(each) < 0.01 for each in scores) <= stats.binom.isf(0.001, count, 0.01)
    caught = sum(pooled_p_value(each + 3) < 0.01 for each in scores)
    assert caught >= stats.binom.ppf(0.001, count, stats.norm.sf(stats.norm.isf(0.01) - 3))


def test_a_bounded_sample_keeps_neighbours_whatever_the_blocks():
    rng, extent = np.random.default_rng(0), np.array([[0.0, 0], [1, 1]])
    sites = rng.random((40_000, 2))
    residuals = np.sin(200 * sites[:, [0, 0]])
    whole, first, second = (
        Tally.of(residuals[part], at(sites[part]), extent, 40_000, 1000)
        for part in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )
    np.testing.assert_array_equal((first + second).sample.sums, whole.sample.sums)
    assert whole.correlation(nearest_neighbours(whole.sample.sites))[0] > 0.5
