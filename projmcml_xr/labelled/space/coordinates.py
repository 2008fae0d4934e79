"""What a Dataset says about its coordinates: which they are, their units and their reference system."""

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from difflib import get_close_matches

import numpy as np
import xarray as xr

from ...errors import DataError
from ..tables.masking import mask_missing
from .references import Reference, read_mapping
from .units import metres, spelled

# What a GeoDataFrame's geometry becomes: the variable that keeps its shapes, the names that its coordinates
# may take, and the attribute that tells them from a table's own columns.
GEOMETRY = "geometry"
GEOMETRY_AXES = (("geometry_x", "geometry_y"), ("x", "y"))
DERIVED = "from_geometry"

# Where rioxarray puts the places of a rotated raster's cells.
_ROTATED_AXES = ("xc", "yc")

# For each role of a coordinate, the patterns of each kind of evidence, strongest first.
_EVIDENCE = {
    "standard_name": {
        "lon": "longitude",
        "lat": "latitude",
        "x": "projection_x_coordinate|grid_longitude",
        "y": "projection_y_coordinate|grid_latitude",
    },
    "units": {"lon": "degrees?[ _]?e(ast)?", "lat": "degrees?[ _]?n(orth)?"},
    "name": {
        "lon": "(nav_|decimal_?|x)?(lon|long|lng|longitude)(_dd|_deg)?",
        "lat": "(nav_|decimal_?|x)?(lat|latitude)(_dd|_deg)?",
        "x": "x|x_?coord|utm_?[xe]|easting|rlon",
        "y": "y|y_?coord|utm_?[yn]|northing|rlat",
    },
    "axis": {"x": "x", "y": "y"},
}


def require(ds: xr.Dataset, name: str, dims: tuple[str, ...] | None = None) -> None:
    """Check that `name` is a variable or a dimension, and that it varies along `dims` only."""
    if name not in ds.variables and name not in ds.dims:
        known = {str(other).lower(): other for other in (*ds.variables, *ds.dims)}
        near = get_close_matches(name.lower(), known, n=1)
        remedy = f"Did you mean {known[near[0]]!r}?" if near else f"It has {list(known.values())[:20]}."
        raise DataError(f"The data has no variable or dimension {name!r} to locate its rows. {remedy}")
    if dims is not None and (extra := _extra_dims(ds, name, dims)):
        raise DataError(
            f"{name!r} varies along {extra}, but the response only along {list(dims)}. "
            "Name a variable that has one value for each response."
        )


def find_coordinates(ds: xr.Dataset, dims: tuple[str, ...]) -> tuple[str, str]:
    """The two horizontal coordinates of a response on `dims`; longitude and latitude if it has them."""
    if own := geometry_axes(ds) or _rotated_axes(ds):
        return own[0], own[1]
    rows = math.prod(ds.sizes[dim] for dim in dims)
    names = [name for name in dict.fromkeys((*ds.variables, *dims)) if isinstance(name, str)]
    roles = {name: _role(ds, name) for name in names if not _extra_dims(ds, name, dims)}
    for pair in ("lon", "lat"), ("x", "y"):
        first, second = (_strongest(roles, wanted) for wanted in pair)
        if len(first) == len(second) == 1:
            # One station's position, or a scene's centre, does not locate the rows.
            if rows <= 1 or ds[first[0]].size > 1 or ds[second[0]].size > 1:
                return first[0], second[0]
        elif first and second:
            raise DataError(
                f"Any of {first + second} could be the coordinates. "
                f"Choose two, as in spatial=Matern({first[0]!r}, {second[0]!r})."
            )
    raise DataError(
        f"No coordinates were recognised among {names[:20]}. Name them, as in spatial=Matern('x', 'y'),"
        " or give the areas, as in spatial=Lattice('county', edges=...)."
    )


def geometry_axes(ds: xr.Dataset) -> tuple[str, ...]:
    """The two coordinates that came from a GeoDataFrame's geometry, if there are any."""
    for pair in GEOMETRY_AXES:
        if all(name in ds.variables and DERIVED in ds.variables[name].attrs for name in pair):
            return pair
    return ()


