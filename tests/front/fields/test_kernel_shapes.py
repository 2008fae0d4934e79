"""Anisotropy and an estimated smoothness."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings(
    "ignore::projmcml_xr.BoundaryWarning", "ignore::projmcml_xr.RankWarning"
)

ANISOTROPIC = pm.Matern("x", "y", nu=1.5, anisotropic=True)
BOTH = pm.Matern("x", "y", nu="estimate", anisotropic=True)


def turned(sites, angle):
    """Coordinates along and across an axis at this angle."""
    cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return sites @ np.array([[cosine, -sine], [sine, cosine]])


def correlation(first, second, phi, nu, ratio, angle):
    ranges = phi * np.array([ratio**0.5, ratio**-0.5])
    x = np.maximum(
        np.sqrt(2 * nu) * cdist(turned(first, angle) / ranges, turned(second, angle) / ranges), 1e-12
    )
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def sample(n, ratio=3, angle=120, phi=0.25, noise=0.3):
    rng = np.random.default_rng(0)
    sites = rng.random((n, 2))
    field = np.linalg.cholesky(correlation(sites, sites, phi, 1.5, ratio, angle)) @ rng.normal(size=n)
    columns = {"z": field + rng.normal(0, noise, n), "count": rng.poisson(np.exp(1 + field))}
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "g": np.arange(n) % 4, **columns})


def gaussian(table, spatial=ANISOTROPIC, **options):
    return pm.fit(table, "z ~ 1", family="gaussian", spatial=spatial, method="laplace", seed=1, **options)


@pytest.fixture(scope="module")
def table():
    return sample(100)


@pytest.fixture(scope="module")
def fit(table):
    return gaussian(table)


def test_prediction_is_kriging_with_the_fitted_kernel(table, at_estimates):
    fit = at_estimates(gaussian(table, BOTH, fixed={"Intercept": 0}))
    values, sites = fit.estimates.estimate.to_series(), table[["x", "y"]].values
    new, shape = np.random.default_rng(1).uniform(-0.2, 1.2, (30, 2)), values[["phi", "nu", "ratio", "angle"]]
    cross, among = (values.sigma2 * correlation(each, sites, *shape) for each in (new, sites))
    gain = cross @ np.linalg.inv(among + values.dispersion * np.eye(len(sites)))
    found = fit.predict(pd.DataFrame(new, columns=["x", "y"]))
    np.testing.assert_allclose(found.field, gain @ table.z, atol=1e-5)
    np.testing.assert_allclose(found.field_sd**2, values.sigma2 - np.sum(gain * cross, axis=1), atol=1e-5)


def test_simulation_has_the_fitted_covariance(table, fit):
    values, sites, draws = fit.estimates.estimate.to_series(), table[["x", "y"]].values, 200
    total = values.sigma2 * correlation(sites, sites, values.phi, 1.5, values.ratio, values.angle)
    root = np.linalg.cholesky(total + values.dispersion * np.eye(len(sites)))
    white = np.linalg.solve(root, fit.simulate(draws, seed=1).values.T - values.Intercept)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.parametrize("angle", [0.5, 179.5])
def test_turning_the_sites_turns_the_angle_and_its_intervals(table, fit, angle):
    before = fit.estimates.sel(parameter="angle")
    x, y = turned(table[["x", "y"]].values, float(before.estimate) - angle).T
    found = gaussian(table.assign(x=x, y=y))
    assert float(found.diagnostics.loglik) == pytest.approx(float(fit.diagnostics.loglik), abs=1e-4)
    for column in ("estimate", "lower", "upper"):
        expected = float(before[column] - before.estimate) + angle
        assert float(found.estimates[column].sel(parameter="angle")) == pytest.approx(expected, abs=0.2)
    if angle > 90:
        profile, replicates = found.profile("angle"), found.bootstrap(5).replicates.sel(parameter="angle")
        assert angle - 45 < profile.lower < angle < 180 < profile.upper < angle + 45
        assert np.all(np.abs(replicates - angle) <= 90)


def test_an_isotropic_start_at_the_worst_angle_does_not_stall(table, fit):
    worst = (float(fit.estimates.estimate.sel(parameter="angle")) + 90) % 180
    found = gaussian(table, start={"ratio": 1, "angle": worst})
    assert float(found.diagnostics.loglik) == pytest.approx(float(fit.diagnostics.loglik), abs=1e-4)


def test_rounding_in_the_data_does_not_change_a_rasters_neighbours():
    """A raster's distances tie, so the least turn of the kernel would choose other neighbours."""
    sites = np.stack(np.meshgrid(*[np.linspace(0, 1, 20)] * 2), axis=-1).reshape(-1, 2)
    rng = np.random.default_rng(0)
    z = np.linalg.cholesky(correlation(sites, sites, 0.25, 1.5, 3, 120)) @ rng.normal(size=400)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z + rng.normal(0, 0.1, 400)})
    control = pm.Control(projection="neighbours")
    first, second = (
        gaussian(table.assign(z=table.z + rng.normal(0, 1e-5, 400)), control=control) for _ in range(2)
    )
    assert float(first.diagnostics.loglik) == pytest.approx(float(second.diagnostics.loglik), abs=0.01)


