"""The search on awkward data: it finds the highest maximum, and says only what it has checked."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel
from projmcml_xr.numerics.likelihood import passes
from projmcml_xr.numerics.solvers.dense import DenseSolver

KINDS = ("rare", "clustered", "heavy-tailed", "two scales")
SMOOTH = pm.Matern("x", "y", nu=2.5)
# Set this to "FIRST:LAST" to run the property on more data sets than the suite has time for.
SETS = range(*map(int, os.environ.get("PROJMCML_AWKWARD_SETS", "0:4").split(":")))


def field(xy, phi, nu, rng):
    correlation = MaternKernel(nu)(cdist(xy, xy) / phi) + 1e-8 * np.eye(len(xy))
    return np.linalg.cholesky(correlation) @ rng.normal(size=len(xy))


def awkward(index):
    """A table and the arguments of its fit. The kinds take turns."""
    rng, kind = np.random.default_rng([2026, index]), KINDS[index % 4]
    n, nu = int(np.exp(rng.uniform(np.log(60), np.log(400)))), rng.choice([0.5, 1.5, 2.5])
    xy, a, family = (
        rng.uniform(size=(n, 2)),
        rng.normal(size=n),
        rng.choice(["poisson", "binomial", "gaussian"]),
    )
    if kind == "clustered":
        centres = rng.uniform(size=(rng.integers(3, 12), 2))
        xy = centres[rng.integers(len(centres), size=n)] + 10 ** rng.uniform(-2.5, -1.3) * rng.normal(
            size=(n, 2)
        )
    link = 0.3 * a + rng.uniform(0.3, 1.3) * field(xy, 10 ** rng.uniform(-1.7, -0.3), nu, rng)
    if kind == "two scales":
        link = 0.3 * a + sum(
            rng.uniform(0.4, 1.2) * field(xy, phi, 2.5, rng) for phi in (0.4, rng.uniform(0.01, 0.05))
        )
    if kind == "rare":
        distance = np.linalg.norm(xy - rng.uniform(size=2), axis=1) + rng.choice([0, 0.05, 0.3]) * rng.normal(
            size=n
        )
        z, family = 1 * (distance.argsort().argsort() < rng.integers(3, 12)), "binomial"
    elif kind == "heavy-tailed":
        noise, family = rng.uniform(0.1, 0.6) * rng.standard_t(3, n), rng.choice(["poisson", "gaussian"])
        z = (
            rng.poisson(np.exp(np.minimum(link + noise, 8)))
            if family == "poisson"
            else np.exp(2 * link + noise)
        )
    elif family == "gaussian":
        z = link + rng.uniform(0.1, 0.8) * rng.normal(size=n)
    else:
        z = rng.poisson(np.exp(link)) if family == "poisson" else 1 * (rng.random(n) < special.expit(link))
    table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "a": a, "z": z})
    return table, {"family": str(family), "spatial": pm.Matern("x", "y", nu=nu), "seed": index}


def told(data, formula="z ~ a", **options):
    """A fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.FitWarning)
        return pm.fit(data, formula, **{"seed": 1, **options}), " ".join(str(each.message) for each in caught)


def fixed_ranges(index):
    """Six ranges from below the sites' spacing to beyond their extent, shifted anew for each data set."""
    return np.exp(np.linspace(-5.5, 0, 6) + np.random.default_rng([7, index]).uniform(0, 1.1))


# In the last, a rough field is projected, at a rank that depends on its range.
@pytest.mark.parametrize("index", dict.fromkeys([*SETS, 2089]))
@pytest.mark.parametrize("small", [False, True], ids=["default policy", "small policy"])
def test_no_fixed_range_beats_the_free_fit(index, small, small_policy):
    table, options = awkward(index)
    options |= {"control": small_policy()} if small else {}
    free = float(told(table, **options)[0].diagnostics.loglik)
    held = {
        phi: float(told(table, **options, fixed={"phi": phi})[0].diagnostics.loglik)
        for phi in fixed_ranges(index)
    }
    # In the small policy the fits take different routes, whose likelihoods may differ by a visible gain.
    assert max(held.values()) < free + (pm.Control.policy.visible_gain if small else 0.3), (free, held)


