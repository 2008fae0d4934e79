"""Monte Carlo maximum likelihood when the random terms predict nearly every response.

A few presences in one patch are the usual case. Each row's likelihood is then a wall, and the expansion's
curvature is tens of times the true information. The draws' correction to it would be a small difference of
noisy numbers, and steps that trusted it would wander downhill. EP is at its best here, so it supplies the
information. The draws supply the score and the log-likelihood, and a step is taken only if they confirm that
it gains.
"""

from dataclasses import replace

import numpy as np

from ..control import Control
from ..sampling.chains import efficiency, log_mean_exp, normalised, standard_error
from . import mcml
from .approximation import Approximation, identifiable, match_moments
from .driver import allowed_leaps, stopping_warnings
from .expansion import profiled
from .held import sample
from .maximum import Maximum, Round, Sample, curvature_warnings
from .remainder import Remainder
from .runaways import measurable
from .settling import settled_information
from .stretching import WALL_VARIANCE, weighted_variance

# EP is settled to this tolerance wherever its score is differenced, over this step in θ.
TOLERANCE, THETA_STEP = 1e-6, 0.1
HALVINGS = 4


def is_nearly_separated(at: Approximation) -> bool:
    return at.expansion.cavities is not None and weighted_variance(at.expansion, at.psi) > WALL_VARIANCE


def maximise(at: Approximation, control: Control, seed: int, complete: bool) -> Maximum:
    """One round of draws at EP's maximum, and one Newton step from there."""
    at = replace(at, expansion=match_moments(at.expansion, at.psi, TOLERANCE, move_beta=False)[0])
    information, p = (
        settled_information(at, THETA_STEP * np.eye(len(at.model.free)), TOLERANCE),
        at.model.moving,
    )
    kept = identifiable(at, profiled(information, p))
    at = at.under(at.model.holding(*np.delete(at.model.free, kept)))
    information = information[np.ix_(*[np.r_[:p, p + kept]] * 2)]

    trial = sample(at, control, (seed, 0), allowance=allowed_leaps(control), information=information)
    at, first, scores = trial.approximation, trial.draws.flat(), trial.scores.total
    psi, draws, gain = at.psi, first, 0.0
    step = measurable(at.expansion, psi.theta) @ trial.covariance @ (trial.gradient + scores.mean(axis=0))
    step /= max(1.0, np.abs(step[p:]).max(initial=0) / mcml.REACH)
    for length in 0.5 ** np.arange(HALVINGS):
        moved = at.model.moved(at.psi, length * step)
        free = at.model.free
        moved = moved.with_theta(free, np.clip(moved.theta[free], *at.model.bounds[free].T))
        carried = Remainder.at(at.expansion, moved)(first.u)
        ratios = np.nan_to_num(carried.value - first.value, nan=-np.inf)
        found = at.expansion.loglik(moved) + log_mean_exp(ratios) - at.loglik
        if found > 0 and efficiency(normalised(ratios)) > mcml.LEAST_EFFICIENCY:
            psi, draws, gain = moved, carried, float(found)
            break

    weights, shape = normalised(draws.value - first.value), trial.draws.value.shape
    # What is left of the step counts as Monte Carlo error.
    untaken = (step - at.model.displacement(at.psi, psi))[None]
    delta = at.expansion.at(psi.theta).delta(psi.beta, trial.draws.u)
    influence = (trial.series - scores.mean(axis=0)) @ trial.covariance
    chain = Sample(trial.sampler.name, delta, influence, trial.ess, trial.rhat, trial.acceptance, untaken)
    maximum = Maximum(
        replace(at, psi=psi),
        information,
        at.loglik + gain,
        float(standard_error(len(weights) * weights.reshape(shape))),
        sample=chain,
        history=[Round(psi, gain, trial.ess, len(weights))],
        warnings=stopping_warnings(trial, control, 1, trial.gain - gain < control.epsilon)
        + curvature_warnings(information),
    )
    return mcml.completed(maximum, trial, draws, weights, seed, 0) if complete else maximum
