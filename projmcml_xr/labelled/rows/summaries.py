"""One pass over the training rows, for everything that the checks and the fit need to know beforehand."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ...numerics.calls import SMOOTH
from ...numerics.rows import Array, Rows
from ..formulas.outcome import FRACTION_REMEDIES
from ..formulas.smooths import Coverage
from ..tables.faults import counted
from ..tables.table import Cells
from ..tables.values import clean, hash_sum, is_text, row_hashes
from .audit import Audit
from .recipe import Recipe, Selection

# Telling small fractions from counts that packing has moved.
#
# A count may lie a little off a whole number, and is then rounded. Between 0 and 1 that is not safe, because
# rare rates and near-certain proportions lie there. So such a value is taken for 0 or 1 only if the variable
# declares a packing that explains it, or if the column as a whole looks unpacked. Packing gives each count
# one value and moves the larger counts too, whereas proportions vary and include exact zeros or ones.

# A product such as proportion × trials can fall this far short of 1 by rounding in float32 alone.
PRODUCT_NOISE = 2 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Fractions:
    """The values of a column of counts that lie strictly between 0 and 1.

    Attributes
    ----------
    count, lower, upper : (2,)
        How many round to 0 and to 1, and the least and the greatest of each kind.
    exact : (2,) bool
        Whether 0 and 1 themselves occur.
    moved : bool
        Whether some value above 1 is not whole.
    """

    count: Array
    lower: Array
    upper: Array
    exact: Array
    moved: bool

    @staticmethod
    def of(values: Array, whole: Array) -> "Fractions":
        """Summarise one block's values, given what they were rounded to."""
        off = values[values != whole]
        kinds = [off[(off > 0) & (off < 0.5)], off[(off >= 0.5) & (off < 1 - PRODUCT_NOISE)]]
        return Fractions(
            np.array([len(each) for each in kinds]),
            np.array([each.min(initial=np.inf) for each in kinds]),
            np.array([each.max(initial=-np.inf) for each in kinds]),
            np.array([(values == 0).any(), (values == 1).any()]),
            bool((off > 1).any()),
        )

    def __add__(self, other: "Fractions") -> "Fractions":
        return Fractions(
            self.count + other.count,
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
            self.exact | other.exact,
            self.moved or other.moved,
        )

    def check(self, name: str, slack: float, remedy: str) -> None:
        """Raise unless packing explains them. ``slack`` is how far the declared packing can move a count."""
        declared = np.array([self.upper[0], 1 - self.lower[1]]) <= slack
        unpacked = (self.lower == self.upper) & ~self.exact & self.moved
        true = (self.count > 0) & ~declared & ~unpacked
        if true.any():
            raise DataError(
                f"{name!r} is fractional in {counted(int(self.count[true].sum()), 'row')} (such as "
                f"{self.lower[true][0]:.7g}). {remedy} If these are counts with a rounding error, use "
                ".round()."
            )


# Under this name, which no formula can spell, the rows of each kind are counted beside those of each level.
KINDS = "`kinds`"
# Rows are factorised in slices of about this many numbers, which stay in cache.
SLICE_VALUES = 2**15
# A mean is kept to this many digits of its variable's range, and of its own size. Sums in another order
# differ only in later digits.
RANGE_DIGITS = 8
SIZE_DIGITS = 12


@dataclass(frozen=True)
class RowCounts:
    """How many cells there are, how many are kept, and how many each variable lacks.

    The gaps in coordinates are counted only in blocks that keep no row.
    """

    cells: int
    kept: int
    gaps: Counter[str]

    @staticmethod
    def of(cells: Cells, chosen: Selection) -> "RowCounts":
        """Count one block."""
        gaps = Counter(chosen.gaps)
        if not len(chosen.sites):
            for name, values in cells.columns.items():
                unread = name not in chosen.scope.columns and values.dtype.kind in "fOSUT"
                if unread and (missing := clean(name, values)[1]) is not None:
                    gaps[name] = int(missing.sum())
        return RowCounts(len(cells), len(chosen.sites), gaps)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(self.cells + other.cells, self.kept + other.kept, self.gaps + other.gaps)

    def require_rows(self, recipe: Recipe) -> None:
        """Raise if no row is kept."""
        if self.kept:
            return
        causes = ", ".join(f"{name!r} is missing in {count:,}" for name, count in self.gaps.most_common())
        outcome = recipe.outcome
        sizes = {"trials": outcome.trials, "exposures": outcome.exposure, "weights": outcome.weights}
        given = {role: part.text for role, part in sizes.items() if part is not None}
        if self.cells and given and not causes:
            raise DataError(
                f"No row can be used, out of {counted(self.cells, 'row')}: the {' or the '.join(given)} are "
                f"zero. Give some rows a positive {' and '.join(map(repr, given.values()))}."
            )
        causes = causes or "the Dataset is empty"
        raise DataError(
            f"No row can be used, out of {counted(self.cells, 'row')}: {causes}. "
            "Fill in those values, or leave the variable out of the model."
        )


