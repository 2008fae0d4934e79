import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.spatial import Delaunay

from projmcml_xr.numerics.projection import moran
from projmcml_xr.numerics.projection.eigenvectors import canonical
from projmcml_xr.numerics.projection.moran import moran_basis


def graph(first, second, size):
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return sparse.csr_array((links + links.T) > 0, dtype=float)


def path(size):
    return graph(np.arange(size - 1), np.arange(1, size), size)


def ring(size):
    return graph(np.arange(size), np.roll(np.arange(size), 1), size)


def grid(side):
    return sparse.kronsum(path(side), path(side), format="csr")


def star(size):
    return graph(np.zeros(size - 1, int), np.arange(1, size), size)


def counties(size):
    triangles = Delaunay(np.random.default_rng(0).random((size, 2))).simplices
    return graph(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), size)


def pieces(*parts):
    return sparse.block_diag(parts, format="csr")


def islands(size):
    return sparse.csr_array((size, size))


GRAPHS = {
    "grid": grid(26),
    "torus": sparse.kronsum(ring(26), ring(26), format="csr"),
    "path": path(700),
    "counties and islands": pieces(counties(650), islands(5), counties(40)),
    "pairs": pieces(*[path(2)] * 350),
    "identical pieces": pieces(*[grid(3)] * 80),
    "seven copies": pieces(*[counties(100)] * 7),
    "mainland and identical pieces": pieces(counties(300), *[counties(10)] * 40),
    "mostly islands": pieces(path(9), islands(700)),
    "no links": islands(700),
    "star": star(700),
    "grid with a hub": sparse.csr_array((grid(26) + star(676)) > 0, dtype=float),
    "grid beside stars": pieces(grid(22), *[star(40)] * 6),
}


def design(size, columns):
    return np.c_[np.ones(size), np.random.default_rng(1).normal(size=(size, 2))][:, :columns]


def dense_basis(adjacency, constraints):
    complement = linalg.null_space(constraints.T) if constraints.size else np.eye(len(constraints))
    values, vectors = np.linalg.eigh(complement.T @ (adjacency @ complement))
    values = np.where(np.abs(values) < 1e-10, 0, values)[::-1]
    return values, canonical(values, complement @ vectors[:, ::-1])


@pytest.mark.parametrize("columns", [0, 1, 3])
@pytest.mark.parametrize("name", GRAPHS)
def test_every_rank_gives_the_first_dense_eigenvectors(name, columns):
    adjacency = GRAPHS[name]
    constraints = design(adjacency.shape[0], columns)
    expected_values, expected_vectors = dense_basis(adjacency, constraints)
    for rank in 1, 2, 11, 45, 400:
        values, vectors = moran_basis(adjacency, constraints, rank)
        assert_allclose(values, expected_values[:rank], atol=1e-9)
        assert_allclose(vectors, expected_vectors[:, :rank], atol=1e-7)
        assert_allclose(vectors.T @ vectors, np.eye(rank), atol=1e-11)


@pytest.mark.parametrize("side", [6, 26])
def test_only_the_span_of_the_constraints_matters(side):
    row, column = np.indices((side, side)).reshape(2, -1)
    plain = np.c_[np.ones(side**2), row, column]
    awkward = np.c_[plain @ [[1e-9, 5e4, 0], [0, 30, 1], [0, 0, 1]], row - column, 0 * row]
    awkward *= 1 + 1e-16 * np.random.default_rng(0).normal(size=awkward.shape)
    assert_allclose(moran_basis(grid(side), awkward, 20)[1], moran_basis(grid(side), plain, 20)[1], atol=1e-9)


def test_rank_is_cut_to_the_complement():
    constraints = design(25, 3)
    values, vectors = moran_basis(grid(5), constraints, 100)
    assert values.shape == (22,)
    assert values[-1] < 0
    assert_allclose(constraints.T @ vectors, 0, atol=1e-12)
    assert moran_basis(path(3), np.eye(3), 2)[1].shape == (3, 0)


def test_large_grid_matches_the_closed_form_in_little_memory():
    side = 90
    wave = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    tracemalloc.start()
    values, _ = moran_basis(grid(side), np.zeros((side**2, 0)), 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(values, np.sort(np.add.outer(wave, wave).ravel())[::-1][:30], atol=1e-12)
    assert peak < 8 * side**4 / 10


@pytest.mark.parametrize(
    "adjacency",
    [pieces(*[path(3)] * 3000), star(9000), sparse.csr_array((grid(95) + star(9025)) > 0, dtype=float)],
    ids=["thousands of ties", "star", "grid with a hub"],
)
def test_awkward_large_graphs_stay_sparse(adjacency, monkeypatch):
    monkeypatch.delattr(moran, "_dense_pairs")
    constraints = design(adjacency.shape[0], 1)
    values, vectors = moran_basis(adjacency, constraints, 20)
    image = adjacency @ vectors
    assert_allclose(image - image.mean(axis=0), vectors * values, atol=1e-8)
    assert_allclose(moran_basis(adjacency, constraints, 7)[1], vectors[:, :7], atol=1e-7)
