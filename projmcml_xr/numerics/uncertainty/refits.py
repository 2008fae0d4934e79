"""Fitting again from a finished fit: for the parametric bootstrap, for a profile, or without a fold."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...errors import DataError
from ..control import Control
from ..cubes.surfaces import unsolved
from ..estimation.approximation import Approximation
from ..estimation.expansion import Expansion
from ..estimation.maximum import Maximum, curvature_warnings
from ..estimation.methods import Method, estimate
from ..estimation.model import Model
from ..estimation.problem import Given, Problem
from ..estimation.search import climb, search
from ..extensions.base import Functions, rooted
from ..families import Family
from ..prediction.surface import Surface
from ..resolution.loop import Plan
from ..rows import Array, Rows
from ..running import BOOTSTRAP_STREAM, InMemory, Runner, generator, listed
from .boundaries import boundaries
from .inference import working_values

# The most observations that weighted rows are written out as, which then take about a gigabyte.
MOST_COPIES = 2_000_000


@dataclass(frozen=True)
class Fitted:
    """A finished fit with its data at hand."""

    problem: Problem
    surface: Surface
    method: Method

    def approximation(self, problem: Problem | None = None) -> Approximation:
        """The estimate with the fit's terms, for its own rows or another problem's."""
        problem, surface = problem or self.problem, unsolved(self.surface)
        model = problem.model(surface.terms, surface.scale)
        return Approximation(Expansion(model, _coefficients(model, surface, surface.delta)), surface.psi)

    def refit(self, problem: Problem, seed: int) -> Maximum:
        """The maximum for another problem with the same terms, such as one with fewer rows."""
        return _reestimated(self.approximation(problem).revived(), self.method, problem.control, seed)

    def written_out(self) -> "Fitted":
        """With each row written as many times as its weight says, so that each copy gets its own response."""
        problem = self.problem
        if problem.totals is not None:
            raise DataError(
                "The bootstrap cannot serve summed_over= with weights. Use the fit's own intervals, or "
                "profile."
            )
        rows = problem.source.reduce(_copies_in_all)
        if rows == problem.rows:
            return self
        if rows > max(MOST_COPIES, 2 * problem.rows):
            raise DataError(
                f"The weights stand for {rows:,} observations, and the bootstrap can simulate at most "
                f"{MOST_COPIES:,}. The fit's own intervals allow for the weights, and so does profile."
            )
        source = problem.source.map(_written_out)
        if problem.numbered:
            whole = Rows.join(source.reduce(listed))
            source = InMemory(replace(whole, position=np.arange(rows)))
        return replace(self, problem=replace(problem, source=source, rows=rows))

    def serial(self) -> "Fitted":
        """A copy to send to tasks, which neither schedule work nor show progress."""
        return replace(self, problem=replace(self.problem, runner=Runner()))


def _coefficients(model: Model, surface: Surface, delta: Array) -> Array:
    """The model's c, for the surface's β and this δ."""
    own, parts = (
        {each.name for each in model.solved_terms},
        zip(surface.terms, surface.roots, surface.by_term(delta), strict=True),
    )
    found = (
        term.prior.carried(surface.theta, rooted(root, each))
        for term, root, each in parts
        if term.name in own
    )
    return np.concatenate([surface.psi.beta, *found])


def _with_responses(rows: Rows, link: Functions, family: Family, seed: int) -> Rows:
    rng = generator(seed, *rows.position[:1].tolist())
    return replace(rows, response=family.sample(rng, rows.trials, link(rows)[:, 0] + rows.offset))


def _copies_in_all(rows: Rows) -> int:
    return int(np.ceil(rows.weights).sum())


def _written_out(rows: Rows) -> Rows:
    """The copies have a weight of 1, but for each row's last, which has what is left."""
    copies = np.ceil(rows.weights).astype(np.intp)
    weights = np.ones(copies.sum())
    weights[np.cumsum(copies) - 1] = rows.weights - (copies - 1)
    return replace(rows[np.repeat(np.arange(len(rows)), copies)], weights=weights)


