"""Residuals, simulation from a fit, cross-validation and comparison."""

import dataclasses
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm
from projmcml_xr.labelled.space.graphs import grid_adjacency

P_VALUES = ("uniformity_p_value", "spatial_correlation_p_value", "overdispersion_p_value")


def fitted(ds, formula="z ~ x1 + x2", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)
        return ds.projmcml.fit(formula, **{"seed": 1, **options})


@pytest.fixture(scope="module")
def ds():
    ds = pm.simulate(400, seed=1)
    return ds.assign(z=ds.z.where(ds.site != 0), x1=ds.x1.where(ds.site != 1))


@pytest.fixture(scope="module")
def fit(ds):
    return fitted(ds)


@pytest.fixture(scope="module")
def grid():
    return pm.simulate(shape=(14, 14), lattice=True, intercept=1, tau=1, rank=30, seed=1)


@pytest.fixture(scope="module")
def graph(grid):
    areas = xr.Dataset({name: ("area", grid[name].values.ravel()) for name in ("z", "x1", "x2")})
    adjacency = grid_adjacency([np.ones(13, bool)] * 2, "rook")
    return fitted(areas, spatial=pm.Lattice("area", adjacency=adjacency), rank=30)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({}, {"method": "laplace"}),
        ({"nugget": 0.5}, {"spatial": pm.Matern(nugget=True)}),
        ({"family": "binomial", "trials": 6}, {"family": "binomial", "trials": "trials"}),
        ({"family": "gaussian"}, {"family": "gaussian", "spatial": pm.Matern(restricted=True)}),
    ],
)
def test_a_true_model_passes(truth, options):
    model = fitted(pm.simulate(400, **truth, seed=2), **options)
    residuals = model.residuals()
    assert min(residuals.attrs[name] for name in P_VALUES) > 1e-4
    assert abs(residuals.var() - 1) < 4 * np.sqrt(2 / 400)
    assert np.isfinite(model.residuals("pearson")).all()


def test_wrong_models_fail_in_words(ds):
    flat = fitted(ds, fixed={"sigma2": 1e-8, "phi": 0.2}, rank=5).residuals()
    assert "residuals are correlated" in flat.checks
    spread = pm.simulate(400, family="negative_binomial", intercept=1, seed=1)
    assert "negative_binomial" in fitted(spread, rank=20).residuals().checks


def test_kinds_of_residual(ds, fit):
    mean = fit.fitted.response
    np.testing.assert_allclose(fit.residuals("response"), ds.z - mean, atol=1e-9)
    np.testing.assert_allclose(fit.residuals("pearson"), (ds.z - mean) / np.sqrt(mean), atol=1e-9)
    assert not fit.residuals().equals(fit.residuals(seed=2))
    with pytest.raises(pm.DataError, match="kind"):
        fit.residuals("deviance")


