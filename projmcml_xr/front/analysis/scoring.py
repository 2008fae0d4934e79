"""Cells with responses against their predictions, and what those scores come to in all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells
from ...numerics.prediction.scores import Balance, Scored
from ...numerics.rows import Array, Rows
from ..description.specification import Specification
from .parts import shared_rows

RATIO = "predicted_over_observed"
SUMS = ("score", "std_error", RATIO, f"{RATIO}_lower", f"{RATIO}_upper")
# What a block gives for each of its cells.
COLUMNS = ("response", "log_density", "weight", "predicted", "observed")


def answered_rows(cells: Cells, recipes: Sequence[Recipe]) -> tuple[list[Rows], Array]:
    """Each part's rows for the cells that have a usable response, and the mask of those cells.

    Where a hurdle's response is zero, that of its second part is NaN.
    """
    first, mask = recipes[0].rows(cells, response=True, lenient=True)
    if len(recipes) == 1:
        return [first], mask
    positive, above = recipes[1].rows(cells, response=True, lenient=True)
    (_, second), known = shared_rows(cells, recipes, lenient=True)
    response, weights, present = np.full(len(cells), np.nan), np.ones(len(cells)), np.zeros(len(cells), bool)
    response[above], weights[mask], present[mask] = positive.response, first.weights, first.response > 0
    kept = mask & known & (above == present)
    second = replace(second[kept[known]], response=response[kept], weights=weights[kept])
    return [first[kept[mask]], second], kept


def columns(scored: Scored) -> Array:
    """The `COLUMNS`. The last two are what a row adds to the totals."""
    rows, mean = scored.rows[0], scored.mean
    totals = rows.weights * rows.tries * mean, rows.weights * scored.observed
    return np.array([mean, scored.log_density, rows.weights, *totals])


@dataclass(frozen=True)
class Sums:
    """Over each of some groups of the rows that were scored. `squares` holds Σ w²·dᵏ for k up to 2."""

    counts: Array
    mass: Array
    totals: Array
    squares: Array
    balance: Balance

    @staticmethod
    def of(stack: xr.DataArray, member: xr.DataArray) -> "Sums":
        """From the `COLUMNS`, and whether each cell is a `member` of each group along a further dimension."""
        _, density, weight, predicted, observed = (
            stack.isel(output=index).reset_coords(drop=True) for index in range(len(COLUMNS))
        )
        terms = [1, weight, weight * density, *(weight**2 * density**power for power in range(3))]
        terms += [predicted, observed, predicted**2, predicted * observed, observed**2]
        sums = xr.Dataset({index: xr.where(member, each, 0) for index, each in enumerate(terms)})
        found = [
            np.atleast_1d(each.values) for each in sums.sum(density.dims, skipna=False).compute().values()
        ]
        totals = np.sum(found[6:], axis=1)
        balance = Balance(totals[:2], totals[[[2, 3], [3, 4]]])
        return Sums(found[0], found[1], found[2], np.sum(found[3:6], axis=1), balance)

    @property
    def score(self) -> float:
        return float(self.totals.sum() / self.mass.sum())

    @property
    def std_error(self) -> float:
        """Rows that share a site or a block are not independent, which shows in the spread between groups."""
        n, groups, score = self.counts.sum(), len(self.counts), self.score
        by_row = (
            (self.squares[2] - 2 * score * self.squares[1] + score**2 * self.squares[0]) * n / max(n - 1, 1)
        )
        by_group = np.sum((self.totals - self.mass * score) ** 2) * groups / max(groups - 1, 1)
        return float(np.sqrt(np.maximum(by_row, by_group)) / self.mass.sum())

    @property
    def variables(self) -> dict[str, float]:
        values = self.score, self.std_error, self.balance.ratio, *self.balance.limits(0.95)
        return dict(zip(SUMS, values, strict=True))


def with_units(ds: xr.Dataset, specification: Specification) -> xr.Dataset:
    for variable in ds.data_vars.values():
        variable.attrs["units"] = "1"
    recipe = specification.recipe
    ds.response.attrs["long_name"] = f"predicted mean of {recipe.response_long_name} when held out"
    ds.response.attrs["units"] = (
        "1" if recipe.support == "successes" else recipe.response_attrs.get("units", "1")
    )
    ds.log_density.attrs["long_name"] = "log predictive density when held out"
    return ds
