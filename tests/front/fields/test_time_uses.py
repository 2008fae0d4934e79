"""All that a fit offers, with a field that changes or a coefficient that varies."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.estimation.search import climb
from projmcml_xr.numerics.resolution import loop

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

TRUTH = {"Intercept": 1.5, "u": 0.3, "sigma2_time": 0.5, "phi": 0.3, "rho": 0.6}
CHANGING = pm.Matern("x", "y", nu=1.5, time=pm.Time("time", persistent=False))


@pytest.fixture(scope="module")
def stack():
    """Monthly counts on a raster, from an AR(1)."""
    rng, x, y = np.random.default_rng(0), np.linspace(0, 1, 7), np.linspace(1, 0, 6)
    distance = np.sqrt(3) / TRUTH["phi"] * cdist(*[np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)] * 2)
    lags = np.abs(np.subtract.outer(*[np.arange(6)] * 2))
    roots = [np.linalg.cholesky(each) for each in (TRUTH["rho"] ** lags, (1 + distance) * np.exp(-distance))]
    field = np.sqrt(TRUTH["sigma2_time"]) * roots[0] @ rng.normal(size=(6, 42)) @ roots[1].T
    u, dims = rng.normal(size=(6, 7)), ("time", "y", "x")
    counts = rng.poisson(np.exp(TRUTH["Intercept"] + TRUTH["u"] * u + field.reshape(6, 6, 7)))
    coords = {"time": pd.date_range("2020-01-01", periods=6, freq="MS"), "y": y, "x": x}
    return xr.Dataset({"z": (dims, counts), "u": (dims[1:], u)}, coords)


@pytest.fixture(scope="module")
def fit(stack):
    return pm.fit(stack, "z ~ u", spatial=CHANGING, seed=1)


def test_it_recovers_the_truth_and_describes_itself(fit):
    table = fit.estimates.to_dataframe()
    assert fit.diagnostics.converged
    assert list(table.index) == list(TRUTH)
    assert (abs(table.estimate - pd.Series(TRUTH)) < 3 * table.std_error).all()
    assert "changing over time as an AR(1)" in fit.estimates.attrs["spatial"]
    assert "One step is 1 month" in " ".join(fit.summary().split())
    assert set(fit.draws.term.values) == {"changing field"}


def test_a_forecast_decays_by_rho_and_widens_to_the_prior(fit, stack, at_estimates):
    value = fit.estimates.estimate.to_series()
    later = pd.to_datetime(["2020-06-01", "2020-08-01", "2040-01-01"])
    found = at_estimates(fit).predict(stack[["u"]].assign_coords(time=later))
    last, soon, remote = (found.isel(time=index, drop=True) for index in range(3))
    np.testing.assert_allclose(soon.field, value.rho**2 * last.field, atol=1e-9)
    kept = value.rho**4
    np.testing.assert_allclose(
        soon.field_sd**2, kept * last.field_sd**2 + (1 - kept) * value.sigma2_time, 1e-5
    )
    np.testing.assert_allclose(remote.field_sd**2, value.sigma2_time, rtol=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_total_of_one_new_place_at_each_time_is_its_prediction(fit, stack):
    new = pd.DataFrame({"x": 1.2, "y": 0.1, "u": 0.0, "time": stack.time.values[:2]})
    np.testing.assert_allclose(fit.aggregate(new, by="time").estimate, fit.predict(new).response, rtol=0.05)


def test_its_checks_and_refits_work(fit, stack):
    assert fit.residuals().attrs["uniformity_p_value"] > 0.001
    simulated = np.log(fit.simulate(100, seed=1) + 0.5)
    simulated -= simulated.mean("draw")
    following = [float((simulated * simulated.shift(time=lag)).mean()) for lag in (1, 2)]
    assert following[1] / following[0] == pytest.approx(
        float(fit.estimates.estimate.sel(parameter="rho")), abs=0.1
    )
    assert xr.corr(fit.simulate(20, conditional=True).mean("draw"), stack.z) > 0.9
    plain = pm.fit(stack, "z ~ u", spatial=False, seed=1)
    assert fit.cross_validate(3).score > plain.cross_validate(3).score
    assert not fit.bootstrap(2).failed.any()
    assert pm.compare({"changing": fit, "none": plain}).aic.idxmin() == "changing"


def test_the_profile_of_rho_agrees_with_its_interval(stack):
    fit = pm.fit(stack.isel(x=slice(4)), "z ~ u", spatial=CHANGING, method="laplace", fixed={"phi": 0.3})
    profile, row = fit.profile("rho"), fit.estimates.sel(parameter="rho")
    for limit in "lower", "upper":
        assert float(profile[limit]) == pytest.approx(float(row[limit]), abs=0.7 * float(row.std_error))


def test_the_order_of_rows_and_the_type_of_times_change_nothing(fit, stack):
    table = stack.to_dataframe().reset_index().sample(frac=1, random_state=0)
    table["time"] = 10 * table.time.dt.month
    undated = table.iloc[:2].assign(time=np.nan)
    other = pm.fit(pd.concat([table, undated], ignore_index=True), "z ~ u", spatial=CHANGING, seed=1)
    np.testing.assert_allclose(other.estimates.estimate, fit.estimates.estimate, rtol=1e-6)
    assert "2 rows where time is missing" in other.summary()


def test_it_is_stored_reopened_and_resumed(stack, tmp_path, monkeypatch):
    options = {"spatial": pm.Matern("x", "y", time=pm.Time("time", "iid"), varying="u"), "method": "laplace"}
    options |= {"fixed": {"phi": 0.3}, "seed": 1}
    whole, steps = pm.fit(stack, "z ~ u", **options), []

    def interrupted(start, effort):
        steps.append(climb(start))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "search", interrupted)
        with pytest.raises(KeyboardInterrupt):
            pm.fit(stack, "z ~ u", store=tmp_path / "store", **options)
    assert steps
    resumed = pm.fit(stack, "z ~ u", store=tmp_path / "store", **options)
    xr.testing.assert_allclose(resumed.estimates, whole.estimates)
    whole.to_netcdf(tmp_path / "fit.nc")
    reopened = pm.open_fit(tmp_path / "fit.nc", stack)
    xr.testing.assert_identical(reopened.fitted, whole.fitted)
    xr.testing.assert_identical(reopened.aggregate(stack, by="time"), whole.aggregate(stack, by="time"))
    with pytest.raises(pm.DataError, match="not the data that was fitted"):
        pm.open_fit(tmp_path / "fit.nc", stack.assign_coords(time=stack.time.values[::-1]))
    with pytest.raises(pm.DataError):
        pm.fit(stack, "z ~ u", store=tmp_path / "store", **options | {"spatial": CHANGING})


def test_a_hurdle_gives_both_parts_the_same_times(stack):
    spatial = pm.Matern("x", "y", time=pm.Time("time", "rw", persistent=False), varying="u")
    data = stack.assign(z=stack.z.where(stack.z > 2, 0).where(stack.time > stack.time[0], 0))
    fixed = {"phi": 0.3, "presence/phi": 0.3}
    fit = pm.fit(data, "z ~ u", family="hurdle_gamma", spatial=spatial, method="laplace", fixed=fixed)
    assert {"sigma2_time", "presence/sigma2_time", "presence/sigma2[u|field]"} <= set(
        fit.estimates.parameter.values
    )
    found = fit.predict(data, exceeds=3)
    xr.testing.assert_allclose(found.u_coefficient, fit.parts["positive"].predict(data).u_coefficient)
    assert ((found.exceedance >= 0) & (found.exceedance <= 1)).all()
    totals = fit.aggregate(data, by="time").estimate
    np.testing.assert_allclose(totals, found.response.sum(["x", "y"]))
    assert totals[0] < 0.3 * totals[1:].mean()


def test_a_stack_streams_from_zarr_onto_a_grid(tmp_path):
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 170)
    ds = xr.Dataset(
        coords={"time": xr.date_range("2001", periods=3, freq="YS", calendar="noleap", use_cftime=True)}
    )
    ds = ds.assign_coords(y=axis, x=axis)
    truth = np.sin(5 * ds.x + xr.DataArray([0, 0.5, 1], dims="time")) * np.cos(4 * ds.y)
    truth = truth.transpose("time", "y", "x")
    ds.assign(z=truth + rng.normal(size=truth.shape)).chunk(time=1, y=85).to_zarr(
        tmp_path / "stack.zarr", consolidated=False
    )
    lazy = pm.open_data(tmp_path / "stack.zarr")
    spatial = pm.Matern("x", "y", time=pm.Time("time", persistent=False))
    fit = pm.fit(lazy, "z ~ 1", family="gaussian", spatial=spatial, seed=1)
    assert fit.diagnostics["rank"] < 1000
    thin = {"x": slice(None, None, 5), "y": slice(None, None, 5)}
    found = fit.predict(lazy.isel(thin))
    assert 0.5 < float(np.sqrt((((found.link - truth.isel(thin)) / found.link_sd) ** 2).mean())) < 1.3
    assert float(abs(found.link - truth.isel(thin)).mean()) < 0.05


@pytest.mark.parametrize("prior", ["moran", "bym2"])
def test_a_lattice_changes_too(stack, prior):
    spatial = pm.Lattice("y", "x", prior=prior, restricted=True, time=pm.Time("time", persistent=False))
    fit = pm.fit(stack, "z ~ u", spatial=spatial, method="laplace")
    assert fit.diagnostics.converged
    row = fit.estimates.sel(parameter="rho")
    assert abs(row.estimate - TRUTH["rho"]) < 3 * row.std_error
    assert np.isfinite(fit.estimates.unrestricted[:2]).all()
    assert np.isfinite(fit.residuals().attrs["spatial_correlation"])


def test_each_missing_term_is_named_and_the_rest_keep_their_intervals(stack):
    rng, data = np.random.default_rng(0), stack.isel(time=slice(4))
    noise = rng.normal(0, 0.3, data.z.shape[1:]) * np.array([1, -1, -1, 1])[:, None, None]
    data = data.assign(z=(data.z.dims, noise + (np.sin(5 * data.y) * np.cos(4 * data.x)).values))
    spatial = pm.Matern("x", "y", time=pm.Time("time", "rw"))
    with pytest.warns(pm.BoundaryWarning, match="the field does not change over time"):
        fit = pm.fit(data, "z ~ 1", family="gaussian", spatial=spatial, seed=1)
    assert list(fit.estimates.parameter[fit.estimates.boundary]) == ["sigma2_time"]


def test_a_map_has_a_panel_for_each_time(fit, stack):
    plt.switch_backend("agg")
    table = stack.to_dataframe().reset_index().iloc[::2]
    for figure in fit.plot.field(), fit.plot.field(table, show="response"):
        *maps, bar = figure.axes
        assert [each.get_title() for each in maps] == [f"2020-0{month}-01" for month in range(1, 7)]
        assert len({each.collections[-1].get_clim() for each in maps}) == 1
        assert not bar.get_title()
    drawn = fit.plot.field().axes[2].collections[0].get_array()
    np.testing.assert_allclose(drawn, fit.fitted.field.isel(time=2).sortby("y"))
    plt.close("all")
    with pytest.raises(pm.DataError, match="show must be one of"):
        fit.plot.field(show="u")


@pytest.mark.parametrize(
    ("spatial", "options", "message"),
    [
        (lambda: pm.Matern(time="time"), {}, r"as in time=Time\('time'\)"),
        (lambda: pm.Matern(time=pm.Time("time", "ar2")), {}, "process must be one of"),
        (lambda: pm.Matern(time=pm.Time("time"), nugget=True), {}, r"\(1\|site\)"),
        (lambda: pm.Matern(time=pm.Time("tim")), {}, "no such variable.*'time'"),
        (lambda: pm.Matern("x", "y", time=pm.Time("x")), {}, "both the time and a coordinate"),
        (lambda: pm.Matern(varying="z"), {}, "The response 'z'"),
        (lambda: pm.Matern(varying="w"), {}, "no variable 'w'"),
        (lambda: pm.Matern(varying="one"), {}, "'one' is constant"),
        (lambda: pm.Matern(varying="soil"), {}, "'soil' is a factor"),
        (lambda: pm.Matern(varying=["u", "u"]), {}, "twice"),
        (lambda: CHANGING, {"method": "park-haran"}, "neither time="),
        (lambda: CHANGING, {"rank": "aic"}, "cannot serve time="),
        (lambda: CHANGING, {"fixed": {"rho": 1}}, "rho must be above -1 and below 1"),
        (lambda: CHANGING, {"fixed": {"sigma2": 1}}, "no parameter 'sigma2'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(stack, spatial, options, message):
    data = stack.assign(one=1.0, soil=xr.where(stack.u > 0, "clay", "sand"))
    with pytest.raises(pm.DataError, match=message):
        pm.fit(data, "z ~ u", spatial=spatial(), **options)


def test_two_times_cannot_have_both_a_persistent_field_and_an_autoregression(stack):
    for spatial in pm.Matern(time=pm.Time("time")), pm.Lattice("y", "x", time=pm.Time("time")):
        with pytest.raises(pm.DataError, match="Two times cannot tell"):
            pm.fit(stack.isel(time=slice(2)), "z ~ u", spatial=spatial)


def test_a_correlation_near_one_is_also_given_as_a_half_life(stack):
    hours = np.datetime64("2020-01-01T00") + np.array([0, 1, 700, 1500, 2200, 3000])
    fixed = {"rho": 0.5 ** (1 / (24 * 40)), "phi": 0.3}
    fit = pm.fit(stack.assign_coords(time=hours), "z ~ u", spatial=CHANGING, method="laplace", fixed=fixed)
    assert "falls to a half over a gap of 40 days" in " ".join(fit.summary().split())


def test_new_data_needs_its_times(fit, stack):
    for new in stack.drop_vars("time"), stack.isel(time=0, drop=True):
        with pytest.raises(pm.DataError, match="changes over 'time'"):
            fit.predict(new)
