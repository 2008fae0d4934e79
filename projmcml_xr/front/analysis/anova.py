"""A test of each fixed term and each smooth, given all the others."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from ...labelled.rows.effects import straight_parts
from ...numerics.rows import Array
from ...numerics.terms.smooth import Smooth
from ..description.smooths import smooths_of
from ..description.wording import described
from ..result import Result
from .effects import MOST_FREEDOM, coefficients


class Verdict(NamedTuple):
    statistic: float
    df: int
    p_value: float


def anova(fit: Result) -> xr.Dataset:
    """See `Fit.anova`. A smooth's straight part is tested with its bends, and has no row of its own."""
    recipe = fit._specification.recipe
    untested = {"Intercept", *straight_parts(recipe).values()}
    tests = {
        label: _of_columns(fit, columns)
        for label, columns in recipe.term_columns.items()
        if label not in untested
    }
    tests |= {term.label: of_smooth(fit, term) for term in smooths_of(fit._surface.terms)}
    columns = {
        name: ("term", np.array([getattr(each, name) for each in tests.values()], dtype))
        for name, dtype in zip(Verdict._fields, (float, int, float), strict=True)
    }
    ds = xr.Dataset(columns, {"term": np.array(list(tests), dtype=object)})
    ds.p_value.attrs["long_name"] = "p-value against the whole term being zero"
    return described(ds, fit._specification.provenance())


def _of_columns(fit: Result, columns: tuple[int, ...]) -> Verdict:
    """Wald's test of those that are not fixed."""
    beta, covariance, *_ = coefficients(fit)
    free = [column for column in columns if covariance[column, column] != 0]
    own = covariance[np.ix_(free, free)]
    if not free or not np.isfinite(own).all():
        return Verdict(np.nan, len(free), np.nan)
    # On the scale of correlations, so that the columns' units do not matter.
    errors = np.sqrt(own.diagonal())
    z = beta[free] / errors
    statistic = float(z @ np.linalg.solve(own / errors / errors[:, None], z))
    return Verdict(statistic, len(free), _tail(fit, free, statistic, len(free)))


def of_smooth(fit: Result, term: Smooth) -> Verdict:
    """The likelihood ratio against no curve at all, as the normal law of the coefficients gives it.

    1. The bends δ have the prior N(0, σ²I), and the law N(δ̂, V) given the data. The likelihood ratio against
       σ² = 0 is the ratio of those densities at zero (Savage and Dickey), so twice its logarithm is
       δ̂′V⁻¹δ̂ + log det(V / σ²).
    2. The q lines add Wald's statistic, given that there are no bends.
    3. A variance cannot be negative, so the sum is referred to an equal mixture of χ² on q and q + 1 degrees
       of freedom. A spline's variance is estimated as zero more than half the time, so that errs on the safe
       side.
    """
    surface, recipe = fit._surface, fit._specification.recipe
    place, p = surface.terms.index(term), len(surface.whitening)
    beta, covariance, *_ = coefficients(fit)
    columns = recipe.term_columns.get(straight_parts(recipe).get(term.label, ""), ())
    lines = [column for column in columns if covariance[column, column] != 0]

    deviation = np.sqrt(surface.variances[place])
    bends = surface.by_term(surface.delta)[place] / deviation
    bends_root = surface.by_term(surface.spread[p:])[place].astype(float) / deviation
    lines_root = surface.whitening[lines] @ surface.spread[:p]
    for_bends = _squared_distance(bends, bends_root)
    for_both = _squared_distance(np.append(bends, beta[lines]), np.vstack([bends_root, lines_root]))
    gained = for_bends + np.linalg.slogdet(bends_root @ bends_root.T)[1]
    statistic = float(max(for_both - for_bends, 0) + max(gained, 0))

    q = len(lines)
    p_value = (_tail(fit, lines, statistic, q) + _tail(fit, lines, statistic, q + 1)) / 2
    return Verdict(statistic, q + 1, p_value)


def _squared_distance(mean: Array, root: Array) -> float:
    """From zero, under the covariance root·root′. Each row is first scaled, so that units do not matter."""
    errors = np.linalg.norm(root, axis=1)
    varies = errors > 0
    z = np.linalg.lstsq(root[varies] / errors[varies, None], mean[varies] / errors[varies])[0]
    return float(z @ z)


def _tail(fit: Result, columns: list[int], statistic: float, df: int) -> float:
    """The chance of so large a χ², allowing for the variances as the intervals of these coefficients do."""
    if not df:
        return float(statistic == 0)
    *_, inflation, freedom = coefficients(fit)
    # One factor for the whole term, so that the test does not depend on how the term is coded.
    factor = np.exp(2 * np.log(inflation[columns]).mean()) if columns else 1.0
    denominator = 1 / np.mean(1 / freedom[columns]) if columns else MOST_FREEDOM
    return float(special.fdtrc(df, denominator, statistic / factor / df))
