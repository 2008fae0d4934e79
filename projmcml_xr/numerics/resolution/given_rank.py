"""The ladder of a Matérn field whose rank the user chose: as a number, as a share of the variance, or by AIC.

This is Park and Haran's model, which keeps the leading eigenvectors at every range. Its subspace has
functions to spare, so that those can change with the range, and is built again until it suits the estimate.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..estimation.search import Effort
from ..priors.projected import ProjectedField
from . import rules
from .guide import Guide
from .ladder import Rung, Shortfall, check_rank, first_guess
from .points import PointLadder
from .projections import Projections


@dataclass(frozen=True)
class GivenRankLadder(PointLadder):
    rule: int | float | Literal["aic"]

    def first(self, guide: Guide | None) -> Rung:
        if isinstance(self.rule, int):
            check_rank(self.rule)
            # Each range of a scan costs the square of the sites on the exact projection.
            rough = guide is None and self.shape.range_name not in self.problem.fixed.named
            return self._rung(self.rule, guide, careful=not (rough and self._scans_roughly))
        rank = self._by_aic() if self.rule == "aic" else self._by_share(self._at_papers_range(), 0)
        return self._rung(rank, guide)

    def refined(self, fit: Guide) -> Rung | None:
        field = self._held(fit)
        if field.subspace.full:
            return None
        can_grow = isinstance(self.rule, float) and field.rank < self._projections.cap
        if can_grow and field.explained(fit.theta, field.root(fit.theta)) < float(self.rule):
            return self._rung(self._by_share(fit, field.rank), fit)
        rough = self._scans_roughly and field.projection != "exact"
        if rough or not self._projections.suits(fit, field, self.policy.truncated_factor):
            return self._rung(field.rank, fit)
        return None

    def refreshed(self, fit: Guide) -> Rung | None:
        """The paper's method moves with the eigenvectors, so it needs them twice as closely."""
        field, factor = self._held(fit), np.sqrt(self.policy.truncated_factor)
        if not field.subspace.truncated or self._projections.suits(fit, field, factor):
            return None
        return self._rung(field.rank, fit)

    def shortfall(self, fit: Guide) -> Shortfall:
        return self._projections.shortfall(fit, self._held(fit))

    @property
    def _projections(self) -> Projections:
        return Projections(self)

    def _held(self, fit: Guide) -> ProjectedField:
        field = self.field_in(fit)
        assert isinstance(field, ProjectedField)
        return field

    @property
    def _scans_roughly(self) -> bool:
        """Whether the first subspace is to be a cheaper one than the exact projection that follows it."""
        policy, free = self.policy, self.problem.control.projection == "auto"
        many = policy.exact_span_sites <= self.sites.distinct <= policy.exact_projection_sites
        return free and many and isinstance(self.rule, int) and self.rule <= policy.first_rank

    def _rung(self, rank: int, guide: Guide | None, careful: bool = True) -> Rung:
        """Eigenvectors do not follow a shape that is being estimated, nor the range of several terms.

        They would swap places along every parameter, and the search would end on a kink. So they then stay
        those of a kernel near the estimate.
        """
        projections, fixed = self._projections, self.problem.fixed.named
        if rank >= self.sites.distinct:
            return Rung(projections.terms_on(projections.full(guide)), Effort.SCAN)
        reshaped = any(each.name not in fixed for each in self.shape.parameters)
        still = self.shape.range_name in fixed or reshaped or not self.layers.plain
        size = min(2 * rank + 20, int(1.2 * rank) + 150)
        subspace = projections.subspace(size, guide, careful).cut(rank if still else size, rank)
        effort = Effort.SCAN if guide is not None and guide.has_rivals else Effort.BUMPS
        return Rung(projections.terms_on(subspace), effort)

    def _at_papers_range(self) -> Guide:
        name = self.shape.range_name
        return Guide.of_values({name: float(np.log(self.problem.given.named.get(name, self.sites.quartile)))})

    def _by_share(self, guide: Guide, rank: int) -> int:
        """Enough components to hold the share at the guide's range, and more than a `rank` that did not."""
        assert isinstance(self.rule, float)
        projections, size = self._projections, max(2 * rank, self.policy.first_rank)
        while True:
            spectrum = projections.subspace(size, guide, careful=True).spectrum
            count = rules.by_share(spectrum, self.sites.rows, self.rule)
            if count <= size / 2 or size >= 2 * projections.cap:
                break
            size *= 2
        if rank:  # too low a rank shortens the estimated range, which would then ask for far too many
            count = int(np.clip(count, rank + 1, self.policy.enough * rank + 1))
        return min(count, projections.cap)

    def _by_aic(self) -> int:
        projections, size = self._projections, self.policy.first_rank
        cap = max(min(projections.cap, self.problem.rows // 4), 1)
        while True:
            subspace = projections.subspace(int(1.5 * size), self._at_papers_range(), careful=True)
            subspace = subspace.cut(min(size, cap), size)
            rank, turned = rules.by_aic(first_guess(self.problem, projections.terms_on(subspace)))
            if turned or subspace.size < size:
                return rank
            size *= 2
