"""Three ways to evaluate r functions at sites, as Φ(s)·values with Φ cheap and `values` (nodes, r)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from ..kernels import Correlation
from ..rows import Array, Rows, Stored
from .base import Basis, Form, SparseColumns
from .grid import Grid

# From this many rows to a site or an area, passes sum by site and never write the functions out by row.
SPARSE_REPEATS = 8


@dataclass(frozen=True, eq=False)
class NodeBasis(Basis):
    """Functions given by their `values` at some nodes. `projection` is what users call the kind."""

    projection: ClassVar[str]

    values: Any

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def signature(self) -> object:
        return self.size if self.values is None else self.values.sum(axis=0)

    def stored(self) -> Stored:
        """What `stored_basis` needs, beside the nodes and the kernel."""
        return {"projection": self.projection, "values": self.values}


@dataclass(frozen=True, eq=False)
class LookupBasis(NodeBasis):
    """Values listed for each distinct site in `nodes`, or for each area when there are no nodes.

    Without `values`, each site has a function of its own. `repeated` says that sites have many rows each.
    """

    projection = "exact"

    nodes: Any
    repeated: bool

    @property
    def size(self) -> int:
        return len(self.nodes) if self.values is None else self.values.shape[1]

    @property
    def form(self) -> Form:
        return Form(sparse=self.repeated or self.values is None, tiled=self.repeated, lifting=self.values)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.nodes)

    def columns(self, rows: Rows) -> Array | SparseColumns:
        index = rows.sites[:, 0].astype(np.intp) if self.nodes is None else self._tree.query(rows.sites)[1]
        if not self.form.sparse:
            return self.values[index]
        count = len(self.nodes if self.values is None else self.values)
        return SparseColumns.indicators(index, count, np.ones(len(rows)))

    def stored(self) -> Stored:
        return super().stored() | {"repeated": self.repeated}


@dataclass(frozen=True, eq=False)
class KernelBasis(NodeBasis):
    """Combinations of the correlations with the nodes."""

    projection = "landmarks"

    nodes: Array
    kernel: Correlation
    log_range: float

    def at(self, sites: Array) -> Array:
        return self.kernel.between(sites, self.nodes, self.log_range) @ self.values

    def columns(self, rows: Rows) -> Array:
        return self.at(rows.sites)


@dataclass(frozen=True, eq=False)
class SplineBasis(NodeBasis):
    """Splines on a grid: a row costs sixteen products whatever r is."""

    projection = "splines"

    grid: Grid

    @property
    def form(self) -> Form:
        return Form(sparse=True, tiled=True, lifting=self.values)

    def columns(self, rows: Rows) -> SparseColumns:
        return self.grid.columns(rows.sites)

    def stored(self) -> Stored:
        return super().stored() | self.grid.stored()


def stored_basis(stored: Stored, nodes: Array, kernel: Correlation, log_range: float) -> NodeBasis:
    """The inverse of `NodeBasis.stored`."""
    match stored["projection"]:
        case LookupBasis.projection:
            return LookupBasis(stored["values"], nodes, stored["repeated"])
        case KernelBasis.projection:
            return KernelBasis(stored["values"], nodes, kernel, log_range)
    return SplineBasis(stored["values"], Grid.from_stored(stored))
