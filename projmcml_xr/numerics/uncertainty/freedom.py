"""How many degrees of freedom a penalised term takes."""

import numpy as np

from ..estimation.approximation import Approximation
from ..terms.base import Term

# The step in log σ². A central difference errs by about STEP² / 6 of |δ̂|² / σ², which runs to many thousands
# if σ² is fixed well below its estimate. A much shorter step would show the log-likelihood's rounding.
STEP = 1e-3


def effective_freedom(at: Approximation, term: Term) -> float:
    """The trace of the term's block of the hat matrix, for a term whose δ are independent.

    That is m − tr Var(δ | data) / σ². The log-likelihood's derivative in log σ² is half of |δ̂|² / σ² less the
    same trace, so a difference gives it with any solver. Under REML it allows for β's being estimated.
    """
    model, psi = at.model, at.psi
    place = model.names.index(term.prior.names[0])
    up, down = (
        at.expansion.loglik(psi.with_theta(place, psi.theta[place] + side * STEP)) for side in (1, -1)
    )
    delta = at.expansion.at(psi.theta).delta(psi.beta, np.zeros(model.rank))
    start = sum(each.prior.rank for each in model.solved_terms[: model.solved_terms.index(term)])
    own = delta[start : start + term.prior.rank]
    return float(np.clip(own @ own / np.exp(psi.theta[place]) - (up - down) / STEP, 0, term.prior.rank))
