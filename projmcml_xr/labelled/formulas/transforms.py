"""Functions of a formula that learn from all the training rows: scaling, polynomials and splines.

They learn from sketches: small summaries of a column that add up across blocks, in any order, to the summary
of the whole.

A transform's fields are the options that follow the variable in its call.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from formulaic.transforms import basis_spline, cyclic_cubic_spline, natural_cubic_spline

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


# What a transform has learned from the training rows, such as a mean or its knots.
Learned = tuple[tuple[float, ...], ...]

# Every pass forms the cross-product of the columns, whose cost grows with the square of their count.
MAX_COLUMNS = 2000
# A polynomial of higher degree swings wildly near the ends of the data, where a spline does not.
MAX_DEGREE = 20


class Transform:
    """What every transform offers. Bad options and unsuitable data raise ``ValueError``."""

    spans_constant = False
    learns = True

    def sketch(self, x: Array) -> Quadrature | Histogram:
        """A summary of one block, to be added to those of the others."""
        return Quadrature.of(x, 2)

    def learn(self, sketch: Any) -> Learned:
        """The state, from the summary of all rows."""
        raise NotImplementedError

    def apply(self, x: Array, state: Learned) -> Array:
        """The transformed values: (n,), or (columns, n) if there are labels."""
        raise NotImplementedError

    def labels(self) -> range | None:
        """What each column is called, or None for a single plain column."""
        return None


@dataclass(frozen=True)
class Scale(Transform):
    """(x − mean) / sd. Either may be switched off, or given as a number."""

    center: bool | float = True
    scale: bool | float = True
    ddof: float = 1

    def __post_init__(self) -> None:
        _require(
            all(isinstance(each, int | float) for each in vars(self).values()), "its options must be numbers"
        )

    def learn(self, sketch: Quadrature) -> Learned:
        mean, _, beside = sketch.recurrence()
        count = sketch.weights.sum()
        centre = mean if self.center is True else float(self.center)
        if self.scale is not True:
            return ((centre, 1.0 if self.scale is False else float(self.scale)),)
        squares = count * (beside @ beside + (mean - centre) ** 2)
        _require(squares > 0 and count > self.ddof, "its variable is constant; remove the term")
        return ((centre, float(np.sqrt(squares / (count - self.ddof)))),)

    def apply(self, x: Array, state: Learned) -> Array:
        ((centre, spread),) = state
        return (x - centre) / spread


@dataclass(frozen=True)
class Center(Transform):
    """x − mean."""

    def learn(self, sketch: Quadrature) -> Learned:
        return ((sketch.recurrence()[0],),)

    def apply(self, x: Array, state: Learned) -> Array:
        return x - state[0][0]


@dataclass(frozen=True)
class Polynomial(Transform):
    """Polynomials that are orthonormal over the training rows, or plain powers."""

    degree: int = 1
    raw: bool = False

    def __post_init__(self) -> None:
        _require_whole("degree", self.degree, 1, MAX_DEGREE)
        object.__setattr__(self, "learns", not self.raw)

    def sketch(self, x: Array) -> Quadrature:
        return Quadrature.of(x, self.degree + 1)

    def learn(self, sketch: Quadrature) -> Learned:
        centre, diagonal, beside = sketch.recurrence()
        _require(len(beside) == self.degree, "its variable has too few distinct values; lower the degree")
        return (centre, float(sketch.weights.sum())), tuple(diagonal.tolist()), tuple(beside.tolist())

    def apply(self, x: Array, state: Learned) -> Array:
        if self.raw:
            return np.array([x ** (k + 1) for k in range(self.degree)])
        (centre, count), a, b = state
        q = [np.zeros(len(x)), np.full(len(x), count**-0.5)]
        for k in range(self.degree):
            q.append(((x - centre - a[k]) * q[-1] - b[k - 1] * q[-2]) / b[k])
        return np.array(q[2:])

    def labels(self) -> range:
        return range(self.degree) if self.raw else range(1, self.degree + 1)


@dataclass(frozen=True)
class Spline(Transform):
    """A basis with knots at quantiles of the training rows, or where they are given."""

    df: int | None = None
    knots: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        _require(self.df is None or self.knots is None, "give df or knots, not both")
        _require(self.knots is None or isinstance(self.knots, tuple), "knots must be a list of numbers")
        if self.df is not None:
            _require_whole("df", self.df, max(1, self._unknotted()), MAX_COLUMNS)

    def sketch(self, x: Array) -> Histogram:
        return Histogram.of(x)

    def _unknotted(self) -> int:
        """The count of columns without any inner knot."""
        raise NotImplementedError

    def _width(self) -> int:
        return self.df or self._unknotted() + len(self.knots or ())

    def _place(
        self, sketch: Histogram, lower: float | None, upper: float | None, distinct: bool
    ) -> tuple[float, ...]:
        lower = float(sketch.values[0] if lower is None else lower)
        upper = float(sketch.largest if upper is None else upper)
        count = self._width() - self._unknotted()
        inner = self.knots or sketch.quantiles(count, lower, upper, distinct=distinct)
        knots = (lower, *sorted(map(float, inner)), upper)
        _require(
            bool(np.all(np.diff(knots) > 0)),
            f"its knots must be distinct and lie between {lower:g} and {upper:g}; "
            "lower df, or give other knots",
        )
        return knots


@dataclass(frozen=True)
class BSpline(Spline):
    """B-splines, continued as polynomials beyond the bounds."""

    degree: int = 3
    include_intercept: bool = False
    lower_bound: float | None = None
    upper_bound: float | None = None
    extrapolation: str = "extend"

    def __post_init__(self) -> None:
        _require_whole("degree", self.degree, 0, MAX_DEGREE)
        _require(
            self.extrapolation in ("extend", "clip", "zero"), "extrapolation is 'extend', 'clip' or 'zero'"
        )
        super().__post_init__()
        _require(self._width() > 0, "give df or knots")
        object.__setattr__(self, "spans_constant", bool(self.include_intercept))

    def _unknotted(self) -> int:
        return self.degree + bool(self.include_intercept)

    def learn(self, sketch: Histogram) -> Learned:
        return (self._place(sketch, self.lower_bound, self.upper_bound, distinct=False),)

    def apply(self, x: Array, state: Learned) -> Array:
        ((lower, *inner, upper),) = state
        options = (self.degree, self.include_intercept, lower, upper, self.extrapolation)
        return np.array(list(basis_spline(x, None, inner, *options, _state={}).values()))

    def labels(self) -> range:
        first = 0 if self.include_intercept else 1
        return range(first, first + self._width())


@dataclass(frozen=True)
class NaturalSpline(Spline):
    """Natural cubic splines, continued as straight lines beyond the bounds."""

    lower_bound: float | None = None
    upper_bound: float | None = None
    constraints: str | None = None

    cyclic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _require(self.constraints in (None, "center"), "constraints can only be 'center'")
        _require(bool(self.df or self.knots), "give df or knots")
        super().__post_init__()
        object.__setattr__(self, "spans_constant", self.constraints is None)

    def _unknotted(self) -> int:
        return 2 - self.cyclic - bool(self.constraints)

    def learn(self, sketch: Histogram) -> Learned:
        knots = self._place(sketch, self.lower_bound, self.upper_bound, distinct=True)
        if not self.constraints:
            return knots, ()
        return knots, tuple(np.average(self.apply(sketch.values, (knots, ())), 1, sketch.counts).tolist())

    def apply(self, x: Array, state: Learned) -> Array:
        (lower, *inner, upper), means = state
        basis = cyclic_cubic_spline if self.cyclic else natural_cubic_spline
        columns = basis(x, None, inner, lower, upper, np.array([means]) if means else None, _state={})
        return np.array(list(columns.values()))

    def labels(self) -> range:
        return range(1, self._width() + 1)


@dataclass(frozen=True)
class CyclicSpline(NaturalSpline):
    """Cubic splines that repeat from one bound to the other."""

    cyclic: ClassVar[bool] = True


TRANSFORMS: dict[str, type[Transform]] = {
    "scale": Scale,
    "center": Center,
    "poly": Polynomial,
    "bs": BSpline,
    "cr": NaturalSpline,
    "cc": CyclicSpline,
}


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def _require_whole(name: str, value: object, least: int, most: int) -> None:
    _require(
        type(value) is int and least <= value <= most,
        f"{name} must be a whole number from {least} to {most:,}",
    )
