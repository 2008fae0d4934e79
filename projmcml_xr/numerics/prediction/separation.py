"""Predictions when some coefficients have no finite estimate.

A level or a cell with only zeros drives a combination of the coefficients towards minus infinity. The search
stops where nothing more is gained, and the likelihood is flat there, so the normal approximation gives that
combination a standard deviation of tens or hundreds, although the data rule out its whole upper side.

So the normal law holds such combinations at their estimates, and they get a law of their own. If the level's
rows expect M events in all, their likelihood is exp(−M). M is therefore given the upper quantiles of the rule
of three: it exceeds x with the chance exp(−x) / 2, which puts a 95% interval's upper limit at 3.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..algebra import cholesky
from ..estimation.approximation import Approximation
from ..estimation.problem import Problem
from ..estimation.runaways import separable_axes
from ..extensions.base import Functions
from ..families import Family
from ..rows import Array, Rows
from ..running import Source, add_up

# A direction runs away if the rows that it moves have η this uncertain, in variance, given the random terms.
# A level with a single count has about 1, and one with none has hundreds or more.
RUNAWAY_VARIANCE = 10.0
# A column is named if it has this share in such a direction, or else the largest.
INVOLVED = 0.3
# A row with less room than this is one that such a direction touches only by rounding.
LEAST_ROOM = 1e-3


@dataclass(frozen=True)
class Separation:
    """The combinations of the coefficients that have run away.

    Attributes
    ----------
    root : (p, k)
        Of the user's coefficients. A row's `room` is the squared length of its design times this.
    rate : float
        How fast the logarithm of the events expected grows with η.
    """

    root: Array
    rate: float = 1.0

    @staticmethod
    def of(source: Source, family: Family, link: Functions, directions: Array) -> "Separation":
        """Given the fitted `link` less its offset, and the (p, k) directions of the user's coefficients."""
        events, score = source.reduce(_expected_events, family, link, directions, combine=add_up)
        values, axes = np.linalg.eigh(events)
        values = np.maximum(values, values.max() * 1e-14 + 1e-300)
        return Separation(directions @ axes / np.sqrt(values), float(score / events.trace()))

    def room(self, rows: Rows) -> Array:
        """By row, 1 / M for the level that it lies in, and zero for the other rows."""
        found = np.square(rows.design @ self.root).sum(axis=1)
        return np.where(found > LEAST_ROOM, found, 0)


def stretched_mean(family: Family, eta: Array, room: Array, rate: float, normal: Array | float) -> Array:
    """The mean at η when the separated coefficients lie at the quantile of a standard `normal`."""
    events = np.maximum(-np.log(2) - special.log_ndtr(-np.abs(normal)), 0)
    growth = np.sign(normal) * np.log1p(room * events)
    if family.support != "successes":
        return family.inverse_link(eta + growth / rate)
    # Whatever the link, it is the odds that grow as the events do.
    with np.errstate(divide="ignore"):
        return special.expit(special.logit(family.inverse_link(eta)) + growth)


def _expected_events(rows: Rows, family: Family, link: Functions, directions: Array) -> tuple[Array, float]:
    """Far down an exponential tail, a row expects score² / weight events."""
    score, weight = family.derivatives(rows.response, rows.trials, link(rows)[:, 0] + rows.offset)
    events = rows.weights * np.divide(score**2, np.abs(weight), out=np.zeros(len(rows)), where=weight != 0)
    loads = rows.design @ directions
    return (loads.T * events) @ loads, float((rows.weights * np.abs(score)) @ np.square(loads).sum(axis=1))


def runaway_directions(at: Approximation, problem: Problem) -> Array:
    """The (p, k) orthonormal directions of the whitened β along which the likelihood is flat.

    A unit step along an eigenvector of the information moves η by some x with mean(x²) = 1. The rows that it
    moves have the variance mean(x⁴) / information, whether they are half of the data or two in a million.
    """
    weights, axes = separable_axes(at.expansion, at.psi.theta)
    # mean(x⁴) is at most the count of rows, which spares most fits the pass.
    doubtful = RUNAWAY_VARIANCE * weights < problem.rows
    weights, axes = weights[doubtful], at.model.directions @ axes[:, doubtful]
    if not len(weights):
        return axes
    reach = problem.source.reduce(_fourth_powers, problem.whitening @ axes) / problem.rows
    return axes[:, RUNAWAY_VARIANCE * weights < reach]


def involved_columns(directions: Array, whitening: Array) -> list[int]:
    """The user's columns that take part in any of these directions."""
    shares = np.abs(whitening @ directions) / np.linalg.norm(whitening, axis=1)[:, None]
    return np.flatnonzero(
        np.any(shares >= np.minimum(INVOLVED, shares.max(axis=0, initial=0)), axis=1)
    ).tolist()


def root_given(information: Array, directions: Array) -> Array:
    """A root, (p′, p′), of β's covariance given its position along `directions`, (p′, k).

    The `information` is that on β and then on any others. The directions are taken out before it is inverted,
    since their variances would swamp the rest in rounding.
    """
    p, held = directions.shape
    if p == held:
        return np.zeros((p, p))
    others = linalg.null_space(directions.T) if held else np.eye(p)
    axes = linalg.block_diag(others, np.eye(len(information) - p))
    covariance = np.linalg.inv(axes.T @ information @ axes)[: p - held, : p - held]
    return np.pad(others @ cholesky(covariance), ((0, 0), (0, held)))


def _fourth_powers(rows: Rows, coefficients: Array) -> Array:
    return np.square(np.square(rows.design @ coefficients)).sum(axis=0)
