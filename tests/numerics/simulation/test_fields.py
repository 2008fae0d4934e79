import numpy as np
import pytest

from projmcml_xr.labelled.space.graphs import grid_adjacency
from projmcml_xr.numerics.kernels import MaternKernel
from projmcml_xr.numerics.simulation import GriddedField, Mixture, moran_field


@pytest.mark.parametrize("nu", [0.2, 0.5, 2.5, 40, np.inf])
def test_the_mixture_is_the_matern_correlation(nu):
    mixture, distance = Mixture.of(nu, 0.3), np.geomspace(1e-4, 3, 50)
    np.testing.assert_allclose(
        mixture.weights @ mixture.terms(distance), MaternKernel(nu)(distance / 0.3), atol=1e-6
    )


@pytest.mark.parametrize(("nu", "phi"), [(2.5, 0.05), (0.3, 0.2), (0.5, 5.0)])
def test_gridded_fields_have_the_matern_covariance(nu, phi):
    rng, mixture, count = np.random.default_rng(0), Mixture.of(nu, phi), 150
    sites = np.stack(np.meshgrid(*[np.linspace(0, 1, 8)] * 2), axis=-1).reshape(-1, 2)
    draws = np.array([GriddedField.draw(mixture, 64, rng).at(*sites.T, rng) for _ in range(count)])
    white = np.linalg.solve(np.linalg.cholesky(MaternKernel(nu).between(sites, sites, np.log(phi))), draws.T)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    assert np.abs(white @ white.T / count - np.eye(len(sites))).max() < 5 * np.sqrt(2 / count)


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_rasters_and_points_see_one_field(shape):
    rng = np.random.default_rng(0)
    field, (y, x) = GriddedField.draw(Mixture.of(np.inf, 0.1), 64, rng), map(rng.random, shape)
    points = field.at(np.repeat(y, len(x)), np.tile(x, len(y)), rng)
    np.testing.assert_allclose(field.at(y[:, None], x, rng).ravel(), points, atol=1e-12)


def test_the_moran_field_has_the_stated_precision():
    rng, adjacency = np.random.default_rng(0), grid_adjacency([np.ones(7, bool)] * 2, "rook")
    covariates, laplacian = rng.random((64, 2)), np.diag(adjacency.sum(axis=1)) - adjacency.toarray()
    draws = np.array([moran_field(adjacency, covariates, 20, rng) for _ in range(100)])
    np.testing.assert_allclose(draws @ covariates, 0, atol=1e-10)
    assert abs(np.sum(draws @ laplacian * draws) / 2000 - 1) < 4 * np.sqrt(2 / 2000)
