"""Polygons as regions of a grid: which cells lie in each, and which cell stands for one that holds none."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from ...errors import DataError
from ...numerics.rows import Array
from ..arguments import as_dataset
from ..extras import geo
from . import coordinates
from .geometry import is_geodataframe, mended, polygons_of
from .references import crs_units
from .systems import System, stated_system
from .units import conversion

# So many of a place's nearest neighbours show the size of its cell.
AROUND = 16
# Two steps between cells lie along one line if the sine of their angle is below this.
COLLINEAR = 0.05


def are_polygons(given: object) -> bool:
    """Whether it is GIS data of any kind, which may then stand for regions."""
    kind = getattr(sys.modules.get("geopandas"), "GeoSeries", ())
    return isinstance(given, (kind, xr.Dataset)) or is_geodataframe(given)


@dataclass(frozen=True)
class Plane:
    """The eastward and the northward coordinate of a grid, with their system and units as far as known."""

    axes: tuple[str, ...]
    system: System | None
    units: tuple[str | None, ...]

    @staticmethod
    def of(
        grid: xr.Dataset, system: System | None = None, units: Mapping[str, str | None] | None = None
    ) -> "Plane":
        """A fit gives the `system` and the coordinates' `units` that hold where the grid states none."""
        units = units or {}
        named = [name for name in units if name in grid.variables]
        axes = coordinates.gis_axes(grid) or (
            coordinates.horizontal(grid, named) or tuple(named) if len(named) == 2 else ()
        )
        try:
            axes = axes or coordinates.find_coordinates(grid, tuple(map(str, grid.dims)))
        except DataError:
            raise DataError(
                "Polygons need cells with one pair of coordinates, such as x and y or lon and lat, but the "
                f"data has {list(grid.variables)[:20]}. Add them, or rename them."
            ) from None
        fitted = system is not None and (set(axes) == set(system.axes) or bool(coordinates.gis_axes(grid)))
        own = System.of(grid, axes)
        found = system if fitted and own is None else stated_system(grid, axes)
        return Plane(axes, found, tuple(coordinates.units_of(grid, name) or units.get(name) for name in axes))

    def places(self, grid: xr.Dataset) -> list[xr.Variable]:
        """The two coordinates, without the attributes by which a model would take them for its own."""
        found = (coordinates.standalone(grid, name) for name in self.axes)
        return [xr.Variable(each.dims, each.data) for each in found]


