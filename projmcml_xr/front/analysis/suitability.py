"""The checks that cost so little that every fit makes them, and keeps those that fail for its summary."""

import numpy as np

from ...labelled.rows.training import Training
from ...numerics.estimation.approximation import Approximation
from ...numerics.estimation.problem import Problem
from ...numerics.keys import draw_salt, uniforms
from ...numerics.prediction.balance import imbalance
from ...numerics.prediction.checks import Tally, patch_keys
from ...numerics.rows import Array, Rows
from ...numerics.running import RESIDUAL_STREAM, generator, listed
from ..description.advice import Advice
from ..description.warning_records import Verdict
from ..result import Result
from . import residuals

# At most so many rows' residuals are drawn, as often as keeps draws times rows within the second number.
CHECKED_ROWS, DRAWN_VALUES, MOST_DRAWS = 4096, 2**15, 32
# Fewer rows than this can fail no check.
FEWEST_ROWS = 20


def failed_checks(
    fit: Result, training: Training, problem: Problem, at: Approximation
) -> tuple[Verdict, ...]:
    advice = Advice(training, fit._specification.options, fit._surface)
    return *_of_residuals(fit, training, problem), *_of_balance(problem, at, advice)


def _of_residuals(fit: Result, training: Training, problem: Problem) -> list[Verdict]:
    """Those of `residuals`, with fewer draws and rows. A fit that passes through its data has none."""
    at_boundary = fit.estimates.boundary.to_series().get("dispersion", False)
    if not residuals.has_draws(fit, training) or (at_boundary and problem.family.support == "real"):
        return []
    extent, space = np.array(fit._specification.extent), fit._specification.space
    rows = _sample(fit, problem, extent)
    if len(rows) < FEWEST_ROWS:
        return []
    streams = residuals.check_streams(min(max(DRAWN_VALUES // len(rows), residuals.FEWEST_DRAWS), MOST_DRAWS))
    drawn = residuals.Drawn(residuals.realise_given(fit, streams, rows), [draw_salt(rng) for rng in streams])
    tally = Tally.of(drawn.scores(rows), rows, extent, len(rows), space.tested_sites)
    return [each for each, failed in residuals.verdicts(fit, training, tally)[1] if failed]


def _sample(fit: Result, problem: Problem, extent: Array) -> Rows:
    """Whole patches, so that neighbours stay together. A changing field is read at few of its times."""
    recipe, share, times = fit._specification.recipe, CHECKED_ROWS / problem.rows, None
    if recipe.time is not None and share < 1:
        steps = recipe.time.law.times
        count = min(max(round(share * len(steps)), 2), len(steps))
        column = recipe.fields.time_column(recipe.time.name, len(recipe.parsed.sources))
        share, times = share * len(steps) / count, (column, steps[(len(steps) - count) // 2 :][:count])
    found = Rows.join(problem.source.map(_in_patches, extent, share, times).reduce(listed))
    return _thinned(found)


def _in_patches(rows: Rows, extent: Array, share: float, times: tuple[int, Array] | None) -> Rows:
    if times is not None:
        rows = rows[np.isin(rows.inputs[:, times[0]], times[1])]
    if share < 1:
        rows = rows[uniforms(patch_keys(rows.sites, extent, CHECKED_ROWS / share), 0) < share]
    return _thinned(rows)


def _thinned(rows: Rows) -> Rows:
    """A patch may hold very many rows."""
    if len(rows) <= 2 * CHECKED_ROWS:
        return rows
    return rows[np.sort(np.argsort(uniforms(rows.position, 0))[: 2 * CHECKED_ROWS])]


def _of_balance(problem: Problem, at: Approximation, advice: Advice) -> list[Verdict]:
    """With more rows than are kept in memory, each has too little say in its own link to upset it."""
    unbounded = problem.family.support not in ("real", "successes", "proportions", "mixed")
    if not (unbounded and problem.numbered and at.model.size and at.model.cube is None):
        return []
    rows = Rows.join(problem.source.reduce(listed))
    rng = generator(residuals.CHECKS_SEED, RESIDUAL_STREAM)
    if (found := imbalance(at, rows[np.argsort(rows.position)], rng)) is None:
        return []
    message = (
        f"Predicted from the other rows, as in loo(), the responses come to {found.ratio:.2f} times what was "
        f"observed, and the highest predictions to {found.leading:.2g} times. So totals, and means away from "
        f"the data, are too {'high' if found.ratio > 1 else 'low'}. {advice.on_balance()}"
    )
    return [Verdict("balance", message)]
