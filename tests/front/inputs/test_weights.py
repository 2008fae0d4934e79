"""A whole-number weight is a row written that many times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import projmcml_xr as pm

FULL = {"formula": "noisy ~ x1 + x2", "rank": "full"}
MODELS = {
    "full rank": FULL | {"formula": "smooth ~ x1 + x2"},
    "groups": {"formula": "z ~ x1 + (1|g) + (0 + x2|g)", "spatial": False},
    "nugget": FULL | {"spatial": pm.Matern("x", "y", nugget=True), "fixed": {"phi": 0.3}},
    "gaussian": {"formula": "z ~ x1 + (1|g)", "spatial": False, "family": "gaussian", "reml": True},
    "negative binomial": {"formula": "z ~ x1 + (1|g)", "spatial": False, "family": "negative_binomial"},
}


@pytest.fixture(scope="module")
def rows():
    rows, rng = pm.simulate(90, phi=0.3, nugget=0.3, seed=1).to_dataframe(), np.random.default_rng(0)
    g = rng.integers(10, size=90)
    eta = rows.link + rng.normal(0, 0.7, 10)[g] + rng.normal(size=10)[g] * rows.x2
    rows = rows.assign(g=g, noisy=rows.z, z=rng.poisson(np.exp(eta)), w=rng.integers(4, size=90))
    return rows.assign(smooth=rng.poisson(np.exp(2 + rows.x1 + rows.field)))


@pytest.mark.parametrize("method", ["laplace", "mcml"])
@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_equal_repeated_rows(rows, name, method):
    options = MODELS[name] | {"method": method, "seed": 1}
    weighted = pm.fit(rows, weights="w", **options)
    repeated = pm.fit(rows.iloc[np.repeat(np.arange(90), rows.w)].reset_index(drop=True), **options)
    first, second = (
        each.estimates.to_dataframe().dropna(subset="std_error") for each in (weighted, repeated)
    )
    noise = np.nan_to_num(np.hypot(first.mc_error, second.mc_error))
    assert np.all(abs(first.estimate - second.estimate) < 4 * noise + 0.02 * first.std_error)
    if method == "laplace":
        assert_allclose(first.std_error, second.std_error, rtol=0.01)
        assert_allclose(weighted.predict(rows).link, repeated.predict(rows).link, atol=5e-3)
    noise = np.hypot(weighted.diagnostics.loglik_mc_error, repeated.diagnostics.loglik_mc_error)
    assert abs(weighted.diagnostics.loglik - repeated.diagnostics.loglik) < 4 * noise + 2e-3
    assert weighted.diagnostics.n_obs == (rows.w > 0).sum()


def test_cross_validation_weights_its_score(rows):
    found = pm.fit(rows, "z ~ x1", spatial=False, weights="w", seed=1).cross_validate(3)
    assert float(found.score) == pytest.approx(np.nansum(found.log_density.values * rows.w) / rows.w.sum())


def test_a_negative_weight_is_refused(rows):
    with pytest.raises(pm.DataError, match="'w' is negative"):
        pm.fit(rows.assign(w=rows.w - 1), "z ~ x1", weights="w")
