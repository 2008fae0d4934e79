"""The derivatives of a Matérn field's covariance, against finite differences."""

import numpy as np
import pytest

from projmcml_xr.numerics.kernels import MaternKernel
from projmcml_xr.numerics.priors.projected import ProjectedField
from projmcml_xr.numerics.priors.shapes import Shape
from projmcml_xr.numerics.projection.projections import Projection
from projmcml_xr.numerics.projection.sites import Box, SiteSummary
from projmcml_xr.numerics.rows import Rows
from projmcml_xr.numerics.running import InMemory, Runner
from projmcml_xr.numerics.terms.layers import persistent

REFERENCE, STEP = np.log(0.2), 1e-5
# Between knots, on both sides of the reference range.
RANGES = REFERENCE + np.array([-0.4, 0.07, 0.61])


def subspace(kind, nu):
    sites, ones = np.random.default_rng(0).random((80, 2)), np.ones(80)
    source = InMemory(Rows(ones, ones, ones, sites[:, :0], sites, np.arange(80), ones, sites[:, :0]))
    summary = SiteSummary.of(source, Box(sites.min(axis=0), sites.max(axis=0)), 80, False, 100)
    projection = Projection(source, summary, MaternKernel(nu), Runner(), careful=True)
    if kind == "full":
        return projection.full(REFERENCE)
    return projection.exact(30, REFERENCE).cut(30, 10 if kind == "truncated" else 30)


def assert_is_the_derivative(derivative, function, at, tolerance=1e-6):
    difference = (function(at + STEP) - function(at - STEP)) / (2 * STEP)
    np.testing.assert_allclose(derivative, difference, atol=tolerance * np.abs(difference).max())


@pytest.mark.parametrize("nu", [0.5, 1.0, np.inf])
@pytest.mark.parametrize("kind", ["full", "projected"])
def test_the_derivative_of_a_subspaces_covariance(kind, nu):
    found, runner = subspace(kind, nu), Runner()
    for at in RANGES:
        assert_is_the_derivative(
            found.covariance(at, runner, derivative=True), lambda x: found.covariance(x, runner), at
        )


def test_on_a_knot_the_derivative_is_that_from_above():
    found, runner = subspace("projected", 2.5), Runner()
    here, near, far = (found.covariance(REFERENCE + steps * STEP, runner) for steps in range(3))
    difference = (4 * near - 3 * here - far) / (2 * STEP)
    np.testing.assert_allclose(found.covariance(REFERENCE, runner, derivative=True), difference, atol=1e-6)


@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize("kind", ["full", "projected", "truncated"])
def test_the_derivative_of_the_fields_covariance(kind, nu):
    field = ProjectedField(subspace(kind, nu), shapes=(Shape(nu),), spacing=0.05, diameter=1.4, log_range=0)
    field = persistent(field).prior.anchored({"sigma2": 0, "phi": REFERENCE})
    assert field.subspace.truncated == (kind == "truncated")

    def covariance(log_range):
        root = field.root({"sigma2": 0, "phi": log_range})
        return root @ root.T

    for at in RANGES:
        assert_is_the_derivative(field.derivative({"sigma2": 0, "phi": at}, "phi"), covariance, at)
