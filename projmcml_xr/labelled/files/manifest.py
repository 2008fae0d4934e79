"""The list of contents that each output carries, and reading that holds a result to it."""

import contextlib
import json
import math
import re
from typing import Any

import xarray as xr
import zarr

from ...errors import DataError
from ...execution.stores import CHECKPOINT_MARK, Place, Target, checksum
from .names import with_own_names
from .opening import kind_of

# A root attribute: JSON that maps each group to its variables, and each variable to a checksum or null.
MANIFEST = "projmcml_contents"
# What ends the name of a cube's coefficients, which stay in the file if they take more than so many bytes.
SHELVED, MOST_LOADED = "_solved_coefficients", 2**26
Contents = dict[str, dict[str, int | None]]


def describe(tree: xr.DataTree, checksums: bool) -> str:
    """The manifest of a tree that is about to be written."""
    contents = {
        node.path: {
            str(name): checksum(variable.values) if checksums and _returns_unchanged(variable) else None
            for name, variable in node.to_dataset(inherit=False).variables.items()
        }
        for node in tree.subtree
    }
    return json.dumps(contents)


def listed(attributes: dict[Any, Any]) -> Contents | None:
    """The manifest among a root's attributes, if there is one."""
    return json.loads(attributes[MANIFEST]) if MANIFEST in attributes else None


def listed_paths(contents: Contents) -> set[str]:
    """Every group and variable, as paths from the root."""
    return {_join(group, name) for group, names in contents.items() for name in ("", *names)}


def read_tree(path: Target) -> xr.DataTree:
    """Load a stored result from zarr or netCDF, verify it against its manifest, and close it.

    A tree that xarray itself saved has no manifest and is returned unverified.

    Raises
    ------
    DataError
        If the result is absent, unfinished or damaged.
    """
    place = Place.of(path)
    kind = kind_of(place)
    if kind not in ("zarr", "netcdf"):
        raise DataError(f"{place} is not a stored result: it is neither zarr nor netCDF, or it is truncated.")
    if kind == "zarr" and CHECKPOINT_MARK in (place.attributes() or {}):
        raise DataError(f"{place} is a store of checkpoints, not a stored result.")
    target: Any = place.target
    # Each array's own metadata is read, since the consolidated copy would hide the loss of an array.
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if kind == "zarr" else {"engine": "netcdf4"}
    )
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    try:
        # Closing an opened DataTree can leave a netCDF file open, and locked, until garbage is collected.
        with contextlib.ExitStack() as stack:
            groups = xr.open_groups(target, decode_timedelta=durations, **options)
            for group in groups.values():
                stack.enter_context(group)
            tree = xr.DataTree.from_dict({key: _loaded(group) for key, group in groups.items()})
        contents = listed(tree.attrs) or {}
        fault = _first_fault(tree, contents) or (kind == "zarr" and lost_chunks(place, contents))
    except MemoryError:
        raise
    except Exception as error:  # each codec and library reports damage in its own way
        raise DataError(
            f"{place} is truncated or damaged ({error}). Restore it, or compute it again."
        ) from error
    if fault:
        raise DataError(f"{place} is damaged: {fault}. Restore it, or compute it again.")
    tree.attrs.pop(MANIFEST, None)
    return tree.map_over_datasets(with_own_names)


def _loaded(group: xr.Dataset) -> xr.Dataset:
    for name, variable in group.variables.items():
        if not str(name).endswith(SHELVED) or variable.nbytes <= MOST_LOADED:
            variable.load()
    return group


def lost_chunks(place: Place, contents: Contents) -> str | None:
    """Describe an array that has no checksum and lacks chunks, which zarr would silently fill."""
    paths = [_join(group, name) for group, names in contents.items() for name in names if names[name] is None]
    if not paths:
        return None
    root = zarr.open_group(place.target, mode="r")
    for path in paths:
        array = root[path]
        assert isinstance(array, zarr.Array)
        found = sum(bool(re.fullmatch(r"c(/\d+)*|\d+(\.\d+)*", key)) for key in (place / path).files())
        expected = math.prod(array.cdata_shape) if array.size else 0
        if found < expected:
            return f"{path!r} has {found} of its {expected} chunks"
    return None


def _first_fault(tree: xr.DataTree, contents: Contents) -> str | None:
    for group, names in contents.items():
        if group not in tree.groups:
            return f"the group {group!r} is missing"
        variables = tree[group].to_dataset().variables
        for name, expected in names.items():
            if name not in variables:
                return f"the variable {_join(group, name)!r} is missing"
            if expected is not None and checksum(variables[name].values) != expected:
                return f"{_join(group, name)!r} does not match its checksum, so a chunk is missing or altered"
    return None


def _returns_unchanged(variable: xr.Variable) -> bool:
    """Whether the values are at hand, and CF decoding will give them back bit for bit."""
    decoded = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"} & set(variable.attrs)
    dated = " since " in str(variable.attrs.get("units")) or "units" in variable.encoding
    return variable.chunks is None and not decoded and not dated


def _join(group: str, name: str) -> str:
    return f"{group}/{name}".strip("/")
