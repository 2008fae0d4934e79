"""Each sampler against a posterior whose moments and evidence are known by quadrature."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import signal, stats

from projmcml_xr.numerics.running import Runner
from projmcml_xr.numerics.sampling import chains
from projmcml_xr.numerics.sampling.chains import Draws, random_walk
from projmcml_xr.numerics.sampling.evidence import evidence


@dataclass(frozen=True)
class Skewed:
    """Independent coordinates, each the standardised posterior of a Poisson log mean."""

    size: int
    divisible: bool = False
    signature = ()
    dtype = np.float64

    def each(self, u):
        return -3 * (np.expm1(0.4 * u) - 0.4 * u - 0.08 * u**2)

    def __call__(self, u):
        slope = -1.2 * (np.expm1(0.4 * u) - 0.4 * u)
        return Draws(u, self.each(u).sum(axis=1), slope, slope)

    def kick(self, u):
        """Rather wrong, which must cost no more than some acceptances."""
        return 1.1 * self(u).slope if self.size < 100 else self(u).slope

    @property
    def truth(self):
        """The log evidence, and a coordinate's mean and mean square."""
        u = np.linspace(-14, 14, 20_001)
        density = stats.norm.pdf(u) * np.exp(self.each(u)) * (u[1] - u[0])
        return self.size * np.log(density.sum()), u @ density / density.sum(), u**2 @ density / density.sum()


def assert_moments(u, density):
    for power, expected in zip((1, 2), density.truth[1:], strict=True):
        series = np.mean(u**power, axis=2)
        assert abs(series.mean() - expected) < 4 * chains.standard_error(series)
        assert chains.standard_error(series) < 0.03


@pytest.mark.parametrize(("choice", "size"), [("independent", 4), ("hmc", 4), ("hmc", 1500)])
def test_draws_and_evidence(choice, size):
    density, runner = Skewed(size), Runner()
    sampler = chains.start(density, choice, 16, runner, 1)
    sampler = sampler.run(density, 10, runner, 1, 6)[0]
    sampler, draws, accepted = sampler.run(density, 600 if size < 100 else 100, runner, 1, 7)
    assert sampler.name == choice
    assert 0.5 < accepted < 1
    assert_moments(draws.u, density)
    level, error = evidence(density, sampler, draws, runner, 1, 8)
    assert abs(level - density.truth[0]) < 4 * error < 1


@pytest.mark.parametrize(("size", "name"), [(2, "independent"), (500, "hmc")])
def test_the_sampler_is_chosen_by_how_normal_the_posterior_is(size, name):
    assert chains.start(Skewed(size), "auto", None, Runner(), 1).name == name


def test_grouping_chains_into_tasks_changes_nothing():
    first, second = (
        chains.start(Skewed(5, divisible), "hmc", 16, Runner(), 1) for divisible in (False, True)
    )
    np.testing.assert_array_equal(first.last.u, second.last.u)


def test_the_random_walk():
    density, rng, kept = Skewed(3), np.random.default_rng(0), []

    def log_density(u):
        return density(u).value - np.sum(u**2, axis=1) / 2

    u = rng.normal(size=(16, 3))
    value = log_density(u)
    for _ in range(3000):
        u, value, _ = random_walk(log_density, u, value, rng.normal(size=u.shape), np.log(rng.random(16)))
        kept.append(u)
    assert_moments(np.array(kept[200:]), density)


def test_effective_size_of_an_autoregression():
    series = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(20_000, 4)), axis=0)
    # Sokal: the relative error of an autocorrelation time is about √(2(2M + 1)/K), here 4% with M near 30.
    assert chains.effective_size(series) == pytest.approx(80_000 / 9, rel=0.16)
    assert chains.batch_means_error(series) == pytest.approx(np.sqrt(25 / 80_000), rel=0.16)
    assert chains.split_rhat(series) < 1.01
    assert chains.split_rhat(series + np.array([0, 0, 0, 3])) > 1.1


def test_uneven_leaps_are_rejected_far_less_often_than_even_ones(monkeypatch):
    density, rng = Skewed(4000), np.random.default_rng(0)
    state = chains.start(density, "hmc", 64, Runner(), 1).last
    randoms = rng.normal(size=state.u.shape), np.log(rng.random(64)), np.full(64, chains.PATH_ANGLE)
    uneven = chains.hamiltonian(density, state, *randoms, 4)[1].mean()
    monkeypatch.setattr(chains, "_schedule", lambda _: ([0.25] * 4, [0.125, 0.25, 0.25, 0.25, 0.125]))
    assert 1 - uneven < (1 - chains.hamiltonian(density, state, *randoms, 4)[1].mean()) / 2
