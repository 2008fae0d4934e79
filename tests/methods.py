"""Every method of a fit, held to what the others say."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm


def offers_everything(fit, data, folder, covariate, parameter):
    """For a true model, whose `parameter` has a profile. They are asked of a copy that has been stored."""
    assert fit.diagnostics.converged
    fit.to_netcdf(folder / "fit.nc")
    stored = pm.open_fit(folder / "fit.nc", data)
    assert stored.summary() == fit.summary()
    xr.testing.assert_allclose(stored.fitted, fit.fitted)
    with warnings.catch_warnings():
        for category in pm.BoundaryWarning, pm.ConvergenceWarning:  # of a replicate or a fold
            warnings.simplefilter("ignore", category)
        _maps_agree(stored, data, covariate)
        _rows_agree(stored)
        _refits_agree(stored, parameter)
    assert stored.plot.residuals().axes
    assert stored.plot.diagnostics().axes
    if stored._specification.recipe.fields.members:
        assert stored.plot.field().axes
    plt.close("all")


def _maps_agree(fit, data, covariate):
    found, drawn = fit.predict(data), fit.sample(data, 1000)
    # Half of the draws are the others' opposites, and a sparse fit itself keeps only some hundreds.
    np.testing.assert_allclose(drawn.link.std("draw", skipna=False), found.link_sd, rtol=0.25)
    assert float((abs(drawn.link.mean("draw") - found.link) / found.link_sd).max()) < 0.15
    assert not ((found.response < found.response_lower) | (found.response_upper < found.response)).any()
    total = fit.aggregate(data, statistic="mean")
    assert float(total.estimate) == pytest.approx(float(found.response.mean()), rel=1e-6)
    assert total.lower < total.estimate < total.upper
    assert (fit.predict(data, without="field").field.fillna(0) == 0).all()
    for scale in ("link", "response"):
        curve = fit.effect(covariate, scale=scale)
        assert ((curve.lower <= curve.estimate) & (curve.estimate <= curve.upper)).all()
    assert covariate in fit.anova().term


def _rows_agree(fit):
    residuals, left_out = fit.residuals(), fit.loo()
    count = int(residuals.count())
    assert count == fit.diagnostics.n_obs
    assert stats.kstest(residuals.to_series().dropna(), "norm").pvalue > 1e-4
    assert stats.kstest(left_out["quantile"].to_series().dropna(), "uniform").pvalue > 1e-4
    assert 0.2 < float((fit.residuals("pearson") ** 2).mean()) < 2
    assert fit.simulate(2, conditional=True).count() >= 2 * count <= fit.simulate(2).count()
    # Half of the rows predict less well than all but one.
    held_out = fit.cross_validate(2)
    assert held_out.log_density.count() == count
    assert held_out.score < left_out.score + left_out.std_error


def _refits_agree(fit, parameter):
    row, replicates = fit.estimates.sel(parameter=parameter), fit.bootstrap(2)
    assert not replicates.failed.any()
    assert (abs(replicates.replicates.sel(parameter=parameter) - row.estimate) < 6 * row.std_error).all()
    profile = fit.profile(parameter, level=0.5)
    assert profile.lower < row.estimate < profile.upper
    assert float(profile.upper - profile.lower) == pytest.approx(1.35 * float(row.std_error), rel=0.25)
