"""log E[exp ρ(u)] for u ~ N(0, I): what turns the expansion's log-likelihood into the true one."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..rows import Array
from ..running import Runner, generator
from .chains import (
    Density,
    Draws,
    Hamiltonian,
    Independent,
    Sampler,
    log_ratio,
    mean_weight,
    standard_error,
)

# Neighbouring rungs of the ladder differ by this many standard deviations of the log ratio.
RUNG = 2.2
# Steps left out at the start of each rung.
BURN_IN = 5
MOST_RUNGS = 12
# Up to this dimension draws are cheap. The normal end then gets the first number of steps, not the second.
CHEAP_SIZE, NORMAL_STEPS = 1000, (150, 30)
# The inner rungs together take at most about this many leaps of the chains, but each at least this many
# steps.
LADDER_LEAPS, LEAST_STEPS = 2000, 25


def evidence(
    density: Density, sampler: Sampler, draws: Draws, runner: Runner, seed: int, *path: int
) -> tuple[float, float]:
    """The estimate and its Monte Carlo error, given posterior draws (steps, chains, ...).

    Even importance weights give it at once. Otherwise a ladder of tempered densities joins a normal to the
    posterior, and neighbours are compared by bridge sampling.
    """
    if isinstance(sampler, Independent):
        return mean_weight(sampler.proposed)
    shift, (steps, chains) = draws.slope.mean(axis=(0, 1)), draws.value.shape
    top = log_ratio(draws, shift)
    affordable = 1 + LADDER_LEAPS // (sampler.leaps * (BURN_IN + LEAST_STEPS))
    rungs = int(np.clip(np.ceil(top.std() / RUNG), 1, min(MOST_RUNGS, affordable)))
    cheap = density.size <= CHEAP_SIZE
    normal = generator(seed, *path, 0).standard_normal(
        (max(steps, NORMAL_STEPS[not cheap]) * chains, density.size)
    )
    ratios = [log_ratio(density(shift + normal), shift).reshape(-1, chains)]
    heats = np.linspace(0, 1, rungs + 1) ** 1.5  # the normal's tails are the hard end
    length = max(min(steps, LADDER_LEAPS // (rungs * sampler.leaps)) * cheap, LEAST_STEPS)
    for rung, heat in enumerate(heats[1:-1], start=1):
        runner.report("likelihood")
        tempered = Tempered(density, shift, heat)
        walker = Hamiltonian(tempered(sampler.last.u), sampler.angle)
        _, walked, _ = walker.run(tempered, BURN_IN + length, runner, seed, *path, rung)
        found = walked.pick(slice(BURN_IN, None))
        ratios.append((found.value - found.u @ shift) / heat + shift @ shift / 2)
    return bridge([*ratios, top], heats)


def bridge(ratios: list[Array], heats: Array) -> tuple[float, float]:
    """Bennett's estimator, summed along a ladder with densities ∝ base·exp(heat·ratio)."""
    total, influences = 0.0, [np.zeros(each.shape) for each in ratios]
    for rung, (lower, upper) in enumerate(itertools.pairwise(ratios)):
        gap, odds = heats[rung + 1] - heats[rung], np.log(upper.size / lower.size)
        lower, upper = np.maximum(gap * lower, -1e6) + odds, gap * upper + odds
        level = optimize.brentq(
            lambda x, low, high: special.expit(low - x).sum() - special.expit(x - high).sum(),
            min(lower.min(), upper.min()) - 40,
            max(lower.max(), upper.max()) + 40,
            args=(lower, upper),
        )
        rising, falling = special.expit(lower - level), special.expit(level - upper)
        influences[rung] += rising / max(rising.mean(), 1e-100)
        influences[rung + 1] -= falling / max(falling.mean(), 1e-100)
        total += level
    return total, float(np.sqrt(sum(standard_error(each) ** 2 for each in influences)))


@dataclass(frozen=True)
class Tempered:
    """N(u; shift, I) at no heat, and the posterior at a heat of one."""

    density: Density
    shift: Array
    heat: float

    @property
    def size(self) -> int:
        return self.density.size

    @property
    def dtype(self) -> np.dtype | type:
        return self.density.dtype

    @property
    def divisible(self) -> bool:
        return self.density.divisible

    @property
    def signature(self) -> tuple[object, ...]:
        return *self.density.signature, self.shift, self.heat

    def __call__(self, u: Array) -> Draws:
        draws, pull = self.density(u), (1 - self.heat) * self.shift
        return Draws(
            u, self.heat * draws.value + u @ pull, self.heat * draws.slope + pull, draws.gradient[:, :0]
        )

    def kick(self, u: Array) -> Array:
        kick = self.heat * self.density.kick(u)
        return kick + (1 - self.heat) * self.shift if self.shift.any() else kick