def gis_axes(ds: xr.Dataset) -> tuple[str, ...]:
    """The coordinates that a GIS itself placed: those of a geometry, or the axes of a raster from GDAL.

    Only these are transformed. Beside other coordinates, a grid mapping may be left over from before.
    """
    if own := geometry_axes(ds) or _rotated_axes(ds):
        return own
    axes = horizontal(ds, [str(dim) for dim in ds.dims if dim in ds.variables])
    return axes if from_gdal(ds, axes) else ()


def from_gdal(ds: xr.Dataset, axes: Collection[str]) -> bool:
    """Whether the grid mapping for `axes` is that of a raster which GDAL placed."""
    return any("GeoTransform" in attrs for attrs in mappings_for(ds, axes))


def _rotated_axes(ds: xr.Dataset) -> tuple[str, ...]:
    found = set(_ROTATED_AXES) <= set(ds.coords) and not {"x", "y"} & set(ds.variables)
    return _ROTATED_AXES if found and from_gdal(ds, _ROTATED_AXES) else ()


def horizontal(ds: xr.Dataset, names: Sequence[str]) -> tuple[str, ...]:
    """The eastward and the northward one of these variables, if there is one clear pair.

    Of two pairs, it is the one that suits the grid mapping.
    """
    roles = {name: _role(ds, name) for name in names}
    pairs = [("x", "y"), ("lon", "lat")]
    for pair in pairs[::-1] if reference(ds, names).geographic else pairs:
        first, second = (_strongest(roles, wanted) for wanted in pair)
        if len(first) == len(second) == 1:
            return first[0], second[0]
    return ()


def standalone(ds: xr.Dataset, name: str) -> xr.Variable:
    """A coordinate's masked values, with its units as its only attribute."""
    variable, units = mask_missing(ds[name]).variable, units_of(ds, name)
    return xr.Variable(variable.dims, variable.data, {"units": units} if units else {})


def detect_geographic(ds: xr.Dataset, names: tuple[str, ...]) -> bool | None:
    """Whether attributes, names or the grid mapping show longitude and latitude; None if nothing tells."""
    if len(names) < 2:
        return None
    roles = [_role(ds, name) for name in names]
    angles = [name for name, (role, _) in zip(names, roles, strict=True) if role in ("lon", "lat")]
    if len(angles) >= 2:
        return not any(metres(declared_units(ds, name)) for name in angles)
    if any(_is_planar(ds, name) for name in names[:2]):
        return False
    if {role for role, _ in roles[:2]} <= {"x", "y", "lon", "lat"}:
        if (mapped := reference(ds, names).geographic) is not None:
            return mapped
        if all(declared_units(ds, name) == "degrees" for name in names[:2]):
            return True
    if angles and not metres(declared_units(ds, angles[0])):
        raise DataError(
            f"Of {list(names)}, only {angles[0]!r} looks like a longitude or a latitude. "
            "Pass geographic=True or geographic=False to Matern."
        )
    return None


def check_longitude_first(ds: xr.Dataset, names: tuple[str, ...]) -> None:
    """Refuse geographic coordinates whose attributes or names show that latitude came first."""
    first, second = names
    if _role(ds, first)[0] in ("lat", "y") or _role(ds, second)[0] in ("lon", "x"):
        raise DataError(
            f"Longitude comes first, but the attributes or names of {first!r} and {second!r} show the other "
            f"order. Use Matern({second!r}, {first!r})."
        )


def declared_units(ds: xr.Dataset, name: str) -> str | None:
    """The `units` attribute, in one spelling for each length and angle."""
    return spelled(str(ds[name].attrs.get("units", "")))


def units_of(ds: xr.Dataset, name: str) -> str | None:
    """The units that a coordinate declares, or else those of the projection that it is an axis of."""
    is_axis = _role(ds, name)[0] in ("x", "y")
    return declared_units(ds, name) or (reference(ds, [name]).units if is_axis else None)


