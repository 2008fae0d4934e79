"""A whole-number weight is a row written that many times."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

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
    assert weighted.diagnostics.n_rows == (rows.w > 0).sum()
    assert weighted.diagnostics.n_obs == repeated.diagnostics.n_obs
    penalties = [float(each.diagnostics.bic + 2 * each.diagnostics.loglik) for each in (weighted, repeated)]
    assert penalties[0] == pytest.approx(penalties[1])


def test_cross_validation_weights_its_score(rows):
    found = pm.fit(rows, "z ~ x1", spatial=False, weights="w", seed=1).cross_validate(3)
    assert float(found.score) == pytest.approx(np.nansum(found.log_density.values * rows.w) / rows.w.sum())


def test_a_negative_weight_is_refused(rows):
    with pytest.raises(pm.DataError, match="'w' is negative"):
        pm.fit(rows.assign(w=rows.w - 1), "z ~ x1", weights="w")


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gaussian"])
def test_the_bootstrap_of_a_tally_varies_as_its_observations_do(family):
    rng = np.random.default_rng(2)
    plots = pd.DataFrame({"soil": rng.integers(2, size=900), "count": rng.negative_binomial(3, 0.5, 900)})
    tally = plots.value_counts().reset_index(name="plots")
    fit = pm.fit(tally, "count ~ soil", family=family, weights="plots", spatial=False, seed=1)
    assert f"{len(tally)} used as 900 observations" in fit.summary()
    # The standard deviation of 60 replicates has a relative error of 1 / √118.
    assert_allclose(fit.bootstrap(60).std_error, fit.estimates.std_error, rtol=4 / np.sqrt(118))


def test_a_bootstrap_of_too_many_observations_is_refused(rows):
    fit = pm.fit(rows.assign(w=1e6), "z ~ x1", weights="w", spatial=False, seed=1)
    with pytest.raises(pm.DataError, match="90,000,000 observations"):
        fit.bootstrap(2)


@pytest.fixture(scope="module")
def measured():
    sites, rng = pm.simulate(200, phi=0.3, seed=3).to_dataframe(), np.random.default_rng(3)
    samples = rng.integers(1, 9, 200)
    noise = rng.normal(size=200) / np.sqrt(samples)
    return sites.assign(
        samples=samples,
        gaussian=sites.link + noise,
        student_t=sites.link + noise,
        gamma=np.exp(sites.link + noise / 2),
        hurdle_gamma=np.exp(sites.link + noise / 2) * (rng.random(200) < 0.7),
        binomial=rng.random(200) < expit(sites.link - 1),
        row=np.arange(200),
    )


@pytest.mark.parametrize("family", ["gaussian", "student_t", "gamma", "hurdle_gamma", "binomial"])
@pytest.mark.parametrize("spatial", [None, pm.Lattice("row")], ids=["points", "areas"])
def test_weights_that_claim_exact_repeats_are_refused_beside_a_field(measured, family, spatial):
    with pytest.raises(pm.DataError, match=r"weights 'samples' .* divide them by"):
        pm.fit(measured, f"{family} ~ x1", family=family, weights="samples", spatial=spatial)


def test_the_divided_weights_are_the_precisions_of_the_rows(measured):
    options = {"formula": "gaussian ~ x1 + x2", "family": "gaussian", "weights": "samples", "seed": 1}
    with pytest.raises(pm.DataError) as refusal:
        pm.fit(measured, **options)
    divisor = float(re.search(r"divide them by ([\d.]+\d)", str(refusal.value))[1])
    found = pm.fit(measured.assign(samples=measured.samples / divisor), **options).estimates.to_dataframe()
    for name, truth in {"dispersion": 1 / divisor, "phi": 0.3}.items():
        assert abs(np.log(found.estimate[name] / truth)) < 3 * found.std_error[name] / found.estimate[name]


def test_the_advised_formula_for_the_dispersion_takes_the_weights_as_precisions(measured):
    options = {"formula": "gaussian ~ x1 + x2", "family": "gaussian", "seed": 1}
    with pytest.raises(pm.DataError) as refusal:
        pm.fit(measured, weights="samples", **options)
    advised = re.search(r"dispersion='(.*)'", str(refusal.value))[1]
    found = pm.fit(measured, dispersion=advised, **options).estimates.sel(parameter="dispersion/Intercept")
    assert abs(found.estimate) < 3 * found.std_error < 1.5


def test_tallied_measurements_at_replicated_sites_are_fitted(measured):
    sites, rng = measured.head(30), np.random.default_rng(4)
    every = sites.loc[sites.index.repeat(20)].assign(
        z=lambda each: np.round(each.link + rng.normal(size=600))
    )
    tally = every.value_counts(["x", "y", "z"]).reset_index(name="times")
    first = pm.fit(tally, "z ~ 1", family="gaussian", weights="times", seed=1)
    second = pm.fit(every.reset_index(drop=True), "z ~ 1", family="gaussian", seed=1)
    assert float(first.diagnostics.loglik) == pytest.approx(float(second.diagnostics.loglik), abs=0.01)


@pytest.mark.parametrize(
    ("family", "role", "response", "size"),
    [("poisson", "weights", 1e6, 1e-6), ("poisson", "exposure", 1, 1e-6), ("binomial", "weights", 1, 1e-4)],
)
def test_points_set_against_a_weighted_background_are_refused(measured, family, role, response, size):
    point = measured.row < 60
    pattern = measured.assign(z=response * point, area=np.where(point, size, 1 / 140))
    with pytest.raises(pm.DataError, match="Count the points in the cells of a grid"):
        pm.fit(pattern, "z ~ 1", family=family, **{role: "area"})
