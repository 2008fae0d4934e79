"""A sparse precision for any covariance, by kriging each node on its nearest predecessors (Vecchia 1988).

With the weights B and the variances D that are left, Q = U′U for U = D^−½(I − B). The nodes are ordered from
coarse to fine, which is far more accurate than a sweep across them (Guinness 2018).
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .. import compiled
from ..keys import cell_keys, site_keys, uniforms
from ..rows import Array
from ..running import Runner
from .matrices import Pattern, touching
from .roots import SparseRoot

# Added to each variance, relative to it. Without it, close sites under a smooth kernel would give Q entries
# that drown the data's.
JITTER = 1e-7
# Sites are moved by this share of their extent, so that rounding never decides a tie, as on a grid.
NUDGE = 1e-7
# Predecessors are sought among a tree of all the nodes so far, which is built again when they grow by this.
GROWTH = 1.35
# Work on more nodes than this is shared between two tasks.
SHARED_NODES = 4000
# So many nodes show what a neighbour adds on average.
SAMPLED_NODES = 300


def coarse_to_fine(places: Array) -> Array:
    """An order of distinct (n, k) places in which the first so many are spread about as evenly as can be.

    Cells start finer than the closest sites and grow by √2 at each step, at which each keeps only the site
    nearest its centre. The longer a site lasts, the earlier it comes.
    """
    if len(places) == 1:
        return np.zeros(1, np.intp)
    places = places - places.min(axis=0)
    closest = np.quantile(KDTree(places).query(places[:: 1 + len(places) // 1000], 2)[0][:, 1], 0.02)
    side, alive, dropped = max(closest, 1e-9 * places.max(), 1e-300), np.arange(len(places)), []
    while len(alive) > 1:
        scaled = places[alive] / side
        off_centre = np.sum((scaled - np.floor(scaled) - 0.5) ** 2, axis=1)
        central = np.argsort(off_centre, kind="stable")
        kept = np.zeros(len(alive), bool)
        kept[np.unique(cell_keys(scaled[central]), return_index=True)[1]] = True
        dropped.append(alive[central[~kept]])
        alive, side = alive[central[kept]], side * np.sqrt(2)
    return np.concatenate([alive, *dropped[::-1]])


@dataclass(frozen=True, eq=False)
class Conditioning:
    """Which nodes each node is kriged on.

    Attributes
    ----------
    index : (n, 1 + m)
        Each node, and then its nearest predecessors. The first few are padded with themselves.
    sequence : (n,)
        The nodes from coarse to fine.
    """

    index: Array
    sequence: Array

    @staticmethod
    def of(places: Array, count: int, runner: Runner) -> "Conditioning":
        """With `count` neighbours each, by the distances between these (n, k) places."""
        extent = np.array([places.min(axis=0), places.max(axis=0)])
        keys, size = site_keys(places, extent), NUDGE * np.linalg.norm(extent[1] - extent[0])
        places = places + size * np.column_stack([uniforms(keys, axis) for axis in range(places.shape[1])])
        sequence, count = coarse_to_fine(places), min(count, len(places) - 1)
        ends = [min(4 * count + 1, len(places))]
        while ends[-1] < len(places):
            ends.append(min(int(GROWTH * ends[-1]) + 1, len(places)))
        runs = list(zip([0, *ends], ends, strict=False))[::-1]
        runner = runner.here() if len(places) > SHARED_NODES else Runner()
        index = np.empty((len(places), 1 + count), np.int32)
        index[sequence] = sequence[np.vstack(runner.each(_predecessors, runs, places[sequence], count)[::-1])]
        return Conditioning(index, sequence)

    def within(self, runs: Array) -> "Conditioning":
        """With only those neighbours that lie in a node's own run, given each node's."""
        index = np.where(runs[self.index] == runs[:, None], self.index, self.index[:, :1])
        padding_last = np.argsort(index[:, 1:] == index[:, :1], axis=1, kind="stable")
        index[:, 1:] = np.take_along_axis(index[:, 1:], padding_last, 1)
        return Conditioning(index, self.sequence)

    def variances_left(self, correlations: Callable[[Array], Array]) -> Array:
        """(nodes, 1 + m), for a sample of the nodes: what no neighbour leaves, and one, and so on."""
        sample = self.index[:: 1 + len(self.index) // SAMPLED_NODES]
        explained = np.zeros(sample.shape)
        for found, (node, *others) in zip(explained, sample, strict=True):
            some = np.array([*(each for each in others if each != node), node])
            found[1 : len(some)] = (
                np.linalg.cholesky(correlations(some) + JITTER * np.eye(len(some)))[-1, :-1] ** 2
            )
        return 1 + JITTER - np.cumsum(explained, axis=1)

    @cached_property
    def pattern(self) -> Pattern:
        """Q's, whose entries are also the pairs of nodes whose covariances are needed."""
        return Pattern.of(touching(self.index, len(self.index)))

    @cached_property
    def _pairs(self) -> Array:
        return self.pattern.pairs(self.index)

    @cached_property
    def _counts(self) -> Array:
        return 1 + np.sum(self.index[:, 1:] != self.index[:, :1], axis=1)

    def rows(self, covariances: Array, runner: Runner) -> list[Array]:
        """U's entries by `index`, and their derivatives, from the pattern's covariances and theirs.

        It adds the jitter to those in place.
        """
        covariances[:, self.pattern.diagonal] *= 1 + JITTER
        parts = runner.here().each(_standardised, self._halves, self._pairs, self._counts, covariances)
        del covariances  # they are larger than the result
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def product(self, left: Array, right: Array, runner: Runner) -> Array:
        """(left′·right + right′·left) / 2 on the pattern, for matrices given as `rows` gives them."""
        return functools.reduce(operator.iadd, runner.here().each(self._product, self._halves, left, right))

    def release(self) -> None:
        """Drop the largest of what it has worked out."""
        vars(self).pop("_pairs", None)

    def root(self, rows: Array) -> SparseRoot:
        return SparseRoot(self._in_sequence[0], rows[self.sequence], self._in_sequence[1], len(self.pattern))

    @cached_property
    def _in_sequence(self) -> tuple[Array, Array]:
        return self.index[self.sequence], self._pairs[self.sequence]

    def solve(self, rows: Array, sides: Array, transposed: bool) -> Array:
        """U⁻¹·sides or U⁻ᵀ·sides, for sides (n, K)."""
        sides = np.array(sides, float, order="C")
        compiled.stencils.unwhiten(self.sequence, self.index, rows, sides, transposed)
        return sides

    @property
    def _halves(self) -> list[slice]:
        middle = len(self.index) // 2
        return [slice(0, middle), slice(middle, None)] if len(self.index) > SHARED_NODES else [slice(None)]

    def _product(self, some: slice, left: Array, right: Array) -> Array:
        total, pairs = np.zeros(len(self.pattern)), self._pairs[some]
        compiled.stencils.add_products(pairs, np.arange(len(pairs)), left[some], right[some], total)
        return total


