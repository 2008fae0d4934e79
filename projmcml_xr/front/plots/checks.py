"""Figures for checking a fit: its residuals, and the chains and rounds by which it was reached."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ...numerics.rows import Array
from ...numerics.sampling.chains import effective_size
from ..analysis.residuals import with_link
from ..description.wording import inert
from ..result import Result
from . import maps
from .canvas import BLUE, COLOURS, GREY, LITERAL, RED, chart, dots, legend, panels, pyplot
from .maps import Sites, axis_names, first_layer, flat, layer_name, numbered, thinning
from .times import Panels, panelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_QUANTILES = 1000
# Under this name the residuals join the data. No formula can spell it.
_RESIDUAL = "`residual`"


def residuals(fit: Result, coords: Sequence[str] | None, seed: int | None) -> "Figure":
    """See `Plots.residuals`."""
    locator, ds = fit._specification.recipe.locator, fit._training_data("plot.residuals")
    (found, drawn), space = with_link(fit, seed), fit._specification.space
    dims = tuple(map(str, found.dims))
    names = axis_names(ds, space, coords, dims)
    strides, by = thinning(ds, dims), panelled(ds, fit._specification.recipe)
    whole = numbered(ds, [*names, *locator.variables]).assign({_RESIDUAL: found.variable})
    ds, found = whole.isel(strides), found.isel(strides).compute()
    residual, link = flat(found, drawn.isel(strides).compute())

    if by and len(names) == 2 and all(ds[name].ndim < 2 for name in by):
        by_time = Panels.of(fit, whole, names, dims, lambda cells: cells[_RESIDUAL])
        width, height = by_time.size
        figure: Figure = pyplot().figure(figsize=(max(width, 7.5), 3.4 + height), layout="constrained")
        grid = figure.add_gridspec(2, 1, height_ratios=(3.4, height))
        above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        first, second = above.subplots(1, 2)
        _distribution(first, second, residual, link)
        by_time.draw(below, f"In space, by {' and '.join(by)}", maps.diverging(3))
        return figure
    figure, ((first, second, third),) = panels(1, 3, (11.5, 3.6), width_ratios=(1, 1, 1.25))
    _distribution(first, second, residual, link)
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


def of_areas(residual: np.ndarray, link: np.ndarray) -> "Figure":
    """As `residuals`, for totals."""
    figure, ((first, second, third),) = panels(1, 3, (11.5, 3.6), width_ratios=(1, 1, 1.25))
    _distribution(first, second, residual, link)
    _against(third, np.arange(1.0, len(residual) + 1), residual, "By area", "areas, in the data's order")
    return figure


def _distribution(first: "Axes", second: "Axes", residual: Array, link: Array) -> None:
    _quantiles(first, residual)
    _against(second, link, residual, "Against the fit", "linear predictor, drawn given the data")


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


MOST_CHAINS = 4


def diagnostics(fit: Result) -> "Figure":
    """See `Plots.diagnostics`."""
    found, control, delta = fit.diagnostics, fit._specification.options.control, fit.draws.delta
    iterative = found.attrs.get("solver") == "iterative"
    delta = delta[:0] if iterative else delta  # its draws are independent, and have no trace to show
    if delta.size:
        figure, (traces, rounds) = panels(2, 3, (10, 5.6))
        _traces(traces, delta)
        target = control.wanted_ess if fit._specification.options.method == "mcml" else None
        _against_round(rounds[2], found.history_ess, target, "target")
        chart(rounds[2], "Effective sample size", "round")
    else:
        figure, (rounds,) = panels(1, 2, (8, 3.2))
    count = found.sizes["iteration"]
    _against_round(rounds[1], found.history_gain, control.epsilon if delta.size else None, "stops below")
    if found.history_gain.max() > 10:
        rounds[1].set_yscale("symlog", linthresh=0.1)
    chart(rounds[1], "Log-likelihood gained", "round")
    # A single round of sampling has no path to show.
    pathless = count == 1 and (delta.size > 0 or iterative)
    (_precision if pathless else _paths)(rounds[0], fit)
    for axes in rounds[int(pathless) :]:
        axes.set(xlim=(0.5, max(count, 1) + 0.5), xticks=range(1, count + 1, 1 + count // 9))
    verdict = "Converged" if found.converged else "Not converged"
    ess, rhat, acceptance = (found[name].item() for name in ("ess", "rhat", "acceptance"))
    mixing = f": ESS {ess:,.0f}, R-hat {rhat:.3f}, {acceptance:.0%} accepted"
    rest = mixing if delta.size else " (Laplace approximation, no draws)"
    rest = f": {ess:,.0f} simulations" if iterative else rest
    figure.suptitle(f"{verdict} after {count} round{'s' * (count != 1)}{rest}")
    return figure


def _traces(row: list["Axes"], delta: xr.DataArray) -> None:
    """The first component, the last, and the one of the rest that mixes worst."""
    series = delta.transpose("draw", "chain", "component").values
    sizes, last = effective_size(series), series.shape[2] - 1
    shown = {last: "last", 0: "first"}
    if last > 1:
        shown[1 + int(sizes[1:-1].argmin())] = "slowest of the rest"
    for axes, (component, role) in zip(row, sorted(shown.items()), strict=False):
        for chain, colour in zip(series[:, :MOST_CHAINS, component].T, COLOURS, strict=False):
            axes.plot(chain, color=colour, linewidth=0.7, alpha=0.8)
        chart(axes, f"Component {component} ({role})", "draw")
    chains = series.shape[1]
    row[0].set_ylabel(f"δ, {min(chains, MOST_CHAINS)} of {chains} chains")
    for axes in row[len(shown) :]:
        axes.remove()


def _paths(axes: "Axes", fit: Result) -> None:
    """Each estimate's distance from where it ended. Those that moved furthest are named."""
    estimates = fit.estimates
    scale = estimates.std_error.where(estimates.std_error > 0)
    paths = ((fit.diagnostics.history_estimate - estimates.estimate) / scale).dropna("parameter", how="all")
    paths = paths.sortby(-(paths**2).sum("iteration")).transpose("parameter", "iteration")
    axes.axhline(0, color=GREY, linewidth=0.8)
    lines = []
    for index, path in enumerate(paths):
        colour, order = (COLOURS[index], 3) if index < len(COLOURS) else ("0.75", 2)
        lines += axes.plot(paths.iteration, path, "o-", color=colour, markersize=4, linewidth=1, zorder=order)
    reach = 1.15 * np.nanmax(np.abs(paths.values), initial=0.001)
    axes.set_ylim(-reach, reach)
    legend(axes, list(paths.parameter.values[: len(COLOURS)]), lines[: len(COLOURS)], labelspacing=0.2)
    chart(axes, "Estimates", "round", "standard errors from the last")


