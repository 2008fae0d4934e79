"""``fit.plot``. matplotlib is imported only when a figure is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from ..result import Result
from . import checks, estimates
from .canvas import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Plots:
    """Figures of a fit. Each is a new matplotlib Figure, to show, adjust or save; no global style changes.

    Raises
    ------
    ImportError
        If matplotlib, the ``plot`` extra, is not installed.
    """

    _fit: Result

    def __repr__(self) -> str:
        return "<figures of a fit: field(), effect(), diagnostics(), profile(), residuals()>"

    def field(
        self, new: xr.Dataset | None = None, *, coords: Sequence[str] | None = None, show: str = "field"
    ) -> "Figure":
        """The spatial field and its standard deviation, side by side, on the scale of the link.

        The standard deviation includes the uncertainty of the field's level, which it shares with the
        intercept. For the uncertainty of a prediction, map ``link_sd`` from `Fit.predict`.

        A field that changes has a panel for each time instead, on one scale of colours. Of more than 24
        times, 24 are chosen evenly.

        Parameters
        ----------
        new : xarray.Dataset, optional
            Where to predict, as for `Fit.predict`; by default the training data. It is first thinned to
            about 400 × 400 cells. Of a stack, the first layer is drawn.
        coords : pair of str, optional
            The variables on the horizontal and vertical axes, such as the centroids of areas. Without them,
            the areas of a graph are ranked by their field, each with its 95% interval.
        show : str
            Another variable of `Fit.predict` to draw: ``"link"``, a varying coefficient such as
            ``"depth_coefficient"`` or, over time, any other, such as ``"response"`` or ``"field_sd"``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot()
        return estimates.field(self._fit, new, coords, show)

    def effect(self, name: str) -> "Figure":
        """What `Fit.effect` gives: a curve with its band, or each level with its interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot()
        return estimates.effect(self._fit, name)

    def diagnostics(self) -> "Figure":
        """Traces of the chains, if the method has any, and the search round by round.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return checks.diagnostics(self._fit)

    def profile(self, parameter: str | xr.Dataset | None = None) -> "Figure":
        """Profile log-likelihoods, with the likelihood-ratio interval and the summary's.

        Parameters
        ----------
        parameter : str or xarray.Dataset, optional
            A parameter's name, or what `Fit.profile` returned. By default every positive parameter that is
            not fixed. Computing a profile takes about ten fits.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot()
        return estimates.profile(self._fit, parameter)

    def residuals(self, *, coords: Sequence[str] | None = None, seed: int | None = None) -> "Figure":
        """Quantile residuals against normal quantiles, against the link that they are about, and in space.

        Parameters
        ----------
        coords : pair of str, optional
            As for `field`.
        seed : int, optional
            As for `Fit.residuals`.

        Returns
        -------
        matplotlib.figure.Figure
            Large data is thinned, as for `field`.
        """
        pyplot()
        return checks.residuals(self._fit, coords, seed)
