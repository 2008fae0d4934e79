"""A family for each kind of row, a formula for the dispersion, and a hurdle's own formula for presence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm
from projmcml_xr.numerics.families import FAMILIES
from projmcml_xr.numerics.families.dispersed import Column, Dispersed
from projmcml_xr.numerics.families.records import recorded
from projmcml_xr.numerics.families.truncated import Truncated
from tests.methods import offers_everything

FIELD = pm.Matern("x", "y", nu=2.5)
KINDS = pm.Families("kind", {"seen": ("binomial", "cloglog"), "count": "poisson", "weight": "gamma"})


def surveys(count=180):
    rows, rng = pm.simulate(count, seed=1).to_dataframe(), np.random.default_rng(0)
    rows = rows.assign(
        kind=np.tile(["seen", "count", "weight"], count // 3), area=rng.uniform(0.2, 0.6, count)
    )
    mean = np.exp(rows.link) * rows.area
    drawn = {
        "seen": rng.binomial(3, -np.expm1(-mean)),
        "count": rng.poisson(mean),
        "weight": rng.gamma(4, mean / 4),
    }
    rows["z"] = np.select([rows.kind == each for each in drawn], list(drawn.values()))
    return rows.assign(visits=np.where(rows.kind == "seen", 3, np.nan))


def test_kinds_of_row_offer_everything_and_each_has_its_own_law(tmp_path):
    rows, roles = surveys(), {"exposure": "area", "trials": "visits"}
    fit = pm.fit(rows, "z ~ x1 + x2", family=KINDS, spatial=FIELD, seed=1, **roles)
    assert fit.diagnostics.n_obs == len(rows)
    found = fit.predict(rows, observed=True, exceeds=2).to_dataframe()
    seen, counts = found[rows.kind == "seen"], found[rows.kind == "count"]
    assert (seen.response < 1).all()
    assert not seen.exceedance.any()
    assert seen.observed_upper.max() == 3
    np.testing.assert_allclose(counts.response_upper, np.exp(counts.link + 1.96 * counts.link_sd), rtol=1e-3)
    offers_everything(fit, rows, tmp_path, "x1", "dispersion[weight]")


def test_kinds_that_share_nothing_have_the_sum_of_their_likelihoods():
    rows = surveys().assign(z=lambda each: each.z.where(each.kind != "seen", 1000 * each.x2 - 300))
    families = {"seen": "student_t", "count": "negative_binomial", "weight": "gamma"}
    rows.loc[rows.kind == "seen", "z"] += 50 * np.random.default_rng(1).standard_t(3, 60)
    formula = "z ~ 0 + kind + kind:x2"
    whole = pm.fit(rows, formula, family=pm.Families("kind", families), spatial=False)
    apart = {
        kind: pm.fit(rows[rows.kind == kind], "z ~ x2", family=each, spatial=False)
        for kind, each in families.items()
    }
    assert float(whole.diagnostics.loglik) == pytest.approx(
        sum(float(each.diagnostics.loglik) for each in apart.values()), abs=0.01
    )
    for kind, fit in apart.items():
        own, expected = (
            whole.estimates.sel(parameter=f"dispersion[{kind}]"),
            fit.estimates.sel(parameter="dispersion"),
        )
        assert abs(own.estimate - expected.estimate) < 0.1 * expected.std_error


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        ({"z": 0.5}, {}, r"(?s)fractional in 60 rows.*successes.*fractional in 60 rows.*exposure"),
        ({"kind": "count", "z": np.arange(180)}, {}, "never that"),
        ({"kind": "heard"}, {}, "unknown level"),
        ({}, {"link": "log"}, "each link beside its family"),
        ({}, {"dispersion": "~ x1"}, "cannot be combined with Families"),
        ({}, {"family": "poisson", "dispersion": "~ x1"}, "has no dispersion"),
        ({}, {"family": "hurdle_negative_binomial", "dispersion": "~ x1"}, "mean depends on its dispersion"),
        ({}, {"family": "tweedie", "presence": "~ x1"}, "formula of a hurdle"),
        ({}, {"family": "tweedie", "trials": None, "dispersion": "z ~ x1"}, "no response"),
        ({}, {"family": "tweedie", "trials": None, "dispersion": "~ (1|kind)"}, "no random terms"),
        ({"x2": 1}, {"family": "tweedie", "trials": None, "dispersion": "~ x2"}, "In dispersion=.*constant"),
    ],
)
def test_what_cannot_be_served_is_refused(change, options, said):
    with pytest.raises(pm.DataError, match=said):
        pm.fit(surveys().assign(**change), "z ~ x1", **{"family": KINDS, "trials": "visits"} | options)


@pytest.mark.parametrize(
    "kind", [each for each in FAMILIES.values() if each.dispersed and not issubclass(each, Truncated)]
)
def test_each_row_has_the_density_of_its_own_dispersion(kind):
    rng, logs, eta = np.random.default_rng(0), np.array([-2.0, -1.0, 0.0]), np.array([0.5, 1.0, -0.3])
    family = Dispersed.of(kind(), (Column("a", 0, 1, 0),), 0.0, False, ()).at(**{"dispersion/a": 1.0})
    tries = np.full(3, 7.0 if kind.support == "successes" else 1.0)
    trials = recorded(tries, np.column_stack([logs, np.zeros(3)]))
    z, steps = family.sample(rng, trials, eta), rng.normal(size=(3, 4))
    for row, own in enumerate(kind(dispersion=each) for each in np.exp(logs)):
        for method in "loglik", "derivatives", "cdf":
            expected = np.array(getattr(own, method)(z, tries, eta))
            np.testing.assert_allclose(
                np.array(getattr(family, method)(z, trials, eta))[..., row], expected[..., row]
            )
        found, expected = (
            each.excess(z[:, None], given[:, None], eta[:, None], steps)
            for each, given in ((family, trials), (own, tries))
        )
        np.testing.assert_allclose((found.scale * found.value)[row], (expected.scale * expected.value)[row])


def measured():
    rows, rng = pm.simulate(150, family="gaussian", seed=2).to_dataframe(), np.random.default_rng(0)
    rows["se"] = np.exp(rng.uniform(-2.5, 0, len(rows)))
    return rows.assign(z=rows.link + rows.se * rng.normal(size=len(rows)))


def test_known_errors_give_the_closed_form_with_no_chains_and_need_not_be_mapped():
    rows, known = measured(), "~ 0 + offset(2 * log(se))"
    fit = pm.fit(rows, "z ~ x1", family="gaussian", dispersion=known, spatial=pm.Matern(nu=0.5), seed=1)
    found, sites = fit.estimates.estimate.to_series(), rows[["x", "y"]].to_numpy()
    assert found.index.tolist() == ["Intercept", "x1", "sigma2", "phi"]
    covariance = found.sigma2 * np.exp(-np.linalg.norm(sites - sites[:, None], axis=2) / found.phi)
    law = stats.multivariate_normal(found.Intercept + found.x1 * rows.x1, covariance + np.diag(rows.se**2))
    assert float(fit.diagnostics.loglik) == pytest.approx(law.logpdf(rows.z), abs=1e-6)
    assert not fit.estimates.mc_error.any()
    whole = fit.predict(rows, observed=True)
    np.testing.assert_allclose(
        whole.observed_upper - whole.link, 1.959964 * np.hypot(whole.link_sd, rows.se.values), rtol=1e-5
    )
    xr.testing.assert_allclose(fit.predict(rows.drop(columns="se")).link, whole.link)
    with pytest.raises(pm.DataError, match=r"needs the dispersion.*\['se'\]"):
        fit.predict(rows.drop(columns="se"), observed=True)


def test_a_dispersion_is_the_same_in_any_units_and_from_any_origin():
    rows, model = measured(), {"family": "gaussian", "spatial": FIELD, "dispersion": "~ a", "seed": 1}
    near = pm.fit(rows.assign(a=np.log(rows.se)), "z ~ x1 + x2", **model)
    far = pm.fit(rows.assign(a=5e6 + 1000 * np.log(rows.se)), "z ~ x1 + x2", **model)
    names, back = ["dispersion/Intercept", "dispersion/a"], np.array([[1, 5e6], [0, 1000]])
    table = near.estimates.sel(parameter=names)
    assert (abs(table.estimate - [0, 2]) < 3.5 * table.std_error).all()
    np.testing.assert_allclose(
        back @ far.estimates.estimate.sel(parameter=names).values, table.estimate, atol=0.01
    )
    covariance = back @ far.covariance.sel(parameter=names, parameter_other=names).values @ back.T
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), table.std_error, rtol=0.05)


def test_a_dispersion_offers_everything(tmp_path):
    rows, rng = pm.simulate(200, intercept=1, seed=3).to_dataframe(), np.random.default_rng(0)
    rows["gear"] = rng.choice(["net", "line"], len(rows))
    shape = np.where(rows.gear == "net", 10, 1.5)
    rows["z"] = rng.gamma(shape, np.exp(rows.link) / shape)
    fit = pm.fit(rows, "z ~ x1 + x2", family="gamma", dispersion="~ gear", spatial=FIELD, seed=1)
    plain = pm.fit(rows, "z ~ x1 + x2", family="gamma", spatial=FIELD, seed=1)
    assert pm.compare([plain, fit]).p_value[1] < 1e-4
    offers_everything(fit, rows, tmp_path, "x1", "dispersion/gear[T.net]")


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
def test_a_hurdles_parts_are_the_fits_of_their_own_formulas(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "c"]).assign(g=np.arange(300) % 12)
    present = rng.logistic(size=300) < rows.b + rows.c + rng.normal(size=12)[rows.g]
    rows["z"] = present * rng.gamma(3, np.exp(rows.a) / 3)
    rows.loc[:4, "b"] = np.nan
    own, model = "~ s(b) + offset(c) + (1|g)", {"spatial": False, "seed": 1}
    fit = pm.fit(rows, "z ~ a", family="hurdle_gamma", presence=own, dispersion="~ a", **model)
    first = pm.fit(rows.assign(z=rows.z > 0), "z " + own, family="binomial", **model)
    second = pm.fit(rows.dropna().query("z > 0"), "z ~ a", family="gamma", dispersion="~ a", **model)
    assert float(fit.diagnostics.loglik) == pytest.approx(
        float(first.diagnostics.loglik + second.diagnostics.loglik), abs=0.1
    )
    expected = first.predict(rows).response * second.predict(rows).response
    np.testing.assert_allclose(fit.predict(rows).response, expected, rtol=0.02)
    assert f"Presence        {own}" in fit.summary()
    assert (fit.effect("b", scale="response").estimate.diff("b") > 0).all()
    assert fit.predict(rows.drop(columns="g"), without="groups").response.count() == 295
    offers_everything(fit, rows, tmp_path, "a", "a")
