"""Values with a panel for each time, and for each of several responses."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...labelled.rows.recipe import Recipe
from ...labelled.space.clocks import readings
from ...labelled.tables.values import plain_values
from ..description.wording import inert
from ..result import Result
from ..spaces import Space
from . import maps
from .canvas import BLUE, LITERAL, chart
from .maps import Sites, first_layer, flat, thinning

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

MOST_PANELS = 24
# A panel is this many inches wide, and has at most this many cells.
PANEL_WIDTH, PANEL_CELLS = 2.7, 40_000


@dataclass(frozen=True)
class Panels:
    """Maps against two `names`; lines if there is only one; and the areas in rank order if none.

    `shown` has the cells and the values of each time, by its label. `shape` is a panel's aspect.
    """

    shown: dict[str, tuple[xr.Dataset, xr.DataArray]]
    names: tuple[str, ...]
    space: Space
    shape: float

    @staticmethod
    def of(
        fit: Result,
        ds: xr.Dataset,
        names: tuple[str, ...],
        dims: tuple[str, ...],
        values_of: Callable[[xr.Dataset], xr.DataArray],
    ) -> "Panels":
        recipe, space = fit._specification.recipe, fit._specification.space
        place, shown = names or recipe.locator.variables, {}
        for label, own in _cuts(ds, recipe):
            layer = first_layer(own, place, dims)
            own = own.isel(layer)
            own = own.isel(thinning(own, dims, PANEL_CELLS))
            values = values_of(own).squeeze(list(layer)).compute()
            if values.notnull().any():
                shown[label] = own, values
        if not shown:
            raise DataError("There is nothing to draw: every cell lacks a coordinate, a time or a covariate.")
        shape = np.clip(Sites.of(ds.isel(thinning(ds, dims)), names, space).shape, 0.3, 2) if names else 0.7
        return Panels(shown, names, space, float(shape))

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([flat(values)[0] for _, values in self.shown.values()])

    @property
    def layout(self) -> tuple[int, int]:
        columns = min(math.ceil(math.sqrt(len(self.shown) * self.shape)), len(self.shown), 6)
        return math.ceil(len(self.shown) / columns), columns

    @property
    def size(self) -> tuple[float, float]:
        """In inches."""
        rows, columns = self.layout
        return PANEL_WIDTH * columns + 1.3, (PANEL_WIDTH * self.shape + 0.3) * rows + 0.8

    def draw(self, figure: "FigureBase", title: str, colours: dict[str, Any]) -> None:
        """On one scale of colours."""
        grid = figure.subplots(*self.layout, sharex=True, sharey=True, squeeze=False)
        used = list(grid.flat[: len(self.shown)])
        for axes, (label, (own, values)) in zip(used, self.shown.items(), strict=True):
            if len(self.names) == 2:
                sites = Sites.of(own, self.names, self.space)
                drawn = maps.paint(axes, sites, values, label, shrink=self.layout[1], **colours)
                axes.locator_params(nbins=4)
            elif self.names:
                sites = Sites.of(own, self.names, self.space)
                x, y = flat(*sites.positions, values)
                axes.plot(np.sort(x), y[np.argsort(x)], color=BLUE)
                chart(axes, label, *sites.labels)
            else:
                axes.plot(np.sort(flat(values)[0]), ".", color=BLUE, markersize=3)
                chart(axes, label, "areas, by rank")
            axes.label_outer()
        for axes in grid.flat[len(used) :]:
            axes.remove()
        if len(self.names) == 2:
            extend = maps.overflow(drawn, self.values.min(), self.values.max())
            figure.colorbar(drawn, ax=used, shrink=0.7, extend=extend).ax.tick_params(labelsize="small")
        figure.suptitle(inert(title), **LITERAL)


def panelled(ds: xr.Dataset, recipe: Recipe) -> list[str]:
    """The variables whose values get panels."""
    return [
        each.name
        for each in (recipe.fields.across, recipe.time)
        if each and (each.name in ds or each.name in ds.dims)
    ]


def _cuts(ds: xr.Dataset, recipe: Recipe) -> list[tuple[str, xr.Dataset]]:
    """Each panel's label, with its part of the data."""
    found, names = [("", ds)], panelled(ds, recipe)
    if (across := recipe.fields.across) and across.name in names:
        own = ds[across.name]
        masks = ((level, np.ravel(own.values == level)) for level in across.levels)
        found = [
            (str(level), ds.isel(dict.fromkeys(own.dims[:1], np.flatnonzero(at))))
            for level, at in masks
            if at.any()
        ]
        found = found[:MOST_PANELS]
    if recipe.time is None or recipe.time.name not in names:
        return found
    most = MOST_PANELS // max(len(found), 1)
    return [
        (", ".join(filter(None, (level, time))), cells)
        for level, own in found
        for time, cells in _moments(own, recipe.time.name, most)
    ]


def _moments(ds: xr.Dataset, name: str, most: int) -> list[tuple[str, xr.Dataset]]:
    """The label of each time that gets a panel, with the part of the data that has it."""
    time = ds[name].variable
    if time.ndim > 1:
        raise DataError(f"{name!r} lies on {time.dims}, but a panel for each time needs it on one dimension.")
    codes, found = readings(name, np.ravel(plain_values(time.to_base_variable())))
    values = np.array([each.value if each else np.nan for each in found])
    labels = pd.Series([each and each.label for each in found], values).dropna().groupby(level=0).first()
    chosen = labels.iloc[np.unique(np.linspace(0, len(labels) - 1, most).round().astype(int))]
    return [
        (label, ds.isel(dict.fromkeys(time.dims, np.flatnonzero(values[codes] == value))))
        for value, label in chosen.items()
    ]
