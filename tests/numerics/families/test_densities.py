"""The families of amounts, proportions, outliers and extra zeros, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import special, stats

from projmcml_xr.numerics.families import Family, find_family
from projmcml_xr.numerics.families.base import DISCRETE
from projmcml_xr.numerics.prediction.quantiles import variate

ETA, TRIALS = np.linspace(-3, 2, 11), np.full(11, 6.0)
COUNTS = np.array([0, 1, 0, 2, 6, 3, 0, 5, 4, 6, 0.0])
RESPONSES = {
    "positive": COUNTS + 0.3,
    "positive counts": COUNTS + 1,
    "proportions": (COUNTS + 0.1) / 6.5,
    "non-negative": COUNTS * 0.7,
}
D, SHARE, DF = 0.3, 0.25, 5.5
MEAN, CHANCE = np.exp(ETA), special.expit(ETA)


class Inflated:
    def __init__(self, counts):
        self.counts = counts

    def logpmf(self, z):
        return np.log(SHARE * (z == 0) + (1 - SHARE) * self.counts.pmf(z))

    def cdf(self, z):
        return sum(np.exp(self.logpmf(k)) * (k <= z) for k in range(int(np.max(z)) + 1))

    def stats(self):
        first, second = ((1 - SHARE) * self.counts.moment(order) for order in (1, 2))
        return first, second - first**2


class AboveZero:
    def __init__(self, counts):
        self.counts, self.share = counts, counts.sf(0)

    def logpmf(self, z):
        return self.counts.logpmf(z) - np.log(self.share)

    def cdf(self, z):
        return np.maximum(1 - self.counts.sf(z) / self.share, 0)

    def stats(self):
        first, second = (self.counts.moment(order) / self.share for order in (1, 2))
        return first, second - first**2


class Compound:
    """The Tweedie as a Poisson number of gamma amounts, with every term of the series summed outright."""

    def __init__(self, mean, dispersion, power, terms=400):
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        self.shape, self.scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
        number = np.arange(1, terms)[:, None]
        self.chances = stats.poisson.logpmf(number, self.rate)
        self.sums = stats.gamma(number * self.shape, scale=self.scale)

    def logpdf(self, z):
        series = special.logsumexp(self.chances + self.sums.logpdf(np.where(z > 0, z, 1)), axis=0)
        return np.where(z > 0, series, -self.rate)

    def cdf(self, z):
        return np.exp(-self.rate) * (z >= 0) + np.sum(np.exp(self.chances) * self.sums.cdf(z), axis=0)

    def stats(self):
        amount = stats.gamma(self.shape, scale=self.scale)
        return self.rate * amount.mean(), self.rate * amount.moment(2)


NEGATIVE_BINOMIAL = stats.nbinom(1 / D, 1 / (1 + D * MEAN))
KNOWN = {
    "gamma": ({}, stats.gamma(1 / D, scale=D * MEAN)),
    "tweedie": ({"power": 1.4}, Compound(MEAN, D, 1.4)),
    "beta": ({}, stats.beta(CHANCE / D, (1 - CHANCE) / D)),
    "beta_binomial": ({}, stats.betabinom(6, CHANCE / D, (1 - CHANCE) / D)),
    "student_t": ({"df": DF}, stats.t(DF, ETA, np.sqrt(D))),
    "zero_inflated_poisson": ({"zero_probability": SHARE}, Inflated(stats.poisson(MEAN))),
    "zero_inflated_negative_binomial": ({"zero_probability": SHARE}, Inflated(NEGATIVE_BINOMIAL)),
    "hurdle_lognormal": ({}, stats.lognorm(np.sqrt(D), scale=MEAN * np.exp(-D / 2))),
    "truncated_poisson": ({}, AboveZero(stats.poisson(MEAN))),
    "truncated_negative_binomial": ({}, AboveZero(NEGATIVE_BINOMIAL)),
}


@pytest.fixture(params=KNOWN)
def case(request):
    values, known = KNOWN[request.param]
    family = find_family(request.param).at(dispersion=D, **values)
    return family, RESPONSES.get(family.support if family.hurdle else family.whole_support, COUNTS), known


def test_density_distribution_and_moments(case):
    family, z, known = case
    density = known.logpmf(z) if family.support in DISCRETE else known.logpdf(z)
    np.testing.assert_allclose(
        family.loglik(z, TRIALS, ETA) + family.constant(z, TRIALS), density, atol=1e-10
    )
    for each in (z, z - 1):
        np.testing.assert_allclose(family.cdf(each, TRIALS, ETA), known.cdf(each), atol=1e-12)
    mean = family.inverse_link(ETA)
    moments = mean * (TRIALS if family.support == "successes" else 1), family.variance(TRIALS, ETA)
    np.testing.assert_allclose(moments, known.stats(), atol=1e-12)
    np.testing.assert_allclose(family.link(mean), ETA, atol=1e-9)
    normal = np.linspace(-9, 9, 2001)
    average = np.average(family.inverse_link(0.3 + 1.2 * normal), weights=stats.norm.pdf(normal))
    assert family.average(np.array(0.3), np.array(1.2)) == pytest.approx(average, rel=1e-6)


def test_derivatives_match_finite_differences(case):
    family, z, _ = case
    down, here, up = (family.loglik(z, TRIALS, ETA + step) for step in (-1e-4, 0, 1e-4))
    score, weight = family.derivatives(z, TRIALS, ETA)
    np.testing.assert_allclose(score, (up - down) / 2e-4, atol=1e-6)
    np.testing.assert_allclose(weight, (2 * here - up - down) / 1e-8, atol=1e-4)
    np.testing.assert_allclose(family.score(z, TRIALS, ETA), score)
    np.testing.assert_allclose(family.expanded(z, TRIALS, ETA), [here, score, weight])


@pytest.mark.parametrize("name", ["binomial", "tweedie"])
def test_a_quadrature_gets_the_same_density_and_score(name):
    family, eta = find_family(name), np.linspace(-60, 60, 481)[:, None]
    wanted = family.loglik(COUNTS, TRIALS, eta), family.derivatives(COUNTS, TRIALS, eta)[0]
    np.testing.assert_allclose(family.scored(COUNTS, TRIALS, eta), wanted, atol=1e-12)


def test_expansions_get_positive_weights_and_laplace_the_true_ones(case):
    family, z, _ = case
    eta = np.linspace(-60, 60, 481)[:, None]
    score, weight = family.derivatives(z, TRIALS, eta)
    assert all(np.isfinite(each).all() for each in (family.loglik(z, TRIALS, eta), score, weight))
    assert (weight.min() >= 0) == family.concave
    assert min(family.weighing(rule).usable(weight).min() for rule in ("steady", "floored")) >= 0
    np.testing.assert_array_equal(family.weighing("true").usable(weight), weight)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_fast_excess_equals_its_definition(case, dtype, tolerance):
    family, z, _ = case
    columns, steps = (z[:, None], TRIALS[:, None], ETA[:, None]), np.linspace(-2, 1, 7) * np.ones((11, 1))
    fast, plain = family.excess(*columns, steps.astype(dtype)), Family.excess(family, *columns, steps)
    np.testing.assert_allclose(fast.scale * fast.value, plain.value, atol=tolerance, rtol=tolerance)
    np.testing.assert_allclose(fast.scale * fast.slope, plain.slope, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("by_uniform", [False, True])
def test_samples_have_the_distribution(case, by_uniform):
    (family, _, known), rng, count = case, np.random.default_rng(0), 4000
    trials = np.tile(TRIALS if family.support == "successes" else np.ones(11), count)
    eta = np.tile(ETA, count)
    draws = (
        variate(family, trials, eta, rng.random(len(eta))) if by_uniform else family.sample(rng, trials, eta)
    )
    draws = draws.reshape(count, -1)
    for cut in np.quantile(draws, [0.05, 0.3, 0.6, 0.95], axis=0, method="lower"):
        # By the Dvoretzky–Kiefer–Wolfowitz inequality, a column strays this far with a chance of 1e-5.
        assert np.abs(np.mean(draws <= cut, axis=0) - known.cdf(cut)).max() < np.sqrt(6.1 / count)


@pytest.mark.parametrize("power", [1.001, 1.01, 1.5, 1.99, 1.999])
@pytest.mark.parametrize(("mean", "amounts"), [(0.01, 0.05), (3, 8), (50, 90), (1e4, 700), (1e8, 2e4)])
def test_the_tweedie_holds_at_extreme_powers_and_large_responses(power, mean, amounts):
    dispersion = mean ** (2 - power) / (amounts * (2 - power))
    family, known = (
        find_family("tweedie").at(dispersion=dispersion, power=power),
        Compound(mean, dispersion, power, terms=int(2 * amounts) + 400),
    )
    z = np.append(mean * np.exp(min(np.sqrt(known.stats()[1]) / mean, 1) * np.linspace(-4, 4, 7)), 0)
    ones, eta = np.ones(8), np.full(8, np.log(mean))
    # Both sums lose digits in proportion to the largest log Γ, which reaches 3e8.
    slack = 1e-9 + 1e-13 * amounts * (1 + known.shape)
    np.testing.assert_allclose(
        family.loglik(z, ones, eta) + family.constant(z, ones), known.logpdf(z), atol=slack, rtol=1e-10
    )
    np.testing.assert_allclose(family.cdf(z, ones, eta), known.cdf(z), atol=1e-9)
