"""Loops over rows that each lie at (x, y) in a `cell`, on which a function is a polynomial in both.

Each has its degree written out, since only loops of a known length are unrolled.
"""

import numpy as np

from ..rows import Array
from .caching import loop
from .calls import add_outer


@loop
def cubics(cell: Array, x: Array, y: Array, coefficients: Array, found: Array) -> None:
    """Add Σ coefficients[cell, 4i + j]·xⁱ·yʲ to `found`, for i and j below 4."""
    for row in range(len(cell)):
        own, total = np.uint64(cell[row]), 0.0
        for i in range(4):
            inner = 0.0
            for j in range(4):
                inner = inner * y[row] + coefficients[own, 15 - 4 * i - j]
            total = total * x[row] + inner
        found[row] += total


@loop
def sextics(cell: Array, x: Array, y: Array, coefficients: Array, found: Array) -> None:
    """The same for i and j below 7."""
    for row in range(len(cell)):
        own, total = np.uint64(cell[row]), 0.0
        for i in range(7):
            inner = 0.0
            for j in range(7):
                inner = inner * y[row] + coefficients[own, 48 - 7 * i - j]
            total = total * x[row] + inner
        found[row] += total


@loop
def cubic_moments(cell: Array, x: Array, y: Array, weights: Array, total: Array) -> None:
    """The adjoint of `cubics`: add each row's weight·xⁱ·yʲ to total[cell, 4i + j]."""
    for row in range(len(cell)):
        w, a, b = weights[row], x[row], y[row]
        add_outer(total, cell[row], (w, w * a, w * a**2, w * a**3), (1.0, b, b**2, b**3))


@loop
def sextic_moments(cell: Array, x: Array, y: Array, weights: Array, total: Array) -> None:
    """The same for total[cell, 8i + j], with i below 7. An eighth j, which adds zero, fills the vectors."""
    for row in range(len(cell)):
        w, a, b = weights[row], x[row], y[row]
        across = w, w * a, w * a**2, w * a**3, w * a**4, w * a**5, w * a**6
        add_outer(total, cell[row], across, (1.0, b, b**2, b**3, b**4, b**5, b**6, 0.0))
