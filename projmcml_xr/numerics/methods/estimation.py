"""From a settled state to an estimate, by the method asked for, and on to the fitted surface."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ..control import Control
from ..frames.frame import cholesky
from ..likelihood.expansion import positive_definite
from ..likelihood.model import Point
from ..prediction.surface import Surface
from ..rows import Array
from ..search.settle import State
from .laplace import laplace
from .maximum import Maximum
from .mcml import mcml
from .park_haran import park_haran

Method = Literal["mcml", "laplace", "park-haran"]


def estimate(
    state: State,
    method: Method,
    control: Control,
    seed: int,
    *,
    complete: bool = True,
    start: Point | None = None,
    refresh: Callable[[State], State] = lambda state: state,
) -> Maximum:
    """Maximise. `start` and `refresh` serve the paper's own search, which does not begin at the state."""
    if method == "laplace":
        return laplace(state, control)
    if method == "park-haran":
        return park_haran(state, start or state.point, control, seed, refresh)
    return mcml(state, control, seed, complete=complete)


def loads(maximum: Maximum, whitening: Array) -> Array:
    """How the user's coefficients and the four logs, (p + 4,), move with ψ."""
    model, p = maximum.state.model, len(whitening)
    result = np.zeros((p + 4, len(maximum.information)))
    result[:p, : model.directions.shape[1]] = whitening @ model.directions
    result[p + model.free, model.directions.shape[1] + np.arange(len(model.free))] = 1
    return result


def covariance(maximum: Maximum) -> Array:
    """The inverse of the observed information on ψ; NaN if the estimate is no maximum."""
    information = maximum.information
    return np.linalg.inv(information) if positive_definite(information) else np.full_like(information, np.nan)


def surface(maximum: Maximum, whitening: Array) -> Surface:
    """The joint law of β and δ: δ given β from the draws, and β from the information."""
    state, (p, moving) = maximum.state, maximum.state.model.directions.shape
    model, point, conditional = state.model, state.point, state.expansion.at(state.point.logs)
    rank, fixed = model.prior.frame.rank, covariance(maximum)[:moving, :moving]
    if not np.isfinite(fixed).all():
        fixed = np.linalg.inv(model.directions.T @ conditional.information @ model.directions)
    beta = model.directions @ cholesky(fixed) if moving else model.directions
    u_root = np.eye(rank) if maximum.u_root is None else maximum.u_root
    spread = np.block(
        [[beta, np.zeros((p, rank))], [conditional.spread(np.hstack([-conditional.coupling @ beta, u_root]))]]
    )
    delta = conditional.delta(
        point.coefficients, np.zeros(rank) if maximum.u_mean is None else maximum.u_mean
    )
    restriction = model.passes.restriction
    restriction = np.zeros((p, model.prior.frame.size)) if restriction is None else restriction
    return Surface(
        model.prior.frame,
        model.family,
        whitening,
        point,
        conditional.root,
        restriction,
        delta,
        spread,
        state.explained,
    )
