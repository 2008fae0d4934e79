import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from scipy import interpolate

import projmcml_xr as pm

GAUSSIAN = {"family": "gaussian", "spatial": False, "reml": True, "seed": 1}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(1)
    x, f = rng.uniform(1, 7, 600), rng.choice(["a", "b"], 600)
    noise = rng.normal(0, 0.4, 600)
    columns = {"z": np.sin(x) + noise, "two": np.where(f == "a", np.sin(x), x / 3) + noise, "line": x + noise}
    return pd.DataFrame({"x": x, "f": f, "code": 1 * (f == "a"), **columns})


@pytest.fixture(scope="module")
def fit(rows):
    return pm.fit(rows, "z ~ s(x)", **GAUSSIAN)


def assert_near(curve, truth):
    assert (abs(curve.estimate - truth) < 4 * curve.std_error).all()
    assert curve.std_error.mean() < 0.1  # a tenth of the curve's height, so the line above says something


def test_a_full_basis_is_the_cubic_smoothing_spline():
    """SciPy's, at the smoothing parameter that gives the same degrees of freedom."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 6, 30))
    z = np.sin(x) + rng.normal(0, 0.3, 30)
    fit = pm.fit(pd.DataFrame({"x": x, "z": z}), "z ~ s(x, k=30)", **GAUSSIAN)
    penalties = np.geomspace(0.01, 10, 200)
    hats = np.array([interpolate.make_smoothing_spline(x, np.eye(30), lam=each)(x) for each in penalties])
    traces = np.trace(hats, axis1=1, axis2=2)
    hat = interpolate.interp1d(traces, hats, axis=0)(1 + fit.diagnostics.edf.item())
    np.testing.assert_allclose(fit.fitted.link, hat @ z, atol=1e-3)
    dispersion = float(fit.estimates.estimate.sel(parameter="dispersion"))
    np.testing.assert_allclose(fit.fitted.link_sd**2, dispersion * hat.diagonal(), rtol=0.01)


def test_the_effect_is_the_centred_curve(fit, rows):
    curve = fit.effect("x")
    assert_near(curve, np.sin(curve.x) - np.sin(rows.x).mean())
    intercept = fit.estimates.estimate.sel(parameter="Intercept").item()
    np.testing.assert_allclose(fit.predict(curve.drop_vars(curve.data_vars)).link, intercept + curve.estimate)
    assert intercept == pytest.approx(rows.z.mean(), abs=1e-3)
    xr.testing.assert_equal(fit.effect("s(x)"), curve)
    assert fit.estimates.parameter.values.tolist() == ["Intercept", "center(x)", "sigma2[s(x)]", "dispersion"]
    assert f"s(x), {fit.diagnostics.edf.item():.1f} effective degrees of freedom of 9" in fit.summary()


def test_beyond_the_data_it_is_straight_and_says_so(fit, rows):
    assert "goes on in a straight line" in " ".join(fit.summary().split())
    for end, side in ((rows.x.min(), -1), (rows.x.max(), 1)):
        new = pd.DataFrame({"x": end + side * np.array([-1e-4, 0, 2, 5])})
        with pytest.warns(pm.ExtrapolationWarning, match="straight line"):
            slopes = np.diff(fit.predict(new).link) / np.diff(new.x)
        np.testing.assert_allclose(slopes, slopes[0], rtol=1e-5)
        with pytest.warns(pm.ExtrapolationWarning, match="straight line"):
            fit.aggregate(new)


def test_a_straight_truth_takes_about_one_degree_and_a_small_basis_is_noted(rows):
    straight = pm.fit(rows, "line ~ s(x)", fixed={"sigma2[s(x)]": 1e-9}, **GAUSSIAN)
    assert straight.diagnostics.edf.item() == pytest.approx(1, abs=1e-3)
    assert "larger k" in " ".join(pm.fit(rows, "z ~ s(x, k=4)", **GAUSSIAN).summary().split())


def test_a_cyclic_smooth_repeats(rows):
    fit = pm.fit(rows, f"z ~ s(x, cyclic=(0, {2 * np.pi}))", **GAUSSIAN)
    curve = fit.effect("x")
    assert_near(curve, np.sin(curve.x) - np.sin(rows.x).mean())
    link = fit.predict(pd.DataFrame({"x": 1 + 2 * np.pi * np.arange(-2, 3)})).link
    np.testing.assert_allclose(link, link[0].item())


def test_a_factor_has_a_curve_for_each_level(rows, tmp_path):
    fit = pm.fit(rows, "two ~ f + s(x, by=f)", **GAUSSIAN)
    curves = fit.effect("x")
    assert_near(curves.sel(f="a"), np.sin(curves.x) - np.sin(rows.x).mean())
    assert_near(curves.sel(f="b"), (curves.x - rows.x.mean()) / 3)
    fit.to_netcdf(tmp_path / "fit.nc")
    reopened = pm.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_identical(reopened.effect("x"), curves)
    assert reopened.summary() == fit.summary()
    plt.switch_backend("agg")
    figure = fit.plot.effect("x")
    assert [each.get_text() for each in figure.axes[0].get_legend().get_texts()] == ["f = a", "f = b"]
    plt.close(figure)
    with pytest.raises(pm.DataError):
        fit.predict(pd.DataFrame({"x": [2.0], "f": ["c"]}))


def test_a_smooth_of_an_expression_is_shown_over_its_variable(rows):
    curve = pm.fit(rows, "z ~ s(log(x))", **GAUSSIAN).effect("x")
    assert_near(curve, np.sin(curve.x) - np.sin(rows.x).mean())


def test_chunks_and_units_change_nothing(fit, rows):
    ds = rows[["x", "z"]].assign(x=1e6 + 1e3 * rows.x).to_xarray().chunk(index=170)
    np.testing.assert_allclose(pm.fit(ds, "z ~ s(x)", **GAUSSIAN).fitted.link, fit.fitted.link, atol=1e-4)


def test_simulations_keep_the_curve(fit):
    assert abs((fit.simulate(5) - fit.fitted.link).std() - 0.4) < 0.05


def test_a_smooth_beside_a_field_in_a_hurdle():
    ds, rng = pm.simulate(400, sigma2=0.3, phi=0.4, beta=[0, 0], seed=1), np.random.default_rng(1)
    size = rng.gamma(10, np.exp(ds.link + np.sin(6 * ds.x1)) / 10)
    ds["z"] = ("site", size * (rng.random(400) < 0.9 - 3 * (ds.x1.values - 0.5) ** 2))
    fixed = {"phi": 0.4, "presence/phi": 0.4, "presence/sigma2": 0.01}
    fit = pm.fit(ds, "z ~ s(x1)", family="hurdle_gamma", fixed=fixed, seed=1)
    curve = fit.effect("x1")
    assert_near(curve, np.sin(6 * curve.x1) - np.sin(6 * ds.x1.where(ds.z > 0)).mean())
    assert list(fit.summary().to_dict()["model"]["smooths"]) == ["s(x1)", "presence/s(x1)"]


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ("s(x, line)", "Matern"),
        ("s(x, bs='cr')", "cannot be read"),
        ("s(x, k=2)", "from 3 to"),
        ("s(x, cyclic=True)", "start and the end"),
        ("s(x, by=code)", r"by=C\(code\)"),
        ("s(code)", "three distinct values"),
        ("s(x) + s(x, k=5)", "twice"),
        ("f:s(x)", "on its own"),
    ],
)
def test_what_is_no_smooth_is_refused(rows, terms, said):
    with pytest.raises(pm.DataError, match=said):
        pm.fit(rows, f"z ~ {terms}", **GAUSSIAN)


def test_a_stretch_of_zeros_has_a_mean_near_zero():
    """There the curve's normal law is so wide that its upper tail alone would give an enormous mean."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 400)
    rows = pd.DataFrame({"x": x, "z": rng.poisson(np.exp(4 - 2 * (x - 2) ** 2))})
    fit = pm.fit(rows, "z ~ s(x)", spatial=False, method="laplace")
    assert fit.fitted.link_sd.max() > 5
    assert fit.fitted.response[x > 6].max() < 0.01
    assert fit.aggregate(rows).estimate == pytest.approx(rows.z.sum(), rel=0.01)


