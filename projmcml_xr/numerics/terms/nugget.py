"""The nugget: an independent effect at each distinct site."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..keys import site_keys
from ..parameters import Parameter
from ..rows import Array, Rows
from .base import Term

# Its start and its limits, relative to the variance of the errors in η.
START, LIMITS = 0.1, (1e-8, 1e2)


@dataclass(frozen=True, eq=False)
class Nugget(Term):
    """It has no columns, as the passes integrate it out. `extent`, (2, k), bounds the training sites."""

    kind = "nugget"
    integrated = True
    size = 0

    extent: Array

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        return (Parameter.positive("nugget", START * scale, scale * np.array(LIMITS)),)

    def columns(self, rows: Rows) -> Array:
        return np.empty((len(rows), 0))

    def keys(self, rows: Rows) -> Array:
        return site_keys(rows.sites, self.extent)

    def independent(self, rows: Rows) -> tuple[Array, Array]:
        return self.keys(rows), np.ones(len(rows))

    def stored(self) -> dict[str, Any]:
        return {"extent": self.extent}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(stored["extent"])
