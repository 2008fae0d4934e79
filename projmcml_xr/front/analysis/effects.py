"""One term's part of the link."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...errors import DataError
from ...labelled.arguments import checked_level
from ...labelled.rows.effects import CovariateEffect, as_column, covariate_effect
from ...labelled.tables.faults import listed, nearest
from ...numerics.calls import Input
from ...numerics.extensions.base import Extensions, Functions, rooted
from ...numerics.rows import Array, Rows
from ...numerics.terms.base import Term
from ..description import warning_records
from ..description.smooths import beyond_in_effect, curves_of, smooths_of
from ..description.wording import described
from ..result import Result
from . import responses
from .prediction import link_units, response_units

OUTPUTS = ("estimate", "std_error", "lower", "upper")
SCALES = ("link", "response")
# A measurement's effect is given at this many values.
POINTS = 100
# Degrees of freedom above this are as good as infinite.
MOST_FREEDOM = 1e9


def effect(fit: Result, name: Any, level: Any, scale: Any = "link") -> xr.Dataset:
    """See `Fit.effect`."""
    level, recipe = checked_level(level), fit._parts[0]._specification.recipe
    if not isinstance(scale, str) or scale not in SCALES:
        raise DataError(f"scale must be one of {SCALES}, not {scale!r}.")
    if not isinstance(name, str):
        raise DataError(f"effect takes the name of a covariate or a group, not a {type(name).__name__}.")
    if not recipe.spans and fit._data is not None and not recipe.calls:  # format 1 stored no spans
        recipe = fit._training("effect").recipe
    terms = {_bare(each): (term, each) for term in fit._surface.terms for each in _effects_of(term)}
    # A hurdle's parts may have other covariates.
    recipes = [recipe, *(each._specification.recipe for each in fit._parts[1:])]
    # A variable that is both a covariate and a group is the covariate, and "1|g" the group.
    outer: dict[str, Array] = {}
    if found := next(filter(None, (covariate_effect(each, name, POINTS) for each in recipes)), None):
        dim, values, held = found.variable, found.values, found.held
        if scale == "response":
            outer, columns, held = _of_response(fit, found, level)
        elif found.smooths:
            outer, columns = _of_curves(fit, found, level)
        else:
            columns = _of_covariate(fit, found.design, level)
    elif _bare(name) in terms:
        term, label = terms[_bare(name)]
        assert term.call is not None
        (values, columns), dim, held = _of_term(fit, term, label, level), term.call.inputs[0].name, {}
        if scale == "response":
            columns, held = responses.over_levels(fit, term, term.call.settings(label)[0], values, level)
    else:
        known = [*recipe.variables(response=False), *(label for _, label in terms.values())]
        hint = nearest(name, [each for each in dict.fromkeys(known) if each != name])
        raise DataError(f"The model has no covariate or group {name!r} with an effect to show. {hint}")
    dim = "value" if dim in OUTPUTS else dim
    coords = {"level" if key in OUTPUTS else key: each for key, each in outer.items()} | {dim: values}
    ds = xr.Dataset(
        {output: (tuple(coords), each) for output, each in zip(OUTPUTS, columns, strict=True)}, coords
    )
    said = "part of the link due to" if scale == "link" else "mean response over"
    ds.estimate.attrs["long_name"] = f"{said} {name}"
    for variable in ds.data_vars.values():
        variable.attrs["units"] = (link_units if scale == "link" else response_units)(fit._specification)
    settings = [f"{key} = {value!r}" for key, value in held.items() if key not in outer]
    attrs = ({"held": listed(settings, str)} if settings else {}) | (
        {} if scale == "link" else {"scale": scale}
    )
    return described(ds, fit._specification.provenance() | {"effect": name, "level": level} | attrs)


def _effects_of(term: Term) -> tuple[str, ...]:
    """A term of the formula goes by its own name, unless it has several."""
    if term.call is None:
        return ()
    return term.call.effects if len(term.call.effects) > 1 else (term.name,)


def _bare(label: str) -> str:
    """A random term's label, however the formula would spell it."""
    label = "".join(label.split()).replace("`", "")
    return (label[1:-1] if label.startswith("(") else label).removeprefix("1|").removeprefix("0+")


def coefficients(fit: Result) -> tuple[Array, Array, Array, Array]:
    """Their estimates, their covariance (zero if fixed), and their intervals' inflation and freedom."""
    specification = fit._specification
    names = specification.parameters.names[: specification.parameters.coefficients]
    free = np.array([name not in specification.options.fixed for name in names], bool)
    covariance = np.where(np.outer(free, free), fit.covariance.values[: len(names), : len(names)], 0)
    freedom = np.where(free, np.minimum(specification.freedom, MOST_FREEDOM), MOST_FREEDOM)
    return fit.estimates.estimate.values[: len(names)], covariance, np.array(specification.inflation), freedom


