"""Choosing the frame for points: its projection, its range and its rank."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ..frames.bases import SPARSE_REPEATS, SplineBasis
from ..frames.frame import NODE_STEP, PointFrame
from ..frames.products import Correlation
from ..frames.projections import Projection
from ..frames.survey import SITE_SAMPLE, Survey
from ..kernels import MaternKernel
from ..likelihood.expansion import Expansion
from ..likelihood.model import RANGE, VARIANCE
from ..rows import Array
from ..running import InMemory
from . import ranks
from .problem import Problem, check_rank
from .settle import State, recentre, settle

EXACT_SITES = 5000
FEW_SITES = 200
PILOT_RANK = 200


@dataclass(frozen=True)
class PointSearch:
    """Builds frames and settles on them until the frame suits the estimate."""

    problem: Problem
    survey: Survey
    kernel: MaternKernel
    dimensions: int

    def run(self, rule: ranks.Rule) -> State:
        """A settled state on a frame that follows the rule."""
        distinct, limit = self.survey.distinct, self.problem.control.max_rank or np.inf
        if rule == "auto" and distinct <= min(FEW_SITES, limit):
            rule = "full"
        if rule == "full" or (isinstance(rule, int) and rule >= distinct):
            check_rank(distinct)
            return self.settled_on(self._projection(False).full(self.first_range), None, scan=True)
        if isinstance(rule, int):
            check_rank(rule)
            return self.at_rank(rule, self._rehearsal())
        if rule == "auto":
            return self._automatic(self._rehearsal())
        return self._by_aic() if rule == "aic" else self._by_share(rule)

    @property
    def first_range(self) -> float:
        """The log range at which the search starts."""
        given = self.problem.given(RANGE)
        return float(np.log(0.7 * self.survey.quartile)) if given is None else given

    @property
    def bounds(self) -> Array:
        return self.problem.bounds(self.survey.spacing / 5, 5 * self.survey.box.diameter)

    @property
    def cap(self) -> int:
        """The most that a rule may choose."""
        repeats = self.survey.rows >= SPARSE_REPEATS * self.survey.distinct and not self.problem.nugget
        dense = self.projection == "landmarks" or (self.projection == "exact" and not repeats)
        return min(self.problem.affordable_rank(dense), self.survey.distinct)

    @property
    def projection(self) -> str:
        """The cheapest projection that suits the sites."""
        survey, chosen = self.survey, self.problem.control.projection
        gridded = survey.planar is not None and not self.problem.nugget
        if chosen == "splines" and not gridded:
            raise DataError("Splines need two coordinates of regional extent and no nugget. Use landmarks.")
        if chosen == "exact" and survey.distinct >= SITE_SAMPLE:
            raise DataError(
                f"The exact projection takes fewer than {SITE_SAMPLE:,} sites. Use projection='auto'."
            )
        if chosen != "auto":
            return chosen
        if survey.distinct <= EXACT_SITES:
            return "exact"
        # A grid over clustered sites wastes its nodes, but landmarks cost rows times nodes on every pass.
        least = np.interp(np.log10(survey.rows), [4.7, 5.3, 7], [0.45, 0.12, 0.05])
        return "splines" if gridded and survey.evenness > least else "landmarks"

    def at_rank(self, rank: int, state: State | None) -> State:
        """The model that keeps the leading `rank` eigenvectors at every range."""
        for _ in range(5):
            log_range = self.first_range if state is None else state.point.logs[RANGE]
            state = self.settled_on(self._oversampled(rank, log_range), state, scan=True)
            if self.suits(state, 1.3):
                break
        assert state is not None
        return state

    def refreshed(self, state: State) -> State:
        """The same point, on a frame built again if the range has left the present one behind."""
        if not state.model.prior.truncated or self.suits(state, 1.15):
            return state
        frame = self._oversampled(state.model.prior.frame.rank, state.point.logs[RANGE])
        centre = np.concatenate([state.point.coefficients, self._carried(state, frame)])
        expansion = Expansion(self.problem.model(frame, state.model.bounds), centre)
        return State(recentre(expansion, state.point), state.point, state.information)

    def _oversampled(self, rank: int, log_range: float) -> PointFrame:
        """A frame with functions to spare, so that the leading `rank` can change with the range."""
        size = min(2 * rank + 20, int(1.2 * rank) + 150)
        moves = self.problem.covariates + RANGE not in self.problem.fixed
        return self.frame(size, log_range, True).cut(size if moves else rank, rank)

    def suits(self, state: State, factor: float) -> bool:
        """Whether the frame was built within this factor of the state's range."""
        frame = state.model.prior.frame
        assert isinstance(frame, PointFrame)
        if frame.weights is None:
            return True
        return abs(self._reference(state.point.logs[RANGE]) - frame.log_range) < np.log(factor)

    def frame(self, size: int, log_range: float, careful: bool) -> PointFrame:
        self.problem.runner.report("projecting")
        self.problem.runner.expect(size)
        return getattr(self._projection(careful), self.projection)(size, self._reference(log_range))

    def settled_on(self, frame: PointFrame, previous: State | None, scan: bool) -> State:
        """Settle on a frame, from a previous state if there is one. `scan` first tries a grid of ranges."""
        model = self.problem.model(frame, self.bounds if previous is None else previous.model.bounds)
        if previous is None:
            point = self.problem.first_point(self.first_range)
            centre = np.concatenate([point.coefficients, np.zeros(frame.size)])
            return settle(State(Expansion(model, centre), point), scan)
        point = self.problem.imposing(previous.point, self.problem.fixed)
        centre = np.concatenate([point.coefficients, self._carried(previous, frame)])
        return settle(State(Expansion(model, centre), point, previous.information), scan)

    def wanted(self, state: State) -> tuple[int, int]:
        """The rank to use, and the rank that the data needs, by what this state shows."""
        logs, spectrum = state.point.logs, _spectrum(state)
        weight = state.mean_weight * self.problem.rows / state.model.passes.rows
        decay = min(1 + 2 * self.kernel.nu / self.dimensions, 30)
        cheap = ranks.CHEAP_WITH_SPLINES if self.projection == "splines" else ranks.CHEAP
        return ranks.by_importance(np.exp(logs[VARIANCE]) * weight * spectrum, decay, cheap)

    def omitted_importance(self, state: State) -> float:
        """The importance of the first component left out, or nearly: that of the last one kept."""
        frame, logs = state.model.prior.frame, state.point.logs
        if frame.rank >= self.survey.distinct:
            return 0.0
        if isinstance(frame.basis, SplineBasis) and frame.basis.grid.spacing > np.exp(logs[RANGE]):
            return np.inf  # the grid cannot carry so short a range, whatever the spectrum on it suggests
        spectrum = _spectrum(state)
        return float(np.exp(logs[VARIANCE]) * state.mean_weight * spectrum[min(frame.rank, frame.size - 1)])

    def _automatic(self, state: State | None) -> State:
        """Enough components for the data, as one subspace for all ranges, so the likelihood is smooth."""
        rank, rehearsed = 100 if state is None else self.wanted(state)[0], state is not None
        for attempt in range(7):
            rank = min(rank, self.cap)
            log_range = self.first_range if state is None else state.point.logs[RANGE]
            if self.survey.distinct <= min(1.2 * rank, self.cap):
                return self.settled_on(self._projection(False).full(log_range), state, scan=state is None)
            frame = self.frame(int(1.1 * rank) + 10, log_range, False).cut(rank, rank)
            state = self.settled_on(frame, state, scan=state is None)
            wanted = min(self.wanted(state)[0], self.cap)
            enough = wanted <= 1.2 * rank or frame.size < rank
            if (
                enough
                and self.suits(state, 1.6 if self.kernel.nu > 1 else 2.5)
                and (attempt or rehearsed or rank <= 1.5 * wanted)
            ):
                break
            # A field that needed more components than were foreseen tends to do so again.
            rank = (
                int(1.3 * wanted)
                if wanted > max(1.2 * rank, ranks.CHEAP)
                else max(wanted, rank * (attempt > 1))
            )
        assert state is not None
        return state

    def _rehearsal(self) -> State | None:
        """A fit to a few thousand of the rows, so that the whole data needs only one frame and few passes."""
        problem, rows = self.problem, self.survey.pilot
        if rows is None or len(rows) < 40 * problem.covariates or np.ptp(rows.response) == 0:
            return None
        gridded = self.projection == "splines"
        control = replace(
            problem.control, projection="splines" if gridded else "landmarks", max_rank=PILOT_RANK
        )
        small = replace(problem, source=InMemory(rows), rows=len(rows), control=control)
        survey = replace(self.survey, rows=len(rows))
        state = replace(self, problem=small, survey=survey)._automatic(None)
        informative = state.mean_weight * len(rows) * np.exp(state.point.logs[VARIANCE]) > 30
        return state if informative else None

    def _by_share(self, share: float) -> State:
        """Enough components to hold the share of the variance, at the first range and at the estimate."""
        rank, state, log_range = 0, None, self.papers_range
        while True:
            size = max(2 * rank, 100)
            while True:
                count = ranks.by_share(self.frame(size, log_range, True).spectrum, self.survey.rows, share)
                if count <= size / 2 or size >= 2 * self.cap:
                    break
                size *= 2
            # Too low a rank shortens the estimated range, which would then ask for far too many components.
            rank = min(int(np.clip(count, rank + 1, 1.25 * rank + 1)) if rank else count, self.cap)
            state = self.run(rank) if rank == self.survey.distinct else self.at_rank(rank, state)
            log_range = state.point.logs[RANGE]
            if rank == self.cap or state.explained >= share:
                return state

    def _by_aic(self) -> State:
        size, point = 100, self.problem.first_point(self.papers_range)
        cap = max(min(self.cap, self.problem.rows // 4), 1)
        while True:
            frame = self.frame(int(1.5 * size), self.papers_range, True).cut(min(size, cap), size)
            rank, turned = ranks.by_aic(self.problem.model(frame, self.bounds), point)
            if turned or frame.size < size:
                return self.at_rank(rank, None)
            size *= 2

    @property
    def papers_range(self) -> float:
        """The log range at which Park and Haran start."""
        given = self.problem.given(RANGE)
        return float(np.log(self.survey.quartile)) if given is None else given

    def _reference(self, log_range: float) -> float:
        """The range at which to build, on a coarse scale that rounding in an estimate does not move."""
        if (fixed := self.problem.fixed.get(self.problem.covariates + RANGE)) is not None:
            return fixed
        whole, step = np.log(self.survey.breadth), NODE_STEP / 2
        # Below the spacing R is nearly the identity, and beyond the domain its eigenvectors stop changing.
        log_range = np.clip(log_range, min(np.log(self.survey.spacing), whole), whole)
        return float(whole + step * np.round((log_range - whole) / step))

    def _projection(self, careful: bool) -> Projection:
        problem = self.problem
        return Projection(
            problem.source, self.survey, self.kernel, problem.runner, careful, not problem.nugget
        )

    def _carried(self, state: State, frame: PointFrame) -> Array:
        """The state's field, as coordinates in another frame."""
        old, point = state.model.prior.frame, state.point
        assert isinstance(old, PointFrame)
        conditional = state.expansion.at(point.logs)
        loads = old.dual(conditional.root) @ conditional.delta(point.coefficients, np.zeros(old.rank))
        field = Correlation(self.kernel, old.nodes, self.problem.runner).reach(
            frame.nodes, point.logs[RANGE], loads
        )
        return field if frame.weights is None else field @ frame.weights


def _spectrum(state: State) -> Array:
    """The variances of the frame's coordinates at the state's range, descending."""
    return np.sort(state.model.prior.covariance(state.point.logs[RANGE]).diagonal())[::-1]
