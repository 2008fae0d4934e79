"""Names and scales of the parameters, between the user and the numerics."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.faults import nearest
from ...numerics.estimation.model import declared
from ...numerics.estimation.problem import Given
from ...numerics.families import Family
from ...numerics.parameters import Axis, Identity, Log, Transform
from ...numerics.rows import Array
from ...numerics.terms.base import Term
from ...numerics.terms.calls import FORMULA_CALLS
from ..spaces import Space


def other_terms(recipe: Recipe, extent: Array) -> tuple[Term, ...]:
    """A model's terms after its field, given the bounds of its sites."""
    return *Space.of(recipe).terms(extent), *(FORMULA_CALLS[call.function](call) for call in recipe.calls)


@dataclass(frozen=True)
class ParameterTable:
    """The formula's columns, of which there are `coefficients`, and then θ, as in a working vector."""

    names: tuple[str, ...]
    transforms: tuple[Transform, ...]
    coefficients: int

    @staticmethod
    def of(recipe: Recipe, family: Family) -> "ParameterTable":
        others = declared(other_terms(recipe, np.empty(0)), family, 1.0)
        named = Space.of(recipe).transforms | {each.name: each.transform for each in others}
        columns = [f"`{name}`" if name in named else name for name in recipe.columns]
        return ParameterTable(
            (*columns, *named), (*[Identity()] * len(columns), *named.values()), len(columns)
        )

    def index(self, name: str) -> int:
        if name not in self.names:
            raise DataError(f"The model has no parameter {name!r}. {nearest(str(name), self.names)}".rstrip())
        return self.names.index(name)

    def given(self, values: Mapping[str, float]) -> Given:
        """Values by name, checked, as the numerics take them."""
        places = {name: self.index(name) for name in values}
        for name, place in places.items():
            transform = self.transforms[place]
            working = transform.working(values[name])
            if not (0 <= working < transform.period if isinstance(transform, Axis) else np.isfinite(working)):
                hint = " For no effect, give a variance a tiny value such as 1e-10." * (
                    type(transform) is Log
                )
                raise DataError(f"{name} must be {transform.domain}, not {values[name]!r}.{hint}")
        coefficients = {place: values[name] for name, place in places.items() if place < self.coefficients}
        return Given(
            coefficients, {name: values[name] for name, place in places.items() if place not in coefficients}
        )

    def natural(self, working: Array) -> Array:
        """The parameters on their own scales, from (..., parameters) working values."""
        result = np.empty_like(working)
        for place, transform in enumerate(self.transforms):
            result[..., place] = transform.natural(working[..., place])
        return result

    def slopes(self, working: Array) -> Array:
        """The derivative of each parameter in its working value."""
        result = np.empty_like(working)
        for place, transform in enumerate(self.transforms):
            result[..., place] = transform.slope(working[..., place])
        return result

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Working limits on the parameters' own scales, where a falling transform swaps them."""
        low, high, falling = self.natural(lower), self.natural(upper), self.slopes(np.zeros_like(lower)) < 0
        return np.where(falling, high, low), np.where(falling, low, high)

    @property
    def coordinate(self) -> Array:
        return np.array(self.names, dtype=object)
