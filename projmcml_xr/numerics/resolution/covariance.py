"""The covariance that the data chooses, for a Matérn field that names no smoothness.

Real fields are seldom as simple as ν = 2.5. Estimating ν does not mend that, since the likelihood is ruled by
the finest scale, and predictions across gaps by the broadest. So the candidates are ν = 0.5, a nugget beside
either, and the sum of a smooth and a rough field.

1. The plain model is fitted. Score tests ask whether a further field, of any range, would add to it. Smooth
   data stops here.
2. The candidates with one field are fitted, and the best by AIC replaces the plain model if it is clearly so.
3. If the tests find that wanting too, the sum is fitted.

Many rows go through these steps on the pilot first. The whole then starts from the pilot's choice, and tries
only those other candidates that the pilot could not rule out.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ..estimation.approximation import TOLERANCE, Approximation, match_moments
from ..estimation.search import Effort
from ..parameters import qualified
from ..priors.base import VARIANCE
from ..priors.shapes import Shape
from ..terms.base import Term
from ..terms.layers import Layers, changing_variance
from .guide import Guide
from .ladder import Ladder
from .loop import Plan, Resolved, resolve, resolve_after
from .matern import MaternLadder
from .other_scales import other_scale_gain

SMOOTH, ROUGH = 2.5, 0.5


@dataclass(frozen=True)
class Covariance:
    """A field's smoothness, and whether it has a nugget, or a rough field beside it."""

    nu: float = SMOOTH
    nugget: bool = False
    rough: bool = False


@dataclass(frozen=True)
class Openings:
    """What may be chosen for one field.

    Attributes
    ----------
    name : str
        The field's.
    nugget : Term, optional
        That which may be added.
    rough_name : str, optional
        That of a rough field which may be.
    """

    name: str
    nugget: Term | None
    rough_name: str | None

    @property
    def single_fields(self) -> list[Covariance]:
        nuggets = (False,) if self.nugget is None else (False, True)
        return [Covariance(nu, nugget) for nugget in nuggets for nu in (SMOOTH, ROUGH)]

    def applied(self, plan: Plan, covariance: Covariance) -> Plan:
        """The plain plan, with this covariance in its place."""
        if covariance == Covariance():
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
            if covariance.rough and self.rough_name is not None:
                layers = _beside(each.layers, self.rough_name)
                fields.append(replace(each, layers=layers, shapes=(Shape(ROUGH, None, self.rough_name),)))
        return Plan(problem, tuple(fields), plan.pilot)


def _beside(layers: Layers, name: str) -> Layers:
    """Those of a further field, which changes over time if this one does."""
    process = layers.process and replace(layers.process, field_name=name)
    return replace(layers, name=name, process=process, covariates=())


@dataclass(frozen=True)
class Choice:
    """A covariance, with its gain in log-likelihood over the plain one, and the rows that showed that."""

    covariance: Covariance
    gain: float
    rows: int


@dataclass(frozen=True)
class _Tried:
    """A candidate's fit, as a guide; its log-likelihood; and that less one for each parameter."""

    guide: Guide
    loglik: float
    score: float
    shows_a_field: bool


