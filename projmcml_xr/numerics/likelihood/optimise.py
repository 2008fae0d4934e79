"""Newton's method in a few dimensions, with derivatives by finite differences."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..rows import Array


@dataclass(frozen=True)
class Stencil:
    """Steps for central differences, as the columns of an upper-triangular matrix.

    Variance and range lie on a narrow ridge, across which differences along the axes lose every digit. So the
    steps follow the ridge, each a fixed share of a standard error. Being triangular, the first moves only the
    first parameter, which is the cheapest to change.
    """

    steps: Array

    @staticmethod
    def small(size: int) -> "Stencil":
        """For when nothing is known of the curvature."""
        return Stencil(0.005 * np.eye(size))

    @staticmethod
    def suited_to(information: Array) -> "Stencil":
        """Steps of 0.3 standard errors, but of 0.1 at most."""
        values, vectors = np.linalg.eigh(information)
        steps = (
            0.3 * np.linalg.inv(np.linalg.cholesky((vectors * np.clip(abs(values), 1, 1e9)) @ vectors.T)).T
        )
        return Stencil(np.triu(steps) / np.maximum(1, 10 * np.abs(steps).max(axis=0, initial=0)))

    def points(self, x: Array) -> list[Array]:
        """Where `derivatives` will evaluate its function."""
        asked: list[Array] = []

        def note(point: Array) -> float:
            asked.append(point)
            return 0.0

        self.derivatives(note, x)
        return asked

    def gradient(self, function: Callable[[Array], Any], x: Array) -> Array:
        """First derivatives, along a new first axis if the function's values are arrays."""
        return self.natural(np.array([(function(x + s) - function(x - s)) / 2 for s in self.steps.T]))

    def natural(self, along_steps: Array) -> Array:
        """Derivatives along the axes from those along the steps, over the first axis."""
        return np.tensordot(np.linalg.inv(self.steps).T, along_steps, axes=1)

    def derivatives(self, function: Callable[[Array], Any], x: Array) -> tuple[Any, Array, Array]:
        """The value, gradient and Hessian, with the derivatives' axes first."""
        size, steps, value = len(x), self.steps.T, function(x)
        first, second = np.zeros((size, *np.shape(value))), np.zeros((size, size, *np.shape(value)))
        for i in range(size):
            up, down = function(x + steps[i]), function(x - steps[i])
            first[i], second[i, i] = (up - down) / 2, up + down - 2 * value
            for j in range(i):
                both = function(x + steps[i] + steps[j]) + function(x - steps[i] - steps[j]) - 2 * value
                second[i, j] = second[j, i] = (both - second[i, i] - second[j, j]) / 2
        return value, self.natural(first), self.natural(self.natural(second).swapaxes(0, 1))


@dataclass(frozen=True)
class Summit:
    """Where a climb ended, with the value and the information last measured."""

    x: Array
    value: float
    information: Array


def climb(
    function: Callable[[Array], float],
    x: Array,
    bounds: Array,
    information: Array | None = None,
    tolerance: float = 1e-4,
    iterations: int = 60,
) -> Summit:
    """Maximise within `bounds` (d, 2), until a step is expected to gain less than `tolerance`."""
    x, radius = np.clip(x, *bounds.T), 1.0
    if not len(x):
        return Summit(x, function(x), np.empty((0, 0)))
    for _ in range(iterations):
        stencil = Stencil.small(len(x)) if information is None else Stencil.suited_to(information)
        value, gradient, hessian = stencil.derivatives(function, x)
        information = -hessian
        loose = ~((x <= bounds[:, 0]) & (gradient < 0) | (x >= bounds[:, 1]) & (gradient > 0))
        for attempt in itertools.count():
            step = np.zeros(len(x))
            step[loose] = _step_within(gradient[loose], information[np.ix_(loose, loose)], radius)
            trial = np.clip(x + step, *bounds.T)
            expected = step @ (gradient - information @ step / 2)
            if expected < tolerance:
                return Summit(trial if np.abs(step).max() < 0.1 else x, value + expected, information)
            gained = function(trial) - value
            if gained > 0:
                break
            if attempt == 5 or expected < 20 * tolerance:
                return Summit(x, value, information)
            radius = np.abs(step).max() / 3
        x, value = trial, value + gained
        radius = min(2 * radius, 2.0) if gained > expected / 2 else radius
        if expected < 100 * tolerance and abs(gained - expected) < expected / 10:
            break  # the function is as good as quadratic here, so another step would gain nothing
    assert information is not None
    return Summit(x, value, information)


def made_definite(information: Array) -> Array:
    """The matrix with its eigenvalues made positive. Away from a maximum a curved ridge can bend upwards."""
    scale = np.sqrt(np.abs(information.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return (vectors * np.maximum(np.abs(values), 1e-14)) @ vectors.T * scale * scale[:, None]


def _step_within(gradient: Array, information: Array, radius: float) -> Array:
    """Newton's step, damped until it goes uphill and no further than `radius`."""
    values, vectors = np.linalg.eigh(information)
    along, values, damping = vectors.T @ gradient, np.maximum(values, 0), 1e-7
    while np.abs(step := vectors @ (along / (values + damping))).max(initial=0) > radius:
        damping = max(1.5 * damping, float(np.max(np.abs(along) / (2 * radius) - values)))
    return step
