"""Cross-validation by the log predictive density."""

import contextlib
from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...execution.scheduler import workers
from ...labelled.arguments import checked_count, checked_seed
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells
from ...numerics.keys import draw_salt
from ...numerics.prediction.checks import Folds, Refit, Units, refit_without
from ...numerics.prediction.predictive import log_density
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array
from ...numerics.running import FOLD_STREAM, generator
from ...numerics.uncertainty.refits import Fitted
from ..description import warning_records
from ..description.specification import Specification
from ..description.warning_records import WarningRecord
from ..description.wording import described
from ..result import Result
from .prediction import mapped, require_free_names

OUTPUTS = ("log_density", "fold", "fold_index", "fold_score", "n_obs", "converged", "score", "std_error")
_HELD_OUT = {"long_name": "observations held out: the rows, times their weights"}


def cross_validate(
    parts: Sequence[Result], count: int, block_size: float | None, seed: int | None, show: bool | None
) -> xr.Dataset:
    """See `Fit.cross_validate`. The log densities of the `parts` add up, and the first has every row."""
    fit, specification, recipe = parts[0], parts[-1]._specification, parts[0]._specification.recipe
    count, seed = checked_count("folds", count, 2), checked_seed(seed, specification.seed)
    rng = generator(seed, FOLD_STREAM)
    units = _units(fit._specification, block_size, draw_salt(rng))
    table = recipe.table(fit._training_data("cross_validate"), response=True)
    require_free_names(table, OUTPUTS)
    with fit._refitting("cross_validate", progress.Silent()) as fitted:
        keys = units.lowest(fitted.problem.source, count)
        if len(keys) < count:
            what = "sites" if units.size is None else f"blocks of side {units.size:g}"
            raise DataError(f"{count} folds need as many {what}, but the data has {len(keys)}. Ask for less.")
        folds = Folds.dealt(units, keys, count)
        refits = _refits(recipe, fitted, folds, [draw_salt(rng) for _ in range(count)], show)
    stack = table.assemble(_score_block, recipe, folds, [each.surface for each in refits], count=3)
    density = stack.isel(output=0)
    for part in parts[1:]:
        recipe = part._specification.recipe
        with part._refitting("cross_validate", progress.Silent()) as fitted:
            own = _refits(recipe, fitted, folds, [draw_salt(rng) for _ in range(count)], show)
        added = table.assemble(_score_block, recipe, folds, [each.surface for each in own], count=3)
        density = density + added.isel(output=0).where(added.isel(output=1).notnull(), 0)
        refits = [
            Refit(first.surface and second.surface, first.converged and second.converged)
            for first, second in zip(refits, own, strict=True)
        ]
    warning_records.warn(_warnings(refits))
    rows = mapped(xr.Dataset({"log_density": density, "fold": stack.isel(output=1)}), table, {})
    ds = rows.assign(_summary(rows, stack.isel(output=2), refits))
    for variable in ds.data_vars.values():
        variable.attrs["units"] = "1"
    blocks = {} if units.size is None else {"block_size": units.size}
    return described(ds, specification.provenance(seed) | {"folds": count} | blocks)


def _units(specification: Specification, size: object, salt: int) -> Units:
    extent = np.array(specification.extent)
    if size is None:
        return Units(extent, None, False, (), salt)
    if isinstance(size, bool) or not isinstance(size, Real) or not 0 < float(size) < np.inf:
        raise DataError(f"block_size must be a positive length in the coordinates' units, not {size!r}.")
    return specification.space.squares(extent, float(size), salt)


def _refits(recipe: Recipe, fitted: Fitted, folds: Folds, seeds: list[int], show: bool | None) -> list[Refit]:
    """Side by side if the data is one block; otherwise in turn, each spreading its own passes."""
    runner, local, refits = fitted.problem.runner, fitted.problem.source.local, list[Refit]()
    with contextlib.closing(progress.bar(show, "cross-validation", len(seeds))) as bar:
        size = (len(seeds) if isinstance(bar, progress.Silent) else workers()) if local else 1
        for start in range(0, len(seeds), size):
            wave = range(len(seeds))[start : start + size]
            refits += runner.each(refit_without, wave, fitted.serial() if local else fitted, folds, seeds)
            bar.update(len(wave))
            if unseen := sorted({recipe.columns[column] for each in refits for column in each.unseen}):
                smaller = "" if folds.units.size is None else "smaller blocks or "
                raise DataError(
                    f"One fold holds all the rows that determine {unseen}, so the others cannot predict it. "
                    f"Merge rare levels, drop the column, or use {smaller}more folds."
                )
    return refits


def _score_block(cells: Cells, recipe: Recipe, folds: Folds, surfaces: list[Surface | None]) -> Array:
    rows, kept = recipe.rows(cells, response=True)
    fold, where, result = folds(rows), np.flatnonzero(kept), np.full((3, len(cells)), np.nan)
    result[1:, where] = fold, rows.weights
    for index in np.unique(fold):
        if (surface := surfaces[index]) is not None:
            held = rows[fold == index]
            moments = surface.moments(held)
            density = log_density(surface.family, held, moments.link, moments.unabsorbed_sd**2)
            result[0, where[fold == index]] = density
    return result


def _summary(rows: xr.Dataset, weights: xr.DataArray, refits: list[Refit]) -> xr.Dataset:
    """Scores are means by the rows' weights."""
    density, fold = (rows[name].reset_coords(drop=True) for name in ("log_density", "fold"))
    index = xr.DataArray(np.arange(len(refits)), dims="fold_index")
    weights = weights.reset_coords(drop=True)
    terms = {"counts": 1, "mass": weights, "totals": weights * density}
    terms |= {f"power {power}": weights**2 * density**power for power in range(3)}
    sums = xr.Dataset({name: xr.where(fold == index, each, 0) for name, each in terms.items()})
    counts, mass, totals, *squares = (
        each.values for each in sums.sum(fold.dims, skipna=False).compute().values()
    )
    n, score = counts.sum(), totals.sum() / mass.sum()
    # Rows that share a site or a block are not independent, which shows in the spread between folds.
    by_row = np.sum(squares[2] - 2 * score * squares[1] + score**2 * squares[0]) * n / (n - 1)
    by_fold = np.sum((totals - mass * score) ** 2) * len(refits) / (len(refits) - 1)
    return xr.Dataset(
        {
            "fold_score": ("fold_index", totals / mass),
            "n_obs": ("fold_index", counts if np.array_equal(counts, mass) else mass, _HELD_OUT),
            "converged": ("fold_index", [each.converged for each in refits]),
            "score": score,
            "std_error": np.sqrt(np.maximum(by_row, by_fold)) / mass.sum(),
        },
        {"fold_index": index.values},
    )


def _warnings(refits: list[Refit]) -> list[WarningRecord]:
    stray, failed = sum(not each.converged for each in refits), sum(each.surface is None for each in refits)
    message = (
        f"Of {len(refits)} folds' fits, {failed} failed and {stray - failed} more did not converge or met "
        "separation. A failed one makes the score NaN; the others count. See `converged`, and try more folds."
    )
    return [WarningRecord("ConvergenceWarning", message)] if stray else []
