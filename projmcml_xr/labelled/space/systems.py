"""The coordinate reference system that a fit keeps, and GIS data carried into it."""

import functools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import dask.array
import numpy as np
import xarray as xr

from ...errors import DataError
from ..extras import MissingExtra, geo
from . import coordinates
from .geometry import MAPPING
from .references import Reference, crs_units, is_undefined, read_mapping
from .units import conversion, metres, spelled

if TYPE_CHECKING:
    import pyproj

# What longitudes and latitudes are taken to be in when nothing says.
WGS84 = "EPSG:4326"


@dataclass(frozen=True)
class System:
    """A coordinate reference system, and the two variables that are in it.

    Attributes
    ----------
    axes : tuple of str
        The eastward and the northward coordinate; empty if nothing tells which is which.
    mapping : dict
        The attributes of a CF grid mapping, as JSON values.
    """

    axes: tuple[str, ...]
    mapping: dict[str, object]

    @classmethod
    def of(cls, ds: xr.Dataset, names: Sequence[str]) -> Self | None:
        """The system of these coordinates, if a grid mapping defines one."""
        for attrs in coordinates.mappings_for(ds, names):
            found = read_mapping(attrs)
            stated = "crs_wkt" in attrs and not is_undefined(str(attrs["crs_wkt"]))
            if found.epsg or found.definition or found.geographic is not None or stated:
                # GDAL's GeoTransform places one raster's cells, and is no part of the system.
                own = {str(key): np.asarray(each).tolist() for key, each in attrs.items()}
                own.pop("GeoTransform", None)
                return cls(coordinates.horizontal(ds, names), json.loads(json.dumps(own, default=str)))
        return None

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        return cls(tuple(map(str, stored["axes"])), dict(stored["mapping"]))

    def to_json(self) -> dict[str, object]:
        """Plain JSON."""
        return {"axes": list(self.axes), "mapping": self.mapping}

    @property
    def reference(self) -> Reference:
        """What can be told of it without pyproj."""
        return read_mapping(self.mapping)

    @property
    def wkt(self) -> str:
        """Its well-known text, which is empty if only CF's attributes define it."""
        return str(self.mapping.get("crs_wkt") or self.mapping.get("spatial_ref") or "")

    @property
    def name(self) -> str:
        """Such as "WGS 84 / UTM zone 33N (EPSG:32633)"."""
        title, epsg = re.search(r'"([^"]*)"', self.wkt), self.reference.epsg
        name = title[1] if title else str(self.mapping.get("grid_mapping_name", "unnamed"))
        return f"{name} (EPSG:{epsg})" if epsg else name

    def to_pyproj(self) -> "pyproj.CRS":
        """The system as a ``pyproj.CRS``."""
        pyproj, code = geo("pyproj"), self.reference.definition.get("code")
        try:
            if self.wkt or code:
                return pyproj.CRS(self.wkt or f"EPSG:{code}")
            return pyproj.CRS.from_cf(self.mapping)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise DataError(
                f"The coordinate reference system {self.name} cannot be read ({error}). Set it again."
            ) from None

    def is_same(self, other: "System") -> bool:
        """Whether a place has the same coordinates in both."""
        if self.mapping == other.mapping or (self.wkt and self.wkt == other.wkt):
            return True
        try:
            return bool(self.to_pyproj().equals(other.to_pyproj(), ignore_axis_order=True))
        except MissingExtra:
            if self.reference.geographic != other.reference.geographic or self.reference.conflict(
                other.reference
            ):
                raise
            return True

    def units_for(self, stored: str | None) -> str | None:
        """The units of a fit's planar axis, where stored fits may hold the name of any unit in the system."""
        names = map(spelled, re.findall(r'UNIT\["([^"]+)"', self.wkt))
        if self.reference.geographic is False and not metres(stored) and stored in names:
            return self.reference.units or stored
        return stored and spelled(stored)

    def suits(self, ds: xr.Dataset, mapping: str | None) -> bool:
        """Whether data has this system's axes and none of its own, so that its outputs may state this one."""
        if mapping is not None:  # GDAL gives a raster a grid mapping even if it has no system
            own = coordinates.gis_axes(ds)
            return mapping == MAPPING and bool(own and self.axes) and System.of(ds, own) is None
        names = coordinates.geometry_axes(ds) or self.axes
        return bool(names) and set(names) <= set(ds.variables) and MAPPING not in (*ds.variables, *ds.dims)

    def adopt(self, ds: xr.Dataset) -> xr.Dataset | None:
        """GIS data with `axes` holding its places in this system; None if `ds` is not such data.

        A raster keeps its cells, whose centres become two-dimensional coordinates, lazily if it is lazy. GIS
        data that states no system is taken to be in this one.
        """
        if not self.axes or not (own := coordinates.gis_axes(ds)):
            return None
        source = System.of(ds, own)
        if source is None or self.is_same(source):
            if own == self.axes:
                return ds
            moved = [coordinates.standalone(ds, name) for name in own]
        else:
            moved = self.transformed(ds, source, own)
        return ds.drop_vars(self.axes, errors="ignore").assign(dict(zip(self.axes, moved, strict=True)))

    def transformed(
        self, ds: xr.Dataset, source: "System", names: Sequence[str], *, strict: bool = True
    ) -> list[xr.Variable]:
        """The coordinates `names` of `ds`, which are in `source`, in this system and its units.

        A place that this system cannot hold is an error if `strict`, and otherwise lies at infinity.
        """
        systems = source.to_pyproj(), self.to_pyproj()
        given, wanted = map(crs_units, systems)
        axes = [
            coordinates.standalone(ds, name).astype(float)
            * conversion(name, coordinates.declared_units(ds, name), given)
            for name in names
        ]
        sizes = {dim: ds.sizes[dim] for axis in axes[::-1] for dim in axis.dims}
        lazy = [each for each in ds.data_vars.values() if each.chunks and set(sizes) <= set(each.dims)]
        if lazy:
            axes = [axis.chunk({dim: lazy[0].chunksizes[dim] for dim in axis.dims}) for axis in axes]
            shape, chunks = tuple(sizes.values()), [lazy[0].chunksizes[dim] for dim in sizes]
            spread = (axis.set_dims(list(sizes)).data for axis in axes)
            east, north = (dask.array.broadcast_to(each, shape, tuple(chunks)) for each in spread)
        else:
            east, north = (axis.set_dims(sizes).values for axis in axes)
        move = functools.partial(
            _move, systems[0].to_wkt(), systems[1].to_wkt(), f"{source.name} to {self.name}", strict
        )
        # Both coordinates travel as one complex number, so that a block is transformed once.
        both = dask.array.map_blocks(move, east, north, dtype=complex) if lazy else move(east, north)
        return [xr.Variable(list(sizes), part, {"units": wanted}) for part in (both.real, both.imag)]


