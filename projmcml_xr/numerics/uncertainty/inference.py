"""Standard errors, intervals and tests. Vectors here run over the user's coefficients and then θ.

The intervals allow for how little a single field says of its own variance and range.

Wald intervals cover too rarely for two reasons. Maximum likelihood underestimates the variance when smooth
covariates take a share of the field, and a smooth covariate's standard error rests on the few large
components of the field. So intervals are moved to the restricted (REML) estimate, and given
Satterthwaite's degrees of freedom. All of it comes from the expansion.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..algebra import made_definite
from ..estimation.approximation import FLAT, Approximation
from ..estimation.expansion import Correction, profiled
from ..estimation.information import MOST_DIFFERENCED
from ..estimation.maximum import Maximum
from ..estimation.methods import Method
from ..estimation.model import Model
from ..estimation.problem import Problem
from ..parameters import Boundary, Values
from ..priors.base import Field
from ..rows import Array
from ..sampling.chains import standard_error
from .boundaries import boundaries

# Beyond this many standard errors, one step falls short of REML's estimate and of its uncertainty.
FAR = 0.5
# A linear step towards it is trusted for no more standard errors than this.
LONGEST_SHIFT = 1.5
# With fewer degrees of freedom than this, a t interval would say nothing at all.
LEAST_FREEDOM = 3
# The restricted maximum is sought within this distance on the working scale, to this tolerance.
REML_REACH, REML_TOLERANCE = 4.0, 0.01
# Below this standard error a profile is so nearly quadratic that a large model does not follow it.
QUADRATIC_ERROR = 0.15
# Parameters with this correlation lie on one ridge, which a large model follows only once.
ONE_RIDGE = 0.99
TAIL = 0.025
NORMAL = special.ndtri(1 - TAIL)


@dataclass(frozen=True)
class Calibration:
    """How each parameter's interval departs from Wald's, coefficients first.

    It has a `shift` of the centre, a factor on the standard error, degrees of `freedom`, and a least `reach`
    above the estimate. `skewed` marks the terms' variances, whose estimates vary like a χ².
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
    def of(at: Approximation, whitening: Array, covariance: Array) -> "Calibration":
        """Calibrate, given the `covariance` of the free θ."""
        model, expansion, theta, p = at.model, at.expansion, at.psi.theta, len(whitening)
        result, free = Calibration.none(p + len(theta)), p + model.free
        if not len(free) or not np.isfinite(covariance).all():
            return result
        # How the logarithm of each coefficient's variance changes with θ.
        loads = whitening @ model.directions
        spread = model.directions @ np.linalg.solve(expansion.beta_information(theta), loads.T)
        slopes = np.einsum("jab,ab->jb", expansion.derivatives(theta)[:, 1:, 1:] @ spread, spread)
        slopes /= np.abs(np.sum(whitening.T * spread, axis=0)) + 1e-300

        shift = covariance @ expansion.restriction_score(theta) * (not model.reml)
        distance = np.max(np.abs(shift) / np.sqrt(covariance.diagonal()))
        shift /= max(1.0, distance / LONGEST_SHIFT)
        result.inflation[:p] = np.exp(np.clip(shift @ slopes / 2, 0, 1))
        result.freedom[:p] = 2 / np.maximum(np.sum(slopes * (covariance @ slopes), axis=0), 1e-12)
        variances = np.maximum(covariance.diagonal(), _least_variances(at))
        if (distance > FAR and not model.huge and len(free) <= MOST_DIFFERENCED) or _has_cheap_ridge(model):
            followed = ~np.isin(model.free, _resting(model))
            held = at if followed.all() else at.under(model.holding(*model.free[~followed]))
            if followed.any():
                shift[followed], restricted, result.reach[free[followed]] = _restricted(held)
                variances[followed] = np.maximum(variances[followed], restricted)
        result.shift[free] = shift
        result.inflation[free] = np.sqrt(variances / covariance.diagonal())
        result.freedom[free] = 2 / variances
        result.freedom[p + model.of_rows] = np.inf  # these rest on the rows, not on a few components
        result.skewed[p + np.setdiff1d(model.variances, model.of_rows)] = True
        if len(loadings := np.flatnonzero(np.isin(model.free, model.loadings))):
            result.freedom[free[loadings]] = _freedom_of_loadings(
                theta[model.free][loadings], covariance[np.ix_(loadings, loadings)]
            )
        result.freedom[:] = np.maximum(result.freedom, LEAST_FREEDOM)
        return result

    def limits(self, estimate: Array, error: Array) -> tuple[Array, Array]:
        """95% limits on the scale of `estimate`, which they always hold: the working scale."""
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


