"""Writing results so that nothing is lost: not the old result, not an input, not a user's file."""

import contextlib
import csv
import errno
import itertools
import json
import shutil
import warnings
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

import dask
import dask.array
import dask.system
import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ...errors import DataError
from ...execution.progress import counted
from ...execution.scheduler import one_blas_thread
from ...execution.stores import VERSION_MARK, Place, Target, explained_failure
from ...version import __version__
from ..tables.tiling import time_encoding
from ..tables.values import EXACT_INTEGERS
from .cells import guarded, guarded_array
from .file_kinds import KINDS
from .gis_writing import check_map, replace_companions, to_geopackage, to_geotiff
from .manifest import MANIFEST, describe, listed, lost_chunks, read_tree
from .names import with_legal_names
from .opening import sources
from .staging import staged
from .targets import MAPS, Format, check_target, format_for, vouch_for

__all__ = ["check_target", "read_tree", "sources", "write"]

CSV_ROWS_AT_ONCE = 2**18
# Datasets by their paths in a tree, whose root is ".".
Groups = dict[str, xr.Dataset]


def write(
    result: xr.Dataset | xr.DataTree,
    target: Target,
    *,
    format: Format | None = None,
    overwrite: bool = False,
    inputs: Iterable[Target] = (),
    progress: bool | None = False,
) -> None:
    """Write a result whole or not at all. Lazy data is computed once, in bounded memory.

    Parameters
    ----------
    result : Dataset or DataTree
        The in-memory variables of a DataTree get checksums, which `read_tree` verifies.
    target : path, URL or zarr store
        Only zarr can do without a local path.
    format : {"zarr", "netcdf", "csv", "geotiff", "geopackage"}, optional
        By default, from the target's suffix; zarr if it has none.
    overwrite : bool
        Whether an earlier output of this package may be replaced. Nothing else ever is.
    inputs : iterable of paths
        What the result was computed from, which the target must not be, hold or lie in.
    progress : bool or None
        Whether lazy data gets a bar. If None, it does once the work is long and someone is watching.

    Raises
    ------
    DataError
        If the target is refused.
    OSError
        If the disk is full or not writable.
    """
    place, inputs = Place.of(target), list(inputs)
    format = format_for(place, format)
    is_tree = isinstance(result, xr.DataTree)
    if is_tree and format not in ("zarr", "netcdf"):
        raise DataError(
            f"A result with several groups does not fit {KINDS[format]} such as {place}. Use .zarr or .nc."
        )
    check_target(target, overwrite, inputs, format=format)
    groups = _portable_groups(result, format)
    if format in MAPS:
        check_map(groups["."], format)
    with explained_failure(place), staged(place) as stage:
        if stage.path is None or format == "zarr":
            # GDAL, and so QGIS, reads only format 2. Format 3 has one root file to write last, as staging
            # without renames needs.
            zarr_format: Literal[2, 3] = 3 if is_tree or stage.path is None else 2
            _to_zarr(_tree(groups, format, is_tree), stage, progress, zarr_format)
        else:
            groups = _computed(groups, stage.path.with_name("computed"), progress)
            if format == "netcdf":
                _to_netcdf(_tree(groups, format, is_tree), stage.path)
            else:
                _to_file(groups["."], format, stage.path, Path(place.name).stem)
        # Hours may have passed, in which something else can have taken the name.
        check_target(target, overwrite, inputs, format=format)
        if format in ("csv", *MAPS) and stage.path and place.path:
            vouch_for(stage.path, place.path)
        if format in ("netcdf", *MAPS) and stage.path and place.path:
            replace_companions(stage.path, {place.path, place.link or place.path})


def _portable_groups(result: xr.Dataset | xr.DataTree, format: Format) -> Groups:
    if isinstance(result, xr.Dataset):
        groups = {".": result}
    else:
        groups = {key: node.to_dataset(inherit=node is result) for key, node in result.subtree_with_keys}
    groups = {key: _portable(ds, format) for key, ds in groups.items()}
    groups["."].attrs = {VERSION_MARK: __version__, **groups["."].attrs}
    return groups


def _tree(groups: Groups, format: Format, checksums: bool = False) -> xr.DataTree:
    """The groups as they are stored in zarr or netCDF, with their manifest."""
    tree = xr.DataTree.from_dict({key: with_legal_names(ds, format) for key, ds in groups.items()})
    tree.attrs[MANIFEST] = describe(tree, checksums)
    return tree


