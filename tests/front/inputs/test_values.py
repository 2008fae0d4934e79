"""Awkward values give the fit that their plain forms give."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")
at_any_boundary = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

ROWS = 150


def waves(x, y):
    return np.sin(7 * x) * np.cos(6 * y)


def survey(field=waves, rows=ROWS, level=1.5):
    rng = np.random.default_rng(0)
    x, y, a = rng.random((3, rows))
    count = rng.poisson(np.exp(level + a + field(x, y))).astype(float)
    columns = {"x": x, "y": y, "a": a, "count": count}
    return xr.Dataset({name: ("row", each) for name, each in columns.items()})


def fit(ds, formula="count ~ a", **options):
    return ds.projmcml.fit(formula, **{"rank": 12, "method": "laplace", "seed": 0, **options})


def assert_same(first, second):
    """To a hundredth of a standard error, which is the optimiser's own precision."""
    one, other = first.estimates, second.estimates
    assert np.all(np.abs(one.estimate.values - other.estimate.values) < 0.01 * other.std_error.values)
    assert_allclose(one.std_error, other.std_error, rtol=0.01)
    assert_allclose(first.diagnostics.loglik, second.diagnostics.loglik, atol=1e-3)


def assert_same_map(first, second):
    for name in ("field", "link"):
        assert (np.abs(first.fitted[name] - second.fitted[name]) < 0.01 * second.fitted[f"{name}_sd"]).all()


@pytest.fixture(scope="module")
def plain():
    return fit(survey())


@pytest.mark.parametrize("method", ["laplace", "mcml"])
def test_rows_with_gaps_are_left_out_and_counted_but_keep_their_place(method):
    ds = survey()
    ds["count"][:3], ds["a"][3:5], ds["x"][5] = np.nan, np.nan, np.nan
    result = fit(ds, method=method)
    assert_same(result, fit(ds.isel(row=slice(6, None)), method=method))
    assert (result.diagnostics.n_obs, result.diagnostics.n_dropped) == (ROWS - 6, 6)
    assert result.fitted.sizes == {"row": ROWS}
    for name, output in result.fitted.data_vars.items():
        assert np.flatnonzero(output.isnull()).tolist() == [0, 1, 2] * (name == "log_density") + [3, 4, 5]


def test_counts_that_unpacking_moved_are_whole(plain):
    assert_same(fit(survey().assign(count=lambda ds: ds["count"] + 0.0006)), plain)


@at_any_boundary
@pytest.mark.parametrize("labels", [(False, True), ("absent", "present")])
def test_a_binary_response_of_labels_fits_and_names_success(labels):
    ds = survey(rows=400)
    present = (ds["count"] > 7).values
    result = fit(ds.assign(count=("row", np.array(labels)[present.astype(int)])), family="binomial")
    numeric = fit(ds.assign(count=("row", present.astype(float))), family="binomial")
    assert_allclose(result.estimates.estimate, numeric.estimates.estimate)
    assert f"Success is count = {labels[1]!r}" in result.summary()


@pytest.mark.parametrize(("role", "family"), [("exposure", "poisson"), ("trials", "binomial")])
def test_a_row_without_exposure_or_trials_is_left_out(role, family):
    ds = survey().assign(n=("row", np.full(ROWS, 80.0)))
    ds["n"][:4] = ds["count"][:4] = 0
    result = fit(ds, family=family, **{role: "n"})
    assert result.diagnostics.n_dropped == 4
    assert_same(result, fit(ds.isel(row=slice(4, None)), family=family, **{role: "n"}))


@pytest.mark.parametrize(("origin", "unit"), [(5.2e6, 1e4), (1e9, 1e3), (0, 1e9)])
def test_huge_covariates_give_the_rescaled_fit(plain, origin, unit):
    result = fit(survey().assign(a=lambda ds: origin + unit * ds.a))
    slope, expected = (each.estimates.sel(parameter="a") for each in (result, plain))
    assert_allclose(slope.estimate * unit, expected.estimate, atol=0.01 * expected.std_error.item())
    assert_allclose(slope.std_error * unit, expected.std_error, rtol=0.01)
    assert_same_map(result, plain)


def test_raw_utm_coordinates_serve_as_covariates_too():
    ds = survey()
    utm = ds.assign(x=4.5e5 + 1e4 * ds.x, y=5.2e6 + 1e4 * ds.y)
    raw, rescaled = (fit(each, "count ~ a + x + y") for each in (utm, ds))
    assert_same_map(raw, rescaled)
    phi, expected = (each.estimates.sel(parameter="phi") for each in (raw, rescaled))
    assert_allclose(phi.estimate / 1e4, expected.estimate, atol=0.01 * expected.std_error.item())


