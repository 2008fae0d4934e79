"""Cutting a broadcast table into equal rectangular tiles that follow its stored chunks."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...numerics.rows import Array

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
