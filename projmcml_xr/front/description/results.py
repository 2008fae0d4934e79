"""The numerics' results, labelled."""

import numpy as np
import xarray as xr

from ...labelled.rows.effects import straight_parts
from ...labelled.rows.training import Training
from ...numerics.estimation.maximum import Maximum
from ...numerics.estimation.problem import Problem
from ...numerics.extensions.base import rooted
from ...numerics.prediction.surface import Surface
from ...numerics.uncertainty.inference import Inference, working_values
from . import cube_draws, smooths
from .advice import projection_of, rank_of
from .specification import Specification
from .wording import LONG_NAMES, described


def estimates(specification: Specification, found: Inference, surface: Surface) -> xr.Dataset:
    parameters, p = specification.parameters, len(surface.whitening)
    estimate, scale = parameters.natural(found.estimate), np.abs(parameters.derivatives(found.estimate))
    for name, value in specification.options.fixed.items():
        estimate[parameters.index(name)] = value
    lower, upper = parameters.limits(found.lower, found.upper)
    # An arch has no slope, so the test of a smooth's straight part would pass for a verdict on the curve.
    p_value, recipe = found.p_value.copy(), specification.recipe
    for label in straight_parts(recipe).values():
        p_value[list(recipe.term_columns[label])] = np.nan
    columns = {
        "estimate": estimate,
        "std_error": scale * np.sqrt(found.covariance.diagonal()),
        "mc_error": scale * found.mc_error,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
        "boundary": np.isin(np.arange(len(estimate)) - p, list(found.boundaries)),
    }
    if any(each.locator.restricted for each in recipe.fields):
        columns["unrestricted"] = np.append(surface.unrestricted(), np.full(len(estimate) - p, np.nan))
    ds = xr.Dataset(
        {name: ("parameter", each) for name, each in columns.items()}, {"parameter": parameters.coordinate}
    )
    return described(ds, specification.provenance())


def covariance(specification: Specification, found: Inference) -> xr.DataArray:
    slopes = specification.parameters.derivatives(found.estimate)
    matrix = found.covariance * np.outer(slopes, slopes)
    coords = dict.fromkeys(("parameter", "parameter_other"), specification.parameters.coordinate)
    attrs = {"long_name": LONG_NAMES["covariance"], **specification.provenance()}
    return xr.DataArray((matrix + matrix.T) / 2, coords, tuple(coords), "covariance", attrs)


def loglik_constant(problem: Problem) -> float:
    """What makes a log-likelihood absolute. REML's flat prior is on the user's coefficients."""
    moving = [index for index in range(problem.covariates) if index not in problem.fixed.coefficients]
    jacobian = np.linalg.slogdet(problem.whitening[moving] @ problem.directions)[1] if problem.reml else 0.0
    return float(problem.constant + jacobian)


def diagnostics(
    specification: Specification, training: Training, problem: Problem, maximum: Maximum, surface: Surface
) -> xr.Dataset:
    parameters, sample, history = specification.parameters, maximum.sample, maximum.history
    loglik = float(maximum.loglik) + loglik_constant(problem)
    count = len(parameters.names) - len(specification.options.fixed)
    path = np.array([working_values(each.psi, problem.whitening) for each in history])
    path = parameters.natural(parameters.reported(path))
    fields = [(term, root) for term, root in zip(surface.terms, surface.roots, strict=True) if term.field]
    ds = xr.Dataset(
        {
            "converged": not maximum.warnings,
            "loglik": loglik,
            "loglik_mc_error": maximum.loglik_error,
            "aic": 2 * count - 2 * loglik,
            "bic": np.log(training.total_weight) * count - 2 * loglik,
            "n_obs": training.total_weight,
            "n_rows": training.n_obs,
            "n_dropped": training.n_dropped,
            "n_parameters": count,
            "rank": max((rank_of(term) for term, _ in fields), default=0),
            "variance_explained": min(
                (term.explained(surface.theta, root) for term, root in fields), default=np.nan
            ),
            **{name: getattr(sample, name, np.nan) for name in ("ess", "rhat", "acceptance")},
            "history_estimate": (("iteration", "parameter"), path),
            **{
                f"history_{name}": ("iteration", [getattr(each, name) for each in history])
                for name in ("gain", "ess", "draws")
            },
        },
        {"iteration": np.arange(1, len(history) + 1), "parameter": parameters.coordinate},
    )
    ds = ds.assign(smooths.diagnostics(maximum.approximation, problem, specification))
    how = {
        "projection": projection_of(surface),
        "solver": "iterative"
        if maximum.posterior
        else "sparse"
        if maximum.approximation.model.sparse
        else "dense",
        "sampler": getattr(sample, "sampler", "none"),
    }
    warned = {"warnings": "\n".join(each.message for each in specification.warnings)}
    return described(ds, specification.provenance() | how | warned)


def draws(specification: Specification, maximum: Maximum, surface: Surface) -> xr.Dataset:
    """Each term's δ as it reports them, side by side. The coordinate ``term`` says whose they are."""
    sampled = np.empty((0, 0, len(surface.delta))) if maximum.sample is None else maximum.sample.delta
    if maximum.posterior is not None:
        sampled = cube_draws.deltas(surface)
    flat = sampled.reshape(sampled.shape[0] * sampled.shape[1], sampled.shape[2]).T
    owners = zip(surface.terms, surface.roots, surface.by_term(flat), strict=True)
    parts = [
        rooted(term.prior.reported(root).astype(own.dtype), own[: term.prior.components])
        for term, root, own in owners
    ]
    by_chain = [part.T.reshape(*sampled.shape[:2], len(part)).swapaxes(0, 1) for part in (flat[:0], *parts)]
    delta = np.empty((*by_chain[0].shape[:2], sum(map(len, parts))), flat.dtype)
    np.concatenate(by_chain, axis=2, out=delta)
    dims = ("chain", "draw", "component")
    ds = xr.Dataset(
        {"delta": (dims, delta)},
        {dim: np.arange(size) for dim, size in zip(dims, delta.shape, strict=True)},
    )
    if (
        specification.recipe.calls
        or sum(term.field is not None for term in surface.terms) > 1
        or specification.recipe.time
    ):
        labels = np.array([term.name for term in surface.terms], dtype=object)
        ds = ds.assign_coords(term=("component", np.repeat(labels, [len(part) for part in parts])))
    return described(ds, specification.provenance()).assign(cube_draws.variables(surface))
