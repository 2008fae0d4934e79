"""The likelihood of one block of rows: all that a pass computes. Coefficients here are a design's own."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..families import Excess, Family
from ..rows import Array, Rows
from ..running import Recent
from .columns import Design

# Each row's quadratic by expectation propagation (Minka 2001; Rasmussen and Williams 2006, section 3.6).
#
# Expanding a row's log density at the mode ignores how uncertain its η is, which for presences and small
# counts leaves variances far too low. Here the quadratic is chosen so that, multiplied by the normal law that
# all the other rows give η (the cavity), it yields the same mass, mean and variance as the true density does.

# The trapezoid rule over ±8 standard deviations. On a normal integrand 32 nodes are exact to rounding.
REACH, NODES = 8.0, np.linspace(0, 1, 32)
# A log density bends within about this many of its family's units of the η that suits its response, so nodes
# gather there.
BEND = 2.0
# A cavity is at most this many times as wide, in variance, as the marginal. Rounding could make it negative.
WIDEST = 1e8
# Rows matched at once, whose nodes then stay in the cache.
MATCHED_AT_ONCE = 1024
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
    width = BEND * family.unit
    low, high = (np.arcsinh((cavities.marginal_mean + side * half - bend) / width) for side in (-1, 1))
    grown = np.exp(low + (high - low) * NODES[:, None])
    shrunk = 1 / grown
    eta = bend + width / 2 * (grown - shrunk)
    logs, scores = family.scored(z, trials, eta)
    logs = weights * logs - (eta - cavities.mean) ** 2 * (0.5 / cavities.variance)
    top = logs.max(axis=0)
    share = np.exp(logs - top) * (grown + shrunk)
    mass = share.sum(axis=0)
    share *= 1 / mass
    mass *= width / 2 * (high - low) * NODES[1] / np.sqrt(2 * np.pi * cavities.variance)

    scores = np.where(share > 0, weights * scores, 0)
    mean, score = np.einsum("qi,qi->i", share, eta), np.einsum("qi,qi->i", share, scores)
    eta -= mean
    share *= eta
    spread = np.maximum(np.einsum("qi,qi->i", share, eta), LEAST_VARIANCE)
    weight = -np.einsum("qi,qi->i", share, scores - score) / spread
    weight = np.maximum(family.weighing("floored").usable(weight), 0)

    unlevelled = RowQuadratics(mean, np.zeros(len(z)), score, weight).about(cavities.mean)
    shrink = 1 + weight * cavities.variance
    own = unlevelled.value + (unlevelled.score**2 * cavities.variance / shrink - np.log(shrink)) / 2
    return RowQuadratics(mean, top + np.log(mass) - own, score, weight)


# The step in η for the third derivative, which families need not supply. Its relative error is 1e-9.
THIRD_DERIVATIVE_STEP = 1e-4


@dataclass(frozen=True)
class Observation:
    """How a response arises from the linear predictor: through an integrated effect, if any, and the family.

    Attributes
    ----------
    variance : float
        That of the effect.
    joint : bool
        Take each effect at its mode, as the Laplace approximation does, instead of integrating it out.
    """

    family: Family
    variance: float = 0.0
    joint: bool = False

    @property
    def quadratic(self) -> bool:
        return self.family.quadratic and not self.variance

    @property
    def rescalable(self) -> bool:
        return self.family.rescalable and not self.variance


@dataclass(frozen=True)
class Block:
    """Columns of `rows` with their design, in the design's order. On its padding, `weights` is zero."""

    # Whether a row's link is linear in the coefficients, and about how many designs' rows make it up.
    linear: ClassVar[bool] = True
    parts: ClassVar[int] = 1

    design: Design
    response: Array
    trials: Array
    offset: Array
    weights: Array
    rows: Rows
    _predictors: Recent[Array] = field(default_factory=lambda: Recent(1), init=False, repr=False)
    _matched: Recent[RowQuadratics] = field(default_factory=lambda: Recent(1), init=False, repr=False)

    @classmethod
    def of(cls, rows: Rows, design: Design) -> Self:
        weights, offset = design.arrange(rows.weights), design.arrange(rows.offset)
        response, trials = design.arrange(rows.response), design.arrange(rows.trials)
        if not (real := weights > 0).all():  # the padding repeats a response, as zero need not have a density
            response, trials = (
                np.where(real, response, rows.response[0]),
                np.where(real, trials, rows.trials[:1]),
            )
        return cls(design, response, trials, offset, weights, rows)

    def predictor(self, centre: Array) -> Array:
        """η at a coefficient vector. The last one is kept, as a sampler asks for it at every step."""
        eta = self._predictors.get(key := centre.tobytes())
        return self._predictors.put(key, self.offset + self.design.times(centre)) if eta is None else eta

    def curvature(self, observation: Observation, centre: Array, cavities: Array | None) -> tuple[Any, ...]:
        """Sums over the rows, at the centre.

        They are the log-likelihood and its score; what the rows' quadratics have beyond those two; the
        quadratics' summed weight; and the three parts of their Gram matrix.
        """
        true = used = self._taylor(observation.family, centre)
        value, score = true.value.sum(), self.design.collect(true.score)
        beyond = 0.0, np.zeros(len(score))
        if cavities is not None:
            used = self.quadratics(observation.family, centre, cavities).about(true.at)
            beyond = used.value.sum() - value, self.design.collect(used.score) - score
        return value, score, *beyond, used.weight.sum(), *self.design.gram(used.weight)

    def excess(self, observation: Observation, centre: Array, steps: Array) -> tuple[Array, Array]:
        """The log-likelihood above its tangent plane at the centre, and its gradient, for steps (q, K)."""
        columns = (self.response, self.trials, self.predictor(centre), self.weights)
        z, trials, eta, weights = (column[:, None] for column in columns)

        def excess_of(rows: slice | Array, draws: slice, step: Array) -> Excess:
            scale, value, slope = observation.family.excess(z[rows], trials[rows], eta[rows], step)
            return Excess(scale * weights[rows], value, slope)

        return self.design.sweep(steps, excess_of)

    def determinant_gradient(self, observation: Observation, centre: Array, root: Array) -> tuple[Array]:
        """The gradient in the centre of Laplace's term −½ log det, given a root of the covariance."""
        change = self.weight_slope(observation.family, self.predictor(centre))
        return (self.design.collect(-change * self.design.variances(root) / 2),)

    def marginals(
        self, observation: Observation, centre: Array, cavities: Array | None, mean: Array, root: Array
    ) -> tuple[list[Array]]:
        """By row, when the coefficients have this mean and covariance root: the position, the four columns of
        the new `Cavities`, and the score and the weight of the row's present quadratic."""
        used = self.quadratics(observation.family, centre, cavities)
        found = used.removed_from(self.offset + self.design.times(mean), self.design.variances(root))
        columns = (*found, used.about(found.marginal_mean).score, used.weight)
        return ([np.array([self.rows.position, *map(self.design.restore, columns)])],)

    def weight_slope(self, family: Family, eta: Array) -> Array:
        """dw/dη."""
        step = THIRD_DERIVATIVE_STEP * family.unit
        up, down = (family.derivatives(self.response, self.trials, eta + each)[1] for each in (step, -step))
        return self.weights * (family.usable(up) - family.usable(down)) / (2 * step)

    def redrawn(self, observation: Observation, coefficients: Array, rng: np.random.Generator) -> Self:
        """The same rows with responses drawn at these coefficients."""
        eta = self.offset + self.design.times(coefficients)
        return replace(self, response=observation.family.sample(rng, self.trials, eta))

    def _taylor(self, family: Family, centre: Array) -> RowQuadratics:
        value, score, weight = family.expanded(self.response, self.trials, eta := self.predictor(centre))
        return RowQuadratics(eta, *(self.weights * each for each in (value, score, family.usable(weight))))

    def quadratics(self, family: Family, centre: Array, cavities: Array | None) -> RowQuadratics:
        """Taylor's at the centre, or those matched to `cavities`, which are listed by position."""
        if cavities is None:
            return self._taylor(family, centre)
        own = cavities[:, self.rows.position]
        if (known := self._matched.get(key := (family, own.tobytes()))) is not None:
            return known
        z, trials, weights = map(self.design.restore, (self.response, self.trials, self.weights))
        runs = (slice(start, start + MATCHED_AT_ONCE) for start in range(0, len(z), MATCHED_AT_ONCE))
        parts = (matched(family, z[run], trials[run], weights[run], Cavities(*own[:, run])) for run in runs)
        found = np.hstack([list(vars(part).values()) for part in parts])
        return self._matched.put(key, RowQuadratics(*map(self.design.arrange, found)))