def test_a_fit_recovers_when_its_moments_diverge_at_full_rank():
    """One count of 1,375 makes the low rank's cavities a hopeless start for the full rank."""
    table, options = awkward(1034)
    fit = told(table, **options)[0]
    assert fit.diagnostics.converged
    assert fit.diagnostics.loglik > told(table, **options, fixed={"phi": 0.02})[0].diagnostics.loglik - 0.3


def test_float32_loses_no_draw_whose_steps_are_long(monkeypatch):
    """With a variance of 1,800, most draws move some η by over 88, whose exponential float32 cannot hold."""
    table, options = awkward(2048)
    options |= {"fixed": {"phi": 0.187, "sigma2": 1800, "Intercept": -94, "a": -1}}
    single = told(table, **options, control=pm.Control(max_draws=1000))[0].diagnostics
    monkeypatch.setattr(passes, "SINGLE_PRECISION_BATCHED", np.inf)
    double = told(table, **options, control=pm.Control(max_draws=1000))[0].diagnostics
    assert float(single.loglik) == pytest.approx(float(double.loglik), abs=float(double.loglik_mc_error))


def patch(n, centre, presences=3):
    xy = np.random.default_rng(1).uniform(size=(n, 2))
    nearest = np.linalg.norm(xy - centre, axis=1).argsort().argsort() < presences
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": nearest})


@pytest.mark.parametrize("centre", [(1, 0), (0.4, 0.6)])
def test_a_few_presences_in_one_patch(centre):
    table = patch(220, centre, presences=4)
    fit, said = told(table, "z ~ 1", family="binomial")
    without = pm.fit(table, "z ~ 1", family="binomial", spatial=False)
    assert fit.diagnostics.loglik > without.diagnostics.loglik + 3
    assert "no spatial signal" not in said
    # Whether or not it can converge, it gives up long before the draws that it is allowed.
    assert fit.diagnostics.history_draws.sum() < pm.Control().max_draws / 2
    assert fit.diagnostics.converged or "has not converged" in said


def test_laplace_finds_its_own_maximum_for_a_few_presences():
    table, options = patch(150, (0, 0), presences=5), {"family": "binomial", "method": "laplace"}
    free = told(table, "z ~ 1", **options)[0].diagnostics.loglik
    for phi in (0.03, 0.1, 0.3, 1):
        assert told(table, "z ~ 1", **options, fixed={"phi": phi})[0].diagnostics.loglik < free + 0.3


def gaussian_profile(table, nu, phi):
    """The log-likelihood of z ~ 1 at one range, maximised over the variances on a grid of their ratio."""
    xy, n = table[["x", "y"]].to_numpy(), len(table)
    values, vectors = np.linalg.eigh(MaternKernel(nu)(cdist(xy, xy) / phi))
    z, ones = vectors.T @ table.z.to_numpy(), vectors.sum(axis=0)
    variances = np.maximum(values, 0) + np.logspace(-5, 4, 400)[:, None]
    mean = (ones * z / variances).sum(axis=1) / (ones**2 / variances).sum(axis=1)
    scale = ((z - mean[:, None] * ones) ** 2 / variances).mean(axis=1)
    return np.max(-(n * np.log(2 * np.pi * scale) + np.log(variances).sum(axis=1) + n) / 2)


@pytest.fixture(scope="module")
def two_scales():
    """Broad and fine fields, mixed in the share that makes the profile's two peaks equally high."""
    rng = np.random.default_rng(0)
    xy = np.repeat(rng.uniform(size=(30, 2)), 5, axis=0) + 0.002 * rng.normal(size=(150, 2))
    broad, fine, noise = field(xy, 0.5, 2.5, rng), field(xy, 0.002, 2.5, rng), 0.3 * rng.normal(size=150)
    ranges = np.geomspace(0.001, 1.5, 40)

    def mixed(share):
        table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": share * broad + fine + noise})
        return table, np.array([gaussian_profile(table, 2.5, phi) for phi in ranges])

    def lead(share):
        profile = mixed(share)[1]
        return profile[ranges > 0.1].max() - profile[ranges < 0.01].max()

    even = optimize.brentq(lead, 0.1, 6, xtol=0.01)
    profile = mixed(even)[1]
    assert profile[(ranges > 0.01) & (ranges < 0.1)].min() < profile.max() - 2
    return lambda factor: mixed(factor * even)


