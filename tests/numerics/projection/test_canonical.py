import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from projmcml_xr.numerics.projection.eigenvectors import canonical, probes, tie_bounds


def test_signs_and_rotations_within_ties_are_undone():
    rng = np.random.default_rng(0)
    values = np.array([5, 3 + 1e-12, 3, 3, 1, 1e-16, -1e-16])
    vectors = np.linalg.qr(rng.normal(size=(30, 7)))[0]
    turn = linalg.block_diag(*(-np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (1, 3, 1, 2)))
    chosen = canonical(values, vectors)
    assert_allclose(canonical(values, vectors @ turn), chosen, atol=1e-13)
    assert_allclose((chosen * values) @ chosen.T, (vectors * values) @ vectors.T, atol=1e-11)
    assert_allclose(canonical(values[:4], vectors[:, :4]), chosen[:, :4], atol=1e-13)


def test_small_distinct_values_are_not_ties():
    assert_array_equal(tie_bounds(np.array([1, 1, 1e-9, 1e-10])), [0, 2, 3, 4])


def test_a_probe_depends_on_its_column_alone():
    assert_array_equal(probes(11, 3, 5), probes(11, 0, 8)[:, 3:5])
