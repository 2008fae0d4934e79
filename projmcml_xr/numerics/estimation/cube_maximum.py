"""The maximum of the true likelihood on the iterative solver, by Newton's method with Monte Carlo scores.

A round takes the score at a trial value. Unless the response is Gaussian, chains correct it. If the step is
then short, many more simulations take the noise out of its traces, and are kept as the fit's draws.
"""

import hashlib
import math
from dataclasses import dataclass, replace

import numpy as np

from ..algebra import made_definite
from ..control import Control
from ..cubes.posterior import Posterior, Shelves
from ..cubes.terms import LANES
from ..rows import Array
from ..running import CUBE_STREAM
from . import cube_chains
from .approximation import Approximation, identifiable
from .cube_chains import Readings
from .cube_search import SETTLED, SETTLED_SHARE, expansion_of, information_at, settled
from .expansion import profiled
from .maximum import Maximum, Round, Sample, curvature_warnings
from .newton import STEP_ERROR, bounded_step
from .optimise import corrected
from .streaming import kept_draws

# A Monte Carlo error of this share of a standard error adds 1% to the two together.
MC_ERROR = 0.15
# The last step gains less than this many times Control's epsilon: by default, it is 1.4 standard errors.
LAST_GAIN = 2.0
# The information is measured again once a working value has moved this far.
STALE = 0.15
# Chains start with so many sweeps, which are doubled at most until the second number.
FIRST_SWEEPS, MOST_SWEEPS = 4, 64
# They have not forgotten their start if their two readings differ by this many times the noise.
DRIFTING = 3.0
# A sweep of a cube counts as so many of Control's draws.
DRAWS_TO_A_SWEEP = 10


def cube_maximum(start: Approximation, control: Control, seed: int, complete: bool) -> Maximum:
    """Start from a search's maximum. Unless `complete`, keep no draws, and make few."""
    kept = kept_draws(expansion_of(start).cube.size)
    control = replace(control, mc_error=control.mc_error or MC_ERROR).for_large_models(kept)
    at, information = _informed(start)
    matrix, measured_at, history = made_definite(information), at.psi.theta, list[Round]()
    readings, before = None, None
    for index in range(control.max_iterations):
        last = index == control.max_iterations - 1
        trial = _Trial.of(at, matrix, control, (seed, CUBE_STREAM, index), readings, complete, last)
        readings = trial.readings
        if before is not None and history[-1].gain > 10 * LAST_GAIN * control.epsilon:
            matrix = corrected(matrix, [(at.model.displacement(before[0], at.psi), before[1] - trial.gradient)])
        step = bounded_step(at, np.linalg.solve(matrix, trial.gradient))
        psi, gain = at.model.moved(at.psi, step), float(step @ (trial.gradient - matrix @ step / 2))
        history.append(Round(psi, gain, len(trial.traces), len(trial.traces)))
        near = gain < LAST_GAIN * control.epsilon
        if trial.finished and (near or last):
            break
        before, at = (at.psi, trial.gradient), replace(at, expansion=at.expansion.emptied())
        del trial  # its factors are as large as the next round's
        at = replace(settled(at, psi, max(SETTLED_SHARE * gain, SETTLED)), psi=psi)
        if np.abs(psi.theta - measured_at).max(initial=0) > STALE:
            information, measured_at = information_at(at), psi.theta
            matrix = made_definite(information)
    return trial.maximum(step, information, history, near)


def _informed(start: Approximation) -> tuple[Approximation, Array]:
    """The start with the parameters held that the data cannot identify, and the information on the rest."""
    p = start.model.moving
    kept = identifiable(start, profiled(start.expansion.curvature(start.psi), p))
    at = start.under(start.model.holding(*np.delete(start.model.free, kept)))
    if not at.model.family.quadratic:
        return at, information_at(at)
    kept = np.r_[:p, p + kept]
    return at, start.expansion.curvature(start.psi)[np.ix_(kept, kept)]


