"""A family for each kind of row, on one linear predictor."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np

from ..parameters import Parameter, qualified
from ..rows import Array, Rows, Stored
from .base import Family
from .composite import Composite, Work
from .records import number_of, traits_of

SEVERAL = "several"
# Beside other kinds of row, a measurement's units are not those of the link's errors.
ANY_UNITS = (np.log(1e-12), np.log(1e14))


@dataclass(frozen=True, kw_only=True)
class Several(Composite):
    """A row's one trait is its place among the `kinds`, which label the `families`.

    The mean of a row is a matter for its own family, which `by_family` gives.
    """

    kinds: tuple[str, ...]
    families: tuple[Family, ...]

    def __post_init__(self) -> None:
        supports, links = ({getattr(each, key) for each in self.families} for key in ("support", "link_name"))
        vars(self).update(
            name=SEVERAL,
            link_name=links.pop() if len(links) == 1 else SEVERAL,
            support=supports.pop() if len(supports) == 1 else "mixed",
            dispersed=any(each.dispersed for each in self.families),
            quadratic=all(each.quadratic for each in self.families),
            concave=all(each.concave for each in self.families),
        )

    @property
    def members(self) -> tuple[Family, ...]:
        return self.families

    def with_members(self, members: tuple[Family, ...]) -> Self:
        return replace(self, families=members)

    def membership(self, trials: Array) -> Array:
        return traits_of(trials)[..., 0]

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        found = []
        for kind, family in zip(self.kinds, self.families, strict=True):
            for each in family.parameters(scale):
                if family.support == "real" and each.name == "dispersion":
                    each = replace(
                        each, lower=min(each.lower, ANY_UNITS[0]), upper=max(each.upper, ANY_UNITS[1])
                    )
                found.append(replace(each, name=qualified(each.name, kind)))
        return tuple(found)

    @property
    def values(self) -> dict[str, float]:
        pairs = zip(self.kinds, self.families, strict=True)
        return {qualified(name, kind): value for kind, each in pairs for name, value in each.values.items()}

    def at(self, **values: float) -> Self:
        known = self.values | values
        pairs = zip(self.kinds, self.families, strict=True)
        return self.with_members(
            tuple(
                each.at(**{name: known[qualified(name, kind)] for name in each.values})
                for kind, each in pairs
            )
        )

    def stored(self) -> Stored:
        members = [
            {"kind": kind, **each.stored()} for kind, each in zip(self.kinds, self.families, strict=True)
        ]
        return super().stored() | {"members": members}

    @property
    def description(self) -> str:
        pairs = zip(self.kinds, self.families, strict=True)
        return "; ".join(f"{kind}: {each.description}" for kind, each in pairs)

    @property
    def unit(self) -> float:
        return min(each.unit for each in self.families)

    def each(self, work: Work, z: Array, trials: Array, *others: Array) -> tuple[Array, ...]:
        """The rows lie along the first axis if the trials are a column, and otherwise along the last."""
        count, axis = len(trials), 0 if trials.ndim > 1 else -1
        arrays = [np.moveaxis(each, axis, 0) for each in (z, number_of(trials), *others)]
        place, found = self.membership(trials).ravel(), list[Array]()
        for kind in np.unique(place) if count else [0]:
            index = np.flatnonzero(place == kind)
            parts = work(self.families[int(kind)], *(np.moveaxis(each[index], 0, axis) for each in arrays))
            parts = tuple(np.moveaxis(each, axis, 0) for each in parts)
            found = found or [np.empty((count, *each.shape[1:]), each.dtype) for each in parts]
            for whole, part in zip(found, parts, strict=True):
                whole[index] = part
        return tuple(np.moveaxis(each, 0, axis) for each in found)

    def inverse_link(self, eta: Array) -> NoReturn:
        raise TypeError("Each kind of row has its own link.")

    def link(self, mean: Array) -> NoReturn:
        raise TypeError("Each kind of row has its own link.")


def by_family(family: Family, rows: Rows, work: Callable[[Family, Rows, Array | slice], Array]) -> Array:
    """By row, what `work` gives for each family with a link of its own, its rows and their index."""
    if not isinstance(family, Several):
        return work(family, rows, slice(None))
    found = None
    for own, index in _split(family, rows):
        part = work(own, replace(rows[index], trials=number_of(rows.trials[index])), index)
        found = np.empty((len(rows), *part.shape[1:])) if found is None else found
        found[index] = part
    assert found is not None
    return found


def mean_of(family: Family, rows: Rows, link: Array, sd: Array) -> Array:
    """`Family.average`, for any family."""
    return by_family(family, rows, lambda own, _, index: own.average(link[index], sd[index]))


def _split(family: Several, rows: Rows) -> Iterator[tuple[Family, Array]]:
    place = family.membership(rows.trials)
    for kind in np.unique(place) if len(rows) else [0]:
        yield family.families[int(kind)], np.flatnonzero(place == kind)
