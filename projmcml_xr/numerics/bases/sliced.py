"""A basis repeated at each of several times."""

from dataclasses import dataclass, replace

import numpy as np

from ..parameters import Theta
from ..processes import Process
from ..rows import Rows
from .base import WIDE, Basis, Form, SparseColumns, written_out


@dataclass(frozen=True, eq=False)
class SlicedBasis(Basis):
    """Each function of a basis at each of a process's times. Given `theta`, it serves other times too."""

    inner: Basis
    column: int
    process: Process
    theta: Theta | None = None

    @property
    def size(self) -> int:
        return self.inner.size * self.process.count

    @property
    def form(self) -> Form:
        times_touched = 1 if self.theta is None else 2
        return WIDE if self._stays_sparse else replace(WIDE, width=self.inner.size * times_touched)

    @property
    def signature(self) -> object:
        return self.process.count, self.inner.signature

    def columns(self, rows: Rows) -> SparseColumns:
        times, when = np.unique(rows.inputs[:, self.column], return_inverse=True)
        index, weights = np.searchsorted(self.process.times, times)[:, None], None
        if self.theta is not None and not np.isin(times, self.process.times).all():
            index, weights, _ = self.process.kriged(self.theta, times)
        found = self.inner.columns(rows) if self._stays_sparse else None
        if not isinstance(found, SparseColumns):
            values, touched = written_out(self.inner, rows), np.arange(self.inner.size)[None]
            found = SparseColumns.by_cell(np.zeros(len(rows), np.intp), touched, values)
        cells, cell = np.unique(found.cell * np.int64(len(times)) + when, return_inverse=True)
        where, own = np.divmod(cells, len(times))
        touched = found.touched[where, None, :] * self.process.count + index[own, :, None]
        if weights is None:
            return replace(found, cell=cell, touched=touched[:, 0])
        values = (found.values()[:, None, :] * weights[when, :, None]).reshape(len(rows), -1)
        return SparseColumns.by_cell(cell, touched.reshape(len(cells), -1), values)

    @property
    def _stays_sparse(self) -> bool:
        return self.inner.form.sparse and self.inner.form.lifting is None
