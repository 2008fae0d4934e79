"""Whether the rows can tell the coefficients apart, and whether each has a finite estimate."""

from collections.abc import Collection

import numpy as np
import scipy.linalg

from ...errors import DataError
from ...numerics.rows import Array
from ..formulas.design import DesignLayout
from ..tables.faults import counted, listed
from .recipe import Recipe
from .summaries import KINDS, RowSummary, triangular

# What rounding can leave of a column: in the factorisation, as a share of its norm; from having been through
# float32 or a text file, as a share of its spread; and from being float32 now, as a share of its norm.
QR_NOISE = 1e-12
STORAGE_NOISE = 1e-6
SINGLE_NOISE = 6e-8

# An error names this many dependent columns at most, and only partners that explain this share of each.
REPORTED = 5
PARTNER_SHARE = 1e-4


def check_variation(recipe: Recipe, summary: RowSummary) -> None:
    """Raise if the sites or the response do not vary."""
    rows = counted(summary.missing.kept, "row")
    for field in recipe.fields:
        columns = list(recipe.fields.site_columns(field.locator, len(recipe.parsed.sources)))
        span, own = (summary.inputs, columns) if columns else (summary.sites, slice(None))
        if np.all(span.lower[own] == span.upper[own]):
            raise DataError(
                f"There is only one site in the {rows} used, and a spatial model needs several. "
                f"Check {listed(field.locator.variables)}."
            )
    if recipe.kinds and not (counts := summary.level_counts[KINDS]).all():
        absent = [level for level, count in zip(recipe.kinds.levels, counts, strict=True) if not count]
        raise DataError(
            f"Families has {listed(absent)}, but {recipe.kinds.name!r} is never that in the {rows} used. "
            "Leave it out of Families."
        )
    lower, upper = summary.observed.lower, summary.observed.upper
    if recipe.support != "real" and upper[0] == 0:
        problem = "is zero"
    elif recipe.support == "successes" and upper[1] == 0:
        problem = "has only successes"
    elif np.all(lower == upper) or (recipe.support == "positive counts" and upper[0] == 1):
        problem = f"is constant, at {lower[0]:g},"
    else:
        return
    raise DataError(
        f"The response {recipe.response_name!r} {problem} in all {rows} used, so there is nothing to "
        "estimate. Check that it is the right variable, and that no value was read as missing."
    )


def check_varying(recipe: Recipe, summary: RowSummary) -> None:
    """Raise if a covariate with a varying coefficient never changes."""
    for column, name in enumerate(recipe.fields.varying, len(recipe.parsed.sources)):
        if summary.inputs.lower[column] == summary.inputs.upper[column]:
            raise DataError(
                f"{name!r} is constant, at {summary.inputs.lower[column]:g}, in the rows used, so its "
                "varying coefficient would be the field over again. Leave it out of varying=."
            )


def check_inputs(recipe: Recipe) -> None:
    """Raise if a random term reads a number that never changes."""
    for call in recipe.calls:
        for each in call.inputs:
            if not each.levels and each.lower == each.upper:
                raise DataError(
                    f"In the random term {call.label!r}, {each.name!r} is constant, at {each.lower:g}, in "
                    "the rows used. Remove the term."
                )


def check_collinearity(design: DesignLayout, summary: RowSummary, single: Collection[str]) -> None:
    """Raise if a column is, to within rounding, a combination of earlier ones.

    ``single`` names the variables that are stored as float32.
    """
    names, triangle, ones = design.columns, summary.triangle[:, :-1], summary.triangle[:, -1]
    norms = np.linalg.norm(triangle, axis=0)
    spreads = np.linalg.norm(triangle - np.outer(ones, ones @ triangle / (ones @ ones)), axis=0)
    noise = _noise(design, norms, spreads, single)
    remaining = list(range(len(names)))
    problems: list[str] = []
    while remaining and len(problems) < REPORTED:
        found = _first_dependent(triangle[:, remaining], noise[np.ix_(remaining, remaining)])
        if found is None:
            break
        index, weights = found
        column = remaining.pop(index)
        shares = np.abs(weights) * spreads[remaining[:index]]
        partners = [
            names[each]
            for each, share in zip(remaining, shares, strict=False)
            if share > PARTNER_SHARE * spreads[column]
        ]
        if norms[column] == 0:
            problems.append(f"{names[column]!r} is constant, at zero")
        elif not partners or spreads[column] <= noise[column, column]:
            problems.append(f"{names[column]!r} is constant")
        else:
            problems.append(f"{names[column]!r} is collinear with {listed(partners)}")
    if problems:
        raise DataError(
            f"In the {counted(summary.missing.kept, 'row')} used, {'; '.join(problems)}. "
            "Such columns cannot be told apart: remove them from the formula, or use poly() for powers of "
            "large values."
        )


def separated(recipe: Recipe, summary: RowSummary) -> tuple[str, ...]:
    """The columns and levels along which the likelihood rises without end."""
    if recipe.support in ("real", "positive", "proportions") or recipe.kinds:
        return ()
    design, above, below = recipe.design, summary.above_floor, summary.below_ceiling
    whole = above + below
    splits = np.zeros(len(design.columns), dtype=bool)
    for left, right in ((above, below), (below, above)):
        # Without a constant in the design, the split can only be at zero.
        splits |= (left.upper <= right.lower) & (
            design.spans_constant | ((left.upper <= 0) & (right.lower >= 0))
        )
    names = [
        name
        for name, found in zip(design.columns, splits & (whole.lower < whole.upper), strict=True)
        if found
    ]
    for factor, counts in summary.level_counts.items():
        if (factor,) in design.formula.terms:
            levels = [recipe.levels[factor][index] for index in np.flatnonzero(counts.min(axis=0) == 0)]
            names += [f"{factor}[{level}]" for level in levels if f"{factor}[T.{level}]" not in names]
    return tuple(dict.fromkeys(names))


def _noise(design: DesignLayout, norms: Array, spreads: Array, single: Collection[str]) -> Array:
    """Entry (i, j): how much of column i is rounding, when it is used to explain column j.

    A stored variable's rounding is no noise to a column computed from it, so x and x² stay distinct.
    """
    noise = np.repeat(QR_NOISE * norms[:, None], len(norms), axis=1)
    uses = [
        {name for factor in factors for name in factor.expression.variables} for factors in design.sources()
    ]
    for i, name in enumerate(design.columns):
        if uses[i] == {name}:
            unrelated = [i == j or name not in used for j, used in enumerate(uses)]
            noise[i, unrelated] += STORAGE_NOISE * spreads[i] + SINGLE_NOISE * norms[i] * (name in single)
    return noise


def _first_dependent(columns: Array, noise: Array) -> tuple[int, Array] | None:
    """The first column that earlier ones explain to within their noise, and its weights on them."""
    triangle = triangular(columns)
    residuals = np.diag(triangle)
    # Column j of the unit triangle's inverse is minus the regression of column j on the earlier ones, then 1.
    with np.errstate(all="ignore"):
        unit = triangle / np.where(residuals == 0, 1, residuals)[:, None]
        weights = scipy.linalg.solve_triangular(
            unit, np.eye(len(unit)), unit_diagonal=True, check_finite=False
        )
        dependent = np.flatnonzero(np.abs(residuals) <= np.linalg.norm(weights * noise, axis=0))
    return (int(dependent[0]), weights[: dependent[0], dependent[0]]) if len(dependent) else None
