"""Whether a fit's predictions of rows that it has not seen add up to what was observed.

Under a log link a total is ruled by the upper tail of the field, which the likelihood hardly judges. A field
may need a large variance to reach the zeros, and then promises high means that the data does not have.
"""

from dataclasses import dataclass

import numpy as np

from ..estimation.approximation import Approximation
from ..families import Family
from ..families.several import mean_of
from ..rows import Array, Rows
from .left_out import cavities_of

# A total that is out by less than this factor is no cause for alarm, however many rows show it.
MATERIAL = 1.1
# The rows with the highest predictions, which make up this share of their total, show a false tail best.
LEADING = 0.5
# Their observed total is out of place if no more than the second number of so many simulated ones go as far.
SIMULATIONS, AS_FAR = 400, 1
# NumPy draws no count whose mean has a logarithm much above this.
HIGHEST = 35.0
# Rows times simulations drawn at once.
RUN_VALUES = 2**18


@dataclass(frozen=True)
class Imbalance:
    """Predicted over observed: for all the rows, and for those with the highest predictions."""

    ratio: float
    leading: float


def imbalance(at: Approximation, rows: Rows, rng: np.random.Generator) -> Imbalance | None:
    """Given the expansion's own rows, in the order of their positions. None if all is well."""
    family = at.model.observation(at.psi.theta).family
    link, variance, _ = cavities_of(at, rows, at.expansion.marginals(at.psi))
    with np.errstate(all="ignore"):
        sd, observed = np.sqrt(variance), rows.weights * rows.response
        predicted = rows.weights * rows.tries * mean_of(family, rows, link, sd)
        ratio = predicted.sum() / observed.sum()
        if not np.isfinite(ratio) or 1 / MATERIAL < ratio < MATERIAL:
            return None
        order = np.argsort(-predicted, kind="stable")
        top = order[: 1 + np.searchsorted(np.cumsum(predicted[order]), LEADING * predicted.sum())]
        totals, seen = _simulated_totals(family, rows[top], link[top], sd[top], rng), observed[top].sum()
        if np.count_nonzero(totals <= seen if ratio > 1 else totals >= seen) > AS_FAR:
            return None
        return Imbalance(float(ratio), float(predicted[top].sum() / seen))


def _simulated_totals(family: Family, rows: Rows, link: Array, sd: Array, rng: np.random.Generator) -> Array:
    totals, size = np.zeros(SIMULATIONS), RUN_VALUES // SIMULATIONS
    for run in (slice(start, start + size) for start in range(0, len(rows), size)):
        eta = link[run] + sd[run] * rng.standard_normal((SIMULATIONS, len(link[run])))
        drawn = family.sample(rng, np.tile(rows.trials[run], SIMULATIONS), np.minimum(eta, HIGHEST).ravel())
        totals += drawn.reshape(eta.shape) @ rows.weights[run]
    return totals
