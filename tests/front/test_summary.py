import json
import pickle
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import projmcml_xr as pm
from projmcml_xr.front.description.warning_records import WarningRecord
from projmcml_xr.front.description.wording import columns_of, number

AWKWARD = ["a", "<b>&amp;</b>", "red\x1b[31m\n\u202e", "東京"]


@pytest.fixture(scope="module")
def ds():
    ds = pm.simulate(n=150, intercept=1, seed=1)
    ds["z"] = ds.z.where(ds.site >= 3)
    return ds.assign_coords(x=ds.x.assign_attrs(units="km"), y=ds.y.assign_attrs(units="km"))


@pytest.fixture(scope="module")
def fit(ds):
    return ds.projmcml.fit("z ~ x1 + x2", fixed={"phi": 0.2}, seed=7)


def line(summary, start):
    return next(each for each in summary.splitlines() if each.startswith(start))


def page(summary):
    """Parsing as XML also shows that every tag is closed."""
    return ElementTree.fromstring(summary._repr_html_().partition("</style>")[2])


def test_text_states_the_model_and_its_quality(fit):
    summary, found = fit.summary(), fit.diagnostics
    assert repr(summary) == str(summary) == repr(fit)
    expected = {
        "Formula": "z ~ x1 + x2",
        "Family": "poisson, log link",
        "Space": "on x, y; range phi in km",
        "Rows": "147 used, 3 left out",
        "Rank": f"{found['rank'].item()}, with {found.variance_explained.item():.1%}",
        "Method": "Monte Carlo maximum likelihood; seed 7",
        "Log-likelihood": f"{found.loglik.item():.2f}, Monte Carlo error",
        "AIC, BIC": f"{found.aic.item():.1f}, {found.bic.item():.1f}",
        "Draws": f"{found.ess.item():,.0f}, R-hat {found.rhat.item():.3f}",
        "Converged": "yes",
        "Note:": "x and y were taken as the coordinates.",
    }
    for label, fact in expected.items():
        assert fact in line(summary, label)


def test_table_holds_the_estimates_in_text_and_html(fit):
    summary, row = fit.summary(), fit.estimates.sel(parameter="x1")
    cells = line(summary, "x1").split()
    expected = [row[name].item() for name in ("estimate", "std_error", "lower", "upper")]
    assert [float(each) for each in cells[1:5]] == pytest.approx(expected, rel=5e-3)
    assert [each.text for each in page(summary).findall(".//tbody/tr")[1] if each.text] == cells
    assert line(summary, "phi").split() == ["phi", "0.2000", "fixed"]


def test_laplace_reml_and_a_restricted_field(ds):
    spatial = pm.Matern("x", "y", restricted=True)
    fit = ds.projmcml.fit("z ~ x1", spatial=spatial, method="laplace", reml=True, fixed={"phi": 0.2}, seed=1)
    summary = fit.summary()
    assert "Laplace approximation, REML" in summary
    assert not re.search(r"MC error|Monte Carlo|ESS|\bnan\b", summary)
    assert "unrestricted" in summary
    assert line(summary, "x1").endswith(number(fit.estimates.unrestricted.sel(parameter="x1").item()))


def test_doubts_are_marked(fit):
    doubtful = replace(
        fit,
        estimates=fit.estimates.assign(boundary=fit.estimates.parameter == "sigma2"),
        diagnostics=fit.diagnostics.assign(converged=False),
        _specification=replace(
            fit._specification, warnings=(WarningRecord("ConvergenceWarning", "Go on <i>.\x07"),)
        ),
    ).summary()
    assert line(doubtful, "sigma2").endswith("at boundary")
    assert "NO" in line(doubtful, "Converged")
    assert doubtful.endswith("Warning: Go on <i>.\\x07")
    assert "".join(page(doubtful).findall("p")[-1].itertext()) == "Warning. Go on <i>.\\x07"
    assert doubtful.to_dict()["warnings"] == [{"category": "ConvergenceWarning", "message": "Go on <i>.\x07"}]


def test_dict_is_strict_json(fit):
    record = fit.summary().to_dict()
    assert json.loads(json.dumps(record, allow_nan=False)) == record
    assert record["estimates"]["x1"]["estimate"] == fit.estimates.estimate.sel(parameter="x1").item()
    assert record["estimates"]["sigma2"]["p_value"] is None
    assert record["estimates"]["phi"]["fixed"] is True
    assert record["diagnostics"]["converged"] is True
    assert (record["model"]["range_units"], record["seed"], record["version"]) == ("km", 7, pm.__version__)


def test_survives_storage_and_pickling(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    summary = fit.summary()
    for other in pm.open_fit(tmp_path / "fit.nc").summary(), pickle.loads(pickle.dumps(summary)):
        assert other == summary
        assert other.to_dict() == summary.to_dict()
        assert other._repr_html_() == summary._repr_html_()


def test_levels_stay_text(ds):
    ds = ds.assign(soil=("site", np.resize(AWKWARD, 150)))
    summary = ds.projmcml.fit("z ~ 0 + x1 + x2 + soil", method="laplace", seed=1).summary()
    assert summary.replace("\n", "").isprintable()
    names = [each.text for each in page(summary).findall(".//tbody/tr/th")]
    assert {"soil[<b>&amp;</b>]", "soil[red\\x1b[31m\\n\\u202e]", "soil[東京]"} <= set(names)
    assert len({columns_of(each) for each in summary.splitlines() if each.startswith("soil")}) == 1
    assert {f"soil[{level}]" for level in AWKWARD} <= set(summary.to_dict()["estimates"])


@pytest.mark.parametrize("power", range(-9, 10))
def test_numbers_keep_four_digits_in_ten_columns(power):
    for value in -1.23456 * 10.0**power, 9.99996 * 10.0**power:
        assert len(number(value)) <= 10
        assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5e-4)


def test_special_numbers():
    assert [number(each) for each in (0.0, np.nan, np.inf, -np.inf)] == ["0", "", "inf", "-inf"]
