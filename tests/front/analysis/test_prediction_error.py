"""What the errors of the variances, and a nugget, do to predictions and totals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import projmcml_xr as pm


def test_far_from_the_data_a_prediction_allows_for_the_variance_and_the_range():
    sites = pm.simulate(150, family="gaussian", dispersion=0.1, phi=0.3, seed=1)
    free = pm.fit(sites, "z ~ x1", family="gaussian", seed=1)
    known = free.estimates.estimate.sel(parameter=["sigma2", "phi", "dispersion"]).to_series().to_dict()
    fixed = pm.fit(sites, "z ~ x1", family="gaussian", fixed=known, seed=1)
    new = pd.DataFrame({"x": [0.5, 1.5], "y": 0.5, "x1": 0.5})
    first, second = free.predict(new), fixed.predict(new)
    assert_allclose(first.link, second.link, atol=0.01)
    near, far = (first.link_sd / second.link_sd).values
    # The variance's interval reaches far above its estimate, and out there the prediction rests on it alone.
    assert 1 < near < 1.1 < far
    # A total over one cell is that cell's mean. 2,000 draws give its standard error to 3%.
    assert float(free.aggregate(new.tail(1)).std_error) == pytest.approx(float(first.link_sd[1]), rel=0.1)


def test_among_the_data_one_factor_stands_for_the_alternatives():
    sites = pm.simulate(400, family="binomial", seed=1)
    fit = pm.fit(sites, "z ~ x1", family="binomial", seed=1)
    everywhere = replace(fit._surface, widening=fit._surface.widening._replace(variance=0.0))
    ratios = fit.predict(sites).link_sd / replace(fit, _surface=everywhere).predict(sites).link_sd
    assert float(ratios.mean()) == pytest.approx(1, abs=0.03)


def test_a_total_of_over_50_000_coefficients_allows_for_the_variance():
    """A few large groups stand beside very many small ones, and a new level rests on their variance alone."""
    rng, plot = np.random.default_rng(1), np.arange(104_000) // 2
    table = pd.DataFrame({"plot": plot, "ship": plot % 6})
    table["z"] = rng.normal(size=52_000)[plot] + rng.normal(size=6)[table.ship] + rng.normal(size=len(plot))
    fit = pm.fit(table, "z ~ (1|plot) + (1|ship)", family="gaussian", spatial=False, method="laplace", seed=1)
    known = replace(fit, _surface=replace(fit._surface, alternatives=()))
    new = table.head(1000).assign(ship=-1)
    assert fit.aggregate(new).std_error > 1.1 * known.aggregate(new).std_error


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
def test_a_new_level_of_a_small_group_is_covered():
    """With five levels the plug-in interval is a t on four degrees of freedom, and covers 0.85."""
    rng, covered = np.random.default_rng(1), []
    for _ in range(60):
        group = np.arange(100) % 5
        table = pd.DataFrame({"g": group, "z": rng.normal(size=5)[group] + 0.3 * rng.normal(size=100)})
        fit = pm.fit(table, "z ~ (1|g)", family="gaussian", spatial=False, method="laplace")
        found, effects = fit.predict(pd.DataFrame({"g": [9]})), rng.normal(size=2000)
        covered.append(np.mean(abs(effects - found.link.item()) < 1.96 * found.link_sd.item()))
    assert np.mean(covered) > 0.95 - 3 * np.std(covered) / np.sqrt(len(covered))


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "trials": 20}])
def test_a_total_with_a_nugget_does_not_depend_on_the_cells(options):
    sites = pm.simulate(200, phi=0.5, nugget=1.0, intercept=0.5, seed=1, **options)
    options = options and {"family": "binomial", "trials": "trials"}
    fixed = {"phi": 0.5, "sigma2": 1.0}
    fit = pm.fit(sites, "z ~ 1", spatial=pm.Matern("x", "y", nugget=True), fixed=fixed, seed=1, **options)
    means = []
    for cells in (3, 30):
        axis = 0.4 + 0.2 * (np.arange(cells) + 0.5) / cells
        means.append(fit.aggregate(xr.Dataset(coords={"y": axis, "x": axis}), statistic="mean"))
    # Each standard error comes from 2,000 draws.
    xr.testing.assert_allclose(
        *(each[["estimate", "std_error", "lower", "upper"]] for each in means), rtol=0.08
    )
