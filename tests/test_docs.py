"""The README and the manual: their code runs and gives what they show, and their links lead somewhere."""

import re
from difflib import SequenceMatcher
from pathlib import Path
from unittest import mock
from urllib.parse import unquote, urlsplit

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm
from docs import refresh
from projmcml_xr.numerics.families import FAMILIES
from projmcml_xr.numerics.priors.base import FIELD_KINDS
from projmcml_xr.numerics.terms.base import FORMULA_CALLS

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
# These pages are run by tests of their own, which also check their conclusions.
OWN_TESTS = ("architecture", "climate", "cluster", "disease", "prevalence", "satellite", "survey")
OWN_TESTS += ("community", "districts")
PLAIN_PAGES = [
    page for page in PAGES if page.stem not in OWN_TESTS and refresh.blocks(page.read_text(encoding="utf-8"))
]
# The share of words that stored and fresh output have in common. It lets one borderline note come or go.
RESEMBLANCE = 0.7
FENCE = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(autouse=True)
def _leave_no_trace(tmp_path, monkeypatch):
    """A page may write files, and define families, fields and terms."""
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(FAMILIES), mock.patch.dict(FIELD_KINDS), mock.patch.dict(FORMULA_CALLS):
        yield


def words(output):
    """What stays the same on every processor."""
    return re.findall(r"[^\W\d]{2,}", output)


def run(page, replacements=None):
    """A page's variables. Unless its code is changed, what it shows is held to what it gives."""
    text, namespace = page.read_text(encoding="utf-8"), {}
    for old, new in (replacements or {}).items():
        assert text.count(old) == 1
        text = text.replace(old, new)
    compared = "```output" in text and not replacements
    for outcome in refresh.run(text, str(page), namespace):
        block = outcome.block
        stale = f"Line {block.line} gives other output. Run: python docs/refresh.py docs/{page.name}"
        assert len(outcome.figures) >= len(block.images), stale
        if compared:
            shown, printed = words(block.output), words(outcome.output)
            assert SequenceMatcher(None, shown, printed, autojunk=False).ratio() > RESEMBLANCE, stale
    return namespace


@pytest.fixture
def with_data(data_folder, monkeypatch):
    monkeypatch.setenv("PROJMCML_DATA", str(data_folder))


@pytest.mark.parametrize("page", PLAIN_PAGES, ids=lambda page: page.name)
def test_code_runs(page, request):
    if refresh.needs_data(page.read_text(encoding="utf-8")):
        request.getfixturevalue("with_data")
    assert set(run(page)) > {"__name__", "__builtins__"}


def test_refreshing_replaces_output_and_figures(tmp_path):
    (tmp_path / "figures").mkdir()
    code = "```python\nimport matplotlib.pyplot as plt\nplt.plot([0, 1])\nprint('six', 2 * 3)\n```\n"
    rest = "\n![A line](figures/line.png)\n\n```python\nsilent = True\n```\n"
    stale = "\n```output\nseven 7\n```\n"
    (page := tmp_path / "page.md").write_text(code + stale + rest + stale)
    with pytest.raises(AssertionError, match="Line 1 gives other output"):
        run(page)
    refresh.refresh(page)
    assert page.read_text() == code + "\n```output\nsix 6\n```\n" + rest
    assert plt.imread(tmp_path / "figures" / "line.png").std() > 0.01


def test_every_figure_is_shown():
    shown = {name for page in PAGES for name in refresh.IMAGE.findall(page.read_text(encoding="utf-8"))}
    assert shown == {f"figures/{path.name}" for path in (DOCS / "figures").glob("*.png")}


