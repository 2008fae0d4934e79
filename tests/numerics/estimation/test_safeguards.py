"""Searches on data that once led them astray."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

import projmcml_xr as pm
from projmcml_xr.numerics.estimation import head_start, search
from projmcml_xr.numerics.estimation.approximation import Sweep


def clustered(side):
    """Counts that are nearly all zero, but for a few dense clumps."""
    rng, axis = np.random.default_rng(1), np.arange(side) + 0.5
    points = np.repeat(rng.uniform(0, side, (12, 2)), 40, axis=0) + rng.normal(0, 0.6, (480, 2))
    points = np.vstack([points, rng.uniform(0, side, (100, 2))])
    counts = np.histogram2d(*points.T, [np.arange(side + 1)] * 2)[0]
    return xr.Dataset({"n": (("y", "x"), counts)}, {"y": axis, "x": axis})


def test_no_sweep_starts_far_up_the_wall_of_a_clustered_pattern(monkeypatch):
    grid, sweep, highest = clustered(48), Sweep.of, []

    def watched(*arguments):
        if (found := sweep(*arguments)) is not None:
            highest.append(found.cavities[2].max())
        return found

    monkeypatch.setattr(Sweep, "of", watched)
    control = pm.Control(projection="neighbours", ess=50, mc_error=0.2)
    fit = pm.fit(grid, "n ~ 1", spatial=pm.Matern(nu=1), fixed={"phi": 2}, control=control, seed=1)
    assert max(highest) < np.log(float(grid.n.max())) + 2
    assert float(fit.fitted.response.sum()) == pytest.approx(float(grid.n.sum()), rel=0.1)


def test_a_head_start_that_breaks_down_costs_only_time(monkeypatch):
    grid = clustered(48)
    options = {"spatial": pm.Lattice("y", "x"), "control": pm.Control(ess=50, mc_error=0.2), "seed": 1}

    def broken(*arguments):
        raise np.linalg.LinAlgError

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)
        usual = pm.fit(grid, "n ~ 1", fixed={"mixing": 0.9}, **options).estimates
        monkeypatch.setattr(head_start, "_step", broken)
        found = pm.fit(grid, "n ~ 1", fixed={"mixing": 0.9}, **options).estimates
    assert float((abs(found.estimate - usual.estimate) / usual.std_error).max()) < 4 * 0.2 * np.sqrt(2)


def test_a_breakdown_with_nowhere_to_retreat_is_explained(monkeypatch):
    def broken(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(search, "near_mode", broken)
    with pytest.raises(pm.DataError, match="cannot be computed"):
        pm.fit(pm.simulate(50, seed=1), "z ~ x1")


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
@pytest.mark.parametrize("seed", range(8))
def test_counts_with_no_field_keep_their_standard_errors(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"x": rng.integers(25, size=100), "y": rng.integers(25, size=100), "u": rng.random(100)}
    )
    table["z"] = rng.poisson(np.exp(1 + table.u + 0.25 * rng.normal(size=100)))
    drawn, plain = (
        pm.fit(table, "z ~ u", method=method, seed=1).estimates.sel(parameter="u")
        for method in ("mcml", "laplace")
    )
    assert float(drawn.std_error) == pytest.approx(float(plain.std_error), rel=0.1)


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
@pytest.mark.parametrize("seed", range(8))
def test_reml_on_few_presences_stays_by_the_likelihoods_maximum(seed):
    table, rng = pm.simulate(120, seed=seed).to_dataframe(), np.random.default_rng(seed)
    table = table.assign(
        u=rng.normal(size=120), v=rng.normal(size=120), z=rng.random(120) < expit(table.field)
    )
    options = {"formula": "z ~ x1 + x2 + u + v", "family": "binomial", "seed": 1}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        restricted, plain = pm.fit(table, reml=True, **options), pm.fit(table, **options)
    if any("restricted likelihood of this data has no maximum" in str(each.message) for each in seen):
        assert restricted.estimates.estimate.equals(plain.estimates.estimate)
        assert "REML" not in restricted.summary()
    else:
        assert "REML" in restricted.summary()
        sigma2 = plain.estimates.sel(parameter="sigma2")
        assert (
            sigma2.estimate < restricted.estimates.estimate.sel(parameter="sigma2") < min(sigma2.upper, 1e3)
        )


@pytest.mark.parametrize("method", ["laplace", "mcml"])
def test_tweedie_intervals_do_not_depend_on_the_units(method):
    table = pm.simulate(120, family="tweedie", seed=2).to_dataframe()
    grams, tonnes = (
        pm.fit(table.assign(z=table.z * unit), "z ~ x1", family="tweedie", method=method, seed=1)
        .estimates.to_dataframe()
        .loc[["x1", "sigma2", "phi", "power"], ["lower", "upper"]]
        for unit in (1e3, 1e-3)
    )
    assert_allclose(grams, tonnes, rtol=0.03)
