"""Keeping the errors of draws and differences away from coefficients that separate the responses.

The search leaves such a combination far out, with an information and a score below those errors. A Newton
step along it would be a ratio of two errors, and could carry a level with no presence to a probability of
one. Its measured curvature could be negative, which would cost every parameter its standard error. So along
it the expansion's own values stand.
"""

import numpy as np

from ..rows import Array
from .expansion import Expansion

# A direction of the whitened β has run away if its information, given the random terms, is below this. The
# rows that it moves then have a standard deviation of at least ten in η.
LEAST_INFORMATION = 0.01


def separable_axes(expansion: Expansion, theta: Array) -> tuple[Array, Array]:
    """The eigenvalues and (p′, k) eigenvectors of the information on the moving β, given the random terms.

    There are none for a family whose responses cannot be separated, or if some rows' η has units.
    """
    model, p = expansion.model, len(expansion.model.directions)
    has_units = any(each.support == "real" for each in model.family.members)
    if has_units or model.family.support == "positive" or not model.moving:
        return np.empty(0), np.empty((model.moving, 0))
    information = expansion.quadratic(theta).leading_columns(p)[:p]
    return np.linalg.eigh(model.directions.T @ information @ model.directions)


def measurable(expansion: Expansion, theta: Array) -> Array:
    """The (ψ, ψ) projector that removes the directions which have run away. Mostly it is the identity."""
    weights, axes = separable_axes(expansion, theta)
    lost = np.pad(axes[:, weights < LEAST_INFORMATION], ((0, len(expansion.model.free)), (0, 0)))
    return np.eye(len(lost)) - lost @ lost.T
