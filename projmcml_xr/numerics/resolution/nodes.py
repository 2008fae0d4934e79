"""The rungs on which a Matérn field has its full resolution: on its sites, on its visits, or on a grid."""

from dataclasses import dataclass, replace

import numpy as np

from ..bases.nodes import GridBasis, SiteBasis, VisitBasis
from ..control import NODE_LIMIT, ROUGH_NODE_LIMIT
from ..extensions.visits import placed
from ..likelihood.wide import CROWDED
from ..parameters import Theta
from ..priors.neighbours import NeighbourField
from ..priors.shapes import Shape, mismatch
from ..priors.visits import VisitedField, step_length
from ..projection.gaps import gap_nodes
from ..rows import Array
from ..sparse.complete import Complete
from ..sparse.vecchia import Conditioning
from ..terms.base import Term
from .guide import Guide
from .ladder import Shortfall, check_nodes
from .points import PointLadder
from .stations import economised, has_enough_neighbours, stand_for_sites


@dataclass(frozen=True)
class Spectrum:
    """A field's signal-to-noise ratio at the frequency ω, which is top·(1 + ω²/rate²)^−decay."""

    top: float
    rate: float
    decay: float

    def at(self, frequency: Array | float) -> Array:
        return self.top * (1 + np.square(frequency / self.rate)) ** -self.decay


