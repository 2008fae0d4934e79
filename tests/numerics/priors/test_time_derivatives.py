"""The precisions of changing fields: their derivatives against differences, and their roots."""

import numpy as np
import pytest
from scipy import sparse

from projmcml_xr import DataError
from projmcml_xr.numerics.bases.nodes import SiteBasis, VisitBasis
from projmcml_xr.numerics.bases.projected import LookupBasis
from projmcml_xr.numerics.priors.base import Precision
from projmcml_xr.numerics.priors.graph import GraphField
from projmcml_xr.numerics.priors.neighbours import NeighbourField
from projmcml_xr.numerics.priors.projected import ProjectedField
from projmcml_xr.numerics.priors.shapes import Shape
from projmcml_xr.numerics.priors.visits import VisitedField
from projmcml_xr.numerics.processes import PROCESSES
from projmcml_xr.numerics.projection.subspace import Subspace
from projmcml_xr.numerics.running import Runner
from projmcml_xr.numerics.sparse.complete import Complete
from projmcml_xr.numerics.sparse.vecchia import Conditioning
from projmcml_xr.numerics.terms.layers import Covariate, changing, persistent, varying

STEP = 1e-4
THETA = {"phi": -1.5, "nu": 0.2, "ratio": 0.6, "angle": 2.0, "mixing": 0.4}
THETA |= {
    "sigma2": 0.2,
    "sigma2_time": -0.3,
    "sigma2[x|field]": 0.1,
    "sigma2[rough]": -1.0,
    "phi[rough]": -0.5,
}
SHAPE, SITES = Shape(None, np.eye(2)), np.random.default_rng(0).random((24, 2))
LAYOUT = {"shapes": (SHAPE,), "spacing": 0.05, "diameter": 1.4, "log_range": -1.5}
WHOLE, UNEVEN = np.array([0.0, 1, 2, 5]), np.array([0, 1, 2.6, 4.1])
STRAYED = np.array([-0.3, 0, 1, 1.8])


def conditioned(exact, places, ends):
    return Complete(np.array(ends), np.arange(len(places))) if exact else Conditioning.of(places, 5, Runner())


def term_of(kind, process):
    if kind.endswith("visits"):
        nodes = np.column_stack([SITES, np.repeat(process.times, 6)])
        own = conditioned(kind == "exact visits", nodes, [24] if process.linked else [6, 12, 18, 24])
        field = VisitedField(VisitBasis(None, nodes, False, 0, 1.0), own, process=process, **LAYOUT)
        return changing(field, process, 0).prior
    if kind.endswith("sum"):
        layout = LAYOUT | {"shapes": (Shape(2.5), Shape(0.5, None, "rough"))}
        own = conditioned(kind == "exact sum", SITES, [24])
        return persistent(NeighbourField(SiteBasis(None, SITES, False), own, **layout)).prior
    if kind in ("leroux", "bym2"):
        ring = sparse.csr_array(np.roll(np.eye(50), 1, axis=0))
        field = GraphField.on(ring + ring.T, kind)
    elif kind == "projection":
        weights = np.linalg.qr(np.random.default_rng(1).normal(size=(24, 7)))[0]
        basis = LookupBasis(weights, SITES, False)
        subspace = Subspace(basis, SHAPE.kernel(THETA), SITES, weights, -1.5, np.ones(7), 7, 24)
        field = ProjectedField(subspace, **LAYOUT)
    else:
        own = conditioned(kind != "sites", SITES, [24])
        field = NeighbourField(SiteBasis(None, SITES, False), own, **LAYOUT)
    if kind == "varying":
        return varying(field, Covariate("x", 0)).prior
    return changing(field, process, 0).prior


def scaled_precision(prior, theta, name, step):
    """After a step in one parameter, with any change in the variance that it makes."""
    moved = theta | {name: theta[name] + step}
    found, growth = prior.precision(moved), prior.log_variance(moved) - prior.log_variance(theta)
    return Precision(found.matrix * np.exp(-growth), found.log_det - prior.size * growth)


def test_a_product_that_would_not_fit_is_refused_before_it_is_made():
    with pytest.raises(DataError, match="at each of 1,000,000 times would need"):
        _ = term_of("exact sites", PROCESSES["ar1"](np.arange(1e6))).pattern


@pytest.mark.parametrize(
    "kind",
    [
        "sites",
        "exact sites",
        "visits",
        "exact visits",
        "projection",
        "leroux",
        "bym2",
        "varying",
        "sum",
        "exact sum",
    ],
)
@pytest.mark.parametrize(
    ("name", "times", "rho"),
    [
        ("ar1", WHOLE, 1.2),
        ("ar1", WHOLE, -0.9),
        ("ar1", UNEVEN, 0.5),
        ("ar1", STRAYED, -0.9),
        ("ar1", STRAYED, 0.7),
        ("rw", UNEVEN, 0),
        ("iid", WHOLE, 0),
    ],
)
def test_each_derivative_is_a_derivative_and_the_root_is_the_inverse(kind, name, times, rho):
    term, theta = term_of(kind, PROCESSES[name](times, times is STRAYED)), THETA | {"rho": rho}
    identity = np.eye(term.size)
    # BYM2 holds the sum over a piece near zero by a precision of 1e8, which takes as many of its digits.
    noise = 1e-3 if kind == "bym2" else 1e-6
    for each in term.shaping:
        below, above = (scaled_precision(term, theta, each, step) for step in (-STEP, STEP))
        difference = (above.matrix @ identity - below.matrix @ identity) / (2 * STEP)
        derivative = term.precision_derivative(theta, each)
        assert np.abs(difference).max() > 1e-3
        np.testing.assert_allclose(
            derivative.matrix @ identity, difference, atol=noise * np.abs(difference).max()
        )
        assert derivative.log_det == pytest.approx(
            (above.log_det - below.log_det) / (2 * STEP), rel=1e-5, abs=1e-6
        )
    precision, root = term.precision(theta), term.correlated(theta, identity)
    np.testing.assert_allclose(root.T @ (precision.matrix @ root), identity, atol=noise)
    np.testing.assert_allclose(term.correlated(theta, identity, True), root.T, atol=1e-9)
    assert precision.log_det == pytest.approx(-2 * np.linalg.slogdet(root)[1], abs=noise)
