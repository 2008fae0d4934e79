"""Successes out of trials, under three links."""

import numpy as np
from scipy import special

from ..rows import Array
from .base import Excess, Family
from .exponentials import expm1, log1p

# At this logit the rarer outcome has a chance of 1e-13.
CERTAIN = 30.0


class Binomial(Family):
    """ℓ = z log p + (trials − z) log(1 − p)."""

    name = "binomial"
    support = "successes"

    def constant(self, z: Array, trials: Array) -> Array:
        return special.gammaln(trials + 1) - special.gammaln(z + 1) - special.gammaln(trials - z + 1)

    def variance(self, trials: Array, eta: Array) -> Array:
        chance = self.inverse_link(eta)
        return trials * chance * (1 - chance)

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        inside = special.betainc(np.maximum(trials - z, 1), np.maximum(z, 0) + 1, 1 - self.inverse_link(eta))
        return np.where(z < 0, 0.0, np.where(z >= trials, 1.0, inside))

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return rng.binomial(trials.astype(np.int64), self.inverse_link(eta)).astype(float)


class Logit(Binomial):
    """p = 1 / (1 + exp(−η))."""

    link_name = "logit"

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return z * eta - trials * softplus(eta)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        small = np.exp(-np.abs(eta))
        return self.score(z, trials, eta), trials * small / (1 + small) ** 2

    def score(self, z: Array, trials: Array, eta: Array) -> Array:
        return z - trials * self.inverse_link(eta)

    def scored(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        small, above = np.exp(-np.minimum(np.abs(eta), 700)), eta > 0
        value = z * eta - trials * (eta * above + log1p(small))
        return value, z - trials * np.maximum(small, above) / (1 + small)

    def inverse_link(self, eta: Array) -> Array:
        most = 80 if np.result_type(eta) == np.float32 else 700  # exp slows down well before it overflows
        return 1 / (1 + np.exp(np.clip(-eta, -most, most)))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        # The density is symmetric about η = 0. Working from the rarer outcome keeps log1p away from −1.
        side = np.where(eta > 0, -1, 1).astype(step.dtype)
        rare = self.inverse_link(-np.minimum(np.abs(eta), CERTAIN)).astype(step.dtype)
        step = side * step
        # Beyond certainty a row only has further to go before its wall, and exp would overflow on the way.
        beyond = np.maximum(np.abs(eta) - CERTAIN, 0).astype(step.dtype)
        growth = rare * expm1(np.maximum(step - beyond, -CERTAIN) if beyond.any() else step)
        value = log1p(growth) - rare * step
        return Excess(-trials, value, side * (1 - rare) * growth / (1 + growth))


class Probit(Binomial):
    """p = Φ(η)."""

    link_name = "probit"

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return z * special.log_ndtr(eta) + (trials - z) * special.log_ndtr(-eta)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        up, down = (np.sqrt(2 / np.pi) / special.erfcx(-side / np.sqrt(2)) for side in (eta, -eta))
        return z * up - (trials - z) * down, z * up * (up + eta) + (trials - z) * down * (down - eta)

    def inverse_link(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def average(self, eta: Array, sd: Array) -> Array:
        return special.ndtr(eta / np.sqrt(1 + sd**2))


class Cloglog(Binomial):
    """p = 1 − exp(−exp(η))."""

    link_name = "cloglog"

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return z * np.log(self.inverse_link(eta)) - (trials - z) * _rate(eta)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        rate = _rate(eta)
        up = rate * np.exp(-rate) / -np.expm1(-rate)
        return z * up - (trials - z) * rate, z * up * np.maximum(up + rate - 1, 0) + (trials - z) * rate

    def inverse_link(self, eta: Array) -> Array:
        return -np.expm1(-_rate(eta))

    def link(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))


def softplus(x: Array) -> Array:
    """log(1 + exp(x)), without overflow."""
    return np.maximum(x, 0) + log1p(np.exp(-np.abs(x)))


def _rate(eta: Array) -> Array:
    return np.exp(np.clip(eta, -300, 300))
