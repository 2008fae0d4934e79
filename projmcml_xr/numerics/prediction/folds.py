"""Folds for cross-validation, and the fit without one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..keys import Lowest, cell_keys, salted, site_keys
from ..rows import Array, Rows
from ..running import Source, add_up
from ..uncertainty.refits import Fitted
from .separation import runaway_directions
from .surface import Surface

# Up to this many units are dealt out evenly. More are left to their hashes, which are then even enough.
DEALT_UNITS = 50_000


@dataclass(frozen=True)
class Units:
    """What is held out whole: a site, or a square of side `size`.

    Attributes
    ----------
    axes : tuple of arrays
        The positions along each axis of a grid whose sites are numbered cells; otherwise empty.
    """

    extent: Array
    size: float | None
    spherical: bool
    axes: tuple[Array, ...]
    salt: int

    def keys(self, sites: Array) -> Array:
        if self.size is None:
            return salted(site_keys(sites, self.extent), self.salt)
        # The nudge keeps a site on the edge of a square on one side of it, whatever the rounding.
        return salted(cell_keys(self._places(sites, self.size) + 1e-9), self.salt)

    def _places(self, sites: Array, size: float) -> Array:
        if self.axes:
            cells = np.unravel_index(sites[:, 0].astype(np.intp), [len(axis) for axis in self.axes])
            return (
                np.column_stack([axis[at] - axis[0] for axis, at in zip(self.axes, cells, strict=True)])
                / size
            )
        if not self.spherical:
            return (sites - self.extent[0]) / size
        # Bands of latitude, each cut into squares along its own middle.
        (x, y, z), angle = sites.T, size / np.linalg.norm(sites, axis=1)
        north = np.arctan2(z, np.hypot(x, y)) / angle
        return np.column_stack([north, np.arctan2(y, x) * np.cos((np.floor(north) + 0.5) * angle) / angle])

    def lowest(self, source: Source, count: int) -> Array:
        """The sorted keys of the units: all of them, unless there are many more than `count` folds need."""
        return source.reduce(_lowest, self, max(DEALT_UNITS, 100 * count)).keys


class Folds(ABC):
    """A way to hold rows out."""

    @abstractmethod
    def __call__(self, rows: Rows) -> Array:
        """Each row's fold, or −1 if it is never held out."""

    def informing(self, rows: Rows, index: int) -> Array:
        """Which of the rows a fold is predicted from."""
        return self(rows) != index


@dataclass(frozen=True)
class ListedFolds(Folds):
    """Each row's fold is the last of its inputs. Folds that go `forward` are predicted from earlier ones."""

    forward: bool

    def __call__(self, rows: Rows) -> Array:
        return rows.inputs[:, -1].astype(np.intp)

    def informing(self, rows: Rows, index: int) -> Array:
        return self(rows) < index if self.forward else self(rows) != index


@dataclass(frozen=True)
class RandomFolds(Folds):
    """Units, in the order of their hashes, cut into folds."""

    units: Units
    cuts: Array

    @staticmethod
    def dealt(units: Units, keys: Array, count: int) -> "RandomFolds":
        """From `Units.lowest`."""
        if len(keys) < max(DEALT_UNITS, 100 * count):
            return RandomFolds(units, keys[len(keys) * np.arange(1, count) // count])
        return RandomFolds(units, np.array([2**64 * index // count for index in range(1, count)], np.uint64))

    def __call__(self, rows: Rows) -> Array:
        return np.searchsorted(self.cuts, self.units.keys(rows.sites), side="right")


@dataclass(frozen=True)
class Refit:
    """The fit without one fold. It has no surface if it failed, or if the `unseen` columns forbade it."""

    surface: Surface | None
    converged: bool
    unseen: tuple[int, ...] = ()


def refit_without(index: int, fitted: Fitted, folds: Folds, seeds: list[int]) -> Refit:
    """Fit the other folds' rows, on the whole fit's bases and from its estimate."""
    problem = fitted.problem
    source = problem.source.map(_without, folds, index)
    count, gram = source.reduce(_gram, problem.whitening, combine=add_up)
    shares, axes = np.linalg.eigh(problem.directions.T @ gram @ problem.directions / problem.rows)
    if np.any(lost := shares < 1e-10):
        sizes = np.abs(problem.whitening @ problem.directions @ axes[:, lost]).max(axis=1)
        sizes /= np.linalg.norm(problem.whitening, axis=1)
        return Refit(None, False, tuple(np.flatnonzero(sizes > 0.3 * sizes.max()).tolist()))
    try:
        maximum = fitted.refit(others := replace(problem, source=source, rows=count), seeds[index])
        runaway = runaway_directions(maximum.approximation, others)
        doubted = maximum.warnings or runaway.size
        return Refit(Surface.of(maximum, problem.whitening, runaway).prepared(), not doubted)
    except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
        return Refit(None, False)


def _lowest(rows: Rows, units: Units, limit: int) -> Lowest:
    return Lowest.of(units.keys(rows.sites), rows.sites[:, :0], rows.sites[:, :0], limit)


def _without(rows: Rows, folds: Folds, index: int) -> Rows:
    return rows[folds.informing(rows, index)]


def _gram(rows: Rows, whitening: Array) -> tuple[int, Array]:
    design = rows.design @ whitening
    return len(rows), design.T @ design
