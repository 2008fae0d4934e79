"""The numerics' results, labelled."""

import numpy as np
import xarray as xr

from ...labelled.rows.training import Training
from ...numerics.frames.frame import AreaFrame
from ...numerics.methods.maximum import Maximum
from ...numerics.prediction.surface import Surface
from ...numerics.search.problem import Problem
from ...numerics.uncertainty.inference import Inference, unrestricted, values
from .specification import Specification
from .variables import LONG_NAMES, described

_PROJECTIONS = {"LookupBasis": "exact", "KernelBasis": "landmarks", "SplineBasis": "splines"}


def estimates(specification: Specification, found: Inference, surface: Surface) -> xr.Dataset:
    parameters, p = specification.parameters, len(surface.whitening)
    slots, scale = parameters.slots, np.abs(parameters.slopes(found.estimate))
    estimate = parameters.natural(found.estimate)
    for name, value in specification.options.fixed.items():
        estimate[parameters.index(name)] = value
    lower, upper = parameters.limits(found.lower, found.upper)
    columns = {
        "estimate": estimate,
        "std_error": scale * np.sqrt(found.covariance.diagonal()[slots]),
        "mc_error": scale * found.mc_error[slots],
        "lower": lower,
        "upper": upper,
        "p_value": found.p_value[slots],
        "boundary": np.isin(slots - p, list(found.edges)),
    }
    if specification.recipe.locator.restricted:
        columns["unrestricted"] = np.append(unrestricted(surface), np.full(len(slots) - p, np.nan))
    ds = xr.Dataset(
        {name: ("parameter", each) for name, each in columns.items()}, {"parameter": parameters.coordinate}
    )
    return described(ds, specification.provenance())


def covariance(specification: Specification, found: Inference) -> xr.DataArray:
    parameters = specification.parameters
    slopes = parameters.slopes(found.estimate)
    matrix = found.covariance[np.ix_(parameters.slots, parameters.slots)] * np.outer(slopes, slopes)
    coords = dict.fromkeys(("parameter", "parameter_other"), parameters.coordinate)
    attrs = {"long_name": LONG_NAMES["covariance"], **specification.provenance()}
    return xr.DataArray((matrix + matrix.T) / 2, coords, tuple(coords), "covariance", attrs)


def loglik_constant(problem: Problem) -> float:
    """What makes a log-likelihood absolute. REML's flat prior is on the user's coefficients."""
    moving = [index for index in range(problem.covariates) if index not in problem.fixed]
    jacobian = np.linalg.slogdet(problem.whitening[moving] @ problem.directions)[1] if problem.reml else 0.0
    return float(problem.constant + jacobian)


def diagnostics(
    specification: Specification, training: Training, problem: Problem, maximum: Maximum
) -> xr.Dataset:
    parameters, sample, history = specification.parameters, maximum.sample, maximum.history
    frame, loglik = maximum.state.model.prior.frame, float(maximum.loglik) + loglik_constant(problem)
    count = len(parameters.names) - len(problem.fixed)
    path = parameters.natural(np.array([values(each.point, problem.whitening) for each in history]))
    ds = xr.Dataset(
        {
            "converged": not maximum.doubts,
            "loglik": loglik,
            "loglik_mc_error": maximum.loglik_error,
            "aic": 2 * count - 2 * loglik,
            "bic": np.log(training.n_obs) * count - 2 * loglik,
            "n_obs": training.n_obs,
            "n_dropped": training.n_dropped,
            "n_parameters": count,
            "rank": frame.rank,
            "variance_explained": maximum.state.explained,
            **{name: getattr(sample, name, np.nan) for name in ("ess", "rhat", "acceptance")},
            "history_estimate": (("iteration", "parameter"), path),
            **{
                f"history_{name}": ("iteration", [getattr(each, name) for each in history])
                for name in ("gain", "ess", "draws")
            },
        },
        {"iteration": np.arange(1, len(history) + 1), "parameter": parameters.coordinate},
    )
    projection = "moran" if isinstance(frame, AreaFrame) else _PROJECTIONS[type(frame.basis).__name__]
    how = {"projection": projection, "sampler": getattr(sample, "sampler", "none")}
    warned = {"warnings": "\n".join(each.message for each in specification.findings)}
    return described(ds, specification.provenance() | how | warned)


def draws(specification: Specification, maximum: Maximum, surface: Surface) -> xr.Dataset:
    """δ as the model defines it: on a lattice, the coefficients of the Moran eigenvectors."""
    delta = (
        np.empty((0, 0, surface.frame.rank))
        if maximum.sample is None
        else maximum.sample.delta.swapaxes(0, 1)
    )
    if isinstance(surface.frame, AreaFrame):
        delta = delta @ surface.root.T
    dims = ("chain", "draw", "component")
    coords = {dim: np.arange(size) for dim, size in zip(dims, delta.shape, strict=True)}
    return described(
        xr.Dataset({"delta": (dims, np.ascontiguousarray(delta))}, coords), specification.provenance()
    )
