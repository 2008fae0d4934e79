"""Each field's derivative is the derivative of the covariance that its root gives."""

import numpy as np
import pytest

from projmcml_xr.numerics.bases.projected import LookupBasis
from projmcml_xr.numerics.priors.projected import ProjectedField
from projmcml_xr.numerics.priors.shapes import Shape
from projmcml_xr.numerics.projection.subspace import Subspace
from projmcml_xr.numerics.terms.layers import persistent

STEP = 1e-4


def assert_derivatives_match_differences(subspace, shapes, theta):
    term = persistent(ProjectedField(subspace, shapes=shapes, spacing=0.05, diameter=1.4, log_range=-1)).prior

    def covariance(name, step):
        moved = theta | {name: theta[name] + step}
        root = term.root(moved)
        return root @ root.T * np.exp(term.log_variance(moved) - term.log_variance(theta))

    assert list(term.names) == list(theta)
    for name in term.shaping:
        difference = (covariance(name, STEP) - covariance(name, -STEP)) / (2 * STEP)
        assert np.abs(difference).max() > 1e-3
        np.testing.assert_allclose(
            term.derivative(theta, name), difference, atol=1e-5 * np.abs(difference).max()
        )


@pytest.mark.parametrize("rank", [None, 12, 6], ids=["full", "projected", "truncated"])
@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("nu", [None, 0.5])
def test_the_derivatives_in_range_smoothness_ratio_and_angle(rank, dimensions, nu):
    rng = np.random.default_rng(0)
    nodes, weights = (
        rng.random((40, dimensions)),
        np.linalg.qr(rng.normal(size=(40, 12)))[0] if rank else None,
    )
    shape = Shape(nu, np.linalg.qr(rng.normal(size=(dimensions, dimensions)))[0][:2])
    theta = {"sigma2": 0.0, "phi": -1.0} | ({} if nu else {"nu": 0.3}) | {"ratio": 0.8, "angle": 2.0}
    basis = LookupBasis(weights, nodes, False)
    subspace = Subspace(basis, shape.kernel(theta), nodes, weights, -1.0, np.ones(12), rank or 40, 40)
    assert_derivatives_match_differences(subspace, (shape,), theta)


def test_the_derivatives_of_a_sum_of_fields():
    nodes, shapes = np.random.default_rng(0).random((40, 2)), (Shape(2.5), Shape(0.5, None, "rough"))
    theta = {"sigma2": 0.3, "phi": -2.0, "sigma2[rough]": -0.5, "phi[rough]": -0.7}
    basis = LookupBasis(None, nodes, False)
    subspace = Subspace(basis, shapes[0].kernel(theta), nodes, None, -1.0, np.empty(0), 40, 40)
    assert_derivatives_match_differences(subspace, shapes, theta)
