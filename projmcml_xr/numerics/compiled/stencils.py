"""Loops over rows that each touch k columns, whose `index` and `values` are both (n, k).

`pairs` says where each pair of a row's columns lies in a symmetric matrix, in the order (0, 0), (1, 0), (1,
1), (2, 0) and so on. Rows may share its rows, through `cell`.
"""

import numpy as np

from ..rows import Array
from .caching import loop
from .calls import LANES, sparse_lanes

# `correlate` has 2 ** PIECE_BITS cubics to each doubling of the square, for so many doublings each way from
# 1.
PIECE_BITS, OCTAVES = 7, 90
# `multiply` takes so many sides through all the rows, whose neighbours then find them in the cache.
CACHED_SIDES = 32


@loop
def multiply(
    starts: Array, index: Array, values: Array, by_column: Array, by_row: Array, transposed: bool
) -> None:
    """Add A·by_column to by_row, (n, K), or else A′·by_row to by_column.

    Here `index` and `values` are flat, and each row's run begins at its place in `starts`.
    """
    width = by_row.shape[1]
    for first in range(0, width - LANES + 1, CACHED_SIDES):
        for row in range(len(by_row)):
            span = starts[row], starts[row + 1]
            for side in range(first, min(first + CACHED_SIDES, width - LANES + 1), LANES):
                sparse_lanes(index, values, span, by_column, by_row, (row, side), transposed)
    for row in range(len(by_row) if width % LANES else 0):
        start, stop = starts[row], starts[row + 1]
        for side in range(width - width % LANES, width):
            own = by_row[row, side]
            if transposed:
                for at in range(np.uint64(start), np.uint64(stop)):
                    by_column[np.uint64(index[at]), side] += values[at] * own
            else:
                for at in range(np.uint64(start), np.uint64(stop)):
                    own += values[at] * by_column[np.uint64(index[at]), side]
                by_row[row, side] = own


@loop
def add_products(pairs: Array, cell: Array, left: Array, right: Array, total: Array) -> None:
    """Add (left′·right + right′·left) / 2 to the symmetric `total`."""
    for row in range(len(left)):
        pair, own = 0, cell[row]
        for i in range(left.shape[1]):
            for j in range(i + 1):
                product = left[row, i] * right[row, j] + left[row, j] * right[row, i]
                total[np.uint64(pairs[own, pair + j])] += product / 2
            pair += i + 1


@loop
def quadratic_forms(pairs: Array, cell: Array, values: Array, matrix: Array, found: Array) -> None:
    """The diagonal of A·matrix·A′."""
    for row in range(len(values)):
        pair, own, total = 0, cell[row], 0.0
        for i in range(values.shape[1]):
            inner = 0.0
            for j in range(i):
                inner += matrix[np.uint64(pairs[own, pair + j])] * values[row, j]
            total += values[row, i] * (2 * inner + matrix[pairs[own, pair + i]] * values[row, i])
            pair += i + 1
        found[row] = total


@loop
def _solve(factor: Array, side: Array, count: int) -> None:
    """Overwrite the side with (LL′)⁻¹·side, in places 1 to `count`. L's diagonal is held as reciprocals."""
    one = np.uint64(1)
    for i in range(one, np.uint64(count)):
        total = side[i]
        for j in range(one, i):
            total -= factor[i, j] * side[j]
        side[i] = total * factor[i, i]
    for back in range(one, np.uint64(count)):
        last = np.uint64(count) - back
        side[last] = value = side[last] * factor[last, last]
        for j in range(one, last):
            side[j] -= factor[last, j] * value


