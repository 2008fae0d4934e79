"""Cubic B-splines on a grid, and a design that never writes them out.

On one cell the sixteen splines are cubics in a row's place (x, y), and their products are sextics.
So A′WA follows from 49 weighted moments of the places in each cell, rather than from 136 sums of products.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import compiled
from ..keys import occupied
from ..rows import Array
from ..sparse.matrices import Pattern
from .designs import ExcessOf, RowCovariance, TiledDesign, scattered

# Row j holds the coefficients of tʲ in the four B-splines that are non-zero on a cell.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
# By power, the coefficients of the sixteen splines, (16, 16), and of the products of two, (49, 16·16).
_CUBICS = np.kron(_POWERS, _POWERS)
_PAIRS = np.array([[np.convolve(first, second) for second in _POWERS.T] for first in _POWERS.T])
_SEXTICS = np.einsum("aci,bdj->ijabcd", _PAIRS, _PAIRS).reshape(49, 256)
# Covariance roots are gathered for so many numbers at once.
GATHERED = 2**20


def spline_weights(fraction: Array) -> Array:
    """The four B-splines at fractions of a cell, as (4, n)."""
    square = fraction * fraction
    return _POWERS.T @ np.array([np.ones_like(fraction), fraction, square, square * fraction])


def spline_entries(fractions: Array, out: Array) -> None:
    """Write the sixteen splines at (n, 2) fractions of a cell."""
    across, down = spline_weights(fractions[:, 0]), spline_weights(fractions[:, 1])
    out[...] = (across[:, None] * down).reshape(16, -1).T


@dataclass(frozen=True)
class SplineDesign:
    """Dense columns followed by `count` splines.

    Attributes
    ----------
    cell : (n,)
        Each row's, among those that hold a row.
    touched : (cells, 16)
        The splines over each of those.
    x, y : (n,)
        Each row's fractions of the way across its cell.
    pattern : Pattern, optional
        That of the splines' Gram matrix, if the sparse solver is to have it.
    """

    matrix: Array
    cell: Array
    touched: Array
    x: Array
    y: Array
    count: int
    pattern: Pattern | None

    @staticmethod
    def of(
        matrix: Array,
        cell: Array,
        touched: Array,
        fractions: Array,
        count: int,
        pattern: Pattern | None = None,
    ) -> "SplineDesign":
        cells, cell = occupied(cell)
        x, y = (np.ascontiguousarray(each) for each in fractions.T)
        return SplineDesign(np.asfortranarray(matrix), cell, touched[cells], x, y, count, pattern)

    @property
    def size(self) -> int:
        return self.matrix.shape[1] + self.count

    def arrange(self, values: Array) -> Array:
        return values

    def restore(self, values: Array) -> Array:
        return values

    def times(self, coefficients: Array) -> Array:
        if coefficients.ndim > 1:
            return self._tiled.restore(self._tiled.times(coefficients))
        dense, own = np.split(coefficients, [self.matrix.shape[1]])
        return self._plus_cubics(self.matrix @ dense, own[self.touched])

    def collect(self, values: Array) -> Array:
        return np.concatenate([values @ self.matrix, self._collected(values)])

    def gram(self, weights: Array) -> tuple[Array, Array, Array | sparse.sparray]:
        """With a `pattern`, the last part is the values on it."""
        weighted, moments = self.matrix * weights[:, None], np.zeros((len(self.touched), 7 * 8))
        mixed = np.reshape([self._collected(each) for each in weighted.T], (-1, self.count)).T
        compiled.polynomials.sextic_moments(self.cell, self.x, self.y, weights, moments)
        local = (moments.reshape(-1, 7, 8)[..., :7].reshape(-1, 49) @ _SEXTICS).reshape(-1, 16, 16)
        if self.pattern is None:
            return weighted.T @ self.matrix, mixed, scattered(local, self.touched, self.touched, self.count)
        lower = local[:, *np.tril_indices(16)]
        return (
            weighted.T @ self.matrix,
            mixed,
            np.bincount(self._pairs.ravel(), lower.ravel(), len(self.pattern)),
        )

    def variances(self, root: Array | RowCovariance) -> Array:
        """Each cell's covariance among its splines is a sextic, and that with each dense column a cubic."""
        left, right = (root.left, root.right) if isinstance(root, RowCovariance) else (root, root)
        p, local = self.matrix.shape[1], np.empty((len(self.touched), 16, 16))
        for some in np.array_split(np.arange(len(local)), 1 + self.touched.size * left.shape[1] // GATHERED):
            own = left[index := p + self.touched[some]].astype(float, copy=False)
            local[some] = own @ (own if left is right else right[index]).swapaxes(1, 2)
        if isinstance(root, RowCovariance):
            i, j = np.tril_indices(16)
            local[:, i, j] += root.values[self._pairs] * np.where(i == j, 1, 2)
        (splines, index), found = occupied(self.touched), np.zeros(len(self.cell))
        first, second = (each[np.r_[:p, p + splines]].astype(float) for each in (left, right))
        across = first[:p] @ second[p:].T + second[:p] @ first[p:].T
        for column, dense, own in zip(self.matrix.T, first[:p] @ second[:p].T, across, strict=True):
            if dense.any() or own.any():
                found += column * self._plus_cubics(self.matrix @ dense, own[index])
        compiled.polynomials.sextics(self.cell, self.x, self.y, local.reshape(-1, 256) @ _SEXTICS.T, found)
        return np.maximum(found, 0)

    def sweep(self, steps: Array, excess_of: ExcessOf) -> tuple[Array, Array]:
        """Many draws at once repay writing the splines out. The padding takes no step, so adds nothing."""
        origin = self._tiled.arrange(np.arange(len(self.cell)))
        return self._tiled.sweep(steps, lambda rows, draws, step: excess_of(origin[rows], draws, step))

    def _plus_cubics(self, found: Array, by_cell: Array) -> Array:
        compiled.polynomials.cubics(self.cell, self.x, self.y, by_cell @ _CUBICS.T, found)
        return found

    def _collected(self, values: Array) -> Array:
        moments = np.zeros((len(self.touched), 16))
        compiled.polynomials.cubic_moments(self.cell, self.x, self.y, np.ascontiguousarray(values), moments)
        return np.bincount(self.touched.ravel(), (moments @ _CUBICS).ravel(), self.count)

    @cached_property
    def _pairs(self) -> Array:
        assert self.pattern is not None
        return self.pattern.pairs(self.touched)

    @cached_property
    def _tiled(self) -> TiledDesign:
        places = np.column_stack([self.x, self.y])
        return replace(
            TiledDesign.of(self.matrix, self.cell, self.touched, places, spline_entries), size=self.size
        )
