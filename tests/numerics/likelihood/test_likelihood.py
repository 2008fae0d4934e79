"""The whole engine against likelihoods found by quadrature, in closed form, or by statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import projmcml_xr as pm


def correlation(ds, phi, other=None):
    other = ds if other is None else other
    x = np.sqrt(5) * cdist(np.column_stack([other.x, other.y]), np.column_stack([ds.x, ds.y])) / phi
    return (1 + x + x**2 / 3) * np.exp(-x)


def by_quadrature(ds, log_density, rank, phi):
    """The log-likelihood in (intercept, slope, log σ², ...) at a small rank, on a grid over δ."""
    values, vectors = np.linalg.eigh(correlation(ds, phi))
    axis = np.linspace(-5.5, 5.5, 241 if rank == 1 else 81)
    grid = np.stack(np.meshgrid(*[axis] * rank), axis=-1).reshape(-1, rank)
    field = grid @ (vectors[:, -rank:] * np.sqrt(values[-rank:])).T
    prior = np.sum(stats.norm.logpdf(grid) + np.log(axis[1] - axis[0]), axis=1)

    def loglik(psi):
        eta = psi[0] + psi[1] * ds.x1.values + np.exp(psi[2] / 2) * field
        return special.logsumexp(prior + log_density(eta, *np.exp(psi[3:])))

    return loglik


def assert_is_the_maximum(fit, loglik):
    table = fit.estimates.drop_sel(parameter="phi").to_dataframe()
    logged = np.arange(len(table)) >= 2
    psi = np.where(logged, np.log(np.abs(table.estimate)), table.estimate)
    scale = np.where(logged, table.estimate, 1)
    covariance = np.linalg.inv(-approx_hess3(psi, loglik, epsilon=1e-3))
    errors = np.sqrt(covariance.diagonal())
    step = covariance @ approx_fprime(psi, loglik, centered=True)
    assert np.all(np.abs(step) < 4 * table.mc_error / scale + 0.02 * errors)
    np.testing.assert_allclose(table.std_error / scale, errors, rtol=0.05)
    assert abs(fit.diagnostics.loglik - loglik(psi)) < 4 * fit.diagnostics.loglik_mc_error + 2e-3


@pytest.mark.parametrize("sampler", ["independent", "hmc"])
@pytest.mark.parametrize(
    ("family", "link", "log_density"),
    [
        ("poisson", None, lambda z, eta: stats.poisson.logpmf(z, np.exp(eta))),
        ("binomial", "logit", lambda z, eta: special.log_expit((2 * z - 1) * eta)),
        ("binomial", "probit", lambda z, eta: special.log_ndtr((2 * z - 1) * eta)),
    ],
)
def test_rank_two_against_quadrature(quietly, family, link, log_density, sampler):
    ds, rng = pm.simulate(50, seed=1), np.random.default_rng(0)
    values, vectors = np.linalg.eigh(correlation(ds, 0.4))
    eta = vectors[:, -2] * np.sqrt(values[-2]) * 2.5
    z = (
        rng.poisson(np.exp(eta - 0.5))
        if family == "poisson"
        else 1 * (rng.random(50) < special.expit(1.5 * eta))
    )
    options = {
        "family": family,
        "link": link,
        "control": pm.Control(sampler=sampler, ess=3000, max_draws=200_000),
    }
    fit = quietly(ds.assign(z=("site", z)), "z ~ x1", rank=2, fixed={"phi": 0.4}, **options)
    assert_is_the_maximum(fit, by_quadrature(ds, lambda eta: log_density(z, eta).sum(axis=1), 2, 0.4))


@pytest.fixture(scope="module")
def overdispersed():
    """Two counts at each of 40 sites, with a field along the leading eigenvector and noise by site."""
    sites, rng = pm.simulate(40, seed=1), np.random.default_rng(0)
    values, vectors = np.linalg.eigh(correlation(sites, 0.15))
    eta = 2 * np.abs(vectors[:, -1]) * np.sqrt(values[-1]) + 0.6 * rng.normal(size=40)
    ds = sites.isel(site=np.repeat(np.arange(40), 2)).drop_vars("site", errors="ignore")
    return ds.assign(z=("site", rng.poisson(np.exp(np.repeat(eta, 2)))), x1=("site", rng.random(80)))


def test_the_negative_binomial_against_quadrature(quietly, overdispersed):
    def log_density(eta, dispersion):
        return stats.nbinom.logpmf(
            overdispersed.z.values, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta))
        ).sum(axis=1)

    fit = quietly(overdispersed, "z ~ x1", family="negative_binomial", rank=1, fixed={"phi": 0.15})
    assert_is_the_maximum(fit, by_quadrature(overdispersed, log_density, 1, 0.15))


def test_a_nugget_shared_by_repeated_rows_against_quadrature(quietly, overdispersed):
    z, effects = overdispersed.z.values[:, None], np.linspace(-6, 6, 81)

    def log_density(eta, nugget):
        eta = eta[..., None] + np.sqrt(nugget) * effects
        by_site = (z * eta - np.exp(eta) - special.gammaln(z + 1)).reshape(len(eta), 40, 2, -1).sum(axis=2)
        return special.logsumexp(by_site + stats.norm.logpdf(effects) + np.log(0.15), axis=2).sum(axis=1)

    spatial = pm.Matern("x", "y", nugget=True)
    fit = quietly(overdispersed, "z ~ x1", spatial=spatial, rank=1, fixed={"phi": 0.15})
    assert_is_the_maximum(fit, by_quadrature(overdispersed, log_density, 1, 0.15))


@pytest.mark.parametrize("method", ["mcml", "laplace"])
@pytest.mark.parametrize("reml", [False, True])
def test_the_gaussian_family_at_full_rank_is_kriging(quietly, at_estimates, reml, method):
    both = pm.simulate(170, family="gaussian", dispersion=0.3, seed=1)
    ds, new = both.isel(site=slice(150)), both.isel(site=slice(150, None))
    design, z = np.column_stack([np.ones(150), ds.x1, ds.x2]), ds.z.values

    def solve(logs):
        sigma2, phi, dispersion = np.exp(logs)
        covariance = sigma2 * correlation(ds, phi) + dispersion * np.eye(150)
        information = design.T @ np.linalg.solve(covariance, design)
        beta = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, z))
        loglik = stats.multivariate_normal.logpdf(z, design @ beta, covariance)
        return loglik - reml * np.linalg.slogdet(information / (2 * np.pi))[1] / 2, beta, covariance

    best = optimize.minimize(lambda logs: -solve(logs)[0], np.log([1, 0.2, 0.3]))
    loglik, beta, covariance = solve(best.x)
    fit = quietly(ds, family="gaussian", rank="full", reml=reml, method=method)
    assert float(fit.diagnostics.loglik) == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(fit.estimates.estimate, [*beta, *np.exp(best.x)], rtol=2e-3, atol=1e-3)
    cross = np.exp(best.x[0]) * correlation(ds, np.exp(best.x[1]), new)
    weights, predicted = np.linalg.solve(covariance, cross.T).T, at_estimates(fit).predict(new)
    lever = np.column_stack([np.ones(20), new.x1, new.x2]) - weights @ design
    variance = (
        np.exp(best.x[0])
        - np.sum(weights * cross, axis=1)
        + np.sum(lever @ fit.covariance.values[:3, :3] * lever, axis=1)
    )
    np.testing.assert_allclose(predicted.field, weights @ (z - design @ beta), atol=2e-3)
    np.testing.assert_allclose(predicted.link_sd, np.sqrt(variance), rtol=2e-3)


LINKS = sm.families.links


@pytest.mark.parametrize(
    ("family", "link", "peer"),
    [
        ("poisson", None, sm.families.Poisson()),
        ("binomial", "logit", sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(LINKS.Probit())),
        ("binomial", "cloglog", sm.families.Binomial(LINKS.CLogLog())),
        ("gaussian", None, sm.OLS),
        ("negative_binomial", None, sm.NegativeBinomial),
    ],
)
def test_without_a_field_each_family_is_statsmodels(quietly, family, link, peer):
    ds = pm.simulate(400, family=family, link=link, sigma2=0, intercept=-0.5, seed=1)
    fit = quietly(ds, family=family, link=link, rank=5, fixed={"sigma2": 1e-12, "phi": 0.2})
    data = ds.z.values, np.column_stack([np.ones(400), ds.x1, ds.x2])
    if peer is sm.OLS:
        known = sm.OLS(*data).fit()
        estimate, errors = [*known.params, known.ssr / 400], known.bse * np.sqrt(397 / 400)
    else:
        known = (peer(*data) if isinstance(peer, type) else sm.GLM(*data, peer)).fit(method="newton", disp=0)
        estimate, errors = known.params, known.bse
    found = fit.estimates.drop_sel(parameter=["sigma2", "phi"])
    np.testing.assert_allclose(found.estimate, estimate, atol=5e-4)
    np.testing.assert_allclose(found.std_error[: len(errors)], errors, rtol=3e-3)
    assert float(fit.diagnostics.loglik) == pytest.approx(known.llf, abs=1e-4)


@pytest.mark.parametrize("sampler", ["independent", "hmc"])
def test_monte_carlo_errors_match_the_spread_over_seeds(quietly, sampler):
    ds, seeds = pm.simulate(150, family="binomial", sigma2=2, seed=1), 40
    options = {
        "family": "binomial",
        "rank": 15,
        "fixed": {"phi": 0.2},
        "control": pm.Control(sampler=sampler),
    }
    fits = [quietly(ds, seed=seed, **options) for seed in range(seeds)]
    values = [[*fit.estimates.estimate.values[:4], fit.diagnostics.loglik] for fit in fits]
    errors = [[*fit.estimates.mc_error.values[:4], fit.diagnostics.loglik_mc_error] for fit in fits]
    ratio = np.var(values, axis=0, ddof=1) / np.mean(np.square(errors), axis=0)
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], seeds - 1) / (seeds - 1)
    assert np.all((low < ratio) & (ratio < high))
