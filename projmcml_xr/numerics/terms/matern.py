"""A Matérn field over points, projected on a subspace (Park and Haran) or at full rank."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..algebra import aligned, cholesky
from ..kernels import MaternKernel
from ..likelihood.columns import SparseColumns
from ..parameters import Log, Parameter, Scan, Theta
from ..projection.bases import NodeBasis, stored_basis
from ..projection.eigenvectors import canonical
from ..projection.subspace import LEAST_VARIANCE, Subspace
from ..rows import Array, Rows
from ..running import Recent, Runner
from .base import Term
from .kriging import Kriging

VARIANCE, RANGE = "sigma2", "phi"
TRANSFORMS = {VARIANCE: Log(), RANGE: Log()}

# A field's variance starts at this share of that of the errors in η.
FIELD_SHARE = 0.6
# The range is searched this many times beyond the sites' spacing and their diameter, where nothing changes
# more.
RANGE_MARGIN = 5.0
# At a range this many times below the spacing, neighbours are all but uncorrelated.
UNSEEN_RANGE = 1.5
# A faint taper of C settles which of two tied eigenvectors, as on a square raster, is the one kept.
TAPER = 1e-6
# Roots are kept for this many ranges: an estimate, and a step each way in two directions.
KEPT_ROOTS = 5

_RANGE_ADVICE = {
    "high": "The range phi lies beyond the extent of the sites, at the boundary of what they can show, so "
    "neither it nor sigma2 has an interval. Add a trend to the formula, or fix phi.",
    "low": "The range phi lies below the spacing of the sites, at the boundary of what they can show, so "
    "it has no interval. {noise}",
}


def field_parameters(
    scale: float, log_range: float, spacing: float, diameter: float, scan: Scan | None
) -> tuple[Parameter, Parameter]:
    """The variance, and the range from this start, for sites with this spacing and diameter."""
    the_range = Parameter.positive(
        RANGE,
        np.exp(log_range),
        (spacing / RANGE_MARGIN, diameter * RANGE_MARGIN),
        scan=scan,
        visible=(np.log(spacing / UNSEEN_RANGE), np.log(diameter)),
        entangles=(VARIANCE,),  # at long ranges only σ²/φ^2ν is identified
        advice=_RANGE_ADVICE,
    )
    return Parameter.variance(VARIANCE, scale, FIELD_SHARE), the_range


@dataclass(frozen=True, eq=False)
class MaternField(Term):
    """F·T(φ)·δ, where TT′ is C(φ) = F′R(φ)F, or its leading eigenpairs if the subspace is truncated.

    Attributes
    ----------
    spacing, diameter : float
        Of the training sites.
    projected_off : (p, r), optional
        The `restriction`.
    anchor : (r, m), optional
        Eigenvectors come in no particular rotation, so they are turned to lie nearest this.
    """

    kind = "matern"
    label = "field"
    spatial = True

    subspace: Subspace
    spacing: float
    diameter: float
    projected_off: Array | None = None
    anchor: Array | None = None
    runner: Runner = field(default_factory=Runner)
    _factors: Recent[tuple[Array, ...]] = field(default_factory=lambda: Recent(KEPT_ROOTS), repr=False)
    _slopes: Recent[dict[str, Array]] = field(default_factory=lambda: Recent(KEPT_ROOTS), repr=False)

    @property
    def size(self) -> int:
        return self.subspace.size

    @property
    def rank(self) -> int:
        return self.subspace.rank

    @property
    def basis(self) -> NodeBasis:
        return self.subspace.basis

    @property
    def restriction(self) -> Array | None:
        return self.projected_off

    def columns(self, rows: Rows) -> Array | SparseColumns:
        return self.basis.columns(rows)

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        scan = Scan(self.subspace.log_range, bumpy=self.subspace.truncated)
        return field_parameters(scale, scan.origin, self.spacing, self.diameter, scan)

    def kernel(self, theta: Theta) -> MaternKernel:
        return self.subspace.kernel

    def covariance(self, theta: Theta, slope_in: str | None = None) -> Array:
        """C, of shape (r, r), or its derivative in the named parameter."""
        return self.subspace.covariance(theta[RANGE], self.runner, slope=slope_in is not None)

    def root(self, theta: Theta) -> Array:
        root = self._factor(theta)[0]
        return root if self.anchor is None or self.anchor is root else aligned(root, self.anchor)

    def slope(self, theta: Theta, name: str) -> Array:
        """∂C, or for a truncated subspace the derivative of C's leading part.

        In C's eigenvectors, with E = V′·∂C·V, that part changes by Eᵢⱼ where both are kept, by Eᵢⱼ·λⱼ/(λⱼ −
        λᵢ) where only j is, and not at all elsewhere. This is first-order perturbation of a spectral
        projector.
        """
        known = self._slopes.get(self._key(theta)) or self._slopes.put(self._key(theta), {})
        if name in known:
            return known[name]
        slope = self.covariance(theta, name)
        if self.subspace.truncated:
            (_, values, vectors), m = self._factor(theta), self.rank
            change = vectors.T @ (self._tapered(slope) @ vectors[:, :m])
            change[:m] /= 2
            change[m:] *= values[:m] / np.maximum(values[:m] - values[m:, None], LEAST_VARIANCE * values[0])
            half = vectors @ change @ vectors[:, :m].T
            slope = half + half.T
        return known.setdefault(name, slope)

    def _key(self, theta: Theta) -> tuple[float, ...]:
        return tuple(theta[name] for name in self.names[1:])

    def _factor(self, theta: Theta) -> tuple[Array, ...]:
        """T, followed by all the eigenvalues and eigenvectors if it is made of some of them."""
        if (known := self._factors.get(key := self._key(theta))) is not None:
            return known
        matrix = self.covariance(theta)
        if not self.subspace.truncated:
            return self._factors.put(key, (cholesky(matrix),))
        values, vectors = np.linalg.eigh(self._tapered(matrix))
        values, vectors, m = values[::-1], np.ascontiguousarray(vectors[:, ::-1]), self.rank
        lengths = np.sqrt(np.maximum(values[:m], LEAST_VARIANCE * values[0]))
        return self._factors.put(key, (canonical(values[:m], vectors[:, :m]) * lengths, values, vectors))

    def _tapered(self, matrix: Array) -> Array:
        taper = 1 - TAPER / max(self.size - 1, 1) * np.arange(self.size)
        return matrix * taper * taper[:, None]

    def spectrum(self, theta: Theta) -> Array:
        """The variances of the subspace's coordinates, in their own order."""
        return self.covariance(theta).diagonal()

    def anchored(self, theta: Theta) -> Self:
        return replace(self, anchor=self._factor(theta)[0]) if self.subspace.truncated else self

    def foresee(self, name: str, values: Array) -> None:
        self.subspace.prepare(values, self.runner)

    def running_on(self, runner: Runner) -> Self:
        return replace(
            self, runner=runner, anchor=None, _factors=Recent(KEPT_ROOTS), _slopes=Recent(KEPT_ROOTS)
        )

    def least_variances(self, theta: Theta, free: list[str]) -> dict[str, float]:
        """Their variances if δ were seen without error.

        When the leading eigenvectors swap places as the range moves, the likelihood has narrow bumps, whose
        curvature claims more than the field itself could tell.
        """
        if not self.subspace.truncated or RANGE not in free:
            return {}
        slope = self.covariance(theta, RANGE).diagonal()
        growth = {VARIANCE: np.ones(self.rank), RANGE: (slope / self.spectrum(theta))[: self.rank]}
        free = [name for name in free if name in growth]
        design = np.column_stack([growth[name] for name in free])
        # The added information, that of a standard error of 4, keeps a rank of 1 finite.
        variances = np.linalg.inv(design.T @ design / 2 + np.eye(len(free)) / 16).diagonal()
        return dict(zip(free, variances, strict=True))

    def extension(self, theta: Theta, root: Array) -> Kriging:
        return Kriging.of(
            self.subspace,
            self.kernel(theta),
            root,
            theta[RANGE],
            np.exp(theta[VARIANCE]),
            self.explained(theta, root),
        )

    def reported(self, root: Array) -> Array:
        return np.ones(self.rank)

    def explained(self, theta: Theta, root: Array) -> float:
        return 1.0 if self.subspace.full else min(float(np.sum(root**2)) / self.subspace.rows, 1.0)

    def stored(self) -> dict[str, Any]:
        subspace = self.subspace
        return {
            "nu": subspace.kernel.nu,
            "nodes": subspace.nodes,
            "basis": self.basis.stored(),
            "weights": subspace.weights,
            "log_reference_range": subspace.log_range,
            "spectrum": subspace.spectrum,
            "rank": subspace.rank,
            "rows": subspace.rows,
            "spacing": self.spacing,
            "diameter": self.diameter,
            "restriction": self.restriction,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls._stored_with(MaternKernel(stored["nu"]), stored)

    @classmethod
    def _stored_with(cls, kernel: MaternKernel, stored: dict[str, Any]) -> Self:
        nodes, reference = stored["nodes"], stored["log_reference_range"]
        basis = stored_basis(stored["basis"], nodes, kernel, reference)
        sizes = stored["spectrum"], stored["rank"], stored["rows"]
        subspace = Subspace(basis, kernel, nodes, stored["weights"], reference, *sizes)
        return cls(subspace, stored["spacing"], stored["diameter"], stored["restriction"])
