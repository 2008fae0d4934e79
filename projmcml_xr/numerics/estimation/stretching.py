"""The common scale of β and the random terms, which the data hardly sees if each row is a wall.

Stretching η moves no row across its wall, and so changes the likelihood little. But an expansion keeps its
quadratics where they were, and resists the stretch tens of times too strongly.
"""

from dataclasses import dataclass

import numpy as np

from ..parameters import Values
from ..rows import Array
from .expansion import Expansion

# The rows that carry the weight have η this uncertain, in variance: three times what one presence can
# resolve.
WALL_VARIANCE = 3.0


def weighted_variance(expansion: Expansion, psi: Values) -> float:
    """That of η, as a mean over the rows by their weights."""
    conditional = expansion.at(psi.theta)
    return conditional.freedom / (conditional.quadratic.weight + 1e-300)


def stretched(expansion: Expansion, psi: Values, factor: float) -> tuple[Expansion, Values]:
    """The start for a model whose η has so many times the variance."""
    model, root = expansion.model, np.sqrt(factor)
    beta = psi.beta + (root - 1) * model.directions @ (model.directions.T @ psi.beta)
    psi = Values(beta, psi.theta).with_theta(model.variances, psi.theta[model.variances] + np.log(factor))
    assert expansion.cavities is not None
    cavities = expansion.cavities * np.array([root, factor, root, factor])[:, None]
    return Expansion(model, root * expansion.centre, cavities), psi


@dataclass(frozen=True)
class Stretch:
    """What a climb needs of that direction.

    Attributes
    ----------
    shares : (d,)
        How much a unit step in each free θ stretches the log variance, as the expansion's curvature has it.
    curvature : (d, d)
        The expansion's, with its resistance divided by the rows' `weighted_variance`.
    """

    shares: Array
    curvature: Array

    @staticmethod
    def of(expansion: Expansion, psi: Values, curvature: Array) -> "Stretch | None":
        """None unless the model is large and its rows are walls. Small ones can afford the further steps."""
        model = expansion.model
        whole = not len(model.loadings) and np.isin(model.variances, model.free).all()
        if not (model.large and whole and expansion.cavities is not None and len(model.variances)):
            return None
        direction = 1.0 * np.isin(model.free, model.variances)
        pull, variance = curvature @ direction, weighted_variance(expansion, psi)
        if variance <= WALL_VARIANCE or not pull @ direction > 0:
            return None
        shares = pull / (pull @ direction)
        return Stretch(shares, curvature - (1 - 1 / variance) * np.outer(pull, shares))
