"""A test of each fixed term and each smooth, given all the others."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from ...labelled.rows.effects import straight_parts
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array
from ...numerics.terms.base import Term
from ...numerics.uncertainty.omission import omission_p_value
from ..description.smooths import line_columns, smooths_of
from ..description.wording import described
from ..result import Result
from .effects import coefficients

# A root may be held in float32, which keeps about this share of its largest singular value.
ROUNDING = 1e-6
# In a normal regression with ν degrees of freedom, a slope's likelihood ratio is too large by this over ν.
BARTLETT = 2.5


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
    tests |= {term.name: of_smooth(fit, term) for term in smooths_of(fit._surface.terms)}
    columns: dict[str, tuple[str, Array]] = {
        name: ("term", np.array([getattr(each, name) for each in tests.values()], dtype))
        for name, dtype in zip(Verdict._fields, (float, int, float), strict=True)
    }
    ds = xr.Dataset(columns, {"term": np.array(list(tests), dtype=object)})
    ds.p_value.attrs["long_name"] = "p-value against the whole term being zero"
    return described(ds, fit._specification.provenance())


def _of_columns(fit: Result, columns: tuple[int, ...]) -> Verdict:
    """Wald's test of those that are not fixed."""
    beta, covariance, inflation, freedom = coefficients(fit)
    free = [column for column in columns if covariance[column, column] != 0]
    own = covariance[np.ix_(free, free)]
    if not free or not np.isfinite(own).all():
        return Verdict(np.nan, len(free), np.nan)
    # On the scale of correlations, so that the columns' units do not matter.
    errors = np.sqrt(own.diagonal())
    z = beta[free] / errors
    statistic = float(z @ np.linalg.solve(own / errors / errors[:, None], z))
    # One factor for the whole term, so that the test does not depend on how the term is coded.
    ratio = statistic / np.exp(2 * np.log(inflation[free]).mean()) / len(free)
    return Verdict(statistic, len(free), special.fdtrc(len(free), 1 / np.mean(1 / freedom[free]), ratio))


def of_smooth(fit: Result, term: Term) -> Verdict:
    """The likelihood ratio test against no curve at all. It counts the free lines, and the one variance."""
    lines = line_columns(fit._specification, term)
    if "curve_statistic" in fit.diagnostics:
        statistic = fit.diagnostics.curve_statistic.sel(term=term.name).item()
    else:  # the earlier stored formats lack it
        statistic = _normal_statistic(fit._surface, term, lines)
    # A line that a field could mimic rests on the field's few broad patterns, as on a small sample.
    freedom = coefficients(fit)[3][lines]
    factor = 1 + BARTLETT * np.mean(1 / freedom) if lines else 1.0
    return Verdict(statistic, len(lines) + 1, omission_p_value(statistic / factor, len(lines)))


def _normal_statistic(surface: Surface, term: Term, lines: list[int]) -> float:
    """Twice the log-likelihood ratio, as the normal law of the coefficients gives it.

    The bends δ have the prior N(0, σ²I), and the law N(δ̂, V) given the data. The ratio against σ² = 0 is that
    of those densities at zero (Savage and Dickey), which gives δ̂′V⁻¹δ̂ + log det(V / σ²). The lines add Wald's
    statistic, given that there are no bends.
    """
    place, p = surface.terms.index(term), len(surface.whitening)
    deviation = np.sqrt(surface.variances[place])
    bends = surface.by_term(surface.delta)[place] / deviation
    bends_root = surface.by_term(surface.spread[p:])[place].astype(float) / deviation
    both = np.append(bends, surface.whitening[lines] @ surface.psi.beta)
    both_root = np.vstack([bends_root, surface.whitening[lines] @ surface.spread[:p]])
    for_bends = _squared_distance(bends, bends_root)
    gained = for_bends + np.linalg.slogdet(bends_root @ bends_root.T)[1]
    return float(max(_squared_distance(both, both_root) - for_bends, 0) + max(gained, 0))


def _squared_distance(mean: Array, root: Array) -> float:
    """From zero, under the covariance root·root′, in the directions where that is more than rounding."""
    errors = np.linalg.norm(root, axis=1)
    varies = errors > 0
    z = np.linalg.lstsq(root[varies] / errors[varies, None], mean[varies] / errors[varies], ROUNDING)[0]
    return float(z @ z)
