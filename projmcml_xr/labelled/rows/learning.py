"""Learning a formula's levels and the states of its transforms from all the rows that are kept."""

import dataclasses
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...errors import DataError
from ...numerics.calls import SMOOTH
from ...numerics.control import NODE_LIMIT
from ..formulas.algebra import Factor
from ..formulas.design import Levels, in_bytes, memory_needed
from ..formulas.expressions import Expression
from ..formulas.formula import Formula, Source
from ..formulas.inputs import Combinations, combinations, not_numbers, plain_label
from ..formulas.transforms import MAX_COLUMNS
from ..tables.faults import checked_sum, counted, listed
from ..tables.table import Cells, Table
from ..tables.values import categories, mixed
from .recipe import Recipe
from .summaries import RowCounts

# Each level of a fixed factor is a column of the design.
MAX_LEVELS = MAX_COLUMNS
# Levels are counted this far past the limit, so that the refusal can say what they would need.
COUNTED_LEVELS, COUNTED_GROUP_LEVELS = 20_000, NODE_LIMIT + 1
# A fit holds at least this much for each level of each random term, most of it in draws.
BYTES_PER_LEVEL = 4000


@dataclass(frozen=True)
class ValueSummary:
    """The distinct values of each factor and then of each group, and each transform's sketch."""

    missing: RowCounts
    distinct: list[set[Any]]
    sketches: list[Any]

    def __add__(self, other: "ValueSummary") -> "ValueSummary":
        distinct = [
            a if len(a) >= COUNTED_GROUP_LEVELS else a | b
            for a, b in zip(self.distinct, other.distinct, strict=True)
        ]
        sketches = [a + b for a, b in zip(self.sketches, other.sketches, strict=True)]
        return ValueSummary(self.missing + other.missing, distinct, sketches)


def learn(recipe: Recipe, table: Table) -> Recipe:
    """The recipe with its levels and states. A numeric formula takes no pass, and most others one.

    Only a transform or a factor of something that is itself learned, as in ``poly(scale(x), 2)``, waits for
    another pass.
    """
    formula = recipe.parsed
    factors = [
        each for each in (formula.response, *formula.factors.values()) if _may_have_levels(each, table)
    ]
    _check_slopes(formula, table)
    _check_smooths(formula, table)
    groups = [source for source in formula.sources if source.categorical]
    parts = (formula.response.expression, *formula.covariates)
    learners = list({node.text: node for part in parts for node in part.learners}.values())
    while factors or groups or learners:
        ready_factors = [each for each in factors if _ready(each.expression, recipe)]
        ready_learners = [node for node in learners if _ready(node.arguments[0], recipe)]
        ready_groups = [each for each in groups if all(_ready(part, recipe) for part in each.parts)]
        summary = checked_sum(table.blocks, _summarise, recipe, ready_factors, ready_groups, ready_learners)
        summary.missing.require_rows(recipe)
        states, levels, outcomes = dict(recipe.states), dict(recipe.levels), recipe.outcomes
        for node, sketch in zip(ready_learners, summary.sketches, strict=True):
            try:
                states[node.text] = node.detail.learn(sketch)
            except (ValueError, TypeError) as error:
                raise DataError(f"In {node.text!r}, {error}.") from None
        for factor, distinct in zip(ready_factors, summary.distinct, strict=False):
            if factor is formula.response:
                outcomes = _outcomes(factor, distinct, table, recipe.support)
            elif found := _levels(factor, distinct, table, summary.missing.kept):
                levels[factor.name] = found
        seen = dict(zip(ready_groups, summary.distinct[len(ready_factors) :], strict=True))
        _check_level_count(formula, {**recipe.groups, **{each.name: seen[each] for each in seen}})
        grouped = recipe.groups | {source.name: _group_levels(source, seen[source], table) for source in seen}
        recipe = dataclasses.replace(recipe, states=states, levels=levels, outcomes=outcomes, groups=grouped)
        groups = [each for each in groups if each not in ready_groups]
        factors = [each for each in factors if each not in ready_factors]
        learners = [node for node in learners if node.text not in states]
    return recipe


def _ready(expression: Expression, recipe: Recipe) -> bool:
    return all(node.text in recipe.states for node in expression.learners)


def _stored_dtype(factor: Factor, table: Table) -> Any:
    return (
        table.variables[factor.expression.text].dtype if factor.expression.operation == "variable" else None
    )


def _may_have_levels(factor: Factor, table: Table) -> bool:
    dtype = _stored_dtype(factor, table)
    return factor.categorical or (dtype is not None and dtype.kind in "OSUT")


def _summarise(
    cells: Cells, recipe: Recipe, factors: list[Factor], groups: list[Source], learners: list[Expression]
) -> ValueSummary:
    chosen = recipe.select(cells, response=True)
    scope = chosen.scope
    values = [scope.value(factor.expression) for factor in factors]
    for factor, each in zip(factors, values, strict=True):
        if each.dtype.kind == "f":
            scope.numbers(factor.expression)
    inputs = [scope.numbers(node.arguments[0]) for node in learners]
    labels = [combinations(scope, source)[1] for source in groups]
    scope.faults.check()
    distinct = [set(pd.unique(each)[:COUNTED_LEVELS].tolist()) for each in values]
    distinct += [
        set(zip(*(part[:COUNTED_GROUP_LEVELS].tolist() for part in each), strict=True)) for each in labels
    ]
    return ValueSummary(
        RowCounts.of(cells, chosen),
        distinct,
        [node.detail.sketch(x) for node, x in zip(learners, inputs, strict=True)],
    )


