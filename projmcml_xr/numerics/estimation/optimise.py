"""Maximising a function of a few variables from its gradient and a matrix like its curvature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..rows import Array

# The first and the longest step in any variable. On the log scale they are factors of 2.7 and 7.4.
FIRST_RADIUS, LONGEST_RADIUS = 1.0, 2.0
# The first step of a cautious search, which grows only after gaining nearly all that it promised.
CAUTIOUS_RADIUS, WELL_FORESEEN = 0.4, 0.9
# It learns the curvature only from steps shorter than this, along which a ridge is nearly straight.
CAUTIOUS_SECANT = 0.8 * CAUTIOUS_RADIUS
# A step that loses is tried again at a third of its length, this many times.
RETREATS = 6
# A last step shorter than this is taken on trust.
TRUSTED_STEP = 0.1
# The gradients along this many earlier steps correct the curvature.
SECANTS = 3
# A secant may lower the curvature along its step to this share, and no further (Powell's damping).
LEAST_SECANT = 0.2
# The secants have misled if, where they would stop, the function's own curvature promises so many tolerances.
MISLED = 30
# Anderson's method remembers this many steps.
ANDERSON_DEPTH = 4
# Differences of the score step this many standard errors, but at most this far. Shorter steps would measure
# the bumps of a truncated likelihood, and longer ones its third derivatives.
DIFFERENCE_ERRORS, LONGEST_DIFFERENCE = 0.3, 0.1


@dataclass(frozen=True)
class Evaluation:
    """A function's value, a way to get its gradient and curvature there, and its caller's own result."""

    value: float
    derivatives: Callable[[], tuple[Array, Array]]
    result: Any = None


@dataclass(frozen=True)
class Optimum:
    """Where a maximisation ended.

    Attributes
    ----------
    x, value
        After a last short step that was not evaluated.
    result
        That of the last evaluation that gained.
    path : list of (x, value)
        The start and each step taken.
    curvature : (d, d)
        The matrix last used for minus the Hessian.
    promised : float
        What a further step promised to gain, which is below the tolerance if it converged.
    """

    x: Array
    value: float
    result: Any
    path: list[tuple[Array, float]]
    curvature: Array
    promised: float


def maximise(
    function: Callable[[Array, Any], Evaluation],
    x: Array,
    bounds: Array,
    variances: Array,
    tolerance: float = 1e-4,
    iterations: int = 60,
    cautious: bool = False,
) -> Optimum:
    """Maximise within `bounds` (d, 2), by a trust-region Newton method (Nocedal and Wright 2006, chapter 4).

    1. The function's own curvature, usually the average information, is corrected by BFGS updates from the
       last few steps. A step that loses discards them.
    2. Variables that press on a bound are held, and the rest take Newton's step, damped to fit the region.
    3. The region shrinks until a step gains, and grows after one that gains half of what it promised.

    The function is also given the result of the best evaluation so far, to start from.
    It stops when a step promises less than `tolerance`. The mask `variances` marks log variances: near zero
    the likelihood is flat in them, so one that is still rising fast goes on, however little it gains.

    It is `cautious` where the function's own curvature is nearly right, and each evaluation is costly. It
    then takes short steps, and updates only from the shortest, since ridges curve and a long step along one
    falls off it.
    """
    x, radius = np.clip(x, *bounds.T), CAUTIOUS_RADIUS if cautious else FIRST_RADIUS
    here, curvature, promised = function(x, None), np.empty((0, 0)), 0.0
    path = [(x, here.value)]
    secants: list[tuple[Array, Array]] = []
    before = None
    for _ in range(iterations if len(x) else 0):
        gradient, own = here.derivatives()
        if before is not None and not (cautious and np.abs(x - before[0]).max() > CAUTIOUS_SECANT):
            secants.append((x - before[0], before[1] - gradient))
        loose = loose_variables(x, gradient, bounds)
        for retreat in range(RETREATS):
            curvature = corrected(own, secants[-SECANTS:])
            step, promised = step_within(gradient, curvature, loose, radius)
            if secants and promised < tolerance:
                plain = step_within(gradient, corrected(own, []), loose, radius)
                if plain[1] > MISLED * tolerance and not retreat:
                    secants, (step, promised) = [], plain
            trial = np.clip(x + step, *bounds.T)
            escaping = not retreat and np.any((trial - x)[variances] > FIRST_RADIUS / 3)
            if not promised >= tolerance and not escaping:
                trusted = np.abs(step).max() < TRUSTED_STEP
                return Optimum(
                    trial if trusted else x,
                    here.value + promised * trusted,
                    here.result,
                    path,
                    curvature,
                    promised,
                )
            try:
                there = function(trial, here.result)
            except np.linalg.LinAlgError:  # a step to where nothing can be factorised has lost
                there = Evaluation(-np.inf, here.derivatives)
            if there.value > here.value:
                break
            if not secants:
                radius = np.abs(step).max() / 3
            secants = []
        else:
            break
        if there.value - here.value > promised * (WELL_FORESEEN if cautious else 0.5):
            radius = min(2 * radius, LONGEST_RADIUS)
        before, x, here = (x, gradient), trial, there
        path.append((x, here.value))
    return Optimum(x, here.value, here.result, path, curvature, promised)


def corrected(curvature: Array, secants: list[tuple[Array, Array]]) -> Array:
    """The curvature made positive, and then made to agree with each step's fall in the gradient."""
    values, vectors = np.linalg.eigh(curvature)
    curvature = (vectors * np.abs(values)) @ vectors.T
    for step, fall in secants:
        expected = curvature @ step
        claimed, measured = step @ expected, step @ fall
        if not claimed > 1e-100:
            continue
        if measured < LEAST_SECANT * claimed:
            share = (1 - LEAST_SECANT) * claimed / (claimed - measured)
            fall, measured = share * fall + (1 - share) * expected, LEAST_SECANT * claimed
        curvature = curvature + np.outer(fall, fall) / measured - np.outer(expected, expected) / claimed
    return curvature


