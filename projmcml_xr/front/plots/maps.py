"""One panel of values in space: which cells of a Dataset it shows, where they lie, and how they are drawn."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...labelled.extras import geo
from ...labelled.space import coordinates
from ...labelled.space.geometry import polygons_of
from ...labelled.space.units import DEGREES
from ...labelled.tables.masking import mask_missing
from ...numerics.rows import Array
from ..spaces import Space
from .canvas import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

# More cells than a panel has pixels.
MOST_CELLS = 160_000


@dataclass(frozen=True)
class Sites:
    """The horizontal and vertical positions of cells; along a line, only the first.

    Attributes
    ----------
    positions : tuple of xarray.DataArray
        In memory, and not broadcast. Longitudes are in degrees, and do not jump at the date line.
    labels : tuple of str
    geographic : bool
    polygons : xarray.DataArray or None
        The shapes, if the positions are their centroids.
    """

    positions: tuple[xr.DataArray, ...]
    labels: tuple[str, ...]
    geographic: bool
    polygons: xr.DataArray | None = None

    @classmethod
    def of(cls, ds: xr.Dataset, names: tuple[str, ...], space: Space) -> Self:
        # GIS data is drawn in its own system, which need not be the fit's.
        is_own = names == coordinates.gis_axes(ds) and bool(coordinates.mappings_for(ds, names))
        geographic = (
            bool(coordinates.detect_geographic(ds, names)) if is_own else space.is_geographic(ds, names)
        )
        polygons = polygons_of(ds) if names == coordinates.geometry_axes(ds) else None
        units = [coordinates.units_of(ds, name) for name in names]
        positions = [_numeric(ds[name]) for name in names]
        if not geographic:
            labels = (f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True))
            return cls(tuple(positions), tuple(labels), False, polygons)
        east, north = (
            each * DEGREES.get(str(unit), 1.0) for each, unit in zip(positions, units, strict=True)
        )
        return cls(
            (east.copy(data=_unwrapped(east.values)), north), ("longitude", "latitude"), True, polygons
        )

    @property
    def stretch(self) -> float:
        """The length of a vertical unit, in horizontal ones."""
        if not self.geographic:
            return 1.0
        latitude = float(self.positions[1].min() + self.positions[1].max()) / 2
        return 1 / math.cos(math.radians(min(abs(latitude), 80)))

    @property
    def shape(self) -> float:
        """The height of the map over its width."""
        spans = [float(each.max() - each.min()) for each in self.positions]
        return spans[1] * self.stretch / spans[0] if len(spans) == 2 and min(spans) > 0 else 0.7


def axis_names(
    ds: xr.Dataset, space: Space, coords: Sequence[str] | None, dims: tuple[str, ...]
) -> tuple[str, ...]:
    """The variables to draw against, horizontal first. A graph has none of its own."""
    if coords is not None:
        if isinstance(coords, str) or len(coords) != 2:
            raise DataError(f"coords must name two variables, as in ('lon', 'lat'), not {coords!r}.")
        for name in coords:
            coordinates.require(ds, name, dims)
        return tuple(coords)
    if polygons_of(ds) is not None:
        return coordinates.geometry_axes(ds)
    names, own = space.axes(ds, dims), coordinates.gis_axes(ds)
    return own if own and not set(names) <= {*ds.variables, *ds.dims} else names


def numbered(ds: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """With each bare dimension among `names` numbered from 0, so that thinning moves no cell."""
    return ds.assign_coords(
        {name: np.arange(ds.sizes[name]) for name in names if name in ds.dims and name not in ds.variables}
    )


def first_layer(ds: xr.Dataset, names: Sequence[str], dims: Sequence[str]) -> dict[Hashable, slice]:
    """The selection that leaves only the dimensions along which `names` vary."""
    return {dim: slice(1) for dim in dims if not any(dim in ds[name].dims for name in names)}


def layer_name(ds: xr.Dataset, layer: dict[Hashable, slice]) -> str:
    """Such as ``" (year = 2020)"``, to follow a title. Empty unless there are other layers."""
    chosen = [f"{dim} = {ds.get_index(dim)[:1].astype(str)[0]}" for dim in layer if ds.sizes[dim] > 1]
    return f" ({', '.join(chosen)})" if chosen else ""


def thinning(ds: xr.Dataset, dims: Sequence[str], most: int = MOST_CELLS) -> dict[Hashable, slice]:
    """Even strides that leave at most so many cells, taken from the longest dimensions first."""
    strides = dict.fromkeys(dims, 1)

    def left(dim: str) -> int:
        return math.ceil(ds.sizes[dim] / strides[dim])

    while math.prod(map(left, dims)) > most:
        strides[max(dims, key=left)] += 1
    return {dim: slice(None, None, stride) for dim, stride in strides.items()}


def flat(*arrays: xr.DataArray) -> list[Array]:
    """The arrays broadcast and flattened, where none is missing."""
    bare = xr.broadcast(*(xr.DataArray(each.values, dims=each.dims) for each in arrays))
    columns = [each.values.ravel() for each in bare]
    kept = np.all(
        [np.isfinite(each) if each.dtype.kind == "f" else pd.notna(each) for each in columns], axis=0
    )
    if not kept.any():
        raise DataError("There is nothing to draw: every cell lacks a coordinate or a covariate.")
    return [each[kept] for each in columns]


def _numeric(axis: xr.DataArray) -> xr.DataArray:
    """Labels that are not numbers, such as a grid's row letters, stand at their ranks."""
    if axis.dtype.kind in "iuf":
        return xr.DataArray(mask_missing(axis).values.astype(float), dims=axis.dims)
    ranks = pd.factorize(axis.values.ravel(), sort=True)[0].reshape(axis.shape)
    return xr.DataArray(np.where(ranks < 0, np.nan, ranks), dims=axis.dims)


