"""Covariates from rasters, read at a table's points."""

import warnings
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError, FitWarning
from ...execution.stores import Target
from ...numerics.rows import Array
from ..arguments import as_dataset
from ..space import coordinates
from ..space.geometry import shapes_of
from ..space.raster_axes import axes_of, cells_along, places_on, turn_of
from ..tables.faults import counted
from ..tables.frames import collected
from ..tables.masking import mask_missing
from .opening import open_data

Data = TypeVar("Data")

# Two rasters have the same cells if their centres agree to this share of a cell.
SAME_CELL = 1e-3


def sample_rasters(data: Data, *rasters: xr.Dataset | xr.DataArray | Target) -> Data:
    """Add to each point the values of the raster cells that it lies in.

    Only the chunks that hold a point are read. The points are transformed to each raster's coordinate
    reference system, and where either side states none, the two are taken to share one.

    Parameters
    ----------
    data : geopandas.GeoDataFrame, pandas or polars DataFrame, or xarray.Dataset
        Points, located by their geometry or by coordinates with CF's attributes or the usual names. It may
        also be a raster with the same cells as `rasters`, which are then added to it without being read.
    *rasters : path, xarray.Dataset or named xarray.DataArray
        Each of their bands or variables becomes a covariate of the same name.

    Returns
    -------
    The same type as `data`
        A copy with the new columns, which are NaN (null in polars) where a cell is missing or a point lies
        off the raster.

    Raises
    ------
    DataError
        If a name is taken, the data holds lines or polygons, or no point lies on a raster.

    Warns
    -----
    FitWarning
        If some points lie off a raster.
    """
    frame: Any = collected(data)
    ds, columns = as_dataset(frame, "data"), dict[str, xr.Variable]()
    if not rasters:
        raise DataError("Give at least one raster, as in sample_rasters(survey, 'elevation.tif').")
    if shapes_of(ds) is not None:
        raise DataError(
            "Rasters are read at points, but the data holds lines or polygons. Average the cells over each "
            "shape first, or pass points such as data.set_geometry(data.representative_point())."
        )
    for given in rasters:
        for name, values in _sampled(ds, _as_raster(given)).items():
            if name in columns or name in ds.variables:
                raise DataError(f"There is already a variable {name!r}. Rename it, or the raster's band.")
            columns[name] = values
    if isinstance(data, xr.Dataset):
        return data.assign(columns)
    added = {name: each.values for name, each in columns.items()}
    if isinstance(frame, pd.DataFrame):
        return frame.assign(**added)
    frame = frame.hstack(type(frame)(added, nan_to_null=True))
    return frame if isinstance(data, type(frame)) else frame.lazy()


def _as_raster(given: xr.Dataset | xr.DataArray | Target) -> xr.Dataset:
    if not isinstance(given, xr.DataArray):
        return given if isinstance(given, xr.Dataset) else open_data(given)
    if given.name is None:
        raise DataError("A raster given as a DataArray needs a name. Use .rename('elevation'), for example.")
    return given.to_dataset()


def _sampled(ds: xr.Dataset, raster: xr.Dataset) -> dict[str, xr.Variable]:
    axes = axes_of(raster)
    bands = {
        str(name): _flat(band, axes) for name, band in raster.data_vars.items() if set(axes) <= set(band.dims)
    }
    if not bands:
        raise DataError(f"The raster has no variable over {axes[0]!r} and {axes[1]!r}. Add one.")
    places = places_on(ds, raster, axes)
    if places[0].dims != places[1].dims or set(coordinates.gis_axes(ds)) & set(ds.dims):
        return _on_same_cells(bands, places, raster, axes)
    east, north = (np.asarray(each.values, float) for each in places)
    columns = cells_along(raster[axes[0]].values, east, turn_of(raster, axes))
    rows = cells_along(raster[axes[1]].values, north, None)
    inside = (columns >= 0) & (rows >= 0)
    _check_inside(inside, ~np.isnan(east + north), list(bands))
    picks = {
        name: xr.Variable("point", each[inside]) for name, each in zip(axes, (columns, rows), strict=True)
    }
    picked = xr.Dataset({name: band.isel(picks) for name, band in bands.items()}).compute()
    found = {}
    for name, band in bands.items():
        values = np.full(inside.shape, np.nan, float if band.dtype.kind in "biuf" else object)
        values[inside] = picked[name].values
        found[name] = xr.Variable(places[0].dims, values, band.attrs)
    return found


def _flat(band: xr.DataArray, axes: tuple[str, ...]) -> xr.Variable:
    """A masked band over the two axes alone, without the attributes that tie it to its grid."""
    others = [dim for dim in band.dims if dim not in axes]
    if stacked := [dim for dim in others if band.sizes[dim] > 1]:
        raise DataError(
            f"The raster {band.name!r} also varies along {stacked}. Select one layer, as in "
            f"raster.isel({{{stacked[0]!r}: 0}}), or average over it."
        )
    variable = mask_missing(band.squeeze(others), warn=True).variable
    attrs = {key: variable.attrs[key] for key in ("units", "long_name") if key in variable.attrs}
    return xr.Variable(variable.dims, variable.data, attrs)


def _check_inside(inside: np.ndarray, located: np.ndarray, names: list[str]) -> None:
    if not inside.any():
        raise DataError(
            f"No point lies on the raster of {names}. Check that both state their true coordinate reference "
            "system, and that longitude comes first."
        )
    if outside := int(np.count_nonzero(located & ~inside)):
        message = f"The raster of {names} does not cover {counted(outside, 'point')}, where it is missing."
        warnings.warn(message, FitWarning, stacklevel=4)


def _on_same_cells(
    bands: dict[str, xr.Variable], places: list[xr.Variable], raster: xr.Dataset, axes: tuple[str, ...]
) -> dict[str, xr.Variable]:
    dims = {}
    for place, axis in zip(places, axes, strict=True):
        if not same_centres(place.values, raster[axis].values):
            raise DataError(
                f"The raster of {list(bands)} has other cells than the data. Resample it first, as "
                "raster.rio.reproject_match(data) does."
            )
        dims[axis] = place.dims[0]
    return {
        name: xr.Variable([dims[str(dim)] for dim in band.dims], band.data, band.attrs)
        for name, band in bands.items()
    }


def same_centres(places: Array, centres: Array) -> bool:
    """Whether the places are those of the cells along one axis, but for rounding."""
    if places.shape != centres.shape or places.dtype.kind not in "fiu" or len(centres) < 2:
        return False
    return bool(np.allclose(places, centres, rtol=0, atol=SAME_CELL * np.abs(np.diff(centres)).min()))
