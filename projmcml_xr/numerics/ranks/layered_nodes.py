"""Choosing the nodes of a Matérn field that changes over time, or that carries varying coefficients.

The nodes follow the data if they are few, or if a grid would need nearly as many. They are then the sites at
every time if most sites are visited each time, and otherwise the visits. Larger data is first fitted on a
coarse grid, which is refined until it holds what the data sees, or costs too much.
"""

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...errors import DataError
from ..control import NODE_LIMIT
from ..estimation.approximation import Approximation
from ..estimation.expansion import Expansion
from ..estimation.search import climb, search
from ..keys import Lowest, scramble, uniforms
from ..parameters import Theta
from ..projection.nodes import GridBasis, SiteBasis
from ..projection.sites import SITE_SAMPLE, Box, site_order
from ..rows import Array, Rows
from ..running import InMemory
from ..sparse.complete import Complete
from ..sparse.vecchia import Conditioning
from ..terms.base import Term
from ..terms.layer import field_of
from ..terms.matern import RANGE
from ..terms.neighbours import SCANNED_NODES, NeighbourField
from ..terms.shaped import mismatch
from ..terms.visits import VisitBasis, VisitedField, pace, placed
from .base import Shortfall, check_nodes
from .layered_areas import refuse_aic
from .layered_projection import LayeredProjectionSearch
from .layers import Layers, layered_start
from .neighbours import (
    COARSE_ENOUGH,
    FEW_NODES,
    FILLED,
    MOST_GRIDS,
    MOST_GROWTH,
    NEIGHBOURS,
    RESHAPED,
    NeighbourSearch,
)
from .rules import Rule

# Up to the first number of nodes, a term's exact precision costs no more than one by neighbours. With
# rank="full" it is taken up to the second.
EXACT_NODES, FULL_NODES = 400, 3000
# Neighbours screen far less well in space and time than in space, and their factor is nearly dense anyway. So
# correlated visits are exact up to the first number, and then have so many neighbours while they are few.
EXACT_VISITS, NEIGHBOURS_IN_TIME = 1200, 50
# Beyond this many nodes in all, the range is scanned with this many neighbours.
SKETCHED_NODES, SKETCH_NEIGHBOURS = 800, 6
# Every site has a node at every time if that makes no more than this many for each visit.
NODES_TO_A_VISIT = 1.5
# The range is scanned on a grid of the first number of cells, and no final grid has fewer than the second.
SCANNED_GRID, COARSE_GRID = 45, 100
# The nodes follow the data while they are at most so many times a grid's.
DATA_TO_A_NODE = 2.0
# A grid that is too large keeps at most this share of its cells at each try.
SHRINKING = 0.95
# With over twice this many rows, the first grid is fitted to about so many.
PILOT_ROWS = 40_000


