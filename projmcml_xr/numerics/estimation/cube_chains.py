"""What the true likelihood of a cube adds to its expansion's: to the score, the mean and the log-likelihood.

Each batch of chains starts afresh from draws of the normal law, so the batches are independent. A chain is
read halfway and at its end. If the two disagree it has not forgotten its start, and it is made twice as long.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..cubes.chains import Chains, Target
from ..cubes.terms import LANES
from ..cubes.vectors import Vectors
from ..rows import Array
from .approximation import Approximation
from .cube_search import expansion_of

# The trapezoid rule is out by about this share of its integrand's rise, if the slope doubles on the way.
TRAPEZOID_ERROR = 1 / 18


@dataclass(frozen=True, eq=False)
class Readings:
    """Of chains that each made so many `sweeps`.

    Attributes
    ----------
    scores : (2, chains, ψ)
        What they add to the expansion's score, halfway and at the end.
    remainders : (3, chains)
        ρ at the start, halfway and at the end.
    leaps, acceptance
        As for the last `Chains`.
    """

    sweeps: int
    scores: Array
    remainders: Array
    leaps: Array
    acceptance: Array

    def then(self, later: "Readings") -> "Readings":
        scores, remainders = (
            np.hstack([self.scores, later.scores]),
            np.hstack([self.remainders, later.remainders]),
        )
        return replace(later, scores=scores, remainders=remainders)

    @property
    def count(self) -> int:
        return self.scores.shape[1]

    def drift(self, covariance: Array) -> tuple[Array, Array]:
        """How far the estimates move between the two readings, and the noise of that."""
        moves = (self.scores[1] - self.scores[0]) @ covariance
        return moves.mean(axis=0), moves.std(axis=0, ddof=1) / np.sqrt(self.count)

    @property
    def evidence(self) -> tuple[float, float]:
        """log E[exp ρ] under the normal law, and its error.

        It is the integral of E[ρ] under that law times exp(s·ρ), from s = 0 to 1, which is nearly a straight
        line. The error has the noise, what the chains' second halves still changed, and the line's bend.
        """
        start, halfway, end = self.remainders
        noise = (start + end).std(ddof=1) / 2 / np.sqrt(self.count)
        errors = noise, (end - halfway).mean(), TRAPEZOID_ERROR * (end - start).mean()
        return float((start + end).mean() / 2), float(np.linalg.norm(errors))


class Batch:
    """`LANES` chains. After a reading, `shift` has each one's estimate of what the true mean adds."""

    shift: Vectors

    def __init__(self, at: Approximation, leaps: Array, stream: tuple[int, ...]) -> None:
        expansion, theta = expansion_of(at), at.psi.theta
        system, border = expansion.system(theta), expansion.border(at.psi)
        state = system.simulate((*stream, 0)).errors.plus(system.mean(border))
        self.chains = Chains(
            system, Target(expansion.family(theta), expansion.centre, border), state, leaps, leaps
        )
        self._at, self._stream, self._sweeps = at, stream, 0
        self._scores: list[Array] = []
        self._remainders = [self.chains.remainder()]

    def run_to(self, sweeps: int) -> Readings:
        while self._sweeps < sweeps:
            self._sweeps += 1
            self.chains = self.chains.swept((*self._stream, self._sweeps))
            if self._sweeps in (sweeps // 2, sweeps):
                self._read()
        remainders = np.array([self._remainders[0], *self._remainders[-2:]])
        return Readings(
            sweeps, np.array(self._scores[-2:]), remainders, self.chains.leaps, self.chains.acceptance
        )

    def _read(self) -> None:
        expansion, model, psi = expansion_of(self._at), self._at.model, self._at.psi
        names, p = np.array(model.names, object)[model.free], len(psi.beta)
        of_cube, of_rows = (
            np.isin(names, list(expansion.cube.parts.names)),
            np.isin(model.free, model.of_rows),
        )
        families = [expansion.family(psi.theta, place) for place in model.free[of_rows]]
        self.shift, gradient, own = self.chains.corrections(names[of_cube].tolist(), families)
        # The dense terms' mean moves too, and with it every score.
        conditional, still = expansion.at(psi.theta), np.zeros((LANES, model.rank))
        draws = conditional.flowing(still, gradient[p:].T)
        scores = conditional.prior_flow(psi.beta, names.tolist(), draws)
        for index in np.flatnonzero(of_cube):
            slope = expansion.quadratic_slope(psi.theta, model.free[index])
            scores[:, index] += conditional.data_flow(psi.beta, slope, draws)
        scores[:, of_cube] += own[: of_cube.sum()].T
        for index, whole in zip(np.flatnonzero(of_rows), own[of_cube.sum() :], strict=True):
            scores[:, index] = whole - expansion.quadratic_slope(psi.theta, model.free[index]).value
        along = gradient[:p].T + gradient[p:].T @ conditional.means[:, 1:]
        self._scores.append(np.hstack([along @ model.directions, scores]))
        self._remainders.append(self.chains.remainder())
