"""A recipe that reads only what some of a model's terms need, and gives rows that the whole model could."""

import dataclasses
import functools
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.calls import SMOOTH
from ...numerics.rows import Array, Rows
from ..formulas.formula import Formula, parse_formula
from ..space.locate import Locator, Nowhere, Points
from ..tables.table import Cells
from .fields import Fields
from .recipe import Recipe, Selection


@dataclass(frozen=True, kw_only=True)
class PartialRecipe(Recipe):
    """What it does not read is zero in its rows."""

    whole: Recipe
    grouped: bool

    @staticmethod
    def of(whole: Recipe, without: Collection[str], grouped: bool) -> Recipe:
        """Without the fields of these names, and unless `grouped` without the formula's groups."""
        if not without and grouped:
            return whole
        read = {name for each in whole.parsed.covariates for name in each.variables}
        members = []
        for each in whole.fields:
            if each.name not in without:
                members.append(each)
            elif isinstance(each.locator, Points) and read.intersection(each.locator.variables):
                # A trend needs the coordinates in the fit's system and units.
                members.append(replace(each, time=None, varying=(), centres={}, across=None))
        stated = {each.name: getattr(whole, each.name) for each in dataclasses.fields(Recipe)}
        stated["fields"] = Fields(tuple(members))
        return PartialRecipe(**stated, whole=whole, grouped=grouped)

    @functools.cached_property
    def parsed(self) -> Formula:
        return self._reduced(parse_formula(self.formula, self.grammar))

    @functools.cached_property
    def others(self) -> tuple[Formula, ...]:
        return tuple(map(self._reduced, self.whole.others))

    def _reduced(self, found: Formula) -> Formula:
        smooths = tuple(each for each in found.random if each.function == SMOOTH)
        return found if self.grouped else replace(found, random=smooths)

    def evaluate(self, cells: Cells, chosen: Selection, *, response: bool) -> tuple[Rows, dict[str, Array]]:
        rows, factors = super().evaluate(cells, chosen, response=response)
        names = *_site_names(self.locator), *_input_names(self)
        found = dict(zip(names, (*rows.sites.T, *rows.inputs.T), strict=True))

        def laid_out(wanted: list[Hashable]) -> Array:
            columns = [found.get(name, np.zeros(len(rows))) for name in wanted]
            return np.reshape(columns, (len(wanted), len(rows))).T

        sites, inputs = laid_out(_site_names(self.whole.locator)), laid_out(_input_names(self.whole))
        return replace(rows, sites=sites, inputs=inputs), factors


def _site_names(locator: Locator) -> list[Hashable]:
    width = 1 if isinstance(locator, Nowhere) else locator.width
    return [(type(locator), locator.variables, width, axis) for axis in range(width)]


def _input_names(recipe: Recipe) -> list[Hashable]:
    """What tells each column of `Rows.inputs` from the others."""
    fields = recipe.fields
    return [
        *(("source", each.name, each.categorical) for each in recipe.parsed.sources),
        *(("varying", name) for name in fields.varying),
        *(("time", each.name) for each in fields.timelines),
        *(name for each in fields.other_locators for name in _site_names(each)),
        *[("level",)] * (fields.across is not None),
    ]
