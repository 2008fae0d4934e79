"""From a rough guess to the maximum of the quadratic expansion about its own mode: a start for the rest."""

from dataclasses import dataclass

import numpy as np

from ..frames.frame import NODE_STEP, PointFrame
from ..likelihood.expansion import Expansion
from ..likelihood.model import DISPERSION, NUGGET, RANGE, VARIANCE, Model, Point
from ..likelihood.optimise import Stencil
from ..rows import Array

# A log parameter with a standard error above this is not identified, and stays where the search left it.
FLAT = 4.0


@dataclass(frozen=True)
class State:
    """A point, an expansion near the mode of the field there, and the information on the free logs."""

    expansion: Expansion
    point: Point
    information: Array | None = None

    @property
    def model(self) -> Model:
        return self.expansion.model

    @property
    def loglik(self) -> float:
        return self.expansion.loglik(self.point)

    @property
    def mean_weight(self) -> float:
        return self.expansion.quadratic(self.point.logs).weight / self.model.passes.rows

    @property
    def explained(self) -> float:
        """The share of the field's variance that the rank keeps."""
        frame = self.model.prior.frame
        if not isinstance(frame, PointFrame):
            return frame.explained
        if frame.weights is None:
            return 1.0
        kept = np.sum(self.model.prior.root(self.point.logs[RANGE]) ** 2)
        return min(float(kept) / frame.rows, 1.0)

    @property
    def stencil(self) -> Stencil:
        known = self.information
        return Stencil.small(len(self.model.free)) if known is None else Stencil.suited_to(known)


def approach(expansion: Expansion, point: Point, tolerance: float) -> tuple[Expansion, bool]:
    """One Newton step of the centre towards the mode at `point`, and whether it was there already."""
    conditional = expansion.at(point.logs)
    step = conditional.mode(point.coefficients) - expansion.centre
    size = step @ conditional.quadratic.information @ step
    if size < tolerance:
        return expansion, True
    for _ in range(40):
        moved = Expansion(expansion.model, expansion.centre + step)
        # The step is too long if the likelihood falls short of the expansion by as much as its bend.
        shortfall = conditional.quadratic(moved.centre) - moved.quadratic(point.logs).value
        if shortfall < 0.4 * size + 0.1 and np.isfinite(moved.quadratic(point.logs).information).all():
            return moved, False
        shrink = 0.5 if shortfall < 20 * size else 0.15
        step, size = shrink * step, shrink**2 * size
    return expansion, True


def recentre(expansion: Expansion, point: Point, tolerance: float = 0.05) -> Expansion:
    """The expansion about the mode of the field at `point`."""
    for _ in range(60):
        expansion, arrived = approach(expansion, point, tolerance)
        if arrived:
            break
    return expansion


def settle(state: State, scan: bool = False, tolerance: float = 0.1) -> State:
    """Maximise the expansion and move its centre, in turn, until both rest (penalised quasi-likelihood)."""
    expansion, point, information = state.expansion, state.point, state.information
    model = state.model
    for _ in range(30):  # far from the mode, the expansion says nothing true of the variance parameters
        point = expansion.best_coefficients(point)[0]
        expansion, arrived = approach(expansion, point, max(model.prior.frame.rank, 2e-3 * model.passes.rows))
        if arrived:
            break
    scan = scan and RANGE in model.free
    if scan:
        point = _scan(expansion, point, 2 * NODE_STEP, 8.0)
    for _ in range(30):
        point, _, information = expansion.maximise(
            point, information=information, tolerance=4e-3, iterations=4
        )
        expansion, arrived = approach(expansion, point, tolerance)
        if arrived:
            break
    state = State(expansion, point, information)
    return _best_bump(state, tolerance) if scan and model.prior.truncated else state


def _best_bump(state: State, tolerance: float) -> State:
    """Look closely at the ranges nearby, as a truncated model can have several maxima."""
    point = _scan(state.expansion, state.point, NODE_STEP / 2, 4.0)
    if abs(point.logs[RANGE] - state.point.logs[RANGE]) < NODE_STEP / 3:
        return state
    other = settle(State(state.expansion, point, state.information), tolerance=tolerance)
    return other if other.loglik > state.loglik else state


def _scan(expansion: Expansion, point: Point, step: float, drop: float) -> Point:
    """The best range on a grid, walking out each way until the profile has fallen by `drop`."""
    frame, (low, high) = expansion.model.prior.frame, expansion.model.bounds[RANGE]
    assert isinstance(frame, PointFrame)
    profile = expansion.under(expansion.model.holding(RANGE, NUGGET, DISPERSION))
    # Where the variance is near zero the profile is flat, and a climb would not find its way back.
    revive = expansion.model.bounds[VARIANCE, 0] + 16 if VARIANCE in profile.model.free else -np.inf

    def best_at(start: Point, log_range: float) -> tuple[Point, float]:
        start = start.with_log(RANGE, log_range).with_log(VARIANCE, max(start.logs[VARIANCE], revive))
        return profile.maximise(start, tolerance=0.02)[:2]

    middle = frame.log_range + step * round((point.logs[RANGE] - frame.log_range) / step)
    best = first = best_at(point, middle)
    for direction in (-step, step):
        current = first
        while low <= current[0].logs[RANGE] + direction <= high and current[1] > best[1] - drop:
            current = best_at(current[0], current[0].logs[RANGE] + direction)
            best = current if current[1] > best[1] + 1e-6 else best
    return best[0]


def identified(state: State) -> State:
    """The state with those positive parameters held that lie on a bound or that the data cannot see."""
    model, point = state.model, state.point
    information = state.expansion.derivatives(point, state.stencil)[1]
    p = model.directions.shape[1]
    information = information[p:, p:] - information[p:, :p] @ np.linalg.solve(
        information[:p, :p], information[:p, p:]
    )
    logs, bounds = point.logs[model.free], model.bounds[model.free]
    kept = np.flatnonzero((logs > bounds[:, 0] + 1e-6) & (logs < bounds[:, 1] - 1e-6))
    while len(kept):
        values, vectors = np.linalg.eigh(information[np.ix_(kept, kept)])
        # Away from the expansion's own maximum a ridge may bend upwards, and that is not flatness.
        flattest = np.argmin(np.abs(values))
        if abs(values[flattest]) > FLAT**-2:
            break
        kept = np.delete(kept, np.argmax(np.abs(vectors[:, flattest])))
    held = np.delete(model.free, kept)
    if not len(held) and state.information is not None:
        return state  # with its stencil, whose points are now cached
    return State(state.expansion.under(model.holding(*held)), point, information[np.ix_(kept, kept)])
