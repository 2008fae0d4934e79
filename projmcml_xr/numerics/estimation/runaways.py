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


def measurable(expansion: Expansion, theta: Array) -> Array:
    """The (ψ, ψ) projector that removes the directions which have run away. Mostly it is the identity."""
    model = expansion.model
    projector, p = np.eye(model.moving + len(model.free)), len(model.directions)
    if model.moving and model.family.support not in ("real", "positive"):
        given = expansion.quadratic(theta).leading_columns(p)[:p]
        weights, axes = np.linalg.eigh(model.directions.T @ given @ model.directions)
        axes = axes[:, weights < LEAST_INFORMATION]
        projector[: model.moving, : model.moving] -= axes @ axes.T
    return projector
