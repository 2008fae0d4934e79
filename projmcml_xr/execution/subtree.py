"""A directory of a zarr store, as a store of its own."""

from collections.abc import AsyncIterator
from typing import Any

from zarr.abc.store import Store


class Subtree(Store):
    """The keys of `store` under `path`.

    Given a path instead, zarr would create a group at each level above it, and so make an unfinished
    result look like a store.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, store: Store, path: str) -> None:
        super().__init__(read_only=store.read_only)
        self.store, self.path = store, path

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Subtree) and self.store is other.store and self.path == other.path

    def __str__(self) -> str:
        return f"{str(self.store).rstrip('/')}/{self.path}"

    def with_read_only(self, read_only: bool = False) -> "Subtree":
        copy = Subtree(self.store, self.path)
        copy._read_only = read_only
        return copy

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await self.store.get(f"{self.path}/{key}", prototype, byte_range)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.store.exists(f"{self.path}/{key}")

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await self.store.set(f"{self.path}/{key}", value)

    async def delete(self, key: str) -> None:
        self._check_writable()
        await self.store.delete(f"{self.path}/{key}")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self.store.list_prefix(f"{self.path}/{prefix}"):
            yield key.removeprefix(f"{self.path}/")

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.store.list_dir(f"{self.path}/{prefix}".rstrip("/"))
