"""Totals and means of the prediction over regions."""

import math
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...labelled.arguments import as_dataset, checked_flag, checked_level
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.regions import Regions, joined, taken
from ...labelled.space.points import Points
from ...labelled.space.polygons import Plane
from ...labelled.tables.faults import Faults, checked_sum, counted
from ...labelled.tables.table import Cells, Table
from ...labelled.tables.values import as_numbers, clean
from ...numerics.keys import occupied
from ...numerics.prediction.joint import MapDraws
from ...numerics.prediction.totals import DRAWS, ESTIMATE, Chances, enlarged, regional_sums, too_noisy
from ...numerics.rows import Array
from ..description import smooths, warning_records
from ..description.specification import Specification
from ..description.warning_records import WarningRecord
from ..description.wording import described
from ..result import Result
from .parts import shared_rows
from .prediction import prediction_table, response_units
from .sampling import by_site, map_draws

# Under this name a DataArray of weights joins the new data.
_WEIGHTS = "weights given to aggregate"
OUTPUTS = ("estimate", "std_error", "log_std_error", "lower", "upper", "n_cells", "n_missing")
# Several kinds of region may combine into at most this many, whose draws then take some 3 GB.
MOST_COMBINATIONS = 10**6
# An estimate above this quantile of its draws is warned of. A lognormal's mean gets there when the standard
# deviation of its logarithm is near 4. Draws that differ by less than the second share are one value.
USUAL, ROUNDING = 0.975, 1e-5
# A standard error is at most this share of the width of the 95% interval. A normal's is 0.26 of it, and a
# lognormal's reaches a third when its upper limit is 80 times its lower one.
WIDEST_ERROR = 1 / 3
# As many draws as keep cells times draws and regions times draws below these, within the limits.
CELL_DRAWS, REGION_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 4e7, 1e7, 400, 2000
# Beyond that, draws are made at a sample of the cells. Where it is too small, so many passes enlarge it.
ENLARGEMENTS = 2
# A region's sums begin with its cells, those that were predicted, and their weight.
COUNTS = 3


@dataclass(frozen=True)
class _Sums:
    """For the regions met so far: their `COUNTS`, and then their `regional_sums`."""

    regions: Array
    values: Array

    def __add__(self, other: "_Sums") -> "_Sums":
        regions = np.union1d(self.regions, other.regions)
        values = np.zeros((len(regions), self.values.shape[1]))
        for part in self, other:
            values[np.searchsorted(regions, part.regions)] += part.values
        return _Sums(regions, values)


def aggregate(
    fit: Result, new: Any, by: Any, weights: Any, statistic: Any, level: Any, exceeds: Any, draws: Any
) -> xr.Dataset:
    """See `Fit.aggregate`."""
    specification, recipe = fit._specification, fit._specification.recipe
    level, thresholds, draws = checked_level(level), _thresholds(exceeds), checked_flag("draws", draws)
    if not isinstance(statistic, str) or statistic not in ("sum", "mean"):
        raise DataError(f"statistic must be 'sum' or 'mean', not {statistic!r}.")
    new, regions = Regions.of(as_dataset(new, "New data"), by, partial(_plane, recipe))
    needed = OUTPUTS + ("exceedance", "threshold") * (exceeds is not None) + ("draws", "draw") * draws
    for dim in set(regions.columns).intersection(needed):
        raise DataError(f"The name {dim!r} is needed for the result. Rename the regions.")
    new, weight = _with_weights(new, weights)
    trials = recipe.outcome.trials.variables if recipe.outcome.trials and statistic == "sum" else ()
    weighted = bool(trials) and all(name in new.variables for name in trials)
    extra = (*(trials if weighted else ()), *regions.variables, *filter(None, [weight]))
    table = prediction_table(fit._parts[0]._specification, new, extra)
    regions = regions.surveyed(table)
    joint = map_draws(fit, table, regions, _count_draws(table, regions), specification.seed)
    recipes = [each._specification.recipe for each in fit._parts]
    counts, sums = np.hsplit(_summed(table, _Summing(recipes, regions, weight, weighted, joint)), [COUNTS])
    if counts[:, 0].any() and not counts[:, 1].any():
        raise DataError(
            "There is nothing to aggregate: every cell of the regions lacks a covariate or its weight. If "
            "they come from several rasters, join those with pm.sample_rasters, which allows for rounding."
        )
    warning_records.warn([*_skew_warnings(sums), *_balance_warnings(fit)])
    ds = _summary(counts, sums, regions, statistic, level, thresholds, draws)
    ds = _with_attributes(
        ds.assign_coords(regions.coordinates(table)), specification, table, weight, statistic, weighted
    )
    stated = {"statistic": statistic, "level": level, "draws": len(joint.order)}
    return described(ds, specification.provenance() | stated)


