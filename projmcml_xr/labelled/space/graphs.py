"""From the many forms of a neighbourhood graph, or a grid's axes, to one sparse matrix over sorted labels."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...errors import DataError
from ..tables.frames import from_polars
from .labels import Labels, distinct_labels, examples, factorize, find


@dataclass(frozen=True)
class Links:
    """A graph as it was given: link i joins `sources[first[i]]` to `targets[second[i]]`.

    `sources` and `targets` hold labels, and are None for a matrix that has none. `size` is the count of
    areas where the form lists them all, and None for a list of edges.
    """

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    sources: Labels | None
    targets: Labels | None
    size: int | None


def read_adjacency(graph: Any) -> Links:
    """Read a matrix, a dict of neighbours, a libpysal object or a GAL file."""
    graph = from_polars(graph)
    if isinstance(graph, str | os.PathLike):
        return _from_dict(_read_gal(Path(graph)))
    if isinstance(graph, xr.DataArray):
        labels = [graph.coords[dim].values for dim in graph.dims if dim in graph.coords] or [None]
        return _from_matrix(graph.values, labels[0], labels[-1])
    if isinstance(graph, pd.DataFrame):
        if graph.shape[1] == len(graph) + 1:  # the labels are a column, as in a frame that has no index
            graph = graph.set_index(graph.columns[0])
        # A matrix read from CSV often has labels in its header alone.
        header_only = isinstance(graph.index, pd.RangeIndex) and graph.index.equals(pd.RangeIndex(len(graph)))
        rows = graph.columns if header_only and not _is_numbering(graph.columns) else graph.index
        return _from_matrix(graph.to_numpy(), rows.to_numpy(), graph.columns.to_numpy())
    if isinstance(graph, Mapping):
        return _from_dict(graph)
    for attribute in "unique_ids", "id_order":  # libpysal's Graph and W
        if hasattr(graph, attribute) and hasattr(graph, "sparse"):
            return _from_matrix(graph.sparse, getattr(graph, attribute), getattr(graph, attribute))
    return _from_matrix(graph, None, None)


def read_edges(edges: object) -> Links:
    """Read pairs of labels."""
    edges = from_polars(edges)
    if isinstance(edges, xr.Dataset):
        columns = [variable.values for variable in edges.data_vars.values()]
    elif isinstance(edges, pd.DataFrame):
        columns = [column.to_numpy() for _, column in edges.items()]
    elif isinstance(edges, Iterable) and not isinstance(edges, str | Mapping) and not sparse.issparse(edges):
        pairs = np.asarray(edges) if hasattr(edges, "shape") else np.array(list(edges), dtype=object)
        columns = list(pairs.T) if pairs.ndim == 2 else []
    else:
        raise DataError(
            f"edges must be pairs of labels, not a {type(edges).__name__}. Read a table of edges into a "
            "DataFrame first; pass matrices, dicts and GAL files as adjacency."
        )
    if len(columns) != 2 or columns[0].ndim != 1 or columns[0].shape != columns[1].shape:
        raise DataError(
            f"edges must be pairs of labels, one pair a row in two columns, but has {len(columns)} columns. "
            "Keep the two that name the neighbours."
        )
    link = np.arange(len(columns[0]))
    return Links(link, link, np.ones(len(link)), columns[0], columns[1], None)


def connect(name: str, links: Links, labels: np.ndarray, order: np.ndarray) -> sparse.csr_array:
    """The adjacency of the sorted `labels`. Row i of a matrix without labels is the area `order[i]`."""
    if links.sources is None or links.targets is None:
        if links.size != len(labels):
            raise DataError(
                f"adjacency has {links.size:,} rows, but {name!r} has {len(labels):,} areas. "
                "Give one row for each area, or label the matrix."
            )
        sources = targets = order
    else:
        sources, targets = _positions(name, labels, links.sources), _positions(name, labels, links.targets)
    if links.size is not None:
        _check_complete(name, labels, sources, targets)
    adjacency = symmetric(sources[links.first], targets[links.second], len(labels))
    if len(labels) > 3 and adjacency.nnz == len(labels) * (len(labels) - 1):
        raise DataError(
            f"All {len(labels):,} areas of {name!r} are neighbours of each other. If adjacency holds "
            "distances or weights, make it zero for areas that are not neighbours."
        )
    return adjacency


def symmetric(first: np.ndarray, second: np.ndarray, count: int) -> sparse.csr_array:
    """The symmetric 0/1 matrix with these links, less any loops."""
    first, second = first[first != second], second[first != second]
    ends = np.r_[first, second].astype(np.int32), np.r_[second, first].astype(np.int32)
    adjacency = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    adjacency.data[:] = 1.0
    return adjacency


def _positions(name: str, labels: np.ndarray, values: Labels) -> np.ndarray:
    codes, distinct = factorize(values)
    if missing := np.count_nonzero(codes < 0):
        raise DataError(f"{missing:,} labels in the graph of {name!r} are missing. Remove those entries.")
    position = find(name, labels, distinct)
    if len(unknown := distinct[position < 0]):
        raise DataError(
            f"The graph has {len(unknown):,} labels ({examples(unknown)}) that are not in {name!r} "
            f"({examples(labels)}). To keep such areas, add rows for them with a missing response. "
            "If the graph only numbers the rows, label it or pass it as a plain matrix."
        )
    return position[codes]


def _check_complete(name: str, labels: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> None:
    rows = np.bincount(sources, minlength=len(labels))
    if len(twice := labels[rows > 1]):
        raise DataError(f"adjacency lists {len(twice):,} areas twice ({examples(twice)}). List each once.")
    rows[targets] += 1
    if len(absent := labels[rows == 0]):
        raise DataError(
            f"{len(absent):,} areas of {name!r} ({examples(absent)}) are not in adjacency. "
            "Add them to it, with no neighbours if they are islands, or drop their rows."
        )


def _is_numbering(columns: pd.Index) -> bool:
    return set(map(str, columns)) == set(map(str, range(len(columns))))


def _from_matrix(matrix: Any, sources: Labels | None, targets: Labels | None) -> Links:
    try:
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            "adjacency must be a square matrix of numbers, a dict of neighbours, a libpysal W or Graph, or "
            "a GAL file. Pass pairs of labels as edges."
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DataError(f"adjacency must be square, not {matrix.shape}. Pass pairs of labels as edges.")
    entries = sparse.coo_array(matrix)
    return _weighted(entries.row, entries.col, entries.data, sources, targets, matrix.shape[0])


def _from_dict(graph: Mapping[Any, object]) -> Links:
    counts, targets = [], []
    weights: list[float] = []
    for area, neighbours in graph.items():
        if isinstance(neighbours, str | bytes) or not isinstance(neighbours, Iterable):
            raise DataError(f"The neighbours of {area!r} must be a list of labels, not {neighbours!r}.")
        listed = list(neighbours)
        counts.append(len(listed))
        targets += listed
        weights += neighbours.values() if isinstance(neighbours, Mapping) else [1.0] * len(listed)
    first = np.repeat(np.arange(len(graph)), counts)
    return _weighted(first, np.arange(len(first)), weights, list(graph), targets, len(graph))


def _weighted(
    first: np.ndarray,
    second: np.ndarray,
    weights: np.ndarray | list[float],
    sources: Labels | None,
    targets: Labels | None,
    size: int,
) -> Links:
    weights = np.asarray(pd.to_numeric(weights, errors="coerce"), dtype=float)
    if bad := np.count_nonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise DataError(
            f"adjacency has {bad:,} weights that are negative, infinite or not numbers. "
            "Use 1 for neighbours and 0 otherwise."
        )
    kept = weights > 0
    return Links(first[kept], second[kept], weights[kept], sources, targets, size)


def _read_gal(path: Path) -> dict[str, list[str]]:
    """A header with the count of areas, then for each its label, its count of neighbours and their labels."""
    try:
        header, _, body = path.read_text(encoding="utf-8-sig").strip().partition("\n")
    except UnicodeError:
        raise DataError(f"The GAL file {str(path)!r} is not UTF-8 text. Save it as UTF-8.") from None
    except OSError as error:
        raise DataError(f"The GAL file {str(path)!r} cannot be read: {error}") from None
    fields, words = header.split(), iter(body.split())
    graph = {}
    try:
        count = int(fields[0] if len(fields) == 1 else fields[1])
        for area in words:
            graph[area] = [next(words) for _ in range(int(next(words)))]
    except (IndexError, ValueError, StopIteration):
        count = -1
    if count != len(graph):
        raise DataError(
            f"{str(path)!r} is not a complete GAL file: it breaks off or departs from its header after "
            f"{len(graph):,} areas. Export it again, or pass a table of pairs as edges."
        )
    return graph


def read_axis(variable: xr.DataArray) -> np.ndarray:
    """The sorted positions along one axis of a grid."""
    name, values = variable.name, distinct_labels(variable)
    if values.dtype.kind == "U":
        raise DataError(
            f"{name!r} holds labels ({examples(values)}), not positions on a grid. "
            "Say which areas are neighbours with adjacency or edges, or convert it to numbers."
        )
    if not np.isfinite(values).all():
        raise DataError(f"{name!r} has infinite values. Set them to NaN to leave those rows out.")
    if values.dtype.kind == "f":
        # A table may hold both 0.3 and 0.1 + 0.2.
        values = values[np.diff(values, prepend=-np.inf) > 1e-12 * np.abs(values).max()]
    if variable.dims == (name,) and variable.dtype == np.float32 and len(values) < variable.count():
        raise DataError(
            f"Rounding to float32 has merged {int(variable.count()) - len(values):,} cells along {name!r}. "
            "Rebuild the coordinate in float64 from the raster's origin and cell size."
        )
    return values


def slack(axis: np.ndarray) -> float:
    """How far a value may lie from a position on `axis` and still be it: enough for float32's rounding."""
    rounding = float(np.spacing(np.float32(np.abs(axis).max())))
    if len(axis) == 1:
        return rounding
    step = float(np.diff(axis).min())
    return min(0.25 * step, max(1e-3 * step, rounding))


