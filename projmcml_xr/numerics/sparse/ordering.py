"""An order of elimination that keeps a Cholesky factor sparse: nested dissection (George 1973)."""

import numpy as np
from scipy import sparse

from .. import compiled
from ..rows import Array
from .matrices import Pattern

# A part of so few nodes ends as one dense front or two, whatever its order.
LEAF = 24
# Cuts are tried at so many even steps along each direction.
BINS = 64
# From this many nodes, a part's separator costs enough to try the diagonal directions too.
CAREFUL = 400


def dissect(pattern: Pattern, places: Array | None) -> Array:
    """The nodes in order: one side of a cut, then the other, each ordered likewise, then their separator.

    Cuts are tried along the coordinates of the `places`, (n, k), in which NaN marks a node that has none. A
    graph without places is cut along a breadth-first search. Within a part, nodes with few neighbours come
    first.
    """
    graph = _Graph(pattern)
    order, parts = graph.by_degree.copy(), [(0, pattern.size)]
    directions = None if places is None else _directions(graph.matrix, places)
    while parts:
        start, stop = parts.pop()
        nodes = order[start:stop]
        if len(nodes) <= LEAF:
            continue
        tried = None if len(nodes) >= CAREFUL or places is None else places.shape[1]
        sides = None if directions is None else graph.cut(nodes, directions[:tried, nodes])
        if sides is None:
            sides = graph.cut(nodes, graph.remoteness(nodes)[None])
        assert sides is not None
        left, right = np.bincount(sides, minlength=2)[:2].tolist()
        order[start:stop] = nodes[np.argsort(sides, kind="stable")]
        parts += [(start, start + left), (start + left, start + left + right)]
    return order


def most_last(sizes: Array) -> int:
    """The order of the last front that costs as much as eliminating dense blocks of these sizes before it.

    A block of order r, with as many rows beyond it, takes 7r³/3 operations, and the last front a third of its
    cube.
    """
    return int(np.cbrt(7 * np.sum(sizes.astype(float) ** 3)))


def _directions(matrix: sparse.csr_array, places: Array) -> Array:
    """Each node's position, (directions, n), along the axes and then their diagonals.

    A node without a place takes the mean of its neighbours'.
    """
    known = ~np.isnan(places[:, 0])
    if not known.all():
        places = np.where(known[:, None], places - places[known].mean(axis=0), 0)
        places[~known] = (matrix @ places / np.maximum(matrix @ (1.0 * known), 1)[:, None])[~known]
    first, second = np.triu_indices(places.shape[1], 1)
    axes = places.T
    return np.vstack([axes, axes[first] + axes[second], axes[first] - axes[second]])


class _Graph:
    """A pattern's graph, with the working arrays that the loops over its parts share."""

    def __init__(self, pattern: Pattern) -> None:
        lower, n = pattern.lower(), pattern.size
        self.matrix = sparse.csr_array(lower + lower.T)
        self.whole = self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.uint32)
        degrees = np.diff(self.whole[0])
        self.by_degree = np.argsort(degrees, kind="stable")
        standing = np.argsort(self.by_degree).astype(np.int32)
        lesser = standing[self.whole[1]] < np.repeat(standing, degrees)
        counts = np.add.reduceat(lesser, self.whole[0][:-1], dtype=np.int64)
        self.halved = np.append(0, np.cumsum(counts)), self.whole[1][lesser]
        self.marks, self.work = np.full(n, compiled.graphs.OUTSIDE, np.int8), np.empty((4, n), np.int64)

    def cut(self, nodes: Array, positions: Array) -> Array | None:
        """Each node's side, or the separator, under the best cut in any direction, if there is one."""
        positions = positions - positions.min(axis=1, keepdims=True)
        lengths = np.maximum(positions.max(axis=1, keepdims=True), 1e-300)
        # The odd factor keeps the points of a regular grid away from the edges of the bins.
        bins = (positions / lengths * (BINS - 0.3719)).astype(np.int8, order="C")
        tallies = np.zeros((len(bins), 2, BINS))
        cost, last, best = min(
            (*compiled.graphs.best_cut(*self.halved, nodes, bins[index], self.marks, tallies[index]), index)
            for index in range(len(bins))
        )
        if cost == np.inf:
            return None
        sides = (bins[best] > last).astype(np.int8)
        compiled.graphs.separate(*self.whole, nodes, sides, self.marks, self.work)
        return sides

    def remoteness(self, nodes: Array) -> Array:
        """When each node is reached by a search that starts where another ended, and so at a far end."""
        first, second = np.empty_like(nodes), np.empty_like(nodes)
        compiled.graphs.breadth_first(*self.whole, nodes, self.marks, first)
        compiled.graphs.breadth_first(*self.whole, first[::-1].copy(), self.marks, second)
        self.work[0, second] = np.arange(len(nodes))
        return self.work[0, nodes]