def _freedom_of_loadings(loadings: Array, covariance: Array) -> float:
    """That of the sum of their squares. Their errors grow with it, as a mean's does with a variance."""
    gradient = 2 * loadings / (loadings @ loadings)
    return float(2 / (gradient @ covariance @ gradient))


def _has_cheap_ridge(model: Model) -> bool:
    """Whether a field's variance and range are both free, and following them takes a small part of the fit.

    It does not if each step needs a sparse factorisation, or a pass over many rows.
    """
    ridge = any(
        term.field is not None and np.isin(model.places(term.prior.names), model.free).sum() > 1
        for term in model.terms
    )
    passes = np.isin(model.free, np.setdiff1d(model.of_rows, _resting(model))).any()
    return ridge and not model.sparse and (model.passes.source.local or not passes or model.family.rescalable)


def _resting(model: Model) -> Array:
    """The places in θ that stay at their estimates while the restricted likelihood is followed.

    They are those of a family whose expansion is not exact. The rows fix them well, each step in them takes a
    pass, and a path through them could depend on the response's units.
    """
    own = () if model.family.rescalable else model.family.parameters(model.scale)
    return model.places(each.name for each in own)


def _restricted(at: Approximation) -> tuple[Array, Array, Array]:
    """For the free θ under the expansion's REML: how far they move, their variances, and their reach.

    Variance and range can grow together at little cost, which curvature at the maximum does not show. So the
    reach of a prior's parameter is how far above the estimate the restricted profile puts its upper limit.
    """
    model, psi, free = replace(at.model, reml=True), at.psi, at.model.free
    # Taking away the score puts the expansion's own maximum at the estimate, so that only REML moves it.
    score = at.expansion.score(psi)

    def best(start: Values, *held: int) -> tuple[Values, float]:
        moving = np.append(np.ones(model.moving, bool), ~np.isin(free, held))
        level = Correction(psi, -score[moving], np.zeros((moving.sum(),) * 2))
        expansion = at.expansion.under(model.holding(*held))
        found, optimum = expansion.maximise(start, level, reach=REML_REACH, tolerance=REML_TOLERANCE)
        return found, optimum.value - score[~moving] @ model.displacement(psi, found)[~moving]

    top, height = best(psi)
    restricted = at.expansion.under(model)
    information = restricted.curvature(top) if model.large else restricted.information(top, at.steps)
    information = profiled(information, model.moving)
    covariance = np.linalg.inv(made_definite(information) + np.eye(len(free)) / FLAT**2)
    reach = np.zeros(len(free))
    uncertain = covariance.diagonal() > model.large * QUADRATIC_ERROR**2
    errors, stretches = np.sqrt(covariance.diagonal()), dict[int, float]()

    def stretch(index: int, step: Array) -> float:
        """The multiple of Wald's step at which the profile reaches its limit."""
        found = 1.0
        for _ in range(1 if model.large else 2):  # the root of the deviance is nearly linear along the ridge
            inside = np.clip(end := top.theta[free] + found * step, *model.bounds[free].T)
            if model.large and np.any(inside != end):
                break  # Wald's limit is beyond what the sites can show, and the way back to the ridge is long
            drop = height - best(top.with_theta(free, inside), free[index])[1]
            found *= NORMAL / np.sqrt(2 * max(drop, 0.5))
        return found

    for index in np.flatnonzero(uncertain & ~np.isin(free, [*model.of_rows, *model.loadings])).tolist():
        step = NORMAL * covariance[index] / errors[index]
        alike = (each for each in stretches if model.large and step[each] > ONE_RIDGE * NORMAL * errors[each])
        stretches[index] = next((stretches[each] for each in alike), None) or stretch(index, step)
        reach[index] = top.theta[free[index]] + stretches[index] * step[index] - psi.theta[free[index]]
    return top.theta[free] - psi.theta[free], covariance.diagonal(), reach


def _least_variances(at: Approximation) -> Array:
    free, least = [at.model.names[place] for place in at.model.free], dict[str, float]()
    for field in (term.prior for term in at.model.terms if isinstance(term.prior, Field)):
        least |= field.least_variances(at.theta, [name for name in free if name in field.names])
    return np.array([least.get(name, 0.0) for name in free])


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
