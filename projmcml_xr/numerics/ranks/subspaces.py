"""Building a subspace for a Matérn field: its projection, its reference range, and a first guess on it."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ..estimation.approximation import Approximation
from ..kernels import MaternKernel
from ..likelihood.wide import is_wide
from ..projection.bases import SPARSE_REPEATS
from ..projection.products import Correlation
from ..projection.projections import Projection
from ..projection.sites import SITE_SAMPLE, SiteSummary
from ..projection.subspace import KNOT_STEP, Subspace
from ..rows import Array
from ..terms.layer import field_of
from ..terms.matern import RANGE, MaternField
from ..terms.shaped import Shape, ShapedField, mismatch
from .base import FieldSearch

# Up to this many sites the exact projection takes seconds, and serves where eigenvectors themselves matter.
EXACT_SITES = 5000
# Where any good span will do, splines or landmarks are cheaper from so many sites to each of their nodes.
SITES_TO_A_SPLINE, SITES_TO_A_LANDMARK = 1.5, 2.0
# From this many sites the range is first scanned on landmarks, since each range costs sites² on the exact
# projection.
LANDMARK_SCAN_SITES = 1200


@dataclass(frozen=True)
class Subspaces(FieldSearch):
    """What the rules for a rank build with."""

    sites: SiteSummary
    shape: Shape
    dimensions: int
    restricted: bool

    @property
    def _cap(self) -> int:
        """The most that a rule may choose."""
        repeats = self.sites.rows >= SPARSE_REPEATS * self.sites.distinct and not self._written_out
        dense = self._projection_name == "landmarks" or (self._projection_name == "exact" and not repeats)
        return min(self.affordable_rank(dense), self.sites.distinct)

    @property
    def _written_out(self) -> bool:
        terms = self.problem.terms
        return any(term.integrated for term in terms) or is_wide(tuple(term.basis for term in terms))

    @property
    def _projection_name(self) -> str:
        """The cheapest projection that suits the sites."""
        sites, chosen = self.sites, self.problem.control.projection
        if chosen == "splines" and (
            sites.planar is None or any(each.integrated for each in self.problem.terms)
        ):
            raise DataError("Splines need two coordinates of regional extent and no nugget. Use landmarks.")
        if chosen == "exact" and sites.distinct >= SITE_SAMPLE:
            raise DataError(
                f"The exact projection takes fewer than {SITE_SAMPLE:,} sites. Use projection='auto'."
            )
        if chosen != "auto":
            return chosen
        return "exact" if sites.distinct <= EXACT_SITES else "splines" if self._gridded else "landmarks"

    @property
    def _gridded(self) -> bool:
        """Whether splines are cheaper than landmarks.

        A grid over clustered sites wastes its nodes, but landmarks cost rows times nodes on every pass. So
        the more rows there are, the less evenly they need lie.
        """
        least = float(np.interp(np.log10(self.sites.rows), [4.7, 5.3, 7], [0.45, 0.12, 0.05]))
        return self.sites.planar is not None and not self._written_out and self.sites.evenness > least

    def _way(self, size: int, projection: Projection) -> str:
        """The projection for one subspace. The exact one costs the square of the sites, for each range."""
        sites, name = self.sites, self._projection_name
        free = self.problem.control.projection == "auto" and not projection.careful
        if name != "exact" or not free or sites.distinct < LANDMARK_SCAN_SITES:
            return name
        if self._gridded:
            return "splines" if sites.distinct >= SITES_TO_A_SPLINE * projection.spline_nodes(size) else name
        few = sites.distinct >= SITES_TO_A_LANDMARK * projection.landmark_nodes(size)
        return "landmarks" if few and sites.rows < SPARSE_REPEATS * sites.distinct else name

    def _projection(self, careful: bool, previous: Approximation | None) -> Projection:
        kernel = self._kernel_after(previous)
        return Projection(self.problem.source, self.sites, kernel, self.problem.runner, careful)

    def _subspace(
        self, size: int, log_range: float, careful: bool, previous: Approximation | None
    ) -> Subspace:
        self.problem.runner.report("projecting")
        self.problem.runner.expect(size)
        projection = self._projection(careful, previous)
        ways = {"exact": projection.exact, "landmarks": projection.landmarks, "splines": projection.splines}
        return ways[self._way(size, projection)](size, self._reference(log_range))

    def _oversampled(self, rank: int, previous: Approximation | None) -> Subspace:
        """A subspace with functions to spare, so that the leading `rank` can change with the range.

        They do not follow a shape that is being estimated. Eigenvectors would swap places along every one of
        its parameters, and the search would end on a kink. They stay those of a kernel near the estimate.
        """
        size, fixed = with_spares(rank), self.problem.fixed.named
        still = RANGE in fixed or any(each.name not in fixed for each in self.shape.parameters)
        subspace = self._subspace(size, self._range_after(previous), True, previous)
        return subspace.cut(rank if still else size, rank)

    def _kernel_after(self, previous: Approximation | None) -> MaternKernel:
        """The kernel with which to build: near an earlier fit's, or else near the start."""
        first = self.starts(self.shape.parameters)
        theta = {name: previous.theta[name] for name in first} if previous else first
        return self.shape.reference(theta, self.problem.fixed.named)

    def _range_after(self, previous: Approximation | None) -> float:
        """The log range of an earlier fit, or a little below the paper's guess, which tends to be long."""
        given = self.problem.given.named
        return (
            previous.theta[RANGE] if previous else float(np.log(given.get(RANGE, 0.7 * self.sites.quartile)))
        )

    def _reference(self, log_range: float) -> float:
        """The range at which to build, on a coarse scale that rounding in an estimate does not move."""
        if RANGE in self.problem.fixed.named:
            return float(np.log(self.problem.fixed.named[RANGE]))
        whole, step = np.log(self.sites.breadth), KNOT_STEP / 2
        # Below the spacing R is nearly the identity, and beyond the domain its eigenvectors stop changing.
        log_range = np.clip(log_range, min(np.log(self.sites.spacing), whole), whole)
        return float(whole + step * np.round((log_range - whole) / step))

    def _suits(self, found: Approximation, factor: float) -> bool:
        """Whether the subspace was built within this factor of the fit's range and shape."""
        subspace = projected_field(found).subspace
        gap = abs(self._reference(found.theta[RANGE]) - subspace.log_range)
        return max(gap, mismatch(self._kernel_after(found), subspace.kernel)) < np.log(factor)

    def _field_on(self, subspace: Subspace) -> MaternField:
        layout = subspace, self.sites.spacing, self.sites.box.diameter
        return ShapedField(*layout, shape=self.shape) if self.shape.parameters else MaternField(*layout)

    def _start_on(self, subspace: Subspace, previous: Approximation | None) -> Approximation:
        """A first guess on this subspace: an earlier fit's field, kriged onto it, or else no field."""
        field = self._field_on(subspace)
        if self.restricted:
            field = replace(field, projected_off=self.restriction_of(field.basis))
        if previous is None:
            return self.first_guess((field,))
        at_nodes = field_at(previous, subspace.nodes)
        return self.carried(
            previous, field, at_nodes if subspace.weights is None else at_nodes @ subspace.weights
        )


def field_at(found: Approximation, sites: Array) -> Array:
    """A projected fit's field, kriged to these sites."""
    field, conditional = projected_field(found), found.expansion.at(found.psi.theta)
    delta = conditional.delta(found.psi.beta, np.zeros(found.model.rank))[: field.rank]
    correlation = Correlation(field.kernel(found.theta), field.subspace.nodes, field.runner)
    loads = field.subspace.kriging_weights(conditional.roots[0]) @ delta
    return correlation.reach(sites, found.theta[RANGE], loads)


def projected_field(found: Approximation) -> MaternField:
    field = field_of(found.model.terms[0])
    assert isinstance(field, MaternField)
    return field


def with_spares(rank: int) -> int:
    """How many functions hold the leading `rank` eigenvectors of every range that a subspace suits."""
    return min(2 * rank + 20, int(1.2 * rank) + 150)
