"""From checked training data to the numerics' problem."""

import numpy as np
import xarray as xr
from scipy import linalg

from ...errors import DataError
from ...execution.arrange import arranged
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.training import Training
from ...labelled.space.locate import Areas, Points
from ...labelled.tables.table import Cells
from ...numerics.control import NUGGET_ROW_LIMIT
from ...numerics.frames.survey import Box, Survey
from ...numerics.kernels import MaternKernel
from ...numerics.likelihood.model import DISPERSION, NUGGET
from ...numerics.rows import Array
from ...numerics.running import Runner
from ...numerics.search.areas import AreaSearch
from ...numerics.search.points import PointSearch
from ...numerics.search.problem import Problem
from ..description.options import Options
from ..description.parameters import Parameters


def pose(training: Training, options: Options, runner: Runner) -> Problem:
    """The rows arranged for passes, with the user's choices in the numerics' terms."""
    locator, rows, p = training.recipe.locator, training.n_obs, len(training.recipe.columns)
    parameters = Parameters.of(training.recipe, options.family)
    nugget = isinstance(locator, Points) and locator.nugget
    fixed, start = parameters.working(options.fixed), parameters.working(options.start)
    if nugget and options.method == "park-haran":
        raise DataError("method='park-haran' has no nugget. Use method='mcml'.")
    if nugget and rows > NUGGET_ROW_LIMIT:
        raise DataError(
            f"A nugget takes at most {NUGGET_ROW_LIMIT:,} rows, which it holds in memory; these "
            f"{rows:,} would need about {rows * 6e3 / 1e9:,.1f} GB at rank 500. Use "
            "family='negative_binomial' for overdispersed counts."
        )
    box = Box(training.lower, training.upper)
    return Problem(
        source=arranged(training.blocks, rows, p, box, nugget, runner),
        rows=rows,
        whitening=np.sqrt(rows) * linalg.solve_triangular(training.triangle, np.eye(p)),
        box=box,
        family=options.family,
        nugget=nugget,
        restricted=locator.restricted,
        reml=options.reml,
        joint=nugget and options.method == "laplace",
        fixed=fixed,
        start=start,
        control=options.control,
        runner=runner,
    )


def point_search(problem: Problem, locator: Points) -> PointSearch:
    """Survey the sites, and choose the kernel."""
    survey = Survey.of(problem.source, problem.box, problem.rows, locator.geographic)
    both_free = not {problem.covariates + NUGGET, problem.covariates + DISPERSION} & set(problem.fixed)
    if problem.nugget and problem.family.support == "real" and both_free and survey.distinct >= problem.rows:
        raise DataError(
            "With one row to each site, a Gaussian model's nugget and dispersion are the same thing. "
            "Leave out nugget=True and read the dispersion, or fix one of them."
        )
    return PointSearch(problem, survey, MaternKernel(locator.nu), len(locator.variables))


def area_search(problem: Problem, ds: xr.Dataset, recipe: Recipe) -> AreaSearch:
    """The field is projected off the covariates of every area that has them, observed or not."""
    assert isinstance(recipe.locator, Areas)
    table = recipe.table(ds, response=True)
    totals = table.blocks.reduce(_area_totals, recipe, problem.whitening, recipe.locator.count)
    return AreaSearch(problem, recipe.locator.adjacency, totals[:, 1:], totals[:, 0])


def _area_totals(cells: Cells, recipe: Recipe, whitening: Array, areas: int) -> Array:
    rows = recipe.rows(cells, response=False, lenient=True)[0]
    columns = [np.ones(len(rows)), *(rows.design @ whitening).T]
    return np.column_stack(
        [np.bincount(rows.sites[:, 0].astype(np.intp), column, areas) for column in columns]
    )
