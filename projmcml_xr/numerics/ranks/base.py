"""What a search for a field's basis must provide. These defaults serve a model that has no field."""

from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ..control import NODE_LIMIT, RANK_LIMIT
from ..estimation.approximation import Approximation
from ..estimation.expansion import Expansion
from ..estimation.problem import MATRICES, Problem
from ..estimation.search import search
from ..families.gaussian import Gaussian
from ..likelihood.blocks import Observation
from ..likelihood.columns import Basis
from ..likelihood.passes import Passes
from ..likelihood.thinning import RowKeys, positions
from ..likelihood.wide import columns_of
from ..parameters import Parameter
from ..rows import Array
from ..terms.base import Term
from .rules import Rule

# A rule may choose a rank whose dense pass takes this many multiplications, a few seconds, within these
# limits.
PASS_COST, DENSE_RANKS = 6e10, (100, 2000)
# A sparse pass costs the same at any rank. The limit is then that of the solver, at about a second a step.
SPARSE_RANK = 1600
# A field of n nodes takes about this many bytes times n·log n.
NODE_BYTES = 1200


@dataclass(frozen=True)
class Shortfall:
    """What a rank leaves out.

    Attributes
    ----------
    signal_to_noise : float
        That of the first component left out.
    capped : bool
        Whether the cap on cost set the rank.
    needed : int, optional
        The rank that would do, if that can be told.
    nodes : bool
        Whether the rank is that of a grid's nodes.
    """

    signal_to_noise: float = 0.0
    capped: bool = False
    needed: int | None = None
    nodes: bool = False


@dataclass(frozen=True)
class FieldSearch:
    """Fits the problem's terms beside trial fields, which always come first among a model's terms."""

    problem: Problem

    def run(self, rule: Rule) -> Approximation:
        """The highest maximum of an approximation, with a field whose rank follows the rule."""
        if rule not in ("auto", "full"):
            raise DataError(
                f"rank={rule!r} is the rank of a field, and spatial=False fits none. Leave it out."
            )
        return search(self.first_guess(()), thorough=True)[0]

    def refreshed(self, found: Approximation) -> Approximation:
        """The same values, with the field's basis built again if they have left it behind."""
        return found

    def shortfall(self, found: Approximation) -> Shortfall:
        return Shortfall()

    @property
    def papers_start(self) -> dict[str, float]:
        """Where Park and Haran start the field's parameters, other than its variance."""
        return {}

    @property
    def row_keys(self) -> RowKeys:
        return positions

    def starts(self, parameters: tuple[Parameter, ...]) -> dict[str, float]:
        """The working values that the user gave these parameters, or else their own starts."""
        given = self.problem.given.named
        return {
            each.name: each.transform.working(given[each.name]) if each.name in given else each.start
            for each in parameters
        }

    def first_guess(self, field: tuple[Term, ...]) -> Approximation:
        """The regression on the covariates, with every random coefficient at zero."""
        model = self.problem.model((*field, *self.problem.terms))
        psi = self.problem.first_values(model)
        return Approximation(Expansion(model, np.concatenate([psi.beta, np.zeros(model.size)])), psi)

    def carried(self, previous: Approximation, field: Term, coordinates: Array) -> Approximation:
        """An earlier fit's values and other terms, beside another field with these coordinates."""
        problem, psi = self.problem, previous.psi
        model = problem.model((field, *problem.terms), previous.model.scale)
        others = previous.expansion.centre[len(psi.beta) + previous.model.terms[0].size :]
        # A row's cavity does not depend on the basis.
        cavities = previous.expansion.cavities if model.matchable else None
        expansion = Expansion(model, np.concatenate([psi.beta, coordinates, others]), cavities)
        return Approximation(expansion, psi, previous.information, previous.rivals)

    def restriction_of(self, basis: Basis) -> Array | None:
        """The regression of each function on the covariates, (p, r), or None if there are no covariates."""
        problem, p = self.problem, self.problem.covariates
        if not p:
            return None
        passes = Passes.over(
            problem.source, problem.rows, columns_of(problem.whitening, (basis,)), problem.runner
        )
        gram = passes.curvature(Observation(Gaussian()), np.zeros(p + basis.size)).leading_columns(p)
        return np.linalg.lstsq(gram[:p], gram[p:].T, rcond=None)[0]

    def affordable_rank(self, dense: bool) -> int:
        """The most that a rank rule may choose."""
        by_cost = int(np.clip(np.sqrt(PASS_COST / self.problem.rows), *DENSE_RANKS)) if dense else SPARSE_RANK
        return min(self.problem.control.max_rank or by_cost, RANK_LIMIT)


def check_rank(rank: int) -> None:
    """Refuse a rank that would not fit, before any work on it."""
    if rank > RANK_LIMIT:
        raise DataError(
            f"A rank of {rank:,} is above the limit of {RANK_LIMIT:,}: it would need about "
            f"{MATRICES * 8 * rank**2 / 1e9:,.0f} GB of memory. Pass a smaller rank, or rank='auto'."
        )


def check_nodes(nodes: int, reason: str, remedy: str) -> None:
    """Refuse a field at full resolution that would not fit, before any work on it."""
    if nodes > NODE_LIMIT:
        raise DataError(
            f"{reason}, which makes {nodes:,}. The limit is {NODE_LIMIT:,} nodes, and these would need about "
            f"{NODE_BYTES * nodes * np.log(nodes) / 1e9:,.0f} GB of memory. {remedy}"
        )
