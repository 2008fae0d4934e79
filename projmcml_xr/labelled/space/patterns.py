"""A pattern of points as counts on the cells of a grid."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError, FitWarning
from ...numerics.rows import Array
from ..arguments import as_dataset
from ..extras import geo
from ..tables.faults import counted
from .geometry import shapes_of
from .polygons import Plane, Polygons, are_polygons
from .raster_axes import axes_of, cells_along, edges_of, places_on, turn_of
from .units import EARTH_RADIUS

if TYPE_CHECKING:
    import geopandas

# A point on the window's edge is moved into it by this share of a cell, so that its own cell has some area.
NUDGE = 1e-6


def count_points(
    points: xr.Dataset | pd.DataFrame,
    grid: xr.Dataset | xr.DataArray,
    window: "Sequence[float] | geopandas.GeoDataFrame | None" = None,
) -> xr.Dataset:
    """Count points by cell, for the Poisson fit ``cells.projmcml.fit("count ~ ...", exposure="area")``.

    Parameters
    ----------
    points : xarray.Dataset, DataFrame or GeoDataFrame
        They are transformed to the grid's coordinate reference system, where both state one.
    grid : xarray.Dataset or xarray.DataArray
        A raster, whose cells reach halfway to their neighbours.
    window : (west, south, east, north), polygons or a shapely shape, optional
        Where points were looked for; by default the whole grid. Bounds and shapes are in the grid's
        coordinates.

    Returns
    -------
    xarray.Dataset
        The grid, with each cell's ``count`` and its ``area`` inside the window, lazily where the grid is
        lazy. Areas are in the square of the coordinates' units, or in km² for longitude and latitude.

    Warns
    -----
    FitWarning
        If some points lie outside the window or the grid, or have no place. They are not counted.
    """
    named = grid.to_dataset(name=grid.name or "band") if isinstance(grid, xr.DataArray) else grid
    ds, points = as_dataset(named, "grid"), as_dataset(points, "points")
    if taken := [name for name in ("count", "area") if name in ds.variables]:
        raise DataError(f"The names {taken} are needed for the result. Rename them in the grid.")
    if shapes_of(points) is not None:
        raise DataError("Only points can be counted, but these are lines or polygons.")
    axes = axes_of(ds)
    seen = _Window.of(window, ds, axes)
    places = np.broadcast_arrays(*(np.ravel(each.values) for each in places_on(points, ds, axes)))
    cells, counts = np.unique(seen.cells(*np.array(places, float)), return_counts=True)

    def by_cell(rows: Array, columns: Array) -> tuple[Array, Array]:
        rows, columns = np.broadcast_arrays(rows, columns)
        cell = rows * ds.sizes[axes[0]] + columns
        place = np.minimum(np.searchsorted(cells, cell), len(cells) - 1)
        return np.where(cells[place] == cell, counts[place], 0), seen.areas(rows, columns)

    chunks = {dim: sizes for each in ds.data_vars.values() for dim, sizes in each.chunksizes.items()}
    index = [xr.Variable(dim, np.arange(ds.sizes[dim])) for dim in axes[::-1]]
    index = [each.chunk({each.dims[0]: chunks.get(each.dims[0], -1)}) if chunks else each for each in index]
    count, area = xr.apply_ufunc(
        by_cell, *index, output_core_dims=[[], []], dask="parallelized", output_dtypes=[int, float]
    )
    count.attrs = {"long_name": "points in the cell"}
    area.attrs = {"long_name": "area inside the window"} | ({"units": "km2"} if seen.turn else {})
    return ds.assign(count=count, area=area)


@dataclass(frozen=True)
class _Window:
    """The part of a grid that was searched.

    Attributes
    ----------
    boxes : (k, 2, 2)
        It lies in these, each given by its lower and upper corner. There are two across a seam of longitude.
    shape : bytes or None
        It also lies in this, which is well-known binary, since threads cannot share a prepared shape.
    """

    centres: tuple[Array, ...]
    turn: float | None
    boxes: Array
    shape: bytes | None

    @staticmethod
    def of(given: object, grid: xr.Dataset, axes: tuple[str, ...]) -> "_Window":
        centres, turn = tuple(grid[name].values for name in axes), turn_of(grid, axes)
        whole = np.sort([edges_of(each)[[0, -1]] for each in centres]).T
        shifts = np.outer((0, -turn, turn) if turn else (0,), [1, 0])
        if given is None:
            return _Window(centres, turn, whole[None], None)
        if not (are_polygons(given) or hasattr(given, "wkb")):
            return _Window(centres, turn, np.clip(_bounds(given) + shifts[:, None], *whole), None)
        shapely = geo("shapely")
        shapes = (
            shapely.from_wkb(Polygons.of(given, Plane.of(grid)).shapes) if are_polygons(given) else [given]
        )
        copies = [shapely.transform(shapes, partial(np.add, each)) for each in shifts]
        return _Window(centres, turn, whole[None], shapely.union_all(shapely.make_valid(copies)).wkb)

    def holds(self, places: Array) -> Array:
        """With the edge."""
        lower, upper = self.boxes[:, :1], self.boxes[:, 1:]
        inside = np.any(np.all((lower <= places) & (places <= upper) & (lower < upper), axis=2), axis=0)
        if self.shape is None:
            return inside
        geo("shapely").prepare(shape := geo("shapely").from_wkb(self.shape))
        return inside & geo("shapely").intersects_xy(shape, *places.T)

    def cells(self, x: Array, y: Array) -> Array:
        """Those of the points inside, numbered row by row."""
        if self.turn:
            x = x - self.turn * np.floor(
                (np.where(np.isfinite(x), x, 0) - edges_of(self.centres[0]).min()) / self.turn
            )
        places = np.column_stack([x, y])
        if not (inside := self.holds(places)).any():
            raise DataError(
                "No point lies in the window and on the grid. Check that all state their true coordinate "
                "reference system, and that longitude comes first."
            )
        if outside := int(np.count_nonzero(~inside)):
            message = f"The window or the grid leaves out {counted(outside, 'point')} of {len(x):,}."
            warnings.warn(message, FitWarning, stacklevel=3)
        moved = (places := places[inside]).copy()
        steps = NUDGE * np.array([float(each[1]) - float(each[0]) for each in self.centres])
        for signs in itertools.product((-1, 1), repeat=2):  # the last that serves is towards the later cell
            serves = self.holds(tried := places + steps * signs)
            moved[serves] = tried[serves]
        column, row = (cells_along(own, each, None) for own, each in zip(self.centres, moved.T, strict=True))
        return row * len(self.centres[0]) + column

    def areas(self, rows: Array, columns: Array) -> Array:
        return np.sum([self._areas_in(each, rows, columns) for each in self.boxes], axis=0)

    def _areas_in(self, box: Array, rows: Array, columns: Array) -> Array:
        across, up = (np.clip(edges_of(each), *ends) for each, ends in zip(self.centres, box.T, strict=True))
        west, east = np.sort([across[columns], across[columns + 1]], axis=0)
        south, north = np.sort([up[rows], up[rows + 1]], axis=0)
        areas = flat = (east - west) * (north - south)
        if self.turn:
            sines = np.sin(np.clip(np.array([south, north]) / self.turn, -0.25, 0.25) * 2 * np.pi)
            areas = EARTH_RADIUS**2 * 2 * np.pi * (east - west) / self.turn * (sines[1] - sines[0])
        if self.shape is None:
            return areas
        shapely = geo("shapely")
        shapely.prepare(shape := shapely.from_wkb(self.shape))
        boxes = shapely.box(west, south, east, north)
        shares = shapely.contains(shape, boxes).astype(float)
        cut = (shares == 0) & shapely.intersects(shape, boxes)
        shares[cut] = shapely.area(shapely.intersection(shape, boxes[cut])) / flat[cut]
        return areas * shares


def _bounds(given: object) -> Array:
    try:
        corners = np.asarray(given, float).reshape(2, 2)
    except (TypeError, ValueError):
        corners = np.zeros((2, 2))
    if not np.all(corners[0] < corners[1]):
        raise DataError(
            f"window must be polygons, or (west, south, east, north) in that order, not {given!r}."
        )
    return corners
