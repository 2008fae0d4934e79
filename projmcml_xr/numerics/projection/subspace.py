"""One set of functions F that carries a Matérn field at every range, and their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..algebra import dual
from ..bases.projected import NodeBasis
from ..kernels import Kernel, MaternKernel, RangeDerivative
from ..rows import Array
from ..running import Runner
from .products import CorrelationMatrix

# C(φ) is computed at multiples of this step in log φ from the reference range, and interpolated.
KNOT_STEP = 0.25
# Eigenvalues below this share of the largest are rounding.
FLOOR = 1e-12
# Variances are kept above this share of the largest, below which they are rounding.
LEAST_VARIANCE = 1e-14
# Lagrange's cubics through the knots −1, 0, 1 and 2, as the coefficients of 1, t, t² and t³.
_CUBICS = np.linalg.inv(np.vander(np.arange(-1.0, 3), increasing=True))
# If a knot's spectrum spans no more than this ratio, float32 errs far less than the interpolation between
# knots.
EVEN_SPECTRUM = 1e-5


@dataclass(frozen=True, eq=False)
class Subspace:
    """Functions F, orthonormal over the rows, with C(φ) = F′R(φ)F = A′K(φ)A for K the nodes' correlations.

    Attributes
    ----------
    weights : (nodes, r), or None
        A. None at full rank, where F is the sites' indicators and C(φ) is K(φ) itself.
    log_range : float
        The reference range, at which F holds the leading eigenvectors of R.
    spectrum : (r,)
        The diagonal of C at that range, where C is diagonal. Descending.
    rank : int
        The field keeps the leading eigenvectors of C(φ) if this is below r, and all of F otherwise.
    rows : int
        The number of rows, which is the trace of R.
    """

    basis: NodeBasis
    kernel: MaternKernel
    nodes: Array
    weights: Array | None
    log_range: float
    spectrum: Array
    rank: int
    rows: int
    _knots: dict[int, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def full(self) -> bool:
        return self.weights is None

    @property
    def truncated(self) -> bool:
        """Whether the field's own subspace moves with the range, which makes the likelihood bumpy."""
        return self.rank < self.size

    @property
    def exhausted(self) -> bool:
        """Whether a larger one would add nothing but rounding."""
        return bool(self.spectrum[-1] < 100 * FLOOR * self.spectrum[0])

    def cut(self, size: int, rank: int) -> "Subspace":
        """The leading `size` functions, of which the field uses `rank`."""
        if self.weights is None:
            return self
        basis = replace(self.basis, values=np.ascontiguousarray(self.basis.values[:, :size]))
        weights, spectrum = np.ascontiguousarray(self.weights[:, :size]), self.spectrum[:size]
        return replace(
            self, basis=basis, weights=weights, spectrum=spectrum, rank=min(rank, basis.size), _knots={}
        )

    def kriging_weights(self, root: Array) -> Array:
        """V, such that the field F·root·δ extends to any site s as ρ(s, nodes)·V·δ (Nyström's formula)."""
        return dual(root) if self.weights is None else self.weights @ dual(root)

    def covariance(self, log_range: float, runner: Runner, derivative: bool = False) -> Array:
        """C(φ), of shape (r, r), or its `derivative` in log φ.

        Between knots, the logarithm of C's diagonal, which is nearly linear in log φ, and C's correlations
        are each interpolated by the cubic through the four nearest knots.
        """
        if self.weights is None:
            return self.projected(
                RangeDerivative(self.kernel) if derivative else self.kernel, log_range, runner
            )
        step = self._step
        below, t = divmod(round((log_range - self.log_range) / step, 12), 1)
        on_knot = t < 1e-9 and not derivative
        indices = [int(below)] if on_knot else range(int(below) - 1, int(below) + 3)
        self._add_knots(indices, runner)
        knots = [self._knots[index] for index in indices]
        log_scale, matrix = knots[0] if on_knot else _blend(knots, np.array([1, t, t**2, t**3]) @ _CUBICS)
        if derivative:
            growth, change = _blend(knots, np.array([0, 1, 2 * t, 3 * t**2]) @ _CUBICS / step)
            matrix = change + matrix * np.add.outer(growth, growth)
        return matrix * np.exp(log_scale) * np.exp(log_scale)[:, None]

    def projected(self, kernel: Kernel, log_range: float, runner: Runner) -> Array:
        """A′KA, (r, r), for any kernel. Unlike `covariance` it visits every pair of nodes at each call."""
        if self.weights is None:
            return kernel.between(self.nodes, self.nodes, log_range)
        return CorrelationMatrix(kernel, self.nodes, runner).sandwich(log_range, self.weights)

    def prepare(self, log_ranges: Array, runner: Runner) -> None:
        """Compute together the knots nearest these ranges."""
        if self.weights is not None:
            self._add_knots(np.rint((log_ranges - self.log_range) / self._step).astype(int).tolist(), runner)

    @property
    def _step(self) -> float:
        """The spectra of very smooth kernels change faster with the range."""
        return KNOT_STEP if self.kernel.nu <= 2.5 else KNOT_STEP / 2

    @property
    def _rough_below(self) -> float:
        """The longest log range with an even spectrum. Its span grows at most as φ^(2ν + 3)."""
        spare = self.spectrum[-1] / (EVEN_SPECTRUM * self.spectrum[0])
        return self.log_range + np.log(spare) / (2 * self.kernel.nu + 3) if spare > 1 else -np.inf

    def _add_knots(self, indices: Sequence[int], runner: Runner) -> None:
        """Each knot holds the log standard deviations and the correlations of the coordinates."""
        assert self.weights is not None
        missing = [index for index in indices if index and index not in self._knots]
        if not missing and 0 in self._knots:
            return
        log_ranges = [self.log_range + index * self._step for index in missing]
        correlation = CorrelationMatrix(self.kernel, self.nodes, runner)
        products = correlation.sandwiches(log_ranges, self.weights, self._rough_below)
        matrices = dict(zip(missing, products, strict=True))
        if 0 not in self._knots:
            matrices[0] = np.diag(self.spectrum)
        for index, matrix in matrices.items():
            matrix[np.diag_indices_from(matrix)] += 10 * LEAST_VARIANCE * matrix[0, 0]
            scale = np.sqrt(np.maximum(np.diag(matrix), LEAST_VARIANCE * matrix[0, 0]))
            self._knots[index] = np.log(scale), matrix / scale / scale[:, None]


def _blend(knots: list[tuple[Array, Array]], shares: Array) -> tuple[Array, Array]:
    log_scale, matrix = (shares[0] * part for part in knots[0])
    for share, (knot_scale, correlation) in zip(shares[1:], knots[1:], strict=True):
        log_scale += share * knot_scale
        matrix += share * correlation
    return log_scale, matrix
