import sys
from types import ModuleType

import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.execution import progress

POINTS = pm.Matern("x", "y")


@pytest.fixture(scope="module")
def ds():
    return pm.simulate(400, seed=1)


@pytest.fixture(scope="module")
def fit(ds):
    return ds.projmcml.fit("z ~ x1 + x2", seed=1)


def distance(first, second):
    """The largest difference between two fits' estimates, in standard errors."""
    return float(
        (abs(first.estimates.estimate - second.estimates.estimate) / first.estimates.std_error).max()
    )


def test_the_result_is_consistent(fit):
    table, about = fit.estimates, fit.diagnostics
    assert list(table.parameter.values) == ["Intercept", "x1", "x2", "sigma2", "phi"]
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert ((table.p_value < 0.05) == (table.lower * table.upper > 0))[:3].all()
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), table.std_error)
    assert about.converged
    assert about.ess >= 400
    assert (table.mc_error < 0.05 * table.std_error).all()
    assert float(about.aic) == pytest.approx(10 - 2 * float(about.loglik))
    assert float(about.bic) == pytest.approx(5 * np.log(400) - 2 * float(about.loglik))
    assert fit.draws.delta.dims == ("chain", "draw", "component")
    assert fit.draws.sizes["component"] == about["rank"]
    np.testing.assert_allclose(about.history_estimate[-1], table.estimate)


def test_a_drawn_seed_is_recorded_and_repeats_the_fit(ds):
    first = ds.projmcml.fit("z ~ x1 + x2")
    xr.testing.assert_identical(
        ds.projmcml.fit("z ~ x1 + x2", seed=first.estimates.seed).estimates, first.estimates
    )


@pytest.mark.parametrize("case", range(4))
@pytest.mark.parametrize("rank", ["auto", 30])
def test_order_chunks_and_units_change_nothing(quietly, case, rank):
    rng = np.random.default_rng(case)
    family = ["poisson", "binomial"][case % 2]
    ds = (
        pm.simulate(shape=(18, 18), family=family, seed=case)
        if case > 1
        else pm.simulate(300, family=family, seed=case)
    )
    scale, origin = 10 ** rng.uniform(-3, 5), rng.uniform(-1e3, 1e3)
    other = ds.assign(x1=ds.x1 * scale).assign_coords(x=(ds.x + origin) * scale, y=ds.y * scale)
    other = other.isel({dim: rng.permutation(size) for dim, size in ds.sizes.items()}).chunk(
        int(rng.integers(7, 90))
    )
    first, second = (quietly(each, family=family, rank=rank) for each in (ds, other))
    rescaled = second.estimates.estimate * np.array([1, scale, 1, 1, 1 / scale])
    assert (abs(rescaled - first.estimates.estimate) < 1e-4 * first.estimates.std_error).all()
    assert float(second.diagnostics.loglik) == pytest.approx(float(first.diagnostics.loglik), abs=1e-4)


@pytest.mark.parametrize("projection", ["landmarks", "splines"])
def test_projections_agree(quietly, projection):
    ds = pm.simulate(1500, seed=1)
    exact, other = (
        quietly(ds, rank=40, control=pm.Control(projection=each)) for each in ("exact", projection)
    )
    new = xr.Dataset({"x1": 0.5, "x2": 0.5}, {"x": np.linspace(-0.1, 1.1, 20), "y": np.linspace(0, 1, 15)})
    assert other.diagnostics.projection == projection
    assert distance(exact, other) < 0.15  # the project's measure of agreement
    assert float(other.diagnostics.loglik) == pytest.approx(float(exact.diagnostics.loglik), abs=0.1)
    expected, found = exact.predict(new), other.predict(new)
    assert (abs(found.link - expected.link) < 0.15 * expected.link_sd).all()
    np.testing.assert_allclose(found.link_sd, expected.link_sd, rtol=0.07)


@pytest.mark.parametrize(("span", "projection"), [(40, "splines"), (360, "landmarks")])
def test_many_sites_on_the_globe(quietly, span, projection):
    ds = pm.simulate(6000, intercept=-1, seed=1)
    ds = ds.assign(lon=160 + span * ds.x, lat=span / 2.2 * (ds.y - 0.5))
    fit = quietly(ds, spatial=pm.Matern("lon", "lat"), rank=60)
    assert fit.diagnostics.projection == projection
    assert xr.corr(fit.fitted.field, ds.field) > 0.9


def test_fixed_values_stay_and_cost_no_parameter(ds, fit):
    held = ds.projmcml.fit("z ~ x1 + x2", fixed={"x1": 0.5, "phi": 0.25}, seed=1)
    moved = ds.projmcml.fit("z ~ offset(0.5 * x1) + x2", fixed={"phi": 0.25}, seed=1)
    assert held.estimates.estimate.sel(parameter=["x1", "phi"]).values.tolist() == [0.5, 0.25]
    assert held.estimates.std_error.sel(parameter=["x1", "phi"]).isnull().all()
    assert held.diagnostics.n_parameters == 3
    assert distance(moved, held) < 0.05


