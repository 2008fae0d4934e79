"""The maximum of the Laplace approximation.

At the mode of the random coefficients the approximation equals Taylor's expansion. Their gradients differ,
because the mode moves with the parameters and the weights in the determinant move with the mode.
"""

import itertools
from dataclasses import replace

import numpy as np

from ..control import Control
from ..parameters import Values
from ..rows import Array
from .approximation import Approximation, find_mode, identified
from .expansion import Expansion, profiled
from .maximum import Maximum, Round, curvature_warnings
from .optimise import Evaluation, maximise

# The mode is found to rounding, since the determinant depends on it to first order.
MODE_TOLERANCE = 1e-12
# The search stops when a step promises less than the first. If no step can be found that gains, as beside a
# kink, it still counts as converged when the last promised less than the second.
TOLERANCE, ACCEPTABLE = 1e-6, 0.01
# The score is differenced in β over this share of a standard error.
BETA_STEP = 0.02


def laplace(start: Approximation, control: Control) -> Maximum:
    """The estimate and its information."""
    found, history, promised = maximise_laplace(start, TOLERANCE, control.max_iterations)
    found = identified(found)
    information = _information(found)
    warnings = curvature_warnings(information)
    if not promised < ACCEPTABLE:
        warnings.insert(
            0, "The search did not reach a maximum. Raise Control(max_iterations=...), or use MCML."
        )
    return Maximum(found, information, _unfloored(found).loglik, history=history, warnings=warnings)


def maximise_laplace(
    start: Approximation, tolerance: float, iterations: int = 60
) -> tuple[Approximation, list[Round], float]:
    """Maximise over β and θ together, finding the mode again at each trial.

    Returns the maximum, the steps that led there, and what a further step promised.
    """
    model = start.model
    # β is measured against the spread of η, which a large variance makes wide.
    spread = np.sqrt(model.scale + np.exp(start.psi.theta[model.variances[:1]]).sum())
    units = np.concatenate([np.full(model.moving, spread), np.ones(len(model.free))])
    origin = np.concatenate([np.zeros(model.moving), start.psi.theta[model.free]])

    def values(x: Array) -> Values:
        return model.moved(start.psi, units * (x - origin))

    def evaluate(x: Array, best: Approximation | None) -> Evaluation:
        model.passes.runner.report("maximising")
        psi = values(x)
        found = replace(start, expansion=_mode((best or start).expansion, psi), psi=psi)
        curvature, true = found.expansion.curvature, _unfloored(found)
        return Evaluation(
            true.loglik if found.at_mode else -np.inf,
            lambda: (units * score(true), np.outer(units, units) * curvature(psi)),
            found,
        )

    bounds = np.vstack([np.tile([-np.inf, np.inf], (model.moving, 1)), model.bounds[model.free]])
    variances = np.concatenate([np.zeros(model.moving, bool), model.near_zero_flat])
    optimum = maximise(evaluate, origin, bounds, variances, tolerance, iterations)
    history = [
        Round(values(x), after - before) for (_, before), (x, after) in itertools.pairwise(optimum.path)
    ]
    found = replace(optimum.result, information=profiled(optimum.curvature, model.moving))
    return found, history or [Round(found.psi, 0.0)], optimum.promised


def _mode(expansion: Expansion, psi: Values) -> Expansion:
    """Taylor's expansion at the mode, which is sought with the weights that lead there fastest."""
    model = expansion.model
    if model.family.concave:
        return find_mode(expansion, psi, MODE_TOLERANCE)
    fastest = Expansion(replace(model, family=model.family.weighing("floored")), expansion.centre)
    return Expansion(model, find_mode(fastest, psi, MODE_TOLERANCE).centre)


def _unfloored(at_mode: Approximation) -> Approximation:
    """With the rows' true weights, negative ones too, unless the centre is a saddle rather than a mode."""
    model = at_mode.model
    if model.family.concave:
        return at_mode
    expansion = Expansion(replace(model, family=model.family.weighing("true")), at_mode.expansion.centre)
    try:
        usable = np.isfinite(expansion.loglik(at_mode.psi))
    except np.linalg.LinAlgError:
        usable = False
    return replace(at_mode, expansion=expansion) if usable else at_mode


def score(at_mode: Approximation) -> Array:
    """The gradient in ψ: the expansion's, plus that of the log determinant along the path of the mode."""
    expansion, psi, model = at_mode.expansion, at_mode.psi, at_mode.model
    observation = model.observation(psi.theta)
    if observation.quadratic or not (model.size or model.reml):
        return expansion.score(psi)

    def along_path() -> tuple[Array]:
        gradient = model.passes.determinant_gradient(
            observation, expansion.centre, expansion.covariance(psi.theta)
        )
        return (expansion.flow(psi, expansion.flowing(psi, np.zeros((1, model.rank)), gradient[None]))[0],)

    key = *model.passes.signature, "determinant", expansion.centre, psi.beta, psi.theta, model.free
    return expansion.score(psi) + model.passes.runner.remember(key, along_path)[0]


def _information(found: Approximation) -> Array:
    """Central differences of the score, with the mode found again at each step."""
    model, expansion, p = found.model, found.expansion, found.model.moving
    if model.observation(found.psi.theta).quadratic or not model.size:
        return _unfloored(found).expansion.information(found.psi, found.steps / 2)
    steps = np.zeros((p + len(model.free),) * 2)
    steps[:p, :p] = np.diag(BETA_STEP / np.sqrt(expansion.beta_information(found.psi.theta).diagonal()))
    steps[p:, p:] = found.steps / 2

    def score_at(step: Array) -> Array:
        psi = model.moved(found.psi, step)
        return score(_unfloored(Approximation(_mode(expansion, psi), psi)))

    falls = np.reshape([score_at(-step) - score_at(step) for step in steps], steps.shape)
    information = np.linalg.solve(2 * steps, falls)
    return (information + information.T) / 2
