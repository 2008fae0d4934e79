"""Each projection against the dense eigenvectors."""

import numpy as np
import pytest

from projmcml_xr.numerics.kernels import MaternKernel
from projmcml_xr.numerics.likelihood.columns import Columns
from projmcml_xr.numerics.likelihood.designs import DenseDesign
from projmcml_xr.numerics.priors.projected import ProjectedField
from projmcml_xr.numerics.priors.shapes import Shape
from projmcml_xr.numerics.projection.projections import Projection
from projmcml_xr.numerics.projection.sites import Box, SiteSummary
from projmcml_xr.numerics.rows import Rows
from projmcml_xr.numerics.running import InMemory, Runner
from projmcml_xr.numerics.terms.layers import persistent

RANK = 20


def rows_at(sites, covariates):
    n, ones = len(sites), np.ones(len(sites))
    return Rows(0 * ones, ones, 0 * ones, covariates, sites, np.arange(n), ones, sites[:, :0])


def projection(sites, nu, spherical=False):
    n = len(sites)
    source = InMemory(rows_at(sites, sites[:, :0]))
    summary = SiteSummary.of(source, Box(sites.min(axis=0), sites.max(axis=0)), n, spherical, 25_000)
    return Projection(source, summary, MaternKernel(nu), Runner(), careful=True)


def error(subspace, sites, log_range):
    """The distance of M·M′ from the best matrix of its rank, relative to the last eigenvalue kept."""
    columns = Columns(np.eye(0), (subspace.basis,))
    design, root = (
        columns.design(rows_at(sites, sites[:, :0])),
        persistent(
            ProjectedField(
                subspace, shapes=(Shape(subspace.kernel.nu),), spacing=0.01, diameter=1, log_range=0
            )
        ).prior.root({"sigma2": 0, "phi": log_range}),
    )
    basis = design.restore(design.times(columns.lift(root)))
    values, vectors = np.linalg.eigh(subspace.kernel.between(sites, sites, log_range))
    both = np.linalg.qr(np.hstack([basis, vectors[:, -RANK:]]))[0].T
    found, best = both @ basis, both @ vectors[:, -RANK:] * np.sqrt(values[-RANK:])
    return np.linalg.norm(found @ found.T - best @ best.T, 2) / values[-RANK]


@pytest.mark.parametrize("nu", [1.5, np.inf])
@pytest.mark.parametrize("kind", ["exact", "landmarks", "splines"])
def test_one_subspace_gives_the_eigenvectors_at_its_own_range_and_nearby(kind, nu):
    sites = np.random.default_rng(0).random((1300, 2)) * [1, 0.7]
    sites = np.vstack([sites, sites[:100]])
    subspace = getattr(projection(sites, nu), kind)(60, np.log(0.2)).cut(60, RANK)
    assert error(subspace, sites, np.log(0.2)) < 0.01
    assert error(subspace, sites, np.log(0.22)) < 0.1


def test_splines_on_a_sphere_across_the_date_line():
    longitude, latitude = np.radians([160, 40] + np.random.default_rng(0).random((900, 2)) * 40).T
    sites = 6371 * np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    subspace = projection(sites, 2.5, spherical=True).splines(60, np.log(900)).cut(60, RANK)
    assert error(subspace, sites, np.log(900)) < 0.01


@pytest.mark.parametrize("kind", ["splines", "exact"])
def test_a_tiled_design_computes_what_the_dense_one_does(kind):
    rng = np.random.default_rng(0)
    sites, covariates = rng.random((60, 2))[rng.integers(60, size=900)], rng.normal(size=(900, 2))
    basis = getattr(projection(sites, 2.5), kind)(10, -1.0).basis
    tiled = Columns(np.eye(2), (basis,)).design(rows_at(sites, covariates))
    dense = DenseDesign(tiled.restore(tiled.times(np.eye(tiled.size))))
    weights, steps = rng.random(900), rng.normal(size=(tiled.size, 5))
    np.testing.assert_allclose(dense.matrix[:, :2], covariates)
    np.testing.assert_allclose(dense.matrix[:, 2:].sum(axis=1), 1)
    np.testing.assert_allclose(tiled.collect(tiled.arrange(weights)), dense.collect(weights), atol=1e-10)
    np.testing.assert_allclose(tiled.restore(tiled.variances(steps)), dense.variances(steps))
    whole = dense.gram(weights)[0]
    parts = whole[:2, :2], whole[2:, :2], whole[2:, 2:]
    for found, expected in zip(tiled.gram(tiled.arrange(weights)), parts, strict=True):
        np.testing.assert_allclose(found @ np.eye(found.shape[1]), expected, atol=1e-10)

    def sweep(design):
        scale = design.arrange(weights)[:, None]
        return design.sweep(steps, lambda rows, draws, step: (scale[rows], step**2, np.sin(step)))

    for found, expected in zip(sweep(tiled), sweep(dense), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
