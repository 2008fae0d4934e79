"""The nodes that carry a field at full resolution: its sites, its visits, or the splines of a grid."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from ..kernels import Correlation, Kernel
from ..keys import occupied
from ..rows import Array, Rows
from ..running import Source
from .base import WIDE, Basis, Form, SparseColumns
from .grid import Chart, Grid
from .projected import LookupBasis

# A spline's coefficients are those of its least-squares fit to the field at so many points to a cell. With
# four, the roughest common field aliases 2% of its power at the grid's finest scale.
POINTS = 4
# A coefficient reads the field this many cells away. The weights there are a millionth of the nearest.
REACH = 20
# Coefficients differ in covariance from the field's values. That is allowed for in full up to half of this
# lag, and then tapered off.
LAGS = 64


@dataclass(frozen=True, eq=False)
class SiteBasis(LookupBasis):
    """A function for each of the `nodes`."""

    projection = "neighbours"

    @property
    def form(self) -> Form:
        return WIDE

    @property
    def signature(self) -> object:
        return self.projection, self.size


@dataclass(frozen=True, eq=False)
class VisitBasis(SiteBasis):
    """A function for each of the `nodes`, whose last coordinate is the time in this `column` of the inputs.

    Their neighbours were chosen with one step in time counting as the distance `step_length`.
    """

    column: int
    step_length: float

    @property
    def signature(self) -> object:
        return super().signature, self.step_length

    def columns(self, rows: Rows) -> Array | SparseColumns:
        visits = np.column_stack([rows.sites, rows.inputs[:, self.column]])
        return super().columns(replace(rows, sites=visits))


@dataclass(frozen=True, eq=False)
class GridBasis(Basis):
    """The B-splines of a grid that some training row touches, by their sorted `numbers` among all of them."""

    projection = SiteBasis.projection

    grid: Grid
    numbers: Array

    @staticmethod
    def over(source: Source | None, plane: tuple[Chart, Array, Array], spacing: float) -> "GridBasis":
        """With square cells of this side, in the sites' units. Without a source, every cell is kept."""
        chart, lower, upper = plane
        side = spacing / (2 * chart.radius or 1)
        cells = np.floor((upper - lower) / side + 1.01).astype(int)
        grid = Grid(chart, (lower + upper - side * cells) / 2, (lower + upper + side * cells) / 2, cells)
        used = (
            np.arange(cells.prod()) if source is None else source.reduce(_occupied, grid, combine=np.union1d)
        )
        return GridBasis(grid, np.unique(grid.touched(used)))

    @property
    def size(self) -> int:
        return len(self.numbers)

    @property
    def form(self) -> Form:
        return WIDE

    @property
    def signature(self) -> object:
        return self.size, *self.grid.cells.tolist()

    @property
    def nodes(self) -> Array:
        """The splines' centres."""
        return self.grid.chart.unflatten(self.grid.lower + (self._indices - 1) * self._side)

    def columns(self, rows: Rows) -> SparseColumns:
        cell, places = self.grid.locate(rows.sites)
        cells, cell = occupied(cell)
        return SparseColumns(
            cell, np.searchsorted(self.numbers, self.grid.touched(cells)), places, self.grid.entries
        )

    @property
    def stencils(self) -> Array:
        """Those of every cell that has all its splines."""
        first = self._indices[np.all(self._indices < self.grid.cells, axis=1)]
        touched = self.grid.touched(first @ [self.grid.cells[1], 1])
        return np.searchsorted(self.numbers, touched[np.isin(touched, self.numbers).all(axis=1)])

    def covers(self, sites: Array) -> Array:
        """Which sites lie on the grid, in a cell that has all its splines."""
        cells, cell = occupied(self.grid.locate(sites)[0])
        whole = np.asarray(np.isin(self.grid.touched(cells), self.numbers).all(axis=1))
        return self.grid.covers(sites) & whole[cell]

    def kinds(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Among pairs of nodes, one at each offset, and each pair's place among those.

        On a plane, pairs at the same offset are the same step apart.
        """
        codes = self._indices @ [2 * (self.grid.cells[1] + 3), 1]
        _, example, kind = np.unique(codes[first] - codes[second], return_index=True, return_inverse=True)
        return example, kind.astype(np.int32)

    def lags(self, first: Array, second: Array) -> Array:
        """For pairs of nodes, their places in the flattened table of `correction`."""
        index = self._indices.T.astype(np.int32)
        down, across = (np.clip(axis[first] - axis[second], -LAGS, LAGS) + LAGS for axis in index)
        return (down * (2 * LAGS + 1) + across).astype(np.int16)

    def correction(self, kernel: Kernel, log_range: float, isotropic: bool) -> Array:
        """By lag, how far the covariance of two coefficients exceeds that of the field at their nodes.

        Giving the coefficients the covariance of the field's own values would smooth the field, and so bias
        its parameters. Each is instead a weighted sum of the field, w′f, so a pair has the covariance (w ⋆
        w)′ρ. The weights are a product over the two axes, which makes the whole table a few matrix products.
        On a sphere the table is that of a cell of the mean size.
        """
        lags, table = np.arange(-LAGS, LAGS + 1), np.zeros((2 * LAGS + 1,) * 2)
        plain = np.ix_(*[POINTS * np.abs(lags)] * 2)
        for power, part in enumerate(self._fine(kernel, log_range, isotropic)):
            weights, signs = _filters()[1][power], np.sign(lags) ** power
            table += weights @ part @ weights.T - part[plain] * signs * signs[:, None]
        taper = np.cos(np.pi * np.clip(np.abs(lags) / LAGS - 0.5, 0, None)) ** 2
        return table * taper * taper[:, None]

    def shares(self, kernel: Correlation, log_range: float) -> tuple[float, float]:
        """The share of the field's variance that the splines hold, and the variance by which a coefficient
        differs from the field at its node."""
        even, (own, (weights, _)) = self._fine(kernel, log_range, kernel.stretch is None)[0], _filters()
        overlap = _spline(7, np.arange(-LAGS, LAGS + 1.0)) @ weights
        own, middle = np.pad(own, (0, len(even) - len(own))), weights[LAGS]
        gap = middle @ even @ middle - 2 * own @ even @ own + 1
        return min(float(overlap @ even @ overlap), 1.0), max(float(gap), 0.0)

    def _fine(self, kernel: Kernel, log_range: float, isotropic: bool) -> list[Array]:
        """The kernel at the lags of the fine points that a table needs, from zero upwards along both axes.

        It comes as its part that is even along each axis and, unless it is isotropic, its part that is odd.
        """
        chart, steps = self.grid.chart, np.eye(2) * self._side
        if chart.radius:
            plane = self.grid.lower + self._indices * self._side
            steps = steps @ chart.axes[:2] * np.mean(2 * chart.radius / (1 + np.sum(plane**2, axis=1)))
        along = np.arange(POINTS * (LAGS + 2 * REACH) + 1)[:, None] / POINTS
        rising = kernel.between(along * steps[0], -along * steps[1], log_range)
        if isotropic:
            return [rising]
        falling = kernel.between(along * steps[0], along * steps[1], log_range)
        return [(rising + falling) / 2, (rising - falling) / 2]

    @property
    def _side(self) -> Array:
        return (self.grid.upper - self.grid.lower) / self.grid.cells

    @property
    def _indices(self) -> Array:
        return np.column_stack(np.divmod(self.numbers, self.grid.cells[1] + 3))


def _occupied(rows: Rows, grid: Grid) -> Array:
    return occupied(grid.locate(rows.sites)[0])[0]


def _spline(degree: int, places: Array) -> Array:
    """The centred B-spline with knots one apart."""
    knots = np.arange(degree + 2) - (degree + 1) / 2
    return np.nan_to_num(interpolate.BSpline.basis_element(knots, extrapolate=False)(places))


@functools.cache
def _filters() -> tuple[Array, tuple[Array, Array]]:
    """Along one axis, w for an even function; and w ⋆ w about each lag, for an even one and an odd one."""
    points, centres = np.arange(-REACH * POINTS, REACH * POINTS + 1) / POINTS, np.arange(-REACH, REACH + 1)
    own = np.linalg.pinv(_spline(3, points[:, None] - centres))[REACH]
    both, count = np.convolve(own, own) / own.sum() ** 2, 2 * LAGS + 1
    weights = np.zeros((count, POINTS * (count - 1) + len(both)))
    for lag in range(count):
        weights[lag, POINTS * lag : POINTS * lag + len(both)] = both
    return _folded(own / own.sum(), 1), (_folded(weights, 1), _folded(weights, -1))


def _folded(weights: Array, parity: int) -> Array:
    """Weights on lags about zero, as weights on those from zero upwards, for f(−lag) = parity·f(lag)."""
    middle = weights.shape[-1] // 2
    folded = weights[..., middle:] + parity * weights[..., middle::-1]
    folded[..., 0] /= 2
    return folded
