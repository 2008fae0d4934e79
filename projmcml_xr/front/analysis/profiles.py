"""Profile likelihoods, labelled."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...labelled.arguments import checked_level
from ...numerics.uncertainty import profile as numerics
from ..description import findings, results
from ..description.specification import Finding
from ..description.variables import described

if TYPE_CHECKING:
    from ..fit import Fit


def profile(fit: "Fit", parameter: str, level: Any, show: bool | None) -> xr.Dataset:
    """See `Fit.profile`."""
    specification, level = fit._specification, checked_level(level)
    parameters, index = specification.parameters, specification.parameters.index(parameter)
    slot, power = int(parameters.slots[index]), parameters.powers[index]
    if parameter in specification.options.fixed:
        raise DataError(f"{parameter} is fixed in this fit. Fit with it free to profile it.")
    if specification.options.reml and not power:
        raise DataError("REML integrates the coefficients out, so they have no profile. Fit with reml=False.")
    row = fit.estimates.isel(parameter=index)
    error = float(row.std_error / row.estimate if power else row.std_error)
    if not power and not np.isfinite(error):
        raise DataError(
            f"{parameter} has no standard error to set the profile's scale. See the fit's warnings."
        )
    with fit._refitting("profile", progress.bar(show, "profiling")) as fitted:
        found = numerics.profile(fitted, slot, error, level, specification.seed)
        loglik = found.loglik + results.loglik_constant(fitted.problem)
    grid, limits = found.values, np.array(found.limits(level))
    if power:
        grid, limits = np.exp(power * grid), np.sort(np.exp(power * limits))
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
    findings.warn(_findings(ds, parameter, float(fit.diagnostics.loglik), specification.options.method))
    return described(ds, {**specification.provenance(), "parameter": parameter, "level": level})


def _findings(ds: xr.Dataset, parameter: str, loglik: float, method: str) -> list[Finding]:
    doubts = []
    if stray := int((~ds.converged).sum()):
        doubts.append(
            f"{stray} of the {ds.sizes['value']} fits in the profile of {parameter} did not converge."
        )
    if (gain := float(ds.loglik.max()) - loglik) > 0.5 and method != "park-haran":
        best = float(ds.loglik.idxmax())
        doubts.append(
            f"The profile rises {gain:.1f} above the fit at {parameter} = {best:.4g}. Fit again "
            "with start= there."
        )
    return [Finding("ConvergenceWarning", doubt) for doubt in doubts]
