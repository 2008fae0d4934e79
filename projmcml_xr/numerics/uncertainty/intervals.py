"""Intervals that allow for how little a single field says of its own variance and range.

Wald intervals cover too rarely for two reasons. Maximum likelihood underestimates the variance when smooth
covariates take a share of the field, and a smooth covariate's standard error rests on the few large
components of the field. So intervals are moved to the restricted (REML) estimate, and given
Satterthwaite's degrees of freedom. All of it comes from the expansion.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..likelihood.expansion import Correction, restriction_term
from ..likelihood.model import NUGGET, RANGE, VARIANCE, Point
from ..likelihood.optimise import made_definite
from ..rows import Array
from ..search.settle import FLAT, State

# Beyond this many standard errors, one step falls short of REML's estimate and of its uncertainty.
FAR = 0.5
TAIL = 0.025
NORMAL = special.ndtri(1 - TAIL)


@dataclass(frozen=True)
class Calibration:
    """How each parameter's interval departs from Wald's, coefficients first.

    It has a `shift` of the centre, a factor on the standard error, degrees of `freedom`, and a least `reach`
    above the estimate. `skewed` marks the field's variance, whose estimate varies like a χ².
    """

    shift: Array
    inflation: Array
    freedom: Array
    skewed: Array
    reach: Array

    @staticmethod
    def none(size: int) -> "Calibration":
        """Plain Wald intervals."""
        return Calibration(
            np.zeros(size), np.ones(size), np.full(size, np.inf), np.zeros(size, bool), np.zeros(size)
        )

    @staticmethod
    def of(state: State, whitening: Array, covariance: Array) -> "Calibration":
        """Calibrate, given the `covariance` of the state's free logs."""
        model, point, p = state.model, state.point, len(whitening)
        result, loads = Calibration.none(p + 4), whitening @ model.directions
        if not len(model.free) or not np.isfinite(covariance).all():
            return result

        def summary(x: Array) -> Array:
            information = state.expansion.at(point.with_log(model.free, x).logs).information
            spread = np.linalg.solve(model.directions.T @ information @ model.directions, loads.T)
            variances = np.sum(loads.T * spread, axis=0) + 1e-300
            return np.append(restriction_term(information, model.directions), np.log(np.abs(variances)))

        slopes = state.stencil.gradient(summary, point.logs[model.free])
        shift = covariance @ slopes[:, 0] * (not model.reml)
        distance = np.max(np.abs(shift) / np.sqrt(covariance.diagonal()))
        shift /= max(1.0, distance / 1.5)  # a linear step is not trusted further
        result.inflation[:p] = np.exp(np.clip(shift @ slopes[:, 1:] / 2, 0, 1))
        result.freedom[:p] = 2 / np.maximum(
            np.sum(slopes[:, 1:] * (covariance @ slopes[:, 1:]), axis=0), 1e-12
        )
        variances = np.maximum(covariance.diagonal(), _least_variances(state))
        if distance > FAR:
            shift, restricted, result.reach[p + model.free] = _restricted(state)
            variances = np.maximum(variances, restricted)
        result.shift[p + model.free] = shift
        result.inflation[p + model.free] = np.sqrt(variances / covariance.diagonal())
        result.freedom[p + model.free] = 2 / variances
        result.freedom[p + NUGGET :] = np.inf  # these rest on the rows, not on a few components
        result.skewed[p + VARIANCE] = True
        result.freedom[:] = np.maximum(result.freedom, 3)
        return result

    def limits(self, estimate: Array, error: Array) -> tuple[Array, Array]:
        """95% limits on the scale of `estimate`, which they always hold: logs for positive parameters."""
        freedom = np.minimum(self.freedom, 1e9)
        half = special.stdtrit(freedom, 1 - TAIL)
        down, up = (
            np.log(freedom / special.chdtri(freedom, q)) * np.sqrt(freedom / 2) for q in (TAIL, 1 - TAIL)
        )
        centre, scale = estimate + self.shift, error * self.inflation
        below, above = np.where(self.skewed, down, -half), np.where(self.skewed, up, half)
        lower, upper = centre + scale * below, centre + scale * above
        return np.minimum(lower, estimate - error / 2), np.maximum(
            upper, estimate + np.maximum(error / 2, self.reach)
        )

    def p_values(self, estimate: Array, error: Array) -> Array:
        """Two-sided tests against zero, which agree with the coefficients' intervals."""
        return 2 * special.stdtr(np.minimum(self.freedom, 1e9), -np.abs(estimate / (error * self.inflation)))


def _restricted(state: State) -> tuple[Array, Array, Array]:
    """For the free logs under the expansion's REML: how far they move, their variances, and their reach.

    Variance and range can grow together at little cost, which curvature at the maximum does not show. So
    their reach is how far above the estimate the restricted profile likelihood puts the upper limit.
    """
    model, point, free = replace(state.model, reml=True), state.point, state.model.free
    # The tilt puts the expansion's own maximum at the estimate, so that only REML moves it.
    slope = state.expansion.derivatives(point, state.stencil)[0]
    expansion = replace(state.expansion, model=model, _conditionals={})

    def best(start: Point, *held: int) -> tuple[Point, float, Array]:
        moving = np.append(np.ones(len(slope) - len(free), bool), ~np.isin(free, held))
        tilt = Correction(point, -slope[moving], np.zeros((moving.sum(),) * 2))
        found, value, information = expansion.under(model.holding(*held)).maximise(
            start, tilt, 4.0, tolerance=0.01
        )
        return found, value - slope[~moving] @ model.displacement(point, found)[~moving], information

    top, height, information = best(point)
    covariance = np.linalg.inv(made_definite(information) + np.eye(len(free)) / FLAT**2)
    reach = np.zeros(len(free))
    for place in np.flatnonzero(free <= RANGE):
        step = NORMAL * covariance[place] / np.sqrt(covariance[place, place])
        for _ in range(2):  # the root of the deviance is nearly linear along the ridge
            start = top.with_log(free, np.clip(top.logs[free] + step, *model.bounds[free].T))
            drop = height - best(start, free[place])[1]
            step = step * NORMAL / np.sqrt(2 * max(drop, 0.5))
        reach[place] = top.logs[free[place]] + step[place] - point.logs[free[place]]
    return top.logs[free] - point.logs[free], covariance.diagonal(), reach


def _least_variances(state: State) -> Array:
    """The variances of the free logs if δ were seen without error.

    When the leading eigenvectors swap places as the range moves, the likelihood has narrow bumps, whose
    curvature claims more than the field itself could tell.
    """
    prior, free, least = state.model.prior, state.model.free, np.zeros(4)
    if prior.truncated and RANGE in free:
        spectra = (prior.covariance(state.point.logs[RANGE] + step).diagonal() for step in (0.01, -0.01))
        slopes = np.log(np.divide(*spectra))[: prior.frame.rank] / 0.02
        design = np.column_stack([np.ones(len(slopes)), slopes])[:, int(VARIANCE not in free) :]
        information = design.T @ design / 2 + np.eye(design.shape[1]) / 16
        least[free[free <= RANGE]] = np.linalg.inv(information).diagonal()
    return least[free]
