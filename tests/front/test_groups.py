"""Group effects, beside each kind of field and alone."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")

FORMULA = "z ~ x1 + (1|a/b) + (0 + u|c)"
DIMS, SHAPE, PHI, RANK = ("visit", "y", "x"), (2, 9, 8), 0.3, 12
POINTS = {"fixed": {"phi": PHI}, "rank": RANK}
SPACES = {
    "none": {"spatial": False},
    "full": POINTS | {"rank": "full"},
    "exact": POINTS,
    "splines": POINTS | {"control": pm.Control(projection="splines")},
    "nugget": POINTS | {"spatial": pm.Matern("x", "y", nugget=True)},
    "lattice": {"spatial": pm.Lattice("y", "x"), "rank": RANK},
}


@pytest.fixture(scope="module")
def ds():
    """Two visits to each cell, with b nested in a, and c crossed. z is normal, and count is Poisson."""
    cells, rng = pm.simulate(shape=SHAPE[1:], phi=PHI, nugget=0.4, beta=[1], seed=1), np.random.default_rng(0)
    (a, b, c), u = (rng.integers(levels, size=SHAPE) for levels in (8, 3, 7)), rng.normal(size=SHAPE)
    eta = (
        cells.link.values
        + rng.normal(size=8)[a]
        + rng.normal(0, 0.7, (8, 3))[a, b]
        + rng.normal(size=7)[c] * u
    )
    columns = {
        "a": a,
        "b": b,
        "c": c,
        "u": u,
        "z": rng.normal(eta, 0.5),
        "count": rng.poisson(np.exp(1 + eta / 2)),
    }
    return cells[["x1"]].assign({name: (DIMS, each) for name, each in columns.items()})


def flat(ds, name):
    return ds[name].broadcast_like(ds.u).transpose(*DIMS).values.ravel()


def same(ds, other, *names):
    return np.all([flat(ds, name)[:, None] == flat(other, name) for name in names], axis=0)


def design(ds):
    return np.column_stack([np.ones(ds.u.size), flat(ds, "x1")])


def field_covariance(ds, space):
    """Between the rows, at unit variance."""
    cells = np.indices(SHAPE[1:]).reshape(2, -1).T
    if space == "lattice":
        adjacency = 1.0 * (np.abs(cells[:, None] - cells).sum(axis=2) == 1)
        off = linalg.null_space(design(ds)[: len(cells)].T)
        basis = off @ np.linalg.eigh(off.T @ adjacency @ off)[1][:, -RANK:]
        laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
        return np.tile(basis @ np.linalg.solve(basis.T @ laplacian @ basis, basis.T), (2, 2))
    sites = np.column_stack([flat(ds, "x"), flat(ds, "y")])
    values, vectors = np.linalg.eigh(MaternKernel(2.5).between(sites, sites, np.log(PHI)))
    kept = slice(None) if space == "full" else slice(-RANK, None)
    return (vectors * values)[:, kept] @ vectors[:, kept].T


def group_covariances(ds, other):
    slopes = same(ds, other, "c") * np.outer(flat(ds, "u"), flat(other, "u"))
    return {
        "sigma2[a]": same(ds, other, "a"),
        "sigma2[a:b]": same(ds, other, "a", "b"),
        "sigma2[u|c]": slopes,
    }


@pytest.mark.parametrize("space", SPACES)
def test_a_gaussian_model_is_its_closed_form(ds, space, at_estimates):
    fit = pm.fit(ds, FORMULA, family="gaussian", seed=1, **SPACES[space])
    table = fit.estimates.to_dataframe().drop("phi", errors="ignore")
    # Splines carry the eigenvectors to a hundredth. Otherwise only the search's own tolerance is left.
    tolerance = 0.02 if space == "splines" else 2e-3
    z, x, names, field = flat(ds, "z"), design(ds), table.index[2:], field_covariance(ds, space)
    parts = group_covariances(ds, ds) | {"sigma2": field, "tau": field}
    parts |= {"nugget": same(ds, ds, "x", "y"), "dispersion": np.eye(len(z))}
    powers = np.where(names == "tau", -1, 1)

    def covariance(psi):
        return sum(each * parts[name] for name, each in zip(names, np.exp(powers * psi[2:]), strict=True))

    def loglik(psi):
        root = np.linalg.cholesky(covariance(psi))
        white = linalg.solve_triangular(root, z - x @ psi[:2], lower=True)
        return stats.norm.logpdf(white).sum() - np.log(root.diagonal()).sum()

    psi = np.r_[table.estimate[:2], np.log(table.estimate[2:])]
    inverse = np.linalg.inv(-approx_hess3(psi, loglik, epsilon=1e-3))
    errors = np.sqrt(inverse.diagonal())
    assert np.all(np.abs(inverse @ approx_fprime(psi, loglik, centered=True)) < 0.05 * errors)
    assert_allclose(table.std_error / np.r_[1, 1, table.estimate[2:]], errors, rtol=0.02)
    assert float(fit.diagnostics.loglik) == pytest.approx(loglik(psi), abs=5 * tolerance)

    def given_the_data(cross, prior, along):
        weights = np.linalg.solve(covariance(psi), cross.T).T
        lever = along - weights @ x
        variance = prior - np.sum(weights * cross, axis=1)
        variance += np.sum(lever @ fit.covariance.values[:2, :2] * lever, axis=1)
        return along @ psi[:2] + weights @ (z - x @ psi[:2]), np.sqrt(variance)

    variances = dict(zip(names, np.exp(powers * psi[2:]), strict=True))
    for label, factor, multiple in (("a", "a", 1), ("u|c", "c", flat(ds, "u"))):
        found, variance = fit.effect(label), variances[f"sigma2[{label}]"]
        cross = variance * (found[factor].values[:, None] == flat(ds, factor)) * multiple
        expected = given_the_data(cross, variance, np.zeros((len(cross), 2)))
        assert_allclose([found.estimate, found.std_error], expected, atol=tolerance)
        assert_allclose(found.upper - found.lower, 2 * stats.norm.ppf(0.975) * found.std_error)

    # Each factor has seen and unseen levels, in every combination.
    new = ds.assign(a=ds.a + 3, b=ds.b + 1, c=ds.c + 2, u=1 - ds.u)
    cross = sum(variances[name] * each for name, each in group_covariances(new, ds).items())
    prior = sum(variances[name] * each.diagonal() for name, each in group_covariances(new, new).items())
    cross += (variances.get("sigma2", 0) + variances.get("tau", 0)) * field
    prior += (
        variances.get("sigma2", 0) + variances.get("nugget", 0) + variances.get("tau", 0) * field.diagonal()
    )
    found = at_estimates(fit).predict(new).transpose(*DIMS)
    expected = given_the_data(cross, prior, x)
    assert_allclose([found.link.values.ravel(), found.link_sd.values.ravel()], expected, atol=tolerance)


COUNTS = "count ~ x1 + (1|a) + (0 + u|c)"
MODELS = {name: {"formula": COUNTS} | SPACES[name] for name in SPACES if name != "full"}
MODELS["no random term"] = {"formula": "count ~ x1", "spatial": False}


@pytest.fixture(scope="module", params=MODELS)
def options(request):
    return MODELS[request.param] | {"seed": 1}


@pytest.fixture(scope="module")
def fit(ds, options):
    return pm.fit(ds, **options)


def test_predictions_and_their_totals(ds, fit):
    assert fit.diagnostics.converged
    xr.testing.assert_allclose(fit.predict(ds), fit.fitted)
    new = ds.assign(a=ds.a + 3)
    totals = fit.aggregate(new, by="a")
    assert_allclose(totals.estimate, fit.predict(new).response.groupby(new.a).sum())
    assert ((totals.lower < totals.estimate) & (totals.estimate < totals.upper)).all()


def test_residuals_and_held_out_scores(ds, fit, options):
    expected = (ds["count"] - fit.fitted.response).transpose(*DIMS)
    assert_allclose(fit.residuals("response").transpose(*DIMS), expected)
    assert np.isfinite(fit.residuals()).all()
    held_out = fit.cross_validate(2)
    assert float(held_out.score) == pytest.approx(float(held_out.log_density.mean()))
    if options["formula"] == COUNTS:
        assert (
            held_out.score
            < stats.poisson.logpmf(flat(ds, "count"), flat(ds.assign(fit.fitted), "response")).mean()
        )
        return
    rest = pm.fit(ds.assign(count=ds["count"].where(held_out.fold == 1)), **options).fitted
    rows, (nodes, shares) = ds.assign(rest).assign(held_out[["fold", "log_density"]]), hermegauss(31)
    means = np.exp(flat(rows, "link") + nodes[:, None] * flat(rows, "link_sd"))
    expected, first = (
        np.log(shares @ stats.poisson.pmf(flat(ds, "count"), means) / shares.sum()),
        flat(rows, "fold") == 0,
    )
    assert_allclose(flat(rows, "log_density")[first], expected[first], atol=5e-3)


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
def test_refits(ds, fit, options):
    boot = fit.bootstrap(3)
    assert boot.converged.all()
    assert (abs(boot.replicates - boot.estimate) < 5 * boot.replicate_std_error).sel(parameter="x1").all()
    name = "sigma2[a]" if options["formula"] == COUNTS else "x1"
    profile = fit.profile(name)
    held = pm.fit(ds, **options | {"fixed": options.get("fixed", {}) | {name: float(profile.upper)}})
    both = pm.compare([fit, held])
    assert float(both.loglik[0] - both.loglik[1]) == pytest.approx(
        1.92, abs=0.1 + 4 * np.hypot(*both.loglik_mc_error.values)
    )
    assert both.n_parameters[0] - both.n_parameters[1] == 1


def test_the_summary_and_figures(fit, options):
    assert all(name in fit.summary() for name in fit.estimates.parameter.values)
    assert fit.anova().p_value.item() == pytest.approx(fit.estimates.p_value.sel(parameter="x1").item())
    plt.switch_backend("agg")
    try:
        name = "a" if options["formula"] == COUNTS else "x1"
        axes = fit.plot.effect(name).axes[0]
        drawn = axes.collections[-1].get_offsets()[:, 0] if name == "a" else axes.lines[-1].get_ydata()
        assert_allclose(drawn, fit.effect(name).estimate)
        assert fit.plot.diagnostics().axes
        assert fit.plot.residuals().axes
        if options.get("spatial") is False:
            assert fit.plot.profile("x1").axes
            with pytest.raises(pm.DataError, match="no field"):
                fit.plot.field()
        else:
            assert fit.plot.field().axes
    finally:
        plt.close("all")


def test_a_saved_fit_is_the_same_fit(ds, fit, options, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    new, name = ds.assign(a=ds.a + 3), "u|c" if options["formula"] == COUNTS else "x1"
    copies = [pm.open_fit(tmp_path / "fit.nc", ds)]
    if options.get("rank") is None or "control" in options:  # zarr is slow, and holds the same tree
        fit.to_zarr(tmp_path / "fit.zarr")
        copies.append(pm.open_fit(tmp_path / "fit.zarr", ds))
        stored = pm.fit(ds, store=tmp_path / "store", **options)
        xr.testing.assert_allclose(stored.estimates, fit.estimates, rtol=1e-8)
        xr.testing.assert_identical(pm.open_fit(tmp_path / "store").predict(new), stored.predict(new))
    for copy in copies:
        xr.testing.assert_identical(copy.estimates, fit.estimates)
        xr.testing.assert_identical(copy.draws.compute(), fit.draws)
        xr.testing.assert_identical(copy.predict(new), fit.predict(new))
        xr.testing.assert_identical(copy.effect(name), fit.effect(name))
        xr.testing.assert_identical(copy.simulate(), fit.simulate())
        assert copy.summary() == fit.summary()


@pytest.mark.parametrize("space", ["none", "exact", "lattice"])
def test_the_papers_algorithm_finds_the_same_maximum(ds, space):
    # Its random walk is slow in many dimensions.
    options = MODELS[space] | ({} if space == "none" else {"formula": "count ~ x1 + (0 + u|c)", "rank": 3})
    default, papers = (pm.fit(ds, **options, method=each, seed=1) for each in ("mcml", "park-haran"))
    assert papers.diagnostics.converged
    # The paper's search stops once a round gains less than 0.5, which is one standard error from the top.
    assert (
        abs(papers.estimates.estimate - default.estimates.estimate) / default.estimates.std_error
    ).max() < 1
    assert (papers.draws.term == "u|c").sum() == 7


@pytest.fixture(scope="module")
def measured(ds):
    return pm.fit(ds, "z ~ x1 + (1|a) + (0 + u|c)", family="gaussian", spatial=False, seed=1)


def test_simulated_responses_have_the_models_covariance(ds, measured):
    estimate, count = measured.estimates.estimate.to_series(), 300
    parts = group_covariances(ds, ds) | {"dispersion": np.eye(ds.u.size)}
    root = np.linalg.cholesky(sum(estimate[name] * parts[name] for name in estimate.index[2:]))
    draws = measured.simulate(count).transpose("draw", *DIMS).values.reshape(count, -1)
    white = np.linalg.solve(root, (draws - design(ds) @ estimate[:2]).T)
    # Along the leading directions the variance is the groups', and along the others the errors'.
    squares = np.mean((np.linalg.svd(root)[2] @ white) ** 2, axis=1)
    for some in (squares[:15], squares[15:]):
        assert abs(some.mean() - 1) < 4 * np.sqrt(2 / (count * len(some)))
    alike = measured.simulate(count, conditional=True)
    assert (abs(alike.mean("draw") - measured.fitted.link) < 5 * alike.std("draw") / np.sqrt(count)).all()


def test_rows_at_one_unseen_level_share_its_effect_in_a_total(ds, measured):
    known = measured.estimates.estimate.to_series()[2:].to_dict()
    fit = pm.fit(ds, "z ~ x1 + (1|a) + (0 + u|c)", family="gaussian", spatial=False, fixed=known, seed=1)
    variance, errors = known["sigma2[a]"], fit.covariance
    for levels, distinct in (([-1] * 20, 1), (range(100, 120), 20)):
        new = xr.Dataset({"a": ("row", list(levels)), "x1": 0.0, "u": 0.0, "c": 0})
        found = fit.aggregate(new, statistic="mean").std_error.item()
        assert found == pytest.approx(
            np.sqrt(variance / distinct + errors[0, 0].item()), rel=4 / np.sqrt(2000)
        )


def test_a_group_of_one_level_is_refused(ds):
    with pytest.raises(pm.DataError, match="'a' has only one level"):
        pm.fit(ds.assign(a=0 * ds.a), COUNTS, spatial=False)


def test_rows_with_a_missing_level_are_dropped_and_named(ds):
    gaps = ds.assign(a=ds.a.where(ds.a > 0))
    fit, count = pm.fit(gaps, COUNTS, spatial=False, method="laplace"), int((ds.a == 0).sum())
    assert fit.diagnostics.n_dropped == count
    assert f"{count} rows lacked the grouping variable a" in fit.summary()
    assert (fit.predict(gaps).link.isnull() == (ds.a == 0)).all()


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("method", ["mcml", "laplace"])
def test_a_variance_at_zero_is_named(ds, family, method):
    twins = ds.isel(visit=[0, 0]).assign(copy=("visit", [0, 1]))
    options = {"family": family, "method": method, "spatial": False, "seed": 1}
    with pytest.warns(pm.BoundaryWarning, match=r"sigma2\[copy\] is at the boundary of zero") as caught:
        fit = pm.fit(twins, "count ~ x1 + (1|copy)", **options)
    assert len(caught) == 1
    assert fit.estimates.boundary.sel(parameter="sigma2[copy]")
    without = pm.fit(twins, "count ~ x1", **options)
    assert float(fit.diagnostics.loglik) == pytest.approx(float(without.diagnostics.loglik), abs=0.01)
