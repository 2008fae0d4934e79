"""Responses that are known only as totals over areas, each of which is made of many rows, its cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...errors import DataError
from ..families.records import recorded, traits_of
from ..rows import Array, Rows
from ..running import Source

# Cells times draws worked on at once.
RUN_VALUES = 2**21


@dataclass(frozen=True)
class _Seen:
    """For the areas met so far: their cells and exposure, and the bounds of their sites and outcomes."""

    keys: Array
    sums: Array
    lower: Array
    upper: Array
    least: Array
    most: Array

    @staticmethod
    def of(rows: Rows, column: int, linear: bool) -> "_Seen":
        sums = np.column_stack([np.ones(len(rows)), rows.offset if linear else np.exp(rows.offset)])
        held = np.column_stack([rows.response, rows.weights, traits_of(rows.trials)])
        return _Seen(rows.inputs[:, column], sums, rows.sites, rows.sites, held, held).merged()

    def merged(self) -> "_Seen":
        order = np.argsort(self.keys, kind="stable")
        keys, starts = np.unique(self.keys[order], return_index=True)
        ways = np.add, np.minimum, np.maximum, np.minimum, np.maximum
        pairs = zip(ways, list(vars(self).values())[1:], strict=True)
        return _Seen(keys, *(how.reduceat(each[order], starts) for how, each in pairs))

    def __add__(self, other: "_Seen") -> "_Seen":
        return _Seen(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        ).merged()


@dataclass(frozen=True)
class Totals:
    """The areas that have cells. An area's mean is the sum of its cells' means.

    Attributes
    ----------
    column : int
        That of the cells' inputs which holds the key of their area. They all carry its response.
    linear : bool
        Whether the link is the identity. Otherwise it is the logarithm.
    keys, counts : (a,)
        The areas' sorted keys, and how many cells each has.
    rows : Rows
        One for each area, at its middle, with the offset that its cells come to.
    lower, upper : (a, k)
        The bounds of each area's sites.
    """

    column: int
    linear: bool
    keys: Array
    counts: Array
    rows: Rows
    lower: Array
    upper: Array

    @staticmethod
    def of(source: Source, column: int, linear: bool) -> "Totals":
        seen = source.reduce(_Seen.of, column, linear)
        lower, upper, own, other = seen.lower, seen.upper, seen.least, seen.most
        if (own != other).any():
            raise DataError(
                "With summed_over=, the weights and the variables of dispersion= describe areas, but here "
                "they differ between an area's cells. Give them over the dimension of the areas."
            )
        rows, (counts, exposure) = Rows.at((lower + upper) / 2), seen.sums.T
        trials = recorded(rows.trials, own[:, 2:]) if own.shape[1] > 2 else rows.trials
        offset = exposure if linear else np.log(exposure)
        rows = replace(rows, response=own[:, 0], weights=own[:, 1], trials=trials, offset=offset)
        return Totals(column, linear, seen.keys, counts, rows, lower, upper)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sensitivity(self) -> float:
        """How far an area's link typically moves when all its cells' do by 1."""
        return float(np.sqrt(np.mean(self.counts**2))) if self.linear else 1.0

    def places(self, cells: Rows) -> Array:
        """That of each cell's area."""
        return np.searchsorted(self.keys, cells.inputs[:, self.column])

    def evenly(self, cells: Rows) -> Rows:
        """With responses and offsets that suggest each cell's link, if all the cells of an area are alike."""
        area = self.places(cells)
        share = 1 / self.counts[area] if self.linear else 1.0
        return replace(cells, response=cells.response * share, offset=self.rows.offset[area] * share)

    def links(self, source: Source, of_cells: Callable[[Rows], Array], count: int) -> Array:
        """The areas', (a, K), from a function that gives so many links at any cells."""
        return self.link(source.reduce(self._sums, of_cells, count))

    def link(self, sums: Array) -> Array:
        with np.errstate(divide="ignore"):
            return sums if self.linear else np.log(sums)

    def _sums(self, cells: Rows, of_cells: Callable[[Rows], Array], count: int) -> Array:
        total, length = np.zeros((len(self), count)), max(RUN_VALUES // count, 1)
        for run in (cells[start : start + length] for start in range(0, len(cells), length)):
            links = of_cells(run)
            total += gathering(self.places(run), len(self)) @ (links if self.linear else np.exp(links))
        return total


def gathering(group: Array, groups: int, weights: Array | None = None) -> sparse.csr_array:
    """The matrix that sums rows by their group."""
    values = np.ones(len(group)) if weights is None else weights
    return sparse.csc_array((values, group, np.arange(len(group) + 1)), (groups, len(group))).tocsr()