def test_a_poor_start_reaches_the_same_maximum(quietly, ds):
    far = quietly(ds, rank=40, start={"phi": 2.0, "sigma2": 30, "x1": -8})
    assert distance(quietly(ds, rank=40), far) < 0.1


def test_a_fit_cut_short_says_so(ds):
    with pytest.warns(pm.ConvergenceWarning, match="effective sample size") as caught:
        fit = ds.projmcml.fit("z ~ x1 + x2", control=pm.Control(max_draws=64), seed=1)
    assert not fit.diagnostics.converged
    assert caught[0].filename == __file__
    assert "not converged" in fit.summary()


@pytest.mark.parametrize(
    ("options", "warning"),
    [({"rank": 8}, "Raise the rank"), ({"control": pm.Control(max_rank=8)}, "cap on cost")],
)
def test_a_rank_that_leaves_out_signal_is_flagged(ds, options, warning):
    with pytest.warns(pm.RankWarning, match=warning):
        ds.projmcml.fit("z ~ x1 + x2", seed=1, **options)


@pytest.mark.parametrize("spatial", [POINTS, pm.Lattice("y", "x")])
def test_the_papers_rank_rules(quietly, spatial):
    ds = pm.simulate(shape=(20, 20), seed=1)
    half, most, aic = (quietly(ds, spatial=spatial, rank=rule).diagnostics for rule in (0.5, 0.95, "aic"))
    assert half["rank"] < most["rank"] < 200
    assert half.variance_explained >= 0.5
    assert 0.95 <= most.variance_explained < 0.97
    assert 10 < aic["rank"] <= 133


def test_a_lattices_adjustment_leads_towards_the_unrestricted_fit(quietly):
    ds = pm.simulate(shape=(10, 10), family="gaussian", dispersion=0.1, seed=1)
    options = {"family": "gaussian", "rank": "full", "reml": True, "fixed": {"tau": 2.0, "dispersion": 0.1}}
    restricted, free = (
        quietly(ds, spatial=pm.Lattice("y", "x", restricted=r), **options) for r in (True, False)
    )
    # The two priors differ in that one conditions on the field's part along X, so the match is not exact.
    before, after = (
        abs(restricted.estimates[name] - free.estimates.estimate)[:3] for name in ("estimate", "unrestricted")
    )
    assert (after < before / 2).all()
    assert (after < free.estimates.std_error[:3]).all()


def test_underdispersed_counts_put_the_dispersion_at_its_boundary(ds):
    counts = ds.assign(z=np.round(np.exp(ds.link + 1)))
    with pytest.warns(pm.BoundaryWarning, match="dispersion"):
        fit = counts.projmcml.fit("z ~ x1 + x2", family="negative_binomial", seed=1)
    assert fit.estimates.boundary.sel(parameter="dispersion")
    assert fit.estimates.lower.sel(parameter="dispersion") == 0


def test_predicted_counts_add_up_though_the_rank_leaves_much_out(quietly):
    ds = pm.simulate(2000, nu=0.5, phi=0.05, seed=1)
    fit = quietly(ds, spatial=pm.Matern("x", "y", nu=0.5), rank=100, fixed={"phi": 0.05, "sigma2": 1.0})
    assert fit.diagnostics.variance_explained < 0.7
    assert float(fit.fitted.response.sum() / ds.z.sum()) == pytest.approx(1, abs=0.03)


def test_exceedance_agrees_with_the_interval(ds, fit):
    site = ds.isel(site=[0])
    limits = fit.predict(site, level=0.8)
    cuts = [limits.response_lower.item(), limits.response_upper.item()]
    np.testing.assert_allclose(fit.predict(site, exceeds=cuts).exceedance.squeeze(), [0.9, 0.1])
    assert fit.predict(site, exceeds=cuts[0]).exceedance.dims == ("site",)


def test_the_papers_algorithm_comes_near_the_maximum(quietly):
    ds = pm.simulate(shape=(14, 14), seed=1)
    options = {"spatial": pm.Lattice("y", "x"), "rank": 12}
    paper = quietly(ds, method="park-haran", **options)
    assert paper.diagnostics.sampler == "random walk"
    assert paper.diagnostics.ess >= 20 * 12
    assert distance(quietly(ds, **options), paper) < 0.25


def test_the_papers_algorithm_has_no_error_for_the_range(quietly, ds):
    paper = quietly(ds, "z ~ 0 + x1 + x2", method="park-haran", rank=15)
    assert paper.estimates.std_error.notnull().values.tolist() == [True, True, True, False]
    assert paper.diagnostics.loglik < quietly(ds, "z ~ 0 + x1 + x2", rank=15).diagnostics.loglik + 0.1


