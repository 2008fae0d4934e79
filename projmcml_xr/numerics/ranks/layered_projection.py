"""Choosing the subspace for a Matérn field that changes over time, or that carries varying coefficients."""

from dataclasses import dataclass, field

import numpy as np

from ..estimation.approximation import Approximation
from ..estimation.search import climb, search
from ..projection.subspace import Subspace
from ..rows import Array
from ..terms.matern import RANGE
from . import rules
from .base import Shortfall, check_rank
from .layers import Layers, layered_start
from .points import ENOUGH, FIRST_RANK, MOST_SUBSPACES, SUITS, PointSearch
from .subspaces import projected_field


@dataclass(frozen=True)
class LayeredProjectionSearch(PointSearch):
    """All the terms and times share one subspace: the leading eigenvectors at a range near the estimate."""

    layers: Layers = field(kw_only=True)

    def run(self, rule: rules.Rule) -> Approximation:
        rank, found = rule if isinstance(rule, int) else min(FIRST_RANK, self._cap), None
        check_rank(rank)
        for _ in range(MOST_SUBSPACES):
            subspace = self._subspace(int(1.2 * rank) + 10, self._range_after(found), True, found)
            start = self._start_on(subspace.cut(rank, rank), found)
            found = climb(start) if found else search(start)[0]
            wanted = rank if isinstance(rule, int) else min(self._by_rule(rule, found, subspace), self._cap)
            enough = wanted <= rank * (ENOUGH if rule == "auto" else 1) or subspace.size < rank
            wasteful = isinstance(rule, float) and ENOUGH * wanted < rank
            if enough and not wasteful and self._suits(found, SUITS["truncated"]):
                break
            rank = wanted
        assert found is not None
        return found

    def refreshed(self, found: Approximation) -> Approximation:
        return found

    def shortfall(self, found: Approximation) -> Shortfall:
        rank = projected_field(found).rank
        if rank >= self.sites.distinct:
            return Shortfall()
        return Shortfall(float(self._signal_to_noise(found)[-1]), rank >= self._cap, self._wanted(found)[1])

    @property
    def _cap(self) -> int:
        allowed = self.problem.control.max_rank or self.layers.slice_cap or self.sites.distinct
        return min(self.affordable_rank(dense=True), allowed, self.sites.distinct)

    def _by_rule(self, rule: rules.Rule, found: Approximation, subspace: Subspace) -> int:
        if not isinstance(rule, float):
            return max(self._wanted(found)[1], projected_field(found).rank)
        spectrum = np.sort(subspace.covariance(found.theta[RANGE], self.problem.runner).diagonal())[::-1]
        count = rules.by_share(spectrum, self.sites.rows, rule)
        return count if count <= len(spectrum) else 2 * count

    def _signal_to_noise(self, found: Approximation) -> Array:
        spectrum = np.sort(projected_field(found).spectrum(found.theta))[::-1]
        return self.layers.variances(found)[1] * found.mean_weight * spectrum

    def _start_on(self, subspace: Subspace, previous: Approximation | None) -> Approximation:
        return layered_start(self, self.layers.terms(self._field_on(subspace)), self.restricted, previous)