def test_a_reopened_fit_on_chunks_gives_the_same(ds, fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    again = pm.open_fit(tmp_path / "fit.nc", data=ds.chunk(site=90))
    assert again.simulate().chunks is not None
    xr.testing.assert_identical(again.residuals(), fit.residuals())
    xr.testing.assert_identical(again.simulate(3).isel(draw=[0, 1]), fit.simulate(2))
    with pytest.raises(pm.DataError, match="training rows"):
        pm.open_fit(tmp_path / "fit.nc").residuals()


def test_lattices_are_checked_on_their_graph(grid, graph, tmp_path):
    on_grid = fitted(grid, spatial=pm.Lattice("y", "x"), rank=30).residuals()
    assert on_grid.spatial_correlation == pytest.approx(graph.residuals().spatial_correlation)
    assert on_grid.spatial_correlation_p_value > 1e-4
    graph.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(pm.open_fit(tmp_path / "fit.nc", data=graph._data).residuals(), graph.residuals())


def test_conditional_draws_centre_on_the_fit(fit):
    draws = fit.simulate(300, conditional=True)
    assert draws.isnull().any("draw").values.nonzero()[0].tolist() == [1]
    assert abs((draws.mean("draw") - fit.fitted.response) / draws.std("draw")).max() < 5 / np.sqrt(300)


def test_rows_at_a_site_share_the_field_and_the_nugget():
    ds = pm.simulate(60, family="gaussian", seed=1).expand_dims(time=2)
    fixed = {"sigma2": 1, "phi": 0.2, "nugget": 1, "dispersion": 1e-4}
    model = fitted(ds, family="gaussian", spatial=pm.Matern("x", "y", nugget=True), fixed=fixed)
    draws = model.simulate(200)
    assert abs(draws.diff("time")).max() < 6 * np.sqrt(2e-4)
    assert abs(draws.var("draw").mean() - 2) < 4 * 2 * np.sqrt(2 / 200)
    assert abs(model.simulate(5, conditional=True) - ds.z).max() < 0.5


def test_folds_are_balanced_and_free_of_row_order(ds, fit):
    result = fit.cross_validate(3)
    assert sorted(result.n_obs.values) == [132, 133, 133]
    assert result.score == pytest.approx(float(result.log_density.mean()))
    assert result.score < stats.poisson.logpmf(ds.z[2:], fit.fitted.response[2:]).mean()
    assert result.score > stats.poisson.logpmf(ds.z[2:], ds.z.mean()).mean()
    backwards = {"site": slice(None, None, -1)}
    again = dataclasses.replace(fit, _data=ds.isel(backwards).chunk(site=70)).cross_validate(3)
    xr.testing.assert_allclose(again.isel(backwards), result)


def test_held_out_densities_are_those_of_a_fit_without_the_fold(at_estimates):
    ds = pm.simulate(150, family="gaussian", seed=1).assign(shift=lambda ds: 5 * ds.x)
    options = {
        "formula": "z ~ x1 + offset(shift)",
        "family": "gaussian",
        "fixed": {"phi": 0.2},
        "rank": "full",
    }
    result = fitted(ds, **options, method="laplace").cross_validate(2)
    other = at_estimates(fitted(ds.assign(z=ds.z.where(result.fold == 1)), **options, method="laplace"))
    sd = np.sqrt(other.fitted.link_sd**2 + other.estimates.estimate.sel(parameter="dispersion"))
    expected = stats.norm.logpdf(ds.z, other.fitted.link, sd)
    np.testing.assert_allclose(result.log_density[result.fold == 0], expected[result.fold == 0], atol=0.02)


@pytest.mark.filterwarnings("ignore::projmcml_xr.ConvergenceWarning")
def test_blocks_are_held_out_whole(grid, graph):
    for spatial in pm.Lattice("y", "x"), pm.Matern("x", "y"):
        model = fitted(grid, spatial=spatial, rank=20, method="laplace")
        squares = model.cross_validate(4, block_size=0.5).fold.coarsen(x=7, y=7)
        assert (squares.min() == squares.max()).all()
    globe = fitted(grid.rename(x="lon", y="lat"), rank=20, method="laplace")
    with pytest.raises(pm.DataError, match="has 4"):  # a degree is 111 km
        globe.cross_validate(5, block_size=60)
    with pytest.raises(pm.DataError, match="graph"):
        graph.cross_validate(block_size=1)


def test_a_level_that_one_fold_holds_is_refused(ds):
    model = fitted(ds.assign(soil=xr.where(ds.x + ds.y < 0.3, "peat", "clay")), "z ~ soil", rank=20)
    with pytest.raises(pm.DataError, match="peat"):
        model.cross_validate(2, block_size=0.5)


def test_compare_keeps_the_order_and_warns_of_ties(ds, fit):
    table = pm.compare({"small": fitted(ds, "z ~ x1"), "true": fit})
    assert table.model.values.tolist() == ["small", "true"]
    assert table.delta_aic[1] == 0
    assert table.weight.sum() == pytest.approx(1)
    with pytest.warns(pm.FitWarning, match="Monte Carlo error"):
        pm.compare([fit, fit])
    with pytest.warns(pm.ConvergenceWarning):
        pm.compare([dataclasses.replace(fit, diagnostics=fit.diagnostics.assign(converged=False))])


def test_compare_refuses_other_likelihoods(ds, fit):
    def quick(data=ds, formula="z ~ x1 + x2", **options):
        return fitted(data, formula, rank=10, method="laplace", fixed={"phi": 0.2}, **options)

    plain, reml = quick(), quick(reml=True)
    pm.compare([reml, quick(formula="z ~ x2 + x1", reml=True)])
    for pair, reason in [
        ((plain, quick(formula="z ~ x2")), "rows"),
        ((plain, quick(family="gaussian")), "density"),
        ((plain, reml), "REML"),
        ((reml, quick(formula="z ~ x1", reml=True)), "covariates"),
        ((reml, quick(ds.assign(x2=2 * ds.x2), reml=True)), "covariates"),
        ((plain, fit), "Laplace"),
        (fit, "sequence"),
        ([], "sequence"),
    ]:
        with pytest.raises(pm.DataError, match=reason):
            pm.compare(pair)
