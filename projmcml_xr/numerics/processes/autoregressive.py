"""A stationary field whose correlation falls by the factor ρ with each step."""

from functools import cached_property

import numpy as np

from ..parameters import Between, Boundary, Parameter, Theta, qualified
from ..rows import Array
from .base import Process

CORRELATION = "rho"
# The working value is searched this far beyond its start, where ρ^step is within 1e-4 of an end, and a climb
# begins within the second distance.
REACH, RESPONSIVE = 9.0, 3.0
# The search starts where the correlation is a half over the usual gap, or over this share of the whole span.
START_SPAN = 0.02

_ADVICE: dict[Boundary, str] = {
    "high": "{names} at its boundary of 1, with no interval: the field hardly changes over these times. The "
    "model without time, or with process='rw', fits about as well.",
    "low": "{names} at its lower boundary, with no interval: the field does not carry over from one time to "
    "the next. Consider process='iid'{persistent}.",
    "flat": "{names} not identified by this data, and treated as at a boundary, with no interval. Fix it, or "
    "use process='iid'{persistent}.",
}


class Autoregressive(Process):
    """K is ρ^lag. ρ can be negative only if the times are whole steps, and between them K is the real part.

    A stray then has the sign of the nearest whole step, which keeps the process Markov.
    """

    name, description = "ar1", "as an AR(1)"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        start = self._transform.working(0.5 ** (1 / max(self.usual_gap, START_SPAN * self.span)))
        responsive = -RESPONSIVE, start + RESPONSIVE
        name, limits = qualified(CORRELATION, self.field_name), (-REACH, start + REACH)
        return (Parameter(name, start, *limits, self._transform, advice=_ADVICE, responsive=responsive),)

    def covariance(self, theta: Theta, first: Array, second: Array) -> Array:
        rho = self._rho(theta)
        size = _power(abs(rho), np.abs(first - second))
        return size if rho >= 0 else size * self._signs(first, second)

    def derivative(self, theta: Theta, name: str, first: Array, second: Array) -> Array:
        rho, lag = self._rho(theta), np.abs(first - second)
        size = lag * _power(abs(rho), np.where(lag > 0, lag - 1, 0)) * self._transform.derivative(theta[name])
        return size if rho >= 0 else -size * self._signs(first, second)

    def decay(self, theta: Theta) -> float:
        return float(-np.log(max(abs(self._rho(theta)), 1e-300)))

    @cached_property
    def _transform(self) -> Between:
        return Between(-1.0 if self.regular or np.array_equal(self.times, np.round(self.times)) else 0.0, 1.0)

    def _rho(self, theta: Theta) -> float:
        return float(self._transform.natural(theta[self.names[0]]))

    def _signs(self, first: Array, second: Array) -> Array:
        """What a negative ρ multiplies |ρ|^lag by."""
        shifts = np.rint(self.times) - self.times
        own, other = (each + np.interp(each, self.times, shifts) for each in (first, second))
        return np.cos(np.pi * (own - other))


def _power(size: float, lag: Array) -> Array:
    # Subnormal numbers would slow every later product a hundredfold.
    return np.exp(np.maximum(lag * np.log(max(size, 1e-300)), -60.0))
