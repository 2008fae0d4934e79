"""Ways to evaluate r functions at sites, as Φ(s)·values with Φ cheap and `values` of shape (nodes, r)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..kernels import MaternKernel
from ..likelihood.designs import DenseDesign, Design, TiledDesign
from ..rows import Array
from .grid import Grid

# From this many rows to a site or an area, a `LookupBasis` is sparse.
SPARSE_REPEATS = 8


@dataclass(frozen=True)
class LookupBasis:
    """Values listed for each distinct site in `nodes`, or for each area when there are no nodes.

    With many rows to a site it is `sparse`: passes sum by site and never write the functions out by row.
    """

    values: Array
    nodes: Array | None
    sparse: bool

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.nodes)

    def design(self, covariates: Array, sites: Array) -> Design:
        index = sites[:, 0].astype(np.intp) if self.nodes is None else self._tree.query(sites)[1]
        if not self.sparse:
            return DenseDesign(np.hstack([covariates, self.values[index]]), covariates.shape[1])
        touched = np.arange(len(self.values))[:, None]
        return TiledDesign.of(covariates, index, touched, index, lambda _, out: out.fill(1))


@dataclass(frozen=True)
class KernelBasis:
    """Combinations of the correlations with the nodes."""

    values: Array
    nodes: Array
    kernel: MaternKernel
    log_range: float
    sparse = False

    def design(self, covariates: Array, sites: Array) -> Design:
        functions = self.kernel.between(sites, self.nodes, self.log_range) @ self.values
        return DenseDesign(np.hstack([covariates, functions]), covariates.shape[1])


@dataclass(frozen=True)
class SplineBasis:
    """Splines on a grid: a row costs sixteen products whatever r is."""

    values: Array
    grid: Grid
    sparse = True

    def design(self, covariates: Array, sites: Array) -> Design:
        return self.grid.design(covariates, sites)


class NoBasis:
    """No functions at all, which leaves an ordinary generalized linear model."""

    values = np.empty((0, 0))
    sparse = False

    def design(self, covariates: Array, sites: Array) -> Design:
        return DenseDesign(covariates, covariates.shape[1])


Basis = LookupBasis | KernelBasis | SplineBasis | NoBasis


def lift(basis: Basis, coefficients: Array) -> Array:
    """Coefficients of the covariates and the functions, (p + r, ...), as those of the design's columns."""
    if not basis.sparse:
        return coefficients
    p = len(coefficients) - basis.values.shape[1]
    return np.concatenate([coefficients[:p], basis.values @ coefficients[p:]])


def lower(basis: Basis, gradient: Array) -> Array:
    """The adjoint of `lift`."""
    if not basis.sparse:
        return gradient
    p = len(gradient) - len(basis.values)
    return np.concatenate([gradient[:p], basis.values.T @ gradient[p:]])


def rows_at_once(basis: Basis) -> int:
    """How many rows one design should hold."""
    return 2**18 if basis.sparse or not basis.values.size else 1024
