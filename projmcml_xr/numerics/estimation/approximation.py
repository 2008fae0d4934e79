"""Maxima of approximations to the likelihood, from which sampling starts.

Penalised quasi-likelihood (PQL) is cheap, and close to the truth when the data fixes each row's η well. When
it does not, expectation propagation (EP) is.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..parameters import Values
from ..rows import Array
from .expansion import Expansion, profiled
from .model import Model
from .optimise import Anderson, Evaluation, difference_steps, maximise
from .stretching import Stretch, stretched

# A parameter whose working value has a standard error above this is not identified, and stays where it is.
FLAT = 4.0
# The centre counts as the mode when Newton's decrement is below this. It is twice the log-likelihood left to
# gain.
MODE_TOLERANCE = 0.05
# A step is short if it moves η by less than this, in root mean square. Those of a separated coefficient move
# it by 1.
SHORT_STEP = 2.0
# Limits on Newton's steps towards the mode, on the times that one is shortened, and on the rounds of PQL and
# EP.
MODE_STEPS, SHORTENINGS, PQL_ROUNDS, EP_SWEEPS = 60, 40, 30, 40
# A search stops when a step in θ promises less than this. That is a tenth of a standard error.
TOLERANCE = 4e-3
# Each round of PQL takes only so many steps in θ, as the expansion is about to change.
PQL_STEPS = 4
# Sweeps have diverged if one moves the marginals this many times as far as the last, and further than the
# noise of the rows. Those that run out have failed if they still move them by the second amount.
DIVERGING, UNSETTLED = 100.0, 10.0
# On the way to a maximum, sweeps may leave this share of what the gradient promises for the step.
UNSETTLED_SHARE = 0.01
# An extrapolation that changes a cavity's log variance by more than this is not trusted.
LONGEST_STRETCH = 2.0
# The likelihood is flat in a log variance near zero. To be seen again, one is put back this far above its
# lower limit, which is at about a tenth of the variance of the errors.
REVIVAL = 16.0


@dataclass(frozen=True)
class Rival:
    """Another local maximum: the place in θ that differs, its value there, and how much lower it is."""

    place: int
    value: float
    gap: float


@dataclass(frozen=True)
class Approximation:
    """Values of the parameters, and an expansion that is good near them.

    Attributes
    ----------
    information : (d, d), optional
        Roughly that on the free θ, with β estimated.
    rivals : tuple of Rival
        What a scan found besides.
    """

    expansion: Expansion
    psi: Values
    information: Array | None = None
    rivals: tuple[Rival, ...] = ()

    @property
    def model(self) -> Model:
        return self.expansion.model

    @property
    def theta(self) -> dict[str, float]:
        return self.model.named(self.psi.theta)

    @property
    def loglik(self) -> float:
        return self.expansion.loglik(self.psi)

    @property
    def mean_weight(self) -> float:
        """The information that there is on the linear predictor, for each place at which it is taken."""
        passes = self.model.passes
        return self.expansion.quadratic(self.psi.theta).weight * passes.sensitivity**2 / passes.cells

    @property
    def steps(self) -> Array:
        """Over which to difference the score."""
        if self.information is None:
            return difference_steps(profiled(self.expansion.curvature(self.psi), self.model.moving))
        return difference_steps(self.information)

    @property
    def at_mode(self) -> bool:
        """Whether Taylor's expansion is at its mode, far from which its log-likelihood means nothing."""
        conditional = self.expansion.at(self.psi.theta)
        step = self.expansion.step_to_mean(self.psi)
        return bool(step @ conditional.quadratic.information @ step < MODE_TOLERANCE)

    def information_on_scale(self, places: Array) -> float:
        """That on the logarithm of a common factor on the variances which these parameters set."""
        names, psi = [self.model.names[place] for place in places], self.psi
        step = np.where(np.isin(places, self.model.loadings), psi.theta[places] / 2, 1.0)
        return float(step @ self.expansion.at(psi.theta).average_information(psi.beta, names) @ step)

    def canonical(self) -> "Approximation":
        """At the usual one of the values that give the same model."""
        model, changes = self.model, dict[str, float]()
        for term in model.terms:
            changes |= term.prior.canonical(self.theta, [model.names[place] for place in model.free])
        if not changes:
            return self
        return replace(
            self,
            psi=self.psi.with_theta(model.places(changes), np.array([*changes.values()])),
            information=None,
        )

    def under(self, model: Model) -> "Approximation":
        """The same, with other parameters free."""
        return replace(self, expansion=self.expansion.under(model), information=None)

    def revived(self) -> "Approximation":
        """With every free variance that has collapsed put back where the search can move it."""
        places = np.intersect1d(self.model.variances, self.model.free)
        lowest = self.model.bounds[places, 0] + REVIVAL
        return replace(self, psi=self.psi.with_theta(places, np.maximum(self.psi.theta[places], lowest)))

    def moved_to(self, psi: Values) -> "Approximation":
        """At other values, with an expansion of the same kind that is good there."""
        if self.expansion.cavities is None:
            return replace(self, expansion=find_mode(self.expansion, psi), psi=psi)
        return replace(
            self, expansion=match_moments(self.expansion, psi, TOLERANCE, move_beta=False)[0], psi=psi
        )


