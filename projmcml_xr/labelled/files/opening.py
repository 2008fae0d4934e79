"""Users' files as Datasets, decoded by the CF conventions so that a missing cell stays missing.

xarray masks ``_FillValue`` and ``missing_value`` alone. Any other mark would stay among the values, and be
lost in the first calculation. Bounds would stay in stored units, which only the encoding explains.
"""

import functools
import math
import uuid
import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ...errors import DataError
from ...execution.stores import Place, Target
from ..tables.marks import BOUNDS, PACKING, Marks
from .csv_table import read_csv
from .file_kinds import KINDS, SPELLED, TABLES, check_not_truncated, explained_damage, file_kind
from .geotiff import open_geotiff
from .gis_reading import read_parquet, read_vector
from .names import with_own_names
from .staging import set_aside
from .workbooks import read_workbook

# Restated bounds lie this many packing steps beyond the last valid value: clear of that value's rounding,
# and still short of the next value when half a step is allowed on top.
MARGIN = 0.25


def decode(raw: xr.Dataset) -> xr.Dataset:
    """Decode a Dataset that was opened with ``decode_cf=False``, and whose attributes may be changed."""
    restored = {
        name: _restate(variable, is_axis=name in raw.dims)
        for name, variable in raw.variables.items()
        if variable.dtype.kind in "iuf"
    }
    with warnings.catch_warnings():
        # These report what was decoded, such as two fill values at once, and call for no action.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            # Durations stay numbers, for an exposure is often in seconds or days.
            ds = xr.decode_cf(raw, decode_timedelta=False)
        except ValueError:  # such as "months since", which has no fixed length
            ds = xr.decode_cf(raw, decode_timedelta=False, decode_times=False)
    for name, changes in restored.items():
        encoding = ds.variables[name].encoding
        for key, value in changes.items():
            encoding.pop(key, None)
            encoding |= {} if value is None else {key: value}
    return ds


def _restate(variable: xr.Variable, is_axis: bool) -> dict[str, object]:
    """Prepare a variable's attributes. Returns what its encoding needs afterwards; None deletes a key."""
    marks = Marks(variable.dtype, dict(variable.attrs), dict(variable.encoding))
    attrs, changes = variable.attrs, dict[str, object]()
    if marks.zero_is_data:
        del attrs["_FillValue"]
    if marks.packed and np.isfinite(marks.bounds()).any():
        for key in BOUNDS:
            attrs.pop(key, None)
        attrs |= _unpacked_bounds(marks)
        if marks.stored.kind == "f":  # whose bounds would be taken to be in stored units again
            changes |= dict.fromkeys(PACKING)
    if not is_axis and not marks.unsigned and (unknown := _unknown_to_xarray(marks)):
        known = [value for value, key in marks.declared().items() if key == "missing_value"]
        attrs["missing_value"] = np.array([*unknown, *_representable(known, marks.stored)], marks.stored)
        for key in "nodata", "nodatavals":
            attrs.pop(key, None)
        # xarray writes one mark only. A zero is kept by name, since a zarr format 2 fill of 0 says nothing.
        first = attrs["missing_value"][0]
        changes["missing_value"] = first if attrs.get("_FillValue", first) == first else None
    return changes


def _unknown_to_xarray(marks: Marks) -> list[float]:
    values = [value for value, key in marks.declared().items() if key.startswith("nodata")]
    # Any netCDF integer might hold the default fill, so masking it would leave no integers at all.
    values += [*marks.zarr_fill(), *(marks.netcdf_fill() if marks.packed else ())]
    return _representable(values, marks.stored)


def _representable(values: list[float], dtype: np.dtype) -> list[float]:
    if dtype.kind == "f":
        return values
    limits = np.iinfo(dtype)
    return [value for value in values if limits.min <= value <= limits.max and value == int(value)]


def _unpacked_bounds(marks: Marks) -> dict[str, float | np.ndarray]:
    lower, upper = marks.bounds()
    if marks.stored.kind in "iu":
        lower, upper = np.ceil(lower) - MARGIN, np.floor(upper) + MARGIN
    scale, offset = marks.pending
    lower, upper = sorted(float(end * scale + offset) for end in (lower, upper))
    if np.isfinite([lower, upper]).all():
        return {"valid_range": np.array([lower, upper])}
    return {"valid_min": lower} if np.isfinite(lower) else {"valid_max": upper}


