"""What the true likelihood of a cube adds to its expansion's: to the score, the mean and the log-likelihood.

Each batch of chains starts afresh from draws of the normal law, so the batches are independent. A chain is
read halfway and at its end. If the two disagree it has not forgotten its start, and all are made longer.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..cubes.chains import Chains, Target
from ..cubes.terms import LANES
from ..cubes.vectors import Vectors
from ..rows import Array
from .approximation import Approximation
from .cube_search import expansion_of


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
        scores, remainders = np.hstack([self.scores, later.scores]), np.hstack([self.remainders, later.remainders])
        return replace(later, scores=scores, remainders=remainders)

    @property
    def count(self) -> int:
        return self.scores.shape[1]

    @property
    def series(self) -> Array:
        """Each chain's estimate, (chains, ψ)."""
        return self.scores.mean(axis=0)

    def drift(self, covariance: Array) -> tuple[Array, Array]:
        """How far the estimates move between the two readings, and the noise of that, in standard errors."""
        moves = (self.scores[1] - self.scores[0]) @ covariance / np.sqrt(covariance.diagonal())
        return np.abs(moves.mean(axis=0)), moves.std(axis=0, ddof=1) / np.sqrt(self.count)


def _started(at: Approximation, stream: tuple[int, ...], leaps: Array, power: float = 1.0) -> Chains:
    expansion, theta = expansion_of(at), at.psi.theta
    system, border = expansion.system(theta), expansion.border(at.psi)
    state = system.simulate((*stream, 0)).errors.plus(system.mean(border))
    return Chains(system, Target(expansion.family(theta), expansion.centre, border, power), state, leaps, leaps)


def run(at: Approximation, sweeps: int, leaps: Array, stream: tuple[int, ...]) -> tuple[Readings, Vectors, Vectors]:
    """One batch; where it ends; and in each lane an estimate of what the true mean has beyond the normal one."""
    chains, scores, shifts = _started(at, stream, leaps), [], []
    remainders = [chains.remainder()]
    for sweep in range(1, sweeps + 1):
        chains = chains.swept((*stream, sweep))
        if sweep in (sweeps // 2, sweeps):
            shift, score = _read(at, chains)
            shifts = [shift if not shifts else shift.plus(shifts[0]).mixed(np.eye(LANES) / 2)]
            scores.append(score)
            remainders.append(chains.remainder())
    readings = Readings(sweeps, np.array(scores), np.array(remainders), chains.leaps, chains.acceptance)
    return readings, chains.state, shifts[0]


def _read(at: Approximation, chains: Chains) -> tuple[Vectors, Array]:
    expansion, model, psi, p = expansion_of(at), at.model, at.psi, len(at.psi.beta)
    names = np.array(model.names, object)[model.free]
    of_cube, of_rows = np.isin(names, list(expansion.cube.parts.names)), np.isin(model.free, model.of_rows)
    families = [expansion.family(psi.theta, place) for place in model.free[of_rows]]
    shift, gradient, own = chains.corrections(names[of_cube].tolist(), families)
    # The dense terms' mean moves too, and with it every score.
    conditional, still = expansion.at(psi.theta), np.zeros((LANES, model.rank))
    scores = conditional.prior_flow(psi.beta, names.tolist(), still, gradient[p:].T)
    for index in np.flatnonzero(of_cube):
        slope = expansion.quadratic_slope(psi.theta, model.free[index])
        scores[:, index] += conditional.data_flow(psi.beta, slope, still, gradient[p:].T)
    scores[:, of_cube] += own[: of_cube.sum()].T
    for index, whole in zip(np.flatnonzero(of_rows), own[of_cube.sum() :], strict=True):
        scores[:, index] = whole - expansion.quadratic_slope(psi.theta, model.free[index]).value
    along = gradient[:p].T + gradient[p:].T @ conditional.means[:, 1:]
    return shift, np.hstack([along @ model.directions, scores])


def evidence(at: Approximation, readings: Readings, stream: tuple[int, ...]) -> tuple[float, float]:
    """log E[exp ρ] under the normal law, and its error.

    It is the integral over s of E[ρ] under that law times exp(s·ρ), by Simpson's rule. The error has the
    noise, what the chains' second halves still changed, and a tenth of what the rule adds to a straight line.
    """

    def work() -> tuple[Array]:
        chains, found = _started(at, stream, readings.leaps, 0.5), []
        for sweep in range(1, readings.sweeps + 1):
            chains = chains.swept((*stream, sweep))
            found.append(chains.remainder())
        return (np.array([found[len(found) // 2 - 1], found[-1]]),)

    (middle,) = expansion_of(at).system(at.psi.theta).remember("evidence", work, at.psi.beta, stream)
    start, halfway, end = readings.remainders
    ends, inner = (start + end) / 6, 4 * middle[1] / 6
    noise = ends.var(ddof=1) / len(ends) + inner.var(ddof=1) / len(inner)
    lag = (end - halfway).mean() / 6 + 4 * (middle[1] - middle[0]).mean() / 6
    level = float(ends.mean() + inner.mean())
    return level, float(np.sqrt(noise + lag**2 + ((level - 3 * ends.mean()) / 10) ** 2))
