"""The loadings by which several responses share a few latent fields."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .parameters import Boundary, Joint, Linear, Parameter, Theta
from .rows import Array, Stored

# No loading goes beyond so many units. Beyond the second, one alone decides its level's presences.
LIMIT, RESPONSIVE = 100.0, 30.0

_TOO_LARGE = (
    "{names} at a boundary, with no interval: the factors decide that level's responses almost by "
    "themselves. Use fewer factors, or leave out a rare level."
)
_UNSEEN = (
    "{names} not identified by this data, and held with no interval. A factor may add nothing, so try "
    "fewer. The predictions stand."
)
_ADVICE: dict[Boundary, str] = {"low": _TOO_LARGE, "high": _TOO_LARGE, "flat": _UNSEEN}


@dataclass(frozen=True, eq=False)
class Loadings:
    """Λ, of shape (levels, factors). Any rotation of the factors gives the same model.

    Users know the Λ that is lower triangular. But if the first levels hardly load, they hardly stop that one
    from turning, and its likelihood is a long, curved ridge. So the search takes the Λ that is triangular in
    the rows of other levels, its `anchors`.

    Attributes
    ----------
    column : int
        That of `Rows.inputs` which holds each row's level.
    unit : float
        A typical size of the link's variation, which is 1 unless the link has units.
    start : (levels, factors), optional
        Where the search begins.
    anchors : tuple of int
        A level for each factor; the first ones, unless others have been chosen.
    """

    levels: tuple[str, ...]
    factors: int
    column: int
    unit: float = 1.0
    field_name: str = ""
    start: Array | None = None
    anchors: tuple[int, ...] = ()

    @cached_property
    def named_places(self) -> tuple[Array, Array]:
        """The level and the factor in each parameter's name, factor by factor."""
        factor, level = np.triu_indices(self.factors, m=len(self.levels))
        return level, factor

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """The same in the search. A parameter that the anchors make zero holds one that they set free."""
        level, factor = self.named_places[0].copy(), self.named_places[1]
        for k in range(len(self.anchors)):
            level[(factor == k) & np.isin(level, self.anchors[:k])] = np.setdiff1d(
                np.arange(k), self.anchors[:k]
            )
        return level, factor

    @property
    def _anchors(self) -> list[int]:
        return list(self.anchors or range(self.factors))

    @property
    def joints(self) -> tuple[Joint, ...]:
        if self._anchors == list(range(self.factors)):
            return ()
        remedy = (
            "Fit again with any loading in start=, which keeps the search to the loadings as they are named."
        )
        return (Joint(self.names, self.names, self._reported, remedy),)

    def _reported(self, working: Array) -> Array:
        found = np.zeros((*working.shape[:-1], len(self.levels), self.factors))
        found[(..., *self.places)] = working
        return triangular(found, list(range(self.factors)))[(..., *self.named_places)]

    @cached_property
    def names(self) -> tuple[str, ...]:
        own = f",{self.field_name}" if self.field_name else ""
        return tuple(
            f"loading[{self.levels[j]},{k + 1}{own}]" for j, k in zip(*self.named_places, strict=True)
        )

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        start = self.unit * np.eye(len(self.levels), self.factors) if self.start is None else self.start
        details = {"transform": Linear(self.unit), "advice": _ADVICE, "responsive": (-RESPONSIVE, RESPONSIVE)}
        return tuple(
            Parameter(name, value / self.unit, -LIMIT, LIMIT, **details)  # type: ignore[arg-type]
            for name, value in zip(self.names, start[self.places].tolist(), strict=True)
        )

    def matrix(self, theta: Theta) -> Array:
        found = np.zeros((len(self.levels), self.factors))
        found[self.places] = [self.unit * theta[name] for name in self.names]
        return found

    def mean_variance(self, theta: Theta) -> float:
        """That of a level's field, over the levels."""
        return float(np.sum(self.matrix(theta) ** 2) / len(self.levels))

    def with_positive_diagonal(self, theta: Theta, free: Collection[str]) -> dict[str, float]:
        """The changes that give one. A factor's sign is arbitrary unless a loading on it is held."""
        found, negative = dict[str, float](), self.matrix(theta)[self._anchors].diagonal() < 0
        for factor in np.flatnonzero(negative):
            own = [name for name, k in zip(self.names, self.places[1], strict=True) if k == factor]
            if all(name in free or not theta[name] for name in own):
                found |= {name: -theta[name] for name in own}
        return found

    def stored(self) -> Stored:
        return {
            "levels": list(self.levels),
            "factors": self.factors,
            "column": self.column,
            "unit": self.unit,
            "anchors": list(self.anchors),
        }

    @staticmethod
    def from_stored(stored: Stored, field_name: str) -> "Loadings":
        sizes = stored["factors"], stored["column"], stored["unit"]
        return Loadings(tuple(stored["levels"]), *sizes, field_name, anchors=tuple(stored["anchors"]))


def triangular(loadings: Array, anchors: list[int]) -> Array:
    """Each of (..., levels, factors), turned so that these rows are a triangle with a positive diagonal."""
    turn, upper = np.linalg.qr(np.swapaxes(loadings[..., anchors, :], -1, -2))
    return loadings @ turn * np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]
