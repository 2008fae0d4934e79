"""Counts with variance equal to the mean."""

import numpy as np
from scipy import special

from ..rows import Array
from .base import Excess, LogMean
from .exponentials import expm1


class LogLink(LogMean):
    """Counts whose mean is μ = exp(η)."""

    support = "counts"

    def constant(self, z: Array, trials: Array) -> Array:
        return -special.gammaln(z + 1)


class Poisson(LogLink):
    """ℓ = zη − μ."""

    name = "poisson"

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return z * eta - np.exp(eta)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return z - mean, mean

    def expanded(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array, Array]:
        score, mean = self.derivatives(z, trials, eta)
        return z * eta - mean, score, mean

    def variance(self, trials: Array, eta: Array) -> Array:
        return np.exp(eta)

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        return np.where(z < 0, 0.0, special.pdtr(np.maximum(z, 0), np.exp(eta)))

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return rng.poisson(np.exp(eta)).astype(float)

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        growth = expm1(step)
        return Excess(-np.exp(eta), growth - step, growth)


def poisson_quantile(mean: Array, level: Array) -> Array:
    """The least count whose distribution function reaches `level`, in steps of one from a close guess."""
    mean, level = np.broadcast_arrays(mean, level)
    normal = special.ndtri(level)
    # Cornish and Fisher's expansion is within a few counts, whatever the mean.
    count = np.maximum(np.rint(mean + normal * np.sqrt(mean) + (normal**2 - 1) / 6), 0)
    exact = mean < 2.0**52  # beyond this, adding one changes nothing
    while (short := exact & (special.pdtr(count, mean) < level)).any():
        count += short
    while (over := exact & (count > 0) & (special.pdtr(np.maximum(count - 1, 0), mean) >= level)).any():
        count -= over
    return count
