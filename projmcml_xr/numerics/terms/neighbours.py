"""A Matérn field at full resolution, with a sparse nearest-neighbour precision."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..kernels import Kernel
from ..likelihood.columns import SparseColumns
from ..parameters import Parameter, Scan, Theta
from ..projection.bases import Grid
from ..projection.nodes import GridBasis, SiteBasis
from ..rows import Array, Rows
from ..running import Recent, Runner
from ..sparse.complete import Complete
from ..sparse.matrices import Pattern, Symmetric
from ..sparse.vecchia import Conditioning
from .base import Precision, Term
from .local_kriging import LocalKriging
from .matern import RANGE, VARIANCE, field_parameters
from .shaped import Shape

# Up to this many nodes a factorisation is quick enough to scan the range's whole span.
SCANNED_NODES = 6000
# Covariances are evaluated in tasks of this many pairs.
PAIRS_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class NeighbourField(Term):
    """Its coefficients are the field at its sites, or the coefficients of a grid's splines.

    Attributes
    ----------
    spacing, diameter : float
        Of the training sites.
    log_range : float
        Where the search starts.
    projected_off : (p, nodes), optional
        The `restriction`.
    gaps : int
        How many of the nodes, at the end, are no sites but lie in the gaps between them.
    """

    kind = "neighbours"
    label = "field"
    spatial = True

    functions: SiteBasis | GridBasis
    conditioning: Conditioning | Complete
    shape: Shape
    spacing: float
    diameter: float
    log_range: float
    projected_off: Array | None = None
    gaps: int = 0
    runner: Runner = field(default_factory=Runner)
    _pairs: dict[str, Array] = field(default_factory=dict, repr=False)
    _priors: Recent[dict[str | None, Any]] = field(default_factory=lambda: Recent(2), repr=False)

    @property
    def size(self) -> int:
        return self.functions.size

    @property
    def components(self) -> int:
        return self.size - self.gaps

    @property
    def basis(self) -> SiteBasis | GridBasis:
        return self.functions

    @property
    def restriction(self) -> Array | None:
        return self.projected_off

    @property
    def pattern(self) -> Pattern:
        return self.conditioning.pattern

    @property
    def places(self) -> Array:
        return self.basis.nodes

    @property
    def sites(self) -> Array:
        """Those of the nodes."""
        return self.basis.nodes

    def columns(self, rows: Rows) -> Array | SparseColumns:
        return self.basis.columns(rows)

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        scan = Scan(self.log_range) if self.size <= SCANNED_NODES else None
        own = field_parameters(scale, self.log_range, self.spacing, self.diameter, scan)
        return *own, *self.shape.parameters

    def precision(self, theta: Theta) -> Precision:
        known = self._known(theta)
        if None not in known:
            rows = known["rows"]
            values = self.conditioning.product(rows, rows, self.runner)
            known[None] = Precision(Symmetric(self.pattern, values), 2 * float(np.log(rows[:, 0]).sum()))
        return known[None]

    def precision_slope(self, theta: Theta, name: str) -> Precision:
        """∂Q = ∂U′·U + U′·∂U. Every parameter's is found at once, since they share the kriging systems."""
        known, names = self._known(theta), self.names[1:]
        if name not in known:
            covariances = [self.covariances(theta, each) for each in (None, *names)]
            rows, *slopes = self.conditioning.rows(covariances, self.runner)
            for each, slope in zip(names, slopes, strict=True):
                matrix = Symmetric(self.pattern, self.conditioning.product(rows, 2 * slope, self.runner))
                known[each] = Precision(matrix, 2 * float(np.sum(slope[:, 0] / rows[:, 0])))
        return known[name]

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        return self.conditioning.solve(self._known(theta)["rows"], sides, transposed)

    def _known(self, theta: Theta) -> dict[str | None, Any]:
        """U's rows at θ, and whatever has been made of them."""
        key = tuple(theta[name] for name in self.names[1:])
        if (known := self._priors.get(key)) is None:
            covariances = self.covariances(theta)
            known = self._priors.put(key, {"rows": self.conditioning.rows([covariances], self.runner)[0]})
        return known

    def covariances(self, theta: Theta, slope_in: str | None = None) -> Array:
        """Those of the pairs of nodes on the pattern, or their slopes. The kernel needs only their steps."""
        kernel = self.shape.kernel(theta) if slope_in is None else self.shape.slope(theta, slope_in)
        log_range, isotropic = theta[RANGE], self.shape.plane is None
        if "steps" not in self._pairs:
            first, second, nodes = self.pattern.rows, self.pattern.columns, self.sites
            if isinstance(self.basis, GridBasis) and not self.basis.grid.chart.radius:
                example, self._pairs["kinds"] = self.basis.kinds(first, second)
                first, second = first[example], second[example]
            lags = self.basis.lags(first, second) if isinstance(self.basis, GridBasis) else first[:0]
            steps = nodes[first] - nodes[second]
            steps = np.linalg.norm(steps, axis=1, keepdims=True) if isotropic else steps
            self._pairs.update(steps=steps, lags=lags)
        runs = np.array_split(self._pairs["steps"], 1 + len(self._pairs["steps"]) // PAIRS_AT_ONCE)
        values = np.concatenate(self.runner.here().each(_at_steps, runs, kernel, log_range))
        if isinstance(self.basis, GridBasis):
            values += self.basis.correction(kernel, log_range, isotropic).take(self._pairs["lags"])
        return values.take(self._pairs["kinds"]) if "kinds" in self._pairs else values

    def running_on(self, runner: Runner) -> Self:
        return replace(self, runner=runner, _priors=Recent(2))

    def extension(self, theta: Theta, root: Array) -> LocalKriging:
        grid = self.basis if isinstance(self.basis, GridBasis) else None
        levels = self.places, self.conditioning.sequence
        return LocalKriging.of(*levels, grid, self.shape.kernel(theta), theta[RANGE], np.exp(theta[VARIANCE]))

    def reported(self, root: Array) -> Array:
        return root[: self.components]

    def explained(self, theta: Theta, root: Array) -> float:
        if isinstance(self.basis, SiteBasis):
            return 1.0
        return self.basis.shares(self.shape.kernel(theta), theta[RANGE])[0]

    def stored(self) -> dict[str, Any]:
        basis = self.basis
        if isinstance(basis, GridBasis):
            nodes = {"grid": basis.grid.stored(), "splines": basis.numbers}
        else:
            nodes = {"grid": None, "nodes": basis.nodes}
        own = self.conditioning
        return nodes | {
            **({"blocks": own.ends} if isinstance(own, Complete) else {"neighbours": own.index}),
            "gaps": self.gaps,
            "sequence": self.conditioning.sequence,
            "nu": self.shape.nu,
            "plane": self.shape.plane,
            "spacing": self.spacing,
            "diameter": self.diameter,
            "log_reference_range": self.log_range,
            "restriction": self.restriction,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        basis: SiteBasis | GridBasis
        if stored["grid"] is None:
            basis = SiteBasis(None, stored["nodes"], False)
        else:
            basis = GridBasis(Grid.from_stored(stored["grid"]), stored["splines"])
        return cls(basis, *cls.stored_fields(stored, basis))

    @staticmethod
    def stored_fields(stored: dict[str, Any], basis: SiteBasis | GridBasis) -> tuple[Any, ...]:
        """Those from `conditioning` to `gaps`."""
        sequence, index = stored["sequence"], stored.get("neighbours", stored["sequence"])
        if not all(len(each) == basis.size > each.max() and each.min() >= 0 for each in (index, sequence)):
            raise ValueError("The neighbours are not among the nodes.")  # compiled loops check no index
        own = Complete(stored["blocks"], sequence) if "blocks" in stored else Conditioning(index, sequence)
        if isinstance(own, Complete) and (
            own.ends[-1] != basis.size or np.diff(own.ends, prepend=0).min() < 1
        ):
            raise ValueError("The blocks do not hold the nodes.")
        layout = stored["spacing"], stored["diameter"], stored["log_reference_range"], stored["restriction"]
        return own, Shape(stored["nu"], stored["plane"]), *layout, stored["gaps"]


def _at_steps(steps: Array, kernel: Kernel, log_range: float) -> Array:
    return kernel.between(np.zeros((1, steps.shape[1])), steps, log_range)[0]
