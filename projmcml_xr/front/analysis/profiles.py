"""Profile likelihoods, labelled."""

from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...labelled.arguments import checked_level
from ...numerics.uncertainty import profile as numerics
from ..description import results, warning_records
from ..description.variables import described
from ..description.warning_records import WarningRecord
from ..result import Result


def profile(fit: Result, parameter: str, level: Any, show: bool | None) -> xr.Dataset:
    """See `Fit.profile`."""
    specification, level = fit._specification, checked_level(level)
    parameters, index = specification.parameters, specification.parameters.index(parameter)
    transform, coefficient = parameters.transforms[index], index < parameters.coefficients
    if parameter in specification.options.fixed:
        raise DataError(f"{parameter} is fixed in this fit. Fit with it free to profile it.")
    if specification.options.reml and coefficient:
        raise DataError("REML integrates the coefficients out, so they have no profile. Fit with reml=False.")
    row = fit.estimates.isel(parameter=index)
    error = float(row.std_error) / abs(transform.slope(transform.working(float(row.estimate))))
    if coefficient and not np.isfinite(error):
        raise DataError(
            f"{parameter} has no standard error to set the profile's scale. See the fit's warnings."
        )
    with fit._refitting("profile", progress.bar(show, "profiling")) as fitted:
        ds, extent = fit._training_data("profile"), np.array(specification.extent)
        search = specification.space.refresher(fitted.problem, ds, extent)
        found = numerics.profile(fitted, search, index, error, level, specification.seed)
        loglik = found.loglik + results.loglik_constant(fitted.problem)
    grid, limits = transform.natural(found.values), np.sort(transform.natural(np.array(found.limits(level))))
    ds = xr.Dataset(
        {
            "loglik": ("value", loglik),
            "loglik_mc_error": ("value", found.loglik_error),
            "converged": ("value", found.converged),
            "estimate": float(row.estimate),
            "lower": limits[0],
            "upper": limits[1],
        },
        {"value": ("value", grid, {"long_name": parameter})},
    ).sortby("value")
    warning_records.warn(
        _warnings(ds, parameter, float(fit.diagnostics.loglik), specification.options.method)
    )
    return described(ds, {**specification.provenance(), "parameter": parameter, "level": level})


def _warnings(ds: xr.Dataset, parameter: str, loglik: float, method: str) -> list[WarningRecord]:
    reasons = []
    if stray := int((~ds.converged).sum()):
        reasons.append(
            f"{stray} of the {ds.sizes['value']} fits in the profile of {parameter} did not converge."
        )
    if (gain := float(ds.loglik.max()) - loglik) > 0.5 and method != "park-haran":
        best = float(ds.loglik.idxmax())
        reasons.append(
            f"The profile rises {gain:.1f} above the fit at {parameter} = {best:.4g}. Fit again "
            "with start= there."
        )
    return [WarningRecord("ConvergenceWarning", reason) for reason in reasons]
