"""A variable whose levels the model knows, such as the kind of each row or its species."""

from dataclasses import dataclass

import numpy as np

from ...numerics.rows import Array, Stored
from ..tables.faults import Faults
from .algebra import Factor
from .design import Levels, level_indices
from .expressions import Expression, Scope


@dataclass(frozen=True)
class Labelled:
    name: str
    levels: Levels

    def places(self, scope: Scope) -> Array:
        """That of each row's level. Any other value is noted as a fault."""
        return level_indices(scope, Factor(self.name, Expression(self.name)), self.levels)


@dataclass(frozen=True)
class Kinds(Labelled):
    """Each level has a family of its own, which accepts the responses of one of the `supports`."""

    supports: tuple[str, ...]

    def scopes(self, scope: Scope) -> list[tuple[str, Array, Scope]]:
        """Each support, with the mask of its rows, and a scope that notes the faults of those alone."""
        own = np.array(self.supports)[self.places(scope)]
        return [
            (
                each,
                own == each,
                Scope(
                    scope.columns, scope.states, _Within(scope.faults.found, scope.faults.masks, own == each)
                ),
            )
            for each in dict.fromkeys(self.supports)
        ]

    def to_json(self) -> Stored:
        return {"name": self.name, "levels": list(self.levels), "supports": list(self.supports)}


@dataclass(frozen=True)
class _Within(Faults):
    rows: Array | bool = True

    def note(self, bad: Array, problem: str, remedy: str, values: Array | None = None) -> None:
        super().note(bad & self.rows, problem, remedy, values)
