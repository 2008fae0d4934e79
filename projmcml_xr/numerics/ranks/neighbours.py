"""Choosing the nodes of a Matérn field at full resolution, and fitting on them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ...errors import DataError
from ..control import NODE_LIMIT
from ..estimation.approximation import FLAT, Approximation
from ..estimation.search import STEP, climb, search
from ..kernels import MaternKernel
from ..keys import Lowest, cell_keys, uniforms
from ..likelihood.wide import CROWDED
from ..parameters import Theta
from ..projection.gaps import gap_nodes
from ..projection.nodes import GridBasis, SiteBasis
from ..projection.sites import SITE_SAMPLE, Box, SiteSummary, site_order
from ..rows import Array, Rows
from ..running import InMemory, Source
from ..sparse.vecchia import Conditioning
from ..terms.matern import RANGE, VARIANCE
from ..terms.neighbours import SCANNED_NODES, NeighbourField
from ..terms.shaped import Shape, mismatch
from .base import FieldSearch, Shortfall, check_nodes
from .rules import NEEDED, Rule
from .subspaces import field_at

# Neighbours by the smoothness, up to each of these, that keep the bias in log φ near 0.01. A small field
# costs little, and takes the most.
NEIGHBOURS, FEW_NODES = ((0.75, 15), (2.0, 20), (np.inf, 30)), 2000
# The sites are the nodes unless they are this many times as many as a grid needs.
SITES_TO_A_NODE = 4.0
# A grid holds the scales with this signal-to-noise ratio, and all but this much of the field's variance.
RESOLVED, UNRESOLVED = NEEDED / 2, 0.03
# It is made again if it is coarser than that by this factor, and with at most so many times the nodes.
COARSE_ENOUGH, MOST_GROWTH, MOST_GRIDS = 1.15, 8.0, 5
# The least number of nodes, and the most of a first grid.
LEAST_GRID, FIRST_GRID = 1000, 20_000
# Where many rows fill this share of a grid, its few empty cells cost less than a pass to find them.
FILLED = 0.8
# Neighbours are chosen again if the anisotropy has changed by this factor.
RESHAPED = 1.6
# Gaps get nodes at spacings of up to this many ranges.
GAP_REACH = 2.0
# A pilot has patches of about so many sites, this many sites in them, and so many scattered sites besides,
# which show the long ranges. It has at most so many rows.
PATCH, PATCHED, SCATTERED, PILOT_ROWS = 250, 3000, 800, 20_000


@dataclass(frozen=True)
class NeighbourSearch(FieldSearch):
    """From a pilot, fits on the sites, or on finer grids until one holds what the data sees."""

    sites: SiteSummary
    shape: Shape
    dimensions: int
    restricted: bool
    rehearsing: bool = False

    @property
    def possible(self) -> bool:
        return self.sites.distinct <= NODE_LIMIT or self.sites.planar is not None

    def run(self, rule: Rule) -> Approximation:
        return self.after(None, rule, trusted=False)

    def after(self, projected: Approximation | None, rule: Rule, trusted: bool) -> Approximation:
        """With "full" the nodes are the sites, however many.

        Any `projected` fit supplies a start, which needs neither a pilot nor a scan if it is `trusted`.
        """
        if rule not in ("auto", "full"):
            raise DataError(
                f"rank={rule!r} asks for a projection, and projection='neighbours' for none. Leave one out."
            )
        if rule == "full" or not self.possible:
            remedy = (
                "Thin the sites, or pass a rank."
                if rule == "auto"
                else "Use rank='auto', which takes a grid."
            )
            check_nodes(self.sites.distinct, "The field has a node for each site", remedy)
        found, trusted = (projected, True) if trusted else self._guide(projected)
        spacing = None if rule == "full" else self._spacing(found, FIRST_GRID)
        for attempt in range(MOST_GRIDS):
            start, kernel = self._start(spacing, found, projected), self._stretch(found)
            found = projected = None  # its rows and factors are as large as the next fit's
            few = self.sites.distinct <= FEW_NODES / 4
            found = climb(start) if attempt or trusted else search(start, thorough=few)[0]
            wanted = spacing and self._spacing(found, MOST_GROWTH * _field(found).size)
            resolved = spacing is None or (wanted is not None and spacing < COARSE_ENOUGH * wanted)
            if resolved and mismatch(kernel, self._stretch(found)) < np.log(RESHAPED):
                break
            spacing = spacing if resolved else wanted
        assert found is not None
        return found

    def shortfall(self, found: Approximation) -> Shortfall:
        return self._beyond(_field(found), found)

    def _beyond(self, field: NeighbourField, found: Approximation) -> Shortfall:
        """What lies beyond the finest scale of the field's nodes."""
        basis = field.basis
        if isinstance(basis, SiteBasis):
            return Shortfall()
        top, decay, rate = self._spectrum(found)
        ratio = top * (1 + (np.pi / (rate * basis.grid.spacing)) ** 2) ** -decay
        return Shortfall(float(ratio), nodes=True)

    def _guide(self, projected: Approximation | None) -> tuple[Approximation | None, bool]:
        """The pilot, which sees every scale, unless a projection of many rows agrees with it.

        It is trusted if the scans of both have found the same maximum, and no other.
        """
        pilot = self._pilot()
        if pilot is None or projected is None or self.sites.distinct <= SITE_SAMPLE:
            return pilot or projected, False
        # Patches of a smooth field show less of it than scattered rows do, as their information says.
        seen = [_information_on_variance(each) for each in (pilot, projected)]
        agree = abs(pilot.theta[RANGE] - projected.theta[RANGE]) < STEP
        trusted = agree and not pilot.rivals and not projected.rivals
        return projected if agree and seen[1] > seen[0] else pilot, trusted

    def _theta(self, guide: Approximation | None) -> Theta:
        """The field's working values in an earlier fit, or else the start."""
        given = self.problem.given.named
        first = self.starts(self.shape.parameters)
        return (
            guide.theta
            if guide
            else first | {RANGE: float(np.log(given.get(RANGE, self.sites.quartile / 2)))}
        )

    def _stretch(self, guide: Approximation | None) -> MaternKernel:
        """A kernel with the anisotropy of an earlier fit, on which the choice of neighbours rests."""
        return replace(self.shape.kernel(self._theta(guide)), nu=1)

    def _spectrum(self, found: Approximation) -> tuple[float, float, float]:
        """The signal-to-noise ratio at the frequency ω is top·(1 + ω²/rate²)^−decay: these three numbers."""
        theta, kernel = found.theta, self.shape.kernel(found.theta)
        nu, the_range = min(kernel.nu, 20.0), np.exp(theta[RANGE])
        density = found.mean_weight * self.problem.rows / self.sites.area
        stretch = 1.0 if kernel.stretch is None else np.linalg.norm(kernel.stretch, 2)
        return (
            self._variances(found)[1] * 2 * np.pi * the_range**2 * density,
            nu + 1,
            np.sqrt(2 * nu) * stretch / the_range,
        )

    def _variances(self, found: Approximation) -> tuple[float, float]:
        """The variance that the field gives a row, and that which sets how much of it the data sees."""
        variance = float(np.exp(found.theta[VARIANCE]))
        return variance, variance

    def _wanted_nodes(self, guide: Approximation) -> float:
        """How many a grid needs for what an earlier fit shows."""
        top, decay, rate = self._spectrum(guide)
        variance = self._variances(guide)[0] / guide.model.scale
        # Scales that the data cannot see matter only if together they blur the rows' law.
        reach = max((top / RESOLVED) ** (1 / decay), (variance / UNRESOLVED) ** (1 / (decay - 1)))
        return float(self.sites.area * max(reach - 1, 0) * (rate / np.pi) ** 2)

    def _spacing(self, guide: Approximation | None, most: float) -> float | None:
        """That of a grid of at most so many nodes for what the `guide` shows, or None for the sites."""
        sites, limit = self.sites, 0.9 * NODE_LIMIT
        if sites.planar is None or sites.distinct <= SITE_SAMPLE:
            return None
        nodes = FIRST_GRID if guide is None else max(self._wanted_nodes(guide), LEAST_GRID)
        if sites.distinct <= min(SITES_TO_A_NODE * nodes, limit):
            return None
        return float(np.sqrt(sites.area / min(nodes, most, limit)))

    def _start(
        self, spacing: float | None, guide: Approximation | None, projected: Approximation | None = None
    ) -> Approximation:
        """On the sites or on a grid, with the values of the `guide` if there is one.

        A grid starts from any `projected` field, since each of Newton's steps from nothing takes a pass.
        """
        problem, sites, theta = self.problem, self.sites, self._theta(guide)
        problem.runner.report("choosing neighbours")
        basis: SiteBasis | GridBasis
        gaps = sites.sites[:0]
        if spacing is None:
            distinct = self._distinct_sites()
            gaps = self._gaps(distinct, np.exp(theta[RANGE]))
            basis = SiteBasis(None, np.vstack([distinct, gaps]), False)
        else:
            filled = sites.evenness > FILLED and problem.rows > CROWDED * sites.area / spacing**2
            basis = GridBasis.over(None if filled else problem.source, sites.plane, spacing)
        reason, remedy = "The field has a node for each site or spline", "Thin the sites, or pass a rank."
        check_nodes(basis.size - len(gaps), reason, remedy)
        kernel = self.shape.kernel(theta)
        smoothness = np.inf if basis.size <= FEW_NODES else kernel.nu
        count = problem.control.neighbours or next(count for nu, count in NEIGHBOURS if smoothness <= nu)
        conditioning = Conditioning.of(
            kernel.placed(basis.nodes, basis.nodes[:1], 0.0)[0], count, problem.runner
        )
        field = NeighbourField(
            basis, conditioning, self.shape, sites.spacing, sites.box.diameter, theta[RANGE], gaps=len(gaps)
        )
        if self.restricted:
            field = replace(field, projected_off=self.restriction_of(basis))
        if guide is None:
            return self.first_guess((field,))
        old = guide.model.terms[0]
        if guide.model.passes.rows == problem.rows and isinstance(old, NeighbourField):
            own = guide.expansion.centre[problem.covariates :]
            return self.carried(guide, field, own[KDTree(old.places).query(basis.nodes)[1]])
        if projected is not None and spacing is not None and not self.restricted:
            start = self.carried(projected, field, field_at(projected, basis.nodes))
            start = replace(start, information=None, rivals=())
        else:
            start = self.first_guess((field,))
        return start.guided_by(guide)

    def _distinct_sites(self) -> Array:
        """In an order that keeps near ones together in memory."""
        sites = self.sites.sites
        if len(sites) == SITE_SAMPLE:
            sites = self.problem.source.reduce(_distinct, self.sites.box).sites
        return sites[KDTree(sites).indices]

    def _gaps(self, distinct: Array, the_range: float) -> Array:
        """Among few sites, a new one's neighbours already reach across any gap."""
        if self.rehearsing or len(distinct) <= FEW_NODES or self.sites.planar is None:
            return distinct[:0]
        chart = self.sites.plane[0]
        lengths = np.array([self.sites.spacing, GAP_REACH * the_range]) / (2 * chart.radius or 1)
        return chart.unflatten(gap_nodes(chart.flatten(distinct), *lengths))

    def _pilot(self) -> Approximation | None:
        """A fit on a few patches, which are small enough to scan, if it shows a field at all."""
        problem, sites = self.problem, self.sites
        share = min(PATCHED / sites.distinct, PILOT_ROWS / problem.rows)
        if sites.distinct <= SCANNED_NODES or share * sites.distinct < 2 * PATCH:
            return None
        rows = pilot_rows(problem.source, sites, self.dimensions, share)
        rows = replace(rows[site_order(rows, sites.box)], position=np.arange(len(rows)))
        if np.ptp(rows.response) == 0:
            return None
        small = replace(problem, source=InMemory(rows), rows=len(rows), numbered=True)
        own = SiteSummary.of(small.source, sites.box, len(rows), False)
        try:
            pilot = replace(self, problem=small, sites=own, restricted=False, rehearsing=True)
            found = search(pilot._start(None, None))[0]
        except (
            DataError,
            np.linalg.LinAlgError,
        ):  # what is wrong with a sample need not be wrong with the whole
            return None
        return found if _information_on_variance(found) > FLAT else None


