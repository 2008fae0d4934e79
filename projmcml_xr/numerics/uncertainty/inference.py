"""Standard errors, intervals and the limits of what the data identifies.

Vectors here run over the user's coefficients and then the four logs.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..frames.frame import AreaFrame
from ..frames.survey import Survey
from ..likelihood.model import DISPERSION, NUGGET, RANGE, VARIANCE, Point
from ..methods.estimation import covariance, loads
from ..methods.maximum import Maximum
from ..prediction.surface import Surface
from ..rows import Array
from ..sampling.mixing import standard_error
from ..search.problem import Problem
from ..search.settle import State
from .intervals import Calibration

Edge = Literal["no signal", "long", "short", "low", "high", "flat"]

# A field that adds less log-likelihood than this is within what two free parameters gain by chance.
SIGNAL = 3.0


@dataclass(frozen=True)
class Inference:
    """What is reported of each parameter. NaN stands for those that are fixed, absent or held at an edge."""

    estimate: Array
    covariance: Array
    mc_error: Array
    lower: Array
    upper: Array
    p_value: Array
    edges: dict[int, Edge]

    @staticmethod
    def of(maximum: Maximum, problem: Problem, survey: Survey | None, calibrate: bool) -> "Inference":
        state, p = maximum.state, problem.covariates
        mapping, inner = loads(maximum, problem.whitening), covariance(maximum)
        estimate, outer = values(state.point, problem.whitening), mapping @ inner @ mapping.T
        absent = np.ones(p + 4, bool)
        absent[p + state.model.free] = False
        absent[:p] = [index in problem.fixed for index in range(p)]
        for index, value in problem.fixed.items():
            estimate[index] = value
        outer[absent], outer[:, absent] = np.nan, np.nan
        error, moving = np.sqrt(outer.diagonal()), state.model.directions.shape[1]
        calibration = (
            Calibration.of(state, problem.whitening, inner[moving:, moving:])
            if calibrate
            else Calibration.none(p + 4)
        )
        lower, upper = calibration.limits(estimate, error)
        found = edges(state, problem, survey, error[p:], held=calibrate)
        for index, edge in found.items():
            lower[p + index] = -np.inf
            if edge != "low" or np.isnan(error[p + index]) or error[p + index] > 1.5:
                upper[p + index] = np.inf
        p_value = np.where(np.arange(p + 4) < p, calibration.p_values(estimate, error), np.nan)
        return Inference(
            estimate,
            outer,
            np.where(absent, np.nan, _mc_error(maximum, mapping)),
            lower,
            upper,
            p_value,
            found,
        )


def values(point: Point, whitening: Array) -> Array:
    """The user's coefficients followed by the four logs, (p + 4,)."""
    return np.concatenate([whitening @ point.coefficients, point.logs])


def _mc_error(maximum: Maximum, mapping: Array) -> Array:
    if maximum.sample is None:
        return np.zeros(len(mapping))
    series = maximum.sample.influence @ mapping.T
    if maximum.sample.drift is not None:
        return np.hypot(standard_error(series), np.linalg.norm(maximum.sample.drift @ mapping.T, axis=0))
    return np.sqrt(np.mean(series**2, axis=(0, 1)) / series[..., 0].size)  # the paper's sandwich


def edges(
    state: State, problem: Problem, survey: Survey | None, errors: Array, held: bool = True
) -> dict[int, Edge]:
    """The positive parameters that the data does not pin down, each with the reason.

    If `held`, a parameter that the search stopped moving counts too.
    """
    model, logs = state.model, state.point.logs
    asked, found = problem.freeing(model).free, dict[int, Edge]()
    for index in np.setdiff1d(asked, model.free) if held else ():
        position = (logs[index] - model.bounds[index, 0]) / np.ptp(model.bounds[index])
        found[int(index)] = "low" if position < 0.5 else "high" if position > 0.9 else "flat"
    if RANGE in asked and survey is not None:
        if logs[RANGE] > np.log(survey.box.diameter):
            found[RANGE] = "long"
        elif logs[RANGE] < np.log(survey.spacing / 1.5):
            found[RANGE] = "short"
        elif RANGE in found:
            found[RANGE] = "flat"
    if DISPERSION in asked and model.family.support == "counts" and errors[DISPERSION] > 1 / 1.645:
        found[DISPERSION] = "low"
    if VARIANCE in asked and _signal(state) < (SIGNAL if RANGE in asked else SIGNAL / 2):
        found |= {index: "no signal" for index in (VARIANCE, RANGE) if index in asked}
    elif VARIANCE in asked and found.get(RANGE) == "long":
        found.setdefault(VARIANCE, "long")  # only σ²/φ^2ν is identified
    return found


def _signal(state: State) -> float:
    """The log-likelihood that the field adds, under the expansion."""
    without = state.point.with_log(VARIANCE, state.model.bounds[VARIANCE, 0] - 10)
    gain = state.loglik - state.expansion.best_coefficients(without)[1]
    if state.model.passes.rows > 10 * state.model.prior.frame.rank and gain > 100:
        return gain  # more than a nugget or a dispersion could take over
    if not np.isin(state.model.free, (NUGGET, DISPERSION)).any():
        return gain
    return (
        state.loglik
        - state.expansion.under(state.model.holding(VARIANCE, RANGE)).maximise(without, tolerance=0.05)[1]
    )


def unrestricted(surface: Surface) -> Array:
    """The coefficients with the field's share along the covariates given back to the field (Hanks et al.)."""
    along = surface.frame.confounding if isinstance(surface.frame, AreaFrame) else surface.restriction
    return surface.whitening @ (surface.point.coefficients - along @ surface.root @ surface.delta)


def separated(state: State, whitening: Array) -> list[int]:
    """The columns in any combination of covariates along which the rows carry almost no weight."""
    model, p = state.model, len(whitening)
    if model.family.support == "real" or not model.directions.size:
        return []
    information = state.expansion.quadratic(state.point.logs).information[:p, :p]
    weights, axes = np.linalg.eigh(model.directions.T @ information @ model.directions)
    sizes = (
        np.abs(whitening @ model.directions @ axes[:, weights < 0.1])
        / np.linalg.norm(whitening, axis=1)[:, None]
    )
    return [int(index) for index in np.flatnonzero(np.any(sizes > 0.3, axis=1))]
