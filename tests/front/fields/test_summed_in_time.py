"""Two fields that change alike share their nodes, and are still the model that was named."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

SITES, YEARS, NOISE = 50, 4, 0.1
SMOOTHNESS = {"wide": 2.5, "fine": 0.5}
TRUTH = {"sigma2[wide]": 1, "phi[wide]": 0.5, "sigma2_time[wide]": 0.7}
TRUTH |= {"sigma2[fine]": 0.6, "phi[fine]": 0.1, "sigma2_time[fine]": 0.4}


def covariance(rows, values, name):
    xy, same = rows[["x", "y"]], rows.year.values == rows.year.values[:, None]
    correlation = MaternKernel(SMOOTHNESS[name])(cdist(xy, xy) / values[f"phi[{name}]"])
    return correlation * (values[f"sigma2[{name}]"] + same * values[f"sigma2_time[{name}]"])


def whole(rows, values):
    return sum(covariance(rows, values, name) for name in SMOOTHNESS) + NOISE * np.eye(len(rows))


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
@pytest.mark.parametrize("revisited", [True, False])
def test_it_has_the_dense_likelihood_and_parts(revisited, tmp_path, at_estimates):
    rng = np.random.default_rng(0)
    xy = np.tile(rng.random((SITES, 2)), (YEARS, 1)) if revisited else rng.random((SITES * YEARS, 2))
    rows = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "year": np.repeat(np.arange(YEARS), SITES)})
    rows["z"] = np.linalg.cholesky(whole(rows, TRUTH)) @ rng.normal(size=len(rows))
    spatial = {
        name: pm.Matern("x", "y", nu=nu, time=pm.Time("year", "iid")) for name, nu in SMOOTHNESS.items()
    }
    fixed = {"dispersion": NOISE, "phi[wide]": 0.5}
    fit = pm.fit(rows, "z ~ 1", family="gaussian", spatial=spatial, fixed=fixed, seed=1)
    assert len(fit._surface.terms) == 2

    values = fit.estimates.estimate.to_series()
    left, summed = rows.z - values["Intercept"], whole(rows, values)
    assert float(fit.diagnostics.loglik) == pytest.approx(
        stats.multivariate_normal.logpdf(left, cov=summed), abs=0.01
    )
    assert float(fit.diagnostics.loglik) > stats.multivariate_normal.logpdf(rows.z, cov=whole(rows, TRUTH))
    part = at_estimates(fit).predict(rows, without="fine")
    kriged = covariance(rows, values, "wide") @ np.linalg.solve(summed, left)
    # A part is kriged from a few dozen nodes, which may add a twentieth to its variance.
    exact = np.diag((own := covariance(rows, values, "wide")) - own @ np.linalg.solve(summed, own))
    assert np.mean((part.field - kriged).values ** 2) < exact.mean() / 20

    fit.to_netcdf(tmp_path / "fit.nc")
    later = rows.assign(year=rows.year + 1)
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc").predict(later), fit.predict(later))
