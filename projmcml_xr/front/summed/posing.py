"""What a model of totals cannot be, and the areas of its training data."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...errors import DataError
from ...labelled.formulas.expressions import Scope
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.training import Training
from ...labelled.tables.faults import Faults, counted, listed
from ...labelled.tables.table import Cells
from ...labelled.tables.values import clean
from ...numerics.likelihood.totals import Totals
from ..description import warning_records
from ..description.specification import Options
from ..description.warning_records import WarningRecord

FAMILIES = ("poisson", "negative_binomial", "gaussian")


def check_family(options: Options) -> None:
    if options.family.name not in FAMILIES:
        asked = "Families" if len(options.family.members) > 1 else f"family={options.family.name!r}"
        raise DataError(f"summed_over= cannot be combined with {asked}. It takes one of {FAMILIES}.")
    if options.method == "park-haran" or options.rank == "aic":
        raise DataError(
            "summed_over= cannot be combined with method='park-haran' or rank='aic'. Leave that out."
        )


def totals_of(training: Training) -> Totals:
    recipe = training.recipe
    return Totals.of(training.blocks, recipe.area_column, recipe.support == "real")


def with_areas(ds: xr.Dataset, training: Training, options: Options) -> Training:
    """With the areas counted as the observations, once it is seen that their cells can stand for them."""
    recipe, totals = training.recipe, totals_of(training)
    if recipe.fields.across or any(each.has_nugget for each in recipe.fields):
        raise DataError(
            "summed_over= cannot be combined with across= or nugget=True. For an effect of each area, add a "
            "group such as (1|label)."
        )
    random = bool(recipe.fields.members or recipe.calls)
    if options.method == "laplace" and random and not totals.linear and totals.counts.max() > 1:
        raise DataError(
            "summed_over= cannot be combined with method='laplace' for counts, as the mode of a field misses "
            "its variation within an area. Use method='mcml'."
        )
    _require_cells(ds, recipe, totals)
    if lost := training.table.blocks.reduce(_lost_cells, recipe):
        message = (
            f"{counted(lost, 'cell')} of the areas lack a covariate or a coordinate, so the areas' totals "
            "are credited to their other cells. Fill those values in or, if the cells add nothing, set their "
            "label to NaN."
        )
        warning_records.warn([WarningRecord("FitWarning", message)])
    weight = float(totals.rows.weights.sum())
    return replace(training, total_weight=int(weight) if weight.is_integer() else weight)


def _require_cells(ds: xr.Dataset, recipe: Recipe, totals: Totals) -> None:
    summing, response = recipe.summing, recipe.parsed.response.expression
    assert summing is not None
    columns = {name: summing.by_key(ds, name) for name in response.variables}
    lacking = np.nan_to_num(np.asarray(Scope(columns, recipe.states, Faults()).value(response), float)) != 0
    if recipe.weights is not None and set(ds[recipe.weights].dims) <= set(summing.dims):
        lacking &= summing.by_key(ds, recipe.weights) > 0
    lacking[totals.keys.astype(np.intp)] = False
    if lacking.any():
        labels = dict.fromkeys(summing.by_key(ds, summing.dim)[lacking].tolist())
        raise DataError(
            f"{counted(len(labels), 'area')} ({listed(labels, limit=5)}) have a response but no usable cell "
            f"in {summing.label!r}. Use finer cells, merge such areas with their neighbours, or set their "
            "responses to NaN."
        )


def _lost_cells(cells: Cells, recipe: Recipe) -> int:
    """Those that have a response and some exposure, and yet are left out."""
    lost, outcome = ~recipe.select(cells, response=True).mask, recipe.outcome
    for name in (*outcome.response.expression.variables, *filter(None, (recipe.exposure, recipe.weights))):
        values, missing = clean(name, cells.columns[name])
        lost &= (True if missing is None else ~missing) & (
            (values != 0) | (name not in (recipe.exposure, recipe.weights))
        )
    return int(np.count_nonzero(lost))
