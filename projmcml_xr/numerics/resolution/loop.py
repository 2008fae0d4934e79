"""The one loop that chooses the resolution of every field.

1. Each field's ladder gives its first rung, from any earlier fit, such as one to a pilot sample of the rows.
2. The model is fitted on those rungs, from the last fit's values.
3. Each ladder gives a finer rung if the data sees more than its own holds, and the loop goes back to 2.

A coarse rung cannot see short ranges, and two ranges can end on the wrong fields. So the loop is run again
from any start that could lead to a higher maximum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import DataError
from ..estimation.approximation import FLAT, Approximation
from ..estimation.problem import Problem
from ..estimation.search import CONTENDER, STEP, Effort, height_at, search
from ..likelihood.thinning import RowKeys, positions
from ..parameters import qualified
from ..priors.base import VARIANCE
from ..terms.base import Term
from .fine_scales import FineStructure, fine_structure
from .guide import Guide
from .ladder import Ladder, Rung, first_guess
from .matern import MaternLadder
from .points import PointLadder
from .survey import fewer_times

# Very many distinct sites are counted to 0.6%, so this share of the rows may be all of them.
ALL_DISTINCT = 0.975


@dataclass(frozen=True, eq=False)
class Plan:
    """A model to fit: the problem, and a ladder for each of its fields."""

    problem: Problem
    fields: tuple[Ladder, ...]

    @cached_property
    def ladders(self) -> tuple[Ladder, ...]:
        """The fields' own, with one for each run of Matérn fields that can be summed."""
        found: list[Ladder] = []
        for each in self.fields:
            last = found[-1] if found else None
            if (
                isinstance(last, MaternLadder)
                and isinstance(each, MaternLadder)
                and _can_be_summed(last, each)
            ):
                found[-1] = replace(last, shapes=(*last.shapes, *each.shapes))
            else:
                found.append(each)
        stacked = _stacked([each for each in found if isinstance(each, MaternLadder)])
        return tuple(stacked.get(each.layers.name, each) for each in found)

    def on_pilot(self) -> "Plan | None":
        """The same model for a sample of the rows, if they are many: some times, or else some sites."""
        if self.problem.pilot or self.problem.totals is not None:  # a total needs all its cells
            return None
        if (shorter := self._over_fewer_times()) is not None:
            return shorter
        largest = max(self.over_points, key=lambda each: each.sites.distinct, default=None)
        if largest is None or (sample := largest.survey.pilot) is None:
            return None
        problem = replace(self.problem, source=sample.source, rows=sample.rows, numbered=True, pilot=True)
        return Plan(problem, tuple(each.over(problem) for each in self.fields))

    def _over_fewer_times(self) -> "Plan | None":
        layers = max((each.layers for each in self.fields), key=lambda each: each.times, default=None)
        if layers is None or (found := fewer_times(self.problem, layers)) is None:
            return None
        problem, times = found
        return Plan(
            problem, tuple(each.during(layers.time_column, times).over(problem) for each in self.fields)
        )

    @property
    def papers_start(self) -> dict[str, float]:
        """Where Park and Haran start the ranges."""
        given, ladders = self.problem.given.named, self.over_points
        return {
            each.shape.range_name: given.get(each.shape.range_name, each.sites.quartile) for each in ladders
        }

    @property
    def row_keys(self) -> RowKeys:
        """Those of their sites if each row has its own, so that no order of the rows changes them."""
        for sites in (each.sites for each in self.over_points if not each.layers.sites):
            if sites.distinct >= ALL_DISTINCT * sites.rows:
                return sites.box.row_keys
        return positions

    @property
    def can_be_exact(self) -> bool:
        return all(isinstance(each, MaternLadder) and each.can_be_exact for each in self.ladders)

    @property
    def over_points(self) -> list[PointLadder]:
        return [each for each in self.fields if isinstance(each, PointLadder)]

    def refreshed(self, fit: Approximation) -> Approximation:
        """The same values, with any basis built again that they have left behind."""
        guide = Guide.of(fit)
        rungs = [each.refreshed(guide) for each in self.ladders]
        if not any(rungs):
            return fit
        moved = guide.start(self.problem, _replaced(fit.model.terms, rungs))
        return moved.moved_to(fit.psi)


