import numpy as np
import pytest
from scipy import special

from projmcml_xr.numerics.kernels import MaternKernel

DISTANCE = np.geomspace(1e-3, 20, 200)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 1.5, 2.5, 7.3, 25.0])
def test_the_kernel_is_the_bessel_formula(nu):
    x = np.sqrt(2 * nu) * DISTANCE
    expected = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(MaternKernel(nu)(DISTANCE), expected, atol=1e-10)
    assert MaternKernel(nu)(np.zeros(1)) == 1


def test_great_smoothness_tends_to_the_squared_exponential():
    limit = np.exp(-(DISTANCE**2) / 2)
    np.testing.assert_allclose(MaternKernel(np.inf)(DISTANCE), limit, atol=1e-15)
    np.testing.assert_allclose(MaternKernel(1e6)(DISTANCE), limit, atol=1e-6)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.0, 1.5, 2.5, 7.3, 25.0, np.inf])
def test_the_derivative_is_the_derivative_in_the_log_range(nu):
    kernel, distance, step = MaternKernel(nu), np.append(0, DISTANCE), 1e-4
    difference = (kernel(distance * np.exp(-step)) - kernel(distance * np.exp(step))) / (2 * step)
    np.testing.assert_allclose(kernel.derivative(distance), difference, atol=1e-7)
