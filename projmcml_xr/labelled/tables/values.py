"""Columns as users store them, reduced to two kinds: numbers and text."""

import datetime
import decimal
import functools
import hashlib
import numbers
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ...errors import DataError
from ...numerics.rows import Array

# From here on, float64 cannot tell neighbouring integers apart.
EXACT_INTEGERS = 2**53


def plain_values(variable: xr.Variable) -> Array:
    """A variable's values, with pandas' nullable, categorical and Arrow types as plain NumPy ones."""
    if not isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):
        return variable.values
    series = pd.Series(variable.data)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.rename_categories(categories(series.dtype))
    kind = series.dtype.kind
    if series.dtype.type is datetime.date:
        series = series.astype("timestamp[s][pyarrow]")
    if kind == "M" and series.dt.tz is not None:
        # NumPy's dates have no zone. Rows with one time share one object, which is then read only once.
        codes, distinct = pd.factorize(series, use_na_sentinel=False)
        return np.array(list(distinct), object)[codes].reshape(variable.shape)
    if series.dtype.type is decimal.Decimal:
        values = series.astype(object).to_numpy(na_value=np.nan).astype(float)
    elif not series.hasnans or kind in "mM":
        values = series.to_numpy()
    elif kind == "f" or (kind in "iu" and not (series.abs() >= EXACT_INTEGERS).any()):
        values = series.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = series.astype(object).to_numpy(na_value=None)
    return values.reshape(variable.shape)


def categories(dtype: pd.CategoricalDtype) -> list[str | int | float]:
    """A Categorical's levels in order, with labels such as the intervals of ``pd.cut`` as text."""
    return [each if isinstance(each, str | int | float) else str(each) for each in dtype.categories.tolist()]


def clean(name: str, values: Array) -> tuple[Array, Array | None]:
    """A column as numbers, booleans or ``str`` objects, and where it is missing (None if nowhere)."""
    kind = values.dtype.kind
    if kind in "biu":
        return values, None
    if kind == "f":
        missing = np.isnan(values)
    elif kind in "OSUT":
        values, missing = _clean_objects(name, values)
    else:
        raise unusable(name, str(values.dtype))
    return values, missing if missing.any() else None


def is_text(values: ArrayLike) -> bool:
    """Whether a cleaned column, or a constant, is text."""
    return np.asarray(values).dtype.kind in "OU"


def as_numbers(values: ArrayLike, name: str) -> Array:
    """Values in float64, where integers cannot overflow."""
    if is_text(values) and np.size(values):
        raise DataError(
            f"{name!r} holds text, such as {np.ravel(values)[:1].tolist()[0]!r}, where numbers are needed. "
            "Convert it with .astype(float), or use it as a factor in the fitted formula."
        )
    return np.asarray(values, dtype=np.float64)


def unusable(name: str, kind: str) -> DataError:
    """The error for a variable that holds neither numbers nor text."""
    if "time" in kind.lower() or "date" in kind.lower():
        return DataError(
            f"{name!r} holds dates or durations ({kind}), which have no unit as a covariate. "
            f"Make a number of it first, such as ds[{name!r}].dt.year or a duration divided by "
            "np.timedelta64(1, 'D')."
        )
    return DataError(f"{name!r} holds values of type {kind}. Convert it to real numbers or to text.")


def mixed(name: str) -> DataError:
    """The error for a variable that holds both numbers and text."""
    return DataError(f"{name!r} mixes text and numbers. Convert it with .astype(float) or .astype(str).")


def hash_sum(hashes: Array, columns: Iterable[Array] = ()) -> int:
    """The sum of the rows' hashes with further columns, modulo 2⁶⁴, which no order or grouping can change.

    Stored fits hold the result, so the mixing must never change.
    """
    state = functools.reduce(mixed_in, columns, hashes)
    return int((state ^ (state >> np.uint64(31))).sum())


def row_hashes(columns: list[Array], count: int) -> Array:
    """One 64-bit hash of each row."""
    return functools.reduce(mixed_in, columns, np.full(count, 0x9E3779B97F4A7C15, dtype=np.uint64))


def mixed_in(hashes: Array, column: Array) -> Array:
    """The rows' hashes with one more column."""
    state: Array = hashes ^ _bits(column)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        state ^= state >> np.uint64(31)
        state *= np.uint64(multiplier)
    return state


def _bits(column: Array) -> Array:
    if column.dtype.kind in "biuf":
        return np.add(column, 0.0, dtype=np.float64).view(np.uint64)  # adding zero turns -0.0 into 0.0
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    texts = (str(_plain(each)).encode(errors="replace") for each in distinct)
    return np.frombuffer(b"".join(hashlib.sha256(text).digest()[:8] for text in texts), dtype="<u8")[codes]


def _clean_objects(name: str, values: Array) -> tuple[Array, Array]:
    try:
        codes, distinct = pd.factorize(values.astype(object, copy=False))
    except TypeError:
        raise unusable(name, "list, dict or array") from None
    plain = [_plain(each) for each in distinct]
    present = [each for each in plain if each is not None]
    for each in present:
        if not isinstance(each, str | numbers.Real):
            raise unusable(name, type(each).__name__)
    texts = sum(isinstance(each, str) for each in present)
    if 0 < texts < len(present):
        raise mixed(name)
    # The code of None and NaN is -1, which picks the entry added at the end.
    missing = np.array([each is None for each in plain] + [True])
    filler = present[0] if present else 0.0
    filled = [filler if each is None else each for each in plain] + [filler]
    return np.array(filled, dtype=object if texts else None)[codes], missing[codes]


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _plain(value: object) -> object:
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, bytes):
        value = _decoded(value)
    return None if isinstance(value, str) and not value.strip() else value
