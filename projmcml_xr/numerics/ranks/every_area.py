"""The search for a lattice whose prior gives every area an effect, so that there is no rank to choose."""

from dataclasses import dataclass, replace
from typing import Any

from ...errors import DataError
from ..estimation.approximation import Approximation
from ..estimation.search import search
from ..terms.autoregression import GraphField
from .base import FieldSearch, check_nodes
from .rules import Rule


@dataclass(frozen=True)
class EveryAreaSearch(FieldSearch):
    """Fits a `GraphField` on the whole graph."""

    adjacency: Any
    prior: str
    restricted: bool

    def run(self, rule: Rule) -> Approximation:
        self._check(rule, self.adjacency.shape[0])
        field = GraphField.on(self.adjacency, self.prior)
        if self.restricted:
            field = replace(field, projected_off=self.restriction_of(field.basis))
        return search(self.first_guess((field,)))[0]

    def _check(self, rule: Rule, areas: int) -> None:
        whole, cap = (
            f"prior={self.prior!r} gives each of the {areas:,} areas an effect",
            self.problem.control.max_rank,
        )
        if rule not in ("auto", "full"):
            raise DataError(f"{whole}, so it takes no rank={rule!r}. Leave it out, or use prior='moran'.")
        if cap is not None and cap < areas:
            raise DataError(f"{whole}, which max_rank={cap} forbids. Leave it out, or use prior='moran'.")
        remedy = "Merge areas, model their centres with Matern, or use prior='moran'."
        check_nodes(areas, f"prior={self.prior!r} has a node for each area", remedy)