def newton_step(expansion: Expansion, psi: Values, tolerance: float) -> tuple[Expansion, bool]:
    """One step of the centre towards the mode, and whether it was there already."""
    conditional = expansion.at(psi.theta)
    step = expansion.step_to_mean(psi)
    size = step @ conditional.quadratic.information @ step
    # Where the rows have almost no weight, the expansion calls any step small. So it must be short in η too.
    model, (beta, random) = expansion.model, np.split(step, [len(psi.beta)])
    short = beta @ beta + random @ random / model.passes.rows < SHORT_STEP**2 * model.scale
    if size < tolerance and model.family.quadratic:
        return expansion, True
    if size < tolerance and short and not _overshoots(expansion, psi, step, size):
        return expansion, True
    for _ in range(SHORTENINGS):
        moved = Expansion(expansion.model, expansion.centre + step)
        found = moved.quadratic(psi.theta)
        shortfall = conditional.quadratic(moved.centre) - found.value
        if _tolerable(shortfall, size) and found.finite:
            return moved, False
        shrink = 0.5 if shortfall < 20 * size else 0.15  # an exponential wall needs the faster retreat
        step, size = shrink * step, shrink**2 * size
    return expansion, True


def _tolerable(shortfall: float, size: float) -> bool:
    """A step is too long if the likelihood falls short of the expansion by nearly as much as its bend."""
    return shortfall < 0.4 * size + 2 * MODE_TOLERANCE


def _overshoots(expansion: Expansion, psi: Values, step: Array, size: float) -> bool:
    """Whether a step that is small for the rows as a whole takes a few of them far up an exponential wall.

    Only EP starts from the end of a step that is not taken, so other models are spared the pass.
    """
    model = expansion.model
    if not model.matchable or size < MODE_TOLERANCE:
        return False
    bend = model.passes.excess(model.observation(psi.theta), expansion.centre, step[None])[0][0]
    return not _tolerable(-size / 2 - bend, size)


def find_mode(expansion: Expansion, psi: Values, tolerance: float = MODE_TOLERANCE) -> Expansion:
    """Taylor's expansion about the mode of the random coefficients at these values."""
    for _ in range(MODE_STEPS):
        expansion, arrived = newton_step(expansion, psi, tolerance)
        if arrived:
            break
    return expansion


def near_mode(start: Approximation, tolerance: float | None = None) -> Approximation:
    """Move β and the centre until the expansion can be trusted on θ, which from afar it cannot."""
    expansion, psi, model = start.expansion, start.psi, start.model
    # A step is small once it is within the noise of the components, or moves the rows' η by about 0.05.
    tolerance = tolerance or max(model.rank, 2e-3 * model.passes.rows, MODE_TOLERANCE)
    for _ in range(MODE_STEPS):
        psi = expansion.best_beta(psi)[0]
        expansion, arrived = newton_step(expansion, psi, tolerance)
        if arrived:
            break
    return replace(start, expansion=expansion, psi=psi)


def pql(start: Approximation, tolerance: float = TOLERANCE) -> Approximation:
    """Maximise the expansion and move its centre, in turn, until both rest (Breslow and Clayton 1993)."""
    start = near_mode(start)
    expansion, psi = start.expansion, start.psi
    for _ in range(PQL_ROUNDS):
        psi, optimum = expansion.maximise(psi, tolerance=tolerance, iterations=PQL_STEPS)
        expansion, arrived = newton_step(expansion, psi, 2 * MODE_TOLERANCE * tolerance / TOLERANCE)
        if arrived and len(optimum.path) <= PQL_STEPS:
            break
    return replace(start, expansion=expansion, psi=psi, information=optimum.curvature)


