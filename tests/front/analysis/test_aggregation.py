import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.front.analysis import aggregation
from projmcml_xr.labelled.tables import table
from projmcml_xr.numerics.kernels import MaternKernel

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")


@pytest.fixture(scope="module")
def fit():
    return pm.simulate(300, seed=1).projmcml.fit("z ~ x1 + x2", seed=1)


@pytest.fixture(scope="module")
def new():
    ds = pm.simulate(shape=(20, 30), seed=2)
    side = xr.where(ds.x < 0.5, "west", "east").astype(object).where(ds.x < 0.9)
    return ds.assign(side=side, x1=ds.x1.where(ds.y > 0.05))


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_estimates_are_those_of_the_prediction(fit, new, statistic):
    result = fit.aggregate(new, by="side", statistic=statistic)
    for side in ("east", "west"):
        expected = getattr(fit.predict(new).response.where(new.side == side), statistic)()
        assert result.estimate.sel(side=side) == pytest.approx(float(expected), rel=1e-12)
    assert result.n_cells.values.tolist() == [19 * 12, 19 * 15]
    assert result.n_missing.values.tolist() == [12, 15]
    assert ((result.lower < result.estimate) & (result.estimate < result.upper)).all()
    assert not fit.aggregate(new).dims


def test_blocks_change_nothing(fit, new, monkeypatch):
    whole = fit.aggregate(new, by="side")
    monkeypatch.setattr(table, "SMALL_CELLS", 50)
    monkeypatch.setattr(table, "BLOCK_CELLS", 50)
    xr.testing.assert_allclose(fit.aggregate(new.chunk(x=3, y=10), by="side"), whole, rtol=1e-9)


def test_a_region_with_nothing_predicted_has_no_total(fit, new):
    assert fit.aggregate(new, by="y").estimate.isnull().values.tolist() == [True] + [False] * 19
    assert fit.aggregate(new, by=(new.x > 0.5).rename("east")).east.values.tolist() == [False, True]


@pytest.mark.parametrize(("phi", "start", "width"), [(0.2, 0.0, 1), (0.2, 1.0, 1), (0.02, 2.0, 1.5)])
def test_gaussian_totals_have_the_variance_of_kriging(phi, start, width):
    ds = pm.simulate(300, family="gaussian", beta=(), phi=phi, seed=1)
    fixed = {"sigma2": 1, "phi": phi, "Intercept": 0}
    fit = ds.projmcml.fit("z ~ 1", family="gaussian", fixed=fixed, method="laplace", seed=1)
    axis = np.linspace(0, width, 50)
    result = fit.aggregate(xr.Dataset(coords={"x": start + axis, "y": axis}))
    old, sites = np.column_stack([ds.x, ds.y]), np.stack(np.meshgrid(start + axis, axis), -1).reshape(-1, 2)
    among, across, within = (
        MaternKernel(2.5).between(*pair, np.log(phi)) for pair in ((old, old), (old, sites), (sites, sites))
    )
    among += float(fit.estimates.estimate.sel(parameter="dispersion")) * np.eye(300)
    exact = np.sqrt(within.sum() - across.sum(axis=1) @ np.linalg.solve(among, across.sum(axis=1)))
    # Four Monte Carlo errors, and an allowance where the landmarks cannot span the region.
    assert float(result.std_error) == pytest.approx(exact, rel=4 / np.sqrt(2000) + 0.15 * (phi < 0.1))


def test_a_cell_averages_over_its_nugget():
    ds = pm.simulate(200, family="binomial", trials=10, nugget=0.5, seed=1)
    fit = ds.projmcml.fit(
        "z ~ x1", family="binomial", trials="trials", spatial=pm.Matern(nugget=True), seed=1
    )
    one = ds.isel(site=[0])
    result, predicted = fit.aggregate(one.drop_vars("trials")), fit.predict(one).squeeze()
    assert float(result.estimate) == pytest.approx(float(predicted.response))
    assert predicted.response_lower < result.lower < result.estimate < result.upper < predicted.response_upper
    limits = ["estimate", "lower", "upper"]
    xr.testing.assert_allclose(fit.aggregate(one.isel(site=[0] * 3))[limits], 30 * result[limits])


def test_bad_arguments_are_refused(fit, new):
    shifted = new.x1.assign_coords(x=new.x + 1)
    for options in (
        {"by": "nothing"},
        {"by": 3},
        {"by": shifted},
        {"by": new.x1 * np.nan},
        {"statistic": "max"},
    ):
        with pytest.raises(pm.DataError):
            fit.aggregate(new, **options)


def test_weights_multiply_each_cell(fit, new):
    area = (1 + new.y).assign_attrs(units="km2").where(new.y < 0.9)
    means = fit.predict(new).response
    total = fit.aggregate(new.assign(area=area), weights="area")
    assert total.estimate == pytest.approx(float((means * area).sum()), rel=1e-12)
    assert total.n_cells == (means * area).count()
    assert total.estimate.units == "km2"
    xr.testing.assert_allclose(fit.aggregate(new, weights=area), total)
    average = fit.aggregate(new, weights=area, statistic="mean").estimate
    assert average == pytest.approx(float(means.weighted(area.fillna(0)).mean()), rel=1e-12)
    scaled = ["estimate", "std_error", "lower", "upper"]
    xr.testing.assert_allclose(fit.aggregate(new, weights=4)[scaled], 4 * fit.aggregate(new)[scaled])
    for bad in (-area, 0, True, "absent"):
        with pytest.raises(pm.DataError):
            fit.aggregate(new, weights=bad)


def test_a_total_that_a_remote_tail_sets_is_warned_of():
    table = pm.simulate(60, seed=1).to_dataframe().assign(g=np.arange(60) % 6)
    fit = pm.fit(table, "z ~ (1|g)", spatial=False, fixed={"sigma2[g]": 49}, seed=1)
    with pytest.warns(pm.ExtrapolationWarning, match="above nearly all its draws"):
        total = fit.aggregate(table.assign(g=-1))
    assert total.estimate > total.upper


@pytest.mark.parametrize("regions", ["one", "large and tiny", "one dominant cell"])
def test_a_sample_of_cells_gives_the_totals_that_all_do(fit, monkeypatch, regions):
    grid = pm.simulate(shape=(120, 120), seed=3)
    index = xr.DataArray(np.arange(14_400).reshape(120, 120), dims=grid.z.dims)
    by = index.where(index < 5, 5 + (grid.x > 0.5)).rename("part") if regions == "large and tiny" else None
    weights = xr.where(index == 7000, 1e5, 1.0) if regions == "one dominant cell" else None
    drawn, means = [], aggregation.MapDraws.cell_means
    monkeypatch.setattr(
        aggregation.MapDraws, "cell_means", lambda *given: drawn.append(len(given[1][0])) or means(*given)
    )
    monkeypatch.setattr(aggregation, "MOST_DRAWS", aggregation.FEWEST_DRAWS)
    whole = fit.aggregate(grid, by=by, weights=weights)
    monkeypatch.setattr(aggregation, "CELL_DRAWS", 1500 * aggregation.FEWEST_DRAWS)
    sampled = fit.aggregate(grid, by=by, weights=weights)

    assert 14_400 < sum(drawn) < 1.7 * 14_400
    np.testing.assert_allclose(sampled.estimate, whole.estimate)
    np.testing.assert_allclose(sampled.std_error, whole.std_error, rtol=0.08)
    for limit in ("lower", "upper"):
        assert np.all(abs(sampled[limit] - whole[limit]) < 0.4 * whole.std_error)
