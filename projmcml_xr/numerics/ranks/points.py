"""Choosing the rank of a projected Matérn field, by each of the rules."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import DataError
from ..estimation.approximation import Approximation, is_rough
from ..estimation.search import CONTENDER, STEP, Profile, climb, search
from ..projection.bases import SPARSE_REPEATS, SplineBasis
from ..projection.sites import SITE_SAMPLE
from ..rows import Array, Rows
from ..running import InMemory
from ..terms.matern import RANGE, VARIANCE
from . import rules
from .base import Shortfall, check_rank
from .fine_scales import fine_scale_gain
from .subspaces import LANDMARK_SCAN_SITES, Subspaces, projected_field, with_spares

# Up to the first number of sites, full rank costs no more than a projection. Up to the second it costs
# seconds, and is taken whenever a projection could mislead the search.
FEW_SITES, FULL_SITES = 200, 800
# It could if it keeps less than this share of the field's variance, or has a component for so few sites.
KEPT_SHARE, NEARLY_FULL = 0.95, 2.0
# Or if the rows are far from normal, and it omits this much variance. Their mean weight then understates what
# the informative ones can see, which is a shift in η of about its square root.
NEGLIGIBLE = 0.05
# A score test that promises this much log-likelihood is significant at about 1%.
SIGNIFICANT_GAIN = 3.0
# The first subspace has this rank, and that of a rehearsal at most the second.
FIRST_RANK, PILOT_RANK = 100, 200
# A rehearsal needs so many rows to a coefficient, and is heeded if the field's total signal to noise is this.
PILOT_ROWS_EACH, PILOT_SIGNAL = 40, 30
# If it is not, it is tried again on one in so many of very many rows, holding at most so many numbers.
LARGER_PILOT_SHARE, LARGER_PILOT_VALUES = 12, 2**22
# A rank is enough if the data wants no more than this many times as much, and wasteful beyond the second.
ENOUGH, WASTEFUL = 1.2, 1.5
# A subspace suits ranges within these factors of its own. A truncated one must hold the leading eigenvectors
# themselves, the more so for the paper's method. Those of a rough field change least with the range.
SUITS = {"paper": 1.15, "truncated": 1.3, "smooth": 1.6, "rough": 2.5}
MOST_SUBSPACES = 7
# Log ranges this far apart are not neighbours in a scan, so they belong to different peaks.
APART = 1.5 * STEP


# Beyond this rank a projection costs more than the full resolution does, and beyond the second if its design
# is dense.
DEAR_RANK, DEAR_DENSE_RANK = 1200, 600
# Between the two, splines cost rank³ / evenness² where the full resolution costs this much for each site.
SITE_COST = 3e4
# The components left out are visible if together they would add this much log-likelihood.
VISIBLE_GAIN = 1.0


@dataclass(eq=False)
class Outgrown(Exception):
    """Raised with the `last` fit.

    If that is `complete`, it may yet prove the better. If it is `trusted`, a projection would have held the
    field, and only costs more. Its scan had this `fall` at short ranges.
    """

    last: Approximation
    complete: bool = False
    trusted: bool = False
    fall: float = np.inf


@dataclass(frozen=True)
class PointSearch(Subspaces):
    """Fits on subspaces until one suits the estimate.

    If it `gives_way`, the automatic rule raises `Outgrown` rather than leave out what the data can see.
    """

    gives_way: bool = False

    def run(self, rule: rules.Rule) -> Approximation:
        distinct, limit = self.sites.distinct, self.problem.control.max_rank or np.inf
        if rule == "auto" and distinct <= min(FEW_SITES, limit):
            rule = "full"
        if rule == "full" or (isinstance(rule, int) and rule >= distinct):
            check_rank(distinct)
            return self._at_full_rank(None, thorough=distinct <= FULL_SITES)
        if isinstance(rule, int):
            check_rank(rule)
            return self._at_rank(rule, self._rehearsal(rule, truncated=True)[0])
        if rule == "auto":
            return self._enriched(self._looked_at_closely(*self._automatic(*self._rehearsal(FIRST_RANK))))
        return self._by_aic() if rule == "aic" else self._by_share(rule)

    def may_hide_a_maximum(self, found: Approximation, fall: float) -> bool:
        """Whether the residuals hold enough fine structure to overturn a scan that fell so far."""
        if not self.problem.numbered or fall == np.inf:
            return False
        return self._fine_scale_gain(found)[0] >= fall + SIGNIFICANT_GAIN

    def refreshed(self, found: Approximation) -> Approximation:
        subspace = projected_field(found).subspace
        if not subspace.truncated or self._suits(found, SUITS["paper"]):
            return found
        moved = self._start_on(self._oversampled(subspace.rank, found), found)
        return moved.moved_to(moved.psi)

    def shortfall(self, found: Approximation) -> Shortfall:
        field, theta = projected_field(found), found.theta
        if field.rank >= self.sites.distinct:
            return Shortfall()
        # That of the last component kept stands in for the next, unless the subspace has more.
        ratio = self._signal_to_noise(found)[min(field.rank, field.size - 1)]
        if isinstance(field.basis, SplineBasis) and field.basis.grid.spacing > np.exp(theta[RANGE]):
            ratio = np.inf  # the grid cannot carry so short a range, whatever the spectrum on it suggests
        return Shortfall(float(ratio), field.rank >= self._cap, self._wanted(found)[1])

    @property
    def papers_start(self) -> dict[str, float]:
        return {RANGE: self.problem.given.named.get(RANGE, self.sites.quartile)}

    def _at_full_rank(self, previous: Approximation | None, thorough: bool) -> Approximation:
        subspace = self._projection(False, previous).full(self._reference(self._range_after(previous)))
        return search(self._start_on(subspace, previous), thorough)[0]

    def _at_rank(self, rank: int, found: Approximation | None) -> Approximation:
        """The model that keeps the leading `rank` eigenvectors at every range."""
        for _ in range(MOST_SUBSPACES):
            start = self._start_on(self._oversampled(rank, found), found)
            distant = any(abs(each.value - start.psi.theta[each.place]) > APART for each in start.rivals)
            found = search(start, whole=found is None or distant)[0]
            if self._suits(found, SUITS["truncated"]):
                break
        assert found is not None
        return found

    def _automatic(
        self, found: Approximation | None, profile: Profile | None = None, rank: int | None = None
    ) -> tuple[Approximation, Profile | None]:
        """Enough components for the data, as one subspace for all ranges, so that the likelihood is smooth.

        The range is scanned on the first subspace, and on later ones only while there is more than one
        maximum.
        """
        rank, foreseen = rank or (FIRST_RANK if found is None else self._wanted(found)[0]), found is not None
        for attempt in range(MOST_SUBSPACES):
            self._give_way(found, profile)
            rank, distinct = min(rank, self._cap), self.sites.distinct
            if distinct <= min((NEARLY_FULL if distinct <= FULL_SITES else ENOUGH) * rank, self._cap):
                if distinct <= FULL_SITES or found is None:
                    return self._at_full_rank(found, thorough=distinct <= FULL_SITES), None
                subspace = self._projection(False, found).full(found.theta[RANGE])
                return climb(self._start_on(subspace, found)), None
            subspace = self._subspace(int(1.1 * rank) + 10, self._range_after(found), False, found).cut(
                rank, rank
            )
            start = self._start_on(subspace, found)
            if found is None or found.rivals:
                found, profile = search(start)
            else:
                found = climb(start)
            wanted = min(self._wanted(found)[0], self._cap)
            enough = wanted <= ENOUGH * rank or subspace.size < rank
            suits = SUITS["smooth" if self._kernel_after(found).nu > 1 else "rough"]
            if enough and self._suits(found, suits) and (attempt or foreseen or rank <= WASTEFUL * wanted):
                break
            # A field that needed more components than were foreseen tends to do so again.
            overrun = wanted > max(ENOUGH * rank, rules.CHEAP)
            rank = int(1.3 * wanted) if overrun else max(wanted, rank * (attempt > 1))
        assert found is not None
        self._give_way(found, profile)
        return found, profile

    def _give_way(self, found: Approximation | None, profile: Profile | None) -> None:
        """Raise `Outgrown` if the rank that this fit calls for is too dear, or would still leave out much.

        Under Matérn's law λⱼ ∝ j^−decay, the components below a ratio t hold the share (t/top)^(1 − 1/decay)
        of the variance. They would add about a quarter of the sum of their squared ratios to the
        log-likelihood.
        """
        if not self.gives_way or found is None or self.sites.distinct <= FULL_SITES:
            return
        (wanted, needed), decay = self._wanted(found), self._decay(found)
        dear = DEAR_DENSE_RANK
        if self._projection_name == "splines":
            even = (SITE_COST * self.sites.distinct * self.sites.evenness**2) ** (1 / 3)
            dear = int(np.clip(even, DEAR_DENSE_RANK, DEAR_RANK))
        ratios = self._signal_to_noise(found) * self.problem.rows / found.model.passes.rows
        last = rules.NEEDED if wanted == needed else rules.WELCOME
        last = ratios[wanted - 1] if wanted <= len(ratios) else last
        omitted = min(last / ratios[0], 1.0) ** (1 - 1 / decay)
        total = np.exp(found.theta[VARIANCE]) * found.mean_weight * self.problem.rows
        gain = last * omitted * total * (decay - 1) / (2 * decay - 1) / 4
        if needed >= min(dear, self._cap) or (omitted > 1 - KEPT_SHARE and gain > VISIBLE_GAIN):
            raise Outgrown(found)
        # Beyond the sites that are listed, the full resolution is a grid of about two nodes to a component.
        # That costs what a cheap projection does, unless a rival calls for a pilot.
        cheaper = needed >= DEAR_DENSE_RANK if found.rivals else wanted >= rules.CHEAP
        if cheaper and self.sites.distinct > SITE_SAMPLE and self._gridded:
            raise Outgrown(found, trusted=not found.rivals, fall=_fall(profile, found))

    def _looked_at_closely(self, found: Approximation, profile: Profile | None) -> Approximation:
        """The fit, or one at a higher rank if its own may have hidden a maximum at a short range.

        A low rank cannot see short ranges, so the scan understates the likelihood there. A score test says by
        how much at most, and that is set against how far the scan fell.
        """
        field, problem = projected_field(found), self.problem
        if field.subspace.full or not problem.numbered:
            return found
        affordable = self.sites.distinct <= min(FULL_SITES, self._cap)
        if affordable:
            omitted = 1 - field.explained(found.theta, found.expansion.at(found.psi.theta).roots[0])
            rough = is_rough(found)
            if omitted > 1 - KEPT_SHARE or (rough and omitted * np.exp(found.theta[VARIANCE]) > NEGLIGIBLE):
                return self._at_full_rank(found, thorough=rough or _fall(profile, found) < CONTENDER)
        if not affordable and (profile is None or (2 * field.rank > self._cap and not self.gives_way)):
            return found
        gain, log_range = self._fine_scale_gain(found)
        if affordable:
            fall = _fall(profile, found)
            suspect = gain > min(fall - CONTENDER / 2, SIGNIFICANT_GAIN)
            return self._at_full_rank(found, thorough=fall < gain + CONTENDER) if suspect else found
        if gain < _fall(profile, found) + SIGNIFICANT_GAIN:
            return found
        if self.gives_way:
            raise Outgrown(found, complete=True)
        short = replace(found, psi=found.psi.with_theta(found.model.places([RANGE]), log_range), rivals=())
        other = self._automatic(short.revived(), rank=self._cap)[0]
        return other if other.loglik > found.loglik else found

    def _fine_scale_gain(self, found: Approximation) -> tuple[float, float]:
        if any(term.integrated for term in self.problem.terms):  # a nugget has taken up the finest scales
            return 0.0, 0.0
        return fine_scale_gain(found, self.problem.source, self.shape.kernel(found.theta))

    def _enriched(self, found: Approximation) -> Approximation:
        """Among few sites, the nearest maximum with the `FAINT` components too.

        They hardly move an estimate, but each moves the log-likelihood by about its ratio, up or down.
        Fits whose ranks differ, as a free one's and one's at a fixed range do, would differ by their sum.
        """
        distinct, field = self.sites.distinct, projected_field(found)
        if distinct > FULL_SITES or field.subspace.full:
            return found
        rank = rules.count_above(self._signal_to_noise(found), rules.FAINT, self._decay(found))
        if (rank := min(rank, self._cap)) <= field.rank:
            return found
        if distinct <= min(ENOUGH * rank, self._cap):
            subspace = self._projection(False, found).full(found.theta[RANGE])
        else:
            subspace = self._subspace(int(1.1 * rank) + 10, found.theta[RANGE], False, found).cut(rank, rank)
        return climb(self._start_on(subspace, found))

    def _rehearsal(self, rank: int, truncated: bool = False) -> tuple[Approximation | None, Profile | None]:
        """A cheap fit with its scan, so that the real one needs only one subspace and few passes.

        Many rows are rehearsed on a few thousand of them, and many sites on one subspace of landmarks.
        """
        problem, rows = self.problem, self.sites.pilot
        if rows is None or len(rows) < PILOT_ROWS_EACH * problem.covariates:
            return self._on_landmarks(rank, truncated)
        found = self._on_sample(rows)
        larger = min(problem.rows // LARGER_PILOT_SHARE, LARGER_PILOT_VALUES // (problem.covariates + 8))
        if found[0] is None and larger > LARGER_PILOT_SHARE * len(rows):  # as when presences are rare
            found = self._on_sample(self.sites.sample(problem.source, larger))
        return found

    def _on_sample(self, rows: Rows) -> tuple[Approximation | None, Profile | None]:
        """The automatic fit to some of the rows, if it shows a field."""
        problem = self.problem
        if np.ptp(rows.response) == 0:
            return None, None
        projection: Any = "splines" if self._projection_name == "splines" else "landmarks"
        control = replace(problem.control, projection=projection, max_rank=PILOT_RANK)
        small = replace(problem, source=InMemory(rows), rows=len(rows), numbered=False, control=control)
        try:
            found, profile = replace(
                self, problem=small, sites=replace(self.sites, rows=len(rows)), gives_way=False
            )._automatic(None)
        except DataError:  # what is wrong with a sample need not be wrong with the whole
            return None, None
        if not found.mean_weight * len(rows) * np.exp(found.theta[VARIANCE]) > PILOT_SIGNAL:
            return None, None
        # A variance that a sample could not see may well show in the whole.
        return found.revived() if problem.terms else found, profile

    def _on_landmarks(self, rank: int, truncated: bool) -> tuple[Approximation | None, Profile | None]:
        sites, problem = self.sites, self.problem
        way = self._way(FIRST_RANK, self._projection(truncated, None))
        dear = way == "exact" and sites.distinct >= LANDMARK_SCAN_SITES
        if not dear or RANGE in problem.fixed.named or sites.rows >= SPARSE_REPEATS * sites.distinct:
            return None, None
        rank, projection = min(rank, PILOT_RANK, self._cap), self._projection(False, None)
        size = with_spares(rank) if truncated and not self.shape.parameters else rank
        subspace = projection.landmarks(max(size, FIRST_RANK), self._reference(self._range_after(None)))
        return search(self._start_on(subspace.cut(size, rank), None))

    def _by_share(self, share: float) -> Approximation:
        """Enough components to hold the share of the variance, at the first range and at the estimate."""
        rank, found, log_range = 0, None, np.log(self.papers_start[RANGE])
        while True:
            size = max(2 * rank, FIRST_RANK)
            while True:
                spectrum = self._subspace(size, log_range, True, found).spectrum
                count = rules.by_share(spectrum, self.sites.rows, share)
                if count <= size / 2 or size >= 2 * self._cap:
                    break
                size *= 2
            # Too low a rank shortens the estimated range, which would then ask for far too many components.
            rank = min(int(np.clip(count, rank + 1, 1.25 * rank + 1)) if rank else count, self._cap)
            found = self.run(rank) if rank == self.sites.distinct else self._at_rank(rank, found)
            log_range, root = found.theta[RANGE], found.expansion.at(found.psi.theta).roots[0]
            if rank == self._cap or projected_field(found).explained(found.theta, root) >= share:
                return found

    def _by_aic(self) -> Approximation:
        size, log_range = FIRST_RANK, np.log(self.papers_start[RANGE])
        cap = max(min(self._cap, self.problem.rows // 4), 1)
        while True:
            subspace = self._subspace(int(1.5 * size), log_range, True, None).cut(min(size, cap), size)
            rank, turned = rules.by_aic(self._start_on(subspace, None))
            if turned or subspace.size < size:
                return self._at_rank(rank, None)
            size *= 2

    def _wanted(self, found: Approximation) -> tuple[int, int]:
        """The rank to use, and the rank that the data needs, by what this fit shows."""
        ratios = self._signal_to_noise(found) * self.problem.rows / found.model.passes.rows
        cheap = rules.CHEAP_WITH_SPLINES if self._projection_name == "splines" else rules.CHEAP
        return rules.by_signal(ratios, self._decay(found), cheap)

    def _decay(self, found: Approximation) -> float:
        return min(1 + 2 * self._kernel_after(found).nu / self.dimensions, rules.FASTEST_DECAY)

    def _signal_to_noise(self, found: Approximation) -> Array:
        """σ²·λ·w̄ for each of the subspace's coordinates, descending."""
        spectrum = np.sort(projected_field(found).spectrum(found.theta))[::-1]
        return np.exp(found.theta[VARIANCE]) * found.mean_weight * spectrum


def _fall(profile: Profile | None, found: Approximation) -> float:
    """How far below its top a scan stays at ranges well short of the fit's."""
    if profile is None:
        return np.inf
    shorter = profile.loglik[profile.values < found.theta[RANGE] - APART]
    return float(profile.loglik.max() - shorter.max()) if len(shorter) else 0.0
