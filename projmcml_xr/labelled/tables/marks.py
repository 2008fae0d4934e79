"""What a variable's attributes and encoding say about its packing and its missing values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

DECLARED = ("_FillValue", "missing_value", "nodata", "nodatavals")
BOUNDS = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset")
UNPACKED = (1.0, 0.0)

# What netCDF leaves in cells that were never written. Bytes have no such value.
FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "int16": -(2**15) + 1,
    "int32": -(2**31) + 1,
    "int64": -(2**63) + 2,
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
}
# Zarr format 3 makes every array name a fill value, and leaves out the chunks that hold nothing else. One
# that could be a count, a class or a percentage is therefore data, except for the customary code 99.
_ORDINARY_FILLS = (0, 100)
_CUSTOMARY_CODE = 99


@dataclass(frozen=True)
class Marks:
    """The metadata of one numeric variable, whether or not xarray has decoded it.

    Decoding moves the packing and ``_FillValue`` from `attrs` to `encoding`. Arithmetic and ``where`` then
    keep `attrs` and drop `encoding`.
    """

    dtype: np.dtype
    attrs: Mapping[Any, Any]
    encoding: Mapping[Any, Any]

    @property
    def from_file(self) -> bool:
        """Whether the variable still has the encoding that it was read with."""
        return "dtype" in self.encoding

    @property
    def stored(self) -> np.dtype:
        """The type that the file holds."""
        return np.dtype(self.encoding.get("dtype", self.dtype))

    @property
    def unsigned(self) -> bool:
        """Whether signed integers stand for unsigned ones, as they must in netCDF 3."""
        stated = self.attrs.get("_Unsigned", self.encoding.get("_Unsigned"))
        return self.stored.kind == "i" and str(stated).lower() == "true"

    @property
    def applied(self) -> tuple[float, float]:
        """The scale and the offset that xarray has applied."""
        return _packing(self.encoding)

    @property
    def pending(self) -> tuple[float, float]:
        """The scale and the offset that are still to be applied."""
        return _packing(self.attrs)

    @property
    def packed(self) -> bool:
        """Whether the stored numbers differ from the values that they stand for."""
        return self.applied != UNPACKED or self.pending != UNPACKED

    @property
    def slack(self) -> float:
        """Half the gap between values that xarray has unpacked from integers."""
        return abs(self.applied[0]) / 2 if self.stored.kind in "iu" and self.applied != UNPACKED else 0.0

    @property
    def zero_fill(self) -> bool:
        """Whether this is a zarr format 2 array with the fill value 0, which is that format's default."""
        format_2 = "compressors" in self.encoding and "serializer" not in self.encoding
        return format_2 and numbers(self.attrs.get("_FillValue", self.encoding.get("_FillValue"))) == [0]

    @property
    def explicit(self) -> list[float]:
        """The marks other than ``_FillValue``, which no format sets by default."""
        stated = {**self.encoding, **self.attrs}
        return [value for key in DECLARED[1:] for value in numbers(stated.get(key))]

    @property
    def zero_is_data(self) -> bool:
        """Whether a `zero_fill` says nothing of gaps. In a packed array with no other mark, it does."""
        return self.zero_fill and (0 not in self.explicit if self.explicit else not self.packed)

    def declared(self) -> dict[float, str]:
        """The stored values that attributes mark as missing, each with its attribute."""
        keys = DECLARED[1:] if self.zero_is_data else DECLARED
        return {value: key for key in keys for value in self._as_stored(key)}

    def zarr_fill(self) -> list[float]:
        """The fill value of a zarr format 3 array, if it stands for cells that were never written."""
        low, high = _ORDINARY_FILLS
        fills = numbers(self.encoding.get("fill_value"))
        return [fill for fill in fills if fill == _CUSTOMARY_CODE or not low <= fill <= high]

    def netcdf_fill(self) -> list[float]:
        """The default fill of netCDF integers, if the variable declares no fill value of its own."""
        netcdf = "original_shape" in self.encoding and self.stored.name in _INTEGER_FILLS
        own = "_FillValue" in self.attrs or self.encoding.get("_FillValue") is not None
        return [_INTEGER_FILLS[self.stored.name]] if netcdf and not own and not self.unsigned else []

    def bounds(self) -> tuple[float, float]:
        """The valid range, in the units that the array has now, with room for the rounding of packing."""
        ends, least, most = (self._as_stored(key) for key in BOUNDS)
        if len(ends) != 2:
            ends = [least[0] if least else -np.inf, most[0] if most else np.inf]
        slack = self.slack
        # Bounds are in stored units, except that float bounds on packed integers are in unpacked ones.
        if self.stored.kind in "iu" and any(self._is_float(key) for key in BOUNDS):
            scale, offset = self.pending
            ends = [(end - offset) / scale for end in ends]
            slack = slack if self.pending == UNPACKED else 0.5
        else:
            step, shift = self.applied
            ends = [end * step + shift for end in ends]
        return min(ends) - slack, max(ends) + slack

    def _is_float(self, key: str) -> bool:
        return key in self.attrs and np.asarray(self.attrs[key]).dtype.kind == "f"

    def _as_stored(self, key: str) -> list[float]:
        """An attribute's numbers, as the stored type would hold them."""
        values, stored = numbers(self.attrs.get(key)), self.stored
        if self.unsigned and not (key in BOUNDS and self.packed and self._is_float(key)):
            return [value % 256**stored.itemsize for value in values]
        with np.errstate(over="ignore"):
            return [float(stored.type(value)) for value in values] if stored.kind == "f" else values


def numbers(attribute: object) -> list[float]:
    """The numbers in an attribute, which may be a scalar, a sequence or text. NaN is left out."""
    items = (
        attribute.replace(",", " ").split() if isinstance(attribute, str) else np.ravel(np.array(attribute))
    )
    found = []
    for item in items:
        try:
            found.append(float(item))
        except (TypeError, ValueError):
            continue
    return [number for number in found if not np.isnan(number)]


def _packing(source: Mapping[Any, Any]) -> tuple[float, float]:
    return [*numbers(source.get("scale_factor")), 1.0][0], [*numbers(source.get("add_offset")), 0.0][0]