def mapping_names(variable: xr.Variable, axes: Collection[str] | None = None) -> list[str]:
    """The grid mappings that a variable names, as "crs" or in the extended form "crs: x y other: lon lat".

    With `axes`, mappings that are stated for other coordinates only are left out.
    """
    stated = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "").strip()
    if ":" not in stated:
        return [stated] if stated else []
    parts = re.split(r"([^\s:]+)\s*:", stated)[1:]
    return [
        name
        for name, own in zip(parts[::2], map(str.split, parts[1::2]), strict=True)
        if axes is None or not own or not set(own).isdisjoint(axes)
    ]


def reference(ds: xr.Dataset, axes: Collection[str] | None = None) -> Reference:
    """The reference system of the grid mappings for `axes`, where they agree."""
    found = {read_mapping(ds[name].attrs) for name in _mappings(ds, axes)}
    return found.pop() if len(found) == 1 else Reference()


def mappings_for(ds: xr.Dataset, axes: Collection[str]) -> list[Mapping[Hashable, object]]:
    """The attributes of the grid mappings for `axes`, unless they disagree."""
    found: list[Mapping[Hashable, object]] = [ds[name].attrs for name in _mappings(ds, axes)]
    return found if len({read_mapping(attrs) for attrs in found}) == 1 else []


def possible_references(ds: xr.Dataset, axes: Collection[str]) -> list[Reference]:
    """Every system that `axes` may be in. A mapping counts even if the variable that named it is gone."""
    claimed = {name for variable in ds.variables.values() for name in mapping_names(variable)}
    unclaimed = [name for name, each in ds.variables.items() if not each.ndim and name not in claimed]
    names = _mappings(ds, axes) or unclaimed
    found = (read_mapping(ds[name].attrs) for name in names)
    return [each for each in found if each.epsg or each.definition]


def even_axis(name: str, values: np.ndarray) -> np.ndarray | None:
    """The evenly spaced axis that float32 `values` were rounded from, if there is one."""
    if len(values) < 3 or not np.isfinite(values).all() or values[0] == values[-1]:
        return None
    stored = values.astype(float)
    position = np.arange(len(values)) - (len(values) - 1) / 2
    line = stored.mean() + position * (position @ (stored - stored.mean()) / (position @ position))
    if np.abs(stored - line).max() > 2 * np.spacing(np.abs(values).max()):
        return None
    if merged := len(values) - len(np.unique(values)):
        raise DataError(
            f"Rounding to float32 has merged {merged:,} of the {len(values):,} cells along {name!r} with "
            "their neighbours. Rebuild the coordinate in float64 from the raster's origin and cell size."
        )
    return line


def _extra_dims(ds: xr.Dataset, name: str, dims: tuple[str, ...]) -> list[Hashable]:
    return [dim for dim in ds[name].dims if dim not in dims and ds.sizes[dim] > 1]


def _role(ds: xr.Dataset, name: str) -> tuple[str | None, int]:
    """Which of lon, lat, x and y a variable is, and how far down the list of evidence that showed."""
    facts = {**ds[name].attrs, "name": name}
    if name in _rotated_axes(ds):
        facts["name"] = name[0]
    for weakness, (kind, patterns) in enumerate(_EVIDENCE.items()):
        for role, pattern in patterns.items():
            if re.fullmatch(pattern, str(facts.get(kind, "")).strip().lower()):
                return role, weakness
    return None, len(_EVIDENCE)


def _strongest(roles: dict[str, tuple[str | None, int]], wanted: str) -> list[str]:
    best = min((found for found in roles.values() if found[0] == wanted), default=None)
    return [name for name, found in roles.items() if found == best]


def _is_planar(ds: xr.Dataset, name: str) -> bool:
    projected_or_rotated = _role(ds, name) in (("x", 0), ("y", 0))
    by_name = re.fullmatch("rlon|rlat|easting|northing|utm.*", name.lower()) is not None
    return projected_or_rotated or by_name or metres(declared_units(ds, name)) is not None


def _mappings(ds: xr.Dataset, axes: Collection[str] | None) -> Sequence[Hashable]:
    named = {name for variable in ds.variables.values() for name in mapping_names(variable, axes)}
    # A geometry's system says nothing of the table's own columns.
    customary = [] if geometry_axes(ds) else [name for name in ds.variables if name in ("spatial_ref", "crs")]
    return [name for name in ds.variables if name in named] or customary
