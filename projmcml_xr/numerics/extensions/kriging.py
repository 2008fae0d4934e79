"""A fitted Matérn field at new sites: the functions M(s) that its rank keeps, and what they leave out.

What is left out has covariance σ²(ρ(s, t) − M(s)·M(t)): faint and quickly varying among the data, but the
whole field far from it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..algebra import cholesky
from ..bases.projected import KernelBasis, SplineBasis
from ..kernels import Correlation
from ..keys import antithetic, cell_keys
from ..projection.products import CorrelationMatrix
from ..projection.subspace import Subspace
from ..rows import Array, Rows
from ..running import Runner
from .base import Extension, Extensions, Functions, Outline

# Counting this much variance twice raises a predicted count by 1%.
NEGLIGIBLE = 0.02
LANDMARKS = 300
# Shares of the field's variance. A remainder that is nowhere above the first counts as independent between
# sites; landmarks are added until what they miss is below the second; the third is as good as unspanned.
FAINT, SPANNED, WIDE = 0.01, 0.002, 0.1
SITES_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Kriging(Extension):
    """M(s) by Nyström's formula, `anywhere`, and faster by splines on the grid that the fit had, if any.

    Its kernel may be that of only some fields in a sum, which have this `share` of the `variance`.
    """

    omits = sums_squares = True

    anywhere: KernelBasis
    variance: float
    explained: float
    share: float = 1.0

    @staticmethod
    def of(
        subspace: Subspace,
        kernel: Correlation,
        root: Array,
        log_range: float,
        variance: float,
        explained: float,
    ) -> "Kriging":
        anywhere = KernelBasis(subspace.kriging_weights(root), subspace.nodes, kernel, log_range)
        faster = []
        if isinstance(subspace.basis, SplineBasis):
            correlation, grid = CorrelationMatrix(kernel, subspace.nodes, Runner()), subspace.basis.grid
            at_nodes = correlation.reach(subspace.nodes, log_range, anywhere.values)
            faster = [SplineBasis(grid.prefilter(at_nodes), grid)]
        return Kriging((*faster, anywhere), np.ones(subspace.rank), anywhere, variance, explained)

    def routes(self, rows: Rows) -> Array:
        first = self.bases[0]
        return 1 - first.grid.covers(rows.sites) if isinstance(first, SplineBasis) else super().routes(rows)

    def omitted(self, rows: Rows, kept: Array) -> Array:
        return self.variance * np.maximum(self.share - kept, 0)

    @property
    def absorbed(self) -> float:
        return max(self.variance * (1 - self.explained) - NEGLIGIBLE, 0.0)

    def omitted_draws(self, outline: Outline, draws: int, rng: np.random.Generator) -> "Landmarks | None":
        """Landmarks are chosen by pivoted Cholesky, so they go where most is left out. None if little is."""
        basis, sites = self.anywhere, outline.sites
        if not len(sites):
            return None
        functions = _values(basis, sites)
        if np.min(np.sum(functions**2, axis=1)) > 1 - FAINT:
            return None
        # The subspace's covariance is interpolated in the range, so M's components have unit variance only to
        # 1e-3. Left in the remainder, that smooth error would swamp the total of a well-observed region.
        unit = np.linalg.inv(cholesky(basis.values.T @ _values(basis, basis.nodes))).T
        functions = functions @ unit
        left, factor = 1 - np.sum(functions**2, axis=1), np.zeros((LANDMARKS, len(sites)))
        chosen: list[int] = []
        while len(chosen) < LANDMARKS and left.max() > SPANNED:
            count, pivot = len(chosen), int(left.argmax())
            column = basis.kernel.between(sites, sites[[pivot]], basis.log_range)[:, 0]
            column -= functions @ functions[pivot] + factor[:count, pivot] @ factor[:count]
            factor[count] = column / np.sqrt(left[pivot])
            left -= factor[count] ** 2
            chosen.append(pivot)
        if not chosen:
            return None
        whiten = linalg.solve_triangular(factor[: len(chosen), chosen], np.eye(len(chosen)))
        whiten *= np.sqrt(self.variance)
        kept = Functions.of(Extensions(np.empty((0, 0)), (self,)), unit @ functions[chosen].T @ whiten)
        own = KernelBasis(whiten, sites[chosen], basis.kernel, basis.log_range)
        return Landmarks(own, kept, antithetic(len(chosen), draws, rng), self.variance)


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The Nyström factor, `own` less `kept`, of the omitted covariance, with normals to drive it."""

    own: KernelBasis
    kept: Functions
    normals: Array
    variance: float

    def __call__(self, rows: Rows, variance: Array) -> tuple[Array, Array, Array, Array]:
        factor = _values(self.own, rows.sites) - self.kept(rows)
        left = variance - np.sum(factor**2, axis=1)
        # An unobserved expanse may be too wide for the landmarks. As what they miss nears the whole field, it
        # is shared within squares of area ∫ρ = 2πφ², which gives large totals their variance.
        shared = np.where(left > WIDE * self.variance, left**2 / self.variance, 0)
        side = np.sqrt(2 * np.pi) * np.exp(self.own.log_range)
        return factor @ self.normals, cell_keys(rows.sites / side), shared, left - shared


def _values(basis: KernelBasis, sites: Array) -> Array:
    return np.vstack([basis.at(run) for run in np.array_split(sites, 1 + len(sites) // SITES_AT_ONCE)])
