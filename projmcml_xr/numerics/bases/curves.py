"""The bends of a penalised curve, as functions that are independent under its prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg

from ...errors import DataError
from ..calls import TermCall
from ..rows import Array, Rows
from .base import Basis

# The dimension of the basis, counting the constant and the straight line, unless the call says otherwise.
DEFAULT_K = 10
# An eigenvalue below this share of the largest is mostly rounding, and the prior gives its function no room.
LEAST_EIGENVALUE = 1e-12
# Places in a period that agree to this many digits are one place, reached in different periods.
DISTINCT_DIGITS = 9


@dataclass(frozen=True)
class _Natural:
    """Natural cubic splines on the unit interval, which go on in straight lines beyond it."""

    lower: float
    upper: float
    splines: interpolate.CubicSpline

    def __call__(self, x: Array) -> Array:
        unit = (x - self.lower) / (self.upper - self.lower)
        inside = np.clip(unit, 0, 1)
        values, beyond = self.splines(inside), np.flatnonzero(unit != inside)
        values[beyond] += (unit - inside)[beyond, None] * self.splines(inside[beyond], 1)
        return values


@dataclass(frozen=True)
class _Periodic:
    """Cubic splines on the unit interval, which repeat beyond it."""

    start: float
    end: float
    splines: interpolate.CubicSpline

    def __call__(self, x: Array) -> Array:
        return self.splines((x - self.start) / (self.end - self.start) % 1)


def _thin_plate(values: Array, shares: Array, k: int) -> tuple[_Natural, Array]:
    """At most k − 2 functions, and their prior standard deviations (Wood 2003, in one dimension).

    1. The full spline is E·c, with Eᵢⱼ = |uᵢ − uⱼ|³ over the distinct values u, and has the penalty c′Ec.
    2. c is kept to E's k leading eigenvectors, and orthogonal to 1 and u, which makes the spline natural.
    3. The straight line that fits each function best over the rows is taken out. That changes no penalty.
    4. The functions are turned to be orthonormal over the rows, and independent under the prior.
    """
    unit = (values - values[0]) / (values[-1] - values[0])
    line, cubes = np.column_stack([np.ones(len(unit)), unit]), np.abs(unit[:, None] - unit) ** 3
    sizes, vectors = np.linalg.eigh(cubes)
    leading = np.argsort(-np.abs(sizes))[:k]
    vectors = vectors[:, leading] @ linalg.null_space(line.T @ vectors[:, leading])
    penalties, turn = np.linalg.eigh(vectors.T @ cubes @ vectors)
    kept = penalties > LEAST_EIGENVALUE * np.abs(sizes).max()
    curves, weight = cubes @ vectors @ turn[:, kept] / np.sqrt(penalties[kept]), np.sqrt(shares)[:, None]
    curves -= line @ np.linalg.lstsq(weight * line, weight * curves)[0]
    _, deviations, turn = np.linalg.svd(weight * curves, full_matrices=False)
    curves = curves @ turn.T / deviations
    # A stored fit's coefficients must meet the same functions on any machine, so their signs are fixed. The
    # ends count unequally, since with even values a function has the same size at both.
    curves *= np.where(2 * curves[-1] + curves[0] < 0, -1, 1)
    return _Natural(
        values[0], values[-1], interpolate.CubicSpline(unit, curves, bc_type="natural")
    ), deviations


def _periodic(values: Array, shares: Array, k: int, start: float, end: float) -> tuple[_Periodic, Array]:
    """k − 2 functions, and their prior standard deviations.

    1. k knots lie at quantiles of the distinct values. The first and the last are the period's ends.
    2. Each inner knot has the spline that is 1 there and 0 at the others, less its mean over the rows.
    3. f″ is linear between knots, so Simpson's rule gives the penalty exactly.
    4. The penalty's Cholesky factor makes the functions independent. Unlike eigenvectors, it is unique.
    """
    unit = (values - start) / (end - start) % 1
    knots = np.quantile(np.unique(np.append(unit, [0, 1]).round(DISTINCT_DIGITS)), np.linspace(0, 1, k))
    heights, widths = np.eye(k)[:, 1:-1], np.diff(knots)
    splines = interpolate.CubicSpline(knots, heights, bc_type="periodic")
    nodes = np.concatenate([knots[:-1], knots[:-1] + widths / 2, knots[1:]])
    bends = splines(nodes, 2) * np.sqrt(np.concatenate([widths, 4 * widths, widths]) / 6)[:, None]
    mixing = np.linalg.inv(np.linalg.cholesky(bends.T @ bends)).T
    means = shares @ splines(unit)
    deviations = np.sqrt(np.mean(((heights - means) @ mixing) ** 2, axis=0))
    curves = (heights - means) @ mixing / deviations
    curves[-1] = curves[0]
    return _Periodic(start, end, interpolate.CubicSpline(knots, curves, bc_type="periodic")), deviations


@dataclass(frozen=True, eq=False)
class Curves(Basis):
    """The bends of a curve, or of one curve for each level of a factor."""

    call: TermCall

    @property
    def cyclic(self) -> bool:
        return "cyclic" in self.call.options

    @property
    def curves(self) -> int:
        return len(self.call.inputs[1].levels) if len(self.call.inputs) > 1 else 1

    @property
    def period(self) -> float:
        start, end = self.call.options.get("cyclic", (0, np.inf))
        return end - start

    @cached_property
    def gaps(self) -> list[Array]:
        """For each curve, the ends of the stretches where it had no rows, (g, 2), in order.

        Those of a curve that does not repeat lie before and after its rows. Those of a cyclic one lie between
        them, and the last runs into the next period.
        """
        if self.call.sampled:
            sampled = np.array(self.call.sampled)
            stretches = [sampled[sampled[:, 0] == curve, 1:] for curve in range(self.curves)]
        else:  # the earlier stored formats say only where the rows of all curves lay
            stretches = [np.repeat(self._places[:, None], 2, axis=1)] * self.curves
        if not self.cyclic:
            return [np.array([[-np.inf, each[0, 0]], [each[-1, 1], np.inf]]) for each in stretches]
        return [
            np.column_stack([each[:, 1], np.append(each[1:, 0], each[0, 0] + self.period)])
            for each in stretches
        ]

    @property
    def _places(self) -> Array:
        """The distinct values that stand for the rows, in order, and within one period if it is cyclic."""
        values = np.array(self.call.inputs[0].distribution[0])
        if not self.cyclic:
            return values
        start = self.call.options["cyclic"][0]
        return start + self.period * np.unique(((values - start) / self.period).round(DISTINCT_DIGITS) % 1)

    @property
    def k(self) -> int:
        return self.call.options.get("k", DEFAULT_K)

    @property
    def has_room(self) -> bool:
        """Whether its variable has enough distinct values for a larger k to follow them more closely."""
        # The first and the last knot of a cyclic curve are one place.
        return len(self._places) > self.k - self.cyclic and len(self._functions[1]) == self.k - 2

    @cached_property
    def _functions(self) -> tuple[_Natural | _Periodic, Array]:
        values, counts = map(np.array, self.call.inputs[0].distribution)
        given = values, counts / counts.sum(), self.k
        return _periodic(*given, *self.call.options["cyclic"]) if self.cyclic else _thin_plate(*given)

    @property
    def size(self) -> int:
        return self.curves * len(self._functions[1])

    @property
    def deviations(self) -> Array:
        """The prior standard deviations of the coefficients, when each curve has a variance of about 1."""
        deviations = self._functions[1]
        return np.tile(deviations / np.linalg.norm(deviations), self.curves)

    def columns(self, rows: Rows) -> Array:
        return self.at(*self.call.read(rows))

    def at(self, x: Array, level: Array | None = None) -> Array:
        """The columns at these values, and at these places among the factor's levels."""
        values = self._functions[0](x)
        if level is None:
            return values
        if (level < 0).any():
            factor = self.call.inputs[1]
            raise DataError(
                f"{self.call.label} has a curve only for the levels of {factor.name!r} that were fitted, "
                "and the new data has another. Set it to one of them, or to NaN."
            )
        result = np.zeros((len(x), self.curves, values.shape[1]))
        result[np.arange(len(x)), level.astype(np.intp)] = values
        return result.reshape(len(x), self.size)
