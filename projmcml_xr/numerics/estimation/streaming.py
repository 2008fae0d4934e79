"""Chains on so many coefficients that their draws cannot all be held.

Each draw is reduced at once to its score and a few sums. Only the first few hundred are kept, in float32, and
each batch goes to the journal as it ends.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..control import Control
from ..likelihood.blocks import Block
from ..rows import Array
from ..running import InMemory, Runner
from ..sampling import chains
from ..sampling.chains import Draws, Hamiltonian, Independent, standard_error
from ..sampling.evidence import Tempered
from .approximation import Approximation
from .driver import Trial
from .kicks import Kicks
from .remainder import Remainder, Scores, scale_control

# A task holds the draws of so many numbers at once. Independent proposals get more, as each run is a pass,
# and so many times more again if a pass must prepare its rows afresh.
HELD, STREAMED = {"hmc": 1e6, "independent": 2.5e6}, 4
# Independent chains run in so many tasks. Any more would leave each too few draws to solve for at once.
INDEPENDENT_GROUPS = 2
# The kept draws hold this many numbers, within these limits on their count.
KEPT_NUMBERS, KEPT_DRAWS = 2e7, (100, 400)
# A design with up to this many entries, about 50 MB, is brought together. Threads then share out the chains
# and not the rows, and so share the solves too.
GATHERED = 2**22
# Lobatto's rule in √heat, less its node at zero: the heats, and the weights of the means of ρ there.
_ROOTS = (1 + np.sqrt(3 / 7) * np.array([1.0, 0.0, -1.0])) / 2
HEATS, RUNG_WEIGHTS, TOP_WEIGHT = _ROOTS**2, _ROOTS * np.array([49, 64, 49]) / 90, 0.1
# Steps left out at the start of each rung, and the limits on those that count.
BURN_IN, RUNG_STEPS = 2, (5, 20)


def kept_draws(size: int) -> int:
    return int(np.clip(KEPT_NUMBERS // size, *KEPT_DRAWS))


@dataclass(frozen=True)
class Batch:
    """What some steps of the chains leave. Every array has the chains along its second axis.

    Attributes
    ----------
    last : (1, chains, m)
        Where the chains are.
    value, accepted, proposed : (steps, chains)
        ρ; the share accepted; and the log ratios of independent proposals.
    scores, leading : (steps, chains, ψ + 1) and (steps, chains, 2)
        `Scores.total` followed by the `scale_control`, and the first components of u.
    delta : (kept steps, chains, m)
    slope, reshaping : (1, groups, m) and (1, groups, r)
        The sum of ρ's gradients in u. Over the kept draws, the sum of (a − μ)·Σ∇ρ, whose mean is what the
        true variances have beyond the expansion's, by Stein's identity.
    """

    last: Array
    value: Array
    accepted: Array
    proposed: Array
    scores: Array
    leading: Array
    delta: Array
    slope: Array
    reshaping: Array

    @staticmethod
    def beside(batches: list["Batch"]) -> "Batch":
        return Batch(
            *(np.concatenate(each, 1) for each in zip(*(vars(b).values() for b in batches), strict=True))
        )

    def then(self, later: "Batch") -> "Batch":
        series = ("value", "accepted", "proposed", "scores", "leading", "delta")
        joined = {name: np.concatenate([getattr(self, name), getattr(later, name)]) for name in series}
        # A batch from a journal may have had its chains in other groups.
        sums = {
            name: np.hstack([getattr(self, name), getattr(later, name)]).sum(axis=1, keepdims=True)
            for name in ("slope", "reshaping")
        }
        return replace(later, **joined, **sums)


@dataclass(frozen=True)
class Stream:
    """Chains at the values of an approximation, which stand at `u`. With no `angle` they are independent."""

    at: Approximation
    u: Array
    angle: float
    shift: Array

    @staticmethod
    def start(at: Approximation, control: Control, before: "Stream | None", *path: int) -> "Stream":
        """Chains that are ready to sample. Hamiltonian ones go on from where those `before` stood."""
        passes = at.model.passes

        def work() -> tuple[Array, ...]:
            density, runner = _density(at), passes.runner.here()
            sampler: chains.Sampler
            if before is not None and before.angle and np.isfinite((held := density(before.u)).value).all():
                # A large model's steps are short, and leave the law of u all but unchanged.
                sampler = Hamiltonian(held, before.angle)
                sampler = sampler if at.model.large else sampler.warmed(density, runner, *path)
            else:
                sampler = chains.start(density, control.sampler, control.chains, runner, *path)
            return (
                sampler.last.u,
                np.array([getattr(sampler, "angle", 0.0)]),
                getattr(sampler, "shift", np.empty(0)),
            )

        passes.runner.report("warming up")
        u, angle, shift = passes.runner.remember((*_signature(at), control.sampler, path), work)
        return Stream(at, u, float(angle[0]), shift)

    def sampler(self, last: Any = None) -> chains.Sampler:
        return Hamiltonian(last, self.angle) if self.angle else Independent(last, self.shift, np.empty(0))

    def run(self, steps: int, kept: int, *path: int) -> tuple["Stream", Batch]:
        """Take so many steps, and keep the draws of the first `kept`."""
        runner = self.at.model.passes.runner

        def work() -> tuple[Array, ...]:
            density = _density(self.at, on_paths=bool(self.angle))
            count = max(len(self.u) // chains.GROUP, 1) if self.angle else INDEPENDENT_GROUPS
            groups = np.array_split(self.u, count if density.divisible else 1)
            parts = runner.here().each(self._walk, list(enumerate(groups)), density, steps, kept, path)
            return tuple(vars(Batch.beside(parts)).values())

        runner.report("sampling")
        batch = Batch(*runner.remember((*_signature(self.at), "draws", self.u, steps, kept, path), work))
        return replace(self, u=batch.last[0]), batch

    def _walk(
        self, group: tuple[int, Array], density: Remainder, steps: int, kept: int, path: tuple[int, ...]
    ) -> Batch:
        (number, u), total = group, None
        sampler = self.sampler(density(u))
        held = HELD[sampler.name] * (1 if self.angle or density.passes.held else STREAMED)
        length = max(int(held // u.size), 1)
        for done in range(0, steps, length):
            sampler, draws, accepted = sampler.run(
                density, min(length, steps - done), Runner(), *path, number, done
            )
            proposed = getattr(sampler, "proposed", draws.value.ravel())[-draws.value.size :]
            batch = self._reduced(draws, accepted, proposed, max(kept - done, 0))
            total = batch if total is None else total.then(batch)
        assert total is not None
        return total

    def _reduced(self, draws: Draws, accepted: float, proposed: Array, kept: int) -> Batch:
        (expansion, psi), shape, flat = (self.at.expansion, self.at.psi), draws.value.shape, draws.flat()
        flowing = expansion.flowing(psi, flat.u, flat.gradient)
        scores = Scores.of(expansion, psi, flowing).total
        # Where independent proposals serve, the scores have too little noise to be worth a control.
        control = scale_control(expansion, psi, flowing) if self.angle else np.zeros(len(scores))
        scores = np.column_stack([scores, control])
        apart, pulled = (each[: kept * shape[1]] for each in (flowing.apart, flowing.pulled))
        return Batch(
            draws.u[-1:].copy(),
            draws.value,
            np.full(shape, accepted),
            proposed.reshape(shape),
            scores.reshape(*shape, scores.shape[1]),
            draws.u[..., :2].copy(),
            expansion.at(psi.theta).delta(psi.beta, draws.u[:kept]).astype(np.float32),
            flat.slope.sum(axis=0, dtype=float)[None, None],
            np.einsum("ki,ki->i", apart, pulled, dtype=float)[None, None],
        )

    def evidence(self, batch: Batch, *path: int) -> tuple[float, float]:
        """log E[exp ρ] under N(0, I), and its Monte Carlo error.

        At this dimension neither importance weights nor bridges between a few tempered densities overlap. So
        it is ∫₀¹ E[ρ] d(heat), under the densities N(0, I)·exp(heat·ρ) (Gelman and Meng 1998). The mean is
        smooth in the heat, except near zero, and a rule in √heat needs no node there.
        """
        if not self.angle:
            return chains.mean_weight(batch.proposed.ravel())
        runner, steps = self.at.model.passes.runner, int(np.clip(len(batch.value) // 8, *RUNG_STEPS))

        def work(heat: float, u: Array, rung: int) -> tuple[Array, ...]:
            density, values = Tempered(_density(self.at), np.zeros(u.shape[1]), heat), []
            # A path's error grows with the heat, and at least with the fourth power of its leaps' angle.
            walker = Hamiltonian(density(u), self.angle / heat**0.25)
            walker = walker.burnt_in(density, BURN_IN, runner.here(), *path, rung, 0)[0]
            length = max(int(2 * HELD["hmc"] // u.size), 1)
            for done in range(0, steps, length):
                count = min(length, steps - done)
                walker, draws, _ = walker.run(density, count, runner.here(), *path, rung, BURN_IN + done)
                values.append(draws.value / heat)
            return walker.last.u, np.concatenate(values)

        u, series = self.u, [TOP_WEIGHT * batch.value]
        for rung, (heat, weight) in enumerate(zip(HEATS, RUNG_WEIGHTS, strict=True)):
            runner.report("likelihood")
            key = *_signature(self.at), u, steps, path, rung
            u, values = runner.remember(key, functools.partial(work, heat, u, rung))
            series.append(weight * values)
        return sum(each.mean() for each in series), float(np.linalg.norm([*map(standard_error, series)]))


class StreamedChains:
    """A `Stream` with the `batch` of all its steps so far, and its first draws if it is to `keep` any.

    The `information` is a function of the gradient that the draws show.
    """

    def __init__(
        self,
        at: Approximation,
        information: Callable[[Array], Array],
        path: tuple[int, int],
        previous: Stream | None,
        keep: bool,
        control: Control,
    ) -> None:
        self.stream = Stream.start(at, control, previous, *path, 0)
        self.sampler, self.width = self.stream.sampler(), len(self.stream.u)
        self._gradient, self._information, self._path = at.expansion.score(at.psi), information, path
        self._kept = math.ceil(kept_draws(at.model.rank) / self.width) if keep else 0
        self._done = 0

    def advance(self, steps: int) -> Trial:
        self.stream, fresh = self.stream.run(
            steps, max(self._kept - self._done, 0), *self._path, 1, self._done
        )
        self.batch: Batch = self.batch.then(fresh) if self._done else fresh
        self._done += steps
        batch, at = self.batch, self.stream.at
        totals = _controlled(batch.scores.reshape(batch.value.size, -1))
        draws, scores = (
            Draws(batch.leading, batch.value, batch.leading, batch.leading),
            Scores(totals, totals),
        )
        information = self._information(self._gradient + totals.mean(axis=0))
        return Trial(at, self._gradient, information, self.sampler, draws, scores, batch.accepted.mean())


def _controlled(scores: Array) -> Array:
    """The scores, less their regressions on the last column."""
    control = scores[:, -1] - scores[:, -1].mean()
    return scores[:, :-1] - np.outer(scores[:, -1], control @ scores[:, :-1] / (control @ control + 1e-300))


def _density(at: Approximation, on_paths: bool = True) -> Remainder:
    """ρ, with passes that keep no journal of their own. Only chains `on_paths` need its kicks."""
    density = Remainder.at(at.expansion, at.psi)
    passes = replace(density.passes, runner=Runner())
    if passes.product_cost > GATHERED and not at.model.matchable:
        return replace(density, passes=passes)
    blocks: list[Block] = passes.source.reduce(list)
    kicks = Kicks.of(at.expansion, at.psi, blocks) if on_paths and passes.kind is Block else None
    return replace(density, passes=replace(passes, source=InMemory(blocks)), kicks=kicks)


def _signature(at: Approximation) -> tuple[object, ...]:
    quadratic = at.expansion.quadratic(at.psi.theta)
    return *at.model.passes.signature, quadratic.score, at.psi.beta, at.psi.theta, at.model.free
