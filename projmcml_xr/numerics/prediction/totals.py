"""Predicted means summed over regions, with joint draws of those sums.

Every cell counts in the estimate. The draws' departures from it are smooth, so on a large grid a sample of
the cells can stand for all, each weighted by the inverse of its chance. That adds a known variance to a sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..families import Family
from ..families.several import by_family, mean_of
from ..keys import uniforms
from ..rows import Array, Rows
from .joint import MapDraws
from .surface import Moments, Surface

# The columns of `regional_sums`: the estimate, its cells' deviations, the variance that sampling adds, and
# from the last on, the draws.
ESTIMATE, DEVIATIONS, ADDED, DRAWS = range(4)
# Sampling may add this share to a total's variance, and so 2% to its standard error, less than the draws do.
TOLERATED = 0.04


@dataclass(frozen=True)
class Chances:
    """A cell is drawn with the chance `least`, or its deviation times its region's rate if that is more."""

    least: float
    rates: Array

    def __getitem__(self, regions: Array) -> "Chances":
        return Chances(self.least, self.rates[regions])


def too_noisy(sums: Array) -> Array:
    """In which regions sampling adds more than is tolerated."""
    with np.errstate(invalid="ignore", over="ignore"):
        return (sums[:, ADDED] != 0) & ~(sums[:, ADDED] <= TOLERATED * sums[:, DRAWS:].var(axis=1))


def enlarged(chances: Chances, sums: Array) -> Chances:
    """Rates r add at most Σ deviation / r. By these sums, the new ones add half of what is tolerated."""
    with np.errstate(all="ignore"):
        seen, added = sums[:, DRAWS:].var(axis=1), sums[:, ADDED]
        # A sample may have missed a cell that rules the total, but what it adds shows that cell's variance.
        variance = np.max([seen - added, seen / 10, added * chances.least], axis=0)
        rates = 2 * sums[:, DEVIATIONS] / (TOLERATED * variance)
    return Chances(chances.least, np.where(rates > 0, rates, np.inf))


def regional_sums(
    joint: MapDraws, rows: Sequence[Rows], weights: Array, region: Array, chances: Chances
) -> Array:
    """By region, (regions, DRAWS + K): the weighted sum of the predicted means, and its draws.

    Each part of the model has its own reading of the `rows`.
    """
    sums = np.zeros((len(chances.rates), DRAWS + len(joint.order)))
    # In runs, so that the draws find the kriging weights that the estimate has just used.
    for start in range(0, len(region), size := int(joint.rows_at_once / chances.least)):
        run = slice(start, start + size)
        present, index = np.unique(region[run], return_inverse=True)
        sums[present] += _run_sums(joint, [each[run] for each in rows], weights[run], index, chances[present])
    return sums


def _run_sums(
    joint: MapDraws, rows: Sequence[Rows], weights: Array, region: Array, chances: Chances
) -> Array:
    draws, regions = len(joint.order), len(chances.rates)
    sums, deviation, chance = np.zeros((regions, DRAWS + draws)), np.zeros(len(region)), np.ones(len(region))
    # With no exposure there is nothing, though a count that is known to be above zero has a mean of one.
    means = weights = weights * np.isfinite(rows[-1].offset)
    for surface, own in zip(joint.surfaces, rows, strict=True):
        found = surface.moments(own, of_field=False)
        mean = mean_of(surface.family, own, found.link, found.averaged_sd)
        if chances.least < 1:
            deviation = np.hypot(deviation * mean, means * _deviation(surface, own, found))
        means = means * mean
    sums[:, ESTIMATE], picked = np.bincount(region, means, regions), np.arange(len(region))
    if chances.least < 1:
        with np.errstate(invalid="ignore"):
            chance = np.maximum(np.fmin(deviation * chances.rates[region], 1), chances.least)
            added = np.where(chance < 1, deviation**2 * (1 / chance - 1), 0)
            drawn = uniforms(rows[0].position, joint.salt) < chance
            missed = np.where(chance < 1, means * (1 - drawn / chance), 0)
        sums[:, DEVIATIONS], sums[:, ADDED] = (np.bincount(region, x, regions) for x in (deviation, added))
        sums[:, DRAWS:], picked = np.bincount(region, missed, regions)[:, None], picked[drawn]
    for start in range(0, len(picked), size := joint.rows_at_once):
        run = picked[start : start + size]
        present, index = np.unique(region[run], return_inverse=True)
        gather = sparse.csr_array((weights[run] / chance[run], (index, np.arange(len(index)))))
        sums[present, DRAWS:] += (gather @ joint.cell_means([own[run] for own in rows]))[:, joint.order]
    return sums


def _deviation(surface: Surface, rows: Rows, moments: Moments) -> Array:
    """About the standard deviation of each row's mean, from the longer of its two tails."""

    def deviation(family: Family, _: Rows, index: Array | slice) -> Array:
        low, middle, high = map(surface.mean_law(moments[index], family).at, (-2, 0, 2))
        return np.maximum(np.abs(high - middle), np.abs(middle - low)) / 2

    return by_family(surface.family, rows, deviation)
