"""Checks of the plain arguments that several public functions take."""

import secrets
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataError
from .space.geometry import is_geodataframe, with_geometry, without_geometry
from .tables.frames import from_polars


def checked_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def checked_seed(seed: object, default: int | None = None) -> int:
    """The seed, or else the default, or else a new one."""
    if seed is None:
        return secrets.randbits(63) if default is None else default
    return checked_count("seed", seed, 0)


def checked_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def checked_count(name: str, count: object, least: int) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    return int(count)


def as_dataset(data: object, role: str) -> xr.Dataset:
    """A Dataset as it is, or a DataFrame as a Dataset with one element for each row, in the same order.

    The dimension is named as the frame's index, or "index", and the index is its coordinate, so that results
    align with the frame. A MultiIndex stays stacked, and its levels are variables. Names become text. Where
    the index and a column with other values share a name, the column keeps it. A GeoDataFrame's geometry
    becomes coordinates with a grid mapping.
    """
    if isinstance(data, xr.Dataset):
        return data
    data = from_polars(data)
    if is_geodataframe(data):
        return with_geometry(as_dataset(without_geometry(data), role), data.geometry)
    if not isinstance(data, pd.DataFrame):
        advice = " Use .to_dataset(name=...)." if isinstance(data, xr.DataArray) else ""
        raise DataError(
            f"{role} must be an xarray Dataset or a pandas DataFrame, or a polars one, not a "
            f"{type(data).__name__}.{advice}"
        )
    columns, index = _columns(data, role), data.index
    names = [None if name is None else _text(name) for name in index.names]
    for level, name in enumerate(names):
        if name in columns and columns[name].equals(pd.Series(index.get_level_values(level))):
            del columns[name]  # as set_index(drop=False) leaves it
    if isinstance(index, pd.MultiIndex):
        dim = _unused("index", [*columns, *names])
        levels: list[str] = []
        for level, name in enumerate(names):
            levels.append(_unused(name or f"{dim}_level_{level}", [*columns, *levels]))
        coords = xr.Coordinates.from_pandas_multiindex(index.set_names(levels), dim)
    else:
        dim = names[0] if names[0] and names[0] not in columns else _unused("index", columns)
        coords = xr.Coordinates({dim: index.rename(dim)})
    plain = pd.DataFrame(columns, index=pd.RangeIndex(len(index), name=dim), copy=False)
    return xr.Dataset.from_dataframe(plain).drop_vars(dim).assign_coords(coords)


def _columns(frame: pd.DataFrame, role: str) -> dict[str, pd.Series]:
    """Each column by its name as text, on a plain index."""
    columns: dict[str, pd.Series] = {}
    for label, labelled in frame.items():
        name, column = _text(label), pd.Series(labelled).reset_index(drop=True)
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense()
        if name in columns and not column.equals(columns[name]):
            raise DataError(f"{role} has two different columns called {name!r}. Rename or drop one.")
        columns[name] = column
    return columns


def _text(label: object) -> str:
    """A label as text, with the parts of a tuple joined by underscores."""
    return "_".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)


def _unused(name: str, taken: Collection[str | None]) -> str:
    while name in taken:
        name += "_"
    return name