@dataclass(frozen=True, eq=False)
class Polygons:
    """One shape for each label, in the coordinates of a grid.

    Attributes
    ----------
    name : str
        That of the labels.
    shapes : array of bytes or None
        As well-known binary. Tests prepare a shape, and threads cannot share one that is prepared.
    turn : float
        What makes a whole circle of longitude; zero on a plane.
    """

    name: str
    labels: pd.Index
    shapes: Array
    turn: float

    @staticmethod
    def of(given: object, plane: Plane) -> "Polygons":
        """From GIS data whose index labels them. Rows with one label are one region."""
        shapely = geo("shapely")
        ds = as_dataset(given.to_frame() if isinstance(given, pd.Series) else given, "polygons")
        if (shapes := polygons_of(ds)) is None:
            raise DataError(
                "Regions must be polygons, but some of these are points or lines, or there are none. "
                "Buffer them, or keep only the polygons."
            )
        dim = str(shapes.dims[0])
        if isinstance(index := ds.get_index(dim), pd.MultiIndex) or index.hasnans:
            raise DataError(
                "The polygons' index labels the regions, so it needs one level and no gaps. "
                "Use polygons.set_index('name')."
            )
        codes, labels = pd.factorize(index)
        moved, turn = _on_plane(
            merged(shapes.values, codes), stated_system(ds, coordinates.geometry_axes(ds)), plane
        )
        return Polygons(region_name(dim), labels, shapely.to_wkb(moved), turn)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _bounds(self) -> Array:
        return geo("shapely").bounds(geo("shapely").from_wkb(self.shapes))

    @property
    def _shifts(self) -> tuple[float, ...]:
        return (0.0, -self.turn, self.turn) if self.turn else (0.0,)

    def members(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Each pair of a place and a polygon that holds it, in the order of the places and then the polygons.

        A place on a border goes to the first polygon that has that border.
        """
        placed = np.flatnonzero(np.isfinite(x + y))
        places, each = np.unique(x[placed] + 1j * y[placed], return_inverse=True)
        inside, bordering = [np.empty((2, 0), np.intp)], [np.empty((2, 0), np.intp)]
        for shift in self._shifts if len(places) else ():
            self._search(places.real + shift, places.imag, inside, bordering)
        on_border = np.unique(np.hstack(bordering), axis=1)
        first = on_border[:, np.diff(on_border[0], prepend=-1) > 0]
        place, polygon = np.divmod(np.unique(np.dot([len(self), 1], np.hstack([*inside, first]))), len(self))
        # Cells at other times share their places.
        starts = np.searchsorted(place, np.arange(len(places) + 1))
        counts = np.diff(starts)[each]
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(placed, counts), polygon[np.repeat(starts[each], counts) + within]

    def _search(self, x: Array, y: Array, inside: list[Array], bordering: list[Array]) -> None:
        """Add the pairs for places in the order of x."""
        shapely, (west, south, east, north) = geo("shapely"), self._bounds.T
        starts, stops = np.searchsorted(x, west), np.searchsorted(x, east, "right")
        for polygon in np.flatnonzero((starts < stops) & (south <= y.max()) & (north >= y.min())):
            strip = y[starts[polygon] : stops[polygon]]
            near = starts[polygon] + np.flatnonzero((south[polygon] <= strip) & (strip <= north[polygon]))
            shapely.prepare(shape := shapely.from_wkb(self.shapes[polygon]))
            near = near[shapely.intersects_xy(shape, x[near], y[near])]
            pairs, within = (
                np.array([near, np.full(len(near), polygon)]),
                shapely.contains_xy(shape, x[near], y[near]),
            )
            inside.append(pairs[:, within])
            bordering.append(pairs[:, ~within])

    def surroundings(self, chosen: Array, x: Array, y: Array) -> "Surroundings":
        """Those of some of the polygons, among these places."""
        shapely = geo("shapely")
        points = shapely.point_on_surface(shapely.from_wkb(self.shapes[chosen]))
        centres = np.array([shapely.get_x(each) + 1j * shapely.get_y(each) for each in points])
        places = np.unique((x + 1j * y)[np.isfinite(x + y)])
        found = Surroundings(centres, np.full((len(chosen), AROUND), np.inf, complex), self.turn)
        tree = KDTree(np.column_stack([places.real, places.imag]))
        for shift in self._shifts:
            index = tree.query(np.column_stack([centres.real - shift, centres.imag]), AROUND)[1]
            found += Surroundings(centres, np.append(places, np.inf)[index], self.turn)
        return found

    def areas(self, chosen: Array) -> Array:
        return geo("shapely").area(geo("shapely").from_wkb(self.shapes[chosen]))

    @property
    def has_shape(self) -> Array:
        return np.isfinite(self._bounds[:, 0])


@dataclass(frozen=True)
class Surroundings:
    """A point in each of some polygons, and the nearest `places` of cells to it, as complex numbers."""

    centres: Array
    places: Array
    turn: float

    def __add__(self, other: "Surroundings") -> "Surroundings":
        both = np.sort(np.hstack([self.places, other.places]), axis=1)
        both[:, 1:][both[:, 1:] == both[:, :-1]] = np.inf
        order = np.argsort(np.abs(self._steps(both, self.centres)), axis=1, kind="stable")[:, :AROUND]
        return Surroundings(self.centres, np.take_along_axis(both, order, 1), self.turn)

    def _steps(self, places: Array, origins: Array) -> Array:
        """From each row's origin, the short way round."""
        with np.errstate(invalid="ignore"):
            steps = places - origins[:, None]
            steps -= self.turn * np.rint(steps.real / (self.turn or np.inf))
        return np.where(np.isfinite(steps), steps, np.inf)

    def cells(self) -> tuple[Array, Array]:
        """The place of the cell that holds each point, and its area, which is NaN for a point off the grid.

        A cell is spanned by its two shortest steps to other cells that are not along one line.
        """
        nearest, rows = self.places[:, 0], np.arange(len(self.places))
        steps = self._steps(self.places[:, 1:], nearest)
        steps = np.take_along_axis(steps, np.argsort(np.abs(steps), axis=1, kind="stable"), 1)
        with np.errstate(invalid="ignore"):
            turned = steps / steps[:, :1]
            across = np.abs(turned.imag) > COLLINEAR * np.abs(turned)
            second = np.where(across.any(axis=1), turned[rows, across.argmax(axis=1)], 1j)
            point = self._steps(self.centres[:, None], nearest)[:, 0] / steps[:, 0]
            on_grid = np.abs(point) <= np.maximum(np.abs(1 + second), np.abs(1 - second)) / 2
            return nearest, np.where(on_grid, np.abs(second.imag) * np.abs(steps[:, 0]) ** 2, np.nan)


def region_name(dim: str) -> str:
    """That of the result's dimension, given the polygons' own."""
    return "region" if dim.rstrip("_") in ("index", "row") else dim


def merged(shapes: Array, codes: Array) -> Array:
    """One valid shape for each code."""
    valid = [None if pd.isna(each) else each if each.is_valid else mended(each) for each in shapes]
    parts = pd.Series(valid, dtype=object).groupby(codes).agg(list)
    return np.array([each[0] if len(each) == 1 else geo("shapely").union_all(each) for each in parts], object)


def _on_plane(shapes: Array, system: System | None, plane: Plane) -> tuple[Array, float]:
    """The shapes in a grid's system and units, and its `turn`. Without a system they are in the other's."""
    if plane.system is None and system is None:
        return shapes, 0.0
    target = (plane.system or system).to_pyproj()  # type: ignore[union-attr]
    if plane.system is not None and system is not None and not plane.system.is_same(system):
        shapes = np.array(geo("geopandas").GeoSeries(shapes, crs=system.to_pyproj()).to_crs(target).array)
    stated = crs_units(target)
    scales = [conversion(name, stated, units) for name, units in zip(plane.axes, plane.units, strict=True)]
    turn = 360 * conversion("", "degrees", plane.units[0] or stated) if target.is_geographic else 0.0
    return geo("shapely").transform(shapes, lambda places: places * scales), turn


def none_inside() -> DataError:
    return DataError(
        "No cell lies in any of the polygons. Check that both state their true coordinate reference system, "
        "and that longitude comes first."
    )
