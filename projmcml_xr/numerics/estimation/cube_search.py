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
# Chains will correct the quadratics, whose own error grows with the rows. So they are settled when a step
# moves η by this much, measured likewise, and the search need come no nearer its maximum than that in all.
SETTLED, MOST_UPDATES = 1e-4, 25
# So many rows show by what factor the information falls short of the average information.
TELLING_ROWS = 2**18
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
    tolerance = TOLERANCE if model.family.quadratic else max(TOLERANCE, SETTLED * model.passes.rows)
    optimum = maximise(evaluate, start.psi.theta[free], model.bounds[free], model.near_zero_flat, tolerance)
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


def settled(near: Approximation, psi: Values) -> Approximation:
    """At these values of θ, with β at its best, and quadratics that have stopped moving."""
    at = Approximation(near.expansion.emptied(), psi)
    for _ in range(0 if at.model.family.quadratic else MOST_UPDATES):
        at = _updated(at)
        if not np.isfinite(moved := _moved(at)):
            raise np.linalg.LinAlgError("The rows' quadratics have diverged.")
        if moved < SETTLED * at.model.passes.rows:
            break
    return replace(at, psi=expansion_of(at).with_best_beta(psi))


def information_at(at: Approximation, rough: Array) -> Array:
    """That in ψ, given the average information. That holds the quadratics still, and can be too great.

    So the score is differenced. A long cube has that done on its first times, and its average information is
    corrected as theirs is.
    """
    model, p = at.model, at.model.moving
    if model.family.quadratic or not len(model.free):
        return rough
    if (opening := expansion_of(at).cube.opening(TELLING_ROWS)) is None:
        return _differenced(at, rough)
    # β stays where it is, as some of its columns may be zero throughout those times.
    passes = replace(model.passes, rows=opening.rows)
    short = replace(model, cube=opening, passes=passes, directions=model.directions[:, :0], reml=False)
    centre = np.append(at.psi.beta, at.expansion.centre[len(at.psi.beta) :])
    early = settled(_near_mode(Approximation(CubeExpansion(short, centre), at.psi)), at.psi)
    own = early.expansion.curvature(early.psi)
    carry = _root(profiled(rough, p)) @ np.linalg.inv(_root(own))
    return rough + np.pad(carry @ (_differenced(early, own) - own) @ carry.T, (p, 0))


def _root(matrix: Array) -> Array:
    """R with RR′ the matrix, which is symmetric but for the scale of its rows."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    values, axes = np.linalg.eigh(made_definite(matrix / scale / scale[:, None]))
    return scale[:, None] * (axes * np.sqrt(values)) @ axes.T


def _differenced(at: Approximation, rough: Array) -> Array:
    """Both ends of a difference take the same steps from the same quadratics, which need not be settled."""
    model, p = at.model, at.model.moving
    steps = np.linalg.inv(np.linalg.cholesky(made_definite(profiled(rough, p)) + np.eye(len(model.free))))
    longest = np.abs(steps).max(axis=1)
    steps *= np.minimum(np.clip(DIFFERENCE / longest, *DIFFERENCE_ERRORS), LONGEST_DIFFERENCE / longest)[
        :, None
    ]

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
