"""The regions into which new data is cut: by variables, by polygons, or by several of those at once."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...numerics.rows import Array
from ..arguments import as_dataset
from ..files.raster_values import same_centres
from ..space.labels import factorize
from ..space.polygons import Plane, Polygons, Surroundings, are_polygons, none_inside
from ..tables.faults import checked_sum
from ..tables.table import Cells, Table
from ..tables.values import mixed

if TYPE_CHECKING:
    import geopandas

# Under these names the cells' places join the new data, as DataArrays of regions do under the last.
_EAST, _NORTH, _GIVEN = "first place of the cells", "second place of the cells", "regions given as by"


def label_cells(
    grid: xr.Dataset | xr.DataArray | pd.DataFrame, polygons: "geopandas.GeoDataFrame"
) -> xr.DataArray:
    """Say which polygon holds the centre of each cell.

    Parameters
    ----------
    grid : xarray.Dataset, xarray.DataArray or a DataFrame
        A raster or points, with coordinates that have CF's attributes or the usual names.
    polygons : geopandas.GeoDataFrame or GeoSeries
        They are transformed to the grid's coordinate reference system. Where either side states none, the two
        are taken to share one.

    Returns
    -------
    xarray.DataArray
        The polygons' index over the cells, and lazy where the grid is. A cell in no polygon is NaN, and a
        cell in several has the first. It can be given to ``groupby``, or to `Fit.aggregate` as ``by``.
    """
    ds = grid.to_dataset(name=_GIVEN) if isinstance(grid, xr.DataArray) else as_dataset(grid, "grid")
    if not are_polygons(polygons):
        raise DataError(f"polygons must be a GeoDataFrame or a GeoSeries, not a {type(polygons).__name__}.")
    plane = Plane.of(ds)
    shapes, places = Polygons.of(polygons, plane), plane.places(ds)
    dims = tuple(dict.fromkeys(dim for each in places[::-1] for dim in each.dims))
    dims = next((each.dims for each in ds.data_vars.values() if set(each.dims) == set(dims)), dims)
    table = Table.of(ds.assign(dict(zip((_EAST, _NORTH), places, strict=True))), (_EAST, _NORTH), plane=dims)
    codes = table.assemble(_first_polygon, shapes, count=1).isel(output=0).astype(np.intp)
    if codes.chunks is None and (codes < 0).all():
        raise none_inside()
    labels = shapes.labels.to_numpy()
    exact = labels.dtype.kind == "f" or (labels.dtype.kind in "iu" and np.abs(labels).max() < 2**53)
    labels = np.append(labels.astype(float) if exact else shapes.labels.to_numpy(object), np.nan)
    found = xr.apply_ufunc(labels.take, codes, dask="parallelized", output_dtypes=[labels.dtype])
    return found.rename(shapes.name).assign_attrs(
        {"grid_mapping": table.grid_mapping} if table.grid_mapping else {}
    )


def _first_polygon(cells: Cells, polygons: Polygons) -> Array:
    found, (cell, polygon) = np.full(len(cells), -1), polygons.members(*_places(cells))
    first = np.diff(cell, prepend=-1) > 0
    found[cell[first]] = polygon[first]
    return found[None]


def _places(cells: Cells) -> tuple[Array, Array]:
    return np.asarray(cells.columns[_EAST], float), np.asarray(cells.columns[_NORTH], float)


def taken(cells: Cells, index: Array) -> Cells:
    """The cells at these places, which may repeat."""
    if len(index) == len(cells) and np.all(np.diff(index) == 1):
        return cells
    columns = {name: each[index] for name, each in cells.columns.items()}
    return dataclasses.replace(cells, columns=columns, position=cells.position[index])


@dataclass(frozen=True)
class Labels:
    """The sorted labels that a variable has in the blocks met so far."""

    name: str
    values: Array

    @staticmethod
    def read(cells: Cells, name: str) -> tuple[Array, Array]:
        """Each cell's code, −1 if it has no label, and the label of each code."""
        values = cells.columns[name]
        return pd.factorize(values) if values.dtype.kind in "bmM" else factorize(values)

    @staticmethod
    def of(cells: Cells, name: str) -> "Labels":
        return Labels(name, np.unique(Labels.read(cells, name)[1]))

    def __add__(self, other: "Labels") -> "Labels":
        parts = [each.values for each in (self, other) if len(each.values)] or [self.values]
        if len({each.dtype.kind == "U" for each in parts}) > 1:
            raise mixed(self.name)
        return Labels(self.name, np.unique(np.concatenate(parts)))

    def places(self, cells: Cells) -> Array:
        """That of each cell's label among them, or −1."""
        codes, own = Labels.read(cells, self.name)
        return np.append(np.searchsorted(self.values, own.astype(self.values.dtype)), -1)[codes]

    def coordinate(self, table: Table) -> Array | pd.DatetimeIndex:
        """Text as objects, which every store takes, and numbers and dates in the type that they came in."""
        dtype = table.variables[self.name].dtype
        if zone := getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None):
            return pd.to_datetime(self.values, utc=True, format="ISO8601").tz_convert(zone)
        if self.values.dtype.kind == "U":
            return self.values.astype(object)
        return self.values.astype(dtype) if isinstance(dtype, np.dtype) and dtype.kind == "f" else self.values


