"""A fit does not depend on one row's date, on the zone or the units of a time, or on a remote zero."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

SITES, TIMES = 20, 6
RING = [(area, (area + 1) % SITES) for area in range(SITES)]


def survey(times, turn=0.5, moving=False):
    """A pattern that turns by so many radians from each time to the next."""
    rng, area = np.random.default_rng(7), np.tile(np.arange(SITES), TIMES)
    x, y = rng.random((2, SITES * TIMES))[:, slice(None) if moving else area]
    step = np.repeat(np.arange(TIMES), SITES)
    z = np.cos(4 * x + 3 * y + turn * step) + rng.normal(0, 0.25, len(x))
    return pd.DataFrame({"x": x, "y": y, "area": area, "t": pd.Index(times)[step], "z": z})


def fitted(data, process="ar1", persistent=False, areas=False, formula="z ~ 1", **options):
    time = pm.Time("t", process, persistent=persistent)
    spatial = pm.Lattice("area", edges=RING, prior="leroux", time=time) if areas else pm.Matern(time=time)
    return pm.fit(data, formula, family="gaussian", spatial=spatial, seed=1, **options)


YEARS = pd.date_range("2011-03-01", periods=TIMES, freq="12MS")


@pytest.mark.parametrize(
    ("model", "layout"),
    [
        ({"process": "rw"}, {}),
        ({"process": "rw", "persistent": True}, {"moving": True}),
        ({"process": "rw", "areas": True}, {}),
        ({"process": "ar1"}, {"turn": 2.6}),
    ],
    ids=["walk", "visits", "areas", "negative rho"],
)
def test_a_row_that_is_weeks_late_changes_little(model, layout):
    data = survey(YEARS, **layout)
    late = data.assign(t=data.t + pd.to_timedelta(20 * (data.index == 45), "D"))
    fits = [fitted(each, **model) for each in (data, late)]
    first, second = (each.estimates.to_dataframe().query("not boundary") for each in fits)
    assert ((first.estimate - second.estimate).abs() < 0.25 * first.std_error).all()
    assert "turn" not in layout or second.estimate["rho"] < -0.3
    new = data.head(SITES).assign(t=pd.to_datetime(["2010-03-01", "2017-03-01"]).repeat(SITES // 2))
    first, second = (each.predict(new) for each in fits)
    assert (abs(first.link - second.link) < 0.1 * first.link_sd).all()
    np.testing.assert_allclose(first.link_sd, second.link_sd, rtol=0.1)


def test_a_walk_is_the_same_in_steps_of_an_hour(tmp_path):
    data = survey(YEARS)
    split = data.assign(t=data.t + pd.to_timedelta(data.area % 2, "h"))
    yearly, hourly = fitted(data, "rw"), fitted(split, "rw")
    assert "One step is 1 hour" in " ".join(hourly.summary().split())
    assert float(hourly.diagnostics.loglik) == pytest.approx(float(yearly.diagnostics.loglik), abs=0.1)
    np.testing.assert_allclose(hourly.fitted.link, yearly.fitted.link, atol=0.01)
    hourly.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc").predict(split), hourly.predict(split))


@pytest.mark.parametrize("dtype", ["datetime64[ns, Europe/Lisbon]", "timestamp[s, tz=Asia/Tokyo][pyarrow]"])
def test_fields_groups_and_totals_go_by_the_instant(dtype, tmp_path):
    hours = pd.date_range("2021-10-30 22:00", periods=TIMES, freq="h", tz="UTC")  # Lisbon repeats 01:00
    data = survey(hours)
    local = data.assign(t=data.t.dt.tz_convert("Europe/Lisbon").astype(dtype))
    fit = fitted(local, formula="z ~ (1|t)", fixed={"phi": 0.4, "sigma2[t]": 0.5})
    assert fit.effect("t").estimate.size == TIMES
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "fit.nc").predict(data), fit.fitted)
    totals = fit.aggregate(local, by="t").estimate.to_series()
    totals.index = pd.to_datetime(totals.index, utc=True)
    np.testing.assert_allclose(totals[hours], fit.fitted.response.values.reshape(TIMES, -1).sum(axis=1))


def test_a_stored_fit_converts_the_units_of_a_time_unless_the_formula_reads_it(tmp_path):
    days = survey(np.arange(TIMES)).to_xarray()
    days.t.attrs["units"] = "days since 2001-05-03"
    hours = days.assign(t=(24 * days.t + 48).assign_attrs(units="hours since 2001-05-01")).chunk()
    fit = fitted(days, fixed={"phi": 0.4})
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "fit.nc").predict(hours), fit.fitted)
    with pytest.raises(pm.DataError, match="is in 'hours since 2001-05-01', but"):
        fitted(days, formula="z ~ t", fixed={"phi": 0.4}).predict(hours.compute())


def test_a_varying_coefficient_does_not_depend_on_a_remote_zero(tmp_path):
    data = survey(np.arange(TIMES) - 2.5, turn=0.3)
    kelvin, options = data.assign(t=data.t + 280), {"family": "gaussian", "seed": 1}
    near, far = (pm.fit(each, "z ~ t", spatial=pm.Matern(varying="t"), **options) for each in (data, kelvin))
    assert "t less its mean, 280" in " ".join(far.summary().split())
    far.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "fit.nc", kelvin).fitted, near.fitted, atol=1e-4)
    assert np.ptp(near.fitted.t_coefficient.values) > 0.2
