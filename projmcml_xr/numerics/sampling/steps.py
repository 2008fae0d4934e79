"""Metropolis–Hastings steps, each a pure function of the chains' state and of random numbers.

Chains run in lockstep along the first axis, so that every evaluation is a matrix product.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..rows import Array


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


Target = Callable[[Array], Draws]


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
    target: Target, state: Draws, momentum: Array, log_uniform: Array, angle: Array, leaps: int
) -> tuple[Draws, Array]:
    """Rotate (u, momentum), which is exact for the normal part, and kick with the gradient of ρ."""

    def energy(draws: Draws, momentum: Array) -> Array:
        return np.sum(draws.u**2 + momentum**2, axis=1) / 2 - draws.value

    before, proposal, angle = energy(state, momentum), state, angle[:, None]
    with np.errstate(all="ignore"):  # a diverging path ends in NaN, and is rejected
        for _ in range(leaps):
            u, momentum = proposal.u, momentum + angle / 2 * proposal.slope
            proposal = target(np.cos(angle) * u + np.sin(angle) * momentum)
            momentum = np.cos(angle) * momentum - np.sin(angle) * u + angle / 2 * proposal.slope
        accept = log_uniform < before - energy(proposal, momentum)
    return state.replaced(accept, proposal), accept


def random_walk(
    log_density: Callable[[Array], Array], position: Array, value: Array, step: Array, log_uniform: Array
) -> tuple[Array, Array, Array]:
    """Park and Haran's algorithm 6: the new positions, their log densities, and which chains moved."""
    proposed = log_density(position + step)
    accept = log_uniform < proposed - value
    return position + accept[:, None] * step, np.where(accept, proposed, value), accept