@pytest.mark.parametrize(
    ("wanted", "notebook", "shown"),
    [(True, False, True), (False, True, False), (None, False, False), (None, True, True)],
)
def test_progress_goes_to_standard_error_if_asked_or_watched(
    ds, capsys, monkeypatch, wanted, notebook, shown
):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    ds.projmcml.fit("z ~ x1 + x2", seed=1, progress=wanted)
    captured = capsys.readouterr()
    assert ("fitting" in captured.err) == shown
    assert not captured.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": 1.5}, "rank must be"),
        ({"method": "em"}, "method must be"),
        ({"seed": -1}, "seed must be"),
        ({"fixed": {"phl": 1}}, "phi"),
        ({"fixed": {"sigma2": 0}}, "must be positive"),
        ({"start": {"phi": np.nan}}, "finite"),
        ({"control": {"ess": 10}}, "Control"),
        ({"method": "park-haran", "reml": True}, "REML"),
        ({"family": "gaussian", "spatial": pm.Matern("x", "y", nugget=True)}, "same thing"),
    ],
)
def test_bad_arguments(ds, options, message):
    with pytest.raises(pm.DataError, match=message):
        ds.projmcml.fit("z ~ x1", **options)


@pytest.mark.parametrize("options", [{"ess": 0}, {"chains": 1}, {"sampler": "gibbs"}, {"max_draws": 1e3}])
def test_bad_control(options):
    with pytest.raises(pm.DataError, match=next(iter(options))):
        pm.Control(**options)


@pytest.mark.parametrize(
    ("size", "options"),
    [(100, {"rank": 9000}), (1200, {"rank": "full"}), (450, {"spatial": pm.Matern("x", "y", nugget=True)})],
)
def test_past_a_limit_the_refusal_gives_the_memory(size, options):
    with pytest.raises(pm.DataError, match="GB"):
        pm.simulate(shape=(size, size), seed=1).projmcml.fit("z ~ x1", **options)


@pytest.mark.parametrize("spatial", [POINTS, pm.Lattice("y", "x")])
def test_cells_that_were_not_fitted_may_hold_values_that_cannot_be(quietly, spatial):
    ds = pm.simulate(shape=(12, 12), seed=1)
    lake, empty = ds.x1 > 0.9, ds.x1 < 0.1
    cover = xr.where(lake, "water", xr.where(ds.x2 > 0.5, "wood", "grass"))
    ds = ds.assign(cover=cover, people=ds.x1.where(~empty, 0), z=ds.z.where(~lake & ~empty))
    fit = quietly(ds, "z ~ C(cover) + log(people)", spatial=spatial, rank=10)
    assert (fit.fitted.response.isnull() == (lake | empty)).all()
    assert (fit.simulate().isnull() == (lake | empty)).all()
    with pytest.raises(pm.DataError, match="unknown level"):
        fit.predict(ds)


def test_a_coordinate_named_like_an_output_is_refused(ds, fit):
    with pytest.raises(pm.DataError, match="Rename"):
        fit.predict(ds.set_coords("field"))


def test_a_store_is_never_put_in_the_input_nor_claimed_by_a_refused_call(ds, tmp_path):
    ds.to_zarr(tmp_path / "in.zarr", consolidated=False)
    with pytest.raises(pm.DataError, match="would change the input"):
        pm.open_data(tmp_path / "in.zarr").projmcml.fit("z ~ x1", store=tmp_path / "in.zarr" / "run")
    with pytest.raises(pm.DataError, match="no parameter"):
        ds.projmcml.fit("z ~ x1 + x2", fixed={"tau": 1}, store=tmp_path / "run")
    assert ds.projmcml.fit("z ~ x1 + x2", store=tmp_path / "run", seed=1).diagnostics.converged


def test_a_store_of_a_named_smoothness_does_not_answer_the_default_call(ds, tmp_path):
    options = {"formula": "z ~ x1", "method": "laplace", "store": tmp_path / "run"}
    ds.projmcml.fit(spatial=pm.Matern(nu=2.5), **options)
    with pytest.raises(pm.DataError, match="other work"):
        ds.projmcml.fit(**options)


def test_a_store_resumes_once_its_grid_mapping_is_understood(ds, tmp_path, monkeypatch):
    """A store of format 1 did not read the mapping, and its field had ν = 2.5."""
    monkeypatch.setattr("projmcml_xr.execution.checkpoints.FORMAT_VERSION", 1)
    first = ds.projmcml.fit("z ~ x1", spatial=pm.Matern("x", "y", nu=2.5), store=tmp_path / "run", seed=1)
    wkt = 'PROJCS["OSGB",GEOGCS["OSGB"],UNIT["metre",1],AUTHORITY["EPSG","27700"]]'
    mapped = ds.assign_coords(osgb=xr.DataArray(0, attrs={"crs_wkt": wkt}))
    mapped["z"] = mapped.z.assign_attrs(grid_mapping="osgb: x y")
    again = mapped.projmcml.fit("z ~ x1", spatial=POINTS, store=tmp_path / "run")
    np.testing.assert_array_equal(again.estimates.estimate, first.estimates.estimate)
    with pytest.raises(pm.DataError, match="other work"):
        mapped.projmcml.fit("z ~ x1", spatial=pm.Matern("x", "y", nu=0.5), store=tmp_path / "run")
