"""New data is read as the training data was."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")

FORMULA = "count ~ poly(a, 2) + scale(b) + bs(c, df=4) + soil + C(plot) + offset(log(days))"


@pytest.fixture(scope="module")
def ds():
    rng = np.random.default_rng(0)
    columns = dict(zip("xyabc", rng.random((5, 180)), strict=True))
    columns |= {"area": rng.uniform(1, 3, 180), "days": rng.uniform(1, 3, 180)}
    columns |= {"soil": np.repeat(["clay", "loam", "sand"], 60), "plot": np.resize([10, 20, 30], 180)}
    ds = xr.Dataset({name: ("row", values) for name, values in columns.items()})
    mean = ds.area * ds.days * np.exp(ds.a + np.sin(7 * ds.x) * np.cos(6 * ds.y))
    return ds.assign(count=("row", rng.poisson(mean)))


@pytest.fixture(scope="module")
def fit(ds):
    return ds.projmcml.fit(FORMULA, exposure="area", rank=12, seed=0)


@pytest.mark.parametrize("name", ["area", "days"])
def test_exposure_and_offsets_come_from_the_new_data(ds, fit, name):
    doubled = fit.predict(ds.assign({name: 2 * ds[name]}))
    assert_allclose(doubled.response, 2 * fit.fitted.response)
    assert_allclose(doubled.field, fit.fitted.field)
    with pytest.raises(pm.DataError, match=f"no variable '{name}'"):
        fit.predict(ds.drop_vars(name))


@pytest.mark.parametrize("rows", [[0, 1, 2], [179], slice(60, 120)])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_few_rows_of_one_level_get_the_columns_of_the_fit(ds, fit, rows, lazy):
    new = ds.drop_vars("count").isel(row=rows)
    expected = fit.fitted.drop_vars("log_density").isel(row=rows)
    xr.testing.assert_allclose(fit.predict(new.chunk(row=2) if lazy else new), expected)


def test_an_unseen_level_is_never_the_reference(ds, fit):
    with pytest.raises(pm.DataError, match="peat"):
        fit.predict(ds.assign(soil=ds.soil.where(ds.a > 0.5, "peat")))
    with pytest.raises(pm.DataError, match="'30'"):
        fit.predict(ds.assign(plot=ds["plot"].astype(str)))


@pytest.mark.parametrize("lazy", [False, True])
def test_metres_for_kilometres_are_a_warning(ds, fit, lazy):
    new = ds.assign(x=1000 * ds.x, y=1000 * ds.y)
    with pytest.warns(pm.ExtrapolationWarning, match="far outside"):
        fit.predict(new.chunk() if lazy else new).compute()


def test_declared_units_are_converted_but_the_output_keeps_its_own(ds):
    def located(factor, units):
        return ds.assign_coords({name: (factor * ds[name]).assign_attrs(units=units) for name in "xy"})

    fit = located(1, "km").projmcml.fit("count ~ a", rank=12, method="laplace")
    new = located(1000, "m")
    predicted = fit.predict(new)
    assert_allclose(predicted.response, fit.fitted.response)
    xr.testing.assert_identical(predicted.x, new.x)


@pytest.mark.parametrize("method", ["to_zarr", "to_netcdf"])
def test_a_reloaded_fit_predicts_identically(ds, fit, method, tmp_path):
    getattr(fit, method)(tmp_path / "fit")
    reloaded = pm.open_fit(tmp_path / "fit")
    xr.testing.assert_identical(reloaded.predict(ds, exceeds=5), fit.predict(ds, exceeds=5))
