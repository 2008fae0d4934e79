"""The rows of a design that trace out one covariate's part of the link."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ...numerics.calls import SMOOTH
from ...numerics.rows import Array, Rows
from ..arguments import checked_count
from ..formulas.expressions import Scope
from ..formulas.inputs import read_inputs
from ..formulas.transforms import Center
from ..tables.faults import Faults, listed
from .recipe import Recipe

# Stands for all the text that a formula does not name, where it only compares a variable with some labels.
OTHER = "(other)"


@dataclass(frozen=True, eq=False)
class CovariateEffect:
    """A covariate's values, and the rows whose product with the coefficients is its effect at each.

    Attributes
    ----------
    variable : str
    values : (m,)
        Its levels if it enters as a factor, or else an even grid over its span in the training rows,
        or over one period of a cyclic smooth.
    design : (m, p)
        Zero in the columns of the terms that do not read the variable.
    held : dict
        The other variables of its terms, each at its mean or its first level.
    smooths : dict of str to (inputs, m)
        What each smooth that reads the variable is given, by its label.
    """

    variable: str
    values: Array
    design: Array
    held: dict[str, Hashable]
    smooths: dict[str, Array]


def covariate_effect(
    recipe: Recipe, name: str, points: int = 100, holding: Mapping[str, Hashable] | None = None
) -> CovariateEffect | None:
    """The effect of a variable of the fixed terms or the smooths, or None if there is no such thing.

    The label of a term stands for the first variable that the term reads. Values at which a term is
    undefined are skipped. `holding` gives values for other variables.

    Raises
    ------
    DataError
        If the recipe lacks a span that is needed, or the terms are undefined at every value.
    """
    points, reads = checked_count("points", points, 2), recipe.design.term_variables
    smooths = recipe.parsed.smooth_variables
    variable = _variable(name, reads | smooths)
    if variable is None:
        return None
    terms = [label for label, names in reads.items() if variable in names]
    related = (names for names in (*reads.values(), *smooths.values()) if variable in names)
    others = dict.fromkeys(each for names in related for each in names if each != variable)
    held = {each: (_labels(recipe, each) or [_span(recipe, each)[2]])[0] for each in others}
    held |= holding or {}
    if labels := _labels(recipe, variable):
        values = as_column(labels)
    else:
        period = None if terms else _period(recipe, variable)
        values = np.unique(np.linspace(*(period or _span(recipe, variable)[:2]), points))
    columns = {variable: values} | {each: as_column([value] * len(values)) for each, value in held.items()}
    scope = Scope(columns, recipe.states, Faults())
    design = recipe.design.matrix(recipe.design.evaluate(scope, terms), len(values), terms)
    inputs = {
        term.label: read_inputs(scope, replace(recipe.parsed, random=(term,)), recipe.groups, len(values))
        for term in recipe.parsed.random
        if variable in smooths.get(term.label, ())
    }
    defined = ~functools.reduce(np.logical_or, scope.faults.masks, np.zeros(len(values), dtype=bool))
    if not defined.any():
        settings = listed((f"{each} = {value!r}" for each, value in held.items()), str)
        raise DataError(
            f"The terms that read {variable!r} are undefined over its span"
            f"{f' with {settings}' if held else ''}. Use predict, with values of your choice."
        )
    return CovariateEffect(
        variable,
        values[defined],
        design[defined],
        held,
        {label: each[defined].T for label, each in inputs.items()},
    )


@dataclass(frozen=True, eq=False)
class HeldRows:
    """Each part's rows, which lie nowhere and have no offset, and the values at which covariates are held."""

    rows: list[Rows]
    held: dict[str, Hashable]


