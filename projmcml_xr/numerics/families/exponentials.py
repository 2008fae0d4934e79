"""expm1 and log1p for the inner loop of the draws.

NumPy vectorises these for AVX-512 alone, and elsewhere they take several times as long as exp and log. Both
take steps of shape (rows, draws).
"""

import functools
import math

import numpy as np
from numpy.lib.introspect import opt_func_info

from ..rows import Array

_TARGETS = opt_func_info("^expm1$", "float32").get("expm1", {})
VECTORISED = any("baseline" not in each["current"] for each in _TARGETS.values())
# Up to this size, these terms of the series are right to the last digit of float32.
SMALL, _TERMS = 0.35, [1 / math.factorial(power) for power in range(1, 8)]
# A row with a great weight has short steps, whose digits exp(x) − 1 would lose. It serves if each row's are
# this many times the root of the rounding error, so that three digits of x²/2 are left. A few draws show
# that.
LONG, JUDGED_DRAWS = 30.0, 6


def expm1(x: Array) -> Array:
    if VECTORISED:
        return np.expm1(x)
    if x.dtype == np.float32 and x.min(initial=0) > -SMALL and x.max(initial=0) < SMALL:
        result = x * _TERMS[-1]
        for term in _TERMS[-2::-1]:
            result += term
            result *= x
        return result
    lengths = functools.reduce(np.maximum, np.abs(x[..., :JUDGED_DRAWS]).T)
    if np.any((lengths > 0) & (lengths < LONG * np.sqrt(np.finfo(x.dtype).eps))):
        return np.expm1(x)
    result = np.exp(x)
    result -= 1
    return result


def log1p(x: Array) -> Array:
    """What rounding adds to 1 + x is taken off its logarithm again, to first order."""
    if VECTORISED or not np.ndim(x):
        return np.log1p(x)
    whole = x + 1
    added = whole - 1
    added -= x
    added /= whole
    return np.subtract(np.log(whole, out=whole), added, out=whole)
