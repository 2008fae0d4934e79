"""When draws are weighed on a few of very many rows, and what that adds to the Monte Carlo errors."""

from dataclasses import replace

import numpy as np

from ..algebra import made_definite
from ..control import MC_ERROR, Control
from ..likelihood.thinning import (
    FEWEST_ROWS,
    LARGEST_SHARE,
    MOST_PICKED,
    ROWS_EACH,
    RowKeys,
    ThinnedPasses,
    rows_wanted,
)
from .approximation import Approximation
from .maximum import Maximum

# Thinning may take this share of the Monte Carlo error allowed, which adds 0.5% to the two together.
ERROR_SHARE = 0.1


def thinned(at: Approximation, control: Control, keys: RowKeys) -> Approximation:
    """The same approximation, on `ThinnedPasses` where they would save work."""
    model, expansion, theta = at.model, at.expansion, at.psi.theta
    observation, rows = model.observation(theta), model.passes.rows
    # The remainder must be of the third order, and a sum over the rows.
    plain = observation.family.concave and not observation.variance and expansion.cavities is None
    plain &= not model.passes.summed
    if rows < FEWEST_ROWS or observation.quadratic or not plain:
        return at
    quadratic, error = expansion.quadratic(theta), _error(control)
    weight = quadratic.weight * observation.family.unit**2
    wanted = rows_wanted(weight, (expansion.at(theta).freedom + model.moving) / weight, error)
    if not wanted < min(LARGEST_SHARE * rows, MOST_PICKED):
        return at
    model.passes.runner.report("thinning")
    # A row that only β leaves uncertain, as in a rare level, matters as much as any other.
    root = expansion.under(replace(model, reml=True)).covariance(theta)
    passes = ThinnedPasses.of(model.passes, observation, quadratic, root, error, keys)
    return replace(at, expansion=expansion.under(replace(model, passes=passes)))


def with_thinning_errors(maximum: Maximum, control: Control) -> Maximum:
    """The maximum with the bounds on those errors added to the others."""
    at, error = maximum.approximation, _error(control)
    if (
        not isinstance(at.model.passes, ThinnedPasses)
        or maximum.sample is None
        or maximum.sample.drift is None
    ):
        return maximum
    drift = error * np.linalg.inv(np.linalg.cholesky(made_definite(maximum.information)))
    sample = replace(maximum.sample, drift=np.vstack([maximum.sample.drift, drift]))
    # Noise in ρ raises log E[exp ρ] by half its variance, which is less than this.
    level = error**2 * min(at.model.size, at.model.passes.few.rows / ROWS_EACH)
    return replace(maximum, sample=sample, loglik_error=float(np.hypot(maximum.loglik_error, level)))


def _error(control: Control) -> float:
    """In standard errors."""
    return ERROR_SHARE * min(control.allowed_error, MC_ERROR)
