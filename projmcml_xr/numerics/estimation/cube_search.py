"""The maximum of the normal approximation to a cube's likelihood.

A log-likelihood from a few simulations has far more noise than its score has. So a step is judged by the
scores at its two ends. Unless the family is Gaussian, the rows' quadratics follow the parameters.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..parameters import Values
from ..rows import Array
from ..running import CUBE_STREAM
from .approximation import Approximation
from .cube_expansion import CubeExpansion
from .optimise import Evaluation, maximise

# The search's simulations put its maximum about a third of a standard error out in each parameter. So it
# stops when a step promises less than this, and the estimate's own simulations do the rest.
TOLERANCE = 0.1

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


@dataclass(frozen=True)
class _Point:
    """An evaluation of the search, without its factors."""

    at: Approximation
    value: float
    gradient: Array
    curvature: Array


def climb_cube(start: Approximation) -> Approximation:
    model, free = start.model, start.model.free
    if not isinstance(start.expansion, CubeExpansion):
        start = near_mode(replace(start, expansion=CubeExpansion(model, start.expansion.centre)))
    last: list[Approximation] = []

    def evaluate(x: Array, best: _Point | None) -> Evaluation:
        last.clear()
        near = start if best is None else best.at
        step = x - near.psi.theta[free]
        at = settled(near, near.psi.with_theta(free, x))
        gradient, curvature = at.expansion.profile_derivatives(at.psi)
        value = 0.0 if best is None else best.value + (best.gradient + gradient) @ step / 2
        last.append(at)
        point = _Point(replace(at, expansion=at.expansion.emptied()), value, gradient, curvature)
        return Evaluation(value, lambda: (gradient, curvature), point)

    expansion_of(start).release()
    tolerance = TOLERANCE if model.family.quadratic else max(TOLERANCE, NEAR_MAXIMUM * model.passes.rows)
    optimum = maximise(evaluate, start.psi.theta[free], model.bounds[free], model.near_zero_flat, tolerance)
    found = last[0] if last and last[0].psi is optimum.result.at.psi else optimum.result.at
    return replace(found, information=optimum.curvature)


def near_mode(at: Approximation) -> Approximation:
    """With Taylor's quadratics there, from which averaging them can start."""
    for _ in range(0 if at.model.family.quadratic else MOST_UPDATES):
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
    for _ in range(0 if at.model.family.quadratic else MOST_UPDATES):
        at = updated(at)
        if not np.isfinite(distance := moved(at)):
            raise np.linalg.LinAlgError("The rows' quadratics have diverged.")
        if distance < SETTLED * at.model.passes.rows:
            break
    return replace(at, psi=expansion_of(at).with_best_beta(psi))
