"""A quick approach to an approximation's maximum, for models whose factorisations are dear.

A climb settles the expansion at each θ before it moves θ. Here both move at once, so a step takes one
factorisation. No likelihood is at hand to check a step, so each is judged by what it leaves to do, and is
taken back if that has grown out of bounds. A climb follows, and finds little left to do.
"""

import contextlib
from dataclasses import replace

import numpy as np

from ..parameters import Values
from ..rows import Array
from .approximation import MODE_TOLERANCE, Approximation, Sweep, newton_step
from .expansion import Expansion
from .near_separation import is_nearly_separated
from .optimise import Anderson, corrected, loose_variables, step_within

# It takes at most so many steps, and none moves a working value further than this.
STEPS, RADIUS = 25, 1.0
# The first sweeps of expectation propagation overshoot, and their scores mislead. So they go only this share
# of the way, and θ rests, until one moves the marginals by less than this for each row.
# Nothing is extrapolated until a step in θ promises as little.
DAMPING, CALM = 0.6, 1e-3
# Once θ rests, each sweep moves the marginals about this many times less than the last.
SETTLING = 20.0
# Anderson's method remembers so many steps.
DEPTH = 6


def towards_pql(start: Approximation, tolerance: float) -> Approximation:
    """Newton's step in θ, and Newton's step in the centre, from the same factorisation."""
    checked, expansion, psi, last = start, start.expansion, start.psi, np.inf
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(STEPS):
            psi = expansion.best_beta(psi)[0]
            theta, promised, _ = _step(expansion, psi)
            if not promised < 2 * last + 1:
                break
            checked = replace(start, expansion=expansion, psi=psi)
            moved, arrived = newton_step(expansion, psi, MODE_TOLERANCE)
            if arrived and promised < tolerance:
                break
            expansion, psi, last = moved, psi.with_theta(start.model.free, theta), promised
    return checked


def towards_matched(start: Approximation, tolerance: float) -> Approximation:
    """A sweep of expectation propagation with each step in θ, both extrapolated by Anderson's method."""
    try:
        return _matched_steps(start, tolerance)
    except np.linalg.LinAlgError:
        return start


def _matched_steps(start: Approximation, tolerance: float) -> Approximation:
    expansion, psi, model, mixer = start.expansion, start.psi, start.model, Anderson(DEPTH)
    checked, sweep, calm, little = start, None, False, CALM * model.passes.rows
    for _ in range(STEPS):
        psi = expansion.best_beta(psi)[0]
        if (sweep := Sweep.of(expansion, psi, sweep)) is None:
            break
        checked = replace(start, expansion=expansion, psi=psi)
        theta, cavities = psi.theta[model.free], sweep.cavities
        if not (calm := calm or sweep.distance < SETTLING * little):
            cavities = sweep.mixed(sweep.before + DAMPING * (sweep.after - sweep.before))
        else:
            moved, promised, scale = _step(expansion, psi)
            if max(promised, sweep.distance / SETTLING) < tolerance:
                break
            # Near separation these steps only creep, and a climb knows how to stretch.
            if promised < 1 and is_nearly_separated(checked):
                break
            mixer = mixer if promised < little else Anderson(DEPTH)
            pairs = (theta, sweep.before), (moved, sweep.after), (scale, sweep.scale)
            further, mixed = np.split(mixer.step(*(np.append(*each) for each in pairs)), [len(theta)])
            if np.abs(further - theta).max(initial=0) <= RADIUS:
                moved, cavities = further, sweep.mixed(mixed.reshape(2, -1))
            theta = np.clip(moved, *model.bounds[model.free].T)
        expansion = Expansion(model, expansion.at(psi.theta).mean(psi.beta), cavities)
        psi = psi.with_theta(model.free, theta)
    return checked


def _step(expansion: Expansion, psi: Values) -> tuple[Array, float, Array]:
    """The free θ after Newton's step, what that promises, and the root of the information on each."""
    theta, bounds = psi.theta[expansion.model.free], expansion.model.bounds[expansion.model.free]
    gradient, curvature = expansion.profile_derivatives(psi)
    curvature = corrected(curvature, [])
    step, promised = step_within(gradient, curvature, loose_variables(theta, gradient, bounds), RADIUS)
    return np.clip(theta + step, *bounds.T), promised, np.sqrt(curvature.diagonal())
