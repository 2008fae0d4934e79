"""Rows at points: from coordinates to sites in a space where distance is Euclidean."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from ...errors import DataError
from ..tables.masking import mask_missing
from . import coordinates
from .coordinates import DERIVED, GEOMETRY_AXES
from .references import Reference
from .spatial import FieldOf, Matern
from .systems import System, wgs84
from .units import DEGREES, EARTH_RADIUS, conversion, metres


@dataclass(frozen=True)
class Points:
    """A `Matern` with everything that it left open settled against the training data.

    Attributes
    ----------
    variables : tuple of str
        The coordinates' names.
    nu, nugget
        They are "auto" and perhaps None only until the data has chosen them.
    declared : tuple of str or None
        Each coordinate's units in the training data, where known.
    counted : tuple of str
        The dimensions that had no coordinate in the training data, and so count cells from 0.
    epsg : int or None
        The code of the training data's projection, where known.
    notes : tuple of str
        What was assumed, in plain sentences.
    references : tuple of Reference
        The definitions in the training data's grid mappings, for projections without a code. They are not
        stored, because stored fingerprints hash the JSON.
    anisotropic : bool
        For the same reason it is stored only if it is true.
    crs : System or None
        The coordinates' reference system, which the recipe stores.
    law : str
        The kind of a field that is no Matérn, and is stored only then.
    """

    variables: tuple[str, ...]
    nu: float | Literal["auto", "estimate"]
    nugget: bool | None
    restricted: bool
    geographic: bool
    declared: tuple[str | None, ...]
    counted: tuple[str, ...] = ()
    epsg: int | None = None
    notes: tuple[str, ...] = ()
    references: tuple[Reference, ...] = field(default=(), compare=False, repr=False)
    anisotropic: bool = False
    crs: System | None = field(default=None, compare=False, repr=False)
    law: str = ""

    @classmethod
    def from_dataset(cls, ds: xr.Dataset, spatial: Matern, dims: tuple[str, ...]) -> Self:
        """Find and check the coordinates of a response on `dims`."""
        names = spatial.coords or coordinates.find_coordinates(ds, dims)
        for name in names:
            coordinates.require(ds, name, dims)
            _check_numeric(name, ds[name].dtype)
        _check_placed(ds, names)
        if spatial.anisotropic and len(names) != 2:
            raise DataError(f"anisotropic=True needs two coordinates, not {list(names)}. Leave it out.")
        geographic = spatial.geographic
        if geographic is None:
            geographic = bool(coordinates.detect_geographic(ds, names))
        declared = tuple(coordinates.units_of(ds, name) for name in names)
        if geographic:
            _check_geographic(ds, names)
            declared = tuple(units or "degrees" for units in declared)
        mapped = coordinates.reference(ds, names)
        projected = not geographic and not mapped.geographic
        return cls(
            variables=names,
            nu=spatial.nu,
            nugget=spatial.nugget if spatial.nu == "auto" else bool(spatial.nugget),
            restricted=spatial.restricted,
            geographic=geographic,
            declared=declared,
            counted=tuple(name for name in names if name not in ds.variables),
            epsg=mapped.epsg if projected else None,
            notes=_assumptions(ds, spatial, names, geographic, declared),
            references=tuple(coordinates.possible_references(ds, names)) if projected else (),
            anisotropic=spatial.anisotropic,
            crs=_system(ds, names, geographic),
            law=spatial.kind if isinstance(spatial, FieldOf) else "",
        )

    @property
    def width(self) -> int:
        """How many numbers make a site."""
        return 3 if self.geographic else len(self.variables)

    def has_sites_of(self, other: object) -> bool:
        return isinstance(other, Points) and (self.variables, self.geographic) == (
            other.variables,
            other.geographic,
        )

    @property
    def units(self) -> str | None:
        """The units of the sites, and so of the range."""
        if self.geographic:
            return "km"
        return self.declared[0] if _commensurable(self.declared) else None

    @property
    def description(self) -> str:
        """One line for a summary."""
        if self.law:
            return f"{self.law} on {', '.join(self.variables)}"
        if isinstance(self.nu, str):
            smoothness = "estimated" if self.nu == "estimate" else "to be chosen"
        else:
            smoothness = f"= {self.nu:g}".replace("inf", "∞")
        origin = "east" if self.geographic else self.variables[0]
        axis = f", anisotropic (angle in degrees anticlockwise from {origin})" * self.anisotropic
        options = ", with a nugget" * bool(self.nugget) + ", restricted" * self.restricted
        return f"Matérn (ν {smoothness}) on {', '.join(self.variables)}{axis}{options}"

    def prepare(self, ds: xr.Dataset) -> xr.Dataset:
        """`ds` with float32 axes evened out and coordinates in the training system and units.

        Lazy data stays lazy.
        """
        adopted = self._adopted(ds)
        ds = ds if adopted is None else adopted
        for name in self.variables:
            coordinates.require(ds, name)
            _check_numeric(name, ds[name].dtype)
            if name not in ds.variables and name not in self.counted:
                raise DataError(
                    f"The dimension {name!r} has no coordinate here, but had one when the model was fitted. "
                    "Add it with assign_coords."
                )
        if adopted is None:
            self._check_reference(ds)
        for name, trained in zip(self.variables, self.declared, strict=True):
            original = variable = ds[name].variable
            given = coordinates.units_of(ds, name)
            if self.crs and not self.geographic and given != trained:
                trained = self.crs.units_for(trained)
            factor = conversion(name, given, trained)
            rounded = variable.dims == (name,) and variable.dtype == np.float32
            if rounded or factor != 1:
                # Marks and bounds describe the values as they came, so they are applied before any change.
                variable = mask_missing(ds[name], warn=True).variable
            if rounded and variable.dtype == np.float32:
                even = coordinates.even_axis(name, variable.values)
                variable = variable if even is None else xr.Variable(name, even, variable.attrs)
            if factor != 1:
                attrs = {**variable.attrs, "units": trained}
                variable = xr.Variable(variable.dims, variable.data.astype(float) * factor, attrs)
            if variable is not original:
                ds = (
                    ds.assign({name: variable})
                    if name in ds.data_vars
                    else ds.assign_coords({name: variable})
                )
        return ds

    def sites(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """The (n, k) sites of one block of rows; all NaN in a row that lacks a coordinate."""
        # By columns, so that NumPy's loops run along the rows and not across two coordinates.
        sites = np.empty((len(columns[self.variables[0]]), len(self.variables)), order="F")
        for axis, name in enumerate(self.variables):
            sites[:, axis] = columns[name]
        if not np.isfinite(sites).all():
            for name, count in zip(self.variables, np.isinf(sites).sum(axis=0), strict=True):
                if count:
                    raise DataError(
                        f"{name!r} is infinite in {count:,} rows. Set it to NaN to leave them out."
                    )
            sites[np.isnan(sites).any(axis=1)] = np.nan
        if self.geographic:
            return self._on_sphere(sites)
        if len(set(self.declared)) > 1 and self.units:
            sites *= [conversion("", units, self.units) for units in self.declared]
        return sites

    def to_json(self) -> dict[str, Any]:
        """Plain JSON, which has no infinity."""
        stored = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        plain = {name: list(item) if isinstance(item, tuple) else item for name, item in stored.items()}
        for name in ("anisotropic", "law"):
            if not plain[name]:
                del plain[name]
        return {"kind": "points", **plain, "nu": "inf" if self.nu == np.inf else self.nu}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        return cls(
            variables=tuple(stored["variables"]),
            nu=stored["nu"] if stored["nu"] in ("auto", "estimate") else float(stored["nu"]),
            nugget=stored["nugget"],
            restricted=stored["restricted"],
            geographic=stored["geographic"],
            declared=tuple(stored["declared"]),
            counted=tuple(stored["counted"]),
            epsg=stored["epsg"],
            notes=tuple(stored["notes"]),
            anisotropic=stored.get("anisotropic", False),
            law=str(stored.get("law", "")),
        )

    def _adopted(self, ds: xr.Dataset) -> xr.Dataset | None:
        """GIS data in the training system, if that is known."""
        if self.crs is not None:
            return self.crs.adopt(ds)
        own = coordinates.gis_axes(ds)
        if own and self.variables == GEOMETRY_AXES[0] and not self.geographic:
            places = [coordinates.standalone(ds, name) for name in own]
            return (
                ds.assign(dict(zip(self.variables, places, strict=True))) if own != self.variables else None
            )
        if not self.geographic or not own:
            return None
        if set(self.variables) <= set(ds.variables) - set(own) or System.of(ds, own) is None:
            return None
        return wgs84(self.variables).adopt(ds)

    def _check_reference(self, ds: xr.Dataset) -> None:
        """Refuse new data in another reference system than the training data's."""
        kept = self.crs.reference if self.crs and not self.geographic else Reference(epsg=self.epsg)
        trained = self.references or (Reference(epsg=self.epsg) if kept.geographic else kept,)
        given = coordinates.possible_references(ds, self.variables)
        conflicts = [ours.conflict(theirs) for ours in trained for theirs in given]
        if conflicts and all(conflicts) and (first := conflicts[0]):
            raise DataError(
                f"The model was fitted in {first[0]}, but this data is in {first[1]}. Reproject it first."
            )
        found = coordinates.reference(ds, self.variables)
        if metres(self.units) and not self.geographic and found.geographic:
            unknown = [name for name in self.variables if not coordinates.declared_units(ds, name)]
            if unknown:
                raise DataError(
                    f"The model was fitted with {unknown} in {self.units}, but this data's grid mapping is "
                    "longitude and latitude. Reproject it first."
                )

    def _on_sphere(self, angles: np.ndarray) -> np.ndarray:
        longitude, latitude = (angles[:, axis] * DEGREES[str(self.declared[axis])] for axis in (0, 1))
        # Ocean grids run a little past 360, and float32 a little past the pole.
        for name, values, limit in zip(self.variables, (longitude, latitude), (720, 90), strict=True):
            if count := np.count_nonzero(np.abs(values) > limit + 1e-5):
                raise DataError(
                    f"{name!r} lies beyond ±{limit} degrees in {count:,} rows. Give longitude first and "
                    "latitude second, or pass geographic=False if the coordinates are projected."
                )
        # In whole nanodegrees (0.1 mm) wrapping is exact, so that 350.1 and −9.9 are one site.
        longitude = np.rint(longitude * 1e9)
        longitude -= 360e9 * np.floor(longitude / 360e9 + 0.5)
        longitude *= np.pi / 180e9
        pole = np.abs(latitude) >= 90
        latitude *= np.pi / 180
        parallel = EARTH_RADIUS * np.cos(latitude)
        sites = np.empty((len(angles), 3))
        np.multiply(parallel, np.cos(longitude), out=sites[:, 0])
        np.multiply(parallel, np.sin(longitude), out=sites[:, 1])
        np.multiply(EARTH_RADIUS, np.sin(latitude), out=sites[:, 2])
        sites[pole] = np.outer(np.sign(latitude[pole]), [0, 0, EARTH_RADIUS]) + 0.0  # no negative zeros
        return sites


