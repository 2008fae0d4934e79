"""Monte Carlo maximum likelihood (Geyer and Thompson 1992), on draws that move with the parameters.

Each round samples the standardised coefficients u at a trial value of ψ, and then maximises the expansion's
log-likelihood plus log mean exp(ρ(ψ, u) − ρ(trial, u)). It ends when a round has little to gain, or as soon
as it is plain that the chains cannot meet their stopping rule.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..algebra import cholesky, positive_definite
from ..control import Control
from ..parameters import Values
from ..rows import Array
from ..sampling.chains import (
    Draws,
    efficiency,
    log_mean_exp,
    normalised,
    standard_error,
)
from ..sampling.evidence import evidence
from .approximation import Approximation, identified
from .driver import USABLE_ERROR, Trial, allowed_leaps, stopping_warnings
from .expansion import Correction
from .held import sample
from .maximum import Maximum, Round, Sample, curvature_warnings
from .remainder import HessianTerms, Remainder, Scores
from .runaways import measurable

# A last step that gains less than this, a quarter of a standard error, is taken on trust.
FINAL_GAIN = 0.03
# Within this gain, a twentieth of a standard error, the curvature already measured is that at the maximum.
NEGLIGIBLE_GAIN = 0.001
# The relative noise allowed in a variance, from averaging second derivatives over a few draws only. A round
# that is not the last allows the second.
HESSIAN_NOISE, ROUGH_HESSIAN_NOISE = 0.02, 0.1
# One step on the Monte Carlo likelihood moves no working value further than this.
REACH = 0.7
# The same draws serve this many steps, as long as their weights leave this share of them in effect.
REWEIGHTINGS, LEAST_EFFICIENCY = 6, 0.6


def mcml(start: Approximation, control: Control, seed: int, *, complete: bool = True) -> Maximum:
    """Start from an approximation's maximum. Unless `complete`, find the estimate and information only."""
    model, sampler = start.model, None
    allowance = allowed_leaps(control)
    history: list[Round] = []
    for index in range(control.max_iterations):
        last = index == control.max_iterations - 1
        # On a bumpy likelihood the slope can promise a gain that no step finds.
        stalled = bool(history) and history[-1].gain < FINAL_GAIN
        trial = sample(identified(start), control, (seed, index), sampler, allowance, not (last or stalled))
        allowance -= trial.leaps
        near = stalled or trial.gain < control.epsilon
        last = last or trial.error > USABLE_ERROR or allowance < trial.leaps
        psi, gain, maximum = _maximise(trial, control, (seed, index), complete, near, insist=last)
        history.append(Round(psi, gain, trial.ess, trial.draws.value.size))
        if maximum is not None:
            return replace(maximum, history=history)
        sampler = trial.sampler
        start = replace(start, expansion=trial.approximation.expansion.under(model)).moved_to(psi)
    raise AssertionError("The last round always returns.")


@dataclass(frozen=True)
class _Reweighted:
    """A trial's draws carried to other values with u held fixed, and the likelihood's shape there."""

    draws: Draws
    weights: Array
    level: float  # the log of the mean importance ratio
    centred: Array  # each draw's score less their mean
    terms: HessianTerms
    correction: Correction

    @staticmethod
    def of(trial: Trial, psi: Values, draws: Draws, scores: Scores, noise: float) -> "_Reweighted":
        at, ratios = trial.approximation, draws.value - trial.draws.value.ravel()
        weights = normalised(ratios)
        terms = HessianTerms.of(at.expansion, psi, draws, scores, weights, at.steps, trial.information, noise)
        mean, kept = weights @ scores.total, measurable(at.expansion, at.psi.theta)
        correction = Correction(psi, kept @ mean, kept @ terms.total() @ kept)
        level = log_mean_exp(ratios)
        return _Reweighted(draws, weights, level, scores.total - mean, terms, correction)


