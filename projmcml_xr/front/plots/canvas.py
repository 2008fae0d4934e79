"""What the figures share: matplotlib itself, colours, and labels that stay text."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..description.wording import inert

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, GREY = *COLOURS[:2], "0.55"

# Properties of any text that holds a name from users' data, in which a dollar sign is only that.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def pyplot() -> ModuleType:
    """``matplotlib.pyplot``, or an error that says how to get it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Figures need matplotlib. Install the 'plot' extra of projmcml-xr, or run: pip install matplotlib"
        ) from error
    return pyplot


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: object
) -> tuple["Figure", np.ndarray]:
    """A figure of this size in inches, and its (rows, columns) array of axes."""
    options = {"layout": "constrained", **options}
    return pyplot().subplots(rows, columns, figsize=size, squeeze=False, **options)


def label(axes: "Axes", title: str = "", x: str = "", y: str = "") -> None:
    """Name a panel and its axes."""
    axes.set_title(inert(title), fontsize="medium", **LITERAL)
    axes.set_xlabel(inert(x), **LITERAL)
    axes.set_ylabel(inert(y), **LITERAL)
    axes.tick_params(which="both", labelsize="small")


def chart(axes: "Axes", title: str = "", x: str = "", y: str = "") -> None:
    """As `label`, for a panel that is not a map and so needs no frame."""
    label(axes, title, x, y)
    axes.spines[["top", "right"]].set_visible(False)


def legend(axes: "Axes", names: list[str], handles: Sequence["Artist"], **options: Any) -> None:
    """A legend in which no name is mathematics, or is dropped for its leading underscore."""
    drawn = axes.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", **options)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=inert(name), **LITERAL)


def dots(count: int) -> dict[str, Any]:
    """Markers for a scatter plot of so many points."""
    size, alpha = (12, 0.8) if count < 500 else (5, 0.5) if count < 10_000 else (2, 0.2)
    return {"s": size, "alpha": alpha, "color": BLUE, "linewidths": 0, "rasterized": count > 2000}
