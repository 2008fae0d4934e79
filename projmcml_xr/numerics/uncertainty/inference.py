"""Standard errors, intervals and tests. Vectors here run over the user's coefficients and then θ."""

from dataclasses import dataclass

import numpy as np

from ..estimation.maximum import Maximum
from ..estimation.methods import Method
from ..estimation.problem import Problem
from ..parameters import Boundary, Values
from ..rows import Array
from ..sampling.mixing import standard_error
from .boundaries import boundaries
from .intervals import Calibration

# A parameter near its lower limit keeps its upper one if its working value's standard error is below this.
USABLE_ERROR = 1.5


@dataclass(frozen=True)
class Inference:
    """What is reported of each parameter. NaN stands for those that are fixed, or held at a boundary."""

    estimate: Array
    covariance: Array
    mc_error: Array
    lower: Array
    upper: Array
    p_value: Array
    calibration: Calibration
    boundaries: dict[int, Boundary]

    @staticmethod
    def of(maximum: Maximum, problem: Problem, method: Method, seed: int) -> "Inference":
        """The paper's method keeps the paper's Wald intervals."""
        at, model, p = maximum.approximation, maximum.approximation.model, problem.covariates
        loads, inner = maximum.loads(problem.whitening), maximum.covariance
        estimate, outer = working_values(at.psi, problem.whitening), loads @ inner @ loads.T
        still = np.ones(len(estimate), bool)
        still[:p], still[p + model.free] = False, False
        for index, value in problem.fixed.coefficients.items():
            still[index], estimate[index] = True, value
        outer[still], outer[:, still] = np.nan, np.nan
        error, calibration = np.sqrt(outer.diagonal()), Calibration.none(len(estimate))
        if method != "park-haran":
            calibration = Calibration.of(at, problem.whitening, inner[model.moving :, model.moving :])
        lower, upper = calibration.limits(estimate, error)
        for index, parameter in enumerate(model.parameters, start=p):
            if parameter.period is not None:
                turn = estimate[index] + parameter.period * np.array([-0.5, 0.5])
                lower[index], upper[index] = np.clip([lower[index], upper[index]], *turn)
        found = boundaries(maximum, problem, error[p:], method, seed)
        for place, boundary in found.items():
            lower[p + place] = -np.inf
            if boundary != "low" or model.parameters[place].visible or not error[p + place] <= USABLE_ERROR:
                upper[p + place] = np.inf
        p_value = np.where(np.arange(len(estimate)) < p, calibration.p_values(estimate, error), np.nan)
        mc_error = np.where(still, np.nan, _mc_error(maximum, loads))
        return Inference(estimate, outer, mc_error, lower, upper, p_value, calibration, found)


def working_values(psi: Values, whitening: Array) -> Array:
    """The user's coefficients followed by θ."""
    return np.concatenate([whitening @ psi.beta, psi.theta])


def _mc_error(maximum: Maximum, loads: Array) -> Array:
    if maximum.sample is None:
        return np.zeros(len(loads))
    series = maximum.sample.influence @ loads.T
    if maximum.sample.drift is not None:
        return np.hypot(standard_error(series), np.linalg.norm(maximum.sample.drift @ loads.T, axis=0))
    return np.sqrt(np.mean(series**2, axis=(0, 1)) / series[..., 0].size)  # the paper's sandwich
