"""Totals and means of the prediction over regions."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...labelled.arguments import as_dataset, checked_level
from ...labelled.rows.recipe import Recipe
from ...labelled.space.labels import factorize
from ...labelled.tables.faults import Faults, checked_sum, counted
from ...labelled.tables.table import Cells, Table
from ...labelled.tables.values import as_numbers, clean, mixed
from ...numerics.extensions.base import Outline
from ...numerics.keys import Lowest, occupied, scramble, site_keys
from ...numerics.prediction.realisations import MixedDraws
from ...numerics.prediction.totals import DRAWS, ESTIMATE, Chances, enlarged, regional_sums, too_noisy
from ...numerics.rows import Array
from ...numerics.running import AGGREGATION_STREAM, add_up, generator
from ..description import smooths, warning_records
from ..description.warning_records import WarningRecord
from ..description.wording import described
from ..result import Result
from .prediction import prediction_table, response_units, shared_rows

# Under these names a DataArray of regions, and one of weights, join the new data.
_REGIONS, _WEIGHTS = "regions given as by", "weights given to aggregate"
OUTPUTS = ("estimate", "std_error", "lower", "upper", "n_cells", "n_missing")
# An estimate above this quantile of its draws is warned of. A lognormal's mean gets there when the standard
# deviation of its logarithm is near 4. Draws that differ by less than the second share are one value.
USUAL, ROUNDING = 0.975, 1e-5
# A standard error is at most this share of the width of the 95% interval. A normal's is 0.26 of it, and a
# lognormal's reaches a third when its upper limit is 80 times its lower one.
WIDEST_ERROR = 1 / 3
SAMPLED_SITES, SAMPLED_TIMES = 3000, 2000
# As many draws as keep cells times draws and regions times draws below these, within the limits.
CELL_DRAWS, REGION_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 1e8, 1e7, 400, 2000
# Beyond that, draws are made at a sample of the cells. Where it is too small, so many passes enlarge it.
ENLARGEMENTS = 2
# A region's sums begin with its cells, those that were predicted, and their weight.
COUNTS = 3


@dataclass(frozen=True)
class _Outline:
    """The sorted labels of the regions, and a sample of each set of sites and of times in them."""

    labels: Array
    sites: tuple[Lowest, ...]
    times: tuple[Lowest, ...]
    name: str

    def __add__(self, other: "_Outline") -> "_Outline":
        parts = [each.labels for each in (self, other) if len(each.labels)] or [self.labels]
        if len({each.dtype.kind == "U" for each in parts}) > 1:
            raise mixed(self.name)
        labels = np.unique(np.concatenate(parts))
        return _Outline(labels, add_up(self.sites, other.sites), add_up(self.times, other.times), self.name)

    def for_draws(self, recipe: Recipe) -> Outline:
        fields, start = recipe.fields, len(recipe.parsed.sources)
        others = zip(fields.other_locators, self.sites[1:], strict=True)
        times = zip(fields.timelines, self.times, strict=True)
        return Outline(
            self.sites[0].sites,
            {fields.site_columns(locator, start): sample.sites for locator, sample in others},
            {fields.time_column(time.name, start): np.sort(sample.sites[:, 0]) for time, sample in times},
        )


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
    parts: Sequence[Result], new: Any, by: Any, weights: Any, statistic: Any, level: Any
) -> xr.Dataset:
    """See `Fit.aggregate`. The mean is the product of the `parts`' means, and the last part describes it."""
    specification, recipes = parts[-1]._specification, [each._specification.recipe for each in parts]
    recipe, level = specification.recipe, checked_level(level)
    if not isinstance(statistic, str) or statistic not in ("sum", "mean"):
        raise DataError(f"statistic must be 'sum' or 'mean', not {statistic!r}.")
    new, column, dim = _with_regions(as_dataset(new, "New data"), by)
    new, weight = _with_weights(new, weights)
    trials = recipe.outcome.trials.variables if recipe.outcome.trials and statistic == "sum" else ()
    weighted = bool(trials) and all(name in new.variables for name in trials)
    table = prediction_table(
        parts[0]._specification, new, (*(trials if weighted else ()), *filter(None, [column, weight]))
    )
    extent = np.array(specification.extent)
    outline = checked_sum(table.blocks, _outline, recipe, column, extent)
    if not len(outline.labels):
        raise DataError("There is nothing to aggregate: the new data has no cell with a region.")
    affordable = min(CELL_DRAWS / table.size, REGION_DRAWS / len(outline.labels))
    count = 2 * int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS) / 2)
    rng = generator(specification.seed, AGGREGATION_STREAM)
    draws = [MixedDraws.of(each._surface, extent, outline.for_draws(recipe), count, rng) for each in parts]
    arguments = recipes, column, weight, outline.labels, draws, weighted
    counts, sums = np.hsplit(_summed(table, arguments, len(outline.labels), count), [COUNTS])
    ds = _summary(counts, sums, dim, statistic, level)
    warning_records.warn(_skew_warnings(sums))
    ds = (
        ds.squeeze(dim) if by is None else ds.assign_coords({dim: _coordinate(outline.labels, table, column)})
    )
    kind = "probability" if recipe.support == "successes" and not weighted else "mean"
    ds.estimate.attrs["long_name"] = (
        f"{'weighted ' * (weight is not None)}{statistic} over cells of the predicted {kind} of "
        f"{recipe.response_long_name}"
    )
    units = [response_units(specification)]
    if weight is not None and statistic == "sum":
        units.append(str(table.variables[weight].attrs.get("units", "1")))
    product = " ".join(each for each in units if each != "1") or "1"
    for name in OUTPUTS:
        ds[name].attrs["units"] = "1" if name.startswith("n_") else product
    return described(
        ds, specification.provenance() | {"statistic": statistic, "level": level, "draws": count}
    )


