"""One fit, from data to a `Fit`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataError, breakdown_explained
from ..execution import progress as bars
from ..execution.checkpoints import Checkpoints
from ..execution.runner import JOURNAL, DaskRunner
from ..execution.stores import Target
from ..execution.workers import SHELVES
from ..labelled.arguments import as_dataset, checked_seed
from ..labelled.files import storage
from ..labelled.files.opening import sources
from ..labelled.files.targets import check_apart
from ..labelled.rows.training import Training, digest, read_part, read_training
from ..labelled.space import coordinates
from ..labelled.space.areas import Areas
from ..labelled.space.points import Points
from ..labelled.space.spatial import Spatial
from ..numerics.control import Control
from ..numerics.estimation.loading_starts import anchored_again
from ..numerics.estimation.maximum import Maximum
from ..numerics.estimation.methods import estimate
from ..numerics.estimation.park_haran import papers_start
from ..numerics.estimation.restricted import has_run_away, restricted_maximum
from ..numerics.prediction.alternatives import with_alternatives
from ..numerics.prediction.separation import involved_columns, runaway_directions
from ..numerics.prediction.surface import Surface
from ..numerics.resolution.covariance import choose
from ..numerics.resolution.guide import Guide
from ..numerics.resolution.loop import Plan, Resolved
from ..numerics.rows import Array
from ..numerics.uncertainty.inference import Inference
from . import defaults
from .analysis import suitability
from .description import results, smooths, warning_records
from .description.advice import Advice, rank_of
from .description.parameters import ParameterTable
from .description.specification import Options, Specification, store_identity
from .description.unused import unused_settings
from .description.warning_records import WarningRecord
from .families import Families, check_formulas, family_of
from .fields import fields_of, identity_of
from .fit import Fit
from .hurdles.fit import HurdleFit
from .hurdles.parts import POSITIVE, PRESENCE, Whole, check_levels, part_options, part_seed
from .opening import STORED_FIT, class_of, open_fit
from .posing import plan_for, pose
from .summed import posing as summed_posing
from .summed import residuals as summed_residuals
from .weights import check_weights

_NO_REML = WarningRecord(
    "FitWarning",
    "The restricted likelihood of this data has no maximum: it rises for ever with a variance, as happens "
    "when presences are few beside the coefficients. So the estimates are those of reml=False, whose "
    "intervals already allow for the coefficients' share of the variance.",
)


def fit(
    data: xr.Dataset | pd.DataFrame,
    formula: str,
    *,
    family: str | Families = "poisson",
    link: str | None = None,
    spatial: Spatial = None,
    rank: int | float | str = "auto",
    trials: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    dispersion: str | None = None,
    presence: str | None = None,
    summed_over: str | None = None,
    method: str = "mcml",
    reml: bool = False,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    control: Control | None = None,
    store: Target | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit g(E[z]) = offset + Xβ + field + group effects by maximum likelihood.

    Every element of the response is a row, whatever its dimensions. Covariates and coordinates broadcast
    against it, and rows at one site share one value of the field. Work runs on the active dask scheduler.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
    formula : str
        Such as ``"count ~ elevation + C(soil) + (1|observer)"``, with R's ``offset(...)`` and ``cbind(...)``.
    family : str or Families
        ``"poisson"``, ``"binomial"``, ``"bernoulli"``, ``"negative_binomial"``, ``"gaussian"``, ``"gamma"``,
        ``"tweedie"``, ``"beta"``, ``"beta_binomial"``, ``"student_t"``, ``"zero_inflated_poisson"``,
        ``"zero_inflated_negative_binomial"``, ``"truncated_poisson"``, ``"truncated_negative_binomial"``,
        ``"hurdle_gamma"``, ``"hurdle_lognormal"``, ``"hurdle_poisson"`` or ``"hurdle_negative_binomial"``.
        `Families` gives one to each kind of row.
    link : str, optional
        The family's usual link by default; ``"probit"`` and ``"cloglog"`` for the binomial.
    spatial : Matern, Lattice, dict of them by name, or False, optional
        By default a `Matern` whose covariance the data chooses, on coordinates found by their CF attributes
        or usual names. A dict gives several fields, each with its own parameters. False fits no field.
    rank : "auto", int, "full", float or "aic"
        The number of components of the field, or a rule for it: those that the data can see, all, a
        share of the variance such as 0.95, or the best AIC among ordinary regressions.
    trials, exposure : str, optional
        Names of variables. The exposure enters as its logarithm.
    weights : str, optional
        The name of a variable that multiplies each row's log density.
    dispersion : str, optional
        A formula for the logarithm of the dispersion, such as ``"~ depth"``. Known standard errors are
        ``"~ 0 + offset(2 * log(se))"``.
    presence : str, optional
        A formula for the presence part of a hurdle, which otherwise has the terms of `formula`.
    summed_over : str, optional
        The variable that gives each cell's area, if the response lies over a dimension of areas. An area's
        mean is then the sum of its cells' means, and predictions are for cells.
    method : {"mcml", "laplace", "park-haran"}
        Monte Carlo maximum likelihood, the Laplace approximation, or the paper's algorithms as printed.
    reml : bool
        Maximise the likelihood with the coefficients integrated out.
    fixed, start : mapping, optional
        Values by parameter name, such as ``{"phi": 5000}``.
    control : Control, optional
        Stopping rules, limits and other tuning.
    store : path, URL or zarr store, optional
        Holds checkpoints, and then the fit with its draws. The same call resumes from it.
    seed : int, optional
        The one seed for everything. If None, one is drawn and recorded.
    progress : bool, optional
        By default a bar appears when the work is long and someone is watching.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the data or an argument cannot be used.

    Warns
    -----
    FitWarning
        For each reason to doubt the fit. They are repeated in its summary.
    """
    options = Options.checked(family_of(family, link), rank, method, reml, fixed, start, control)
    check_formulas(options.family, dispersion, presence)
    if summed_over is not None:
        summed_posing.check_family(options)
    ds = as_dataset(data, "The data").copy(deep=False)
    roles = {"trials": trials, "exposure": exposure, "weights": weights}
    roles |= {"dispersion": dispersion, "presence": presence, "summed_over": summed_over}
    support, kinds = options.family.whole_support, family._kinds() if isinstance(family, Families) else None
    training = read_training(
        ds, formula, support=support, spatial=spatial, fixed=options.fixed, kinds=kinds, **roles
    )
    training = defaults.with_implied_priors(training, spatial, options)
    for each in fields_of(training.recipe):
        each.check_method(options.method)
    warning_records.warn(unused_settings(options, training.recipe.fields))
    if options.family.hurdle:
        found = _hurdle(ds, training, options, seed, store, progress)
    else:
        options = options.with_dispersion(training.dispersion)
        if summed_over is None:
            check_weights(training, options)
        else:
            training = summed_posing.with_areas(ds, training, options)
        found = _single(ds, training, options, seed, store, progress)
    warning_records.warn(found._specification.warnings)
    return found


