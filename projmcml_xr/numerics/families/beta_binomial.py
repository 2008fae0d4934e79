"""Successes out of trials that vary more than binomial ones do."""

import numpy as np
from scipy import special

from ..parameters import Parameter
from ..rows import Array
from .base import ONE_SIDED
from .beta import BetaMean
from .binomial import Logit
from .negative_binomial import log_rising

# The distribution function adds up about this many probabilities at a time.
SUMMED_AT_ONCE = 2**18


class BetaBinomial(BetaMean):
    """Binomial, with a probability that each row draws from the beta family. d → 0 is the binomial."""

    name = "beta_binomial"
    support = "successes"

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        # A dispersion of 0.1 already doubles the variance of a dozen trials.
        return (Parameter.positive("dispersion", 0.1, (1e-7, 1e3), vague=ONE_SIDED),)

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        a, b = self.shapes(eta)
        return log_rising(a, z) + log_rising(b, trials - z) - log_rising(1 / self.dispersion, trials)

    def constant(self, z: Array, trials: Array) -> Array:
        return Logit().constant(z, trials)

    def score(self, z: Array, trials: Array, eta: Array) -> Array:
        (a, b), psi = self.shapes(eta), special.digamma
        return a * b * self.dispersion * ((psi(a + z) - psi(a)) - (psi(b + (trials - z)) - psi(b)))

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        (a, b), score = self.shapes(eta), self.score(z, trials, eta)
        bends = (special.zeta(2, s) - special.zeta(2, s + k) for s, k in ((a, z), (b, trials - z)))
        return score, (a * b * self.dispersion) ** 2 * sum(bends) - score * (b - a) * self.dispersion

    def variance(self, trials: Array, eta: Array) -> Array:
        return Logit().variance(trials, eta) * (1 + trials * self.dispersion) / (1 + self.dispersion)

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        """The sum of the probabilities on whichever side of z has fewer, as there is no closed form."""
        shape = np.broadcast_shapes(np.shape(z), np.shape(trials), np.shape(eta))
        columns = np.floor(z), trials, eta, self.dispersion
        z, trials, eta, dispersion = (np.broadcast_to(each, shape).ravel() for each in columns)
        upper = z >= trials / 2
        counts = np.maximum(np.where(upper, trials - z, z + 1), 0).astype(np.int64)
        ends, total = np.cumsum(counts), np.zeros(len(z))
        for start in range(0, int(counts.sum()), SUMMED_AT_ONCE):
            index = np.arange(start, min(start + SUMMED_AT_ONCE, ends[-1]))
            row = np.searchsorted(ends, index, side="right")
            k, n = ends[row] - 1.0 - index, trials[row]
            k = np.where(upper[row], n - k, k)
            own = self.at(dispersion=dispersion[row])  # type: ignore[arg-type]
            total += np.bincount(row, np.exp(own.loglik(k, n, eta[row]) + self.constant(k, n)), len(z))
        return np.clip(np.where(upper, 1 - total, total), 0, 1).reshape(shape)

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return rng.binomial(trials.astype(np.int64), rng.beta(*self.shapes(eta))).astype(float)