def wgs84(axes: Sequence[str]) -> System:
    """Longitude and latitude under these names."""
    return System(tuple(axes), {"grid_mapping_name": "latitude_longitude", "epsg_code": WGS84})


def stated_system(ds: xr.Dataset, axes: Sequence[str]) -> System | None:
    """That of these coordinates, which for longitude and latitude is WGS 84 unless another is stated."""
    system = System.of(ds, axes)
    unstated = system is None or system.reference.geographic is False
    return wgs84(axes) if unstated and coordinates.detect_geographic(ds, tuple(axes)) else system


def _move(
    source: str, target: str, route: str, strict: bool, east: np.ndarray, north: np.ndarray
) -> np.ndarray:
    x, y = _transformer(source, target, route).transform(east, north)
    placed = np.isfinite(x) & np.isfinite(y)
    lost = ~placed & np.isfinite(east) & np.isfinite(north)
    if strict and lost.any():
        raise DataError(
            f"{lost.sum():,} places cannot be transformed from {route}. Check that the data states its true "
            "coordinate reference system, and crop it to the region of the fit."
        )
    both = np.where(lost, complex(np.inf, np.inf), complex(np.nan, np.nan))
    both.real[placed], both.imag[placed] = np.asarray(x)[placed], np.asarray(y)[placed]
    return both


@functools.lru_cache(maxsize=8)
def _transformer(source: str, target: str, route: str) -> "pyproj.Transformer":
    pyproj = geo("pyproj")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise DataError(f"No transformation is known from {route} ({error}). Reproject it first.") from None
