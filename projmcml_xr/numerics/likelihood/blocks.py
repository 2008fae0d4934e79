"""The likelihood of one block of rows: all that a pass computes."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..families import Family
from ..rows import Array, Rows
from .designs import Design


@dataclass(frozen=True)
class Observation:
    """How a response arises from the linear predictor: through a nugget, if any, and then the family.

    `joint` takes each site's nugget effect at its mode, as the Laplace approximation does, instead of
    integrating it out.
    """

    family: Family
    nugget: float = 0.0
    joint: bool = False


@dataclass(frozen=True)
class Block:
    """Rows with their design. `present` is zero on the design's padding."""

    design: Design
    response: Array
    trials: Array
    offset: Array
    present: Array
    identity: int
    _last: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, rows: Rows, design: Design) -> Self:
        """Put rows in the design's order."""
        columns = (rows.response, rows.trials, rows.offset, np.ones(len(rows)))
        response, trials, offset, present = map(design.arrange, columns)
        return cls(design, response, trials, offset, present, int(rows.position[0]))

    def predictor(self, centre: Array) -> Array:
        """η at a coefficient vector. The last one is kept, as a sampler asks for it at every step."""
        key = centre.tobytes()
        eta = self._last.get(key)
        if eta is None:
            eta = self.offset + self.design.times(centre)
            self._last.clear()
            self._last[key] = eta
        return eta

    def curvature(self, observation: Observation, centre: Array) -> tuple[Any, ...]:
        """The log-likelihood, the summed weight, the score and the three parts of the Gram matrix."""
        family, eta = observation.family, self.predictor(centre)
        score, weight = family.derivatives(self.response, self.trials, eta)
        value = self.present @ family.loglik(self.response, self.trials, eta)
        return value, self.present @ weight, self.design.collect(score), *self.design.gram(weight)

    def excess(self, observation: Observation, centre: Array, steps: Array) -> tuple[Array, Array]:
        """The log-likelihood above its tangent plane at the centre, and its gradient, for steps (q, K)."""
        z, trials, eta = (column[:, None] for column in (self.response, self.trials, self.predictor(centre)))
        excess = observation.family.excess
        return self.design.sweep(steps, lambda rows, step: excess(z[rows], trials[rows], eta[rows], step))

    def tilt(self, observation: Observation, centre: Array, root: Array) -> tuple[Array]:
        """The gradient in the centre of the Laplace term −½ log det, given a root of the covariance."""
        change = self.weight_slope(observation.family, self.predictor(centre))
        return (self.design.collect(-change * self.design.variances(root) / 2),)

    def weight_slope(self, family: Family, eta: Array) -> Array:
        """dw/dη."""
        up, down = (family.derivatives(self.response, self.trials, eta + step)[1] for step in (1e-4, -1e-4))
        return (up - down) / 2e-4

    def redrawn(self, observation: Observation, coefficients: Array, rng: np.random.Generator) -> Self:
        """The same rows with responses drawn at these coefficients."""
        eta = self.offset + self.design.times(coefficients)
        return replace(self, response=observation.family.sample(rng, self.trials, eta))
