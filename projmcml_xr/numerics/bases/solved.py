"""A few fields in space and time, whose coefficients are too many to hold."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ...errors import DataError
from ..parameters import Theta
from ..processes import Process
from ..rows import Array, Rows
from ..running import Recent
from ..workers import Shelf
from .base import Basis, Form, SparseColumns, written_out

# Times are read so many numbers at once, unless one has more.
READ_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class SolvedBasis(Basis):
    """Each function is `inner`·root·coefficients at each of a process's times, and kriged at any others.

    `coefficients` is (times, nodes, functions). Only the times that some rows need are read.
    """

    inner: Basis
    root: Array
    coefficients: Shelf
    column: int
    process: Process
    theta: Theta
    _read: Recent[Array] = field(default_factory=lambda: Recent(3), init=False, repr=False)

    @property
    def size(self) -> int:
        return self.coefficients.shape[2]

    @property
    def form(self) -> Form:
        return Form(sorted_by=self.column)

    def columns(self, rows: Rows) -> Array:
        times, when = np.unique(rows.inputs[:, self.column], return_inverse=True)
        index, weights, _ = self.process.kriged(self.theta, times)
        in_space, found = self._in_space(rows), np.zeros((len(rows), self.size))
        groups = np.split(np.argsort(when, kind="stable"), np.cumsum(np.bincount(when)))
        for own, steps, shares in zip(groups, index.tolist(), weights.tolist(), strict=False):
            for step, share in zip(steps, shares, strict=True):
                if share:
                    found[own] += share * (in_space[own] @ self._at(step))
        return found

    def _in_space(self, rows: Rows) -> Array | sparse.csr_array:
        columns = (
            self.inner.columns(rows) if self.root.ndim == 1 and self.inner.form.lifting is None else None
        )
        if not isinstance(columns, SparseColumns):
            functions = written_out(self.inner, rows)
            return functions * self.root if self.root.ndim == 1 else functions @ self.root
        index, values = columns.listed()
        starts, values = np.arange(len(rows) + 1) * index.shape[1], values * self.root[index]
        found = sparse.csr_array(
            (values.ravel().astype(np.float32), index.ravel(), starts), (len(rows), len(self.root))
        )
        found.eliminate_zeros()
        return found

    def _at(self, step: int) -> Array:
        count = max(READ_AT_ONCE // (self.coefficients.shape[1] * self.size), 1)
        run, within = divmod(step, count)
        if (known := self._read.get(run)) is None:
            known = np.asarray(self.coefficients[run * count : (run + 1) * count])
            if np.isnan(known[:, 0]).any():
                raise DataError(
                    "The fit's draws can no longer be read. A large cube's are read from where it was "
                    "stored, so keep that in place, or open the fit again from a copy."
                )
            self._read.put(run, known)
        return known[within]
