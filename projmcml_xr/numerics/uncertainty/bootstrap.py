"""Replicates of the parametric bootstrap, and intervals from them."""

from dataclasses import dataclass, replace

import numpy as np

from ..control import Control
from ..likelihood.expansion import Expansion
from ..methods.estimation import covariance, estimate, loads
from ..rows import Array
from ..running import BOOTSTRAP_STREAM, generator
from ..search.settle import State, settle
from .inference import edges, values
from .refits import Fitted


@dataclass(frozen=True)
class Replicates:
    """Estimates and standard errors, (replicates, p + 4), on the working scale, and how each fit ended."""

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

    def limits(self, centre: Array, error: Array, level: float) -> tuple[Array, Array]:
        """Studentised limits for the coefficients, and basic ones for the four logs.

        The logs' standard errors vary too much between replicates for their ratio to be a good pivot. A
        replicate without a standard error borrows the fit's.
        """
        if self.failed.all():
            return np.full_like(centre, np.nan), np.full_like(centre, np.nan)
        coefficient = np.arange(len(centre)) < len(centre) - 4
        error = np.where(coefficient, error, 1.0)
        with np.errstate(invalid="ignore", divide="ignore"):
            scale = np.where(coefficient & (self.error > 0), self.error, error)
            pivots = ((self.estimate - centre) / scale)[~self.failed]
        low, high = np.quantile(pivots, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        return centre - high * error, centre - low * error


def replicate(index: int, fitted: Fitted, state: State, seed: int) -> Array:
    """Simulate the fitted model and fit it. The result depends on the seed and the index alone."""
    model, point, problem, surface = state.model, state.point, fitted.problem, fitted.surface
    rng = generator(seed, BOOTSTRAP_STREAM, index)
    delta = rng.normal(0, np.sqrt(surface.variance), len(surface.delta))
    truth = np.concatenate([point.coefficients, surface.root @ delta])
    data_seed, fit_seed = (int(each) for each in rng.integers(2**63, size=2))
    try:
        passes = model.passes.redrawn(model.observation(point.logs), truth, data_seed)
        model = replace(model, passes=passes, prior=model.prior.fork())
        start = settle(State(Expansion(model, truth), point, state.information))
        maximum = estimate(start, fitted.method, _hasty(problem.control), fit_seed, complete=False)
        mapping = loads(maximum, problem.whitening)
        error = np.sqrt(np.sum(mapping @ covariance(maximum) * mapping, axis=1))
        found = edges(maximum.state, problem, fitted.survey, error[-4:], held=fitted.method != "park-haran")
    except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
        return np.concatenate([[0, 0], np.full(2 * (problem.covariates + 4), np.nan)])
    return np.concatenate(
        [[not maximum.doubts, bool(found)], values(maximum.state.point, problem.whitening), error]
    )


def _hasty(control: Control) -> Control:
    """Monte Carlo errors of a tenth of a standard error widen the replicates' spread by only 0.5%."""
    return replace(control, ess=min(control.ess, 60), mc_error=max(control.mc_error, 0.1))