def _maximise(
    trial: Trial, control: Control, stream: tuple[int, int], complete: bool, near: bool, insist: bool
) -> tuple[Values, float, Maximum | None]:
    """Maximise the Monte Carlo likelihood with u held fixed.

    From far away, or if the weights grow uneven, this only gives the next trial value and no maximum. Draws
    that show nothing leave the estimate where the approximation put it.
    """
    at, first, model = trial.approximation, trial.draws.flat(), trial.approximation.model
    expansion, noise = at.expansion, HESSIAN_NOISE if complete and (near or insist) else ROUGH_HESSIAN_NOISE
    model.passes.runner.expect(model.size)
    local, usable = _Reweighted.of(trial, at.psi, first, trial.scores, noise), trial.error <= USABLE_ERROR
    best, value, arrived = at.psi, at.loglik, False
    for attempt in range(REWEIGHTINGS if usable else 0):
        model.passes.runner.report("maximising")
        psi, curvature = local.correction.psi, trial.information - local.correction.hessian
        curvature = curvature if positive_definite(curvature) else trial.information
        best, optimum = expansion.maximise(psi, local.correction, curvature, REACH)
        value = optimum.value
        arrived = value - expansion.loglik(psi) < FINAL_GAIN
        if arrived or attempt == REWEIGHTINGS - 1 or not (near or insist):
            break
        moved = Remainder.at(expansion, best)(first.u)
        if (
            not np.isfinite(moved.value).all()
            or efficiency(normalised(moved.value - first.value)) < LEAST_EFFICIENCY
        ):
            if insist:  # no round is left to check so long a step
                best, value = psi, expansion.loglik(psi)
            break
        scores = Scores.of(expansion, best, expansion.flowing(best, moved.u, moved.gradient))
        local = _Reweighted.of(trial, best, moved, scores, noise)
    gain = value + local.level - at.loglik
    if not (arrived and near) and not insist:
        return best, gain, None
    close = not complete or value - expansion.loglik(local.correction.psi) < NEGLIGIBLE_GAIN
    maximum = _maximum(trial, local, best, local.correction.psi if close else best, value + local.level)
    warnings = stopping_warnings(trial, control, stream[1] + 1, arrived and near) + curvature_warnings(
        maximum.information
    )
    maximum = replace(maximum, warnings=warnings)
    return best, gain, completed(maximum, trial, local.draws, local.weights, *stream) if complete else maximum


def _maximum(trial: Trial, local: _Reweighted, best: Values, measured: Values, loglik: float) -> Maximum:
    """The information at the maximum, and each source of Monte Carlo error in it."""
    at, model = trial.approximation, trial.approximation.model
    information = at.expansion.information(measured, at.steps) - local.correction.hessian
    inverse = np.linalg.pinv(information)
    influence = (len(local.weights) * local.weights[:, None] * local.centred).reshape(trial.series.shape)
    # The last step rests on second derivatives from a few draws, whose noise moves the estimate too.
    drift = local.terms.noise(model.displacement(local.correction.psi, best)) @ inverse
    delta = at.expansion.at(best.theta).delta(best.beta, trial.draws.u)
    chain = Sample(
        trial.sampler.name, delta, influence @ inverse, trial.ess, trial.rhat, trial.acceptance, drift
    )
    ratio_error = float(standard_error(influence @ model.displacement(at.psi, best)))
    return Maximum(replace(at, psi=best), information, loglik, ratio_error, sample=chain)


def completed(maximum: Maximum, trial: Trial, draws: Draws, weights: Array, seed: int, index: int) -> Maximum:
    """Add the absolute log-likelihood and the moments of u."""
    at, runner = trial.approximation, trial.approximation.model.passes.runner
    runner.report("likelihood")
    runner.expect(0)
    level, error = evidence(
        Remainder.at(at.expansion, at.psi), trial.sampler, trial.draws, runner, seed, index, 100
    )
    error += maximum.loglik_error  # that of the ratio, from the same draws and so not independent
    # Stein's identities, E[u] = E[∇ρ] and Cov(u) = I + Cov(u, ∇ρ), are far less noisy than u's own moments.
    mean = weights @ draws.slope
    extra = ((draws.u - mean).T * weights) @ (draws.slope - mean)
    covariance = np.eye(len(mean)) + (extra + extra.T) / 2
    if not positive_definite(covariance):
        values, vectors = np.linalg.eigh(covariance)
        covariance = (vectors * np.maximum(values, 0.05)) @ vectors.T
    return replace(
        maximum,
        loglik=maximum.loglik + level,
        loglik_error=error,
        u_mean=mean,
        reshaping=cholesky(covariance),
    )
