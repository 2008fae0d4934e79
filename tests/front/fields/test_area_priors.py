"""The BYM2 and Leroux priors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, stats

import projmcml_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

# A ring with chords, a path, and two islands.
PIECES, AREAS = [range(24), range(24, 38), [38], [39]], 40
EDGES = [(i, (i + k) % 24) for i in range(24) for k in (1, 3)[: 1 + i % 2]] + [
    (i, i + 1) for i in range(24, 37)
]


def covariance(prior, sigma2, mixing):
    adjacency = np.zeros((AREAS, AREAS))
    adjacency[tuple(np.array(EDGES).T)] = 1
    laplacian = np.diag((adjacency + adjacency.T).sum(axis=1)) - adjacency - adjacency.T
    if prior == "leroux":
        return sigma2 * np.linalg.inv(mixing * laplacian + (1 - mixing) * np.eye(AREAS))
    inverses = [np.linalg.pinv(laplacian[np.ix_(piece, piece)], 1e-10) for piece in PIECES[:2]]
    scaled = linalg.block_diag(*(each / stats.gmean(each.diagonal()) for each in inverses), 1, 1)
    return sigma2 * ((1 - mixing) * np.eye(AREAS) + mixing * scaled)


def sample(prior, repeats=3):
    rng, area = np.random.default_rng(0), np.tile(np.arange(AREAS), repeats)
    field = np.linalg.cholesky(covariance(prior, 1, 0.6)) @ rng.normal(size=AREAS)
    x = rng.normal(size=len(area))
    z = np.where(np.isin(area, [5, 30, 39]), np.nan, x + field[area] + rng.normal(0, 0.5, len(area)))
    return pd.DataFrame({"area": area, "x": x, "z": z})


def gaussian(table, prior, restricted=None, **options):
    spatial = pm.Lattice("area", edges=EDGES, prior=prior, restricted=restricted)
    return pm.fit(table, "z ~ x", family="gaussian", spatial=spatial, seed=1, **options)


def closed_form(table, prior, values, restricted=False):
    """The observed rows' law, and their residuals."""
    seen = table.dropna()
    design, loads = np.column_stack([np.ones(len(seen)), seen.x]), np.eye(AREAS)[seen.area]
    loads = loads - restricted * design @ np.linalg.lstsq(design, loads, rcond=None)[0]
    field = covariance(prior, values["sigma2"], values["mixing"])
    total = loads @ field @ loads.T + values["dispersion"] * np.eye(len(seen))
    residuals = seen.z.values - design @ [values["Intercept"], values["x"]]
    return stats.multivariate_normal(cov=total).logpdf(residuals), field, loads, total, residuals


@pytest.mark.parametrize("prior", ["bym2", "leroux"])
@pytest.mark.parametrize(("repeats", "restricted"), [(3, False), (10, False), (3, True)])
def test_a_gaussian_fit_is_the_maximum_of_the_closed_form(prior, repeats, restricted):
    table = sample(prior, repeats)
    fit = gaussian(table, prior, restricted, method="laplace")
    values = fit.estimates.estimate.to_series().to_dict()
    top = closed_form(table, prior, values, restricted)[0]
    assert float(fit.diagnostics.loglik) == pytest.approx(top, abs=1e-5)
    for name in values:
        for factor in (0.98, 1.02):
            if name != "mixing" or values[name] * factor < 1:
                moved = values | {name: values[name] * factor}
                assert closed_form(table, prior, moved, restricted)[0] < top + 1e-5


@pytest.mark.parametrize(("prior", "mixing"), [("bym2", 0.6), ("bym2", 1), ("leroux", 0.6), ("leroux", 0)])
def test_every_area_is_predicted_by_its_conditional_law(prior, mixing, tmp_path):
    table, values = sample(prior), {"Intercept": 0.1, "x": 1, "sigma2": 0.8, "mixing": mixing}
    fit = gaussian(table, prior, fixed=values, method="laplace")
    values["dispersion"] = float(fit.estimates.estimate.sel(parameter="dispersion"))
    _, field, loads, total, residuals = closed_form(table, prior, values)
    gain, found = field @ loads.T @ np.linalg.inv(total), fit.predict(table[:AREAS])
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(pm.open_fit(tmp_path / "fit.nc").predict(table[:AREAS]), found)
    np.testing.assert_allclose(found.field, gain @ residuals, atol=1e-6)
    np.testing.assert_allclose(found.field_sd**2, np.diag(field - gain @ loads @ field), atol=1e-6)


