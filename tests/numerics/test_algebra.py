import numpy as np

from projmcml_xr.numerics.algebra import made_definite


def test_only_upward_bends_are_changed():
    np.testing.assert_allclose(made_definite(np.diag([4.0, -1e-6])), np.diag([4.0, 1e-6]), atol=1e-15)
