"""Correlated intercepts and slopes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import projmcml_xr as pm
from projmcml_xr.numerics.likelihood import wide
from tests.methods import offers_everything

COVARIANCE = np.array([[0.5, 0.2, -0.15], [0.2, 0.3, 0.05], [-0.15, 0.05, 0.2]])
GAUSSIAN = {"family": "gaussian", "spatial": False, "seed": 1}


def grouped(levels=40, each=10):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(levels), each)
    rows = pd.DataFrame({"g": g, "a": rng.normal(size=len(g)), "b": rng.normal(size=len(g))})
    effects = rng.multivariate_normal(np.zeros(3), COVARIANCE, levels, method="cholesky")[g]
    link = 1 + 0.5 * rows.a + effects[:, 0] + effects[:, 1] * rows.a + effects[:, 2] * rows.b
    return rows.assign(
        z=link + 0.5 * rng.normal(size=len(g)), count=rng.poisson(np.exp(link - effects[:, 2] * rows.b))
    )


def covariance_of(fit):
    found = fit.estimates.estimate.to_series()
    correlation = np.eye(3)
    correlation[np.tril_indices(3, -1)] = found[
        ["correlation[a|g]", "correlation[b|g]", "correlation[a,b|g]"]
    ]
    sd = np.sqrt(found[["sigma2[g]", "sigma2[a|g]", "sigma2[b|g]"]].to_numpy())
    return (correlation + correlation.T - np.eye(3)) * np.outer(sd, sd)


@pytest.mark.parametrize("sparse", [False, True])
def test_three_effects_have_the_likelihood_and_the_predictions_of_dense_algebra(sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(wide, "FEW_LEVELS", 10)
    rows = grouped()
    fit = pm.fit(rows, "z ~ a + (a + b|g)", **GAUSSIAN)
    assert (fit.diagnostics.solver == "sparse") == sparse
    found, among = fit.estimates.estimate.to_series(), covariance_of(fit)
    design = np.column_stack([np.ones(len(rows)), rows.a, rows.b])
    same = rows.g.to_numpy() == rows.g.to_numpy()[:, None]
    whole = design @ among @ design.T * same + found.dispersion * np.eye(len(rows))
    residual = rows.z - found.Intercept - found.a * rows.a
    assert float(fit.diagnostics.loglik) == pytest.approx(
        stats.multivariate_normal(cov=whole).logpdf(residual), abs=1e-3
    )
    effects = pd.DataFrame(design * np.linalg.solve(whole, residual)[:, None]).groupby(rows.g).sum() @ among
    for column, name in enumerate(["g", "a|g", "b|g"]):
        np.testing.assert_allclose(fit.effect(name).estimate, effects[column], atol=1e-5)
    new = pd.DataFrame({"g": -1, "a": [0.0, 2.0, -1.0], "b": [0.0, 1.0, 3.0]})
    unseen = np.column_stack([np.ones(3), new.a, new.b])
    drawn = np.cov(fit.sample(new, 4000).link.values.T)
    np.testing.assert_allclose(drawn, unseen @ among @ unseen.T, atol=0.15 * drawn.diagonal().max())


def test_a_slope_far_from_zero_gives_the_same_model():
    rows = grouped()
    near = pm.fit(rows, "z ~ a + (a + b|g)", **GAUSSIAN)
    far = pm.fit(later := rows.assign(a=rows.a + 2000), "z ~ a + (a + b|g)", **GAUSSIAN)
    assert float(far.diagnostics.loglik) == pytest.approx(float(near.diagnostics.loglik), abs=1e-3)
    back = np.array([[1, 2000, 0], [0, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(back @ covariance_of(far) @ back.T, covariance_of(near), atol=2e-3)
    np.testing.assert_allclose(far.fitted.link, near.fitted.link, atol=1e-3)
    with pytest.raises(pm.DataError, match="Centre the slopes' variables"):
        pm.fit(later, "z ~ a + (a|g)", fixed={"correlation[a|g]": 0}, **GAUSSIAN)


def test_no_correlation_is_the_model_with_two_bars():
    rows = grouped()
    apart, free = (pm.fit(rows, f"z ~ a + (a{bar}g)", **GAUSSIAN) for bar in ("||", "|"))
    held = pm.fit(rows, "z ~ a + (a|g)", fixed={"correlation[a|g]": 0}, **GAUSSIAN)
    assert float(held.diagnostics.loglik) == pytest.approx(float(apart.diagnostics.loglik), abs=1e-3)
    ratio = 2 * float(free.diagnostics.loglik - apart.diagnostics.loglik)
    assert float(pm.compare([apart, free]).p_value[1]) == pytest.approx(stats.chi2.sf(ratio, 1))
    with pytest.raises(pm.DataError, match="twice"):
        pm.fit(rows, "z ~ a + (a|g) + (1|g)", **GAUSSIAN)


def test_the_papers_algorithm_has_no_correlated_slopes():
    with pytest.raises(pm.DataError, match=r"method='park-haran' has no .*a\|g"):
        pm.fit(grouped(), "count ~ a + (a|g)", spatial=False, method="park-haran")


def test_counts_offer_everything(tmp_path):
    rows = grouped(25, 8)
    offers_everything(pm.fit(rows, "count ~ a + (a|g)", spatial=False, seed=1), rows, tmp_path, "a", "a")
