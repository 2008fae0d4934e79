"""Markov chains: their steps, how well they mix, and how they are chosen, tuned and run.

Series have shape (steps, chains, ...).
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ..rows import Array
from ..running import Runner, generator

# Metropolis–Hastings steps, each a pure function of the chains' state and of random numbers.
#
# Chains run in lockstep along the first axis, so that every evaluation is a matrix product.


class Draws(NamedTuple):
    """Values of u, with ρ, its gradient in u, and its gradient in the coefficients c."""

    u: Array
    value: Array
    slope: Array
    gradient: Array

    def pick(self, index: Array | slice | int) -> "Draws":
        return Draws(*(each[index] for each in self))

    def flat(self) -> "Draws":
        """From (steps, chains, ...) to (draws, ...)."""
        return Draws(*(each.reshape(self.value.size, *each.shape[2:]) for each in self))

    @staticmethod
    def join(parts: Sequence["Draws"], axis: int = 0) -> "Draws":
        return Draws(*(np.concatenate(each, axis) for each in zip(*parts, strict=True)))

    def replaced(self, where: Array, other: "Draws") -> "Draws":
        """These draws, with the other's in the chains that `where` marks."""
        return Draws(*(np.where(where, new.T, old.T).T for old, new in zip(self, other, strict=True)))


# A path needs more leaps than this only between steep walls, where the longest leap is what fails.
UNEVEN_LEAPS = 8


def independent(log_weight: Array, proposed: Array, log_uniform: Array) -> Array:
    """Run chains through proposals that were weighed in advance, all in one pass.

    Returns the step, of `proposed` (steps, chains), whose proposal each chain holds; −1 is its start.
    """
    held, current = np.empty(proposed.shape, int), np.full(len(log_weight), -1)
    for step, (candidate, threshold) in enumerate(zip(proposed, log_uniform, strict=True)):
        accept = threshold < candidate - log_weight
        held[step] = current = np.where(accept, step, current)
        log_weight = np.where(accept, candidate, log_weight)
    return held


def hamiltonian(
    target: "Density", state: Draws, momentum: Array, log_uniform: Array, angle: Array, leaps: int
) -> tuple[Draws, Array]:
    """Rotate (u, momentum) through each chain's angle, and kick with the gradient of ρ on the way.

    The rotation is exact for the normal part, so the kicks are a quadrature of ρ's pull along it. At
    Lobatto's nodes, three leaps err a tenth as much as even ones do (Laskar and Robutel 2001).
    """

    def energy(draws: Draws, momentum: Array) -> Array:
        return np.sum(draws.u**2 + momentum**2, axis=1, dtype=float) / 2 - draws.value

    before, u, angle = energy(state, momentum), state.u.copy(), angle[:, None].astype(state.u.dtype)
    turns, kicks = _schedule(leaps)
    with np.errstate(all="ignore"):  # a diverging path ends in NaN, and is rejected
        momentum, work = momentum + kicks[0] * angle * state.slope, np.empty_like(u)
        for leap, (turn, kick) in enumerate(zip(turns, kicks[1:], strict=True), start=1):
            # A rotation is three shears, which need no copy.
            half, sine = np.tan(turn * angle / 2), np.sin(turn * angle)
            u += np.multiply(half, momentum, out=work)
            momentum -= np.multiply(sine, u, out=work)
            u += np.multiply(half, momentum, out=work)
            slope = target.kick(u) if leap < leaps else (proposal := target(u)).slope
            momentum += np.multiply(kick * angle, slope, out=work)
        accept = log_uniform < before - energy(proposal, momentum)
    return state.replaced(accept, proposal), accept


@functools.cache
def _schedule(leaps: int) -> tuple[list[float], list[float]]:
    """The shares of a path's angle for each turn, and for the kicks around them."""
    if leaps > UNEVEN_LEAPS:
        return [1 / leaps] * leaps, [0.5 / leaps, *[1 / leaps] * (leaps - 1), 0.5 / leaps]
    legendre = np.polynomial.Legendre.basis(leaps)
    nodes = np.r_[-1, legendre.deriv().roots(), 1]
    return (np.diff(nodes) / 2).tolist(), (1 / (leaps * (leaps + 1) * legendre(nodes) ** 2)).tolist()


