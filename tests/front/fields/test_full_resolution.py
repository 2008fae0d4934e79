"""The Matérn field by nearest neighbours, and groups of very many levels: all that uses the sparse solver."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.execution import runner
from projmcml_xr.numerics.estimation import model, remainder, search, streaming
from projmcml_xr.numerics.likelihood import wide
from projmcml_xr.numerics.projection import gaps
from projmcml_xr.numerics.resolution import nodes
from projmcml_xr.numerics.running import Runner
from projmcml_xr.numerics.sampling import chains
from projmcml_xr.numerics.sparse import tree
from projmcml_xr.numerics.sparse.factor import Factor
from projmcml_xr.numerics.sparse.vecchia import Conditioning
from projmcml_xr.numerics.uncertainty import boundaries

ROUGH, FORCED = pm.Matern("x", "y", nu=0.5), pm.Control(projection="neighbours")


def fit(ds, formula="z ~ x1 + x2", **options):
    return pm.fit(ds, formula, **{"spatial": ROUGH, "control": FORCED, "seed": 1} | options)


def assert_agree(found, expected, errors, loglik=np.inf):
    gaps = (found.estimates.estimate - expected.estimates.estimate) / expected.estimates.std_error
    assert abs(gaps).max() < errors
    np.testing.assert_allclose(found.estimates.std_error, expected.estimates.std_error, rtol=0.15)
    assert float(found.diagnostics.loglik) == pytest.approx(float(expected.diagnostics.loglik), abs=loglik)


@pytest.fixture(scope="module")
def counts():
    return pm.simulate(300, nu=0.5, phi=0.1, seed=1)


@pytest.fixture(scope="module")
def fitted(counts):
    return fit(counts)


@pytest.mark.parametrize("geographic", [False, True])
def test_with_every_neighbour_it_is_the_full_rank_fit(geographic):
    ds = pm.simulate(90, nu=0.5, family="gaussian", dispersion=0.3, seed=1)
    ds = ds.assign_coords(x=ds.x * 100, y=ds.y * 70)
    options = {"spatial": pm.Matern("x", "y", nu=0.5, geographic=geographic), "family": "gaussian"}
    options["fixed"] = {"dispersion": 0.3}
    dense = fit(ds, control=None, rank="full", method="laplace", **options)
    found = fit(ds, control=pm.Control(projection="neighbours", neighbours=89), method="laplace", **options)
    assert_agree(found, dense, 0.01, 1e-3)
    for name in ("link", "link_sd"):
        np.testing.assert_allclose(found.fitted[name], dense.fitted[name], atol=2e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_the_shortcuts_of_large_models_reach_the_same_maximum(monkeypatch, family):
    ds = pm.simulate(700, nu=0.5, phi=0.1, sigma2=2, family=family, seed=1)
    careful = fit(ds, family=family)
    monkeypatch.setattr(model, "LARGE", 100)
    assert_agree(fit(ds, family=family), careful, 0.3, 0.5)


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
@pytest.mark.parametrize(
    "family", ["negative_binomial", "gamma", "tweedie", "beta", "student_t", "zero_inflated_poisson"]
)
def test_other_families_agree_with_full_rank(family):
    # With a dispersion of 1, many proportions would round to 1 and so no longer be of the family.
    spread = {"dispersion": 0.1} if family == "beta" else {}
    ds, fixed = pm.simulate(250, nu=0.5, phi=0.3, family=family, **spread, seed=1), {"phi": 0.3}
    found, dense = (
        fit(ds, family=family, fixed=fixed, **each).estimates
        for each in ({}, {"control": None, "rank": "full"})
    )
    assert (abs(found.estimate - dense.estimate) / dense.std_error).where(~dense.boundary).max() < 0.3


def test_new_sites_are_kriged_as_at_full_rank(counts, fitted):
    dense, new = fit(counts, control=None, rank="full"), pm.simulate(shape=(15, 15), seed=2)
    new = new.assign_coords(x=1.3 * new.x)
    found, expected = fitted.predict(new), dense.predict(new)
    assert (abs(found.link - expected.link) < 0.25 * expected.link_sd).all()
    np.testing.assert_allclose(found.link_sd, expected.link_sd, rtol=0.1)
    # The dense fit follows the ridge of σ² and φ for its intervals, so the two mix other values of θ.
    known = (replace(each, _surface=replace(each._surface, alternatives=())) for each in (fitted, dense))
    xr.testing.assert_allclose(*(each.aggregate(new) for each in known), rtol=0.15)


def test_nodes_in_a_gap_bring_its_prediction_near_exact_kriging(monkeypatch, tmp_path):
    ds = pm.simulate(shape=(54, 54), nu=0.5, phi=0.5, beta=(), family="gaussian", dispersion=1e-4, seed=1)
    hole = (ds.x - 0.5) ** 2 + (ds.y - 0.5) ** 2 < 0.27**2
    ds["z"] = ds.z.where(~hole)
    cells = ds.assign(hole=hole).to_dataframe().reset_index()
    seen, unseen = (cells[cells.hole == each] for each in (False, True))
    among, across = (np.exp(-cdist(each[["x", "y"]], seen[["x", "y"]]) / 0.5) for each in (seen, unseen))
    exact = across @ np.linalg.solve(among + 1e-4 * np.eye(len(seen)), seen.z)

    def error(found):
        return np.sqrt(np.mean((found.predict(unseen).link.values - exact) ** 2))

    options = {"family": "gaussian", "fixed": {"Intercept": 0, "phi": 0.5, "sigma2": 1, "dispersion": 1e-4}}
    fit(ds, "z ~ 1", **options).to_netcdf(tmp_path / "fit.nc")
    filled = pm.open_fit(tmp_path / "fit.nc", ds)
    monkeypatch.setattr(gaps, "SHARE", 0)
    assert error(filled) < error(fit(ds, "z ~ 1", **options)) / 2
    assert filled.diagnostics["rank"] == filled.draws.sizes["component"] == len(seen)
    drawn = filled.simulate(40, conditional=True).mean("draw")
    assert abs(drawn - filled.fitted.link).max() < 5 * filled.fitted.link_sd.max() / np.sqrt(40)


def test_it_offers_everything_after_reopening(counts, fitted, tmp_path):
    assert "300 sites; full resolution, by nearest neighbours" in fitted.summary()
    fitted.to_netcdf(tmp_path / "fit.nc")
    again = pm.open_fit(tmp_path / "fit.nc", counts)
    xr.testing.assert_identical(again.predict(counts), fitted.predict(counts))
    xr.testing.assert_identical(again.residuals(), fitted.residuals())
    total, profile = again.aggregate(counts), again.profile("x1")
    assert total.lower < counts.z.sum() < total.upper
    row = again.estimates.sel(parameter="x1")
    np.testing.assert_allclose(
        [profile.lower, profile.upper], [row.lower, row.upper], atol=0.3 * row.std_error
    )
    assert again.simulate(2).shape == (2, 300)
    assert np.isfinite(again.cross_validate(2).score)
    assert not again.bootstrap(3).failed.any()


@pytest.mark.parametrize(("nu", "phi", "projection"), [(0.5, 0.05, "neighbours"), (2.5, 0.2, "splines")])
def test_the_automatic_rank_takes_the_full_field_only_if_the_data_sees_it(nu, phi, projection):
    ds = pm.simulate(1200, nu=nu, phi=phi, intercept=1, seed=1)
    assert fit(ds, spatial=pm.Matern("x", "y", nu=nu), control=None).diagnostics.projection == projection


def test_a_grid_takes_over_from_a_dear_projection_with_the_same_answer():
    ds, smooth = pm.simulate(30_000, phi=0.15, seed=1), pm.Matern("x", "y", nu=2.5)
    found = fit(ds, spatial=smooth, control=None, method="laplace")
    projected = fit(ds, spatial=smooth, control=pm.Control(projection="splines"), method="laplace")
    assert (found.diagnostics.projection, found.diagnostics["rank"] < 3000) == ("neighbours", True)
    assert 400 <= projected.diagnostics["rank"] < 600
    assert_agree(found, projected, errors=0.5)


def test_independent_chains_in_two_tasks_give_the_same_fit(monkeypatch):
    ds, walk, groups = pm.simulate(150, nu=0.5, intercept=5, seed=1), streaming.Stream._walk, set()
    control = pm.Control(projection="neighbours", sampler="independent")
    together = fit(ds, control=control)
    monkeypatch.setattr(remainder, "DIVISIBLE", 0)
    monkeypatch.setattr(streaming.Stream, "_walk", lambda *each: groups.add(each[1][0]) or walk(*each))
    apart = fit(ds, control=control)
    assert groups == {0, 1}
    assert apart.draws.sizes == together.draws.sizes
    first, second = apart.estimates, together.estimates
    assert (abs(first.estimate - second.estimate) < 4 * np.hypot(first.mc_error, second.mc_error)).all()


def test_dear_passes_are_not_spent_on_a_fit_without_a_plain_field(monkeypatch):
    ds, models = pm.simulate(shape=(170, 170), seed=1), []
    monkeypatch.setattr(model, "LARGE", 0)
    monkeypatch.setattr(boundaries, "PLAINLY_SEEN", 0)
    monkeypatch.setattr(boundaries, "climb", lambda start: models.append(start) or search.climb(start))
    for rows, refits in ((model.ROWS_TO_A_FACTOR, 1), (10, 0)):
        monkeypatch.setattr(model, "ROWS_TO_A_FACTOR", rows)
        models.clear()
        assert not fit(ds, spatial=pm.Matern("x", "y"), method="laplace").estimates.boundary.any()
        assert len(models) == refits


def test_many_sites_share_a_grid_and_stay_out_of_core(tmp_path):
    ds = pm.simulate(shape=(270, 270), nu=1.5, phi=0.2, intercept=-3, chunks=135, seed=1)
    options = {"spatial": pm.Matern("x", "y", nu=1.5), "method": "laplace"}
    found = fit(ds, control=pm.Control(projection="neighbours", memory=1), **options)
    assert found.diagnostics["rank"] < ds.z.size / 20
    assert "nodes of a grid" in found.summary()
    projected = fit(ds, control=None, **options)
    assert_agree(found, projected, 0.3)
    assert found.diagnostics.loglik > projected.diagnostics.loglik - 1  # it holds finer scales besides
    found.to_netcdf(tmp_path / "fit.nc")
    new = pm.simulate(200, seed=2)
    new = new.assign_coords(x=1.2 * new.x)
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc").predict(new), found.predict(new))


def test_an_interrupted_fit_resumes_without_its_factorisations(counts, tmp_path, monkeypatch):
    factorise, made = Factor.of, []
    monkeypatch.setattr(runner, "WORTH_SAVING", 0)
    monkeypatch.setattr(Factor, "of", lambda *arguments: made.append(1) or factorise(*arguments))
    options = {"fixed": {"phi": 0.1}, "control": pm.Control(projection="neighbours", sampler="hmc")}
    whole, needed = fit(counts, **options), len(made)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(streaming.Stream, "evidence", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fit(counts, store=tmp_path / "store", **options)
    made.clear()
    monkeypatch.setattr(streaming.Stream, "_walk", None)  # every draw is in the store
    resumed = fit(counts, store=tmp_path / "store", **options)
    assert len(made) <= 2 < needed / 5  # the factor itself is not stored
    xr.testing.assert_allclose(resumed.estimates, whole.estimates, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"spatial": False, "control": None},
        {"fixed": {"phi": 0.2}, "control": None},
        {"fixed": {"phi": 0.2}, "control": pm.Control(projection="splines"), "rank": 30},
    ],
)
@pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")
def test_groups_on_the_sparse_solver_give_the_dense_fit(monkeypatch, options):
    ds, rng = pm.simulate(180, intercept=1, seed=1), np.random.default_rng(0)
    g, h = rng.integers(40, size=180), rng.integers(9, size=180)
    z = rng.poisson(np.exp(ds.link + rng.normal(0, 0.5, 40)[g] + rng.normal(0, 1, 9)[h] * ds.x1))
    ds, formula = ds.assign(g=("site", g), h=("site", h), z=("site", z)), "z ~ x1 + (1|g) + (0 + x1|h)"
    dense = fit(ds, formula, method="laplace", **options)
    monkeypatch.setattr(wide, "DENSE_LEVELS", 10)
    monkeypatch.setattr(model, "DenseSolver", None)
    found = fit(ds, formula, method="laplace", **options)
    assert_agree(found, dense, 0.01, 1e-3)
    xr.testing.assert_allclose(found.effect("g"), dense.effect("g"), atol=2e-3)
    xr.testing.assert_allclose(found.fitted, dense.fitted, rtol=2e-3, atol=2e-3)


def test_twenty_thousand_levels():
    rng = np.random.default_rng(0)
    g = rng.integers(20_000, size=60_000)
    ds = xr.Dataset({"g": ("row", g), "z": ("row", rng.normal(rng.normal(0, 2, 20_000)[g]))})
    table = pm.fit(ds, "z ~ 1 + (1|g)", family="gaussian", spatial=False, seed=1).estimates
    assert (abs(table.estimate - [0, 4, 1]) < 4 * table.std_error).all()
    assert (table.std_error < 0.06).all()


def test_a_factor_that_would_not_fit_is_refused(counts, monkeypatch):
    monkeypatch.setattr(tree, "FACTOR_LIMIT", 1e5)
    with pytest.raises(pm.DataError, match="GB of memory"):
        fit(counts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 20}, "asks for a projection"),
        ({"method": "park-haran"}, "needs a projection"),
        ({"control": pm.Control(projection="neighbours", max_rank=50)}, "max_rank limits a projection"),
        ({"control": pm.Control(neighbours=10), "rank": 20}, "no effect on a projection"),
    ],
)
def test_refusals(counts, options, message):
    with pytest.raises(pm.DataError, match=message):
        fit(counts, **options)


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
def test_the_control_for_the_scale_has_no_mean_and_takes_out_noise(monkeypatch):
    ds, seen = pm.simulate(400, nu=0.5, phi=0.2, sigma2=40, family="binomial", seed=1), []
    controlled = streaming._controlled
    monkeypatch.setattr(streaming, "_controlled", lambda scores: seen.append(scores) or controlled(scores))
    fit(ds, family="binomial", fixed={"phi": 0.2})
    scores = seen[-1]
    assert abs(scores[:, -1].mean()) < 4 * chains.standard_error(scores[:, -1].reshape(-1, 16))
    assert controlled(scores)[:, -1].std() < 0.7 * scores[:, -2].std()


def test_a_lone_rough_field_may_have_more_nodes(counts, monkeypatch):
    monkeypatch.setattr(nodes, "NODE_LIMIT", 100)
    assert fit(counts, rank="full", method="laplace").diagnostics["rank"] == 300
    with pytest.raises(pm.DataError, match="The limit is 100 nodes"):
        fit(counts, rank="full", spatial=pm.Matern("x", "y", nu=1.5))


def test_threads_may_ask_for_one_derivative_at_once(fitted, monkeypatch):
    prior, theta = fitted._surface.terms[0].prior.running_on(Runner()), fitted._surface.theta
    expected = prior.running_on(Runner()).precision_derivative(theta, "phi").matrix.values
    prior.precision_derivative(theta | {"phi": 0.0}, "phi")
    prior.precision(theta)
    both, product = threading.Barrier(2, timeout=30), Conditioning.product
    monkeypatch.setattr(Conditioning, "product", lambda *given: (both.wait(), product(*given))[1])
    with ThreadPoolExecutor(2) as pool:
        for each in pool.map(prior.precision_derivative, [theta] * 2, ["phi"] * 2):
            np.testing.assert_array_equal(each.matrix.values, expected)