def test_a_ratio_of_one_is_the_isotropic_model_and_has_no_angle(table):
    found, plain = gaussian(table, fixed={"ratio": 1}), gaussian(table, pm.Matern("x", "y", nu=1.5))
    assert float(found.diagnostics.loglik) == pytest.approx(float(plain.diagnostics.loglik), abs=1e-4)
    row = found.estimates.sel(parameter="angle")
    assert row.boundary
    assert (row.lower, row.upper) == (0, 180)


def test_the_angle_of_longitude_and_latitude_is_from_east(table, fit):
    degrees = 10 / 111.195  # of latitude, for a square of 10 km
    lon = (179.95 + table.x * degrees / np.cos(np.radians(50)) + 180) % 360 - 180
    spatial = pm.Matern("lon", "lat", nu=1.5, anisotropic=True)
    found = gaussian(table.assign(lon=lon, lat=50 + (table.y - 0.5) * degrees), spatial)
    names = {"parameter": ["phi", "ratio", "angle"]}
    np.testing.assert_allclose(
        found.estimates.estimate.sel(names), fit.estimates.estimate.sel(names) * [10, 1, 1], rtol=0.005
    )


@pytest.mark.parametrize("projection", ["exact", "landmarks", "splines"])
def test_the_projection_recovers_an_anisotropy_and_reopens(projection, tmp_path):
    table = sample(500, phi=0.3, noise=0.7)
    fit = gaussian(table, control=pm.Control(projection=projection, max_rank=70))
    assert fit.diagnostics["rank"] <= 70
    assert fit.diagnostics.projection == projection
    found = fit.estimates.to_dataframe()
    assert abs(found.estimate.angle - 120) < 3 * found.std_error.angle < 25
    assert abs(np.log(found.estimate.ratio / 3)) < 3 * found.std_error.ratio / found.estimate.ratio
    assert found.lower.ratio > 1
    fit.to_netcdf(tmp_path / "fit.nc")
    new = table.assign(x=1.2 * table.x)
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc").predict(new), fit.predict(new))


def test_counts_with_groups_and_both_shapes_offer_everything(table, tmp_path):
    options = {"spatial": BOTH, "rank": 25, "fixed": {"phi": 0.25, "angle": 120}, "seed": 1}
    fit = pm.fit(table, "count ~ 1 + (1|g)", store=tmp_path / "store", **options)
    again = pm.open_fit(tmp_path / "store", table)
    xr.testing.assert_identical(again.predict(table), fit.predict(table))
    total = again.aggregate(table)
    assert total.lower < table["count"].sum() < total.upper
    assert np.isfinite(again.residuals()).all()
    assert np.isfinite(again.cross_validate(2).score)


def test_the_profiles_of_ratio_and_smoothness_match_fits_with_them_fixed(table):
    fixed = {"phi": 0.25, "angle": 120, "dispersion": 0.09}
    fit = gaussian(table, BOTH, fixed=fixed)
    for name in ("ratio", "nu"):
        limit = gaussian(table, BOTH, fixed=fixed | {name: float(fit.profile(name).lower)})
        assert float(fit.diagnostics.loglik - limit.diagnostics.loglik) == pytest.approx(1.92, abs=0.05)


@pytest.mark.parametrize(
    ("spatial", "options", "message"),
    [
        (pm.Matern("x", anisotropic=True), {}, "needs two coordinates"),
        (pm.Matern("x", "y", "g", anisotropic=True), {}, "needs two coordinates"),
        (pm.Matern("wide", "y", geographic=True, anisotropic=True), {}, "needs a region"),
        (pm.Matern("wide", "polar", geographic=True, anisotropic=True), {}, "clear of the poles"),
        (ANISOTROPIC, {"fixed": {"ratio": 0.5}}, "at least 1"),
        (ANISOTROPIC, {"start": {"angle": 180}}, "below 180"),
        (ANISOTROPIC, {"fixed": {"nu": 1}}, "no parameter 'nu'"),
        (BOTH, {"method": "park-haran"}, "Use method='mcml'"),
    ],
)
def test_refusals(table, spatial, options, message):
    with pytest.raises(pm.DataError, match=message):
        pm.fit(table.assign(wide=300 * table.x, polar=85 + table.y), "count ~ 1", spatial=spatial, **options)
