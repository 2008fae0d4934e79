"""Measurements with heavy-tailed errors."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..parameters import Boundary, Parameter
from ..rows import Array
from .base import Nonconcave

# Above the upper limit no amount of data tells the errors from normal ones. Outside the responsive values the
# likelihood is a poor guide to where a climb should go.
DF_START, DF_LIMITS, DF_LIVELY = 5.0, (0.3, 1e4), (1.0, 30.0)

_ADVICE: dict[Boundary, str] = {
    "low": "{names} at its lower boundary, with no interval. Check whether many responses share one value.",
    "high": "{names} at its upper boundary, with no interval: the errors' tails are no heavier than normal "
    "ones. family='gaussian' fits about as well.",
}


@dataclass(frozen=True)
class StudentT(Nonconcave):
    """η plus √d times a Student's t with `df` degrees of freedom, where d is the dispersion."""

    name = "student_t"
    link_name = "identity"
    support = "real"
    dispersed = True

    df: float = DF_START

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        responsive = tuple(np.log(DF_LIVELY).tolist())
        df = Parameter.positive("df", DF_START, DF_LIMITS, advice=_ADVICE, responsive=responsive)
        return *super().parameters(scale), df

    def revised(self, z: Array, eta: Array) -> dict[str, Array]:
        return {"dispersion": (self.df + 1) * (z - eta) ** 2 / (self.df + (z - eta) ** 2 / self.dispersion)}

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        width = self.df * self.dispersion
        level = special.betaln(self.df / 2, 0.5) + np.log(width) / 2
        return -(self.df + 1) / 2 * np.log1p((z - eta) ** 2 / width) - level

    def constant(self, z: Array, trials: Array) -> Array:
        return np.zeros_like(z)

    def score(self, z: Array, trials: Array, eta: Array) -> Array:
        return (self.df + 1) * (z - eta) / (self.df * self.dispersion + (z - eta) ** 2)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        width, square = self.df * self.dispersion, (z - eta) ** 2
        pull = (self.df + 1) / (width + square)
        return pull * (z - eta), pull * (width - square) / (width + square)

    def usable(self, weight: Array) -> Array:
        """Steady weights are Fisher's, the mean of the true ones (Lange, Little and Taylor 1989).

        The true weight passes through zero just where the score is greatest. A quadratic there would promise
        a gain without limit, and a search would move the dispersion so as to claim it.
        """
        if self.rule != "steady":
            return super().usable(weight)
        return np.full_like(weight, (self.df + 1) / ((self.df + 3) * self.dispersion))

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    def average(self, eta: Array, sd: Array) -> Array:
        return eta

    def variance(self, trials: Array, eta: Array) -> Array:
        return np.full_like(eta, self.dispersion * self.df / (self.df - 2) if self.df > 2 else np.inf)

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        return special.stdtr(self.df, (z - eta) / np.sqrt(self.dispersion))

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return eta + np.sqrt(self.dispersion) * rng.standard_t(self.df, np.shape(eta))

    def from_uniform(self, trials: Array, eta: Array, uniform: Array) -> Array:
        return eta + np.sqrt(self.dispersion) * special.stdtrit(self.df, uniform)