@at_any_boundary
@pytest.mark.filterwarnings("ignore::projmcml_xr.ConvergenceWarning")
@pytest.mark.parametrize("method", ["laplace", "mcml"])
def test_separation_is_a_warning_that_names_the_column(method):
    ds = survey().assign(soil=("row", np.resize(["clay", "loam", "loam", "sand", "clay"], ROWS)))
    with pytest.warns(pm.SeparationWarning, match="sand"):
        fit(ds.assign(count=ds["count"].where(ds.soil != "sand", 0)), "count ~ a + soil", method=method)
    with pytest.warns(pm.SeparationWarning, match="by .*depth"):
        fit(ds.assign(count=ds.a > 0.5, depth=ds.a), "count ~ depth", family="binomial", method=method)


def unvarying():
    """Less dispersed than a Poisson sample, so that the likelihood is highest without a field."""
    return survey().assign(count=lambda ds: np.rint(np.exp(1.5 + ds.a)))


def beyond_the_domain():
    return survey(lambda x, y: 2 * x, level=3).assign(count=lambda ds: np.rint(np.exp(3 + ds.a + 2 * ds.x)))


def below_the_spacing():
    """A chessboard, on which neighbours differ more than any positive correlation allows."""
    x, y = np.divmod(np.arange(49), 7)
    count = np.where((x + y) % 2, 60.0, 10.0)
    return survey(rows=49).assign(x=("row", x), y=("row", y), count=("row", count))


@pytest.mark.parametrize("method", ["laplace", "mcml"])
@pytest.mark.parametrize(
    ("data", "rank", "parameter"),
    [(unvarying, 12, "sigma2"), (beyond_the_domain, 12, "phi"), (below_the_spacing, "full", "phi")],
)
def test_a_parameter_at_its_boundary_is_flagged_and_has_no_confident_interval(data, rank, parameter, method):
    with pytest.warns(pm.BoundaryWarning, match=parameter):
        result = fit(data(), rank=rank, method=method)
    row = result.estimates.sel(parameter=parameter)
    assert row.boundary
    assert not (row.lower > 0 and row.upper < np.inf)
    assert np.isfinite(result.fitted.response).all()


@at_any_boundary
def test_rows_at_one_site_share_the_field_and_the_rank_is_cut_to_the_sites():
    ds = survey(rows=20)
    repeated = fit(xr.concat([ds, ds, ds], "row"), rank=50)
    pooled = fit(ds.assign(count=3 * ds["count"], n=xr.full_like(ds.a, 3)), exposure="n", rank="full")
    assert repeated.diagnostics["rank"] == 20
    assert_allclose(repeated.fitted.field, np.tile(pooled.fitted.field, 3), atol=5e-3)


def test_sites_on_a_line_give_the_fit_in_one_dimension():
    ds = survey(lambda x, y: np.sin(14 * x))
    slanted = fit(ds.assign(x=0.6 * ds.x, y=0.8 * ds.x))
    for line in fit(ds, spatial=pm.Matern("x")), fit(ds.assign(y=0 * ds.y)):
        assert_same(line, slanted)


def test_small_integers_do_not_overflow():
    ds = survey()
    ds = ds.assign(e=(3000 * ds.a).astype("int16"), f=(3000 * ds.y).astype("int16"))
    formula = "count ~ I(e**2) + e:f"
    assert_same(fit(ds, formula), fit(ds.astype(float), formula))


def test_allowed_calls_give_the_fit_on_computed_columns():
    ds = survey().assign(code=("row", np.arange(ROWS) % 2))
    computed = ds.assign(logged=np.log(ds.a), root=np.sqrt(ds.a))
    called = fit(ds, "count ~ np.log(a) + sqrt(a) + factor(code)")
    assert_same(called, fit(computed, "count ~ logged + root + code"))


@pytest.mark.parametrize("name", ["phi", "scale", "mean", "soil.pH", "tree height", "élévation"])
def test_any_name_serves_for_a_variable(plain, name, tmp_path):
    ds = survey().rename(a=name)
    result = fit(ds, f"count ~ `{name}`" if " " in name else f"count ~ {name}")
    assert_same(result, plain)
    assert result.estimates.indexes["parameter"].is_unique
    result.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(pm.open_fit(tmp_path / "fit.nc").predict(ds), result.fitted)


@pytest.mark.parametrize("spatial", [None, pm.Matern("x", "y")])
def test_a_response_is_never_its_own_coordinate(spatial):
    ds = survey().rename(y="north").rename(count="y")
    with pytest.raises(pm.DataError, match="response 'y' was also taken as a coordinate"):
        fit(ds, "y ~ a", spatial=spatial)
