"""The parametric bootstrap, labelled."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr

from ...execution import progress
from ...execution.checkpoints import Checkpoints
from ...execution.replicates import run_replicates, saved_replicates
from ...execution.stores import Target
from ...labelled.arguments import checked_count, checked_level, checked_seed
from ...labelled.files import version_1
from ...labelled.files.targets import check_apart
from ...numerics.rows import Array
from ...numerics.uncertainty.bootstrap import Replicates, replicate
from ...numerics.uncertainty.inference import working_values
from ..description import warning_records
from ..description.parameters import ParameterTable
from ..description.specification import store_identity
from ..description.variables import described
from ..description.warning_records import WarningRecord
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
    warning_records.warn(_warnings(found))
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
    centre = working_values(surface.psi, surface.whitening)
    error = fit.estimates.std_error.values / np.abs(parameters.slopes(centre))
    lower, upper = parameters.limits(*found.limits(centre, error, level, parameters.coefficients))
    natural, edge = parameters.natural(found.estimate), fit.estimates.boundary.values
    free = ~np.isin(parameters.names, list(fit._specification.options.fixed))
    usable = natural[~found.failed] if np.sum(~found.failed) > 1 else np.full((2, len(free)), np.nan)
    errors = found.error * np.abs(parameters.slopes(found.estimate))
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


def _warnings(found: Replicates) -> list[WarningRecord]:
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
