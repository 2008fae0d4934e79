"""From checked training data to the numerics' problem."""

import numpy as np
import xarray as xr
from scipy import linalg

from ..errors import DataError
from ..execution.blocks import GATHERED_ROWS, arranged
from ..labelled.rows.recipe import Recipe
from ..labelled.rows.training import Training
from ..labelled.tables.faults import counted
from ..numerics.control import NUGGET_ROW_LIMIT, RANK_LIMIT
from ..numerics.estimation.problem import Problem
from ..numerics.projection.sites import Box
from ..numerics.resolution.loop import Plan
from ..numerics.rows import Array
from ..numerics.running import Runner
from ..numerics.terms.base import Term
from .description.advice import wider_family
from .description.parameters import ParameterTable, other_terms
from .description.specification import Options
from .fields import PointField, Setting, fields_of


def pose(training: Training, options: Options, runner: Runner) -> Problem:
    """The rows arranged for passes, with the user's choices in the numerics' terms."""
    rows, p, box = training.n_obs, len(training.recipe.columns), Box(training.lower, training.upper)
    parameters = ParameterTable.of(training.recipe, options.family)
    fixed, start = parameters.given(options.fixed), parameters.given(options.start)
    terms = other_terms(training.recipe, np.array([box.lower, box.upper]))
    if rows < (count := len(parameters.names) - len(options.fixed)):
        raise DataError(
            f"The model has {count:,} parameters, but only {counted(rows, 'row')} of "
            f"{training.table.size:,} can be used. Use fewer terms or levels, or more data."
        )
    for term in terms:
        _check(term, options, training)
    by_site = any(term.integrated for term in terms)
    return Problem(
        source=arranged(training.blocks, rows, p, box, by_site, runner),
        by_site=by_site,
        rows=rows,
        whitening=np.sqrt(rows) * linalg.solve_triangular(training.triangle, np.eye(p)),
        family=options.family,
        terms=terms,
        numbered=rows <= GATHERED_ROWS,
        reml=options.reml,
        laplace=options.method == "laplace",
        projected=options.method == "park-haran",
        fixed=fixed,
        start=start,
        control=options.control,
        runner=runner,
        area_column=training.recipe.area_column if training.recipe.summing else None,
        loaded=training.recipe.fields.across is not None,
    )


def plan_for(recipe: Recipe, problem: Problem, ds: xr.Dataset, extent: Array, options: Options) -> Plan:
    """The problem with a ladder for each field. `extent` bounds the rows' own sites."""
    fields, setting = fields_of(recipe), Setting(problem, ds, extent, options.rank, {})
    if options.rank not in ("auto", "full") and not fields:
        raise DataError(
            f"rank={options.rank!r} is the rank of a field, and spatial=False fits none. Leave it out."
        )
    return Plan(problem, tuple(each.ladder(setting) for each in fields))


def refreshing_plan(
    recipe: Recipe, problem: Problem, ds: xr.Dataset, extent: Array, options: Options
) -> Plan:
    """With only the ladders that keep a finished fit's bases suited to other values of its parameters."""
    setting = Setting(problem, ds, extent, options.rank, {})
    projected = options.rank not in ("auto", "full")
    fields = [each for each in fields_of(recipe) if projected and isinstance(each, PointField)]
    return Plan(problem, tuple(each.ladder(setting) for each in fields))


def _check(term: Term, options: Options, training: Training) -> None:
    rows = training.n_obs
    if (term.integrated or len(term.prior.variances) > 1) and options.method == "park-haran":
        raise DataError(f"method='park-haran' has no {term.name}. Use method='mcml'.")
    if term.integrated and options.family.support == "real" and not options.family.concave:
        raise DataError(
            f"The {options.family.name} family has no {term.name}: its own errors play that part. Leave "
            "it out."
        )
    if term.integrated and rows > NUGGET_ROW_LIMIT:
        wider = wider_family(training, options)
        raise DataError(
            f"A {term.name} takes at most {NUGGET_ROW_LIMIT:,} rows, which it holds in memory; these "
            f"{rows:,} would need about {rows * 6e3 / 1e9:,.1f} GB at rank 500. Leave it out"
            + (f", and use family={wider!r} for responses that vary more." if wider else ".")
        )
    if term.call is not None and not term.basis.form.sparse and term.size > RANK_LIMIT:
        raise DataError(
            f"{term.name} has {term.size:,} coefficients, and the limit is {RANK_LIMIT:,}. Merge levels, or "
            "use a smaller basis."
        )
    both = (term.prior.names[0], *(each.name for each in options.family.parameters(1.0)))
    alike = term.call is not None and term.call.saturates(rows) and options.family.rescalable
    if alike and not set(both) & set(options.fixed):
        raise DataError(
            f"Each level of {term.name!r} has one row, so in a Gaussian model {' and '.join(both)} are the "
            "same thing. Leave the term out, or fix one of them."
        )