@pytest.mark.parametrize("start", [0, 1])
def test_a_start_at_either_end_finds_the_same_maximum(start):
    usual, far = (gaussian(sample("bym2"), "bym2", start=each) for each in ({}, {"mixing": start}))
    assert 0.05 < usual.estimates.estimate.sel(parameter="mixing") < 0.95
    assert float(far.diagnostics.loglik) == pytest.approx(float(usual.diagnostics.loglik), abs=0.01)


def test_neighbours_that_differ_put_the_mixing_at_zero():
    table = sample("bym2").assign(z=lambda each: each.x + (-1) ** each.area + np.sin(each.index) / 2)
    with pytest.warns(pm.BoundaryWarning, match="boundary of 0"):
        row = gaussian(table, "bym2").estimates.sel(parameter="mixing")
    assert 0 == row.lower <= row.estimate < 0.01 < row.upper <= 1


def test_a_fit_on_a_grid_with_groups_offers_everything(tmp_path):
    ds = pm.simulate(shape=(8, 9), lattice=True, rank=20, tau=0.3, intercept=1, seed=1)
    ds["g"] = ds.z.copy(data=np.arange(72).reshape(8, 9) % 5)
    spatial = pm.Lattice("y", "x", prior="bym2")
    fit = pm.fit(ds, "z ~ x1 + x2 + (1|g)", spatial=spatial, seed=1, store=tmp_path / "store")
    fit.to_netcdf(tmp_path / "fit.nc")
    again = pm.open_fit(tmp_path / "fit.nc", ds)
    xr.testing.assert_identical(again.predict(ds), fit.predict(ds))
    xr.testing.assert_identical(again.residuals(), fit.residuals())
    draws = fit.draws.delta.values[..., :72].reshape(-1, 72)
    error = fit.fitted.field_sd.values.ravel() / np.sqrt(float(fit.diagnostics.ess))
    assert np.all(np.abs(draws.mean(axis=0) - fit.fitted.field.values.ravel()) < 5 * error)
    total, profile = again.aggregate(ds), again.profile("mixing")
    assert total.lower < ds.z.sum() < total.upper
    assert 0 <= profile.lower <= profile.estimate <= profile.upper <= 1
    assert again.simulate(2).shape == (2, 8, 9)
    assert np.isfinite(again.cross_validate(2).score)
    assert not again.bootstrap(3).failed.any()


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ("bym", {}, "prior must be"),
        ("bym2", {"rank": 10}, "takes no rank=10"),
        ("leroux", {"rank": 0.9}, "takes no rank=0.9"),
        ("bym2", {"control": pm.Control(max_rank=10)}, "max_rank=10"),
        ("bym2", {"method": "park-haran"}, "Use method='mcml'"),
        ("bym2", {"fixed": {"mixing": 1.1}}, "between 0 and 1"),
        ("leroux", {"fixed": {"mixing": 1}}, "below 1"),
    ],
)
def test_refusals(prior, options, message):
    with pytest.raises(pm.DataError, match=message):
        gaussian(sample("bym2"), prior, **options)


def test_too_many_areas_are_refused_with_the_memory_needed():
    ds = xr.Dataset({"z": (("y", "x"), np.arange(1_210_000).reshape(1100, 1100) % 3)})
    with pytest.raises(pm.DataError, match=r"1,210,000. The limit is 1,200,000 nodes.* GB of memory. Merge"):
        pm.fit(ds, "z ~ 1", spatial=pm.Lattice("y", "x", prior="bym2"))


def test_a_lattice_shows_the_prior_that_it_was_given():
    assert repr(pm.Lattice("y", "x", prior="bym2")) == "Lattice('y', 'x', prior='bym2')"


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
@pytest.mark.parametrize(
    ("options", "parameter"),
    [
        ({}, "mixing"),
        ({"rank": "full"}, "mixing"),
        ({"control": pm.Control(max_rank=36)}, "mixing"),
        ({"rank": 8}, "tau"),
        ({"rank": 0.9}, "tau"),
        ({"control": pm.Control(max_rank=8)}, "tau"),
        ({"method": "park-haran"}, "tau"),
        ({"fixed": {"tau": 2}}, "tau"),
        ({"start": {"tau": 2}}, "tau"),
    ],
)
def test_the_default_prior_is_bym2_unless_the_call_asks_for_the_moran_basis(options, parameter):
    grid = pm.simulate(shape=(6, 6), lattice=True, rank=8, intercept=2, seed=1)
    fit = pm.fit(grid, "z ~ x1", spatial=pm.Lattice("y", "x"), **{"method": "laplace", "seed": 1} | options)
    assert fit.estimates.parameter[-1] == parameter
    assert ("unrestricted" in fit.estimates) == (parameter == "tau")
