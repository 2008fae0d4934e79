"""Monte Carlo maximum likelihood: sample at a trial point, maximise the likelihood ratio, and repeat."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..control import Control
from ..frames.frame import cholesky
from ..likelihood.expansion import Correction, positive_definite
from ..likelihood.model import Point
from ..likelihood.optimise import made_definite
from ..likelihood.remainder import Bends, Remainder, scores
from ..rows import Array
from ..sampling import chains
from ..sampling.evidence import evidence
from ..sampling.mixing import effective_size, efficiency, normalised, split_rhat, standard_error
from ..sampling.steps import Draws
from ..search.settle import State, identified, recentre
from .maximum import Maximum, Round, Sample

RHAT_LIMIT = 1.05
# A last step that gains less than this, a quarter of a standard error, is taken on trust.
FINAL_GAIN = 0.03
# The relative noise allowed in a variance, from averaging second derivatives over a few draws only.
HESSIAN_NOISE = 0.02


@dataclass(frozen=True)
class Trial:
    """Chains at a trial point. `draws` and `scores` have shape (steps, chains, ...)."""

    state: State
    gradient: Array  # of the expansion
    information: Array  # of the expansion, with any upward bend taken as downward
    sampler: chains.Sampler
    draws: Draws
    scores: Array
    acceptance: float

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.information)

    @cached_property
    def _watched(self) -> Array:
        """What must mix: the scores that drive the estimates, ρ, and the leading components."""
        series = np.dstack([self.scores[..., -20:], self.draws.value])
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
        errors = standard_error(self.scores @ self.covariance) / np.sqrt(np.abs(self.covariance.diagonal()))
        return float(errors.max(initial=0))

    @property
    def gain(self) -> float:
        """What a Newton step from here would gain."""
        total = self.gradient + self.scores.mean(axis=(0, 1))
        return float(total @ self.covariance @ total / 2)

    def shortage(self, control: Control) -> float:
        """By what factor the chains are too short."""
        return max(
            control.ess / self.ess, (self.error / control.mc_error) ** 2, 1.5 * (self.rhat > RHAT_LIMIT)
        )


def mcml(state: State, control: Control, seed: int, *, complete: bool = True) -> Maximum:
    """Maximise from a settled state. Unless `complete`, find the estimate and the information only."""
    model, sampler = state.model, None
    history: list[Round] = []
    for index in range(control.max_iterations):
        last = index == control.max_iterations - 1
        # On a bumpy likelihood the slope can promise a gain that no step finds.
        stalled = bool(history) and history[-1].gain < FINAL_GAIN
        trial = sample(identified(state), control, seed, index, sampler, hurry=not (last or stalled))
        near = stalled or trial.gain < control.epsilon
        point, gain, maximum = _maximise(trial, control, (seed, index), complete, near, insist=last)
        history.append(Round(point, gain, trial.ess, trial.draws.value.size))
        if maximum is not None:
            return replace(maximum, history=history)
        sampler = trial.sampler
        state = State(recentre(trial.state.expansion.under(model), point), point, state.information)
    raise AssertionError("The last round always returns.")


def sample(
    state: State, control: Control, seed: int, index: int, previous: chains.Sampler | None, hurry: bool
) -> Trial:
    """Run chains until they meet the stopping rule or, in a `hurry`, until they show the maximum is far."""
    state = replace(state, expansion=state.expansion.anchored(state.point))
    expansion, point, runner = state.expansion, state.point, state.model.passes.runner
    density = Remainder.at(expansion, point)
    runner.report("sampling")
    runner.expect(0)
    sampler: chains.Sampler
    if (
        isinstance(previous, chains.Hamiltonian)
        and np.isfinite((resumed := density(previous.last.u)).value).all()
    ):
        sampler = replace(previous, last=resumed).warmed(density, runner, seed, index, 0)
    else:
        sampler = chains.start(density, control.sampler, control.chains, runner, seed, index, 0)
    width = len(sampler.last.u)
    most = max(control.max_draws // width, 4)
    wanted = 1.7 * control.ess if isinstance(sampler, chains.Independent) else min(0.5 * control.ess, 200)
    steps, trial = min(max(int(wanted / width), 12), most), None
    gradient, information = expansion.derivatives(point, state.stencil)
    for batch in range(1, 30):
        sampler, draws, accepted = sampler.run(density, steps, runner, seed, index, batch)
        if control.sampler == "auto" and isinstance(sampler, chains.Independent) and accepted < 0.55:
            return sample(state, replace(control, sampler="hmc"), seed, index, None, hurry)
        found = scores(expansion, point, draws.flat(), state.stencil).reshape(steps, width, len(gradient))
        if trial is not None:
            accepted = float(np.average([trial.acceptance, accepted], weights=[len(trial.scores), steps]))
            draws, found = Draws.join([trial.draws, draws]), np.concatenate([trial.scores, found])
        trial = Trial(state, gradient, made_definite(information), sampler, draws, found, accepted)
        shortage, far = trial.shortage(control), trial.gain > control.epsilon and trial.error < 0.25
        if shortage <= 1 or len(found) >= most or (hurry and far):
            break
        steps = min(int(len(found) * np.clip(1.15 * shortage - 1, 0.25, 4)) + 1, most - len(found))
        runner.report("sampling")
    assert trial is not None
    return trial


@dataclass(frozen=True)
class _Reweighted:
    """A trial's draws carried to another point with u held fixed, and the likelihood's shape there."""

    draws: Draws
    weights: Array
    level: float  # the log of the mean importance ratio
    centred: Array  # each draw's score less their mean
    bends: Bends
    correction: Correction

    @staticmethod
    def of(trial: Trial, point: Point, draws: Draws, found: Array, noise: float) -> "_Reweighted":
        state, ratios = trial.state, draws.value - trial.draws.value.ravel()
        weights = normalised(ratios)
        centred = found - weights @ found
        bends = Bends.of(state.expansion, point, draws, weights, state.stencil, trial.information, noise)
        correction = Correction(
            point, weights @ found, np.nan_to_num(bends.mean() + (centred.T * weights) @ centred)
        )
        level = float(special.logsumexp(ratios) - np.log(len(ratios)))
        return _Reweighted(draws, weights, level, centred, bends, correction)


def _maximise(
    trial: Trial, control: Control, stream: tuple[int, int], complete: bool, near: bool, insist: bool
) -> tuple[Point, float, Maximum | None]:
    """Maximise the Monte Carlo likelihood with u held fixed.

    From far away, or if the weights grow uneven, this only gives the next trial point and no maximum.
    """
    state, first, runner = trial.state, trial.draws.flat(), trial.state.model.passes.runner
    expansion, noise = state.expansion, HESSIAN_NOISE * (1 if complete and (near or insist) else 5)
    runner.expect(state.model.prior.frame.size)
    local = _Reweighted.of(trial, state.point, first, trial.scores.reshape(len(first.u), -1), noise)
    for attempt in range(6):
        runner.report("maximising")
        point = local.correction.point
        best, value, _ = expansion.maximise(point, local.correction, 0.7, information=state.information)
        arrived = value - expansion.loglik(point) < FINAL_GAIN
        if arrived or attempt == 5 or not (near or insist):
            break
        moved = Remainder.at(expansion, best)(first.u)
        if not np.isfinite(moved.value).all() or efficiency(normalised(moved.value - first.value)) < 0.6:
            break
        local = _Reweighted.of(trial, best, moved, scores(expansion, best, moved, state.stencil), noise)
    gain = value + local.level - state.loglik
    if not (arrived and near) and not insist:
        return best, gain, None
    # Within a twentieth of a standard error, the curvature already measured is that at the maximum.
    close = not complete or value - expansion.loglik(point) < 0.001
    maximum = _maximum(trial, local, best, point if close else best, value + local.level)
    maximum = replace(maximum, doubts=_doubts(trial, control, arrived and near, maximum.information))
    return best, gain, completed(maximum, trial, local.draws, local.weights, *stream) if complete else maximum


def _maximum(trial: Trial, local: _Reweighted, best: Point, measured: Point, loglik: float) -> Maximum:
    """The information at the maximum, and each source of Monte Carlo error in it."""
    state, model = trial.state, trial.state.model
    information = state.expansion.derivatives(measured, state.stencil)[1] - local.correction.hessian
    inverse = np.linalg.pinv(information)
    influence = (len(local.weights) * local.weights[:, None] * local.centred).reshape(trial.scores.shape)
    # The last step rests on second derivatives from a few draws, whose noise moves the estimate too.
    drift = local.bends.noise(model.displacement(local.correction.point, best)) @ inverse
    delta = state.expansion.at(best.logs).delta(best.coefficients, trial.draws.u)
    chain = Sample(
        trial.sampler.name, delta, influence @ inverse, trial.ess, trial.rhat, trial.acceptance, drift
    )
    ratio_error = float(standard_error(influence @ model.displacement(state.point, best)))
    return Maximum(replace(state, point=best), information, loglik, ratio_error, sample=chain)


def completed(maximum: Maximum, trial: Trial, draws: Draws, weights: Array, seed: int, index: int) -> Maximum:
    """Add the absolute log-likelihood and the moments of the field."""
    runner = trial.state.model.passes.runner
    runner.report("likelihood")
    runner.expect(0)
    density = Remainder.at(trial.state.expansion, trial.state.point)
    level, error = evidence(density, trial.sampler, trial.draws, runner, seed, index, 100)
    error += maximum.loglik_error  # that of the ratio, from the same draws and so not independent
    # Stein's identities, E[u] = E[∇ρ] and Cov(u) = I + Cov(u, ∇ρ), are far less noisy than u's own moments.
    mean = weights @ draws.slope
    extra = ((draws.u - mean).T * weights) @ (draws.slope - mean)
    covariance = np.eye(len(mean)) + (extra + extra.T) / 2
    if not positive_definite(covariance):
        values, vectors = np.linalg.eigh(covariance)
        covariance = (vectors * np.maximum(values, 0.05)) @ vectors.T
    return replace(
        maximum, loglik=maximum.loglik + level, loglik_error=error, u_mean=mean, u_root=cholesky(covariance)
    )


def _doubts(trial: Trial, control: Control, settled: bool, information: Array) -> list[str]:
    doubts = []
    if not settled:
        doubts.append(
            f"The search was still gaining after {control.max_iterations} round(s). "
            "Raise Control(max_iterations=...), or simplify the model."
        )
    if not trial.shortage(control) <= 1:
        doubts.append(
            f"After {trial.draws.value.size:,} draws the effective sample size is {trial.ess:.0f} "
            f"(target {control.ess:g}), R-hat is {trial.rhat:.2f} (at most {RHAT_LIMIT}) and the "
            f"Monte Carlo error is {trial.error:.1%} of a standard error (at most "
            f"{control.mc_error:.1%}). Raise Control(max_draws=...)."
        )
    return doubts + curvature_doubts(information)


def curvature_doubts(information: Array) -> list[str]:
    """A doubt, unless the information shows a maximum."""
    if positive_definite(information):
        return []
    return [
        "The likelihood does not curve down in every direction at the estimate, so there are no standard "
        "errors. Fix a parameter that the data cannot identify, or simplify the model."
    ]