def _predecessors(run: tuple[int, int], places: Array, count: int) -> Array:
    """For a run of places, the rows of `Conditioning.index`, with the places numbered in their own order."""
    (start, stop), asked = run, int(1.6 * count) + 4
    tree, found = KDTree(places[:stop]), np.repeat(np.arange(start, stop)[:, None], 1 + count, axis=1)
    waiting = start + np.lexsort(np.floor(_unit(places[start:stop]) * 64).T)  # neighbours share the cache
    while len(waiting):
        near = tree.query(places[waiting], np.arange(min(asked, stop)) + 1)[1]
        earlier = near < waiting[:, None]
        slot = np.cumsum(earlier, axis=1)
        row, column = np.nonzero(earlier & (slot <= count))
        found[waiting[row] - start, slot[row, column]] = near[row, column]
        waiting, asked = waiting[slot[:, -1] < np.minimum(waiting, count)], 3 * asked
    return found


def _unit(places: Array) -> Array:
    return (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() + 1e-300)


def _standardised(some: slice, pairs: Array, counts: Array, covariances: Array) -> Array:
    return standardised(pairs[some], counts[some], covariances)


def standardised(pairs: Array, counts: Array, covariances: Array) -> Array:
    """`compiled.stencils.krige`, with its arrays made."""
    width = int(np.sqrt(2 * pairs.shape[1]))
    found, work = np.zeros((len(covariances), len(pairs), width)), np.zeros((width + 2, width))
    compiled.stencils.krige(pairs, counts, covariances, JITTER / 2, found, work)
    return found