def _precision(axes: "Axes", fit: Result) -> None:
    """The largest Monte Carlo errors, beside the stopping rule."""
    estimates, goal = fit.estimates, 100 * fit._specification.options.control.allowed_error
    shares = 100 * estimates.mc_error / estimates.std_error.where(estimates.std_error > 0)
    largest = shares.to_series().dropna().nlargest(8).iloc[::-1]
    axes.barh(range(len(largest)), largest, 0.5, color=BLUE)
    axes.set_yticks(range(len(largest)), [inert(name) for name in largest.index], **LITERAL)
    axes.axvline(goal, color=GREY, linestyle="--", linewidth=1)
    axes.set_xlim(0, 1.1 * max([goal, *largest]))
    chart(axes, "Monte Carlo error", "% of the standard error")


def _against_round(axes: "Axes", history: xr.DataArray, goal: float | None, name: str) -> None:
    axes.plot(history.iteration, history, "o-", color=BLUE, markersize=4, linewidth=1, clip_on=False)
    if goal is not None:
        legend(axes, [f"{name} {goal:g}"], [axes.axhline(goal, color=GREY, linestyle="--", linewidth=1)])
    axes.set_ylim(np.nanmin(history.values, initial=0), 1.3 * np.nanmax(history.values, initial=goal or 1e-3))