def is_rough(approximation: Approximation) -> bool:
    """Whether Taylor's expansion is too rough to find the maximum, and something better can be afforded.

    It misses about Σ weight·variance² / 4 of the score for a common factor on all the terms' variances. This
    asks whether that is a third of the score's standard deviation, and so of a standard error.
    """
    expansion, psi, model = approximation.expansion, approximation.psi, approximation.model
    if expansion.cavities is not None or not model.matchable or not model.size:
        return expansion.cavities is not None
    *_, variance, _, weight = expansion.marginals(psi)
    information = approximation.information_on_scale(model.scales)
    unit = model.observation(psi.theta).family.unit
    return bool(weight @ variance**2 / (4 * unit**2) > np.sqrt(max(information, 1e-6)) / 3)


def match_moments(
    expansion: Expansion, psi: Values, tolerance: float, move_beta: bool = True
) -> tuple[Expansion, Values]:
    """The fixed point of EP at one θ, by parallel sweeps, with β at its maximum if it may move.

    Each sweep takes the rows' marginal laws from the solver, removes each row's own quadratic to get its
    cavity, and matches a new quadratic to that. Plain sweeps crawl, or oscillate, when rows are strongly
    correlated, so the cavities are extrapolated by Anderson's method. It stops when the marginals move by
    less than `tolerance`, measured like Newton's decrement.

    Each sweep is checked, for they can diverge from the cavities of a very different model. They then begin
    again at the mode, and if they diverge from there too, Taylor's expansion stands.
    """
    if (found := _swept(expansion, psi, tolerance, move_beta)) is not None:
        return found
    mode = Approximation(Expansion(expansion.model, expansion.centre), psi)
    mode = near_mode(mode) if move_beta else mode
    mode = mode.moved_to(mode.psi)
    return _swept(mode.expansion, mode.psi, tolerance, move_beta) or (mode.expansion, mode.psi)


@dataclass(frozen=True)
class Sweep:
    """One parallel sweep of EP.

    Attributes
    ----------
    cavities : (4, n)
        The new ones.
    distance : float
        How far the marginals have moved, measured like Newton's decrement.
    before, after, scale : (2, n)
        The old and the new cavities' means and log variances, and how much each matters.
    """

    cavities: Array
    distance: float
    before: Array
    after: Array
    scale: Array

    @staticmethod
    def of(expansion: Expansion, psi: Values, last: "Sweep | None") -> "Sweep | None":
        """None if the sweeps have diverged since the `last`."""
        if not np.isfinite(found := expansion.marginals(psi)).all():
            return None
        cavities, (mean, variance), weight = found[:4], found[2:4], found[5]
        old, used = cavities if expansion.cavities is None else expansion.cavities, weight > 0
        shift, stretch = (mean - old[2])[used], np.log(variance[used] / old[3, used])
        distance = weight[used] @ (shift**2 + variance[used] * stretch**2 / 2)
        if last is not None and not distance < last.most_next:
            return None
        before, after = (np.array([each[0], np.log(each[1] + 1e-300)]) for each in (old, cavities))
        # A cavity matters as far as it sways its marginal, and that as far as the row has weight.
        sway = np.sqrt(weight) * variance / (cavities[1] + 1e-300)
        scale = sway * np.array([np.ones_like(mean), np.sqrt(variance)])
        return Sweep(cavities, np.inf if expansion.cavities is None else distance, before, after, scale)

    @property
    def most_next(self) -> float:
        """The `distance` beyond which the next sweep has diverged. The first has none of its own."""
        rows = self.cavities.shape[1]
        return DIVERGING * rows if np.isinf(self.distance) else max(DIVERGING * self.distance, rows)

    def mixed(self, extrapolated: Array) -> Array:
        """The cavities with these means and log variances, if those can be trusted."""
        if not np.abs(extrapolated[1] - self.after[1]).max() < LONGEST_STRETCH:
            return self.cavities
        return np.vstack([extrapolated[0], np.exp(extrapolated[1]), self.cavities[2:]])


def _swept(
    expansion: Expansion, psi: Values, tolerance: float, move_beta: bool
) -> tuple[Expansion, Values] | None:
    """The sweeps of `match_moments`, or None if they diverge."""
    mixer, sweep = Anderson(), None
    try:
        for remaining in range(EP_SWEEPS, -1, -1):
            psi = expansion.best_beta(psi)[0] if move_beta else psi
            if (sweep := Sweep.of(expansion, psi, sweep)) is None:
                return None
            if sweep.distance <= tolerance or (not remaining and sweep.distance < UNSETTLED):
                return (expansion, psi) if np.isfinite(expansion.loglik(psi)) else None
            cavities = sweep.cavities
            if expansion.cavities is not None:
                cavities = sweep.mixed(mixer.step(sweep.before, sweep.after, sweep.scale))
            expansion = Expansion(expansion.model, expansion.at(psi.theta).mean(psi.beta), cavities)
    except np.linalg.LinAlgError:
        pass
    return None


