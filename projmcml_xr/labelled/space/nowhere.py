"""Rows of a model without a field, which have no place."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ...errors import DataError
from ..tables.faults import listed


@dataclass(frozen=True)
class Nowhere:
    """What ``spatial=False`` settles to. Each row is a site of its own, numbered by its position."""

    variables: ClassVar[tuple[str, ...]] = ()
    restricted: ClassVar[bool] = False
    notes: ClassVar[tuple[str, ...]] = ()
    description: ClassVar[str] = "No field"

    def prepare(self, ds: xr.Dataset) -> xr.Dataset:
        """`ds` as it is, since no coordinate is read."""
        return ds

    def to_json(self) -> dict[str, Any]:
        """Plain JSON."""
        return {"kind": "nowhere"}


def blank_cells(ds: xr.Dataset, response: tuple[str, ...]) -> xr.Variable:
    """A blank variable over the cells to predict, for a model that reads nothing with a dimension.

    They are the response's cells if `ds` has it, and otherwise those that its variables share. The blank is
    lazy if they are.
    """
    found = [ds.variables[name] for name in response if name in ds.variables]
    found = found or [ds.variables[name] for name in ds.data_vars if ds.variables[name].ndim]
    widest = max(found, key=lambda variable: variable.ndim, default=None)
    dims = tuple(ds.sizes) if widest is None else widest.dims
    if not dims or any(not set(each.dims) <= set(dims) for each in found):
        shapes = listed(dict.fromkeys(each.dims for each in found)) if dims else "no dimension"
        raise DataError(
            "The model has no field and reads no variable with a dimension, so it predicts on the dimensions "
            f"of the new data. Those must be one set, but its variables lie on {shapes}. "
            "Pass a Dataset with one variable on the cells that you want, as in new[['name']]."
        )
    if widest is not None and widest.chunks is not None:
        return xr.Variable(dims, np.zeros_like(widest.data, dtype=bool))
    return xr.Variable(dims, np.broadcast_to(False, [ds.sizes[dim] for dim in dims]))
