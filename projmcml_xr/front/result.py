"""What a fit holds. `Fit` adds its methods, whose work is done in `analysis` and needs only this."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from ..errors import DataError, breakdown_explained
from ..execution.runner import DaskRunner
from ..labelled.files import storage
from ..labelled.files.opening import sources
from ..labelled.rows.training import Training, reread_training
from ..numerics.prediction.surface import Surface
from ..numerics.uncertainty.refits import Fitted
from .description import cube_draws
from .description.specification import Specification
from .posing import pose


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    estimates: xr.Dataset
    covariance: xr.DataArray
    diagnostics: xr.Dataset
    draws: xr.Dataset
    _specification: Specification
    _surface: Surface
    _data: xr.Dataset | None = None
    _fitted: list[xr.Dataset] = field(default_factory=list, init=False)

    @property
    def crs(self) -> Any:
        """The coordinate reference system of the training data, as a ``pyproj.CRS``; None if it had none."""
        system = self._specification.recipe.crs
        return None if system is None else system.to_pyproj()

    @property
    def _inputs(self) -> list[str]:
        return [] if self._data is None else sources(self._data)

    @property
    def _labels(self) -> dict[str, Any]:
        """The labels seen in each variable that is a factor or a group."""
        return self._specification.recipe.labels

    @property
    def _by_prefix(self) -> dict[str, "Result"]:
        """The fits that it is made of, by what starts the names of their terms."""
        return {"": self}

    @property
    def _parts(self) -> tuple["Result", ...]:
        """The independent fits whose means multiply. Any presence part is first."""
        return (self,)

    def _training_data(self, purpose: str) -> xr.Dataset:
        if self._data is None:
            raise DataError(f"{purpose} needs the training rows. Pass them as open_fit(path, data=ds).")
        return self._data

    def _training(self, purpose: str) -> Training:
        """The training rows, once they are known to be the ones that were fitted."""
        training = reread_training(self._training_data(purpose), self._specification.recipe)
        if training.fingerprint != self._specification.fingerprint:
            fitted = int(self.diagnostics.n_rows)
            how = "hold other values" if training.n_obs == fitted else f"differ from the fit's {fitted:,}"
            raise DataError(
                f"This is not the data that was fitted: its {training.n_obs:,} usable rows {how}. "
                "Pass the same data, or use predict for other data."
            )
        return training

    @contextlib.contextmanager
    def _refitting(self, purpose: str, bar: Any, training: Training | None = None) -> Iterator[Fitted]:
        """The fit with its rows arranged for further passes, and a runner that lasts as long as the block."""
        training, options = training or self._training(purpose), self._specification.options
        with breakdown_explained(), DaskRunner.open(options.control.memory, None, bar) as runner:
            problem = replace(pose(training, options, runner), runaway=self._surface.runaway)
            yield Fitted(problem, self._surface, options.method)

    def _as_tree(self) -> xr.DataTree:
        specification = self._specification
        surface, arrays = storage.pack(storage.stored_surface(self._surface))
        described = json.dumps(
            {"model": storage.pack(specification.stored())[0], "surface": surface}, allow_nan=False
        )
        marks = {storage.FORMAT_MARK: storage.FORMAT_VERSION, storage.SPECIFICATION_MARK: described}
        groups = {
            "/": xr.Dataset(attrs=specification.provenance() | marks),
            "estimates": self.estimates,
            "covariance": self.covariance.to_dataset(),
            "diagnostics": self.diagnostics,
            "draws": self.draws.drop_vars(cube_draws.variables(self._surface)).compute(),
            "surface": arrays,
        }
        return xr.DataTree.from_dict(groups)


def stored_parts(
    tree: xr.DataTree, where: str
) -> tuple[xr.Dataset, Any, xr.Dataset, xr.Dataset, Specification, Surface]:
    """The first six fields of a `Result`, from its stored tree."""
    try:
        model, surface = storage.read_stored(tree, where)
        specification = Specification.from_stored(model)
        groups = {name: _labelled(node.to_dataset()) for name, node in tree.children.items()}
        fitted = storage.surface_from(surface, specification.recipe.calls)
        tables = (
            groups["estimates"],
            groups["covariance"]["covariance"],
            _with_rows(groups["diagnostics"]),
            groups["draws"].assign(cube_draws.variables(fitted)),
        )
        return *tables, specification, fitted
    except DataError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise DataError(f"The fit in {where} is damaged or incomplete ({error!r}). Fit it again.") from None


def _with_rows(diagnostics: xr.Dataset) -> xr.Dataset:
    """Before format 5, `n_obs` counted the rows whatever their weights."""
    return diagnostics if "n_rows" in diagnostics else diagnostics.assign(n_rows=diagnostics.n_obs)


def _labelled(ds: xr.Dataset) -> xr.Dataset:
    """As it was before storing: names as objects, and no encoding."""
    texts = [name for name in ("parameter", "parameter_other", "term") if name in ds.coords]
    return ds.drop_encoding().assign_coords(
        {name: (ds[name].dims, ds[name].values.astype(object)) for name in texts}
    )
