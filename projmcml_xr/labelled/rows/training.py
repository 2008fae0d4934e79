"""From a Dataset and a formula to checked blocks of rows, ready to fit."""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...execution.blocks import Blocks
from ...numerics.rows import Array, Rows
from ..files.opening import check_sources
from ..formulas.design import DesignLayout
from ..formulas.dispersion import Dispersion
from ..formulas.expressions import Expression
from ..formulas.formula import Formula, parse_formula, with_response_of
from ..formulas.kinds import Kinds
from ..formulas.outcome import FRACTION_REMEDIES, SUPPORTS, TRIALS_REMEDY
from ..space.coordinates import GEOMETRY
from ..space.locate import system_of
from ..space.spatial import Spatial
from ..tables.faults import checked_sum, counted, listed
from ..tables.table import BLOCK_CELLS, Cells, Table, dimensions, named_variable, require
from .dispersion import DispersionColumns, learn_dispersion
from .field_inputs import learn_field_inputs
from .fields import Fields
from .identifiability import check_collinearity, check_inputs, check_variation, check_varying, separated
from .learning import learn
from .recipe import BLOCK_VALUES, Recipe
from .summaries import RowSummary, Span
from .summing import AREA, Summing

# Packing moves a count by up to half a step, and unpacking in float32 by a little more.
HALF_STEP = 0.51
# However coarse the packing, a value midway between two counts belongs to neither.
MAX_TOLERANCE = 0.49


@dataclass(frozen=True)
class Training:
    """The rows of a fit, and what one pass found out about them.

    Attributes
    ----------
    recipe : Recipe
    table : Table
    blocks : Blocks of Rows
        Read anew in each pass, unless there is only one.
    n_obs, n_dropped : int
        The cells kept and left out.
    total_weight : int or float
        How many observations the kept rows stand for.
    offset_range : float
        Their greatest offset less their least.
    triangle : (p, p)
        Upper-triangular R with a positive diagonal and R'R = X'X.
    lower, upper : (k,)
        Bounds of the sites.
    fingerprint, response_fingerprint : str
        Hashes of the kept rows and of their responses, trials and weights alone, whatever their order and
        chunking.
    separated : tuple of str
        Columns and levels that predict some responses perfectly.
    observed : Span
        Of the response, the failures and the offset.
    """

    recipe: Recipe
    table: Table
    blocks: Blocks[Rows]
    n_obs: int
    n_dropped: int
    total_weight: int | float
    offset_range: float
    triangle: Array
    lower: Array
    upper: Array
    fingerprint: str
    response_fingerprint: str
    separated: tuple[str, ...]
    observed: Span
    dispersion: DispersionColumns | None = None


def read_training(
    ds: xr.Dataset,
    formula: str,
    *,
    support: str,
    spatial: Spatial,
    trials: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    fixed: Collection[str] = (),
    kinds: Kinds | None = None,
    dispersion: str | None = None,
    presence: str | None = None,
    summed_over: str | None = None,
) -> Training:
    """Learn a recipe from a Dataset, and check its rows.

    Parameters
    ----------
    support : str
        The values that the family can describe.
    spatial : Matern, Lattice, a mapping of them, bool or None
        False for a model without a field. True and None mean the default `Matern`.
    trials, exposure, weights : str, optional
        Names of variables.
    fixed : collection of str
        The parameters that are not estimated, which cannot be separated.
    kinds : Kinds, optional
        If each kind of row has its own support.
    dispersion, presence : str, optional
        The right sides of further formulas.
    summed_over : str, optional
        The variable that gives each cell's area.

    Raises
    ------
    DataError
        If the formula or the values cannot be used.
    """
    parsed = parse_formula(formula)
    _check_roles(parsed, kinds.supports if kinds else (support,), trials, exposure, weights)
    names = parsed.response.expression.variables
    check_sources(ds)
    require(ds, names)
    summing = None if summed_over is None else Summing.of(ds, summed_over, names)
    ds = (
        summing.spread(ds, [AREA, summing.dim, *(name for name in ds.variables if name != GEOMETRY)])
        if summing
        else ds
    )
    fields = Fields.of(ds, spatial, dimensions(named_variable(ds, name) for name in names))
    _check_not_read(names, fields)
    crs = system_of(ds, fields.locator)
    recipe = Recipe(
        formula, fields, support, trials, exposure, weights=weights, crs=crs, kinds=kinds, summing=summing
    )
    if presence is not None:
        recipe = dataclasses.replace(recipe, beside=(_further(formula, presence, "presence"),))
    if dispersion is not None:
        recipe = dataclasses.replace(
            recipe, dispersion=Dispersion(_further(formula, dispersion, "dispersion"))
        )
    table = recipe.table_for(ds, 1, response=True)
    return _learned(ds, learn_field_inputs(_described(recipe, table), table), table, fixed)


