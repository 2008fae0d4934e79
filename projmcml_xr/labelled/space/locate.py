"""Settle a spatial specification against a Dataset, or read one back. Without a field, rows have no place."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import xarray as xr

from ...errors import DataError
from ..tables.faults import listed
from .areas import Areas
from .coordinates import GEOMETRY_AXES, gis_axes, horizontal
from .points import Points
from .spatial import Lattice, Matern
from .systems import System

# Coordinates that all lie this many ranges from a covariate's training values are not that covariate.
FAR_BEYOND = 10


@dataclass(frozen=True)
class Nowhere:
    """What ``spatial=False`` settles to. Each row is a site of its own, numbered by its position."""

    variables: ClassVar[tuple[str, ...]] = ()

    def prepare(self, ds: xr.Dataset) -> xr.Dataset:
        """`ds` as it is, since no coordinate is read."""
        return ds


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


Locator: TypeAlias = Points | Areas | Nowhere


def locate(ds: xr.Dataset, field: Matern | Lattice, dims: tuple[str, ...]) -> Points | Areas:
    """What turns rows of `ds`, and of new data, into sites. `dims` are the response's dimensions."""
    return (
        Areas.from_dataset(ds, field, dims)
        if isinstance(field, Lattice)
        else Points.from_dataset(ds, field, dims)
    )


def system_of(ds: xr.Dataset, locator: Locator) -> System | None:
    """The coordinate reference system that a fit keeps: that of its points, or else the data's own."""
    if isinstance(locator, Points):
        return locator.crs
    return System.of(ds, gis_axes(ds) or horizontal(ds, list(map(str, ds.coords))))


def check_covariates(
    ds: xr.Dataset, names: Iterable[str], located: Collection[str], spans: Mapping[str, tuple[float, ...]]
) -> None:
    """Refuse to read a geometry's or a raster's x or y in place of another variable with that name.

    Parameters
    ----------
    names : iterable of str
        What the formula reads.
    located : collection of str
        The variables that placed the training rows. If those were a geometry's, the answer is certain.
    spans : mapping
        The least and the greatest training value of each covariate, which decide it otherwise.
    """
    for name in sorted(set(names) & set(gis_axes(ds)) - set(located)):
        is_other = GEOMETRY_AXES[0][0] in located
        if not is_other and name in spans:
            least, greatest = spans[name][:2]
            margin = FAR_BEYOND * (greatest - least)
            is_other = bool(ds[name].min() > greatest + margin or ds[name].max() < least - margin)
        if is_other:
            raise DataError(
                f"The model reads a variable {name!r}, but this data's {name!r} is a coordinate of its "
                f"geometry or its cells. Add the column {name!r}, or for a raster, fit again with that "
                "variable renamed."
            )


def locator_from_json(stored: Mapping[str, Any]) -> Points | Areas:
    """The inverse of a locator's `to_json`."""
    kind = stored.get("kind")
    if kind not in ("points", "areas"):
        raise DataError(f"The stored fit has an unknown spatial structure, {kind!r}. Upgrade projmcml-xr.")
    try:
        return Points.from_json(stored) if kind == "points" else Areas.from_json(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"The stored fit's spatial structure is damaged ({error!r}). Fit it again.") from None
