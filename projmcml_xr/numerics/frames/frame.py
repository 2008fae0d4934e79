"""Frames, and the law of the field's coordinates in them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..kernels import MaternKernel
from ..rows import Array
from ..running import Runner
from .bases import KernelBasis, LookupBasis, SplineBasis
from .canonical import canonical
from .products import Correlation

# C(φ) is computed at multiples of this step in log φ from the frame's own range, and interpolated.
NODE_STEP = 0.25
# Added to the diagonal, relative to it: smooth kernels give matrices that are singular to rounding.
JITTER = 1e-10


@dataclass(frozen=True)
class PointFrame:
    """Functions F, orthonormal over the rows, with C(φ) = F′R(φ)F = A′K(φ)A for K the nodes' correlations.

    Attributes
    ----------
    weights : (nodes, r), or None
        A. None at full rank, where F is the sites' indicators and C(φ) is K(φ) itself.
    spectrum : (r,)
        The diagonal of C at the frame's own range, where C is diagonal. Descending.
    rank : int
        The field keeps the leading eigenvectors of C(φ) if this is below r, and all of F otherwise.
    rows : int
        The number of rows, which is the trace of R.
    """

    basis: LookupBasis | KernelBasis | SplineBasis
    kernel: MaternKernel
    nodes: Array
    weights: Array | None
    log_range: float
    spectrum: Array
    rank: int
    rows: int

    @property
    def size(self) -> int:
        return self.basis.values.shape[1]

    @property
    def node_step(self) -> float:
        """The spectra of very smooth kernels change faster with the range."""
        return NODE_STEP if self.kernel.nu <= 2.5 else NODE_STEP / 2

    def cut(self, size: int, rank: int) -> "PointFrame":
        """The leading `size` functions, of which the field uses `rank`."""
        if self.weights is None:
            return self
        basis = replace(self.basis, values=np.ascontiguousarray(self.basis.values[:, :size]))
        weights = np.ascontiguousarray(self.weights[:, :size])
        size = weights.shape[1]
        return replace(
            self, basis=basis, weights=weights, spectrum=self.spectrum[:size], rank=min(rank, size)
        )

    def dual(self, root: Array) -> Array:
        """V, such that the field at any site s extends as r(s, nodes)·V·δ: the Nyström extension."""
        if root.shape[0] == root.shape[1]:
            inverse = linalg.lapack.dtrtri(root, lower=1)[0].T
        else:
            scale = np.linalg.norm(root, axis=0)
            unit = root / scale
            inverse = np.linalg.solve(unit.T @ unit, unit.T).T / scale
        return inverse if self.weights is None else self.weights @ inverse


@dataclass(frozen=True)
class AreaFrame:
    """Moran eigenvectors M, whose coefficients have covariance root·root′ / τ = (τ M′QM)⁻¹.

    `confounding` (p, r) gives the part of an unrestricted field that would lie along the covariates.
    """

    basis: LookupBasis
    root: Array
    confounding: Array
    explained: float

    @property
    def size(self) -> int:
        return self.root.shape[0]

    @property
    def rank(self) -> int:
        return self.root.shape[1]


Frame = PointFrame | AreaFrame


@dataclass(frozen=True)
class Prior:
    """T(φ), of shape (r, m): the field is F·T·δ with δ ~ N(0, σ²I)."""

    frame: Frame
    runner: Runner
    _nodes: dict[int, tuple[Array, Array]] = field(default_factory=dict, repr=False)
    _roots: dict[float, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def truncated(self) -> bool:
        """Whether the subspace of the field moves with the range, which makes the likelihood bumpy."""
        return isinstance(self.frame, PointFrame) and self.frame.rank < self.frame.size

    def fork(self) -> "Prior":
        """A prior that shares the costly nodes and nothing else, for use in another thread."""
        return Prior(self.frame, self.runner, self._nodes)

    def root(self, log_range: float, anchor: Array | None = None) -> Array:
        """T. Eigenvectors come in no particular rotation, so they are turned to lie nearest `anchor`."""
        if isinstance(self.frame, AreaFrame):
            return self.frame.root
        root = recent(self._roots, log_range, lambda: self._factor(log_range), keep=5)
        if anchor is None or anchor is root or not self.truncated:
            return root
        unit, target = (each / np.linalg.norm(each, axis=0) for each in (root, anchor))
        try:
            left, _, right = np.linalg.svd(unit.T @ target)
        except np.linalg.LinAlgError:  # the fast driver can fail when most singular values are 1, as here
            left, _, right = linalg.svd(unit.T @ target, lapack_driver="gesvd")
        return root @ (left @ right)

    def _factor(self, log_range: float) -> Array:
        matrix = self.covariance(log_range)
        if not self.truncated:
            return cholesky(matrix)
        # A faint tilt settles which of two tied eigenvectors, as on a square raster, is the one kept.
        tilt = 1 - 1e-6 * np.linspace(0, 1, len(matrix))
        values, vectors = np.linalg.eigh(matrix * tilt * tilt[:, None])
        values, vectors = values[::-1][: self.frame.rank], vectors[:, ::-1][:, : self.frame.rank]
        return canonical(values, vectors) * np.sqrt(np.maximum(values, 1e-14 * values[0]))

    def covariance(self, log_range: float) -> Array:
        """C(φ), by cubic interpolation of its log diagonal, which is near linear, and its correlations."""
        frame = self.frame
        assert isinstance(frame, PointFrame)
        if frame.weights is None:
            return frame.kernel.between(frame.nodes, frame.nodes, log_range)
        place = (log_range - frame.log_range) / frame.node_step
        near = [round(place)] if abs(place - round(place)) < 1e-9 else np.floor(place) + np.arange(-1, 3)
        log_scale, matrix = np.zeros(frame.size), np.zeros((frame.size, frame.size))
        for node in near:
            share = np.prod([(place - other) / (node - other) for other in near if other != node])
            node_scale, correlation = self.node(int(node))
            log_scale += share * node_scale
            matrix += share * correlation
        matrix *= np.exp(log_scale)
        matrix *= np.exp(log_scale)[:, None]
        return matrix

    def node(self, index: int) -> tuple[Array, Array]:
        """Log standard deviations and correlations of the coordinates at one node."""
        frame = self.frame
        assert isinstance(frame, PointFrame)
        assert frame.weights is not None
        if index not in self._nodes:
            if index == 0:
                matrix = np.diag(frame.spectrum)
            else:
                product = Correlation(frame.kernel, frame.nodes, self.runner)
                matrix = product.sandwich(frame.log_range + index * frame.node_step, frame.weights)
            matrix[np.diag_indices_from(matrix)] += 1e-13 * matrix[0, 0]
            scale = np.sqrt(np.maximum(np.diag(matrix), 1e-14 * matrix[0, 0]))
            self._nodes[index] = np.log(scale), matrix / scale / scale[:, None]
        return self._nodes[index]


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, with as little added to the diagonal as rounding and interpolation need."""
    for jitter in JITTER * 10.0 ** np.arange(0, 13, 2):
        padded = matrix.copy()
        padded[np.diag_indices_from(padded)] *= 1 + jitter
        factor, failed = linalg.lapack.dpotrf(padded.T, lower=1, clean=1, overwrite_a=1)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The matrix is not positive definite.")


def recent(cache: dict[Any, Any], key: Any, make: Any, keep: int) -> Any:
    """A cache of the last few values used."""
    value = cache.pop(key, None)
    if value is None:
        value = make()
    cache[key] = value
    for stale in list(cache)[:-keep]:
        cache.pop(stale, None)
    return value
