"""The covariance that the data chooses, for a Matérn field that names no smoothness.

Real fields are seldom as simple as ν = 2.5. Estimating ν does not mend that, since the likelihood is ruled by
the finest scale, and predictions across gaps by the broadest. So the candidates are ν = 0.5, a nugget beside
either, and the sum of a smooth and a rough field.

1. The plain model is fitted. Score tests ask whether a further field, of any range, would add to it. Smooth
   data stops here.
2. Otherwise the candidates are fitted, and the best by AIC replaces the plain model if it is clearly better.
3. Dense data can spend both fields of a sum on fine scales. If such a sum leads, a broad field is tried.

Many rows go through these steps on the pilot first, and the whole starts from the pilot's choice. If the
tests find that wanting, the whole tries those other candidates that did not lose clearly on the pilot.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ..control import Control
from ..estimation.approximation import TOLERANCE, Approximation, match_moments
from ..estimation.cube_maximum import cube_maximum
from ..estimation.search import Effort
from ..parameters import qualified
from ..priors.base import VARIANCE
from ..priors.shapes import RANGE, Shape
from ..terms.base import Term
from ..terms.layers import Layers, changing_variance
from .guide import Guide
from .ladder import Ladder
from .loop import Plan, Resolved, resolve, resolve_after
from .matern import MaternLadder
from .other_scales import other_scale_gain

SMOOTH, ROUGH = 2.5, 0.5
# An estimate with this Monte Carlo error, in standard errors, loses little log-likelihood.
ROUGHLY = 0.4


@dataclass(frozen=True)
class Covariance:
    """A field's smoothness, whether it has a nugget, and how many rough fields are `added` beside it."""

    nu: float = SMOOTH
    nugget: bool = False
    added: int = 0


PLAIN = Covariance()


@dataclass(frozen=True)
class Openings:
    """What may be chosen for one field.

    Attributes
    ----------
    name : str
        The field's.
    nugget : Term, optional
        That which may be added.
    added_names : tuple of str
        Those of the rough fields which may be, in turn.
    """

    name: str
    nugget: Term | None
    added_names: tuple[str, ...]

    @property
    def candidates(self) -> list[Covariance]:
        """Each after those from which it starts."""
        nuggets = (False,) if self.nugget is None else (False, True)
        single = [Covariance(nu, nugget) for nugget in nuggets for nu in (SMOOTH, ROUGH)]
        return single + [Covariance(added=1 + index) for index in range(len(self.added_names))]

    def applied(self, plan: Plan, covariance: Covariance) -> Plan:
        """The plain plan, with this covariance in its place."""
        if covariance == PLAIN:
            return plan
        problem = replace(plan.problem, label=f"{plan.problem.label}{self.name}{covariance}")
        if covariance.nugget and self.nugget is not None:
            problem = replace(problem, terms=(self.nugget, *problem.terms))
        fields: list[Ladder] = []
        for each in (replace(each, problem=problem) for each in plan.fields):
            if not isinstance(each, MaternLadder) or each.layers.name != self.name:
                fields.append(each)
                continue
            fields.append(replace(each, shapes=(replace(each.shape, nu=covariance.nu),)))
            for name in self.added_names[: covariance.added]:
                fields.append(
                    replace(each, layers=_beside(each.layers, name), shapes=(Shape(ROUGH, None, name),))
                )
        return Plan(problem, tuple(fields))


def _beside(layers: Layers, name: str) -> Layers:
    """Those of a further field, which changes over time if this one does."""
    return replace(layers.renamed(name), covariates=())


@dataclass(frozen=True)
class Choice:
    """A covariance, with its gain in log-likelihood over the plain one, and the rows that showed that."""

    covariance: Covariance
    gain: float
    rows: int


@dataclass(frozen=True)
class _Tried:
    """A candidate's fit, as a guide; its log-likelihood, with any error; and that less one a parameter."""

    guide: Guide
    loglik: float
    error: float
    score: float
    shows_a_field: bool


