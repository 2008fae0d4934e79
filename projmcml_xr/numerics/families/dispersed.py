"""A family whose dispersion differs between rows, with a logarithm that is linear in some columns."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..parameters import REMOTE, Boundary, Joint, Linear, Parameter
from ..rows import Array, Stored
from .base import Family, Support
from .composite import Composite, Work
from .records import number_of, traits_of

PREFIX = "dispersion/"
# A working value stays within this of its start, or of the limits of a plain dispersion.
REACH = 16.0

_AT_ZERO = (
    "{names} at a boundary, with no interval: in some rows the other terms leave no room for any dispersion. "
    "Simplify the formula of the dispersion. The other estimates stand."
)
_ADVICE: dict[Boundary, str] = {"low": _AT_ZERO, "high": _AT_ZERO, "flat": _AT_ZERO}


@dataclass(frozen=True)
class Column:
    """One column of the dispersion's design.

    Attributes
    ----------
    mean, spread : float
        Roughly its mean and its standard deviation in the training rows.
    share : float
        Its coefficient in the combination of the columns that is nearest to 1.
    centre : float
        What is subtracted from it, which the coefficients with a share make up for when they are reported.
    """

    name: str
    mean: float
    spread: float
    share: float
    centre: float = 0.0

    @property
    def parameter(self) -> str:
        return PREFIX + self.name

    @property
    def unit(self) -> float:
        """The coefficient that moves the logarithm by about 1."""
        if self.share:
            return 1 / max(self.spread, 1 / abs(self.share))
        return 1 / float(np.hypot(self.mean - self.centre, self.spread))


@dataclass(frozen=True, kw_only=True)
class Dispersed(Composite):
    """A row's traits are its `columns` and then its offset, of which `offset` is a typical value."""

    inner: Family
    columns: tuple[Column, ...]
    offset: float
    coefficients: tuple[float, ...]

    def __post_init__(self) -> None:
        shared = "name", "link_name", "support", "quadratic", "concave", "hurdle"
        vars(self).update({key: getattr(self.inner, key) for key in shared}, dispersed=bool(self.columns))

    @staticmethod
    def of(
        inner: Family, columns: tuple[Column, ...], offset: float, constant: bool, given: Collection[str]
    ) -> "Dispersed":
        """If the columns span the `constant`, remote ones are centred, unless its values are `given`."""
        if constant and not any(each.share and each.parameter in given for each in columns):
            columns = tuple(
                replace(each, centre=each.mean)
                if abs(each.mean) > REMOTE * each.spread and not each.share
                else each
                for each in columns
            )
        return Dispersed(inner=inner, columns=columns, offset=offset, coefficients=(0.0,) * len(columns))

    @property
    def members(self) -> tuple[Family, ...]:
        return (self.inner.at(dispersion=self._typical),)

    def with_members(self, members: tuple[Family, ...]) -> Self:
        """Every row's dispersion changes as the member's has, as far as the columns allow."""
        change = float(np.log(members[0].dispersion / self._typical))
        moved = (
            value + change * each.share for value, each in zip(self.coefficients, self.columns, strict=True)
        )
        return replace(self, inner=members[0], coefficients=tuple(moved))

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        own = {each.name: each for each in self.inner.parameters(scale)}
        plain, found = own.pop("dispersion"), []
        for each in self.columns:
            limits = np.array([plain.start, plain.lower - REACH, plain.upper + REACH]) - self.offset
            start, *ends = limits * each.share / each.unit if each.share else (0.0, -REACH, REACH)
            found.append(
                Parameter(each.parameter, start, min(ends), max(ends), Linear(each.unit), advice=_ADVICE)
            )
        return *found, *own.values()

    @property
    def joints(self) -> tuple[Joint, ...]:
        if not any(each.centre for each in self.columns):
            return ()
        units, centres, shares = np.array([(each.unit, each.centre, each.share) for each in self.columns]).T
        names = tuple(each.parameter for each in self.columns)
        changed = tuple(name for name, share in zip(names, shares, strict=True) if share)
        remedy = "Centre the covariates of dispersion= first."
        return (
            Joint(names, changed, lambda x: x - (x @ (units * centres))[..., None] * shares / units, remedy),
        )

    @property
    def values(self) -> dict[str, float]:
        own = {each.parameter: value for each, value in zip(self.columns, self.coefficients, strict=True)}
        return own | {name: value for name, value in self.inner.values.items() if name != "dispersion"}

    def at(self, **values: float) -> Self:
        known = self.values | values
        coefficients = tuple(known.pop(each.parameter) for each in self.columns)
        return replace(self, inner=self.inner.at(**known), coefficients=coefficients)

    def stored(self) -> Stored:
        return self.inner.stored() | {"columns": [vars(each) for each in self.columns], "offset": self.offset}

    @property
    def whole_support(self) -> Support:
        return self.inner.whole_support

    @property
    def unit(self) -> float:
        return self.members[0].unit

    @property
    def _typical(self) -> float:
        return float(self._dispersions(np.array([*(each.mean for each in self.columns), self.offset])))

    def _dispersions(self, traits: Array) -> Array:
        centres = np.array([each.centre for each in self.columns])
        return np.exp((traits[..., :-1] - centres) @ np.array(self.coefficients) + traits[..., -1])

    def _for(self, trials: Array) -> Family:
        """The inner family, with a dispersion that broadcasts as the trials do."""
        return replace(self.inner, dispersion=self._dispersions(traits_of(trials)))  # type: ignore[arg-type]

    def each(self, work: Work, z: Array, trials: Array, *others: Array) -> tuple[Array, ...]:
        return work(self._for(trials), z, number_of(trials), *others)

    def from_uniform(self, trials: Array, eta: Array, uniform: Array) -> Array | None:
        return self._for(trials).from_uniform(number_of(trials), eta, uniform)

    def inverse_link(self, eta: Array) -> Array:
        return self.inner.inverse_link(eta)

    def link(self, mean: Array) -> Array:
        return self.inner.link(mean)

    def average(self, eta: Array, sd: Array) -> Array:
        return self.inner.average(eta, sd)
