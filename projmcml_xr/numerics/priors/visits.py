"""A changing Matérn field whose nodes are the visits: the pairs of site and time that have rows.

A survey that goes to new sites each time has far fewer visits than sites × times. Their covariance is the
product of the field's and the process's, and each is kriged on its nearest predecessors in space and time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from ..bases.nodes import VisitBasis
from ..extensions.visits import VisitKriging, VisitKrigingBasis
from ..parameters import Parameter, Theta
from ..processes import Process
from ..rows import Array, Stored
from ..sparse.ordering import most_last
from ..sparse.vecchia import JITTER
from .neighbours import NeighbourField, stored_conditioning
from .shapes import Shape

# Time is measured against space at a lag over which the correlation has fallen by at least this much.
LEAST_FALL = 0.1
# A cut across the visits of one time has about so many times the root of their number.
CUT = 8.0


def step_length(process: Process, theta: Theta, width: float) -> float:
    """How many ranges a step counts as, in choosing neighbours among sites that span `width` ranges.

    A smooth field's correlation falls as the square of the distance, so the two match at the usual gap. Times
    that have nothing in common lie further apart than any two sites.
    """
    decay = process.decay(theta)
    return float(min(np.sqrt(decay / max(process.usual_gap, LEAST_FALL / decay)), 2 * width))


@dataclass(frozen=True, eq=False)
class VisitedField(NeighbourField):
    kind = "visits"

    functions: VisitBasis
    process: Process = field(kw_only=True)

    @property
    def places(self) -> Array:
        """The times span as much as the sites do. Independent ones fall apart with no cut between them."""
        if not self.process.linked:
            return self.sites
        return np.column_stack([self.sites, self.functions.nodes[:, -1] * self.diameter / self.process.span])

    @property
    def turns(self) -> Array | None:
        """Independent times one by one, unless a cut across all of them would be the smaller front."""
        _, turns, sizes = np.unique(self.functions.nodes[:, -1], return_inverse=True, return_counts=True)
        return None if self.process.linked or CUT * np.sqrt(sizes).sum() < most_last(sizes) else turns

    @property
    def sites(self) -> Array:
        return self.functions.nodes[:, :-1]

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        return *super().parameters(scale), *self.process.parameters

    def covariances(self, theta: Theta, names: Sequence[str]) -> Array:
        """The process's parameters are the last of the names."""
        in_time = [name for name in names if name in self.process.names]
        found = super().covariances(theta, names[: len(names) - len(in_time)])
        changes = [found[0] * self.process.derivative(theta, name, *self._times) for name in in_time]
        return np.vstack([found * self.process.covariance(theta, *self._times), *changes])

    @cached_property
    def _times(self) -> tuple[Array, Array]:
        """Those of the pairs on the pattern."""
        times = self.functions.nodes[:, -1]
        return times[self.pattern.rows], times[self.pattern.columns]

    def extension(self, theta: Theta, root: Array) -> VisitKriging:
        (kernel, log_range), visits = self.correlation(theta), self.functions
        step = step_length(self.process, theta, self.diameter / np.exp(log_range))
        part = self.kept_part(kernel)  # which must be kriged even at a node
        space = visits.nodes, self.conditioning.sequence, kernel, log_range, 0.0 if part is None else JITTER
        basis = VisitKrigingBasis(*space, self.process, theta, visits.column, step, part=part)
        return VisitKriging((basis,), np.ones(self.size), basis, float(np.exp(self.log_variance(theta))), 1.0)

    def stored(self) -> Stored:
        visits = self.functions
        own = {"process": self.process.stored(), "column": visits.column, "pace": visits.step_length}
        return super().stored() | own

    @classmethod
    def from_stored(cls, stored: Stored, name: str) -> Self:
        basis = VisitBasis(None, stored["nodes"], False, stored["column"], stored["pace"])
        layout = cls.stored_layout(stored, Shape(stored["nu"], stored["plane"], name))
        process = Process.from_stored(stored["process"], name)
        return cls(basis, stored_conditioning(stored, basis.size), process=process, **layout)
