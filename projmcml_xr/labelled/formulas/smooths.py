"""How a formula spells a penalised smooth, and what the smooth learns of its variable."""

import ast
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.calls import Stretches
from ...numerics.rows import Array
from .algebra import Factor, read_factor
from .expressions import Expression
from .syntax import Reader, parsed_call
from .transforms import Histogram, Learned, Transform

# A variable is summarised by at most this many values, which are the knots of its smooth. That is several
# for each function of the largest basis allowed.
KNOTS, MOST_K = 300, 100
# The fractional parts of its multiples fill the unit interval more evenly than those of any other number.
GOLDEN = (math.sqrt(5) - 1) / 2
# A period is cut into so many parts to find the seasons without data. A gap within one part is too short for
# any but the largest basis to bend in.
PERIOD_PARTS = 32


@dataclass(frozen=True)
class Distribution(Transform):
    """x as it is. Its state is some values that span the rows, and how many rows each stands for.

    All the smooths of a variable share one state, which suits any of them. So the `period`, of a cyclic one,
    does not tell two of these apart.
    """

    period: float = field(default=math.inf, compare=False)

    def sketch(self, x: Array) -> Histogram:
        return Histogram.of(x)

    def learn(self, sketch: Histogram) -> Learned:
        values, counts = sketch.values, sketch.counts
        if len(values) < 3:
            raise ValueError("a curve needs three distinct values or more; use the variable without s()")
        if len(values) > KNOTS:
            # Runs of as many distinct values each give way to one value. The ends stay as they are.
            ranks = np.cumsum(counts) if sketch.shift else np.arange(len(values))
            runs = 1 + ranks * (KNOTS - 2) // (ranks[-1] + 1)
            runs[0], runs[-1] = 0, KNOTS
            runs = np.unique(runs, return_inverse=True)[1]
            values = np.append(self._standing_for(runs, values, counts)[:-1], sketch.largest)
            counts = np.bincount(runs, counts)
        return tuple(values.tolist()), tuple(counts.tolist())

    def _standing_for(self, runs: Array, values: Array, counts: Array) -> Array:
        """Each run's mean or, if the values span several periods, one of its members.

        The means of runs that last a period all fall at one place in it. The members are taken at evenly
        scattered quantiles of their runs' places, so together they cover the period as the rows do.
        """
        sizes = np.bincount(runs, counts)
        if values[-1] - values[0] <= self.period:
            return values[0] + np.bincount(runs, counts * (values - values[0])) / sizes
        order = np.lexsort((values % self.period, runs))
        ranks = np.cumsum(sizes) - sizes * (1 - GOLDEN * np.arange(len(sizes)) % 1)
        return values[order[np.searchsorted(np.cumsum(counts[order]), ranks, side="right")]]

    def apply(self, x: Array, state: Learned) -> Array:
        return x


@dataclass(frozen=True)
class Coverage:
    """Where a smooth has rows: their least and greatest value, by curve and by part of any period.

    Both arrays have the shape (curves, parts), and are infinite where there is no row.
    """

    lower: Array
    upper: Array

    @staticmethod
    def of(x: Array, curve: Array, curves: int, period: tuple[float, float] | None) -> "Coverage":
        """Of one block. A cyclic smooth's values are first moved into its period."""
        parts, part = 1, np.zeros(len(x), np.intp)
        if period is not None:
            start, length = period[0], period[1] - period[0]
            x, parts = start + (x - start) % length, PERIOD_PARTS
            part = np.minimum((x - start) / length * parts, parts - 1).astype(np.intp)
        known = curve >= 0
        place = curve[known].astype(np.intp) * parts + part[known]
        lower, upper = np.full(curves * parts, np.inf), np.full(curves * parts, -np.inf)
        np.minimum.at(lower, place, x[known])
        np.maximum.at(upper, place, x[known])
        return Coverage(lower.reshape(curves, parts), upper.reshape(curves, parts))

    def __add__(self, other: "Coverage") -> "Coverage":
        return Coverage(np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper))

    def stretches(self) -> Stretches:
        return tuple(
            (int(curve), float(self.lower[curve, part]), float(self.upper[curve, part]))
            for curve, part in np.argwhere(self.lower <= self.upper)
        )


@dataclass(frozen=True)
class SmoothCall:
    """A checked call of ``s``.

    Attributes
    ----------
    variable : Expression
        Its text is the smooth's label.
    line : str
        The fixed term that holds the curve's straight part, as disguised code; empty if it is cyclic.
    """

    variable: Expression
    by: Factor | None
    options: dict[str, Any]
    line: str


def read_smooth(code: str, reader: Reader) -> SmoothCall:
    """Check the disguised code of ``s(x, k=..., cyclic=(start, end), by=factor)``."""
    tree = parsed_call(code)
    written, given = reader.restore(code), {each.arg or "": each.value for each in tree.keywords}
    if len(tree.args) != 1 or set(given) - {"k", "cyclic", "by"} or len(given) < len(tree.keywords):
        raise DataError(
            f"{written} cannot be read. A smooth has one variable, and then any of k=10, cyclic=(0, 365) and "
            "by=factor. For a surface over the coordinates, use spatial=Matern('x', 'y')."
        )
    argument, by = ast.unparse(tree.args[0]), given.pop("by", None)
    options = {name: reader.literal(value) for name, value in given.items()}
    _check_options(options, written)
    start, end = options.get("cyclic", (0, math.inf))
    variable = Expression(
        f"s({reader.restore(argument)})",
        "transform",
        (reader.column(tree.args[0]),),
        Distribution(end - start),
    )
    factor, line = None, f"center({argument})"
    if by is not None:
        factor = read_factor(reader, by)
        if factor.expression.operation != "variable":
            raise DataError(f"In {written}, by must name a variable. Add the factor to the data first.")
        line = f"{ast.unparse(by) if factor.categorical else f'C({ast.unparse(by)})'}:{line}"
        options["declared"] = factor.categorical
    return SmoothCall(variable, factor, options, "" if "cyclic" in options else line)


def _check_options(options: dict[str, Any], written: str) -> None:
    if "k" in options and not (type(options["k"]) is int and 3 <= options["k"] <= MOST_K):
        raise DataError(f"In {written}, k must be a whole number from 3 to {MOST_K}.")
    match options.get("cyclic", (0, 1)):
        case (int() | float() as start, int() | float() as end) if 0 < end - start < math.inf:
            return
    raise DataError(
        f"In {written}, cyclic must give the start and the end of a period, as in cyclic=(0, 365)."
    )