def _of_covariate(fit: Result, design: Array, level: float) -> tuple[Array, ...]:
    """The interval is widened as those of the coefficients are, so that it agrees with theirs."""
    beta, covariance, inflation, freedom = coefficients(fit)
    used = design.any(axis=0)
    design, covariance = design[:, used], covariance[np.ix_(used, used)]
    error, widened = (
        np.sqrt(np.sum(each @ covariance * each, axis=1)) for each in (design, design * inflation[used])
    )
    fewest = np.where(design != 0, freedom[used], MOST_FREEDOM).min(axis=1, initial=MOST_FREEDOM)
    estimate, reach = design @ beta[used], widened * special.stdtrit(fewest, (1 + level) / 2)
    return estimate, error, estimate - reach, estimate + reach


def _factor_with_curves(fit: Result, found: CovariateEffect) -> Input | None:
    smooths = [term for term in smooths_of(fit._surface.terms) if term.name in found.smooths]
    factors = (each for term in smooths for each in curves_of(term).call.inputs[1:])
    return next((each for each in factors if each.name != found.variable), None)


def _of_response(
    fit: Result, found: CovariateEffect, level: float
) -> tuple[dict[str, Array], tuple[Array, ...], dict[str, Hashable]]:
    """As `_of_curves`, with the values that are held."""
    if (by := _factor_with_curves(fit, found)) is None:
        return {}, *responses.along(fit, {found.variable: found.values}, level)
    levels, count = as_column(by.levels), len(found.values)
    varied = {found.variable: np.tile(found.values, len(levels)), by.name: np.repeat(levels, count)}
    columns, held = responses.along(fit, varied, level)
    return {by.name: levels}, tuple(each.reshape(-1, count) for each in columns), held


def _of_curves(
    fit: Result, found: CovariateEffect, level: float
) -> tuple[dict[str, Array], tuple[Array, ...]]:
    """The effect of a variable that smooths read, and the levels of any factor that has a curve for each."""
    recipe = fit._specification.recipe
    if (by := _factor_with_curves(fit, found)) is None:
        return {}, _of_smooths(fit, found, level)
    each_level = (covariate_effect(recipe, found.variable, POINTS, {by.name: each}) for each in by.levels)
    curves = [_of_smooths(fit, each, level) for each in each_level if each is not None]
    return {by.name: as_column(by.levels)}, tuple(np.stack(curves, axis=1))


def _of_smooths(fit: Result, found: CovariateEffect, level: float) -> tuple[Array, ...]:
    """The fixed terms and the smooths together, from the joint normal law of their coefficients."""
    surface, p = fit._surface, len(fit._surface.whitening)
    beta, delta = np.split(surface.spread, [p])
    values = found.design @ surface.whitening @ np.column_stack([surface.psi.beta, beta])
    for term in smooths_of(surface.terms):
        if term.name in found.smooths:
            warning_records.warn(beyond_in_effect(term, found.smooths[term.name]))
            place = surface.terms.index(term)
            own = np.column_stack([surface.by_term(each)[place] for each in (surface.delta, delta)])
            values += curves_of(term).at(*found.smooths[term.name]) @ rooted(surface.roots[place], own)
    estimate, error = values[:, 0], np.linalg.norm(values[:, 1:], axis=1)
    reach = error * special.ndtri((1 + level) / 2)
    return estimate, error, estimate - reach, estimate + reach


def _of_term(fit: Result, term: Term, label: str, level: float) -> tuple[Array, tuple[Array, ...]]:
    """One of its effects, over the values of its first variable, given the data."""
    assert term.call is not None
    surface, (first, *others) = fit._surface, term.call.inputs
    codes = (
        np.arange(len(first.levels), dtype=float)
        if first.levels
        else np.linspace(first.lower, first.upper, POINTS)
    )
    count, place = len(codes), surface.terms.index(term)
    extension = surface.extensions.terms[place]
    delta = np.column_stack([surface.delta, surface.spread[len(surface.whitening) :]])
    loads = rooted(extension.root, surface.by_term(delta)[place])
    functions, found = Functions.of(Extensions(np.empty((0, 0)), (extension,)), loads), []
    for setting in term.call.settings(label):
        inputs = np.zeros((count, 1 + max(each.column for each in (first, *others))))
        inputs[:, first.column], inputs[:, [each.column for each in others]] = codes, setting
        found.append(functions(replace(Rows.at(np.empty((count, 0))), inputs=inputs)))
    effects = found[0] - sum(found[1:])
    estimate, error = effects[:, 0], np.linalg.norm(effects[:, 1:], axis=1)
    reach = error * special.ndtri((1 + level) / 2)
    values = as_column(first.levels) if first.levels else codes
    return values, (estimate, error, estimate - reach, estimate + reach)