def _single(
    ds: xr.Dataset, training: Training, options: Options, seed: Any, store: Target | None, show: bool | None
) -> Fit:
    training = defaults.with_ruled_out_choices(training, options)
    if store is None:
        return _estimate(
            ds, training, options, _fingerprint(training, options), checked_seed(seed), None, show
        )
    return _through_store(ds, training, options, seed, store, show)


def _hurdle(
    ds: xr.Dataset, whole: Training, options: Options, seed: Any, store: Target | None, show: bool | None
) -> Fit:
    """Fit each part on its own. In a store each has a store of its own, beside the finished whole."""
    if store is not None:
        check_apart(store, sources(ds))
    recorded = None if store is None else Checkpoints.recorded(store)
    whole, model = _as_recorded(ds, whole, options, store)
    own = part_options(options)
    trainings = {part: read_part(ds, whole.recipe, part, own[part].fixed) for part in own}
    check_levels(whole, trainings[POSITIVE])
    own = {part: own[part].with_dispersion(trainings[part].dispersion) for part in own}
    for part, training in trainings.items():  # what is wrong must be refused before either part is fitted
        check_weights(training, own[part])
        ParameterTable.of(training.recipe, own[part].family).given(own[part].start | own[part].fixed)
    seed = checked_seed(seed, None if recorded is None else int(recorded["seed"]))
    checkpoints = (
        None if store is None else Checkpoints.open(store, store_identity(whole.fingerprint, model, seed))
    )
    presence, positive = (
        _single(
            ds,
            trainings[part],
            own[part],
            part_seed(part, seed),
            None if checkpoints is None else checkpoints.location(part),
            show,
        )
        for part in (PRESENCE, POSITIVE)
    )
    hashes = Whole(whole.fingerprint, whole.response_fingerprint, model, whole.recipe.pairings)
    found = HurdleFit.of(presence, positive, hashes)
    if checkpoints is not None and checkpoints.load("finished") is None:
        found.to_zarr(checkpoints.location(STORED_FIT), overwrite=True)
        checkpoints.save("finished", {})
    return found