@pytest.mark.parametrize("days", [149, 298, 596])
def test_a_cyclic_smooth_of_many_periods_sees_the_whole_period(days):
    """These lengths put a whole number of days, or half a day, into each run of the variable's summary."""
    hour = np.arange(24.0 * days)
    truth = np.sin(2 * np.pi * hour / 24) + np.cos(6 * np.pi * hour / 24) / 2
    rows = pd.DataFrame({"x": hour, "z": truth + np.random.default_rng(0).normal(0, 0.3, len(hour))})
    formula = "z ~ s(x, cyclic=(0, 24))"
    whole, wrapped = (pm.fit(each, formula, **GAUSSIAN) for each in (rows, rows.assign(x=hour % 24)))
    # Their knots differ by a fraction of an hour, so the curves agree to within about their standard error.
    error = float(wrapped.fitted.link_sd.max())
    np.testing.assert_allclose(whole.fitted.link, wrapped.fitted.link, atol=2 * error)
    assert whole.estimates.estimate[0] == pytest.approx(rows.z.mean(), abs=error)


def test_a_trend_beside_cyclic_smooths_of_the_same_variable(rows):
    terms = ["s(x, by=f, cyclic=(0, 1))", "s(x)"]
    for each in (terms, terms[::-1]):
        fit = pm.fit(rows, "z ~ " + " + ".join(each), fixed={"sigma2[s(x):f]": 1e-8}, **GAUSSIAN)
        assert_near(fit.effect("x").sel(f="a"), np.sin(fit.effect("x").x) - np.sin(rows.x).mean())


