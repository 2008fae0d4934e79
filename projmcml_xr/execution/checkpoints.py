"""Named records of arrays in a zarr store, so that interrupted work can resume.

A record is the group ``records/<name>``. Each save puts its arrays in a new subgroup and then replaces the
record's one metadata file, which names that subgroup and holds the checksums. Whenever the process dies,
the record is therefore the old one or the new one.
"""

import json
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from zarr.abc.store import Store

from ..errors import DataError
from ..version import __version__
from .stores import (
    CHECKPOINT_MARK,
    METADATA,
    VERSION_MARK,
    Place,
    Target,
    checksum,
    explained_failure,
    group_metadata,
)

FORMAT_VERSION = 2
_RECORDS = "records"
# What zarr leaves when it is killed while writing the first file of a local store.
_UNFINISHED_ROOT = re.compile(r"zarr\.\w+\.partial")


@dataclass(frozen=True)
class Checkpoints:
    """The records of one piece of work. It can be pickled, and tasks may save records concurrently."""

    place: Place

    @classmethod
    def open(cls, store: Target, identity: Mapping[str, str]) -> "Checkpoints":
        """Resume the store of the work that `identity` describes, or start one where there is nothing.

        Raises
        ------
        DataError
            If the store holds anything else. It is left as it was.
        """
        place = Place.of(store)
        recorded = cls.recorded(store)
        if recorded is None:
            marks = {VERSION_MARK: __version__, CHECKPOINT_MARK: FORMAT_VERSION, "identity": dict(identity)}
            with explained_failure(place):
                place.put({METADATA: group_metadata(marks)})
        elif differing := [key for key in {**identity, **recorded} if identity.get(key) != recorded.get(key)]:
            raise DataError(
                f"The store {place} belongs to other work: it differs in {' and '.join(differing)}. "
                "Pass another store, or delete this one to start afresh."
            )
        if (place / _RECORDS).get(METADATA) is None:
            with explained_failure(place):
                (place / _RECORDS).put({METADATA: group_metadata({})})
        return cls(place)

    @staticmethod
    def recorded(store: Target) -> dict[str, str] | None:
        """The identity in a store; None if it is absent or empty, DataError if it holds something else."""
        place = Place.of(store)
        attributes = place.attributes()
        is_file = place.path is not None and place.path.is_file()
        if attributes is None and not is_file and all(map(_UNFINISHED_ROOT.fullmatch, place.children())):
            return None
        if attributes is None or CHECKPOINT_MARK not in attributes:
            raise DataError(f"{place} exists and is not a store of checkpoints. Pass a new or empty one.")
        if attributes[CHECKPOINT_MARK] > FORMAT_VERSION:
            raise DataError(
                f"The store {place} has format {attributes[CHECKPOINT_MARK]}, from projmcml-xr "
                f"{attributes.get(VERSION_MARK)}. This release reads {FORMAT_VERSION}. Upgrade it."
            )
        return attributes["identity"]

    @staticmethod
    def version(store: Target) -> int:
        """That of the format in which a store was begun, or would be now."""
        return int((Place.of(store).attributes() or {}).get(CHECKPOINT_MARK, FORMAT_VERSION))

    def save(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store numeric or boolean arrays under `name`, in place of any earlier record."""
        record, generation = self._record(name), uuid.uuid4().hex[:12]
        files, listed = {METADATA: group_metadata({})}, {}
        for key, array in arrays.items():
            values = np.asarray(array)
            if values.dtype.kind not in "biufc":
                raise TypeError(f"A checkpoint holds numbers and booleans; {key!r} is {values.dtype}.")
            values = values.astype(values.dtype.newbyteorder("<"), copy=False)
            files[f"{_escape(key)}/{METADATA}"] = _array_metadata(_escape(key), values)
            if values.size:
                files[_chunk_key(key, values.ndim)] = values.tobytes()
            listed[key] = {"dtype": values.dtype.str, "shape": values.shape, "checksum": checksum(values)}
        try:
            earlier = record.attributes()
        except DataError:
            earlier = None
        with explained_failure(self.place):
            (record / generation).put(files)
            record.put({METADATA: group_metadata({"generation": generation, "arrays": listed})})
        if earlier and re.fullmatch(r"\w+", str(earlier.get("generation", ""))):
            (record / earlier["generation"]).clear()

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        """The record's arrays; None if it is absent or unfinished, and DataError if it is damaged."""
        record = self._record(name)
        while (mark := record.attributes()) is not None:
            try:
                return _read(record, mark)
            except (KeyError, TypeError, ValueError) as error:
                # A mark that has changed means that another task saved the record while it was being read.
                if record.attributes() == mark:
                    raise DataError(
                        f"The checkpoint {name!r} is damaged. Delete {record} to have it computed again."
                    ) from error
        return None

    def names(self, prefix: str = "") -> list[str]:
        """The finished records whose names start with `prefix`, sorted as text."""
        records = self.place / _RECORDS
        keys = [key for key in records.children() if "." not in key and unquote(key).startswith(prefix)]
        marks = records.get_many(f"{key}/{METADATA}" for key in keys)
        return sorted(unquote(key) for key, mark in zip(keys, marks, strict=True) if mark is not None)

    def discard(self, name: str) -> None:
        """Remove a record, if there is one."""
        record = self._record(name)
        record.delete([METADATA])
        record.clear()

    def location(self, name: str) -> str | Store:
        """A target inside the store, beside the records, for a finished result."""
        if name == _RECORDS:
            raise ValueError(f"{_RECORDS!r} is where the checkpoints themselves are kept.")
        return (self.place / _escape(name)).target

    def _record(self, name: str) -> Place:
        return self.place / _RECORDS / _escape(name)


def _read(record: Place, mark: dict[str, Any]) -> dict[str, np.ndarray]:
    listed = mark["arrays"]
    chunks = (record / mark["generation"]).get_many(
        _chunk_key(key, len(listed[key]["shape"])) for key in listed
    )
    arrays = {}
    for (key, entry), chunk in zip(listed.items(), chunks, strict=True):
        arrays[key] = np.frombuffer(chunk or b"", entry["dtype"]).reshape(entry["shape"]).copy()
        if checksum(arrays[key]) != entry["checksum"]:
            raise ValueError(f"{key!r} does not match its checksum")
    return arrays


def _escape(name: str) -> str:
    """A name as one path component that cannot be mistaken for metadata."""
    if not name:
        raise ValueError("A name in a store cannot be empty.")
    return quote(name, safe="").replace(".", "%2E")


def _chunk_key(key: str, ndim: int) -> str:
    return f"{_escape(key)}/c" + ".0" * ndim


def _array_metadata(name: str, values: np.ndarray) -> bytes:
    """The ``zarr.json`` of one uncompressed chunk. ``zarr.create_array`` is several times slower."""
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": values.dtype.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(n, 1) for n in values.shape]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"b": False, "c": [0, 0]}.get(values.dtype.kind, 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "dimension_names": [f"{name}.{axis}" for axis in range(values.ndim)],
    }
    return json.dumps(document).encode()