def _summed(table: Table, arguments: tuple[Any, ...], regions: int, draws: int) -> Array:
    """The values of every region's `_Sums`. The last pass, if it comes to that, draws every cell."""
    share = CELL_DRAWS / (draws * table.size)
    chances, wanted = Chances(share if share < 0.5 else 1.0, np.zeros(regions)), np.ones(regions, bool)
    values = np.zeros((regions, COUNTS + DRAWS + draws))
    for left in range(ENLARGEMENTS, -1, -1):
        found = checked_sum(
            table.blocks, _sums, *arguments, chances if left else Chances(1, chances.rates), wanted
        )
        values[found.regions] = found.values
        if not (wanted := too_noisy(values[:, COUNTS:])).any():
            break
        chances = enlarged(chances, values[:, COUNTS:])
    return values


def _with_regions(new: xr.Dataset, by: Any) -> tuple[xr.Dataset, str | None, str]:
    """The data, the variable that gives the regions, and the name of the result's dimension."""
    if not isinstance(by, str | xr.DataArray | None):
        raise DataError(f"by must be the name of a variable or a DataArray, not a {type(by).__name__}.")
    dim = str((by.name if isinstance(by, xr.DataArray) else by) or "region")
    if dim in OUTPUTS:
        raise DataError(f"The name {dim!r} is needed for the result. Rename the regions.")
    if not isinstance(by, xr.DataArray):
        return new, by, dim
    return _joined(new, by, "by", _REGIONS), _REGIONS, dim


def _with_weights(new: xr.Dataset, weights: Any) -> tuple[xr.Dataset, str | None]:
    """The data, and the variable that gives the weights."""
    if isinstance(weights, str | None):
        return new, weights
    if isinstance(weights, xr.DataArray):
        return _joined(new, weights, "weights", _WEIGHTS), _WEIGHTS
    if isinstance(weights, bool) or not isinstance(weights, Real) or not 0 < float(weights) < np.inf:
        raise DataError(
            f"weights must be the name of a variable, a DataArray or a positive number, not {weights!r:.60}."
        )
    return new.assign({_WEIGHTS: float(weights)}), _WEIGHTS


def _joined(new: xr.Dataset, given: xr.DataArray, role: str, name: str) -> xr.Dataset:
    try:
        xr.align(new, given, join="exact", copy=False)
    except ValueError as error:
        raise DataError(
            f"{role} does not lie on the cells of the new data ({error}). Reindex it first."
        ) from None
    if foreign := [dim for dim in given.dims if dim not in new.dims]:
        raise DataError(f"{role} has the dimensions {foreign}, which the new data lacks. Rename them.")
    return new.assign({name: given.variable.to_base_variable()})


def _regions(cells: Cells, column: str | None) -> tuple[Cells, Array, Array]:
    """The cells that have a region, the code of each, and the label of each code."""
    values = np.zeros(len(cells), int) if column is None else cells.columns[column]
    codes, labels = pd.factorize(values) if values.dtype.kind in "bmM" else factorize(values)
    return _only(cells, codes >= 0), codes[codes >= 0], labels