def random_walk(
    log_density: Callable[[Array], Array], position: Array, value: Array, step: Array, log_uniform: Array
) -> tuple[Array, Array, Array]:
    """Park and Haran's algorithm 6: the new positions, their log densities, and which chains moved."""
    proposed = log_density(position + step)
    accept = log_uniform < proposed - value
    return position + accept[:, None] * step, np.where(accept, proposed, value), accept


def _halves(series: Array) -> Array:
    """Each chain as two, so that a drift shows as a disagreement."""
    half = len(series) // 2
    return np.concatenate([series[:half], series[-half:]], axis=1)


def _variances(halves: Array) -> tuple[Array, Array]:
    """The variance within chains, and that pooled with the variance between them."""
    within = halves.var(axis=0, ddof=1).mean(axis=0) + 1e-300
    return within, within * (1 - 1 / len(halves)) + halves.mean(axis=0).var(axis=0, ddof=1)


def split_rhat(series: Array) -> Array:
    """Gelman and Rubin's statistic on half chains."""
    within, pooled = _variances(_halves(series))
    return np.sqrt(np.minimum(pooled, 1e6 * within) / within)


def effective_size(series: Array) -> Array:
    """K / (1 + 2Σρ), summing autocorrelations by Geyer's initial monotone sequence. At most K."""
    halves = _halves(series)
    steps, (within, pooled) = len(halves), _variances(halves)
    power = np.abs(np.fft.rfft(halves - halves.mean(axis=0), 2 * steps, axis=0)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1), axis=0)[: steps - steps % 2] / (steps - 1)
    correlation = 1 - (within - covariance) / pooled
    pairs = np.minimum.accumulate(np.maximum(correlation[0::2] + correlation[1::2], 0), axis=0)
    return steps * halves.shape[1] / np.maximum(2 * pairs.sum(axis=0) - 1, 1)


def standard_error(series: Array) -> Array:
    """The Monte Carlo error of the mean, allowing for autocorrelation."""
    return series.std(axis=(0, 1)) / np.sqrt(effective_size(series))


