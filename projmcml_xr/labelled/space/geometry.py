"""A GeoDataFrame's geometry as variables of a Dataset, and the neighbours of its polygons."""

import sys
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...errors import DataError
from ..extras import geo
from ..tables.faults import counted
from . import graphs
from .borders import neighbours
from .coordinates import DERIVED, GEOMETRY, GEOMETRY_AXES, geometry_axes, units_of
from .labels import examples, factorize, find
from .references import axis_attrs, is_undefined
from .units import DEGREES, EARTH_RADIUS, metres

if TYPE_CHECKING:
    import geopandas
    import pyproj
    from shapely.geometry.base import BaseGeometry

MAPPING = "spatial_ref"
# A column that agrees this closely with the geometry is the same coordinate, rounded by a text format.
SAME_COORDINATE = 1e-9
# shapely's codes for a missing geometry and a point, and for a polygon and a multipolygon.
_POINTS, _POLYGONS = (-1, 0), (3, 6)
_MULTIPOINT, _COLLECTION = 4, 7


def is_geodataframe(data: object) -> TypeGuard["geopandas.GeoDataFrame"]:
    """Whether `data` is a GeoDataFrame with an active geometry. This imports nothing."""
    kind: type[geopandas.GeoDataFrame] | None = getattr(sys.modules.get("geopandas"), "GeoDataFrame", None)
    return kind is not None and isinstance(data, kind) and data.active_geometry_name in data.columns


def without_geometry(frame: "geopandas.GeoDataFrame") -> pd.DataFrame:
    """The other columns of a GeoDataFrame."""
    return pd.DataFrame(frame).loc[:, [str(dtype) != "geometry" for dtype in frame.dtypes]]


def with_geometry(ds: xr.Dataset, series: "geopandas.GeoSeries") -> xr.Dataset:
    """A table with the coordinates and the reference system of a GeoSeries that has one shape for each row.

    The coordinates are ``x`` and ``y``, unless the table has other values by those names. Shapes other than
    points are located by their centroids, and kept in the variable ``geometry``, which outputs lack.
    """
    shapely, (dim,), crs = geo("shapely"), ds.dims, series.crs
    if crs is not None and is_undefined(crs.to_wkt()):
        crs = None
    shapes = np.array(series.array, dtype=object)
    shapes[shapely.is_empty(shapes)] = None
    _unwrap(shapes)
    points = bool(np.isin(shapely.get_type_id(shapes), _POINTS).all())
    centres = shapes if points else _centroids(shapes, geographic=crs is not None and crs.is_geographic)
    values = shapely.get_x(centres), shapely.get_y(centres)
    names = next((pair for pair in GEOMETRY_AXES[::-1] if all(map(_is_free, [ds] * 2, pair, values))), None)
    if names is None or (not points and GEOMETRY in ds.variables):
        raise DataError(
            f"The geometry needs the names {[GEOMETRY, *GEOMETRY_AXES[0]]}. Rename those columns."
        )
    coords: dict[str, object] = {}
    for name, own, attrs in zip(names, values, axis_attrs(crs), strict=True):
        attrs[DERIVED] = "points" if points else "centroids"
        if crs is not None:  # in the extended form, so that it says nothing of the table's other columns
            attrs["grid_mapping"] = f"{MAPPING}: {' '.join(names)}"
        coords[name] = (dim, _as_floats(ds[name]) if name in ds.variables else own, attrs)
    if crs is not None:
        coords[MAPPING] = ((), 0, mapping_attrs(crs))
    # A table made from a raster has the mapping's placeholder as a column.
    ds = ds.drop_vars(list(coords), errors="ignore").assign_coords(coords)
    return ds if points else ds.assign({GEOMETRY: (dim, shapes)})


def mapping_attrs(crs: "pyproj.CRS") -> dict[str, object]:
    """A pyproj CRS as the attributes of a grid mapping, for CF's readers and for GDAL."""
    return {**crs.to_cf(), "spatial_ref": crs.to_wkt()}


def shapes_of(ds: xr.Dataset) -> xr.DataArray | None:
    """The shapes of data that came from lines or polygons."""
    held = geometry_axes(ds) and GEOMETRY in ds.variables and ds[GEOMETRY].dtype == object
    return ds[GEOMETRY] if held else None


def polygons_of(ds: xr.Dataset) -> xr.DataArray | None:
    """The shapes, if every row that has one has a polygon."""
    if (shapes := shapes_of(ds)) is None:
        return None
    kinds = geo("shapely").get_type_id(shapes.values)
    return shapes if np.isin(kinds[kinds >= 0], _POLYGONS).all() else None


def check_unmixed(ds: xr.Dataset) -> None:
    """Refuse polygons among other shapes, from which no neighbours can be found."""
    if (shapes := shapes_of(ds)) is None:
        return
    kinds = geo("shapely").get_type_id(shapes.values)
    others = int(np.count_nonzero(~np.isin(kinds[kinds >= 0], _POLYGONS)))
    if others and np.isin(kinds, _POLYGONS).any():
        raise DataError(
            f"The geometry is a point or a line in {counted(others, 'row')}, so the neighbours there are "
            "unknown. Give each area a polygon, or give the neighbours as edges or adjacency."
        )


