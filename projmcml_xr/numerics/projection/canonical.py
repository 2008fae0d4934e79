"""One choice of eigenvectors among the many that a solver may return.

Signs, and rotations among tied eigenvalues, depend on rounding. Left so, the same seed would give other
draws, and a rank that cuts through a tie would give another model.
"""

from itertools import pairwise

import numpy as np

RELATIVE_TIE = 1e-8
# Near zero, gaps are measured against the solver's rounding, which scales with the largest eigenvalue.
ROUNDING = 1e-13


def probes(size: int, start: int, stop: int) -> np.ndarray:
    """Columns `start` to `stop` of a fixed pseudo-random matrix of `size` rows and endless columns."""
    stream = np.random.PCG64(20190508).advance(int(start) * int(size))
    columns = np.random.Generator(stream).random((stop - start, size)).T
    columns -= 0.5
    return columns


def tie_bounds(values: np.ndarray) -> np.ndarray:
    """Where each group of tied values starts, and then the count of values. `values` is descending."""
    size = np.abs(values)
    tolerance = RELATIVE_TIE * size[1:] + ROUNDING * size.max(initial=0.0)
    return np.unique(np.r_[0, np.flatnonzero(-np.diff(values) > tolerance) + 1, len(values)])


def canonical(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors that depend on the eigenspaces alone.

    Column j becomes probe j, projected on its eigenspace and made orthonormal to the columns before it.
    Pass the whole of the last group of ties, and cut to the rank afterwards.

    Parameters
    ----------
    values : (m,) array
        Eigenvalues, descending.
    vectors : (n, m) array
        Their orthonormal eigenvectors.

    Returns
    -------
    (n, m) array
    """
    probe = probes(len(vectors), 0, len(values))
    result = vectors * np.copysign(1.0, np.einsum("ij,ij->j", vectors, probe))
    for start, stop in pairwise(tie_bounds(values)):
        if stop - start > 1:
            group = vectors[:, start:stop]
            rotation, triangle = np.linalg.qr(group.T @ probe[:, start:stop])
            result[:, start:stop] = group @ (rotation * np.copysign(1.0, np.diag(triangle)))
    return result