def _information_on_variance(found: Approximation) -> float:
    return float(found.expansion.at(found.psi.theta).average_information(found.psi.beta, [VARIANCE])[0, 0])


def _field(found: Approximation) -> NeighbourField:
    field = found.model.terms[0]
    assert isinstance(field, NeighbourField)
    return field


def _distinct(rows: Rows, box: Box) -> Lowest:
    return Lowest.of(box.keys(rows.sites), rows.sites, rows.sites[:, :0], 2 * NODE_LIMIT)


def pilot_rows(source: Source, sites: SiteSummary, dimensions: int, share: float) -> Rows:
    """The rows at this share of the sites, in square patches, and at a few scattered ones."""
    listed = PATCH * len(sites.sites) / sites.distinct  # how many of a patch's sites the summary lists
    reach = KDTree(sites.sites).query(sites.sites[:PATCH], [2 + int(listed)])[0]
    side = 2 * np.median(reach) * (listed / (1 + int(listed))) ** (1 / dimensions)
    # The listed sites cannot place a share that holds few of them, so the pass takes more, which is then cut.
    level = max(np.quantile(_patch_levels(sites.sites, sites.box, side), share), share)
    scattered = share * SCATTERED / PATCHED
    rows = Rows.join(source.reduce(_patches, sites.box, side, level, scattered))
    lowest = np.unique(_patch_levels(rows.sites, sites.box, side))[: 1 + int(share * (sites.distinct - 1))]
    return _patches(rows, sites.box, side, lowest.max(initial=0), scattered)[0]


def _patch_levels(sites: Array, box: Box, side: float) -> Array:
    """A uniform for each site, which is nearly that of its square. Taking the lowest takes whole squares."""
    return uniforms(cell_keys((sites - box.lower) / side + 0.3719), 0) + 1e-9 * uniforms(box.keys(sites), 0)


def _patches(rows: Rows, box: Box, side: float, level: float, share: float) -> list[Rows]:
    scattered = uniforms(box.keys(rows.sites), 1) < share
    return [rows[scattered | (_patch_levels(rows.sites, box, side) <= level)]]
