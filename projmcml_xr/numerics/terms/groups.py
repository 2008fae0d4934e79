"""Group effects: ``(1|g)``, ``(0 + x|g)`` and ``(x|g)``."""

import numpy as np

from ..bases.levels import EffectBasis, LevelBasis
from ..calls import GROUPS, Input, TermCall
from ..parameters import REMOTE, Between, Boundary, Parameter
from ..priors.base import Independent
from ..priors.correlated import Correlated
from .base import Term, formula_term

# The variance starts at this share of the errors'. Several groups' starts then add up to less than the whole.
START = 0.2
# A correlation's working value stays within the first, which is 1e-5 from ±1. Beyond the second the
# likelihood is nearly flat in it.
CORRELATION_LIMIT, CORRELATION_RESPONSIVE = 12.0, 4.0

_AT_ZERO = (
    "{names} at the boundary of zero, with no confident interval: the groups differ no more than the rest "
    "of the model allows for. The model without the term fits about as well, and the other estimates "
    "stand."
)
_UNKNOWN = (
    "{names} at a boundary, with no interval: the data cannot tell how the effects are correlated within a "
    "group, or one of them follows from the others. The other estimates stand. Compare the model with || in "
    "place of |."
)
_CORRELATION_ADVICE: dict[Boundary, str] = {"low": _UNKNOWN, "high": _UNKNOWN, "flat": _UNKNOWN}


@formula_term(GROUPS)
def groups(call: TermCall) -> Term:
    """A normal effect for each level of a factor, times a covariate if the call has one; or several."""
    factor, *covariates = call.inputs
    if len(call.effects) > 1:
        return _correlated(call)
    variance = _variance(call.label, covariates[0] if covariates else None, 0.0)
    basis = LevelBasis(len(factor.levels), *(each.column for each in call.inputs))
    return Term(call.label, basis, Independent(np.ones(basis.size), variances=(variance,)))


def _variance(label: str, covariate: Input | None, centre: float) -> Parameter:
    """A slope's has its covariate's units."""
    variance = Parameter.variance(f"sigma2[{label}]", START, advice={"low": _AT_ZERO})
    if covariate is None:
        return variance
    return variance.scaled(1 / (max((covariate.lower - centre) ** 2, (covariate.upper - centre) ** 2) or 1.0))


def _correlated(call: TermCall) -> Term:
    """Beside an intercept, a remote covariate is centred, or their correlation would be all but −1 or 1."""
    factor, *slopes = call.inputs
    covariates: list[Input | None] = [None] * (len(call.effects) - len(slopes)) + list(slopes)
    centres = [0.0 if each is None or covariates[0] else _centre(each) for each in covariates]
    responsive = (-CORRELATION_RESPONSIVE, CORRELATION_RESPONSIVE)
    correlations = tuple(
        Parameter(
            f"correlation[{','.join(each.name for each in (first, second) if each)}|{factor.name}]",
            *(0.0, -CORRELATION_LIMIT, CORRELATION_LIMIT),
            Between(-1, 1),
            advice=_CORRELATION_ADVICE,
            responsive=responsive,
        )
        for place, second in enumerate(covariates)
        for first in covariates[:place]
    )
    columns = tuple(None if each is None else each.column for each in covariates)
    variances = tuple(map(_variance, call.effects, covariates, centres))
    prior = Correlated(len(factor.levels), correlations, np.array(centres), variances=variances)
    return Term(call.label, EffectBasis(len(factor.levels), factor.column, columns, tuple(centres)), prior)


def _centre(covariate: Input) -> float:
    """Its middle, if values that were spread evenly over its range would be remote from zero."""
    middle, spread = (
        (covariate.lower + covariate.upper) / 2,
        (covariate.upper - covariate.lower) / np.sqrt(12),
    )
    return middle if abs(middle) > REMOTE * spread else 0.0
