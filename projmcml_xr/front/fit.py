"""The result of a fit."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..errors import DataError
from ..execution.runner import DaskRunner
from ..execution.stores import CHECKPOINT_MARK, Place, Target
from ..labelled.files import storage
from ..labelled.files.manifest import read_tree
from ..labelled.files.opening import sources
from ..labelled.files.writing import write
from ..labelled.rows.training import Training, reread_training
from ..labelled.space.locate import Points
from ..numerics.prediction.surface import Surface
from ..numerics.uncertainty.refits import Fitted
from .analysis import aggregation, bootstrap, prediction, profiles, residuals, resimulation, validation
from .description.specification import Specification
from .description.summary import Summary
from .fitting.posing import point_search, pose
from .plots import Plots

# Where the finished fit lies in a store of checkpoints.
STORED_FIT = "fit"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted spatial model. Get one from ``ds.projmcml.fit(...)`` or `open_fit`.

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
        ``delta`` over ``chain``, ``draw`` and ``component``. Empty for ``method="laplace"``.
    """

    estimates: xr.Dataset
    covariance: xr.DataArray
    diagnostics: xr.Dataset
    draws: xr.Dataset
    _specification: Specification
    _surface: Surface
    _data: xr.Dataset | None = None
    _fitted: list[xr.Dataset] = field(default_factory=list, init=False)

    @property
    def fitted(self) -> xr.Dataset:
        """`predict` on the training Dataset, cells with a missing response included."""
        if self._fitted:
            return self._fitted[0]
        data = self._training_data("fitted")
        found = prediction.predict(self._specification, self._surface, data, 0.95, None, lenient=True)
        if found.link.chunks is None:  # a lazy result may be tied to a cluster that will close
            self._fitted.append(found)
        return found

    def predict(
        self, new: xr.Dataset, *, level: float = 0.95, exceeds: float | Sequence[float] | None = None
    ) -> xr.Dataset:
        """Predict at new sites or areas, block by block, and lazily where `new` is lazy.

        Parameters
        ----------
        new : xarray.Dataset
            The coordinates, the covariates, and any offset or exposure.
        level : float
            The coverage of ``response_lower`` and ``response_upper``.
        exceeds : float or sequence of float, optional
            A threshold for the mean. Several add the dimension ``threshold``.

        Returns
        -------
        xarray.Dataset
            On the dimensions of `new`: ``field``, ``link`` and their ``_sd``; ``response``, the predictive
            mean (a probability if binomial), with an interval for that mean; and ``exceedance`` on request.
            Cells with a missing input are NaN.
        """
        return prediction.predict(self._specification, self._surface, new, level, exceeds)

    def summary(self) -> Summary:
        """The table of estimates, what was assumed, and each warning with what to do about it."""
        return Summary.of(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def plot(self) -> Plots:
        """Figures, with matplotlib: ``.field()``, ``.diagnostics()``, ``.profile()``, ``.residuals()``."""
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
        level : float
        seed : int, optional
            By default the fit's. Results depend on it alone, not on the scheduler or the workers.
        store : path, URL or zarr store, optional
            Keeps finished replicates, so that the same call resumes and a larger one extends.
        progress : bool, optional

        Returns
        -------
        xarray.Dataset
            ``replicates`` and ``replicate_std_error`` over ``replicate`` and ``parameter``; ``converged``,
            ``boundary`` and ``failed`` over ``replicate``; ``estimate``, ``std_error``, ``bias``, ``lower``
            and ``upper`` over ``parameter``.
        """
        return bootstrap.bootstrap(self, replicates, level, seed, store, progress)

    def profile(self, parameter: str, *, level: float = 0.95, progress: bool | None = None) -> xr.Dataset:
        """The profile log-likelihood of one parameter, by fitting again with it fixed.

        Returns
        -------
        xarray.Dataset
            ``loglik`` over ``value``, and the likelihood-ratio limits ``lower`` and ``upper``. A limit that
            the data does not set is 0 or infinite.
        """
        return profiles.profile(self, parameter, level, progress)

    def simulate(self, draws: int = 1, *, conditional: bool = False, seed: int | None = None) -> xr.DataArray:
        """Responses simulated from the fit, over ``draw`` and the training dimensions.

        Each draw has a new field or, if `conditional`, one from the field's distribution given the data.
        """
        return resimulation.simulate(self, draws, conditional, seed)

    def aggregate(
        self,
        new: xr.Dataset,
        *,
        by: str | xr.DataArray | None = None,
        statistic: str = "sum",
        level: float = 0.95,
    ) -> xr.Dataset:
        """Totals or means of the predicted mean over regions, with intervals from joint draws.

        Parameters
        ----------
        new : xarray.Dataset
            As for `predict`. It is streamed block by block.
        by : str or xarray.DataArray, optional
            Each cell's region, or the name of a variable that gives it. By default all cells are one region.
        statistic : {"sum", "mean"}
        level : float

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``std_error``, ``lower``, ``upper``, ``n_cells`` and ``n_missing``, by region.
        """
        return aggregation.aggregate(self, new, by, statistic, level)

    def residuals(self, kind: str = "quantile", *, seed: int | None = None) -> xr.DataArray:
        """Residuals on the training dimensions, with checks of the model in their attributes.

        Parameters
        ----------
        kind : {"quantile", "pearson", "response"}
            The checks are always of the randomized quantile residuals.
        seed : int, optional
            By default the fit's.
        """
        return residuals.residuals(self, kind, seed)

    def cross_validate(
        self,
        folds: int = 5,
        *,
        block_size: float | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Score held-out rows by their log predictive density, in random or spatially blocked folds.

        Parameters
        ----------
        folds : int
        block_size : float, optional
            Hold out squares of this side, in the coordinates' units or in km if geographic, not single sites.
        seed : int, optional
            By default the fit's.
        progress : bool, optional

        Returns
        -------
        xarray.Dataset
            ``score`` and its ``std_error``; ``log_density`` and ``fold`` on the training dimensions; and
            ``fold_score``, ``n_obs`` and ``converged`` over ``fold_index``.
        """
        return validation.cross_validate(self, folds, block_size, seed, progress)

    def to_datatree(self) -> xr.DataTree:
        """The fit without its training rows, as it is stored."""
        layout, arrays = storage.pack_surface(self._surface)
        described = json.dumps({"model": self._specification.to_json(), "surface": layout}, allow_nan=False)
        marks = {storage.FORMAT_MARK: storage.FORMAT_VERSION, storage.SPECIFICATION_MARK: described}
        groups = {
            "/": xr.Dataset(attrs=self._specification.provenance() | marks),
            "estimates": self.estimates,
            "covariance": self.covariance.to_dataset(),
            "diagnostics": self.diagnostics,
            "draws": self.draws.compute(),
            "surface": arrays,
        }
        return xr.DataTree.from_dict(groups)

    def to_zarr(self, store: Target, *, overwrite: bool = False) -> None:
        """Save to a path, a URL or a zarr store, whole or not at all.

        An earlier result there is replaced only with ``overwrite=True``, and anything else never is.
        """
        write(self.to_datatree(), store, format="zarr", overwrite=overwrite, inputs=self._inputs)

    def to_netcdf(self, path: Target, *, overwrite: bool = False) -> None:
        """Save to a netCDF file, by the same rules as `to_zarr`."""
        write(self.to_datatree(), path, format="netcdf", overwrite=overwrite, inputs=self._inputs)

    @property
    def _inputs(self) -> list[str]:
        return [] if self._data is None else sources(self._data)

    def _training_data(self, purpose: str) -> xr.Dataset:
        if self._data is None:
            raise DataError(f"{purpose} needs the training rows. Pass them as open_fit(path, data=ds).")
        return self._data

    def _training(self, purpose: str) -> Training:
        """The training rows, once they are known to be the ones that were fitted."""
        recipe = self._specification.recipe
        training = reread_training(self._training_data(purpose), recipe)
        if training.fingerprint != self._specification.fingerprint:
            raise DataError(
                f"This is not the data that was fitted: its {training.n_obs:,} usable rows differ "
                f"from the fit's {int(self.diagnostics.n_obs):,}. Pass the same data, or use "
                "predict for other data."
            )
        return training

    @contextlib.contextmanager
    def _refitting(self, purpose: str, bar: Any) -> Iterator[Fitted]:
        """The fit with its rows arranged for further passes, and a runner that lasts as long as the block."""
        training, options = self._training(purpose), self._specification.options
        with DaskRunner.open(options.control.memory, None, bar) as runner:
            problem, locator = pose(training, options, runner), training.recipe.locator
            survey = point_search(problem, locator).survey if isinstance(locator, Points) else None
            yield Fitted(problem, survey, self._surface, np.array(self._specification.bounds), options.method)


def open_fit(path: Target, data: xr.Dataset | None = None) -> Fit:
    """Open a fit saved by `Fit.to_zarr` or `Fit.to_netcdf`, or finished in a ``store``.

    Nothing stored is run as code.

    Parameters
    ----------
    path : path, URL or zarr store
    data : xarray.Dataset, optional
        The training data, for ``fitted``, ``bootstrap`` and whatever else needs its rows.

    Raises
    ------
    DataError
        If the fit is damaged, incomplete or of a newer format, or `data` is not what was fitted.
    """
    place = Place.of(path)
    if CHECKPOINT_MARK in (place.attributes() or {}):
        if (place / STORED_FIT).attributes() is None:
            raise DataError(f"The fit in {place} has not finished. Run the same call again to resume it.")
        path = (place / STORED_FIT).target
    tree = read_tree(path)
    try:
        stored = storage.read_specification(tree, str(place))
        groups: dict[str, Any] = {name: _labelled(node.to_dataset()) for name, node in tree.children.items()}
        parts = (
            groups["estimates"],
            groups["covariance"]["covariance"],
            groups["diagnostics"],
            groups["draws"],
        )
        surface = storage.unpack_surface(stored["surface"], groups["surface"])
        fit = Fit(*parts, Specification.from_json(stored["model"]), surface, data)
    except DataError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"The fit in {place} is damaged or incomplete ({error!r}). Fit it again.") from None
    if data is not None:
        fit._training("open_fit")
    return fit


def _labelled(ds: xr.Dataset) -> xr.Dataset:
    """As it was before storing: names as objects, and no encoding."""
    names = {
        dim: ds[dim].values.astype(object) for dim in ("parameter", "parameter_other") if dim in ds.coords
    }
    return ds.drop_encoding().assign_coords(names)