class Members(NamedTuple):
    """Pairs of a cell and a region, with the share of the cell that counts."""

    cell: Array
    region: Array
    share: Array


@dataclass(frozen=True, eq=False)
class Regions:
    """Every combination of the labels of some variables and of any polygons.

    Attributes
    ----------
    columns : dict
        For each dimension of the result, the variable that gives it, or None for the polygons.
    labels : tuple of Labels
        Those of each variable, once the regions are `surveyed`.
    stand_ins : tuple of arrays
        For each polygon that holds no cell's centre: its number, its cell's place, and its share of that.
    """

    columns: dict[str, str | None]
    polygons: Polygons | None = None
    labels: tuple[Labels, ...] = ()
    stand_ins: tuple[Array, ...] = ()

    @staticmethod
    def of(new: xr.Dataset, by: object, plane: Callable[[xr.Dataset], Plane]) -> tuple[xr.Dataset, "Regions"]:
        """The data with all that the regions read, and the regions."""
        columns, polygons = dict[str, str | None](), None
        for each in by if isinstance(by, list | tuple) else [] if by is None else [by]:
            if isinstance(each, str):
                dim, column = each, each
            elif isinstance(each, xr.DataArray):
                dim, column = str(each.name or "region"), _GIVEN + " " * len(columns)
                new = joined(new, each, "by", column)
            elif are_polygons(each) and polygons is None:
                own = plane(new)
                polygons = Polygons.of(each, own)
                new = new.assign(dict(zip((_EAST, _NORTH), own.places(new), strict=True)))
                dim, column = polygons.name, None
            else:
                raise DataError(
                    "by must be the name of a variable or a DataArray, polygons as a GeoDataFrame, or a list "
                    f"of those with polygons at most once, not a {type(each).__name__}."
                )
            if dim in columns:
                raise DataError(f"by has the name {dim!r} twice. Give each a name of its own.")
            columns[dim] = column
        return new, Regions(columns, polygons)

    @property
    def variables(self) -> tuple[str, ...]:
        """What it reads."""
        return (*self._named, *(() if self.polygons is None else (_EAST, _NORTH)))

    @property
    def _named(self) -> list[str]:
        return [each for each in self.columns.values() if each is not None]

    def surveyed(self, table: Table) -> "Regions":
        """With the labels that occur in the table, and a cell for each polygon that lies between centres."""
        if not self.columns:
            return self
        census = checked_sum(table.blocks, _Census.of, self)
        found = replace(self, labels=census.labels)
        if self.polygons is None or not len(
            small := np.flatnonzero(~census.occupied & self.polygons.has_shape)
        ):
            return found
        places, areas = checked_sum(table.blocks, _surroundings, self.polygons, small).cells()
        shares, on_grid = self.polygons.areas(small) / areas, np.isfinite(areas)
        if not census.occupied.any() and not on_grid.any():
            raise none_inside()
        return replace(found, stand_ins=(small[on_grid], places[on_grid], shares[on_grid]))

    @property
    def shape(self) -> tuple[int, ...]:
        labels = iter(self.labels)
        return tuple(
            len(self.polygons or ()) if each is None else len(next(labels).values)
            for each in self.columns.values()
        )

    def coordinates(self, table: Table) -> dict[str, object]:
        labels, found = iter(self.labels), dict[str, object]()
        for dim, column in self.columns.items():
            if column is not None:
                found[dim] = next(labels).coordinate(table)
            elif self.polygons is not None:
                own = self.polygons.labels
                found[dim] = own.rename(dim) if own.dtype.kind == "M" else np.asarray(own)
        return found

    def members(self, cells: Cells) -> Members:
        """Regions are numbered along their `shape`."""
        found = Members(np.arange(len(cells)), np.zeros(len(cells), np.intp), np.ones(len(cells)))
        found = found if self.polygons is None else self._in_polygons(cells, self.polygons)
        labels, region, known = (
            iter(self.labels),
            np.zeros(len(found.cell), np.intp),
            np.ones(len(found.cell), bool),
        )
        for column, count in zip(self.columns.values(), self.shape, strict=True):
            own = found.region if column is None else next(labels).places(cells)[found.cell]
            region, known = region * count + own, known & (own >= 0)
        return Members(found.cell[known], region[known], found.share[known])

    def _in_polygons(self, cells: Cells, polygons: Polygons) -> Members:
        x, y = _places(cells)
        cell, polygon = polygons.members(x, y)
        found = Members(cell, polygon, np.ones(len(cell)))
        if not self.stand_ins:
            return found
        small, places, shares = self.stand_ins
        near = np.flatnonzero(np.isin(x, places.real) & np.isin(y, places.imag))
        wanted = pd.DataFrame({"x": places.real, "y": places.imag, "region": small, "share": shares})
        pairs = pd.DataFrame({"x": x[near], "y": y[near], "cell": near}).merge(wanted)
        return Members(*(np.append(own, pairs[name]) for name, own in found._asdict().items()))


