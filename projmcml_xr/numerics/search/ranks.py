"""Rules for the rank."""

from typing import Literal

import numpy as np

from ..likelihood.model import Model, Point
from ..rows import Array
from .glm import regress

Rule = int | float | Literal["auto", "full", "aic"]

# A component's importance is its prior variance times the data's information on it, σ²·λ·w̄.
NEEDED, WELCOME = 0.4, 0.1
# Up to this rank components cost little, so they are kept down to the lower importance.
CHEAP, CHEAP_WITH_SPLINES = 400, 520
LEAST = 30


def by_importance(importance: Array, decay: float, cheap: int) -> tuple[int, int]:
    """The rank to use and the rank that the data needs, given the importance of the leading components."""
    needed = count_above(importance, NEEDED, decay)
    return max(needed, min(count_above(importance, WELCOME, decay), cheap), LEAST), needed


def count_above(importance: Array, threshold: float, decay: float) -> int:
    """How many components exceed a threshold, following Matérn's law λⱼ ∝ (j₀ + j)^−decay beyond those known.

    The last fifth of a frame's spectrum is not trusted, as it has had no oversampling.
    """
    middle, last = (max(int(share * len(importance)), 1) for share in (0.4, 0.8))
    if importance[last - 1] <= threshold or middle == last:
        return int(np.sum(importance > threshold))
    fall = max(importance[middle - 1] / importance[last - 1], 1.001)
    decay = max(decay, np.log(fall) / np.log(last / middle))
    stretch = fall ** (1 / decay)
    origin = max((last - stretch * middle) / (stretch - 1), 0)
    count = (origin + last) * (importance[last - 1] / threshold) ** (1 / decay) - origin
    return int(min(count, 12 * len(importance)))


def by_share(spectrum: Array, total: float, share: float) -> int:
    """The fewest components that hold this share of the total; one more than there are if none do."""
    return int(np.searchsorted(np.cumsum(spectrum), share * total * (1 - 1e-9))) + 1


def by_aic(model: Model, point: Point) -> tuple[int, bool]:
    """The rank of the best ordinary regression on the covariates and the frame's leading functions.

    Also returns whether AIC had clearly turned upwards before the frame ran out.
    """
    p, size = model.passes.covariates, model.prior.frame.size
    centre = np.concatenate([point.coefficients, np.zeros(size)])
    observation, scores = model.observation(point.logs), {}
    for rank in np.unique(np.minimum(np.round(4 * 1.2 ** np.arange(42)), size)).astype(int):
        directions = np.zeros((p + size, model.directions.shape[1] + rank))
        directions[:p, :-rank], directions[p : p + rank, -rank:] = model.directions, np.eye(rank)
        found = regress(model.passes, observation, centre, directions)
        centre, deviance = found.centre, -2 * found.value
        if model.family.support == "real":  # with the error variance at its maximum
            rows, variance = model.passes.rows, observation.family.dispersion
            deviance = rows * np.log(max(deviance / rows - np.log(variance), 1e-300))
        scores[int(rank)] = deviance + 2 * rank
        best = min(scores, key=scores.__getitem__)
        if rank > 1.9 * best + 8:
            return best, True
    return best, False
