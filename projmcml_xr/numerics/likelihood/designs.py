"""The design A of one block of rows, and the products that passes need of it.

Dense columns come first, and sparse ones after them. Each kind offers the same methods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..families import Excess
from ..rows import Array

# Maps a run of rows, a run of draws and their steps in η, (rows, draws), to the likelihood's excess there.
ExcessOf = Callable[[slice | Array, slice, Array], Excess]

# Rows times draws worked on at once: the few arrays of this size stay in the processor's cache.
TILE = 2**16
DRAWS_AT_ONCE = 128


@dataclass(frozen=True)
class RowCovariance:
    """As much of the covariance of a design's coefficients as the variances of its rows need.

    It is a matrix known by its `values` on the pattern of the sparse columns' Gram matrix, plus left·right′.
    """

    values: Array
    left: Array
    right: Array


def scattered(
    local: Array, down: Array, across: Array, count: int, width: int | None = None
) -> sparse.csr_array:
    """The sparse sum of small matrices (cells, k, l), given their rows (cells, k) and columns (cells, l)."""
    at = np.broadcast_arrays(down[:, :, None], across[:, None, :])
    return sparse.csr_array((local.ravel(), (at[0].ravel(), at[1].ravel())), (count, width or count))


@dataclass(frozen=True)
class DenseDesign:
    """Every column written out."""

    matrix: Array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def arrange(self, values: Array) -> Array:
        """Values by row, in this design's order."""
        return values

    def restore(self, values: Array) -> Array:
        """The inverse of `arrange`."""
        return values

    def rescaled(self, matrix: Array, factors: Array) -> "DenseDesign":
        """With these dense columns, and each row's sparse ones, if it has any, times its factor."""
        return DenseDesign(matrix)

    def times(self, coefficients: Array) -> Array:
        """A·c, for c of shape (q,) or (q, K)."""
        return self.matrix @ coefficients

    def collect(self, values: Array) -> Array:
        """A′v."""
        return values @ self.matrix

    def gram(self, weights: Array) -> tuple[Array, Array, Array | sparse.sparray]:
        """A′WA in three parts: dense by dense columns, sparse by dense, and sparse by sparse."""
        if weights.min() >= 0:
            half = self.matrix * np.sqrt(weights)[:, None]
            whole = half.T @ half
        else:
            whole = (self.matrix.T * weights) @ self.matrix
        return whole, whole[:0], np.empty((0, 0))

    def crossed(self, other: sparse.csr_array) -> Array:
        """other′·A, for a sparse matrix with a row for each of this design's."""
        return other.T @ self.matrix

    def paired(self, matrix: Array, index: Array) -> Array:
        """Each row of A times the column of `matrix` that `index` gives it."""
        return np.einsum("ij,ji->i", self.matrix, matrix[:, index])

    def variances(self, root: Array) -> Array:
        """The variance of each row's η when c has covariance root·root′."""
        spread = self.matrix @ root
        return np.einsum("ij,ij->i", spread, spread)

    @cached_property
    def _single(self) -> Array:
        return np.where(np.abs(self.matrix) < 1e-18, 0, self.matrix).astype(np.float32)

    def sweep(self, steps: Array, excess_of: ExcessOf) -> tuple[Array, Array]:
        """The summed excess (K,) and its gradient (q, K) at steps (q, K), in the precision of the steps."""
        matrix = self._single if steps.dtype == np.float32 else self.matrix
        total, gradient = np.empty(steps.shape[1]), np.empty(steps.shape)
        width = max(2 * TILE // len(matrix), 16)
        for start in range(0, steps.shape[1], width):
            some = slice(start, start + width)
            scale, value, slope = excess_of(slice(None), some, matrix @ steps[:, some])
            scale = scale.astype(steps.dtype)
            total[some] = scale[:, 0] @ value
            gradient[:, some] = matrix.T @ (scale * slope).astype(steps.dtype, copy=False)
        return total, gradient


@dataclass(frozen=True)
class TiledDesign:
    """A sparse Φ whose rows fall into cells, each touching a few columns.

    Rows are grouped by cell into tiles of equal height, padded with zero rows, so that every product is a
    batch of small dense ones whatever the number of columns.

    Attributes
    ----------
    tiles : (tiles, height, width)
        The covariates and the non-zero entries of Φ.
    columns : (tiles, width)
        The columns of the design that each tile touches.
    slots : (n,)
        Where each row lies among the padded rows.
    """

    tiles: Array
    columns: Array
    slots: Array
    covariates: int
    size: int

    @staticmethod
    def layout(cell: Array, cells: int) -> tuple[Array, Array, int]:
        """The slot of each row, the cell of each tile, and the tiles' height."""
        counts = np.bincount(cell, minlength=cells)
        typical = len(cell) / np.count_nonzero(counts)
        height = int(2 ** np.clip(np.round(np.log2(typical / 2.5)), 3, 7))
        needed = -(-counts // height)
        order = np.argsort(cell.astype(np.min_scalar_type(cells)), kind="stable")
        padding = np.cumsum(needed * height - counts) - (needed * height - counts)
        slots = np.empty(len(cell), np.intp)
        slots[order] = np.arange(len(cell)) + np.repeat(padding, counts)
        return slots, np.repeat(np.arange(cells), needed), height

    @staticmethod
    def of(
        covariates: Array,
        cell: Array,
        touched: Array,
        places: Array,
        entries: Callable[[Array, Array], None],
    ) -> "TiledDesign":
        """Group rows by `cell`, whose columns of Φ are ``touched[cell]``.

        ``entries(places, out)`` writes the entries of Φ, given the rows' `places` in padded order.
        """
        slots, owner, height = TiledDesign.layout(cell, len(touched))
        p = covariates.shape[1]
        origin = np.full(len(owner) * height, -1)
        origin[slots] = np.arange(len(slots))
        rows = np.empty((len(origin), p + touched.shape[1]))
        rows[:, :p] = covariates.take(origin, axis=0)
        for start in range(0, len(origin), TILE // 16):
            some = slice(start, start + TILE // 16)
            entries(places.take(origin[some], axis=0), rows[some, p:])
        rows[origin < 0] = 0
        columns = np.hstack([np.broadcast_to(np.arange(p), (len(owner), p)), p + touched[owner]])
        return TiledDesign(
            rows.reshape(len(owner), height, -1), columns, slots, p, p + int(touched.max()) + 1
        )

    def arrange(self, values: Array) -> Array:
        padded = np.zeros(self.tiles.shape[0] * self.tiles.shape[1], values.dtype)
        padded[self.slots] = values
        return padded

    def restore(self, values: Array) -> Array:
        return values[self.slots]

    def times(self, coefficients: Array) -> Array:
        local = coefficients.reshape(len(coefficients), -1)[self.columns]
        return (self.tiles @ local).reshape(-1, *coefficients.shape[1:])

    def collect(self, values: Array) -> Array:
        local = values.reshape(len(self.tiles), 1, -1) @ self.tiles
        return np.bincount(self.columns.ravel(), local.ravel(), self.size)

    @cached_property
    def _scatter(self) -> sparse.csc_array:
        """Adds up entries by tile and column into the design's columns."""
        count = self.columns.size
        entries = (np.ones(count, np.float32), self.columns.ravel(), np.arange(count + 1))
        return sparse.csc_array(entries, shape=(self.size, count))

    @cached_property
    def _cells(self) -> Array:
        """The first tile of each cell."""
        return np.flatnonzero(np.diff(self.columns[:, -1], prepend=-1))

    def gram(self, weights: Array) -> tuple[Array, Array, Array | sparse.sparray]:
        p, (count, height, width) = self.covariates, self.tiles.shape
        weights = weights.reshape(count, height, 1)
        fixed, local = np.zeros((p, p)), np.empty((count, width - p, width))
        batch = max(TILE // (height * width), 1)
        for start in range(0, count, batch):
            some = slice(start, start + batch)
            weighted = self.tiles[some] * weights[some]
            np.matmul(weighted[:, :, p:].swapaxes(1, 2), self.tiles[some], out=local[some])
            fixed += weighted.reshape(-1, width)[:, :p].T @ self.tiles[some].reshape(-1, width)[:, :p]
        local, columns = np.add.reduceat(local, self._cells), self.columns[self._cells]
        lower = scattered(local, columns[:, p:] - p, columns, self.size - p, self.size)
        return fixed, lower[:, :p].toarray(), lower[:, p:]

    def crossed(self, other: sparse.csr_array) -> Array:
        count, height, width = self.tiles.shape
        starts = np.arange(count * height + 1) * width
        entries = (self.tiles.ravel(), np.repeat(self.columns, height, axis=0).ravel(), starts)
        return (other.T @ sparse.csr_array(entries, shape=(count * height, self.size))).toarray()

    def paired(self, matrix: Array, index: Array) -> Array:
        picked = matrix[self.columns[:, None, :], index.reshape(*self.tiles.shape[:2], 1)]
        return np.einsum("tij,tij->ti", self.tiles, picked).ravel()

    def variances(self, root: Array) -> Array:
        result = np.empty(self.tiles.shape[:2])
        for start, stop in zip(self._cells, [*self._cells[1:], len(self.tiles)], strict=True):
            rows, local = self.tiles[start:stop], root[self.columns[start]]
            result[start:stop] = np.einsum("tij,tij->ti", rows @ (local @ local.T), rows)
        return np.maximum(result.ravel(), 0)

    def sweep(self, steps: Array, excess_of: ExcessOf) -> tuple[Array, Array]:
        (count, height, width), draws = self.tiles.shape, steps.shape[1]
        tiles = self.tiles.astype(steps.dtype, copy=False)
        total, gradient = np.zeros(draws), np.empty(steps.shape)
        for batch_of_draws in np.array_split(np.arange(draws), -(-draws // DRAWS_AT_ONCE)):
            some = slice(batch_of_draws[0], batch_of_draws[-1] + 1)
            part = np.ascontiguousarray(steps[:, some])
            local = np.empty((count, width, part.shape[1]), steps.dtype)
            sums = np.empty((count, 1, part.shape[1]), steps.dtype)
            batch = max(2 * TILE // (height * part.shape[1]), 1)
            for start in range(0, count, batch):
                here = slice(start, start + batch)
                moved = tiles[here] @ part[self.columns[here]]
                rows = slice(start * height, (start + batch) * height)
                scale, value, slope = excess_of(rows, some, moved.reshape(-1, part.shape[1]))
                scale = scale.astype(steps.dtype).reshape(-1, 1, height)
                np.matmul(scale, value.reshape(moved.shape), out=sums[here])
                np.matmul(tiles[here].swapaxes(1, 2) * scale, slope.reshape(moved.shape), out=local[here])
            total[some] = sums.sum(axis=(0, 1), dtype=float)
            gradient[:, some] = self._scatter @ local.reshape(-1, part.shape[1])
        return total, gradient


@dataclass(frozen=True)
class ExtendedDesign:
    """Another design followed by `count` sparse columns, such as the indicators of groups.

    Attributes
    ----------
    index, values : (n, k)
        The further columns that each row touches, and its entries there, in the order of the base's rows.
    """

    base: DenseDesign | TiledDesign
    index: Array
    values: Array
    count: int

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        starts = np.arange(len(self.index) + 1) * self.index.shape[1]
        entries = (self.values.ravel(), self.index.ravel(), starts)
        return sparse.csr_array(entries, shape=(len(self.index), self.count))

    @cached_property
    def _double(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        """The matrix beside its transpose, which takes longer to make than to multiply by."""
        return self._matrix, self._matrix.T

    @cached_property
    def _single(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        single = self._matrix.astype(np.float32)
        return single, single.T

    def arrange(self, values: Array) -> Array:
        return self.base.arrange(values)

    def restore(self, values: Array) -> Array:
        return self.base.restore(values)

    def times(self, coefficients: Array) -> Array:
        own, further = np.split(coefficients, [self.base.size])
        return self.base.times(own) + self._matrix @ further

    def collect(self, values: Array) -> Array:
        return np.concatenate([self.base.collect(values), values @ self._matrix])

    def gram(self, weights: Array) -> tuple[Array, Array, Array | sparse.sparray]:
        dense, mixed, tiled = self.base.gram(weights)
        weighted = sparse.csr_array(self._matrix * weights[:, None])
        with_dense, with_tiled = np.split(self.base.crossed(weighted), [len(dense)], axis=1)
        corner = weighted.T @ self._matrix
        if with_tiled.size:
            link = sparse.csr_array(with_tiled)
            corner = sparse.block_array([[tiled, link.T], [link, corner]], format="csr")
        return dense, np.vstack([mixed, with_dense]), corner

    def variances(self, root: Array) -> Array:
        own, further = np.split(root, [self.base.size])
        pairs = list(zip(self.index.T, self.values.T, strict=True))
        if len(pairs) == 1:
            total = self.values[:, 0] ** 2 * np.einsum("ij,ij->i", further, further)[self.index[:, 0]]
        else:
            among = further @ further.T
            total = sum(x * y * among[i, j] for i, x in pairs for j, y in pairs)
        if own.any():
            across = own @ further.T
            total += self.base.variances(own) + 2 * sum(x * self.base.paired(across, i) for i, x in pairs)
        return np.maximum(total, 0)

    def sweep(self, steps: Array, excess_of: ExcessOf) -> tuple[Array, Array]:
        own, further = steps[: self.base.size], steps[self.base.size :]
        matrix, transposed = self._single if steps.dtype == np.float32 else self._double
        gradient = np.zeros(further.shape)

        def extended(rows: slice | Array, draws: slice, step: Array) -> Excess:
            whole = rows == slice(None)
            part = matrix if whole else matrix[rows]
            excess = excess_of(rows, draws, step + part @ further[:, draws])
            gradient[:, draws] += (transposed if whole else part.T) @ (
                excess.scale.astype(steps.dtype) * excess.slope
            )
            return excess

        total, own_gradient = self.base.sweep(own, extended)
        return total, np.vstack([own_gradient, gradient])
