"""The parts of a model as they predict, whole or with some of their terms left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import DataError
from ...labelled.rows.partial import PartialRecipe
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells
from ...numerics.calls import SMOOTH
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array, Rows
from ...numerics.terms.base import Term
from ..result import Result

FIELD, GROUPS, NUGGET = KINDS = "field", "groups", "nugget"


class Part(NamedTuple):
    recipe: Recipe
    surface: Surface


def parts_of(fit: Result, without: object = None) -> list[Part]:
    """Any presence part is first. A kind of term that the model lacks is already left out."""
    names = [without] if isinstance(without, str) else [] if without is None else without
    fields = (each.name for part in fit._parts for each in part._specification.recipe.fields)
    known = list(dict.fromkeys([*KINDS, *filter(None, fields)]))
    if not isinstance(names, list | tuple | set | frozenset) or not all(each in known for each in names):
        raise DataError(f"without must be one or more of {known}, not {without!r}.")
    return [_reduced(each._specification.recipe, each._surface, set(names)) for each in fit._parts]


def _reduced(recipe: Recipe, surface: Surface, without: set[str]) -> Part:
    fields = [each.name for each in recipe.fields if FIELD in without or each.name in without]
    kept = [term for term in surface.terms if _kind(term) not in without - {FIELD}]
    return Part(
        PartialRecipe.of(recipe, fields, grouped=GROUPS not in without),
        surface.with_only(kept).without_fields(fields).prepared(),
    )


def _kind(term: Term) -> str:
    if term.call is not None:
        return SMOOTH + "()" if term.call.function == SMOOTH else GROUPS
    return NUGGET if term.integrated else FIELD


def shared_rows(cells: Cells, recipes: Sequence[Recipe], lenient: bool = False) -> tuple[list[Rows], Array]:
    """Each recipe's rows for the cells that all of them can read, and the mask of those cells."""
    found = [recipe.rows(cells, response=False, lenient=lenient) for recipe in recipes]
    kept = np.logical_and.reduce([own for _, own in found])
    return [rows if kept[own].all() else rows[kept[own]] for rows, own in found], kept