def _unwrapped(longitude: Array) -> Array:
    """Cut at the widest gap, if that makes the map clearly narrower."""
    around = np.unique(longitude[np.isfinite(longitude)] % 360)
    if not len(around):
        return longitude
    gaps = np.diff(around, prepend=around[-1] - 360)
    if 360 - gaps.max() > 0.9 * (np.nanmax(longitude) - np.nanmin(longitude)):
        return longitude
    return longitude % 360 - 360 * (longitude % 360 >= around[gaps.argmax()])


def diverging(limit: float) -> dict[str, Any]:
    """Colours for values on either side of zero."""
    return {"cmap": "RdBu_r", "vmin": -(limit or 1), "vmax": limit or 1}


def draw(
    axes: "Axes", sites: Sites, values: xr.DataArray, title: str, below: bool = False, **colours: Any
) -> None:
    """`paint`, with a colour bar beside or below."""
    drawn = paint(axes, sites, values, title, **colours)
    extend = overflow(drawn, float(values.min()), float(values.max()))
    if below:
        bar = axes.figure.colorbar(drawn, ax=axes, location="bottom", aspect=30, shrink=0.8, extend=extend)
    else:
        bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend=extend)
    bar.ax.tick_params(labelsize="small")


def overflow(drawn: Any, least: float, greatest: float) -> str:
    """The ends of a colour bar beyond which some values lie."""
    under, over = least < drawn.norm.vmin, greatest > drawn.norm.vmax
    return "both" if under and over else "min" if under else "max" if over else "neither"


