"""Cross-validation by the log predictive density."""

import contextlib
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...execution.scheduler import workers
from ...labelled.arguments import checked_count, checked_seed
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.regions import Labels
from ...labelled.rows.training import Training
from ...labelled.tables.faults import checked_sum
from ...labelled.tables.table import Cells, Table
from ...numerics.keys import draw_salt
from ...numerics.prediction.folds import Folds, ListedFolds, RandomFolds, Refit, Units, refit_without
from ...numerics.prediction.scores import Law, Scored
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array, Rows
from ...numerics.running import FOLD_STREAM, generator
from ...numerics.uncertainty.refits import Fitted
from ..description import warning_records
from ..description.specification import Specification
from ..description.warning_records import WarningRecord
from ..description.wording import described
from ..result import Result
from . import scoring
from .prediction import mapped, require_free_names

OUTPUTS = ("response", "log_density", "fold", "fold_index", "fold_label", "fold_score", "n_obs", "converged")
FOLDS = 5
_HELD_OUT = {"long_name": "observations held out: the rows, times their weights"}


@dataclass(frozen=True)
class _Split:
    """The folds, and how many there are. Any `labels` are folds from the `first` of them onwards."""

    folds: Folds
    count: int
    labels: Labels | None = None
    first: int = 0

    def marked(self, rows: Rows, cells: Cells, kept: Array) -> Rows:
        """The rows of the `kept` cells, with any fold that is listed as their last input."""
        if self.labels is None:
            return rows
        fold = np.maximum(self.labels.places(cells)[kept] - self.first, -1)
        return replace(rows, inputs=np.column_stack([rows.inputs, fold]))


def cross_validate(
    fit: Result, folds: object, forecast: object, block_size: object, seed: object, show: bool | None
) -> xr.Dataset:
    """See `Fit.cross_validate`."""
    specification, seed = fit._specification, checked_seed(seed, fit._specification.seed)
    recipes = [each._specification.recipe for each in fit._parts]
    rng, trainings = generator(seed, FOLD_STREAM), [each._training("cross_validate") for each in fit._parts]
    ds, salt = fit._training_data("cross_validate"), draw_salt(rng)
    extra = [folds] if isinstance(folds, str) else []
    table = recipes[0].table(ds, response=True, extra=extra)
    require_free_names(table, (*(name for name in OUTPUTS if name != folds), *scoring.SUMS))
    split = _split(fit._parts[0]._specification, trainings[0], table, folds, forecast, block_size, salt)
    by_part = []
    for part, recipe, training in zip(fit._parts, recipes, trainings, strict=True):
        if split.labels is not None:
            own = recipe.table(ds, response=True, extra=extra).blocks
            training = replace(training, blocks=own.map(_marked_rows, recipe, split))
        with part._refitting("cross_validate", progress.Silent(), training) as fitted:
            by_part.append(
                refits(recipe, fitted, split.folds, [draw_salt(rng) for _ in range(split.count)], show)
            )
    each_fold = list(zip(*by_part, strict=True))
    warning_records.warn(fold_warnings(each_fold))
    surfaces = [[each.surface for each in own] for own in each_fold]
    stack = table.assemble(_score_block, recipes, split, surfaces, count=len(scoring.COLUMNS) + 1)
    stack = stack.drop_vars("fold", errors="ignore")  # the user's own, which the result's replaces
    rows = xr.Dataset({name: stack.isel(output=at) for name, at in zip(OUTPUTS, (0, 1, -1), strict=False)})
    found = mapped(rows, table, {}).assign(by_fold(stack, each_fold))
    if split.labels is not None:
        found = found.assign_coords(fold_label=("fold_index", split.labels.coordinate(table)[split.first :]))
    stated = {"folds": split.count} | ({} if block_size is None else {"block_size": block_size})
    return described(scoring.with_units(found, specification), specification.provenance(seed) | stated)


def _split(
    specification: Specification,
    training: Training,
    table: Table,
    folds: object,
    forecast: object,
    block_size: object,
    salt: int,
) -> _Split:
    recipe = specification.recipe
    check_arguments(recipe, folds, forecast, block_size)
    if forecast is not None:
        return _forward(recipe, table, checked_count("forecast", forecast, 1))
    if isinstance(folds, str):
        labels = checked_sum(table.blocks, _labels, recipe, folds)
        if len(labels.values) < 2:
            raise DataError(f"{folds!r} needs two labels or more on the fitted rows, to make folds.")
        return _Split(ListedFolds(forward=False), len(labels.values), labels)
    count = FOLDS if folds is None else checked_count("folds", folds, 2)
    units = units_of(specification, block_size, salt)
    if len(keys := units.lowest(training.blocks, count)) < count:
        what = "sites" if units.size is None else f"blocks of side {units.size:g}"
        raise DataError(f"{count} folds need as many {what}, but the data has {len(keys)}. Ask for less.")
    return _Split(RandomFolds.dealt(units, keys, count), count)


