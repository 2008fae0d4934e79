"""A Matérn field at full resolution, with a sparse nearest-neighbour precision."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..bases.grid import Grid
from ..bases.nodes import GridBasis, SiteBasis
from ..extensions.local_kriging import LocalKriging
from ..parameters import Theta
from ..rows import Array, Stored
from ..running import Recent, Runner
from ..sparse.complete import Complete
from ..sparse.matrices import Pattern, Symmetric
from ..sparse.roots import SparseRoot
from ..sparse.vecchia import Conditioning
from .base import Precision
from .matern import MaternField
from .pairs import Pairs
from .shapes import Shape

# What is made at the last two values of θ is kept, unless the precision has more entries than this.
KEPT_ENTRIES = 4e6


@dataclass
class _AtTheta:
    """The rows of U at one θ; their `changes` in each parameter, if known; and what has been made of them."""

    rows: Array
    changes: dict[str, Array]
    precision: Precision | None = None
    derivatives: dict[str, Precision] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class NeighbourField(MaternField):
    """Its coefficients are the field at its sites, or the coefficients of a grid's splines. Q is U′U.

    Attributes
    ----------
    gaps : int
        How many of the nodes, at the end, are no sites but lie in the gaps between them.
    chosen_at : mapping
        The values for which the neighbours were chosen. They are not stored.
    """

    kind = "neighbours"

    functions: SiteBasis | GridBasis
    conditioning: Conditioning | Complete
    gaps: int = 0
    chosen_at: Theta = field(default_factory=dict)
    runner: Runner = field(default_factory=Runner)
    _known: Recent[_AtTheta] = field(default_factory=lambda: Recent(2), init=False)

    @property
    def basis(self) -> SiteBasis | GridBasis:
        return self.functions

    @property
    def components(self) -> int:
        return self.size - self.gaps

    @property
    def projection(self) -> str:
        return "exact" if isinstance(self.conditioning, Complete) else self.basis.projection

    @property
    def pattern(self) -> Pattern:
        return self.conditioning.pattern

    @property
    def places(self) -> Array:
        return self.basis.nodes

    @property
    def coarse_to_fine(self) -> Array | None:
        return None if isinstance(self.conditioning, Complete) else self.conditioning.sequence

    @property
    def sites(self) -> Array:
        """Those of the nodes."""
        return self.basis.nodes

    def precision(self, theta: Theta) -> Precision:
        known = self._at(theta)
        if known.precision is None:
            matrix = Symmetric(self.pattern, self.conditioning.product(known.rows, known.rows, self.runner))
            known.precision = Precision(matrix, 2 * float(np.log(known.rows[:, 0]).sum()))
        return known.precision

    def precision_derivative(self, theta: Theta, name: str) -> Precision:
        """∂Q = ∂U′·U + U′·∂U. Every parameter's is found at once, since they share the kriging systems."""
        known = self._at(theta)
        if name not in known.derivatives:
            # Each change is dropped once it is used, and another thread may just have taken this one.
            if (change := known.changes.pop(name, None)) is None:
                changes = self._kriged(theta, self.shaping).changes
                change = changes.pop(name)
                known.changes = changes
            rows = known.rows
            matrix = Symmetric(self.pattern, self.conditioning.product(rows, 2 * change, self.runner))
            known.derivatives[name] = Precision(matrix, 2 * float(np.sum(change[:, 0] / rows[:, 0])))
        return known.derivatives[name]

    def sparse_root(self, theta: Theta) -> SparseRoot | None:
        if isinstance(self.conditioning, Complete):
            return None
        return self.conditioning.root(self._at(theta).rows)

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        return self.conditioning.solve(self._at(theta).rows, sides, transposed)

    def covariances(self, theta: Theta, names: Sequence[str]) -> Array:
        """Those of the pairs of nodes on the pattern, when σ² is 1, and then their derivatives in these."""
        kernels = (1.0, *self.correlation(theta)), *(self.correlation_derivative(theta, n) for n in names)
        return self._pairs.covariances(kernels, self.runner)

    def _kriged(self, theta: Theta, names: Sequence[str]) -> _AtTheta:
        rows, *changes = self.conditioning.rows(self.covariances(theta, names), self.runner)
        return _AtTheta(rows, dict(zip(names, changes, strict=True)))

    def _at(self, theta: Theta) -> _AtTheta:
        key = tuple(theta[name] for name in self.shaping)
        if (known := self._known.get(key)) is None:
            # A climb asks for the first derivatives, and one that asked for the last will ask for these.
            climbing = all(each.derivatives for each in self._known.values[-1:])
            if len(self.pattern) > KEPT_ENTRIES:
                self._known.clear()
            known = self._known.put(key, self._kriged(theta, self.shaping if climbing else ()))
        return known

    @cached_property
    def _pairs(self) -> Pairs:
        return Pairs(self.basis, self.sites, self.pattern, self.shapes[0].plane is None)

    def release(self) -> None:
        if isinstance(self.conditioning, Conditioning) and len(self.pattern) > KEPT_ENTRIES:
            self._known.clear()
            self.conditioning.release()

    def running_on(self, runner: Runner) -> Self:
        copy = replace(self, runner=runner)
        if "_pairs" in vars(self):
            vars(copy)["_pairs"] = self._pairs
        return copy

    def extension(self, theta: Theta, root: Array) -> LocalKriging:
        grid = self.basis if isinstance(self.basis, GridBasis) else None
        variance = float(np.exp(self.log_variance(theta)))
        kernel, log_range = self.correlation(theta)
        if (part := self.kept_part(kernel)) is not None:
            return LocalKriging.of_part(
                part, self.places, self.conditioning.sequence, grid, kernel, log_range, variance
            )
        return LocalKriging.of(self.places, self.conditioning.sequence, grid, kernel, log_range, variance)

    def explained(self, theta: Theta, root: Array) -> float:
        return 1.0 if isinstance(self.basis, SiteBasis) else self.basis.shares(*self.correlation(theta))[0]

    def stored(self) -> Stored:
        basis, conditioning = self.basis, self.conditioning
        found = super().stored() | {"nu": self.shapes[0].nu, "plane": self.shapes[0].plane, "gaps": self.gaps}
        if isinstance(basis, GridBasis):
            found |= {"grid": basis.grid.stored(), "splines": basis.numbers}
        else:
            found |= {"grid": None, "nodes": basis.nodes}
        if isinstance(conditioning, Complete):
            found["blocks"] = conditioning.ends
        else:
            found["neighbours"] = conditioning.index
        return found | {"sequence": conditioning.sequence}

    @classmethod
    def from_stored(cls, stored: Stored, name: str) -> Self:
        basis: SiteBasis | GridBasis
        if stored["grid"] is None:
            basis = SiteBasis(None, stored["nodes"], False)
        else:
            basis = GridBasis(Grid.from_stored(stored["grid"]), stored["splines"])
        layout = cls.stored_layout(stored, Shape(stored["nu"], stored["plane"], name))
        return cls(basis, stored_conditioning(stored, basis.size), stored["gaps"], **layout)


def stored_conditioning(stored: Stored, nodes: int) -> Conditioning | Complete:
    """Checked, since compiled loops check no index."""
    sequence = stored["sequence"]
    index = sequence if "blocks" in stored else stored["neighbours"]
    if not all(len(each) == nodes > each.max() and each.min() >= 0 for each in (index, sequence)):
        raise ValueError("The neighbours are not among the nodes.")
    if "blocks" not in stored:
        return Conditioning(index, sequence)
    if stored["blocks"][-1] != nodes or np.diff(stored["blocks"], prepend=0).min() < 1:
        raise ValueError("The blocks do not hold the nodes.")
    return Complete(stored["blocks"], sequence)
