"""A cube's observed information, where the average information will not stand for it.

The average information holds the quadratics still. That is nearly right for counts, but for presences it can
be twice too great. So the score is differenced, on the first times alone if there are many, and the whole's
average information is corrected as theirs is. Along a ridge that the data hardly fixes, the two kinds differ
for any family, and by less than a few simulations can show.
"""

from dataclasses import replace

import numpy as np

from ..algebra import made_definite
from ..rows import Array
from .approximation import Approximation
from .cube_expansion import CubeExpansion
from .cube_search import MOST_UPDATES, expansion_of, moved, near_mode, settled, updated
from .expansion import profiled

# So many rows show that correction to a few percent. One of less than the second share is not worth finding.
TELLING_ROWS, NEGLIGIBLE = 2**14, 0.06
# Differences aim to move a working value this far, within these limits in standard errors and then in itself.
DIFFERENCE, DIFFERENCE_ERRORS, LONGEST_DIFFERENCE = 0.02, (0.5, 30.0), 0.2
# Over a difference, the quadratics go all but this share of their way.
LAG = 0.07
# The two kinds of information give standard errors that differ by about the share that such an error is on
# the working scale. Beyond this, differences along its axis take so many batches of simulations.
WEAK, WEAK_BATCHES = 0.2, 6


def information_at(at: Approximation, average: Array) -> Array:
    """That in ψ, given the `average` information."""
    model, p = at.model, at.model.moving
    if model.family.rescalable or not len(model.free):
        return average
    if (opening := expansion_of(at).cube.opening(TELLING_ROWS)) is model.cube:
        return _Differences(at).information(average)
    # β stays where it is, as some of its columns may be zero throughout those times.
    passes = replace(model.passes, rows=opening.rows)
    short = replace(model, cube=opening, passes=passes, directions=model.directions[:, :0], reml=False)
    centre = np.append(at.psi.beta, at.expansion.centre[len(at.psi.beta) :])
    early = settled(near_mode(Approximation(CubeExpansion(short, centre), at.psi)), at.psi)
    own = early.expansion.curvature(early.psi)
    carry = _root(profiled(average, p)) @ np.linalg.inv(_root(own))
    return average + np.pad(carry @ (_Differences(early).information(own) - own) @ carry.T, (p, 0))


def has_weak_axes(at: Approximation, information: Array) -> bool:
    """Whether it has any that are worth measuring. In a cube of many slabs that would double the work."""
    cube = expansion_of(at).cube
    values = np.linalg.eigvalsh(profiled(information, at.model.moving))
    return len(cube.firsts) <= 2 and bool(np.any(values < WEAK**-2))


def with_weak_axes_measured(at: Approximation, information: Array) -> Array:
    """By a block BFGS update, at the estimate itself, since a ridge's curvature changes fast beside it."""
    p, differences = at.model.moving, _Differences(at, WEAK_BATCHES)
    rough = made_definite(profiled(information, p))
    values, axes = np.linalg.eigh(rough)
    steps = _sized((axes / np.sqrt(values)).T[: max(np.count_nonzero(values < WEAK**-2), 1)])
    falls = np.array([differences.end(-each)[0] - differences.end(each)[0] for each in steps]) / 2
    measured, claimed = (steps @ falls.T + falls @ steps.T) / 2, steps @ rough
    if np.linalg.eigvalsh(measured)[0] <= 0:
        return information
    change = falls.T @ np.linalg.solve(measured, falls) - claimed.T @ np.linalg.solve(
        claimed @ steps.T, claimed
    )
    return information + np.pad(change, (p, 0))


def _root(matrix: Array) -> Array:
    """R with RR′ the matrix, which is symmetric but for the scale of its rows."""
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    values, axes = np.linalg.eigh(made_definite(matrix / scale / scale[:, None]))
    return scale[:, None] * (axes * np.sqrt(values)) @ axes.T


class _Differences:
    """Both ends of each take as many updates from the same quadratics, which so need not be settled."""

    def __init__(self, at: Approximation, batches: int = 1) -> None:
        self.at, self.batches, self.updates = at, batches, 0

    def information(self, average: Array) -> Array:
        """The variances together show the most of a correction, so they are tried first."""
        model, p = self.at.model, self.at.model.moving
        rough = made_definite(profiled(average, p))
        together = (
            np.isin(model.free, model.variances)
            if np.isin(model.variances, model.free).any()
            else rough[0] != 0
        )
        (step,) = _sized(together[None] / np.sqrt(together @ rough @ together + 1))
        first, (score, beta) = self.end(step), self.end(0 * step)
        ratio = step @ (score - first[0]) / (step @ rough @ step)
        if abs(ratio - 1) < NEGLIGIBLE and not np.isin(model.of_rows, model.free).any():
            return average
        steps = _sized(np.linalg.inv(np.linalg.cholesky(rough + np.eye(len(rough)))))
        ends = [self.end(each) for each in steps]
        theta = np.linalg.solve(steps, [score - each[0] for each in ends])
        ridge, own = np.linalg.solve(steps, [each[1] - beta for each in ends]), average[:p, :p]
        theta = (theta + theta.T) / 2
        return np.block([[own, -own @ ridge.T], [-ridge @ own, theta + ridge @ own @ ridge.T]])

    def end(self, step: Array) -> tuple[Array, Array]:
        """The score in θ, and β, a step away. The first finds how many updates the quadratics need."""
        model, p = self.at.model, self.at.model.moving
        at = Approximation(self.at.expansion.emptied(), model.moved(self.at.psi, np.pad(step, (p, 0))))
        moves: list[float] = []
        while not model.family.rescalable and len(moves) < (self.updates or MOST_UPDATES):
            at = updated(at, hasty=False)  # a solve that ended a step sooner would swamp the difference
            moves.append(moved(at))
            if not self.updates and moves[-1] < LAG**2 * moves[0]:
                break
        self.updates, psi = len(moves), expansion_of(at).with_best_beta(at.psi)
        expansion, score = expansion_of(at), at.expansion.score(psi)[p:]
        system, own = expansion.system(psi.theta), expansion.own_traces(psi.theta).mean(axis=0)
        for batch in range(1, self.batches):
            traces = expansion.traces(psi.theta, system.simulate((*system.stream, 2, batch)))
            score += (traces.mean(axis=0) - own) / (2 * self.batches)
        return score, model.directions.T @ psi.beta


def _sized(steps: Array) -> Array:
    """From rows of one standard error each."""
    longest = np.abs(steps).max(axis=1)
    lengths = np.minimum(np.clip(DIFFERENCE / longest, *DIFFERENCE_ERRORS), LONGEST_DIFFERENCE / longest)
    return steps * lengths[:, None]