def _estimate(
    ds: xr.Dataset,
    training: Training,
    options: Options,
    model: str,
    seed: int,
    checkpoints: Checkpoints | None,
    show: bool | None,
) -> Fit:
    """Choose the covariances and the bases, find the maximum, measure its uncertainty, and label it all."""
    extent = np.array([training.lower, training.upper])
    bar = bars.bar(show, "fitting")
    with breakdown_explained(), DaskRunner.open(options.control.memory, checkpoints, bar) as runner:
        problem = pose(training, options, runner)
        # REML is sought at once only where its likelihood is sure to have a highest point.
        first = replace(problem, reml=problem.reml and problem.family.support == "real")
        plan = plan_for(training.recipe, first, ds, extent, options)
        openings = defaults.openings(training, options, plan)
        found, choices = choose(plan, openings)
        found = replace(found, fit=anchored_again(found.fit, found.plan.problem))
        training = defaults.with_anchors(training, found.fit.model.terms)
        training, chosen = defaults.with_choices(training, openings, choices)
        recipe, plan = training.recipe, found.plan
        maximum = _maximised(found, options, seed)
        del found  # its rows and factors may be as large as the maximum's
        fitted = maximum.approximation.model
        problem = replace(plan.problem, reml=fitted.reml, runaway=fitted.runaway)
        inference = Inference.of(maximum, problem, options.method, seed)
        runaway = runaway_directions(maximum.approximation, problem)
        for term in fitted.terms:
            term.prior.release()
        surface = Surface.of(maximum, problem.whitening, runaway)
        surface = surface if problem.totals else surface.separated(problem.source, runaway)
        surface = with_alternatives(surface, maximum, inference, runaway)
        surface, p = storage.as_reopened(surface, recipe.calls), problem.covariates
        records, notes = _warnings_and_notes(training, options, plan, maximum, inference, runaway, surface)
        specification = Specification(
            recipe,
            replace(options, reml=problem.reml),
            seed,
            training.fingerprint,
            training.response_fingerprint,
            model,
            extent.tolist(),
            inference.calibration.inflation[:p].tolist(),
            inference.calibration.freedom[:p].tolist(),
            records,
            (*chosen, *notes),
        )
        reported = specification.parameters.as_reported(inference)
        fit = class_of(specification)(
            results.estimates(specification, reported, surface),
            results.covariance(specification, reported),
            results.diagnostics(specification, training, problem, maximum, surface),
            results.draws(specification, maximum, surface),
            specification,
            surface,
            ds,
        )
        if problem.totals is None:
            checks = suitability.failed_checks(fit, training, problem, maximum.approximation)
        else:
            checks = summed_residuals.failed_checks(fit, training, problem.totals)
        return replace(fit, _specification=replace(specification, checks=checks))


def _maximised(resolved: Resolved, options: Options, seed: int) -> Maximum:
    """The estimate. It is the likelihood's own if REML was asked for but has no maximum."""
    plan, problem, found = resolved.plan, resolved.plan.problem, resolved.fit
    method, control = options.method, options.control
    if options.reml and not problem.reml:
        restricted = restricted_maximum(found, runaway_directions(found, problem))
        if not has_run_away(restricted):
            maximum = estimate(restricted, method, control, seed, keys=plan.row_keys)
            if not has_run_away(maximum.approximation):
                return maximum
    start = None
    if method == "park-haran" and found.model.size:
        start = papers_start(problem, found.model, plan.papers_start)
    return estimate(found, method, control, seed, start=start, refresh=plan.refreshed, keys=plan.row_keys)


