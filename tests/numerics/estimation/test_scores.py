"""Each score that comes from the factorisation, against finite differences of what it is the gradient of."""

import contextlib
import functools
import warnings
from dataclasses import replace

import numpy as np
import pytest

import projmcml_xr as pm
from projmcml_xr.execution.progress import Silent
from projmcml_xr.numerics.estimation import laplace, streaming
from projmcml_xr.numerics.estimation.approximation import Approximation, find_mode, match_moments
from projmcml_xr.numerics.estimation.expansion import Expansion

GROUPS = "z ~ x1 + x2 + (1|g) + (0 + x1|h)"
MODELS = {
    "full rank": {"rank": "full"},
    "projected": {"rank": "auto"},
    "truncated": {},
    "splines and groups": {"formula": GROUPS, "control": pm.Control(projection="splines")},
    "lattice": {"spatial": pm.Lattice("y", "x")},
    "weighted groups": {"formula": GROUPS, "spatial": False, "rank": "auto", "weights": "w"},
    "presences": {"formula": "present ~ x1 + (1|g)", "family": "binomial", "link": "probit"},
    "dispersion": {"family": "negative_binomial"},
    "gaussian": {"formula": GROUPS, "family": "gaussian", "weights": "w"},
    "nugget": {"spatial": pm.Matern("x", "y", nugget=True)},
    "restricted": {"formula": GROUPS, "spatial": pm.Matern("x", "y", restricted=True)},
    "fixed coefficient": {"fixed": {"x2": 0.8}},
    "correlated slopes": {"formula": "z ~ x1 + (x1 + x2|g)"},
    "formula of a dispersion": {"family": "tweedie", "dispersion": "~ x1"},
    "kinds of row": {"family": pm.Families("h", dict(enumerate(["poisson", "negative_binomial"] * 2)))},
}
NEIGHBOURS = {"rank": "auto", "control": pm.Control(projection="neighbours", neighbours=6)}
SPARSE = {
    "neighbours and groups": NEIGHBOURS | {"formula": GROUPS, "weights": "w"},
    "restricted neighbours": NEIGHBOURS | {"spatial": pm.Matern("x", "y", nu=0.5, restricted=True)},
    "shaped neighbours": NEIGHBOURS | {"spatial": pm.Matern("x", "y", nu="estimate", anisotropic=True)},
    "gaussian neighbours": NEIGHBOURS | {"family": "gaussian"},
    "neighbours and a nugget": NEIGHBOURS | {"spatial": pm.Matern("x", "y", nugget=True)},
    "bym2": {"rank": "auto", "spatial": pm.Lattice("y", "x", prior="bym2"), "family": "negative_binomial"},
    "correlated slopes and neighbours": NEIGHBOURS | {"formula": "z ~ x1 + (x1|g)"},
    "shared factors": {"rank": "auto", "spatial": pm.Matern("x", "y", nu=1.5, across=pm.Across("h", 2))},
    "shared areas, groups and a smooth": {
        "formula": "z ~ x1 + s(x2) + (1|g)",
        "rank": "auto",
        "spatial": pm.Lattice("y", "x", across=pm.Across("h", 2)),
        "family": "negative_binomial",
    },
    "shared projections in time": {
        "spatial": pm.Matern("x", "y", time=pm.Time("g"), across=pm.Across("h", 2))
    },
    "leroux": {"rank": "auto", "spatial": pm.Lattice("y", "x", prior="leroux")},
}
MODELS |= SPARSE
STEP = 1e-4
# The rows' own parameters are differenced forwards over 1e-5 inside the engine, which sets the accuracy.
TOLERANCE = {"rtol": 2e-4, "atol": 2e-4}

models, remls = pytest.mark.parametrize("name", MODELS), pytest.mark.parametrize("reml", [False, True])


