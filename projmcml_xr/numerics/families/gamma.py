"""Positive measurements whose spread grows in proportion to their mean."""

import numpy as np
from scipy import special

from ..rows import Array
from .base import Excess, LogMean
from .exponentials import expm1


class Gamma(LogMean):
    """Variance dμ², with d the dispersion. The shape is 1/d."""

    name = "gamma"
    support = "positive"
    dispersed = True

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        shape, ratio = 1 / self.dispersion, np.log(z) - eta
        return shape * (ratio - np.expm1(ratio)) + (shape * (np.log(shape) - 1) - special.gammaln(shape))

    def constant(self, z: Array, trials: Array) -> Array:
        return -np.log(z)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        weight = z * np.exp(-eta) / self.dispersion
        return weight - 1 / self.dispersion, weight

    def variance(self, trials: Array, eta: Array) -> Array:
        return self.dispersion * np.exp(2 * eta)

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        return special.gammainc(1 / self.dispersion, np.maximum(z, 0) * np.exp(-eta) / self.dispersion)

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return _above_zero(rng.gamma(1 / self.dispersion, self.dispersion * np.exp(eta)))

    def from_uniform(self, trials: Array, eta: Array, uniform: Array) -> Array:
        return _above_zero(special.gammaincinv(1 / self.dispersion, uniform) * self.dispersion * np.exp(eta))

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        fall = expm1(-step)
        return Excess(-z * np.exp(-eta) / self.dispersion, fall + step, -fall)


def _above_zero(values: Array) -> Array:
    """With a small shape a draw can underflow to zero, which has no density."""
    return np.maximum(values, np.finfo(float).tiny)
