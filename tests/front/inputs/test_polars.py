"""A polars frame gives what the same pandas frame gives."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.labelled.tables.frames import from_polars

FORMULA = "z ~ depth + wet + soil + grade"
QUICK = {"spatial": False, "method": "laplace", "seed": 1}


@pytest.fixture(scope="module")
def columns():
    rng, n = np.random.default_rng(0), 80
    return {
        "x": rng.random(n).tolist(),
        "y": rng.random(n).tolist(),
        "z": [None, *rng.poisson(6, n - 1).tolist()],
        "depth": [*rng.integers(0, 900, n - 1).tolist(), None],
        "wet": [True, None, *(rng.random(n - 2) < 0.5).tolist()],
        "soil": ["sand", "sand", None, *rng.choice(["clay", "sand"], n - 3).tolist()],
        "grade": rng.choice(["low", "high"], n).tolist(),
        "area": [f"{number % 8:02d}" for number in range(n)],
    }


@pytest.mark.parametrize("lazy", [False, True])
def test_every_use_of_a_frame(columns, lazy, tmp_path):
    theirs = pl.DataFrame(columns).cast({"soil": pl.Categorical, "grade": pl.Enum(["low", "high"])})
    theirs = theirs.lazy() if lazy else theirs
    ours = pd.DataFrame(columns).astype({"grade": pd.CategoricalDtype(["low", "high"])})
    fit, expected = (pm.fit(each, FORMULA, **QUICK) for each in (theirs, ours))
    xr.testing.assert_identical(fit.estimates, expected.estimates)
    assert fit.diagnostics.n_dropped == 4
    xr.testing.assert_equal(fit.predict(theirs), expected.predict(ours))
    xr.testing.assert_equal(fit.aggregate(theirs[3:79], by="area"), expected.aggregate(ours[3:-1], by="area"))
    expected.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "fit.nc", data=theirs).fitted, expected.fitted)
    raster = xr.DataArray([[1.0, 2], [3, 4]], {"y": [0.25, 0.75], "x": [0.25, 0.75]}, name="height")
    sampled = pm.sample_rasters(theirs, raster)
    assert type(sampled) is type(theirs)
    np.testing.assert_array_equal(sampled.lazy().collect()["height"], pm.sample_rasters(ours, raster).height)


def test_graphs(columns, quietly):
    areas = sorted(set(columns["area"]))
    pairs = {"from": areas[:-1], "to": areas[1:]}
    matrix = dict(zip(areas, np.eye(8, k=1) + np.eye(8, k=-1), strict=True))
    first, *others = (
        quietly(
            pd.DataFrame(columns).to_xarray(), "z ~ 1", spatial=space, method="laplace"
        ).diagnostics.loglik
        for space in (
            pm.Lattice("area", edges=pd.DataFrame(pairs)),
            pm.Lattice("area", edges=pl.LazyFrame(pairs)),
            pm.Lattice("area", adjacency=pl.DataFrame(matrix)),
            pm.Lattice("area", adjacency=pl.DataFrame({"area": areas} | matrix)),
        )
    )
    assert others == [first] * 3


def test_each_type_keeps_its_values():
    instant = pd.Timestamp("2024-03-31 03:00", tz="Europe/Oslo")
    values = {
        "id": 2**60 + 1,
        "day": datetime.date(2024, 2, 29),
        "at": instant.to_pydatetime(),
        "lag": datetime.timedelta(hours=36),
        "price": decimal.Decimal("1.25"),
        "parts": [1, 2],
    }
    frame = pl.DataFrame({name: [value, None] for name, value in values.items()})
    found = from_polars(frame)
    assert {name: found[name][0] for name in found} == values | {"day": pd.Timestamp("2024-02-29")}
    assert found["at"][0].utcoffset() == instant.utcoffset()
    assert found.iloc[1].isna().all()
