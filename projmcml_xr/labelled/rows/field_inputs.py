"""Learning what a field reads beside its sites: the times, and the covariates whose coefficients vary."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...errors import DataError
from ...numerics.parameters import REMOTE
from ..space.clocks import Reading, readings
from ..space.numbered_times import Units
from ..tables.faults import checked_sum
from ..tables.table import Cells, Table
from .fields import FieldRecipe, Fields
from .recipe import Recipe
from .summaries import RowCounts, Spread


@dataclass(frozen=True)
class _Seen:
    """The rows at each value of each time, and the spreads of each varying covariate and of its square."""

    missing: RowCounts
    times: Counter[tuple[str, Reading]]
    spreads: dict[tuple[str, int], Spread]

    def __add__(self, other: "_Seen") -> "_Seen":
        both = {key: each + other.spreads[key] for key, each in self.spreads.items() if key in other.spreads}
        return _Seen(
            self.missing + other.missing, self.times + other.times, self.spreads | other.spreads | both
        )


def learn_field_inputs(recipe: Recipe, table: Table) -> Recipe:
    """The recipe with its timelines and its centres, which takes a pass if a field has either."""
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
    return replace(field, time=time, centres=centres)


def _seen(cells: Cells, timeless: Recipe, names: list[str]) -> _Seen:
    chosen = timeless.select(cells, response=True)
    times = Counter[tuple[str, Reading]]()
    spreads: dict[tuple[str, int], Spread] = {}
    for time in names:
        codes, found = readings(time, cells.columns[time][chosen.mask])
        for each, rows in zip(found, np.bincount(codes).tolist(), strict=True):
            if each is not None:
                times[time, each] += rows
    for name in timeless.fields.varying:
        values = chosen.scope.columns[name]
        if (spread := Spread.of(values)) and (squares := Spread.of(np.square(values, dtype=float))):
            spreads |= {(name, 1): spread, (name, 2): squares}
    return _Seen(RowCounts.of(cells, chosen), times, spreads)


def _is_remote(spread: Spread, mean_square: float) -> bool:
    """Whether zero is far from the values. One that the data reaches has a meaning, as an indicator's has."""
    if spread.lower <= 0 <= spread.upper or spread.lower == spread.upper:
        return False
    return spread.mean**2 > REMOTE**2 * (mean_square - spread.mean**2)
