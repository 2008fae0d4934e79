"""`effect`, `anova` and the model with no random term, against statsmodels and the summary."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import projmcml_xr as pm

FORMULA = "z ~ C(soil) + x1 + I(x1**2) + x2"


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x1, x2, soil, g = rng.random(300), rng.random(300), rng.integers(3, size=300), rng.integers(8, size=300)
    eta = 0.1 * soil + x1 - x1**2 + 0.2 * x2
    columns = {"z": rng.poisson(np.exp(eta)), "grouped": rng.poisson(np.exp(eta + rng.normal(size=8)[g]))}
    columns |= {"soil": np.array(["clay", "loam", "sand"])[soil], "level": rng.normal(size=8)[g]}
    return pd.DataFrame(columns | {"x1": x1, "x2": x2, "g": g, "w": rng.integers(1, 4, size=300)})


@pytest.fixture(scope="module")
def fit(rows):
    return pm.fit(rows, FORMULA, spatial=False, seed=1)


@pytest.fixture(scope="module")
def known(rows):
    return smf.glm(FORMULA, rows, family=sm.families.Poisson()).fit()


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("method", ["mcml", "laplace", "park-haran"])
def test_without_a_random_term_every_method_is_statsmodels(rows, method, weights):
    fit = pm.fit(rows, FORMULA, spatial=False, method=method, weights=weights, seed=1)
    known = smf.glm(FORMULA, rows, family=sm.families.Poisson(), freq_weights=rows.get(weights)).fit()
    table = fit.estimates.to_dataframe()
    assert_allclose((table.estimate.values - known.params) / known.bse, 0, atol=2e-3)
    assert_allclose(table.std_error, known.bse, rtol=1e-3)
    assert_allclose(table.p_value, known.pvalues, atol=2e-3)
    assert_allclose(table[["lower", "upper"]], known.conf_int(), atol=2e-3)
    assert_allclose([fit.diagnostics.loglik, fit.diagnostics.aic], [known.llf, known.aic], atol=1e-4)
    predicted = known.get_prediction(rows, which="linear")
    assert_allclose([fit.fitted.link, fit.fitted.link_sd], [predicted.predicted, predicted.se], atol=1e-3)


def test_anova_gives_statsmodels_wald_tests(fit, known):
    found, expected = fit.anova(), known.wald_test_terms(scalar=True).table.drop("Intercept")
    assert [each.replace(" ", "") for each in found.term.values] == [
        each.replace(" ", "") for each in expected.index
    ]
    assert_allclose(found.statistic, expected.statistic.astype(float), rtol=5e-3)
    assert_allclose(found.p_value, expected.pvalue.astype(float), atol=2e-3)
    assert_allclose(found.df, expected.df_constraint)


@pytest.mark.parametrize("name", ["x1", "soil"])
def test_an_effect_is_a_contrast_of_the_coefficients(rows, fit, known, name):
    found = fit.effect(name, level=0.8)
    values, contrasts = found[name].values, np.zeros((found.sizes[name], 6))
    if name == "soil":
        assert values.tolist() == ["clay", "loam", "sand"]
        contrasts[1:, 1:3] = np.eye(2)
    else:
        assert_allclose(values[[0, -1]], [rows.x1.min(), rows.x1.max()], atol=1e-4)
        contrasts[:, 3:5] = np.column_stack([values, values**2])
    estimate = contrasts @ known.params
    error = np.sqrt(np.sum(contrasts @ known.cov_params().values * contrasts, axis=1))
    expected = [
        estimate,
        error,
        estimate + stats.norm.ppf(0.1) * error,
        estimate + stats.norm.ppf(0.9) * error,
    ]
    assert_allclose(found[["estimate", "std_error", "lower", "upper"]].to_dataarray(), expected, atol=1e-3)


def test_beside_a_random_term_both_agree_with_the_summary(rows):
    fit = pm.fit(rows, "grouped ~ C(soil) + level + x2 + (1|g)", spatial=False, seed=1)
    table, names = fit.estimates.to_dataframe(), ["level", "x2"]
    assert_allclose(fit.anova().p_value.sel(term=names), table.p_value[names], rtol=1e-6)
    row, last = table.loc["level"], fit.effect("level").isel(level=-1)
    assert row.upper - row.lower > 2.2 * 1.96 * row.std_error  # it is constant within each of eight groups
    assert_allclose([last.lower, last.upper], last.level.item() * np.array([row.lower, row.upper]), rtol=1e-6)


def test_a_fixed_coefficient_is_not_tested(rows):
    found = pm.fit(rows, FORMULA, spatial=False, fixed={"x2": 0.2}, seed=1).anova().sel(term="x2")
    assert found.df == 0
    assert found.p_value.isnull()


def test_an_unknown_name_gets_the_nearest(fit):
    with pytest.raises(pm.DataError, match=r"'soill'.*'soil'"):
        fit.effect("soill")
