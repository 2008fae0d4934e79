"""Conjugate gradients, and the log determinant that their steps reveal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..rows import Array
from .vectors import Vectors

Operator = Callable[[Vectors], Vectors]

# A solve that has not ended after so many steps has broken down.
MOST_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Solution:
    """P⁻¹b. By step and lane, the steps' `lengths`, and the `sizes` r′M⁻¹r of the residuals before them."""

    vectors: Vectors
    lengths: Array
    sizes: Array

    def log_ratios(self, size: int) -> Array:
        """For sides b ~ N(0, P) of this `size`, each lane's estimate of log det(M⁻¹P).

        The steps give the Lanczos matrix of B = M⁻¹P, and so Gauss's rule for b′f(B)M⁻¹b (Ubaru, Chen and
        Saad 2017). With f(λ) = log(λ)/λ that has the mean tr log B. The rule for b′P⁻¹b, whose mean is the
        size, takes out the noise in the length of b.
        """
        found = []
        for lengths, sizes in zip(self.lengths.T, self.sizes.T, strict=True):
            values, axes = linalg.eigh_tridiagonal(*_lanczos(lengths, sizes))
            found.append(size * np.average(np.log(values), weights=axes[0] ** 2 / values))
        return np.array(found)


def _lanczos(lengths: Array, sizes: Array) -> tuple[Array, Array]:
    """The diagonal of one lane's matrix, and the entries beside it."""
    lengths, sizes = lengths[lengths > 0], sizes[lengths > 0]
    falls = sizes[1:] / sizes[:-1]
    return 1 / lengths + np.append(0, falls / lengths[:-1]), np.sqrt(falls) / lengths[:-1]


def _least_eigenvalue(lengths: Array, sizes: Array) -> float:
    """That of M⁻¹P, as far as the lane with the most steps has shown it, or 1."""
    lane = np.count_nonzero(lengths, axis=0).argmax()
    if not lengths[:, lane].any():
        return 1.0
    matrix = _lanczos(lengths[:, lane], sizes[:, lane])
    return min(float(linalg.eigvalsh_tridiagonal(*matrix, select="i", select_range=(0, 0))[0]), 1.0)


def solve(
    times: Operator,
    precondition: Operator,
    sides: Vectors,
    tolerance: float,
    fall: float,
    report: Callable[[], None],
) -> Solution:
    """Until each lane's squared error is below the `tolerance`, and has fallen to this share.

    In posterior standard deviations, that is at most r′M⁻¹r over the least eigenvalue of M⁻¹P.
    """
    residual = sides
    del sides  # each of these vectors may be as large as the data
    direction = precondition(residual)
    size = residual.dot(direction)
    wanted, found = np.minimum(tolerance, fall * size), None
    lengths, sizes, active = [], [], size > 0
    for _ in range(MOST_STEPS):
        report()
        pushed = times(direction)
        bend = direction.dot(pushed)
        if not np.all(bend[active] > 0) or not np.isfinite(size).all():
            break
        length = np.divide(size, bend, out=np.zeros(len(size)), where=active)
        lengths.append(length)
        sizes.append(size)
        residual = residual.plus(pushed, -length)
        del pushed
        found = direction.mixed(np.diag(length)) if found is None else found.plus(direction, length)
        guess = precondition(residual)
        size = residual.dot(guess)
        active &= size > wanted * _least_eigenvalue(np.array(lengths), np.array(sizes))
        if not active.any():
            return Solution(found, np.array(lengths), np.array(sizes))
        direction = guess.plus(direction, np.divide(size, sizes[-1], out=np.zeros(len(size)), where=active))
        del guess
    raise np.linalg.LinAlgError("Conjugate gradients did not converge.")
