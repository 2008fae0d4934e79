"""Choosing, tuning and running the chains."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..rows import Array
from ..running import Runner, generator
from .mixing import normalised
from .steps import Draws, hamiltonian, independent

# The draws from N(0, I) that choose the sampler.
PILOT = 64
# Chains to a task. Fewer would spend their time reading the design rather than multiplying by it.
GROUP = 8
# Chains of each kind, unless the user says. Independent proposals need only enough for R-hat.
INDEPENDENT_CHAINS, HAMILTONIAN_CHAINS = 4, 16
# Independent proposals are chosen if the pilot's log weights have less than this variance and this range.
# About two in three are then accepted.
EVEN_VARIANCE, EVEN_RANGE = 0.4, 20
# A Hamiltonian path turns through about this angle, in at most this many leaps.
PATH_ANGLE, MOST_LEAPS = 1.5, 30
# The limits of one leap's angle. Warming up aims at the first rate of rejection, and ends below the second.
LEAST_ANGLE, MOST_ANGLE = 0.02, 0.75
TARGET_REJECTION, TOLERATED_REJECTION = 0.17, 0.28
# It takes at most so many batches, of so many steps.
WARM_BATCHES, WARM_STEPS = 15, 4


class Density(Protocol):
    """ρ, as chains see it."""

    @property
    def size(self) -> int:
        """The dimension of u."""

    @property
    def divisible(self) -> bool:
        """Whether chains are worth running as separate tasks, each with all the data."""

    @property
    def signature(self) -> tuple[Any, ...]:
        """What tells this density from others."""

    def __call__(self, u: Array) -> Draws: ...


def log_ratio(draws: Draws, shift: Array) -> Array:
    """log of N(u; 0, I)·exp(ρ) over N(u; shift, I)."""
    return np.nan_to_num(draws.value - draws.u @ shift + shift @ shift / 2, nan=-np.inf, neginf=-np.inf)


@dataclass(frozen=True)
class Independent:
    """Proposals from N(shift, I). They do not depend on the chains, so one pass weighs them all."""

    name = "independent"
    leaps = 1

    last: Draws
    shift: Array
    proposed: Array  # the log ratios of all proposals so far, which estimate the likelihood

    def run(
        self, density: Density, steps: int, runner: Runner, seed: int, *path: int
    ) -> tuple["Independent", Draws, float]:
        """The sampler after these steps, their draws (steps, chains, ...), and the share accepted."""
        rng, chains = generator(seed, *path), len(self.last.u)
        proposals = density(self.shift + rng.standard_normal((steps * chains, density.size)))
        ratios = log_ratio(proposals, self.shift)
        thresholds = -rng.standard_exponential((steps, chains))
        held = independent(log_ratio(self.last, self.shift), ratios.reshape(steps, chains), thresholds)
        draws = Draws.join([self.last, proposals]).pick((held + 1) * chains + np.arange(chains))
        moved = replace(self, last=draws.pick(-1), proposed=np.append(self.proposed, ratios))
        return moved, draws, float(np.mean(held == np.arange(steps)[:, None]))


@dataclass(frozen=True)
class Hamiltonian:
    """Paths of about a quarter turn, after which a normal u would be independent of its start."""

    name = "hmc"

    last: Draws
    angle: float = 0.5

    @property
    def leaps(self) -> int:
        """The evaluations of the density that one draw takes."""
        return _leaps(self.angle)

    def run(
        self, density: Density, steps: int, runner: Runner, seed: int, *path: int
    ) -> tuple["Hamiltonian", Draws, float]:
        """The sampler after these steps, their draws (steps, chains, ...), and the share accepted."""

        def work() -> tuple[Array, ...]:
            chains = np.arange(len(self.last.u))
            groups = np.array_split(chains, max(len(chains) // GROUP, 1) if density.divisible else 1)
            starts = [(self.last.pick(group), group) for group in groups]
            parts = runner.each(_run_group, starts, density, self.angle, steps, (seed, *path))
            return *Draws.join([draws for draws, _ in parts], axis=1), np.hstack([part[1] for part in parts])

        *draws, accepted = runner.remember(
            (*density.signature, self.last.u, self.angle, steps, seed, path), work
        )
        return replace(self, last=Draws(*draws).pick(-1)), Draws(*draws), float(accepted.mean())

    def warmed(self, density: Density, runner: Runner, seed: int, *path: int) -> "Hamiltonian":
        """Burn in, shortening the steps until about four paths in five are accepted."""
        sampler = self
        for batch in range(WARM_BATCHES):
            runner.report("warming up")
            sampler, _, accepted = sampler.run(density, WARM_STEPS, runner, seed, *path, batch)
            # Rejections grow with the square of the angle. A batch is short, so its advice is tempered.
            change = np.clip(np.sqrt(TARGET_REJECTION / max(1 - accepted, 0.01)), 0.45, 1.25)
            sampler = replace(sampler, angle=float(np.clip(sampler.angle * change, LEAST_ANGLE, MOST_ANGLE)))
            if batch >= 1 and 1 - accepted < TOLERATED_REJECTION:
                break
        return sampler


Sampler = Independent | Hamiltonian


def start(
    density: Density, choice: str, chains: int | None, runner: Runner, seed: int, *path: int
) -> Sampler:
    """Chains ready to sample, of the kind that a few draws from N(0, I) show to be the better."""
    rng = generator(seed, *path, 0)
    pilot = density(rng.standard_normal((PILOT, density.size)))
    finite = pilot.pick(np.isfinite(pilot.value) & np.isfinite(pilot.slope).all(axis=1))
    if choice != "hmc" and len(finite.u) > PILOT // 2:
        shift = finite.slope.mean(axis=0)  # E[u] = E[∇ρ], by Stein's identity
        ratios = log_ratio(finite, shift)
        even = len(finite.u) == PILOT and np.ptp(ratios) < EVEN_RANGE and ratios.var() < EVEN_VARIANCE
        if choice == "independent" or even:
            first = rng.choice(len(finite.u), chains or INDEPENDENT_CHAINS, p=normalised(finite.value))
            return Independent(finite.pick(first), shift, np.empty(0))
    best = np.resize(
        np.argsort(-np.nan_to_num(pilot.value, nan=-np.inf))[: PILOT // 2], chains or HAMILTONIAN_CHAINS
    )
    # A draw far up a wall of the likelihood would never move, so those start near the mode instead.
    lost = ~(pilot.value[best] > -10 - 0.05 * density.size)
    starts = density(pilot.u[best] * np.where(lost, 0.3, 1.0)[:, None])
    return Hamiltonian(starts).warmed(density, runner, seed, *path, 1)


def _leaps(angle: float) -> int:
    return min(round(PATH_ANGLE / angle), MOST_LEAPS)


def _run_group(
    start: tuple[Draws, Array], density: Density, angle: float, steps: int, path: tuple[int, ...]
) -> tuple[Draws, Array]:
    """Each chain has a random stream of its own, so the grouping does not matter."""
    state, chains = start
    streams = [generator(*path, int(chain)) for chain in chains]
    momenta = np.stack([rng.standard_normal((steps, density.size)) for rng in streams], axis=1)
    uniforms = np.stack([1 - rng.random((2, steps)) for rng in streams], axis=2)
    leaps = _leaps(angle)
    kept, accepted = [], np.empty((steps, len(chains)))
    for step in range(steps):
        # A jittered length keeps a path from returning to where it began.
        angles = angle * (0.75 + 0.5 * uniforms[0, step])
        state, accepted[step] = hamiltonian(
            density, state, momenta[step], np.log(uniforms[1, step]), angles, leaps
        )
        kept.append(state)
    return Draws(*map(np.stack, zip(*kept, strict=True))), accepted
