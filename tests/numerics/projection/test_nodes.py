"""The covariance of a grid's spline coefficients, against a least-squares fit that is written out."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from projmcml_xr.numerics.bases.grid import Chart
from projmcml_xr.numerics.bases.nodes import LAGS, POINTS, GridBasis
from projmcml_xr.numerics.kernels import MaternKernel

SPACING, LOG_RANGE, CELLS = 0.1, np.log(0.15), 12


@pytest.mark.parametrize("stretch", [None, ((1.0, 0.4), (-0.2, 0.8))])
@pytest.mark.parametrize("lag", [(0, 0), (1, 0), (2, 1), (2, -1), (-1, 3)])
def test_the_correction_gives_the_covariance_of_fitted_coefficients(stretch, lag):
    kernel, along = MaternKernel(0.5, stretch), np.arange(-CELLS * POINTS, CELLS * POINTS + 1) / POINTS
    splines = BSpline.design_matrix(along, np.arange(-CELLS - 3.0, CELLS + 4), 3).toarray()
    own = np.linalg.pinv(splines)[CELLS + 1]
    # Two coefficients weigh the field at a difference of places by the autocorrelation of their weights.
    weights, apart = np.convolve(own, own), np.arange(1 - len(own), len(own)) / POINTS
    steps = np.stack(np.meshgrid(apart + lag[0], apart + lag[1], indexing="ij"), -1).reshape(-1, 2)
    values = kernel.between(np.zeros((1, 2)), SPACING * steps, LOG_RANGE).reshape(len(apart), -1)
    expected = weights @ values @ weights - values[len(own) - 1, len(own) - 1]

    basis = GridBasis.over(None, (Chart(np.eye(2), 0.0), np.zeros(2), np.ones(2)), SPACING)
    found = basis.correction(kernel, LOG_RANGE, stretch is None)[LAGS + lag[0], LAGS + lag[1]]
    assert found == pytest.approx(expected, rel=1e-2)
