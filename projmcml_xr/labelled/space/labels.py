"""Labels of areas, as numbers or as text, and how two sets of them are matched."""

from collections.abc import Sequence

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError

# Labels as they were given: numbers, text or dates, of which some may be missing.
Labels = np.ndarray | Sequence[object]


def factorize(values: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Each value's code, −1 if it is missing or blank, and the int64, float64 or text label of each code."""
    codes, distinct = pd.factorize(values if isinstance(values, np.ndarray) else np.asarray(values, object))
    if pd.api.types.infer_dtype(distinct) in ("integer", "floating", "mixed-integer-float", "empty"):
        numbers = np.asarray(pd.to_numeric(distinct))
        whole = numbers.dtype.kind in "iu" or np.all((numbers == np.rint(numbers)) & (abs(numbers) < 2**53))
        return codes, numbers.astype(np.int64 if whole else float)
    if distinct.dtype.kind in "Mm":
        distinct = pd.Index(distinct)  # the same text at any resolution
    text = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in distinct]
    labels = np.char.strip(np.array(text, dtype=str))
    kept = labels != ""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes], labels[kept]


def distinct_labels(variable: xr.DataArray) -> np.ndarray:
    """The sorted labels that occur in a variable, read block by block if it is chunked."""
    if variable.chunks is None:
        return np.unique(factorize(variable.values.ravel())[1])
    blocks = dask.array.asarray(variable.data).to_delayed().ravel()
    parts = dask.compute(*map(dask.delayed(_distinct_values), blocks))
    return np.unique(factorize(np.concatenate(parts))[1])


def find(name: str, labels: np.ndarray, wanted: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """The position of each of `wanted` in the sorted `labels`, or −1.

    Text meets numbers by its value, so that "01005" is 1005, unless two texts have the same value.
    """
    if not len(wanted):
        return np.zeros(0, int)
    if labels.dtype.kind == "U" and wanted.dtype.kind != "U":
        numbers = _as_numbers(name, labels)
        order = np.argsort(numbers)[: np.count_nonzero(~np.isnan(numbers))]
        return np.append(order, -1)[find(name, numbers[order], wanted)]
    if wanted.dtype.kind == "U" and labels.dtype.kind != "U":
        wanted = _as_numbers(name, wanted)
    if not len(labels):
        return np.full(len(wanted), -1)
    position = np.searchsorted(labels, wanted - tolerance if tolerance else wanted).clip(max=len(labels) - 1)
    found = np.abs(labels[position] - wanted) <= tolerance if tolerance else labels[position] == wanted
    return np.where(found, position, -1)


def examples(labels: np.ndarray) -> str:
    """The first few labels, for a message."""
    return ", ".join(map(repr, labels[:5].tolist())) + ", ..." * (len(labels) > 5)


def _distinct_values(block: np.ndarray) -> np.ndarray:
    return pd.unique(block.ravel())


def _as_numbers(name: str, text: np.ndarray) -> np.ndarray:
    """The value of each text, NaN where it has none that float64 holds exactly."""
    distinct, codes = np.unique(text, return_inverse=True)
    numbers = np.array(pd.to_numeric(distinct.astype(object), errors="coerce"), dtype=float)
    numbers[np.abs(numbers) >= 2**53] = np.nan
    clash = pd.Index(numbers).duplicated(keep=False) & ~np.isnan(numbers)
    if clash.any():
        raise DataError(
            f"Labels of {name!r} are text on one side and numbers on the other, and {clash.sum():,} of them "
            f"({examples(distinct[clash])}) stand for the same numbers. Use text on both sides."
        )
    return numbers[codes]
