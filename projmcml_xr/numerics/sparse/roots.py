"""A precision given as U′U with U sparse and triangular, and incomplete factors that keep U's pattern."""

from dataclasses import dataclass

import numpy as np

from .. import compiled
from ..algebra import on_cache_line
from ..rows import Array


@dataclass(frozen=True, eq=False)
class SparseRoot:
    """U's rows, in the order in which the nodes are taken. Sides have a column for each compiled lane.

    Attributes
    ----------
    index, values : (n, 1 + m)
        Each node and its neighbours, and the entries there.
    pairs : (n, (1 + m)(2 + m)/2)
        The place of each pair of those among the `entries` of U′U.
    """

    index: Array
    values: Array
    pairs: Array
    entries: int

    def add_product(self, sides: Array, total: Array) -> None:
        """Add U′U·sides to the total."""
        work = np.empty((1, sides.shape[1]), sides.dtype)
        values = self.values.astype(sides.dtype, copy=False)
        compiled.triangles.add_square(self.index.ravel(), values.ravel(), sides, work, total)

    def updated(self, scale: float, diagonal: Array) -> "IncompleteFactor":
        """That of scale·U′U + diag(diagonal). It is exact where nothing is added, and where much is."""
        sequence, found = np.ascontiguousarray(self.index[:, 0]), np.empty(self.values.shape)
        root = self.values.astype(float) * np.sqrt(scale)
        compiled.triangles.update(self.pairs, root, sequence, diagonal, np.zeros(self.entries), found)
        log_det = -float(np.log(found[:, 0]).sum())
        found[:, 0] = np.sqrt(found[:, 0])
        # Subnormal numbers would slow every product a hundredfold.
        found[np.abs(found) < 1e-18] = 0
        return IncompleteFactor(self.index, sequence, found.astype(self.values.dtype), log_det)


@dataclass(frozen=True, eq=False)
class IncompleteFactor:
    """A root S of the inverse of a matrix near the one that was asked for, with the methods of a `Factor`."""

    index: Array
    sequence: Array
    panels: Array
    log_det: float

    def spread(self, sides: Array) -> Array:
        """S·sides."""
        return self._substituted(sides, False)

    def gather(self, sides: Array) -> Array:
        """S′·sides."""
        return self._substituted(sides, True)

    def _substituted(self, sides: Array, transposed: bool) -> Array:
        sides = on_cache_line(sides, self.panels.dtype)
        arrays = self.index.ravel(), self.panels.ravel(), self.sequence
        compiled.triangles.substitute(*arrays, sides, transposed)
        return sides
