"""The sparse factorisation against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from projmcml_xr.execution.runner import ThreadRunner
from projmcml_xr.numerics.kernels import MaternKernel
from projmcml_xr.numerics.running import Runner
from projmcml_xr.numerics.sparse import tree as trees
from projmcml_xr.numerics.sparse.factor import Factor
from projmcml_xr.numerics.sparse.matrices import Pattern, Symmetric
from projmcml_xr.numerics.sparse.tree import Tree
from projmcml_xr.numerics.sparse.vecchia import Conditioning

SIZE = 700


def graph(kind, rng):
    """A pattern, with its nodes' places if they have any."""
    places = rng.random((SIZE, 3 if kind == "space" else 2))
    if kind in ("plane", "space", "no places"):
        return Conditioning.of(places, 8, Runner()).pattern, None if kind == "no places" else places
    if kind == "diagonal":
        return Pattern.diagonal_of(SIZE), None
    # A star, and many small pieces beside it.
    ends = (
        np.append(np.zeros(200, int), rng.integers(200, SIZE, 200)),
        np.r_[:200, rng.integers(200, SIZE, 200)],
    )
    half = sparse.csr_array((np.ones(400), ends), (SIZE, SIZE))
    return Pattern.of(half + half.T), None


def system(kind, vectors=0):
    rng = np.random.default_rng(0)
    pattern, places = graph(kind, rng)
    values = rng.normal(size=len(pattern))
    lower = pattern.lower(np.abs(values))
    values[pattern.diagonal] = 0.6 * (lower + lower.T).sum(axis=1) + 1
    matrix = Symmetric(pattern, values)
    if vectors:
        matrix = replace(matrix, vectors=rng.normal(size=(SIZE, vectors)), middle=np.diag([3, -1e-4]))
    return Tree.of(pattern, places), matrix, matrix @ np.eye(SIZE)


@pytest.mark.parametrize("vectors", [0, 2])
@pytest.mark.parametrize("kind", ["plane", "space", "no places", "pieces", "diagonal"])
def test_the_determinant_solves_draws_and_selected_inverse(monkeypatch, kind, vectors):
    monkeypatch.setattr(trees, "LEAST_TASK", 1e4)
    tree, matrix, dense = system(kind, vectors)
    factor, inverse = Factor.of(tree, matrix, ThreadRunner()), np.linalg.inv(dense)
    assert kind == "diagonal" or len(tree.stages) > 1
    assert factor.log_det == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-12)

    root = factor.spread(np.eye(SIZE))
    assert_allclose(root @ root.T, inverse, atol=1e-12)
    assert_allclose(factor.gather(np.eye(SIZE)), root.T, atol=1e-12)

    selected, at = factor.inverse(), (tree.pattern.rows, tree.pattern.columns)
    assert_allclose((selected @ np.eye(SIZE))[at], inverse[at], atol=1e-12)


@pytest.mark.parametrize("sides", [1, 8, 13, 40, 100])
def test_single_precision_gives_the_same_solves(sides):
    tree, matrix, _ = system("plane", 2)
    factor, given = Factor.of(tree, matrix, Runner()), np.random.default_rng(1).normal(size=(SIZE, sides))
    assert_allclose(factor.single().spread(given), factor.spread(given), atol=1e-5)
    assert_allclose(factor.single().gather(given), factor.gather(given), atol=1e-5)


def test_an_indefinite_matrix_is_refused():
    tree, matrix, _ = system("plane")
    with pytest.raises(np.linalg.LinAlgError):
        Factor.of(tree, matrix * -1, Runner())


@pytest.mark.parametrize(("neighbours", "divergence"), [(99, 1e-6), (15, 0.05)])
def test_the_precision_from_neighbours_is_near_the_true_one(neighbours, divergence):
    sites = np.random.default_rng(0).random((100, 2))
    conditioning, true = (
        Conditioning.of(sites, neighbours, Runner()),
        MaternKernel(0.5).between(sites, sites, -1),
    )
    pattern = conditioning.pattern
    (rows,) = conditioning.rows(true[None, pattern.rows, pattern.columns], Runner())
    ratio = Symmetric(pattern, conditioning.product(rows, rows, Runner())) @ true
    assert abs(ratio.trace() - len(sites) - np.linalg.slogdet(ratio)[1]) / 2 < divergence


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(), (1,), (7,), (8,), (19,)])
def test_a_compiled_product_is_scipys(shape, precision):
    """With fewer sides than a vector holds, as many, and some left over."""
    matrix = system("plane")[1]
    sides = np.random.default_rng(1).normal(size=(*shape, SIZE)).T.astype(precision)
    lower = matrix.pattern.lower(matrix.values)
    found = replace(matrix, values=matrix.values.astype(precision)) @ sides
    assert found.dtype == precision
    expected = (lower + sparse.triu(lower.T, 1)) @ sides
    assert_allclose(found, expected, atol=500 * np.finfo(precision).eps)
