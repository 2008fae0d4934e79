"""Equal rectangular tiles that follow a table's chunks, each read from memory, a file or a dask graph."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from types import EllipsisType
from typing import TypeVar

import dask.local
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...execution.scheduler import active_client
from ...numerics.rows import Array
from ..files.file_kinds import explained_damage
from .marks import Marks
from .masking import Mask
from .values import plain_values

T = TypeVar("T")

Tile = tuple[slice, ...]


def tile_shape(shape: Sequence[int], grain: Sequence[int], cells: int) -> tuple[int, ...]:
    """A shape of about ``cells`` cells, made of whole chunks of shape ``grain`` or of equal parts of one."""
    sizes = [min(each, length) for each, length in zip(grain, shape, strict=True)]
    if math.prod(sizes) > 1.5 * cells:
        while math.prod(sizes) > 1.5 * cells:
            axis = sizes.index(max(sizes))
            wanted = 2 * math.prod(sizes) // cells
            parts = next((k for k in (2, 3, 5) if k <= wanted and sizes[axis] % k == 0), 2)
            sizes[axis] = math.ceil(sizes[axis] / parts)
        return tuple(sizes)
    # Growing along the last axis first keeps reads contiguous.
    for axis in reversed(range(len(shape))):
        chunks = math.ceil(shape[axis] / sizes[axis])
        tiles = math.ceil(chunks / max(1, cells // math.prod(sizes)))
        sizes[axis] = min(shape[axis], sizes[axis] * math.ceil(chunks / tiles))
    return tuple(sizes)


def cuts(length: int, size: int) -> list[slice]:
    """Consecutive slices of one axis. An empty axis has one, which is empty."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size or 1)] or [slice(0, 0)]


def tiles(shape: Sequence[int], sizes: Sequence[int]) -> list[Tile]:
    """Every tile, in C order."""
    return list(itertools.product(*map(cuts, shape, sizes)))


def extent(tile: Tile) -> tuple[int, ...]:
    """A tile's own shape."""
    return tuple(cut.stop - cut.start for cut in tile)


def chunks(shape: Sequence[int], sizes: Sequence[int]) -> list[tuple[int, ...]]:
    """The tiles' lengths along each axis, as dask takes them."""
    return [extent(tuple(each)) for each in map(cuts, shape, sizes)]


def positions(tile: Tile, shape: Sequence[int]) -> Array:
    """The flat C-order index of each of a tile's cells in the whole table."""
    position = np.zeros(1, dtype=np.int64)
    for cut, length in zip(tile, shape, strict=True):
        position = (position[:, None] * length + np.arange(cut.start, cut.stop)).ravel()
    return position


@dataclass(frozen=True)
class Flattener:
    """What a task needs to make a flat column from a piece of a variable.

    ``axes`` holds the table's axis for each of the variable's own.
    """

    name: str
    axes: tuple[int, ...]
    attrs: dict[str, object]
    encoding: dict[str, object]
    _masks: dict[np.dtype, Mask | None] = field(default_factory=dict, compare=False, repr=False)

    def select(self, per_axis: tuple[T, ...]) -> tuple[T, ...]:
        """The entries, one for each axis of the table, that concern this variable."""
        return tuple(per_axis[axis] for axis in self.axes)

    def piece(self, values: Array, tile: Tile) -> Array:
        """A view of the variable's values in a tile. The ellipsis keeps a single value an array."""
        index: tuple[slice | EllipsisType, ...] = (*self.select(tile), ...)
        return values[index]

    def flatten(self, piece: ArrayLike, shape: tuple[int, ...]) -> tuple[Array, dict[str, int]]:
        """A piece masked, broadcast to a tile's shape and flattened, and the cells that each rule masked."""
        values = np.asarray(piece)
        marked: dict[str, int] = {}
        if values.dtype.kind in "iuf":
            mask = self._mask(values.dtype)
            if mask is not None:
                values, marked = mask.apply_and_count(values)
            values = values.astype(values.dtype.newbyteorder("="), copy=False)
        absent = tuple(axis for axis in range(len(shape)) if axis not in self.axes)
        aligned = np.expand_dims(values.transpose(np.argsort(self.axes)), absent)
        copies = math.prod(shape[axis] for axis in absent)
        return np.broadcast_to(aligned, shape).reshape(-1), {rule: n * copies for rule, n in marked.items()}

    def _mask(self, dtype: np.dtype) -> Mask | None:
        """One mask serves every block and pass, so that it gives each of its warnings once."""
        if dtype not in self._masks:
            mask = Mask.of(self.name, Marks(dtype, self.attrs, self.encoding), warn=True)
            self._masks.setdefault(dtype, mask)
        return self._masks[dtype]


