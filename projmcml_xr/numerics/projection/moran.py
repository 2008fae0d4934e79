"""The Moran basis of a graph: its smoothest patterns that are orthogonal to given columns."""

import numpy as np
from scipy import linalg, sparse

from .eigenvectors import Search, canonical, leading_pairs, snap_zeros, tie_bounds

# LAPACK is faster up to this many nodes, or past this share of them, where the result is nearly n × n itself.
DENSE_NODES = 500
DENSE_SHARE = 0.2


def moran_basis(
    adjacency: sparse.sparray, constraints: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenpairs of P⊥AP⊥, within the orthogonal complement of `constraints`.

    Signs and ties are settled by `canonical`, so the result depends on the span of `constraints` alone, and
    a lower rank gives the first columns of a higher one.

    Parameters
    ----------
    adjacency : (n, n) sparse array
        A: symmetric, with no negative entry.
    constraints : (n, p) array
        The columns that P⊥ projects off. They may be collinear, and p may be 0.
    rank : int
        How many pairs are wanted. Fewer are returned if the complement is smaller.

    Returns
    -------
    values : (m,) array
        Descending.
    vectors : (n, m) array
        Orthonormal.
    """
    adjacency = sparse.csr_array(adjacency, dtype=float)
    excluded = _orthonormal(np.asarray(constraints, dtype=float))
    size = adjacency.shape[0]
    rank = min(rank, size - excluded.shape[1])
    if rank <= 0:
        return np.zeros(0), np.zeros((size, 0))
    bound = _spectral_bound(adjacency)
    pairs = None
    if size > DENSE_NODES and rank < DENSE_SHARE * size:
        pairs = leading_pairs(Search(adjacency, excluded, rank, shift=bound * (1 + 10 / size), scale=bound))
    values, vectors = pairs or _dense_pairs(adjacency, excluded, rank, bound)
    return values[:rank], np.ascontiguousarray(canonical(values, vectors)[:, :rank])


def graph_laplacian(adjacency: sparse.sparray) -> sparse.sparray:
    """Q = diag(A1) − A, the precision of the intrinsic autoregression."""
    return sparse.diags_array(adjacency.sum(axis=1).astype(float)) - adjacency


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis for the span of the columns, whatever their units."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, singular, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    return basis[:, singular > 1e-10]


def _spectral_bound(adjacency: sparse.csr_array) -> float:
    """A bound on every |λ|: max (Ax)ᵢ/xᵢ holds for any positive x, and power iteration tightens it."""
    vector = np.ones(adjacency.shape[0])
    for _ in range(30):
        image = adjacency @ vector
        bound = float(np.max(image / vector))
        # The added multiple of x stops a bipartite graph from oscillating.
        vector = image + np.sqrt(bound + 1) * vector
        vector /= vector.max()
    return bound or 1.0


def _dense_pairs(
    adjacency: sparse.csr_array, excluded: np.ndarray, rank: int, bound: float
) -> tuple[np.ndarray, np.ndarray]:
    """The leading pairs up to the end of the last tie, from P⊥AP⊥ − 2·bound·P, which puts P's span last."""
    image = adjacency @ excluded
    half = image - excluded @ (excluded.T @ image / 2 - bound * np.eye(excluded.shape[1]))
    matrix = adjacency.toarray()
    matrix -= np.hstack([excluded, half]) @ np.hstack([half, excluded]).T
    values, vectors = linalg.eigh(matrix.T, driver="evd", overwrite_a=True, check_finite=False)
    values = snap_zeros(values[::-1], bound)
    bounds = tie_bounds(values)
    stop = bounds[np.searchsorted(bounds, rank)]
    return values[:stop], np.asfortranarray(vectors[:, ::-1][:, :stop])
