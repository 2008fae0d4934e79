"""Cubes on the iterative solver, which a small policy sends data that the sparse solver can fit too."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.numerics.cubes import system
from projmcml_xr.numerics.cubes.system import System
from projmcml_xr.numerics.estimation import cube_maximum
from projmcml_xr.numerics.estimation.cube_chains import Batch
from projmcml_xr.numerics.estimation.cube_trial import Trial
from tests.cubes import Iterative, Sparse, cube, fit_cube

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")

CASES = {
    "gaussian": ({}, {}),
    "nearly constant": ({"rho": 0.99}, {}),
    "counts": ({"family": "poisson"}, {}),
    "presences": ({"family": "binomial", "side": 13, "times": 16}, {}),
    "persistent, with groups": ({"lasting": 0.7}, {"persistent": True, "formula": "z ~ a + (1|g)"}),
    "random walk": ({"rho": 0.95}, {"process": "rw", "nu": 1.5}),
    "areas": ({"family": "poisson"}, {"areas": True}),
}


@functools.cache
def both(name):
    design, model = CASES[name]
    ds = cube(**design)
    return ds, fit_cube(ds, Iterative(ess=128), **model), fit_cube(ds, Sparse(), **model)


@pytest.mark.parametrize("name", CASES)
def test_the_two_solvers_agree(name, at_estimates):
    ds, fit, direct = both(name)
    assert (fit.diagnostics.solver, direct.diagnostics.solver) == ("iterative", "sparse")
    assert fit.diagnostics.converged
    ours, theirs = (each.estimates.where(~direct.estimates.boundary, drop=True) for each in (fit, direct))
    # Each search also stops a few hundredths of a standard error from its maximum.
    allowed = 4 * np.hypot(ours.mc_error, theirs.mc_error.fillna(0)) + 0.05 * theirs.std_error
    assert (abs(ours.estimate - theirs.estimate) < allowed).all()
    # The references allow a standard error 15%, and a variance's moves in proportion to its estimate.
    shift = abs(np.log(abs(ours.estimate / theirs.estimate))).where(theirs.p_value.isnull(), 0)
    assert (abs(np.log(ours.std_error / theirs.std_error)) < 0.15 + shift).all()
    error = np.hypot(fit.diagnostics.loglik_mc_error, direct.diagnostics.loglik_mc_error)
    assert abs(fit.diagnostics.loglik - direct.diagnostics.loglik) < 4 * error + 0.05

    ahead = ds.isel(t=[-1]).assign_coords(t=[ds.t.size + 1])
    for new in (ds, ahead):
        found, wanted = (at_estimates(each).predict(new) for each in (fit, direct))
        assert float((((found.link - wanted.link) / wanted.link_sd) ** 2).mean()) < 0.2**2
        # 128 draws give each standard deviation to 6%.
        assert abs(np.log(found.link_sd / wanted.link_sd).mean()) < 0.06


def test_tied_slabs_give_the_same_fit_in_far_fewer_steps(monkeypatch):
    ds, steps, times = cube(rho=0.99), [], System._times
    monkeypatch.setattr(System, "_times", lambda *given: steps.append(1) or times(*given))
    fixed = {"phi": 0.3, "rho": 0.99, "dispersion": 0.25}
    tied, fewer = fit_cube(ds, Iterative(ess=8, mc_error=0.4), fixed=fixed).estimates, len(steps)
    steps.clear()
    monkeypatch.setattr(system, "are_tied", lambda *_: False)
    cut = fit_cube(ds, Iterative(ess=8, mc_error=0.4), fixed=fixed).estimates
    assert 2 * fewer < len(steps)
    # Both make the same simulations, so only the solves' own errors differ.
    assert (abs(tied.estimate - cut.estimate) / cut.std_error).max() < 0.05


def test_steps_that_swing_across_the_maximum_are_reined_in(monkeypatch):
    """As they do along a ridge, where the average information may be under half of the true one."""
    ds, fit, _ = both("gaussian")
    informed = cube_maximum._informed

    def understated(at, information):
        pull = information[-1]
        return information - 0.7 * np.outer(pull, pull) / pull[-1]

    def aside(start):
        return informed(cube_maximum.settled(start, start.model.moved(start.psi, 0.1 * np.eye(6)[-1])))

    monkeypatch.setattr(cube_maximum, "information_at", understated)
    monkeypatch.setattr(cube_maximum, "_informed", aside)
    found = fit_cube(ds, Iterative(ess=16))
    assert found.diagnostics.converged
    allowed = 4 * np.hypot(found.estimates.mc_error, fit.estimates.mc_error) + 0.05 * fit.estimates.std_error
    assert (abs(found.estimates.estimate - fit.estimates.estimate) < allowed).all()


def test_beta_keeps_what_the_chains_add_to_it_from_round_to_round(monkeypatch):
    """With very many rows they move it by several standard errors, as this tilt of their score does."""
    ds, control = cube(family="poisson", side=7, times=8), Iterative(ess=16, mc_error=0.4, max_iterations=6)
    fixed = {"phi": 0.3, "sigma2_time": 0.64, "rho": 0.6, "Intercept": 0.5}
    plain, run_to = fit_cube(ds, control, fixed=fixed).estimates.sel(parameter="a"), Batch.run_to

    def tilted(batch, sweeps):
        found = run_to(batch, sweeps)
        information = batch._at.expansion.beta_information(batch._at.psi.theta)
        return replace(found, scores=found.scores + 3 * np.sqrt(information[0]))

    monkeypatch.setattr(Batch, "run_to", tilted)
    fit = fit_cube(ds, control, fixed=fixed)
    assert fit.diagnostics.converged
    moved = abs(fit.estimates.estimate.sel(parameter="a") - plain.estimate) / plain.std_error
    assert float(moved) == pytest.approx(3, abs=0.6)


def test_totals_and_residuals_agree_too(at_estimates):
    ds, fit, direct = both("counts")
    found, wanted = (at_estimates(each).aggregate(ds, by="t") for each in (fit, direct))
    assert (abs(found.estimate - wanted.estimate) < 0.3 * wanted.std_error).all()
    assert float((found.std_error / wanted.std_error).mean()) == pytest.approx(1, abs=0.1)
    assert xr.corr(fit.residuals("pearson"), direct.residuals("pearson")) > 0.95


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_a_cube_is_stored_with_its_draws(name, tmp_path):
    ds, fit, _ = both("persistent, with groups")
    (fit.to_netcdf if name.endswith("nc") else fit.to_zarr)(tmp_path / name)
    opened = pm.open_fit(tmp_path / name, ds)
    xr.testing.assert_allclose(opened.fitted, fit.fitted)
    xr.testing.assert_allclose(opened.draws.changing_field, fit.draws.changing_field)
    assert opened.draws.changing_field.chunks is not None


def test_a_lazy_cube_gives_the_same_fit_and_streams_its_map(tmp_path):
    ds, fit, _ = both("gaussian")
    lazy = ds.chunk(t=5, x=3)
    found = fit_cube(lazy, Iterative(ess=128, memory=1e4))
    xr.testing.assert_allclose(found.estimates.estimate, fit.estimates.estimate, rtol=1e-3)
    found.predict(lazy).to_zarr(tmp_path / "filled.zarr", consolidated=False)
    filled = pm.open_data(tmp_path / "filled.zarr")
    np.testing.assert_allclose(filled.link, fit.fitted.link, atol=1e-2)


def test_an_interrupted_fit_resumes_without_its_earlier_solves(tmp_path, monkeypatch):
    ds, solves, solve = cube(family="poisson", side=7, times=8), [], System.solve
    control = Iterative(ess=16, mc_error=0.4)
    monkeypatch.setattr(System, "solve", lambda *given, **named: solves.append(1) or solve(*given, **named))
    whole, needed = fit_cube(ds, control), len(solves)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Trial, "_simulated", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fit_cube(ds, control, store=tmp_path / "work")
    solves.clear()
    resumed = fit_cube(ds, control, store=tmp_path / "work")
    xr.testing.assert_allclose(resumed.estimates, whole.estimates)
    xr.testing.assert_allclose(pm.open_fit(tmp_path / "work", ds).fitted, whole.fitted)
    assert len(solves) < needed


def test_a_long_fit_shows_its_progress(capsys):
    fit_cube(cube(), Iterative(ess=16, mc_error=0.4), progress=True)
    assert "solving" in capsys.readouterr().err


def test_a_cube_past_the_limit_is_refused_with_its_memory(monkeypatch):
    monkeypatch.setattr("projmcml_xr.numerics.cubes.costs.FACTOR_LIMIT", 1e5)
    monkeypatch.setattr(System, "solve", None)
    with pytest.raises(pm.DataError, match=r"at each of 12 times would need about .* GB .* \d+ workers"):
        fit_cube(cube(), Iterative())


def test_a_profile_is_refused():
    with pytest.raises(pm.DataError, match="iterative"):
        both("gaussian")[1].profile("rho")


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
def test_only_the_smoother_of_two_changing_fields_starts_on_a_projection():
    """Two low projections of real temperatures cancel, with thousands of times the data's variance."""

    class FirstRung(Sparse):
        policy = replace(Sparse.policy, most_rungs=1)

    time = pm.Time("t", "ar1", persistent=False)
    fields = {name: pm.Matern("x", "y", nu=nu, time=time) for name, nu in (("fine", 0.5), ("broad", 2.5))}
    fit = pm.fit(
        cube(side=7, times=5), "z ~ a", family="gaussian", spatial=fields, control=FirstRung(), seed=1
    )
    fine, broad = (term.field.size for term in fit._surface.terms)
    assert broad < fine == 49


def test_a_broad_field_is_not_refined_for_scales_that_a_rougher_one_explains():
    """Beside the noise alone, the broad field's fine scales would be well seen."""
    time = pm.Time("t", "ar1", persistent=False)
    fields = {name: pm.Matern("x", "y", nu=nu, time=time) for name, nu in (("fine", 0.5), ("broad", 2.5))}
    fixed = {"sigma2_time[broad]": 0.3, "phi[broad]": 0.6, "phi[fine]": 0.3, "dispersion": 1e-3}
    fixed |= {"rho[broad]": 0.5, "rho[fine]": 0.5}
    sizes = []
    for variance in (1e-6, 3.0):
        options = {"spatial": fields, "fixed": fixed | {"sigma2_time[fine]": variance}, "control": Sparse()}
        fit = pm.fit(cube(times=3), "z ~ a", family="gaussian", seed=1, **options)
        sizes.append(fit._surface.terms[1].field.size)
    assert sizes[1] < sizes[0]
