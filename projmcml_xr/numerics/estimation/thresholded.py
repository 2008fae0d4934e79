"""Where to hold the scale of random terms that decide the responses by themselves.

A mask of cloud or of forest is a field cut at a level, with next to no chance in each row. The likelihood
then levels off as β and the terms grow together, and the data sets only a lower limit on their common scale.
Any point of that plateau gives the same predictions, but far out each row is a wall that chains cannot
follow. So the scale is at a boundary, and is held at the near edge of the plateau.
"""

from dataclasses import replace

import numpy as np

from ..algebra import made_definite
from .approximation import TOLERANCE, Approximation, expectation_propagation, match_moments
from .search import HUGE_TOLERANCE
from .stretching import WALL_VARIANCE, stretched, weighted_variance

# The scale has no upper limit if this many times the variances lie inside a 95% likelihood-ratio interval.
FURTHER, INSIDE = 4.0, 1.92
# At this many times the variance that makes a wall, chance has under a tenth of the say in a response. Any
# maximum in the scale then rests on less than the approximation's own error.
DECIDING = 10.0


def at_edge_of_plateau(found: Approximation, allowed_loss: float) -> Approximation | None:
    """EP's maximum with one variance held as low as loses so little; None if there is no plateau."""
    model = found.model
    if len(model.loadings) or not np.isin(model.variances, model.free).all():
        return None
    if weighted_variance(found.expansion, found.psi) < DECIDING * WALL_VARIANCE:
        further = _scaled(found, FURTHER)
        expansion, psi = match_moments(further.expansion, further.psi, TOLERANCE)
        if expansion.cavities is None or expansion.loglik(psi) < found.loglik - INSIDE:
            return None
    # Holding the variance that nothing can stand in for leaves the others no way to restore the scale.
    curvature = made_definite(found.expansion.profile_derivatives(found.psi)[1])
    errors = dict(zip(model.free, np.linalg.inv(curvature).diagonal(), strict=True))
    held = min(model.variances, key=errors.__getitem__)
    edge = found.under(model.holding(held))
    while edge.psi.theta[held] > np.log(2):
        lower = expectation_propagation(_scaled(edge, 0.5), HUGE_TOLERANCE if model.huge else TOLERANCE)
        if lower.expansion.cavities is None or lower.loglik < found.loglik - allowed_loss:
            break
        edge = lower
    return edge


def _scaled(at: Approximation, factor: float) -> Approximation:
    expansion, psi = stretched(at.expansion, at.psi, factor)
    return replace(at, expansion=expansion, psi=psi)
