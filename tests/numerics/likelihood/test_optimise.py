import numpy as np

from projmcml_xr.numerics.likelihood.optimise import Stencil, climb, made_definite

WIDE = np.array([[-10.0, 10.0]] * 2)


def ridge(x):
    """Narrow along x₀ = 5x₁, as variance and range are, with its top at (1, 0.2)."""
    across = x[0] - 5 * x[1]
    return -350 * (across + np.exp(-across) - 1) - 50 * (x[1] - 0.2) ** 2


def test_differences_along_a_ridge_keep_its_slight_curvature():
    information = 350 * np.outer([1, -5], [1, -5]) + np.diag([0, 100])
    hessian = Stencil.suited_to(information).derivatives(ridge, np.array([1, 0.2]))[2]
    np.testing.assert_allclose(np.linalg.inv(-hessian), np.linalg.inv(information), rtol=1e-3)


def test_the_climb_finds_the_top_from_afar():
    np.testing.assert_allclose(climb(ridge, np.array([-3.0, 0.5]), WIDE).x, [1, 0.2], atol=5e-3)


def test_the_climb_slides_along_a_bound():
    np.testing.assert_allclose(
        climb(ridge, np.zeros(2), np.array([[-10, 10], [-1, 0.1]])).x, [0.5, 0.1], atol=2e-3
    )


def test_only_upward_bends_are_changed():
    np.testing.assert_allclose(made_definite(np.diag([4.0, -1e-6])), np.diag([4.0, 1e-6]), atol=1e-15)
