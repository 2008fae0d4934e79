"""A changing Matérn field whose nodes are the visits: the pairs of site and time that have rows.

A survey that goes to new sites each time has far fewer visits than sites × times. Their covariance is the
product of the field's and the process's, and each is kriged on its nearest predecessors in space and time.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..kernels import MaternKernel
from ..keys import cell_keys
from ..likelihood.columns import SparseColumns
from ..parameters import Parameter, Theta
from ..processes import Process
from ..projection.nodes import SiteBasis
from ..rows import Array, Rows
from .changing import LABEL, changing_variance
from .layer import with_variance
from .local_kriging import KrigingBasis, LocalKriging, Residuals
from .matern import RANGE
from .neighbours import NeighbourField

# Time is measured against space at a lag over which the correlation has fallen by at least this much.
LEAST_FALL = 0.1
# What is left of the field is drawn at so many landmarks over all the times.
LANDMARKS = 8000


def pace(process: Process, theta: Theta, width: float) -> float:
    """How many ranges a step counts as, in choosing neighbours among sites that span `width` ranges.

    A smooth field's correlation falls as the square of the distance, so the two match at the usual gap. Times
    that have nothing in common lie further apart than any two sites.
    """
    decay = process.decay(theta)
    return float(min(np.sqrt(decay / max(process.usual_gap, LEAST_FALL / decay)), 2 * width))


@dataclass(frozen=True, eq=False)
class VisitBasis(SiteBasis):
    """A function for each of the `nodes`, whose last coordinate is a time. `pace` chose their neighbours."""

    column: int
    pace: float

    @property
    def signature(self) -> Any:
        return *super().signature, self.pace

    def columns(self, rows: Rows) -> Array | SparseColumns:
        return super().columns(
            replace(rows, sites=np.column_stack([rows.sites, rows.inputs[:, self.column]]))
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitedField(NeighbourField):
    """Its `functions` are a `VisitBasis`."""

    kind = "visits"
    label = LABEL

    process: Process

    @property
    def places(self) -> Array:
        """The times span as much as the sites do."""
        nodes = self.basis.nodes
        return np.column_stack([self.sites, nodes[:, -1] * self.diameter / self.process.span])

    @property
    def sites(self) -> Array:
        return self.basis.nodes[:, :-1]

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        own = with_variance(changing_variance(self.process, scale), super().parameters(scale))
        return *own, *self.process.parameters

    def covariances(self, theta: Theta, slope_in: str | None = None) -> Array:
        if "times" not in self._pairs:
            times = self.basis.nodes[:, -1]
            self._pairs["times"] = np.array([times[self.pattern.rows], times[self.pattern.columns]])
        if slope_in in self.process.names:
            return super().covariances(theta) * self.process.slope(
                theta, str(slope_in), *self._pairs["times"]
            )
        return super().covariances(theta, slope_in) * self.process.covariance(theta, *self._pairs["times"])

    def extension(self, theta: Theta, root: Array) -> "VisitKriging":
        assert isinstance(self.basis, VisitBasis)
        space = self.basis.nodes, self.conditioning.sequence, self.shape.kernel(theta), theta[RANGE], 0.0
        step = pace(self.process, theta, self.diameter / np.exp(theta[RANGE]))
        basis = VisitKrigingBasis(*space, self.process, theta, self.basis.column, step)
        return VisitKriging((basis,), np.ones(self.size), basis, float(np.exp(theta[self.names[0]])), 1.0)

    def stored(self) -> dict[str, Any]:
        assert isinstance(self.basis, VisitBasis)
        own = {"process": self.process.stored(), "column": self.basis.column, "pace": self.basis.pace}
        return super().stored() | own

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        basis = VisitBasis(None, stored["nodes"], False, stored["column"], stored["pace"])
        return cls(basis, *cls.stored_fields(stored, basis), process=Process.from_stored(stored["process"]))


def placed(visits: Array, origin: Array, kernel: MaternKernel, log_range: float, step: float) -> Array:
    """Visits where their distances choose neighbours: sites in ranges, and then times in paces."""
    sites = kernel.placed(visits[:, :-1], origin[None, :-1], log_range)[0]
    return np.column_stack([sites, step * visits[:, -1]])


@dataclass(frozen=True, eq=False)
class VisitKrigingBasis(KrigingBasis):
    """Kriging from the nearest visits. Its sites have a time as their last coordinate."""

    process: Process
    theta: Theta
    column: int
    pace: float

    def sites_of(self, rows: Rows) -> Array:
        return np.column_stack([rows.sites, rows.inputs[:, self.column]])

    def placed(self, sites: Array) -> Array:
        return placed(sites, self.nodes[0], self.kernel, self.log_range, self.pace)

    def covariances(self, points: Array) -> Array:
        found, times = (
            super().covariances(np.ascontiguousarray(points[:, :, :-1])),
            points[:, :, -1] / self.pace,
        )
        mixed, (first, second) = np.ptp(times, axis=1) > 0, np.tril_indices(points.shape[1])
        # Where all of a row's points have one time, one number serves all their pairs.
        scales = self.process.covariance(self.theta, times[:, :1], times[:, :1])
        found *= np.where(mixed[:, None], 1, scales)
        found[mixed] *= self.process.covariance(self.theta, times[mixed][:, first], times[mixed][:, second])
        return found

    def squares(self, sites: Array, side: float) -> Array:
        """A square's effect lasts for one of the process's spells."""
        spells = (sites[:, -1] + 0.5) / self.process.spell(self.theta)
        return cell_keys(np.column_stack([sites[:, :-1] / side, spells]))


class VisitKriging(LocalKriging):
    def omitted_draws(
        self, sites: Array, draws: int, rng: np.random.Generator, times: Array
    ) -> Residuals | None:
        """Each time takes the next run of the sites, which come in a random order, as its landmarks."""
        each = min(max(LANDMARKS // max(len(times), 1), 1), len(sites))
        chosen = sites[np.arange(each * len(times)) % max(len(sites), 1)]
        return super().omitted_draws(np.column_stack([chosen, np.repeat(times, each)]), draws, rng, times)
