"""Symmetric matrices that rounding has left not quite positive definite."""

import numpy as np
from scipy import linalg

from .rows import Array

# Added to the diagonal, relative to it: smooth kernels give matrices that are singular to rounding.
JITTER = 1e-10

CACHE_LINE = 64


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, with as little added to the diagonal as rounding and interpolation need."""
    for jitter in JITTER * 10.0 ** np.arange(0, 13, 2):
        padded = matrix.copy()
        padded[np.diag_indices_from(padded)] *= 1 + jitter
        factor, failed = linalg.lapack.dpotrf(padded.T, lower=1, clean=1, overwrite_a=1)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The matrix is not positive definite.")


def positive_definite(matrix: Array) -> bool:
    return not len(matrix) or bool(np.isfinite(matrix).all() and not linalg.lapack.dpotrf(matrix)[1])


def made_definite(matrix: Array) -> Array:
    """The matrix with its eigenvalues made positive. Away from a maximum a curved ridge can bend upwards."""
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return (vectors * np.maximum(np.abs(values), 1e-14)) @ vectors.T * scale * scale[:, None]


def is_lower_triangular(matrix: Array) -> bool:
    return matrix.shape[0] == matrix.shape[1] and linalg.bandwidth(matrix)[1] == 0


def dual(root: Array) -> Array:
    """The transposed pseudo-inverse of an (r, m) matrix with independent columns of any lengths."""
    if is_lower_triangular(root):
        return linalg.lapack.dtrtri(root, lower=1)[0].T
    lengths = np.linalg.norm(root, axis=0)
    unit = root / lengths
    return np.linalg.solve(unit.T @ unit, unit.T).T / lengths


def aligned(root: Array, anchor: Array) -> Array:
    """The root of root·root′ whose columns point most nearly as the anchor's do (orthogonal Procrustes)."""
    unit, target = (each / np.linalg.norm(each, axis=0) for each in (root, anchor))
    try:
        left, _, right = np.linalg.svd(unit.T @ target)
    except np.linalg.LinAlgError:  # the fast driver can fail when most singular values are 1, as here
        left, _, right = linalg.svd(unit.T @ target, lapack_driver="gesvd")
    return root @ (left @ right)


def on_cache_line(values: Array, dtype: np.dtype | type | None = None, factor: float = 1.0) -> Array:
    """A multiple of them that starts on a cache line, so that no short row lies across two.

    NumPy's large arrays never do, and sparse products with them take nearly twice as long.
    """
    dtype = np.dtype(dtype or values.dtype)
    room = np.empty(values.size + CACHE_LINE // dtype.itemsize, dtype)
    start = -room.__array_interface__["data"][0] % CACHE_LINE // dtype.itemsize
    found = room[start : start + values.size].reshape(values.shape)
    if factor:
        return np.multiply(values, factor, out=found, casting="same_kind")
    found[...] = 0
    return found
