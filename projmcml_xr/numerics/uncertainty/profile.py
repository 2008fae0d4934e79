"""The profile log-likelihood of one parameter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..frames.frame import PointFrame
from ..likelihood.expansion import Expansion
from ..likelihood.model import VARIANCE
from ..methods.estimation import Method, estimate
from ..rows import Array
from ..search.points import PointSearch
from ..search.settle import State, settle
from .inference import values
from .refits import Fitted

# Neighbouring points are about this many standard errors apart.
SPACING = 0.5


@dataclass(frozen=True)
class Profile:
    """Working values of the parameter in ascending order, and what the fit at each gave."""

    values: Array
    loglik: Array
    loglik_error: Array
    converged: Array

    def limits(self, level: float) -> tuple[float, float]:
        """The outermost values at which the likelihood ratio test turns; infinite where it never does."""
        root, cut = np.sqrt(2 * (self.loglik.max() - self.loglik)), special.ndtri((1 + level) / 2)
        inside = np.flatnonzero(root < cut)

        def crossing(within: int, beyond: int) -> float:
            # The root of the deviance is nearly linear in the parameter, unlike the deviance itself.
            pair = [within, beyond]
            return float(np.interp(cut, root[pair], self.values[pair]))

        lower = crossing(inside[0], inside[0] - 1) if inside[0] > 0 else -np.inf
        return lower, crossing(inside[-1], inside[-1] + 1) if inside[-1] < len(root) - 1 else np.inf


def profile(fitted: Fitted, slot: int, error: float, level: float, seed: int) -> Profile:
    """Walk out each way from the estimate until the likelihood has fallen past the limit, or to a bound."""
    first, p = fitted.measured(), fitted.problem.covariates
    centre, cut = values(first.point, fitted.problem.whitening)[slot], special.ndtri((1 + level) / 2) + 0.4
    low, high = fitted.bounds[slot - p] if slot >= p else (-np.inf, np.inf)
    start, top = _fit_at(fitted, first, slot, centre, seed)
    found = {centre: top}
    for direction in (-1, 1):
        state, value, root, retreats = start, centre, 0.0, 0
        step = SPACING * (error if slot < p else min(error, 2.0) if np.isfinite(error) else 2.0)
        for _ in range(40):
            if (trial := float(np.clip(value + direction * step, low, high))) in found:
                break
            try:
                moved, result = _fit_at(fitted, state, slot, trial, seed)
            except np.linalg.LinAlgError:
                moved, result = state, (-np.inf, 0.0, False)
            reached = np.sqrt(2 * max(top[0] - result[0], 0))
            # Past a cliff, as beside a separated coefficient, a limit could not be interpolated.
            if not reached - root < 3 * SPACING and (retreats := retreats + 1) < 12:
                step /= 3
                continue
            step *= np.clip(SPACING / max(reached - root, 1e-3), 0.7, 1.5)
            step = step if slot < p else min(step, 3.0)
            state, value, root, found[trial] = moved, trial, reached, result
            flat = slot < p and root < SPACING and abs(value - centre) > 3 * error  # it will never fall
            if flat or not root <= cut:
                break
    ordered = sorted(found)
    loglik, loglik_error, converged = np.array([found[value] for value in ordered]).T
    return Profile(np.array(ordered), loglik, loglik_error, converged == 1)


def _fit_at(
    fitted: Fitted, near: State, slot: int, value: float, seed: int
) -> tuple[State, tuple[float, float, bool]]:
    """Fit with one parameter held. The same seed at every value keeps the curve smooth."""
    problem = replace(fitted.problem, fixed={**fitted.problem.fixed, slot: value})
    point, frame = problem.imposing(near.point, problem.fixed), near.model.prior.frame
    # A variance that has collapsed must be able to return.
    if problem.covariates + VARIANCE not in problem.fixed:
        point = point.with_log(VARIANCE, max(point.logs[VARIANCE], fitted.bounds[VARIANCE, 0] + 12))
    state = State(Expansion(near.model, near.expansion.centre), point)
    if isinstance(frame, PointFrame) and fitted.survey is not None:
        state = PointSearch(fitted.problem, fitted.survey, frame.kernel, 2).refreshed(state)
    state = settle(State(Expansion(problem.freeing(state.model), state.expansion.centre), point))
    method: Method = "laplace" if fitted.method == "laplace" else "mcml"
    maximum = estimate(state, method, problem.control, seed)
    return state, (maximum.loglik, maximum.loglik_error, not maximum.doubts)
