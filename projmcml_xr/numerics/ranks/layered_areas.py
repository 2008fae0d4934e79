"""The searches for a lattice whose field changes over time."""

from dataclasses import dataclass, field

from ...errors import DataError
from ..estimation.approximation import Approximation
from ..estimation.search import search
from ..terms.autoregression import GraphField
from ..terms.layer import field_of
from ..terms.moran import PRECISION, MoranField
from .areas import AreaSearch
from .base import Shortfall, check_nodes
from .every_area import EveryAreaSearch
from .layers import Layers, layered_start
from .rules import Rule


def refuse_aic(rule: Rule) -> None:
    if rule == "aic":
        raise DataError(
            "rank='aic' compares regressions on one field, so it cannot serve time= or varying=. Use "
            "rank='auto', or a number."
        )


@dataclass(frozen=True)
class LayeredAreaSearch(AreaSearch):
    """Every time has the same Moran basis."""

    layers: Layers = field(kw_only=True)

    def run(self, rule: Rule) -> Approximation:
        refuse_aic(rule)
        return super().run(rule)

    @property
    def cap(self) -> int:
        return min(super().cap, self.problem.control.max_rank or self.layers.slice_cap or self.areas)

    def shortfall(self, found: Approximation) -> Shortfall:
        variance = self.layers.variances(found, PRECISION)[1]
        return self._shortfall(field_of(found.model.terms[0]), variance * found.mean_weight)

    def _fit_on(self, moran: MoranField, previous: Approximation | None) -> Approximation:
        return search(layered_start(self, self.layers.terms(moran), False, previous))[0]


@dataclass(frozen=True)
class LayeredEveryAreaSearch(EveryAreaSearch):
    """Every area has an effect at every time."""

    layers: Layers = field(kw_only=True)

    def run(self, rule: Rule) -> Approximation:
        areas = self.adjacency.shape[0]
        self._check(rule, areas)
        reason = f"prior={self.prior!r} has a node for each area at each time"
        check_nodes(areas * self.layers.times, reason, "Merge areas or times, or use prior='moran'.")
        terms = self.layers.terms(GraphField.on(self.adjacency, self.prior))
        return search(layered_start(self, terms, self.restricted, None))[0]
