"""Symmetric matrices that are sparse, apart from a part of low rank."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .. import compiled
from ..rows import Array


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a lower triangle that need not be zero, by row. Each row ends on its diagonal."""

    starts: Array
    columns: Array

    @staticmethod
    def of(matrix: sparse.sparray) -> "Pattern":
        """That of a sparse matrix which is symmetric or lower triangular, and has no negative entry."""
        lower = sparse.csr_array(sparse.tril(matrix, format="csr") + sparse.eye_array(matrix.shape[0]))
        lower.sort_indices()
        return Pattern(lower.indptr.astype(np.int64), lower.indices.astype(np.int32))

    @staticmethod
    def diagonal_of(size: int) -> "Pattern":
        return Pattern(np.arange(size + 1), np.arange(size, dtype=np.int32))

    @staticmethod
    def of_blocks(ends: Array) -> "Pattern":
        """That of dense blocks down the diagonal, which end at these places."""
        sizes = np.diff(ends, prepend=0)
        first = np.repeat(ends - sizes, sizes)
        lengths = np.arange(len(first)) - first + 1
        starts = np.append(0, np.cumsum(lengths))
        return Pattern(
            starts, (np.arange(starts[-1]) - np.repeat(starts[:-1] - first, lengths)).astype(np.int32)
        )

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    @cached_property
    def diagonal(self) -> Array:
        """The places of the diagonal's entries."""
        return self.starts[1:] - 1

    def lower(self, values: Array | None = None) -> sparse.csr_array:
        """The triangle with these values, or with ones, as a SciPy matrix."""
        values = np.ones(len(self), np.float32) if values is None else values
        return sparse.csr_array((values, self.columns, self.starts.astype(np.int32)), (self.size,) * 2)

    def pairs(self, index: Array) -> Array:
        """The places of every pair within each row of an (n, k) index, as (n, k(k + 1)/2)."""
        return self._locate(index, np.array(np.tril_indices(index.shape[1])))

    def places_of(self, part: "Pattern", offset: int = 0) -> Array:
        """The places of the entries of another pattern, which lies this far down the diagonal."""
        return self._locate(np.column_stack([part.rows, part.columns]) + offset, np.array([[0], [1]]))[:, 0]

    def trace(self, first: Array, second: Array) -> float:
        """That of the product of two symmetric matrices, from their values."""
        return float(2 * (first @ second) - first[self.diagonal] @ second[self.diagonal])

    def _locate(self, index: Array, pairs: Array) -> Array:
        found = np.empty((len(index), pairs.shape[1]), np.int32)
        compiled.graphs.locate(self.starts, self.columns, np.ascontiguousarray(index, np.int32), pairs, found)
        return found


def add_product(matrix: sparse.csr_array, sides: Array, total: Array, transposed: bool = False) -> None:
    """Add matrix·sides, or its transpose's product, to the total. Nothing of their size is made."""
    by_column, by_row = (total, sides) if transposed else (sides, total)
    values = matrix.data.astype(sides.dtype, copy=False)
    compiled.stencils.multiply(matrix.indptr, matrix.indices, values, by_column, by_row, transposed)


def touching(index: Array, size: int) -> sparse.csc_array:
    """A symmetric SciPy matrix that is positive wherever a row of the (n, k) index touches both columns."""
    starts = np.arange(len(index) + 1) * index.shape[1]
    rows = sparse.csr_array((np.ones(index.size, np.float32), index.ravel(), starts), (len(index), size))
    return rows.T @ rows


@dataclass(frozen=True, eq=False)
class Symmetric:
    """The matrix with these values on a pattern, plus vectors·middle·vectors′ for any (n, k) vectors."""

    pattern: Pattern
    values: Array
    vectors: Array = field(default_factory=lambda: np.empty((0, 0)))
    middle: Array = field(default_factory=lambda: np.empty((0, 0)))

    @staticmethod
    def added(pattern: Pattern, parts: Sequence[tuple["Symmetric", Array, int]]) -> "Symmetric":
        """The sum of matrices, each given with the places of its entries and its offset down the diagonal."""
        values, vectors = np.zeros(len(pattern)), [np.empty((pattern.size, 0))]
        for part, places, offset in parts:
            values[places] += part.values
            if part.middle.size:
                vectors.append(
                    np.pad(part.vectors, ((offset, pattern.size - offset - len(part.vectors)), (0, 0)))
                )
        middle = linalg.block_diag(np.empty((0, 0)), *(part.middle for part, _, _ in parts))
        return Symmetric(pattern, values, np.hstack(vectors), middle)

    @property
    def diagonal(self) -> Array:
        own = self.values[self.pattern.diagonal]
        return own + np.sum(self.vectors @ self.middle * self.vectors, axis=1) if self.middle.size else own

    def __mul__(self, factor: float) -> "Symmetric":
        return replace(self, values=self.values * factor, middle=self.middle * factor)

    def __matmul__(self, sides: Array) -> Array:
        """For sides of shape (n,) or (n, K)."""
        pattern, precision = self.pattern, np.result_type(self.values, sides)
        columns = np.ascontiguousarray(sides[:, None] if sides.ndim == 1 else sides, precision)
        product = columns * self.values[pattern.diagonal, None]
        if len(pattern) > pattern.size:
            lower = pattern.starts, pattern.columns, self.values.astype(precision, copy=False)
            product *= -1  # the triangle and its transpose both hold the diagonal
            compiled.stencils.multiply(*lower, columns, product, False)
            compiled.stencils.multiply(*lower, product, columns, True)
        product = product.reshape(sides.shape)
        if self.middle.size:
            product += self.vectors @ (self.middle @ (self.vectors.T @ sides))
        return product