def expectation_propagation(start: Approximation, tolerance: float = TOLERANCE) -> Approximation:
    """The maximum of EP's approximation to the likelihood.

    At EP's fixed point that approximation is stationary in the rows' quadratics, so the expansion's score is
    its exact gradient. The expansion's curvature is too great, and the optimiser's secants correct it.
    """
    free, variances = start.model.free, start.model.near_zero_flat
    settled_to = tolerance if start.model.huge else min(tolerance, TOLERANCE)
    stretch: Stretch | None = None
    gradient = np.zeros(len(free))

    def derivatives(at: Approximation) -> tuple[Array, Array]:
        nonlocal stretch, gradient
        gradient, curvature = at.expansion.profile_derivatives(at.psi)
        stretch = Stretch.of(at.expansion, at.psi, curvature)
        return gradient, curvature if stretch is None else stretch.curvature

    def evaluate(x: Array, best: Approximation | None) -> Evaluation:
        expansion, psi = (best or start).expansion, (best or start).psi
        allowed = max(settled_to, UNSETTLED_SHARE * gradient @ (x - psi.theta[free]))
        if stretch is not None:
            expansion, psi = stretched(expansion, psi, np.exp(stretch.shares @ (x - psi.theta[free])))
        expansion, psi = match_moments(expansion, psi.with_theta(free, x), allowed)
        found = replace(start, expansion=expansion, psi=psi)
        return Evaluation(found.loglik, partial(derivatives, found), found)

    optimum = maximise(evaluate, start.psi.theta[free], start.model.bounds[free], variances, tolerance)
    expansion, psi = match_moments(optimum.result.expansion, optimum.result.psi, settled_to)
    return replace(start, expansion=expansion, psi=psi, information=optimum.curvature)


def identifiable(at: Approximation, information: Array) -> Array:
    """Which of the free θ, given the information on them, lie on no bound and can be seen by the data."""
    theta, bounds = at.psi.theta[at.model.free], at.model.bounds[at.model.free]
    kept = np.flatnonzero((theta > bounds[:, 0] + 1e-6) & (theta < bounds[:, 1] - 1e-6))
    while len(kept):
        values, vectors = np.linalg.eigh(information[np.ix_(kept, kept)])
        # Away from the expansion's own maximum a ridge may bend upwards, and that is not flatness.
        flattest = np.argmin(np.abs(values))
        if abs(values[flattest]) > FLAT**-2:
            break
        kept = np.delete(kept, np.argmax(np.abs(vectors[:, flattest])))
    # A term that has vanished shows nothing of its other parameters, though another that shares them may.
    lost, hidden, shown = np.delete(at.model.free, kept), set[str](), set[str]()
    for term in at.model.terms:
        own = at.model.places(each.name for each in term.prior.variances)
        vanished = len(own) and np.all(
            np.isin(own, lost) & (at.psi.theta[own] < at.model.bounds[own, 0] + REVIVAL)
        )
        (hidden if vanished else shown).update(term.prior.names)
    return kept[~np.isin(at.model.free[kept], at.model.places(hidden - shown))]


def identified(at: Approximation) -> Approximation:
    """The same, with the parameters held that are not `identifiable`."""
    information = profiled(at.expansion.information(at.psi, at.steps), at.model.moving)
    kept = identifiable(at, information)
    if len(kept) == len(information) and at.information is not None:
        return at  # with its steps, at whose ends the solver's work is now cached
    places = np.delete(at.model.free, kept)
    held = at.under(at.model.holding(*places))
    # A climb towards zero slows to nothing on the log scale, so its last stretch is taken at once.
    for place in np.intersect1d(places, np.setdiff1d(at.model.variances, at.model.of_rows)):
        at_zero = replace(held, psi=held.psi.with_theta(place, at.model.bounds[place, 0]))
        near_zero = held.psi.theta[place] < at.model.bounds[place, 0] + REVIVAL
        held = at_zero if near_zero and at_zero.loglik > held.loglik else held
    return replace(held, information=information[np.ix_(kept, kept)])
