"""Totals allow for the variances and the range being estimated."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm

MODEL = {"formula": "z ~ x1", "family": "gaussian", "rank": "full", "seed": 1}
NEW = xr.Dataset({"x1": 0.5}, {"x": np.linspace(0.05, 1.5, 12), "y": np.linspace(0, 1, 8)})


@pytest.fixture(scope="module")
def measurements():
    return pm.simulate(150, family="gaussian", dispersion=0.1, seed=1)


@pytest.mark.parametrize("projection", ["auto", "neighbours"])
def test_each_is_the_fit_with_its_values_fixed(measurements, projection):
    model = MODEL | {"control": pm.Control(projection=projection)}
    fit = pm.fit(measurements, **model)
    assert len(fit._surface.alternatives) in (2, 4)
    for surface in fit._surface.alternatives:
        fixed = {name: np.exp(value) for name, value in surface.theta.items()}
        expected = pm.fit(measurements, **model, fixed=fixed)
        found, wanted = replace(fit, _surface=surface).predict(NEW), expected.predict(NEW)
        assert not expected._surface.alternatives
        assert (abs(found.link - wanted.link) < 0.02 * wanted.link_sd).all()
        # A narrowed spread gives each variance only roughly, but without bias.
        assert float((found.link_sd / wanted.link_sd).mean()) == pytest.approx(1, abs=0.03)


def test_their_values_have_the_law_of_the_intervals(measurements):
    fit = pm.fit(measurements, **MODEL)
    values = np.array([each.psi.theta for each in fit._surface.alternatives])
    lower, upper = (np.log(fit.estimates[side].values[2:]) for side in ("lower", "upper"))
    np.testing.assert_allclose(values.mean(axis=0), (lower + upper) / 2)
    assert values[:, 0].var() * 4 / 5 == pytest.approx(((upper - lower)[0] / 3.92) ** 2, rel=0.1)


def test_totals_mix_them_with_the_estimate_and_widen_most_beyond_the_data(tmp_path):
    fit = pm.fit(pm.simulate(400, seed=1), "z ~ x1", seed=1)
    fit.to_netcdf(tmp_path / "fit.nc")
    part = xr.where(NEW.x < 1, "among", "beyond").rename("part")
    surfaces = replace(fit._surface, alternatives=()), *fit._surface.alternatives
    each = xr.concat([replace(fit, _surface=one).aggregate(NEW, by=part) for one in surfaces], "surface")
    found, known = fit.aggregate(NEW, by=part), each.isel(surface=0)
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc").aggregate(NEW, by=part), found)
    np.testing.assert_array_equal(found.estimate, known.estimate)
    mixed = np.sqrt((each.std_error**2).mean("surface") + each.estimate.var("surface"))
    assert float(found.std_error[0]) == pytest.approx(float(mixed[0]), rel=3 / np.sqrt(2000))
    among, beyond = (np.log(found.upper / found.lower) / np.log(known.upper / known.lower)).values
    assert beyond > among + 0.1 > 1


@pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")
def test_each_allows_for_what_a_low_rank_omits_at_its_own_values():
    ds = pm.simulate(300, intercept=3, seed=1)
    fit = pm.fit(ds, "z ~ x1 + x2", rank=6, seed=1)
    known = replace(fit._surface, alternatives=())
    wider = replace(known, psi=replace(known.psi, theta=known.psi.theta + np.log([5, 1])))
    surfaces = known, wider, replace(known, alternatives=(wider,))
    *parts, mixed = (replace(fit, _surface=each).aggregate(ds) for each in surfaces)
    # A mixture's quantile lies between those of its parts.
    assert mixed.upper < max(each.upper for each in parts)
    assert mixed.lower > min(each.lower for each in parts)