class _Contest:
    """The candidates for one field, on one set of rows. Only the leader's whole fit is kept."""

    def __init__(self, plan: Plan, openings: Openings, pilot: "_Contest | None" = None) -> None:
        self.plan, self.openings, self.pilot = plan, openings, pilot
        self.policy = plan.problem.control.policy
        self.tried: dict[Covariance, _Tried | None] = {}
        self.best = PLAIN
        self.leader: Resolved | None = None

    def run(self) -> Resolved:
        first = PLAIN if self.pilot is None else self.pilot.best
        if first == PLAIN or self.outcome(first) is None:
            self._fit(PLAIN)
        promised = self._promised_gain()
        # Each further fit to many rows costs much, so the price of a parameter grows as in BIC.
        if promised > max(self.policy.significant_gain, np.log(self.plan.problem.rows) / 2):
            for each in self.openings.candidates:
                if self._could_lead(each, promised):
                    self._enter(each)
        assert self.leader is not None
        return self.leader

    @property
    def choice(self) -> Choice:
        best, plain = self.tried[self.best], self.tried.get(PLAIN)
        assert best is not None
        if plain is not None:
            return Choice(self.best, best.loglik - plain.loglik, best.guide.rows)
        assert self.pilot is not None
        best, plain = self.pilot.outcome(self.best), self.pilot.outcome(PLAIN)
        assert best is not None
        assert plain is not None
        return Choice(self.best, best.loglik - plain.loglik, best.guide.rows)

    def outcome(self, covariance: Covariance) -> _Tried | None:
        """None if the candidate cannot be fitted, as a nugget cannot beside some groups."""
        if covariance not in self.tried:
            self.tried[covariance] = None
            with contextlib.suppress(DataError, np.linalg.LinAlgError):
                self._fit(covariance)
        return self.tried[covariance]

    def _enter(self, covariance: Covariance) -> None:
        if covariance in self.tried:
            return
        if self.pilot is not None:
            own, best = self.pilot.outcome(covariance), self.pilot.outcome(self.pilot.best)
            # A candidate that gains nothing on the pilot may yet gain on the whole, but not one that loses.
            if own is None or (best is not None and own.loglik < best.loglik - self.policy.significant_gain):
                return
        self.outcome(covariance)

    def _could_lead(self, covariance: Covariance, promised: float) -> bool:
        """Whether the simpler candidates, and the gain that the tests `promised`, leave a use for it."""
        if not covariance.added:
            # Roughness and a nugget together are tried only if each gains alone, and one clearly.
            gains = self._gain(Covariance(ROUGH)), self._gain(Covariance(nugget=True))
            return covariance != Covariance(ROUGH, nugget=True) or (self.best != PLAIN and min(gains) > 0)
        if covariance.added == 1:
            # Smooth data passes the tests by chance, but then only just, and no simpler candidate gains.
            # A cube has no tests, and a sum costs it several fits, so there the rough field must have led.
            return self.best != PLAIN or 2 * self.policy.clear_gain < promised < np.inf
        if self.best.added != 1 or self.leader is None:
            return False
        names = self.openings.name, self.openings.added_names[0]
        longest = max(self.leader.fit.theta[qualified(RANGE, name)] for name in names)
        return bool(np.exp(longest) < self._ladder.sites.quartile / 2)

    def _gain(self, covariance: Covariance) -> float:
        """Over the plain model; infinite unless both have been fitted."""
        plain, other = self.tried.get(PLAIN), self.tried.get(covariance)
        return np.inf if plain is None or other is None else other.loglik - plain.loglik

    def _fit(self, covariance: Covariance) -> None:
        # The other candidates cover the maxima that a plain model's wide search is for.
        most = Effort.THOROUGH if covariance == PLAIN else Effort.CLIMB
        found = resolve_after(self.openings.applied(self.plan, covariance), self._guide(covariance), most)
        if self.leader is None:  # most data has no second candidate with which to compare it
            self.best, self.leader = covariance, found
            self.tried[covariance] = self._scored(covariance, found, found.fit.loglik, 0.0)
            return
        if sum(each is not None for each in self.tried.values()) == 1:
            self.tried[self.best] = self._scored(self.best, self.leader, *_comparable_loglik(self.leader.fit))
        own = self.tried[covariance] = self._scored(covariance, found, *_comparable_loglik(found.fit))
        leading = self.tried[self.best]
        assert leading is not None
        if own.score > leading.score + 2 * np.hypot(own.error, leading.error):
            self.best, self.leader = covariance, found

    def _scored(self, covariance: Covariance, found: Resolved, loglik: float, error: float) -> _Tried:
        """Leaving the plain model must be clearly better, and so must each field that is added to a sum."""
        hurdles = 0 if covariance == PLAIN else max(covariance.added, 1)
        score = loglik - len(found.fit.model.free) - hurdles * self.policy.clear_gain
        return _Tried(Guide.of(found.fit), loglik, error, score, found.shows_a_field)

    def _guide(self, covariance: Covariance) -> Guide | None:
        """The pilot's fit of the same candidate, or else what the simpler ones here suggest."""
        piloted = None if self.pilot is None else self.pilot.outcome(covariance)
        if piloted is not None and piloted.shows_a_field:
            return piloted.guide
        if covariance.added:
            return self._smooth_and_rough() if covariance.added == 1 else self._with_broad_field()
        smooth = self.tried.get(replace(covariance, nu=SMOOTH))
        # Loadings take many steps to find, and hardly depend on the smoothness.
        alike = covariance.nugget or self._ladder.layers.loadings is not None
        return smooth.guide if alike and smooth is not None else None

    def _smooth_and_rough(self) -> Guide | None:
        """The best smooth field and the rough one, each with half of its variance."""
        smooth = [each for key, each in self.tried.items() if each and key.nu == SMOOTH and not key.added]
        if not smooth or (rough := self.tried.get(Covariance(ROUGH))) is None:
            return None
        guide, layers = max(smooth, key=lambda each: each.score).guide, self._ladder.layers
        theta: dict[str, float] = {}
        for own, other, is_variance in _counterparts(layers, _beside(layers, self.openings.added_names[0])):
            halving = np.log(2) if is_variance else 0.0
            theta |= {own: guide.theta[own] - halving, other: rough.guide.theta[own] - halving}
        return guide.with_values(theta)

    def _with_broad_field(self) -> Guide | None:
        """The sum, with half of its rough field's variance given to one whose range spans the region."""
        if (summed := self.tried.get(Covariance(added=1))) is None:
            return None
        theta, (rough, broad) = summed.guide.theta, self.openings.added_names
        variance = theta[qualified(VARIANCE, rough)] - np.log(2)
        return summed.guide.with_values(
            {
                qualified(VARIANCE, rough): variance,
                qualified(RANGE, rough): theta[qualified(RANGE, rough)] - np.log(2),
                qualified(VARIANCE, broad): variance,
                qualified(RANGE, broad): float(np.log(self._ladder.sites.quartile)),
            }
        )

    @property
    def _ladder(self) -> MaternLadder:
        ladder = next(each for each in self.plan.fields if each.layers.name == self.openings.name)
        assert isinstance(ladder, MaternLadder)
        return ladder

    def _promised_gain(self) -> float:
        """About what a further field would add to the leader, beyond its basis and within it together.

        Within the basis that field has the smoothness which the leader lacks. A sum lacks neither.
        """
        assert self.leader is not None
        if not self.leader.is_testable:
            # The candidates are fitted, unless some of the times have judged.
            share = 1.0 if self.pilot is None else self.pilot.plan.problem.share_of_times
            return 0.0 if share < self.plan.problem.share_of_times else np.inf
        name = self.openings.name
        ladders = [each for each in self.leader.plan.ladders if isinstance(each, MaternLadder)]
        ladder = next(each for each in ladders if name in (shape.name for shape in each.shapes))
        gain = sum(fine.gain for each, fine in self.leader.fine_structures if each is ladder)
        if not self.best.added:
            gain += other_scale_gain(self.leader.fit, ladder, ROUGH if self.best.nu == SMOOTH else SMOOTH)
        return gain