@functools.cache
def fitted(name):
    ds, rng = pm.simulate(shape=(9, 8), intercept=0.3, nugget=0.2, seed=1), np.random.default_rng(0)
    extra = {
        "g": rng.integers(6, size=(9, 8)),
        "h": rng.integers(4, size=(9, 8)),
        "w": 0.5 + rng.random((9, 8)),
    }
    ds = ds.assign({key: (("y", "x"), each) for key, each in extra.items()}).assign(present=1 * (ds.z > 3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)
        return pm.fit(
            ds, **{"formula": "z ~ x1 + x2", "rank": 8, "method": "laplace", "seed": 1} | MODELS[name]
        )


@contextlib.contextmanager
def away_from_the_maximum(name, **changes):
    """Taylor's expansion at the mode, at values where no score vanishes and no variance is near zero."""
    with fitted(name)._refitting("test", Silent()) as refitting:
        at = refitting.approximation()
        model = replace(at.model, **changes)
        psi = at.psi.with_theta(model.free, [-1.43 if model.names[i] == "phi" else -0.9 for i in model.free])
        psi = psi.with_theta(model.places({"ratio"} & set(model.names)), 0.4)
        psi = model.moved(psi, np.full(model.moving + len(model.free), 0.1))
        yield find_mode(Expansion(model, at.expansion.centre), psi, 1e-16), psi


def differences(function, model, psi):
    steps = STEP * np.eye(model.moving + len(model.free))
    ends = np.array([[function(model.moved(psi, side * step)) for step in steps] for side in (1, -1)])
    return (ends[0] - ends[1]) / (2 * STEP)


@remls
@models
def test_the_score_of_an_expansion(name, reml):
    with away_from_the_maximum(name, reml=reml, laplace=False) as (expansion, psi):
        psi = expansion.model.moved(
            psi, np.full_like(expansion.score(psi), 0.05)
        )  # the centre is then no mode
        expected = differences(expansion.loglik, expansion.model, psi)
        np.testing.assert_allclose(expansion.score(psi), expected, **TOLERANCE)


@remls
@models
def test_the_score_of_the_laplace_approximation(name, reml):
    with away_from_the_maximum(name, reml=reml) as (expansion, psi):
        expected = differences(lambda at: find_mode(expansion, at, 1e-20).loglik(at), expansion.model, psi)
        np.testing.assert_allclose(laplace.score(Approximation(expansion, psi)), expected, **TOLERANCE)


@pytest.mark.parametrize("name", [name for name in MODELS if "gaussian" not in name and "nugget" not in name])
def test_the_score_at_the_fixed_point_of_expectation_propagation(name):
    with away_from_the_maximum(name, laplace=False) as (expansion, psi):
        assert expansion.model.matchable
        matched = match_moments(expansion, psi, 1e-16, move_beta=False)[0]

        def loglik(at):
            return match_moments(matched, at, 1e-16, move_beta=False)[0].loglik(at)

        expected = differences(loglik, expansion.model, psi)
        np.testing.assert_allclose(matched.score(psi), expected, **TOLERANCE)


@models
def test_the_flow_of_draws_follows_their_mean_and_covariance(name):
    """A draw c = μ + S·u moves by d + E·u. It keeps its law if d = ∂μ and ES′ + SE′ = ∂(SS′)."""
    with away_from_the_maximum(name, laplace=False) as (expansion, psi):
        model, size = expansion.model, len(expansion.centre)
        draws = np.vstack([np.zeros(model.rank), np.eye(model.rank)])
        # A few random combinations of c show an error in any of it.
        along = np.random.default_rng(0).normal(size=(4, size)) / np.sqrt(size)
        flowing = expansion.flowing(psi, np.repeat(draws, 4, axis=0), np.tile(along, (len(draws), 1)))
        moves = expansion.flow(psi, flowing)
        moves = moves.reshape(len(draws), 4, -1).T

        def root(at):
            return along @ np.pad(expansion.at(at.theta).spread(draws[1:]).T, ((len(at.beta), 0), (0, 0)))

        def covariance(at):
            return root(at) @ root(at).T

        half = (moves[..., 1:] - moves[..., :1]) @ root(psi).T
        means = differences(lambda at: along @ expansion.at(at.theta).mean(at.beta), model, psi)
        np.testing.assert_allclose(moves[..., 0], means, **TOLERANCE)
        np.testing.assert_allclose(
            half + half.swapaxes(1, 2), differences(covariance, model, psi), **TOLERANCE
        )


@pytest.mark.parametrize("family", ["tweedie", "negative_binomial"])
def test_a_large_models_curvature_in_the_rows_parameters_is_that_of_its_score(family, monkeypatch):
    ds = pm.simulate(shape=(16, 16), family=family, intercept=2, sigma2=0.5, dispersion=0.7, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)
        fit = pm.fit(
            ds,
            "z ~ x1",
            family=family,
            spatial=pm.Lattice("y", "x"),
            method="laplace",
            fixed={"mixing": 0.99, "sigma2": 0.2},
            seed=1,
        )
    assert not fit.estimates.boundary.any()
    with fit._refitting("test", Silent()) as refitting:
        at = refitting.approximation()
        differenced = at.expansion.curvature(at.psi)
        monkeypatch.setattr("projmcml_xr.numerics.estimation.model.LARGE", 0)
        monkeypatch.setattr("projmcml_xr.numerics.estimation.expansion.PROBES", 400)
        found, scale = at.expansion.curvature(at.psi), np.sqrt(np.abs(differenced.diagonal()))
    assert not np.array_equal(found, differenced)
    # Both are forward differences, over a step of 0.01.
    np.testing.assert_allclose((found - differenced) / np.outer(scale, scale), 0, atol=0.03)


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("name", [name for name in SPARSE if "gaussian" not in name and "nugget" not in name])
def test_a_kick_inside_a_path_is_the_gradient_of_the_remainder(name, matched):
    with away_from_the_maximum(name, laplace=False) as (expansion, psi):
        if matched:
            expansion = match_moments(expansion, psi, 1e-3, move_beta=False)[0]
        density = streaming._density(Approximation(expansion, psi))
        u = np.random.default_rng(0).normal(size=(3, density.size))
        assert density.kicks is not None
        np.testing.assert_allclose(density.kick(u), density(u).slope, atol=1e-4)  # its rows are in float32


def test_the_score_of_a_vanishing_dispersion_does_not_depend_on_the_centre():
    """From afar, β and the field cancel in sums of 10¹¹, whose rounding is about 10⁻⁵."""
    with away_from_the_maximum("gaussian neighbours") as (expansion, psi):
        psi = psi.with_theta(expansion.model.places(["dispersion"]), -14.0)
        means = (expansion.at(psi.theta).mean(psi.beta + shift) for shift in (0, 30))
        near, far = (Expansion(expansion.model, each).score(psi)[-1] for each in means)
        assert far == pytest.approx(near, abs=1e-2)
