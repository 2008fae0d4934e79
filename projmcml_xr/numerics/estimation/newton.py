"""The maximum of the true likelihood on the sparse solver, by Newton's method with Monte Carlo scores.

With thousands of coefficients, draws at one value of ψ cannot be weighed to stand for another. But the mean
of their scores is the true gradient there, and the approximation's settled information is a close Newton
matrix. So each round samples at a trial value and takes one step, and the last is short enough to take on
trust.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..algebra import made_definite
from ..control import Control
from ..rows import Array
from ..sampling.chains import standard_error
from .approximation import Approximation
from .driver import USABLE_ERROR, Trial, allowed_leaps, drive, stopping_warnings
from .information import information_at, informed, tolerance_for
from .maximum import Maximum, Round, Sample, curvature_warnings
from .mcml import REACH
from .optimise import corrected
from .runaways import measurable
from .settling import settled
from .streaming import StreamedChains, kept_draws

# Between rounds the expansion only guides the chains, and need be no better than this.
ROUGHLY = 0.5
# The information may be out by about this share, and so may a step. That counts as Monte Carlo error.
STEP_ERROR = 0.1
# The last step gains less than this share of Control's epsilon: by default, it is half a standard error. It
# may be longer if its error is then still within the second share of the Monte Carlo error that is allowed.
LAST_GAIN, LAST_ERROR = 0.25, 0.5
# The information is measured again after steps that gain this much, which is two standard errors.
STALE_GAIN = 2.0
# The draws can favour a step that the approximation dislikes, but not by this many times its promise and the
# approximation's own noise. Such a step is halved, up to so many times.
DISAGREEMENT, HALVINGS = 20.0, 6


def monte_carlo_newton(start: Approximation, control: Control, seed: int, complete: bool) -> Maximum:
    """Start from an approximation's maximum. Unless `complete`, find the estimate and information only."""
    at, information = informed(start)
    control = control.for_large_models(kept_draws(at.model.rank)) if at.model.large else control
    stream, history, gained, matrix = None, list[Round](), 0.0, made_definite(information)
    allowance = allowed_leaps(control)
    way: tuple[Array, Array] | None = None
    for index in range(control.max_iterations):
        last = index == control.max_iterations - 1
        newton_matrix = partial(_with_secant, matrix, way)
        begin = partial(StreamedChains, at, newton_matrix, (seed, index), stream, complete)
        running, trial = drive(begin, control, allowance, partial(_hurried, control=control, last=last))
        stream, batch = running.stream, running.batch
        gradient, allowance = trial.gradient + trial.scores.total.mean(axis=0), allowance - trial.leaps
        matrix = trial.information
        step = bounded_step(at, trial.covariance @ gradient) * (trial.error <= USABLE_ERROR)
        psi, gain = at.model.moved(at.psi, step), float(step @ (gradient - matrix @ step / 2))
        history.append(Round(psi, gain, trial.ess, batch.value.size))
        near = gain < _last_gain(control) + _noise(trial)
        if last or allowance < trial.leaps or (near and not _hurried(trial, control, last)):
            break
        before = at.psi
        shortened = (_checked_move(at, step / 2**halvings, gain) for halvings in range(HALVINGS))
        at = next(filter(None, shortened), at)
        # A long step shows the true curvature along itself, above the noise of the draws.
        way = (at.model.displacement(before, at.psi), gradient) if gain > control.epsilon else None
        gained += gain
        if gained > STALE_GAIN and gain < STALE_GAIN:
            information, gained = information_at(settled(at, at.psi, tolerance_for(at)), information), 0.0
    if not near and _checked_move(at, step, gain) is None:
        psi, step, gain = at.psi, 0 * step, 0.0  # no round is left to mend a bad step
        history[-1] = replace(history[-1], psi=psi, gain=gain)
    warnings = stopping_warnings(trial, control, len(history), near) + curvature_warnings(information)
    influence, drift = (
        (trial.series - trial.series.mean(axis=(0, 1))) @ trial.covariance,
        STEP_ERROR * step[None],
    )
    sample = Sample(
        trial.sampler.name, batch.delta, influence, trial.ess, trial.rhat, trial.acceptance, drift
    )
    maximum = Maximum(replace(at, psi=psi), information, at.loglik + gain, sample=sample)
    maximum = replace(maximum, history=history, warnings=warnings)
    if not complete:
        return maximum
    level, error = running.stream.evidence(batch, seed, len(history))
    return replace(
        maximum,
        loglik=maximum.loglik + level,
        loglik_error=float(np.hypot(error, standard_error(trial.series @ step))),
        u_mean=batch.slope.sum(axis=(0, 1)) / batch.value.size,  # E[u] = E[∇ρ], by Stein's identity
        reshaping=batch.reshaping.sum(axis=(0, 1)) / batch.delta[..., 0].size,
    )


def _with_secant(matrix: Array, way: tuple[Array, Array] | None, gradient: Array) -> Array:
    """Corrected for any `way` that led to this gradient: a step, and the gradient at its start."""
    return matrix if way is None else corrected(matrix, [(way[0], way[1] - gradient)])


def bounded_step(at: Approximation, step: Array) -> Array:
    """Newton's step, shortened to what can be trusted, and kept within the bounds."""
    model, theta = at.model, at.psi.theta[at.model.free]
    step = measurable(at.expansion, at.psi.theta) @ step
    step /= max(1.0, np.abs(step[model.moving :]).max(initial=0) / REACH)
    step[model.moving :] = np.clip(theta + step[model.moving :], *model.bounds[model.free].T) - theta
    return step


def _checked_move(at: Approximation, step: Array, promised: float) -> Approximation | None:
    """The approximation at the end of the step, unless that ruins the likelihood."""
    try:
        moved = settled(at, at.model.moved(at.psi, step), ROUGHLY, move_beta=False)
        return moved if abs(moved.loglik - at.loglik) < DISAGREEMENT * (promised + 1) else None
    except np.linalg.LinAlgError:
        return None


def _last_gain(control: Control) -> float:
    return control.epsilon * max(LAST_GAIN, min(LAST_ERROR * control.allowed_error / STEP_ERROR, 1.0) ** 2)


def _hurried(trial: Trial, control: Control, last: bool) -> bool:
    """Whether the draws so far show that this round need not be finished, because another must follow."""
    far = trial.gain > _last_gain(control) + 2 * _noise(trial)
    return not last and trial.error < USABLE_ERROR and far


def _noise(trial: Trial) -> float:
    """The most that the draws' error alone would seem to gain, which counts among hundreds of parameters."""
    return len(trial.gradient) * min(trial.error, USABLE_ERROR) ** 2 / 2
