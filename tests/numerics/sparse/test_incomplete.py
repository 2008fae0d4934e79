"""The incomplete factor against dense algebra, and fits on it against those on the complete one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel
from projmcml_xr.numerics.running import Runner
from projmcml_xr.numerics.sparse.incomplete import Cascade, IncompleteFactor
from projmcml_xr.numerics.sparse.matrices import Symmetric
from projmcml_xr.numerics.sparse.vecchia import Conditioning

SIZE = 800


def system(weight, nu=0.5, neighbours=15):
    """A field's precision, plus that of rows with this mean weight."""
    rng = np.random.default_rng(0)
    sites = rng.random((SIZE, 2))
    conditioning = Conditioning.of(sites, neighbours, Runner())
    pattern = conditioning.pattern
    covariances = MaternKernel(nu).across((sites[pattern.rows] - sites[pattern.columns]).T, np.log(0.2))
    (rows,) = conditioning.rows(covariances[None], Runner())
    values = conditioning.product(rows, rows, Runner())
    values[pattern.diagonal] += weight * rng.exponential(size=SIZE)
    return Cascade.of(pattern, conditioning.sequence), Symmetric(pattern, values), conditioning.sequence


def test_it_is_exact_without_data():
    cascade, matrix, _ = system(0)
    factor, dense = IncompleteFactor.of(cascade, matrix, Runner()), matrix @ np.eye(SIZE)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-7)
    assert_allclose(factor.gather(dense @ factor.spread(np.eye(SIZE))), np.eye(SIZE), atol=1e-8)


@pytest.mark.parametrize(("nu", "neighbours"), [(0.5, 15), (2.5, 30)])
@pytest.mark.parametrize("weight", [0.2, 20])
def test_with_data_it_is_as_good_as_the_complete_factor(weight, nu, neighbours):
    cascade, matrix, _ = system(weight, nu, neighbours)
    factor, dense = IncompleteFactor.of(cascade, matrix, Runner()), matrix @ np.eye(SIZE)
    inverse, sides = np.linalg.inv(dense), np.random.default_rng(1).normal(size=(SIZE, 11)) * np.arange(11)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(dense)[1], abs=0.05)
    assert np.sqrt(np.mean((factor.inverse().diagonal / inverse.diagonal() - 1) ** 2)) < 0.01
    form, solved = factor.solve(sides)
    assert_allclose(form, sides.T @ inverse @ sides, rtol=1e-8, atol=1e-8)
    assert_allclose(solved, inverse @ sides, atol=1e-5 * np.abs(solved).max())
    assert_allclose(factor.single().spread(sides), factor.spread(sides), atol=1e-3)


def test_its_inverse_is_the_derivative_of_its_determinant():
    cascade, matrix, _ = system(2)
    change = np.random.default_rng(1).normal(size=len(matrix.pattern))
    above, below = (
        IncompleteFactor.of(
            cascade, Symmetric(matrix.pattern, matrix.values + step * change), Runner()
        ).log_det
        for step in (1e-6, -1e-6)
    )
    inverse = IncompleteFactor.of(cascade, matrix, Runner()).inverse()
    assert matrix.pattern.trace(inverse.values, change) == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_a_poor_one_is_not_given():
    _, matrix, sequence = system(0.2)
    assert IncompleteFactor.of(Cascade.of(matrix.pattern, sequence[::-1]), matrix, Runner()) is None


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_fit_does_not_show_which_factor_it_had(family, monkeypatch):
    ds = pm.simulate(2100, nu=0.5, phi=0.1, sigma2=2, family=family, seed=1)
    options = {"family": family, "spatial": pm.Matern("x", "y", nu=0.5), "fixed": {"phi": 0.1}, "seed": 1}
    options["control"] = pm.Control(projection="neighbours")
    with monkeypatch.context() as patch:
        patch.setattr("projmcml_xr.numerics.solvers.layout.Factor", None)
        found = pm.fit(ds, "z ~ x1 + x2", **options)
    monkeypatch.setattr(IncompleteFactor, "_is_accurate", lambda _: False)
    whole = pm.fit(ds, "z ~ x1 + x2", **options)
    ours, theirs = found.estimates.drop_sel(parameter="phi"), whole.estimates.drop_sel(parameter="phi")
    noise = np.hypot(ours.mc_error, theirs.mc_error)
    assert (abs(ours.estimate - theirs.estimate) < 0.02 * theirs.std_error + 4 * noise).all()
    assert_allclose(ours.std_error, theirs.std_error, rtol=0.02)
    errors = np.hypot(found.diagnostics.loglik_mc_error, whole.diagnostics.loglik_mc_error)
    assert abs(found.diagnostics.loglik - whole.diagnostics.loglik) < 0.05 + 4 * errors
