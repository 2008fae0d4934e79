"""Predictions when some coefficients have no finite estimate.

A level or a cell with only zeros drives a combination of the coefficients towards minus infinity. The search
stops where nothing more is gained, and the likelihood is flat there, so the normal approximation gives that
combination a standard deviation of tens or hundreds. Averaging exp(η) over it would overflow, although the
data rule out its whole upper side. Predictions therefore hold such combinations at their estimates, which
gives the limit that maximum likelihood tends to, and keep the uncertainty of everything else.
"""

import numpy as np

from ..estimation.approximation import Approximation
from ..estimation.problem import Problem
from ..estimation.runaways import separable_axes
from ..rows import Array, Rows

# A direction runs away if the rows that it moves have η this uncertain, in variance, given the random terms.
# A level with a single count has about 1, and one with none has hundreds or more.
RUNAWAY_VARIANCE = 10.0
# A column is named if it has this share in such a direction, or else the largest.
INVOLVED = 0.3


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
    return np.flatnonzero(np.any(shares >= np.minimum(INVOLVED, shares.max(axis=0)), axis=1)).tolist()


def holding(root: Array, directions: Array) -> Array:
    """From a root of β's covariance, one of its covariance given β's position along `directions`."""
    if not directions.size:
        return root
    held = np.linalg.qr(root.T @ directions)[0]
    return root - root @ held @ held.T


def _fourth_powers(rows: Rows, coefficients: Array) -> Array:
    return np.square(np.square(rows.design @ coefficients)).sum(axis=0)