def paint(
    axes: "Axes", sites: Sites, values: xr.DataArray, title: str, shrink: float = 1, **colours: Any
) -> "Collection":
    """Polygons, cells where the sites form a grid, or else dots, whose areas are divided by `shrink`.

    Returns what carries the colours.
    """
    east, north = sites.positions
    x, y, z = flat(east, north, values)
    colours["rasterized"] = len(z) > 2000
    # Grey, so that a gap in a grid does not pass for a value of zero.
    axes.set_facecolor("0.8")
    drawn: Collection
    if sites.polygons is not None:
        polygons, x, z = flat(sites.polygons, east, values)
        drawn = _choropleth(axes, polygons, x, z, sites.geographic, colours)
    elif east.ndim == north.ndim == 1 and east.dims != north.dims and min(east.size, north.size) > 1:
        columns, rows = (np.argsort(each.values)[: int(each.count())] for each in (east, north))
        cells = values.transpose(*north.dims, *east.dims).values[np.ix_(rows, columns)]
        drawn = axes.pcolormesh(east.values[columns], north.values[rows], cells, shading="nearest", **colours)
    elif grid := _gridded(x, y, z):
        drawn = axes.pcolormesh(*grid, shading="nearest", **colours)
    elif east.ndim == 2 and set(east.dims) == set(north.dims) and np.isfinite(east + north).all():
        mesh = (each.transpose(*east.dims).values for each in (east, north, values))
        drawn = axes.pcolormesh(*mesh, shading="gouraud", **colours)
    else:
        size = np.clip(24_000 * min(sites.shape, 1 / sites.shape) / len(z), 1.5, 30) / shrink
        # One outline beneath all the dots shows the pale ones, and does not clutter a cluster.
        # Given a width for each dot, matplotlib does not snap it to pixels, which would put it off centre.
        widths = [0.8 if len(z) < 2000 else 0.4] * len(z)
        axes.scatter(x, y, size, "0.45", linewidths=widths, rasterized=colours["rasterized"])
        drawn = axes.scatter(x, y, size, z, linewidths=0, **colours)
        axes.set_facecolor("white")
    axes.set_aspect(sites.stretch if 0.05 < sites.shape < 20 else "auto")
    label(axes, title, *sites.labels)
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    if sites.geographic:
        axes.xaxis.set_major_formatter(lambda value, _: _degrees((value + 180) % 360 - 180, "WE"))
        axes.yaxis.set_major_formatter(lambda value, _: _degrees(value, "SN"))
    else:
        axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    return drawn


def _choropleth(
    axes: "Axes", polygons: Array, east: Array, values: Array, geographic: bool, colours: dict[str, Any]
) -> "Collection":
    """Fill each polygon by the mean of its rows. `east` is where each centroid is drawn."""
    from matplotlib.collections import PatchCollection

    shapely, patch = geo("shapely"), geo("shapely.plotting").patch_from_polygon
    codes = pd.factorize(shapely.to_wkb(polygons))[0]
    patches = []
    for row in np.unique(codes, return_index=True)[1]:
        # Normalised, a hole winds against its shell, and so stays empty.
        parts = shapely.get_parts(shapely.normalize(polygons[row]))
        if geographic:  # each part goes on its centroid's side of the date line
            turns = np.rint((east[row] - shapely.bounds(parts)[:, ::2].mean(axis=1)) / 360)
            move = geo("shapely.affinity").translate
            parts = [move(part, 360 * turn) for part, turn in zip(parts, turns, strict=True)]
        patches.append(patch(shapely.MultiPolygon(list(parts))))
    style = {key: each for key, each in colours.items() if key not in ("vmin", "vmax")}
    drawn = PatchCollection(patches, edgecolors="0.4", linewidths=0.3 if len(patches) < 2000 else 0, **style)
    drawn.set_array(np.bincount(codes, values) / np.bincount(codes))
    drawn.set_clim(colours.get("vmin"), colours.get("vmax"))
    drawn.autoscale_None()
    axes.add_collection(drawn)
    axes.autoscale_view()
    return drawn


def _gridded(x: Array, y: Array, z: Array) -> tuple[Array, Array, Array] | None:
    """The axes and cells of the even grid that a table's sites mostly fill, if there is one."""
    axes, indices = [], []
    for values in x, y:
        if len(distinct := np.unique(values)) < 2:
            return None
        span = distinct[-1] - distinct[0]
        steps = np.rint(span / np.diff(distinct).min())
        index = (values - distinct[0]) * steps / span
        if steps > len(z) or np.abs(index - np.rint(index)).max() > 0.05:
            return None
        axes.append(np.linspace(distinct[0], distinct[-1], int(steps) + 1))
        indices.append(np.rint(index).astype(int))
    if len(axes[0]) * len(axes[1]) > 4 * len(z):
        return None
    cells = np.full((len(axes[1]), len(axes[0])), np.nan)
    cells[indices[1], indices[0]] = z
    return axes[0], axes[1], cells


def _degrees(value: float, sides: str) -> str:
    value = round(value, 6)
    return f"{abs(value):.9g}°" + ("" if value % 180 == 0 else sides[int(value > 0)])
