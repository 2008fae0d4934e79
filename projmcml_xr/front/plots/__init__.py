"""``fit.plot``. matplotlib is imported only when a figure is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from ..result import Result
from . import checks, correlation, estimates, predictions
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
        return "<figures of a fit: field(), effect(), correlation(), diagnostics(), profile(), residuals()>"

    @property
    def _mapped(self) -> Result:
        return self._fit

    def field(
        self,
        new: xr.Dataset | None = None,
        *,
        coords: Sequence[str] | None = None,
        show: str = "field",
        exceeds: float | None = None,
        without: str | Sequence[str] | None = None,
    ) -> "Figure":
        """A map of the field or of any other output of `Fit.predict`, beside its uncertainty if it has any.

        The field's standard deviation includes the uncertainty of its level, which it shares with the
        intercept. Means that span a wide range have logarithmic colours.

        A field that changes has a panel for each time instead, on one scale of colours. Of more than 24
        times, 24 are chosen evenly. The levels of an `Across` have a panel each too.

        Parameters
        ----------
        new : xarray.Dataset, optional
            Where to predict, as for `Fit.predict`; by default the training data. It is first thinned to
            about 400 × 400 cells. Of a stack, the first layer is drawn.
        coords : pair of str, optional
            The variables on the horizontal and vertical axes, such as the centroids of areas. Without them,
            the areas of a graph are ranked by their field, each with its 95% interval.
        show : str
            The variable of `Fit.predict` to draw, such as ``"response"``, ``"exceedance"``, ``"link_sd"`` or
            ``"depth_coefficient"``.
        exceeds : float, optional
            The threshold of ``"exceedance"``, which is then drawn unless `show` says otherwise.
        without : str or sequence of str, optional
            As for `Fit.predict`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot()
        return predictions.field(self._mapped, new, coords, show, exceeds, without)

    def effect(self, name: str, *, scale: str = "link") -> "Figure":
        """What `Fit.effect` gives: a curve with its band, or each level with its interval.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot()
        return estimates.effect(self._fit, name, scale)

    def correlation(self) -> "Figure":
        """What `Fit.correlation` gives, with the levels in an order that puts like ones together.

        Returns
        -------
        matplotlib.figure.Figure
        """
        pyplot()
        return correlation.correlation(self._fit)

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

        Where the field changes, the map has a panel for each time.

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
