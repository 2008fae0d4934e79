"""What the loop asks of each field: a ladder of ever finer ways to hold it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...errors import DataError
from ..bases.base import Basis
from ..control import FACTOR_LIMIT, NODE_LIMIT, RANK_LIMIT
from ..cubes.costs import most_tied_nodes
from ..estimation.approximation import Approximation
from ..estimation.problem import MATRICES, Problem
from ..estimation.search import Effort
from ..families.gaussian import Gaussian
from ..likelihood.blocks import Observation
from ..likelihood.passes import Passes
from ..likelihood.wide import columns_of
from ..policy import Policy
from ..priors.base import Field
from ..priors.visits import VisitedField
from ..rows import Array
from ..terms.base import Term
from ..terms.layers import Layers
from .guide import Guide


@dataclass(frozen=True)
class Rung:
    """One way to hold a field.

    Attributes
    ----------
    effort : Effort
        How widely to search on it, even after an earlier fit.
    tentative : bool
        Whether it is to be given up if the likelihood objects.
    """

    terms: tuple[Term, ...]
    effort: Effort = Effort.CLIMB
    tentative: bool = False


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
class Ladder(ABC):
    """The rungs of one field. It keeps no state: the rung that a fit is on is read from that fit's terms."""

    problem: Problem
    layers: Layers

    @abstractmethod
    def first(self, guide: Guide | None) -> Rung:
        """The rung to start on, given any earlier fit, such as the pilot's."""

    def refined(self, fit: Guide) -> Rung | None:
        """The next rung, or None if the data sees no more than the fit's holds."""
        return None

    def refreshed(self, fit: Guide) -> Rung | None:
        """The fit's own rung built again, if other values of the parameters have left it behind."""
        return None

    def shortfall(self, fit: Guide) -> Shortfall:
        return Shortfall()

    def over(self, problem: Problem) -> Self:
        """The ladder of the same field, for a sample of the rows."""
        return replace(self, problem=problem)

    def during(self, column: int, times: Array) -> Self:
        """With only these of the times, if its field changes over those in this column."""
        layers = self.layers
        if layers.process is None or layers.time_column != column:
            return self
        return replace(self, layers=replace(layers, process=replace(layers.process, times=times)))

    @property
    def policy(self) -> Policy:
        return self.problem.control.policy

    def own_terms(self, terms: tuple[Term, ...]) -> list[Term]:
        return [each for each in terms if each.field is not None and each.field.name == self.layers.name]

    def field_in(self, fit: Guide) -> Field:
        """As the fit holds it."""
        field = self.own_terms(fit.terms)[0].field
        assert field is not None
        return field

    def terms_of(self, field: Field, visited: VisitedField | None = None) -> tuple[Term, ...]:
        terms = self.layers.terms(field, visited)
        if not self.layers.restricted:
            return terms
        return tuple(replace(each, restriction=_restriction(self.problem, each.basis)) for each in terms)

    @property
    def tied_cap(self) -> int | None:
        """The most coefficients at each time for the sparse solver, if the times are tied together."""
        if not self.layers.ties_times:
            return None
        return most_tied_nodes(self.layers.times, self.problem.rows, self.policy)

    @property
    def may_iterate(self) -> bool:
        """Whether the iterative solver can take over from there."""
        return self.layers.process is not None and self.problem.may_iterate and not self.layers.restricted

    @property
    def most_seen(self) -> float:
        """The most coefficients of use at each time. Totals hide what is much finer than their areas."""
        if (totals := self.problem.totals) is None:
            return np.inf
        return max(self.policy.nodes_to_an_area * len(totals), self.policy.few_nodes) / self.layers.times

    def most_rank(self, dense: bool) -> int:
        """The most that a rule may choose. Unless the design is `dense`, passes cost the same at any."""
        policy = self.policy
        most = int(min(policy.most_rank, self.tied_cap or policy.most_rank, self.most_seen))
        if dense:
            most = min(most, max(int(np.sqrt(policy.pass_cost / self.problem.rows)), policy.first_rank))
        return min(self.problem.control.max_rank or most, RANK_LIMIT)


@dataclass(frozen=True)
class OneRung(Ladder):
    """For a field that has no resolution to choose."""

    field: Field

    def first(self, guide: Guide | None) -> Rung:
        return Rung(self.terms_of(self.field))


def first_guess(problem: Problem, fields: tuple[Term, ...]) -> Approximation:
    """With these terms before the problem's own."""
    return problem.first_guess(problem.model((*fields, *problem.terms)))


def _restriction(problem: Problem, basis: Basis) -> Array | None:
    """The regression of each function on the covariates, (p, r), or None if there are no covariates."""
    p = problem.covariates
    if not p:
        return None
    passes = Passes.over(
        problem.source, problem.rows, columns_of(problem.whitening, (basis,)), problem.runner
    )
    gram = passes.curvature(Observation(Gaussian()), np.zeros(p + basis.size)).leading_columns(p)
    return np.linalg.lstsq(gram[:p], gram[p:].T, rcond=None)[0]


def check_rank(rank: int) -> None:
    """Refuse a rank that would not fit, before any work on it."""
    if rank > RANK_LIMIT:
        raise DataError(
            f"A rank of {rank:,} is above the limit of {RANK_LIMIT:,}: it would need about "
            f"{MATRICES * 8 * rank**2 / 1e9:,.0f} GB of memory. Pass a smaller rank, or rank='auto'."
        )


def check_nodes(nodes: int, reason: str, remedy: str, limit: int = NODE_LIMIT) -> None:
    """Refuse a field at full resolution that would not fit, before any work on it."""
    if nodes > limit:
        raise DataError(
            f"{reason}, which makes {nodes:,}. The limit is {limit:,} nodes, and these would need about "
            f"{FACTOR_LIMIT * nodes / limit / 1e9:,.0f} GB of memory. {remedy}"
        )
