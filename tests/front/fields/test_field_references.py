"""Fits against those of a separate dense program."""

import json

import pandas as pd
import pytest

import projmcml_xr as pm

MATERN = {"meuse_nu": {"nu": "estimate"}, "meuse_anisotropic": {"nu": 1.5, "anisotropic": True}}
CHANGING = pm.Time("year", "ar1", persistent=False)
LAYERED = {
    "pcod_iid": pm.Matern("X", "Y", nu=1, time=pm.Time("year", "iid")),
    "pcod_ar1": pm.Matern("X", "Y", nu=1, time=CHANGING),
    "meuse_varying": pm.Matern("x", "y", nu=1.5, varying="dist"),
    "glasgow_leroux_ar1": None,
}
SEVERAL = {
    "two_scales": {"fine": pm.Matern("x", "y", nu=2.5), "broad": pm.Matern("x", "y", nu=0.5)},
    "two_ranges": {
        "lasting": pm.Matern("x", "y", nu=1.5),
        "yearly": pm.Matern("x", "y", nu=1.5, time=pm.Time("year", "iid", persistent=False)),
    },
}


def agreeing(fit, expected, errors, loglik):
    """The fit's table, once it is seen to lie within so many standard errors and so much log-likelihood."""
    table, error = fit.estimates.to_dataframe(), pd.Series(expected["std_error"])
    assert fit.diagnostics.converged
    assert float(fit.diagnostics.loglik) == pytest.approx(expected["loglik"], abs=loglik)
    found = table.loc[error.index]
    assert (abs(found.estimate - pd.Series(expected["estimate"])[error.index]) <= errors * error).all(), found
    assert (abs(found.std_error - error) <= 0.15 * error).all(), found
    return table


@pytest.mark.parametrize("name", ["scotlip_bym2", *MATERN])
@pytest.mark.parametrize(
    ("method", "key", "errors", "loglik"), [("laplace", "laplace", 0.05, 0.03), ("mcml", "exact", 0.3, 0.5)]
)
def test_a_fit_agrees_with_its_reference(data_folder, quietly, name, method, key, errors, loglik):
    case = json.loads((data_folder / "terms_reference.json").read_text())[name]
    if name in MATERN:
        spatial = pm.Matern("x", "y", **MATERN[name])
    else:
        spatial = pm.Lattice("area", edges=pd.read_csv(data_folder / case["edges"]), prior="bym2")
    ds, expected = pd.read_csv(data_folder / case["file"]).to_xarray(), case[key]
    options = {"family": case["family"], "exposure": case.get("exposure"), "method": method}
    fit = quietly(ds, case["formula"], spatial=spatial, **options)
    table = agreeing(fit, expected, errors, loglik)
    assert list(table.index) == list(expected["estimate"])
    assert list(table.index[table.boundary]) == ["mixing"] * (name not in MATERN)
    if name not in MATERN:
        assert table.estimate["mixing"] > 0.99
        assert (table.lower["mixing"], table.upper["mixing"]) == (0, 1)
        assert "mixing is at its boundary of 1" in fit.summary()


@pytest.mark.parametrize("name", LAYERED)
@pytest.mark.parametrize(
    ("options", "key", "errors", "loglik"),
    [({"method": "laplace", "rank": "full"}, "laplace", 0.05, 0.03), ({}, "exact", 0.3, 0.5)],
    ids=["laplace", "default"],
)
def test_time_and_varying_coefficients_agree(data_folder, name, options, key, errors, loglik):
    case = json.loads((data_folder / "terms_reference.json").read_text())[name]
    table, expected = pd.read_csv(data_folder / case["file"]), case[key]
    spatial = LAYERED[name] or pm.Lattice(
        "zone", edges=pd.read_csv(data_folder / case["edges"]), prior="leroux", time=CHANGING
    )
    roles = {"family": case["family"], "exposure": case.get("exposure"), "spatial": spatial, "seed": 1}
    if (
        key == "laplace"
    ):  # each step at full rank takes seconds, so they start from the other method's maximum
        roles["start"] = case["exact"]["estimate"]
    fit = pm.fit(table.query(case["rows"]) if "rows" in case else table, case["formula"], **roles, **options)
    assert set(agreeing(fit, expected, errors, loglik).index) == set(expected["estimate"])


@pytest.mark.parametrize("name", SEVERAL)
@pytest.mark.parametrize(
    ("options", "key", "errors", "loglik"),
    [({"method": "laplace", "rank": "full"}, "laplace", 0.05, 0.03), ({}, "exact", 0.3, 0.5)],
    ids=["laplace", "default"],
)
def test_several_fields_agree(data_folder, name, options, key, errors, loglik):
    case = json.loads((data_folder / "joint_reference.json").read_text())[name]
    table = pd.read_csv(data_folder / case["file"])
    fit = pm.fit(table, case["formula"], spatial=SEVERAL[name], seed=1, **options)
    assert list(agreeing(fit, case[key], errors, loglik).index) == list(case[key]["estimate"])


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
def test_the_default_is_as_good_as_the_best_named_covariance_for_a_prevalence_survey(data_folder):
    table = pd.read_csv(data_folder / "loaloa.csv")
    named = [pm.Matern(nu=nu, nugget=nugget) for nu in (0.5, 2.5) for nugget in (False, True)]
    default, plain, *others = (
        pm.fit(table, "NO_INF ~ 1", family="binomial", trials="NO_EXAM", spatial=each, seed=1).diagnostics.aic
        for each in (None, named[2], *named[:2], named[3])
    )
    assert default < min(others) + 2 < plain


def test_the_moran_prior_says_what_its_restriction_means(data_folder, quietly):
    ds, edges = pd.read_csv(data_folder / "scotlip.csv"), pd.read_csv(data_folder / "scotlip_edges.csv")
    restricted, free = (
        quietly(ds.to_xarray(), "cases ~ outdoor", exposure="expected", spatial=spatial).summary()
        for spatial in (
            pm.Lattice("area", edges=edges, prior="moran", restricted=each) for each in (None, False)
        )
    )
    assert 'prior="bym2"' in restricted
    assert "bym2" not in free
    assert "of the field's variance" not in restricted
    assert restricted.to_dict()["diagnostics"]["variance_explained"] == 1
