"""A family for each kind of row, as users ask for it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from ..labelled.formulas.kinds import Kinds
from ..numerics.families import Family, find_family
from ..numerics.families.several import Several
from ..numerics.families.truncated import Truncated


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Families:
    """Gives each kind of row a family of its own. All share one linear predictor, and so inform one map.

    Parameters
    ----------
    name : str
        The variable or the dimension that gives each row's kind.
    families : mapping
        For each of its levels, the name of a family, or a pair of a family and a link. A family's parameters
        carry the level, as in ``dispersion[weight]``.

    Examples
    --------
    >>> Families("kind", {"seen": ("binomial", "cloglog"), "count": "poisson"})
    Families('kind', {'seen': ('binomial', 'cloglog'), 'count': 'poisson'})
    """

    name: str
    families: dict[str | int | float, str | tuple[str, str]]

    def __init__(self, name: str, families: Mapping[str, str | tuple[str, str]]) -> None:
        if not isinstance(name, str) or not isinstance(families, Mapping) or not families:
            raise DataError(
                "Families takes the name of a variable and a dict with a family for each of its levels, as "
                "in Families('kind', {'count': 'poisson', 'seen': ('binomial', 'cloglog')})."
            )
        levels = [each.item() if isinstance(each, np.generic) else each for each in families]
        if not any(all(isinstance(each, kind) for each in levels) for kind in (str, int | float)):
            raise DataError(f"The levels of Families must be all text or all numbers, not {levels!r}.")
        vars(self).update(name=name, families=dict(zip(levels, families.values(), strict=True)))
        self._family()

    def __repr__(self) -> str:
        return f"Families({self.name!r}, {self.families!r})"

    def _family(self) -> Several:
        members = tuple(_member(level, each) for level, each in self.families.items())
        return Several(kinds=tuple(map(str, self.families)), families=members)

    def _kinds(self) -> Kinds:
        return Kinds(
            self.name, tuple(self.families), tuple(each.whole_support for each in self._family().members)
        )


def _member(level: object, given: object) -> Family:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not 1 <= len(names) <= 2 or not isinstance(names[0], str):
        raise DataError(
            f"The family of {level!r} must be a name such as 'poisson', or a pair such as "
            f"('binomial', 'cloglog'), not {given!r}."
        )
    if (found := find_family(*names)).hurdle:
        raise DataError(
            f"Families cannot hold {found.name!r}, since a hurdle has two linear predictors. For amounts "
            "with zeros use 'tweedie', and for counts a zero-inflated family."
        )
    return found


def family_of(family: object, link: str | None) -> Family:
    """What ``family=`` and ``link=`` ask for."""
    if isinstance(family, Families):
        if link is not None:
            raise DataError("With Families, give each link beside its family, as in ('binomial', 'cloglog').")
        return family._family()
    if not isinstance(family, str):
        raise DataError(
            f"family must be a name such as 'poisson', or a Families, not a {type(family).__name__}."
        )
    return find_family(family, link)


def check_formulas(family: Family, dispersion: object, presence: object) -> None:
    """Refuse a further formula for which the family has no use."""
    if presence is not None and not family.hurdle:
        raise DataError(
            "presence= is the formula of a hurdle's presence part. Use a family such as 'hurdle_gamma'."
        )
    if dispersion is None:
        return
    if isinstance(family, Several):
        raise DataError(
            "dispersion= cannot be combined with Families, in which each kind of row has its own dispersion."
        )
    if not family.dispersed:
        raise DataError(
            f"The {family.name} family has no dispersion for dispersion= to describe. For counts use "
            "'negative_binomial', and for successes 'beta_binomial'."
        )
    if isinstance(family, Truncated):
        raise DataError(
            f"dispersion= cannot be combined with {family.name!r}, whose mean depends on its dispersion. Use "
            "'negative_binomial' or 'zero_inflated_negative_binomial'."
        )
