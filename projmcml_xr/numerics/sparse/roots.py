"""A precision given as U′U with U sparse and triangular, and incomplete factors that keep U's pattern."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import compiled
from ..rows import Array
from ..running import Runner
from .incomplete import Triangle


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

    def updated(self, scale: float, diagonal: Array) -> Triangle:
        """A root for scale·U′U + diag(diagonal). It is exact where nothing is added, and where much is."""
        sequence, found = np.ascontiguousarray(self.index[:, 0]), np.empty(self.values.shape)
        root = self.values.astype(float) * np.sqrt(scale)
        left, row = np.zeros(self.entries), np.empty(root.shape[1])
        compiled.triangles.update(self.pairs, root, sequence, diagonal, left, found, row)
        log_det = -float(np.log(found[:, 0]).sum())
        found[:, 0] = np.sqrt(found[:, 0])
        whole = Triangle(self._starts, self.index.ravel(), found.ravel(), log_det, Runner())
        return whole.single() if self.values.dtype == np.float32 else whole

    @cached_property
    def _starts(self) -> Array:
        return np.arange(len(self.index) + 1) * self.index.shape[1]
