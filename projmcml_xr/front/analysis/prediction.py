"""Maps from a fit, block by block."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...labelled.arguments import as_dataset, checked_flag, checked_level
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells, Table
from ...numerics.prediction import maps
from ...numerics.prediction.scores import Law, Scored
from ...numerics.prediction.surface import Moments, Surface
from ...numerics.rows import Array
from ..description import smooths, warning_records
from ..description.specification import Specification
from ..description.warning_records import WarningRecord
from ..description.wording import LONG_NAMES, described
from ..result import Result
from . import slopes
from .parts import Part, parts_of, shared_rows
from .scoring import answered_rows

OUTPUTS = ("field", "field_sd", "link", "link_sd", "response", "response_lower", "response_upper")
OBSERVED = ("observed_lower", "observed_upper")
_MEAN_LIMITS = {
    "counts": (0, np.inf),
    "successes": (0, 1),
    "positive": (0, np.inf),
    "non-negative": (0, np.inf),
    "proportions": (0, 1),
    "real": (-np.inf, np.inf),
    "mixed": (-np.inf, np.inf),
}


@dataclass(frozen=True)
class _Question:
    """What a block is asked.

    Attributes
    ----------
    extent : array or None
        That of the training sites, if the new ones can be judged only block by block.
    lenient : bool
        Whether cells that cannot be used are left out, as those of the training data were.
    scored : tuple of str or None
        If the responses are to be scored, the variables that are read for that alone.
    """

    level: float
    thresholds: Array
    observed: bool
    extent: Array | None
    lenient: bool
    scored: tuple[str, ...] | None


def output_names(fit: Result, recipe: Recipe, observed: bool) -> tuple[str, ...]:
    """Those of a prediction, before any log density and exceedance."""
    return OUTPUTS + ("presence",) * (len(fit._parts) > 1) + OBSERVED * observed + slopes.output_names(recipe)


def predict(
    fit: Result,
    new: Any,
    level: Any = 0.95,
    exceeds: Any = None,
    observed: Any = False,
    without: object = None,
    *,
    lenient: bool = False,
    scoring: bool = False,
) -> xr.Dataset:
    """See `Fit.predict`. A hurdle's field and link are its positive part's."""
    new, parts, whole = as_dataset(new, "New data"), parts_of(fit, without), fit._parts[0]._specification
    level, thresholds = checked_level(level), checked_thresholds(exceeds, fit._surface)
    observed, recipe = checked_flag("observed", observed), parts[0].recipe
    # What only the terms that are left out read still gives the result its dimensions.
    unread = [*whole.recipe.variables(response=False), *whole.recipe.fields.located]
    unread += [each.name for each in whole.recipe.fields.timelines]
    extra = tuple(name for name in unread if recipe is not whole.recipe and name in new.variables)
    extra += _of_observations(parts[-1].recipe, new) if observed else ()
    judged = recipe.locator is whole.recipe.locator
    table = prediction_table(replace(whole, recipe=recipe), new, extra, judged=judged)
    names = output_names(fit, parts[-1].recipe, observed)
    require_free_names(table, names + ("exceedance", "threshold") * (exceeds is not None))
    if (scored := _scored_variables(recipe, new, table) if scoring else None) is not None:
        table, names = recipe.table(new, response=False, extra=(*extra, *scored)), (*names, "log_density")
    extent = np.array(whole.extent) if judged and whole.space.is_lazy(new) else None
    question = _Question(level, thresholds.ravel(), observed, extent, lenient, scored)
    varying = slopes.surfaces(parts[-1].surface)
    stack = table.assemble(_predict_block, parts, varying, question, count=len(names) + thresholds.size)
    return labelled(stack, names, thresholds, table, fit._specification, level)


def _scored_variables(recipe: Recipe, new: xr.Dataset, table: Table) -> tuple[str, ...] | None:
    """What the table lacks of the response and its trials; None unless the data has them on its cells."""
    names = replace(recipe, weights=None).variables(response=True)
    held = all(name in new.variables and set(new[name].dims) <= set(table.dims) for name in names)
    if not held or "log_density" in (*table.dims, *table.coords):
        return None
    return tuple(name for name in names if name not in table.variables)


def labelled(
    stack: xr.DataArray,
    names: tuple[str, ...],
    thresholds: Array,
    table: Table,
    specification: Specification,
    level: float,
) -> xr.Dataset:
    """A prediction from its outputs: those named, and then one for each threshold."""
    ds = xr.Dataset({name: stack.isel(output=index) for index, name in enumerate(names)})
    if thresholds.ndim and thresholds.size:
        ds["exceedance"] = stack.isel(output=slice(len(names), None)).rename(output="threshold")
        ds = ds.assign_coords(threshold=thresholds)
        ds = ds.assign(exceedance=ds.exceedance.chunk(threshold=1)) if table.lazy else ds
    elif thresholds.size:
        ds["exceedance"] = stack.isel(output=-1).assign_attrs(threshold=float(thresholds))
    return mapped(_with_units(ds, specification), table, {**specification.provenance(), "level": level})


def _of_observations(recipe: Recipe, new: xr.Dataset) -> tuple[str, ...]:
    """The variables without which a new observation has no distribution."""
    for role, names in recipe.conditions.items():
        if missing := [name for name in names if name not in new.variables and name not in new.dims]:
            raise DataError(
                f"observed=True needs the {role} of each new observation. Add {missing} to the new data."
            )
    return tuple(name for names in recipe.conditions.values() for name in names)


def prediction_table(
    specification: Specification,
    new: xr.Dataset,
    extra: tuple[str, ...] = (),
    outputs: int = 0,
    judged: bool = True,
) -> Table:
    """The cells of `new`, after a warning if they are `judged` to lie far from the training sites."""
    table = specification.recipe.table(new, response=False, extra=extra, outputs=outputs)
    # Lazy coordinates are judged by block, when they are read.
    if judged and (sites := specification.space.sample_of(new)) is not None:
        warning_records.warn(_far_warnings(sites, np.array(specification.extent)))
    return table


def require_free_names(table: Table, names: Iterable[str]) -> None:
    """Refuse a table whose coordinates would collide with a result's variables."""
    if taken := [name for name in names if name in (*table.dims, *table.coords)]:
        raise DataError(f"The names {taken} are needed for the result. Rename those coordinates.")