@dataclass(frozen=True)
class _Census:
    """The labels in some blocks, and which polygons hold a cell there."""

    labels: tuple[Labels, ...]
    occupied: Array

    @staticmethod
    def of(cells: Cells, regions: Regions) -> "_Census":
        occupied = np.zeros(len(regions.polygons or ()), bool)
        if regions.polygons is not None:
            occupied[regions.polygons.members(*_places(cells))[1]] = True
        return _Census(tuple(Labels.of(cells, name) for name in regions._named), occupied)

    def __add__(self, other: "_Census") -> "_Census":
        pairs = zip(self.labels, other.labels, strict=True)
        return _Census(tuple(first + second for first, second in pairs), self.occupied | other.occupied)


def _surroundings(cells: Cells, polygons: Polygons, chosen: Array) -> Surroundings:
    return polygons.surroundings(chosen, *_places(cells))


def joined(new: xr.Dataset, given: xr.DataArray, role: str, name: str) -> xr.Dataset:
    """The data with an array that must lie on its cells. Files from different programs round those apart."""
    shared = (name for name in given.indexes if name in new.indexes and given[name].dtype.kind == "f")
    given = given.assign_coords(
        {name: new[name].variable for name in shared if same_centres(new[name].values, given[name].values)}
    )
    try:
        xr.align(new, given, join="exact", copy=False)
    except ValueError as error:
        raise DataError(
            f"{role} does not lie on the cells of the new data ({error}). Reindex it first."
        ) from None
    if foreign := [dim for dim in given.dims if dim not in new.dims]:
        raise DataError(f"{role} has the dimensions {foreign}, which the new data lacks. Rename them.")
    return new.assign({name: given.variable.to_base_variable()})
