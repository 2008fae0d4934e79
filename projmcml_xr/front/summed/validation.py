"""Each area predicted from others: from all of them, or from the other folds."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...labelled.arguments import checked_count, checked_seed
from ...numerics.extensions.base import Functions
from ...numerics.keys import antithetic, draw_salt, uniforms
from ...numerics.likelihood.totals import Totals
from ...numerics.prediction.folds import Folds, RandomFolds
from ...numerics.prediction.left_out import areas_left_out
from ...numerics.prediction.scores import Law, Scored
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array, Rows
from ...numerics.running import FOLD_STREAM, RESIDUAL_STREAM, InMemory, generator
from ..analysis import scoring
from ..analysis import validation as plain
from ..description import warning_records
from ..description.wording import described
from ..result import Result
from .residuals import Fitted

# The law of a held-out area's link is taken from so many draws, which know its spread to 7%.
DRAWS = 200


def loo(fit: Result) -> xr.Dataset:
    """See `Fit.loo`."""
    own = Fitted.of(fit, "loo")
    with fit._refitting("loo", progress.Silent(), own.training) as fitted:
        scored = Scored([fit._surface.family], [own.totals.rows], [areas_left_out(fitted)])
    salt = draw_salt(generator(fit._specification.seed, RESIDUAL_STREAM))
    stack = _stacked(own, scoring.columns(scored), scored.quantile(uniforms(own.totals.rows.position, salt)))
    ds = _outputs(stack, "quantile")
    ds = ds.assign(scoring.Sums.of(stack, ds.log_density.notnull().reset_coords(drop=True)).variables)
    return described(scoring.with_units(ds, fit._specification), fit._specification.provenance())


def _stacked(own: Fitted, columns: Array, last: Array) -> xr.DataArray:
    return own.labelled(np.vstack([columns, last])).rename(draw="output").drop_vars("fold", errors="ignore")


def _outputs(stack: xr.DataArray, last: str) -> xr.Dataset:
    return xr.Dataset(
        {name: stack.isel(output=at) for name, at in (("response", 0), ("log_density", 1), (last, -1))}
    )


@dataclass(frozen=True)
class _AreaFolds(Folds):
    """Each area's fold, in which all its cells lie."""

    totals: Totals
    of_areas: Array
    forward: bool = False

    def __call__(self, rows: Rows) -> Array:
        return self.of_areas[self.totals.places(rows)]

    def informing(self, rows: Rows, index: int) -> Array:
        return self(rows) < index if self.forward else self(rows) != index


def cross_validate(
    fit: Result, folds: object, forecast: object, block_size: object, seed: object, show: bool | None
) -> xr.Dataset:
    """See `Fit.cross_validate`. An area lies in the block that holds its middle."""
    specification, seed = fit._specification, checked_seed(seed, fit._specification.seed)
    own, rng = Fitted.of(fit, "cross_validate"), generator(seed, FOLD_STREAM)
    split, labels = _split(own, folds, forecast, block_size, draw_salt(rng))
    count = int(split.of_areas.max()) + 1
    with fit._refitting("cross_validate", progress.Silent(), own.training) as fitted:
        refits = plain.refits(
            specification.recipe, fitted, split, [draw_salt(rng) for _ in range(count)], show
        )
    warning_records.warn(plain.fold_warnings([(each,) for each in refits]))
    columns = np.full((len(scoring.COLUMNS), len(own.totals)), np.nan)
    columns[2] = own.totals.rows.weights
    for index, refit in enumerate(refits):
        if refit.surface is not None:
            held, law = split.of_areas == index, _law(own, refit.surface, split, index, rng)
            columns[:, held] = scoring.columns(Scored([refit.surface.family], [own.totals.rows[held]], [law]))
    stack = _stacked(own, columns, np.where(split.of_areas < 0, np.nan, split.of_areas))
    ds = _outputs(stack, "fold").assign(plain.by_fold(stack, [(each,) for each in refits]))
    ds = ds if labels is None else ds.assign_coords(fold_label=("fold_index", labels))
    stated = {"folds": count} | ({} if block_size is None else {"block_size": block_size})
    return described(scoring.with_units(ds, specification), specification.provenance(seed) | stated)


def _split(
    own: Fitted, folds: object, forecast: object, size: object, salt: int
) -> tuple[_AreaFolds, Array | None]:
    """The folds, with any labels."""
    recipe, totals = own.training.recipe, own.totals
    plain.check_arguments(recipe, folds, forecast, size)
    if isinstance(name := recipe.time.name if recipe.time and forecast is not None else folds, str):
        assert recipe.summing is not None
        values = recipe.summing.by_key(own.fit._training_data("cross_validate"), name)
        places, labels = pd.factorize(values[totals.keys.astype(np.intp)], sort=True)
        first = 0 if forecast is None else len(labels) - checked_count("forecast", forecast, 1)
        if len(labels) < 2 or first < (forecast is not None):
            raise DataError(f"{name!r} has too few labels on the fitted areas to make these folds.")
        return _AreaFolds(totals, np.maximum(places - first, -1), forecast is not None), labels[first:]
    count = plain.FOLDS if folds is None else checked_count("folds", folds, 2)
    units = plain.units_of(own.fit._specification, size, salt)
    if len(keys := units.lowest(InMemory(totals.rows), count)) < count:
        raise DataError(
            f"{count} folds need as many areas or blocks, but the data has {len(keys)}. Ask for less."
        )
    return _AreaFolds(totals, RandomFolds.dealt(units, keys, count)(totals.rows)), None


def _law(own: Fitted, surface: Surface, split: _AreaFolds, index: int, rng: np.random.Generator) -> Law:
    """Of the links of a fold's areas, from joint draws of their cells."""
    mean = np.append(surface.psi.beta, surface.delta)[:, None]
    drawn = surface.functions(mean + surface.spread @ antithetic(surface.spread.shape[1], DRAWS, rng))
    cells = own.training.blocks.map(_in_fold, split, index)
    links = own.totals.links(cells, partial(_with_offsets, drawn), DRAWS)[split.of_areas == index]
    return Law(links.mean(axis=1), links.var(axis=1), links.var(axis=1))


def _in_fold(cells: Rows, split: _AreaFolds, index: int) -> Rows:
    return cells[split(cells) == index]


def _with_offsets(drawn: Functions, cells: Rows) -> Array:
    return drawn(cells) + cells.offset[:, None]