def _portable(ds: xr.Dataset, format: Format) -> xr.Dataset:
    """A copy that every format can hold, without the packing, chunks and fill values of the input."""
    ds = ds.reset_index([dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)])
    variables = {}
    for name, source in ds.variables.items():
        attrs = _attributes(source.attrs, format)
        variable = xr.Variable(source.dims, _values(source), attrs)
        if "grid_mapping" in source.encoding:
            variable.attrs["grid_mapping"] = source.encoding["grid_mapping"]
        variable.encoding = time_encoding(source)
        if name in ds.dims and variable.dtype.kind == "f" and "_FillValue" not in attrs:
            variable.encoding["_FillValue"] = None  # CF allows no gaps in an axis
        variables[name] = variable
    coords = {name: variables.pop(name) for name in ds.coords}
    return xr.Dataset(variables, coords, _attributes(ds.attrs, format))


def _values(variable: xr.Variable) -> np.ndarray | dask.array.Array:
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind not in "OSTU":
        if variable.chunks is None or variable.size == 0:
            return variable.values
        # Zarr needs chunks of one size, but for the last.
        return variable.data.rechunk(tuple(max(sizes) for sizes in variable.chunks))
    # `values` would drop a time zone.
    values = np.asarray(variable.data if variable.dtype.kind == "M" else variable.values, object)
    kind = pd.api.types.infer_dtype(values.ravel())
    gaps = pd.isna(values)
    # A gap makes floats of numbers, so identifiers that floats would merge are written as text.
    inexact = kind == "integer" and gaps.any() and np.abs(values[~gaps]).max() >= EXACT_INTEGERS
    if kind in ("integer", "floating", "mixed-integer-float", "boolean") and not inexact:
        return np.array(values.tolist(), float if gaps.any() else None)
    if values.size and hasattr(values.flat[0], "calendar"):  # cftime's dates, which xarray encodes
        return values
    labels = ["" if pd.isna(each) is True else _text(each) for each in values.flat]
    # With no label to look at, xarray must be told that these are text. It takes h5py's way of saying so.
    text = np.dtype(object) if labels else np.dtype(object, metadata={"vlen": str})
    return np.array(labels, text).reshape(values.shape)


def _text(value: object) -> str:
    """Bytes that are not UTF-8, as a table's binary column may hold, are written with escapes."""
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _attributes(attrs: dict[Hashable, object], format: Format) -> dict[Hashable, object]:
    """netCDF holds text and vectors of numbers or text. Anything else goes in as JSON."""

    def fits(value: object) -> bool:
        items = value if isinstance(value, list | tuple) else [value]
        numbers = all(
            np.asarray(item).dtype.kind in "iuf" and not isinstance(item, list | tuple) for item in items
        )
        return numbers or all(isinstance(item, str | bytes) for item in items)

    return {
        key: value
        if format != "netcdf" or fits(value)
        else json.dumps(value, default=lambda item: item.tolist())
        for key, value in attrs.items()
    }


def _to_zarr(tree: xr.DataTree, place: Place, progress: bool | None, zarr_format: Literal[2, 3] = 3) -> None:
    target: Any = place.target
    threaded = dask.base.get_scheduler() in (None, dask.threaded.get)
    with contextlib.ExitStack() as stack:
        if lazy := [
            each.variable for node in tree.subtree for each in node.data_vars.values() if each.chunks
        ]:
            # One task yields a block of every variable, so one variable stands for all.
            lead = max(lazy, key=lambda variable: variable.data.npartitions)
            lead.data = stack.enter_context(counted(lead.data, progress, "writing"))
        stack.enter_context(one_blas_thread())
        # A pool of our own is waited for, so that no task is still writing when a failed stage is removed.
        pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)
        tree.to_zarr(
            target,
            mode="w",
            zarr_format=zarr_format,
            consolidated=False,
            write_empty_chunks=True,
            chunkmanager_store_kwargs={"pool": stack.enter_context(pool)} if threaded else {},
        )
    if fault := lost_chunks(place, listed(tree.attrs) or {}):
        raise OSError(f"{fault}. Every worker must be able to reach the target's storage")
    with warnings.catch_warnings():
        # Readers that do not know consolidated metadata ignore it, whereas xarray warns when it is absent.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(target)


