"""Each row's quadratic by expectation propagation (Minka 2001; Rasmussen and Williams 2006, section 3.6).

Expanding a row's log density at the mode ignores how uncertain its η is, which for presences and small counts
leaves variances far too low. Here the quadratic is chosen so that, multiplied by the normal law that all the
other rows give η (the cavity), it yields the same mass, mean and variance as the true density does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..families import Family
from ..rows import Array

# The trapezoid rule over ±8 standard deviations. On a normal integrand 32 nodes are exact to rounding.
REACH, NODES = 8.0, np.linspace(0, 1, 32)
# A log density bends within about this distance of the η that suits its response, so nodes gather there.
BEND = 2.0
# A cavity is at most this many times as wide, in variance, as the marginal. Rounding could make it negative.
WIDEST = 1e8
# The variance of a row that no term touches.
LEAST_VARIANCE = 1e-14


class Cavities(NamedTuple):
    """For each row: the cavity's mean and variance, and the marginal's, which places the quadrature."""

    mean: Array
    variance: Array
    marginal_mean: Array
    marginal_variance: Array


@dataclass(frozen=True)
class RowQuadratics:
    """Each row's log density as value + score·(η − at) − weight·(η − at)²/2."""

    at: Array
    value: Array
    score: Array
    weight: Array

    def about(self, eta: Array) -> "RowQuadratics":
        """The same quadratics, written about another η."""
        step = eta - self.at
        value = self.value + step * (self.score - self.weight * step / 2)
        return RowQuadratics(eta, value, self.score - self.weight * step, self.weight)

    def removed_from(self, mean: Array, variance: Array) -> Cavities:
        """The cavities, given each row's marginal law."""
        variance = np.maximum(variance, LEAST_VARIANCE)
        cavity = variance / np.maximum(1 - self.weight * variance, 1 / WIDEST)
        return Cavities(mean - cavity * self.about(mean).score, cavity, mean, variance)


def matched(family: Family, z: Array, trials: Array, weights: Array, cavities: Cavities) -> RowQuadratics:
    """The quadratics that match the moments of cavity × density^weight, for columns of shape (n,).

    1. Nodes are evenly spaced in asinh((η − bend) / BEND), so that they resolve both a wide normal and the
       wall that a presence or a zero puts across it.
    2. The quadratic's derivative is the regression of the score ℓ′ on η under the tilted law. By Stein's
       identity that matches the mean and the variance. Unlike a difference of precisions, it loses no digits.
    3. Its level makes the mass match.
    """
    bend, half = family.guess(z, trials), REACH * np.sqrt(cavities.marginal_variance)
    low, high = (np.arcsinh((cavities.marginal_mean + side * half - bend) / BEND) for side in (-1, 1))
    grown = np.exp(low + (high - low) * NODES[:, None])
    eta, widths = bend + BEND / 2 * (grown - 1 / grown), grown + 1 / grown
    logs = weights * family.loglik(z, trials, eta) - (eta - cavities.mean) ** 2 / (2 * cavities.variance)
    top = logs.max(axis=0)
    share = np.exp(logs - top) * widths
    mass = share.sum(axis=0)
    share /= mass
    mass *= BEND / 2 * (high - low) * NODES[1] / np.sqrt(2 * np.pi * cavities.variance)

    scores = np.where(share > 0, weights * family.derivatives(z, trials, eta)[0], 0)
    mean, score = np.einsum("qi,qi->i", share, eta), np.einsum("qi,qi->i", share, scores)
    eta -= mean
    share *= eta
    spread = np.maximum(np.einsum("qi,qi->i", share, eta), LEAST_VARIANCE)
    weight = np.maximum(-np.einsum("qi,qi->i", share, scores - score) / spread, 0)

    unlevelled = RowQuadratics(mean, np.zeros(len(z)), score, weight).about(cavities.mean)
    shrink = 1 + weight * cavities.variance
    own = unlevelled.value + (unlevelled.score**2 * cavities.variance / shrink - np.log(shrink)) / 2
    return RowQuadratics(mean, top + np.log(mass) - own, score, weight)
