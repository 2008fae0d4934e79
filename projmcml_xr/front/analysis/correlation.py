"""The correlations between several responses' fields, with their intervals."""

import numpy as np
import xarray as xr
from scipy import special

from ...errors import DataError
from ...labelled.rows.effects import as_column
from ...numerics.loadings import Loadings
from ...numerics.rows import Array
from ..description.wording import described
from ..fields import fields_of
from ..result import Result

# The loadings are differenced over this share of their size.
STEP = 1e-6


def correlation(fit: Result) -> xr.Dataset:
    """See `Fit.correlation`."""
    recipe = fit._specification.recipe
    if (across := recipe.fields.across) is None:
        raise DataError(
            "This model has one response. For several, pass a field with across=Across('species')."
        )
    labels, dims = as_column(across.levels), (across.name, f"{across.name}_other")
    found = {}
    for loadings in filter(None, (each.layers.loadings for each in fields_of(recipe))):
        columns = zip(("estimate", "std_error", "lower", "upper"), _of_field(fit, loadings), strict=True)
        own = {name: (dims, each, {"units": "1"}) for name, each in columns}
        found[loadings.field_name] = xr.Dataset(own, dict.fromkeys(dims, labels))
    ds = (
        xr.concat(found.values(), xr.Variable("field", list(found))) if len(found) > 1 else found.popitem()[1]
    )
    ds.estimate.attrs["long_name"] = "correlation of the levels' fields"
    return described(ds, fit._specification.provenance())


def _of_field(fit: Result, loadings: Loadings) -> tuple[Array, ...]:
    """A correlation is the cosine of the angle between two levels' loadings.

    That angle is far nearer to normal than the correlation is, so the interval is the angle's, by the delta
    method. It is widened as those of the loadings are.
    """
    table, names = fit.estimates.sel(parameter=list(loadings.names)), list(loadings.names)
    covariance = np.nan_to_num(fit.covariance.sel(parameter=names, parameter_other=names).values)
    widths = ((table.upper - table.lower) / (2 * table.std_error)).values
    multiple = np.median([special.ndtri(0.975), *widths[np.isfinite(widths)]])

    def angles(values: Array) -> Array:
        matrix = np.zeros((len(loadings.levels), loadings.factors))
        matrix[loadings.named_places] = values
        unit = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
        # By the chords, which keep their digits at both ends.
        return 2 * np.arctan2(*(np.linalg.norm(unit[:, None] + side * unit, axis=2) for side in (-1, 1)))

    values, (variances, axes) = table.estimate.values, np.linalg.eigh(covariance)
    with np.errstate(invalid="ignore"):  # a level whose loadings are all fixed at zero has no field
        angle, steps = angles(values), STEP * (axes * np.sqrt(np.maximum(variances, 0))).T
        error = np.sqrt(sum(((angles(values + step) - angle) / STEP) ** 2 for step in steps))
    error = error if fit.diagnostics.converged or covariance.any() else np.nan * error
    held = np.isin(np.arange(len(angle)), loadings.named_places[0][table.boundary.values.astype(bool)])
    error = np.where((held[:, None] | held) & ~np.eye(len(angle), dtype=bool), np.nan, error)
    lower, upper = (np.cos(np.clip(angle + side * multiple * error, 0, np.pi)) for side in (1, -1))
    return np.cos(angle), np.sin(angle) * error, lower, upper
