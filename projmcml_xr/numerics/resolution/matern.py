"""The ladder of a Matérn field whose resolution the data chooses.

It starts on a projection, which is quick, and grows that to what the data sees. Once a projection would cost
more than the full resolution or leave out much, the nodes become the data's own sites. If those are far more
than the data can tell apart, they become a grid instead, which is refined in turn.
"""

import math
from dataclasses import dataclass

from ..bases.nodes import GridBasis
from ..control import RANK_LIMIT
from ..estimation.search import Effort
from ..priors.base import Field
from ..priors.neighbours import NeighbourField
from ..priors.projected import ProjectedField
from ..terms.base import Term
from .guide import Guide
from .ladder import Rung, Shortfall, check_rank
from .nodes import Nodes
from .points import PointLadder
from .projections import Demand, Projections


@dataclass(frozen=True)
class MaternLadder(PointLadder):
    """If it is `full`, every site has a coefficient of its own, however many there are.

    It is `beneath` if a smoother field lies over the same sites and times. Two low projections could then
    all but cancel, and reach by vast variances the scales that neither holds. So this one starts on nodes.
    """

    full: bool = False
    beneath: bool = False

    def __post_init__(self) -> None:
        if self.full:  # before any pilot is fitted
            self._nodes.check_count()

    def first(self, guide: Guide | None) -> Rung:
        starts_projected = self._may_project and not (self.beneath and self.may_leave_projection)
        scans_coarsely = guide is None and starts_projected and self._is_costly_to_scan
        if self._ends_on_data and not scans_coarsely:
            return self._on_data(guide)
        if guide is not None:
            rung = self._next(guide, None)
            assert rung is not None
            return rung
        if starts_projected:
            return self._projected(self._projections.first_rank, None)
        if self.can_be_exact or self._follows_data(self.policy.scanned_nodes):
            return self._on_data(None)
        return Rung(self._nodes.on_grid(min(self.policy.scanned_nodes, self._nodes.cap), None))

    def refined(self, fit: Guide) -> Rung | None:
        field = self.field_in(fit)
        if self.is_coarse(field):
            return self._on_data(fit) if self._ends_on_data else self._next(fit, field)
        return None if self._nodes.suit(fit) else Rung(self._nodes.on_data(fit))

    def shortfall(self, fit: Guide) -> Shortfall:
        field = self.field_in(fit)
        if isinstance(field, NeighbourField):
            return self._nodes.shortfall(fit, field)
        assert isinstance(field, ProjectedField)
        return self._projections.shortfall(fit, field)

    def is_coarse(self, field: Field) -> bool:
        """Whether the data could hold scales that it does not."""
        return (
            not field.subspace.full
            if isinstance(field, ProjectedField)
            else isinstance(field.basis, GridBasis)
        )

    @property
    def can_be_exact(self) -> bool:
        """Whether the field on the data's own sites costs seconds, with no approximation."""
        control = self.problem.control
        if self.layers.process is not None:
            return self._nodes.exact and self._nodes.affordable and control.projection == "auto"
        most = min(self.policy.exact_sites / self.layers.lasting, control.max_rank or RANK_LIMIT)
        return self.sites.distinct <= most and control.projection != "neighbours"

    @property
    def may_leave_projection(self) -> bool:
        control = self.problem.control
        # max_rank limits the nodes of a changing field, and keeps any other on a projection.
        capped = control.max_rank is not None and self.layers.process is None
        if control.projection not in ("auto", "neighbours") or self.problem.projected or capped:
            return False
        return self.sites.planar is not None or self._nodes.affordable

    def _next(self, guide: Guide, held: Field | None) -> Rung | None:
        """The rung that the guide calls for; None if that is the one on which it `held` the field."""
        projections, policy = self._projections, self.policy
        if self._may_project and not isinstance(held, NeighbourField):
            assert held is None or isinstance(held, ProjectedField)
            demand = projections.demand(guide, held, self._least_ratio)
            lossy = self._is_lossy(guide, demand)
            nearly_full = self._nodes.width <= policy.enough * demand.wanted
            if self.can_be_exact and (lossy or nearly_full or guide.has_rivals):
                # Where the rows are far from normal, one expansion does not serve a whole scan.
                return self._on_data(guide, doubtful=lossy and guide.cavities is not None)
            if not (self.may_leave_projection and self._outgrows(guide, demand)):
                rank = min(demand.wanted, projections.cap)
                if held is None or not self._is_enough(guide, held, rank):
                    # A field that has needed more components than were foreseen tends to do so again.
                    grown = held is not None and rank > projections.cheap_rank
                    return self._projected(int(policy.enough * rank) if grown else rank, guide)
                return None
        elif self.can_be_exact:
            return self._on_data(guide)
        return self._on_nodes(guide, held)

    def _on_nodes(self, guide: Guide, held: Field | None) -> Rung | None:
        nodes, policy = self._nodes, self.policy
        if self.sites.planar is None or self._follows_data(wanted := nodes.wanted_cells(guide)):
            return self._on_data(guide)
        if held is None or not isinstance(held.basis, GridBasis):
            # A fit to some of the times has already climbed as far as it needed.
            known = max(2 * nodes.least_cells, *(self._changing_size(each) for each in guide.terms))
            return Rung(nodes.on_grid(min(wanted, policy.most_growth * known, nodes.cap), guide))
        cells = nodes.cells_of(held.basis)
        if wanted > policy.enough * cells and policy.enough * held.size < nodes.cap:
            return Rung(nodes.on_grid(min(wanted, policy.most_growth * cells, nodes.cap), guide))
        return None if nodes.suit(guide) else Rung(nodes.on_grid(cells, guide))

    def _changing_size(self, term: Term) -> int:
        own = self.layers.process is not None and self.own_terms((term,))
        return term.field.size if own and isinstance(term.field, NeighbourField) else 0

    # The decisions.

    @property
    def _may_project(self) -> bool:
        # Each level would have a dense Gram matrix of its own.
        if self.layers.loadings is not None and self.may_leave_projection:
            return False
        return len(self.shapes) == 1 and self.problem.control.projection != "neighbours"

    @property
    def _ends_on_data(self) -> bool:
        """Whether the nodes are the data's own, whatever the field is like."""
        apart = self.layers.process is not None and not self.layers.ties_times
        few = (self._nodes.width if apart else self.sites.distinct) <= self.policy.few_sites
        return self.full or (few and self.can_be_exact)

    @property
    def _is_costly_to_scan(self) -> bool:
        """Whether a changing field is, on the data's own nodes."""
        nodes = self._nodes.width * self.layers.times + self.layers.lasting * self.sites.distinct
        return self.layers.process is not None and nodes > self.policy.exact_sites

    @property
    def _least_ratio(self) -> float:
        """That of the components which are kept while they cost little.

        What a changing field omits adds up over its times, and the noise that hides it only as their root.
        """
        if self.can_be_exact:
            return self.policy.faint_ratio
        if self.problem.pilot:
            return self.policy.needed_ratio
        return self.policy.welcome_ratio / math.sqrt(self.layers.times)

    def _is_lossy(self, guide: Guide, demand: Demand) -> bool:
        """Whether the projection omits a share of the field that matters, or as much of the errors."""
        variance = self.variances(guide, self.shape)[0] / guide.scale
        return demand.omitted * max(variance, 1.0) > self.policy.omitted_share

    def _outgrows(self, guide: Guide, demand: Demand) -> bool:
        projections, policy = self._projections, self.policy
        if demand.needed >= min(projections.costly_rank / policy.enough, projections.cap):
            return True
        if self._is_lossy(guide, demand) and demand.omitted_gain > policy.visible_gain:
            return True
        # A grid has about two nodes to a component, but its design is sparse.
        if self.layers.process is not None:
            entries = self.problem.rows * policy.sites_to_a_node * demand.wanted
            return self.sites.planar is not None and entries > policy.dense_entries
        return (
            demand.wanted >= projections.cheap_rank and not self.sites.complete and projections.splines_suit
        )

    def _is_enough(self, fit: Guide, held: ProjectedField, rank: int) -> bool:
        # A smooth kernel may have fewer eigenvalues above rounding than were asked for.
        holds = rank <= self.policy.enough * held.size or held.subspace.exhausted
        return holds and self._projections.suits(fit, held, self.policy.suited_factor)

    def _follows_data(self, cells: float) -> bool:
        """Whether the data's own nodes are to be taken in place of a grid with so many cells."""
        nodes, ratio = self._nodes, self.policy.sites_to_a_node
        if self.sites.planar is None:
            return True
        if self.layers.process is not None:
            # The iterative solver takes far longer over a spline than over a site.
            ratio = self.policy.most_growth if nodes.are_iterated(cells) else ratio
            return nodes.affordable and nodes.width <= ratio * cells
        return nodes.affordable and (self.sites.complete or nodes.width <= ratio**2 * cells)

    # The rungs.

    @property
    def _projections(self) -> Projections:
        return Projections(self)

    @property
    def _nodes(self) -> Nodes:
        return Nodes(self, self.full)

    def _projected(self, rank: int, guide: Guide | None) -> Rung:
        """One subspace for all ranges, so that the likelihood is smooth. A tenth more functions find it."""
        rank = min(rank, self._projections.cap)
        subspace = self._projections.subspace(int(1.1 * rank) + 10, guide, careful=False).cut(rank, rank)
        effort = Effort.SCAN if guide is not None and guide.has_rivals else Effort.CLIMB
        return Rung(self._projections.terms_on(subspace), effort)

    def _on_data(self, guide: Guide | None, doubtful: bool = False) -> Rung:
        """It shows ranges that no coarser rung can, so they are scanned again where that costs little."""
        if self.layers.loadings is not None and self.may_leave_projection:
            return Rung(self._nodes.on_data(guide), Effort.SCAN if guide is None else Effort.CLIMB)
        if self.layers.process is not None:
            return Rung(self._nodes.on_data(guide), Effort.CLIMB if self._is_costly_to_scan else Effort.SCAN)
        if self.can_be_exact:
            doubtful = doubtful or guide is None or guide.has_rivals
            if len(self.shapes) == 1 and self.layers.plain:
                effort = Effort.THOROUGH if doubtful else Effort.SCAN
            else:  # each point of a scan costs several times as much
                effort = Effort.SCAN if doubtful else Effort.CLIMB
            return Rung(self._projections.terms_on(self._projections.full(guide)), effort)
        if self.full and self._has_dense_full_rank:
            check_rank(self.sites.distinct)
            return Rung(self._projections.terms_on(self._projections.full(guide)), Effort.SCAN)
        return Rung(self._nodes.on_data(guide), Effort.SCAN)

    @property
    def _has_dense_full_rank(self) -> bool:
        projection = self.problem.control.projection
        if self.problem.projected or projection != "auto":
            return projection != "neighbours"
        return self.sites.distinct * self.layers.lasting <= RANK_LIMIT