@dataclass(frozen=True, eq=False)
class Resolved:
    """The maximum of an approximation to a plan's likelihood, on rungs that hold what the data sees."""

    plan: Plan
    fit: Approximation

    @property
    def is_testable(self) -> bool:
        """Whether score tests can ask what a further field would add. They need one field behind each row."""
        model = self.fit.model
        return model.cube is None and not len(model.loadings) and not model.passes.summed

    @cached_property
    def fine_structures(self) -> list[tuple[MaternLadder, FineStructure]]:
        """For each field on a coarse rung."""
        if not self.is_testable:
            return []
        guide = Guide.of(self.fit)
        ladders = [each for each in self.plan.ladders if isinstance(each, MaternLadder)]
        coarse = [each for each in ladders if each.is_coarse(each.field_in(guide))]
        return [(each, fine_structure(self.fit, each)) for each in coarse]

    @property
    def shows_a_field(self) -> bool:
        """Whether the data says enough of the fields' variance for this fit to guide another."""
        fit = self.fit
        if fit.model.cube is not None:
            return True
        names = [each.name for term in fit.model.terms if term.field for each in term.prior.variances]
        return fit.information_on_scale(np.append(fit.model.places(names), fit.model.loadings)) > FLAT


def resolve(plan: Plan) -> Resolved:
    """From a pilot, if the rows are many."""
    pilot = plan.on_pilot()
    return resolve_after(plan, None if pilot is None else guide_from(pilot))


def guide_from(pilot: Plan) -> Guide | None:
    try:
        found = resolve(pilot)
    except (DataError, np.linalg.LinAlgError):  # what is wrong with a sample need not be wrong with the whole
        return None
    return Guide.of(found.fit) if found.shows_a_field else None


def resolve_after(plan: Plan, guide: Guide | None, most: Effort = Effort.THOROUGH) -> Resolved:
    """From a guide, or else from a scan. Once it has a start, no search takes more than the `most` effort."""
    found = Resolved(plan, _settled(plan, guide, most))
    # A pilot has settled which range is whose. In a cube, so have fits of the two fields apart.
    settled = guide is not None and (guide.rows < plan.problem.rows or found.fit.model.cube is not None)
    starts = [] if settled else list(_exchanged(found))
    if most > Effort.CLIMB:
        starts += _at_short_ranges(found)
    # What a pilot barely prefers says nothing of the whole.
    margin = plan.problem.control.policy.visible_gain if plan.problem.pilot else 0.0
    for start in starts:
        other = _settled(plan, start, most if start.has_rivals else Effort.CLIMB)
        # A projection's likelihood may be a little too high, but a scan of exact fields is the last word.
        if other.loglik > found.fit.loglik + margin or (start.has_rivals and plan.can_be_exact):
            found = Resolved(plan, other)
    return found


def _settled(plan: Plan, guide: Guide | None, most: Effort) -> Approximation:
    """The loop itself."""
    problem, policy = plan.problem, plan.problem.control.policy
    rungs: list[Rung | None] = [each.first(guide) for each in plan.ladders]
    fields = tuple(term for rung in rungs if rung for term in rung.terms)
    ladders, kept, highest = list(plan.ladders), None, -np.inf
    size = largest = sum(term.size for term in fields)
    stalled = 0
    while True:
        stalled += size <= largest  # growth has its own limits, but rebuilding could go round for ever
        largest = max(largest, size)
        fit = _fitted(problem, fields, guide, rungs, most)
        if kept is not None and fit.loglik < highest - policy.clear_gain:
            pairs = zip(ladders, rungs, strict=True)
            fit, ladders = kept, [each for each, rung in pairs if not (rung and rung.tentative)]
        highest, guide = max(highest, fit.loglik), Guide.of(fit)
        rungs = [each.refined(guide) for each in ladders] if stalled < policy.most_rungs else []
        fields = _replaced(fit.model.terms, rungs)
        size = sum(term.size for term in fields)
        too_fine_for_a_pilot = problem.pilot and size > policy.scanned_nodes
        if not any(rungs) or too_fine_for_a_pilot:
            return fit
        kept = fit if any(rung and rung.tentative for rung in rungs) else None
        del fit  # its rows and factors are as large as the next fit's