def _plane(recipe: Recipe, new: xr.Dataset) -> Plane:
    own = recipe.locator
    units = dict(zip(own.variables, own.declared, strict=True)) if isinstance(own, Points) else {}
    return Plane.of(new, recipe.crs, units)


def _thresholds(exceeds: Any) -> Array:
    try:
        found = np.asarray([] if exceeds is None else exceeds, dtype=float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if found.ndim > 1 or np.isnan(found).any():
        raise DataError(f"exceeds must be one or more values of the statistic, not {exceeds!r}.")
    return found


def _count_draws(table: Table, regions: Regions) -> int:
    count = math.prod(regions.shape)
    if not count or not table.size:
        raise DataError("There is nothing to aggregate: the new data has no cell with a region.")
    if len(regions.shape) > 1 and count > MOST_COMBINATIONS:
        raise DataError(
            f"The regions make {count:,} combinations, and the limit is {MOST_COMBINATIONS:,}. If one kind "
            "lies within another, give only the smaller."
        )
    affordable = min(CELL_DRAWS / table.size, REGION_DRAWS / count)
    return 2 * int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS) / 2)


def _with_attributes(
    ds: xr.Dataset,
    specification: Specification,
    table: Table,
    weight: str | None,
    statistic: str,
    by_trials: bool,
) -> xr.Dataset:
    recipe = specification.recipe
    kind = "probability" if recipe.support == "successes" and not by_trials else "mean"
    ds.estimate.attrs["long_name"] = (
        f"{'weighted ' * (weight is not None)}{statistic} over cells of the predicted {kind} of "
        f"{recipe.response_long_name}"
    )
    units = [response_units(specification)]
    if weight is not None and statistic == "sum":
        units.append(str(table.variables[weight].attrs.get("units", "1")))
    product = " ".join(each for each in units if each != "1") or "1"
    for name, variable in ds.data_vars.items():
        variable.attrs["units"] = (
            product if name in ("estimate", "std_error", "lower", "upper", "draws") else "1"
        )
    if "exceedance" in ds:
        ds.exceedance.attrs["long_name"] = f"probability that the {statistic} exceeds the threshold"
    return ds


@dataclass(frozen=True)
class _Summing:
    """How cells are summed. With `by_trials`, each cell's probability is multiplied by its trials."""

    recipes: list[Recipe]
    regions: Regions
    weight: str | None
    by_trials: bool
    joint: MapDraws


def _summed(table: Table, summing: _Summing) -> Array:
    """The values of every region's `_Sums`. The last pass, if it comes to that, draws every cell."""
    regions, draws = math.prod(summing.regions.shape), len(summing.joint.order)
    share = CELL_DRAWS / (draws * table.size)
    chances, wanted = Chances(share if share < 0.5 else 1.0, np.zeros(regions)), np.ones(regions, bool)
    values = np.zeros((regions, COUNTS + DRAWS + draws))
    for left in range(ENLARGEMENTS, -1, -1):
        found = checked_sum(
            table.blocks, _sums, summing, chances if left else Chances(1, chances.rates), wanted
        )
        values[found.regions] = found.values
        if not (wanted := too_noisy(values[:, COUNTS:])).any():
            break
        chances = enlarged(chances, values[:, COUNTS:])
    return values


def _with_weights(new: xr.Dataset, weights: Any) -> tuple[xr.Dataset, str | None]:
    """The data, and the variable that gives the weights."""
    if isinstance(weights, str | None):
        return new, weights
    if isinstance(weights, xr.DataArray):
        return joined(new, weights, "weights", _WEIGHTS), _WEIGHTS
    if isinstance(weights, bool) or not isinstance(weights, Real) or not 0 < float(weights) < np.inf:
        raise DataError(
            f"weights must be the name of a variable, a DataArray or a positive number, not {weights!r:.60}."
        )
    return new.assign({_WEIGHTS: float(weights)}), _WEIGHTS