def _reestimated(
    start: Approximation, method: Method, control: Control, seed: int, complete: bool = True
) -> Maximum:
    """The nearest maximum, or that of a whole search if the likelihood does not curve down there.

    A climb can end on a cusp of a truncated likelihood, where two eigenvalues cross.
    """
    maximum = estimate(climb(start), method, control, seed, complete=complete)
    if method != "park-haran" and not start.model.large and curvature_warnings(maximum.information):
        return estimate(search(start), method, control, seed, complete=complete)
    return maximum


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
    model, psi, problem, surface = at.model, at.psi, fitted.problem, unsolved(fitted.surface)
    rng = generator(seed, BOOTSTRAP_STREAM, index)
    delta = surface.new_delta(rng)
    truth = _coefficients(model, surface, delta)
    data_seed, fit_seed = (int(each) for each in rng.integers(2**63, size=2))
    control = problem.control
    control = replace(
        control, ess=min(control.wanted_ess, HASTY_ESS), mc_error=max(control.allowed_error, HASTY_ERROR)
    )
    try:
        if model.cube is None:
            model = model.over(model.passes.redrawn(model.observation(psi.theta), truth, data_seed))
        else:
            link = surface.functions(np.append(psi.beta, delta)[:, None])
            source = problem.source.map(_with_responses, link, surface.family, data_seed)
            model = replace(model, cube=replace(model.cube, source=source))
        start = Approximation(Expansion(model, truth), psi)
        maximum = _reestimated(start, fitted.method, control, fit_seed, complete=False)
        loads = maximum.loads(problem.whitening)
        error = np.sqrt(np.sum(loads @ maximum.covariance * loads, axis=1))
        found = boundaries(maximum, problem, error[problem.covariates :], fitted.method, seed=None)
    except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
        return np.concatenate([[0, 0], np.full(2 * (problem.covariates + len(psi.theta)), np.nan)])
    best = maximum.approximation.psi
    theta = [each.nearest(*pair) for each, *pair in zip(model.parameters, best.theta, psi.theta, strict=True)]
    values = working_values(replace(best, theta=np.array(theta)), problem.whitening)
    return np.concatenate([[not maximum.warnings, bool(found)], values, error])


# Neighbouring points are about this many standard errors apart.
SPACING = 0.5
# The walk goes this many standard errors past each limit, so that the limit can be interpolated.
OVERSHOOT = 0.4
# On the working scale of θ, no standard error counts as more than the first and no step exceeds the second.
LARGEST_ERROR, LONGEST_STEP = 2.0, 3.0
# Each side has at most so many trials, of which so many may be steps taken back.
TRIALS, RETREATS = 40, 12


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


def profile(fitted: Fitted, plan: Plan, index: int, error: float, level: float, seed: int) -> Profile:
    """Walk out each way from the estimate until the likelihood has fallen past the limit, or to a bound.

    `index` counts the coefficients and then θ.
    """
    first, p = fitted.approximation(), fitted.problem.covariates
    if first.model.cube is not None:
        raise DataError(
            "A cube on the iterative solver has no profile, as the Monte Carlo error of its log-likelihood "
            "is larger than the falls that a profile looks for. Use the fit's own intervals, or bootstrap."
        )
    centre = working_values(first.psi, fitted.problem.whitening)[index]
    cut, (low, high) = special.ndtri((1 + level) / 2) + OVERSHOOT, (-np.inf, np.inf)
    if index >= p:
        (low, high), error = first.model.bounds[index - p], np.fmin(error, LARGEST_ERROR)
        if (period := first.model.parameters[index - p].period) is not None:
            low, high = centre - period / 2, centre + period / 2
    start, top = _fit_at(fitted, plan, first, index, centre, seed)
    found = {centre: top}
    for direction in (-1, 1):
        near, value, root, retreats, step = start, centre, 0.0, 0, SPACING * error
        for _ in range(TRIALS):
            if (trial := float(np.clip(value + direction * step, low, high))) in found:
                break
            try:
                moved, result = _fit_at(fitted, plan, near, index, trial, seed)
            except np.linalg.LinAlgError:
                moved, result = near, (-np.inf, 0.0, False)
            reached = np.sqrt(2 * max(top[0] - result[0], 0))
            # Past a cliff, as beside a separated coefficient, a limit could not be interpolated.
            if not reached - root < 3 * SPACING and (retreats := retreats + 1) < RETREATS:
                step /= 3
                continue
            step *= np.clip(SPACING / max(reached - root, 1e-3), 0.7, 1.5)
            step = step if index < p else min(step, LONGEST_STEP)
            near, value, root, found[trial] = moved, trial, reached, result
            flat = index < p and root < SPACING and abs(value - centre) > 3 * error  # it will never fall
            if flat or not root <= cut:
                break
    ordered = sorted(found)
    loglik, loglik_error, converged = np.array([found[value] for value in ordered]).T
    return Profile(np.array(ordered), loglik, loglik_error, converged == 1)


def _fit_at(
    fitted: Fitted, plan: Plan, near: Approximation, index: int, value: float, seed: int
) -> tuple[Approximation, tuple[float, float, bool]]:
    """Fit with one parameter held. The same seed at every value keeps the curve smooth."""
    parameters, p = near.model.parameters, fitted.problem.covariates
    if index < p:
        held = Given({index: value})
    else:
        held = Given(named={parameters[index - p].name: parameters[index - p].transform.natural(value)})
    problem = replace(fitted.problem, fixed=fitted.problem.fixed | held)
    near = plan.refreshed(replace(near, psi=problem.imposing(near.psi, parameters, problem.fixed)))
    found = climb(near.under(problem.freeing(near.model)).revived())
    method: Method = "laplace" if fitted.method == "laplace" else "mcml"
    maximum = estimate(found, method, problem.control, seed)
    # A profile needs the height of each maximum, and not its curvature.
    converged = maximum.warnings == curvature_warnings(maximum.information)
    return found, (maximum.loglik, maximum.loglik_error, converged)
