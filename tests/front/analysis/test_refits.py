"""The bootstrap and profiles."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm
from projmcml_xr.front.analysis import uncertainty as front
from projmcml_xr.numerics.uncertainty import refits as numerics


@pytest.fixture(scope="module")
def ds():
    return pm.simulate(300, intercept=1, seed=1)


@pytest.fixture(scope="module")
def fit(quietly, ds):
    return quietly(ds, rank=30)


def test_the_spread_of_replicates_matches_the_information(fit):
    boot = fit.bootstrap(80)
    pivots = (boot.replicates - boot.estimate) / boot.replicate_std_error
    ratio = pivots.sel(parameter=["x1", "x2"]).var("replicate", ddof=1)
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], 79) / 79
    assert ((low < ratio) & (ratio < high)).all()
    assert boot.converged.all()
    assert ((boot.lower < boot.estimate) & (boot.estimate < boot.upper)).all()
    xr.testing.assert_allclose(boot.bias, boot.replicates.mean("replicate") - fit.estimates.estimate)


def test_replicates_depend_on_the_seed_alone(fit):
    with dask.config.set(scheduler="synchronous"):
        serial = fit.bootstrap(6, seed=3)
    xr.testing.assert_identical(fit.bootstrap(6, seed=3), serial)
    assert not fit.bootstrap(6, seed=4).replicates.equals(serial.replicates)


def test_a_store_resumes_and_extends(fit, tmp_path, monkeypatch):
    whole, asked = fit.bootstrap(9), []
    fit.bootstrap(5, store=tmp_path / "boot")
    monkeypatch.setattr(
        front, "replicate", lambda index, *rest: asked.append(index) or numerics.replicate(index, *rest)
    )
    xr.testing.assert_identical(fit.bootstrap(9, store=tmp_path / "boot"), whole)
    xr.testing.assert_identical(fit.bootstrap(4, store=tmp_path / "boot").replicates, whole.replicates[:4])
    assert sorted(asked) == [5, 6, 7, 8]


def test_another_fits_store_is_refused(quietly, ds, fit, tmp_path):
    fit.bootstrap(2, store=tmp_path / "boot")
    with pytest.raises(pm.DataError, match="differs in model"):
        quietly(ds, rank=20).bootstrap(2, store=tmp_path / "boot")


def test_failed_replicates_are_counted_and_shown(fit, monkeypatch):
    calls, climb = iter(range(99)), numerics.climb
    monkeypatch.setattr(
        numerics, "climb", lambda start: climb(start) if next(calls) else np.linalg.inv([[0.0]])
    )
    with pytest.warns(pm.ConvergenceWarning, match="1 failed"):
        boot = fit.bootstrap(5)
    assert boot.n_failed == boot.failed.sum() == 1
    assert boot.replicates.where(boot.failed, drop=True).isnull().all()
    assert boot.std_error.notnull().all()


def test_boundary_replicates_are_counted_and_shown(quietly):
    with pytest.warns(pm.BoundaryWarning, match="replicates ended at a boundary"):
        boot = quietly(pm.simulate(200, sigma2=0, seed=1), rank=10).bootstrap(10)
    assert boot.n_boundary == boot.boundary.sum() > 0


def test_a_reopened_fit_bootstraps_alike_given_its_data(ds, fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc", ds).bootstrap(3), fit.bootstrap(3))
    with pytest.raises(pm.DataError, match="data=ds"):
        pm.open_fit(tmp_path / "fit.nc").bootstrap(3)
    with pytest.raises(pm.DataError, match="not the data"):
        pm.open_fit(tmp_path / "fit.nc", ds.assign(z=ds.z + 1))


@pytest.mark.parametrize(
    ("spatial", "parameter"),
    [(pm.Matern("x", "y"), name) for name in ("x1", "sigma2", "phi")] + [(pm.Lattice("y", "x"), "tau")],
)
def test_a_fit_fixed_at_a_profile_limit_loses_the_critical_value(quietly, spatial, parameter):
    ds = pm.simulate(shape=(16, 16), seed=1)
    fit = quietly(ds, spatial=spatial, rank=61)
    profile = fit.profile(parameter, level=0.9)
    assert profile.lower < profile.estimate < profile.upper
    assert float(profile.loglik.max()) == pytest.approx(float(fit.diagnostics.loglik), abs=0.1)
    for limit in (profile.lower, profile.upper):
        held = quietly(ds, spatial=spatial, rank=61, fixed={parameter: float(limit)})
        assert float(fit.diagnostics.loglik - held.diagnostics.loglik) == pytest.approx(
            stats.chi2.ppf(0.9, 1) / 2, abs=0.15
        )


def test_a_profile_leaves_open_a_limit_that_the_data_does_not_set(quietly, ds):
    even = ds.assign(z=np.round(np.exp(ds.x1 + 1)))
    profile = quietly(even, rank=10, fixed={"phi": 0.2}).profile("sigma2")
    assert profile.lower == 0
    assert 0 < profile.upper < 0.1


def test_what_has_no_profile_is_refused(quietly, ds):
    fit = quietly(ds, rank=10, reml=True, fixed={"phi": 0.2})
    for parameter, message in (("phi", "is fixed"), ("x1", "REML"), ("tau", "no parameter")):
        with pytest.raises(pm.DataError, match=message):
            fit.profile(parameter)


@pytest.mark.filterwarnings("ignore::projmcml_xr.SeparationWarning")
def test_a_level_with_only_zeros_has_an_upper_limit_and_no_lower(quietly, ds):
    zeros = ds.assign(bare=1.0 * (ds.x1 > 0.95), z=ds.z.where(ds.x1 <= 0.95, 0))
    options = {"rank": 20, "method": "laplace"}
    fit = quietly(zeros, "z ~ bare", **options, fixed={"phi": 0.2})
    profile = fit.profile("bare")
    held = quietly(zeros, "z ~ bare", **options, fixed={"phi": 0.2, "bare": float(profile.upper)})
    assert profile.lower == -np.inf
    assert float(fit.diagnostics.loglik - held.diagnostics.loglik) == pytest.approx(1.92, abs=0.3)