def _counterparts(first: Layers, second: Layers) -> Iterator[tuple[str, str, bool]]:
    """The names of each parameter in two fields, and whether it is a variance."""
    yield qualified(RANGE, first.name), qualified(RANGE, second.name), False
    if first.persistent:
        yield qualified(VARIANCE, first.name), qualified(VARIANCE, second.name), True
    if first.process is not None and second.process is not None:
        yield changing_variance(first.process).name, changing_variance(second.process).name, True
        yield from ((*pair, False) for pair in zip(first.process.names, second.process.names, strict=True))


def _comparable_loglik(fit: Approximation) -> tuple[float, float]:
    """With its error. Taylor's expansion would understate a rough field's more than a smooth one's."""
    if fit.model.cube is not None:
        found = cube_maximum(fit, Control(mc_error=ROUGHLY), 0, complete=False)
        return found.loglik, found.loglik_error
    if not fit.model.matchable or fit.model.laplace or fit.expansion.cavities is not None:
        return fit.loglik, 0.0
    expansion, psi = match_moments(fit.expansion, fit.psi, TOLERANCE)
    return expansion.loglik(psi), 0.0


def choose(plan: Plan, fields: list[Openings]) -> tuple[Resolved, list[Choice]]:
    """The fit with a covariance chosen for each of these fields in turn, which the plan has as plain."""
    if not fields:
        return resolve(plan), []
    choices, pilots = [], list[Plan]()
    while (smaller := (pilots[0] if pilots else plan).on_pilot()) is not None:
        pilots.insert(0, smaller)
    for openings in fields:
        pilot = None
        for each in pilots:
            pilot = _Contest(each, openings, pilot)
            try:
                pilot.run()
            except (DataError, np.linalg.LinAlgError):  # what is wrong with a sample need not be with all
                pilot = None
        contest = _Contest(plan, openings, pilot)
        found = contest.run()
        choices.append(contest.choice)
        plan, pilots = found.plan, [openings.applied(each, contest.best) for each in pilots]
    return found, choices