def check_arguments(recipe: Recipe, folds: object, forecast: object, block_size: object) -> None:
    if forecast is not None and (folds is not None or block_size is not None):
        raise DataError("With forecast, each of the last times is a fold. Leave out folds and block_size.")
    if isinstance(folds, str) and block_size is not None:
        raise DataError(f"The variable {folds!r} gives the folds, so leave out block_size.")
    if forecast is not None and recipe.time is None:
        raise DataError(
            "forecast needs a field that changes, as with Matern(time=Time('year')). To hold out the years "
            "of another model, pass folds='year'."
        )


def _forward(recipe: Recipe, table: Table, count: int) -> _Split:
    assert recipe.time is not None
    labels = checked_sum(table.blocks, _labels, recipe, recipe.time.name)
    if count >= len(labels.values):
        raise DataError(f"The data has {len(labels.values):,} times, so forecast must be less than that.")
    return _Split(ListedFolds(forward=True), count, labels, len(labels.values) - count)


def _labels(cells: Cells, recipe: Recipe, name: str) -> Labels:
    """Those of the fitted rows."""
    kept = recipe.select(cells, response=True).mask
    return Labels.of(replace(cells, columns={name: cells.columns[name][kept]}), name)


def _marked_rows(cells: Cells, recipe: Recipe, split: _Split) -> Rows:
    rows, kept = recipe.rows(cells, response=True)
    return split.marked(rows, cells, kept)


def units_of(specification: Specification, size: object, salt: int) -> Units:
    extent = np.array(specification.extent)
    if size is None:
        return Units(extent, None, False, (), salt)
    if isinstance(size, bool) or not isinstance(size, Real) or not 0 < float(size) < np.inf:
        raise DataError(f"block_size must be a positive length in the coordinates' units, not {size!r}.")
    return specification.space.squares(extent, float(size), salt)


def refits(recipe: Recipe, fitted: Fitted, folds: Folds, seeds: list[int], show: bool | None) -> list[Refit]:
    """Side by side if the data is one block; otherwise in turn, each spreading its own passes."""
    runner, local, found = fitted.problem.runner, fitted.problem.source.local, list[Refit]()
    with contextlib.closing(progress.bar(show, "cross-validation", len(seeds))) as bar:
        size = (len(seeds) if isinstance(bar, progress.Silent) else workers()) if local else 1
        for start in range(0, len(seeds), size):
            wave = range(len(seeds))[start : start + size]
            found += runner.each(refit_without, wave, fitted.serial() if local else fitted, folds, seeds)
            bar.update(len(wave))
            if unseen := sorted({recipe.columns[column] for each in found for column in each.unseen}):
                blocks = isinstance(folds, RandomFolds) and folds.units.size is not None
                other = f"use {'smaller blocks or ' * blocks}more folds"
                other = other if isinstance(folds, RandomFolds) else "make a factor a group, as in (1|year)"
                raise DataError(
                    f"One fold holds all the rows that determine {unseen}, so the others cannot predict it. "
                    f"Merge rare levels, drop the column, or {other}."
                )
    return found


def _score_block(
    cells: Cells, recipes: list[Recipe], split: _Split, surfaces: list[list[Surface | None]]
) -> Array:
    rows, kept = scoring.answered_rows(cells, recipes)
    fold, where = split.folds(split.marked(rows[0], cells, kept)), np.flatnonzero(kept)
    result = np.full((len(scoring.COLUMNS) + 1, len(cells)), np.nan)
    for index in np.unique(fold[fold >= 0]):
        held, own = [each[fold == index] for each in rows], list(filter(None, surfaces[index]))
        result[-1, where[fold == index]], result[2, where[fold == index]] = index, held[0].weights
        if len(own) == len(recipes):
            laws = [Law.of(surface.moments(each)) for surface, each in zip(own, held, strict=True)]
            scored = Scored([each.family for each in own], held, laws)
            result[:-1, where[fold == index]] = scoring.columns(scored)
    return result


def by_fold(stack: xr.DataArray, refitted: list[tuple[Refit, ...]]) -> xr.Dataset:
    """Scores are means by the rows' weights."""
    index = xr.DataArray(np.arange(len(refitted)), dims="fold_index")
    sums = scoring.Sums.of(stack, stack.isel(output=-1).reset_coords(drop=True) == index)
    observations = sums.counts if np.array_equal(sums.counts, sums.mass) else sums.mass
    return xr.Dataset(
        {
            "fold_score": ("fold_index", sums.totals / sums.mass),
            "n_obs": ("fold_index", observations, _HELD_OUT),
            "converged": ("fold_index", [all(each.converged for each in own) for own in refitted]),
            **sums.variables,
        },
        {"fold_index": index.values},
    )


def fold_warnings(refits: list[tuple[Refit, ...]]) -> list[WarningRecord]:
    stray = sum(not all(each.converged for each in own) for own in refits)
    failed = sum(any(each.surface is None for each in own) for own in refits)
    message = (
        f"Of {len(refits)} folds' fits, {failed} failed and {stray - failed} more did not converge or met "
        "separation. A failed one makes the score NaN; the others count. See `converged`, and try more folds."
    )
    return [WarningRecord("ConvergenceWarning", message)] if stray else []
