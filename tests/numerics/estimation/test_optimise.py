import numpy as np

from projmcml_xr.numerics.estimation.optimise import Evaluation, difference_steps, maximise

WIDE = np.array([[-10.0, 10.0]] * 2)
INFORMATION = 350 * np.outer([1, -5], [1, -5]) + np.diag([0, 100])


def ridge(x):
    """Narrow along x₀ = 5x₁, as variance and range are, with its top at (1, 0.2)."""
    across = x[0] - 5 * x[1]
    return -350 * (across + np.exp(-across) - 1) - 50 * (x[1] - 0.2) ** 2


def gradient(x):
    return -350 * (1 - np.exp(5 * x[1] - x[0])) * np.array([1, -5]) - [0, 100 * (x[1] - 0.2)]


def climb(start, bounds):
    """With the curvature at the top, which is only roughly right elsewhere, as an average information is."""

    def evaluate(x, _):
        return Evaluation(ridge(x), lambda: (gradient(x), INFORMATION))

    return maximise(evaluate, start, bounds, np.zeros(2, bool))


def test_differences_along_a_ridge_keep_its_slight_curvature():
    top, steps = np.array([1, 0.2]), difference_steps(INFORMATION)
    hessian = np.linalg.solve(2 * steps, [gradient(top + step) - gradient(top - step) for step in steps])
    np.testing.assert_allclose(np.linalg.inv(-hessian), np.linalg.inv(INFORMATION), rtol=1e-3)


def test_the_climb_finds_the_top_from_afar():
    np.testing.assert_allclose(climb(np.array([-3.0, 0.5]), WIDE).x, [1, 0.2], atol=5e-3)


def test_the_climb_slides_along_a_bound():
    np.testing.assert_allclose(climb(np.zeros(2), np.array([[-10, 10], [-1, 0.1]])).x, [0.5, 0.1], atol=2e-3)
