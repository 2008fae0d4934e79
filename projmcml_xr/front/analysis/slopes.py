"""Maps of the coefficients that vary in space."""

from dataclasses import replace

import numpy as np

from ...labelled.rows.recipe import Recipe
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array, Rows


def output_names(recipe: Recipe) -> tuple[str, ...]:
    """Two for each varying coefficient."""
    return tuple(f"{name}_coefficient{part}" for name in recipe.fields.varying for part in ("", "_sd"))


def long_names(recipe: Recipe) -> dict[str, str]:
    said = ("coefficient of {}", "standard deviation of the coefficient of {}")
    every = (each.format(name) for name in recipe.fields.varying for each in said)
    return dict(zip(output_names(recipe), every, strict=True))


def surfaces(surface: Surface) -> list[Surface]:
    """For each varying coefficient, the surface with that term alone."""
    own = (term for term in surface.terms if term.view.covariate is not None)
    return [surface.with_only([term]).prepared() for term in own]


def coefficients(recipe: Recipe, alone: list[Surface], rows: Rows) -> list[Array]:
    """The mean and the standard deviation of each: the link of a row that has 1 for x, and nothing else."""
    found = []
    for name, surface in zip(recipe.fields.varying, alone, strict=True):
        design = np.tile(1.0 * recipe.own_column(name), (len(rows), 1))
        inputs = rows.inputs.copy()
        inputs[:, surface.terms[0].view.covariate] = 1
        unit = replace(rows, design=design, offset=np.zeros(len(rows)), inputs=inputs)
        moments = surface.predicted(unit)
        found += [moments.link, np.sqrt(moments.link_variance)]
    return found