class _Contest:
    """The candidates for one field, on one set of rows. Only the leader's whole fit is kept."""

    def __init__(self, plan: Plan, openings: Openings, pilot: "_Contest | None" = None) -> None:
        self.plan, self.openings, self.pilot = plan, openings, pilot
        self.policy = plan.problem.control.policy
        self.tried: dict[Covariance, _Tried | None] = {}
        self.best = Covariance()
        self.leader: Resolved | None = None

    def run(self) -> Resolved:
        first = Covariance() if self.pilot is None else self.pilot.best
        self._fit(first)
        if self._is_wanting():
            leader = self.leader
            for each in self.openings.single_fields:
                self._enter(each)
            if self.openings.rough_name is not None and (self.leader is leader or self._is_wanting()):
                self._enter(Covariance(rough=True))
        assert self.leader is not None
        return self.leader

    @property
    def choice(self) -> Choice:
        best, plain = self.tried[self.best], self.tried.get(Covariance())
        assert best is not None
        if plain is not None:
            return Choice(self.best, best.loglik - plain.loglik, best.guide.rows)
        assert self.pilot is not None
        best, plain = self.pilot.outcome(self.best), self.pilot.outcome(Covariance())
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
        if self.pilot is not None:
            own, best = self.pilot.outcome(covariance), self.pilot.outcome(self.pilot.best)
            if own is None or (best is not None and own.score < best.score - self.policy.significant_gain):
                return
        self.outcome(covariance)

    def _fit(self, covariance: Covariance) -> None:
        plan, plain = self.openings.applied(self.plan, covariance), covariance == Covariance()
        # The other candidates cover the maxima that a plain model's wide search is for.
        found = resolve_after(plan, self._guide(covariance), Effort.THOROUGH if plain else Effort.CLIMB)
        loglik = _comparable_loglik(found.fit)
        score = loglik - len(found.fit.model.free) + (self.policy.clear_gain if plain else 0.0)
        self.tried[covariance] = _Tried(Guide.of(found.fit), loglik, score, found.shows_a_field)
        leading = self.tried.get(self.best)
        if self.leader is None or leading is None or score > leading.score:
            self.best, self.leader = covariance, found

    def _guide(self, covariance: Covariance) -> Guide | None:
        """The pilot's fit of the same candidate, or else what the simpler ones here suggest."""
        piloted = None if self.pilot is None else self.pilot.outcome(covariance)
        if piloted is not None and piloted.shows_a_field:
            return piloted.guide
        if covariance.rough:
            return self._between_smooth_and_rough()
        smooth = self.tried.get(replace(covariance, nu=SMOOTH))
        return smooth.guide if covariance.nugget and smooth is not None else None

    def _between_smooth_and_rough(self) -> Guide | None:
        """The best smooth field and the rough one, each with half of its variance."""
        smooth = [each for key, each in self.tried.items() if each is not None and key.nu == SMOOTH]
        rough, name, rough_name = (
            self.tried.get(Covariance(ROUGH)),
            self.openings.name,
            self.openings.rough_name,
        )
        if not smooth or rough is None or rough_name is None:
            return None
        guide = max(smooth, key=lambda each: each.score).guide
        ladder = next(each for each in self.plan.fields if each.layers.name == name)
        theta: dict[str, float] = {}
        for own, other, is_variance in _counterparts(ladder.layers, _beside(ladder.layers, rough_name)):
            halving = np.log(2) if is_variance else 0.0
            theta |= {own: guide.theta[own] - halving, other: rough.guide.theta[own] - halving}
        fixed = self.plan.problem.fixed.named
        return guide.with_values({key: value for key, value in theta.items() if key not in fixed})

    def _is_wanting(self) -> bool:
        """Whether a further field would add to the leader, within its basis and beyond that together."""
        assert self.leader is not None
        if self.best.rough:
            return False
        name = self.openings.name
        ladders = [each for each in self.leader.plan.ladders if isinstance(each, MaternLadder)]
        ladder = next(each for each in ladders if name in (shape.name for shape in each.shapes))
        beyond = sum(fine.gain for each, fine in self.leader.fine_structures if each is ladder)
        if beyond > self.policy.significant_gain:
            return True
        within = other_scale_gain(self.leader.fit, ladder, ROUGH if self.best.nu == SMOOTH else SMOOTH)
        return within + beyond > self.policy.significant_gain


def _counterparts(first: Layers, second: Layers) -> Iterator[tuple[str, str, bool]]:
    """The names of each parameter in two fields, and whether it is a variance."""
    yield Shape(name=first.name).range_name, Shape(name=second.name).range_name, False
    if first.persistent:
        yield qualified(VARIANCE, first.name), qualified(VARIANCE, second.name), True
    if first.process is not None and second.process is not None:
        yield changing_variance(first.process).name, changing_variance(second.process).name, True
        yield from ((*pair, False) for pair in zip(first.process.names, second.process.names, strict=True))


def _comparable_loglik(fit: Approximation) -> float:
    """Taylor's expansion understates a rough field's likelihood more than a smooth one's. EP's does not."""
    if not fit.model.matchable or fit.model.laplace or fit.expansion.cavities is not None:
        return fit.loglik
    expansion, psi = match_moments(fit.expansion, fit.psi, TOLERANCE)
    return expansion.loglik(psi)


def choose(plan: Plan, fields: list[Openings]) -> tuple[Resolved, list[Choice]]:
    """The fit with a covariance chosen for each of these fields in turn, which the plan has as plain."""
    if not fields:
        return resolve(plan), []
    choices, pilot_plan = [], plan.on_pilot()
    for openings in fields:
        pilot = None if pilot_plan is None else _Contest(pilot_plan, openings)
        try:
            if pilot is not None:
                pilot.run()
        except (DataError, np.linalg.LinAlgError):  # what is wrong with a sample need not be with the whole
            pilot = None
        contest = _Contest(plan, openings, pilot)
        found = contest.run()
        choices.append(contest.choice)
        plan, pilot_plan = found.plan, pilot_plan and openings.applied(pilot_plan, contest.best)
    return found, choices
