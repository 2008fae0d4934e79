"""The maximum of the true likelihood on the iterative solver, by Newton's method with Monte Carlo scores.

Each round takes the score at a trial value, and then one step. The last is short enough to take on trust.
Along a ridge the average information can be far too small, so that the steps swing ever wider. The scores at
a step's two ends show that, and the information is then raised along it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algebra import made_definite
from ..control import Control
from ..cubes.terms import LANES
from ..parameters import Values
from ..rows import Array
from ..running import CUBE_STREAM
from .approximation import Approximation, identifiable
from .cube_information import has_weak_axes, information_at, with_weak_axes_measured
from .cube_search import expansion_of, settled
from .cube_trial import LAST_GAIN, STALE, Trial
from .expansion import profiled
from .maximum import Maximum, Round, Sample, curvature_warnings
from .newton import STEP_ERROR
from .streaming import kept_draws

# A Monte Carlo error of this share of a standard error adds 1% to the two together.
MC_ERROR = 0.15
# A step has shown the information to be too small if the score fell too far by this many times its noise.
OVERSHOOT = 2.5


def cube_maximum(start: Approximation, control: Control, seed: int, complete: bool) -> Maximum:
    """Start from a search's maximum. Unless `complete`, keep no draws, and make few."""
    cube = expansion_of(start).cube
    control = replace(control, mc_error=control.mc_error or MC_ERROR).for_large_models(kept_draws(cube.size))
    at, information = _informed(start)
    measured_at, history, leaps = at.psi.theta, list[Round](), np.zeros(len(cube.parts.times) + 1)
    before: _Score | None = None
    overshot: _Secant | None = None
    beyond_best = np.zeros(len(at.psi.beta))
    for index in range(control.max_iterations):
        matrix = _raised(made_definite(information), overshot)
        trial = Trial(
            at, matrix, control, (seed, CUBE_STREAM, index), complete, index == control.max_iterations - 1
        )
        trial.run(leaps)
        score = _Score.of(trial)
        if before is not None and (secant := _overshoot(before, score, trial)) is not None:
            overshot = secant
            trial.information = _raised(matrix, overshot)
        before = score
        step, gain = trial.step
        psi = at.model.moved(at.psi, step)
        history.append(Round(psi, gain, len(trial.traces), len(trial.traces)))
        arrived = trial.finished and gain < LAST_GAIN * control.epsilon
        done = trial.last or (arrived and trial.draws_suit_estimate)
        maximum = _maximum(trial, step, history) if done else None
        leaps = leaps if trial.readings is None else trial.readings.leaps
        beyond_best += trial.step_in_beta
        del trial  # its factors are as large as the next round's
        expansion_of(at).release()
        stale = np.abs(psi.theta - measured_at).max(initial=0) > STALE
        weak = done and complete and has_weak_axes(at, information)
        if stale or weak or not done:
            at = settled(at, psi)  # which puts β at the expansion's best, and not the likelihood's
            at = replace(at, psi=Values(at.psi.beta + beyond_best, at.psi.theta))
        if stale:
            information, measured_at = information_at(at, at.expansion.curvature(at.psi)), psi.theta
        if done:
            information = _raised(information, overshot)
        if weak:
            information = with_weak_axes_measured(at, information)
        if maximum is not None:
            warnings = maximum.warnings + curvature_warnings(information)
            return replace(maximum, information=information, warnings=warnings)
    raise AssertionError("The last round always returns.")


@dataclass(frozen=True, eq=False)
class _Secant:
    """A step in ψ, and by how much the derivative along it fell."""

    step: Array
    fall: float


@dataclass(frozen=True, eq=False)
class _Score:
    """A trial's value of ψ, its score there, and a root of the covariance of that score's noise."""

    psi: Values
    gradient: Array
    noise: Array

    @staticmethod
    def of(trial: Trial) -> "_Score":
        return _Score(trial.at.psi, trial.gradient, np.vstack(trial.noise) @ trial.information)


def _overshoot(before: _Score, after: _Score, trial: Trial) -> _Secant | None:
    """The step from one to the other, if the score fell further than the trial's information allows."""
    step = trial.at.model.displacement(before.psi, after.psi)
    fall, claimed = float((before.gradient - after.gradient) @ step), step @ trial.information @ step
    # The step followed the first score's noise, so all of that may lie along it.
    followed = np.sqrt(claimed * np.sum(before.noise * (before.noise @ trial.covariance)))
    noise = np.linalg.norm(np.vstack([before.noise, after.noise]) @ step)
    return _Secant(step, fall) if fall > claimed + followed + OVERSHOOT * noise else None


def _raised(information: Array, secant: _Secant | None) -> Array:
    """To the secant's fall, along its step. Directions conjugate to the step keep what they had."""
    if secant is None:
        return information
    pull = information @ secant.step
    claimed = pull @ secant.step
    return information + np.outer(pull, pull) * max(secant.fall - claimed, 0) / claimed**2


def _informed(start: Approximation) -> tuple[Approximation, Array]:
    """The start with the parameters held that the data cannot identify, and the information on the rest."""
    p, rough = start.model.moving, start.expansion.curvature(start.psi)
    kept = identifiable(start, profiled(rough, p))
    at = start.under(start.model.holding(*np.delete(start.model.free, kept)))
    return at, information_at(at, rough[np.ix_(*[np.r_[:p, p + kept]] * 2)])


def _maximum(trial: Trial, step: Array, history: list[Round]) -> Maximum:
    readings, log_dets = trial.readings, trial.log_dets
    level, error = (0.0, 0.0) if readings is None else readings.evidence
    loglik = trial.at.loglik + (log_dets.mean() - trial.system.log_dets.mean()) / 2 + level + history[-1].gain
    sample = Sample(
        sampler="independent" if readings is None else "hmc",
        delta=np.empty((0, 0, 0)),
        influence=np.zeros((LANES, LANES, len(step))),
        ess=len(log_dets),
        rhat=1.0,
        acceptance=1.0 if readings is None else float(readings.acceptance[:-1].mean()),
        drift=np.vstack([*trial.noise, trial.drift, STEP_ERROR * step]),
    )
    return Maximum(
        replace(trial.pinned(), psi=history[-1].psi),
        trial.information,
        loglik,
        math.hypot(error, log_dets.std(ddof=1) / 2 / math.sqrt(len(log_dets))),
        sample=sample,
        history=history,
        warnings=_warnings(trial, history),
        posterior=trial.posterior,
    )


def _warnings(trial: Trial, history: list[Round]) -> list[str]:
    found, error, control = [], trial.error(*trial.noise), trial.control
    if history[-1].gain >= LAST_GAIN * control.epsilon:
        found.append(
            f"The search was still gaining after {len(history)} round(s), and keeps its best point. "
            "Raise Control(max_iterations=...), or simplify the model."
        )
    if error > control.allowed_error:
        found.append(
            f"The Monte Carlo error is {error:.1%} of a standard error "
            f"(at most {control.allowed_error:.1%}). Raise Control(max_draws=...)."
        )
    if trial.readings is not None and trial.drifting:
        found.append(
            f"After {trial.readings.sweeps} sweeps the chains still remember their start, as happens when "
            "the field predicts the responses almost perfectly. Fix a variance, or simplify the model."
        )
    return found