def polygon_adjacency(
    polygons: xr.DataArray, variable: xr.DataArray, labels: np.ndarray, contiguity: str
) -> sparse.csr_array:
    """The adjacency of the sorted `labels`, where each area is the union of its rows' polygons."""
    places = polygons.coords.to_dataset()
    units = next((units_of(places, name) for name in geometry_axes(places)), None)
    radius = np.inf
    if size := metres(units):
        radius = 1000 * EARTH_RADIUS / size
    elif units in DEGREES:
        radius = DEGREES["radians"] / DEGREES[units]
    if units == "degrees":
        polygons = polygons.copy(data=_across_date_line(polygons.values))
    outlines, areas = np.array(_outlines(polygons, variable, labels)), np.arange(len(labels))
    if units == "degrees":
        # Areas at the east edge of a map of the globe appear again beyond its west edge.
        west, _, east, _ = geo("shapely").bounds(outlines).T
        last = np.flatnonzero(east > np.nanmin(west) + 359)
        again = geo("shapely").transform(outlines[last], lambda places: places - [360, 0])
        outlines, areas = np.r_[outlines, again], np.r_[areas, last]
    pairs = areas[neighbours(outlines, contiguity, radius)]
    return graphs.symmetric(pairs[:, 0], pairs[:, 1], len(labels))


def _across_date_line(shapes: np.ndarray) -> np.ndarray:
    """Shapes in degrees, with longitudes from 0 to 360 if that makes one region of them."""
    shapely = geo("shapely")
    longitudes = shapely.get_coordinates(shapes)[:, 0]
    if not len(longitudes) or np.ptp(longitudes) <= 180 or np.ptp(longitudes % 360) >= 180:
        return shapes
    return shapely.transform(shapes, _eastward)


def _eastward(places: np.ndarray) -> np.ndarray:
    return np.column_stack([places[:, 0] % 360, places[:, 1]])


def _outlines(polygons: xr.DataArray, variable: xr.DataArray, labels: np.ndarray) -> list["BaseGeometry"]:
    shapely, name = geo("shapely"), str(variable.name)
    shapes, values = (each.values.ravel() for each in xr.broadcast(polygons, variable))
    codes, distinct = factorize(values)
    parts: list[dict[bytes, BaseGeometry]] = [{} for _ in labels]
    for area, shape in zip(np.append(find(name, labels, distinct), -1)[codes], shapes, strict=True):
        if area >= 0 and not pd.isna(shape):
            parts[area][shape.wkb] = shape
    if len(lacking := labels[[not each for each in parts]]):
        raise DataError(
            f"{len(lacking):,} areas of {name!r} ({examples(lacking)}) have no polygon, so their neighbours "
            "are unknown. Drop their rows, or give the neighbours as edges or adjacency."
        )
    valid = ([shape if shape.is_valid else mended(shape) for shape in each.values()] for each in parts)
    return [each[0] if len(each) == 1 else shapely.union_all(each) for each in valid]


def mended(shape: "BaseGeometry") -> "BaseGeometry":
    """A polygon whose ring crossed itself, on which exact tests fail. The buffer drops stray lines."""
    return geo("shapely").make_valid(shape).buffer(0)


def _unwrap(shapes: np.ndarray) -> None:
    """Replace, in place, the wrappers that GIS tools leave around points and polygons.

    An export may make every point a multipoint of one. Clipping or mending a polygon may give a collection,
    in which the polygon has stray lines and points beside it.
    """
    shapely = geo("shapely")
    for row in np.flatnonzero(shapely.get_type_id(shapes) == _COLLECTION):
        parts = shapely.get_parts(shapely.get_parts(shapes[row]))
        if (areal := np.isin(shapely.get_type_id(parts), _POLYGONS)).any():
            shapes[row] = shapely.multipolygons(shapely.get_parts(parts[areal]))
    wrapped = np.isin(shapely.get_type_id(shapes), (_MULTIPOINT, _COLLECTION))
    single = wrapped & (shapely.get_num_geometries(shapes) == 1)
    shapes[single] = shapely.get_geometry(shapes[single], 0)


def _centroids(shapes: np.ndarray, geographic: bool) -> np.ndarray:
    """A shape that is cut at the date line is joined first, or its centroid would be half a world away."""
    shapely = geo("shapely")
    west, _, east, _ = shapely.bounds(shapes).T
    cut, shapes = geographic & (east - west > 180), shapes.copy()
    joined = shapely.transform(shapes[cut], _eastward)
    left, _, right, _ = shapely.bounds(joined).T
    shapes[cut] = np.where(right - left < 180, joined, shapes[cut])
    return shapely.centroid(shapes)


def _is_free(ds: xr.Dataset, name: str, values: np.ndarray) -> bool:
    """Whether the table lacks the name, or has these very values under it."""
    if name not in ds.variables:
        return name not in ds.dims
    if name not in ds.data_vars or ds[name].dtype.kind not in "iuf":
        return False
    return np.allclose(_as_floats(ds[name]), values, rtol=SAME_COORDINATE, atol=0, equal_nan=True)


def _as_floats(column: xr.DataArray) -> np.ndarray:
    return pd.Series(column.data).to_numpy(float, na_value=np.nan)
