"""``ds.projmcml``."""

from collections.abc import Mapping

import xarray as xr

from ..execution.stores import Target
from ..labelled.rows.training import read_training
from ..labelled.space.spatial import Lattice, Matern
from ..numerics.control import Control
from .description.options import Options
from .fit import Fit
from .fitting.workflow import fit_model


@xr.register_dataset_accessor("projmcml")
class Accessor:
    """Spatial generalized linear mixed models on a Dataset."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def fit(
        self,
        formula: str,
        *,
        family: str = "poisson",
        link: str | None = None,
        spatial: Matern | Lattice | None = None,
        rank: int | float | str = "auto",
        trials: str | None = None,
        exposure: str | None = None,
        method: str = "mcml",
        reml: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        control: Control | None = None,
        store: Target | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Fit g(E[z]) = offset + Xβ + field by maximum likelihood.

        Every element of the response is a row, whatever its dimensions. Covariates and coordinates broadcast
        against it, and rows at one site share one value of the field. Work runs on the active dask scheduler.

        Parameters
        ----------
        formula : str
            Such as ``"count ~ elevation + C(soil)"``, with R's ``offset(...)`` and ``cbind(...)``.
        family : {"poisson", "binomial", "bernoulli", "negative_binomial", "gaussian"}
        link : str, optional
            The family's usual link by default; ``"probit"`` and ``"cloglog"`` for the binomial.
        spatial : Matern or Lattice, optional
            By default `Matern`, on coordinates found by their CF attributes or usual names.
        rank : "auto", int, "full", float or "aic"
            The number of components of the field, or a rule for it: those that the data can see, all, a
            share of the variance such as 0.95, or the best AIC among ordinary regressions.
        trials, exposure : str, optional
            Names of variables. The exposure enters as its logarithm.
        method : {"mcml", "laplace", "park-haran"}
            Monte Carlo maximum likelihood, the Laplace approximation, or the paper's algorithms as printed.
        reml : bool
            Maximise the likelihood with the coefficients integrated out.
        fixed, start : mapping, optional
            Values by parameter name, such as ``{"phi": 5000}``.
        control : Control, optional
        store : path, URL or zarr store, optional
            Holds checkpoints, and then the fit with its draws. The same call resumes from it.
        seed : int, optional
            The one seed for everything. If None, one is drawn and recorded.
        progress : bool, optional
            By default a bar appears when the work is long and someone is watching.

        Returns
        -------
        Fit

        Raises
        ------
        DataError
            If the data or an argument cannot be used.

        Warns
        -----
        FitWarning
            For each reason to doubt the fit. They are repeated in its summary.
        """
        options = Options.checked(family, link, rank, method, reml, fixed, start, control)
        ds = self._ds.copy(deep=False)
        roles = {"trials": trials, "exposure": exposure}
        training = read_training(
            ds, formula, support=options.family.support, spatial=spatial, fixed=options.fixed, **roles
        )
        return fit_model(ds, training, options, store, seed, progress)
