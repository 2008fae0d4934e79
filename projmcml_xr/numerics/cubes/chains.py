"""Chains on the true posterior of a cube's coefficients, and what they add to the normal law's scores.

Each starts from a draw of the normal law. A sweep moves alternate times by Hamiltonian Monte Carlo, each
with its own pivot as the mass, and then the lasting terms together with a field that never changes. The
border stays at its mean. ρ is the rows' log densities less their quadratics.
"""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..families import Family
from ..rows import Array
from ..running import generator
from ..sparse.factor import Factor
from ..sparse.incomplete import Triangle
from .pivots import Pivots
from .sites import Predictors, collected, predictors
from .slabs import Quadratics, Slab, Time
from .system import FAMILY_STEP, System
from .terms import LANES, Precisions
from .vectors import Vectors

# Given a move from where the chains stand, and whether its value is needed: the log density and its gradient.
Density = Callable[[Array, bool], tuple[Array, Array]]

# A path is this long, a little under the quarter turn that would make a normal draw independent.
PATH = 1.3
# A leap starts at this times the fourth root of 1 / coefficients, at which most paths are accepted. It is
# shortened by the second factor, at most so many times, until the third share is.
LEAP, SHORTENING, SHORTENINGS, ACCEPTANCE = 1.4, 0.6, 6, 0.6


