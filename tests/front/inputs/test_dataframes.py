"""A DataFrame goes wherever a Dataset does."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")
OPTIONS = {"formula": "z ~ x1 + (1|g)", "rank": 10, "fixed": {"phi": 0.2}, "seed": 1}


@pytest.fixture(scope="module")
def frame():
    rows, rng = pm.simulate(120, seed=1).to_dataframe(), np.random.default_rng(0)
    g = rng.integers(6, size=120)
    rows = rows.assign(z=rng.poisson(np.exp(rows.link + g / 2 - 1)), g=np.array(list("abcdef"))[g])
    return rows[["x", "y", "x1", "g", "z"]].set_axis(pd.Index(rng.permutation(120) + 500, name="plot"))


@pytest.fixture(scope="module")
def fit(frame):
    return pm.fit(frame, **OPTIONS)


def test_a_frame_gives_the_fit_of_its_dataset(frame, fit):
    xr.testing.assert_identical(fit.estimates, frame.to_xarray().projmcml.fit(**OPTIONS).estimates)
    pd.testing.assert_index_equal(fit.fitted.to_dataframe().index, frame.index)


def test_new_rows_may_be_a_frame(frame, fit):
    new = frame.drop(columns="z").iloc[::-3]
    xr.testing.assert_identical(fit.predict(new), fit.predict(new.to_xarray()))
    xr.testing.assert_identical(fit.aggregate(new, by="g"), fit.aggregate(new.to_xarray(), by="g"))
    plt.switch_backend("agg")
    try:
        first, second = (fit.plot.field(each).axes[0].collections[0] for each in (new, new.to_xarray()))
        np.testing.assert_array_equal(first.get_array(), second.get_array())
    finally:
        plt.close("all")


def test_a_fit_reopens_with_a_frame(frame, fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc", data=frame).residuals(), fit.residuals())
    with pytest.raises(pm.DataError, match="not the data"):
        pm.open_fit(tmp_path / "fit.nc", data=frame.assign(g=frame.g.values[::-1]))