@pytest.mark.parametrize("factor", [0.6, 0.98, 1.02, 1.6])
def test_the_higher_of_two_maxima_is_found_and_a_close_second_is_named(two_scales, factor):
    table, profile = two_scales(factor)
    fit, said = told(table, "z ~ 1", family="gaussian", spatial=SMOOTH)
    assert fit.diagnostics.loglik > profile.max() - 0.01
    assert ("second maximum in phi" in said) == (abs(factor - 1) < 0.1)


def test_a_start_on_the_lower_maximum_changes_nothing(two_scales):
    table, profile = two_scales(0.6)
    fit = told(table, "z ~ 1", family="gaussian", spatial=SMOOTH, start={"phi": 0.5})[0]
    assert fit.diagnostics.loglik > profile.max() - 0.01


def test_fine_structure_that_a_low_rank_cannot_see_is_found():
    rng = np.random.default_rng(0)
    xy = rng.uniform(size=(900, 2))
    z = field(xy, 0.012, 2.5, rng) + 0.3 * rng.normal(size=900)
    table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "z": z})
    fit, said = told(table, "z ~ 1", family="gaussian", spatial=SMOOTH)
    assert fit.diagnostics.loglik > gaussian_profile(table, 2.5, 0.012) - 0.01
    assert "no spatial signal" not in said


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial", "gaussian"])
@pytest.mark.parametrize("sigma2", [0, 0.15, 1.5])
def test_no_signal_is_said_just_when_the_fit_without_a_field_is_as_good(family, sigma2):
    ds = pm.simulate(150, family=family, sigma2=sigma2, intercept=-0.5, seed=1)
    (fit, said), (without, _) = (told(ds, "z ~ x1", family=family, spatial=each) for each in (None, False))
    gain = float(fit.diagnostics.loglik - without.diagnostics.loglik)
    assert gain > -0.01 - 3 * fit.diagnostics.loglik_mc_error
    assert ("no spatial signal" in said) == (gain < 3)


def test_a_flat_restricted_likelihood_is_climbed_to_its_top():
    ds = pm.simulate(30, family="gaussian", sigma2=0.3, phi=0.5, nu=0.5, seed=1)
    options = {"family": "gaussian", "spatial": pm.Matern("x", "y", nu=0.5), "reml": True}
    free = told(ds, "z ~ x1", **options)[0].diagnostics.loglik
    for phi in np.geomspace(0.02, 5, 8):
        assert told(ds, "z ~ x1", **options, fixed={"phi": phi})[0].diagnostics.loglik < free + 0.02


def test_laplace_with_reml_converges_on_presences():
    ds = pm.simulate(200, family="binomial", sigma2=3, nu=0.5, intercept=-1, seed=1)
    options = {
        "family": "binomial",
        "spatial": pm.Matern("x", "y", nu=0.5),
        "method": "laplace",
        "reml": True,
    }
    assert told(ds, "z ~ x1", **options)[0].diagnostics.converged


@pytest.mark.parametrize("spatial", [None, False])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_response_that_the_covariates_give_exactly_is_named(spatial, scale):
    ds = pm.simulate(100, seed=1)
    exact = ds.assign(z=scale * (3 + 2 * ds.x1 - ds.x2))
    with pytest.raises(pm.DataError, match="exactly"):
        pm.fit(exact, "z ~ x1 + x2", family="gaussian", spatial=spatial)
    rounded = exact.assign(z=exact.z.astype(np.float32))
    assert "exactly" in told(rounded, "z ~ x1 + x2", family="gaussian", spatial=spatial)[1]
    noisy = exact.assign(z=exact.z + scale * 1e-3 * ds.field)
    assert "exactly" not in told(noisy, "z ~ x1 + x2", family="gaussian", spatial=spatial)[1]


@pytest.mark.parametrize("outright", [True, False])
def test_ranges_that_cannot_be_factorised_are_passed_over(monkeypatch, outright):
    ds = pm.simulate(900, seed=1)
    plain, condition, refused = told(ds, "z ~ x1 + x2")[0].estimates, DenseSolver.condition, []

    def failing(solver, quadratic, theta):
        found = condition(solver, quadratic, theta)
        if theta["phi"] > np.log(0.5):
            refused.append(theta)
            if outright:
                raise np.linalg.LinAlgError
            found.form[0, 0] += 1e6
        return found

    monkeypatch.setattr(DenseSolver, "condition", failing)
    found = told(ds, "z ~ x1 + x2")[0].estimates
    assert refused
    assert (abs(found.estimate - plain.estimate) / plain.std_error).max() < 0.1