def test_the_reference_has_every_public_name():
    documented = re.findall(
        r"^\.\. auto\w+:: (\w+)", (DOCS / "reference.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(pm.__all__) - set(documented) == {"__version__"}


def test_disease_in_areas():
    found = run(DOCS / "disease.md")
    counties, plain, adjusted = found["counties"], found["fit"], found["adjusted"]
    assert counties.deaths.sum() == 667
    assert counties.risk.std() < counties.ratio.std()
    assert {"Northampton", "Anson"} <= set(counties.county[counties.probability > 0.99])
    assert adjusted.diagnostics.aic < plain.diagnostics.aic
    before, after = (each.estimates.estimate.to_series() for each in (plain, adjusted))
    assert (round(before.mixing, 1), round(after.mixing, 1)) == (1, 0)
    assert round(4 * after.sigma2 / before.sigma2) == 1


@pytest.mark.usefixtures("with_data")
def test_gaps_in_a_satellite_image():
    found = run(DOCS / "satellite.md")
    error, coverage = found["scores"](found["filled"])
    plane, _ = found["scores"](found["plane"].predict(found["image"], observed=True))
    assert round(error / plane, 1) <= 0.6
    assert "phi[rough]" in found["fit"].estimates.parameter
    assert abs(coverage - 0.95) < 0.03
    assert xr.load_dataarray("filled.nc").notnull().all()


@pytest.mark.usefixtures("with_data")
@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
def test_a_corner_of_the_climate_cube():
    corner = 'time=slice("1997-09", "1998-02"), lat=slice(-7, 7), lon=slice(186, 244)'
    found = run(DOCS / "climate.md", {'time=slice("1996-07", "1999-06")': corner})
    assert found["error"] < 0.5 * found["truth"].std()
    assert (abs(found["index"].estimate - found["actual"]) < 4 * found["index"].std_error + 0.01).all()


@pytest.mark.usefixtures("with_data")
@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")  # so few trawls say little about the fields
def test_two_years_of_the_survey():
    fewer = {
        '"pcod.csv")': '"pcod.csv").query("year in (2004, 2007)").iloc[::2]',
        '"pcod_grid.csv")': '"pcod_grid.csv").query("X % 8 == 0 and Y % 8 == 0")',
    }
    found = run(DOCS / "survey.md", fewer)
    tonnes = found["tonnes"]
    assert tonnes.estimate.sel(year=2007) < tonnes.lower.sel(year=2004)
    assert (found["last"] < found["before"]).mean() > 0.95
    np.testing.assert_allclose(tonnes.estimate, found["density"].sum(["X", "Y"]) * 4 / 1000, rtol=1e-6)


@pytest.mark.usefixtures("with_data")
def test_a_prevalence_survey_by_commune():
    found = run(DOCS / "prevalence.md")
    report, clusters = found["report"], found["clusters"]
    assert "nugget" in found["fit"].estimates.parameter
    assert not found["fit"].summary().to_dict()["failed_checks"]
    assert report.estimate.count() == 77
    seen = (
        clusters.sjoin(report[["geometry"]].reset_index()).groupby("commune")[["stunted", "measured"]].sum()
    )
    shares = seen.stunted / seen.measured
    assert (shares - report.estimate).std() < shares.std()  # which shuffled communes would not be
    assert ((report.exceedance > 0.975) == (report.lower > 0.3)).mean() > 0.95


@pytest.mark.usefixtures("with_data")
def test_the_others_say_something_of_a_hidden_bird():
    found = run(DOCS / "community.md", {'"y", across': '"y", nu=2.5, across', ">= 20": ">= 40"})
    assert found["fit"].diagnostics.converged
    assert found["scores"]["joint"] > found["scores"]["alone"]


@pytest.mark.usefixtures("with_data")
def test_counts_by_district_are_taken_down_to_cells():
    found = run(DOCS / "districts.md", {"(4, 2)": "(5,)"})
    slope, risk = found["fit"].estimates.sel(parameter="greenness"), np.log(found["risk"])
    assert abs(slope.estimate - 4) < 3.5 * slope.std_error
    reported = found["ds"].label.to_series().map(np.log(found["rates"].to_series())).to_xarray()
    assert (found["found"].link - risk).std() < (reported - risk).std()
    assert (found["slopes"].lower > 0).all()


def test_a_smaller_raster_on_a_cluster():
    # Workers in this process would count all its memory as theirs, and pause at their limit.
    threads = 'processes=False, memory_limit=None, dashboard_address="127.0.0.1:0"'
    found = run(
        DOCS / "cluster.md",
        {"side = 6000": "side = 400", 'memory_limit="1GB", dashboard_address=None': threads},
    )
    slope = found["fit"].estimates.sel(parameter="moisture")
    assert abs(slope.estimate - 2) < 3.5 * slope.std_error
    assert xr.corr(found["coarse"].field, found["coarse"].true) > 0.9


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
    below, above = (term.prior.root({name: 1 + step}) for step in (-1e-5, 1e-5))
    difference = (above @ above.T - below @ below.T) / 2e-5
    np.testing.assert_allclose(term.prior.derivative({name: 1.0}, name), difference, atol=1e-7)


def test_the_example_of_a_field_agrees_with_the_matern_that_it_approximates():
    found = run(DOCS / "architecture.md")
    sines, new = found["sines_fit"], pm.simulate(100, seed=2)
    matern = pm.fit(found["plots"], "z ~ x1 + x2", spatial=pm.Matern("x", "y", nu=np.inf), seed=1)
    assert sines.diagnostics.converged
    # Each fit's Monte Carlo error is at most 3% of a standard error.
    ours, theirs = xr.align(sines.estimates, matern.estimates, join="exact")
    assert (abs(ours.estimate - theirs.estimate) < 0.1 * theirs.std_error).all()
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.1)
    assert abs(sines.diagnostics.loglik - matern.diagnostics.loglik) < 0.1

    ours, theirs = found["sines_reopened"].predict(new), matern.predict(new)
    xr.testing.assert_identical(ours, sines.predict(new))
    assert (abs(ours.link - theirs.link) < 0.1 * theirs.link_sd).all()
    np.testing.assert_allclose(ours.link_sd, theirs.link_sd, rtol=0.1)

    field = sines._surface.terms[0].prior
    below, above = (field.root({"phi": -1.5 + step}) ** 2 for step in (-1e-5, 1e-5))
    np.testing.assert_allclose(field.derivative({"phi": -1.5}, "phi"), (above - below) / 2e-5, atol=1e-7)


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
