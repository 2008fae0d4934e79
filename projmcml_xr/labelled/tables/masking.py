"""Every mark that files use for a missing value, turned into NaN."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError

_DECLARED = ("_FillValue", "missing_value", "nodata", "nodatavals")
_BOUNDS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")

# What netCDF leaves in cells that were never written. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "int16": -(2**15) + 1,
    "int32": -(2**31) + 1,
    "int64": -(2**63) + 2,
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
}


def mask_missing(array: xr.DataArray) -> xr.DataArray:
    """Return `array` unpacked, with NaN wherever its attributes or its storage mark a cell as missing.

    Dask data stays lazy. Integers become float64 when they could hold a mark, whether or not they do.
    The attributes that were applied are removed, so that a second call changes nothing.

    Raises
    ------
    DataError
        If xarray has read the zeros of a zarr format 2 array as NaN; for dask data, on computing.
    """
    if array.dtype.kind not in "iuf":
        return array
    rule = _rule(array)
    if rule is None:
        return array
    data = array.data
    if array.chunks is None:
        data = rule.apply(np.asarray(data))
    else:
        data = data.map_blocks(rule.apply, meta=np.empty((0,) * array.ndim, rule.dtype))
    applied = (*_DECLARED, *_BOUNDS, *_PACKING, "_Unsigned")
    attrs = {key: value for key, value in array.attrs.items() if key not in applied}
    masked = xr.DataArray(data, coords=array.coords, dims=array.dims, name=array.name, attrs=attrs)
    masked.encoding = {
        key: array.encoding[key] for key in ("grid_mapping", "source") if key in array.encoding
    }
    return masked


@dataclass(frozen=True)
class _Rule:
    """Which values are missing, in the units that the array has now, and how to unpack the rest."""

    name: str
    dtype: np.dtype
    unsigned: bool
    marks: tuple[tuple[float, float], ...]
    lower: float
    upper: float
    scale: float
    offset: float
    zeros_lost: bool

    def apply(self, block: np.ndarray) -> np.ndarray:
        if self.zeros_lost and np.isnan(block).any():
            raise DataError(
                f"{self.name!r} comes from a zarr format 2 array with fill_value=0, so xarray has read its "
                "zeros as missing. Open the store with pm.open_data, which keeps them."
            )
        if self.unsigned:
            block = block.astype(f"u{block.dtype.itemsize}")
        values = block.astype(self.dtype, copy=False)
        missing = np.zeros(values.shape, bool)
        # A float64 bound next to float32 values would promote, or overflow, every cell.
        with np.errstate(over="ignore"):
            cast = self.dtype.type
            for low, high in self.marks:
                missing |= (
                    values == cast(low) if low == high else (values >= cast(low)) & (values <= cast(high))
                )
            if self.lower > -np.inf:
                missing |= values < cast(self.lower)
            if self.upper < np.inf:
                missing |= values > cast(self.upper)
        if missing.any():
            values = np.where(missing, np.nan, values)
        if (self.scale, self.offset) != (1, 0):
            values = np.asarray(values * self.scale + self.offset)
        return values


def _rule(array: xr.DataArray) -> _Rule | None:
    """Read the marks from attributes and encoding; None if there is nothing to do."""
    attrs, encoding = array.attrs, array.encoding
    stored = np.dtype(encoding.get("dtype", array.dtype))
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned", encoding.get("_Unsigned"))).lower() == "true"

    # Marks are in stored units. Where xarray has unpacked the values, the marks must follow them.
    step, shift = _packing(encoding)
    slack = abs(step) / 2 if stored.kind in "iu" and (step, shift) != (1, 0) else 0.0

    # Zarr format 2 gives every array a fill value, 0 unless told otherwise, which says nothing of gaps.
    zarr2 = "compressors" in encoding and "serializer" not in encoding
    keys = _DECLARED[1:] if zarr2 and _numbers(attrs.get("_FillValue")) == [0] else _DECLARED
    values = {value for key in keys for value in _declared(attrs.get(key), stored, unsigned)}
    if stored.name in _INTEGER_FILLS and _uses_default_fill(array) and not unsigned:
        values.add(_INTEGER_FILLS[stored.name])
    marks = [(value * step + shift - slack, value * step + shift + slack) for value in sorted(values)]
    if stored.kind == "f" and array.dtype.kind == "f" and array.dtype.itemsize >= 4:
        low, high = sorted(_FLOAT_FILL * step * factor for factor in (1 - 1e-6, 1 + 1e-6))
        marks.append((low, high))

    scale, offset = _packing(attrs)
    bounds, slack = _bounds(array, stored, unsigned, slack)
    lower, upper = sorted(bounds)

    unpack = (scale, offset) != (1, 0)
    if not (marks or unpack or unsigned or np.isfinite(bounds).any() or array.dtype.kind == "f"):
        return None
    return _Rule(
        name=str(array.name),
        dtype=array.dtype.newbyteorder("=") if array.dtype.kind == "f" and not unpack else np.dtype(float),
        unsigned=unsigned and array.dtype.kind == "i",
        marks=tuple(marks),
        lower=lower - slack,
        upper=upper + slack,
        scale=scale,
        offset=offset,
        zeros_lost=zarr2 and _numbers(encoding.get("_FillValue")) == [0],
    )


def _declared(attribute: object, stored: np.dtype, unsigned: bool) -> list[float]:
    """An attribute's numbers, as the stored type would hold them."""
    values = _numbers(attribute)
    if unsigned:
        return [value % 256**stored.itemsize for value in values]
    with np.errstate(over="ignore"):
        return [float(stored.type(value)) for value in values] if stored.kind == "f" else values


def _bounds(array: xr.DataArray, stored: np.dtype, unsigned: bool, slack: float) -> tuple[list[float], float]:
    """The two ends of the valid range, in the units that the array has now, and the slack to allow them."""
    attrs = array.attrs
    bounds, least, most = (_declared(attrs.get(key), stored, unsigned) for key in _BOUNDS)
    if len(bounds) != 2:
        bounds = [least[0] if least else -np.inf, most[0] if most else np.inf]
    # Bounds are in stored units, except that float bounds on packed integers are in unpacked ones.
    floats = (np.asarray(attrs[key]).dtype.kind == "f" for key in _BOUNDS if key in attrs)
    if stored.kind in "iu" and any(floats):
        scale, offset = _packing(attrs)
        return [(bound - offset) / scale for bound in bounds], 0.5 if (scale, offset) != (1, 0) else slack
    step, shift = _packing(array.encoding)
    return [bound * step + shift for bound in bounds], slack


def _uses_default_fill(array: xr.DataArray) -> bool:
    """Whether the array was read from netCDF and declares no fill value of its own."""
    netcdf = "original_shape" in array.encoding
    return netcdf and "_FillValue" not in array.attrs and array.encoding.get("_FillValue") is None


def _packing(source: dict[Any, Any]) -> tuple[float, float]:
    """The scale and the offset that attributes or an encoding state; 1 and 0 by default."""
    return [*_numbers(source.get("scale_factor")), 1.0][0], [*_numbers(source.get("add_offset")), 0.0][0]


def _numbers(attribute: object) -> list[float]:
    """The numbers in an attribute, which may be a scalar, a sequence or text. NaN is left out."""
    items = (
        attribute.replace(",", " ").split() if isinstance(attribute, str) else np.ravel(np.array(attribute))
    )
    numbers = []
    for item in items:
        try:
            numbers.append(float(item))
        except (TypeError, ValueError):
            continue
    return [number for number in numbers if not np.isnan(number)]