@dataclass(frozen=True)
class LayeredSearch(NeighbourSearch):
    """Leaves the fit to a projection if one is asked for, or if neither kind of node would serve."""

    layers: Layers = field(kw_only=True)

    def run(self, rule: Rule) -> Approximation:
        refuse_aic(rule)
        if isinstance(rule, int) and rule >= self.sites.distinct:
            rule = "full"
        if self._projects(rule):
            return self._projection.run(rule)
        found, cells = None, None
        if rule == "auto" and not self._few:
            found = self._coarse()
            cells = self._cells(found, np.inf if self._rehearsed else MOST_GROWTH * COARSE_GRID)
        sketched = False
        for _ in range(MOST_GRIDS):
            if cells is None and not sketched:
                found, sketched = self._sketch(found), True
            start, chosen = self._start_on(cells, found, rule == "full"), self._theta(found)
            scanned, found = found is None, None  # its rows and factors are as large as the next fit's
            found = search(start)[0] if scanned else climb(start)
            wanted = cells and self._cells(found, MOST_GROWTH * cells)
            resolved = cells is None or (wanted is not None and wanted < COARSE_ENOUGH**2 * cells)
            if resolved and self._suits(found, chosen):
                break
            cells = cells if resolved else wanted
        assert found is not None
        return found

    def shortfall(self, found: Approximation) -> Shortfall:
        own = field_of(found.model.terms[0])
        if not isinstance(own, NeighbourField):
            return self._projection.shortfall(found)
        missed = self._beyond(own, found)
        return replace(missed, nodes=missed.nodes and self.layers.slice_cap is None, capped=True)

    # The choice.

    @property
    def _projection(self) -> LayeredProjectionSearch:
        layout = self.problem, self.sites, self.shape, self.dimensions, self.restricted
        return LayeredProjectionSearch(*layout, layers=self.layers)

    def _projects(self, rule: Rule) -> bool:
        control, asked = self.problem.control, rule not in ("auto", "full")
        if asked and control.projection == "neighbours":
            raise DataError(
                f"rank={rule!r} asks for a projection, and projection='neighbours' for none. Leave one out."
            )
        asked |= rule == "auto" and control.projection not in ("auto", "neighbours")
        if asked and control.neighbours is not None:
            raise DataError(
                "Control's neighbours has no effect on a projection. Leave it out, or leave out the rank."
            )
        stuck = self.sites.planar is None and not self._affordable and control.projection == "auto"
        return asked or (rule == "auto" and stuck)

    @cached_property
    def _visits(self) -> int:
        """How many there are, estimated from the lowest of their hashes if they are many."""
        if self.layers.process is None:
            return self.sites.distinct
        keys = self.problem.source.reduce(_visits, self.sites.box, self.layers.time_column, SITE_SAMPLE).keys
        if len(keys) < SITE_SAMPLE:
            return len(keys)
        return min(self.problem.rows, round(len(keys) * 2.0**64 / float(keys[-1])))

    @property
    def _repeated(self) -> bool:
        return self.sites.distinct * self.layers.times <= NODES_TO_A_VISIT * self._visits

    @property
    def _width(self) -> float:
        """The nodes at each time, if they follow the data."""
        return self.sites.distinct if self._repeated else self._visits / self.layers.times

    @property
    def _cap(self) -> float:
        """The most nodes at each time."""
        layers = self.layers
        allowed = 0.9 * NODE_LIMIT / (layers.times if layers.process else layers.lasting**2)
        return self.problem.control.max_rank or layers.slice_cap or allowed

    @property
    def _affordable(self) -> bool:
        """Whether the nodes may follow the data. A few thousand in all cost no more than the cap does."""
        few = self._width * self.layers.times <= SCANNED_NODES and self.problem.control.max_rank is None
        return few or self._width <= self._cap

    @property
    def _few(self) -> bool:
        """Whether the nodes follow the data, whatever the field is like."""
        few = self._width <= DATA_TO_A_NODE * COARSE_GRID or self._visits <= SCANNED_NODES / 2
        return self.sites.planar is None or (few and self._affordable)

    @property
    def _rehearsed(self) -> bool:
        return self.problem.rows > 2 * PILOT_ROWS

    def _cells(self, guide: Approximation, most: float) -> float | None:
        """Those of a grid for what the `guide` shows, up to `most`; or None if the nodes follow the data."""
        wanted = max(self._wanted_nodes(guide), COARSE_GRID)
        if self._width <= DATA_TO_A_NODE * wanted and self._affordable:
            return None
        return min(wanted, most, self._cap)

    def _variances(self, found: Approximation) -> tuple[float, float]:
        return self.layers.variances(found)

    def _theta(self, guide: Approximation | None) -> Theta:
        process = self.layers.process
        return {**self.starts(process.parameters if process else ()), **super()._theta(guide)}

    def _suits(self, found: Approximation, chosen: Theta) -> bool:
        """Whether the values at which the neighbours were `chosen` are near enough to the fit's."""
        fields = [field_of(term) for term in found.model.terms if term.spatial]
        if all(isinstance(each.conditioning, Complete) for each in fields):
            return True
        gap = mismatch(*(replace(self.shape.kernel(each), nu=1) for each in (chosen, found.theta)))
        process = self.layers.process
        if process is not None and process.linked and any(isinstance(each, VisitedField) for each in fields):
            before, after = (self._pace(each) * np.exp(each[RANGE]) for each in (chosen, found.theta))
            gap = max(gap, abs(np.log(after / before)))
        return gap < np.log(RESHAPED)

    def _pace(self, theta: Theta) -> float:
        assert self.layers.process is not None
        return pace(self.layers.process, theta, self.sites.box.diameter / np.exp(theta[RANGE]))

    # The fits.

    def _coarse(self) -> Approximation:
        """The highest maximum on the first grid, for a sample of the rows if there are many."""
        problem, cells = self.problem, SCANNED_GRID
        if self._rehearsed:
            rows = Rows.join(problem.source.reduce(_thinned, self.sites.box, PILOT_ROWS / problem.rows))
            rows = replace(rows[site_order(rows, self.sites.box)], position=np.arange(len(rows)))
            small = replace(problem, source=InMemory(rows), rows=len(rows))
            # What is wrong with a sample need not be wrong with the whole.
            with contextlib.suppress(DataError, np.linalg.LinAlgError):
                return search(replace(self, problem=small, restricted=False)._start_on(cells, None, False))[0]
        return search(self._start_on(cells, None, False))[0]

    def _sketch(self, guide: Approximation | None) -> Approximation | None:
        """The highest maximum with few neighbours, which is ten times quicker to find, if that matters."""
        control = self.problem.control
        if self._visits + self.layers.lasting * self.sites.distinct <= SKETCHED_NODES:
            return guide
        rough = replace(self.problem, control=replace(control, neighbours=SKETCH_NEIGHBOURS))
        start = replace(self, problem=rough)._start_on(None, guide, False)
        return search(start)[0] if guide is None or start.model.size <= SCANNED_NODES else climb(start)

    def _start_on(self, cells: float | None, guide: Approximation | None, full: bool) -> Approximation:
        self.problem.runner.report("choosing neighbours")
        theta = self._theta(guide)
        if cells is not None:
            terms = self.layers.terms(self._field_on(self._grid(cells), theta, False))
        else:
            reason = "The field has a node for each site at each of its times"
            check_nodes(int(self._width * self.layers.times), reason, "Merge times, or pass a rank.")
            visited = None if self._repeated else self._visited(theta, full)
            if visited is not None and not self.layers.lasting:
                terms = (visited,)
            else:
                sites = SiteBasis(None, self._distinct_sites(), False)
                terms = self.layers.terms(self._field_on(sites, theta, full), visited)
        start = layered_start(self, terms, self.restricted, guide)
        return start if guide is None else _carried(start, guide)

    def _grid(self, cells: float) -> GridBasis:
        """With about so many cells, or fewer if the splines around its edges would take it past the cap."""
        source = None if self.sites.evenness > FILLED else self.problem.source
        while True:
            grid = GridBasis.over(source, self.sites.plane, np.sqrt(self.sites.area / cells))
            if grid.size <= self._cap or grid.grid.cells.max() == 1:
                return grid
            cells *= min(self._cap / grid.size, SHRINKING)

    def _field_on(self, basis: SiteBasis | GridBasis, theta: Theta, full: bool) -> NeighbourField:
        places = self.shape.kernel(theta).placed(basis.nodes, basis.nodes[:1], 0.0)[0]
        ends = np.array([basis.size])
        conditioning = self._conditioning(places, ends, theta, full, isinstance(basis, GridBasis))
        return NeighbourField(basis, conditioning, self.shape, *self._extent, theta[RANGE])

    def _visited(self, theta: Theta, full: bool) -> VisitedField:
        process, column, step = self.layers.process, self.layers.time_column, self._pace(theta)
        assert process is not None
        nodes = self.problem.source.reduce(_visits, self.sites.box, column, 2 * NODE_LIMIT).sites
        nodes = nodes[KDTree(nodes[:, :-1]).indices]
        nodes = nodes[np.argsort(nodes[:, -1], kind="stable")]
        times = nodes[:, -1] * (not process.linked)
        places = placed(nodes, nodes[0], self.shape.kernel(theta), theta[RANGE], step)
        ends = np.append(np.flatnonzero(np.diff(times)) + 1, len(nodes))
        conditioning = self._conditioning(places, ends, theta, full)
        if isinstance(conditioning, Conditioning):  # independent times need no neighbours in each other
            index = conditioning.index
            index = np.where(times[index] == times[:, None], index, index[:, :1])
            index[:, 1:] = np.take_along_axis(
                index[:, 1:], np.argsort(index[:, 1:] == index[:, :1], axis=1, kind="stable"), 1
            )
            conditioning = Conditioning(index, conditioning.sequence)
        basis = VisitBasis(None, nodes, False, column, step * float(np.exp(theta[RANGE])))
        return VisitedField(basis, conditioning, self.shape, *self._extent, theta[RANGE], process=process)

    @property
    def _extent(self) -> tuple[float, float]:
        return self.sites.spacing, self.sites.box.diameter

    def _conditioning(
        self, places: Array, ends: Array, theta: Theta, full: bool, grid: bool = False
    ) -> Conditioning | Complete:
        """For nodes that fall into independent runs with these `ends`. A grid's are never exact anyway."""
        control, runner = self.problem.control, self.problem.runner
        through_time = places.shape[1] > len(self.sites.box.lower) and len(ends) == 1
        few = len(places) <= (EXACT_VISITS if through_time else EXACT_NODES)
        exact = few or (full and np.diff(ends, prepend=0).max() <= FULL_NODES)
        if exact and not (grid or control.neighbours or control.projection == "neighbours"):
            return Complete(ends, Conditioning.of(places, 1, runner).sequence)
        nu = np.inf if through_time or self._visits <= FEW_NODES else self.shape.kernel(theta).nu
        count = next(count for most, count in NEIGHBOURS if nu <= most)
        count = NEIGHBOURS_IN_TIME if through_time and len(places) <= SCANNED_NODES else count
        return Conditioning.of(places, control.neighbours or count, runner)


