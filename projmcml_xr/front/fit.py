"""The result of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd
import xarray as xr

from ..execution.stores import Target
from ..labelled.files.writing import write
from .analysis import (
    aggregation,
    anova,
    correlation,
    effects,
    leaving_out,
    prediction,
    residuals,
    sampling,
    uncertainty,
    validation,
)
from .description.summary import Summary
from .plots import Plots
from .result import Result

# The name of a variable, an array of labels, or polygons.
Region: TypeAlias = str | xr.DataArray | pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A fitted model. Get one from `fit`, ``ds.projmcml.fit(...)`` or `open_fit`.

    Attributes
    ----------
    estimates : xarray.Dataset
        Over ``parameter``: ``estimate``, ``std_error``, ``mc_error``, the 95% limits ``lower`` and ``upper``,
        ``p_value``, ``boundary`` and, for a restricted field, ``unrestricted``.
    covariance : xarray.DataArray
        Over ``parameter`` and ``parameter_other``, from the observed information.
    diagnostics : xarray.Dataset
        Convergence, the log-likelihood and criteria, the rank, the chains' mixing, and the search's history
        over ``iteration``.
    draws : xarray.Dataset
        ``delta`` over ``chain``, ``draw`` and ``component``: the field's components, and then each
        group's effects, which the coordinate ``term`` tells apart. Empty for ``method="laplace"``.
    """

    @property
    def fitted(self) -> xr.Dataset:
        """`predict` on the training Dataset, cells with a missing response included."""
        if self._fitted:
            return self._fitted[0]
        data = self._training_data("fitted")
        found = prediction.predict(self, data, lenient=True, scoring=True)
        if found.link.chunks is None:  # a lazy result may be tied to a cluster that will close
            self._fitted.append(found)
        return found

    @property
    def correlation(self) -> xr.Dataset:
        """The correlations between the fields of the levels that an `Across` names.

        It has ``estimate``, ``std_error`` and the 95% limits ``lower`` and ``upper``, over that name and the
        same with ``_other``. Several fields with an `Across` add the dimension ``field``. A hurdle model's
        are those of its positive part.
        """
        return correlation.correlation(self)

    def predict(
        self,
        new: xr.Dataset | pd.DataFrame,
        *,
        level: float = 0.95,
        exceeds: float | Sequence[float] | None = None,
        observed: bool = False,
        without: str | Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Predict at new sites or areas, block by block, and lazily where `new` is lazy.

        Parameters
        ----------
        new : xarray.Dataset or pandas.DataFrame
            The coordinates, the covariates, the groups, and any offset or exposure. A level of a group that
            the fit never saw has an effect of zero, and adds the group's variance.
        level : float
            The coverage of the intervals.
        exceeds : float or sequence of float, optional
            A threshold for the mean. Several add the dimension ``threshold``.
        observed : bool
            Add ``observed_lower`` and ``observed_upper``, an interval for a new observation. For successes,
            `new` must then hold the trials.
        without : str or sequence of str, optional
            Leave out any of ``"field"``, ``"groups"``, ``"nugget"`` or a field's name. Those terms are then
            zero, and `new` need not hold what only they read.

        Returns
        -------
        xarray.Dataset
            On the dimensions of `new`: ``field``, ``link`` and their ``_sd``; ``response``, the predictive
            mean (a probability if binomial), with an interval for that mean; and ``exceedance`` on request.
            A hurdle model adds ``presence``, and data that holds the response adds its ``log_density``. Cells
            with a missing input are NaN.
        """
        return prediction.predict(self, new, level, exceeds, observed, without, scoring=True)

    def sample(
        self, new: xr.Dataset | pd.DataFrame, draws: int = 500, *, seed: int | None = None
    ) -> xr.Dataset:
        """Joint draws of the map, from which any function of several cells gets its interval.

        They allow for the errors of the coefficients, the fields, the groups, the variances and the ranges.

        Parameters
        ----------
        new : xarray.Dataset or pandas.DataFrame
            As for `predict`. It is read once at the call, to learn where the map lies.
        draws : int
            How many.
        seed : int, optional
            By default the fit's. The draws are the same for any chunks of `new`, but differ for other cells.

        Returns
        -------
        xarray.Dataset
            ``field``, ``link`` and ``response`` over ``draw`` and the dimensions of `new`, lazily where that
            is lazy. ``response`` is the mean, and not a new observation. A hurdle model adds ``presence``.
        """
        return sampling.sample(self, new, draws, seed)

    def effect(self, name: str, *, level: float = 0.95, scale: str = "link") -> xr.Dataset:
        """A covariate's or a group's part of the link, or the mean response, over its values.

        Parameters
        ----------
        name : str
            A variable of the fixed terms or the smooths, such as ``"depth"``, or a group's term, such as
            ``"vessel"`` or ``"depth|vessel"``. A covariate's part is the sum of all the terms that read it.
            The other variables of an interaction are held at their mean or first level, which the attribute
            ``held`` lists. A smooth by a factor has a curve for each level, along a further dimension.
        level : float
            The coverage of the intervals.
        scale : {"link", "response"}
            With ``"response"``, the whole mean for one unit of exposure. Every other covariate is then held,
            and the fields and the other groups are zero. For a hurdle model it is both parts' product.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``std_error``, ``lower`` and ``upper``, over the levels of a factor or a group, or
            over 100 values that span the training rows. For a group they describe each effect given the data.
        """
        return effects.effect(self, name, level, scale)

    def anova(self) -> xr.Dataset:
        """A test of each fixed term and each whole smooth, given all the others.

        Returns
        -------
        xarray.Dataset
            ``statistic``, ``df`` and ``p_value`` over ``term``. The p-value allows for the uncertainty of the
            variances as the summary's do, so for a term of one column the two are equal.
        """
        return anova.anova(self)

    def summary(self) -> Summary:
        """The table of estimates, what was assumed, and each warning with what to do about it."""
        return Summary.of(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def plot(self) -> Plots:
        """Figures of the field, effects, correlations, diagnostics, profiles and residuals."""
        return Plots(self)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        level: float = 0.95,
        seed: int | None = None,
        store: Target | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The parametric bootstrap: simulate the fitted model, and fit each data set from this estimate.

        Parameters
        ----------
        replicates : int
            How many data sets to simulate and fit.
        level : float
            The coverage of the intervals.
        seed : int, optional
            By default the fit's. Results depend on it alone, not on the scheduler or the workers.
        store : path, URL or zarr store, optional
            Keeps finished replicates, so that the same call resumes and a larger one extends.
        progress : bool, optional
            Whether to show a bar, as for `fit`.

        Returns
        -------
        xarray.Dataset
            ``replicates`` and ``replicate_std_error`` over ``replicate`` and ``parameter``; ``converged``,
            ``boundary`` and ``failed`` over ``replicate``; ``estimate``, ``std_error``, ``bias``, ``lower``
            and ``upper`` over ``parameter``.
        """
        return uncertainty.bootstrap(self, replicates, level, seed, store, progress)

    def profile(self, parameter: str, *, level: float = 0.95, progress: bool | None = None) -> xr.Dataset:
        """The profile log-likelihood of one parameter, by fitting again with it fixed.

        Returns
        -------
        xarray.Dataset
            ``loglik`` over ``value``, and the likelihood-ratio limits ``lower`` and ``upper``. A limit that
            the data does not set is 0 or infinite.
        """
        return uncertainty.profile(self, parameter, level, progress)

    def simulate(self, draws: int = 1, *, conditional: bool = False, seed: int | None = None) -> xr.DataArray:
        """Responses simulated from the fit, over ``draw`` and the training dimensions.

        Each draw has a new field and new group effects or, if `conditional`, ones drawn given the data.
        Smooths stay at their estimates unless `conditional`.
        """
        return residuals.simulate(self, draws, conditional, seed)

    def aggregate(
        self,
        new: xr.Dataset | pd.DataFrame,
        *,
        by: Region | Sequence[Region] | None = None,
        weights: str | float | xr.DataArray | None = None,
        statistic: str = "sum",
        level: float = 0.95,
        exceeds: float | Sequence[float] | None = None,
        draws: bool = False,
    ) -> xr.Dataset:
        """Totals or means of the predicted mean over regions, with intervals from joint draws.

        Parameters
        ----------
        new : xarray.Dataset or pandas.DataFrame
            As for `predict`. It is streamed block by block.
        by : str, xarray.DataArray, geopandas.GeoDataFrame, or a list of those, optional
            Each cell's region, the name of a variable that gives it, or polygons, whose index labels the
            result. A polygon has the cells whose centres it holds or, if there are none, its share of the
            cell that holds it. Each of a list becomes a dimension. By default all cells are one region.
        weights : str, float or xarray.DataArray, optional
            What multiplies each cell's mean, such as its area: a variable's name, a number or an array. A
            cell whose weight is NaN counts as missing. With ``statistic="mean"`` the mean is weighted.
        statistic : {"sum", "mean"}
            Whether each region gets the sum of its cells' means, or their average.
        level : float
            The coverage of the intervals.
        exceeds : float or sequence of float, optional
            Add the probability that the statistic is above this. Several add the dimension ``threshold``.
        draws : bool
            Add the joint ``draws`` of every region's statistic, over ``draw``.

        Returns
        -------
        xarray.Dataset
            By region: ``estimate``, ``std_error``, ``lower``, ``upper``, ``n_cells``, ``n_missing``, and
            ``log_std_error``, which is NaN unless the statistic is positive.
        """
        return aggregation.aggregate(self, new, by, weights, statistic, level, exceeds, draws)

    def residuals(self, kind: str = "quantile", *, seed: int | None = None) -> xr.DataArray:
        """Residuals on the training dimensions, with checks of the model in their attributes.

        Parameters
        ----------
        kind : {"quantile", "pearson", "response"}
            The checks are always of the randomized quantile residuals, and pool many draws of them.
        seed : int, optional
            Picks the draw that is returned; by default the fit's. The checks do not depend on it.
        """
        return residuals.residuals(self, kind, seed)

    def loo(self) -> xr.Dataset:
        """Predict each row from all the others, with no refitting. The variances and ranges are held.

        Returns
        -------
        xarray.Dataset
            On the training dimensions: ``response``, ``log_density``, and ``quantile``, which is uniform if
            the model is true. In all: ``score`` with its ``std_error``, and ``predicted_over_observed`` with
            its 95% limits. A row that alone determines a coefficient is NaN.
        """
        return leaving_out.loo(self)

    def cross_validate(
        self,
        folds: int | str | None = None,
        *,
        forecast: int | None = None,
        block_size: float | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Score held-out rows by their log predictive density, in random folds, blocks or your own.

        Parameters
        ----------
        folds : int or str, optional
            How many parts the rows are split into, by default five; or the name of a variable whose labels
            are the folds. A row with no label is never held out.
        forecast : int, optional
            Predict each of the last so many times from the times before it.
        block_size : float, optional
            Hold out squares of this side, in the coordinates' units or in km if geographic, not single sites.
        seed : int, optional
            By default the fit's.
        progress : bool, optional
            Whether to show a bar, as for `fit`.

        Returns
        -------
        xarray.Dataset
            ``score`` and ``predicted_over_observed``, as for `loo`; ``response``, ``log_density`` and
            ``fold`` on the training dimensions; and ``fold_score``, ``n_obs``, ``converged`` and any
            ``fold_label`` over ``fold_index``.
        """
        return validation.cross_validate(self, folds, forecast, block_size, seed, progress)

    def to_datatree(self) -> xr.DataTree:
        """The fit without its training rows, as it is stored."""
        return self._as_tree()

    def to_zarr(self, store: Target, *, overwrite: bool = False) -> None:
        """Save to a path, a URL or a zarr store, whole or not at all.

        An earlier result there is replaced only with ``overwrite=True``, and anything else never is.
        """
        write(self.to_datatree(), store, format="zarr", overwrite=overwrite, inputs=self._inputs)

    def to_netcdf(self, path: Target, *, overwrite: bool = False) -> None:
        """Save to a netCDF file, by the same rules as `to_zarr`."""
        write(self.to_datatree(), path, format="netcdf", overwrite=overwrite, inputs=self._inputs)