def _further(formula: str, right: object, role: str) -> str:
    parsed = parse_formula(whole := with_response_of(formula, right, role))
    if parsed.response.expression in parsed.covariates:
        raise DataError(f"The response {parsed.response.name!r} is also in {role}=. Remove it there.")
    if role == "dispersion" and parsed.random:
        raise DataError(
            f"dispersion= has no random terms, such as {parsed.random[0].label!r}. Use a factor for a group, "
            "and bs() or poly() for a curve."
        )
    return whole


def read_part(ds: xr.Dataset, whole: Recipe, part: str, fixed: Collection[str]) -> Training:
    """One part of a hurdle model, given the recipe that has read and checked all its responses."""
    counts = whole.support == "counts"
    support = "successes" if part == "presence" else "counts" if counts else "positive"
    recipe = dataclasses.replace(whole, support=support, part=part, tolerance=whole.tolerance * counts)
    if part == "presence" and whole.beside:
        recipe = dataclasses.replace(recipe, formula=whole.beside[0], beside=(whole.formula,))
        recipe = dataclasses.replace(recipe, levels={}, states={}, groups={})
        recipe = learn(recipe, recipe.table_for(ds, 1, response=True))
    if part == "presence":  # it has the same rows, so under one formula there is nothing to learn anew
        table = recipe.table(ds, response=True)
        summary = _summarised(recipe, table)
        if not summary.observed.upper[1]:
            serves = "'truncated_poisson' or 'truncated_negative_binomial'" if counts else "'gamma'"
            raise DataError(
                f"The response {whole.response_name!r} is never zero, so there is no hurdle to estimate. Use "
                f"family={serves}."
            )
        training = _checked(_measured(recipe, summary) if whole.beside else recipe, table, summary, fixed)
        check_inputs(training.recipe)
        return training
    recipe = dataclasses.replace(recipe, levels={}, states={}, groups={})
    try:
        return _learned(ds, recipe, recipe.table_for(ds, 1, response=True), fixed)
    except DataError as error:
        raise DataError(f"In the positive part, which has only the responses above zero: {error}") from None


def _learned(ds: xr.Dataset, recipe: Recipe, table: Table, fixed: Collection[str]) -> Training:
    recipe, dispersion = learn_dispersion(learn(recipe, table), table)
    width = len(DesignLayout.of(recipe.parsed, recipe.levels, table.size).columns)
    if width * BLOCK_CELLS > BLOCK_VALUES and not table.blocks.local:
        table = recipe.table(ds, response=True)
    summary = _summarised(recipe, table)
    _check_fractions(recipe, table, summary)
    training = _checked(_measured(recipe, summary), table, summary, fixed)
    check_inputs(training.recipe)
    return dataclasses.replace(training, dispersion=dispersion)


def reread_training(ds: xr.Dataset, recipe: Recipe) -> Training:
    """Check the rows of a Dataset under a recipe that is already learned, and add any spans it lacks."""
    table = recipe.table(ds, response=True)
    summary = _summarised(recipe, table)
    if not recipe.spans:
        recipe = dataclasses.replace(recipe, spans=_measured(recipe, summary).spans)
    return _checked(recipe, table, summary, ())


def _check_roles(formula: Formula, supports: Sequence[str], trials: Any, exposure: Any, weights: Any) -> None:
    if not set(supports) <= set(SUPPORTS):
        raise ValueError(f"support must be one of {SUPPORTS}, not {supports!r}")
    for role, name in (("trials", trials), ("exposure", exposure), ("weights", weights)):
        if not isinstance(name, str | None):
            raise DataError(
                f"{role}= takes the name of a variable, not a value of type {type(name).__name__}. "
                f"Add it to the Dataset first, as in ds.assign(n=...), and pass {role}='n'."
            )
    if trials is not None and formula.trials is not None:
        raise DataError("cbind(successes, failures) already gives the trials. Leave out trials=.")
    if "successes" not in supports and (trials is not None or formula.trials is not None):
        raise DataError(
            "trials= and cbind() are for family='binomial' and 'beta_binomial'. For counts out of a "
            "population, use exposure=."
        )
    amounts = {"counts", "positive counts", "positive", "non-negative"}.intersection(supports)
    if exposure is not None and not amounts and len(supports) == 1:
        raise DataError(
            "exposure= is for counts, as in family='poisson', and for positive amounts. For a binomial "
            "response use trials=, and for anything else offset() in the formula."
        )
    if formula.response.expression in formula.covariates:
        raise DataError(
            f"The response {formula.response.name!r} is also to the right of '~'. Remove it there."
        )


def _check_not_read(response: Collection[str], fields: Fields) -> None:
    """A response called ``y`` is easily taken for the second coordinate, and then explains itself."""
    for name in response:
        if name in fields.located:
            raise DataError(
                f"The response {name!r} was also taken as a coordinate, in {listed(fields.located)}. "
                "Name the true coordinates, as in spatial=Matern('east', 'north')."
            )
        if name in (*fields.varying, *(each.name for each in (*fields.timelines, fields.across) if each)):
            raise DataError(
                f"The response {name!r} cannot be the field's time or level, or have a varying coefficient."
            )