CHUNK_CELLS = 2**20
# The kinds of file to which each option of `open_data` applies.
OPTIONS = {
    "group": ("zarr", "netcdf", "geopackage", "workbook"),
    "encoding": ("csv", "shapefile"),
    "delimiter": ("csv",),
    "decimal": SPELLED,
    "text": SPELLED,
}


def open_data(
    path: Target,
    *,
    group: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    text: str | Iterable[str] = (),
) -> xr.Dataset:
    """Open a file of arrays, a table or a GIS file, recognised by its content.

    Parameters
    ----------
    path : path, URL or zarr store
        Zarr may be anywhere that fsspec reaches, behind a mapper or in a zip file. netCDF, CSV and Excel
        must be local, and so must GeoTIFF, GeoPackage, shapefiles, GeoJSON and Parquet, which need the
        ``geo`` extra.
    group : str, optional
        The group to read from a zarr store or a netCDF file, a GeoPackage's layer or a workbook's sheet.
    encoding, delimiter, decimal : str, optional
        How a CSV file is written, such as ``"cp1252"``, ``";"`` and ``","``. Each is needed only when the
        file leaves it in doubt, and the error then says so. A shapefile may have an `encoding` too, and a
        workbook a `decimal`.
    text : str or list of str, optional
        Columns of a CSV file or a workbook to keep as text, whatever they look like.

    Returns
    -------
    xarray.Dataset
        Lazy, in chunks of about a million cells, for zarr, netCDF and GeoTIFF. In memory, over the dimension
        ``row``, for the others. A band is named by its description, or else by the file. A geometry gives the
        coordinates ``x`` and ``y``.

    Raises
    ------
    DataError
        If the file is absent, of another kind, cut short or ambiguous, or if an option does not apply to it.
    ImportError
        If the file needs the ``geo`` extra, and that is not installed.
    """
    place = Place.of(path)
    text = [text] if isinstance(text, str) else list(text)
    kind = kind_of(place)
    options = {"group": group, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    for name, value in (options | {"text": text or None}).items():
        if value is not None and kind not in OPTIONS[name]:
            lacks = "has no groups" if name == "group" else f"takes no {name}"
            raise DataError(f"{place} is {KINDS[kind]}, which {lacks}. Leave out `{name}`.")
    if kind not in TABLES or place.path is None:
        ds = _open_arrays(place, kind, group)
    elif kind == "csv":
        ds = read_csv(place.path, encoding=encoding, delimiter=delimiter, decimal=decimal, text=text)
    elif kind == "workbook":
        ds = read_workbook(place.path, sheet=group, decimal=decimal, text=text)
    elif kind == "parquet":
        ds = read_parquet(place.path)
    else:
        ds = read_vector(place.link or place.path, group, encoding)
    for each in _encodings(ds):
        each["source"] = place.name
    return ds


def sources(ds: xr.Dataset) -> list[str]:
    """The paths and URLs that a Dataset was read from, as far as its encodings tell."""
    found = (encoding.get("source") for encoding in _encodings(ds))
    return list(dict.fromkeys(source for source in found if isinstance(source, str)))


def check_sources(ds: xr.Dataset) -> None:
    """Refuse a Dataset that comes from a truncated file, whoever opened it."""
    for source in sources(ds):
        check_not_truncated(source)


def kind_of(place: Place) -> str:
    """One of `KINDS`; DataError for anything else."""
    try:
        if place.path is not None and place.path.is_file():
            return file_kind(place.path)
        if place.attributes() is not None:
            return "zarr"
    except OSError as error:
        raise DataError(f"Cannot read {place}: {error.strerror or error}.") from error
    if place.path is None:
        raise DataError(
            f"There is no complete zarr store at {place}. Check the address; other files must be local."
        )
    if any(place.path.glob("*.parquet")) or any(place.path.glob("*=*/*.parquet")):
        raise DataError(
            f"{place} is a directory of Parquet files. Name one of them, or read them all with "
            "pandas.read_parquet and pass the DataFrame."
        )
    if place.path.is_dir():
        raise DataError(
            f"{place} is a directory but no zarr store, or one whose writing never finished: "
            "it has neither zarr.json nor .zgroup."
        )
    if place.path.exists():
        raise DataError(f"{place} is a pipe or a device. Save the data to a file first.")
    if earlier := set_aside(place.path):
        raise DataError(f"{place} was being replaced when its writer was killed. Move {earlier} back there.")
    raise DataError(f"{place} does not exist.")


def _encodings(ds: xr.Dataset) -> list[dict[Any, Any]]:
    return [ds.encoding, *(variable.encoding for variable in ds.variables.values())]


def _open_arrays(place: Place, kind: str, group: str | None) -> xr.Dataset:
    try:
        if kind == "geotiff":
            raw, groups = open_geotiff(place.link or Path(place.name)), list[str]()
        else:
            raw, groups = _open_zarr(place, group) if kind == "zarr" else _open_netcdf(place, group)
        ds = decode(raw)
    except DataError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        doubt = "truncated or damaged" if kind != "zarr" else "damaged, or not written for xarray"
        doubt += f", or have no group {group!r}" if group else ""
        raise DataError(f"Cannot read {place}, which may be {doubt}: {error}") from error
    if not ds.variables:
        raw.close()
        remedy = f" Pass group= one of: {', '.join(groups)}." if groups else ""
        raise DataError(f"{place} has no variables at this level.{remedy}")
    reading = {"getitem": functools.partial(_read_chunk, source=place.name)}
    # A fresh token, lest a cluster serve the blocks of an earlier file of the same name.
    ds = ds.set_coords(_auxiliary(ds)).chunk(_chunks(ds), token=uuid.uuid4().hex, from_array_kwargs=reading)
    ds = with_own_names(ds)
    ds.set_close(raw.close)
    return ds


def _read_chunk(array: Any, key: tuple[slice, ...], *_: object, source: str, **__: object) -> np.ndarray:
    with explained_damage(source):
        return np.asarray(array[key])


def _open_zarr(place: Place, group: str | None) -> tuple[xr.Dataset, list[str]]:
    node = zarr.open_group(place.target, mode="r", path=group)
    target: Any = place.target
    raw = xr.open_dataset(
        target,
        engine="zarr",
        group=group,
        consolidated=node.metadata.consolidated_metadata is not None,
        zarr_format=node.metadata.zarr_format,
        decode_cf=False,
        cache=False,
        create_default_indexes=False,
    )
    if node.metadata.zarr_format == 3:
        for name, variable in raw.variables.items():
            if "fill_value" not in variable.encoding:  # older versions of xarray do not record it
                array: Any = node[str(name)]
                variable.encoding["fill_value"] = array.fill_value
    return raw, [] if raw.variables else sorted(node.group_keys())


def _open_netcdf(place: Place, group: str | None) -> tuple[xr.Dataset, list[str]]:
    import netCDF4

    raw = xr.open_dataset(place.name, engine="netcdf4", group=group, decode_cf=False, cache=False)
    if raw.variables:
        return raw, []
    with netCDF4.Dataset(place.name) as file:
        return raw, sorted((file[group] if group else file).groups)


def _auxiliary(ds: xr.Dataset) -> list[str]:
    """Grid mappings and cell bounds: as coordinates they follow the data to the outputs."""
    named = " ".join(
        str(each.attrs.get(key, "")) for each in ds.variables.values() for key in ("grid_mapping", "bounds")
    )
    return [name for name in {"spatial_ref", *named.replace(":", " ").split()} if name in ds.data_vars]


def _chunks(ds: xr.Dataset) -> dict[Hashable, int]:
    """Whole stored chunks, joined from the last dimension to the first, as the largest variables need."""
    chunks: dict[Hashable, int] = {}
    for variable in sorted(ds.variables.values(), key=lambda variable: -variable.size):
        stored = variable.encoding.get("preferred_chunks", {})
        shape = {dim: chunks.get(dim, stored.get(dim, 1)) for dim in variable.dims}
        for dim in reversed(variable.dims):
            if dim not in chunks:
                joined = shape[dim] * max(CHUNK_CELLS // max(math.prod(shape.values()), 1), 1)
                chunks[dim] = shape[dim] = max(min(joined, variable.sizes[dim]), 1)
    return chunks
