"""A cube's true score at one trial value: chains correct it, and many simulations take out its noise."""

import hashlib
import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..control import Control
from ..cubes.posterior import Posterior, Shelves
from ..cubes.terms import LANES
from ..cubes.vectors import Vectors
from ..rows import Array
from .approximation import Approximation
from .cube_chains import Batch, Readings
from .cube_search import expansion_of, newton_step
from .newton import REACH
from .runaways import measurable

# The last step gains less than this many times Control's epsilon: by default, it is 1.4 standard errors.
LAST_GAIN = 2.0
# Draws and information are made again once a working value has moved this far.
STALE = 0.05
# Chains start with so many sweeps, which are doubled at most until the second number.
FIRST_SWEEPS, MOST_SWEEPS = 4, 64
# They have not forgotten their start if their two readings differ by this many times the noise.
DRIFTING = 3.0
# A sweep of a cube counts as so many of Control's draws.
DRAWS_TO_A_SWEEP = 10


class Trial:
    """It is finished only if its step is short, or it is the `last`. It shelves any draws to `keep`.

    Attributes
    ----------
    traces, log_dets : (simulations, d) and (simulations,)
        As the expansion gives them.
    readings : Readings or None
        None for a Gaussian response.
    """

    def __init__(
        self,
        at: Approximation,
        information: Array,
        control: Control,
        stream: tuple[int, ...],
        keep: bool,
        last: bool,
    ) -> None:
        self.at, self.expansion = at, expansion_of(at)
        self.system = self.expansion.system(at.psi.theta)
        self.information = information
        self.control, self.stream = control, stream
        self.keep, self.last, self.finished = keep, last, False
        self.traces, self.log_dets = self.expansion.own_traces(at.psi.theta), self.system.log_dets
        self.readings: Readings | None = None
        # The mean and its responses to the border fill so many batches of lanes, and the draws follow them.
        self._leading = math.ceil(self.system.order / LANES)
        self._batches = self._leading + math.ceil(control.wanted_ess / LANES) if keep else 0
        self._lasting: list[Array] = []
        self._shelves: Shelves | None = None

    def run(self, leaps: Array) -> None:
        key = *self.system.key, self.at.psi.beta, self.at.model.free, self.stream, self._batches
        remember = self.system.cube.runner.remember  # only a journal, whose store has the shelves too
        lasting, *readings = remember((*key, "chains"), partial(self._corrected, leaps))
        self._lasting = list(lasting)
        self.readings = Readings(readings[0].item(), *readings[1:]) if readings else None
        if self.far:
            return
        traces, log_dets = list[Array](), list[Array]()
        while not self.finished:
            found = remember((*key, len(traces)), partial(self._simulated, len(traces)))
            traces.append(found[0])
            log_dets.append(found[1])
            self._lasting += found[2:]
            self.traces, self.log_dets = np.vstack(traces), np.concatenate(log_dets)
            precise = (
                self.error(self.noise[0]) <= self._allowed_each or len(self.traces) >= self.control.max_draws
            )
            self.finished = precise and len(self._lasting) >= self._batches
            if precise and not (self.last or self.draws_suit_estimate):
                return

    # What it shows.

    @property
    def covariance(self) -> Array:
        return np.linalg.inv(self.information)

    @property
    def gradient(self) -> Array:
        found, own = self.expansion.score(self.at.psi), self.expansion.own_traces(self.at.psi.theta)
        found[self.at.model.moving :] += (self.traces.mean(axis=0) - own.mean(axis=0)) / 2
        return found if self.readings is None else found + self.readings.scores[-1].mean(axis=0)

    @property
    def noise(self) -> tuple[Array, Array]:
        """Roots of the covariance of the estimate's Monte Carlo error: the traces', and the chains'."""
        traces = np.pad(self.traces / 2, ((0, 0), (self.at.model.moving, 0)))
        chains = 0 * traces if self.readings is None else self.readings.scores[-1]
        return _error_of_mean(traces) @ self.covariance, _error_of_mean(chains) @ self.covariance

    def error(self, *roots: Array) -> float:
        """The largest, in standard errors."""
        return float(
            np.sqrt(np.sum(np.vstack(roots) ** 2, axis=0) / self.covariance.diagonal()).max(initial=0)
        )

    @property
    def far(self) -> bool:
        """Whether another round must follow, whatever more simulations would show."""
        root = np.vstack(self.noise)
        noise = np.sum(root * (root @ self.information)) / 2
        return not self.last and bool(self.step[1] > LAST_GAIN * self.control.epsilon + 2 * noise)

    @property
    def draws_suit_estimate(self) -> bool:
        """They are made at the trial value, so its step must be short on the working scale, or mere noise."""
        allowed = np.maximum(STALE, DRIFTING * np.linalg.norm(np.vstack(self.noise), axis=0))
        return not self.keep or bool(np.all((np.abs(self.step[0]) < allowed)[self.at.model.moving :]))

    @property
    def step(self) -> tuple[Array, float]:
        """Newton's, with its gain."""
        step, gain = newton_step(self.at, self.gradient, self.information, REACH)
        return measurable(self.expansion, self.at.psi.theta) @ step, gain

    @property
    def step_in_beta(self) -> Array:
        """Newton's in β alone, which is what the chains add to the expansion's best."""
        model, own = self.at.model, slice(self.at.model.moving)
        step = np.linalg.solve(self.information[own, own], self.gradient[own])
        return model.directions @ measurable(self.expansion, self.at.psi.theta)[own, own] @ step

    @property
    def drift(self) -> Array:
        """What the chains' second halves changed in the estimate, beyond their noise. As much may be left."""
        if self.readings is None:
            return np.zeros(len(self.covariance))
        move, noise = self.readings.drift(self.covariance)
        return np.sign(move) * np.sqrt(np.maximum(move**2 - noise**2, 0))

    @property
    def drifting(self) -> bool:
        if self.readings is None:
            return False
        move, noise = self.readings.drift(self.covariance)
        allowed = self.control.allowed_error * np.sqrt(self.covariance.diagonal())
        return bool(np.any(np.abs(move) > allowed + DRIFTING * noise))

    @property
    def posterior(self) -> Posterior | None:
        if not self.keep:
            return None
        draws = LANES * (self._batches - self._leading)
        exact = draws if self.readings is None else LANES
        return Posterior(
            self.shelves, np.hstack(self._lasting), self.expansion.border(self.at.psi), draws, exact
        )

    # The work.

    @property
    def _allowed_each(self) -> float:
        """The traces and any chains share the Monte Carlo error that is allowed."""
        return self.control.allowed_error / (1.0 if self.at.model.family.rescalable else math.sqrt(2))

    @property
    def shelves(self) -> Shelves:
        if self._shelves is None:
            name = hashlib.sha256(repr((self.system.key, self.at.psi.beta.tolist(), self.stream)).encode())
            self._shelves = Shelves.of(self.system.cube, name.hexdigest()[:16], LANES * self._batches)
        return self._shelves

    def _corrected(self, leaps: Array) -> tuple[Array, ...]:
        """Run any chains, and shelve the mean. Returns its lasting parts, and the readings' arrays."""
        ends = None if self.at.model.family.rescalable else self._chains(leaps)
        lasting = self._shelve_mean(ends) if self.keep and not self.far else []
        readings = () if self.readings is None else map(np.asarray, vars(self.readings).values())
        return np.array(lasting), *readings

    def _chains(self, leaps: Array) -> tuple[Vectors, Vectors]:
        """Where the last batch ends, and in every lane the mean of all their shifts."""
        allowed = self.control.max_draws / DRAWS_TO_A_SWEEP / LANES
        sweeps, number = FIRST_SWEEPS, 0
        earlier: tuple[Readings, Vectors] | None = None
        while True:
            batch = Batch(self.at, leaps, (*self.stream, 0, number))
            fresh = batch.run_to(sweeps)
            self.readings = fresh if earlier is None else earlier[0].then(fresh)
            while not self.far and self.drifting and 2 * sweeps <= min(MOST_SWEEPS, allowed):
                earlier, sweeps = None, 2 * sweeps
                self.readings = batch.run_to(sweeps)
            shift = batch.shift if earlier is None else batch.shift.plus(earlier[1])
            allowed, number, leaps = allowed - sweeps, number + 1, self.readings.leaps
            if self.far or self.error(self.noise[1]) <= self._allowed_each or allowed < sweeps:
                return batch.chains.state, shift.mixed(np.full((LANES, LANES), 1 / self.readings.count))
            earlier = self.readings, shift
            del batch

    def _shelve_mean(self, ends: tuple[Vectors, Vectors] | None) -> list[Array]:
        """With its responses to the border, and then any chains' ends as the first draws."""
        system, border = self.system, self.expansion.border(self.at.psi)
        weights = np.eye(system.order, self._leading * LANES)
        weights[1:, 0] = border - self.expansion.centre
        found = []
        for batch, own in enumerate(np.hsplit(weights, self._leading)):
            fields = system.combined(own)
            if ends is not None and not batch:
                fields = fields.plus(ends[1], np.eye(LANES)[0])
            found.append(self.shelves.put(fields, batch))
        if ends is not None:
            found.append(
                self.shelves.put(ends[0].plus(ends[1].plus(system.mean(border)), -1.0), self._leading)
            )
        return found

    def _simulated(self, number: int) -> tuple[Array, ...]:
        """One more batch's traces and determinants and, if it is shelved, its lasting part."""
        simulated, batch = self.system.simulate((*self.stream, 1, number)), len(self._lasting)
        found = (
            self.expansion.traces(self.at.psi.theta, simulated),
            self.system.rough_log_det - simulated.log_ratios,
        )
        return (*found, self.shelves.put(simulated.errors, batch)) if batch < self._batches else found

    def pinned(self) -> Approximation:
        """Without its factors, and standing for any values near its own."""
        return Approximation(replace(self.expansion.emptied(), pinned=self.at.psi.theta), self.at.psi)


def _error_of_mean(series: Array) -> Array:
    return (series - series.mean(axis=0)) / math.sqrt(len(series) * (len(series) - 1))
