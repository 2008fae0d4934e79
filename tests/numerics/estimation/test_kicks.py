"""Kicks far out on the flat side of a wall, where a path must be able to go on."""

import numpy as np
import pytest

from projmcml_xr.numerics.estimation.kicks import _Rows
from projmcml_xr.numerics.families import FAMILIES


@pytest.mark.parametrize(
    ("family", "link", "z", "side"),
    [
        ("binomial", "logit", 1, 1),
        ("binomial", "cloglog", 0, -1),
        ("binomial", "cloglog", 1, 1),
        ("beta_binomial", "logit", 0, -1),
        ("beta_binomial", "logit", 1, 1),
        ("tweedie", "log", 0, -1),
        ("zero_inflated_poisson", "log", 0, 1),
    ],
)
def test_a_flat_density_gives_no_kick_in_float32(family, link, z, side):
    step = side * np.linspace(40, 300, 27, dtype=np.float32)[None]
    rows = _Rows(None, *(np.full((1, 1), each, np.float32) for each in (z, 1, 1, 0, 0, 0)))
    with np.errstate(all="ignore"):
        slope = rows.pull(FAMILIES[family, link](), slice(None), slice(None), step).slope
    np.testing.assert_allclose(slope, 0, atol=1e-5)
