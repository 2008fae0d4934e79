"""Vectors over a cube's coefficients, `LANES` of them side by side, whose parts lie with the workers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import compiled
from ..rows import Array
from ..workers import Held, Workers


@dataclass(frozen=True, eq=False)
class Vectors:
    """Each slab is (times, n, LANES), and the lasting part (l, LANES), which is always in float64."""

    workers: Workers
    slabs: list[Held]
    lasting: Held

    def map(self, function: Callable[..., Array], *others: object) -> "Vectors":
        """``function(part, *others)`` for each part. Other vectors give their own parts."""
        by_slab = [each.slabs if isinstance(each, Vectors) else each for each in others]
        lasting = [each.lasting if isinstance(each, Vectors) else each for each in others]
        slabs = self.workers.each(function, self.slabs, *by_slab)
        return Vectors(self.workers, slabs, self.workers.one(function, self.lasting, *lasting))

    def plus(self, other: "Vectors", factors: Array | float = 1.0) -> "Vectors":
        """With a factor for each lane of the other."""
        return self.map(_plus, other, factors)

    def mixed(self, weights: Array) -> "Vectors":
        """Its lanes times a square matrix."""
        return self.map(_mixed, weights)

    def inner(self, other: "Vectors") -> Array:
        """The product of each lane with each of the other's."""
        products = self.map(_inner, other)
        return self.workers.sum([*products.slabs, products.lasting])

    def dot(self, other: "Vectors") -> Array:
        """That of each lane with the same one of the other's."""
        return self.inner(other).diagonal()

    @property
    def summed(self) -> Held:
        """The sum over the times."""
        return self.workers.total(self.workers.each(_summed, self.slabs))

    @property
    def neighbours(self) -> tuple[list[Held], list[Held]]:
        """For each slab, the time before it and the time after it. These are all that it needs of others."""
        ends = (self.workers.each(_time, self.slabs, step) for step in (-1, 0))
        return [None, *next(ends)[:-1]], [*next(ends)[1:], None]


def _plus(part: Array, other: Array, factors: Array | float) -> Array:
    found, lanes = np.empty_like(part), part.shape[-1]
    arrays = (each.reshape(-1, lanes) for each in (part, other, found))
    compiled.triangles.add_multiples(*arrays, np.resize(np.asarray(factors, part.dtype), lanes))
    return found


def _mixed(part: Array, weights: Array) -> Array:
    return part @ weights.astype(part.dtype)


def _inner(part: Array, other: Array) -> Array:
    """Each time's sum is in the parts' own dtype, and the sum of those in float64."""
    products = part.swapaxes(-1, -2) @ other
    return products.sum(axis=0, dtype=float) if part.ndim == 3 else products.astype(float)


def _summed(slab: Array) -> Array:
    return slab.sum(axis=0, dtype=float)


def _time(slab: Array, step: int) -> Array:
    return slab[step].copy()
