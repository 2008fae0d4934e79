"""Settle a spatial specification against a Dataset, or read a settled one back."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ...errors import DataError
from .areas import Areas
from .nowhere import Nowhere
from .points import Points
from .spatial import Lattice, Matern

Locator: TypeAlias = Points | Areas | Nowhere


def locate(ds: xr.Dataset, spatial: Matern | Lattice | bool | None, dims: tuple[str, ...]) -> Locator:
    """What turns rows of `ds`, and of new data, into sites. `dims` are the response's dimensions."""
    if isinstance(spatial, bool | np.bool_):
        return Points.from_dataset(ds, Matern(), dims) if spatial else Nowhere()
    if isinstance(spatial, Lattice):
        return Areas.from_dataset(ds, spatial, dims)
    if spatial is None or isinstance(spatial, Matern):
        return Points.from_dataset(ds, spatial or Matern(), dims)
    raise DataError(
        "spatial must be a Matern or a Lattice, such as Matern('x', 'y'), or False for no field, "
        f"not a {type(spatial).__name__}."
    )


def locator_from_json(stored: Mapping[str, Any]) -> Locator:
    """The inverse of a locator's `to_json`."""
    kind = stored.get("kind")
    if kind == "nowhere":
        return Nowhere()
    if kind not in ("points", "areas"):
        raise DataError(f"The stored fit has an unknown spatial structure, {kind!r}. Upgrade projmcml-xr.")
    try:
        return Points.from_json(stored) if kind == "points" else Areas.from_json(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"The stored fit's spatial structure is damaged ({error!r}). Fit it again.") from None
