"""Poisson counts without their zeros, alone or as the positive part of a hurdle model."""

import numpy as np

from ..rows import Array
from .poisson import Poisson
from .truncated import Truncated


class TruncatedPoisson(Truncated):
    """A Poisson count, given that it is not zero."""

    name = "truncated_poisson"

    @property
    def counts(self) -> Poisson:
        return Poisson()

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        """The first event of a Poisson process that has one, and then those in the time that is left."""
        spent = -np.log1p(-rng.random(np.shape(eta)) * self._nonzero(eta))
        return 1.0 + rng.poisson(np.maximum(np.exp(eta) - spent, 0))


class HurdlePoisson(TruncatedPoisson):
    name = "hurdle_poisson"
    hurdle = True
