"""The maximum of the true likelihood on the sparse solver, by Newton's method with Monte Carlo scores.

With thousands of coefficients, draws at one value of ψ cannot be weighed to stand for another. But the mean
of their scores is the true gradient there, and the approximation's settled information is a close Newton
matrix. So each round samples at a trial value and takes one step, and the last is short enough to take on
trust.
"""

from dataclasses import replace

import numpy as np

from ..algebra import made_definite
from ..control import Control
from ..rows import Array
from ..running import generator
from ..sampling import chains
from ..sampling.chains import Draws, standard_error
from . import mcml
from .approximation import Approximation, identifiable
from .expansion import profiled
from .maximum import Maximum, Round, Sample, curvature_warnings
from .near_separation import is_nearly_separated
from .optimise import corrected, difference_steps
from .remainder import Scores
from .runaways import measurable
from .settling import settled, settled_information
from .streaming import Batch, Stream, kept_draws

# The expansion is settled to this tolerance wherever its score is differenced.
TOLERANCE = 1e-5
# A large model's differences are forward, and so many times as long. It then needs only this tolerance.
LONGER, LARGE_TOLERANCE = 3.0, 1e-3
# Between rounds the expansion only guides the chains, and need be no better than this.
ROUGHLY = 0.5
# Beyond this many coefficients, a quadratic family's information is the average of the observed and the
# expected.
AVERAGED = 20_000
# The information may be out by about this share, and so may a step. That counts as Monte Carlo error.
STEP_ERROR = 0.1
# The last step gains less than this share of Control's epsilon: by default, it is half a standard error.
LAST_GAIN = 0.25
# The information is measured again after steps that gain this much, which is two standard errors.
STALE_GAIN = 2.0
# The draws can favour a step that the approximation dislikes, but not by this many times its promise and the
# approximation's own noise. Such a step is halved, up to so many times.
DISAGREEMENT, HALVINGS = 20.0, 6


def monte_carlo_newton(start: Approximation, control: Control, seed: int, complete: bool) -> Maximum:
    """Start from an approximation's maximum. Unless `complete`, find the estimate and information only."""
    at, information = _informed(start)
    if at.model.observation(at.psi.theta).quadratic:
        return _exact(at, information, control, seed, complete)
    control = control.for_large_models(kept_draws(at.model.rank)) if at.model.large else control
    stream, history, gained, matrix = None, list[Round](), 0.0, made_definite(information)
    allowance, before = mcml.allowed_leaps(at, control), None
    for index in range(control.max_iterations):
        last = index == control.max_iterations - 1
        stream, batch, trial = _sample(
            at, matrix, control, (seed, index), stream, allowance, not last, complete
        )
        gradient, allowance = trial.gradient + trial.scores.total.mean(axis=0), allowance - trial.leaps
        if before is not None and history[-1].gain > control.epsilon:
            # A long step shows the true curvature along itself, above the noise of the draws.
            secant = at.model.displacement(before[0], at.psi), before[1] - gradient
            trial = replace(trial, information=(matrix := corrected(matrix, [secant])))
        step = _step(at, trial.covariance @ gradient) * (trial.error <= mcml.USABLE_ERROR)
        psi, gain = at.model.moved(at.psi, step), float(step @ (gradient - matrix @ step / 2))
        history.append(Round(psi, gain, trial.ess, batch.value.size))
        near = gain < LAST_GAIN * control.epsilon
        if last or allowance < trial.leaps or (near and not _hurried(trial, control)):
            break
        before = at.psi, gradient
        shortened = (_checked_move(at, step / 2**halvings, gain) for halvings in range(HALVINGS))
        at = next(filter(None, shortened), at)
        gained += gain
        if gained > STALE_GAIN and gain < STALE_GAIN:
            information, gained = _information(settled(at, psi, _tolerance(at)), information), 0.0
    assert stream is not None
    if not near and _checked_move(at, step, gain) is None:
        psi, step, gain = at.psi, 0 * step, 0.0  # no round is left to mend a bad step
        history[-1] = replace(history[-1], psi=psi, gain=gain)
    warnings = mcml.stopping_warnings(trial, control, len(history), near) + curvature_warnings(information)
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
    level, error = stream.evidence(batch, seed, len(history))
    return replace(
        maximum,
        loglik=maximum.loglik + level,
        loglik_error=float(np.hypot(error, standard_error(trial.series @ step))),
        u_mean=batch.slope.sum(axis=(0, 1)) / batch.value.size,  # E[u] = E[∇ρ], by Stein's identity
        reshaping=batch.reshaping.sum(axis=(0, 1)) / batch.delta[..., 0].size,
    )


def _informed(start: Approximation) -> tuple[Approximation, Array]:
    """The start with the parameters held that the data cannot identify, and the information on the rest."""
    at, rough, p = settled(start, start.psi, _tolerance(start)), start.information, start.model.moving
    rough = profiled(at.expansion.curvature(at.psi), p) if rough is None else rough
    # The optimiser's curvature says little of a parameter whose climb has slowed to nothing, so at first only
    # those on a bound are held.
    kept = identifiable(at, np.eye(len(rough)))
    at = at.under(at.model.holding(*np.delete(at.model.free, kept)))
    information = _information(
        at, np.pad(rough[np.ix_(kept, kept)], (p, 0)) + np.diag(np.arange(p + len(kept)) < p)
    )
    kept = identifiable(at, profiled(information, p))
    at, kept = at.under(at.model.holding(*np.delete(at.model.free, kept))), np.r_[:p, p + kept]
    information = information[np.ix_(kept, kept)]
    return replace(at, information=profiled(information, p)), information


