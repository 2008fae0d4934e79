"""What a basis must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..likelihood.splines import SplineDesign, spline_entries
from ..rows import Array, Rows
from ..sparse.matrices import Pattern


@dataclass(frozen=True)
class SparseColumns:
    """Columns of which each row touches a few. Rows in the same cell touch the same ones.

    Attributes
    ----------
    cell : (n,)
    touched : (cells, k)
        The columns of each cell.
    places : (n, ...)
        What `entries` needs to know of each row.
    entries : callable
        ``entries(places, out)`` writes the entries of some rows into an (rows, k) array.
    """

    cell: Array
    touched: Array
    places: Array
    entries: Callable[[Array, Array], None]

    @staticmethod
    def indicators(index: Array, count: int, values: Array) -> "SparseColumns":
        """Row i has `values[i]` in column `index[i]`, out of `count`."""
        return SparseColumns(index, np.arange(count)[:, None], values[:, None], _copy)

    @staticmethod
    def listing(index: Array, values: Array) -> "SparseColumns":
        """Each row has its own columns and entries, both (n, k)."""
        return SparseColumns(np.arange(len(index)), index, values, _copy)

    @property
    def splines(self) -> bool:
        return self.entries is spline_entries

    def as_splines(self, matrix: Array, count: int, pattern: Pattern | None = None) -> SplineDesign:
        """After these dense columns."""
        return SplineDesign.of(matrix, self.cell, self.touched, self.places, count, pattern)

    @staticmethod
    def by_cell(cell: Array, touched: Array, values: Array) -> "SparseColumns":
        """With the entries of each row written out, (n, k)."""
        return SparseColumns(cell, touched, values, _copy)

    def values(self) -> Array:
        """The entries of each row, (n, k)."""
        values = np.empty((len(self.cell), self.touched.shape[1]))
        self.entries(self.places, values)
        return values

    def listed(self) -> tuple[Array, Array]:
        """The columns and the entries of each row, both (n, k)."""
        return self.touched[self.cell], self.values()


def _copy(places: Array, out: Array) -> None:
    out[...] = places


@dataclass(frozen=True, eq=False)
class Form:
    """How a basis's columns are best stored.

    Attributes
    ----------
    sparse : bool
        Whether they come as `SparseColumns`.
    tiled : bool
        Whether so many rows share each cell that it pays to sort them by cell.
    eliminable : bool
        Whether the coefficients' precision is sparse too, as the sparse solver needs.
    wide : bool
        Whether the basis needs that solver, whatever its size.
    width : int
        How many sparse columns each row touches, if they are enough to matter for memory.
    lifting : array, optional
        If the functions are combinations of the sparse columns, those combinations.
    sorted_by : int, optional
        A column of `Rows.inputs` in whose order the rows should come.
    """

    sparse: bool = False
    tiled: bool = False
    eliminable: bool = False
    wide: bool = False
    width: int = 0
    lifting: Array | None = None
    sorted_by: int | None = None


DENSE, WIDE = Form(), Form(sparse=True, eliminable=True, wide=True)


class Basis(ABC):
    """Functions that can be evaluated at any rows."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @abstractmethod
    def columns(self, rows: Rows) -> Array | SparseColumns:
        """Their values, (n, size), or `SparseColumns` if the `form` is sparse."""

    @property
    def form(self) -> Form:
        return DENSE

    def independent(self, rows: Rows) -> tuple[Array, Array] | None:
        """What a term adds beyond its columns: by row, a key and a multiple of each of that key's effects."""
        return None

    @property
    def stencils(self) -> Array | None:
        """Sets of columns, (sets, k), of which every training row touches one, if they are known."""
        return None

    @property
    def signature(self) -> object:
        """Tells it, in a checkpoint, from the other bases that the same term may try during one fit."""
        return self.size


def written_out(basis: Basis, rows: Rows) -> Array:
    """The values of its functions, (n, size)."""
    columns = basis.columns(rows)
    if not isinstance(columns, SparseColumns):
        return columns
    index, values = columns.listed()
    if (lifting := basis.form.lifting) is not None:
        starts = np.arange(len(rows) + 1) * index.shape[1]
        return sparse.csr_array((values.ravel(), index.ravel(), starts), (len(rows), len(lifting))) @ lifting
    matrix = np.zeros((len(rows), basis.size))
    np.put_along_axis(matrix, index, values, axis=1)
    return matrix
