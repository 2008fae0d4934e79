"""What the likelihood loses without a penalised term and the coefficients that go with it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..estimation.approximation import Approximation
from ..estimation.expansion import Expansion
from ..estimation.problem import Given, Problem
from ..estimation.search import climb
from ..parameters import Values
from ..terms.base import Term
from .boundaries import BEYOND_EXPANSION, VANISHED


def omission_statistic(at: Approximation, problem: Problem, term: Term, columns: Sequence[int]) -> float:
    """Twice the log-likelihood ratio of the model against that without the term and these free coefficients.

    1. Under the fit's own expansion the ratio costs one factorisation. If it is overwhelming, that will do.
    2. But that expansion gives no weight to rows that the term predicts almost perfectly, such as a stretch
       of zeros, and so can miss the strongest effects. The model is therefore fitted without the term.
    3. Both models are maximised under the expansion there, so that its errors cancel, as in a score test.

    A cube has so many rows that the first step always does. REML cannot compare models with other
    coefficients, so both are by maximum likelihood.
    """
    problem = replace(problem, reml=False)
    reduced = replace(problem, fixed=problem.fixed | Given(dict.fromkeys(columns, 0.0)))
    place = at.model.names.index(term.prior.names[0])
    whole, without = problem.freeing(at.model), reduced.freeing(at.model).holding(place)
    start = reduced.imposing(at.psi, whole.parameters, reduced.fixed)
    start = start.with_theta(place, whole.bounds[place, 0] - VANISHED)

    gain = at.under(whole).expansion.best_beta(at.psi)[1] - at.under(without).expansion.best_beta(start)[1]
    if gain < BEYOND_EXPANSION and whole.cube is None:
        start = Values(reduced.baseline.beta, start.theta)  # the fit's own β suits its curve
        centre = np.concatenate([start.beta, np.zeros(whole.size)])
        null = climb(Approximation(Expansion(without, centre), start).revived())
        expansion = null.expansion
        lower = expansion.maximise(null.psi)[1].value
        # Another term may have taken this one's place, so the way back is sought from the fit's values too.
        starts = (null.psi.with_theta(place, at.psi.theta[place]), Values(null.psi.beta, at.psi.theta))
        gain = max(expansion.under(whole).maximise(each)[1].value for each in starts) - lower
    # Maximum likelihood takes a dispersion too low by the share of the rows that the coefficients use up.
    share = whole.moving / whole.passes.rows if whole.family.dispersed else 0.0
    return float(2 * max(gain, 0) * (1 - share))


def omission_p_value(statistic: float, coefficients: int) -> float:
    """A variance cannot be negative, so the reference is an equal mixture of two χ² (Self and Liang 1987).

    A spline's variance is estimated as zero more than half the time, so the mixture errs on the safe side.
    """
    fewer = special.chdtrc(coefficients, statistic) if coefficients else float(statistic == 0)
    return float(fewer + special.chdtrc(coefficients + 1, statistic)) / 2
