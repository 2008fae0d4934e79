"""Signs that a variable's attributes describe other values than the ones it now holds.

xarray keeps attributes through arithmetic, so a bound, a mark or a scale may be left over from before.
Nothing tells such an attribute for certain from one that the user has just set. It is therefore applied
alike in every block, and the user is warned when the values speak against it.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...errors import FitWarning
from ...numerics.rows import Array
from .marks import BOUNDS, PACKING, UNPACKED, Marks

# A block is judged on about this many of its values, so that judging costs little beside reading.
SAMPLE = 2048
# Products keep a handful of codes outside the valid range, for water, cloud and the like.
MOST_CODES = 16
# Unpacking in float32 moves a stored whole number by less than this.
WHOLE = 0.05
# Packed values that come within this fraction of zero suggest that zero is one of them.
NEAR_ZERO = 0.1


@dataclass(frozen=True)
class Watch:
    """Warns, once for each reason, when the blocks of a variable contradict its attributes."""

    name: str
    marks: Marks
    told: set[str] = field(default_factory=set, compare=False)

    def check(self, values: Array, marked: Array, outside: Array | None) -> None:
        """Judge one block, given the cells that equal a mark and those outside the valid range."""
        for reason, message in self._reasons(values, marked, outside):
            if reason not in self.told:
                # A worker's own warnings stay in its log, whereas distributed passes these to the client.
                warn = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
                warn(message, FitWarning, stacklevel=2)
                self.told.add(reason)

    def _reasons(self, values: Array, marked: Array, outside: Array | None) -> Iterator[tuple[str, str]]:
        marks = self.marks
        if outside is not None and "bounds" not in self.told:
            dropped = _thinned(values[outside & ~marked])
            if len(dropped) and not (marks.from_file and self._are_codes(dropped)):
                yield "bounds", self._dropped(dropped[0])
        if marks.from_file and not marks.zero_fill:
            return
        sample = _thinned(values)
        sample = sample[np.isfinite(sample) & ~_thinned(marked)]
        if not len(sample):
            return
        if marks.zero_fill:
            if self._zero_seems_data(sample) and (marked.any() or np.isnan(values).any()):
                yield "zeros", self._zeros()
            return
        if not _whole(sample):
            if marks.pending != UNPACKED:
                yield "packing", self._unpacked_twice()
            elif self._has_packed_bounds():
                yield "bounds", self._packing_lost()
        for value, key in marks.declared().items():
            if sample.min() < value < sample.max() and (values == value).any():
                yield key, self._amid(key, value)

    def _are_codes(self, dropped: Array) -> bool:
        step, shift = self.marks.applied
        distinct = np.unique(dropped[np.isfinite(dropped)]).astype(float)
        return len(distinct) <= MOST_CODES and _whole((distinct - shift) / step)

    def _has_packed_bounds(self) -> bool:
        """Whether the bounds have the 8 or 16 bits that files pack into, and that nobody types by hand."""
        kinds = (np.asarray(self.marks.attrs[key]).dtype for key in BOUNDS if key in self.marks.attrs)
        return any(kind.kind in "iu" and kind.itemsize <= 2 for kind in kinds)

    def _zero_seems_data(self, sample: Array) -> bool:
        marks = self.marks
        if marks.zero_is_data or not marks.packed or 0 in marks.explicit:
            return False
        step, shift = marks.applied
        stored = (sample - shift) / step
        # With an offset, the stored numbers start at 1 by design, wherever the values lie.
        plain = shift == 0 and marks.pending[1] == 0
        return bool(stored.min() < (NEAR_ZERO * stored.max() if plain else 0))

    def _stated(self, keys: tuple[str, ...]) -> tuple[str, str]:
        """Those of the attributes that the variable has, and the code that deletes them."""
        attrs = self.marks.attrs
        present = [key for key in keys if key in attrs]
        shown = " and ".join(f"{key}={np.asarray(attrs[key]).tolist()}" for key in present)
        return shown, "del " + ", ".join(f"ds[{self.name!r}].attrs[{key!r}]" for key in present)

    def _dropped(self, example: float) -> str:
        shown, deletion = self._stated(BOUNDS)
        return (
            f"{self.name!r} has values outside its {shown}, such as {example:.6g}, and they are treated as "
            "missing. The bounds may date from before the values were changed or unpacked, since xarray "
            f"keeps attributes through arithmetic. To keep those rows: {deletion}. If they are missing, set "
            "them to NaN with .where()."
        )

    def _packing_lost(self) -> str:
        shown, deletion = self._stated(BOUNDS)
        return (
            f"{self.name!r} holds fractions, but its {shown} is for stored integers, and xarray has dropped "
            "the encoding that relates the two. Invalid cells may be taken as data. Open the file with "
            f"pm.open_data, which converts the bounds, or mask those cells yourself and then: {deletion}."
        )

    def _unpacked_twice(self) -> str:
        shown, deletion = self._stated(PACKING)
        return (
            f"{self.name!r} holds fractions, so it may be unpacked already, but it still has {shown}, which "
            f"is applied to it. If it is unpacked: {deletion}."
        )

    def _amid(self, key: str, value: float) -> str:
        shown, deletion = self._stated((key,))
        return (
            f"{self.name!r} has values on both sides of its {shown}, and those equal to {value:g} are "
            "treated as missing. The mark may date from before the values were changed. To keep those rows: "
            f"{deletion}. If they are missing, set them to NaN with .where()."
        )

    def _zeros(self) -> str:
        return (
            f"{self.name!r} is packed in a zarr format 2 array with fill_value=0, so its stored zeros are "
            "treated as missing, but its other values come close to zero. If zeros are data, open the store "
            f"with xr.open_zarr(..., mask_and_scale=False) and then: del ds[{self.name!r}].attrs"
            "['_FillValue']. If they are missing, give the variable the attribute nodata=0."
        )


def _thinned(values: Array) -> Array:
    return values.flat[:: 1 + values.size // SAMPLE]


def _whole(values: Array) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) < WHOLE))