@dataclass(frozen=True)
class Nodes:
    """Builds them for a ladder. With `full`, they are exact for as long as that can be afforded."""

    ladder: PointLadder
    full: bool = False

    # Nodes that follow the data.

    @property
    def visits(self) -> int:
        return self.ladder.survey.count_visits(self.ladder.layers)

    @property
    def revisited(self) -> bool:
        """Whether every site is to have a node at every time. Otherwise only the visits do.

        The iterative solver needs that, and has room for many nodes that lack a row.
        """
        ladder, policy = self.ladder, self.ladder.policy
        too_many = self.are_iterated(self.visits / ladder.layers.times)
        to_a_visit = policy.most_growth if too_many else policy.repeats
        return ladder.sites.distinct * ladder.layers.times <= to_a_visit * self.visits

    @property
    def width(self) -> float:
        """How many there are at each time."""
        return self.ladder.sites.distinct if self.revisited else self.visits / self.ladder.layers.times

    @property
    def cap(self) -> float:
        """The most nodes at each time. A grid's edges and a field's gaps need some room beside them."""
        ladder = self.ladder
        if not ladder.may_iterate:
            return self._sparse_cap
        # Nodes far beyond a time's rows would cost much, and show nothing.
        useful = ladder.policy.sites_to_a_node * ladder.problem.rows / ladder.layers.times
        useful = max(useful, self._sparse_cap, ladder.sites.distinct if self.revisited else 0)
        return ladder.problem.control.max_rank or min(
            useful, 0.9 * NODE_LIMIT / (1 + ladder.layers.lasting) ** 2
        )

    @property
    def _sparse_cap(self) -> float:
        ladder, layers = self.ladder, self.ladder.layers
        allowed = 0.9 * NODE_LIMIT / (layers.times if layers.process else layers.lasting**2)
        return ladder.problem.control.max_rank or min(ladder.tied_cap or allowed, ladder.most_seen)

    @property
    def affordable(self) -> bool:
        """Whether the nodes may follow the data."""
        cap = self.cap
        if self._is_lone_and_rough and self.ladder.problem.control.max_rank is None:
            cap = min(0.9 * ROUGH_NODE_LIMIT, self.ladder.most_seen)
        return self._suit_sparse_solver(self.width) or (self.revisited and self.width <= cap)

    @property
    def _is_lone_and_rough(self) -> bool:
        ladder, (roughest, fewest) = self.ladder, self.ladder.policy.neighbours[0]
        if not ladder.layers.plain or ladder.layers.restricted:
            return False
        if any(term.basis.form.eliminable for term in ladder.problem.terms):
            return False
        rough = any(each.nu is not None and each.nu <= roughest for each in ladder.shapes)
        return rough and (ladder.problem.control.neighbours or fewest) <= fewest

    def _suit_sparse_solver(self, width: float) -> bool:
        """For so many at each time. A few thousand in all cost no more than its cap does."""
        ladder = self.ladder
        few = width * ladder.layers.times <= ladder.policy.scanned_nodes
        return width <= self._sparse_cap or (few and ladder.problem.control.max_rank is None)

    def are_iterated(self, width: float) -> bool:
        """Whether so many at each time would go to the iterative solver."""
        return self.ladder.may_iterate and not self._suit_sparse_solver(width)

    @property
    def exact(self) -> bool:
        """Whether a changing field on them would need no neighbours."""
        process = self.ladder.layers.process
        if self.revisited or process is None:
            return self._are_exact(np.array([self.ladder.sites.distinct]), visits=False)
        blocks = np.array([self.visits]) if process.linked else np.full(process.count, self.width)
        return self._are_exact(blocks, visits=True)

    def check_count(self) -> None:
        """Refuse more than the limit."""
        ladder, layers = self.ladder, self.ladder.layers
        if layers.process is None or (ladder.may_iterate and self.revisited):
            remedy = (
                "Use rank='auto', which takes a grid." if self.full else "Thin the sites, or pass a rank."
            )
            limit = ROUGH_NODE_LIMIT if self._is_lone_and_rough else NODE_LIMIT
            check_nodes(ladder.sites.distinct, "The field has a node for each site", remedy, limit)
        else:
            reason = "The field has a node for each site at each of its times"
            check_nodes(int(self.width * layers.times), reason, "Merge times, or pass a rank.")

    def on_data(self, guide: Guide | None) -> tuple[Term, ...]:
        ladder, layers, theta = self.ladder, self.ladder.layers, self.ladder.theta_after(guide)
        self.check_count()
        ladder.problem.runner.report("choosing neighbours")
        visited = None if self.revisited else self._visited(theta)
        if visited is not None and not layers.lasting:
            return ladder.terms_of(visited, visited)
        sites = ladder.survey.distinct_sites
        if guide is not None and visited is not None and not visited.process.linked:
            asked = self.full or ladder.problem.control.neighbours is not None
            thin = not asked and len(sites) + visited.size > ladder.policy.few_nodes
            sites, visited = economised(ladder, sites, visited, guide, thin)
        gaps = self._gaps(sites, theta)
        field = self._field_on(SiteBasis(None, np.vstack([sites, gaps]), False), theta)
        return ladder.terms_of(replace(field, gaps=len(gaps)), visited)

    def _gaps(self, sites: Array, theta: Theta) -> Array:
        ladder, summary = self.ladder, self.ladder.sites
        if ladder.layers.process or len(sites) <= ladder.policy.few_nodes or summary.planar is None:
            return sites[:0]
        chart = summary.plane[0]
        longest = np.exp(max(theta[each.range_name] for each in ladder.shapes))
        lengths = np.array([summary.spacing, ladder.policy.gap_reach * longest]) / (2 * chart.radius or 1)
        return chart.unflatten(gap_nodes(chart.flatten(sites), *lengths))

    def _visited(self, theta: Theta) -> VisitedField:
        ladder, process = self.ladder, self.ladder.layers.process
        assert process is not None
        visits, log_range = ladder.survey.visits(ladder.layers), theta[ladder.shape.range_name]
        step = self._step_length(theta)
        places = placed(
            visits, visits[0], ladder.reference_kernel(theta), log_range, step / np.exp(log_range)
        )
        run = np.zeros(len(visits)) if process.linked else visits[:, -1]  # independent times are runs apart
        ends = np.append(np.flatnonzero(np.diff(run)) + 1, len(visits))
        conditioning = self._conditioning(places, ends, theta, visits=True)
        if isinstance(conditioning, Conditioning):
            conditioning = conditioning.within(run)
        basis = VisitBasis(None, visits, False, ladder.layers.time_column, step)
        return VisitedField(
            basis, conditioning, chosen_at=theta, process=process, log_range=log_range, **ladder.description
        )

    def _step_length(self, theta: Theta) -> float:
        """The distance that one step in time counts as."""
        ladder, the_range = self.ladder, float(np.exp(theta[self.ladder.shape.range_name]))
        assert ladder.layers.process is not None
        return the_range * step_length(ladder.layers.process, theta, ladder.sites.box.diameter / the_range)

    # Grids.

    def wanted_cells(self, guide: Guide) -> float:
        """How many a grid needs for what an earlier fit shows."""
        ladder, policy, found = self.ladder, self.ladder.policy, []
        for shape in ladder.shapes:
            spectrum, variance = self._spectrum(guide, shape), ladder.variances(guide, shape)[0] / guide.scale
            # Splines hold their finest scales only in part, so they reach to half the ratio that is needed.
            seen = (2 * spectrum.top / policy.needed_ratio) ** (1 / spectrum.decay)
            if ladder.rougher and seen > 1:
                tried = np.geomspace(1, seen)
                ratios = self._seen(guide, spectrum, spectrum.rate * np.sqrt(tried - 1))
                seen = tried[ratios >= policy.needed_ratio / 2].max(initial=1)
            blurring = (variance / policy.omitted_variance) ** (1 / (spectrum.decay - 1))
            found.append(ladder.sites.area * max(seen - 1, blurring - 1, 0) * (spectrum.rate / np.pi) ** 2)
        return float(max(*found, self.least_cells))

    @property
    def least_cells(self) -> float:
        policy = self.ladder.policy
        return policy.first_rank if self.ladder.layers.process else policy.few_nodes / 2

    def cells_of(self, grid: GridBasis) -> float:
        return self.ladder.sites.area / grid.grid.spacing**2

    def on_grid(self, cells: float, guide: Guide | None) -> tuple[Term, ...]:
        """With about so many cells, or fewer if the splines around its edges would take it past the cap."""
        ladder, sites = self.ladder, self.ladder.sites
        ladder.problem.runner.report("choosing neighbours")
        crowded = ladder.problem.rows > CROWDED * cells or ladder.layers.process is not None
        source = None if crowded and sites.evenness > ladder.policy.filled_share else ladder.survey.source
        grid = GridBasis.over(source, sites.plane, np.sqrt(sites.area / cells))
        while grid.size > self.cap and grid.grid.cells.max() > 1:
            cells *= 0.95 * self.cap / grid.size
            grid = GridBasis.over(source, sites.plane, np.sqrt(sites.area / cells))
        return ladder.terms_of(self._field_on(grid, ladder.theta_after(guide)))

    def shortfall(self, fit: Guide, field: NeighbourField) -> Shortfall:
        """What lies beyond the finest scale of the nodes."""
        if not isinstance(field.basis, GridBasis):
            return Shortfall()
        finest = np.pi / field.basis.grid.spacing
        spectra = (self._spectrum(fit, each) for each in self.ladder.shapes)
        ratio = sum(self._seen(fit, each, finest) for each in spectra)
        tied = self.ladder.layers.ties_times
        return Shortfall(float(ratio), capped=tied, nodes=not tied)

    def _seen(self, guide: Guide, spectrum: Spectrum, frequency: Array | float) -> Array:
        """Its ratio to the noise and any rougher fields together."""
        others = (
            Nodes(each)._spectrum(guide, shape) for each in self.ladder.rougher for shape in each.shapes
        )
        return spectrum.at(frequency) / (1 + sum(each.at(frequency) for each in others))

    def _spectrum(self, guide: Guide, shape: Shape) -> Spectrum:
        ladder, kernel = self.ladder, shape.kernel(guide.theta)
        nu, the_range = min(kernel.nu, 20.0), np.exp(guide.theta[shape.range_name])
        density = guide.mean_weight * ladder.problem.rows / ladder.sites.area
        stretch = 1.0 if kernel.stretch is None else np.linalg.norm(kernel.stretch, 2)
        top = ladder.variances(guide, shape)[1] * 2 * np.pi * the_range**2 * density
        return Spectrum(top, np.sqrt(2 * nu) * stretch / the_range, nu + 1)

    # Neighbours.

    def suit(self, fit: Guide) -> bool:
        """Whether the values for which the fit's neighbours were chosen are near enough to its own."""
        ladder, gaps = self.ladder, [0.0]
        for field in (term.field for term in ladder.own_terms(fit.terms)):
            if not isinstance(field, NeighbourField):
                continue
            merged = (
                type(field.basis) is SiteBasis
                and not self.revisited
                and field.size < len(ladder.survey.distinct_sites)
            )
            if merged and not stand_for_sites(ladder, field.sites, fit):
                return False
            if isinstance(field.conditioning, Complete):
                continue
            if (
                isinstance(field, VisitedField)
                and not field.process.linked
                and not has_enough_neighbours(ladder, field, fit)
            ):
                return False
            both = field.chosen_at, fit.theta
            gaps.append(mismatch(*(replace(ladder.shape.kernel(each), nu=1) for each in both)))
            if isinstance(field, VisitedField) and field.process.linked:
                gaps.append(abs(np.log(self._step_length(both[0]) / self._step_length(both[1]))))
        return bool(max(gaps) < np.log(ladder.policy.suited_factor))

    def _field_on(self, basis: SiteBasis | GridBasis, theta: Theta) -> NeighbourField:
        ladder = self.ladder
        places = ladder.reference_kernel(theta).placed(basis.nodes, basis.nodes[:1], 0.0)[0]
        # A grid's splines are never exact anyway.
        ends = np.array([basis.size]) if isinstance(basis, SiteBasis) else None
        conditioning = self._conditioning(places, ends, theta, visits=False)
        log_range = theta[ladder.shape.range_name]
        return NeighbourField(basis, conditioning, chosen_at=theta, log_range=log_range, **ladder.description)

    def _conditioning(
        self, places: Array, ends: Array | None, theta: Theta, visits: bool
    ) -> Conditioning | Complete:
        """For nodes that fall into independent runs with these `ends`."""
        ladder, policy, runner = self.ladder, self.ladder.policy, self.ladder.problem.runner
        if ends is not None and self._are_exact(np.diff(ends, prepend=0), visits):
            return Complete(ends, Conditioning.of(places, 1, runner).sequence)
        through_time = visits and ends is not None and len(ends) == 1
        if through_time and len(places) <= policy.scanned_nodes:
            count = policy.neighbours_in_time
        else:
            roughest = min(each.kernel(theta).nu for each in ladder.shapes)
            nu = np.inf if through_time or len(places) <= policy.few_nodes else roughest
            count = next(count for most, count in policy.neighbours if nu <= most)
            # A smooth field on few nodes has exact factors, for which further neighbours would cost much.
            if ladder.layers.process and not visits and (nu < 1 or len(places) > policy.scanned_nodes):
                count = max(count, self._neighbours_for_rows)
        return Conditioning.of(places, ladder.problem.control.neighbours or count, runner)

    @property
    def _neighbours_for_rows(self) -> int:
        """Many times shrink the standard errors, and the neighbours' bias must shrink with them."""
        policy = self.ladder.policy
        growth = np.log(self.ladder.problem.rows / policy.unbiased_rows)
        return round(policy.neighbours[0][1] + policy.further_neighbours * growth)

    def _are_exact(self, runs: Array, visits: bool) -> bool:
        """For independent runs of these sizes."""
        policy, control = self.ladder.policy, self.ladder.problem.control
        if control.neighbours or control.projection == "neighbours":
            return False
        most = policy.exact_visits if visits else policy.exact_sites / 2
        return bool(np.linalg.norm(runs) <= most or (self.full and runs.max() <= policy.full_nodes))
