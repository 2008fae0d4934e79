"""Normal draws by key."""

import numpy as np
import pytest
from scipy import stats

from projmcml_xr.numerics.noise import Noise

DRAWS = 1000


def drawn(count):
    total, keys = np.zeros((count, DRAWS), np.float32), np.arange(count, dtype=np.uint64)
    Noise.of(DRAWS, np.random.default_rng(0)).add(total, keys, np.ones(count, np.float32), 0)
    return total


def test_keys_have_uncorrelated_standard_normals():
    found = drawn(300)
    assert stats.kstest(found[:3].ravel(), "norm").pvalue > 1e-4
    correlations = np.corrcoef(found)[np.triu_indices(300, 1)]
    assert correlations.std() * np.sqrt(DRAWS) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("count", [30, 20_000])
def test_a_sum_over_more_keys_than_series_has_the_law_of_independent_ones(count):
    sums = drawn(count).sum(axis=0, dtype=float) / np.sqrt(count)
    assert sums.var() == pytest.approx(1, abs=4 * np.sqrt(2 / DRAWS))
    assert stats.kstest(sums, "norm").pvalue > 1e-4
