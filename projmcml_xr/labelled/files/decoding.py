"""The CF conventions, applied so that what marks a missing cell survives arithmetic and ``where``.

xarray masks ``_FillValue`` and ``missing_value`` alone. Any other mark would stay among the values, and be
lost in the first calculation. Bounds would stay in stored units, which only the encoding explains.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..tables.marks import BOUNDS, PACKING, Marks

# Restated bounds lie this many packing steps beyond the last valid value: clear of that value's rounding,
# and still short of the next value when half a step is allowed on top.
MARGIN = 0.25


def decode(raw: xr.Dataset) -> xr.Dataset:
    """Decode a Dataset that was opened with ``decode_cf=False``, and whose attributes may be changed."""
    restored = {
        name: _restate(variable, is_axis=name in raw.dims)
        for name, variable in raw.variables.items()
        if variable.dtype.kind in "iuf"
    }
    with warnings.catch_warnings():
        # These report what was decoded, such as two fill values at once, and call for no action.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            # Durations stay numbers, for an exposure is often in seconds or days.
            ds = xr.decode_cf(raw, decode_timedelta=False)
        except ValueError:  # such as "months since", which has no fixed length
            ds = xr.decode_cf(raw, decode_timedelta=False, decode_times=False)
    for name, changes in restored.items():
        encoding = ds.variables[name].encoding
        for key, value in changes.items():
            encoding.pop(key, None)
            encoding |= {} if value is None else {key: value}
    return ds


def _restate(variable: xr.Variable, is_axis: bool) -> dict[str, Any]:
    """Prepare a variable's attributes. Returns what its encoding needs afterwards; None deletes a key."""
    marks = Marks(variable.dtype, dict(variable.attrs), dict(variable.encoding))
    attrs, changes = variable.attrs, dict[str, Any]()
    if marks.zero_is_data:
        del attrs["_FillValue"]
    if marks.packed and np.isfinite(marks.bounds()).any():
        for key in BOUNDS:
            attrs.pop(key, None)
        attrs |= _unpacked_bounds(marks)
        if marks.stored.kind == "f":  # whose bounds would be taken to be in stored units again
            changes |= dict.fromkeys(PACKING)
    if not is_axis and not marks.unsigned and (unknown := _unknown_to_xarray(marks)):
        known = [value for value, key in marks.declared().items() if key == "missing_value"]
        attrs["missing_value"] = np.array([*unknown, *_representable(known, marks.stored)], marks.stored)
        for key in "nodata", "nodatavals":
            attrs.pop(key, None)
        # xarray writes one mark only. A zero is kept by name, since a zarr format 2 fill of 0 says nothing.
        first = attrs["missing_value"][0]
        changes["missing_value"] = first if attrs.get("_FillValue", first) == first else None
    return changes


def _unknown_to_xarray(marks: Marks) -> list[float]:
    values = [value for value, key in marks.declared().items() if key.startswith("nodata")]
    # Any netCDF integer might hold the default fill, so masking it would leave no integers at all.
    values += [*marks.zarr_fill(), *(marks.netcdf_fill() if marks.packed else ())]
    return _representable(values, marks.stored)


def _representable(values: list[float], dtype: np.dtype) -> list[float]:
    if dtype.kind == "f":
        return values
    limits = np.iinfo(dtype)
    return [value for value in values if limits.min <= value <= limits.max and value == int(value)]


def _unpacked_bounds(marks: Marks) -> dict[str, Any]:
    lower, upper = marks.bounds()
    if marks.stored.kind in "iu":
        lower, upper = np.ceil(lower) - MARGIN, np.floor(upper) + MARGIN
    scale, offset = marks.pending
    lower, upper = sorted(float(end * scale + offset) for end in (lower, upper))
    if np.isfinite([lower, upper]).all():
        return {"valid_range": np.array([lower, upper])}
    return {"valid_min": lower} if np.isfinite(lower) else {"valid_max": upper}
