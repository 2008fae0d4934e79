"""Checks of the plain arguments that several public functions take."""

import secrets
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import DataError


def checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def checked_seed(seed: Any, default: int | None = None) -> int:
    """The seed, or else the default, or else a new one."""
    if seed is None:
        return secrets.randbits(63) if default is None else default
    return checked_count("seed", seed, 0)


def checked_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def checked_count(name: str, count: Any, least: int) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    return int(count)
