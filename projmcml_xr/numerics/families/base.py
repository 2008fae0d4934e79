"""What a response distribution must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from ..rows import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)


class Excess(NamedTuple):
    """ℓ(η + d) − ℓ(η) − ℓ′(η)d is ``scale * value``, and its derivative in d is ``scale * slope``.

    The scale, of shape (n, 1), is kept apart so that it costs nothing per draw.
    """

    scale: Array
    value: Array
    slope: Array


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response z given its linear predictor η. All methods broadcast."""

    name: ClassVar[str]
    link: ClassVar[str]
    support: ClassVar[Literal["counts", "successes", "real"]]
    dispersed: ClassVar[bool] = False

    dispersion: float = 1.0

    def at(self, dispersion: float) -> Self:
        """The same family with another dispersion."""
        return replace(self, dispersion=dispersion)

    @abstractmethod
    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        """The log density, less ``constant``."""

    @abstractmethod
    def constant(self, z: Array, trials: Array) -> Array:
        """The part of the log density that no parameter touches."""

    @abstractmethod
    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        """The score ℓ′(η) and the weight −ℓ″(η)."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The inverse link: the mean of one trial."""

    @abstractmethod
    def predictor(self, mean: Array) -> Array:
        """The link."""

    @abstractmethod
    def variance(self, trials: Array, eta: Array) -> Array:
        """The variance of the response."""

    @abstractmethod
    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        """P(response ≤ z)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        """One response for each η."""

    def guess(self, z: Array, trials: Array) -> Array:
        """A finite η near each response, from which to start."""
        if self.support == "real":
            return self.predictor(z)
        return self.predictor((z + 0.5) / (trials + 1) if self.support == "successes" else z + 0.1)

    def average(self, eta: Array, sd: Array) -> Array:
        """E[mean(η + sd·ε)] for a standard normal ε."""
        total = sum(
            weight * self.mean(eta + node * sd) for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        return total / _WEIGHTS.sum()

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        """The log density above its tangent at η, for columns (n, 1) and steps (n, K).

        Override this where the difference has a closed form: it is the inner loop of every fit.
        """
        moved = eta + step
        score = self.derivatives(z, trials, eta)[0]
        value = self.loglik(z, trials, moved) - self.loglik(z, trials, eta) - score * step
        return Excess(np.ones_like(eta), value, self.derivatives(z, trials, moved)[0] - score)
