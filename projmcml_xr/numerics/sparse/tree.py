"""The plan of a multifrontal factorisation, which depends on the pattern alone (Duff and Reid 1983).

A front is a dense matrix: some columns of the factor, its own, with all the rows that they reach. The rows
beyond its own are its edge, which lies within its parent's front. Fronts in different subtrees are
independent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...errors import DataError
from .. import compiled
from ..control import FACTOR_LIMIT
from ..rows import Array
from .matrices import Pattern
from .ordering import dissect

# A subtree is a task if it has this share of the work, which balances a few threads, and if its operations
# take longer than starting one does.
TASK_SHARE, LEAST_TASK = 1 / 24, 4e7


@dataclass(frozen=True)
class Subtree:
    """One task: its `fronts`, which end with its root; the roots of the tasks below; and its stack."""

    fronts: Array
    below: list[int]
    stack: int

    @property
    def root(self) -> int:
        return int(self.fronts[-1])


@dataclass(frozen=True, eq=False)
class Tree:
    """The fronts, children before parents. The last has no columns, and is the parent of every root.

    Attributes
    ----------
    table : (fronts + 1, 7)
        For each front, its own columns, its rows and its parent; then where its part starts in `rows`, in
        `entries`, among the factor's panels, and in its task's stack.
    rows, within
        The fronts' rows, and the place of each edge row in the parent's front.
    entries, places
        The pattern's entries by front, and the place of each in its front.
    stages : list of lists
        The tasks, from the leaves up. Those of a stage are independent.
    operations : float
        The multiplications and additions of a plain Cholesky factorisation of these fronts.
    """

    pattern: Pattern
    table: Array
    rows: Array
    within: Array
    entries: Array
    places: Array
    stages: list[list[Subtree]]
    operations: float

    @staticmethod
    def of(pattern: Pattern, places: Array | None = None, order: Array | None = None) -> "Tree":
        """Find the fronts for an `order` of the nodes, or else for what `dissect` makes of their `places`."""
        order, n = dissect(pattern, places) if order is None else order, pattern.size
        lower, work = _permuted(pattern, order), np.zeros((6, n + 1), np.int64)
        compiled.graphs.find_fronts(lower.indptr.astype(np.int64), lower.indices.astype(np.int32), work)
        regrouped = np.argsort(work[2], kind="stable")
        front, order = work[2, regrouped], order[regrouped[:-1]]
        first = np.minimum(np.searchsorted(front, np.arange(front[-1] + 2)), n)
        last = np.append(regrouped[first[1:-1] - 1], n)
        own, parent = np.diff(first), work[2, work[0, last]]
        edge = work[1, last]
        _check_memory(own, own + edge)

        lower, listed = _permuted(pattern, order), _starts(own + edge)
        columns, (rows, within) = lower.indices.astype(np.int32), np.zeros((2, listed[-1]), np.uint32)
        slots, work = np.empty(len(pattern), np.int64), np.zeros((2, len(own)), np.int64)
        compiled.graphs.fill_fronts(
            lower.indptr.astype(np.int64),
            columns,
            front[:-1],
            parent,
            first,
            listed,
            rows,
            within,
            slots,
            work,
        )
        by_front = sparse.csr_array((np.arange(len(pattern)), columns, lower.indptr), (n, n)).tocsc()

        operations = own * (own**2 / 3 + own * edge + 1.0 * edge**2)
        stages, stacked = _tasks(parent, operations, (own + edge) ** 2)
        table = np.column_stack(
            [
                *(np.append(each, 0) for each in (own, own + edge, parent)),
                *(listed, by_front.indptr[first], _starts(own * (own + edge)), np.append(stacked, 0)),
            ]
        )
        entries, slots = (lower.data[by_front.data] - 1).astype(np.uint32), slots[by_front.data]
        rows, slots = order[rows].astype(np.uint32), slots.astype(np.uint32)
        return Tree(pattern, table, rows, within, entries, slots, stages, float(operations.sum()))

    @property
    def stored(self) -> int:
        """How many numbers a factor holds."""
        return int(self.table[-1, compiled.fronts.PANEL])

    @cached_property
    def height(self) -> int:
        """That of the tallest front."""
        return int(self.table[:, compiled.fronts.HEIGHT].max())

    def edge(self, front: int) -> Array:
        """The places of a front's edge rows in its parent."""
        start, stop = self.table[front : front + 2, compiled.fronts.ROWS]
        return self.within[start + self.table[front, compiled.fronts.OWN] : stop]


def _check_memory(own: Array, heights: Array) -> None:
    """The panels are held in both precisions, and the tallest front with its children."""
    if (needed := 12.0 * own @ heights + 24.0 * heights.max() ** 2) > FACTOR_LIMIT:
        raise DataError(
            f"The random terms are so interlinked that their factor would need about {needed / 1e9:,.0f} GB "
            f"of memory, and the limit is {FACTOR_LIMIT / 1e9:g} GB. Merge the levels of crossed groups, use "
            "fewer neighbours or sites, or pass a rank."
        )


def _starts(counts: Array) -> Array:
    return np.append(0, np.cumsum(counts))


def _permuted(pattern: Pattern, order: Array) -> sparse.csr_array:
    """The lower triangle with its nodes in this order. Its values number the pattern's entries from 1."""
    rank = np.argsort(order).astype(np.int32)
    rows, columns = rank[pattern.rows], rank[pattern.columns]
    places = np.maximum(rows, columns), np.minimum(rows, columns)
    return sparse.csr_array((np.arange(1, len(pattern) + 1), places), (pattern.size,) * 2)


def _tasks(parent: Array, operations: Array, sizes: Array) -> tuple[list[list[Subtree]], Array]:
    """The stages of tasks, and where each front lies in its task's stack: just after its parent."""
    parents, work, size, top = parent.tolist(), operations.tolist(), sizes.tolist(), len(parent) - 1
    for front in range(top):
        work[parents[front]] += work[front]
    least = max(TASK_SHARE * work[top], LEAST_TASK)
    owner, stacked = list(range(top + 1)), [0] * (top + 1)
    for front in reversed(range(top)):
        if work[front] < least:
            above = parents[front]
            owner[front], stacked[front] = owner[above], stacked[above] + size[above]
    owners, ends = np.array(owner), np.array(stacked) + sizes
    roots, levels, stages = np.unique(owners), dict[int, int](), list[list[Subtree]]()
    for root in roots.tolist():
        fronts, below = (
            np.flatnonzero(owners == root),
            roots[(parent[roots] == root) & (roots < root)].tolist(),
        )
        levels[root] = 1 + max((levels[each] for each in below), default=-1)
        stages += [[]] * (levels[root] == len(stages))
        stages[levels[root]].append(Subtree(fronts, below, int(ends[fronts].max())))
    return stages, np.array(stacked)
