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
) -> tuple[Array, dict[str, float]]:
    """β and the family's `revised` parameters, for the model with no random term.

    Each round sets the parameters to the mean of the rows' estimates of them, and then has `regress` find β
    for that family from the last one. For a mixture these are the steps of EM (Dempster, Laird and Rubin
    1977).
    """
    values = {name: getattr(family, name) for name in family.revised(np.empty(0), np.empty(0))}
    for _ in range(ROUNDS):
        total, sums = source.reduce(_sums, family, whitening @ beta, combine=add_up)
        if not np.all(np.isfinite(sums) & (sums > 0)):  # as when no response is zero, or all are fitted
            break
        values = dict(zip(values, (sums / total).tolist(), strict=True))
        settled = all(abs(value / getattr(family, name) - 1) < TOLERANCE for name, value in values.items())
        family = family.at(**values)
        beta = regress(family, beta)
        if settled:
            break
    return beta, values


def _sums(rows: Rows, family: Family, coefficients: Array) -> tuple[float, Array]:
    with np.errstate(all="ignore"):
        revised = family.revised(rows.response, rows.offset + rows.design @ coefficients)
    return rows.weights.sum(), np.array([rows.weights @ each for each in revised.values()])
