"""One panel of values in space."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...numerics.rows import Array
from .canvas import label
from .sites import Sites, flat

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def diverging(limit: float) -> dict[str, Any]:
    """Colours for values on either side of zero."""
    return {"cmap": "RdBu_r", "vmin": -(limit or 1), "vmax": limit or 1}


def draw(
    axes: "Axes", sites: Sites, values: xr.DataArray, title: str, below: bool = False, **colours: Any
) -> None:
    """Cells where the sites form a grid, else a dot at each, with a colour bar beside or below."""
    east, north = sites.positions
    x, y, z = flat(east, north, values)
    colours["rasterized"] = len(z) > 2000
    # Grey, so that a gap in a grid does not pass for a value of zero.
    axes.set_facecolor("0.8")
    drawn: Any
    if east.ndim == north.ndim == 1 and east.dims != north.dims and min(east.size, north.size) > 1:
        columns, rows = (np.argsort(each.values)[: int(each.count())] for each in (east, north))
        cells = values.transpose(*north.dims, *east.dims).values[np.ix_(rows, columns)]
        drawn = axes.pcolormesh(east.values[columns], north.values[rows], cells, shading="nearest", **colours)
    elif grid := _gridded(x, y, z):
        drawn = axes.pcolormesh(*grid, shading="nearest", **colours)
    elif east.ndim == 2 and set(east.dims) == set(north.dims) and np.isfinite(east + north).all():
        mesh = (each.transpose(*east.dims).values for each in (east, north, values))
        drawn = axes.pcolormesh(*mesh, shading="gouraud", **colours)
    else:
        size = np.clip(24_000 * min(sites.shape, 1 / sites.shape) / len(z), 1.5, 30)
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
    under, over = z.min() < drawn.norm.vmin, z.max() > drawn.norm.vmax
    extend = "both" if under and over else "min" if under else "max" if over else "neither"
    if below:
        bar = axes.figure.colorbar(drawn, ax=axes, location="bottom", aspect=30, shrink=0.8, extend=extend)
    else:
        bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend=extend)
    bar.ax.tick_params(labelsize="small")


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
