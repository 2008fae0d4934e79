"""The maximum of the normal approximation to a cube's likelihood.

A log-likelihood from a few simulations has far more noise than its score has. So a step is judged by the
scores at its two ends. Unless the family is Gaussian, the rows' quadratics follow the parameters.
"""

from dataclasses import replace

import numpy as np

from ..parameters import Values
from ..rows import Array
from ..running import CUBE_STREAM
from .approximation import Approximation
from .cube_expansion import CubeExpansion
from .optimise import corrected

# The search's simulations put its maximum about a third of a standard error out in each parameter. So it
# stops when a step promises less than this, and the estimate's own simulations do the rest.
TOLERANCE = 0.1

# It takes at most so many steps, and none moves a working value further than this, but for a variance's fall
# towards zero, which may be so many times as long.
MOST_STEPS, RADIUS, VANISHING = 60, 1.0, 4.0
# The draws over which the quadratics are averaged must not be those of the traces, which they would bias.
AVERAGING_STREAM = (0, CUBE_STREAM, 1)
# Newton's steps to the mode end when they move η by this much, in mean square over its rows' precisions.
NEAR_MODE = 0.05
# Chains will correct the quadratics, whose own error grows with the rows. So they are settled when a step
# moves η by this much, measured likewise, and the search stops within the second amount for each row.
SETTLED, NEAR_MAXIMUM, MOST_UPDATES = 1e-3, 1e-4, 25


def expansion_of(at: Approximation) -> CubeExpansion:
    assert isinstance(at.expansion, CubeExpansion)
    return at.expansion


def climb_cube(start: Approximation) -> Approximation:
    """By Newton's steps on the average information. One that loses is retaken at a third of its length."""
    model, free = start.model, start.model.free
    tolerance = TOLERANCE if model.family.rescalable else max(TOLERANCE, NEAR_MAXIMUM * model.passes.rows)
    if not isinstance(start.expansion, CubeExpansion):
        start = near_mode(replace(start, expansion=CubeExpansion(model, start.expansion.centre)))
    expansion_of(start).release()
    at, radius = settled(start, start.psi), RADIUS
    gradient, curvature = at.expansion.profile_derivatives(at.psi)
    for _ in range(MOST_STEPS):
        theta = at.psi.theta[free]
        step, promised = newton_step(at, gradient, corrected(curvature, []), radius)
        # Near zero the likelihood is flat in a log variance, so one that is still rising fast goes on.
        escaping = radius == RADIUS and np.any(step[model.near_zero_flat] > RADIUS / 2)
        if not (promised >= tolerance or escaping):
            break
        expansion_of(at).release()
        try:
            there = settled(at, at.psi.with_theta(free, theta + step))
            derivatives = there.expansion.profile_derivatives(there.psi)
        except np.linalg.LinAlgError:  # a step to where nothing can be solved has lost
            radius /= 3
            continue
        if (gradient + derivatives[0]) @ step > 0:
            at, (gradient, curvature), radius = there, derivatives, min(2 * radius, RADIUS)
        else:
            radius = min(radius, np.abs(step).max()) / 3
        del there
    return replace(at, information=curvature)


def newton_step(at: Approximation, gradient: Array, curvature: Array, radius: float) -> tuple[Array, float]:
    """That within the bounds and the radius, and what it promises. Any entries before θ's are β's.

    Whichever parameter goes furthest past its limit is stopped there, and the others are solved for again.
    A falling variance may go as far as Newton's step in its reciprocal would take it. That is exact for one
    that the data shows well, and takes one that it does not to zero in a few steps.
    """
    model, count = at.model, len(gradient)
    leading = count - len(model.free)
    variances = np.pad(model.near_zero_flat, (leading, 0))
    falls = variances * np.log1p(np.maximum(-gradient, 0) / (curvature.diagonal() + 1e-300))
    below, above = (model.bounds[model.free] - at.psi.theta[model.free, None]).T
    lower = np.maximum(below, -radius * np.clip(falls[leading:], 1, VANISHING))
    lower = np.append(np.full(leading, -np.inf), lower)
    upper = np.append(np.full(leading, np.inf), np.minimum(above, radius))
    # A long fall acts on the others by the share of the variance that goes, and not by its logarithm.
    step, effects, loose = np.zeros(count), np.zeros(count), np.ones(count, bool)
    while loose.any():
        pull = gradient[loose] - curvature[np.ix_(loose, ~loose)] @ effects[~loose]
        own = curvature[np.ix_(loose, loose)]
        ridge = np.diag(1e-9 * (np.arange(count) >= leading)[loose])
        effects[loose] = step[loose] = np.linalg.solve(own + ridge, pull)
        beyond = loose * np.maximum(step / (upper + 1e-12), step / (lower - 1e-12))
        if beyond.max() <= 1:
            break
        worst = int(beyond.argmax())
        loose[worst] = False
        step[worst] = np.clip(step[worst], lower[worst], upper[worst])
        effects[worst] = np.expm1(step[worst]) if falls[worst] > 1 and step[worst] < 0 else step[worst]
    return step, float(effects @ (gradient - curvature @ effects / 2))


def near_mode(at: Approximation) -> Approximation:
    """With Taylor's quadratics there, from which averaging them can start."""
    for _ in range(0 if at.model.family.rescalable else MOST_UPDATES):
        at = updated(at, averaging=False)
        if moved(at) < NEAR_MODE * at.model.passes.rows:
            break
    return at


def updated(at: Approximation, averaging: bool = True, hasty: bool = True) -> Approximation:
    """With the quadratics that suit the present ones' law, and β at its best under the present ones."""
    old = replace(expansion_of(at).emptied(), stream=AVERAGING_STREAM, hasty=hasty)
    psi = old.with_best_beta(at.psi)
    sites = old.system(psi.theta).following(old.family(psi.theta), old.border(psi), averaging)
    return Approximation(old.with_sites(sites), psi)


def moved(at: Approximation) -> float:
    return expansion_of(at).system(at.psi.theta).moved


def settled(near: Approximation, psi: Values) -> Approximation:
    """At these values of θ, with β at its best, and quadratics that have stopped moving."""
    at = Approximation(near.expansion.emptied(), psi)
    for _ in range(0 if at.model.family.rescalable else MOST_UPDATES):
        at = updated(at)
        if not np.isfinite(distance := moved(at)):
            raise np.linalg.LinAlgError("The rows' quadratics have diverged.")
        if distance < SETTLED * at.model.passes.rows:
            break
    return replace(at, psi=expansion_of(at).with_best_beta(psi))