def _fitted(
    problem: Problem,
    fields: tuple[Term, ...],
    guide: Guide | None,
    rungs: Sequence[Rung | None],
    most: Effort,
) -> Approximation:
    effort = min(max((rung.effort for rung in rungs if rung), default=Effort.THOROUGH), most)
    if guide is None:
        return search(first_guess(problem, fields), max(effort, Effort.SCAN))
    start = guide.start(problem, fields)
    too_large = start.model.sparse and start.model.size > problem.control.policy.scanned_nodes
    return search(start, Effort.CLIMB if too_large else effort)


def _replaced(terms: tuple[Term, ...], rungs: Sequence[Rung | None]) -> tuple[Term, ...]:
    """The fields' terms, with those of any new rungs in their places."""
    new = {term.name: term for rung in rungs if rung for term in rung.terms}
    return tuple(new.get(term.name, term) for term in terms if term.field is not None)


def _at_short_ranges(found: Resolved) -> Iterator[Guide]:
    """A start for each field whose residuals hold enough fine structure to overturn its range.

    A coarse rung understates the likelihood at a short range. The score test says by how much at most, and
    that is set against how far the likelihood falls there.
    """
    fit, problem, policy = found.fit, found.plan.problem, found.plan.problem.control.policy
    for ladder, fine in found.fine_structures:
        names = [each.range_name for each in ladder.shapes if each.range_name not in problem.fixed.named]
        significant = fine.gain > policy.significant_gain
        if not names or not (significant or ladder.can_be_exact):
            continue
        shortest = min(names, key=fit.theta.__getitem__)
        log_range = min(fine.log_range, fit.theta[shortest] - STEP * 1.5)  # well away from the fit's own peak
        fall = fit.loglik - height_at(fit, shortest, log_range)
        # The exact field costs so little that any doubt will do.
        doubtful = ladder.can_be_exact and (significant or fall < fine.gain + CONTENDER / 2)
        if doubtful or fine.gain / fine.share > fall + policy.significant_gain:
            yield replace(Guide.of(fit).with_values({shortest: log_range}), has_rivals=True)


def _exchanged(found: Resolved) -> Iterator[Guide]:
    """If two fields differ only in their smoothness, a start with each at the other's values."""
    theta, fixed, ladders = found.fit.theta, found.plan.problem.fixed.named, found.plan.over_points
    if len(ladders) != 2:
        return
    first, second = ladders
    alike = first.layers.sites == second.layers.sites and first.layers.times == second.layers.times
    pairs = [(first.shape.range_name, second.shape.range_name)]
    if all(each.layers.persistent and not each.layers.loadings for each in ladders):
        pairs.append((qualified(VARIANCE, first.shape.name), qualified(VARIANCE, second.shape.name)))
    if (
        alike
        and first.shape.nu != second.shape.nu
        and not any(name in fixed for pair in pairs for name in pair)
    ):
        swapped = {one: theta[other] for pair in pairs for one, other in (pair, pair[::-1])}
        yield Guide.of(found.fit).with_values(swapped)


def _stacked(ladders: list[MaternLadder]) -> dict[str, MaternLadder]:
    """By name, each knowing the others over its sites and times. Of two as smooth, the later is beneath."""
    smoothest_first, found = sorted(ladders, key=lambda each: -(each.shape.nu or 0.0)), {}
    for place, ladder in enumerate(smoothest_first):
        above, below = (
            tuple(each for each in some if _overlap(each, ladder))
            for some in (smoothest_first[:place], smoothest_first[place + 1 :])
        )
        found[ladder.layers.name] = replace(ladder, beneath=bool(above), rougher=below)
    return found


def _overlap(first: MaternLadder, second: MaternLadder) -> bool:
    return first.layers.sites == second.layers.sites and first.layers.times == second.layers.times


def _can_be_summed(first: MaternLadder, second: MaternLadder) -> bool:
    """Whether two fields can share their coefficients. A sum is never projected."""
    same = first.layers.sum_with(second.layers)
    isotropic = all(each.plane is None for each in (*first.shapes, *second.shapes))
    storable = all(each.nu is not None for each in second.shapes)
    return same and isotropic and storable and (first.full or first.may_leave_projection)
