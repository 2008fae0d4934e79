"""Each row predicted from all the others."""

import numpy as np
import xarray as xr

from ...execution import progress
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells
from ...numerics.keys import draw_salt, uniforms
from ...numerics.prediction.left_out import LeftOut, left_out
from ...numerics.prediction.scores import Scored
from ...numerics.rows import Array
from ...numerics.running import RESIDUAL_STREAM, generator
from ..description.wording import described
from ..result import Result
from . import scoring
from .prediction import mapped, require_free_names

OUTPUTS = ("response", "log_density", "quantile")


def loo(fit: Result) -> xr.Dataset:
    """See `Fit.loo`."""
    specification, trainings = fit._specification, [each._training("loo") for each in fit._parts]
    table, laws = trainings[0].table, []
    require_free_names(table, (*OUTPUTS, *scoring.SUMS))
    for part, training in zip(fit._parts, trainings, strict=True):
        with part._refitting("loo", progress.Silent(), training) as fitted:
            laws.append(left_out(fitted, training.blocks))
        part._surface.prepared()
    recipes = [each._specification.recipe for each in fit._parts]
    salt = draw_salt(generator(specification.seed, RESIDUAL_STREAM))
    stack = table.assemble(_block, recipes, laws, salt, count=len(scoring.COLUMNS) + 1)
    rows = xr.Dataset({name: stack.isel(output=at) for name, at in zip(OUTPUTS, (0, 1, -1), strict=True)})
    sums = scoring.Sums.of(stack, rows.log_density.notnull().reset_coords(drop=True))
    ds = mapped(rows, table, {}).assign(sums.variables)
    return described(scoring.with_units(ds, specification), specification.provenance())


def _block(cells: Cells, recipes: list[Recipe], laws: list[LeftOut], salt: int) -> Array:
    rows, kept = scoring.answered_rows(cells, recipes)
    found = [law(own) for law, own in zip(laws, rows, strict=True)]
    known = np.isfinite(np.sum([each.variance for each in found], axis=0))
    families = [each.surface.family for each in laws]
    scored = Scored(families, [each[known] for each in rows], [each.at(known) for each in found])
    result = np.full((len(scoring.COLUMNS) + 1, len(cells)), np.nan)
    quantile = scored.quantile(uniforms(scored.rows[0].position, salt))
    result[:, np.flatnonzero(kept)[known]] = np.vstack([scoring.columns(scored), quantile])
    return result
