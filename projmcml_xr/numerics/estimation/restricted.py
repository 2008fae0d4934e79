"""The maximum of the restricted likelihood (REML), for a family whose expansion is not exact.

Integrating β out adds about log σ for each coefficient as a variance σ² grows. A Gaussian likelihood falls
faster than that. But that of presences levels off, so their restricted likelihood ends by rising for ever,
and its highest point means nothing. The estimate is the maximum next to that of the likelihood itself, if
there is one.
"""

from dataclasses import replace

import numpy as np

from ..rows import Array
from .approximation import Approximation
from .search import climb

# A log variance this near its upper limit has run away. The limit is far beyond what data can identify.
AT_LIMIT = 1.0


def restricted_maximum(found: Approximation, runaway: Array) -> Approximation:
    """Climb from the likelihood's own maximum. β is not integrated along its `runaway` directions."""
    return climb(found.under(replace(found.model, reml=True, runaway=runaway)).revived())


def has_run_away(at: Approximation) -> bool:
    """Whether a variance has followed the restricted likelihood up to its limit."""
    model = at.model
    if not model.reml or model.family.support == "real":
        return False
    places = np.intersect1d(model.variances, model.free)
    return bool(np.any(at.psi.theta[places] > model.bounds[places, 1] - AT_LIMIT))
