"""The rungs on which a Matérn field is projected: what rank the data wants, and a subspace of that rank."""

from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ..bases.projected import SPARSE_REPEATS, SplineBasis
from ..kernels import MaternKernel
from ..likelihood.wide import is_wide
from ..priors.projected import ProjectedField
from ..priors.shapes import mismatch
from ..projection.projections import Projection
from ..projection.subspace import KNOT_STEP, Subspace
from ..rows import Array
from ..terms.base import Term
from . import rules
from .guide import Guide
from .ladder import Shortfall
from .points import PointLadder


@dataclass(frozen=True)
class Demand:
    """What an earlier fit says of a projection.

    Attributes
    ----------
    needed, wanted : int
        The rank that holds what the data sees, and that with what else costs little.
    omitted : float
        The share of the field's variance that the wanted rank would leave out.
    omitted_gain : float
        The log-likelihood that those components would add.
    """

    needed: int
    wanted: int
    omitted: float
    omitted_gain: float


@dataclass(frozen=True)
class Projections:
    """Builds them for a ladder."""

    ladder: PointLadder

    # What the data wants.

    def demand(self, guide: Guide, held: ProjectedField | None, least_ratio: float) -> Demand:
        """With cheap components down to this signal-to-noise ratio, given any projection that the fit has.

        Under Matérn's law λⱼ ∝ j^−decay, the components below a ratio t hold the share (t/top)^(1 − 1/decay)
        of the variance. They would add about a quarter of the sum of their squared ratios to the
        log-likelihood.
        """
        ladder, policy, decay = self.ladder, self.ladder.policy, self.decay(guide)
        ratios = self.signal_to_noise(guide, held)
        needed = rules.count_above(ratios, policy.needed_ratio, decay)
        wanted = max(needed, min(rules.count_above(ratios, least_ratio, decay), self.cheap_rank))
        wanted = max(wanted, self.first_rank)
        known = min(wanted, len(ratios))
        last = ratios[known - 1] * (known / wanted) ** decay
        if held is not None and wanted <= held.size:
            omitted = 1 - float(np.sum(held.spectrum(guide.theta))) / ladder.sites.rows
        else:
            omitted = min(last / ratios[0], 1.0) ** (1 - 1 / decay)
        total = ladder.variances(guide, ladder.shape)[1] * guide.mean_weight * ladder.problem.rows
        gain = ladder.layers.times * last * omitted * total * (decay - 1) / (2 * decay - 1) / 4
        return Demand(needed, wanted, float(omitted), float(gain))

    def signal_to_noise(self, guide: Guide, held: ProjectedField | None) -> Array:
        """σ²·λ·w̄ for the leading components, descending: the fit's own, or else those among a few sites.

        The like components of any rougher fields add to the noise.
        """
        ladder = self.ladder
        if held is not None:
            spectrum = np.sort(held.spectrum(guide.theta))[::-1]
        else:
            # A sample shows the first quarter of its own eigenvalues well.
            count, sites = ladder.policy.first_rank, ladder.sites
            some, weights = sites.sites[: 4 * count], np.sqrt(sites.counts[: 4 * count])
            matrix = ladder.shape.kernel(guide.theta).between(
                some, some, guide.theta[ladder.shape.range_name]
            )
            spectrum = np.linalg.eigvalsh(matrix * weights * weights[:, None])[::-1][:count]
            spectrum = np.maximum(spectrum, 1e-300) * sites.rows / np.sum(weights**2)
        noise, order = np.ones(len(spectrum)), np.arange(1, len(spectrum) + 1)
        for other in map(Projections, ladder.rougher):
            ratios = other.signal_to_noise(guide, None)
            known = np.minimum(order, len(ratios))
            noise += ratios[known - 1] * (known / order) ** other.decay(guide)
        ratios = ladder.variances(guide, ladder.shape)[1] * guide.mean_weight * spectrum / noise
        return np.maximum.accumulate(ratios[::-1])[::-1]

    def decay(self, guide: Guide) -> float:
        return min(1 + 2 * self.kernel(guide).nu / self.ladder.survey.dimensions, rules.FASTEST_DECAY)

    def shortfall(self, fit: Guide, field: ProjectedField) -> Shortfall:
        if field.subspace.full or field.rank >= self.ladder.sites.distinct:
            return Shortfall()
        # That of the last component kept stands in for the next, unless the subspace has more.
        ratios = self.signal_to_noise(fit, field)
        ratio = ratios[min(field.rank, field.size - 1)]
        the_range = np.exp(fit.theta[self.ladder.shape.range_name])
        if isinstance(field.basis, SplineBasis) and field.basis.grid.spacing > the_range:
            ratio = np.inf  # the grid cannot carry so short a range, whatever the spectrum on it suggests
        needed = rules.count_above(ratios, self.ladder.policy.needed_ratio, self.decay(fit))
        return Shortfall(float(ratio), field.rank >= self.cap, needed)

    # What it costs. A changing field has every component at each time, and the solver's cost is cubic.

    @property
    def first_rank(self) -> int:
        first = self.ladder.policy.first_rank
        return min(first if self.ladder.layers.process is None else first // 2, self.cap)

    @property
    def cheap_rank(self) -> int:
        return int(self.ladder.policy.cheap_rank / np.cbrt(self.ladder.layers.times))

    @property
    def costly_rank(self) -> int:
        return int(self.ladder.policy.costly_rank / np.cbrt(self.ladder.layers.times))

    @property
    def cap(self) -> int:
        """The most that a rule may choose."""
        sites, kind = self.ladder.sites, self._usual_kind
        summed_by_site = sites.rows >= SPARSE_REPEATS * sites.distinct and not self._written_out
        dense = kind == "landmarks" or (kind == "exact" and not summed_by_site) or self._written_out
        return min(self.ladder.most_rank(dense), sites.distinct)

    @property
    def splines_suit(self) -> bool:
        """Whether they are cheaper than landmarks."""
        sites, policy = self.ladder.sites, self.ladder.policy
        least = np.clip(policy.listed_sites / sites.rows, *policy.least_evenness)
        return sites.planar is not None and not self._has_nugget and sites.evenness > least

    @property
    def _has_nugget(self) -> bool:
        return any(term.integrated for term in self.ladder.problem.terms)

    @property
    def _written_out(self) -> bool:
        """Whether the rest of the model makes passes write out every function at every row."""
        wide = is_wide(tuple(term.basis for term in self.ladder.problem.terms))
        return wide or self._has_nugget or self.ladder.layers.process is not None

    # Building.

    def terms_on(self, subspace: Subspace) -> tuple[Term, ...]:
        field = ProjectedField(subspace, log_range=subspace.log_range, **self.ladder.description)
        return self.ladder.terms_of(field)

    def full(self, guide: Guide | None) -> Subspace:
        return self._projection(guide, careful=False).full(self._reference(guide))

    def subspace(self, size: int, guide: Guide | None, careful: bool) -> Subspace:
        """One for values near the guide's. If `careful`, its functions are the eigenvectors themselves."""
        self.ladder.problem.runner.report("projecting")
        self.ladder.problem.runner.expect(size)
        projection = self._projection(guide, careful)
        kinds = {"exact": projection.exact, "landmarks": projection.landmarks, "splines": projection.splines}
        return kinds[self.kind(size, projection)](size, self._reference(guide))

    def suits(self, fit: Guide, field: ProjectedField, factor: float) -> bool:
        """Whether the subspace was built within this factor of the fit's range and shape."""
        gap = abs(self._reference(fit) - field.subspace.log_range)
        return bool(max(gap, mismatch(self.kernel(fit), field.subspace.kernel)) < np.log(factor))

    def kernel(self, guide: Guide | None) -> MaternKernel:
        """That with which to build: near an earlier fit's, or else near the start."""
        return self.ladder.reference_kernel(self.ladder.theta_after(guide))

    def kind(self, size: int, projection: Projection) -> str:
        """The projection for one subspace."""
        ladder, usual = self.ladder, self._usual_kind
        sites, policy = ladder.sites, ladder.policy
        free = ladder.problem.control.projection == "auto" and not projection.careful
        if usual != "exact" or not free or sites.distinct < policy.exact_span_sites:
            return usual
        if self.splines_suit:
            kind, nodes = "splines", projection.spline_nodes(size)
        elif sites.rows < SPARSE_REPEATS * sites.distinct:
            kind, nodes = "landmarks", projection.landmark_nodes(size)
        else:
            return usual
        return kind if sites.distinct >= policy.sites_to_a_node * nodes else usual

    @property
    def _usual_kind(self) -> str:
        """The one that was asked for, or else the cheapest that finds eigenvectors well."""
        sites, policy, chosen = self.ladder.sites, self.ladder.policy, self.ladder.problem.control.projection
        if chosen == "splines" and (sites.planar is None or self._has_nugget):
            raise DataError("Splines need two coordinates of regional extent and no nugget. Use landmarks.")
        if chosen == "exact" and sites.distinct >= policy.listed_sites:
            raise DataError(
                f"The exact projection takes fewer than {policy.listed_sites:,} sites. Use projection='auto'."
            )
        if chosen != "auto":
            return chosen
        if sites.distinct <= policy.exact_projection_sites:
            return "exact"
        return "splines" if self.splines_suit else "landmarks"

    def _projection(self, guide: Guide | None, careful: bool) -> Projection:
        ladder = self.ladder
        return Projection(
            ladder.survey.source, ladder.sites, self.kernel(guide), ladder.problem.runner, careful
        )

    def _reference(self, guide: Guide | None) -> float:
        """The log range at which to build, on a coarse scale that rounding in an estimate does not move."""
        name, sites = self.ladder.shape.range_name, self.ladder.sites
        if name in self.ladder.problem.fixed.named:
            return float(np.log(self.ladder.problem.fixed.named[name]))
        whole, step = np.log(sites.breadth), KNOT_STEP / 2
        # Below the spacing R is nearly the identity, and beyond the domain its eigenvectors stop changing.
        log_range = np.clip(self.ladder.theta_after(guide)[name], min(np.log(sites.spacing), whole), whole)
        return float(whole + step * np.round((log_range - whole) / step))
