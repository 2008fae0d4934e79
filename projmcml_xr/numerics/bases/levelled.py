"""A basis repeated for each of several responses, or for each of the factors that they share."""

from dataclasses import dataclass, replace

import numpy as np

from ..rows import Array, Rows
from .base import WIDE, Basis, Form, SparseColumns, written_out


@dataclass(frozen=True, eq=False)
class LevelledBasis(Basis):
    """The i-th function has the place i·J + j for the j-th of J levels, which is a `column` of the inputs.

    Given `loadings`, (J, F), it has the place i·F + k for the k-th factor instead, times the row's loading.
    """

    inner: Basis
    column: int
    levels: int
    loadings: Array | None = None

    @property
    def copies(self) -> int:
        return self.levels if self.loadings is None else self.loadings.shape[1]

    @property
    def size(self) -> int:
        return self.inner.size * self.copies

    @property
    def form(self) -> Form:
        width = self.inner.form.width if self._stays_sparse else self.inner.size
        return replace(WIDE, width=width * (1 if self.loadings is None else self.copies))

    @property
    def signature(self) -> object:
        return "levels", self.copies, self.inner.signature

    def columns(self, rows: Rows) -> SparseColumns:
        level = rows.inputs[:, self.column].astype(np.intp)
        found = self.inner.columns(rows) if self._stays_sparse else None
        if not isinstance(found, SparseColumns):
            values, touched = written_out(self.inner, rows), np.arange(self.inner.size)[None]
            found = SparseColumns.by_cell(np.zeros(len(rows), np.intp), touched, values)
        if self.loadings is None:
            cells, cell = np.unique(found.cell * np.int64(self.levels) + level, return_inverse=True)
            where, own = np.divmod(cells, self.levels)
            return SparseColumns.by_cell(
                cell, found.touched[where] * self.levels + own[:, None], found.values()
            )
        touched = found.touched[:, :, None] * self.copies + np.arange(self.copies)
        values = found.values()[:, :, None] * self.loadings[level, None, :]
        return SparseColumns.by_cell(
            found.cell, touched.reshape(len(touched), -1), values.reshape(len(rows), -1)
        )

    @property
    def _stays_sparse(self) -> bool:
        return self.inner.form.sparse and self.inner.form.lifting is None
