"""Variables of a Dataset, broadcast against each other and read as blocks of flat columns."""

import functools
import math
import uuid
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from ...errors import DataError
from ...execution.blocks import Blocks
from ...execution.scheduler import as_task, sent_ahead, share
from ...numerics.rows import Array
from ..space.coordinates import mapping_names
from . import tiling
from .faults import Faults, attempt, nearest
from .tiling import Flattener, Tile
from .values import plain_values

SMALL_CELLS = 2**16
BLOCK_CELLS = 2**18


@dataclass(frozen=True)
class Cells:
    """One block of a table, missing values included.

    Attributes
    ----------
    columns : dict of str to (n,) array
        Each variable, broadcast and flattened. They may be views of the input, and must not be written to.
    position : (n,) int64
        Each cell's flat C-order index in the table.
    marked : dict of str to dict
        For each variable, how many cells each rule for missing values turned into NaN when it was read.
    attrs : dict of str to dict
        Each variable's attributes.
    """

    columns: dict[str, Array]
    position: Array
    marked: dict[str, dict[str, int]] = field(default_factory=dict)
    attrs: dict[str, dict[str, object]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.position)


@dataclass(frozen=True, eq=False)
class Table:
    """Variables on common dimensions, cut into blocks. Build one with `Table.of`.

    Attributes
    ----------
    dims, shape : tuple
    block_shape : tuple of int
        The shape of every block but the last along each dimension.
    lazy : bool
        Whether the input is dask-backed, or is large and still in its file.
    grid_mapping : str or None
        The name of the variable that describes the map projection.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    block_shape: tuple[int, ...]
    lazy: bool
    grid_mapping: str | None
    variables: dict[str, xr.Variable]
    coords: dict[Hashable, xr.Variable]

    @staticmethod
    def of(
        ds: xr.Dataset,
        names: Iterable[str],
        like: Sequence[str] | None = None,
        block_cells: int | None = None,
        template: Sequence[str] = (),
        plane: Sequence[Hashable] = (),
    ) -> "Table":
        """Broadcast variables, reading nothing yet.

        Parameters
        ----------
        ds : xarray.Dataset
        names : iterable of str
            Variables, coordinates or dimensions. A dimension without a coordinate counts from 0.
        like : sequence of str, optional
            The variables whose dimensions the table takes. By default, all of them.
        block_cells : int, optional
            A lower size for the blocks of a table that has more than one.
        template : sequence of str
            Variables that are not read and need not exist, but lend their dimensions if the rest fit in them.
        plane : sequence
            The dimensions that come last, unless `like` or the `template` sets the order.
        """
        names = list(dict.fromkeys([*(like or ()), *names]))
        require(ds, names)
        found = {name: named_variable(ds, name) for name in names}
        dims = dimensions(found[name] for name in like or names)
        lent = dimensions(ds.variables[name] for name in template if name in ds.variables)
        if lent and all(dim in lent or ds.sizes[dim] == 1 for dim in dims):
            dims = lent
        elif like is None and set(plane) <= set(dims):
            dims = (*(dim for dim in dims if dim not in plane), *plane)
        shape = tuple(ds.sizes[dim] for dim in dims)
        large = math.prod(shape) > SMALL_CELLS
        # An output is lazy where the data is, even if the model reads nothing of it but the axes.
        unread = (
            [] if like else [each.variable for each in ds.data_vars.values() if set(each.dims) & set(dims)]
        )
        lazy = any(
            each.chunks is not None or (large and not tiling.in_memory(each))
            for each in (*found.values(), *unread)
        )
        variables = {name: _squeezed(name, tiling.unwrap(each), dims) for name, each in found.items()}
        block_shape = shape
        if large:
            widest = max(each.ndim for each in variables.values())
            grains = [tiling.grain(each) for each in variables.values() if each.ndim >= min(2, widest)]
            grain = [max(each.get(dim, 1) for each in grains) for dim in dims]
            block_shape = tiling.tile_shape(shape, grain, min(block_cells or BLOCK_CELLS, BLOCK_CELLS))
        mapping = _grid_mapping(ds, found, dims)
        coords = {name: each.variable for name, each in ds.coords.items() if set(each.dims) <= set(dims)}
        if mapping:
            coords[mapping] = ds.variables[mapping]
        return Table(dims, shape, block_shape, lazy, mapping, variables, coords)

    @property
    def size(self) -> int:
        """The count of cells."""
        return math.prod(self.shape)

    @functools.cached_property
    def blocks(self) -> Blocks[Cells]:
        """The cells: loaded if the table is small or one block in memory, else read anew in each pass."""
        if self.size > SMALL_CELLS and (self.lazy or len(self._tiles) > 1):
            return self._lazy
        chunked = {name: each.data for name, each in self.variables.items() if each.chunks is not None}
        pieces = dask.compute(chunked)[0] if chunked else {}
        pieces |= {
            name: tiling.read(name, each) for name, each in self.variables.items() if name not in chunked
        }
        return Blocks((_cells(self._tiles[0], self.shape, self._columns, pieces),))

    def assemble(self, function: Callable[..., Array], *arguments: object, count: int) -> xr.DataArray:
        """Put the results of ``function(cells, *arguments)``, each (count, len(cells)), on the table's shape.

        Returns
        -------
        xarray.DataArray
            Over ``("output", *dims)``, in float64, with the input's coordinates and no encoding. It is
            dask-backed, with one task for each block, if the table is lazy.
        """
        if "output" in self.dims:
            raise DataError("The dimension name 'output' is reserved. Change it with ds.rename(output=...).")
        build = self._assemble_lazily if self.lazy else self._assemble_now
        data = build(function, arguments, count)
        coords = {name: self._carried(each) for name, each in self.coords.items() if name != "output"}
        plain = {name: each for name, each in coords.items() if not _is_stacked(each)}
        result = xr.DataArray(data, dims=("output", *self.dims), coords=plain)
        for name, each in coords.items():
            if name in self.dims and _is_stacked(each):
                result = result.assign_coords(xr.Coordinates.from_pandas_multiindex(each.to_index(), name))
        result.name = None
        return result

    @functools.cached_property
    def _tiles(self) -> list[Tile]:
        return tiling.tiles(self.shape, self.block_shape)

    @functools.cached_property
    def _columns(self) -> list[Flattener]:
        return [
            Flattener(name, tuple(self.dims.index(dim) for dim in each.dims), each.attrs, each.encoding)
            for name, each in self.variables.items()
        ]

    @functools.cached_property
    def _lazy(self) -> Blocks[Cells]:
        """One task for each block. The graphs of dask variables are optimised here, once."""
        arrays, files, graphs = {}, {}, {}
        for column in self._columns:
            variable = self.variables[column.name]
            if tiling.in_memory(variable):
                arrays[column.name] = (column, plain_values(variable))
            elif (pieces := tiling.delayed_pieces(variable, column.select(self.block_shape))) is None:
                files[column.name] = variable
            else:
                graphs[column.name] = (column, pieces)
        # Bound into a function, as a worker that met the variables in a tuple would load them to size them.
        read = share(functools.partial(_read, (self.shape, self._columns, files, list(graphs))))
        # Pieces of arrays travel in bundles that are large enough for a cluster to keep between passes.
        group = math.ceil(BLOCK_CELLS / max(1, math.prod(self.block_shape)))
        calls = []
        for first in range(0, len(self._tiles), group):
            tiles = self._tiles[first : first + group]
            bundle = sent_ahead(
                [{name: c.piece(array, tile) for name, (c, array) in arrays.items()} for tile in tiles]
            )
            for index, tile in enumerate(tiles):
                chunks = [lazy[column.select(self._place(tile))] for column, lazy in graphs.values()]
                calls.append((read, tile, bundle, index, *chunks))
        return Blocks.calling(calls, "cells")

    def _place(self, tile: Tile) -> tuple[int, ...]:
        """A tile's index along each axis."""
        return tuple(cut.start // max(1, size) for cut, size in zip(tile, self.block_shape, strict=True))

    def _assemble_lazily(
        self, function: Callable[..., Array], arguments: tuple[object, ...], count: int
    ) -> dask.array.Array:
        call = share((function, arguments))
        name = f"assemble-{uuid.uuid4().hex}"
        needs: list[Any] = [*self._lazy.items, call]
        layer: dict[Key, object] = {
            (name, 0, *self._place(tile)): (
                functools.partial(_shaped, shape=(count, *tiling.extent(tile))),
                cells.key,
                call.key,
            )
            for tile, cells in zip(self._tiles, self._lazy.items, strict=True)
        }
        graph = HighLevelGraph.from_collections(name, layer, dependencies=needs)
        chunks = tiling.chunks(self.shape, self.block_shape)
        return dask.array.Array(graph, name, ((count,), *chunks), meta=np.empty((0,) * (1 + len(chunks))))

    def _assemble_now(
        self, function: Callable[..., Array], arguments: tuple[object, ...], count: int
    ) -> Array:
        result, faults = np.empty((count, *self.shape)), Faults()
        outputs = self.blocks.map(attempt, function, arguments)
        for first in range(0, len(outputs), 16):  # a few at a time, so that the result is never held twice
            batch = Blocks[Array | Faults](outputs.items[first : first + 16]).collect()
            for tile, output in zip(self._tiles[first:], batch, strict=False):
                if isinstance(output, Faults):
                    faults += output
                else:
                    result[(slice(None), *tile)] = np.reshape(output, (count, *tiling.extent(tile)))
        if faults.found:
            raise DataError(str(faults))
        return result

    def _carried(self, coordinate: xr.Variable) -> xr.Variable:
        """A coordinate with no encoding but its time units, chunked like the result if it is not loaded."""
        if not isinstance(coordinate.dtype, np.dtype) and coordinate.dtype.kind in "biufU":
            # xarray can write no nullable type to a file.
            coordinate = xr.Variable(coordinate.dims, plain_values(coordinate), coordinate.attrs)
        coordinate = coordinate.copy(deep=False)
        coordinate.encoding = tiling.time_encoding(coordinate)
        coordinate.attrs.pop("bounds", None)  # cell bounds have a dimension that no output has
        if not self.lazy or tiling.in_memory(coordinate) or not coordinate.size:
            return coordinate
        if not coordinate.ndim:
            return coordinate.compute()
        return coordinate.chunk({dim: self.block_shape[self.dims.index(dim)] for dim in coordinate.dims})


def require(ds: xr.Dataset, names: Iterable[str], reason: str = "") -> None:
    """Raise unless each name is a variable or a dimension. ``reason`` is a sentence on why it is needed."""
    for name in names:
        if name not in ds.variables and name not in ds.dims:
            hint = nearest(str(name), [*ds.variables, *ds.dims])
            raise DataError(f"The Dataset has no variable {name!r}. {hint} {reason}".rstrip())


def named_variable(ds: xr.Dataset, name: str) -> xr.Variable:
    """A variable, or the count along a dimension that has no coordinate."""
    if name in ds.variables:
        variable = ds.variables[name].to_base_variable()
        return variable.copy(deep=False, data=variable.data) if name in ds.indexes else variable
    return xr.Variable((name,), np.arange(ds.sizes[name]))


def dimensions(variables: Iterable[xr.Variable]) -> tuple[Any, ...]:
    """Every dimension of the variables, in the order of the one that has most."""
    leading = sorted(variables, key=lambda variable: -variable.ndim)
    return tuple(dict.fromkeys(dim for variable in leading for dim in variable.dims))


def _squeezed(name: str, variable: xr.Variable, dims: tuple[str, ...]) -> xr.Variable:
    extra = [dim for dim in variable.dims if dim not in dims]
    for dim in extra:
        if variable.sizes[dim] != 1:
            raise DataError(
                f"{name!r} has the dimension {dim!r}, of size {variable.sizes[dim]:,}, which the response "
                f"lacks. Select one, as in ds.isel({{{dim!r}: 0}}), or average over it."
            )
    if extra and not isinstance(variable.dtype, np.dtype):  # xarray cannot take one value of a nullable type
        variable = xr.Variable(variable.dims, plain_values(variable), variable.attrs, variable.encoding)
    return variable.isel(dict.fromkeys(extra, 0)) if extra else variable


def _grid_mapping(ds: xr.Dataset, used: dict[str, xr.Variable], dims: tuple[str, ...]) -> str | None:
    """The mapping that outputs name. Of several, it is the one for their axes, or else for what is read."""
    for variable in (*used.values(), *ds.variables.values()):
        for name in (
            *mapping_names(variable, dims),
            *mapping_names(variable, used),
            *mapping_names(variable),
        ):
            if name in ds.variables and not ds.variables[name].ndim:
                return name
    return "spatial_ref" if "spatial_ref" in ds.variables and not ds.variables["spatial_ref"].ndim else None


def _is_stacked(coordinate: xr.Variable) -> bool:
    return isinstance(coordinate, xr.IndexVariable) and coordinate.level_names is not None


def _cells(tile: Tile, shape: tuple[int, ...], columns: list[Flattener], pieces: dict[str, Array]) -> Cells:
    flat = {column.name: column.flatten(pieces[column.name], tiling.extent(tile)) for column in columns}
    marked = {name: counts for name, (_, counts) in flat.items() if counts}
    values = {name: each for name, (each, _) in flat.items()}
    return Cells(values, tiling.positions(tile, shape), marked, {each.name: each.attrs for each in columns})


def _read(
    common: tuple[tuple[int, ...], list[Flattener], dict[str, xr.Variable], list[str]],
    tile: Tile,
    bundle: list[dict[str, Array]],
    index: int,
    *chunks: Array,
) -> Cells:
    shape, columns, files, chunked = common
    pieces = bundle[index] | dict(zip(chunked, chunks, strict=True))
    pieces |= {
        each.name: tiling.read(each.name, files[each.name][each.select(tile)])
        for each in columns
        if each.name in files
    }
    return _cells(tile, shape, columns, pieces)


def _shaped(
    cells: Cells, call: tuple[Callable[..., Array], tuple[object, ...]], *, shape: tuple[int, ...]
) -> Array:
    function, arguments = call
    with as_task():
        return np.asarray(function(cells, *arguments), dtype=float).reshape(shape)
