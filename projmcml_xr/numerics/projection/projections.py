"""Three ways to find the leading eigenvectors of the rows' correlation matrix R.

Each writes R = W·K·W′, with K the correlations of some nodes and W the weights that interpolate from them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..algebra import cholesky
from ..bases.grid import Grid
from ..bases.projected import SPARSE_REPEATS, KernelBasis, LookupBasis, NodeBasis, SplineBasis
from ..kernels import MaternKernel
from ..likelihood.columns import Columns
from ..rows import Array, Rows
from ..running import Runner, Source
from .eigenvectors import canonical
from .products import CorrelationMatrix
from .sites import SiteSummary
from .subspace import FLOOR, Subspace

# So few nodes are solved densely, at no more cost than a projection.
DENSE_NODES = 500
NODE_LIMIT = 10_000


@dataclass(frozen=True)
class Projection:
    """What every projection needs. `careful` asks for the eigenvectors themselves, not just a good span."""

    source: Source
    sites: SiteSummary
    kernel: MaternKernel
    runner: Runner
    careful: bool

    def full(self, log_range: float) -> Subspace:
        """Every distinct site its own function."""
        nodes = self.sites.sites
        basis = LookupBasis(None, nodes, self._repeats)
        return Subspace(basis, self.kernel, nodes, None, log_range, np.empty(0), len(nodes), self.sites.rows)

    def exact(self, size: int, log_range: float) -> Subspace:
        """The nodes are the distinct sites, and W picks each row's own."""
        nodes, counts = self.sites.sites, self.sites.counts[:, None]
        spectrum, values, weights = self._leading(nodes, lambda matrix: counts * matrix, size, log_range)
        basis = LookupBasis(values, nodes, self._repeats)
        return self._subspace(basis, nodes, weights, log_range, spectrum)

    def splines(self, size: int, log_range: float) -> Subspace:
        """The nodes are a coarse grid, and W is cubic spline interpolation."""
        grid = Grid.over(*self.sites.plane, self.spline_nodes(size))
        gram = self.source.reduce(_spline_gram, grid)

        def weigh(matrix: Array) -> Array:
            return grid.prefilter(gram @ grid.prefilter(matrix), transpose=True)

        spectrum, values, weights = self._leading(grid.nodes, weigh, size, log_range)
        basis = SplineBasis(grid.prefilter(values), grid)
        return self._subspace(basis, grid.nodes, weights, log_range, spectrum)

    def landmarks(self, size: int, log_range: float) -> Subspace:
        """The nodes are well-spread sites, and W is kriging from them at the reference range."""
        nodes = farthest_points(self.sites.sites, self.landmark_nodes(size))
        whiten = linalg.lapack.dtrtri(cholesky(self.kernel.between(nodes, nodes, log_range)), lower=1)[0]

        def solve() -> tuple[Array, ...]:
            # Whitening the sum instead of each row saves two thirds of the work, but squares its condition.
            late = whiten.diagonal().max() < 30
            gram = self.source.reduce(_landmark_gram, self.kernel, nodes, log_range, None if late else whiten)
            return _descending(whiten @ gram @ whiten.T if late else gram, size)

        spectrum, vectors = self.runner.remember(
            ("landmarks", nodes, size, log_range, self.sites.rows, self.kernel), solve
        )
        dual = whiten.T @ canonical(spectrum, vectors)
        basis = KernelBasis(dual / np.sqrt(spectrum), nodes, self.kernel, log_range)
        return self._subspace(basis, nodes, dual * np.sqrt(spectrum), log_range, spectrum)

    def spline_nodes(self, size: int) -> float:
        """How many it takes to carry so many functions."""
        wanted = max(2.6 * size, 1600 if self.careful else 400) / max(self.sites.evenness, 0.1)
        return min(wanted, max(NODE_LIMIT, 1.5 * size))

    def landmark_nodes(self, size: int) -> int:
        wanted = max(min(4 * size, 2000 if self.careful else 1000), int(1.6 * size), 1200 * self.careful)
        return min(wanted, max(NODE_LIMIT, size))

    def _subspace(
        self, basis: NodeBasis, nodes: Array, weights: Array, log_range: float, spectrum: Array
    ) -> Subspace:
        return Subspace(
            basis, self.kernel, nodes, weights, log_range, spectrum, len(spectrum), self.sites.rows
        )

    @property
    def _repeats(self) -> bool:
        return self.sites.rows >= SPARSE_REPEATS * len(self.sites.sites)

    def _leading(
        self, nodes: Array, weigh: Callable[[Array], Array], size: int, log_range: float
    ) -> tuple[Array, Array, Array]:
        """The randomized projection: eigenvalues, the eigenvectors' values E at the nodes, and A = W′W·E.

        The span of R·(R·Ω) is the Nyström subspace of Park and Haran's algorithm 5. Rough kernels, whose
        eigenvalues fall slowly, get further products. Ω is fixed, so the model does not depend on the seed.
        """
        correlation = CorrelationMatrix(self.kernel, nodes, self.runner)
        if len(nodes) <= max(1.3 * size, DENSE_NODES * self.careful):
            span = np.eye(len(nodes))
        else:
            span = np.random.default_rng(5).uniform(-1, 1, (len(nodes), size))
            for index in range(2 + self.careful * (1 if self.kernel.nu >= 1.5 else 3)):
                # Rounding in the first of three or more products is only more of the random start.
                dtype = np.float32 if self.careful and not index else float
                span = correlation.times(log_range, weigh(span).astype(dtype, copy=False)).astype(
                    float, copy=False
                )
                span = linalg.lu(span, permute_l=True, overwrite_a=True, check_finite=False)[0]
        weights = weigh(span)
        orthonormal = _inverse_root(span.T @ weights)
        spectrum, vectors = _descending(
            orthonormal.T @ correlation.sandwich(log_range, weights) @ orthonormal, size
        )
        values = canonical(spectrum, span @ (orthonormal @ vectors))
        return spectrum, values, weigh(values)


