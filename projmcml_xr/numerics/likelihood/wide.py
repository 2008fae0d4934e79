"""The columns of a model with too many coefficients for a dense Gram matrix.

Its wide bases stay sparse throughout. The rest are written out beside the covariates, and with them form the
border of a sparse matrix.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .. import compiled
from ..bases.base import Basis
from ..control import RANK_LIMIT
from ..rows import Array, Rows
from ..running import Source
from ..sparse.matrices import Pattern, Symmetric, touching
from .columns import LONG_DESIGN, SHORT_DESIGN, Columns
from .designs import TILE, DenseDesign, ExcessOf, RowCovariance

# Beyond this many levels in all, groups are quicker on the sparse solver.
DENSE_LEVELS = 1200
# So are more than the first number, if they have fewer rows each than the second. The other terms' columns
# are then written out, which costs little beside a dense factor of that size.
FEW_LEVELS, ROWS_TO_A_LEVEL = 150, 8
# The dense columns of one design hold at most this many numbers.
DENSE_ENTRIES = 2**23
# Draws are swept so many at a time, which fills a few of the processor's vectors.
DRAWS_AT_ONCE = 32
# Rows times draws are swept so many at a time. At a power of two, the draws would share their cache lines.
SWEPT = 250_000
# From this many rows to a cell of a grid, its splines are not written out.
CROWDED = 32
# From this many products in a cell, it pays to hand each cell's rows to BLAS.
MANY_PRODUCTS = 50_000


def is_wide(bases: tuple[Basis, ...], written_out: bool = False, rows: float = np.inf) -> bool:
    """Whether these bases call for the sparse solver, over so many rows.

    Beside an integrated term, it takes only groups that are constant within a site. So others are
    `written_out` for as long as they fit.
    """
    levels = sum(basis.size for basis in bases if basis.form.eliminable)
    most = RANK_LIMIT if written_out else np.clip(rows / ROWS_TO_A_LEVEL, FEW_LEVELS, DENSE_LEVELS)
    return bool(levels > most) or any(basis.form.wide for basis in bases)


@dataclass(frozen=True)
class SparseDesign(DenseDesign):
    """Dense columns followed by `count` sparse ones.

    Attributes
    ----------
    index, values : (n, k)
        The sparse columns that each row touches, and its entries there.
    cell : (n,)
        Rows in the same cell touch the same columns.
    pattern : Pattern, optional
        That of the Gram matrix of the sparse columns, over all the blocks.
    tile : int, optional
        The most rows that a sweep takes at once, if not as many as suit the cache.
    """

    index: Array
    values: Array
    cell: Array
    count: int
    pattern: Pattern | None
    tile: int | None = None

    @property
    def size(self) -> int:
        return self.matrix.shape[1] + self.count

    def rescaled(self, matrix: Array, factors: Array) -> "SparseDesign":
        return replace(self, matrix=matrix, values=self.values * factors[:, None])

    def times(self, coefficients: Array) -> Array:
        columns = np.ascontiguousarray(coefficients.reshape(len(coefficients), -1))
        return self._times(slice(None), columns).reshape(len(self.index), *coefficients.shape[1:])

    def collect(self, values: Array) -> Array:
        return np.concatenate([values @ self.matrix, self._collected(values[:, None])[:, 0]])

    def gram(self, weights: Array) -> tuple[Array, Array, Any]:
        """The last part is the values on the pattern."""
        assert self.pattern is not None
        total, (pairs, cell), width = np.zeros(len(self.pattern)), self._pairs, self.values.shape[1]
        if len(cell) * width**2 < MANY_PRODUCTS * len(pairs):
            compiled.stencils.add_products(pairs, cell, self.values, self.values * weights[:, None], total)
        else:
            lower, ends = np.tri(width, dtype=bool), np.cumsum(np.bincount(cell))
            for own, rows in zip(pairs, np.split(np.argsort(cell, kind="stable"), ends), strict=False):
                values = self.values[rows]
                total[own] += ((values.T * weights[rows]) @ values)[lower]
        return super().gram(weights)[0], self._collected(self.matrix * weights[:, None]), total

    def variances(self, root: Array | RowCovariance) -> Array:
        found = np.zeros(len(self.index))
        if isinstance(root, RowCovariance):
            compiled.stencils.quadratic_forms(*self._pairs, self.values, root.values, found)
        left, right = (root.left, root.right) if isinstance(root, RowCovariance) else (root, root)
        sides = [np.ascontiguousarray(each) for each in ((left,) if left is right else (left, right))]
        for rows in self._runs(max(2 * TILE // (1 + left.shape[1]), 1)) if left.size else ():
            products = [self._times(rows, each) for each in sides]
            found[rows] += np.einsum("ij,ij->i", products[0], products[-1], dtype=float)
        return np.maximum(found, 0)

    def sweep(self, steps: Array, excess_of: ExcessOf) -> tuple[Array, Array]:
        matrix, dense = self._in(steps.dtype)[0], self.matrix.shape[1]
        total, gradients = np.zeros(steps.shape[1]), []
        for start in range(0, steps.shape[1], DRAWS_AT_ONCE):
            some = slice(start, start + DRAWS_AT_ONCE)
            part = np.ascontiguousarray(steps[:, some])
            gradients.append(gradient := np.zeros_like(part))
            for rows in self._runs(self.tile or SWEPT // part.shape[1]):
                scale, value, slope = excess_of(rows, some, self._times(rows, part))
                scale = scale.astype(steps.dtype)
                slope = np.asfortranarray(scale * slope, steps.dtype)
                total[some] += scale[:, 0] @ value
                gradient[:dense] += matrix[rows].T @ slope
                self._multiply(rows, gradient[dense:], slope, True)
        return total, gradients[0] if len(gradients) == 1 else np.hstack(gradients)

    def _runs(self, length: int) -> list[slice]:
        return [slice(start, start + length) for start in range(0, len(self.index), length)]

    def _times(self, rows: slice, columns: Array) -> Array:
        """Held by columns, so that NumPy's loops run along the rows and not across a few draws."""
        matrix, dense = self._in(columns.dtype)[0], self.matrix.shape[1]
        found = (columns[:dense].T @ matrix[rows].T).T
        self._multiply(rows, columns[dense:], found, False)
        return found

    def _collected(self, by_row: Array) -> Array:
        found = np.zeros((self.count, by_row.shape[1]))
        self._multiply(slice(None), found, np.asfortranarray(by_row, float), True)
        return found

    def _multiply(self, rows: slice, by_column: Array, by_row: Array, transposed: bool) -> None:
        index, values = self.index[rows], self._in(by_row.dtype)[1][rows]
        starts = np.arange(len(index) + 1) * index.shape[1]
        compiled.stencils.multiply(starts, index.ravel(), values.ravel(), by_column, by_row, transposed)

    def _in(self, precision: Any) -> tuple[Array, Array]:
        return (self._single, self._single_values) if precision == np.float32 else (self.matrix, self.values)

    @cached_property
    def _single_values(self) -> Array:
        return self.values.astype(np.float32)

    @property
    def _pairs(self) -> tuple[Array, Array]:
        """The places in the pattern of each cell's pairs of columns, and each row's cell among them.

        They are found again each time if they would take more memory than the rows do.
        """
        if self._known_pairs:
            return self._known_pairs[0]
        assert self.pattern is not None
        _, first, cell = np.unique(self.cell, return_index=True, return_inverse=True)
        found = self.pattern.pairs(self.index[first]), cell
        self._known_pairs.extend([found] * (found[0].nbytes <= self.values.nbytes))
        return found

    @cached_property
    def _known_pairs(self) -> list[tuple[Array, Array]]:
        return []


