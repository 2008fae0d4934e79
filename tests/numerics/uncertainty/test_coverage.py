"""The default intervals cover their truth, on a design small enough to fit a hundred times.

The manual gives coverages from 0.92 to 0.98. A count fails here if an interval that covers
0.93 of the time would fall so low once in a thousand studies.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import projmcml_xr as pm

LEAST, CHANCE = 0.93, 1e-3
TRUTH = pd.Series({"Intercept": 1.0, "x1": 1.0, "x2": 1.0, "sigma2": 1.0, "phi": 0.25})
DATASETS, SITES, NEW = 110, 50, 20


def covered(seed, **options):
    """Whether each interval holds its truth, and the share of new sites at which the link's does.

    The covariates are the coordinates. They take a share of the field, so Wald's intervals
    would cover too rarely.
    """
    ds = pm.simulate(SITES + NEW, intercept=1, phi=TRUTH["phi"], covariates="coordinates", seed=seed)
    new = ds.isel(site=slice(SITES, None))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)
        fit = pm.fit(ds.isel(site=slice(SITES)), "z ~ x1 + x2", seed=seed, **options)
        predicted = fit.predict(new)
    table = fit.estimates.to_dataframe().loc[TRUTH.index]
    # A limit that is not given, as at a boundary, rules nothing out. Giving none is counted apart.
    held, given = ~((table.lower > TRUTH) | (table.upper < TRUTH)), np.isfinite(table.upper).all()
    link = np.mean(np.abs(predicted.link.values - new.link.values) < 1.96 * predicted.link_sd.values)
    return {**held, "link": link, "given": given}


@pytest.mark.parametrize("small", [False, True], ids=["default policy", "small policy"])
def test_intervals_cover(small, small_policy):
    """In the small policy, fields are projected on splines or held by neighbours, after a pilot."""
    sizes = {"first_rank": 10, "cheap_rank": 25, "costly_rank": 35, "exact_span_sites": 30}
    control = small_policy(**sizes, scanned_nodes=45, pilot_sites=30, patch_sites=6)
    options = {"control": control, "spatial": pm.Matern(nu=2.5)} if small else {}
    found = pd.DataFrame(covered(seed, **options) for seed in range(DATASETS))
    counts = found[[*TRUTH.index, "given"]].sum()
    assert (counts >= stats.binom.ppf(CHANCE, DATASETS, LEAST)).all(), counts / DATASETS
    # Intervals from one data set fail together, so these errors come from the spread between data sets.
    for shares in (found[TRUTH.index].mean(axis=1), found.link):
        reach = stats.t.isf(CHANCE, DATASETS - 1) * shares.sem()
        assert LEAST - reach < shares.mean() < 0.96 + reach


def test_upper_limits_follow_the_ridge_of_variance_and_range():
    """With no smooth covariate REML moves nothing, and the curvature alone would stop short."""
    for seed in range(3):
        fit = pm.fit(
            pm.simulate(400, family="gaussian", seed=seed), "z ~ 0 + x1 + x2", family="gaussian", seed=1
        )
        for name in ("sigma2", "phi"):
            assert fit.estimates.upper.sel(parameter=name) > 0.99 * fit.profile(name).upper