@dataclass(frozen=True)
class Span:
    """The least and the greatest value of each column; infinite where there are no rows."""

    lower: Array
    upper: Array

    @staticmethod
    def of(columns: list[Array], keep: Array | None = None) -> "Span":
        """Measure columns, on the rows that ``keep`` marks."""
        index = slice(None) if keep is None else np.flatnonzero(keep)
        chosen = (each[index] for each in columns)
        bounds = [(each.min(initial=np.inf), each.max(initial=-np.inf)) for each in chosen]
        return Span(*np.reshape(bounds, (-1, 2)).T)

    def __add__(self, other: "Span") -> "Span":
        return Span(np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper))


@dataclass(frozen=True)
class Spread:
    """The count, the least, the greatest and the mean of one variable's finite values."""

    count: int
    lower: float
    upper: float
    mean: float

    @staticmethod
    def of(values: Array) -> "Spread | None":
        """Measure one block; None if it holds text or no finite value."""
        if is_text(values):
            return None
        finite = np.isfinite(values)
        values = (values if finite.all() else values[finite]).astype(float, copy=False)
        if not len(values):
            return None
        mean = (values / len(values)).sum()  # dividing first, the sum cannot overflow
        return Spread(len(values), float(values.min()), float(values.max()), float(mean))

    def __add__(self, other: "Spread") -> "Spread":
        count = self.count + other.count
        mean = self.mean * (self.count / count) + other.mean * (other.count / count)
        return Spread(count, min(self.lower, other.lower), max(self.upper, other.upper), mean)

    def rounded(self) -> tuple[float, float, float]:
        """The least value, the greatest, and the mean without the digits that chunking could change."""
        half_range, size = self.upper / 2 - self.lower / 2, max(-self.lower, self.upper)
        if not half_range:
            return self.lower, self.upper, self.lower
        digits = min(RANGE_DIGITS - math.log10(half_range), SIZE_DIGITS - math.log10(size))
        mean = round(self.mean, math.floor(digits)) + 0.0
        return self.lower, self.upper, min(max(mean, self.lower), self.upper)