def _sums(cells: Cells, summing: _Summing, chances: Chances, wanted: Array) -> _Sums:
    members = summing.regions.members(cells)
    cell, region, share = (each[wanted[members.region]] for each in members)
    cells, (regions, region) = taken(cells, cell), occupied(region)
    rows, kept = shared_rows(cells, summing.recipes)
    if not chances.rates.any():  # only the first pass has news
        warning_records.warn(smooths.beyond(summing.joint.surfaces[-1].terms, rows[-1]))
    weights = (share * _weights(cells, summing.weight))[kept]
    known: Any = np.flatnonzero(~np.isnan(weights)) if np.isnan(weights).any() else slice(None)
    if summing.recipes[0].time:
        known = np.arange(len(weights))[known][by_site(rows[0].sites[known])]
    rows, weights, used = [each[known] for each in rows], weights[known], region[kept][known]
    counts = [
        np.bincount(each, mass, len(regions))
        for each, mass in ((region, None), (used, None), (used, weights))
    ]
    weights = weights * rows[0].tries if summing.by_trials else weights
    sums = regional_sums(summing.joint, rows, weights, used, chances[regions])
    return _Sums(regions, np.column_stack([*counts, sums]))


def _weights(cells: Cells, name: str | None) -> Array:
    """Each cell's weight, which is NaN where it is missing."""
    if name is None:
        return np.ones(len(cells))
    values, missing = clean(name, cells.columns[name])
    known = np.ones(len(cells), bool) if missing is None else ~missing
    weights, faults = np.full(len(cells), np.nan), Faults()
    weights[known] = as_numbers(values[known], name)
    remedy = "A weight multiplies the cell's mean. Set it to 0 or NaN to leave the cell out."
    faults.note(
        (weights < 0) | np.isinf(weights), f"The weight {name!r} is negative or infinite", remedy, weights
    )
    faults.check()
    return weights


def _skew_warnings(sums: Array) -> list[WarningRecord]:
    """A warning if an expected total lies above nearly all of its draws, so that a remote tail sets it."""
    estimate, draws = sums[:, ESTIMATE], sums[:, DRAWS:]
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(draws, [1 - USUAL, USUAL], axis=1)
        count = np.count_nonzero(
            (estimate > high) & (high - low > ROUNDING * np.abs(high)) | np.isinf(estimate)
        )
    message = (
        f"In {counted(int(count), 'region')} the estimate lies above nearly all its draws: the link is so "
        "uncertain in some cells that unlikely values make up the mean. Look at predict's link_sd, and leave "
        "out the cells whose covariates lie beyond the data."
    )
    return [WarningRecord("ExtrapolationWarning", message)] if count else []


def _balance_warnings(fit: Result) -> list[WarningRecord]:
    """A warning if the fit's own check found that its predictions do not add up to its data."""
    failed = (each.message for each in fit._specification.checks if each.name == "balance")
    return [WarningRecord("FitWarning", f"Do not rely on this total. {message}") for message in failed]


def _summary(
    counts: Array,
    sums: Array,
    regions: Regions,
    statistic: str,
    level: float,
    thresholds: Array,
    with_draws: bool,
) -> xr.Dataset:
    cells, predicted = counts[:, :2].T.astype(np.int64)
    # A region of which nothing was predicted has no total, rather than a total of zero.
    divisor = counts[:, 2] if statistic == "mean" else np.minimum(predicted, 1)
    values = sums[:, np.r_[ESTIMATE, DRAWS : sums.shape[1]]] / np.where(divisor > 0, divisor, np.nan)[:, None]
    estimate, draws = values[:, 0], values[:, 1:]
    limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")
    logs = np.log(np.where(draws > 0, draws, np.nan))
    columns = estimate, _std_error(draws), _std_error(logs), *limits, predicted, cells - predicted
    dims, shape = tuple(regions.columns), regions.shape
    ds = xr.Dataset(
        {name: (dims, each.reshape(shape).copy()) for name, each in zip(OUTPUTS, columns, strict=True)}
    )
    if thresholds.size:
        above = np.array([np.mean(draws > each, axis=1) for each in thresholds.ravel()])
        above = np.where(np.isnan(estimate), np.nan, above).reshape((*thresholds.shape, *shape))
        if thresholds.ndim:
            ds = ds.assign(exceedance=(("threshold", *dims), above)).assign_coords(threshold=thresholds)
        else:
            ds["exceedance"] = dims, above, {"threshold": float(thresholds)}
    if with_draws:
        ds["draws"] = ("draw", *dims), draws.T.reshape((-1, *shape))
        ds = ds.assign_coords(draw=np.arange(draws.shape[1]))
    return ds


def _std_error(draws: Array) -> Array:
    """Their standard deviation, unless a few draws far outside the 95% interval make up most of that."""
    low, high = np.quantile(draws, [1 - USUAL, USUAL], axis=1, method="weibull")
    return np.fmin(draws.std(axis=1), WIDEST_ERROR * (high - low))
