"""Responses that are known only by area."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import projmcml_xr as pm
from tests.methods import offers_everything

FIELD = pm.Matern("x", "y", nu=2.5)
MODEL = {"exposure": "people", "summed_over": "label", "seed": 1}


def districts(side=24, across=8, family="poisson", seed=0):
    """Square areas over cells with a covariate, a population and a smooth field."""
    cells, rng = pm.simulate(shape=(side, side), seed=seed), np.random.default_rng(seed)
    strip = np.arange(side) * across // side
    label = xr.DataArray(strip[:, None] * across + strip, dims=("y", "x"))
    ds = xr.Dataset({"label": label, "a": label.copy(data=rng.normal(size=label.shape))}, cells.coords)
    ds["a"] += rng.normal(size=across**2)[label]
    ds["people"] = label.copy(data=rng.lognormal(0, 0.7, label.shape))
    ds["link"] = 0.5 * ds.a + cells.field
    means = ds.link if family == "gaussian" else ds.people * np.exp(ds.link)
    totals = np.bincount(label.values.ravel(), means.values.ravel())
    drawn = rng.normal(totals, (side / across) ** 2 / 4) if family == "gaussian" else rng.poisson(totals)
    return ds.assign(z=("district", drawn)).assign_coords(district=np.arange(across**2))


def correlation(ds, phi):
    sites = ds.label.to_dataframe().reset_index()[["x", "y"]].to_numpy()
    reach = np.sqrt(5) * np.linalg.norm(sites - sites[:, None], axis=2) / phi
    return (1 + reach + reach**2 / 3) * np.exp(-reach)


def membership(ds):
    return (ds.label.values.ravel() == ds.district.values[:, None]).astype(float)


def assert_alike(found, expected, errors=0.1):
    assert (
        abs(found.estimates.estimate - expected.estimates.estimate) < errors * expected.estimates.std_error
    ).all()
    np.testing.assert_allclose(found.estimates.std_error, expected.estimates.std_error, rtol=0.05)
    assert float(found.diagnostics.loglik) == pytest.approx(float(expected.diagnostics.loglik), abs=0.1)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_one_cell_to_an_area_is_the_ordinary_fit(family):
    ds = districts(14, 14, family)
    model = {
        "family": family,
        "spatial": FIELD,
        "rank": 80,
        "exposure": "people" if family == "poisson" else None,
    }
    summed = pm.fit(ds, "z ~ a", **MODEL | model)
    plain = pm.fit(
        ds.drop_dims("district").assign(z=ds.z.isel(district=ds.label).variable), "z ~ a", seed=1, **model
    )
    assert_alike(summed, plain)
    xr.testing.assert_allclose(summed.predict(ds).link, plain.predict(ds[["a", "people"]]).link, atol=0.03)


def test_gaussian_totals_have_the_closed_form():
    ds = districts(15, 5, "gaussian")
    fit = pm.fit(
        ds,
        "z ~ a",
        family="gaussian",
        spatial=FIELD,
        rank="full",
        summed_over="label",
        fixed={"dispersion": 5},
    )
    found, sums = fit.estimates.estimate.to_series(), membership(ds)
    field = found.sigma2 * correlation(ds, found.phi)
    mean, covariance = found.Intercept + found.a * ds.a.values.ravel(), sums @ field @ sums.T + 5 * np.eye(25)
    assert float(fit.diagnostics.loglik) == pytest.approx(
        stats.multivariate_normal(sums @ mean, covariance).logpdf(ds.z), abs=0.01
    )
    kriged = mean + field @ sums.T @ np.linalg.solve(covariance, ds.z.values - sums @ mean)
    np.testing.assert_allclose(fit.fitted.link.values.ravel(), kriged, atol=0.02)


def dense_loglik(ds, intercept, slope, sigma2, phi):
    """By importance sampling of the field at every cell, with the same draws for any parameters."""
    values, vectors = np.linalg.eigh(sigma2 * correlation(ds, phi))
    root, sums, z = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T, membership(ds), ds.z.values
    base, mode = (ds.people * np.exp(intercept + slope * ds.a)).values.ravel(), np.zeros(len(root))
    for _ in range(60):
        means = sums @ (cells := base * np.exp(root @ mode))
        rows = sums * cells @ root / means[:, None]
        precision = rows.T * means @ rows + np.eye(len(root))
        mode += 0.5 * np.linalg.solve(precision, rows.T @ (z - means) - mode)
    lower, normals = np.linalg.cholesky(precision), np.random.default_rng(0).normal(size=(len(root), 10_000))
    normals = np.hstack([normals, -normals])
    draws = mode[:, None] + np.linalg.inv(lower).T @ normals
    logs = stats.poisson.logpmf(z[:, None], sums * base @ np.exp(root @ draws)).sum(axis=0)
    logs += (normals**2 - draws**2).sum(axis=0) / 2 - np.log(lower.diagonal()).sum()
    return special.logsumexp(logs) - np.log(len(logs))


def test_counts_of_many_cells_have_the_maximum_of_a_dense_likelihood():
    ds = districts(12, 6)
    fit = pm.fit(ds, "z ~ a", spatial=FIELD, rank="full", **MODEL)
    found, errors = fit.estimates.estimate.values, fit.estimates.std_error.values
    assert float(fit.diagnostics.loglik) == pytest.approx(dense_loglik(ds, *found), abs=0.05)
    for step in np.diag(0.1 * errors):  # a slope of 0.1 is a tenth of a standard error from the maximum
        assert abs(dense_loglik(ds, *found + step) - dense_loglik(ds, *found - step)) / 0.2 < 0.1


def test_an_area_may_span_blocks_and_have_any_label():
    ds, names = districts(), np.array([f"district {each}" for each in range(64)], object)
    whole = pm.fit(ds, "z ~ a", spatial=FIELD, **MODEL)
    ds = ds.assign(label=ds.label.copy(data=names[ds.label])).assign_coords(district=names)
    ds = ds.isel(district=slice(None, None, -1)).chunk(x=7, y=10)
    assert_alike(pm.fit(ds, "z ~ a", spatial=FIELD, **MODEL), whole)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_totals_offer_everything(family, tmp_path):
    ds = districts(family=family)
    model = MODEL if family == "poisson" else {"summed_over": "label", "seed": 1}
    fit = pm.fit(ds, "z ~ a", family=family, **model)
    assert fit.residuals().dims == ("district",)
    assert fit.predict(ds[["a", "people"]]).link.dims == ("y", "x")
    offers_everything(fit, ds, tmp_path, "a", "a")


def test_areas_may_have_times_covariates_and_effects_of_their_own():
    ds, rng = districts(), np.random.default_rng(0)
    ds = ds.assign_coords(year=[2020, 2021, 2022]).assign(clinic=("district", np.arange(64) % 2))
    means = (
        membership(ds)
        @ (ds.people * np.exp(ds.link)).values.ravel()
        * np.exp(ds.clinic.values + rng.normal(0, 0.4, 64))
    )
    ds["z"] = ("year", "district"), rng.poisson(means * np.exp([[0], [0.3], [0.6]]))
    fit = pm.fit(
        ds,
        "z ~ a + clinic + I(year - 2020) + (1|label)",
        spatial=FIELD,
        control=pm.Control(ess=100, mc_error=0.1),
        **MODEL,
    )
    table = fit.estimates.isel(parameter=[1, 2, 3])
    assert fit.diagnostics.n_obs == 192
    assert (abs(table.estimate - [0.5, 1, 0.3]) < 3.5 * table.std_error).all()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"family": "binomial"}, "cannot be combined with family='binomial'"),
        ({"method": "laplace"}, "cannot be combined with method='laplace'"),
        ({"method": "park-haran"}, "cannot be combined with method='park-haran'"),
        ({"spatial": pm.Matern(nugget=True)}, "nugget=True"),
        ({"summed_over": "z"}, "must lie over a dimension of areas"),
        ({"weights": "people"}, "differ between an area's cells"),
    ],
)
def test_what_totals_cannot_serve_is_refused(options, said):
    with pytest.raises(pm.DataError, match=said):
        pm.fit(districts(), "z ~ a", **MODEL | options)


def test_no_count_is_lost_in_silence():
    ds = districts()
    with pytest.raises(pm.DataError, match=r"1 area \(9\).*no usable cell"):
        pm.fit(ds.assign(label=ds.label.where(ds.label != 9)), "z ~ a", **MODEL)
    ds.a[0, 0] = np.nan
    with pytest.warns(pm.FitWarning, match="1 cell of the areas"):
        pm.fit(ds, "z ~ a", spatial=False, **MODEL)
