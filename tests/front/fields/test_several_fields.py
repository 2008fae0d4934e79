"""Fields by name, on points and on areas together, against a dense Gaussian likelihood."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

SITES, DISTRICTS = 240, 24
EDGES = [(each, each + 1) for each in range(DISTRICTS - 1)]
SPATIAL = {
    "local": pm.Matern("x", "y", nu=1.5),
    "district": pm.Lattice("district", edges=EDGES, prior="leroux"),
}
MODEL = {"formula": "z ~ a", "family": "gaussian", "fixed": {"mixing[district]": 0.8}, "seed": 1}
FREE = ["sigma2[local]", "phi[local]", "sigma2[district]", "dispersion"]


def covariance(ds, local, phi, district):
    """That of the two fields' sum."""
    xy, steps = np.column_stack([ds.x, ds.y]), np.diff(np.eye(DISTRICTS), axis=0)
    leroux = np.linalg.inv(0.8 * steps.T @ steps + 0.2 * np.eye(DISTRICTS))
    return (
        local * MaternKernel(1.5)(cdist(xy, xy) / phi) + district * leroux[np.ix_(ds.district, ds.district)]
    )


@pytest.fixture(scope="module")
def ds():
    rng = np.random.default_rng(0)
    columns = {name: ("site", rng.random(SITES)) for name in ("x", "y", "a")}
    ds = xr.Dataset(columns | {"district": ("site", rng.permutation(SITES) % DISTRICTS)})
    root = np.linalg.cholesky(covariance(ds, 1, 0.2, 0.5) + 0.2 * np.eye(SITES))
    return ds.assign(z=1 + ds.a + root @ rng.normal(size=SITES))


@pytest.fixture(scope="module")
def fit(ds):
    return pm.fit(ds, spatial=SPATIAL, **MODEL)


def test_it_is_the_maximum_of_the_dense_likelihood(ds, fit):
    def loglik(x):
        *shape, noise = np.exp(x[2:])
        return stats.multivariate_normal.logpdf(
            ds.z, x[0] + x[1] * ds.a, covariance(ds, *shape) + noise * np.eye(SITES)
        )

    found = fit.estimates.estimate.to_series()
    start = np.r_[found[:2], np.log(found[FREE])]
    assert float(fit.diagnostics.loglik) == pytest.approx(loglik(start), abs=0.1)
    assert -optimize.minimize(lambda x: -loglik(x), start, options={"maxiter": 5}).fun < loglik(start) + 0.02


def test_the_field_is_the_kriged_sum(ds, fit, at_estimates):
    found = fit.estimates.estimate.to_series()
    summed = covariance(ds, *found[FREE[:3]])
    left = ds.z.values - found["Intercept"] - found["a"] * ds.a.values
    kriged = summed @ np.linalg.solve(summed + found["dispersion"] * np.eye(SITES), left)
    predicted = at_estimates(fit).predict(ds)
    assert (abs(predicted.field - kriged) < 0.1 * predicted.link_sd).all()


def test_chunks_and_the_order_of_the_fields_change_nothing(ds, fit, tmp_path):
    ds.chunk(site=70).to_zarr(tmp_path / "data.zarr", consolidated=False)
    lazy = xr.open_zarr(tmp_path / "data.zarr", consolidated=False)
    other = pm.fit(lazy, spatial=dict(reversed(SPATIAL.items())), **MODEL)
    shifts = abs(other.estimates.estimate - fit.estimates.estimate) / fit.estimates.std_error
    assert shifts.max() < 0.05
    assert abs(other.predict(lazy).link - fit.predict(ds).link).max() < 0.01


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")  # of so few replicates
def test_every_method_works_after_reloading(ds, fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    again = pm.open_fit(tmp_path / "fit.nc", ds)
    xr.testing.assert_identical(again.predict(ds), fit.predict(ds))
    assert again.summary() == fit.summary()
    assert stats.kstest(again.residuals(), "norm").pvalue > 1e-3
    assert again.anova().p_value.max() < 0.01
    assert (again.effect("a").estimate.diff("a") > 0).all()
    assert float(again.aggregate(ds).estimate) == pytest.approx(float(ds.z.sum()), rel=0.02)
    assert float(again.simulate(40, seed=1).std()) == pytest.approx(float(ds.z.std()), rel=0.3)
    assert again.cross_validate(2).score.notnull().all()
    assert again.bootstrap(2).replicates.sel(parameter=FREE).notnull().all()
    profile, row = again.profile("phi[local]"), again.estimates.sel(parameter="phi[local]")
    assert profile.lower < row.estimate < profile.upper


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
def test_the_field_that_makes_a_map_places_the_rows_wherever_it_is_named(ds):
    spatial = {"season": pm.Matern("a", nu=2.5), "space": pm.Matern("x", "y", nu=1.5)}
    fit = pm.fit(ds.isel(site=slice(80)), "z ~ 1", family="gaussian", spatial=spatial, seed=1)
    with pytest.warns(pm.ExtrapolationWarning):
        fit.predict(ds.assign(x=1000 + ds.x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial": {}}, "spatial=False"),
        ({"spatial": {"a b]": pm.Matern()}}, "name"),
        ({"spatial": {"local": "matern"}}, "Matern"),
        ({"fixed": {"phi": 0.2}}, r"phi\[local\]"),
        ({"method": "park-haran", "fixed": {}}, "method='mcml'"),
    ],
)
def test_refusals(ds, options, message):
    with pytest.raises(pm.DataError, match=message):
        pm.fit(ds, **{"spatial": SPATIAL} | MODEL | options)
