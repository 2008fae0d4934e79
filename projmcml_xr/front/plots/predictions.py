"""Figures of any output of a prediction: maps, a line, or areas in rank order."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...labelled.arguments import as_dataset
from ..analysis import slopes
from ..analysis.parts import parts_of
from ..analysis.prediction import OBSERVED, output_names, predict
from ..description.wording import LONG_NAMES, inert
from ..result import Result
from . import maps
from .canvas import BLUE, GREY, LITERAL, RED, chart, legend, panels, pyplot
from .maps import Sites, axis_names, first_layer, flat, layer_name, numbered, thinning
from .times import Panels, panelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Z_95 = 1.959964
# A ranking names this many areas at each end.
NAMED = 10
# Positive means get logarithmic colours if the high ones are this many times the low ones. The colours then
# span at most the second factor.
WIDE_RANGE, WIDEST_RANGE = 30.0, 1e4


def field(
    fit: Result,
    new: xr.Dataset | None,
    coords: Sequence[str] | None,
    show: Any,
    exceeds: Any,
    without: object,
) -> "Figure":
    """See `Plots.field`."""
    whole, recipe = fit._specification.recipe, parts_of(fit, without)[-1].recipe
    if not whole.locator.variables:
        raise DataError("This model has no field to draw. Use plot.effect(name) for a covariate or a group.")
    show = _checked_output(output_names(fit, recipe, observed=True), show, exceeds)
    ds = fit._training_data("plot.field") if new is None else as_dataset(new, "new")
    space, lending = fit._specification.space, [name for name in whole.fields.located if name in ds.variables]
    dims = recipe.table(ds, response=False, extra=() if recipe is whole else lending).dims
    names = axis_names(ds, space, coords, dims)
    ds, title = numbered(ds, [*names, *whole.fields.located]), _title(fit, show, exceeds)

    def predicted(cells: xr.Dataset) -> xr.Dataset:
        return predict(
            fit, cells, exceeds=exceeds, observed=show in OBSERVED, without=without, lenient=new is None
        )

    if (by := panelled(ds, whole)) and show not in slopes.output_names(recipe):
        found = Panels.of(fit, ds, names, dims, lambda cells: predicted(cells)[show])
        figure = pyplot().figure(figsize=found.size, layout="compressed")
        found.draw(figure, f"{title}, by {' and '.join(by)}", _colours(fit, show, found.values))
        return figure
    layer = first_layer(ds, names or whole.locator.variables, dims)
    # The layers of a stack share one field, unless it is restricted or they lie along one of its coordinates.
    differs = any(each.locator.restricted for each in recipe.fields) or len(recipe.fields.located) > 2
    if differs or recipe.fields.varying or show != "field":
        title += layer_name(ds, layer)
    ds = ds.isel(layer)
    ds = ds.isel(thinning(ds, dims))
    shown = _with_uncertainty(predicted(ds), show).squeeze(list(layer)).compute()
    if not names:
        return _ranked(ds[whole.locator.variables[0]], shown, title, show)
    sites = Sites.of(ds, names, space)
    return (
        _mapped(fit, sites, shown, title, show) if len(names) == 2 else _along_line(sites, shown, title, show)
    )


def _checked_output(outputs: tuple[str, ...], show: Any, exceeds: Any) -> str:
    outputs = (*outputs, "exceedance")
    if not isinstance(show, str) or show not in outputs:
        raise DataError(f"show must be one of {outputs}, not {show!r}.")
    show = "exceedance" if show == "field" and exceeds is not None else show
    if (show == "exceedance") != (exceeds is not None) or np.ndim(exceeds):
        raise DataError("Pass show='exceedance' together with one threshold, as in exceeds=0.3.")
    return str(show)


def _title(fit: Result, show: str, exceeds: Any) -> str:
    recipe = fit._specification.recipe
    said = (LONG_NAMES | slopes.long_names(recipe))[show].replace("the threshold", f"{exceeds}")
    if recipe.support == "successes":
        said = said.replace("predicted mean", "predicted probability")
    return said[0].upper() + said[1:]


def _is_signed(show: str) -> bool:
    """Whether zero is the value with which the output is to be compared."""
    return show == "field" or show.endswith("_coefficient")


def _colours(fit: Result, show: str, values: np.ndarray) -> dict[str, Any]:
    # A few extreme sites would leave all the others pale.
    low, high = np.quantile(values, [0.005, 0.995])
    if _is_signed(show):
        return maps.diverging(float(np.quantile(np.abs(values), 0.99)))
    if show in ("exceedance", "presence"):
        return {"cmap": "RdBu_r" if show == "exceedance" else "viridis", "vmin": 0, "vmax": 1}
    unbounded = fit._surface.family.support not in ("successes", "proportions", "real")
    if show.startswith("response") and unbounded and high > WIDE_RANGE * low and high > 0:
        return {"cmap": "viridis", "norm": "log", "vmin": max(low, high / WIDEST_RANGE), "vmax": high}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _with_uncertainty(found: xr.Dataset, show: str) -> xr.Dataset:
    """The output as `value`, with its `lower` and `upper` limits, and its `spread` if it has any."""
    value = found[show]
    if f"{show}_sd" in found:
        spread = found[f"{show}_sd"].assign_attrs(title="Standard deviation")
        return xr.Dataset(
            {"value": value, "lower": value - Z_95 * spread, "upper": value + Z_95 * spread, "spread": spread}
        )
    if show == "response":
        lower, upper = found.response_lower, found.response_upper
        spread = (upper - lower).assign_attrs(title="Width of the 95% interval")
        return xr.Dataset({"value": value, "lower": lower, "upper": upper, "spread": spread})
    return xr.Dataset({"value": value, "lower": value, "upper": value})


def _mapped(fit: Result, sites: Sites, shown: xr.Dataset, title: str, show: str) -> "Figure":
    colours = _colours(fit, show, flat(shown.value)[0])
    wide, count = sites.shape < 0.6, 1 + ("spread" in shown)
    height = 4.2 * sites.shape + 1.5 if wide else min(3.6 * sites.shape + 0.8, 6)
    figure, (axes,) = panels(
        1, count, (0.9 + 4.3 * count, height), sharex=True, sharey=True, layout="compressed"
    )
    maps.draw(axes[0], sites, shown.value, title, wide, **colours)
    if "spread" in shown:
        colours = _colours(fit, show, flat(shown.spread)[0]) if show == "response" else {}
        maps.draw(
            axes[1], sites, shown.spread, shown.spread.attrs["title"], wide, **colours | {"cmap": "viridis"}
        )
        axes[1].set_ylabel("")
    return figure


def _along_line(sites: Sites, shown: xr.Dataset, title: str, show: str) -> "Figure":
    x, *columns = flat(*sites.positions, *shown.data_vars.values())
    x, first = np.unique(x, return_index=True)
    value, lower, upper, *spread = (each[first] for each in columns)
    figure, (axes,) = panels(1, 1 + len(spread), (5.2 + 4.3 * len(spread), 3.4), sharex=True)
    if _is_signed(show):
        axes[0].axhline(0, color=GREY, linewidth=0.8)
    axes[0].fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    axes[0].plot(x, value, color=BLUE)
    chart(axes[0], f"{title}, with its 95% interval" if spread else title, *sites.labels)
    for each in spread:
        axes[1].plot(x, each, color=BLUE)
        axes[1].set_ylim(bottom=0)
        chart(axes[1], shown.spread.attrs["title"], *sites.labels)
    return figure


def _ranked(area: xr.DataArray, shown: xr.Dataset, title: str, show: str) -> "Figure":
    names = "area", "value", "lower", "upper"
    areas = pd.DataFrame(dict(zip(names, flat(area, shown.value, shown.lower, shown.upper), strict=True)))
    areas = areas.groupby("area", sort=False).mean().sort_values("value")
    value, lower, upper = areas.to_numpy().T
    signed = _is_signed(show) or show == "link"
    colours = np.select([lower > 0, upper < 0], [RED, BLUE], GREY) if signed else np.full(len(areas), BLUE)
    figure, ((left, right),) = panels(1, 2, (9.5, 4.2), width_ratios=(3, 2))

    rank, many = np.arange(1, len(areas) + 1), len(areas) > 300
    width = np.clip(200 / len(areas), 0.3, 1.5)
    left.vlines(rank, lower, upper, colours, linewidth=width, alpha=0.6, rasterized=many)
    left.plot(rank, value, "-" if many else ".", color="0.1", markersize=3)
    if signed:
        left.axhline(0, color="0.1", linewidth=0.6)
        right.axvline(0, color="0.1", linewidth=0.6)
        keys = {RED: "above zero", GREY: "includes zero", BLUE: "below zero"}
        said = [f"{name} ({np.count_nonzero(colours == colour):,})" for colour, name in keys.items()]
        legend(left, said, [left.plot([], [], color=colour)[0] for colour in keys], loc="upper left")
    chart(left, f"{title}, with 95% intervals" if "spread" in shown else title, "areas, by rank", show)

    ends = np.flatnonzero((rank <= NAMED) | (rank > len(areas) - NAMED))
    gap = len(ends) < len(areas)
    rows = np.arange(len(ends)) + gap * (ends >= NAMED)
    right.hlines(rows, lower[ends], upper[ends], colours[ends])
    right.scatter(value[ends], rows, 14, colours[ends], zorder=3)
    right.set_yticks(rows, [inert(each) for each in areas.index[ends]], **LITERAL)
    chart(right, "The highest and the lowest" if gap else "Each area", show)
    return figure
