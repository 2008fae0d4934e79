"""Several responses that share latent fields."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import projmcml_xr as pm
from tests.methods import offers_everything

SPECIES = ["wren", "jay", "owl"]
LOADINGS = np.array([[1.0, 0], [0.7, 0.6], [-0.7, 0.5]])
ACROSS = pm.Across("species", 2)
FORMULA = "z ~ 0 + species + a"


def community(side=9, seed=0, family="poisson", times=()):
    """On a raster, so that it serves as points and as a lattice."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, side)
    root = np.linalg.cholesky(exponential(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2), 0.25))
    fields = (root @ rng.normal(size=(*times, side**2, 2)) @ LOADINGS.T).reshape(*times, side, side, 3)
    dims = ("t",) * len(times) + ("y", "x", "species")
    ds = xr.Dataset(
        {"a": (("y", "x"), rng.normal(size=(side, side)))}, {"y": axis, "x": axis, "species": SPECIES}
    )
    link = xr.DataArray(fields, dims=dims) + 1 + 0.4 * ds.a
    drawn = rng.normal(link, 0.5) if family == "gaussian" else rng.poisson(np.exp(link))
    return ds.assign(z=link.copy(data=drawn), link=link).assign_coords(
        {"t": np.arange(*times)} if times else {}
    )


def exponential(sites, phi):
    return np.exp(-np.linalg.norm(sites - sites[:, None], axis=2) / phi)


def assert_holds_the_correlations(fit):
    unit = LOADINGS / np.linalg.norm(LOADINGS, axis=1, keepdims=True)
    found = fit.correlation.sel(species=SPECIES, species_other=SPECIES)
    assert (abs(found.estimate - unit @ unit.T) <= 3.5 * found.std_error + 1e-9).all()
    assert ((found.lower >= -1) & (found.upper <= 1)).all()


def test_measurements_have_the_closed_form_and_a_hidden_species_is_kriged_from_the_others():
    ds = community(family="gaussian")
    ds["z"] = ds.z.where((ds.species != "jay") | (ds.x < 0.6))
    fit = pm.fit(ds, FORMULA, family="gaussian", spatial=pm.Matern(nu=0.5, across=ACROSS), seed=1)
    found, rows = fit.estimates.estimate.to_series(), ds.to_dataframe(["y", "x", "species"]).reset_index()
    loadings = np.array([[found.get(f"loading[{each},{k}]", 0) for k in (1, 2)] for each in rows.species])
    field = loadings @ loadings.T * exponential(rows[["x", "y"]].to_numpy(), found.phi)
    mean = found[[f"species[{each}]" for each in rows.species]].to_numpy() + found.a * rows.a.to_numpy()
    seen = rows.z.notna().to_numpy()
    covariance = field[np.ix_(seen, seen)] + found.dispersion * np.eye(seen.sum())
    expected = stats.multivariate_normal(mean[seen], covariance).logpdf(rows.z[seen])
    assert float(fit.diagnostics.loglik) == pytest.approx(expected, abs=1e-4)
    kriged = mean + field[:, seen] @ np.linalg.solve(covariance, (rows.z - mean)[seen])
    np.testing.assert_allclose(
        fit.predict(ds).link.transpose("y", "x", "species").values.ravel(), kriged, atol=1e-3
    )


def test_a_community_offers_everything(tmp_path):
    ds = community()
    fit = pm.fit(ds, FORMULA, spatial=pm.Matern(nu=0.5, across=ACROSS), seed=1)
    assert_holds_the_correlations(fit)
    assert fit.plot.correlation().axes
    offers_everything(fit, ds, tmp_path, "a", "a")
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "fit.nc").correlation, fit.correlation)
    with pytest.raises(pm.DataError, match="crow"):
        fit.predict(ds.assign_coords(species=["wren", "jay", "crow"]))


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
@pytest.mark.parametrize(
    ("field", "times"),
    [
        (pm.Lattice("y", "x", across=ACROSS), ()),
        (pm.Matern("x", "y", nu=0.5, across=ACROSS, time=pm.Time("t", "iid", persistent=False)), (3,)),
    ],
)
def test_areas_and_times_may_be_shared(field, times):
    ds = community(7 if times else 10, family="gaussian", times=times)
    fit = pm.fit(ds, FORMULA, family="gaussian", spatial=field, seed=1)
    assert fit.diagnostics.converged
    assert_holds_the_correlations(fit)
    found = fit.predict(ds)
    assert 0.88 < (abs(found.link - ds.link) < 1.96 * found.link_sd).mean() < 0.995


@pytest.mark.parametrize(
    ("field", "options", "said"),
    [
        (lambda: pm.Matern(across=ACROSS, nugget=True), {}, "nugget"),
        (lambda: pm.Matern(across=ACROSS, restricted=True), {}, "restricted"),
        (lambda: pm.Matern(across=ACROSS, varying=["a"]), {}, "varying"),
        (lambda: pm.Lattice("y", "x", across=ACROSS, prior="moran"), {}, "moran"),
        (lambda: pm.Matern(across=pm.Across("species", 4)), {}, "factors"),
        (lambda: pm.Matern(across=ACROSS), {"method": "park-haran"}, "park-haran"),
    ],
)
def test_what_cannot_be_shared_is_refused(field, options, said):
    with pytest.raises(pm.DataError, match=said):
        pm.fit(community(), FORMULA, spatial=field(), **options)


def test_a_first_level_that_hardly_loads_changes_no_correlation_and_the_loadings_stay_triangular(tmp_path):
    ds = community(family="gaussian").assign_coords(species=[1, 2, 3])
    noise = ds.z.isel(species=[0]).assign_coords(species=[0]) / 10 + np.random.default_rng(1).normal(
        0, 0.5, (9, 9, 1)
    )
    ds = xr.Dataset({"z": xr.concat([noise, ds.z], "species"), "a": ds.a})
    model = {"family": "gaussian", "spatial": pm.Matern(nu=0.5, across=ACROSS), "seed": 1}
    free = pm.fit(ds, "z ~ 0 + C(species) + a", **model)
    named = pm.fit(ds, "z ~ 0 + C(species) + a", start=free.estimates.estimate.to_series().to_dict(), **model)
    assert float(free.diagnostics.loglik) == pytest.approx(float(named.diagnostics.loglik), abs=0.01)
    assert (abs(free.estimates.estimate - named.estimates.estimate) < 0.1 * free.estimates.std_error).all()
    np.testing.assert_allclose(free.correlation.estimate, named.correlation.estimate, atol=0.005)
    free.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "fit.nc", ds).fitted.link, named.fitted.link, atol=0.01)
    with pytest.raises(pm.DataError, match="any loading in start="):
        free.profile("loading[1,1]")
    assert named.profile("loading[0,1]", level=0.5).upper > 0


def test_the_curvature_that_serves_many_loadings_gives_the_standard_errors_of_the_observed_information(
    monkeypatch,
):
    ds, model = community(14), {"spatial": pm.Matern(nu=0.5, across=ACROSS), "seed": 1}
    observed = pm.fit(ds, FORMULA, **model).estimates.std_error.to_series()
    monkeypatch.setattr("projmcml_xr.numerics.estimation.information.MOST_DIFFERENCED", 0)
    found = pm.fit(ds, FORMULA, **model).estimates.std_error.to_series()
    np.testing.assert_allclose(found.filter(like="loading"), observed.filter(like="loading"), rtol=0.15)
