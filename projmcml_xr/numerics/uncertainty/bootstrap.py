"""Replicates of the parametric bootstrap, and intervals from them."""

from dataclasses import dataclass, replace

import numpy as np

from ..estimation.approximation import Approximation
from ..estimation.expansion import Expansion
from ..estimation.methods import estimate
from ..estimation.search import climb
from ..rows import Array
from ..running import BOOTSTRAP_STREAM, generator
from .boundaries import boundaries
from .inference import working_values
from .refits import Fitted

# Monte Carlo errors of a tenth of a standard error widen the replicates' spread by only 0.5%.
HASTY_ESS, HASTY_ERROR = 60, 0.1


@dataclass(frozen=True)
class Replicates:
    """Estimates and standard errors, (replicates, parameters), on the working scale, and their flags."""

    estimate: Array
    error: Array
    converged: Array
    boundary: Array

    @staticmethod
    def unpack(packed: Array) -> "Replicates":
        """From the stacked results of `replicate`."""
        estimate, error = np.split(packed[:, 2:], 2, axis=1)
        return Replicates(estimate, error, packed[:, 0] == 1, packed[:, 1] == 1)

    @property
    def failed(self) -> Array:
        return np.isnan(self.estimate[:, 0])

    def limits(self, centre: Array, error: Array, level: float, coefficients: int) -> tuple[Array, Array]:
        """Studentised limits for the coefficients, and basic ones for θ.

        The standard errors of θ vary too much between replicates for their ratio to be a good pivot. A
        replicate without a standard error borrows the fit's.
        """
        if self.failed.all():
            return np.full_like(centre, np.nan), np.full_like(centre, np.nan)
        coefficient = np.arange(len(centre)) < coefficients
        error = np.where(coefficient, error, 1.0)
        with np.errstate(invalid="ignore", divide="ignore"):
            scale = np.where(coefficient & (self.error > 0), self.error, error)
            pivots = ((self.estimate - centre) / scale)[~self.failed]
        low, high = np.quantile(pivots, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return centre - high * error, centre - low * error


def replicate(index: int, fitted: Fitted, at: Approximation, seed: int) -> Array:
    """Simulate the fitted model and fit it. The result depends on the seed and the index alone."""
    model, psi, problem, surface = at.model, at.psi, fitted.problem, fitted.surface
    rng = generator(seed, BOOTSTRAP_STREAM, index)
    truth = np.concatenate([psi.beta, surface.rooted(surface.new_delta(rng))])
    data_seed, fit_seed = (int(each) for each in rng.integers(2**63, size=2))
    control = problem.control
    control = replace(control, ess=min(control.ess, HASTY_ESS), mc_error=max(control.mc_error, HASTY_ERROR))
    try:
        passes = model.passes.redrawn(model.observation(psi.theta), truth, data_seed)
        model = replace(model, passes=passes, terms=tuple(t.running_on(passes.runner) for t in model.terms))
        start = climb(Approximation(Expansion(model, truth), psi))
        maximum = estimate(start, fitted.method, control, fit_seed, complete=False)
        loads = maximum.loads(problem.whitening)
        error = np.sqrt(np.sum(loads @ maximum.covariance * loads, axis=1))
        found = boundaries(maximum, problem, error[problem.covariates :], fitted.method, seed=None)
    except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
        return np.concatenate([[0, 0], np.full(2 * (problem.covariates + len(psi.theta)), np.nan)])
    best = maximum.approximation.psi
    theta = [each.nearest(*pair) for each, *pair in zip(model.parameters, best.theta, psi.theta, strict=True)]
    values = working_values(replace(best, theta=np.array(theta)), problem.whitening)
    return np.concatenate([[not maximum.warnings, bool(found)], values, error])