@dataclass(frozen=True)
class RowSummary:
    """Summaries of the kept rows.

    Attributes
    ----------
    triangle : (p + 1, p + 1)
        R of the QR factorisation of the design followed by a column of ones.
    sites, inputs : Span
    observed : Span
        Of the response, the failures and the offset.
    above_floor, below_ceiling : Span
        Of the design, on rows whose response is above the least possible, and where it is below the trials.
    level_counts : dict of str to (2, levels)
        How many rows of those two kinds each level has.
    spreads : dict of str to Spread
        Of each numeric variable that a fixed term or a smooth reads.
    coverages : dict of str to Coverage
        Of each smooth.
    fractions : tuple of Fractions
        Of the response and the trials, if they are counts.
    weight : float
        The sum of the rows' weights.
    row_hash, response_hash : int
    audit : Audit
    """

    missing: RowCounts
    triangle: Array
    sites: Span
    inputs: Span
    observed: Span
    above_floor: Span
    below_ceiling: Span
    level_counts: dict[str, Array]
    spreads: dict[str, Spread]
    coverages: dict[str, Coverage]
    fractions: tuple[Fractions, ...]
    weight: float
    row_hash: int
    response_hash: int
    audit: Audit

    @staticmethod
    def of(cells: Cells, recipe: Recipe) -> "RowSummary":
        """Check and summarise one block."""
        chosen = recipe.select(cells, response=True)
        rows, factors = recipe.evaluate(cells, chosen, response=True)
        failures = rows.tries - rows.response
        above = rows.response > (1 if recipe.support == "positive counts" else 0)
        below = failures > 0 if recipe.support == "successes" else None
        level_counts = {
            name: np.array([np.bincount(factors[name], kind, len(levels)) for kind in (above, below)])
            for name, levels in recipe.levels.items()
        }
        # The inputs are hashed rather than the design, which carries the rounding of learned states.
        inputs = [chosen.scope.columns[name] for name in recipe.variables(response=False)]
        inputs += [cells.columns[name][chosen.mask] for name in recipe.fields.located]
        inputs += chosen.times
        inputs += [chosen.scope.columns[name] for name in recipe.conditions.get("dispersion", ())]
        observed = [rows.response, rows.tries] + [rows.weights] * (recipe.weights is not None)
        responses = row_hashes(observed, len(rows))
        if recipe.kinds:
            level_counts[KINDS] = np.bincount(
                recipe.kinds.places(chosen.scope), None, len(recipe.kinds.levels)
            )
        reads = *recipe.design.term_variables.values(), *recipe.parsed.smooth_variables.values()
        read = dict.fromkeys(name for names in reads for name in names)
        return RowSummary(
            RowCounts.of(cells, chosen),
            _triangle(rows),
            Span.of(list(rows.sites.T)),
            Span.of(list(rows.inputs.T)),
            Span.of([rows.response, failures, rows.offset]),
            Span.of(list(rows.design.T), above),
            Span.of(list(rows.design.T), below),
            level_counts,
            {name: spread for name in read if (spread := Spread.of(chosen.scope.columns[name]))},
            _coverages(recipe, rows),
            _fractions(recipe, chosen, rows),
            float(rows.weights.sum()),
            hash_sum(responses, inputs),
            hash_sum(responses),
            Audit.of(cells, chosen, recipe, responses),
        )

    def __add__(self, other: "RowSummary") -> "RowSummary":
        both = {
            name: each + other.spreads[name] for name, each in self.spreads.items() if name in other.spreads
        }
        return RowSummary(
            self.missing + other.missing,
            triangular(np.vstack([self.triangle, other.triangle])),
            self.sites + other.sites,
            self.inputs + other.inputs,
            self.observed + other.observed,
            self.above_floor + other.above_floor,
            self.below_ceiling + other.below_ceiling,
            {name: counts + other.level_counts[name] for name, counts in self.level_counts.items()},
            self.spreads | other.spreads | both,
            {label: each + other.coverages[label] for label, each in self.coverages.items()},
            tuple(a + b for a, b in zip(self.fractions, other.fractions, strict=True)),
            self.weight + other.weight,
            (self.row_hash + other.row_hash) % 2**64,
            (self.response_hash + other.response_hash) % 2**64,
            self.audit + other.audit,
        )


def triangular(matrix: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _coverages(recipe: Recipe, rows: Rows) -> dict[str, Coverage]:
    found = {}
    for term in recipe.parsed.random:
        if term.function == SMOOTH:
            x, *by = (rows.inputs[:, recipe.parsed.sources.index(each)] for each in term.sources)
            curves = len(recipe.groups[term.sources[1].name]) if by else 1
            curve = by[0] if by else np.zeros(len(x))
            found[term.label] = Coverage.of(x, curve, curves, term.options.get("cyclic"))
    return found


def _fractions(recipe: Recipe, chosen: Selection, rows: Rows) -> tuple[Fractions, ...]:
    if recipe.support not in FRACTION_REMEDIES or recipe.part:  # a hurdle's responses are checked whole
        return ()
    response, trials = recipe.parsed.response.expression, recipe.outcome.trials
    return (
        Fractions.of(rows.response if recipe.outcomes else chosen.scope.numbers(response), rows.response),
        Fractions.of(rows.tries if trials is None else chosen.scope.numbers(trials), rows.tries),
    )


def _triangle(rows: Rows) -> Array:
    width = rows.design.shape[1] + 1
    step = max(4 * width, SLICE_VALUES // width)
    triangle = np.zeros((width, width))
    for start in range(0, len(rows), step):
        design = rows.design[start : start + step]
        stacked = np.ones((width + len(design), width), order="F")
        stacked[:width], stacked[width:, :-1] = triangle, design
        triangle = triangular(stacked)
    return triangle