def _computed(groups: Groups, scratch: Path, progress: bool | None) -> Groups:
    """Compute lazy variables into zarr, which all workers can write at once, for one thread to copy out."""
    groups = {key: ds.copy() for key, ds in groups.items()}
    variables = (variable for ds in groups.values() for variable in ds.variables.values())
    lazy = {f"v{number}": variable for number, variable in enumerate(variables) if variable.chunks}
    if lazy:
        # Under plain names, since those of two groups may clash.
        bare = {name: ([f"{name}_{n}" for n in range(each.ndim)], each.data) for name, each in lazy.items()}
        _to_zarr(_tree({".": xr.Dataset(bare)}, "zarr"), Place.of(scratch), progress)
        stored = xr.open_zarr(scratch)
        for name, variable in lazy.items():
            variable.data = stored[name].data.astype(variable.dtype)
    return groups


def _to_file(ds: xr.Dataset, format: Format, path: Path, layer: str) -> None:
    if format == "csv":
        _to_csv(ds, path)
    elif format == "geotiff":
        to_geotiff(ds, path)
    else:
        to_geopackage(ds, _slabs(*_tabular(ds)), path, layer)


class _InTurn:
    """Writes each variable of a netCDF file from this thread. `to_netcdf` cannot be told a scheduler."""

    def add(self, source: np.ndarray | dask.array.Array, target: Any) -> None:
        if isinstance(source, dask.array.Array):
            source.store(target, lock=False, scheduler="synchronous")
        else:
            target[...] = source


def _to_netcdf(tree: xr.DataTree, path: Path) -> None:
    try:
        with xr.backends.NetCDF4DataStore.open(str(path), mode="w") as root:
            for node in tree.subtree:
                store = root if node is tree else root.get_child_store(node.path)
                node.to_dataset(inherit=False).dump_to_store(store, writer=_InTurn())
    except (RuntimeError, PermissionError) as error:
        # The library reports a full disk as "HDF error", or as "Permission denied" when creating the file.
        if isinstance(error, RuntimeError) and "HDF error" not in str(error):
            raise OSError(f"netCDF cannot hold this result ({error}). Use zarr") from error
        free = shutil.disk_usage(path.parent).free
        raise OSError(
            errno.ENOSPC, f"the disk is full or a quota was reached ({free:,} bytes free)"
        ) from error


def _to_csv(ds: xr.Dataset, path: Path) -> None:
    """One row for each cell, with its coordinates. Floats keep every digit, and text stays text."""
    ds, dims = _tabular(ds)
    texts = [name for name, variable in ds.variables.items() if variable.dtype.kind == "O"]
    for name in texts:
        variable = xr.Variable(ds[name].dims, guarded_array(ds[name].values))
        ds = ds.assign_coords({name: variable}) if name in ds.coords else ds.assign({name: variable})
    # Older Pythons leave a carriage return unquoted, and what follows it would start a row of its own.
    labels = itertools.chain(ds.variables, *(pd.unique(ds[name].values.ravel()) for name in texts))
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in str(label) for label in labels) else csv.QUOTE_MINIMAL
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, slab in enumerate(_slabs(ds, dims)):
            frame = slab.rename(columns=guarded).rename_axis([*map(guarded, dims)])
            frame.to_csv(file, header=number == 0, lineterminator="\n", quoting=quoting)


def _tabular(ds: xr.Dataset) -> tuple[xr.Dataset, list[Hashable]]:
    """The variables that make a table's columns, and the dimensions of its rows, each with a coordinate."""
    # Scalar coordinates, such as a grid mapping, describe the whole and make no column.
    dims = list(dict.fromkeys(dim for array in ds.data_vars.values() for dim in array.dims))
    ds = ds.drop_vars(
        name for name, array in ds.coords.items() if not array.dims or set(array.dims) - set(dims)
    )
    if not dims:
        ds, dims = ds.expand_dims("row"), ["row"]
    return ds.assign_coords({dim: np.arange(ds.sizes[dim]) for dim in dims if dim not in ds.coords}), dims


def _slabs(ds: xr.Dataset, dims: list[Hashable]) -> Iterator[pd.DataFrame]:
    """The rows in order, a bounded number at a time."""
    steps, room = {}, CSV_ROWS_AT_ONCE
    for dim in reversed(dims):
        steps[dim] = max(min(ds.sizes[dim], room), 1)
        room //= steps[dim]
    for corner in itertools.product(*(range(0, max(ds.sizes[dim], 1), steps[dim]) for dim in dims)):
        slab = ds.isel({dim: slice(at, at + steps[dim]) for dim, at in zip(dims, corner, strict=True)})
        yield slab.to_dataframe(dims)
