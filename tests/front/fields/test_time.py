"""Fields that change over time, and coefficients that vary, against dense Gaussian algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.spatial.distance import cdist

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")

# Steps of two years, with a gap; and times before, among, between and after them.
YEARS, NEW_YEARS = np.array([2000, 2002, 2004, 2010]), np.array([1998, 2002, 2006, 2008, 2012, 2014])
VALUES = {"sigma2": 0.6, "phi": 0.35, "sigma2_time": 0.8, "rho": 0.7, "mixing": 0.8, "dispersion": 0.2}
VALUES |= {"sigma2[u|field]": 0.4, "tau": 2.0}
# A ring of 60 areas, which is too large to have its constraint written out; a pair; and an island.
EDGES = [*((area, (area + step) % 60) for area in range(60) for step in (1, 2)), (60, 61)]
AREAS = 63


def in_time(process, rho, first, second):
    first, second = (first[:, None] - 2000) / 2, (second - 2000) / 2
    if process == "rw":
        return 1e-4 * np.ptp(YEARS) / 2 + np.where(first * second > 0, np.minimum(abs(first), abs(second)), 0)
    return rho ** np.abs(first - second) if process == "ar1" else 1.0 * (first == second)


def lasts(time):
    return time.persistent or time.process == "rw"


def among_areas(prior):
    links = np.zeros((AREAS, AREAS))
    links[tuple(np.transpose(EDGES))] = 1
    laplacian, mixing = np.diag((links + links.T).sum(axis=1)) - links - links.T, VALUES["mixing"]
    if prior == "leroux":
        return np.linalg.inv(mixing * laplacian + (1 - mixing) * np.eye(AREAS))
    pieces = [np.linalg.pinv(laplacian[own, own], 1e-10) for own in (slice(60), slice(60, 62))]
    scaled = linalg.block_diag(*(each / stats.gmean(each.diagonal()) for each in pieces), 1)
    return (1 - mixing) * np.eye(AREAS) + mixing * scaled


def among_sites(first, second):
    distance = np.sqrt(3) * cdist(first[["x", "y"]], second[["x", "y"]]) / VALUES["phi"]
    return (1 + distance) * np.exp(-distance)


def covariance_of(spatial, in_space, values):
    def covariance(first, second):
        time, total = spatial.time, values["sigma2"]
        if time:
            changing = in_time(time.process, values["rho"], first.year.values, second.year.values)
            total = lasts(time) * total + values["sigma2_time"] * changing
        if getattr(spatial, "varying", ()):
            total = total + values["sigma2[u|field]"] * np.outer(first.u, second.u)
        return total * in_space(first, second)

    return covariance


def at_years(places, years, rng):
    table = places.merge(pd.DataFrame({"year": years}), how="cross")
    return table.assign(u=rng.normal(1, 1, len(table)))


def scattered(count, rng, width=1.0):
    return pd.DataFrame(width * rng.random((count, 2)), columns=["x", "y"])


def fitted(data, spatial, covariance, values, rng, **options):
    """The fit, at the true values, to a response that is drawn from the model."""
    whole = covariance(data, data) + values["dispersion"] * np.eye(len(data))
    data["z"] = 1 + 0.5 * data.u + np.linalg.cholesky(whole) @ rng.normal(size=len(data))
    time, prior = spatial.time, getattr(spatial, "prior", None)
    names = {"dispersion": True, "phi": not prior, "mixing": prior in ("bym2", "leroux"), "sigma2_time": time}
    names |= {"tau" if prior == "moran" else "sigma2": not time or lasts(time)}
    names |= {"rho": time and time.process == "ar1", "sigma2[u|field]": getattr(spatial, "varying", ())}
    fixed = {name: values[name] for name, present in names.items() if present}
    return pm.fit(data, "z ~ u", family="gaussian", spatial=spatial, fixed=fixed, seed=1, **options)


def kriged(data, new, covariance, noise):
    """The log-likelihood, and the mean and the covariance of the new links, with β estimated."""
    design, wanted = (np.column_stack([np.ones(len(each)), each.u]) for each in (data, new))
    whole, cross = covariance(data, data) + noise * np.eye(len(data)), covariance(new, data)
    inverse = np.linalg.inv(whole)
    spread = np.linalg.inv(design.T @ inverse @ design)
    beta, apart = spread @ design.T @ inverse @ data.z.values, wanted - cross @ inverse @ design
    return (
        stats.multivariate_normal(design @ beta, whole).logpdf(data.z),
        apart @ beta + cross @ inverse @ data.z.values,
        covariance(new, new) - cross @ inverse @ cross.T + apart @ spread @ apart.T,
    )


def assert_agrees(fit, data, new, covariance, loglik=1e-3, mean=1e-3):
    """`mean` is in standard deviations. Those come from 512 draws, so each has an error of 3%."""
    exact, link, spread = kriged(data, new, covariance, VALUES["dispersion"])
    found, sd = fit.predict(new), np.sqrt(spread.diagonal())
    assert float(fit.diagnostics.loglik) == pytest.approx(exact, abs=loglik)
    assert np.sqrt(np.mean(((found.link - link) / sd) ** 2)) < mean
    np.testing.assert_allclose(found.link_sd, sd, rtol=0.12)
    for by in "year", "all":
        new = new.assign(all=0)
        sums = pd.get_dummies(new[by]).to_numpy(float)
        expected = np.sqrt(np.diagonal(sums.T @ spread @ sums))
        np.testing.assert_allclose(fit.aggregate(new, by=by).std_error, expected, rtol=0.15)


@pytest.mark.parametrize(
    ("time", "varying", "rho", "repeated"),
    [
        (pm.Time("year", "ar1"), (), 0.7, True),
        (pm.Time("year", "ar1", persistent=False), (), -0.5, True),
        (pm.Time("year", "iid"), "u", 0, True),
        (pm.Time("year", "rw", persistent=False), (), 0, True),
        (pm.Time("year", "ar1", persistent=False), "u", 0.7, False),
        (pm.Time("year", "iid"), (), 0, False),
        (pm.Time("year", "rw"), (), 0, False),
        (None, "u", 0, False),
    ],
    ids=str,
)
def test_points_have_the_exact_likelihood_predictions_and_totals(time, varying, rho, repeated):
    rng, values = np.random.default_rng(0), VALUES | {"rho": rho}
    spatial = pm.Matern("x", "y", nu=1.5, time=time, varying=varying)
    data = at_years(scattered(25, rng), YEARS, rng).iloc[3:].copy()
    data = data if repeated else data.assign(x=rng.random(len(data)), y=rng.random(len(data)))
    covariance = covariance_of(spatial, among_sites, values)
    fit = fitted(data, spatial, covariance, values, rng)
    # A new visit is kriged from its nearest 36, which here are a third of them.
    assert_agrees(fit, data, at_years(scattered(30, rng, 1.3), NEW_YEARS, rng), covariance, mean=0.1)


@pytest.mark.parametrize(
    ("repeated", "options", "projection"),
    [
        (True, {"control": pm.Control(projection="neighbours", neighbours=30)}, "neighbours"),
        (False, {"control": pm.Control(projection="neighbours", neighbours=40)}, "neighbours"),
        (False, {"rank": 120}, "exact"),
        (False, {"rank": 120, "control": pm.Control(projection="splines")}, "splines"),
        (False, {"control": pm.Control(projection="neighbours", max_rank=190)}, "neighbours"),
    ],
    ids=["sites", "visits", "projection", "splines", "grid"],
)
def test_each_approximation_is_near_the_exact_model(repeated, options, projection):
    rng = np.random.default_rng(1)
    spatial = pm.Matern("x", "y", nu=1.5, time=pm.Time("year"), varying="u")
    data = at_years(scattered(200 if "max_rank=190" in str(options) else 60, rng), YEARS, rng)
    data = data if repeated else data.assign(x=rng.random(len(data)), y=rng.random(len(data)))
    covariance = covariance_of(spatial, among_sites, VALUES)
    fit = fitted(data, spatial, covariance, VALUES, rng, **options)
    assert fit.diagnostics.attrs["projection"] == projection
    new = at_years(scattered(30, rng, 1.3), NEW_YEARS, rng)
    assert_agrees(fit, data, new, covariance, loglik=0.002 * len(data) + 1, mean=0.2)


@pytest.mark.parametrize(
    ("prior", "time"),
    [
        ("leroux", pm.Time("year", "ar1")),
        ("leroux", pm.Time("year", "iid", persistent=False)),
        ("bym2", pm.Time("year", "rw")),
        ("bym2", pm.Time("year", "ar1", persistent=False)),
        ("moran", pm.Time("year", "ar1")),
    ],
    ids=str,
)
def test_areas_have_the_exact_likelihood_predictions_and_totals(prior, time):
    rng, areas = np.random.default_rng(2), pd.DataFrame({"area": np.arange(AREAS)})
    spatial = pm.Lattice("area", edges=EDGES, prior=prior, restricted=False, time=time)
    data, options, values = at_years(areas, YEARS, rng), {}, VALUES
    if prior == "moran":  # its basis is that of the model without time, which other tests check
        options, values = {"rank": 8}, VALUES | {"sigma2": 1 / VALUES["tau"]}
        lattice = pm.Lattice("area", edges=EDGES, restricted=False)
        plain = pm.fit(
            data.assign(z=data.u), "z ~ 1", family="gaussian", spatial=lattice, fixed={"tau": 1}, **options
        )
        root = plain._surface.terms[0].basis.values @ plain._surface.roots[0]
    matrix = root @ root.T if prior == "moran" else among_areas(prior)
    covariance = covariance_of(spatial, lambda first, second: matrix[np.ix_(first.area, second.area)], values)
    fit = fitted(data, spatial, covariance, values, rng, **options)
    assert_agrees(fit, data, at_years(areas.iloc[40:], NEW_YEARS, rng), covariance)


def test_the_map_of_a_varying_coefficient_is_its_mean_plus_its_field():
    rng, spatial = np.random.default_rng(3), pm.Matern("x", "y", nu=1.5, varying="u")
    # Among so few sites, a new one is kriged from them all.
    data, new = (at_years(scattered(count, rng), [2000], rng) for count in (30, 10))
    covariance = covariance_of(spatial, among_sites, VALUES)
    found = fitted(data, spatial, covariance, VALUES, rng).predict(new)
    _, link, spread = kriged(data, pd.concat([new.assign(u=1), new.assign(u=0)]), covariance, 0.2)
    change = np.hstack([np.eye(10), -np.eye(10)])
    np.testing.assert_allclose(found.u_coefficient, change @ link, atol=1e-4)
    np.testing.assert_allclose(found.u_coefficient_sd**2, np.diagonal(change @ spread @ change.T), rtol=1e-3)
