"""A Matérn field over points, projected on a subspace (Park and Haran) or at full rank."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..algebra import aligned, cholesky
from ..bases.projected import NodeBasis, stored_basis
from ..extensions.kriging import Kriging
from ..kernels import MaternKernel
from ..parameters import Scan, Theta
from ..projection.eigenvectors import canonical
from ..projection.subspace import LEAST_VARIANCE, Subspace
from ..rows import Array, Stored
from ..running import Recent, Runner
from .base import FIELD_KINDS
from .matern import MaternField
from .shapes import Shape

# A faint taper of C settles which of two tied eigenvectors, as on a square raster, is the one kept.
TAPER = 1e-6
# Roots are kept for this many ranges: an estimate, and a step each way in two directions.
KEPT_ROOTS = 5


@dataclass(frozen=True, eq=False)
class ProjectedField(MaternField):
    """F·T(φ)·δ, where TT′ is C(φ) = F′R(φ)F, or its leading eigenpairs if the subspace is truncated.

    Attributes
    ----------
    anchor : (r, m), optional
        Eigenvectors come in no particular rotation, so they are turned to lie nearest this.
    """

    kind = "matern"

    subspace: Subspace
    anchor: Array | None = None
    runner: Runner = field(default_factory=Runner)
    _factors: Recent[tuple[Array, ...]] = field(default_factory=lambda: Recent(KEPT_ROOTS), init=False)
    _derivatives: Recent[dict[str, Array]] = field(default_factory=lambda: Recent(KEPT_ROOTS), init=False)
    _components: Recent[Array] = field(default_factory=lambda: Recent(KEPT_ROOTS), init=False)

    @property
    def basis(self) -> NodeBasis:
        return self.subspace.basis

    @property
    def rank(self) -> int:
        return self.subspace.rank

    @property
    def projection(self) -> str:
        return self.basis.projection

    @property
    def scan(self) -> Scan:
        return Scan(self.log_range, bumpy=self.subspace.truncated)

    def covariance(self, theta: Theta) -> Array:
        """C, of shape (r, r)."""
        if len(self.shaping) == 1:
            return self._component(self.shapes[0], theta)
        pairs = zip(self._weights(theta), self.shapes, strict=True)
        matrix = np.add.reduce([weight * self._component(shape, theta) for weight, shape in pairs])
        # Rounding in a projection of a smooth kernel could otherwise leave a variance below zero.
        matrix[np.diag_indices_from(matrix)] += 10 * LEAST_VARIANCE * matrix.diagonal().max()
        return matrix

    def covariance_derivative(self, theta: Theta, name: str) -> Array:
        weight, kernel, log_range = self.correlation_derivative(theta, name)
        for variance, shape in zip(self.variances, self.shapes, strict=False):
            if name == variance.name:
                return weight * self._component(shape, theta)
            if name == shape.range_name and self._is_interpolated(shape):
                return weight * self.subspace.covariance(log_range, self.runner, derivative=True)
        return weight * self.subspace.projected(kernel, log_range, self.runner)

    def _is_interpolated(self, shape: Shape) -> bool:
        """Whether it has the subspace's own kernel. Several parameters are too many to interpolate in."""
        return shape == self.shapes[0] and not shape.parameters

    def _component(self, shape: Shape, theta: Theta) -> Array:
        """C for one field of a sum."""
        kernel, log_range = shape.kernel(theta), theta[shape.range_name]
        if (known := self._components.get((kernel, log_range))) is not None:
            return known
        if self._is_interpolated(shape):
            matrix = self.subspace.covariance(log_range, self.runner)
        else:
            matrix = self.subspace.projected(kernel, log_range, self.runner)
        return matrix if len(self.shapes) == 1 else self._components.put((kernel, log_range), matrix)

    def root(self, theta: Theta) -> Array:
        root = self._factor(theta)[0]
        return root if self.anchor is None or self.anchor is root else aligned(root, self.anchor)

    def derivative(self, theta: Theta, name: str) -> Array:
        """∂C, or for a truncated subspace the derivative of C's leading part.

        In C's eigenvectors, with E = V′·∂C·V, that part changes by Eᵢⱼ where both are kept, by Eᵢⱼ·λⱼ/(λⱼ −
        λᵢ) where only j is, and not at all elsewhere. This is first-order perturbation of a spectral
        projector.
        """
        known = self._derivatives.get(self._key(theta)) or self._derivatives.put(self._key(theta), {})
        if name in known:
            return known[name]
        derivative = self.covariance_derivative(theta, name)
        if self.subspace.truncated:
            (_, values, vectors), m = self._factor(theta), self.rank
            change = vectors.T @ (self._tapered(derivative) @ vectors[:, :m])
            change[:m] /= 2
            change[m:] *= values[:m] / np.maximum(values[:m] - values[m:, None], LEAST_VARIANCE * values[0])
            half = vectors @ change @ vectors[:, :m].T
            derivative = half + half.T
        return known.setdefault(name, derivative)

    def _key(self, theta: Theta) -> tuple[float, ...]:
        return tuple(theta[name] for name in self.shaping)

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
        if not self.subspace.truncated:
            return self
        anchored = replace(self, anchor=self._factor(theta)[0])
        anchored._factors.put(self._key(theta), self._factor(theta))
        return anchored

    def foresee(self, name: str, values: Array) -> None:
        if name == self.shapes[0].range_name and self._is_interpolated(self.shapes[0]):
            self.subspace.prepare(values, self.runner)

    def running_on(self, runner: Runner) -> Self:
        return replace(self, runner=runner, anchor=None)

    def least_variances(self, theta: Theta, free: list[str]) -> dict[str, float]:
        """Their variances if δ were seen without error.

        When the leading eigenvectors swap places as the range moves, the likelihood has narrow bumps, whose
        curvature claims more than the field itself could tell.
        """
        variance, the_range = self.names[:2]
        if not self.subspace.truncated or the_range not in free:
            return {}
        derivative = self.covariance_derivative(theta, the_range).diagonal()
        growth = {variance: np.ones(self.rank), the_range: (derivative / self.spectrum(theta))[: self.rank]}
        free = [name for name in free if name in growth]
        design = np.column_stack([growth[name] for name in free])
        # The added information, that of a standard error of 4, keeps a rank of 1 finite.
        variances = np.linalg.inv(design.T @ design / 2 + np.eye(len(free)) / 16).diagonal()
        return dict(zip(free, variances, strict=True))

    def extension(self, theta: Theta, root: Array) -> Kriging:
        kernel, log_range = self.correlation(theta)
        variance = float(np.exp(self.log_variance(theta)))
        if (part := self.kept_part(kernel)) is not None:  # a sum is only ever exact
            return replace(
                Kriging.of(self.subspace, part, root, log_range, variance, 1.0), share=sum(part.weights)
            )
        return Kriging.of(self.subspace, kernel, root, log_range, variance, self.explained(theta, root))

    def reported(self, root: Array) -> Array:
        return np.ones(self.rank)

    def explained(self, theta: Theta, root: Array) -> float:
        return 1.0 if self.subspace.full else min(float(np.sum(root**2)) / self.subspace.rows, 1.0)

    def stored(self) -> Stored:
        subspace, stretch = self.subspace, self.subspace.kernel.stretch
        return super().stored() | {
            "nu": subspace.kernel.nu,
            "nu_estimated": self.shapes[0].nu is None,
            "plane": self.shapes[0].plane,
            "reference_stretch": None if stretch is None else np.array(stretch),
            "nodes": subspace.nodes,
            "basis": self.basis.stored(),
            "weights": subspace.weights,
            "spectrum": subspace.spectrum,
            "rank": subspace.rank,
            "rows": subspace.rows,
        }

    @classmethod
    def from_stored(cls, stored: Stored, name: str) -> Self:
        """Before format 6, only a field with an estimated shape stored what there is to say of one."""
        stretch = stored.get("reference_stretch")
        kernel = MaternKernel(stored["nu"], None if stretch is None else tuple(map(tuple, stretch.tolist())))
        shape = Shape(None if stored.get("nu_estimated") else stored["nu"], stored.get("plane"), name)
        nodes, reference = stored["nodes"], stored["log_reference_range"]
        basis = stored_basis(stored["basis"], nodes, kernel, reference)
        sizes = stored["spectrum"], stored["rank"], stored["rows"]
        subspace = Subspace(basis, kernel, nodes, stored["weights"], reference, *sizes)
        return cls(subspace, **cls.stored_layout(stored, shape))


# What formats 3 to 5 called one with an estimated shape.
FIELD_KINDS["shaped_matern"] = ProjectedField
