"""Every mark that files use for a missing value, turned into NaN."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...errors import DataError
from .marks import BOUNDS, DECLARED, FLOAT_FILL, PACKING, UNPACKED, Marks
from .staleness import Watch
from .values import plain_values


def mask_missing(array: xr.DataArray, *, warn: bool = False) -> xr.DataArray:
    """Return `array` unpacked, with NaN wherever its attributes or its storage mark a cell as missing.

    Dask data stays lazy. Integers become float64 when they could hold a mark, whether or not they do.
    Nullable numbers become NumPy's. The attributes that were applied are removed, so that a second call
    changes nothing. With `warn`, attributes that the values contradict bring a `FitWarning`.

    Raises
    ------
    DataError
        If xarray has read the zeros of a zarr format 2 array as NaN; for dask data, on computing.
    """
    if array.dtype.kind not in "iuf":
        return array
    if not isinstance(array.dtype, np.dtype):
        plain = xr.DataArray(plain_values(array.variable), array.coords, array.dims, array.name, array.attrs)
        plain.encoding = array.encoding
        return mask_missing(plain, warn=warn)
    mask = Mask.of(str(array.name), Marks(array.dtype, array.attrs, array.encoding), warn=warn)
    if mask is None:
        return array
    data = array.data
    if array.chunks is None:
        data = mask.apply(np.asarray(data))
    else:
        data = data.map_blocks(mask.apply, meta=np.empty((0,) * array.ndim, mask.dtype))
    applied = (*DECLARED, *BOUNDS, *PACKING, "_Unsigned")
    attrs = {key: value for key, value in array.attrs.items() if key not in applied}
    masked = xr.DataArray(data, coords=array.coords, dims=array.dims, name=array.name, attrs=attrs)
    masked.encoding = {
        key: array.encoding[key] for key in ("grid_mapping", "source") if key in array.encoding
    }
    return masked


@dataclass(frozen=True)
class Mask:
    """Which values are missing, in the units that the array has now, and how to unpack the rest."""

    name: str
    dtype: np.dtype
    unsigned: bool
    gaps: tuple[tuple[float, float], ...]
    bounds: tuple[float, float]
    packing: tuple[float, float]
    zeros_lost: bool
    watch: Watch | None

    @staticmethod
    def of(name: str, marks: Marks, *, warn: bool) -> "Mask | None":
        """The mask of a numeric variable; None for integers that nothing can mark."""
        dtype, (step, shift), slack = marks.dtype, marks.applied, marks.slack
        # Marks are in stored units. Where xarray has unpacked the values, the marks must follow them.
        values = sorted({*marks.declared(), *marks.netcdf_fill(), *marks.zarr_fill()})
        gaps = [(value * step + shift - slack, value * step + shift + slack) for value in values]
        if marks.stored.kind == "f" and dtype.kind == "f" and dtype.itemsize >= 4:
            low, high = sorted(FLOAT_FILL * step * factor for factor in (1 - 1e-6, 1 + 1e-6))
            gaps.append((low, high))
        bounds, unpack = marks.bounds(), marks.pending != UNPACKED
        if not (gaps or unpack or marks.unsigned or np.isfinite(bounds).any() or dtype.kind == "f"):
            return None
        stated = marks.zero_fill or any(key in marks.attrs for key in (*DECLARED, *BOUNDS, *PACKING))
        return Mask(
            name=name,
            dtype=dtype.newbyteorder("=") if dtype.kind == "f" and not unpack else np.dtype(float),
            unsigned=marks.unsigned and dtype.kind == "i",
            gaps=tuple(gaps),
            bounds=bounds,
            packing=marks.pending,
            zeros_lost=marks.zero_is_data and "_FillValue" not in marks.attrs,
            watch=Watch(name, marks) if warn and stated else None,
        )

    def apply(self, block: np.ndarray) -> np.ndarray:
        """One block, unpacked and with NaN where it is missing."""
        if self.zeros_lost and np.isnan(block).any():
            raise DataError(
                f"{self.name!r} comes from a zarr format 2 array with fill_value=0, so xarray has read its "
                "zeros as missing. Open the store with pm.open_data, which keeps them."
            )
        if self.unsigned:
            block = block.astype(f"u{block.dtype.itemsize}")
        values = block.astype(self.dtype, copy=False)
        missing, outside = np.zeros(values.shape, bool), None
        # A float64 bound next to float32 values would promote, or overflow, every cell.
        with np.errstate(over="ignore"):
            cast = self.dtype.type
            for low, high in self.gaps:
                missing |= (
                    values == cast(low) if low == high else (values >= cast(low)) & (values <= cast(high))
                )
            if np.isfinite(self.bounds).any():
                outside = (values < cast(self.bounds[0])) | (values > cast(self.bounds[1]))
        if self.watch is not None:
            self.watch.check(values, missing, outside)
        if outside is not None:
            missing |= outside
        if missing.any():
            values = np.where(missing, np.nan, values)
        if self.packing != UNPACKED:
            values = np.asarray(values * self.packing[0] + self.packing[1])
        return values
