"""Whether the residuals hold structure at scales that a field's basis cannot see."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..estimation.approximation import Approximation
from ..kernels import MaternKernel
from ..keys import distinct
from ..likelihood.passes import Passes
from ..rows import Array, Rows
from ..running import InMemory, Runner, listed
from ..terms.base import Term
from ..terms.layers import process_of
from .points import PointLadder

# Each site is paired with so many of its nearest, and ranges are tried at these multiples of the median
# spacing.
NEIGHBOURS, MULTIPLES = 12, (0.5, 1.0, 2.0, 4.0)
# So many draws give the errors of the fit far more closely than the test's own noise.
DRAWS = 16


@dataclass(frozen=True, order=True)
class FineStructure:
    """About the most log-likelihood that a further field of short range would add, and that range.

    The `gain` is that in the rows tested, which are this `share` of all.
    """

    gain: float = 0.0
    log_range: float = 0.0
    share: float = 1.0


@dataclass(frozen=True)
class Residuals:
    """Some rows, with the score and the weight of each, and `errors`, a root of the covariance of their η."""

    rows: Rows
    score: Array
    weight: Array
    errors: Array

    @staticmethod
    def of(fit: Approximation, ladder: PointLadder) -> "Residuals":
        """Those of all the rows if they are few, and otherwise of patches."""
        rows, model, conditional = ladder.survey.tested, fit.model, fit.expansion.at(fit.psi.theta)
        # Like a random projection, these draws are part of the method, and have no seed.
        normals = np.random.default_rng(0).standard_normal((DRAWS, model.rank)) / np.sqrt(DRAWS)
        root = np.pad(conditional.spread(normals).T, ((len(fit.psi.beta), 0), (0, 0)))
        if rows is None:
            rows, passes = Rows.join(ladder.problem.source.reduce(listed)), model.passes
            centre, cavities = fit.expansion.centre, fit.expansion.cavities
        else:
            passes = Passes.over(InMemory(rows), len(rows), model.passes.columns, Runner(), model.site_keys)
            centre, cavities = conditional.mean(fit.psi.beta), None
        observation, mean = model.observation(fit.psi.theta), conditional.mean(fit.psi.beta)
        score, weight = passes.marginals(observation, centre, cavities, mean, root)[-2:, rows.position]
        return Residuals(rows, score, weight, passes.predictors(root)[rows.position])


def fine_structure(fit: Approximation, ladder: PointLadder) -> FineStructure:
    """The most that any of the ladder's terms would gain."""
    residuals, kernel = Residuals.of(fit, ladder), ladder.shape.kernel(fit.theta)
    share = len(residuals.rows) / ladder.problem.rows
    terms = ladder.own_terms(fit.model.terms)
    gain, log_range = max(_gain(fit, residuals, term, ladder, kernel) for term in terms)
    return FineStructure(gain, log_range, share)


def _gain(
    fit: Approximation, residuals: Residuals, term: Term, ladder: PointLadder, kernel: MaternKernel
) -> tuple[float, float]:
    """The score test for the variance of a further term like this one (Lin 1997), at its best log range.

    With G and W the rows' scores and weights summed by site, the score is ½ Σ ρᵢⱼ(GᵢGⱼ − E[GᵢGⱼ]), and the
    gain is half of its square over its variance.
    """
    model, view, rows = fit.model, term.view, residuals.rows
    places = view.rows(rows).sites
    if (process := process_of(term)) is not None:  # other times lie further off than any site
        steps = np.searchsorted(process.times, rows.inputs[:, ladder.layers.time_column])
        places = np.column_stack([places, 100 * ladder.sites.box.diameter * steps])
    one_each, site = distinct(places)
    if len(places := places[one_each]) < 2:
        return 0.0, 0.0
    x = np.ones(len(rows)) if view.covariate is None else rows.inputs[:, view.covariate]
    score = np.bincount(site, x * residuals.score)
    weight = np.bincount(site, x**2 * residuals.weight)
    fitted = [np.bincount(site, x * residuals.weight * each) for each in residuals.errors.T]
    distance, near = KDTree(places, balanced_tree=False).query(places, min(NEIGHBOURS + 1, len(places)))

    # Fitting takes from neighbours' residuals what they share.
    excess = score[:, None] * score[near] + sum(each[:, None] * each[near] for each in fitted)
    noise = 2 * weight[:, None] * weight[near]
    excess[:, 0] -= weight
    if model.family.support != "real":  # the kurtosis of a small count
        noise[:, 0] += np.bincount(site, x**4 * residuals.weight)
    # A site's own excess says nothing if a nugget has been fitted to it, or a dispersion to its one row.
    explained = model.site_keys is not None or (len(model.of_rows) > 0 and len(places) == len(rows))
    pairs = slice(1 if explained else 0, None)
    gains = []
    for the_range in np.median(distance[:, 1]) * np.array(MULTIPLES):
        correlation = kernel(distance[:, pairs] / the_range)
        spread = 2 * np.sum(correlation**2 * noise[:, pairs]) + 1e-300
        gains.append((float(max(np.sum(correlation * excess[:, pairs]), 0) ** 2 / spread), np.log(the_range)))
    return max(gains)
