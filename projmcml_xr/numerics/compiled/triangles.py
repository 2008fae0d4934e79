"""Loops over a precision of the form (I − B)′D⁻¹(I − B), where B regresses each node on its predecessors.

Arrays by node are in the order in which the nodes are taken. `Triangle` and `Cascade` name the flat ones.
"""

import numpy as np

from ..rows import Array
from .caching import loop
from .calls import LANES, sparse_lanes


@loop
def update(
    pairs: Array, root: Array, sequence: Array, added: Array, left: Array, found: Array, row: Array
) -> None:
    """An incomplete factor of root′·root + diag(added), on the root's own pattern.

    Nodes are eliminated from the last. What the root's rows give a pair of nodes, and the factor's rows do
    not, is `left` on the product's pattern, which starts as zeros. A node's row takes up what is left between
    it and its neighbours, and the rest is dropped. `found` gets each node's D, followed by its row of B.
    `row` is room for one of those.
    """
    width = root.shape[1]
    for step in range(len(root) - 1, -1, -1):
        own, places = root[step], pairs[step]
        pivot = own[0] ** 2 + added[sequence[step]] + max(left[places[0]], 0.0)
        found[step, 0], scale = 1 / pivot, 1 / np.sqrt(pivot)
        pair = 1
        for i in range(1, width):
            # The first few nodes are padded with themselves.
            row[i] = (own[0] * own[i] + left[places[pair]]) * scale * (places[pair] != places[0])
            found[step, i] = -row[i] * scale
            for j in range(1, i + 1):
                left[np.uint64(places[pair + j])] += own[i] * own[j] - row[i] * row[j]
            pair += i + 1


@loop
def eliminate(
    starts: Array, index: Array, steps: Array, entries: Array, matrix: Array, values: Array, work: Array
) -> float:
    """Make a `Triangle`'s `values` from a `matrix`, and return the log determinant, or NaN if there is none.

    Nodes are eliminated from the last. Each one's row is spread out in `work`, (n,), which is zeros
    elsewhere. So it changes only those entries of its neighbours' runs that it shares, with no search.
    """
    total, one = 0.0, np.uint64(1)
    for at in range(len(values)):
        values[at] = matrix[entries[at]]
    for step in range(len(steps) - 1, -1, -1):
        first, stop = np.uint64(starts[step]), np.uint64(starts[step + 1])
        pivot = values[first]
        if not pivot > 0:
            return np.nan
        total += np.log(pivot)
        values[first], scale = 1 / np.sqrt(pivot), -1 / pivot
        for at in range(first + one, stop):
            work[index[at]] = values[at]
            values[at] *= scale
        for at in range(first + one, stop):
            weight, other = values[at], np.uint64(steps[index[at]])
            for shared in range(np.uint64(starts[other]), np.uint64(starts[other + one])):
                values[shared] += weight * work[index[shared]]
        for at in range(first + one, stop):
            work[index[at]] = 0
    return total


@loop
def invert(
    starts: Array,
    index: Array,
    steps: Array,
    entries: Array,
    values: Array,
    found: Array,
    matrix: Array,
    work: Array,
) -> None:
    """The inverse Z, `found` on the runs and copied to the `matrix`. `work` is zeros, (2, n).

    Z = D + BZ gives each node's run from those before it (Takahashi).
    """
    weights, sums, one = work[0], work[1], np.uint64(1)
    for step in range(len(steps)):
        first, stop = np.uint64(starts[step]), np.uint64(starts[step + 1])
        for at in range(first + one, stop):
            weights[index[at]], sums[index[at]] = values[at], 0
        for at in range(first + one, stop):
            weight, other = values[at], np.uint64(steps[index[at]])
            total = weight * found[np.uint64(starts[other])]
            for shared in range(np.uint64(starts[other]) + one, np.uint64(starts[other + one])):
                node, covariance = index[shared], found[shared]
                total += covariance * weights[node]
                sums[node] += covariance * weight
            sums[index[at]] += total
        variance = values[first] ** 2
        for at in range(first + one, stop):
            found[at], weights[index[at]] = sums[index[at]], 0
            variance += values[at] * found[at]
        found[first] = variance
    for at in range(len(found)):
        matrix[entries[at]] = found[at]


@loop
def substitute(starts: Array, index: Array, values: Array, sides: Array, transposed: bool) -> None:
    """Overwrite (n, LANES) sides with (I − B)⁻¹D^½·sides, or its transpose's product."""
    count = len(starts) - 1
    for turn in range(count):
        step = count - 1 - turn if transposed else turn
        start, stop = starts[step], starts[step + 1]
        node = np.int64(index[start])
        if transposed:
            sparse_lanes(index, values, (start + 1, stop), sides, sides, (node, 0), True)
        for lane in range(LANES):
            sides[node, lane] *= values[start]
        if not transposed:
            sparse_lanes(index, values, (start + 1, stop), sides, sides, (node, 0), False)


@loop
def add_square(index: Array, values: Array, sides: Array, work: Array, total: Array) -> None:
    """Add U′U·sides to `total`, both (n, LANES), for U with flat rows of one length. `work` is (1, LANES)."""
    width = len(index) // len(sides)
    for start in range(0, len(index), width):
        for lane in range(LANES):
            work[0, lane] = 0
        sparse_lanes(index, values, (start, start + width), sides, work, (0, 0), False)
        sparse_lanes(index, values, (start, start + width), total, work, (0, 0), True)


@loop
def add_multiples(first: Array, second: Array, found: Array, factors: Array) -> None:
    """first + second·factors, for (n, LANES) arrays. NumPy's inner loop would be as short as the lanes."""
    for row in range(len(first)):
        for lane in range(LANES):
            found[row, lane] = first[row, lane] + second[row, lane] * factors[lane]
