"""Paths, URLs and zarr stores, seen alike as keys that hold bytes."""

import asyncio
import contextlib
import json
import os
import re
import zipfile
import zlib
from collections.abc import AsyncIterator, Awaitable, Iterable, Iterator, Mapping, MutableMapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar
from urllib.request import url2pathname

import numpy as np
from fsspec import FSMap
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync  # a remote store's connections belong to the loop that this runs on
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from ..errors import DataError

T = TypeVar("T")


class Subtree(Store):
    """The keys of `store` under `path`.

    Given a path instead, zarr would create a group at each level above it, and so make an unfinished
    result look like a store.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, store: Store, path: str, read_only: bool | None = None) -> None:
        super().__init__(read_only=store.read_only if read_only is None else read_only)
        self.store, self.path = store, path

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Subtree) and self.store is other.store and self.path == other.path

    def __str__(self) -> str:
        return f"{str(self.store).rstrip('/')}/{self.path}"

    def with_read_only(self, read_only: bool = False) -> "Subtree":
        return Subtree(self.store, self.path, read_only)

    def _require_writable(self) -> None:
        if self.read_only:
            raise ValueError(f"{self} was opened read-only.")

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await self.store.get(f"{self.path}/{key}", prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.store.exists(f"{self.path}/{key}")

    async def set(self, key: str, value: Buffer) -> None:
        self._require_writable()
        await self.store.set(f"{self.path}/{key}", value)

    async def delete(self, key: str) -> None:
        self._require_writable()
        await self.store.delete(f"{self.path}/{key}")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self.store.list_prefix(f"{self.path}/{prefix}"):
            yield key.removeprefix(f"{self.path}/")

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.store.list_dir(f"{self.path}/{prefix}".rstrip("/"))


Target: TypeAlias = str | os.PathLike[str] | Store | StorePath | MutableMapping[str, Any]

METADATA = "zarr.json"
# Root attributes: the first marks whatever this package wrote, the second a store of checkpoints.
VERSION_MARK = "projmcml_version"
CHECKPOINT_MARK = "projmcml_checkpoints"


@dataclass(frozen=True)
class Place:
    """A file, or a directory in any store. It can be pickled.

    Attributes
    ----------
    name : str
        An absolute path without links, a URL, or the store's own name for the place.
    path : Path or None
        Where it is on this machine's file system, if it is there.
    read_only : str or None
        Why nothing may be written here, if that is so.
    link : Path or None
        The path as it was given, with its links. A GIS file's name and its companions go by this.
    """

    name: str
    path: Path | None = None
    given: StorePath | None = field(default=None, repr=False)
    read_only: str | None = None
    link: Path | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, target: Target) -> "Place":
        """The place that a path, a URL, a zarr store or a mapper stands for. Nothing is created."""
        if isinstance(target, FSMap):
            if isinstance(target.fs, LocalFileSystem):
                return cls.of(target.root)
            store = FsspecStore.from_mapper(target)
            return cls(target.fs.unstrip_protocol(target.root).rstrip("/"), given=StorePath(store))
        if isinstance(target, dict):
            target = MemoryStore(target)
        if isinstance(target, Store | StorePath):
            return cls._of_store(target if isinstance(target, StorePath) else StorePath(target))
        if not isinstance(target, str | os.PathLike):
            raise DataError(
                f"Expected a path, a URL, a zarr store or an fsspec mapper, not a {type(target).__name__}."
            )
        name = os.fspath(target).removeprefix("local://")
        if url := re.fullmatch(r"(?is)file:(?://localhost(?=/)|//|(?=/))(.*)", name):
            name = url2pathname(url[1])
        if "://" in name:
            return cls(name.rstrip("/"))
        link = Path(name).expanduser().absolute()
        path = link.resolve()
        folder = _zipped_root(path)
        return cls(str(path), path, link=link) if folder is None else cls._of_zip(path, folder)

    @classmethod
    def _of_store(cls, root: StorePath) -> "Place":
        store = root.store
        if isinstance(store, ZipStore):
            return cls._of_zip(Path(store.path).resolve(), root.path)
        if isinstance(store, Subtree):
            place = cls._of_store(StorePath(store.store, store.path) / root.path)
        elif isinstance(store, LocalStore):
            place = cls.of(store.root / root.path)
        else:
            place = cls(str(root).rstrip("/"), given=root)
        if store.read_only and not place.read_only:
            return replace(place, read_only="the store is read-only. Pass one that can be written")
        return place

    @classmethod
    def _of_zip(cls, path: Path, folder: str) -> "Place":
        """Through a reader of our own: a store in mode "w" empties its file when it is opened or pickled."""
        remedy = "Write to a directory, and zip that afterwards"
        try:
            store = sync(ZipStore.open(path, mode="r"))
        except (OSError, zipfile.BadZipFile) as error:
            raise DataError(
                f"Cannot use the zip store {path} ({error}). One can be read once it is whole and closed, "
                f"but never written. {remedy}."
            ) from error
        reason = f"a zip store cannot replace its files. {remedy}"
        return cls(f"{path}/{folder}".rstrip("/"), given=StorePath(store, folder), read_only=reason)

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, child: str) -> "Place":
        if self.path is not None:
            return replace(self, name=str(self.path / child), path=self.path / child)
        given = None if self.given is None else self.given / child
        return replace(self, name=f"{self.name}/{child}", given=given)

    @property
    def target(self) -> str | Store:
        """The place in a form that zarr and xarray accept."""
        if self.given is None:
            return LocalStore(self.name, read_only=True) if self.read_only else self.name
        if not self.given.path:
            return self.given.store
        return Subtree(self.given.store, self.given.path).with_read_only(bool(self.read_only))

    def check_writable(self) -> None:
        """Raise if the place was given as a read-only store."""
        if self.read_only:
            raise DataError(f"Cannot write {self}: {self.read_only}.")

    def get(self, key: str) -> bytes | None:
        return self.get_many([key])[0]

    def get_many(self, keys: Iterable[str]) -> list[bytes | None]:
        """The bytes under each key, or None where there are none."""
        root = self._root()
        found = sync(_gather((root / key).get() for key in keys))
        return [None if each is None else each.to_bytes() for each in found]

    def put(self, items: Mapping[str, bytes]) -> None:
        """Store values in no particular order. Each appears whole or not at all."""
        self.check_writable()
        root, buffer = self._root(), default_buffer_prototype().buffer
        sync(_gather((root / key).set(buffer.from_bytes(value)) for key, value in items.items()))

    def delete(self, keys: Iterable[str]) -> None:
        self.check_writable()
        root = self._root()
        sync(_gather((root / key).delete() for key in keys))

    def clear(self) -> None:
        """Delete everything under this place."""
        self.check_writable()
        with contextlib.suppress(FileNotFoundError):
            sync(self._root().delete_dir())

    def files(self) -> list[str]:
        """Every key under this place, at any depth."""
        root = self._root()
        prefix = f"{root.path}/" if root.path else ""
        return [key.removeprefix(prefix) for key in sync(_collect(root.store.list_prefix(prefix)))]

    def children(self) -> list[str]:
        """The names directly under this place."""
        root = self._root()
        return sync(_collect(root.store.list_dir(root.path)))

    def attributes(self) -> dict[str, Any] | None:
        """The attributes of the zarr group or array here, in either format; None if there is neither."""
        if (current := self.get(METADATA)) is not None:
            return self._parse(current).get("attributes", {})
        attributes, group, array = self.get_many([".zattrs", ".zgroup", ".zarray"])
        return None if group is None and array is None else self._parse(attributes or b"{}")

    def _parse(self, document: bytes) -> dict[str, Any]:
        try:
            return dict(json.loads(document))
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The zarr metadata in {self} is damaged. Restore it from a copy, or delete it."
            ) from error

    def _root(self) -> StorePath:
        if self.given is not None:
            return self.given
        if self.path is not None:
            # A local store creates its root even to read, so it starts from a directory that exists.
            root = next(path for path in (self.path, *self.path.parents) if path.is_dir())
            return StorePath(LocalStore(root), "/".join(self.path.relative_to(root).parts))
        try:
            return StorePath(FsspecStore.from_url(self.name))
        except (ImportError, ValueError) as error:
            raise DataError(f"Cannot reach {self}: {error}") from error


def group_metadata(attributes: Mapping[str, object]) -> bytes:
    """The ``zarr.json`` of a group."""
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def checksum(values: np.ndarray) -> int:
    """CRC-32 of an array's shape and values, whatever its layout in memory. Objects count as their text."""
    shape = zlib.crc32(repr(values.shape).encode())
    if values.dtype.kind in "OSTU":
        return zlib.crc32(json.dumps([str(value) for value in values.flat]).encode(), shape)
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[ns]")
    flat = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1)
    return zlib.crc32(flat.view(np.uint8).data, shape)


