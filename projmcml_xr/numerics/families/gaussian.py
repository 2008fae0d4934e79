"""Measurements with normal errors."""

import numpy as np
from scipy import special

from ..rows import Array
from .base import Excess, Family


class Gaussian(Family):
    """Mean η; the dispersion is the error variance."""

    name = "gaussian"
    link_name = "identity"
    support = "real"
    dispersed = True
    quadratic = True

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return -((z - eta) ** 2 / self.dispersion + np.log(self.dispersion)) / 2

    def constant(self, z: Array, trials: Array) -> Array:
        return np.full_like(z, -np.log(2 * np.pi) / 2)

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        score = (z - eta) / self.dispersion
        return score, np.full_like(score, 1 / self.dispersion)

    def revised(self, z: Array, eta: Array) -> dict[str, Array]:
        return {"dispersion": (z - eta) ** 2}

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    def average(self, eta: Array, sd: Array) -> Array:
        return eta

    def variance(self, trials: Array, eta: Array) -> Array:
        return np.full_like(eta, self.dispersion)

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        return special.ndtr((z - eta) / np.sqrt(self.dispersion))

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return rng.normal(eta, np.sqrt(self.dispersion))

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        sd = np.asarray(np.sqrt(self.dispersion), step.dtype)
        step = step / sd  # keeps float32 in range whatever the response's units
        return Excess(-np.ones_like(eta), step**2 / 2, step / sd)
