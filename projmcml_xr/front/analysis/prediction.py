"""Maps from a fit, block by block."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...errors import DataError
from ...labelled.arguments import as_dataset, checked_flag, checked_level
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells, Table
from ...numerics.prediction.quantiles import predictive_quantile
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array, Rows
from ..description import smooths, warning_records
from ..description.specification import Specification
from ..description.warning_records import WarningRecord
from ..description.wording import LONG_NAMES, described
from ..result import Result
from . import slopes

OUTPUTS = ("field", "field_sd", "link", "link_sd", "response", "response_lower", "response_upper")
OBSERVED = ("observed_lower", "observed_upper")
_MEAN_LIMITS = {
    "counts": (0, np.inf),
    "successes": (0, 1),
    "positive": (0, np.inf),
    "non-negative": (0, np.inf),
    "proportions": (0, 1),
    "real": (-np.inf, np.inf),
}


def predict(
    fit: Result,
    new: Any,
    level: Any,
    exceeds: Any,
    lenient: bool = False,
    observed: Any = False,
) -> xr.Dataset:
    """See `Fit.predict`."""
    specification, surface, new = fit._specification, fit._surface, as_dataset(new, "New data")
    level, thresholds = checked_level(level), checked_thresholds(exceeds, surface)
    observed = checked_flag("observed", observed)
    table = prediction_table(specification, new, _trials(specification.recipe, new) if observed else ())
    names = OUTPUTS + OBSERVED * observed + slopes.output_names(specification.recipe)
    require_free_names(table, names + ("exceedance", "threshold") * (exceeds is not None))
    extent = np.array(specification.extent) if specification.space.is_lazy(new) else None
    arguments = (
        specification.recipe,
        surface.prepared(),
        slopes.surfaces(surface),
        special.ndtri((1 + level) / 2),
        thresholds.ravel(),
        extent,
        lenient,
        observed,
    )
    stack = table.assemble(_predict_block, *arguments, count=len(names) + thresholds.size)
    return labelled(stack, names, thresholds, table, specification, level)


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


def _trials(recipe: Recipe, new: xr.Dataset) -> tuple[str, ...]:
    """The variables that give the trials, without which a new count of successes has no distribution."""
    names = recipe.outcome.trials.variables if recipe.outcome.trials else ()
    if missing := [name for name in names if name not in new.variables]:
        raise DataError(
            f"observed=True needs the trials of each new observation. Add {missing} to the new data."
        )
    return names


def prediction_table(specification: Specification, new: xr.Dataset, extra: tuple[str, ...] = ()) -> Table:
    """The cells of `new`, after a warning if they lie far from the training sites."""
    table = specification.recipe.table(new, response=False, extra=extra)
    # Lazy coordinates are judged by block, when they are read.
    if (sites := specification.space.sample_of(new)) is not None:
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
            units if on_response else "1" if name in ("exceedance", "presence") else link_units(specification)
        )
        if name in OBSERVED:
            variable.attrs["units"] = recipe.response_attrs.get("units", "1")
        if on_response:
            kind = "probability" if recipe.support == "successes" else "mean"
            variable.attrs["long_name"] = (
                f"{LONG_NAMES[str(name)].replace('mean', kind)} of {recipe.response_long_name}"
            )
    for name, long_name in slopes.long_names(recipe).items():
        ds[name].attrs = {"long_name": long_name}  # its units are the link's over the covariate's
    return ds


def _predict_block(
    cells: Cells,
    recipe: Recipe,
    surface: Surface,
    varying: list[Surface],
    quantile: float,
    thresholds: Array,
    extent: Array | None,
    lenient: bool,
    observed: bool,
) -> Array:
    rows, kept = recipe.rows(cells, response=False, lenient=lenient)
    warn_if_far(rows, extent)
    warning_records.warn([] if lenient else smooths.beyond(surface.terms, rows))
    moments, family = surface.predicted(rows), surface.family
    link, mean = moments.link, surface.mean_law(moments)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        limits = [mean.at(-quantile), mean.at(quantile)]
        for tail in special.ndtr([-quantile, quantile]) if observed else ():
            levels = np.full(len(rows), tail)
            limits.append(predictive_quantile(family, rows.trials, link, moments.unabsorbed_sd, levels))
        above = [special.ndtr(-mean.normal_score(np.full(len(rows), each))) for each in thresholds]
        found = [
            moments.field,
            np.sqrt(moments.field_variance),
            link,
            mean.whole_sd,
            family.average(link, moments.averaged_sd),
            *limits,
            *slopes.coefficients(recipe, varying, rows),
            *above,
        ]
    result = np.full((len(found), len(cells)), np.nan)
    for output, values in zip(result, found, strict=True):
        output[kept] = values
    return result


def shared_rows(cells: Cells, recipes: Sequence[Recipe], lenient: bool = False) -> tuple[list[Rows], Array]:
    """Each recipe's rows for the cells that all of them can read, and the mask of those cells."""
    found = [recipe.rows(cells, response=False, lenient=lenient) for recipe in recipes]
    kept = np.logical_and.reduce([own for _, own in found])
    return [rows if kept[own].all() else rows[kept[own]] for rows, own in found], kept


def warn_if_far(rows: Rows, extent: Array | None) -> None:
    """Judge a block's sites, if the `extent` is given because they could not be judged beforehand."""
    if extent is not None:
        warning_records.warn(_far_warnings(rows.sites[:: 1 + len(rows) // 1000], extent))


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