def _only(cells: Cells, kept: Array) -> Cells:
    if kept.all():
        return cells
    columns = {name: each[kept] for name, each in cells.columns.items()}
    return dataclasses.replace(cells, columns=columns, position=cells.position[kept])


def _outline(cells: Cells, recipe: Recipe, column: str | None, extent: Array) -> _Outline:
    cells, _, labels = _regions(cells, column)
    chosen = recipe.select(cells, response=False)
    sites = [Lowest.of(site_keys(chosen.sites, extent), chosen.sites, chosen.sites[:, :0], SAMPLED_SITES)]
    sites += [_sampled(each, SAMPLED_SITES) for each in chosen.other_sites]
    times = [_sampled(np.unique(each)[:, None], SAMPLED_TIMES) for each in chosen.times]
    return _Outline(np.unique(labels), tuple(sites), tuple(times), str(column))


def _sampled(places: Array, limit: int) -> Lowest:
    keys = np.zeros(len(places), np.uint64)
    for column in places.T:
        keys = scramble(keys ^ np.ascontiguousarray(column).view(np.uint64))
    return Lowest.of(keys, places, places[:, :0], limit)


def _sums(
    cells: Cells,
    recipes: list[Recipe],
    column: str | None,
    weight: str | None,
    labels: Array,
    draws: list[MixedDraws],
    weighted: bool,
    chances: Chances,
    wanted: Array,
) -> _Sums:
    cells, codes, own = _regions(cells, column)
    region = np.searchsorted(labels, own.astype(labels.dtype))[codes]
    cells, (regions, region) = _only(cells, wanted[region]), occupied(region[wanted[region]])
    rows, kept = shared_rows(cells, recipes)
    if not chances.rates.any():  # only the first pass has news
        warning_records.warn(smooths.beyond(draws[-1].surface.terms, rows[-1]))
    weights = _weights(cells, weight)[kept]
    known: Any = np.flatnonzero(~np.isnan(weights)) if np.isnan(weights).any() else slice(None)
    if recipes[0].time:  # with its times together, a site is kriged once for all of them
        known = np.arange(len(weights))[known][np.lexsort(rows[0].sites[known].T)]
    rows, weights, used = [each[known] for each in rows], weights[known], region[kept][known]
    counts = [
        np.bincount(each, mass, len(regions))
        for each, mass in ((region, None), (used, None), (used, weights))
    ]
    sums = regional_sums(
        draws, rows, weights * rows[0].trials if weighted else weights, used, chances[regions]
    )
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


def _summary(counts: Array, sums: Array, dim: str, statistic: str, level: float) -> xr.Dataset:
    cells, predicted = counts[:, :2].T.astype(np.int64)
    # A region of which nothing was predicted has no total, rather than a total of zero.
    divisor = counts[:, 2] if statistic == "mean" else np.minimum(predicted, 1)
    values = sums[:, np.r_[ESTIMATE, DRAWS : sums.shape[1]]] / np.where(divisor > 0, divisor, np.nan)[:, None]
    limits = np.quantile(values[:, 1:], [(1 - level) / 2, (1 + level) / 2], axis=1, method="weibull")
    columns = values[:, 0], _std_error(values[:, 1:]), *limits, predicted, cells - predicted
    return xr.Dataset({name: (dim, each.copy()) for name, each in zip(OUTPUTS, columns, strict=True)})


def _std_error(draws: Array) -> Array:
    """Their standard deviation, unless a few draws far outside the 95% interval make up most of that."""
    low, high = np.quantile(draws, [1 - USUAL, USUAL], axis=1, method="weibull")
    return np.fmin(draws.std(axis=1), WIDEST_ERROR * (high - low))


def _coordinate(labels: Array, table: Table, column: str | None) -> Array | pd.DatetimeIndex:
    """Text as objects, which every store takes, and numbers and dates in the type that they came in."""
    dtype = table.variables[str(column)].dtype
    if zone := getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None):
        return pd.to_datetime(labels, utc=True, format="ISO8601").tz_convert(zone)
    if labels.dtype.kind == "U":
        return labels.astype(object)
    return labels.astype(dtype) if isinstance(dtype, np.dtype) and dtype.kind == "f" else labels
