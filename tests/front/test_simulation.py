import dask
import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm


@pytest.mark.parametrize(
    ("size", "chunks"),
    [
        ({"n": 200}, 64),
        ({"n": 270_000}, {"site": 100_000}),
        ({"shape": (600, 520), "nu": 1.0}, (250, 300)),
        ({"shape": (12, 9), "lattice": True}, 5),
    ],
)
def test_values_depend_on_the_seed_alone(size, chunks):
    eager, lazy = pm.simulate(**size, seed=1), pm.simulate(**size, chunks=chunks, seed=1)
    assert eager.z.chunks is None
    assert lazy.z.chunks is not None
    for scheduler in ("threads", "synchronous"):
        xr.testing.assert_identical(lazy.compute(scheduler=scheduler), eager)
    np.testing.assert_allclose(eager.link, eager.x1 + eager.x2 + eager.field, atol=1e-12)
    assert abs((eager.z - np.exp(eager.link)).sum()) < 4 * np.sqrt(np.exp(eager.link).sum())


def test_large_data_is_lazy_and_a_drawn_seed_is_recorded():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert pm.simulate(shape=(10_000, 10_000)).z.chunks is not None
    ds = pm.simulate(20)
    xr.testing.assert_identical(pm.simulate(20, seed=ds.seed), ds)


def test_the_nugget_the_trials_and_the_coordinates(tmp_path):
    stated = {"family": "binomial", "trials": 9, "nugget": 0.5, "covariates": "coordinates", "beta": (2, -1)}
    ds = pm.simulate(shape=(50, 100), **stated, chunks=50, seed=1)
    effect = ds.link - ds.field - 2 * ds.x + ds.y
    assert abs(effect.var() - 0.5) < 4 * 0.5 * np.sqrt(2 / 5000)
    assert ds.z.max() == ds.trials.min() == 9
    ds.to_netcdf(tmp_path / "data.nc")
    ds.to_zarr(tmp_path / "data.zarr", consolidated=False)


@pytest.mark.parametrize(
    "arguments",
    [
        {"n": None},
        {"shape": (3, 3)},
        {"n": 2.5},
        {"n": None, "shape": 4},
        {"lattice": True},
        {"phi": 0},
        {"nu": np.nan},
        {"sigma2": -1},
        {"beta": ["a"]},
        {"beta": [1], "covariates": "coordinates"},
        {"covariates": "normal"},
        {"trials": 3},
        {"dispersion": 1},
        {"intercept": 100},
        {"chunks": {"time": 2}},
        {"n": None, "shape": (5000, 5000), "phi": 2e-4},
        {"n": None, "shape": (5000, 5000), "lattice": True},
    ],
    ids=str,
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(pm.DataError):
        pm.simulate(**{"n": 10, **arguments})


@pytest.mark.parametrize(
    ("lattice", "name", "default"),
    [(True, "sigma2", 1), (True, "phi", 0.2), (True, "nu", 2.5), (False, "tau", 6), (False, "rank", 400)],
)
def test_a_parameter_of_the_other_field_is_refused_unless_it_is_the_default(lattice, name, default):
    stated = {"shape": (5, 5), "lattice": lattice, "seed": 1}
    xr.testing.assert_identical(pm.simulate(**stated, **{name: default}), pm.simulate(**stated))
    with pytest.raises(pm.DataError, match=f"{name}=.* has no effect"):
        pm.simulate(**stated, **{name: 2 * default})
