"""Where to hold the scale of random terms that decide the responses by themselves.

A mask of cloud or of forest is a field cut at a level, with next to no chance in each row. The likelihood
then levels off as β and the terms grow together, and the data sets only a lower limit on their common scale.
Any point of that plateau gives the same predictions, but far out each row is a wall that chains cannot
follow. So the scale is at a boundary, and is held at the near edge of the plateau.
"""

from dataclasses import replace

import numpy as np

from ..parameters import Values
from .approximation import TOLERANCE, Approximation, expectation_propagation, match_moments
from .expansion import Expansion

# The scale has no upper limit if this many times the variances lie inside a 95% likelihood-ratio interval.
FURTHER, INSIDE = 4.0, 1.92


def at_edge_of_plateau(found: Approximation, allowed_loss: float) -> Approximation | None:
    """EP's maximum with one variance held as low as loses so little; None if there is no plateau."""
    model = found.model
    if len(model.loadings) or not np.isin(model.variances, model.free).all():
        return None
    further = _scaled(found, FURTHER)
    expansion, psi = match_moments(further.expansion, further.psi, TOLERANCE)
    if expansion.cavities is None or expansion.loglik(psi) < found.loglik - INSIDE:
        return None
    # Holding the variance that the data sees best leaves the others no way to restore the scale.
    names = [model.names[place] for place in model.variances]
    seen = found.expansion.at(found.psi.theta).average_information(found.psi.beta, names).diagonal()
    held = model.variances[np.argmax(seen)]
    edge = found.under(model.holding(held))
    while edge.psi.theta[held] > np.log(2):
        lower = expectation_propagation(_scaled(edge, 0.5))
        if lower.expansion.cavities is None or lower.loglik < found.loglik - allowed_loss:
            break
        edge = lower
    return edge


def _scaled(at: Approximation, factor: float) -> Approximation:
    """The start for a model whose η has so many times the variance."""
    model, root = at.model, np.sqrt(factor)
    beta = at.psi.beta + (root - 1) * model.directions @ (model.directions.T @ at.psi.beta)
    psi = Values(beta, at.psi.theta).with_theta(
        model.variances, at.psi.theta[model.variances] + np.log(factor)
    )
    assert at.expansion.cavities is not None
    cavities = at.expansion.cavities * np.array([root, factor, root, factor])[:, None]
    return replace(at, expansion=Expansion(model, root * at.expansion.centre, cavities), psi=psi)
