import numpy as np
import pytest
from scipy import special, stats

from projmcml_xr.numerics.families import FAMILIES, find_family
from projmcml_xr.numerics.prediction.checks import Tally, nearest_neighbours
from projmcml_xr.numerics.prediction.predictive import Effects, log_density, normal_scores, quantile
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
    eta = mean + np.linspace(-12, 12, 48001)[:, None]
    terms = family.loglik(rows.response, rows.trials, eta) + stats.norm.logpdf(eta, mean, np.sqrt(variance))
    exact = special.logsumexp(terms, axis=0) + np.log(5e-4) + family.constant(rows.response, rows.trials)
    np.testing.assert_allclose(log_density(family, rows, mean, variance), exact, atol=1e-4)


@families
def test_quantiles_invert_the_distribution_and_scores_are_normal(family):
    rng, trials = np.random.default_rng(0), np.full(4000, 7.0 if family.support == "successes" else 1.0)
    eta, level = rng.normal(0, 3, 4000), rng.random(4000)
    response = quantile(family, trials, eta, level)
    assert np.all(family.cdf(response, trials, eta) >= level - 1e-12)
    assert np.all(family.cdf(response - 1, trials, eta) < level)
    scores = normal_scores(family, rows_of(response, trials), eta, rng.random(4000))
    assert stats.kstest(scores, "norm").pvalue > 1e-4


def test_effects_drawn_given_simulated_data_follow_their_prior():
    rng, family, group = np.random.default_rng(0), find_family("poisson"), np.arange(20_000) // 2
    rows = rows_of(rng.poisson(np.exp(rng.normal(0, 2, 10_000)[group])).astype(float), np.ones(20_000))
    drawn = Effects(family, rows, np.zeros(20_000), group, np.full(10_000, 4.0)).draw(rng)
    assert stats.kstest(drawn / 2, "norm").pvalue > 1e-4


def test_the_checks_p_values_are_uniform_for_true_residuals():
    rng, extent, found = np.random.default_rng(0), np.array([[0.0, 0], [1, 1]]), []
    sites = np.repeat(rng.random((150, 2)), 2, axis=0)
    for _ in range(300):
        tally = Tally.of(rng.standard_normal(300), sites, extent, 300, 1000)
        correlation = tally.correlation(nearest_neighbours(tally.sample.sites))
        found.append([tally.uniformity(), tally.dispersion()[1], correlation[1]])
    assert stats.kstest(found, "uniform").pvalue.min() > 1e-4


def test_a_bounded_sample_keeps_neighbours_whatever_the_blocks():
    rng, extent = np.random.default_rng(0), np.array([[0.0, 0], [1, 1]])
    sites = rng.random((40_000, 2))
    residuals = np.sin(200 * sites[:, 0])
    whole, first, second = (
        Tally.of(residuals[part], sites[part], extent, 40_000, 1000)
        for part in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )
    np.testing.assert_array_equal((first + second).sample.sums, whole.sample.sums)
    assert whole.correlation(nearest_neighbours(whole.sample.sites))[0] > 0.5