def _inverse_root(gram: Array) -> Array:
    """B with B′·gram·B = I, leaving out the directions that no row sees."""
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-9 * gram.diagonal().max())
    root = np.zeros((len(gram), rank))
    root[order[:rank] - 1] = linalg.lapack.dtrtri(np.triu(factor[:rank, :rank]))[0]
    return root


def _descending(matrix: Array, size: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    size = min(size, int(np.sum(values > FLOOR * values[-1])))
    return values[::-1][:size], vectors[:, ::-1][:, :size]


def _spline_gram(rows: Rows, grid: Grid) -> sparse.csr_array:
    if not len(rows):
        return 0
    design = Columns(np.eye(0), (SplineBasis(np.empty((0, 1)), grid),)).design(rows)
    return design.gram(design.arrange(np.ones(len(rows))))[2]


def _landmark_gram(
    rows: Rows, kernel: MaternKernel, nodes: Array, log_range: float, whiten: Array | None
) -> Array:
    gram = np.zeros((len(nodes), len(nodes)))
    for start in range(0, len(rows), 2048):
        features = kernel.between(rows.sites[start : start + 2048], nodes, log_range)
        features = features if whiten is None else features @ whiten.T
        gram += features.T @ features
    return gram


def farthest_points(sites: Array, count: int) -> Array:
    """Up to `count` of the distinct sites, each as far as can be from those before it."""
    if count >= len(sites):
        return sites
    columns = np.ascontiguousarray(sites.T)
    preference = 1 + 1e-6 * np.linspace(0, 1, len(sites))  # so that rounding never decides a tie
    nearest, chosen = np.full(len(sites), np.inf), [0]
    for _ in range(count - 1):
        np.minimum(nearest, preference * sum((x - x[chosen[-1]]) ** 2 for x in columns), out=nearest)
        chosen.append(int(nearest.argmax()))
    return sites[chosen]
