"""Correlation as a function of distance."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import interpolate, special
from scipy.spatial.distance import cdist

from .rows import Array

# Entries evaluated at once: few enough that the temporaries stay in cache and need no fresh pages.
_CACHED = 2**14 - 64
_LOG_DISTANCES = np.linspace(-25.0, 8.0, 2**14)
# Exponents stop here, clear of subnormal numbers, which slow every later product a hundredfold.
_DEEPEST = 60.0
_FAINTEST = 1e-12
# The step in log ν of a central difference. Its error and that of the tables' rounding are both about 1e-9.
_SMOOTHNESS_STEP = 1e-4


class Kernel(Protocol):
    """A symmetric function of pairs of sites."""

    def between(self, first: Array, second: Array, log_range: float) -> Array:
        """Its values for two sets of sites, (n, k) and (l, k), as an (n, l) matrix."""

    def across(self, steps: Array, log_range: float) -> Array:
        """Its values for n pairs of sites, from the steps between them, (k, n)."""


@dataclass(frozen=True)
class MaternKernel:
    """ρ(d) = 2^(1−ν) x^ν K_ν(x) / Γ(ν) with x = √(2ν)·d, for d in units of the range.

    A `stretch` is the rows of a (k, k) matrix, by which sites are multiplied before they are measured.
    """

    nu: float
    stretch: tuple[tuple[float, ...], ...] | None = None

    def __call__(self, distance: Array) -> Array:
        if self.nu == np.inf:
            return _decay(distance**2 / 2)
        if self.nu not in (0.5, 1.5, 2.5):
            return np.where(distance > 0, _tabulated(_table(self.nu), distance), 1.0)
        # Fits spend most of their time here, so the arithmetic is in place.
        exponent = -math.sqrt(2 * self.nu) * distance
        np.maximum(exponent, -_DEEPEST, out=exponent)
        correlation = np.exp(exponent)
        if self.nu > 0.5:
            if self.nu == 2.5:
                bracket = exponent * (-1 / 3)
                bracket += 1
                exponent *= bracket
            correlation *= np.subtract(1, exponent, out=exponent)
        return correlation

    def derivative(self, distance: Array) -> Array:
        """The derivative of the correlation in the log range, which is −d·ρ′(d)."""
        if self.nu == np.inf:
            return distance**2 * _decay(distance**2 / 2)
        if self.nu not in (0.5, 1.5, 2.5):
            (cubic, square, linear, _), offset = _pieces(_table(self.nu), distance)
            return np.where(distance > 0, -((3 * cubic * offset + 2 * square) * offset + linear), 0.0)
        x = np.sqrt(2 * self.nu) * distance
        return _decay(x) * (x if self.nu == 0.5 else x * x if self.nu == 1.5 else x * x * (1 + x) * (1 / 3))

    def between(self, first: Array, second: Array, log_range: float) -> Array:
        """The correlations of two sets of sites, (n, k) and (l, k), as an (n, l) matrix."""
        return _pairwise(self, *self.placed(first, second, log_range), np.float64)

    def across(self, steps: Array, log_range: float) -> Array:
        return self(self.lengths(steps, log_range))

    def lengths(self, steps: Array, log_range: float) -> Array:
        """The d of steps (k, n)."""
        steps = steps if self.stretch is None else np.array(self.stretch).T @ steps
        return np.sqrt(np.einsum("kn,kn->n", steps, steps)) * math.exp(-log_range)

    def roughly_between(self, first: Array, second: Array, log_range: float) -> Array:
        """The same correlations in float32, free of the tiny ones whose products would be subnormal."""
        result = _pairwise(self, *self.placed(first, second, log_range), np.float32)
        return np.maximum(result, _FAINTEST, out=result)

    def placed(self, first: Array, second: Array, log_range: float) -> tuple[Array, Array]:
        """Both sets of sites, where their plain distances are the kernel's d."""
        origin, scale = second[0], np.exp(-log_range)
        first, second = (first - origin) * scale, (second - origin) * scale
        if self.stretch is None:
            return first, second
        return first @ np.array(self.stretch), second @ np.array(self.stretch)


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of isotropic Matérn correlations, whose ranges are these `multiples` of one."""

    stretch = None

    kernels: tuple[MaternKernel, ...]
    weights: tuple[float, ...]
    multiples: tuple[float, ...]

    def __call__(self, distance: Array) -> Array:
        total = np.zeros_like(distance)
        for kernel, weight, multiple in zip(self.kernels, self.weights, self.multiples, strict=True):
            total += weight * kernel(distance / multiple)
        return total

    def between(self, first: Array, second: Array, log_range: float) -> Array:
        """Unlike a call, this serves anisotropic kernels too."""
        total = np.zeros((len(first), len(second)))
        for kernel, weight, multiple in zip(self.kernels, self.weights, self.multiples, strict=True):
            total += weight * kernel.between(first, second, log_range + math.log(multiple))
        return total

    def across(self, steps: Array, log_range: float) -> Array:
        parts = zip(self.kernels, self.weights, np.log(self.multiples), strict=True)
        return np.add.reduce(
            [weight * kernel.across(steps, log_range + more) for kernel, weight, more in parts]
        )

    def placed(self, first: Array, second: Array, log_range: float) -> tuple[Array, Array]:
        return self.kernels[0].placed(first, second, log_range)


# The correlation of a field in space.
Correlation = MaternKernel | Mixture


def _pairwise(function: Callable[[Array], Array], first: Array, second: Array, dtype: type) -> Array:
    """A function of the distances between two sets of sites, a few rows at a time."""
    result: Array = np.empty((len(first), len(second)), dtype)
    for top in range(0, len(first), height := max(_CACHED // len(second), 1)):
        distances = cdist(first[top : top + height], second).astype(dtype, copy=False)
        result[top : top + height] = function(distances)
    return result


@dataclass(frozen=True)
class RangeDerivative:
    """The derivative of a kernel in log φ."""

    kernel: MaternKernel

    def between(self, first: Array, second: Array, log_range: float) -> Array:
        return _pairwise(self.kernel.derivative, *self.kernel.placed(first, second, log_range), np.float64)

    def across(self, steps: Array, log_range: float) -> Array:
        return self.kernel.derivative(self.kernel.lengths(steps, log_range))


@dataclass(frozen=True)
class SmoothnessDerivative:
    """The derivative of a kernel in log ν, by a central difference, since K_ν has none in closed form."""

    kernel: MaternKernel

    def between(self, first: Array, second: Array, log_range: float) -> Array:
        return _pairwise(self._at, *self.kernel.placed(first, second, log_range), np.float64)

    def across(self, steps: Array, log_range: float) -> Array:
        return self._at(self.kernel.lengths(steps, log_range))

    def _at(self, distance: Array) -> Array:
        return np.where(distance > 0, _tabulated(self._table, distance), 0.0)

    @functools.cached_property
    def _table(self) -> Array:
        below, above = (_table(self.kernel.nu * math.exp(side * _SMOOTHNESS_STEP)) for side in (-1, 1))
        return (above - below) / (2 * _SMOOTHNESS_STEP)


@dataclass(frozen=True, eq=False)
class StretchDerivative:
    """The derivative of a kernel as its stretch changes.

    A difference h between placed sites moves by h·`strain`, so log d grows by h·strain·h′ / d². That has the
    effect of shortening the log range by as much.
    """

    kernel: MaternKernel
    strain: Array

    def between(self, first: Array, second: Array, log_range: float) -> Array:
        result, height = np.empty((len(first), len(second))), max(_CACHED // len(second), 1)
        for top in range(0, len(first), height):
            pairs = zip(first[top : top + height].T, second.T, strict=True)
            steps = np.array([np.subtract.outer(*pair).ravel() for pair in pairs])
            result[top : top + height] = self.across(steps, log_range).reshape(-1, len(second))
        return result

    def across(self, steps: Array, log_range: float) -> Array:
        steps = (np.array(self.kernel.stretch).T * math.exp(-log_range)) @ steps
        square, growth = (np.einsum("kn,kn->n", steps, each) for each in (steps, self.strain @ steps))
        return -self.kernel.derivative(np.sqrt(square)) * growth / (square + 1e-300)


def _decay(x: Array) -> Array:
    exponent = np.maximum(-x, -_DEEPEST)
    return np.exp(exponent, out=exponent)


def _tabulated(table: Array, distance: Array) -> Array:
    """Cubic interpolation in log distance: good to 1e-11, and thirty times faster than Bessel functions."""
    (cubic, square, linear, constant), offset = _pieces(table, distance)
    return ((cubic * offset + square) * offset + linear) * offset + constant


def _pieces(table: Array, distance: Array) -> tuple[list[Array], Array]:
    """The coefficients of the cubic that covers each distance, and the place within it."""
    start, spacing = _LOG_DISTANCES[0], _LOG_DISTANCES[1] - _LOG_DISTANCES[0]
    offset = np.minimum(np.log(np.maximum(distance, np.exp(start))), _LOG_DISTANCES[-2]) - start
    index = (offset / spacing).astype(np.intp)
    offset -= index * spacing
    return [row.take(index) for row in table], offset


@functools.lru_cache(maxsize=8)
def _table(nu: float) -> Array:
    distance = np.exp(_LOG_DISTANCES)
    if nu <= 20:
        x = np.sqrt(2 * nu) * distance
        values = np.exp((1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x) * special.kve(nu, x)
    else:
        # K_ν overflows here. The same function is E[exp(−d²/2S)] with S ~ Gamma(ν, rate ν).
        log_scale = np.linspace(-14, 10, 97) / np.sqrt(nu)
        weights = special.softmax(nu * (log_scale - np.expm1(log_scale)))
        values = np.exp(-np.outer(distance**2 / 2, np.exp(-log_scale))) @ weights
    return interpolate.CubicSpline(_LOG_DISTANCES, np.maximum(values, 1e-26)).c
