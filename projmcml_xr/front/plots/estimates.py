"""Figures of what was estimated: one term's effect, and profile log-likelihoods."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import interpolate, special

from ...errors import DataError
from ...numerics.parameters import Log
from ..analysis import effects
from ..analysis import uncertainty as analysis
from ..description.wording import inert, number
from ..fields import units_of
from ..result import Result
from .canvas import BLUE, GREY, LITERAL, RED, chart, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PART = "part of the link"
# Beyond this many levels there is no room to name them, and they are ranked instead.
NAMED_LEVELS = 40
# Matplotlib has this many colours, after which curves take the next style of line.
COLOURS, LINE_STYLES = 10, ("-", "--", ":", "-.")


def effect(fit: Result, name: str, scale: str) -> "Figure":
    """See `Plots.effect`."""
    found = effects.effect(fit, name, 0.95, scale)
    quantity = PART if scale == "link" else "mean response"
    (*by, dim), title = map(str, found.estimate.dims), f"Effect of {name}, with 95% intervals"
    values = found[dim].values
    if by:
        return _curves(found, by[0], dim, title, quantity)
    if values.dtype.kind == "f" and len(values) > NAMED_LEVELS:
        figure, ((axes,),) = panels(1, 1, (5.5, 3.6))
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.fill_between(values, found.lower, found.upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(values, found.estimate, color=BLUE)
        chart(axes, title, dim, quantity)
        return figure
    named = len(values) <= NAMED_LEVELS
    found, places = found if named else found.sortby("estimate"), np.arange(1, len(values) + 1)
    figure, ((axes,),) = panels(1, 1, (5.5, 1.4 + 0.2 * len(values) if named else 5))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.hlines(places, found.lower, found.upper, BLUE, linewidth=1.2 if named else 0.4)
    axes.scatter(found.estimate, places, 14 if named else 2, "0.1", linewidths=0, zorder=3)
    if named:
        axes.set_yticks(places, [inert(each) for each in values], **LITERAL)
        axes.set_ylim(len(values) + 0.6, 0.4)
    chart(axes, title, quantity, dim if named else f"levels of {dim}, by rank")
    return figure


def _curves(found: xr.Dataset, by: str, dim: str, title: str, quantity: str) -> "Figure":
    """One curve with its band for each level of a factor."""
    figure, ((axes,),) = panels(1, 1, (5.5, 3.6))
    axes.axhline(0, color=GREY, linewidth=0.8)
    lines = []
    for index in range(found.sizes[by]):
        curve = found.isel({by: index})
        axes.fill_between(curve[dim], curve.lower, curve.upper, color=f"C{index}", alpha=0.15, linewidth=0)
        style = LINE_STYLES[index // COLOURS % len(LINE_STYLES)]
        lines += axes.plot(curve[dim], curve.estimate, color=f"C{index}", linestyle=style)
    if len(lines) <= NAMED_LEVELS:
        legend = axes.legend(lines, [inert(f"{by} = {each}") for each in found[by].values], frameon=False)
        for text in legend.get_texts():
            text.set(**LITERAL)
    chart(axes, title, dim, quantity)
    return figure


def profile(fit: Result, parameter: str | xr.Dataset | None) -> "Figure":
    """See `Plots.profile`."""
    profiles = _profiles(fit, parameter)
    columns = len(profiles) if len(profiles) < 4 else 2
    rows = math.ceil(len(profiles) / columns)
    figure, grid = panels(rows, columns, (max(3.3 * columns + 0.4, 5), 3 * rows + 0.5), sharey=True)
    keys: dict[str, Any] = {}
    for axes, each in zip(grid.flat, profiles, strict=False):
        _draw(axes, fit, each)
        keys |= {name: handle for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    for axes in grid.flat[len(profiles) :]:
        axes.remove()
    for axes in grid[:, 0]:
        axes.set_ylabel("log-likelihood less its maximum")
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    return figure


def _profiles(fit: Result, parameter: str | xr.Dataset | None) -> list[xr.Dataset]:
    if isinstance(parameter, xr.Dataset):
        if not {"parameter", "level"} <= set(parameter.attrs) or "loglik" not in parameter:
            raise DataError("This Dataset is not a profile. Pass what fit.profile(name) returns, or a name.")
        return [parameter]
    if parameter is not None:
        return [analysis.profile(fit, parameter, 0.95, None)]
    parameters, fixed = fit._specification.parameters, fit._specification.options.fixed
    positive = parameters.names[parameters.coefficients :]
    if not (free := [name for name in positive if name not in fixed]):
        raise DataError("Every positive parameter of this fit is fixed. Name a coefficient to profile.")
    return [analysis.profile(fit, name, 0.95, None) for name in free]


def _draw(axes: "Axes", fit: Result, profile: xr.Dataset) -> None:
    name, level, specification = profile.attrs["parameter"], profile.attrs["level"], fit._specification
    index = specification.parameters.index(name)
    positive = isinstance(specification.parameters.transforms[index], Log)
    profile = profile.isel(value=np.isfinite(profile.loglik.values)).drop_duplicates("value")
    value, drop = profile.value.values, (profile.loglik - profile.loglik.max()).values
    cut, lower, upper = -special.chdtri(1, 1 - level) / 2, float(profile.lower), float(profile.upper)

    _curve(axes, value, drop, profile.converged.values.astype(bool), positive)
    axes.axhline(cut, color=GREY, linestyle="--", linewidth=1)
    axes.axvspan(
        max(lower, value[0]),
        min(upper, value[-1]),
        color=BLUE,
        alpha=0.1,
        linewidth=0,
        label="profile interval",
    )
    row = fit.estimates.isel(parameter=index)
    if level == 0.95 and np.isfinite([row.lower, row.upper]).all():
        limits = [row.lower, row.upper]
        axes.plot(
            limits, [cut, cut], color=RED, linewidth=2, solid_capstyle="butt", label="summary's interval"
        )
    # Where zero is plausible the profile runs flat for decades, which a log scale would fill the panel with.
    if positive and (lower > 0 or np.isinf(upper)):
        _logarithmic(axes, value[-1] / value[0])
    else:
        axes.locator_params("x", nbins=5)
    if len(value) > 1:
        axes.set_xlim(value[0], value[-1])
    axes.set_ylim(2.6 * cut, -0.15 * cut)
    units = units_of(specification.recipe).get(name)
    title = f"{100 * level:g}% interval: {number(lower, 3)} to {number(upper, 3)}"
    chart(axes, title, f"{name} ({units})" if units else name)


def _curve(axes: "Axes", value: np.ndarray, drop: np.ndarray, settled: np.ndarray, positive: bool) -> None:
    """The fits as markers, joined by a smooth line."""
    # The signed root of the drop is nearly straight, so it interpolates well from few points.
    working = np.log(value) if positive else value
    if len(value) > 1:
        root = np.sign(np.arange(len(drop)) - drop.argmax()) * np.sqrt(-drop)
        fine = np.linspace(working[0], working[-1], 200)
        curve = -(interpolate.PchipInterpolator(working, root)(fine) ** 2)
        axes.plot(np.exp(fine) if positive else fine, curve, color=BLUE, linewidth=1.2)
    axes.plot(value[settled], drop[settled], "o", color=BLUE, markersize=4)
    if not settled.all():
        axes.plot(value[~settled], drop[~settled], "x", color=RED, label="not converged")


def _logarithmic(axes: "Axes", ratio: float) -> None:
    """A log scale, with round numbers written out."""
    from matplotlib import ticker

    axes.set_xscale("log")
    multiples = (1, 2, 5) if ratio < 200 else (1,)
    even, decades = ticker.MaxNLocator(5, steps=[1, 2, 5]), ticker.LogLocator(subs=multiples, numticks=6)
    axes.xaxis.set_major_locator(even if ratio < 8 else decades)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())
