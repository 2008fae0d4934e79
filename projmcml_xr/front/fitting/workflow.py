"""One fit, from a Dataset to a `Fit`."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from ...errors import DataError
from ...execution import progress
from ...execution.checkpoints import Checkpoints
from ...execution.runner import JOURNAL, DaskRunner
from ...execution.stores import Target
from ...labelled.arguments import checked_seed
from ...labelled.files.storage import pack_surface, unpack_surface
from ...labelled.files.targets import check_apart
from ...labelled.files.writing import sources
from ...labelled.rows.training import Training, digest
from ...labelled.space.locate import Areas, Points
from ...numerics.methods.estimation import estimate, surface
from ...numerics.methods.maximum import Maximum
from ...numerics.methods.park_haran import starting_point
from ...numerics.running import Runner
from ...numerics.search.points import PointSearch
from ...numerics.uncertainty import inference
from ..description import findings, results
from ..description.options import Options
from ..description.specification import Finding, Specification, store_identity
from ..fit import STORED_FIT, Fit, open_fit
from .posing import area_search, point_search, pose


def fit_model(
    ds: xr.Dataset, training: Training, options: Options, store: Target | None, seed: Any, show: bool | None
) -> Fit:
    """Fit, or resume or reopen the fit in `store`, and warn of whatever is doubtful."""

    def run(seed: int, checkpoints: Checkpoints | None) -> Fit:
        with DaskRunner.open(options.control.memory, checkpoints, progress.bar(show, "fitting")) as runner:
            return _fit(ds, training, options, seed, runner)

    if store is None:
        fit = run(checked_seed(seed), None)
    else:
        check_apart(store, sources(ds))
        fit = _through_store(store, training, options, seed, run)
        # The stored recipe lacks a lattice's graph.
        specification = replace(fit._specification, recipe=training.recipe)
        fit = replace(fit, draws=fit.draws.chunk(), _specification=specification, _data=ds)
    findings.warn(fit._specification.findings)
    return fit


def _through_store(
    store: Target, training: Training, options: Options, seed: Any, run: Callable[[int, Checkpoints], Fit]
) -> Fit:
    """Finish the fit in a store if it is not finished, and open it."""
    recorded = Checkpoints.recorded(store)
    seed = checked_seed(seed, None if recorded is None else int(recorded["seed"]))
    identity = store_identity(training.fingerprint, _model_fingerprint(training, options), seed)
    checkpoints = Checkpoints.open(store, identity)
    if checkpoints.load("finished") is None:
        try:
            fit = run(seed, checkpoints)
        except DataError:
            if recorded is None:  # a call that was refused must not claim a new store from its correction
                checkpoints.place.clear()
            raise
        fit.to_zarr(checkpoints.location(STORED_FIT), overwrite=True)
        checkpoints.save("finished", {})
    for name in checkpoints.names(JOURNAL):
        checkpoints.discard(name)
    return open_fit(checkpoints.location(STORED_FIT))


def _fit(ds: xr.Dataset, training: Training, options: Options, seed: int, runner: Runner) -> Fit:
    recipe, problem = training.recipe, pose(training, options, runner)
    search = (
        point_search(problem, recipe.locator)
        if isinstance(recipe.locator, Points)
        else area_search(problem, ds, recipe)
    )
    state = search.run(options.rank)
    own_search: dict[str, Any] = {}
    if options.method == "park-haran":
        points = search if isinstance(search, PointSearch) else None
        own_search["start"] = starting_point(problem, points.papers_range if points else 0.0)
        own_search |= {"refresh": points.refreshed} if points else {}
    maximum = estimate(state, options.method, options.control, seed, **own_search)
    survey = search.survey if isinstance(search, PointSearch) else None
    found = inference.Inference.of(maximum, problem, survey, calibrate=options.method != "park-haran")
    # Laid out in memory as a reopened fit's is, so that the two round alike and predict identically.
    fitted = unpack_surface(*pack_surface(surface(maximum, problem.whitening)))
    specification = Specification(
        recipe,
        options,
        seed,
        training.fingerprint,
        training.response_fingerprint,
        _model_fingerprint(training, options),
        maximum.state.model.bounds.tolist(),
        [training.lower.tolist(), training.upper.tolist()],
    )
    specification = replace(
        specification, findings=_findings(specification, training, search, maximum, found)
    )
    return Fit(
        estimates=results.estimates(specification, found, fitted),
        covariance=results.covariance(specification, found),
        diagnostics=results.diagnostics(specification, training, problem, maximum),
        draws=results.draws(specification, maximum, fitted),
        _specification=specification,
        _surface=fitted,
        _data=ds,
    )


def _findings(
    specification: Specification,
    training: Training,
    search: Any,
    maximum: Maximum,
    found: inference.Inference,
) -> tuple[Finding, ...]:
    parameters, state, p = specification.parameters, maximum.state, search.problem.covariates
    rank = state.model.prior.frame.rank
    separated = training.separated or [
        parameters.names[i] for i in inference.separated(state, search.problem.whitening)
    ]
    capped = rank >= search.cap and not isinstance(specification.options.rank, int)
    wanted = (
        search.wanted(state)[1] if isinstance(search, PointSearch) and rank < search.survey.distinct else None
    )
    return (
        *(Finding("ConvergenceWarning", f"The fit has not converged. {doubt}") for doubt in maximum.doubts),
        *findings.of_separation(separated),
        *findings.at_edges({parameters.name_of(p + index): edge for index, edge in found.edges.items()}),
        *findings.of_rank(rank, search.omitted_importance(state), capped, wanted),
    )


def _model_fingerprint(training: Training, options: Options) -> str:
    """A hash of the model and its options, but for the memory allowed, which changes no result."""
    locator, asked = training.recipe.locator, options.to_json()
    del asked["control"]["memory"]
    space = {key: value for key, value in locator.to_json().items() if key != "notes"}
    if isinstance(locator, Areas):
        assert locator.adjacency is not None
        pairs = locator.adjacency.sorted_indices().nonzero()
        space["graph"] = hashlib.sha256(b"".join(each.astype("<i8").tobytes() for each in pairs)).hexdigest()
    return digest(training.recipe.formula, space, asked)
