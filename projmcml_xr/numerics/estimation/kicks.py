"""ρ's gradient, for the leaps inside a Hamiltonian path.

Only the ends of a path decide whether it is accepted. So the leaps between need no value of ρ, and any error
in their kicks costs acceptances and never bias. Each row then takes one score, and no Gram matrix is needed.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..families import Excess, Family
from ..likelihood.blocks import Block
from ..likelihood.columns import Columns, Design
from ..parameters import Values
from ..rows import Array
from .expansion import Expansion

# Rows are held in float32 if that rounds each η by less than this share of the distance that its row can see.
ROUNDING = 1e-3


@dataclass(frozen=True)
class _Rows:
    """A block's columns, (n, 1), with η and each row's quadratic at the coefficients' mean."""

    design: Design
    response: Array
    trials: Array
    weights: Array
    eta: Array
    score: Array
    weight: Array

    @staticmethod
    def of(block: Block, family: Family, centre: Array, cavities: Array | None, mean: Array) -> "_Rows":
        own = block.quadratics(family, centre, cavities).about(block.offset + block.design.times(mean))
        columns = [block.response, block.trials, block.weights, own.at, own.score, own.weight]
        if np.max(np.abs(own.at) * np.sqrt(np.abs(own.weight))) * np.finfo(np.float32).eps < ROUNDING:
            columns = [each.astype(np.float32) if each.dtype == float else each for each in columns]
        return _Rows(block.design, *(each[:, None] for each in columns))

    def pull(self, family: Family, rows: slice | Array, _: slice, step: Array) -> Excess:
        """The true score less the quadratic's, as the slope of an `Excess` whose value means nothing."""
        slope = family.score(self.response[rows], self.trials[rows], self.eta[rows] + step)
        if not (finite := np.isfinite(slope)).all():  # float32 overflows where some densities are still flat
            slope = np.where(finite, slope, 0)
        slope = self.weights[rows] * slope
        slope -= self.score[rows]
        slope += self.weight[rows] * step
        return Excess(np.ones_like(self.eta[rows]), step, slope)


@dataclass(frozen=True)
class Kicks:
    """For rows that are held here, each with a link that is linear in the coefficients."""

    columns: Columns
    family: Family
    blocks: list[_Rows]

    @staticmethod
    def of(expansion: Expansion, psi: Values, blocks: list[Block]) -> "Kicks":
        """Given the `blocks` on which the expansion's draws are weighed."""
        columns, family = expansion.model.passes.columns, expansion.model.observation(psi.theta).family
        centre, mean = map(columns.lift, (expansion.centre, expansion.at(psi.theta).mean(psi.beta)))
        return Kicks(
            columns, family, [_Rows.of(each, family, centre, expansion.cavities, mean) for each in blocks]
        )

    def __call__(self, apart: Array) -> Array:
        """The gradients in the random coefficients, when those are so far `apart` from their mean, (K, r)."""
        p = self.columns.covariates
        steps = self.columns.lift(np.vstack([np.zeros((p, len(apart)), apart.dtype), apart.T]))
        total, *others = (
            each.design.sweep(steps, partial(each.pull, self.family))[1] for each in self.blocks
        )
        return self.columns.lower(sum(others, total))[p:].T
