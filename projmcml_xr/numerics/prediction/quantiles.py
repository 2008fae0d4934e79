"""Quantiles of a response: given its linear predictor, and when that is only known to be normal."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..families import Family
from ..families.base import DISCRETE
from ..families.records import number_of
from ..rows import Array

# The distribution function at some responses, for the rows with these indices.
Distribution = Callable[[Array, Array], Array]

# Steps that double cross the whole range of float64's integers, and halve it again, within this many.
SEARCH_STEPS = 128
# A continuous quantile is found when its normal score is right to this, far below any sampling error.
SCORE_TOLERANCE = 1e-7
# A normal predictor is integrated over this many standard deviations each way, which leaves out 4e-8.
REACH = 5.5
# The nodes lie at most this far apart in asinh of their distance from the step, and number at least so many.
SPACING, FEWEST_NODES = 0.25, 16
# The slope of the inverse link is a difference over this step.
LINK_STEP = 1e-4


def quantile(family: Family, trials: Array, eta: Array, level: Array) -> Array:
    """The least response whose distribution function reaches `level`, searched for from a normal guess."""
    mean, sd = number_of(trials) * family.inverse_link(eta), np.sqrt(family.variance(trials, eta))
    if family.support == "real" and family.quadratic:
        return mean + sd * special.ndtri(level)
    return _inverse(family, lambda z, at: family.cdf(z, trials[at], eta[at]), mean, sd, level)


def variate(family: Family, trials: Array, eta: Array, uniform: Array) -> Array:
    """A response for each row that depends on that row's uniform alone."""
    direct = family.from_uniform(trials, eta, uniform)
    return quantile(family, trials, eta, uniform) if direct is None else direct


def predictive_quantile(family: Family, trials: Array, eta: Array, sd: Array, level: Array) -> Array:
    """The quantile of a response whose predictor is N(η, sd²). All the arrays have the shape (n,)."""
    if family.support == "real" and family.quadratic:
        return eta + np.sqrt(family.variance(trials, eta) + sd**2) * special.ndtri(level)
    with np.errstate(all="ignore"):
        # The quantile of the mean is the guess, and the response's own spread there sets the first step.
        moved = eta + sd * special.ndtri(np.clip(level, 1e-9, 1 - 1e-9))
        mean = number_of(trials) * family.inverse_link(moved)
        spread = np.sqrt(family.variance(trials, moved))
        return _inverse(
            family, lambda z, at: predictive_cdf(family, z, trials[at], eta[at], sd[at]), mean, spread, level
        )


def predictive_cdf(family: Family, z: Array, trials: Array, eta: Array, sd: Array) -> Array:
    """∫ P(response ≤ z | t) N(t; η, sd²) dt, for arrays of shape (n,).

    As a function of t the integrand steps down where the mean passes z. For a large count that step is far
    narrower than the normal, and Gauss–Hermite nodes would miss it.

    1. The step's width is the response's standard deviation there, carried to the scale of the link, or
       what the log density's curvature implies if that is less, as it is in a mixture.
    2. Nodes are evenly spaced in asinh((t − step) / width), with as many for each row as that takes.
    3. The trapezoid rule's weights are scaled to add up to one.
    """
    step, sd = family.guess(z, trials), np.maximum(sd, 1e-9 * family.unit)
    rise = number_of(trials) * (family.inverse_link(step + LINK_STEP) - family.inverse_link(step)) / LINK_STEP
    width = np.fmin(np.sqrt(family.variance(trials, step)) / np.abs(rise), family.unit)
    width = 2 * np.fmin(width, np.abs(family.derivatives(z, trials, step)[1]) ** -0.5) / sd
    # In standard deviations of the predictor. A step beyond the nodes' reach needs none gathered at it.
    width, place = np.clip(width, 1e-6, 1e3), np.nan_to_num((step - eta) / sd)
    width, place = np.maximum(width, np.minimum(np.abs(place) - REACH, 1e3)), np.clip(place, -REACH, REACH)
    low, high = (np.arcsinh((side * REACH - place) / width) for side in (-1, 1))
    counts = np.maximum(np.ceil((high - low) / SPACING), FEWEST_NODES)
    total, mass = np.zeros(len(z)), np.zeros(len(z))
    for node in range(int(counts.max(initial=0))):
        at = np.flatnonzero(node < counts)
        u = low[at] + (high - low)[at] * (node + 0.5) / counts[at]
        normal = place[at] + width[at] * np.sinh(u)
        weight = np.cosh(u) * np.exp(-(normal**2) / 2)
        total[at] += weight * family.cdf(z[at], trials[at], eta[at] + sd[at] * normal)
        mass[at] += weight
    return total / mass


