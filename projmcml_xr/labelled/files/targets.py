"""Where a result may be written: never over an input, nor over anything that this package did not write."""

import errno
import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Literal

from ...errors import DataError
from ...execution.stores import CHECKPOINT_MARK, METADATA, VERSION_MARK, Place, Target
from .manifest import listed, listed_paths
from .staging import STAGE

if TYPE_CHECKING:
    import netCDF4

Format = Literal["zarr", "netcdf", "csv", "geotiff", "geopackage"]
# The formats that hold only results with a place on a map.
MAPS = ("geotiff", "geopackage")

_SUFFIXES: dict[str, Format] = {
    "": "zarr",
    ".zarr": "zarr",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".netcdf": "netcdf",
    ".csv": "csv",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".gpkg": "geopackage",
}
_ZARR_METADATA = {METADATA, ".zgroup", ".zarray", ".zattrs", ".zmetadata"}
# An array's path, then the key of a chunk in format 3 or 2.
_CHUNKS = (re.compile(r"(.+)/c(?:/\d+)*"), re.compile(r"(.+)/\d+(?:\.\d+)*"))


def format_for(place: Place, format: Format | None) -> Format:
    """The format asked for, or else the one that the suffix names."""
    suffix = "" if place.given is not None else PurePosixPath(place.name.rpartition("/")[2]).suffix.lower()
    format = format or _SUFFIXES.get(suffix)
    if format not in _SUFFIXES.values() or format is None:
        raise DataError(
            f"Cannot tell in which format to write {place}. End its name in .zarr, .nc or .csv, or for a "
            "map in .tif or .gpkg."
        )
    if format != "zarr" and place.path is None:
        raise DataError(f"Only zarr can be written to {place}. Write other formats to a local path.")
    return format


def check_target(
    target: Target, overwrite: bool = False, inputs: Iterable[Target] = (), *, format: Format | None = None
) -> None:
    """Raise now what `write` would raise about its target. Nothing is created or changed."""
    place = Place.of(target)
    place.check_writable()
    format_for(place, format)
    check_apart(target, inputs)
    if place.path is not None:
        parent = next(parent for parent in (*place.path.parents, place.path) if parent.exists())
        if not parent.is_dir():
            raise DataError(f"Cannot write {place}, because {parent} is not a directory.")
        if not os.access(parent, os.W_OK | os.X_OK):
            raise PermissionError(
                errno.EACCES, f"Could not write {place}: no permission to write in {parent}"
            )
    if place.path is not None and place.path.exists() and not place.path.is_dir():
        objection = _objection_to_file(place.path)
    elif keys := [key for key in place.files() if not key.startswith(STAGE)]:
        objection = _objection_to_store(place, keys)
    else:
        return
    if objection:
        raise DataError(
            f"{place} will not be replaced: {objection}. Choose another name, or remove it yourself."
        )
    if not overwrite:
        raise DataError(f"{place} already exists. Pass overwrite=True (--overwrite) to replace it.")


def check_apart(target: Target, inputs: Iterable[Target]) -> None:
    """Raise if the target is an input, holds one or lies in one."""
    place = Place.of(target)
    for source in map(Place.of, inputs):
        if _within(place, source) or _within(source, place):
            raise DataError(f"Writing {place} would change the input {source}. Choose another name.")


def vouch_for(staged: Path, target: Path) -> None:
    """Record the digest of a CSV or GIS file, which lists no contents of its own, in a hidden file beside it.

    The old file's digest stays too, in case the write stops between this step and the swap.
    """
    receipt = staged.with_name("receipt")
    receipt.write_text("".join(f"{_digest(path)}\n" for path in (staged, target) if path.is_file()))
    receipt.replace(_receipt(target))


def _receipt(path: Path) -> Path:
    return path.with_name(f".{path.name}.projmcml")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _within(inner: Place, outer: Place) -> bool:
    if inner.path is not None and outer.path is not None and outer.path.exists():
        # Comparing the files themselves sees through hard links and names that differ only in case.
        return any(path.exists() and path.samefile(outer.path) for path in (inner.path, *inner.path.parents))
    return f"{inner}/".startswith(f"{outer}/")


def _objection_to_file(path: Path) -> str | None:
    import netCDF4

    if not path.is_file():
        return "it is not a regular file"
    if _receipt(path).is_file() and _digest(path) in _receipt(path).read_text().split():
        return None
    try:
        with netCDF4.Dataset(path) as file:
            return _objection(file.__dict__, _netcdf_paths(file))
    except OSError:
        return "projmcml did not write it, or it has been changed since"


def _netcdf_paths(group: "netCDF4.Dataset") -> set[str]:
    paths = {f"{group.path}/{name}".strip("/") for name in ("", *group.variables)}
    return paths.union(*map(_netcdf_paths, group.groups.values()))


def _objection_to_store(place: Place, keys: list[str]) -> str | None:
    attributes = place.attributes()
    if attributes is None:
        # A store that cannot rename has no root while a finished result is being copied into place.
        stages = (place / child for child in place.children() if child.startswith(STAGE))
        return None if any(stage.get(METADATA) for stage in stages) else "projmcml did not write it"
    if CHECKPOINT_MARK in attributes:
        return "it is a store of checkpoints"
    nodes = {key.rpartition("/")[0] for key in keys if key.rpartition("/")[2] in _ZARR_METADATA}
    if objection := _objection(attributes, nodes):
        return objection
    nodes |= listed_paths(listed(attributes) or {})
    for key in keys:
        owners = (match[1] for pattern in _CHUNKS if (match := pattern.fullmatch(key)))
        if key.rpartition("/")[2] not in _ZARR_METADATA and nodes.isdisjoint(owners):
            return f"it holds {key!r}, which projmcml did not write"
    return None


def _objection(attributes: dict[str, object], paths: set[str]) -> str | None:
    if VERSION_MARK not in attributes:
        return "projmcml did not write it"
    contents = listed(attributes)
    if contents is not None and (added := paths - listed_paths(contents)):
        return f"it holds {min(added)!r}, which projmcml did not write"
    return None
