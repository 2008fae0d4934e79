"""The two axes of a raster, and the cells along them in which places lie."""

import numpy as np
import xarray as xr

from ...errors import DataError
from ...numerics.rows import Array
from . import coordinates
from .systems import stated_system
from .units import conversion


def axes_of(raster: xr.Dataset) -> tuple[str, ...]:
    """The eastward one, and then the northward."""
    axes = coordinates.horizontal(raster, list(map(str, raster.indexes)))
    if not axes or any(name not in raster.dims or raster.sizes[name] < 2 for name in axes):
        raise DataError(
            f"A raster needs two axes of several cells with coordinates, such as x and y, but this has "
            f"{dict(raster.sizes)}. If it is rotated, turn it north with raster.rio.reproject(crs)."
        )
    return axes


def turn_of(raster: xr.Dataset, axes: tuple[str, ...]) -> float | None:
    """What makes a whole circle along the first axis, if that is longitude."""
    if not coordinates.detect_geographic(raster, axes):
        return None
    return 360 * conversion(axes[0], "degrees", coordinates.units_of(raster, axes[0]))


def places_on(ds: xr.Dataset, raster: xr.Dataset, axes: tuple[str, ...]) -> list[xr.Variable]:
    """The data's coordinates, in the system and the units of the raster's axes."""
    names = coordinates.gis_axes(ds) or coordinates.find_coordinates(ds, tuple(map(str, ds.dims)))
    source, target = stated_system(ds, names), stated_system(raster, axes)
    if source and target and not target.is_same(source):
        places = target.transformed(ds, source, names, strict=False)
    else:
        places = [coordinates.standalone(ds, name) for name in names]
    return [
        each * conversion(name, each.attrs.get("units"), coordinates.units_of(raster, axis))
        for each, name, axis in zip(places, names, axes, strict=True)
    ]


def edges_of(centres: Array) -> Array:
    """Cells reach halfway to their neighbours."""
    steps = np.diff(centres := centres.astype(float))
    if not (np.all(steps > 0) or np.all(steps < 0)):
        raise DataError("A raster's coordinates must rise or fall along each axis. Use raster.sortby(...).")
    return np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]


def cells_along(centres: Array, values: Array, turn: float | None) -> Array:
    """The cell of each value along an axis, or −1. A point on a border is in the later cell, as in GDAL.

    Values that differ by a whole `turn` are the same.
    """
    sign = 1.0 if centres[-1] > centres[0] else -1.0
    edges, values = sign * edges_of(centres), sign * values
    if turn:
        values = values - turn * np.floor((np.where(np.isinf(values), 0, values) - edges[0]) / turn)
    cells = np.minimum(np.searchsorted(edges, values, side="right"), len(centres)) - 1
    return np.where((values >= edges[0]) & (values <= edges[-1]), cells, -1)
