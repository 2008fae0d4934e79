"""Penalised smooths: ``s(x)``.

A penalty on ∫f″² is a normal prior on the curve's departure from a straight line, with the variance σ² in
place of the inverse smoothing parameter. The line itself is a fixed term, which the formula adds.
"""

from ..bases.curves import Curves
from ..calls import SMOOTH, TermCall
from ..parameters import Parameter
from ..priors.base import Independent
from .base import Term, formula_term

# The prior's variance lies mostly in the broadest bend, so a curve of many bends needs a variance far above
# its own. The limits are relative to the variance of the errors in η.
VARIANCE_LIMITS = (1e-9, 1e7)

_AT_ZERO = (
    "{names} at the boundary of zero, with no confident interval: the data shows no bend. A straight line "
    "fits about as well, or no term at all if it is cyclic, and the other estimates stand."
)


@formula_term(SMOOTH)
def smooth(call: TermCall) -> Term:
    """σ² is about the prior variance of the curve about its straight line, averaged over the rows."""
    curves = Curves(call)
    variance = Parameter.positive(f"sigma2[{call.label}]", 1.0, VARIANCE_LIMITS, advice={"low": _AT_ZERO})
    return Term(call.label, curves, Independent(curves.deviations, variances=(variance,), penalty=True))