def mapped(ds: xr.Dataset, table: Table, attrs: dict[str, Any]) -> xr.Dataset:
    """A result on the table's cells, with what CF readers need to place it."""
    for variable in ds.data_vars.values() if table.grid_mapping else ():
        variable.attrs["grid_mapping"] = table.grid_mapping
    return described(ds, attrs)


def response_units(specification: Specification) -> str:
    """Of the predicted mean; a probability has none."""
    recipe = specification.recipe
    return "1" if recipe.support == "successes" else recipe.response_attrs.get("units", "1")


def link_units(specification: Specification) -> str:
    return response_units(specification) if specification.recipe.support == "real" else "1"


def _with_units(ds: xr.Dataset, specification: Specification) -> xr.Dataset:
    recipe, units = specification.recipe, response_units(specification)
    for name, variable in ds.data_vars.items():
        on_response = str(name).startswith("response")
        variable.attrs["units"] = (
            units
            if on_response
            else "1"
            if name in ("exceedance", "presence", "log_density")
            else link_units(specification)
        )
        if name in OBSERVED:
            variable.attrs["units"] = recipe.response_attrs.get("units", "1")
        if on_response:
            kind = "probability" if recipe.support == "successes" else "mean"
            variable.attrs["long_name"] = (
                f"{LONG_NAMES[str(name)].replace('mean', kind)} of {recipe.response_long_name}"
            )
    for name, long_name in slopes.long_names(recipe).items():
        if name in ds:
            ds[name].attrs = {"long_name": long_name}  # its units are the link's over the covariate's
    return ds


def _predict_block(cells: Cells, parts: list[Part], varying: list[Surface], question: _Question) -> Array:
    recipes, surfaces = [each.recipe for each in parts], [each.surface for each in parts]
    read = {name: each for name, each in cells.columns.items() if name not in (question.scored or ())}
    rows, kept = shared_rows(replace(cells, columns=read), recipes, question.lenient)
    if question.extent is not None:
        warning_records.warn(_far_warnings(rows[0].sites[:: 1 + len(rows[0]) // 1000], question.extent))
    warning_records.warn([] if question.lenient else smooths.beyond(surfaces[-1].terms, rows[-1]))
    moments = [surface.predicted(own) for surface, own in zip(surfaces, rows, strict=True)]
    describe = maps.of_one_part if len(parts) == 1 else maps.of_hurdle
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        found, above = describe(
            surfaces, rows[-1], moments, question.level, question.thresholds, question.observed
        )
    found += slopes.coefficients(recipes[-1], varying, rows[-1])
    if question.scored is not None:
        found.append(_log_density(cells, parts, moments, kept))
    result = np.full((len(found) + len(above), len(cells)), np.nan)
    for output, values in zip(result, [*found, *above], strict=True):
        output[kept] = values
    return result


def _log_density(cells: Cells, parts: list[Part], moments: list[Moments], kept: Array) -> Array:
    """That of the `kept` cells. A response that the family cannot have is no bar to predicting its cell."""
    found = np.full(np.count_nonzero(kept), np.nan)
    with contextlib.suppress(DataError):
        rows, answered = answered_rows(cells, [replace(each.recipe, weights=None) for each in parts])
        laws = [Law.of(each).at(answered[kept]) for each in moments]
        rows = rows if kept[answered].all() else [each[kept[answered]] for each in rows]
        found[answered[kept]] = Scored([each.surface.family for each in parts], rows, laws).log_density
    return found


def checked_thresholds(exceeds: Any, surface: Surface) -> Array:
    try:
        thresholds = np.asarray([] if exceeds is None else exceeds, dtype=float)
    except (TypeError, ValueError):
        thresholds = np.array(np.nan)
    low, high = _MEAN_LIMITS[surface.family.support]
    if thresholds.ndim > 1 or not np.all((thresholds >= low) & (thresholds <= high)):
        raise DataError(
            f"exceeds must be one or more values of the mean, from {low} to {high}, not {exceeds!r}."
        )
    return thresholds


def _far_warnings(sites: Array, extent: Array) -> list[WarningRecord]:
    """A finding if most sites lie further from the training sites' box than half its diagonal."""
    sites = sites[~np.isnan(sites[:, 0])]
    beyond = np.linalg.norm(sites - np.clip(sites, *extent), axis=1) / np.linalg.norm(extent[1] - extent[0])
    if not len(sites) or np.mean(beyond > 0.5) < 0.5:
        return []
    message = (
        "Most of the new sites lie far outside the fitted data, where the field says nothing. "
        "Check that the coordinates have the same units and projection as at the fit."
    )
    return [WarningRecord("ExtrapolationWarning", message)]