def loose_variables(x: Array, gradient: Array, bounds: Array) -> Array:
    """Which variables do not press on a bound."""
    return ~((x <= bounds[:, 0]) & (gradient < 0) | (x >= bounds[:, 1]) & (gradient > 0))


def step_within(gradient: Array, curvature: Array, loose: Array, radius: float) -> tuple[Array, float]:
    """Newton's step in the `loose` variables, damped to go no further than `radius`, and its promise."""
    values, vectors = np.linalg.eigh(curvature[np.ix_(loose, loose)])
    along, values, damping = vectors.T @ gradient[loose], np.maximum(values, 0), 1e-9
    while np.abs(part := vectors @ (along / (values + damping))).max(initial=0) > radius:
        damping = max(1.5 * damping, float(np.max(np.abs(along) / (2 * radius) - values)))
    step = np.zeros(len(gradient))
    step[loose] = part
    return step, float(step @ (gradient - curvature @ step / 2))


class Anderson:
    """Speeds up a fixed-point iteration x → f(x), from its last few steps (Walker and Ni 2011)."""

    def __init__(self, depth: int = ANDERSON_DEPTH) -> None:
        self._depth = depth
        self._images: list[Array] = []
        self._residuals: list[Array] = []

    def step(self, x: Array, image: Array, scale: Array) -> Array:
        """The combination of recent images whose residuals, times `scale`, most nearly cancel."""
        self._images = [*self._images[-self._depth :], image]
        self._residuals = [*self._residuals[-self._depth :], image - x]
        scaled = (np.array(self._residuals) * scale).reshape(len(self._residuals), -1)
        if len(scaled) > 1 and np.linalg.norm(scaled[-1]) > 2 * np.linalg.norm(scaled[-2]):
            # The history misled, so it is dropped and the step is damped.
            self._images, self._residuals = self._images[-1:], self._residuals[-1:]
            return (x + image) / 2
        shares = np.linalg.lstsq(np.diff(scaled, axis=0).T, scaled[-1], rcond=1e-4)[0]
        return image - np.tensordot(shares, np.diff(self._images, axis=0), axes=1)


def difference_steps(information: Array) -> Array:
    """Steps over which to difference the score, as the rows of a lower-triangular matrix.

    Variance and range lie on a narrow ridge, across which differences along the axes lose every digit, so the
    steps follow the ridge. Being triangular, the first moves only the first parameter, the cheapest to
    change.
    """
    values, vectors = np.linalg.eigh(information)
    tamed = (vectors * np.clip(np.abs(values), 1, 1e9)) @ vectors.T
    steps = np.tril(DIFFERENCE_ERRORS * np.linalg.inv(np.linalg.cholesky(tamed)))
    return steps / np.maximum(1, np.abs(steps).max(axis=1, initial=0) / LONGEST_DIFFERENCE)[:, None]
