"""The nugget: an independent effect at each distinct site."""

import numpy as np

from ..bases.levels import SiteEffects
from ..parameters import Parameter, qualified
from ..priors.base import Independent
from ..rows import Array
from .base import Term

NUGGET = "nugget"
# Its start and its limits, relative to the variance of the errors in η.
START, LIMITS = 0.1, (1e-8, 1e2)


def nugget(extent: Array, field_name: str = "") -> Term:
    """That of the named field, whose training sites `extent`, (2, k), bounds."""
    variance = Parameter.positive(qualified(NUGGET, field_name), START, LIMITS)
    return Term(variance.name, SiteEffects(extent), Independent(np.empty(0), variances=(variance,)))