def _inverse(family: Family, cdf: Distribution, mean: Array, sd: Array, level: Array) -> Array:
    """Invert a distribution function on the family's support, from a rough mean and standard deviation."""
    if family.support in DISCRETE:
        return _whole_inverse(cdf, mean + sd * special.ndtri(np.clip(level, 1e-300, 1)), level)
    if family.support == "real":
        return smooth_inverse(cdf, mean, np.full(len(mean), family.unit), level)
    result, at = np.zeros(len(mean)), np.flatnonzero((mean > 0) & (level > 0))
    if family.support == "non-negative":
        at = at[cdf(result[at], at) < level[at]]
    there, back = (special.logit, special.expit) if family.support == "proportions" else (np.log, np.exp)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        start, step = np.clip(there(mean[at]), -700, 700), np.fmin(sd[at] / mean[at], 1)
        result[at] = back(smooth_inverse(lambda t, some: cdf(back(t), at[some]), start, step, level[at]))
    return result


def _whole_inverse(cdf: Distribution, guess: Array, level: Array) -> Array:
    """The answer lies in (low, high]. Steps double until both are known, and then the gap is halved."""
    low, high = np.full(len(guess), -1.0), np.full(len(guess), np.inf)
    active, probe = np.arange(len(guess)), np.maximum(np.rint(np.nan_to_num(guess)), 0)
    for step in 2.0 ** np.arange(SEARCH_STEPS):
        reached = cdf(probe, active) >= level[active]
        high[active[reached]], low[active[~reached]] = probe[reached], probe[~reached]
        open_ = high[active] - low[active] > 1
        active, probe = active[open_], np.where(reached, probe - step, probe + step)[open_]
        if not len(active):
            break
        inside = (probe > low[active]) & (probe < high[active])
        probe = np.where(inside, probe, np.floor((low[active] + high[active]) / 2))
    return high


def smooth_inverse(cdf: Distribution, start: Array, step: Array, level: Array) -> Array:
    """The root of Φ⁻¹(cdf) − Φ⁻¹(level), which is nearly linear.

    Steps double until the root is bracketed. Then the Illinois method closes in (Dowell and Jarratt 1971):
    it is the secant within the bracket, with the value halved at an end that has stayed twice in a row.
    """
    count, target = len(start), special.ndtri(level)
    ends, gaps = np.full((2, count), np.nan), np.full((2, count), np.nan)
    result, active, last = start.astype(float), np.arange(count), np.full(count, -1)
    for growth in 2.0 ** np.arange(SEARCH_STEPS):
        gap = special.ndtri(np.clip(cdf(result[active], active), 1e-300, 1 - 2.0**-53)) - target[active]
        side = (gap > 0).astype(np.intp)
        gaps[1 - side, active] /= np.where(side == last[active], 2, 1)
        ends[side, active], gaps[side, active], last[active] = result[active], gap, side
        closed = ends[1, active] - ends[0, active] <= 1e-14 * np.abs(result[active])
        if not len(active := active[(np.abs(gap) > SCORE_TOLERANCE) & ~closed]):
            break
        (low, high), (below, above) = ends[:, active], gaps[:, active]
        secant = low + (high - low) * below / (below - above)
        onward = result[active] + growth * step[active] * (1 - 2 * last[active])
        result[active] = np.where(np.isnan(secant), onward, secant)
    return result
