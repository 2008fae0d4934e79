"""A model on a given frame, and a point in its parameter space."""

from dataclasses import dataclass, replace

import numpy as np

from ..families import Family
from ..frames.frame import Prior
from ..rows import Array
from .blocks import Observation
from .passes import Passes

# Places in `Point.logs`, from the cheapest to change to the dearest. A lattice's variance is 1/τ.
VARIANCE, RANGE, NUGGET, DISPERSION = range(4)


@dataclass(frozen=True)
class Point:
    """Coefficients β of the whitened covariates, and the logarithms of the four positive parameters."""

    coefficients: Array
    logs: Array

    def with_log(self, index: int | Array, value: float | Array) -> "Point":
        logs = self.logs.copy()
        logs[index] = value
        return Point(self.coefficients, logs)


@dataclass(frozen=True)
class Model:
    """η = offset + Xβ + F·T(φ)·δ with δ ~ N(0, σ²I).

    Vectors over the free parameters, called ψ, run along `directions` and then over `free`.

    Attributes
    ----------
    directions : (p, p′)
        The orthonormal directions in which β may move; fewer than p when coefficients are fixed.
    free : (d,)
        Which of a point's `logs` may move.
    bounds : (4, 2)
        The limits of the `logs`.
    """

    passes: Passes
    prior: Prior
    family: Family
    directions: Array
    free: Array
    bounds: Array
    reml: bool = False
    joint: bool = False

    def observation(self, logs: Array) -> Observation:
        """The family and the nugget at these logs."""
        return Observation(
            self.family.at(float(np.exp(logs[DISPERSION]))), float(np.exp(logs[NUGGET])), self.joint
        )

    def holding(self, *indices: int) -> "Model":
        """The model with these of the `logs` kept where they are."""
        return replace(self, free=self.free[~np.isin(self.free, indices)])

    def displacement(self, start: Point, end: Point) -> Array:
        """The step in ψ from one point to another."""
        along = self.directions.T @ (end.coefficients - start.coefficients)
        return np.concatenate([along, end.logs[self.free] - start.logs[self.free]])

    def moved(self, point: Point, step: Array) -> Point:
        """The point a step in ψ away."""
        along, logs = np.split(step, [self.directions.shape[1]])
        moved = Point(point.coefficients + self.directions @ along, point.logs)
        return moved.with_log(self.free, point.logs[self.free] + logs)