@loop
def krige(pairs: Array, counts: Array, covariances: Array, least: float, found: Array, work: Array) -> None:
    """Standardise each row's first column given its next counts − 1, as u = (1, −b) / √D.

    b is the kriging weights and D the variance left, which is at least `least`. `covariances` is (1 + d,
    entries), with its derivatives after it, and `found`, zeros of shape (1 + d, n, k), gets u and its
    derivatives. With v = (1, −b) and g = ∂K·v, those follow from ∂D = v′g and ∂b = K⁻¹g among the neighbours.
    `work` is (k + 2, k).
    """
    factor, weights, pull, one = work, work[-1], work[-2], np.uint64(1)
    for row in range(len(pairs)):
        count, pair = np.uint64(counts[row]), one
        for i in range(one, count):
            weights[i] = -covariances[0, np.uint64(pairs[row, pair])]
            for j in range(one, i + one):
                factor[i, j] = covariances[0, np.uint64(pairs[row, pair + j])]
            pair += i + one
        for j in range(one, count):
            for i in range(j, count):
                total = factor[i, j]
                for k in range(one, j):
                    total -= factor[i, k] * factor[j, k]
                factor[i, j] = total * factor[j, j] if i > j else 1 / np.sqrt(max(total, least))
        _solve(factor, weights, count)
        weights[0], variance = 1.0, 0.0
        for i in range(count):
            variance += weights[i] * covariances[0, pairs[row, i * (i + one) >> one]]
        scale = 1 / np.sqrt(max(variance, least))
        for i in range(count):
            found[0, row, i] = scale * weights[i]
        for slope in range(1, len(covariances)):
            pair, change = np.uint64(0), 0.0
            for i in range(count):
                total = covariances[slope, pairs[row, pair + i]] * weights[i]
                for j in range(i):
                    value = covariances[slope, np.uint64(pairs[row, pair + j])]
                    total += value * weights[j]
                    pull[j] += value * weights[i]
                pull[i] = total
                pair += i + one
            for i in range(count):
                change += weights[i] * pull[i]
            _solve(factor, pull, count)
            pull[0] = 0.0
            for i in range(count):
                found[slope, row, i] = -scale * (pull[i] + weights[i] * change * scale * scale / 2)


@loop
def unwhiten(sequence: Array, index: Array, values: Array, sides: Array, transposed: bool) -> None:
    """Overwrite the sides with U⁻¹·sides or U⁻ᵀ·sides. U is triangular in `sequence`, its diagonal first."""
    for step in range(len(sequence)):
        row = sequence[len(sequence) - 1 - step if transposed else step]
        for k in range(sides.shape[1]):
            if transposed:
                sides[row, k] /= values[row, 0]
            for slot in range(1, index.shape[1]):
                if transposed:
                    sides[index[row, slot], k] -= values[row, slot] * sides[row, k]
                else:
                    sides[row, k] -= values[row, slot] * sides[index[row, slot], k]
            if not transposed:
                sides[row, k] /= values[row, 0]


@loop
def correlate(points: Array, cubics: Array, found: Array) -> None:
    """A function of the squared distance for each pair of each row's points, which are (n, k, dimensions).

    The leading bits of a square pick its piece among the `cubics`, and the rest are its place in the piece.
    """
    bits, lowest = found.view(np.uint64), np.uint64((1023 - OCTAVES) << PIECE_BITS)
    shift, smallest, largest = np.uint64(52 - PIECE_BITS), 2.0**-OCTAVES, 2.0 ** (OCTAVES - 1)
    for row in range(len(points)):
        pair = 0
        for i in range(points.shape[1]):
            for j in range(i + 1):
                square = 0.0
                for axis in range(points.shape[2]):
                    square += (points[row, i, axis] - points[row, j, axis]) ** 2
                found[row, np.uint64(pair + j)] = min(square, largest) if square > smallest else smallest
            pair += i + 1
        for at in range(found.shape[1]):
            piece = bits[row, at] >> shift
            x, own = np.int64(bits[row, at] - (piece << shift)) * 0.5 ** (52 - PIECE_BITS), piece - lowest
            found[row, at] = cubics[own, 0] + x * (cubics[own, 1] + x * (cubics[own, 2] + x * cubics[own, 3]))
