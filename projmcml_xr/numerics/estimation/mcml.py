"""Monte Carlo maximum likelihood (Geyer and Thompson 1992), on draws that move with the parameters.

Each round samples the standardised coefficients u at a trial value of ψ, and then maximises the expansion's
log-likelihood plus log mean exp(ρ(ψ, u) − ρ(trial, u)). It ends when a round has little to gain, or as soon
as it is plain that the chains cannot meet their stopping rule.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra import cholesky, made_definite, positive_definite
from ..control import Control
from ..parameters import Values
from ..rows import Array
from ..sampling import chains
from ..sampling.chains import (
    Draws,
    effective_size,
    efficiency,
    log_mean_exp,
    normalised,
    split_rhat,
    standard_error,
)
from ..sampling.evidence import evidence
from .approximation import Approximation, identified
from .expansion import Correction
from .maximum import Maximum, Round, Sample, curvature_warnings
from .remainder import HessianTerms, Remainder, Scores
from .runaways import measurable

RHAT_LIMIT = 1.05
# A last step that gains less than this, a quarter of a standard error, is taken on trust.
FINAL_GAIN = 0.03
# Within this gain, a twentieth of a standard error, the curvature already measured is that at the maximum.
NEGLIGIBLE_GAIN = 0.001
# The relative noise allowed in a variance, from averaging second derivatives over a few draws only. A round
# that is not the last allows the second.
HESSIAN_NOISE, ROUGH_HESSIAN_NOISE = 0.02, 0.1
# With Monte Carlo errors above this many standard errors, the draws do not show which way the maximum lies.
USABLE_ERROR = 0.25
# One step on the Monte Carlo likelihood moves no working value further than this.
REACH = 0.7
# The same draws serve this many steps, as long as their weights leave this share of them in effect.
REWEIGHTINGS, LEAST_EFFICIENCY = 6, 0.6
# Independent proposals give way to Hamiltonian ones if fewer than this are accepted.
LEAST_ACCEPTANCE = 0.55
# The first batch of draws, as multiples of the wanted effective size. Independent proposals are all weighed
# in one pass, so they start with as many as usually suffice.
FIRST_BATCH = {"independent": 1.7, "hmc": 0.5}
# The fewest steps from which to judge a chain's mixing, and the most of the first batch of Hamiltonian draws.
LEAST_STEPS, MOST_FIRST_PATHS = 12, 200
# All the rounds together may evaluate the density as often as this many multiplications allow, which is
# seconds. Whatever they cost, that is between these multiples of the draws that one round may keep.
WORK, LEAPS_FOR_EACH_DRAW = 1e10, (1.5, 10)
# The interpreter's share of one evaluation takes as long as this many multiplications.
OVERHEAD = 1e5
# Of a model with many coefficients, only the last so many scores are watched.
WATCHED_SCORES = 20


@dataclass(frozen=True)
class Trial:
    """Chains at a trial value. `draws` has shape (steps, chains, ...); `scores` has a row to a draw."""

    approximation: Approximation
    gradient: Array  # of the expansion
    information: Array  # of the expansion, with any upward bend taken as downward
    sampler: chains.Sampler
    draws: Draws
    scores: Scores
    acceptance: float

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.information)

    @property
    def series(self) -> Array:
        """The scores, as (steps, chains, ψ)."""
        return self.scores.total.reshape(*self.draws.value.shape, len(self.gradient))

    @cached_property
    def _watched(self) -> Array:
        """What must mix: the scores that drive the estimates, ρ, and the leading components."""
        series = np.dstack([self.series[..., -WATCHED_SCORES:], self.draws.value])
        varies = series.std(axis=(0, 1)) > 1e-9  # a Gaussian response leaves no remainder at all
        return np.dstack([series[..., varies], self.draws.u[..., :2]])

    @cached_property
    def ess(self) -> float:
        return float(effective_size(self._watched).min())

    @cached_property
    def rhat(self) -> float:
        return float(split_rhat(self._watched).max())

    @cached_property
    def error(self) -> float:
        """The largest Monte Carlo error, in standard errors."""
        errors = standard_error(self.series @ self.covariance) / np.sqrt(np.abs(self.covariance.diagonal()))
        return float(errors.max(initial=0))

    @property
    def gain(self) -> float:
        """What a Newton step from here would gain."""
        total = self.gradient + self.scores.total.mean(axis=0)
        return float(total @ self.covariance @ total / 2)

    @property
    def leaps(self) -> int:
        """The evaluations of the density that the draws took."""
        return self.draws.value.size * self.sampler.leaps

    def shortage(self, control: Control) -> float:
        """By what factor the chains are too short."""
        unmixed = min((self.rhat - 1) / (RHAT_LIMIT - 1), 1.5)  # R-hat's excess falls as the chains grow
        return max(control.wanted_ess / self.ess, (self.error / control.allowed_error) ** 2, unmixed)


def mcml(start: Approximation, control: Control, seed: int, *, complete: bool = True) -> Maximum:
    """Start from an approximation's maximum. Unless `complete`, find the estimate and information only."""
    model, sampler = start.model, None
    allowance = allowed_leaps(start, control)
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


