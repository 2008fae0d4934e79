"""The graph of a grid, from the values along its axes."""

from functools import reduce

import numpy as np
import xarray as xr
from scipy import sparse

from ...errors import DataError
from .graphs import symmetric
from .labels import distinct_labels, examples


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


def grid_adjacency(touches: list[np.ndarray], contiguity: str) -> sparse.csr_array:
    """The adjacency of a grid's cells in C order, from `touching` along each axis."""
    starts = [np.flatnonzero(touch) for touch in touches]
    paths = [
        symmetric(start, start + 1, len(touch) + 1) for start, touch in zip(starts, touches, strict=True)
    ]
    if contiguity == "rook":
        product = reduce(lambda outer, inner: sparse.kronsum(inner, outer), paths)
    else:
        product = reduce(sparse.kron, [path + sparse.eye_array(path.shape[0]) for path in paths])
    first, second = product.nonzero()
    return symmetric(first, second, product.shape[0])
