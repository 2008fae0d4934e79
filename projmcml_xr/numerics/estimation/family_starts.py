"""Starts for the parameters of a family that no fixed start would suit."""

from collections.abc import Callable

import numpy as np

from ..families import Family
from ..rows import Array, Rows
from ..running import Source, add_up

# A start need only be rough, so the rounds stop when no value changes by this share, or after so many.
TOLERANCE, ROUNDS = 0.05, 30


def family_starts(
    source: Source, family: Family, whitening: Array, beta: Array, regress: Callable[[Family, Array], Array]
) -> tuple[Array, Family]:
    """β, and the family with its `revised` parameters, for the model with no random term.

    Each round sets the parameters to the mean of the rows' estimates of them, and then has `regress` find β
    for that family from the last one. For a mixture these are the steps of EM (Dempster, Laird and Rubin
    1977).
    """
    for _ in range(ROUNDS):
        before, sums = family, source.reduce(_sums, family, whitening @ beta, combine=add_up)
        family = family.with_members(tuple(map(_revised, family.members, sums)))
        if family == before:
            break
        beta = regress(family, beta)
        pairs = zip(_values(before), _values(family), strict=True)
        if all(abs(new - old) <= TOLERANCE * old for old, new in pairs):
            break
    return beta, family


def _values(family: Family) -> list[float]:
    return [value for each in family.members for value in each.values.values()]


def _revised(member: Family, sums: Array) -> Family:
    if not np.all(np.isfinite(sums) & (sums > 0)):  # as when no response is zero, or all are fitted
        return member
    names = member.revised(np.empty(0), np.empty(0))
    return member.at(**dict(zip(names, (sums[1:] / sums[0]).tolist(), strict=True)))


def _sums(rows: Rows, family: Family, coefficients: Array) -> tuple[Array, ...]:
    """For each member, the weight of its rows, and then the sum of each of their estimates."""
    eta, place, found = rows.offset + rows.design @ coefficients, family.membership(rows.trials), []
    for index, member in enumerate(family.members):
        weights = rows.weights[own := place == index]
        with np.errstate(all="ignore"):
            revised = member.revised(rows.response[own], eta[own])
        found.append(np.array([weights.sum(), *(weights @ each for each in revised.values())]))
    return tuple(found)