def _carried(start: Approximation, guide: Approximation) -> Approximation:
    """The start with the guide's β, and with each coefficient at the value of the guide's nearest."""
    p, parts = len(start.psi.beta), [guide.psi.beta]
    values = np.split(guide.expansion.centre[p:], np.cumsum([term.size for term in guide.model.terms]))
    for new, old, own in zip(start.model.terms, guide.model.terms, values, strict=False):
        parts.append(own[KDTree(_places(old)).query(_places(new))[1]] if new.spatial else own)
    # A row's cavity does not depend on the nodes.
    same = start.model.matchable and guide.model.passes.rows == start.model.passes.rows
    expansion = Expansion(start.model, np.concatenate(parts), guide.expansion.cavities if same else None)
    return Approximation(expansion, replace(start.psi, beta=parts[0]), rivals=guide.rivals)


def _places(term: Term) -> Array:
    """With any times far apart, in a unit that all terms share."""
    places, own = term.places, field_of(term)
    assert places is not None
    if places.shape[1] == own.sites.shape[1]:
        return places
    return np.column_stack([places[:, :-1], places[:, -1] * (1e3 * own.diameter / places[:, -1].max())])


def _visits(rows: Rows, box: Box, column: int, limit: int) -> Lowest:
    times = rows.inputs[:, column] + 0.0
    keys = scramble(box.keys(rows.sites) ^ scramble(times.view(np.uint64)))
    return Lowest.of(keys, np.column_stack([rows.sites, times]), rows.sites[:, :0], limit)


def _thinned(rows: Rows, box: Box, share: float) -> list[Rows]:
    keys = box.keys(rows.sites)
    for column in rows.inputs.T:
        keys = scramble(keys ^ (column + 0.0).view(np.uint64))
    return [rows[uniforms(keys, 0) < share]]