def _path(
    density: Density, root: Factor | Triangle, size: int, leap: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each chain's move, which is zero if it was refused, and the chance that it had."""
    dtype, count = root.panels.dtype, math.ceil(PATH / leap)
    leap = PATH / count * rng.uniform(0.85, 1.15)
    momentum, move = (
        rng.standard_normal((size, LANES), np.float32).astype(dtype),
        np.zeros((size, LANES), dtype),
    )
    with np.errstate(all="ignore"):
        value, gradient = density(move, True)
        before = value - np.einsum("ik,ik->k", momentum, momentum, dtype=float) / 2
        for index in range(count):
            momentum += root.gather(gradient) * (leap if index else leap / 2)
            move += root.spread(momentum) * leap
            value, gradient = density(move, index == count - 1)
        momentum += root.gather(gradient) * (leap / 2)
        after = value - np.einsum("ik,ik->k", momentum, momentum, dtype=float) / 2
        chance = np.nan_to_num(np.exp(np.minimum(after - before, 0)))
    return np.where(rng.random(LANES) < chance, move, 0), chance


def _tuned_path(
    density: Density, root: Factor | Triangle, size: int, leap: float, rng: np.random.Generator
) -> tuple[Array, float, float]:
    """The moves, their mean chance, and the leap. A `leap` of zero is tuned first, on other paths."""
    if not leap:
        leap = LEAP * size**-0.25
        for _ in range(SHORTENINGS):
            if _path(density, root, size, leap, rng)[1].mean() >= ACCEPTANCE:
                break
            leap *= SHORTENING
    move, chance = _path(density, root, size, leap, rng)
    return move, float(chance.mean()), leap


@dataclass(frozen=True)
class Target:
    """The true posterior, with the border at these coefficients."""

    family: Family
    centre: Array
    border: Array

    def of_rows(self, time: Time, shift: Array) -> Density:
        """Its rows, as a function of how η moves from its value at the centre plus this `shift`."""
        start = (time.offset + time.dense @ self.centre)[:, None] + shift

        def density(move: Array, valued: bool) -> tuple[Array, Array]:
            eta = start + move
            return time.loglik(self.family, eta) if valued else np.zeros(LANES), time.score(self.family, eta)

        return density

    def shifts(self, slab: Slab, changing: Array, lasting: Array) -> Iterator[Array]:
        """η less its value at the centre, time by time."""
        return predictors(slab, np.tile((self.border - self.centre)[:, None], LANES), changing, lasting)


@dataclass(frozen=True, eq=False)
class Chains:
    """`LANES` chains, which stand at the `state`.

    Attributes
    ----------
    leaps : (times + 1,)
        The length of a leap at each time and for the lasting terms; zero until it has been tuned.
    acceptance : (times + 1,)
        The chance that the last path had.
    """

    system: System
    target: Target
    state: Vectors
    leaps: Array
    acceptance: Array

    def swept(self, stream: tuple[int, ...]) -> "Chains":
        cube, chains = self.system.cube, self
        for parity in (0, 1):
            cube.runner.report("sampling")
            chains = chains._with_times_moved(parity, stream)
        return chains._with_lasting_moved((*stream, len(cube.parts.times))) if cube.parts.lasting else chains

    def _with_times_moved(self, parity: int, stream: tuple[int, ...]) -> "Chains":
        system, state, workers = self.system, self.state, self.system.cube.workers
        held = system.cube.slabs, system.pivots, system.priors.precisions
        where = state.slabs, state.lasting, *state.neighbours
        found = workers.each(_move_times, *held, *where, self.target, self.leaps, parity, stream)
        leaps, acceptance = self.leaps.copy(), self.acceptance.copy()
        for own in workers.fetch(workers.each(operator.getitem, found, 1)):
            for time, (chance, leap) in own.items():
                acceptance[time], leaps[time] = chance, leap
        state = replace(state, slabs=workers.each(operator.getitem, found, 0))
        return replace(self, state=state, leaps=leaps, acceptance=acceptance)

    def _with_lasting_moved(self, stream: tuple[int, ...]) -> "Chains":
        system, state, cube = self.system, self.state, self.system.cube
        workers, pulled = cube.workers, system.priors.times(state)
        pivot, *pulls = workers.fetch([system.lasting_pivot, pulled.summed, pulled.lasting])
        pull, held = np.vstack(pulls), (cube.slabs, state.slabs, state.lasting)

        def density(move: Array, valued: bool) -> tuple[Array, Array]:
            found = workers.each(_steady_density, *held, self.target, workers.send(move), valued)
            rows, pushed = workers.fetch([workers.total(found)])[0], pivot.priors_times(move)
            return rows[0] - np.sum(move * (pull + pushed / 2), axis=0), rows[1:] - pull - pushed

        move, chance, leap = _tuned_path(density, pivot.whole, len(pull), self.leaps[-1], generator(*stream))
        field, lasting = (workers.send(each) for each in np.vsplit(move, [cube.parts.width]))
        moved = workers.each(_added, state.slabs, field), workers.one(_added, state.lasting, lasting)
        leaps, acceptance = np.append(self.leaps[:-1], leap), np.append(self.acceptance[:-1], chance)
        return replace(self, state=Vectors(workers, *moved), leaps=leaps, acceptance=acceptance)

    def remainder(self) -> Array:
        """Each chain's ρ."""
        return self._sums()[0]

    def _sums(self) -> Array:
        cube, state = self.system.cube, self.state
        held = cube.slabs, self.system.sites.slabs, state.slabs, state.lasting
        return cube.workers.sum(cube.workers.each(_remainder_sums, *held, self.target))

    def corrections(self, names: list[str], families: list[Family]) -> tuple[Vectors, Array, Array]:
        """By Stein's identity, estimates of what the true posterior adds, whose noise vanishes with ρ.

        They are d = P⁻¹∇ρ for the mean; the gradient in the border, (b, LANES); and the scores, (k, LANES).
        Those are −d′·∂Q·(μ + a)/2 for the priors' parameters of these names. For each of the `families`, a
        step from the chains' own, they are the whole derivative of the log density.
        """
        system, state, cube = self.system, self.state, self.system.cube
        sides = collected(
            cube, system.dtype, _remainder_scores, system.sites.slabs, state.slabs, state.lasting, self.target
        )
        through = np.vstack([each.fitted.inner(sides) for each in system.loads])[1 : system.order]
        shift, mean = system.solve_roughly(sides).vectors, system.mean(self.target.border)
        del sides
        middle = mean.plus(state)
        scores = [-shift.dot(system.priors.times(middle, name)) / 2 for name in names]
        del middle
        for family in families:
            settled = Predictors(np.tile(self.target.border[:, None], LANES), mean.plus(shift))
            own = self.target.family, family, state.slabs, state.lasting, mean.slabs, mean.lasting
            found = cube.workers.each(_family_scores, cube.slabs, *own, *settled.arguments)
            scores.append(cube.workers.sum(found))
        return shift, self._sums()[1:] + through, np.reshape(scores, (-1, LANES))


def _added(part: Array, move: Array) -> Array:
    return part + move.astype(part.dtype)


def _move_times(
    slab: Slab,
    pivots: Pivots,
    precisions: Precisions,
    state: Array,
    lasting: Array,
    before: Array | None,
    after: Array | None,
    target: Target,
    leaps: Array,
    parity: int,
    stream: tuple[int, ...],
) -> tuple[Array, dict[int, tuple[float, float]]]:
    moved, found, times = state.copy(), {}, [before, *state, after]
    for step in range((parity - slab.first) % 2, len(state), 2):
        number, time = slab.first + step, slab.times[step]
        pull = precisions.times_slab(number, state[step : step + 1], times[step], times[step + 2])[0]
        shift = time.effects(state[step], lasting) + (time.dense @ (target.border - target.centre))[:, None]
        of_rows = target.of_rows(time, shift)
        density = partial(_time_density, slab, step, precisions, pull, of_rows)
        rng = generator(*stream, number)
        move, *found_here = _tuned_path(density, pivots.factors[step], len(pull), leaps[number], rng)
        moved[step] += move
        found[number] = found_here[0], found_here[1]
    return moved, found


def _time_density(
    slab: Slab, step: int, precisions: Precisions, pull: Array, of_rows: Density, move: Array, valued: bool
) -> tuple[Array, Array]:
    columns = slab.times[step].changing
    value, score = of_rows(columns @ move, valued)
    pushed = precisions.times_slab(slab.first + step, move[None].astype(pull.dtype, copy=False), None, None)[
        0
    ]
    if valued:
        value = value - np.einsum("ik,ik->k", move, pull + pushed / 2, dtype=float)
    pushed += pull
    return value, columns.T @ score - pushed


def _steady_density(
    slab: Slab, state: Array, lasting: Array, target: Target, move: Array, valued: bool
) -> Array:
    """The rows' log density, above its gradient in a field that never changes and in the lasting terms."""
    total, width = np.zeros((1 + len(move), LANES)), state.shape[1]
    with np.errstate(all="ignore"):
        for time, shift in zip(slab.times, target.shifts(slab, state, lasting), strict=True):
            value, score = target.of_rows(time, shift)(time.effects(move[:width], move[width:]), valued)
            total[0] += value
            total[1 : 1 + width] += (found := time.changing.T @ score)
            total[1 + width :] += found if time.lasting is time.changing else time.lasting.T @ score
    return total


def _remainders(
    slab: Slab, quadratics: Quadratics, state: Array, lasting: Array, target: Target, valued: bool
) -> Iterator[tuple[Array, Array]]:
    """By time, ρ but for the quadratics' `value`, and its derivative in each row's η."""
    by_time = zip(
        slab.times, target.shifts(slab, state, lasting), quadratics.pulls, quadratics.weights, strict=True
    )
    for time, shift, pull, weight in by_time:
        value, score = target.of_rows(time, shift)(np.zeros(1), valued)
        yield value - pull @ shift + weight @ shift**2 / 2, score - pull[:, None] + weight[:, None] * shift


def _remainder_scores(
    slab: Slab, quadratics: Quadratics, state: Array, lasting: Array, target: Target
) -> Iterator[Array]:
    return (score for _, score in _remainders(slab, quadratics, state, lasting, target, False))


def _remainder_sums(
    slab: Slab, quadratics: Quadratics, state: Array, lasting: Array, target: Target
) -> Array:
    """ρ, above its gradient in the border."""
    total = np.zeros((1 + len(target.border), LANES))
    total[0] -= quadratics.value
    by_time = _remainders(slab, quadratics, state, lasting, target, True)
    for time, (value, score) in zip(slab.times, by_time, strict=True):
        total[0] += value
        total[1:] += time.dense.T @ score
    return total


def _family_scores(
    slab: Slab,
    family: Family,
    other: Family,
    state: Array,
    lasting: Array,
    mean: Array,
    lasting_mean: Array,
    border: Array,
    settled: Array,
    lasting_settled: Array,
) -> Array:
    """The change in the log density, less its linear part about the `settled` points, whose mean is zero."""
    total = np.zeros(LANES)
    points = (state, lasting), (mean, lasting_mean), (settled, lasting_settled)
    for time, eta, middle, aim in zip(
        slab.times, *(predictors(slab, border, *each) for each in points), strict=True
    ):
        at, offset = middle[:, :1] + time.offset[:, None], time.offset[:, None]
        total += time.loglik(other, eta + offset) - time.loglik(family, eta + offset)
        total -= (time.score(other, at) - time.score(family, at))[:, 0] @ (eta - aim)
    return total / FAMILY_STEP
