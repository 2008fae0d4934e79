"""The field and its uncertainty: as maps, along a line, or ranked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...labelled.arguments import as_dataset
from ..analysis.prediction import predict
from ..description.wording import inert
from ..result import Result
from . import maps
from .canvas import BLUE, GREY, LITERAL, RED, chart, legend, panels
from .sites import Sites, axis_names, first_layer, flat, layer_name, numbered, thinning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Z_95 = 1.959964
# A ranking names this many areas at each end.
NAMED = 10


def field(fit: Result, new: xr.Dataset | None, coords: Sequence[str] | None) -> "Figure":
    """See `Plots.field`."""
    recipe, locator = fit._specification.recipe, fit._specification.recipe.locator
    if not locator.variables:
        raise DataError("This model has no field to draw. Use plot.effect(name) for a covariate or a group.")
    ds = fit._training_data("plot.field") if new is None else as_dataset(new, "new")
    space = fit._specification.space
    dims = recipe.table(ds, response=False).dims
    names = axis_names(ds, space, coords, dims)
    ds = numbered(ds, [*names, *locator.variables])
    layer = first_layer(ds, names or locator.variables, dims)
    # The layers of a stack share one field, unless it is restricted or they lie along one of its coordinates.
    differs = locator.restricted or len(locator.variables) > 2
    title = "Spatial field" + layer_name(ds, layer) * differs
    ds = ds.isel(layer)
    ds = ds.isel(thinning(ds, dims))
    predicted = (
        predict(fit, ds, 0.95, None, lenient=new is None)[["field", "field_sd"]]
        .squeeze(list(layer))
        .compute()
    )
    if not names:
        return _ranked(*flat(ds[locator.variables[0]], predicted.field, predicted.field_sd), title=title)
    sites = Sites.of(ds, names, space)
    return (_mapped if len(names) == 2 else _along_line)(sites, predicted, title)


def _mapped(sites: Sites, predicted: xr.Dataset, title: str) -> "Figure":
    # A few extreme sites would leave all the others pale.
    limit = np.quantile(np.abs(flat(predicted.field)[0]), 0.99)
    wide = sites.shape < 0.6
    height = 4.2 * sites.shape + 1.5 if wide else min(3.6 * sites.shape + 0.8, 6)
    figure, ((left, right),) = panels(1, 2, (9.5, height), sharex=True, sharey=True, layout="compressed")
    maps.draw(left, sites, predicted.field, title, wide, **maps.diverging(limit))
    maps.draw(right, sites, predicted.field_sd, "Standard deviation", wide, cmap="viridis")
    right.set_ylabel("")
    return figure


def _along_line(sites: Sites, predicted: xr.Dataset, title: str) -> "Figure":
    x, mean, sd = flat(*sites.positions, predicted.field, predicted.field_sd)
    x, first = np.unique(x, return_index=True)
    mean, sd = mean[first], sd[first]
    figure, ((left, right),) = panels(1, 2, (9.5, 3.4), sharex=True)
    left.axhline(0, color=GREY, linewidth=0.8)
    left.fill_between(x, mean - Z_95 * sd, mean + Z_95 * sd, color=BLUE, alpha=0.2, linewidth=0)
    left.plot(x, mean, color=BLUE)
    right.plot(x, sd, color=BLUE)
    right.set_ylim(bottom=0)
    chart(left, f"{title}, with its 95% interval", *sites.labels)
    chart(right, "Standard deviation", *sites.labels)
    return figure


def _ranked(*columns: np.ndarray, title: str) -> "Figure":
    areas = pd.DataFrame(dict(zip(("area", "field", "sd"), columns, strict=True)))
    areas = areas.groupby("area", sort=False).mean().sort_values("field")
    mean, reach = areas.field.to_numpy(), Z_95 * areas.sd.to_numpy()
    colours = np.select([mean > reach, mean < -reach], [RED, BLUE], GREY)
    figure, ((left, right),) = panels(1, 2, (9.5, 4.2), width_ratios=(3, 2))

    rank, many = np.arange(1, len(areas) + 1), len(areas) > 300
    width = np.clip(200 / len(areas), 0.3, 1.5)
    left.vlines(rank, mean - reach, mean + reach, colours, linewidth=width, alpha=0.6, rasterized=many)
    left.plot(rank, mean, "-" if many else ".", color="0.1", markersize=3)
    left.axhline(0, color="0.1", linewidth=0.6)
    keys = {RED: "above zero", GREY: "includes zero", BLUE: "below zero"}
    names = [f"{name} ({np.count_nonzero(colours == colour):,})" for colour, name in keys.items()]
    legend(left, names, [left.plot([], [], color=colour)[0] for colour in keys], loc="upper left")
    chart(left, f"{title}, with 95% intervals", "areas, by rank", "field")

    ends = np.flatnonzero((rank <= NAMED) | (rank > len(areas) - NAMED))
    gap = len(ends) < len(areas)
    rows = np.arange(len(ends)) + gap * (ends >= NAMED)
    right.axvline(0, color="0.1", linewidth=0.6)
    right.hlines(rows, (mean - reach)[ends], (mean + reach)[ends], colours[ends])
    right.scatter(mean[ends], rows, 14, colours[ends], zorder=3)
    right.set_yticks(rows, [inert(area) for area in areas.index[ends]], **LITERAL)
    chart(right, "The highest and the lowest" if gap else "Each area", "field")
    return figure
