"""A stored fit, opened."""

import json

import pandas as pd
import xarray as xr

from ..errors import DataError
from ..execution.stores import CHECKPOINT_MARK, Place, Target
from ..labelled.arguments import as_dataset
from ..labelled.files.manifest import read_tree
from .description.specification import Specification
from .fit import Fit
from .hurdles.fit import HURDLE_MARK, HurdleFit
from .hurdles.parts import POSITIVE, PRESENCE, Whole
from .result import stored_parts
from .summed.fit import SummedFit

# Where the finished fit lies in a store of checkpoints.
STORED_FIT = "fit"


def open_fit(path: Target, data: xr.Dataset | pd.DataFrame | None = None) -> Fit:
    """Open a fit saved by `Fit.to_zarr` or `Fit.to_netcdf`, or finished in a ``store``.

    Nothing stored is run as code.

    Parameters
    ----------
    path : path, URL or zarr store
    data : xarray.Dataset or pandas.DataFrame, optional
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
    tree, ds = read_tree(path), None if data is None else as_dataset(data, "data")
    if HURDLE_MARK not in tree.attrs:
        return _opened(tree, str(place), ds)
    try:
        whole = Whole(**json.loads(tree.attrs[HURDLE_MARK]))
        presence, positive = tree.children[PRESENCE], tree.children[POSITIVE]
    except (LookupError, TypeError, ValueError) as error:
        raise DataError(f"The fit in {place} is damaged or incomplete ({error!r}). Fit it again.") from None
    return HurdleFit.of(_opened(presence, str(place), ds), _opened(positive, str(place), ds), whole)


def class_of(specification: Specification) -> type[Fit]:
    return SummedFit if specification.recipe.summing else Fit


def _opened(tree: xr.DataTree, where: str, ds: xr.Dataset | None) -> Fit:
    parts = stored_parts(tree, where)
    fit = class_of(parts[4])(*parts, ds)
    if ds is not None:
        fit._training("open_fit")
    return fit
