"""What every method of estimation returns."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra import positive_definite
from ..cubes.posterior import Posterior
from ..parameters import Values
from ..rows import Array
from .approximation import Approximation
from .expansion import profiled

# An upward bend below this in θ changes the log-likelihood by under a half over a unit step. That is the
# noise of a flat likelihood, and no saddle.
FLAT_BEND = 1.0


@dataclass(frozen=True)
class Round:
    """One step of the search: where it led, and the log-likelihood that it gained."""

    psi: Values
    gain: float
    ess: float = np.nan
    draws: int = 0


@dataclass(frozen=True)
class Sample:
    """The final chains.

    Attributes
    ----------
    delta : (steps, chains, m)
    influence : (steps, chains, ψ)
        The estimate's Monte Carlo error is that of the mean of this series.
    drift : (k, ψ) or None
        drift′·drift is added to that error's covariance. None asks for the paper's sandwich instead, which
        takes the draws as independent.
    """

    sampler: str
    delta: Array
    influence: Array
    ess: float
    rhat: float
    acceptance: float
    drift: Array | None


@dataclass(frozen=True)
class Maximum:
    """The estimate, in `approximation`, whose model's free parameters are those that `information` covers.

    `loglik` lacks the family's constant. `u_mean` is the mean of the standardised coefficients, and
    `reshaping` what the solver needs of their covariance. If None, they are standard normal. `warnings` are
    the reasons, in plain words, why the fit has not converged. A cube's coefficients are in the `posterior`.
    """

    approximation: Approximation
    information: Array
    loglik: float
    loglik_error: float = 0.0
    u_mean: Array | None = None
    reshaping: Array | None = None
    sample: Sample | None = None
    history: list[Round] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    posterior: Posterior | None = None

    @property
    def covariance(self) -> Array:
        """The inverse of the observed information on ψ; NaN if the estimate is no maximum."""
        if positive_definite(self.information):
            return np.linalg.inv(self.information)
        return np.full_like(self.information, np.nan)

    def loads(self, whitening: Array) -> Array:
        """How the user's coefficients and the whole of θ move with ψ."""
        model, p = self.approximation.model, len(whitening)
        result = np.zeros((p + len(model.parameters), len(self.information)))
        result[:p, : model.moving] = whitening @ model.directions
        result[p + model.free, model.moving + np.arange(len(model.free))] = 1
        return result


def with_flat_held(maximum: Maximum) -> Maximum:
    """The same maximum, with each parameter held whose flatness would cost the others their errors."""
    while not positive_definite(information := maximum.information):
        p = maximum.approximation.model.moving
        if not np.isfinite(information).all() or not positive_definite(information[:p, :p]):
            break
        bends, axes = np.linalg.eigh(profiled(information, p))
        if bends[0] < -FLAT_BEND:
            break
        maximum = _holding(maximum, int(np.argmax(np.abs(axes[:, 0]))))
    return maximum


def _holding(maximum: Maximum, index: int) -> Maximum:
    """With the free parameter at this index treated as known."""
    at, whole, sample = maximum.approximation, maximum.information, maximum.sample
    kept = np.delete(np.arange(len(whole)), at.model.moving + index)
    information = whole[np.ix_(kept, kept)]
    if sample is not None:
        # A Monte Carlo error is that of the scores, times the inverse of the information.
        carry = whole[:, kept] @ np.linalg.pinv(information)
        drift = None if sample.drift is None else sample.drift @ carry
        sample = replace(sample, influence=sample.influence @ carry, drift=drift)
    others = [each for each in maximum.warnings if each not in curvature_warnings(whole)]
    return replace(
        maximum,
        approximation=at.under(at.model.holding(at.model.free[index])),
        information=information,
        sample=sample,
        warnings=others + curvature_warnings(information),
    )


def curvature_warnings(information: Array) -> list[str]:
    """A warning, unless the information shows a maximum."""
    if positive_definite(information):
        return []
    return [
        "The likelihood does not curve down in every direction at the estimate, so there are no standard "
        "errors. Fix a parameter that the data cannot identify, or simplify the model."
    ]
