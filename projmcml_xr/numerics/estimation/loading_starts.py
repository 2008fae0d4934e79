"""A start and anchors for loadings, from how the levels go together at the same places."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from ..bases.viewed import View
from ..keys import uniforms
from ..loadings import Loadings, triangular
from ..priors.loaded import Loaded
from ..projection.sites import Box
from ..rows import Array, Rows
from ..running import listed
from .approximation import Approximation
from .problem import Problem
from .search import climb

# So many rows are enough for a start.
ROWS = 200_000
# No factor starts with less than this share of the errors' variance, as zero is a saddle.
LEAST_SHARE = 0.05
# A level stays the anchor of a factor if it shows that at least this share as well as any level does.
WELL_SHOWN = 0.5


def with_start(loadings: Loadings, problem: Problem, view: View, box: Box) -> Loadings:
    """The leading components of the covariance between the levels, by the method of moments.

    1. Near sites are pooled until a place has about a row for each level.
    2. Under the model without random terms, each level has a score s and a weight w at each place. Then
       Σ sⱼsₖ / Σ wⱼwₖ estimates the covariance of two levels' fields, and with Σ wⱼ taken off, a variance.
    3. Beyond the identity link that is the variance of a mean, so its logarithm is taken as for a lognormal.
    """
    baseline, count = problem.baseline, len(loadings.levels)
    rows = Rows.join(problem.source.map(_sampled, view, box, ROWS / problem.rows).reduce(listed))
    family = problem.family.at(
        **{
            each.name: float(each.transform.natural(each.start))
            for each in problem.family.parameters(baseline.scale)
        }
        | dict(baseline.starts)
    )
    _, score, weight = family.expanded(
        rows.response, rows.trials, rows.offset + rows.design @ problem.whitening @ baseline.beta
    )
    sites, site = np.unique(rows.sites, axis=0, return_inverse=True)
    place = np.argsort(KDTree(sites).indices)[site] // max(round(count * len(sites) / len(rows)), 1)
    cell, size = place * count + rows.inputs[:, loadings.column].astype(np.intp), (place.max() + 1) * count
    scores, weights = (
        np.bincount(cell, rows.weights * each, size).reshape(-1, count) for each in (score, np.abs(weight))
    )
    products = weights.T @ weights
    covariance = (scores.T @ scores - np.diag(weights.sum(axis=0))) / np.where(products > 0, products, np.inf)
    variances = np.maximum(covariance.diagonal(), 0) + baseline.scale * LEAST_SHARE
    variances = np.maximum(variances, np.max(np.abs(covariance - np.diag(covariance.diagonal())), axis=1))
    np.fill_diagonal(covariance, variances)
    shrinking = np.ones(count) if family.support == "real" else np.sqrt(np.log1p(variances) / variances)
    values, vectors = linalg.eigh(
        covariance * np.outer(shrinking, shrinking), subset_by_index=(count - loadings.factors, count - 1)
    )
    start = vectors * np.sqrt(np.maximum(values, baseline.scale * LEAST_SHARE))
    # What the data says of a level's loadings stops growing once its rows fix its field at each place.
    shown = np.sqrt(np.sum(weights / (1 + weights * np.sum(start**2, axis=1)), axis=0))
    anchors = list(loadings.anchors or range(loadings.factors))
    if not loadings.anchors and not _any_given(loadings, problem):
        anchors = _anchors(start * shown[:, None], anchors)
    return replace(loadings, start=triangular(start, anchors), anchors=tuple(anchors))


def anchored_again(fit: Approximation, problem: Problem) -> Approximation:
    """The maximum with other anchors, if the fit shows that those of its start hardly load."""
    model, psi, moved = fit.model, fit.psi, dict[Loadings, Loadings]()
    for own in dict.fromkeys(term.prior.loadings for term in model.terms if isinstance(term.prior, Loaded)):
        if _any_given(own, problem) or own.factors == 1:
            continue
        information = fit.expansion.at(fit.psi.theta).average_information(fit.psi.beta, own.names).diagonal()
        shown = np.sqrt(np.bincount(own.places[0], np.abs(information)) / np.bincount(own.places[0]))
        anchors = _anchors(own.matrix(fit.theta) * shown[:, None], list(own.anchors))
        if anchors != list(own.anchors):
            new = moved[own] = replace(own, anchors=tuple(anchors))
            values = triangular(own.matrix(fit.theta), anchors)[new.places] / own.unit
            psi = psi.with_theta(model.places(own.names), values)
    if not moved:
        return fit
    terms = tuple(
        replace(term, prior=replace(term.prior, loadings=moved[term.prior.loadings]))
        if isinstance(term.prior, Loaded) and term.prior.loadings in moved
        else term
        for term in model.terms
    )
    expansion = replace(fit.expansion.emptied(), model=replace(model, terms=terms))
    return climb(Approximation(expansion, psi, rivals=fit.rivals))


def _any_given(loadings: Loadings, problem: Problem) -> bool:
    """A value that the user gives is one of the Λ that users know."""
    return bool(set(loadings.names) & {*problem.given.named, *problem.fixed.named})


def _sampled(rows: Rows, view: View, box: Box, share: float) -> Rows:
    rows = view.rows(rows)
    return rows[uniforms(box.keys(rows.sites), 0) < share]


def _anchors(seen: Array, present: list[int]) -> list[int]:
    """For each factor, a level that shows it apart from the earlier ones: the present one, if it does."""
    found = []
    for level in present:
        sizes = np.linalg.norm(seen, axis=1)
        found.append(level if sizes[level] >= WELL_SHOWN * sizes.max() else int(sizes.argmax()))
        along = seen[found[-1]] / sizes[found[-1]]
        seen = seen - np.outer(seen @ along, along)
    return found
