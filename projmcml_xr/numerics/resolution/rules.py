"""Rules for the rank."""

from typing import Literal

import numpy as np

from ..estimation.approximation import Approximation
from ..estimation.problem import regress
from ..rows import Array

Rule = int | float | Literal["auto", "full", "aic"]

# Eigenvalues are taken to fall no faster than this power, and a count is extrapolated at most so many times
# over.
FASTEST_DECAY, FURTHEST = 30, 12


def count_above(ratios: Array, threshold: float, decay: float) -> int:
    """How many components exceed a threshold, following Matérn's law λⱼ ∝ (j₀ + j)^−decay beyond those known.

    The last fifth of a subspace's spectrum is not trusted, as it has had no oversampling.
    """
    middle, last = (max(int(share * len(ratios)), 1) for share in (0.4, 0.8))
    if ratios[last - 1] <= threshold or middle == last:
        return int(np.sum(ratios > threshold))
    fall = max(ratios[middle - 1] / ratios[last - 1], 1.001)
    decay = max(decay, np.log(fall) / np.log(last / middle))
    stretch = fall ** (1 / decay)
    origin = max((last - stretch * middle) / (stretch - 1), 0)
    count = (origin + last) * (ratios[last - 1] / threshold) ** (1 / decay) - origin
    return int(min(count, FURTHEST * len(ratios)))


def by_share(spectrum: Array, total: float, share: float) -> int:
    """The fewest components that hold this share of the total; one more than there are if none do."""
    return int(np.searchsorted(np.cumsum(spectrum), share * total * (1 - 1e-9))) + 1


def by_aic(start: Approximation) -> tuple[int, bool]:
    """The rank of the best ordinary regression on the covariates and the field's leading functions.

    Also returns whether AIC had clearly turned upwards before those ran out.
    """
    model, centre, p = start.model, start.expansion.centre, len(start.psi.beta)
    size, observation, scores = model.terms[0].size, model.observation(start.psi.theta), {}
    for rank in np.unique(np.minimum(np.round(4 * 1.2 ** np.arange(42)), size)).astype(int):
        directions = np.zeros((len(centre), model.moving + rank))
        directions[:p, :-rank], directions[p : p + rank, -rank:] = model.directions, np.eye(rank)
        found = regress(model.passes, observation, centre, directions)
        centre, deviance = found.centre, -2 * found.value
        if model.family.rescalable:  # with the error variance at its maximum
            variance = observation.family.dispersion
            rows = found.weight * variance if observation.quadratic else model.passes.rows
            deviance = rows * np.log(max(deviance / rows - np.log(variance), 1e-300))
        scores[int(rank)] = deviance + 2 * rank
        best = min(scores, key=scores.__getitem__)
        if rank > 1.9 * best + 8:
            return best, True
    return best, False
