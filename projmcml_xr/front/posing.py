"""From checked training data to the numerics' problem."""

import numpy as np
from scipy import linalg

from ..errors import DataError
from ..execution.blocks import GATHERED_ROWS, arranged
from ..labelled.rows.training import Training
from ..labelled.tables.faults import counted
from ..numerics.control import NUGGET_ROW_LIMIT, RANK_LIMIT
from ..numerics.estimation.problem import Problem
from ..numerics.projection.sites import Box
from ..numerics.running import Runner
from ..numerics.terms.base import FormulaTerm, Term
from .description.advice import wider_family
from .description.specification import Options, ParameterTable, other_terms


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
    return Problem(
        source=arranged(training.blocks, rows, p, box, any(term.integrated for term in terms), runner),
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
    )


def _check(term: Term, options: Options, training: Training) -> None:
    rows = training.n_obs
    if term.integrated and options.method == "park-haran":
        raise DataError(f"method='park-haran' has no {term.label}. Use method='mcml'.")
    if term.integrated and options.family.support == "real" and not options.family.concave:
        raise DataError(
            f"The {options.family.name} family has no {term.label}: its own errors play that part. Leave "
            "it out."
        )
    if term.integrated and rows > NUGGET_ROW_LIMIT:
        wider = wider_family(training, options)
        raise DataError(
            f"A {term.label} takes at most {NUGGET_ROW_LIMIT:,} rows, which it holds in memory; these "
            f"{rows:,} would need about {rows * 6e3 / 1e9:,.1f} GB at rank 500. Leave it out"
            + (f", and use family={wider!r} for responses that vary more." if wider else ".")
        )
    if isinstance(term, FormulaTerm) and not term.sparse and term.size > RANK_LIMIT:
        raise DataError(
            f"{term.label} has {term.size:,} coefficients, and the limit is {RANK_LIMIT:,}. Merge levels, or "
            "use a smaller basis."
        )
    both = (term.names[0], *(each.name for each in options.family.parameters(1.0)))
    alike = isinstance(term, FormulaTerm) and term.saturates(rows) and options.family.quadratic
    if alike and not set(both) & set(options.fixed):
        raise DataError(
            f"Each level of {term.label!r} has one row, so in a Gaussian model {' and '.join(both)} are the "
            "same thing. Leave the term out, or fix one of them."
        )