def _through_store(
    ds: xr.Dataset,
    training: Training,
    options: Options,
    seed: Any,
    store: Target,
    show: bool | None,
) -> Fit:
    """Finish the fit in a store if it is not finished, and open it."""
    check_apart(store, sources(ds))
    recorded = Checkpoints.recorded(store)
    training, model = _as_recorded(ds, training, options, store)
    seed = checked_seed(seed, None if recorded is None else int(recorded["seed"]))
    checkpoints = Checkpoints.open(store, store_identity(training.fingerprint, model, seed))
    if checkpoints.load("finished") is None:
        try:
            found = _estimate(ds, training, options, model, seed, checkpoints, show)
        except DataError:
            # A call that was refused must not claim a new store from its correction, but work is never thrown
            # away.
            if recorded is None and not checkpoints.names():
                checkpoints.place.clear()
            raise
        found.to_zarr(checkpoints.location(STORED_FIT), overwrite=True)
        checkpoints.save("finished", {})
    for name in checkpoints.names(JOURNAL):
        checkpoints.discard(name)
    (checkpoints.place / SHELVES).clear()
    found = open_fit(checkpoints.location(STORED_FIT))
    # The stored recipe lacks a lattice's graph, and the new one lacks any covariance that was chosen.
    lattices = {each.name: each for each in training.recipe.fields if isinstance(each.locator, Areas)}
    fields = [lattices.get(each.name, each) for each in found._specification.recipe.fields]
    specification = replace(found._specification, recipe=defaults.with_fields(training, fields).recipe)
    return replace(found, _specification=specification, _data=ds)


def _warnings_and_notes(
    training: Training,
    options: Options,
    plan: Plan,
    maximum: Maximum,
    inference: Inference,
    runaway: Array,
    surface: Surface,
) -> tuple[tuple[WarningRecord, ...], tuple[str, ...]]:
    found, problem = maximum.approximation, plan.problem
    involved = involved_columns(runaway, problem.whitening)
    columns = training.separated or [training.recipe.columns[i] for i in involved]
    rivals, notes = warning_records.of_rivals(found, inference.boundaries)
    advice, guide, of_ranks = Advice(training, options, surface), Guide.of(found), []
    for ladder in (
        () if problem.totals and options.rank == "auto" else plan.ladders
    ):  # totals hide fine scales
        rank, shortfall = rank_of(ladder.own_terms(guide.terms)[0]), ladder.shortfall(guide)
        by_rule, remedy = not isinstance(options.rank, int), advice.on_rank(rank, shortfall)
        of_ranks += warning_records.of_rank(ladder.layers.name, rank, shortfall, by_rule, remedy)
    records = (
        *warning_records.of_exact_fit(problem.exact),
        *(
            WarningRecord("ConvergenceWarning", f"The fit has not converged. {why}")
            for why in maximum.warnings
        ),
        *([_NO_REML] if options.reml and not found.model.reml else []),
        *warning_records.of_separation(columns),
        *warning_records.of_boundaries(found.model.parameters, inference.boundaries, advice.on_boundary),
        *rivals,
        *of_ranks,
    )
    return records, (
        *notes,
        *(note for each in fields_of(training.recipe) for note in each.notes_at(found.theta)),
        *smooths.notes(found.model.terms),
    )


def _as_recorded(
    ds: xr.Dataset, training: Training, options: Options, store: Target | None
) -> tuple[Training, str]:
    """The model and its fingerprint, as the store that the same call began has them.

    In a store of version 1, a field that named no smoothness has ν = 2.5. The earliest of those did not read
    CF's extended form of a grid mapping.
    """
    if store is None or (recorded := Checkpoints.recorded(store)) is None or Checkpoints.version(store) > 1:
        return training, _fingerprint(training, options)
    plain = defaults.with_fields(training, [defaults.plain(each) for each in training.recipe.fields])
    readings = [(plain, _fingerprint(plain, options))]
    if isinstance(points := plain.recipe.locator, Points) and not points.geographic:
        declared = [coordinates.declared_units(ds, name) for name in points.variables]
        readings.append((plain, _fingerprint(plain, options, epsg=None, declared=declared)))
    matching = (each for each in readings if each[1] == recorded.get("model"))
    return next(matching, (training, _fingerprint(training, options)))


def _fingerprint(training: Training, options: Options, **overruled: object) -> str:
    """A hash of the model and its options, but for the memory allowed, which changes no result."""
    asked = options.to_json()
    del asked["control"]["memory"]
    recipe = training.recipe
    further = [*recipe.beside, *([recipe.dispersion.formula] if recipe.dispersion else [])]
    further += [recipe.summing.label] if recipe.summing else []
    return digest(recipe.formula, identity_of(recipe) | overruled, asked, *further)
