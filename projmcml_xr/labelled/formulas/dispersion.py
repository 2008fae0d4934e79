"""The formula of a dispersion, with what it has learned of the rows."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ...numerics.rows import Array
from .design import DesignLayout, Levels
from .expressions import Scope
from .formula import Formula, parse_formula
from .transforms import Learned


@dataclass(frozen=True)
class Dispersion:
    """Its `formula` has the model's own response to the left."""

    formula: str
    levels: dict[str, Levels] = field(default_factory=dict)
    states: dict[str, Learned] = field(default_factory=dict)

    @functools.cached_property
    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    @functools.cached_property
    def design(self) -> DesignLayout:
        return DesignLayout.of(self.parsed, self.levels)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for each in self.parsed.covariates for name in each.variables))

    def traits(self, scope: Scope, count: int) -> Array:
        """The rows' columns and then their offset; NaN unless the scope has every variable."""
        if not set(self.variables) <= set(scope.columns):
            return np.full((count, len(self.design.columns) + 1), np.nan)
        scope = Scope(scope.columns, self.states, scope.faults)
        offset = sum((scope.numbers(each) for each in self.parsed.offsets), np.zeros(count))
        return np.column_stack([self.design.matrix(self.design.evaluate(scope), count), offset])
