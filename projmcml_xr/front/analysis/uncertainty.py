"""Uncertainty found by fitting again, labelled: the parametric bootstrap and profile likelihoods."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...execution.checkpoints import Checkpoints
from ...execution.runner import run_replicates, saved_replicates
from ...execution.stores import Target
from ...labelled.arguments import checked_count, checked_level, checked_seed
from ...labelled.files import version_1
from ...labelled.files.targets import check_apart
from ...numerics.rows import Array
from ...numerics.uncertainty import refits as numerics
from ...numerics.uncertainty.inference import working_values
from ...numerics.uncertainty.refits import Replicates, replicate
from ..description import results, warning_records
from ..description.parameters import ParameterTable
from ..description.specification import store_identity
from ..description.warning_records import WarningRecord
from ..description.wording import described
from ..posing import refreshing_plan
from ..result import Result


def bootstrap(
    fit: Result, count: Any, level: Any, seed: Any, store: Target | None, show: bool | None
) -> xr.Dataset:
    """See `Fit.bootstrap`."""
    specification = fit._specification
    count, level = checked_count("replicates", count, 2), checked_level(level)
    seed = checked_seed(seed, specification.seed)
    identity = store_identity(specification.fingerprint, specification.model_fingerprint, specification.seed)
    if store is not None:
        check_apart(store, fit._inputs)
    with fit._refitting("bootstrap", progress.Silent()) as fitted:
        if specification.recipe.weights is not None:
            fitted = fitted.written_out()
        checkpoints = None if store is None else Checkpoints.open(store, identity)
        local = fitted.problem.source.local
        fitted = fitted.serial() if local else fitted
        with contextlib.closing(progress.bar(show, "bootstrap", count)) as bar:
            packed = run_replicates(
                replicate,
                (fitted, fitted.approximation(), seed),
                count,
                as_tasks=local,
                checkpoints=checkpoints,
                prefix=f"replicates/{seed}/",
                done=_of_version_1(checkpoints, seed, specification.parameters),
                bar=bar,
            )
    found = Replicates.unpack(packed)
    warning_records.warn(_bootstrap_warnings(found))
    attrs = {
        "level": level,
        "interval": "studentised for coefficients, basic on the log scale for the rest",
        "n_failed": int(found.failed.sum()),
        "n_boundary": int(found.boundary.sum()),
        "n_not_converged": int(np.sum(~found.converged)),
    }
    return described(_labelled(fit, found, level), specification.provenance(seed) | attrs)


def _of_version_1(checkpoints: Checkpoints | None, seed: int, parameters: ParameterTable) -> dict[int, Array]:
    """The replicates that format 1 saved, which it kept under another name and in another layout."""
    saved = saved_replicates(checkpoints, f"bootstrap/{seed}/")
    if not saved:
        return {}
    packed = version_1.replicates(np.array(list(saved.values())), parameters.names, parameters.coefficients)
    return dict(zip(saved, packed, strict=True))


def _labelled(fit: Result, found: Replicates, level: float) -> xr.Dataset:
    """The replicates and their summaries, on the parameters' own scales."""
    parameters, surface = fit._specification.parameters, fit._surface
    centre = parameters.reported(working_values(surface.psi, surface.whitening))
    unknown = np.where(parameters.changed, np.nan, found.error)
    found = replace(found, estimate=parameters.reported(found.estimate), error=unknown)
    error = fit.estimates.std_error.values / np.abs(parameters.derivatives(centre))
    lower, upper = parameters.limits(*found.limits(centre, error, level, parameters.coefficients))
    natural, edge = parameters.natural(found.estimate), fit.estimates.boundary.values
    free = ~np.isin(parameters.names, list(fit._specification.options.fixed))
    usable = natural[~found.failed] if np.sum(~found.failed) > 1 else np.full((2, len(free)), np.nan)
    errors = found.error * np.abs(parameters.derivatives(found.estimate))
    by_parameter = {
        "estimate": fit.estimates.estimate.values,
        "std_error": np.where(free, usable.std(axis=0, ddof=1), np.nan),
        "bias": np.where(free, usable.mean(axis=0) - fit.estimates.estimate.values, np.nan),
        # The bootstrap does not hold at a boundary, so there it claims no more than the fit does.
        "lower": np.where(edge | ~free, fit.estimates.lower.values, lower),
        "upper": np.where(edge | ~free, fit.estimates.upper.values, upper),
    }
    return xr.Dataset(
        {
            "replicates": (("replicate", "parameter"), natural),
            "replicate_std_error": (
                ("replicate", "parameter"),
                errors,
                {"long_name": "standard error of each replicate"},
            ),
            **{name: ("replicate", getattr(found, name)) for name in ("converged", "boundary", "failed")},
            **{name: ("parameter", column) for name, column in by_parameter.items()},
        },
        {"replicate": np.arange(len(natural)), "parameter": parameters.coordinate},
    )


def _bootstrap_warnings(found: Replicates) -> list[WarningRecord]:
    count, records = len(found.failed), []
    if stray := int(np.sum(~found.converged)):
        message = (
            f"Of {count} replicates, {found.failed.sum()} failed and {stray - found.failed.sum()} "
            "more did not converge. The failed ones are NaN and count in no summary; the others "
            "count. See `failed` and `converged`."
        )
        records.append(WarningRecord("ConvergenceWarning", message))
    if found.boundary.mean() > 0.05:
        message = (
            f"{found.boundary.sum()} of {count} replicates ended at a boundary. They count in every "
            "summary, but the intervals for the field's parameters are rough. See `boundary`, and "
            "compare with fit.profile."
        )
        records.append(WarningRecord("BoundaryWarning", message))
    return records


def profile(fit: Result, parameter: str, level: Any, show: bool | None) -> xr.Dataset:
    """See `Fit.profile`."""
    specification, level = fit._specification, checked_level(level)
    parameters, index = specification.parameters, specification.parameters.index(parameter)
    transform, coefficient = parameters.transforms[index], index < parameters.coefficients
    if parameter in specification.options.fixed:
        raise DataError(f"{parameter} is fixed in this fit. Fit with it free to profile it.")
    parameters.require_apart(parameter)
    if specification.options.reml and coefficient:
        raise DataError("REML integrates the coefficients out, so they have no profile. Fit with reml=False.")
    row = fit.estimates.isel(parameter=index)
    error = float(row.std_error) / abs(transform.derivative(transform.working(float(row.estimate))))
    if coefficient and not np.isfinite(error):
        raise DataError(
            f"{parameter} has no standard error to set the profile's scale. See the fit's warnings."
        )
    with fit._refitting("profile", progress.bar(show, "profiling")) as fitted:
        ds, extent = fit._training_data("profile"), np.array(specification.extent)
        plan = refreshing_plan(specification.recipe, fitted.problem, ds, extent, specification.options)
        found = numerics.profile(fitted, plan, index, error, level, specification.seed)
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
        _profile_warnings(ds, parameter, float(fit.diagnostics.loglik), specification.options.method)
    )
    return described(ds, {**specification.provenance(), "parameter": parameter, "level": level})


def _profile_warnings(ds: xr.Dataset, parameter: str, loglik: float, method: str) -> list[WarningRecord]:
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
