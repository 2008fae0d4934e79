"""The maximum of the Laplace approximation.

At the mode of the field the approximation equals the quadratic expansion. Their gradients differ, because
the mode moves with the parameters and the weights in the determinant move with the mode.
"""

from dataclasses import replace

import numpy as np

from ..control import Control
from ..likelihood.expansion import Correction, Expansion
from ..likelihood.model import Point
from ..likelihood.optimise import Stencil
from ..rows import Array
from ..search.settle import State, identified, recentre
from .maximum import Maximum, Round
from .mcml import curvature_doubts

MODE_TOLERANCE = 1e-12


def laplace(state: State, control: Control) -> Maximum:
    """Maximise from a settled state."""
    model, history, arrived = state.model, [], False
    state = replace(state, expansion=recentre(state.expansion, state.point, MODE_TOLERANCE))
    for _ in range(control.max_iterations):
        model.passes.runner.report("maximising")
        local = identified(state)
        expansion, point = local.expansion, local.point
        tilt = _tilt(expansion, point, local.stencil)
        correction = Correction(point, tilt, np.zeros((len(tilt), len(tilt))))
        best, value, _ = expansion.maximise(
            point, correction, 1.0, information=local.information, tolerance=1e-6
        )
        step, expected = local.model.displacement(point, best), value - state.loglik
        for length in (1.0, 0.5, 0.25, 0.1):
            moved = local.model.moved(point, length * step)
            trial = State(recentre(state.expansion, moved, MODE_TOLERANCE), moved, state.information)
            if trial.loglik > state.loglik:
                break
        gain = trial.loglik - state.loglik
        state = trial if gain > 0 else state
        history.append(Round(state.point, max(gain, 0.0)))
        if arrived := bool(expected < 2e-5 or (gain <= 0 and expected < 0.01)):
            break
        if gain <= 0:
            break
    state = identified(state)
    information = _information(state)
    doubts = (
        []
        if arrived
        else ["The search did not reach a maximum. Raise Control(max_iterations=...), or use MCML."]
    )
    return Maximum(
        state, information, state.loglik, history=history, doubts=doubts + curvature_doubts(information)
    )


def _tilt(expansion: Expansion, point: Point, stencil: Stencil) -> Array:
    """The gradient in ψ that the expansion lacks: the determinant's slope along the mode's path."""
    model, conditional, p = expansion.model, expansion.at(point.logs), len(point.coefficients)
    root = np.vstack([np.zeros((p, len(conditional.shift))), conditional.loading])
    slope = model.passes.tilt(model.observation(point.logs), expansion.centre, root)
    along_logs = stencil.gradient(
        lambda x: slope @ expansion.at(point.with_log(model.free, x).logs).mode(point.coefficients),
        point.logs[model.free],
    )
    along = slope[:p] - slope[p:] @ conditional.loading @ conditional.coupling
    return np.concatenate([along @ model.directions, along_logs])


def _information(state: State) -> Array:
    """Central differences of the gradient, with the mode found again at each step."""
    model, p = state.model, state.model.directions.shape[1]
    rough = state.expansion.derivatives(state.point, state.stencil)[1]
    steps = np.zeros_like(rough)
    steps[:p, :p], steps[p:, p:] = np.diag(0.02 / np.sqrt(rough.diagonal()[:p])), state.stencil.steps / 2

    def gradient(step: Array) -> Array:
        point = model.moved(state.point, step)
        expansion = recentre(state.expansion, point, MODE_TOLERANCE)
        return expansion.derivatives(point, state.stencil)[0] + _tilt(expansion, point, state.stencil)

    hessian = Stencil(steps).gradient(gradient, np.zeros(len(steps))).reshape(steps.shape)
    return -(hessian + hessian.T) / 2