def in_memory(variable: xr.Variable) -> bool:
    """Whether the values are loaded, so that two selections are views of one array. No value is read."""
    if variable.chunks is not None:
        return False
    if (
        isinstance(variable, xr.IndexVariable)
        or not isinstance(variable.dtype, np.dtype)
        or not variable.ndim
    ):
        return True
    try:
        first, second = (variable[(slice(0),) * variable.ndim].values for _ in range(2))
    except (TypeError, ValueError, IndexError):  # only a file's reader, such as rioxarray's, refuses
        return False
    return first.base is not None and first.base is second.base


def time_encoding(variable: xr.Variable) -> dict[str, object]:
    """The units in which a file held dates or durations. It is all that an output inherits of an encoding."""
    if variable.dtype.kind not in "mMO" or "units" not in variable.encoding:
        return {}
    kept = {key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding}
    whole = np.dtype(variable.encoding.get("dtype", float)).kind in "iu"
    return kept | {"dtype": np.dtype(np.int64 if whole else float)}


def read(name: str, variable: xr.Variable) -> Array:
    """The values of a variable that may still be in its file."""
    with explained_damage(variable.encoding.get("source", f"the file of {name!r}")):
        return plain_values(variable)


def unwrap(variable: xr.Variable) -> xr.Variable:
    """A variable without its dask graph, where that graph only cuts up a file or an array.

    Tasks can then read exactly their own tile, whether the dask chunks were thousands or one.
    """
    if variable.chunks is None:
        return variable
    array = variable.data
    layers = getattr(getattr(array, "dask", None), "layers", {})
    original = f"original-{getattr(array, 'name', '')}"
    if original.startswith(("original-open_dataset", "original-xarray-")) and original in layers:
        source = getattr(layers[original][original], "array", None)
        if source is not None and source.shape == variable.shape:
            return xr.Variable(variable.dims, source, variable.attrs, variable.encoding)
    if len(layers) == 1 and active_client() is not None:
        # Chunks of an array in memory would travel inside the graph of every pass.
        (layer,) = layers.values()
        if layer.is_materialized() and all(isinstance(chunk, np.ndarray) for chunk in layer.values()):
            return variable.compute(scheduler=dask.local.get_sync)
    return variable


def grain(variable: xr.Variable) -> dict[Hashable, int]:
    """The size of the pieces in which the values come, along each dimension that is chunked."""
    if variable.chunks is not None:
        return {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
    stored: Mapping[Hashable, int | tuple[int, ...]] = (
        {} if in_memory(variable) else variable.encoding.get("preferred_chunks", {})
    )
    return {
        dim: min(int(np.max(size)), variable.sizes[dim])
        for dim, size in stored.items()
        if dim in variable.dims
    }


def delayed_pieces(variable: xr.Variable, sizes: tuple[int, ...]) -> Array | None:
    """One lazy piece for each tile, or None if each task had better read its own."""
    if variable.chunks is None:
        stored = grain(variable)
        if math.prod(stored.values()) <= 2 * math.prod(sizes):
            return None
        variable = variable.chunk(stored)  # a chunk that several tiles share is decompressed only once
    pieces = variable.data.rechunk(sizes, method="tasks").to_delayed()
    return np.asarray(pieces, dtype=object)