def ordered_levels(factor: Factor, distinct: set[Any], table: Table) -> Levels:
    """The values present, in the order that the formula or a pandas Categorical states, or else sorted."""
    if len({isinstance(each, str) for each in distinct}) > 1:
        raise mixed(factor.expression.text)
    if factor.stated_levels is not None:
        # If none is present, keeping them all lets the error for unknown levels list them.
        stated = tuple(dict.fromkeys(factor.stated_levels))
        return tuple(each for each in stated if each in distinct) or stated
    dtype = _stored_dtype(factor, table)
    declared = categories(dtype) if isinstance(dtype, pd.CategoricalDtype) else []
    if distinct <= set(declared):
        return tuple(each for each in declared if each in distinct)
    if dtype is not None and dtype.kind in "iu" and all(float(each).is_integer() for each in distinct):
        return tuple(sorted(map(int, distinct)))  # masking made floats of them
    return tuple(sorted(distinct))


def _levels(factor: Factor, distinct: set[Any], table: Table, rows: int) -> Levels:
    """A covariate's levels, or none if it is only numbers that were stored as objects."""
    declared = factor.categorical or isinstance(_stored_dtype(factor, table), pd.CategoricalDtype)
    if not declared and not any(isinstance(each, str) for each in distinct):
        return ()
    if len(distinct) > MAX_LEVELS:
        count = min(len(distinct), COUNTED_LEVELS)
        raise DataError(
            f"{factor.name!r} has {'at least ' * (count == COUNTED_LEVELS)}{count:,} levels, and the limit "
            f"is {MAX_LEVELS:,}. {memory_needed(count, rows)} If it is a measurement, convert it with "
            ".astype(float) and use it without C(); otherwise merge levels."
        )
    return ordered_levels(factor, distinct, table)


def _group_levels(source: Source, distinct: set[tuple[Any, ...]], table: Table) -> Combinations:
    """The combinations that occur, ordered by their first part, then by their second, and so on."""
    ranks = [
        {
            label: rank
            for rank, label in enumerate(ordered_levels(Factor(part.text, part), set(labels), table))
        }
        for part, labels in zip(source.parts, zip(*distinct, strict=True), strict=True)
    ]
    ordered = sorted(
        distinct, key=lambda level: [rank[each] for rank, each in zip(ranks, level, strict=True)]
    )
    levels = tuple(tuple(map(plain_label, level)) for level in ordered)
    if len(levels) == 1:
        raise DataError(
            f"The group {source.name!r} has only one level in the rows used, {listed(levels[0])}, and a "
            "variance between groups needs several. Remove its term from the formula, or add data from "
            "other groups."
        )
    return levels


def _check_level_count(formula: Formula, groups: Mapping[str, Sized]) -> None:
    counts = [
        (term.label, len(groups[source.name]))
        for term in formula.random
        for source in term.sources
        if source.categorical and source.name in groups
    ]
    if (total := sum(count for _, count in counts)) > NODE_LIMIT:
        least = "at least " * any(count >= COUNTED_GROUP_LEVELS for _, count in counts)
        shares = listed((f"{count:,} in {label!r}" for label, count in counts), str)
        raise DataError(
            f"The random terms have {least}{total:,} levels in all ({shares}), and the limit is "
            f"{NODE_LIMIT:,}. That would need at least "
            f"{in_bytes(BYTES_PER_LEVEL * total)} of memory. Merge levels or drop a term, and "
            "check that no grouping variable is a measurement."
        )


def _check_slopes(formula: Formula, table: Table) -> None:
    """A Categorical of numbers is a factor, though its blocks look like any other numbers."""
    for source in formula.sources:
        for part in () if source.categorical else source.parts:
            if isinstance(_stored_dtype(Factor(part.text, part), table), pd.CategoricalDtype):
                raise not_numbers(formula, source, part.text)


def _check_smooths(formula: Formula, table: Table) -> None:
    """Elsewhere a numeric ``by`` multiplies the curve, so it must not pass for a factor unasked."""
    for term in formula.random:
        for by in term.sources[1:] if term.function == SMOOTH and not term.options.get("declared") else ():
            if not _may_have_levels(Factor(by.name, by.parts[0]), table):
                raise DataError(
                    f"In {term.label}, by needs a factor, but {by.name!r} holds numbers. For a curve at each "
                    f"of its values, write by=C({by.name})."
                )


def _outcomes(factor: Factor, distinct: set[Any], table: Table, support: str) -> Levels:
    """Failure and success, if the response is labels."""
    if not factor.categorical and not any(isinstance(each, str) for each in distinct):
        return (
            (False, True)
            if support == "successes" and all(isinstance(each, bool) for each in distinct)
            else ()
        )
    levels = ordered_levels(factor, distinct, table)
    if support != "successes" or len(levels) != 2:
        raise DataError(
            f"The response {factor.name!r} holds {counted(len(levels), 'label')} "
            f"({listed(levels, limit=5)}). Labels suit only family='binomial', with exactly two. "
            "Recode them, or convert numbers with .astype(float)."
        )
    return levels
