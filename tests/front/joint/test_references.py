"""Models of several responses, kinds of row, slopes and dispersions, against other programs' fits."""

import json

import pandas as pd
import pytest

import projmcml_xr as pm
from tests.front.fields.test_field_references import agreeing

KINDS = pm.Families("kind", {"seen": ("binomial", "cloglog"), "count": "poisson", "weight": "tweedie"})
MODELS = {
    "three_species": {"spatial": pm.Matern("x", "y", nu=1.5, across=pm.Across("species", factors=1))},
    "snapper": {"family": KINDS, "spatial": pm.Matern("lon", "lat", nu=0.5, geographic=False)},
    "sleepstudy": {"family": "gaussian", "spatial": False},
    "pcod_dispersion": {"family": "tweedie", "spatial": False},
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("options", "key", "errors", "loglik"),
    [({"method": "laplace", "rank": "full"}, "laplace", 0.05, 0.03), ({}, "exact", 0.3, 0.5)],
    ids=["laplace", "default"],
)
def test_a_fit_agrees_with_its_reference(data_folder, name, options, key, errors, loglik):
    case = json.loads((data_folder / "joint_reference.json").read_text())[name]
    table, expected = pd.read_csv(data_folder / case["file"]), case.get(key, case["laplace"])
    if name == "snapper":
        # The sampled errors of these two are noisy: the likelihood's own fall with the power gives 0.054.
        own = {each: case["laplace"]["std_error"][each] for each in ("dispersion[weight]", "power[weight]")}
        expected = expected | {"std_error": expected["std_error"] | own}
    roles = {role: case.get(role) for role in ("exposure", "dispersion")} | MODELS[name] | options
    fit = pm.fit(table.query(case["rows"]) if "rows" in case else table, case["formula"], seed=1, **roles)
    found = agreeing(fit, expected, errors, loglik)
    gaps = (found.estimate - pd.Series(expected["estimate"])) / found.std_error
    assert gaps.count() == len(expected["estimate"])
    assert gaps.abs().max() < errors