def touching(name: str, axis: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Whether each position on an axis touches the next, and notes on what that assumed."""
    steps = np.diff(axis).astype(float)
    adjacent = steps < 1.5 * steps.min(initial=np.inf)
    if adjacent.all():
        return adjacent, []
    cells = steps / steps[adjacent].mean()
    if np.all(np.abs(cells - np.rint(cells)) <= 0.1 + 0.01 * cells):
        gaps = int(np.count_nonzero(~adjacent))
        return adjacent, [
            f"{name} has {gaps:,} gap{'s' * (gaps > 1)}; cells across a gap are not neighbours."
        ]
    return np.ones_like(adjacent), [
        f"{name} is unevenly spaced; consecutive values were taken as neighbours."
    ]


def ends_touch(longitudes: np.ndarray) -> bool:
    """Whether the last of these sorted longitudes is one step short of the first, round the globe."""
    if len(longitudes) < 3:
        return False
    return round((360 - float(np.ptp(longitudes))) / float(np.diff(longitudes).min())) == 1


def grid_adjacency(touches: list[np.ndarray], contiguity: str, ring: int | None = None) -> sparse.csr_array:
    """The adjacency of a grid's cells in C order, from `touching` on each axis. Axis `ring` is closed."""
    starts = [np.flatnonzero(touch) for touch in touches]
    paths = [
        symmetric(start, start + 1, len(touch) + 1) for start, touch in zip(starts, touches, strict=True)
    ]
    if ring is not None:
        last = len(touches[ring])
        paths[ring] = paths[ring] + symmetric(np.array([0]), np.array([last]), last + 1)
    if contiguity == "rook":
        product = reduce(lambda outer, inner: sparse.kronsum(inner, outer), paths)
    else:
        product = reduce(sparse.kron, [path + sparse.eye_array(path.shape[0]) for path in paths])
    first, second = product.nonzero()
    return symmetric(first, second, product.shape[0])
