import numpy as np

from projmcml_xr.numerics.algebra import aligned, made_definite


def test_only_upward_bends_are_changed():
    np.testing.assert_allclose(made_definite(np.diag([4.0, -1e-6])), np.diag([4.0, 1e-6]), atol=1e-15)


def test_a_root_is_aligned_even_if_the_fast_svd_fails(monkeypatch):
    rng, failures = np.random.default_rng(0), []
    anchor = np.linalg.qr(rng.normal(size=(12, 5)))[0]
    turned = anchor @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    np.testing.assert_allclose(aligned(turned, anchor), anchor, atol=1e-13)

    def fail(matrix):
        failures.append(matrix)
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    np.testing.assert_allclose(aligned(turned, anchor), anchor, atol=1e-13)
    assert failures
