"""Choosing between a projection of a Matérn field and its full resolution."""

from dataclasses import dataclass, replace

from ...errors import DataError
from ..control import RANK_LIMIT
from ..estimation.approximation import Approximation
from ..likelihood.thinning import RowKeys
from ..terms.neighbours import NeighbourField
from .base import FieldSearch, Shortfall
from .neighbours import NeighbourSearch
from .points import Outgrown, PointSearch
from .rules import Rule

# Very many distinct sites are counted to 0.6%, so this share of the rows may be all of them.
ALL_DISTINCT = 0.975


@dataclass(frozen=True)
class MaternSearch(FieldSearch):
    """Tries a projection first, which is quick, and gives way as soon as the data is seen to outgrow it."""

    projected: PointSearch
    whole: NeighbourSearch

    def run(self, rule: Rule) -> Approximation:
        control, distinct = self.problem.control, self.whole.sites.distinct
        forced = control.projection == "neighbours"
        if self.problem.projected and forced:
            raise DataError("method='park-haran' needs a projection, not 'neighbours'. Use method='mcml'.")
        free = control.projection == "auto" and not self.problem.projected
        if forced and control.max_rank is not None:
            raise DataError(
                "max_rank limits a projection, and projection='neighbours' has none. Leave one out."
            )
        if forced or (free and rule == "full" and distinct > RANK_LIMIT):
            return self.whole.run(rule)
        if control.neighbours is not None and not (free and rule == "auto" and control.max_rank is None):
            raise DataError(
                "Control's neighbours has no effect on a projection. Leave it out, or leave out the rank."
            )
        if not (free and rule == "auto" and control.max_rank is None and self.whole.possible):
            return self.projected.run(rule)
        try:
            return replace(self.projected, gives_way=True).run(rule)
        except Outgrown as outgrown:
            last, rival, trusted, fall = outgrown.last, outgrown.complete, outgrown.trusted, outgrown.fall
        found = self.whole.after(last, rule, trusted)
        if trusted and self.projected.may_hide_a_maximum(found, fall):
            found = max(found, self.whole.after(last, rule, False), key=lambda each: each.loglik)
        return last if rival and last.loglik > found.loglik else found

    def refreshed(self, found: Approximation) -> Approximation:
        return self._owner(found).refreshed(found)

    def shortfall(self, found: Approximation) -> Shortfall:
        return self._owner(found).shortfall(found)

    @property
    def papers_start(self) -> dict[str, float]:
        return self.projected.papers_start

    @property
    def row_keys(self) -> RowKeys:
        """Those of their sites if each row has its own, so that no order of the rows changes them."""
        sites = self.whole.sites
        return sites.box.row_keys if sites.distinct >= ALL_DISTINCT * sites.rows else super().row_keys

    def _owner(self, found: Approximation) -> FieldSearch:
        return self.whole if isinstance(found.model.terms[0], NeighbourField) else self.projected
