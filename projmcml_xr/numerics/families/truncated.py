"""What the families of counts that cannot be zero share."""

from abc import abstractmethod

import numpy as np

from ..rows import Array
from .base import Family, Support

# Below this η the chance of a count above zero would underflow. The law there is that of a certain one.
LEAST_LOG_MEAN = -300.0
# The link is found by so many of Newton's steps on a function that is nearly linear, which reach rounding. It
# cannot tell a mean from 1 if they differ by less than the second number.
LINK_STEPS, LEAST_EXCESS = 6, 1e-10


class Truncated(Family):
    """A count of mean exp(η), given that it is not zero. The mean is exp(η) / (1 − p₀), for p₀ = P(zero)."""

    link_name = "log"
    support = "counts"

    @property
    def whole_support(self) -> Support:
        return "counts" if self.hurdle else "positive counts"

    @property
    @abstractmethod
    def counts(self) -> Family:
        """The family of the counts before truncation."""

    def _nonzero(self, eta: Array) -> Array:
        """1 − p₀."""
        return -np.expm1(self.counts.loglik(np.zeros(()), np.ones(()), np.maximum(eta, LEAST_LOG_MEAN)))

    def _correction(self, eta: Array) -> tuple[Array, Array]:
        """What −log(1 − p₀) adds to the score and to the weight."""
        at = np.zeros(()), np.ones(()), np.maximum(eta, LEAST_LOG_MEAN)
        log_zero, (score, weight) = self.counts.loglik(*at), self.counts.derivatives(*at)
        odds = np.exp(log_zero) / -np.expm1(log_zero)
        return odds * score, odds * weight - odds * score * (score + odds * score)

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return self.counts.loglik(z, trials, np.maximum(eta, LEAST_LOG_MEAN)) - np.log(self._nonzero(eta))

    def constant(self, z: Array, trials: Array) -> Array:
        return self.counts.constant(z, trials)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        (score, weight), added = self.counts.derivatives(z, trials, eta), self._correction(eta)
        # Where a count of one is nearly certain the two weights cancel, and rounding can leave either sign.
        return score + added[0], np.maximum(weight + added[1], 0 if self.concave else -np.inf)

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(np.maximum(eta, LEAST_LOG_MEAN)) / self._nonzero(eta)

    def link(self, mean: Array) -> Array:
        """Newton's method on log(mean − 1). No η gives a mean of 1 or less, so there it is −∞."""
        excess = np.log(np.clip(mean - 1, LEAST_EXCESS, np.exp(-LEAST_LOG_MEAN)))
        eta = excess - np.log1p(self.dispersion * self.dispersed)
        for _ in range(LINK_STEPS):
            found = self.inverse_link(eta)
            eta = eta + (excess - np.log(found - 1)) * (found - 1) / (found * (1 + self._correction(eta)[0]))
        return np.where(mean > 1, eta, -np.inf)

    def guess(self, z: Array, trials: Array) -> Array:
        return np.log(np.maximum(z, 1) - 0.5)

    def variance(self, trials: Array, eta: Array) -> Array:
        eta, mean = np.maximum(eta, LEAST_LOG_MEAN), self.inverse_link(eta)
        return np.maximum(
            self.counts.variance(trials, eta) / self._nonzero(eta) + mean * (np.exp(eta) - mean), 0
        )

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        above = (1 - self.counts.cdf(z, trials, eta)) / self._nonzero(eta)
        return np.where(z < 1, 0.0, np.clip(1 - above, 0, 1))
