"""Residuals, three ways."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ...numerics.rows import Array
from ..analysis.prediction import predict
from ..analysis.residuals import residuals as residuals_of
from ..result import Result
from . import maps
from .canvas import BLUE, GREY, RED, chart, dots, legend, panels
from .sites import Sites, axis_names, first_layer, flat, layer_name, numbered, thinning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_QUANTILES = 1000


def residuals(fit: Result, coords: Sequence[str] | None, seed: int | None) -> "Figure":
    """See `Plots.residuals`."""
    locator, ds = fit._specification.recipe.locator, fit._training_data("plot.residuals")
    found, space = residuals_of(fit, "quantile", seed), fit._specification.space
    dims = tuple(map(str, found.dims))
    names = axis_names(ds, space, coords, dims)
    strides = thinning(ds, dims)
    ds, found = numbered(ds, [*names, *locator.variables]).isel(strides), found.isel(strides).compute()
    residual, link = flat(found, predict(fit, ds, 0.95, None, lenient=True).link)

    figure, ((first, second, third),) = panels(1, 3, (11.5, 3.6), width_ratios=(1, 1, 1.25))
    _quantiles(first, residual)
    _against(second, link, residual, "Against the fit", "fitted linear predictor")
    if not names and not locator.variables:
        _against(third, np.arange(1.0, len(residual) + 1), residual, "In order", "rows, in the data's order")
    elif not names:
        area, residual = flat(ds[locator.variables[0]], found)
        _against(third, pd.factorize(area)[0] + 1.0, residual, "By area", "areas, in the data's order")
    elif len(names) == 1:
        sites = Sites.of(ds, names, space)
        x, residual = flat(*sites.positions, found)
        _against(third, x, residual, "In space", *sites.labels)
    else:
        layer = first_layer(ds, names, dims)
        sites, title = Sites.of(ds, names, space), "In space" + layer_name(ds, layer)
        maps.draw(third, sites, found.isel(dict.fromkeys(layer, 0)), title, **maps.diverging(3))
    return figure


def _quantiles(axes: "Axes", residual: Array) -> None:
    """Evenly spaced in the normal quantile, so that the tails keep every point."""
    n = len(residual)
    rank = np.arange(1, n + 1)
    expected = special.ndtri((rank - 0.5) / n)
    if n > MOST_QUANTILES:
        rank = rank[np.unique(np.rint(expected / expected[-1] * MOST_QUANTILES / 2), return_index=True)[1]]
    expected = expected[rank - 1]
    # The kth of n uniform values has a beta distribution.
    limits = (special.ndtri(special.betaincinv(rank, n + 1 - rank, tail)) for tail in (0.025, 0.975))
    band = axes.fill_between(expected, *limits, color=GREY, alpha=0.25, linewidth=0)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(expected, np.sort(residual)[rank - 1], 8, BLUE, linewidths=0, zorder=3)
    legend(axes, ["95% pointwise band"], [band], loc="upper left")
    chart(axes, "Against the normal", "normal quantile", "quantile residual")


def _against(axes: "Axes", x: Array, residual: Array, title: str, name: str) -> None:
    """With the means of equally large groups, which show a trend that the cloud hides."""
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.scatter(x, residual, **dots(len(x)))
    groups = np.array_split(np.argsort(x), np.clip(len(x) // 25, 1, 15))
    means = [[each[group].mean() for group in groups] for each in (x, residual)]
    axes.margins(y=0.12)
    legend(axes, ["group means"], axes.plot(*means, "o-", color=RED, markersize=3), loc="upper left")
    chart(axes, title, name, "quantile residual")
