"""Small summaries of a column that add up across blocks, in any order, to the summary of the whole."""

from dataclasses import dataclass

import numpy as np

from ...numerics.rows import Array

# A histogram this fine places knots far more exactly than matters, and takes only a megabyte.
BINS = 2**16
# What rounding leaves of a polynomial that should vanish: a share of the values' spread, from the recurrence,
# and a share of their mean, from subtracting it.
RECURRENCE_NOISE = 1e-10
CENTRING_NOISE = 1e-14


@dataclass(frozen=True)
class Quadrature:
    """At most ``size`` weighted nodes with the same first ``2 * size`` moments as the column.

    This is the Gauss rule of the column's own distribution. Unlike sums of powers, it loses nothing to
    cancellation when the values lie far from zero.
    """

    nodes: Array
    weights: Array
    size: int

    @staticmethod
    def of(values: Array, size: int, weights: Array | None = None) -> "Quadrature":
        """Summarise values, each of weight one by default."""
        whole = Quadrature(values, np.ones(len(values)) if weights is None else weights, size)
        if not len(values):
            return whole
        centre, diagonal, beside = whole.recurrence()
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        return Quadrature(centre + nodes, whole.weights.sum() * vectors[0] ** 2, size)

    def __add__(self, other: "Quadrature") -> "Quadrature":
        return Quadrature.of(np.r_[self.nodes, other.nodes], self.size, np.r_[self.weights, other.weights])

    def recurrence(self) -> tuple[float, Array, Array]:
        """The mean c, and a and b of the orthonormal polynomials: bₖ qₖ₊₁ = (x − c − aₖ) qₖ − bₖ₋₁ qₖ₋₁.

        There are fewer than ``size`` polynomials when there are fewer distinct values.
        """
        centre = float(np.average(self.nodes, weights=self.weights))
        x = self.nodes - centre
        noise = RECURRENCE_NOISE * np.abs(x).max() + CENTRING_NOISE * abs(centre)
        basis = [np.sqrt(self.weights / self.weights.sum())]
        diagonal, beside = [basis[0] @ (x * basis[0])], []
        while len(basis) < self.size:
            vector = x * basis[-1]
            for earlier in basis * 2:  # Gram–Schmidt twice is orthogonal to rounding
                vector -= (earlier @ vector) * earlier
            norm = np.linalg.norm(vector)
            if norm <= noise:
                break
            basis.append(vector / norm)
            diagonal.append(basis[-1] @ (x * basis[-1]))
            beside.append(norm)
        return centre, np.array(diagonal), np.array(beside)


@dataclass(frozen=True)
class Histogram:
    """The sorted distinct values and their counts, exact up to ``BINS`` of them.

    Past that, values that differ only in their last ``shift`` bits share a bin, which the least of them
    stands for. The bins nest, so the result is the same whatever the order and grouping of the rows.
    """

    values: Array
    counts: Array
    shift: int
    largest: float

    @staticmethod
    def of(values: Array) -> "Histogram":
        """Summarise float64 values."""
        return _binned(np.sort(values + 0.0), np.ones(len(values)), 0, values.max(initial=-np.inf))

    def __add__(self, other: "Histogram") -> "Histogram":
        values, counts = np.r_[self.values, other.values], np.r_[self.counts, other.counts]
        order = np.argsort(values, kind="stable")
        return _binned(
            values[order], counts[order], max(self.shift, other.shift), max(self.largest, other.largest)
        )

    def quantiles(self, count: int, lower: float, upper: float, *, distinct: bool) -> Array:
        """``count`` evenly spaced inner quantiles of the values, or the distinct values, within bounds."""
        inside = (self.values >= lower) & (self.values <= upper)
        if not inside.any():
            return np.full(count, lower)
        values = self.values[inside]
        ends = np.cumsum(np.ones(len(values)) if distinct and not self.shift else self.counts[inside])
        ranks = np.linspace(0, ends[-1] - 1, count + 2)[1:-1]
        below, above = (
            values[np.searchsorted(ends, side(ranks), side="right")] for side in (np.floor, np.ceil)
        )
        return below + (above - below) * (ranks % 1)


def _binned(values: Array, counts: Array, shift: int, largest: float) -> Histogram:
    if not len(values):
        return Histogram(values, counts, shift, largest)
    bits = values.view(np.uint64)
    changes = bits[1:] ^ bits[:-1]
    if len(changes) >= BINS:
        shift = max(shift, int(np.partition(changes, -BINS)[-BINS]).bit_length())
    starts = np.flatnonzero(np.r_[True, changes >> np.uint64(shift) != 0])
    return Histogram(values[starts], np.add.reduceat(counts, starts), shift, largest)
