"""Group effects: ``(1|g)`` and ``(0 + x|g)``."""

import numpy as np

from ..bases.levels import LevelBasis
from ..calls import GROUPS, TermCall
from ..parameters import Parameter
from ..priors.base import Independent
from .base import Term, formula_term

# The variance starts at this share of the errors'. Several groups' starts then add up to less than the whole.
START = 0.2

_AT_ZERO = (
    "{names} at the boundary of zero, with no confident interval: the groups differ no more than the rest "
    "of the model allows for. The model without the term fits about as well, and the other estimates "
    "stand."
)


@formula_term(GROUPS)
def groups(call: TermCall) -> Term:
    """An independent normal effect for each level of a factor, times a covariate if the call has one."""
    factor, *covariates = call.inputs
    variance = Parameter.variance(f"sigma2[{call.label}]", START, advice={"low": _AT_ZERO})
    for covariate in covariates:  # a slope's variance has its covariate's units
        variance = variance.scaled(1 / (max(covariate.lower**2, covariate.upper**2) or 1.0))
    basis = LevelBasis(len(factor.levels), *(each.column for each in call.inputs))
    return Term(call.label, basis, Independent(np.ones(basis.size), variances=(variance,)))