def _system(ds: xr.Dataset, names: tuple[str, ...], geographic: bool) -> System | None:
    """The system that these coordinates are in. That of a raster's axes is not that of other variables."""
    system, own = System.of(ds, names), coordinates.gis_axes(ds)
    if own:
        return system if set(own) <= set(names) else None
    return None if system is None or (geographic and system.reference.geographic is False) else system


def _check_placed(ds: xr.Dataset, names: tuple[str, ...]) -> None:
    """Refuse to count the cells of a raster, whose reference system would give the counts its units."""
    counted = [name for name in names if name not in ds.variables]
    if counted and coordinates.from_gdal(ds, names):
        own = coordinates.gis_axes(ds)
        remedy = f"Use Matern{own}" if own else "Give it coordinates, as raster.rio.reproject(crs) does"
        raise DataError(f"{counted} count the cells of a raster, and do not say where they lie. {remedy}.")


def _check_numeric(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "iuf":
        raise DataError(
            f"The coordinate {name!r} holds {dtype} values, not numbers. Convert it to a number, "
            "or use Lattice if it labels areas."
        )


def _check_geographic(ds: xr.Dataset, names: tuple[str, ...]) -> None:
    if len(names) != 2:
        raise DataError(
            f"{list(names)} mixes longitude and latitude with a third coordinate. Leave that out, or project "
            "all three to the same units and pass geographic=False."
        )
    coordinates.check_longitude_first(ds, names)
    for name in names:
        if (units := coordinates.units_of(ds, name)) not in (None, *DEGREES):
            raise DataError(
                f"{name!r} is in {units!r}, not in degrees. Pass geographic=False, or correct its units."
            )


def _commensurable(declared: tuple[str | None, ...]) -> bool:
    return len(set(declared)) == 1 or all(map(metres, declared))


def _assumptions(
    ds: xr.Dataset,
    spatial: Matern,
    names: tuple[str, ...],
    geographic: bool,
    declared: tuple[str | None, ...],
) -> tuple[str, ...]:
    listed = " and ".join(names)
    notes = [] if spatial.coords else [f"{listed} were taken as the coordinates."]
    if set(own := coordinates.geometry_axes(ds)) & set(names) and ds[own[0]].attrs[DERIVED] == "centroids":
        notes.append("Each row lies at the centroid of its shape. For neighbouring polygons, use Lattice.")
    if geographic:
        notes.append(f"{listed} are longitude and latitude: distances are chords, and the range is in km.")
    elif not _commensurable(declared):
        notes.append(f"{listed} do not declare the same units, but distances treat them alike.")
    elif len(set(declared)) > 1:
        notes.append(f"{listed} have different units; distances and the range are in {declared[0]}.")
    elif spatial.geographic is None and not metres(declared[0]) and len(names) == 2:
        notes.append(f"{listed} were taken as planar. For longitude and latitude, pass geographic=True.")
    notes += [
        f"{name} has no coordinate, so it counts cells from 0." for name in names if name not in ds.variables
    ]
    return tuple(notes)
