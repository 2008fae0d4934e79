"""Passes in which a weighted few of very many rows stand for all, beyond the second order.

With many rows to a coefficient, each η is known so well that its log density is nearly its quadratic. The
quadratics are summed over every row. What they miss is small and smooth, so a few rows can estimate it, each
weighted by the inverse of its chance of being picked (Horvitz and Thompson 1952).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ..keys import uniforms
from ..rows import Array, Rows
from ..running import InMemory, Recent, generator
from .blocks import Block, Observation
from .designs import RowCovariance
from .passes import Passes, Quadratic

# At least so many rows are picked for each effective coefficient, so that none of them rules its neighbours.
ROWS_EACH = 30.0
# Picking takes a pass. It pays from this many rows, if it keeps at most this share, and so many rows.
FEWEST_ROWS, LARGEST_SHARE, MOST_PICKED = 2**15, 1 / 3, 2**20
# The few serve within this distance of their centre, in standard errors.
REACH = 5.0
# So many random combinations of a dense root's columns give each variance to a fifth, which is near enough.
SKETCH = 48
# The salt that makes the choice independent of every pilot's.
LUCK = 2


# Gives each row a key of its own, whose hash is its luck. Rows that shared one would be picked together.
RowKeys = Callable[[Rows], Array]


def positions(rows: Rows) -> Array:
    """Keys that no chunking changes, though another order of very many rows does."""
    return rows.position


def rows_wanted(weight: Array | float, variance: Array | float, error: float) -> Array:
    """The chance of a row with this weight −ℓ″ and this variance of η, in units in which ℓ bends over 1.

    The row adds about weight·variance / 2 to the mean gradient in its η, and so the variance weight·variance²
    / (4·chance) to a score of unit information, at most. This chance holds that below error².
    """
    return weight * variance * np.maximum(ROWS_EACH, variance / (4 * error**2))


@dataclass(frozen=True, kw_only=True)
class ThinnedPasses(Passes):
    """Near `centre`, the log-likelihood is that of the `few` plus a quadratic for the rows left out.

    Attributes
    ----------
    whole : Passes
        Over every row, for all else.
    known : Recent of Quadratic
        The whole's at the centre, by `Observation`.
    """

    whole: Passes
    few: Passes
    centre: Array
    known: Recent[Quadratic]
    _surpluses: Recent[Quadratic] = field(default_factory=lambda: Recent(4), repr=False)

    @staticmethod
    def of(
        whole: Passes,
        observation: Observation,
        quadratic: Quadratic,
        root: Array | RowCovariance,
        error: float,
        keys: RowKeys,
    ) -> Passes:
        """Around the quadratic's centre, given a root of the covariance. Or `whole`, if too many are due."""
        columns, centre = whole.columns, quadratic.centre

        def work() -> tuple[Array, ...]:
            arguments = observation, columns.lift(centre), columns.lift_root(_sketched(root)), error, keys
            parts = whole.source.reduce(_picked, *arguments, combine=_joined)
            if parts is None:
                return (np.empty(0),)
            rows = Rows.join(parts)
            return tuple(vars(rows[np.argsort(keys(rows))]).values())

        found = whole.runner.remember((*whole.signature, "thinning", observation, centre, error), work)
        if not 0 < len(found[0]) <= LARGEST_SHARE * whole.rows:
            return whole
        rows, known = Rows(*found), Recent[Quadratic](4)
        few = Passes.over(InMemory(rows), len(rows), columns, whole.runner)
        few = replace(few, label=(whole.label, float(rows.weights.sum())))
        known.put(observation, quadratic)
        shared = whole.source, columns, whole.rows, whole.runner, whole.held, whole.kind, whole.label
        return ThinnedPasses(*shared, whole=whole, few=few, centre=centre, known=known)

    def standing_in(self, centre: Array) -> Passes:
        step, quadratic = centre - self.centre, self.known.latest
        return self.few if step @ (quadratic.information @ step) < REACH**2 else self.whole

    def curvature(self, observation: Observation, centre: Array, cavities: Array | None = None) -> Quadratic:
        if cavities is not None or self.standing_in(centre) is self.whole:
            return self.whole.curvature(observation, centre, cavities)
        if (exact := self.known.get(observation)) is None:
            exact = self.known.put(observation, self.whole.curvature(observation, self.centre))
        if np.array_equal(centre, self.centre):
            return exact
        if (surplus := self._surpluses.get(observation)) is None:
            surplus = self._surpluses.put(observation, self.few.curvature(observation, self.centre) - exact)
        return self.few.curvature(observation, centre) - surplus.about(centre)

    def redrawn(self, observation: Observation, coefficients: Array, seed: int) -> Passes:
        return self.whole.redrawn(observation, coefficients, seed)


def _sketched(root: Array | RowCovariance) -> Array | RowCovariance:
    if not isinstance(root, np.ndarray) or root.shape[1] <= SKETCH:
        return root
    return root @ generator(0).normal(0, SKETCH**-0.5, (root.shape[1], SKETCH))


def _picked(
    blocks: Iterable[Block], observation: Observation, centre: Array, root: Array, error: float, keys: RowKeys
) -> list[Rows] | None:
    parts, family = [], observation.family
    for block in blocks:
        design = block.design
        weight = block.weights * family.derivatives(block.response, block.trials, block.predictor(centre))[1]
        chance = rows_wanted(weight * family.unit**2, design.variances(root) / family.unit**2, error)
        chance = np.minimum(design.restore(chance), 1)
        index = np.flatnonzero(uniforms(keys(block.rows), LUCK) < chance)
        rows = block.rows[index]
        response = design.restore(block.response)[index]  # which may have been drawn afresh
        parts.append(replace(rows, response=response, weights=rows.weights / chance[index]))
    return _joined(parts, [])


def _joined(first: list[Rows] | None, second: list[Rows] | None) -> list[Rows] | None:
    """None stands for too many rows."""
    if first is None or second is None or sum(map(len, first + second)) > MOST_PICKED:
        return None
    return first + second
