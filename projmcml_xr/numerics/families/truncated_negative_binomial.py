"""Negative binomial counts without their zeros, alone or as the positive part of a hurdle model."""

import numpy as np

from ..parameters import Parameter
from ..rows import Array
from .base import Nonconcave
from .negative_binomial import NegativeBinomial
from .truncated import Truncated


class TruncatedNegativeBinomial(Truncated, Nonconcave):
    """A negative binomial count, given that it is not zero."""

    name = "truncated_negative_binomial"
    dispersed = True

    @property
    def counts(self) -> NegativeBinomial:
        return NegativeBinomial(self.dispersion)

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        return self.counts.parameters(scale)

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        """The first event of a Poisson process with a gamma rate, the rate given that, and then the rest."""
        d = self.dispersion
        spent = np.expm1(-d * np.log1p(-rng.random(np.shape(eta)) * self._nonzero(eta))) / d
        multiple = rng.gamma(1 / d + 1, 1 / (1 / d + spent))
        return 1.0 + rng.poisson(multiple * np.maximum(np.exp(eta) - spent, 0))


class HurdleNegativeBinomial(TruncatedNegativeBinomial):
    name = "hurdle_negative_binomial"
    hurdle = True