def _described(recipe: Recipe, table: Table) -> Recipe:
    """The recipe with what the response's metadata says."""
    response = recipe.parsed.response.expression
    stored = table.variables[response.text] if response.operation == "variable" else None
    attrs = {
        key: str(stored.attrs[key])
        for key in ("units", "long_name")
        if stored is not None and key in stored.attrs
    }
    slack = max(_packing_slack(part, table) for part in (response, recipe.outcome.trials))
    tolerance = max(recipe.tolerance, slack)
    boolean = recipe.support == "successes" and stored is not None and stored.dtype.kind == "b"
    return dataclasses.replace(
        recipe, response_attrs=attrs, tolerance=tolerance, outcomes=(False, True) if boolean else ()
    )


def _packing_slack(counts: Expression | None, table: Table) -> float:
    """How far from whole the declared packing of their variables can have moved some counts."""
    stored = [table.variables[name] for name in counts.variables] if counts else []
    steps = [np.asarray({**each.encoding, **each.attrs}.get("scale_factor", 0), float) for each in stored]
    return min(MAX_TOLERANCE, HALF_STEP * max((float(np.abs(step).max()) for step in steps), default=0.0))


def _summarised(recipe: Recipe, table: Table) -> RowSummary:
    summary = checked_sum(table.blocks, RowSummary.of, recipe)
    summary.missing.require_rows(recipe)
    return summary


def _check_fractions(recipe: Recipe, table: Table, summary: RowSummary) -> None:
    """Only a new fit is held to this. A stored one must still open with the data that it accepted."""
    counts = (recipe.parsed.response.expression, recipe.outcome.trials)
    remedies = (FRACTION_REMEDIES.get(recipe.support, ""), TRIALS_REMEDY)
    for fractions, part, remedy in zip(summary.fractions, counts, remedies, strict=False):
        if part is not None:
            fractions.check(part.text, _packing_slack(part, table), remedy)


def _measured(recipe: Recipe, summary: RowSummary) -> Recipe:
    """The recipe with what the summary adds. None of it changes how rows are read."""
    formula, gaps = recipe.parsed, summary.missing.gaps
    limits = zip(formula.sources, summary.inputs.lower.tolist(), summary.inputs.upper.tolist(), strict=False)
    return dataclasses.replace(
        recipe,
        bounds={source.name: (lower, upper) for source, lower, upper in limits if not source.categorical},
        ungrouped={name: gaps[name] for name in formula.grouping_variables if gaps[name]},
        spans={name: summary.spreads[name].rounded() for name in sorted(summary.spreads)},
        sampled={label: each.stretches() for label, each in summary.coverages.items()},
        dropped=tuple((name, rule, count) for (name, rule), count in sorted(summary.audit.dropped.items())),
        pairings={name: f"{each:016x}" for name, each in summary.audit.pairings.items()},
    )


def _checked(recipe: Recipe, table: Table, summary: RowSummary, fixed: Collection[str]) -> Training:
    """Refuse rows from which the coefficients cannot be estimated."""
    width, kept = len(recipe.columns), summary.missing.kept
    if kept < width:
        raise DataError(
            f"The model has at least {width:,} parameters, but only {counted(kept, 'row')} of {table.size:,} "
            "can be used. Use fewer terms or levels, or more data."
        )
    check_variation(recipe, summary)
    check_varying(recipe, summary)
    single = [name for name, variable in table.variables.items() if variable.dtype == np.float32]
    check_collinearity(recipe.design, summary, single)
    triangle = summary.triangle[:width, :width]
    terms = [
        recipe.columns,
        [each.text for each in recipe.parsed.offsets],
        recipe.exposure,
        len(summary.sites.lower),
        *(term.label for term in recipe.parsed.random),
    ]
    return Training(
        recipe=recipe,
        table=table,
        blocks=table.blocks.map(_rows, recipe),
        n_obs=kept,
        n_dropped=table.size - kept,
        total_weight=int(summary.weight) if summary.weight.is_integer() else summary.weight,
        offset_range=float(summary.observed.upper[2] - summary.observed.lower[2]),
        triangle=triangle * np.sign(np.diag(triangle))[:, None],
        lower=summary.sites.lower,
        upper=summary.sites.upper,
        fingerprint=digest(kept, summary.row_hash, terms),
        response_fingerprint=digest(kept, summary.response_hash),
        separated=tuple(name for name in separated(recipe, summary) if name not in fixed),
        observed=summary.observed,
    )


def _rows(cells: Cells, recipe: Recipe) -> Rows:
    return recipe.rows(cells, response=True)[0]


def digest(*parts: Any) -> str:
    """A hash of JSON values. Stored fits hold these, so it must never change."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
