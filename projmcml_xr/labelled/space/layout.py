"""How a map lies: its rows and columns last, on axes that say what they are, as GDAL and CF expect."""

from collections.abc import Hashable, Mapping

import xarray as xr

from . import coordinates
from .locate import Locator, Points
from .units import metres

_GEOGRAPHIC = (
    {"axis": "X", "standard_name": "longitude", "units": "degrees_east"},
    {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"},
)
# CF's unit strings are those of UDUNITS, which knows all the other lengths by the names that they have here.
_CF_UNITS = {"us_ft": "US_survey_foot"}


def plane(ds: xr.Dataset, locator: Locator) -> tuple[Hashable, ...]:
    """The dimensions of a raster's rows and of its columns; none if the data is no raster."""
    if axes := coordinates.horizontal(ds, list(map(str, ds.dims))):
        return axes[::-1]
    names = [name for name in locator.variables[:2] if name in ds.variables or name in ds.dims]
    # Points are named across and then up, whereas a lattice is named by row and then by column.
    names = names[::-1] if isinstance(locator, Points) else names
    dims = tuple(dict.fromkeys(dim for name in names for dim in ds[name].dims))
    if len(dims) != 2:
        return ()
    raster = next((each.dims for each in ds.variables.values() if set(dims) <= set(each.dims)), dims)
    return tuple(dim for dim in raster if dim in dims)


def with_described_axes(
    coords: Mapping[Hashable, xr.Variable], mapping: str, assumed: Mapping[str, str | None]
) -> dict[Hashable, xr.Variable]:
    """The coordinates of an output that has a grid mapping, with any of CF's attributes that its axes lack.

    An axis that states no units has those that are `assumed` for it, or else the mapping's.
    """
    labels = xr.Dataset({name: ((), 0, each.attrs) for name, each in coords.items()})
    labels[mapping].attrs["grid_mapping"] = mapping
    spanning = [str(name) for name, each in coords.items() if each.dims == (name,)]
    axes = coordinates.geometry_axes(labels) or coordinates.horizontal(labels, spanning)
    geographic = coordinates.detect_geographic(labels, axes)
    described = dict(coords)
    for name, letter, on_globe in zip(axes, "xy", _GEOGRAPHIC, strict=False):
        attrs = on_globe if geographic else {"axis": letter.upper()}
        units = assumed.get(name) or coordinates.units_of(labels, name)
        if not geographic and units and metres(units):
            attrs |= {
                "standard_name": f"projection_{letter}_coordinate",
                "units": _CF_UNITS.get(units, units),
            }
        described[name] = coords[name].copy(deep=False)
        described[name].attrs = attrs | coords[name].attrs
    return described
