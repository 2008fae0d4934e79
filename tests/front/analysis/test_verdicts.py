"""The checks pass a true model and give one verdict, and what a fit advises can be done."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")

P_VALUES = ("uniformity_p_value", "spatial_correlation_p_value", "overdispersion_p_value")
QUICK = {"method": "laplace", "seed": 1}
SHORT = {"phi": 0.02, "sigma2": 1}


def said(fit):
    return " ".join([fit.residuals().checks, fit.diagnostics.warnings])


def short_range(family, **truth):
    ds = pm.simulate(300, family=family, beta=[], **SHORT, **truth, seed=1)
    return pm.fit(ds, "z ~ 1", family=family, fixed=SHORT | truth, rank="full", **QUICK)


def with_nugget():
    truth = {"phi": 0.3, "sigma2": 0.01, "nugget": 1}
    ds = pm.simulate(300, beta=[], **truth, seed=1)
    return pm.fit(ds, "z ~ 1", spatial=pm.Matern(nugget=True), fixed=truth, **QUICK)


def with_groups(family="poisson"):
    rng, group = np.random.default_rng(1), np.arange(600) % 300
    z = rng.poisson(np.exp(rng.normal(0.5, 0.7, 300)[group]))
    return pm.fit(pd.DataFrame({"g": group, "z": z}), "z ~ (1|g)", family=family, spatial=False, seed=1)


def on_areas():
    ds = pm.simulate(shape=(18, 18), beta=[], intercept=0.5, sigma2=0.1, nugget=0.4, seed=1)
    return pm.fit(ds, "z ~ 1", spatial=pm.Lattice("y", "x", prior="bym2"), **QUICK)


TRUE_MODELS = {
    "counts": lambda: short_range("poisson"),
    "presences": lambda: short_range("binomial"),
    "measurements": lambda: short_range("gaussian", dispersion=1),
    "nugget": with_nugget,
    "groups": with_groups,
    "hurdle": lambda: with_groups("hurdle_poisson"),
    "areas": on_areas,
}


@pytest.mark.parametrize("name", TRUE_MODELS)
def test_a_true_model_has_a_flat_panel_and_one_verdict(name):
    fit = TRUE_MODELS[name]()
    plt.switch_backend("agg")
    figure = fit.plot.residuals()
    link, residual = np.array(figure.axes[1].collections[0].get_offsets()).T
    plt.close(figure)
    assert abs(np.corrcoef(link, residual)[0, 1]) < 3.5 / np.sqrt(len(link))
    first, second = (fit.residuals(seed=seed) for seed in (1, 2))
    assert first.checks == second.checks
    assert not first.equals(second)
    assert np.nanmin([first.attrs[each] for each in P_VALUES]) > 1e-3


def test_the_order_of_the_rows_hardly_moves_a_p_value():
    """Another order has other random numbers. With 256 draws their error in a normal score is about 0.1."""
    ds, options = pm.simulate(200, beta=[], phi=0.1, seed=1), QUICK | {"fixed": {"phi": 0.1}}
    both = (pm.fit(each, "z ~ 1", **options).residuals() for each in (ds, ds.sortby("x")))
    scores = [special.ndtri([each.attrs[name] for name in P_VALUES[1:]]) for each in both]
    np.testing.assert_allclose(*scores, atol=3.5 * 0.1 * np.sqrt(2))


def test_the_laplace_approximation_is_not_blamed_on_the_model():
    """With one skewed response to each effect, normal draws of the effects leave the residuals too wide."""
    rng, truth = np.random.default_rng(0), {"Intercept": 0, "sigma2[g]": 1, "dispersion": 0.5}
    rows = pd.DataFrame({"g": np.arange(4000), "z": rng.gamma(2, np.exp(rng.normal(size=4000)) / 2)})
    fit = pm.fit(rows, "z ~ (1|g)", family="gamma", spatial=False, fixed=truth, **QUICK)
    found = fit.residuals()
    assert abs(found.dispersion_ratio - 1) < 3.5 * np.sqrt(2 / 4000)
    assert min(found.uniformity_p_value, found.overdispersion_p_value) > 1e-3


def test_tallied_rows_pass_as_the_rows_would():
    rows = pd.DataFrame({"z": np.random.default_rng(0).poisson(20, 20_000)})
    fit = pm.fit(rows.value_counts().reset_index(), "z ~ 1", weights="count", spatial=False, seed=1)
    assert fit.residuals().overdispersion_p_value > 0.01


def follow(advice, ds, **options):
    """Fit each family that is named, and a nugget if that is. None may be refused."""
    families = re.findall(r"family='(\w+)'", advice)
    for family in set(families):
        pm.fit(ds, "z ~ 1", **options | {"family": family, "spatial": False})
    return set(families) | set(re.findall("nugget|higher rank", advice))


@pytest.mark.parametrize(
    ("truth", "options", "expected"),
    [
        (
            {"family": "beta_binomial", "trials": 12},
            {"family": "binomial", "trials": "trials"},
            "beta_binomial",
        ),
        (
            {"family": "truncated_negative_binomial"},
            {"family": "truncated_poisson"},
            "truncated_negative_binomial",
        ),
        ({"family": "truncated_negative_binomial"}, {"family": "poisson"}, "truncated_negative_binomial"),
        ({"family": "negative_binomial"}, {"family": "hurdle_poisson"}, "hurdle_negative_binomial"),
    ],
)
def test_more_variation_is_sought_in_a_family_that_takes_the_data(truth, options, expected):
    ds = pm.simulate(400, beta=[], intercept=1, sigma2=0, dispersion=1, **truth, seed=1)
    advised = follow(said(pm.fit(ds, "z ~ 1", spatial=False, **options, **QUICK)), ds, **options, **QUICK)
    assert expected in advised
    assert not advised & {"negative_binomial", "nugget", "higher rank"}


@pytest.mark.parametrize(
    ("truth", "options", "expected"),
    [
        ({}, {}, {"negative_binomial", "nugget"}),
        (
            {"family": "binomial", "trials": 12},
            {"family": "binomial", "trials": "trials"},
            {"beta_binomial", "nugget"},
        ),
        ({"family": "gaussian", "dispersion": 0.1}, {"family": "gaussian"}, set()),
    ],
)
def test_a_field_of_noise_is_replaced_by_what_the_model_allows(truth, options, expected):
    ds = pm.simulate(shape=(10, 10), beta=[], intercept=1, sigma2=0, nugget=1, **truth, seed=1)
    fixed = {"dispersion": 0.1} if "dispersion" in truth else {}
    warned = pm.fit(ds, "z ~ 1", rank="full", fixed=fixed, **options, **QUICK).diagnostics.warnings
    assert "field acts as independent noise" in warned
    assert follow(warned, ds, **options, **QUICK) == expected


@pytest.mark.parametrize(
    ("spatial", "rank", "offered", "withheld"),
    [
        (pm.Matern("x", "y", nu=2.5), 5, ["higher rank", "nu=0.5", "free phi"], []),
        (pm.Matern("x", "y", nu=0.5), "full", ["free phi"], ["rank", "nu="]),
        (pm.Lattice("y", "x", prior="bym2"), "auto", ["free sigma2"], ["rank", "nu=", "bym2"]),
        (pm.Lattice("y", "x", prior="moran"), 2, ["higher rank", "bym2"], ["nu="]),
    ],
)
def test_a_missed_pattern_gets_the_remedies_that_the_field_has(spatial, rank, offered, withheld):
    ds = pm.simulate(shape=(12, 12), beta=[], intercept=2, phi=0.1, seed=1)
    fixed = (
        {"phi": 50, "sigma2": 1e-4}
        if isinstance(spatial, pm.Matern)
        else {"sigma2": 1e-4}
        if rank == "auto"
        else {}
    )
    advice = (
        pm.fit(ds, "z ~ 1", spatial=spatial, rank=rank, fixed=fixed, **QUICK)
        .residuals()
        .checks.split("\n")[1]
    )
    assert "misses a pattern" in advice
    assert [each for each in offered + withheld if each in advice] == offered


@pytest.mark.parametrize(
    ("least", "family", "expected"),
    [
        (0, "negative_binomial", {"poisson"}),
        (1, "negative_binomial", {"poisson", "truncated_poisson"}),
        (1, "truncated_negative_binomial", {"truncated_poisson"}),
        (0, "hurdle_negative_binomial", {"hurdle_poisson"}),
    ],
)
def test_a_dispersion_of_zero_names_the_family_without_it(least, family, expected):
    rows = pd.DataFrame({"z": least + np.random.default_rng(0).binomial(4, 0.5, 200)})
    warned = pm.fit(rows, "z ~ 1", family=family, spatial=False, **QUICK).diagnostics.warnings
    assert follow(warned, rows, **QUICK) == expected


def test_a_hurdle_names_the_parameters_of_its_presence_part_in_full():
    ds = pm.simulate(shape=(12, 12), beta=[], intercept=-0.5, sigma2=3, phi=0.3, seed=1)
    fit = pm.fit(ds, "z ~ 1", family="hurdle_poisson", spatial=pm.Lattice("y", "x", prior="bym2"), **QUICK)
    (warning,) = [each for each in fit.diagnostics.warnings.split("\n") if "presence part: mixing" in each]
    assert "'presence/mixing'" in warning
