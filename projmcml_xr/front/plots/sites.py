"""Which cells of a Dataset a figure shows, and where."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...labelled.space import coordinates
from ...labelled.tables.masking import mask_missing
from ...numerics.rows import Array
from ..spaces import Space

# More cells than a panel has pixels.
MOST_CELLS = 160_000


@dataclass(frozen=True)
class Sites:
    """The horizontal and vertical positions of cells; along a line, only the first.

    Attributes
    ----------
    positions : tuple of xarray.DataArray
        In memory, and not broadcast. Longitudes are in degrees, and do not jump at the date line.
    labels : tuple of str
    geographic : bool
    """

    positions: tuple[xr.DataArray, ...]
    labels: tuple[str, ...]
    geographic: bool

    @classmethod
    def of(cls, ds: xr.Dataset, names: tuple[str, ...], space: Space) -> Self:
        geographic = space.is_geographic(ds, names)
        units = [coordinates.units_of(ds, name) for name in names]
        positions = [_numeric(ds[name]) for name in names]
        if not geographic:
            labels = (f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True))
            return cls(tuple(positions), tuple(labels), False)
        east, north = (
            each * coordinates.DEGREES.get(str(unit), 1.0)
            for each, unit in zip(positions, units, strict=True)
        )
        return cls((east.copy(data=_unwrapped(east.values)), north), ("longitude", "latitude"), True)

    @property
    def stretch(self) -> float:
        """The length of a vertical unit, in horizontal ones."""
        if not self.geographic:
            return 1.0
        latitude = float(self.positions[1].min() + self.positions[1].max()) / 2
        return 1 / math.cos(math.radians(min(abs(latitude), 80)))

    @property
    def shape(self) -> float:
        """The height of the map over its width."""
        spans = [float(each.max() - each.min()) for each in self.positions]
        return spans[1] * self.stretch / spans[0] if len(spans) == 2 and min(spans) > 0 else 0.7


def axis_names(
    ds: xr.Dataset, space: Space, coords: Sequence[str] | None, dims: tuple[str, ...]
) -> tuple[str, ...]:
    """The variables to draw against, horizontal first. A graph has none of its own."""
    if coords is not None:
        if isinstance(coords, str) or len(coords) != 2:
            raise DataError(f"coords must name two variables, as in ('lon', 'lat'), not {coords!r}.")
        for name in coords:
            coordinates.require(ds, name, dims)
        return tuple(coords)
    return space.axes(ds, dims)


def numbered(ds: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """With each bare dimension among `names` numbered from 0, so that thinning moves no cell."""
    return ds.assign_coords({name: np.arange(ds.sizes[name]) for name in names if name not in ds.variables})


def first_layer(ds: xr.Dataset, names: Sequence[str], dims: Sequence[str]) -> dict[Hashable, slice]:
    """The selection that leaves only the dimensions along which `names` vary."""
    return {dim: slice(1) for dim in dims if not any(dim in ds[name].dims for name in names)}


def layer_name(ds: xr.Dataset, layer: dict[Hashable, slice]) -> str:
    """Such as ``" (year = 2020)"``, to follow a title. Empty unless there are other layers."""
    chosen = [f"{dim} = {ds.get_index(dim)[:1].astype(str)[0]}" for dim in layer if ds.sizes[dim] > 1]
    return f" ({', '.join(chosen)})" if chosen else ""


def thinning(ds: xr.Dataset, dims: Sequence[str]) -> dict[Hashable, slice]:
    """Even strides that leave at most `MOST_CELLS`, taken from the longest dimensions first."""
    strides = dict.fromkeys(dims, 1)

    def left(dim: str) -> int:
        return math.ceil(ds.sizes[dim] / strides[dim])

    while math.prod(map(left, dims)) > MOST_CELLS:
        strides[max(dims, key=left)] += 1
    return {dim: slice(None, None, stride) for dim, stride in strides.items()}


def flat(*arrays: xr.DataArray) -> list[Array]:
    """The arrays broadcast and flattened, where none is missing."""
    bare = xr.broadcast(*(xr.DataArray(each.values, dims=each.dims) for each in arrays))
    columns = [each.values.ravel() for each in bare]
    kept = np.all(
        [np.isfinite(each) if each.dtype.kind == "f" else pd.notna(each) for each in columns], axis=0
    )
    if not kept.any():
        raise DataError("There is nothing to draw: every cell lacks a coordinate or a covariate.")
    return [each[kept] for each in columns]


def _numeric(axis: xr.DataArray) -> xr.DataArray:
    """Labels that are not numbers, such as a grid's row letters, stand at their ranks."""
    if axis.dtype.kind in "iuf":
        return xr.DataArray(mask_missing(axis).values.astype(float), dims=axis.dims)
    ranks = pd.factorize(axis.values.ravel(), sort=True)[0].reshape(axis.shape)
    return xr.DataArray(np.where(ranks < 0, np.nan, ranks), dims=axis.dims)


def _unwrapped(longitude: Array) -> Array:
    """Cut at the widest gap, if that makes the map clearly narrower."""
    around = np.unique(longitude[np.isfinite(longitude)] % 360)
    if not len(around):
        return longitude
    gaps = np.diff(around, prepend=around[-1] - 360)
    if 360 - gaps.max() > 0.9 * (np.nanmax(longitude) - np.nanmin(longitude)):
        return longitude
    return longitude % 360 - 360 * (longitude % 360 >= around[gaps.argmax()])
