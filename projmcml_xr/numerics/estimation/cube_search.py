"""The maximum of the normal approximation to a cube's likelihood, and the information there.

A log-likelihood from a few simulations has far more noise than its score has. So a step is judged by the
scores at its two ends. Unless the family is Gaussian, the rows' quadratics follow the parameters.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..algebra import made_definite
from ..parameters import Values
from ..rows import Array
from ..running import CUBE_STREAM
from .approximation import Approximation
from .cube_expansion import CubeExpansion
from .expansion import profiled
from .optimise import Evaluation, maximise

# The search's simulations put its maximum about a third of a standard error out in each parameter. So it
# stops when a step promises less than this, and the estimate's own simulations do the rest.
TOLERANCE = 0.1
# The draws over which the quadratics are averaged must not be those of the traces, which they would bias.
AVERAGING_STREAM = (0, CUBE_STREAM, 1)
# Newton's steps to the mode end when they move η by this much, in mean square over its rows' precisions.
NEAR_MODE = 0.01
# The quadratics are settled when they move the mean by this share of a step in θ, or by this many standard
# errors, both in squares. They take no more steps than the third.
SETTLED_SHARE, SETTLED, MOST_UPDATES = 0.01, 0.5, 25
# Differences of the score aim to move a working value this far, within these limits in standard errors.
DIFFERENCE, DIFFERENCE_ERRORS, LONGEST_DIFFERENCE = 0.02, (0.5, 30.0), 0.2
# Over a difference, the quadratics have all but this share of their way.
LAG = 0.03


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
        start = _near_mode(replace(start, expansion=CubeExpansion(model, start.expansion.centre)))
    last = [start]

    def evaluate(x: Array, best: _Point | None) -> Evaluation:
        last.clear()
        near = start if best is None else best.at
        step = x - near.psi.theta[free]
        length = model.passes.rows * NEAR_MODE if best is None else step @ best.curvature @ step
        at = settled(near, near.psi.with_theta(free, x), max(SETTLED_SHARE * length, SETTLED))
        gradient, curvature = at.expansion.profile_derivatives(at.psi)
        value = 0.0 if best is None else best.value + (best.gradient + gradient) @ step / 2
        last.append(at)
        point = _Point(replace(at, expansion=at.expansion.emptied()), value, gradient, curvature)
        return Evaluation(value, lambda: (gradient, curvature), point)

    start = replace(start, expansion=start.expansion.emptied())
    optimum = maximise(evaluate, start.psi.theta[free], model.bounds[free], model.near_zero_flat, TOLERANCE)
    found = last[0] if last and last[0].psi is optimum.result.at.psi else optimum.result.at
    return replace(found, information=optimum.curvature)


def _near_mode(at: Approximation) -> Approximation:
    """With Taylor's quadratics there, from which averaging them can start."""
    for _ in range(0 if at.model.family.quadratic else MOST_UPDATES):
        at = _updated(at, averaging=False)
        if _moved(at) < NEAR_MODE * at.model.passes.rows:
            break
    return at


def _updated(at: Approximation, averaging: bool = True) -> Approximation:
    """With the quadratics that suit the present ones' law, and β at its best under the present ones."""
    old = expansion_of(at).drawing_on(AVERAGING_STREAM)
    psi = old.with_best_beta(at.psi)
    sites = old.system(psi.theta).following(old.family(psi.theta), old.border(psi), averaging)
    return Approximation(old.with_sites(sites, expansion_of(at).stream), psi)


def _moved(at: Approximation) -> float:
    return expansion_of(at).system(at.psi.theta).moved


def settled(near: Approximation, psi: Values, tolerance: float) -> Approximation:
    """At these values of θ, with β at its best, and quadratics that have stopped moving."""
    at = Approximation(near.expansion.emptied(), psi)
    for _ in range(0 if at.model.family.quadratic else MOST_UPDATES):
        at = _updated(at)
        if not np.isfinite(moved := _moved(at)):
            raise np.linalg.LinAlgError("The rows' quadratics have diverged.")
        if moved < tolerance:
            break
    return replace(at, psi=expansion_of(at).with_best_beta(psi))


def information_at(at: Approximation) -> Array:
    """That in ψ. With the quadratics held still it would be too great, so the score is differenced.

    Both ends of a difference take the same steps from the same quadratics, so these need not have settled.
    """
    model, p, rough = at.model, at.model.moving, at.expansion.curvature(at.psi)
    if model.family.quadratic or not len(model.free):
        return rough
    steps = np.linalg.inv(np.linalg.cholesky(made_definite(profiled(rough, p)) + np.eye(len(model.free))))
    longest = np.abs(steps).max(axis=1)
    steps *= np.minimum(np.clip(DIFFERENCE / longest, *DIFFERENCE_ERRORS), LONGEST_DIFFERENCE / longest)[:, None]
    at = replace(at, expansion=at.expansion.emptied())

    def end(step: Array, updates: int | None) -> tuple[Array, Array, int]:
        """The score and β there. Unless told, it finds how many updates the quadratics need."""
        moved = Approximation(at.expansion.emptied(), model.moved(at.psi, np.pad(step, (p, 0))))
        moves: list[float] = []
        while len(moves) < (updates or MOST_UPDATES):
            moved = _updated(moved)
            moves.append(_moved(moved))
            if updates is None and len(moves) > 1 and moves[-1] < LAG**2 * moves[0]:
                break
        psi = expansion_of(moved).with_best_beta(moved.psi)
        return moved.expansion.score(psi)[p:], model.directions.T @ psi.beta, len(moves)

    order = np.argsort(-np.einsum("ij,jk,ik->i", steps, profiled(rough, p), steps))
    first = end(steps[order[0]], None)
    ends = [first if index == order[0] else end(step, first[2]) for index, step in enumerate(steps)]
    score, beta, _ = end(0 * steps[0], first[2])
    theta = np.linalg.solve(steps, [score - each[0] for each in ends])
    ridge, own = np.linalg.solve(steps, [each[1] - beta for each in ends]), rough[:p, :p]
    theta = (theta + theta.T) / 2
    return np.block([[own, -own @ ridge.T], [-ridge @ own, theta + ridge @ own @ ridge.T]])
