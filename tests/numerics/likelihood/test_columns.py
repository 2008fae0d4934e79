"""Every kind of design, reached through `Columns`, against the matrix that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from projmcml_xr.numerics.bases.grid import Chart, Grid
from projmcml_xr.numerics.bases.levels import LevelBasis
from projmcml_xr.numerics.bases.nodes import GridBasis
from projmcml_xr.numerics.bases.projected import LookupBasis, SplineBasis
from projmcml_xr.numerics.families import Excess
from projmcml_xr.numerics.families.poisson import Poisson
from projmcml_xr.numerics.likelihood import designs, wide
from projmcml_xr.numerics.likelihood.blocks import Observation
from projmcml_xr.numerics.likelihood.columns import Columns
from projmcml_xr.numerics.likelihood.designs import DenseDesign, ExtendedDesign, TiledDesign
from projmcml_xr.numerics.likelihood.passes import Passes
from projmcml_xr.numerics.likelihood.splines import SplineDesign
from projmcml_xr.numerics.rows import Rows
from projmcml_xr.numerics.running import InMemory, Runner

N = 300
LAYOUTS = {
    "": DenseDesign,
    "dense": DenseDesign,
    "repeated": TiledDesign,
    "splines": TiledDesign,
    "dense splines": SplineDesign,
    "groups": ExtendedDesign,
    "sites groups": ExtendedDesign,
    "groups dense slopes": ExtendedDesign,
    "repeated slopes": ExtendedDesign,
    "slopes splines groups dense": ExtendedDesign,
    "splines repeated": ExtendedDesign,
}


@pytest.fixture(scope="module")
def pieces():
    """Rows, and bases with their matrices. Level −1 is unseen, and no row has the last level."""
    rng = np.random.default_rng(0)
    nodes, site, values = rng.random((20, 2)), rng.integers(20, size=N), rng.normal(size=(20, 4))
    level, x, ones = rng.integers(-1, 6, size=N), rng.normal(size=N), np.ones(N)
    rows = Rows(ones, ones, ones, rng.normal(size=(N, 2)), nodes[site], np.arange(N), ones, np.c_[level, x])
    indicators = 1.0 * (level[:, None] == np.arange(7))
    grid = Grid.over(Chart.over(nodes, False), np.zeros(2), np.ones(2), 60)
    index, entries = grid.columns(rows.sites).listed()
    loads = rng.normal(size=(int(np.prod(grid.cells + 3)), 5))
    return rows, {
        "dense": (LookupBasis(values, nodes, False), values[site]),
        "repeated": (LookupBasis(values, nodes, True), values[site]),
        "sites": (LookupBasis(None, nodes, False), np.eye(20)[site]),
        "splines": (SplineBasis(loads, grid), np.einsum("ik,ikj->ij", entries, loads[index])),
        "groups": (LevelBasis(7, 0), indicators),
        "slopes": (LevelBasis(7, 0, 1), indicators * x[:, None]),
    }


@pytest.mark.parametrize("form", ["plain", "restricted", "written out"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_design_computes_what_its_matrix_does(pieces, layout, form, monkeypatch):
    monkeypatch.setattr(designs, "TILE", 2**9)  # several batches of rows and of draws
    monkeypatch.setattr(designs, "DRAWS_AT_ONCE", 16)
    if LAYOUTS[layout] is SplineDesign:
        monkeypatch.setattr("projmcml_xr.numerics.likelihood.columns.COMPILED_ROWS", 0)
        monkeypatch.setattr("projmcml_xr.numerics.likelihood.columns.COMPILED_POSITION", 0)
    (rows, known), rng = pieces, np.random.default_rng(1)
    whitening, chosen = rng.normal(size=(2, 2)), [known[name] for name in layout.split()]
    fixed, random = rows.design @ whitening, np.hstack([np.empty((N, 0)), *(each for _, each in chosen)])
    restriction = rng.normal(size=(2, random.shape[1])) if form == "restricted" else None
    matrix = np.hstack([fixed, random if restriction is None else random - fixed @ restriction])
    columns = Columns(whitening, tuple(basis for basis, _ in chosen), restriction, form == "written out")
    design, steps, weights = columns.design(rows), rng.normal(size=(columns.size, 40)), rng.random(N)
    lifted, moved = columns.lift(steps), matrix @ steps

    assert type(design) is (DenseDesign if form == "written out" else LAYOUTS[layout])
    assert_allclose(design.restore(design.times(lifted)), moved, atol=1e-10)
    assert_allclose(design.restore(design.times(columns.lift(steps[:, 0]))), moved[:, 0], atol=1e-10)
    assert_allclose(design.restore(design.variances(lifted)), np.sum(moved**2, axis=1), atol=1e-9)
    assert_allclose(columns.lower(design.collect(design.arrange(weights))), weights @ matrix, atol=1e-9)
    for each in (weights, weights - 0.5):
        gram = columns.information(*columns.lower_gram(*design.gram(design.arrange(each))))
        assert_allclose(gram, (matrix.T * each) @ matrix, atol=1e-9)

    scale = design.arrange(weights)[:, None]
    total, gradient = design.sweep(lifted, lambda some, _, step: Excess(scale[some], step**2, np.sin(step)))
    assert_allclose(total, weights @ moved**2)
    assert_allclose(columns.lower(gradient), (matrix.T * weights) @ np.sin(moved), atol=1e-9)


@pytest.mark.parametrize("layout", ["dense", "splines", "slopes splines groups dense"])
@pytest.mark.parametrize("directions", [1, 3, 30])
def test_the_excess_along_a_span_is_that_of_its_steps(pieces, layout, directions):
    (rows, known), rng, poisson = pieces, np.random.default_rng(1), Observation(Poisson())
    columns = Columns(np.eye(2), tuple(known[name][0] for name in layout.split()))
    passes = Passes.over(InMemory(rows), N, columns, Runner())
    centre, *span = rng.normal(0, 0.05, (1 + directions, columns.size))
    weights = rng.normal(size=(5, directions))
    found = passes.excess_along(poisson, centre, np.array(span))(weights)
    assert_allclose(found, passes.excess(poisson, centre, weights @ span)[0], rtol=1e-9)


def test_a_crowded_grid_computes_what_a_written_out_one_does(monkeypatch):
    """On the sparse solver's pattern, and with a part of the grid empty."""
    rng, n = np.random.default_rng(2), 3000
    sites, ones = rng.random((n, 2)) ** [1, 3], np.ones(n)
    sites[:, 0] *= 1 - 0.7 * sites[:, 1]
    rows = Rows(ones, ones, ones, rng.normal(size=(n, 2)), sites, np.arange(n), ones, sites[:, :0])
    basis = GridBasis.over(InMemory(rows), (Chart.over(sites, False), np.zeros(2), np.ones(2)), 0.15)
    columns = wide.columns_of(np.eye(2), (basis,)).patterned(InMemory(rows))
    crowded = columns.design(rows)
    monkeypatch.setattr(wide, "CROWDED", np.inf)
    plain, weights = columns.design(rows), rng.normal(size=n)
    assert (type(crowded), type(plain)) == (SplineDesign, wide.SparseDesign)
    assert basis.size < np.prod(basis.grid.cells + 3)

    left, right = rng.random((2, columns.size, 3))
    covariance = designs.RowCovariance(rng.random(len(columns.pattern)), left - 0.2, right - 0.2)
    for found, expected in zip(crowded.gram(weights), plain.gram(weights), strict=True):
        assert_allclose(found, expected, atol=1e-10)
    assert_allclose(crowded.variances(covariance), plain.variances(covariance), atol=1e-10)
    assert_allclose(crowded.times(left[:, 0]), plain.times(left[:, 0]), atol=1e-12)
    assert_allclose(crowded.collect(weights), plain.collect(weights), atol=1e-10)


def test_pairs_of_a_grids_nodes_are_of_one_kind_just_when_they_are_the_same_step_apart():
    basis = GridBasis.over(None, (Chart(np.eye(2), 0.0), np.zeros(2), np.array([1.0, 3.0])), 0.4)
    first, second = np.indices((basis.size,) * 2).reshape(2, -1)
    steps = basis.nodes[first] - basis.nodes[second]
    example, kind = basis.kinds(first, second)
    assert_allclose(steps[example][kind], steps, atol=1e-12)
    assert len(example) == len(np.unique(steps.round(9) + 0.0, axis=0))
