"""Indicators: of a factor's levels, of areas, and of sites whose effects are integrated out."""

from dataclasses import dataclass

import numpy as np

from ..keys import site_keys
from ..rows import Array, Rows
from .base import WIDE, Basis, Form, SparseColumns


@dataclass(frozen=True)
class LevelBasis(Basis):
    """The indicators of `count` levels, times any covariate. Both are columns of `Rows.inputs`."""

    count: int
    factor: int
    covariate: int | None = None

    @property
    def size(self) -> int:
        return self.count

    @property
    def form(self) -> Form:
        return Form(sparse=True, eliminable=True)

    def columns(self, rows: Rows) -> SparseColumns:
        level, multiple = self._read(rows)
        return SparseColumns.indicators(np.maximum(level, 0), self.count, multiple * (level >= 0))

    def independent(self, rows: Rows) -> tuple[Array, Array]:
        """A level that the fit never saw has an effect that nothing is known of."""
        level, multiple = self._read(rows)
        return np.abs(level).astype(np.uint64), multiple * (level < 0)

    def _read(self, rows: Rows) -> tuple[Array, Array]:
        multiple = np.ones(len(rows)) if self.covariate is None else rows.inputs[:, self.covariate]
        return rows.inputs[:, self.factor].astype(np.int64), multiple


@dataclass(frozen=True)
class EffectBasis(Basis):
    """Several effects for each level. Each is times a covariate less its centre, or else times 1."""

    count: int
    factor: int
    covariates: tuple[int | None, ...]
    centres: tuple[float, ...]

    @property
    def size(self) -> int:
        return self.count * len(self.covariates)

    @property
    def form(self) -> Form:
        return Form(sparse=True, eliminable=True)

    def columns(self, rows: Rows) -> SparseColumns:
        level, multiples = self._read(rows)
        touched = np.arange(self.size).reshape(self.count, -1)
        return SparseColumns.by_cell(np.maximum(level, 0), touched, multiples * (level >= 0)[:, None])

    def independent(self, rows: Rows) -> tuple[Array, Array]:
        level, multiples = self._read(rows)
        return np.abs(level).astype(np.uint64), multiples * (level < 0)[:, None]

    def _read(self, rows: Rows) -> tuple[Array, Array]:
        values = [np.ones(len(rows)) if each is None else rows.inputs[:, each] for each in self.covariates]
        return rows.inputs[:, self.factor].astype(np.int64), np.column_stack(values) - self.centres


@dataclass(frozen=True)
class AreaBasis(Basis):
    """The indicators of the areas, followed by columns of zeros up to this `count`."""

    count: int

    @property
    def size(self) -> int:
        return self.count

    @property
    def form(self) -> Form:
        return WIDE

    def columns(self, rows: Rows) -> SparseColumns:
        return SparseColumns.indicators(rows.sites[:, 0].astype(np.intp), self.count, np.ones(len(rows)))


@dataclass(frozen=True, eq=False)
class SiteEffects(Basis):
    """No columns, but an independent effect at each site. `extent`, (2, k), bounds the training sites."""

    extent: Array

    @property
    def size(self) -> int:
        return 0

    def columns(self, rows: Rows) -> Array:
        return np.empty((len(rows), 0))

    def keys(self, rows: Rows) -> Array:
        return site_keys(rows.sites, self.extent)

    def independent(self, rows: Rows) -> tuple[Array, Array]:
        return self.keys(rows), np.ones(len(rows))
