"""One term's part of the link."""

from typing import TYPE_CHECKING

import numpy as np

from ..analysis import effects
from ..description.wording import inert
from ..result import Result
from .canvas import BLUE, GREY, LITERAL, chart, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond this many levels there is no room to name them, and they are ranked instead.
NAMED_LEVELS = 40


def effect(fit: Result, name: str) -> "Figure":
    """See `Plots.effect`."""
    found = effects.effect(fit, name, 0.95)
    (dim,), title = map(str, found.dims), f"Effect of {name}, with 95% intervals"
    values = found[dim].values
    if values.dtype.kind == "f" and len(values) > NAMED_LEVELS:
        figure, ((axes,),) = panels(1, 1, (5.5, 3.6))
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.fill_between(values, found.lower, found.upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(values, found.estimate, color=BLUE)
        chart(axes, title, dim, "part of the link")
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
    chart(axes, title, "part of the link", dim if named else f"levels of {dim}, by rank")
    return figure