def allowed_leaps(at: Approximation, control: Control) -> float:
    """How often all the rounds together may evaluate the density."""
    limits = max(control.max_draws, Control.max_draws) * np.array(LEAPS_FOR_EACH_DRAW)
    cost = at.model.passes.product_cost + at.model.draw_cost + OVERHEAD
    return float(np.clip(WORK / cost, *limits))


def sample(
    at: Approximation,
    control: Control,
    stream: tuple[int, int],
    previous: chains.Sampler | None = None,
    allowance: float = np.inf,
    hurry: bool = False,
    information: Array | None = None,
) -> Trial:
    """Run chains, in batches, until they meet the stopping rule.

    They stop early in a `hurry`, once they show that the maximum is far, and as soon as they would need more
    than twice the draws that `Control` and the `allowance` of leaps permit. Errors are measured against the
    expansion's information, unless another is given.
    """
    at = replace(at, expansion=at.expansion.anchored(at.psi))
    expansion, psi, runner = at.expansion, at.psi, at.model.passes.runner
    gradient, information = (
        expansion.score(psi),
        made_definite(expansion.information(psi, at.steps) if information is None else information),
    )
    density = Remainder.at(expansion, psi)
    runner.report("sampling")
    runner.expect(0)
    sampler: chains.Sampler
    if (
        isinstance(previous, chains.Hamiltonian)
        and np.isfinite((held := density(previous.last.u)).value).all()
    ):
        sampler = replace(previous, last=held).warmed(density, runner, *stream, 0)
    else:
        sampler = chains.start(density, control.sampler, control.chains, runner, *stream, 0)
    (most, steps), trial = batch_limits(sampler, len(sampler.last.u), control, allowance), None
    switchable = control.sampler == "auto" and isinstance(sampler, chains.Independent)
    for batch in itertools.count(1):
        sampler, draws, accepted = sampler.run(density, steps, runner, *stream, batch)
        if switchable and accepted < LEAST_ACCEPTANCE:
            break
        scores = Scores.of(expansion, psi, draws.flat().u, draws.flat().gradient)
        if trial is not None:
            accepted = float(np.average([trial.acceptance, accepted], weights=[len(trial.draws.u), steps]))
            draws, scores = Draws.join([trial.draws, draws]), Scores.join([trial.scores, scores])
        trial, done = Trial(at, gradient, information, sampler, draws, scores, accepted), len(draws.u)
        shortage, far = trial.shortage(control), trial.gain > control.epsilon and trial.error < USABLE_ERROR
        hopeless = batch > 1 and not shortage * done < 2 * most
        if switchable and hopeless:
            break  # one rare proposal of great weight can hold a chain for good
        if shortage <= 1 or done >= most or hopeless or (hurry and far):
            return trial
        steps = next_steps(done, shortage, most)
        runner.report("sampling")
    return sample(at, replace(control, sampler="hmc"), stream, None, allowance, hurry, information)


def batch_limits(sampler: chains.Sampler, width: int, control: Control, allowance: float) -> tuple[int, int]:
    """The most steps that so many chains may take in a round, and those of their first batch."""
    wanted = FIRST_BATCH[sampler.name] * control.wanted_ess
    most = max(int(min(control.max_draws, allowance / sampler.leaps)) // width, 4)
    wanted = wanted if isinstance(sampler, chains.Independent) else min(wanted, MOST_FIRST_PATHS)
    return most, min(max(int(wanted / width), LEAST_STEPS), most)


def next_steps(done: int, shortage: float, most: int) -> int:
    """A little more than seems needed, but the shortage of a short chain is itself uncertain."""
    return min(int(done * np.clip(np.nan_to_num(1.15 * shortage - 1), 0.25, 4)) + 1, most - done)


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
        local = _Reweighted.of(trial, best, moved, Scores.of(expansion, best, moved.u, moved.gradient), noise)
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


def stopping_warnings(trial: Trial, control: Control, rounds: int, settled: bool) -> list[str]:
    warnings = []
    if not settled and trial.error <= USABLE_ERROR:
        limit = "max_iterations" if rounds == control.max_iterations else "max_draws"
        warnings.append(
            f"The search was still gaining after {rounds} round(s), and keeps its best point. "
            f"Raise Control({limit}=...), or simplify the model."
        )
    if not trial.shortage(control) <= 1:
        warning = (
            f"After {trial.draws.value.size:,} draws the effective sample size is {trial.ess:.0f} "
            f"(target {control.wanted_ess:g}), R-hat is {trial.rhat:.2f} (at most {RHAT_LIMIT}) and the "
            f"Monte Carlo error is {trial.error:.1%} of a standard error "
            f"(at most {control.allowed_error:.1%}). "
        )
        if trial.sampler.leaps > chains.MOST_LEAPS / 3:
            warning += (
                "The chains can take only short steps, as happens when the random terms predict the "
                "responses almost perfectly. The estimate is the best point found. Fix a variance, "
                "simplify the model, or raise Control(max_draws=...)."
            )
        else:
            warning += "Raise Control(max_draws=...)."
        warnings.append(warning)
    return warnings
