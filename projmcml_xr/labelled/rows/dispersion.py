"""Learning the formula of a dispersion from the training rows."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ...numerics.families.dispersed import Column
from ..formulas.dispersion import Dispersion
from ..tables.faults import checked_sum
from ..tables.table import Table
from .identifiability import check_collinearity
from .learning import learn
from .recipe import Recipe
from .summaries import RowSummary

# The columns are described to so many digits, in which no chunking of the data shows.
DIGITS = 3


@dataclass(frozen=True)
class DispersionColumns:
    """With a typical `offset`, and whether the columns span the `constant`."""

    columns: tuple[Column, ...]
    offset: float
    constant: bool


def learn_dispersion(recipe: Recipe, table: Table) -> tuple[Recipe, DispersionColumns | None]:
    """It is read as the mean's formula is, on the same rows."""
    if recipe.dispersion is None or recipe.part == "presence":
        return recipe, None
    beside = (recipe.formula, *recipe.beside)
    own = replace(recipe, formula=recipe.dispersion.formula, beside=beside, dispersion=None, exposure=None)
    try:
        own = learn(replace(own, levels={}, states={}, groups={}), table)
        summary = checked_sum(table.blocks, RowSummary.of, own)
        check_collinearity(own.design, summary, ())
    except DataError as error:
        raise DataError(f"In dispersion=: {error}") from None
    design, ones = np.hsplit(summary.triangle / np.sqrt(summary.missing.kept), [-1])
    means = ones[:, 0] @ design
    spreads, shares = np.linalg.norm(design - ones * means, axis=0), np.linalg.lstsq(design, ones[:, 0])[0]
    sizes = np.hypot(means, spreads)
    columns = tuple(
        Column(
            name,
            _rounded(mean, max(spread, 1e-6 * size)),
            _rounded(spread, max(spread, 1e-6 * size)),
            _rounded(share, 1 / size),
        )
        for name, mean, spread, share, size in zip(own.columns, means, spreads, shares, sizes, strict=True)
    )
    offset = round(float(summary.observed.lower[2] + summary.observed.upper[2]) / 2, DIGITS)
    learned = replace(recipe, dispersion=Dispersion(own.formula, own.levels, own.states))
    return learned, DispersionColumns(columns, offset, own.design.spans_constant)


def _rounded(value: float, size: float) -> float:
    return round(float(value), DIGITS - int(np.floor(np.log10(size) + 0.5))) + 0.0
