"""Frames of polars as those of pandas. Only a polars frame needs polars, and none needs pyarrow."""

import sys
from typing import TYPE_CHECKING, TypeGuard, TypeVar

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import polars as pl

T = TypeVar("T")


def is_polars(data: object) -> TypeGuard["pl.DataFrame | pl.LazyFrame"]:
    """Whether `data` is a polars frame, eager or lazy."""
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(data, polars.DataFrame | polars.LazyFrame)


def collected(data: T) -> "T | pl.DataFrame":
    """A lazy polars frame's rows, whose order may differ each time. Anything else is returned as it is."""
    return data.lazy().collect() if is_polars(data) else data


def from_polars(data: T) -> T | pd.DataFrame:
    """A polars frame as a pandas one. Anything else is returned as it is."""
    if not is_polars(data):
        return data
    frame = data.lazy().collect()
    return pd.DataFrame({column.name: _column(column) for column in frame})


def _column(column: "pl.Series") -> np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray:
    import polars

    dtype = column.dtype
    if isinstance(dtype, polars.Enum):  # whose levels have an order. A Categorical's are sorted, as text is.
        return pd.Categorical(column.to_numpy(), dtype.categories.to_list())
    if isinstance(dtype, polars.Datetime) and dtype.time_zone:
        return pd.to_datetime(column.to_numpy(), utc=True).tz_convert(dtype.time_zone)
    if dtype.is_decimal() or dtype == polars.Null:
        return column.cast(polars.Float64).to_numpy()
    if dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    # NumPy has no gaps in whole numbers or booleans, nor the 128 bits that a sum may have.
    if (dtype.is_integer() or dtype == polars.Boolean) and (column.null_count() or "128" in str(dtype)):
        return pd.array(column.to_list())
    return column.to_numpy()
