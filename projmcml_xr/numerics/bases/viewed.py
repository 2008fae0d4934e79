"""A basis on other coordinates than the rows' own sites, or multiplied by a covariate."""

from dataclasses import dataclass, replace

from ..rows import Array, Rows
from .base import Basis, Form, SparseColumns


@dataclass(frozen=True)
class View:
    """Which columns of `Rows.inputs` a field reads.

    Attributes
    ----------
    sites : tuple of int
        Those that hold its sites. Without any it lies on `Rows.sites`.
    covariate : int, optional
        That which multiplies it.
    mean_square : float
        The covariate's, in the training rows.
    """

    sites: tuple[int, ...] = ()
    covariate: int | None = None
    mean_square: float = 1.0

    def rows(self, rows: Rows) -> Rows:
        return replace(rows, sites=rows.inputs[:, list(self.sites)]) if self.sites else rows

    def of(self, basis: Basis) -> Basis:
        return basis if self == View() else ViewedBasis(basis, self)


@dataclass(frozen=True, eq=False)
class ViewedBasis(Basis):
    inner: Basis
    view: View

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def form(self) -> Form:
        return replace(self.inner.form, tiled=False)

    @property
    def signature(self) -> object:
        return self.view.sites, self.view.covariate, self.inner.signature

    def columns(self, rows: Rows) -> Array | SparseColumns:
        found = self.inner.columns(self.view.rows(rows))
        if self.view.covariate is None:
            return found
        x = rows.inputs[:, self.view.covariate, None]
        if isinstance(found, SparseColumns):
            return SparseColumns.by_cell(found.cell, found.touched, found.values() * x)
        return found * x
