"""What the zero-inflated families share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..parameters import Boundary, Logit, Parameter
from ..rows import Array
from .base import ONE_SIDED, Family, Nonconcave

# The logit of the probability starts at a fifth, and is limited to what a billion rows could show. Outside
# the responsive values the likelihood is nearly flat in it.
START, LIMITS, LIVELY = -1.4, (-20.0, 12.0), (-4.0, 4.0)

_ADVICE: dict[Boundary, str] = {
    "low": "{names} at or near the boundary of zero, with no confident interval: there are no more zeros "
    "than the counts explain. The family without zero inflation fits about as well.",
}


@dataclass(frozen=True)
class ZeroInflated(Nonconcave):
    """Zero with the probability π, and otherwise a count of mean exp(η). The mean is (1 − π)·exp(η)."""

    link_name = "log"
    support = "counts"

    zero_probability: float = 0.2

    @property
    @abstractmethod
    def counts(self) -> Family:
        """The family of the counts."""

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        share = Logit(whole=False)
        own = Parameter(
            "zero_probability", START, *LIMITS, share, vague=ONE_SIDED, advice=_ADVICE, responsive=LIVELY
        )
        return *self.counts.parameters(scale), own

    def revised(self, z: Array, eta: Array) -> dict[str, Array]:
        return {"zero_probability": 1 - self._counted(z, np.ones_like(z), eta)}

    def _counted(self, z: Array, trials: Array, eta: Array) -> Array:
        """The probability that the response came from the counts."""
        odds = self.counts.loglik(np.zeros(()), trials, eta) - special.logit(self.zero_probability)
        return np.where(z > 0, 1.0, special.expit(odds))

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        counted = np.log1p(-self.zero_probability) + self.counts.loglik(z, trials, eta)
        with np.errstate(divide="ignore"):
            return np.where(z > 0, counted, np.logaddexp(np.log(self.zero_probability), counted))

    def constant(self, z: Array, trials: Array) -> Array:
        return self.counts.constant(z, trials)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        share, (score, weight) = self._counted(z, trials, eta), self.counts.derivatives(z, trials, eta)
        return share * score, share * weight - (share * score) * ((1 - share) * score)

    def inverse_link(self, eta: Array) -> Array:
        return (1 - self.zero_probability) * np.exp(eta)

    def link(self, mean: Array) -> Array:
        return np.log(mean / (1 - self.zero_probability))

    def guess(self, z: Array, trials: Array) -> Array:
        return self.counts.guess(z, trials)

    def average(self, eta: Array, sd: Array) -> Array:
        return self.inverse_link(eta + sd**2 / 2)

    def variance(self, trials: Array, eta: Array) -> Array:
        share = self.zero_probability
        return (1 - share) * (self.counts.variance(trials, eta) + share * np.exp(2 * eta))

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        share = self.zero_probability
        return np.where(z < 0, 0.0, share + (1 - share) * self.counts.cdf(z, trials, eta))

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return self.counts.sample(rng, trials, eta) * (rng.random(np.shape(eta)) >= self.zero_probability)