def batch_means_error(series: Array) -> float:
    """The error of the mean of a (steps, chains) series, from batches of √steps draws."""
    length = int(np.sqrt(len(series)))
    means = series[: len(series) // length * length].reshape(-1, length, series.shape[1]).mean(axis=1)
    return float(means.std(ddof=1) / np.sqrt(means.size))


def log_mean_exp(logs: Array) -> float:
    return float(special.logsumexp(logs) - np.log(len(logs)))


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one. NaN, from an overflow, counts as no weight."""
    log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
    if not np.isfinite(log_weights.max()):
        return np.full(len(log_weights), 1 / len(log_weights))
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def efficiency(weights: Array) -> float:
    """The share of the draws that normalised importance weights leave in effect."""
    return float(1 / (len(weights) * np.sum(weights**2)))


def mean_weight(log_weights: Array) -> tuple[float, float]:
    """The log of the mean of independent importance weights, and its standard error."""
    spread = max(1 / efficiency(normalised(log_weights)) - 1, 0)
    return log_mean_exp(log_weights), float(np.sqrt(spread / len(log_weights)))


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
# The limits of a leap's mean angle. Two leaps would err twenty times as much as three.
LEAST_ANGLE, MOST_ANGLE = 0.02, 0.5
# Warming up aims at the first rate of rejection. It ends below the second, and at once below the third.
TARGET_REJECTION, TOLERATED_REJECTION, RARE_REJECTION = 0.17, 0.28, 0.1
# It takes at most so many batches, of so many steps.
WARM_BATCHES, WARM_STEPS = 15, 4


class Density(Protocol):
    """ρ, as chains see it."""

    @property
    def size(self) -> int:
        """The dimension of u."""

    @property
    def dtype(self) -> np.dtype | type:
        """The type in which Hamiltonian chains hold u."""

    @property
    def divisible(self) -> bool:
        """Whether chains are worth running as separate tasks, each with all the data."""

    @property
    def signature(self) -> tuple[object, ...]:
        """What tells this density from others."""

    def __call__(self, u: Array) -> Draws: ...

    def kick(self, u: Array) -> Array:
        """The gradient alone, for the inside of a path. Any function of u near that would do."""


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
    angle: float = MOST_ANGLE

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

    def burnt_in(
        self, density: Density, steps: int, runner: Runner, seed: int, *path: int
    ) -> tuple["Hamiltonian", float]:
        """After steps that do not count, with the share accepted.

        A chain that is stuck at a bad start would spoil the means and shorten the leaps of all. So it joins
        one that has moved.
        """
        sampler, _, accepted = self.run(density, steps, runner, seed, *path)
        if not (moved := sampler.last.value != self.last.value).any():
            return sampler, accepted
        own = np.arange(len(moved))
        joined = np.where(moved, own, np.resize(own[moved], len(own)))
        return replace(sampler, last=sampler.last.pick(joined)), accepted

    def warmed(self, density: Density, runner: Runner, seed: int, *path: int) -> "Hamiltonian":
        """Burn in, shortening the steps until about four paths in five are accepted."""
        sampler = self
        for batch in range(WARM_BATCHES):
            runner.report("warming up")
            sampler, accepted = sampler.burnt_in(density, WARM_STEPS, runner, seed, *path, batch)
            # Rejections grow with the square of the angle. A batch is short, so its advice is tempered.
            most = 1.5 if sampler.leaps > UNEVEN_LEAPS else 1.25
            change = np.clip(np.sqrt(TARGET_REJECTION / max(1 - accepted, 0.01)), 0.45, most)
            sampler = replace(sampler, angle=float(np.clip(sampler.angle * change, LEAST_ANGLE, MOST_ANGLE)))
            # Between walls, chains that have settled can take far longer leaps than they could at first.
            timid = 1 - accepted < RARE_REJECTION and sampler.leaps > UNEVEN_LEAPS
            if 1 - accepted < (TOLERATED_REJECTION if batch else RARE_REJECTION) and not timid:
                break
        return sampler


Sampler = Independent | Hamiltonian


def start(
    density: Density, choice: str, chains: int | None, runner: Runner, seed: int, *path: int
) -> Sampler:
    """Chains ready to sample, of the kind that a few draws from N(0, I) show to be the better."""
    rng = generator(seed, *path, 0)
    pilot = density(rng.standard_normal((PILOT, density.size), density.dtype))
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
    starts = density(pilot.u[best] * np.where(lost, 0.3, 1.0).astype(density.dtype)[:, None])
    return Hamiltonian(starts).warmed(density, runner, seed, *path, 1)


def _leaps(angle: float) -> int:
    return min(int(np.ceil(PATH_ANGLE / angle)), MOST_LEAPS)


def _run_group(
    start: tuple[Draws, Array], density: Density, angle: float, steps: int, path: tuple[int, ...]
) -> tuple[Draws, Array]:
    """Each chain has a random stream of its own, so the grouping does not matter."""
    state, chains = start
    streams = [generator(*path, int(chain)) for chain in chains]
    momenta = np.stack([rng.standard_normal((steps, density.size), state.u.dtype) for rng in streams], axis=1)
    uniforms = np.stack([1 - rng.random((2, steps)) for rng in streams], axis=2)
    leaps = _leaps(angle)
    kept, accepted = [], np.empty((steps, len(chains)))
    for step in range(steps):
        # A jittered length keeps a path from returning to where it began.
        angles = min(leaps * angle, PATH_ANGLE) * (0.75 + 0.5 * uniforms[0, step])
        state, accepted[step] = hamiltonian(
            density, state, momenta[step], np.log(uniforms[1, step]), angles, leaps
        )
        kept.append(state)
    return Draws(*map(np.stack, zip(*kept, strict=True))), accepted