@dataclass(frozen=True, eq=False)
class WideColumns(Columns):
    """With `written_out`, only the bases that are wide by themselves stay sparse."""

    pattern: Pattern | None = None

    @cached_property
    def _dense(self) -> list[int]:
        return [k for k, each in enumerate(self.bases) if each.size and not self.keeps(each)]

    @cached_property
    def _sparse(self) -> list[int]:
        return [k for k, each in enumerate(self.bases) if self.keeps(each)]

    def keeps(self, basis: Basis) -> bool:
        """Whether this basis stays sparse."""
        return basis.form.eliminable and (
            not self.written_out or is_wide((basis,), True) or not self._has_wide
        )

    @property
    def _has_wide(self) -> bool:
        return any(is_wide((basis,), True) for basis in self.bases)

    @cached_property
    def border(self) -> Array:
        """The places in c of β and the dense bases' coefficients."""
        return np.r_[(slice(0, self.covariates), *(self._places[k] for k in self._dense))]

    @cached_property
    def interior(self) -> Array:
        """The places in c of the rest."""
        return np.r_[tuple(self._places[k] for k in self._sparse)]

    @property
    def rows_at_once(self) -> int:
        width = self.dense_size + sum(self.bases[k].form.width for k in self._sparse)
        return int(np.clip(DENSE_ENTRIES // max(width, 1), SHORT_DESIGN, LONG_DESIGN))

    def patterned(self, source: Source) -> "WideColumns":
        """Ready to sum Gram matrices over these rows, which takes a pass unless they have `stencils`."""
        if len(self._sparse) == 1 and (stencils := self.bases[self._sparse[0]].stencils) is not None:
            return replace(self, pattern=Pattern.of(touching(stencils, len(self.interior))))
        return replace(self, pattern=Pattern.of(source.reduce(_touching, self)))

    def design(self, rows: Rows) -> Any:
        matrix, parts, count = self.dense_matrix(rows), self._parts(rows), len(self.interior)
        crowded = len(parts) == 1 and parts[0].splines and len(rows) >= CROWDED * len(parts[0].touched)
        if crowded and not self.written_out:
            return parts[0].as_splines(matrix, count, self.pattern)
        return SparseDesign(matrix, *self._stencils(parts), count, self.pattern)

    def lower(self, gradient: Array) -> Array:
        return self._reordered(gradient)

    def lower_gram(self, dense: Array, mixed: Array, rest: Any) -> tuple[Array, ...]:
        return dense, mixed, rest

    def information(self, *parts: Array) -> Any:
        return Bordered(self, *parts)

    def lift_root(self, root: Any) -> Any:
        """The sparse solver gives its covariance in the design's terms already."""
        return root if isinstance(root, RowCovariance) else self.lift(root)

    def _parts(self, rows: Rows) -> list[Any]:
        return [self.bases[k].columns(rows) for k in self._sparse]

    def _stencils(self, parts: list[Any]) -> tuple[Array, Array, Array]:
        offsets = np.cumsum([0, *(self.bases[k].size for k in self._sparse)])
        index = [
            (each.touched + at).astype(np.int32)[each.cell] for each, at in zip(parts, offsets, strict=False)
        ]
        cell = parts[0].cell
        for part in parts[1:]:
            cell = np.unique(cell * np.int64(len(part.touched)) + part.cell, return_inverse=True)[1]
        return np.hstack(index), np.hstack([part.values() for part in parts]), cell


def columns_of(
    whitening: Array,
    bases: tuple[Basis, ...],
    restriction: Array | None = None,
    written_out: bool = False,
    rows: float = np.inf,
) -> Columns:
    """The columns of the kind that these bases call for."""
    return (WideColumns if is_wide(bases, written_out, rows) else Columns)(
        whitening, bases, restriction, written_out
    )


def _touching(rows: Rows, columns: WideColumns) -> Any:
    total = sparse.csc_array((len(columns.interior),) * 2, dtype=np.float32)
    for start in range(0, len(rows), columns.rows_at_once):
        index, _, cell = columns._stencils(columns._parts(rows[start : start + columns.rows_at_once]))
        total += touching(index[np.unique(cell, return_index=True)[1]], len(columns.interior))
    return total


@dataclass(frozen=True, eq=False)
class Bordered:
    """A Gram matrix in c, held as the three parts of its design's. It multiplies and scales like an array."""

    __array_ufunc__ = None  # so that NumPy leaves ``array @ self`` to this class

    columns: WideColumns
    dense: Array
    mixed: Array
    values: Array

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.dense, self.mixed, self.values

    def __matmul__(self, coefficients: Array) -> Array:
        dense, mixed, inner = self._single if coefficients.dtype == np.float32 else self._double
        product = self.columns.lift(coefficients)
        border, rest = np.split(product, [len(dense)])
        collected = dense @ border + mixed.T @ rest
        rest[...] = inner @ rest
        if border.any():
            rest += (border.T @ mixed.T).T
        border[...] = collected
        return self.columns.lower(product)

    @cached_property
    def _double(self) -> tuple[Array, Array, Symmetric]:
        assert self.columns.pattern is not None
        return self.dense, self.mixed, Symmetric(self.columns.pattern, self.values)

    @cached_property
    def _single(self) -> tuple[Array, Array, Symmetric]:
        return Bordered(self.columns, *(part.astype(np.float32) for part in self.parts))._double

    def __rmatmul__(self, coefficients: Array) -> Array:
        return (self @ coefficients.T).T

    def __mul__(self, factor: float) -> "Bordered":
        return self._combined(operator.mul, (factor,) * 3)

    def __truediv__(self, divisor: float) -> "Bordered":
        return self * (1 / divisor)

    def __sub__(self, other: "Bordered") -> "Bordered":
        return self._combined(operator.sub, other.parts)

    def _combined(self, operation: Callable[[Any, Any], Array], others: Any) -> "Bordered":
        return Bordered(self.columns, *map(operation, self.parts, others))

    def blocks(self) -> tuple[Array, Array, Symmetric]:
        """Among the border's coefficients, between the interior's and those, and among the interior's.

        A restriction G of the interior takes XGa from η, which changes the last block by a matrix of rank 2p.
        """
        columns, p = self.columns, self.columns.covariates
        assert columns.pattern is not None
        inner = Symmetric(columns.pattern, self.values)
        if columns.restriction is None:
            return self.dense, self.mixed, inner
        along, turn = columns.restriction[:, columns.interior - p], np.eye(len(self.dense))
        turn[:p, p:] = -columns.restriction[:, columns.border[p:] - p]
        if along.any():
            # Both sets of vectors are given lengths near 1, so that neither swamps the other's digits.
            lengths = np.linalg.norm(vectors := np.hstack([self.mixed[:, :p], along.T]), axis=0) + 1e-150
            middle = np.block([[np.zeros((p, p)), -np.eye(p)], [-np.eye(p), self.dense[:p, :p]]])
            inner = replace(inner, vectors=vectors / lengths, middle=middle * lengths * lengths[:, None])
        return turn.T @ self.dense @ turn, (self.mixed - along.T @ self.dense[:p]) @ turn, inner
