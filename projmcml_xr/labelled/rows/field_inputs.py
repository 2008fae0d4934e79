"""Learning what a field reads beside its sites: times, levels and covariates whose coefficients vary."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...errors import DataError
from ...numerics.parameters import REMOTE
from ..formulas.algebra import Factor
from ..formulas.expressions import Expression
from ..formulas.inputs import plain_label
from ..space.clocks import Reading, readings
from ..space.numbered_times import Units
from ..tables.faults import checked_sum, counted
from ..tables.table import Cells, Table
from .fields import FieldRecipe, Fields, Sharing
from .learning import ordered_levels
from .recipe import Recipe
from .summaries import RowCounts, Spread

# Each loading takes a vector as long as all the levels' fields, when their information is found.
MOST_LOADINGS = 600
# No formula can spell this name.
RESPONSE = "`response`"


@dataclass(frozen=True)
class _Seen:
    """The rows at each value of each time, and any levels that share a field.

    The `spreads` are those of each varying covariate and of its square, and of a response that loadings
    follow.
    """

    missing: RowCounts
    times: Counter[tuple[str, Reading]]
    spreads: dict[tuple[str, int], Spread]
    levels: frozenset[Hashable]

    def __add__(self, other: "_Seen") -> "_Seen":
        both = {key: each + other.spreads[key] for key, each in self.spreads.items() if key in other.spreads}
        return _Seen(
            self.missing + other.missing,
            self.times + other.times,
            self.spreads | other.spreads | both,
            self.levels | other.levels,
        )


def learn_field_inputs(recipe: Recipe, table: Table) -> Recipe:
    """The recipe with its timelines, centres and levels, which takes a pass if a field has any."""
    for name in recipe.fields.varying:
        if isinstance(dtype := table.variables[name].dtype, pd.CategoricalDtype) or dtype.kind in "SUT":
            raise DataError(
                f"varying= takes numbers, but {name!r} is a factor. For one of its levels, make a variable "
                "of zeros and ones."
            )
    if all(each.plain for each in recipe.fields):
        return recipe
    timeless = replace(recipe, fields=Fields(tuple(replace(each, time=None) for each in recipe.fields)))
    seen = checked_sum(table.blocks, _seen, timeless, [each.name for each in recipe.fields.timelines])
    seen.missing.require_rows(recipe)
    return replace(recipe, fields=Fields(tuple(_learned(each, seen, table) for each in recipe.fields)))


def _learned(field: FieldRecipe, seen: _Seen, table: Table) -> FieldRecipe:
    if (time := field.time) is not None:
        rows = Counter({reading: count for (name, reading), count in seen.times.items() if name == time.name})
        if not rows:
            raise DataError(f"The time {time.name!r} is missing in every row that could be used.")
        time = time.learned(rows, Units.of(table.variables[time.name].attrs))
    centres = {
        name: seen.spreads[name, 1].rounded()[2]
        for name in field.varying
        if (name, 2) in seen.spreads and _is_remote(seen.spreads[name, 1], seen.spreads[name, 2].mean)
    }
    return replace(
        field, time=time, centres=centres, across=field.across and _sharing(field.across, seen, table)
    )


def _sharing(asked: Sharing, seen: _Seen, table: Table) -> Sharing:
    count, name = len(seen.levels), asked.name
    if count < max(asked.factors or 0, 2):
        raise DataError(
            f"{name!r} has {counted(count, 'level')} in the rows used. Across needs two or more, and no "
            "fewer than its factors."
        )
    factors = asked.factors or count
    if (loadings := factors * (2 * count - factors + 1) // 2) > MOST_LOADINGS:
        raise DataError(
            f"{counted(factors, 'factor')} for {'at least ' * (count > MOST_LOADINGS)}{count:,} levels of "
            f"{name!r} make {loadings:,} loadings, and the limit is {MOST_LOADINGS:,}. Pass fewer, as in "
            f"Across({name!r}, factors=2), or leave out rare levels."
        )
    levels = tuple(map(plain_label, ordered_levels(Factor(name, Expression(name)), set(seen.levels), table)))
    if (spread := seen.spreads.get((RESPONSE, 1))) is None or spread.lower == spread.upper:
        return Sharing(name, levels, factors)
    variance = max(seen.spreads[RESPONSE, 2].mean - spread.mean**2, 1e-6 * (spread.upper - spread.lower) ** 2)
    return Sharing(name, levels, factors, 2.0 ** round(np.log2(variance) / 2))


def _seen(cells: Cells, timeless: Recipe, names: list[str]) -> _Seen:
    chosen = timeless.select(cells, response=True)
    times = Counter[tuple[str, Reading]]()
    spreads: dict[tuple[str, int], Spread] = {}
    for time in names:
        codes, found = readings(time, cells.columns[time][chosen.mask])
        for each, rows in zip(found, np.bincount(codes).tolist(), strict=True):
            if each is not None:
                times[time, each] += rows
    numbers, levels = {name: chosen.scope.columns[name] for name in timeless.fields.varying}, []
    if (across := timeless.fields.across) is not None:
        levels = pd.unique(chosen.scope.columns[across.name])[: MOST_LOADINGS + 1].tolist()
        if timeless.support == "real":
            numbers[RESPONSE] = chosen.scope.numbers(timeless.parsed.response.expression)
    for name, values in numbers.items():
        if (spread := Spread.of(values)) and (squares := Spread.of(np.square(values, dtype=float))):
            spreads |= {(name, 1): spread, (name, 2): squares}
    return _Seen(RowCounts.of(cells, chosen), times, spreads, frozenset(levels))


def _is_remote(spread: Spread, mean_square: float) -> bool:
    """Whether zero is far from the values. One that the data reaches has a meaning, as an indicator's has."""
    if spread.lower <= 0 <= spread.upper or spread.lower == spread.upper:
        return False
    return spread.mean**2 > REMOTE**2 * (mean_square - spread.mean**2)
