"""The law of each row's link given all the other rows, with no refitting.

Under an expansion the links are normal, and each row contributes a quadratic. Dividing that out of the row's
marginal law leaves its cavity (Vehtari and others 2016). For a Gaussian response that is exact. For others
the quadratics are those of expectation propagation wherever it can run. θ stays at its estimate.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import DataError
from ..cubes.surfaces import solved_in
from ..estimation.approximation import TOLERANCE, Approximation, find_mode, match_moments
from ..estimation.model import site_keys_of
from ..estimation.problem import ROWS_TO_A_NODE
from ..likelihood.blocks import WIDEST, Block, Observation
from ..likelihood.columns import Columns
from ..likelihood.designs import RowCovariance
from ..projection.sites import Box, site_order
from ..rows import Array, Rows
from ..running import InMemory, Source, listed
from ..uncertainty.refits import Fitted
from .predictive import Effects
from .scores import Law
from .separation import root_given
from .surface import Surface

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS /= _WEIGHTS.sum()
# A row's leverage is the share of its link's precision that it gives itself. A cube's variances come from
# draws, whose noise swamps what is left beyond the first, and so only the second share of rows may reach it.
NOISY_LEVERAGE, NOISY_SHARE = 0.8, 0.1
# A row cannot be predicted if its absence multiplies the variance of the coefficients' part by this.
UNSEEN = 1e4


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The laws of any block of the fitted rows. Here they come from the surface alone, as a cube's must."""

    surface: Surface

    def __call__(self, rows: Rows) -> Law:
        """A row whose response is NaN was not fitted, and has its plain prediction."""
        moments, own = self.surface.moments(rows), ~np.isnan(rows.response)
        law, omitted = Law.of(moments), moments.omitted.sum(axis=1)[own]
        if not own.any():
            return law
        fitted = moments.link_variance[own] - omitted - self.surface.integrated_variance
        link, variance, widening = self.cavities(rows[own], moments.link[own], fitted)
        # The errors of β and the curves reach a cavity by so much more than they reach a marginal.
        held = moments.held[own] * widening
        held = held * widening / (1 + held * (widening - 1) / np.maximum(fitted * widening, 1e-300))
        variance = variance + omitted - moments.absorbed[own]
        # Without a row that alone determines a coefficient, only rounding keeps that one's variance finite.
        variance[(widening > UNSEEN) & (held > UNSEEN * self.surface.scale)] = np.nan
        law = Law(*(each.copy() for each in law))
        law.link[own], law.variance[own], law.averaged[own] = link, variance, np.maximum(variance - held, 0)
        return law

    def cavities(self, rows: Rows, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Their means and variances, and the ratio of each variance to the marginal's."""
        at = mean[:, None] + np.sqrt(variance)[:, None] * _NODES
        family = self.surface.family
        score, weight = family.derivatives(rows.response[:, None], rows.trials[:, None], at)
        score, weight = (rows.weights * (each @ _WEIGHTS) for each in (score, family.usable(weight)))
        if np.mean(weight * variance > NOISY_LEVERAGE) > NOISY_SHARE:
            raise DataError(
                "This cube's rows all but fix their own links, so its draws are too few to tell what the "
                "other rows say of each. Use cross_validate."
            )
        widening = 1 / (1 - np.minimum(weight * variance, (1 + NOISY_LEVERAGE) / 2))
        return mean - variance * widening * score, variance * widening, widening


@dataclass(frozen=True, eq=False)
class Listed(LeftOut):
    """The cavities, (3, n), of rows in memory, by their sorted `positions`."""

    positions: Array
    found: Array

    def cavities(self, rows: Rows, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        link, variance, widening = self.found[:, np.searchsorted(self.positions, rows.position)]
        return link, variance, widening


@dataclass(frozen=True, eq=False)
class Streamed(LeftOut):
    """Taylor's quadratics at the mode. The coefficients and their covariance are in the design's terms."""

    columns: Columns
    centre: Array
    mean: Array
    covariance: Any

    def cavities(self, rows: Rows, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        found = []
        for start in range(0, len(rows), self.columns.rows_at_once):
            run = rows[start : start + self.columns.rows_at_once]
            law = Observation(self.surface.family), self.centre, None, self.mean, self.covariance
            found += Block.of(run, self.columns.design(run)).marginals(*law)[0]
        _, link, variance, _, marginal, *_ = np.hstack(found)
        return link, variance, variance / marginal


def left_out(fitted: Fitted, source: Source) -> LeftOut:
    """The rows of the `source` have their own positions, by which they will be asked for."""
    surface, problem = fitted.surface, replace(fitted.problem, reml=False, laplace=False)
    if solved_in(surface):
        return LeftOut(surface)
    if not (problem.numbered or problem.by_site or problem.rows <= ROWS_TO_A_NODE * len(surface.delta)):
        at = _settled(fitted.approximation(problem))
        columns, mean = at.model.passes.columns, at.expansion.at(at.psi.theta).mean(at.psi.beta)
        lifted = (
            columns.lift(at.expansion.centre),
            columns.lift(mean),
            columns.lift_root(_covariance(at, surface)),
        )
        return Streamed(surface, columns, *lifted)
    rows = Rows.join(source.reduce(listed))
    rows = rows[site_order(rows, Box(rows.sites.min(axis=0), rows.sites.max(axis=0)))]
    numbered = InMemory(replace(rows, position=np.arange(len(rows))))
    at = _settled(fitted.approximation(replace(problem, source=numbered, numbered=True)))
    expansion, order = at.expansion, np.argsort(rows.position)
    law = (
        expansion.centre,
        expansion.cavities,
        expansion.at(at.psi.theta).mean(at.psi.beta),
        _covariance(at, surface),
    )
    marginals = at.model.passes.marginals(at.model.observation(at.psi.theta), *law)
    return Listed(surface, rows.position[order], cavities_of(at, rows, marginals)[:, order])


def areas_left_out(fitted: Fitted) -> Law:
    """That of each total's link, with the links taken as linear in the coefficients."""
    at = _settled(fitted.approximation(replace(fitted.problem, reml=False, laplace=False)))
    expansion, observation = at.expansion, at.model.observation(at.psi.theta)
    law = expansion.at(at.psi.theta).mean(at.psi.beta), _covariance(at, fitted.surface)
    link, variance, *_ = at.model.passes.marginals(observation, expansion.centre, expansion.cavities, *law)
    return Law(link, variance, variance)


def _settled(at: Approximation) -> Approximation:
    expansion = find_mode(at.expansion, at.psi)
    if not at.model.matchable or not at.model.size:
        return replace(at, expansion=expansion)
    return replace(at, expansion=match_moments(expansion, at.psi, TOLERANCE, move_beta=False)[0])


def _covariance(at: Approximation, surface: Surface) -> Array | RowCovariance:
    """That of the coefficients, with β as uncertain as the others."""
    directions, runaway = at.model.directions, surface.runaway
    runaway = directions[:, :0] if runaway is None else runaway
    root = root_given(at.expansion.beta_information(at.psi.theta), directions.T @ runaway)
    return at.expansion.at(at.psi.theta).covariance(directions @ root)


def cavities_of(at: Approximation, rows: Rows, marginals: Array) -> Array:
    """As `LeftOut.cavities`, (3, n), from the `Passes.marginals` of these rows."""
    link, variance, mean, marginal, score, weight = marginals
    if (keys := site_keys_of(at.model.terms)) is None:
        return np.array([link, variance, variance / marginal])
    # The whole site is left out first. Its other rows then tell of its effect, by Laplace's method.
    observation, site = at.model.observation(at.psi.theta), np.unique(keys(rows), return_inverse=True)[1]
    score, weight = (np.bincount(site, each)[site] for each in (score, weight))
    widening = 1 / np.maximum(1 - weight * marginal, 1 / WIDEST)
    link, family = mean - marginal * widening * score, observation.family.weighing("floored")
    prior = np.bincount(site, marginal * widening) / np.bincount(site) + observation.variance
    mode, sd = (each[site] for each in Effects(family, rows, link, site, prior).peak())
    score, weight = family.derivatives(rows.response, rows.trials, link + mode)
    variance = 1 / np.maximum(sd**-2 - rows.weights * family.usable(weight), 1 / prior[site])
    return np.array(
        [link + mode - variance * rows.weights * score, variance, widening * variance / prior[site]]
    )
