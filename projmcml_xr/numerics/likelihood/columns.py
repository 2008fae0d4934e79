"""The columns of a model: the covariates and each term's basis, side by side.

The engine's coefficients are c = (β, a₁, a₂, ...), in the order of the terms. A design orders its columns by
how they are stored, and may hold more than there are coefficients: splines carry a few hundred functions on
thousands of nodes. `Columns` makes designs, and translates between the two.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..bases.base import Basis, SparseColumns, written_out
from ..rows import Array, Rows
from .designs import DenseDesign, ExtendedDesign, TiledDesign
from .splines import SplineDesign

Design = DenseDesign | TiledDesign | ExtendedDesign | SplineDesign

# Rows in one design. Beyond `NARROW` dense functions, a design must be short to stay in cache.
LONG_DESIGN, SHORT_DESIGN, NARROW = 2**18, 1024, 16
# Compiled loops over splines serve runs of so many rows that lie so far into their table. Only so large a
# table repays the second that numba takes to load.
COMPILED_ROWS, COMPILED_POSITION = 2**16, 2**20


@dataclass(frozen=True, eq=False)
class Columns:
    """The covariates and some bases.

    Attributes
    ----------
    whitening : (p, p)
        Makes the covariates orthogonal with unit mean square. The user's coefficients are whitening·β.
    restriction : (p, r), optional
        G, if the random part is (F − XG)·a, which makes it orthogonal to the covariates.
    written_out : bool
        Whether sparse bases are to be stored densely too.
    """

    whitening: Array
    bases: tuple[Basis, ...]
    restriction: Array | None = None
    written_out: bool = False

    @property
    def covariates(self) -> int:
        return self.whitening.shape[1]

    @cached_property
    def _places(self) -> list[slice]:
        """Where each basis lies in c."""
        ends = self.covariates + np.cumsum([basis.size for basis in self.bases], dtype=int)
        return [slice(end - basis.size, end) for basis, end in zip(self.bases, ends, strict=True)]

    @cached_property
    def size(self) -> int:
        return self.covariates + sum(basis.size for basis in self.bases)

    @cached_property
    def _dense(self) -> list[int]:
        return [
            k for k, each in enumerate(self.bases) if each.size and (self.written_out or not each.form.sparse)
        ]

    @cached_property
    def _sparse(self) -> list[int]:
        """With a tiled basis first, as it sets the order of the rows."""
        rest = [k for k, each in enumerate(self.bases) if each.size and k not in self._dense]
        return sorted(rest, key=lambda k: not self.bases[k].form.tiled)

    @cached_property
    def _unsorting(self) -> Array | None:
        """Where each coefficient of c lies in the design's order, unless that is its own."""
        order = np.r_[(slice(0, self.covariates), *(self._places[k] for k in self._dense + self._sparse))]
        return np.argsort(order) if np.any(np.diff(order) < 0) else None

    @cached_property
    def dense_size(self) -> int:
        """How many numbers each row holds in dense columns."""
        return self.covariates + sum(self.bases[k].size for k in self._dense)

    @property
    def rows_at_once(self) -> int:
        return LONG_DESIGN if self.dense_size - self.covariates <= NARROW else SHORT_DESIGN

    def design(self, rows: Rows) -> Design:
        matrix = self.dense_matrix(rows)
        rest: list[Any] = [self.bases[k].columns(rows) for k in self._sparse]
        large = len(rows) >= COMPILED_ROWS and rows.position[-1] >= COMPILED_POSITION
        if large and len(rest) == 1 and rest[0].splines:
            return rest[0].as_splines(matrix, int(rest[0].touched.max()) + 1)
        base: DenseDesign | TiledDesign = DenseDesign(matrix)
        if rest and self.bases[self._sparse[0]].form.tiled:
            first = rest.pop(0)
            base = TiledDesign.of(matrix, first.cell, first.touched, first.places, first.entries)
        if not rest:
            return base
        index, values, count = [], [], 0
        for each in rest:
            touched, entries = each.listed()
            index += [base.arrange(column + count) for column in touched.T]
            values += [base.arrange(column) for column in entries.T]
            count += int(each.touched.max()) + 1
        return ExtendedDesign(base, np.column_stack(index), np.column_stack(values), count)

    def dense_matrix(self, rows: Rows) -> Array:
        covariates = (self.whitening.T @ rows.design.T).T if self.covariates else rows.design[:, :0]
        dense = [covariates, *(written_out(self.bases[k], rows) for k in self._dense)]
        return np.hstack(dense) if self._dense else dense[0]

    def sparse_matrices(self, rows: Rows) -> list[sparse.csr_array]:
        """A design's sparse columns, basis by basis."""
        found = []
        for basis in (self.bases[k] for k in self._sparse):
            own = basis.columns(rows)
            assert isinstance(own, SparseColumns)
            (index, values), lifting = own.listed(), basis.form.lifting
            entries = values.ravel(), index.ravel(), np.arange(len(rows) + 1) * index.shape[1]
            found.append(
                sparse.csr_array(entries, (len(rows), basis.size if lifting is None else len(lifting)))
            )
        return found

    def lift(self, coefficients: Array) -> Array:
        """From c, of shape (size, ...), to the coefficients of a design's columns."""
        beta = coefficients[: self.covariates]
        if self.restriction is not None:
            beta = beta - self.restriction @ coefficients[self.covariates :]
        parts = [beta, *(coefficients[self._places[k]] for k in self._dense)]
        for k in self._sparse:
            lifting, own = self.bases[k].form.lifting, coefficients[self._places[k]]
            parts.append(own if lifting is None else lifting @ own)
        return np.concatenate(parts, dtype=coefficients.dtype)

    def lift_root(self, root: Any) -> Any:
        """The same for a root of the coefficients' covariance, as a solver gives it."""
        return self.lift(root)

    def lower(self, gradient: Array) -> Array:
        """The adjoint of `lift`."""
        if self._sparse:
            dense, rest = gradient[: self.dense_size], gradient[self.dense_size :]
            gradient = np.concatenate([dense, self._lower_sparse(rest)])
        return self._reordered(gradient)

    def lower_gram(self, dense: Array, mixed: Array, rest: Any) -> tuple[Array, ...]:
        """From the three parts of a design's Gram matrix, the arrays that `information` takes."""
        if self._sparse:
            mixed = self._lower_sparse(mixed)
            dense = np.block([[dense, mixed.T], [mixed, self._lower_sparse(self._lower_sparse(rest).T)]])
        return (self._reordered(self._reordered(dense).T),)

    def information(self, *parts: Array) -> Any:
        return parts[0]

    def _lower_sparse(self, matrix: Any) -> Array:
        """From rows that stand for the sparse columns to rows that stand for their functions."""
        parts, start = [np.empty((0, *matrix.shape[1:]), matrix.dtype)], 0
        for basis in (self.bases[k] for k in self._sparse):
            width = basis.size if basis.form.lifting is None else len(basis.form.lifting)
            own, start = matrix if len(self._sparse) == 1 else matrix[start : start + width], start + width
            if basis.form.lifting is not None:
                own = basis.form.lifting.T @ own
            parts.append(own if isinstance(own, np.ndarray) else own.toarray())
        return np.concatenate(parts)

    def _reordered(self, gradient: Array) -> Array:
        """Rows in the design's order put in that of c, with the restriction's adjoint applied."""
        if self._unsorting is not None:
            gradient = gradient[self._unsorting]
        if self.restriction is None:
            return gradient
        along, rest = np.split(gradient, [self.covariates])
        return np.concatenate([along, rest - self.restriction.T @ along])
