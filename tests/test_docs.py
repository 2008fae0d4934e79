"""The README and the manual: their code runs, and their links lead somewhere."""

import re
from pathlib import Path
from unittest import mock
from urllib.parse import unquote, urlsplit

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm
from projmcml_xr.numerics.families import FAMILIES
from projmcml_xr.numerics.terms.base import FORMULA_CALLS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    found = (match for match in FENCE.finditer(text) if match[1] == "python")
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in found]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(autouse=True)
def _leave_no_trace(tmp_path, monkeypatch):
    """A page may write files, and define families and terms."""
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(FAMILIES), mock.patch.dict(FORMULA_CALLS):
        yield


def run(page):
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    try:
        for block in python_blocks(page):
            exec(compile(block, str(page), "exec"), namespace)
    finally:
        plt.close("all")
    return namespace


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_code_runs(page):
    assert set(run(page)) > {"__name__", "__builtins__"}


def test_the_examples_of_a_family_and_a_term_recover_their_truth():
    found = run(ROOT / "docs" / "architecture.md")
    truths = {
        "biomass": {"Intercept": 0, "x1": 1, "x2": 1, "sigma2": 1, "phi": 0.2, "dispersion": 0.3},
        "trend": {"Intercept": 1, "effort": 0.5, "sigma2[ar1(year)]": 0.5, "memory[ar1(year)]": 3},
    }
    for name, truth in truths.items():
        fit = found[f"{name}_fit"]
        assert fit.diagnostics.converged
        assert fit.estimates.parameter.values.tolist() == list(truth)
        for parameter, row in fit.estimates.to_dataframe().iterrows():
            logged = parameter not in ("Intercept", "x1", "x2", "effort")
            gap = (
                np.log(row.estimate / truth[parameter]) * row.estimate
                if logged
                else row.estimate - truth[parameter]
            )
            assert abs(gap) < 3.5 * row.std_error
            assert row.std_error < 0.6 * (
                row.estimate if logged else 1
            )  # so that the line above says something
        xr.testing.assert_identical(found[f"{name}_reopened"].fitted, fit.fitted)
    assert stats.kstest(found["biomass_fit"].residuals(), "norm").pvalue > 1e-4

    (term,), name = found["trend_fit"]._surface.terms, "memory[ar1(year)]"
    below, above = (term.root({name: 1 + step}) for step in (-1e-5, 1e-5))
    difference = (above @ above.T - below @ below.T) / 2e-5
    np.testing.assert_allclose(term.slope({name: 1.0}, name), difference, atol=1e-7)


@pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")
def test_the_example_of_a_family_works_on_splines():
    """Their design pads its rows, and zero is no response of a positive family."""
    ds = run(ROOT / "docs" / "architecture.md")["ds"]
    options = {"family": "lognormal", "rank": 20, "fixed": {"phi": 0.2}, "method": "laplace"}
    exact, splines = (
        pm.fit(ds, "biomass ~ x1 + x2", control=pm.Control(projection=each), **options).estimates
        for each in ("exact", "splines")
    )
    assert (abs(splines.estimate - exact.estimate) / exact.std_error).max() < 0.05


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        headed = parts.fragment and target.suffix == ".md"
        if not target.exists() or (headed and unquote(parts.fragment) not in anchors(target)):
            broken.append(link)
    assert not broken
