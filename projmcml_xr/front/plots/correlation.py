"""The correlations between several responses, as a table of colours."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster import hierarchy

from ..analysis.correlation import correlation as correlations
from ..description.wording import inert
from ..result import Result
from .canvas import LITERAL, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def correlation(fit: Result) -> "Figure":
    """See `Plots.correlation`."""
    found = correlations(fit)
    fields = (
        [(f" of {name}", found.sel(field=name)) for name in found.field.values]
        if "field" in found.dims
        else [("", found)]
    )
    names = found[found.estimate.dims[-1]].values
    side = float(np.clip(2.2 + 0.2 * len(names), 4, 12))
    figure, (row,) = panels(1, len(fields), (side * len(fields) + 1, side), layout="compressed")
    tree = hierarchy.linkage(np.nan_to_num(fields[0][1].estimate.values), "average", optimal_ordering=True)
    order = hierarchy.leaves_list(tree)
    for axes, (name, own) in zip(row, fields, strict=True):
        estimate, lower, upper = (
            own[each].values[np.ix_(order, order)] for each in ("estimate", "lower", "upper")
        )
        drawn = axes.imshow(estimate, cmap="RdBu_r", vmin=-1, vmax=1)
        axes.plot(
            *np.nonzero(((lower > 0) | (upper < 0)) & ~np.eye(len(names), dtype=bool)),
            ".",
            color="0.1",
            markersize=3,
            markeredgecolor="w",
            markeredgewidth=0.3,
        )
        shown = [inert(str(each)) for each in names[order]]
        axes.set_xticks(range(len(shown)), shown, rotation=90, **LITERAL)
        axes.set_yticks(range(len(shown)), shown, **LITERAL)
        label(axes, f"Correlations{name}; a dot's interval excludes zero")
    figure.colorbar(drawn, ax=row, shrink=0.8).ax.tick_params(labelsize="small")
    return figure
