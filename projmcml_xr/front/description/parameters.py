"""Names and scales of the parameters, between the user and the numerics."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ...labelled.rows.recipe import Recipe
from ...labelled.space.locate import Points
from ...labelled.tables.faults import nearest
from ...numerics.families import Family
from ...numerics.likelihood.model import DISPERSION, NUGGET, RANGE, VARIANCE
from ...numerics.rows import Array


@dataclass(frozen=True)
class Parameters:
    """The numerics work with the p coefficients followed by four logs; the user sees those that apply.

    Attributes
    ----------
    slots : (k,)
        Where each named parameter lies among the numerics' p + 4.
    powers : (k,)
        0 for a coefficient; otherwise the parameter is exp(power·log). τ is the one with −1.
    """

    names: tuple[str, ...]
    slots: Array
    powers: Array

    @staticmethod
    def of(recipe: Recipe, family: Family) -> "Parameters":
        locator, p = recipe.locator, len(recipe.columns)
        positive = {"sigma2": VARIANCE, "phi": RANGE} if isinstance(locator, Points) else {"tau": VARIANCE}
        positive |= {"nugget": NUGGET} if isinstance(locator, Points) and locator.nugget else {}
        positive |= {"dispersion": DISPERSION} if family.dispersed else {}
        columns = [f"`{name}`" if name in positive else name for name in recipe.columns]
        slots = np.array([*range(p), *(p + index for index in positive.values())])
        powers = np.array([0] * p + [-1 if name == "tau" else 1 for name in positive])
        return Parameters((*columns, *positive), slots, powers)

    def index(self, name: str) -> int:
        if name not in self.names:
            raise DataError(f"The model has no parameter {name!r}. {nearest(str(name), self.names)}".rstrip())
        return self.names.index(name)

    def name_of(self, slot: int) -> str:
        """The name of the parameter at this place among the numerics' p + 4."""
        return self.names[list(self.slots).index(slot)]

    def working(self, values: Mapping[str, float]) -> dict[int, float]:
        """Values by name, as the numerics take them."""
        result = {}
        for name, value in values.items():
            slot, power = self.slots[self.index(name)], self.powers[self.index(name)]
            if power and not value > 0:
                raise DataError(
                    f"{name} must be positive, not {value!r}. For no effect, give a tiny value such as 1e-10."
                )
            result[int(slot)] = float(power * np.log(value)) if power else value
        return result

    def natural(self, working: Array) -> Array:
        """The named parameters on their own scales, from (..., p + 4) working values."""
        chosen = working[..., self.slots]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(self.powers == 0, chosen, np.exp(self.powers * chosen))

    def slopes(self, working: Array) -> Array:
        """The derivative of each named parameter in its working value."""
        return np.where(self.powers == 0, 1.0, self.powers * self.natural(working))

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Working limits on the parameters' own scales."""
        low, high = self.natural(lower), self.natural(upper)
        return np.where(self.powers < 0, high, low), np.where(self.powers < 0, low, high)

    @property
    def coordinate(self) -> Array:
        return np.array(self.names, dtype=object)