@dataclass(eq=False)
class _Trial:
    """A round's work at one value. `traces` and `log_dets` have a row for each simulation."""

    at: Approximation
    covariance: Array
    control: Control
    stream: tuple[int, ...]
    shelves: Shelves | None
    traces: Array
    log_dets: Array
    lasting: dict[int, Array]
    readings: Readings | None = None
    finished: bool = False

    @staticmethod
    def of(
        at: Approximation,
        information: Array,
        control: Control,
        stream: tuple[int, ...],
        earlier: Readings | None,
        complete: bool,
        last: bool,
    ) -> "_Trial":
        expansion, theta = expansion_of(at), at.psi.theta
        system, shelves = expansion.system(theta), None
        if complete:
            name = hashlib.sha256(repr((system.key, at.psi.beta.tolist(), stream)).encode()).hexdigest()[:16]
            fields = LANES * (math.ceil(system.order / LANES) + math.ceil(control.wanted_ess / LANES))
            shelves = Shelves.of(expansion.cube, name, fields)
        simulations = expansion.own_traces(theta), expansion.log_dets(theta)
        trial = _Trial(at, np.linalg.inv(information), control, stream, shelves, *simulations, {})
        trial._correct(earlier, last)
        if last or not trial.far:
            trial._simulate()
        return trial

    @property
    def gradient(self) -> Array:
        expansion, psi = expansion_of(self.at), self.at.psi
        found = expansion.score(psi)
        found[self.at.model.moving :] += (self.traces.mean(axis=0) - expansion.own_traces(psi.theta).mean(axis=0)) / 2
        return found if self.readings is None else found + self.readings.series.mean(axis=0)

    @property
    def noise(self) -> tuple[Array, Array]:
        """Roots of the covariance of the estimate's Monte Carlo error: that of the traces, and of the chains."""
        scores = np.pad(self.traces / 2, ((0, 0), (self.at.model.moving, 0)))
        chains = 0 * scores if self.readings is None else self.readings.series
        first, second = ((each - each.mean(axis=0)) / math.sqrt(len(each) * (len(each) - 1)) for each in (scores, chains))
        return first @ self.covariance, second @ self.covariance

    def _error(self, *roots: Array) -> float:
        """The largest, in standard errors."""
        return float(np.sqrt(np.sum(np.vstack(roots) ** 2, axis=0) / self.covariance.diagonal()).max(initial=0))

    @property
    def far(self) -> bool:
        """Whether another round must follow, whatever more simulations would show."""
        root = np.vstack(self.noise)
        noise = np.sum(root * np.linalg.solve(self.covariance, root.T).T) / 2
        return bool(self.gradient @ self.covariance @ self.gradient / 2 > LAST_GAIN * self.control.epsilon + 2 * noise)

    @property
    def drifting(self) -> bool:
        if self.readings is None:
            return False
        drift, noise = self.readings.drift(self.covariance)
        return bool(np.any(drift > np.maximum(DRIFTING * noise, self.control.allowed_error)))

    @property
    def _first_draws(self) -> int:
        """The batch of the shelves at which the draws begin."""
        return math.ceil(expansion_of(self.at).system(self.at.psi.theta).order / LANES)

    def _correct(self, earlier: Readings | None, last: bool) -> None:
        """Run any chains, and shelve the mean."""
        system, key = expansion_of(self.at).system(self.at.psi.theta), (self.at.psi.beta, self.stream)

        def work() -> tuple[Array, ...]:
            found = self._with_chains(earlier, last)
            own = () if self.readings is None else tuple(map(np.asarray, vars(self.readings).values()))
            return np.array(found), *own

        lasting, *own = system.remember("chains", work, *key, self.shelves is None)
        self.lasting |= dict(enumerate(lasting))
        self.readings = Readings(int(own[0].item()), *own[1:]) if own else None

    def _with_chains(self, earlier: Readings | None, last: bool) -> list[Array]:
        """The lasting parts of what it shelves."""
        at, control, expansion = self.at, self.control, expansion_of(self.at)
        system, state, shift = expansion.system(at.psi.theta), None, None
        sweeps = FIRST_SWEEPS if earlier is None else earlier.sweeps
        leaps = np.zeros(len(system.cube.parts.times) + 1) if earlier is None else earlier.leaps
        allowed = control.max_draws / DRAWS_TO_A_SWEEP
        while not at.model.family.quadratic:
            done = 0 if self.readings is None else self.readings.count
            fresh, state, own = cube_chains.run(at, sweeps, leaps, (*self.stream, 0, sweeps, done))
            self.readings = fresh if self.readings is None else self.readings.then(fresh)
            shift, leaps = own if shift is None else shift.plus(own), fresh.leaps
            del own
            allowed -= sweeps * LANES
            if self.drifting and sweeps < MOST_SWEEPS and allowed >= 2 * sweeps * LANES:
                self.readings, shift, sweeps = None, None, 2 * sweeps
                continue
            if self.far and not last:
                return []
            if self._error(self.noise[1]) <= control.allowed_error / math.sqrt(2) or allowed < sweeps * LANES:
                break
            state = None
        if self.shelves is None:
            return []
        border = expansion.border(at.psi)
        weights = np.eye(system.order, self._first_draws * LANES)
        weights[1:, 0] = border - expansion.centre
        batches = [system.combined(each) for each in np.hsplit(weights, self._first_draws)]
        if state is not None and shift is not None and self.readings is not None:
            shift = shift.mixed(np.full((LANES, LANES), 1 / self.readings.count))
            batches[0] = batches[0].plus(shift, np.eye(LANES)[0])
            batches.append(state.plus(shift.plus(system.mean(border)), -1.0))
        return [self.shelves.put(each, batch) for batch, each in enumerate(batches)]

    def _simulate(self) -> None:
        """Fill the shelves, and go on until the traces' noise is small."""
        expansion, theta, control = expansion_of(self.at), self.at.psi.theta, self.control
        system = expansion.system(theta)
        batches = 0 if self.shelves is None else self.shelves.shelves[0].shape[2] // LANES
        traces, log_dets = [], []
        while not self.finished:
            batch, stream = len(self.lasting), (*self.stream, 1, len(traces))

            def work(batch: int = batch, stream: tuple[int, ...] = stream) -> tuple[Array, ...]:
                simulated = system.simulate(stream)
                found = expansion.traces(theta, simulated), system.rough_log_det - simulated.log_ratios
                return (*found, self.shelves.put(simulated.errors, batch)) if self.shelves and batch < batches else found

            found = system.remember("simulations", work, self.at.psi.beta, self.at.model.free, stream, batches)
            traces.append(found[0])
            log_dets.append(found[1])
            self.lasting |= {batch: each for each in found[2:]}
            self.traces, self.log_dets = np.vstack(traces), np.concatenate(log_dets)
            enough = self._error(self.noise[0]) <= control.allowed_error / math.sqrt(1 + (self.readings is not None))
            self.finished = len(self.lasting) >= batches and (enough or len(self.traces) >= control.max_draws)

    def maximum(self, step: Array, information: Array, history: list[Round], near: bool) -> Maximum:
        at, expansion, readings, psi = self.at, expansion_of(self.at), self.readings, history[-1].psi
        loglik = at.loglik + history[-1].gain + (self.log_dets.mean() - expansion.log_dets(at.psi.theta).mean()) / 2
        level, error = (0.0, 0.0) if readings is None else cube_chains.evidence(at, readings, (*self.stream, 2))
        error = math.hypot(error, self.log_dets.std(ddof=1) / 2 / math.sqrt(len(self.log_dets)))
        sample = Sample(
            "independent" if readings is None else "hmc",
            np.empty((0, 0, 0)),
            np.zeros((LANES, LANES, len(step))),
            len(self.traces),
            1.0 if readings is None else np.nan,
            1.0 if readings is None else float(readings.acceptance[:-1].mean()),
            np.vstack([*self.noise, STEP_ERROR * step]),
        )
        posterior = None
        if self.shelves is not None:
            lasting = np.hstack([self.lasting[batch] for batch in sorted(self.lasting)])
            draws = lasting.shape[1] - LANES * self._first_draws
            exact = draws if readings is None else LANES
            posterior = Posterior(self.shelves, lasting, expansion.border(at.psi), draws, exact)
        warnings = self._warnings(len(history), near) + curvature_warnings(information)
        found = Approximation(replace(expansion.emptied(), pinned=at.psi.theta), psi)
        return Maximum(found, information, loglik + level, error, None, None, sample, history, warnings, posterior)

    def _warnings(self, rounds: int, near: bool) -> list[str]:
        found, error = [], self._error(*self.noise)
        if not near:
            found.append(
                f"The search was still gaining after {rounds} round(s), and keeps its best point. "
                "Raise Control(max_iterations=...), or simplify the model."
            )
        if error > self.control.allowed_error:
            found.append(
                f"The Monte Carlo error is {error:.1%} of a standard error (at most "
                f"{self.control.allowed_error:.1%}). Raise Control(max_draws=...)."
            )
        if self.readings is not None and self.drifting:
            found.append(
                f"After {self.readings.sweeps} sweeps the chains still remember their start, as happens when "
                "the field predicts the responses almost perfectly. Fix a variance, or simplify the model."
            )
        return found
