"""The search for a lattice whose prior gives every area an effect, so that there is no rank to choose."""

from dataclasses import dataclass, replace
from typing import Any

from ...errors import DataError
from ..estimation.approximation import Approximation
from ..estimation.problem import MATRICES
from ..estimation.search import search
from ..projection.bases import SPARSE_REPEATS
from ..terms.autoregression import Autoregression
from .base import FieldSearch
from .rules import Rule

# The solver is dense, so time grows as the cube of the areas. This many take minutes and a few gigabytes.
AREA_LIMIT = 4000


@dataclass(frozen=True)
class EveryAreaSearch(FieldSearch):
    """Fits an `Autoregression` on the whole graph."""

    adjacency: Any
    prior: str
    restricted: bool

    def run(self, rule: Rule) -> Approximation:
        problem, areas = self.problem, self.adjacency.shape[0]
        self._check(rule, areas)
        problem.runner.report("projecting")
        problem.runner.expect(areas)
        field = Autoregression.on(self.adjacency, self.prior, problem.rows >= SPARSE_REPEATS * areas)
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
        if areas > AREA_LIMIT:
            raise DataError(
                f"{whole}, which would need about {MATRICES * 8 * areas**2 / 1e9:,.0f} GB of memory. The "
                f"limit is {AREA_LIMIT:,} areas. Use prior='moran', merge areas, or model their centres with "
                "Matern."
            )
