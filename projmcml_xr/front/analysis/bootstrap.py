"""The parametric bootstrap, labelled."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...execution import progress
from ...execution.checkpoints import Checkpoints
from ...execution.replicates import run_replicates
from ...execution.stores import Target
from ...labelled.arguments import checked_count, checked_level, checked_seed
from ...labelled.files.targets import check_apart
from ...numerics.uncertainty.bootstrap import Replicates, replicate
from ...numerics.uncertainty.inference import values
from ..description import findings
from ..description.specification import Finding, store_identity
from ..description.variables import described

if TYPE_CHECKING:
    from ..fit import Fit


def bootstrap(
    fit: "Fit", count: Any, level: Any, seed: Any, store: Target | None, show: bool | None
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
                (fitted, fitted.measured(), seed),
                count,
                as_tasks=local,
                checkpoints=checkpoints,
                prefix=f"bootstrap/{seed}/",
                bar=bar,
            )
    found = Replicates.unpack(packed)
    findings.warn(_findings(found))
    attrs = {
        "level": level,
        "interval": "studentised for coefficients, basic on the log scale for the rest",
        "n_failed": int(found.failed.sum()),
        "n_boundary": int(found.boundary.sum()),
        "n_not_converged": int(np.sum(~found.converged)),
    }
    return described(_labelled(fit, found, level), specification.provenance(seed) | attrs)


def _labelled(fit: "Fit", found: Replicates, level: float) -> xr.Dataset:
    """The replicates and their summaries, on the parameters' own scales."""
    parameters, surface = fit._specification.parameters, fit._surface
    centre = values(surface.point, surface.whitening)
    error = np.full(len(centre), np.nan)
    error[parameters.slots] = fit.estimates.std_error.values / np.abs(parameters.slopes(centre))
    lower, upper = parameters.limits(*found.limits(centre, error, level))
    natural, edge = parameters.natural(found.estimate), fit.estimates.boundary.values
    free = ~np.isin(parameters.names, list(fit._specification.options.fixed))
    usable = natural[~found.failed] if np.sum(~found.failed) > 1 else np.full((2, len(free)), np.nan)
    errors = found.error[:, parameters.slots] * np.abs(parameters.slopes(found.estimate))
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


def _findings(found: Replicates) -> list[Finding]:
    count, doubts = len(found.failed), []
    if stray := int(np.sum(~found.converged)):
        message = (
            f"Of {count} replicates, {found.failed.sum()} failed and {stray - found.failed.sum()} "
            "more did not converge. The failed ones are NaN and count in no summary; the others "
            "count. See `failed` and `converged`."
        )
        doubts.append(Finding("ConvergenceWarning", message))
    if found.boundary.mean() > 0.05:
        message = (
            f"{found.boundary.sum()} of {count} replicates ended at a boundary. They count in every "
            "summary, but the intervals for the field's parameters are rough. See `boundary`, and "
            "compare with fit.profile."
        )
        doubts.append(Finding("BoundaryWarning", message))
    return doubts