def held_rows(recipes: Sequence[Recipe], varied: Mapping[str, Array], count: int = 0) -> HeldRows:
    """With some covariates `varied`, and the others at the first recipe's means or first levels."""
    count, held = max([count, *map(len, varied.values())]), dict[str, Hashable]()
    for recipe in recipes:
        reads = *recipe.design.term_variables.values(), *recipe.parsed.smooth_variables.values()
        for name in (name for names in reads for name in names if name not in (*varied, *held)):
            held[name] = (_labels(recipe, name) or [_span(recipe, name)[2]])[0]
        if recipe.kinds and recipe.kinds.name not in varied:
            held.setdefault(recipe.kinds.name, recipe.kinds.levels[0])
    columns = dict(varied) | {each: as_column([value] * count) for each, value in held.items()}
    found = []
    for recipe in recipes:
        scope, formula = Scope(columns, recipe.states, Faults()), recipe.parsed
        design = recipe.design.matrix(recipe.design.evaluate(scope), count)
        smooths = replace(formula, random=tuple(each for each in formula.random if each.function == SMOOTH))
        inputs = np.zeros((count, len(formula.sources)))
        places = [formula.sources.index(each) for each in smooths.sources]
        inputs[:, places] = read_inputs(scope, smooths, recipe.groups, count)
        trials = recipe.with_traits(np.ones(count), scope)
        scope.faults.check()
        found.append(replace(Rows.at(np.zeros((count, 1))), trials=trials, design=design, inputs=inputs))
    return HeldRows(found, held)


def straight_parts(recipe: Recipe) -> dict[str, str]:
    """By the label of each smooth that does not repeat, that of the fixed term which holds its lines."""
    formula, found = recipe.parsed, {}
    for term in formula.random:
        if term.function != SMOOTH or "cyclic" in term.options:
            continue
        variable, *by = (source.parts[0] for source in term.sources)
        for names in formula.terms:
            parts = [formula.factors[name].expression for name in names]
            others = [
                each
                for each in parts
                if not (isinstance(each.transform, Center) and each.arguments == variable.arguments)
            ]
            if others == by and len(parts) == len(by) + 1:
                found[term.label] = ":".join(names)
    return found


def _variable(name: str, reads: dict[str, tuple[str, ...]]) -> str | None:
    if any(name in names for names in reads.values()):
        return name
    for label, names in reads.items():
        if "".join(label.split()) == "".join(str(name).split()):
            if not names:
                raise DataError("The intercept has no values to vary over. Its estimate is in the summary.")
            return names[0]
    return None


def _labels(recipe: Recipe, name: str) -> tuple[Hashable, ...]:
    """A variable's levels, or the text that the terms compare it with; none for a measurement."""
    factors = recipe.parsed.factors.values()
    for factor in factors:
        plain = factor.expression.operation == "variable" and factor.expression.text == name
        if plain and factor.name in recipe.levels:
            return recipe.levels[factor.name]
    if name in recipe.labels and any(name in names for names in recipe.parsed.smooth_variables.values()):
        return recipe.labels[name]
    compared = [
        side.detail
        for factor in factors
        for node in factor.expression.walk()
        if node.operation in ("Eq", "NotEq") and node.variables == (name,)
        for side in node.arguments
        if side.operation == "constant" and isinstance(side.detail, str)
    ]
    return tuple(dict.fromkeys([OTHER, *compared])) if compared else ()


def _period(recipe: Recipe, name: str) -> tuple[float, float] | None:
    """That of the cyclic smooths which alone read a variable as it is, if its values span more than one."""
    terms = [
        term for term in recipe.parsed.random if name in recipe.parsed.smooth_variables.get(term.label, ())
    ]
    plain = all(term.sources[0].parts[0].arguments[0].operation == "variable" for term in terms)
    periods = {term.options.get("cyclic", (-np.inf, np.inf)) for term in terms}
    if not plain or len(periods) != 1:
        return None
    (start, end), (least, greatest, _) = periods.pop(), _span(recipe, name)
    return (start, end) if greatest - least > end - start else None


def _span(recipe: Recipe, name: str) -> tuple[float, float, float]:
    if name in recipe.spans:
        return recipe.spans[name]
    if recipe.spans:
        raise DataError(
            f"{name!r} is neither a measurement nor a factor of the model, so it has no values to vary over. "
            "Use predict, with values of your choice."
        )
    raise DataError(
        f"This fit was stored without the range of {name!r} in the training rows. "
        "Pass them as open_fit(path, data=ds)."
    )


def as_column(values: Sequence[object]) -> Array:
    """An array of the values, with text as objects."""
    return np.array(values, dtype=object if isinstance(values[0], str) else None)