@pytest.mark.parametrize("variance", [1e-2, 1e-3, 1e-4])
def test_the_degrees_of_freedom_of_a_curve_held_too_stiff_are_the_trace(rows, variance):
    dispersion = 0.01
    fit = pm.fit(rows, "z ~ s(x)", fixed={"sigma2[s(x)]": variance, "dispersion": dispersion}, **GAUSSIAN)
    trace = float(np.sum(fit.fitted.link_sd**2)) / dispersion
    assert 1 + fit.diagnostics.edf.item() == pytest.approx(trace, abs=0.01)


def test_the_ends_of_a_narrow_range_are_told_apart(rows):
    fit, said = pm.fit(rows.assign(x=1.7e9 + 1e3 * rows.x), "z ~ s(x)", **GAUSSIAN), r"(\S+) to ([^\s,]*\d)"
    with pytest.warns(pm.ExtrapolationWarning) as caught:
        fit.predict(pd.DataFrame({"x": [1.8e9]}))
    for text, before in (
        (" ".join(fit.summary().split()), "fitted from "),
        (caught[0].message, "fitted to, "),
    ):
        ends = [float(each.replace(",", "")) for each in re.search(before + said, str(text)).groups()]
        np.testing.assert_allclose(ends, [1.7e9 + 1e3, 1.7e9 + 7e3], rtol=0, atol=600)


def test_the_curves_of_many_levels_are_told_apart(rows):
    fit = pm.fit(rows.assign(f=np.arange(600) % 12), "z ~ s(x, by=C(f), k=5)", **GAUSSIAN)
    plt.switch_backend("agg")
    figure = fit.plot.effect("x")
    keys = figure.axes[0].get_legend().get_lines()
    assert len({(to_hex(each.get_color()), each.get_linestyle()) for each in keys}) == 12
    plt.close(figure)


@pytest.fixture(scope="module")
def hours():
    hour, rng = np.arange(24.0 * 298), np.random.default_rng(0)
    truth = np.sin(2 * np.pi * hour / 24) + np.cos(6 * np.pi * hour / 24) / 2
    columns = {"x": hour, "f": rng.choice(["a", "b"], len(hour)), "truth": truth}
    return pd.DataFrame(columns | {"z": truth + rng.normal(0, 0.3, len(hour))})


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")  # the trend has no bend
def test_the_order_of_a_trend_and_a_season_does_not_matter(hours):
    terms = ["s(x)", "s(x, by=f, cyclic=(0, 24))"]
    first, second = (pm.fit(hours, "z ~ " + " + ".join(each), **GAUSSIAN) for each in (terms, terms[::-1]))
    np.testing.assert_allclose(first.fitted.link, second.fitted.link, atol=0.01)
    with pytest.raises(pm.DataError, match=re.escape("s(t) + s(I(t), cyclic=...)")):
        pm.fit(hours, "z ~ s(x) + s(x, cyclic=(0, 24))", **GAUSSIAN)


def test_the_effect_of_a_season_spans_one_period(hours):
    curve = pm.fit(hours, "z ~ s(x, cyclic=(0, 24))", **GAUSSIAN).effect("x")
    assert curve.x[[0, -1]].values.tolist() == [0, 24]
