"""The covariances of pairs of nodes, whether or not their steps repeat."""

import numpy as np
import pytest

from projmcml_xr.numerics.bases.nodes import SiteBasis
from projmcml_xr.numerics.kernels import MaternKernel
from projmcml_xr.numerics.priors import pairs
from projmcml_xr.numerics.running import Runner
from projmcml_xr.numerics.sparse.vecchia import Conditioning


@pytest.mark.parametrize("scatter", [0, 0.3])
def test_each_pair_has_its_own_covariance(scatter, monkeypatch):
    monkeypatch.setattr(pairs, "RUNS_TO_A_TASK", 2)
    sites = np.indices((50, 60)).reshape(2, -1).T * [1.0, 0.5]
    sites += scatter * np.random.default_rng(0).random(sites.shape)
    pattern, kernel = Conditioning.of(sites, 10, Runner()).pattern, MaternKernel(1.5, ((1, 0.3), (0.3, 2)))
    found = pairs.Pairs(SiteBasis(None, sites, False), sites, pattern, isotropic=False)
    assert (found.kinds is None) == bool(scatter)
    expected = 2 * kernel.between(sites, sites, 1.0)[pattern.rows, pattern.columns]
    np.testing.assert_allclose(found.covariances([(2.0, kernel, 1.0)], Runner())[0], expected, atol=1e-12)