def _tolerance(at: Approximation) -> float:
    return LARGE_TOLERANCE if at.model.large else TOLERANCE


def _information(at: Approximation, rough: Array) -> Array:
    model, few = at.model, not at.model.large
    if model.size > AVERAGED and model.observation(at.psi.theta).quadratic:
        return at.expansion.curvature(at.psi)
    settle_beta = at.expansion.cavities is not None and (few or is_nearly_separated(at))
    steps = difference_steps(profiled(rough, model.moving) / (1 if few else LONGER**2))
    return settled_information(at, steps, _tolerance(at), few, settle_beta)


def _step(at: Approximation, step: Array) -> Array:
    """Newton's step, shortened to what can be trusted, and kept within the bounds."""
    model, theta = at.model, at.psi.theta[at.model.free]
    step = measurable(at.expansion, at.psi.theta) @ step
    step /= max(1.0, np.abs(step[model.moving :]).max(initial=0) / mcml.REACH)
    step[model.moving :] = np.clip(theta + step[model.moving :], *model.bounds[model.free].T) - theta
    return step


def _checked_move(at: Approximation, step: Array, promised: float) -> Approximation | None:
    """The approximation at the end of the step, unless that ruins the likelihood."""
    try:
        moved = settled(at, at.model.moved(at.psi, step), ROUGHLY, move_beta=False)
        return moved if abs(moved.loglik - at.loglik) < DISAGREEMENT * (promised + 1) else None
    except np.linalg.LinAlgError:
        return None


def _hurried(trial: mcml.Trial, control: Control) -> bool:
    """Whether the draws so far show that this round cannot be the last."""
    noise = len(trial.gradient) * trial.error**2 / 2
    return trial.error < mcml.USABLE_ERROR and trial.gain > LAST_GAIN * control.epsilon + 2 * noise


def _sample(
    at: Approximation,
    information: Array,
    control: Control,
    path: tuple[int, int],
    before: Stream | None,
    allowance: float,
    hurry: bool,
    keep: bool,
) -> tuple[Stream, Batch, mcml.Trial]:
    """Run chains in batches, by the rules of `mcml.sample`."""
    stream, gradient = Stream.start(at, control, before, *path, 0), at.expansion.score(at.psi)
    sampler, width, batch = stream.sampler(), len(stream.u), None
    most, steps = mcml.batch_limits(sampler, width, control, allowance)
    kept = -(-kept_draws(at.model.rank) // width) * keep
    switchable = control.sampler == "auto" and isinstance(sampler, chains.Independent)
    while True:
        done = 0 if batch is None else len(batch.value)
        stream, fresh = stream.run(steps, max(kept - done, 0), *path, 1, done)
        batch = fresh if batch is None else batch.then(fresh)
        scores = batch.scores.reshape(batch.value.size, len(gradient))
        draws = Draws(batch.leading, batch.value, batch.leading, batch.leading)
        trial = mcml.Trial(
            at, gradient, information, sampler, draws, Scores(scores, scores), batch.accepted.mean()
        )
        shortage, count = trial.shortage(control), len(batch.value)
        hopeless = done and not shortage * count < 2 * most
        if switchable and (hopeless or trial.acceptance < mcml.LEAST_ACCEPTANCE):
            return _sample(
                at, information, replace(control, sampler="hmc"), path, None, allowance, hurry, keep
            )
        if shortage <= 1 or count >= most or hopeless or (hurry and _hurried(trial, control)):
            return stream, batch, trial
        steps = mcml.next_steps(count, shortage, most)


def _exact(at: Approximation, information: Array, control: Control, seed: int, complete: bool) -> Maximum:
    """With a quadratic family the expansion is the likelihood, and its draws are exact and independent."""
    gradient, width = at.expansion.score(at.psi), control.chains or chains.INDEPENDENT_CHAINS
    step = np.linalg.solve(made_definite(information), gradient)
    gain, warnings = float(_step(at, step) @ gradient / 2), curvature_warnings(information)
    if not gain < control.epsilon:
        warnings.insert(
            0, "The search did not reach a maximum, and keeps its best point. Simplify the model."
        )
    wanted = min(control.for_large_models(kept_draws(at.model.rank)).wanted_ess, control.max_draws)
    steps = max(-(-int(wanted) // width), 4) * complete
    conditional, rng = at.expansion.at(at.psi.theta), generator(seed, 0)
    delta = np.empty((steps, width, at.model.rank), np.float32)
    for some in np.array_split(delta, 1 + delta.size // 2**22):
        some[...] = conditional.delta(at.psi.beta, rng.standard_normal(some.shape))
    count, none = steps * width, np.zeros((max(steps, 4), width, len(gradient)))
    sample = Sample("independent", delta, none, count, 1.0, 1.0, none[0, :0])
    return Maximum(
        at,
        information,
        at.loglik,
        sample=sample,
        history=[Round(at.psi, 0.0, count, count)],
        warnings=warnings,
    )