@contextlib.contextmanager
def explained_failure(place: Place) -> Iterator[None]:
    """Restate a failure of the file system in terms of the target, not of some temporary file."""
    try:
        yield
    except OSError as error:
        reason = f"Could not write {place}: {error.strerror or error}"
        if isinstance(error, FileNotFoundError) and error.filename:
            reason += f" ({error.filename})"
        raise (OSError(error.errno, reason) if error.errno else OSError(reason)) from error


def _zipped_root(path: Path) -> str | None:
    """The folder of the outermost zarr group in a zip file; None if the path is anything else."""
    with contextlib.suppress(OSError, zipfile.BadZipFile):
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                parts = [name.rpartition("/") for name in archive.namelist()]
            folders = {folder for folder, _, name in parts if name in (METADATA, ".zgroup")}
            outermost = min(folders, key=len, default=None)
            if outermost == "" or all(f"{folder}/".startswith(f"{outermost}/") for folder in folders):
                return outermost
    return None


async def _gather(calls: Iterable[Awaitable[T]]) -> list[T]:
    """Await all the calls, so that none is still running when the first failure is raised."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    values = []
    for result in results:
        if isinstance(result, BaseException):
            raise result
        values.append(result)
    return values


async def _collect(keys: AsyncIterator[str]) -> list[str]:
    try:
        return [key async for key in keys]
    except FileNotFoundError:
        return []
