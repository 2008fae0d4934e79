"""With no smoothness named, the data chooses the covariance, and the summary says how to state it."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import projmcml_xr as pm
from projmcml_xr.numerics.kernels import MaternKernel

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")


def survey(*parts, nugget=0.0, sites=300, times=1):
    """Counts `z` and measurements `h` under a sum of fields, each a variance, a range and a smoothness."""
    rng = np.random.default_rng(0)
    xy = rng.random((sites, 2))
    covariance = sum(variance * MaternKernel(nu)(cdist(xy, xy) / phi) for variance, phi, nu in parts)
    root = np.linalg.cholesky(covariance + (nugget + 1e-9) * np.eye(sites))
    link = (rng.normal(size=(times, sites)) @ root.T).ravel()
    table = pd.DataFrame(np.tile(xy, (times, 1)), columns=["x", "y"])
    noise, when = 0.1 * rng.normal(size=len(link)), np.repeat(np.arange(times), sites)
    return table.assign(t=when, z=rng.poisson(np.exp(4 + link)), h=link + noise)


def names(fit):
    return list(fit.estimates.parameter.values[1:])


def note(fit):
    return re.search(r"data (chose|asks).*?, pass .*?[)}]\.( |$)", " ".join(fit.summary().split()))[0].strip()


SMOOTH, ROUGH, FINE = (1, 0.3, 2.5), (1, 0.3, 0.5), (0.5, 0.04, 2.5)
CASES = {
    "smooth": (survey(SMOOTH), "asks for no more than ν = 2.5", []),
    "rough": (survey(ROUGH, sites=500), "chose ν = 0.5, which", []),
    "nugget": (survey(SMOOTH, nugget=0.3), "chose ν = 2.5 with a nugget", ["nugget"]),
    "two scales": (survey((2, 0.4, 2.5), (0.1, 0.03, 0.5)), "plus a field", ["sigma2[rough]", "phi[rough]"]),
}


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_covariance_and_the_note_states_it(name):
    table, said, further = CASES[name]
    fit = pm.fit(table, "z ~ 1", seed=1)
    assert said in note(fit)
    assert names(fit) == ["sigma2", "phi", *further]
    stated = pm.fit(table, "z ~ 1", spatial=eval(note(fit).partition("spatial=")[2][:-1]), seed=1)
    assert "The data" not in stated.summary()
    shifts = abs(stated.estimates.estimate.values - fit.estimates.estimate) / fit.estimates.std_error
    assert shifts.max() < 0.3
    if gain := re.search(r"gains ([\d.]+)", note(fit)):
        plain = pm.fit(table, "z ~ 1", spatial=pm.Matern(nu=2.5), seed=1)
        assert float(gain[1]) == pytest.approx(
            float(fit.diagnostics.loglik - plain.diagnostics.loglik), abs=1
        )


def test_a_pilot_chooses_for_many_rows(small_policy):
    table = survey(ROUGH, sites=900)
    fit = pm.fit(table, "h ~ 1", family="gaussian", control=small_policy(), seed=1)
    named = pm.fit(table, "h ~ 1", family="gaussian", spatial=pm.Matern(nu=0.5), seed=1)
    assert fit.diagnostics.aic < named.diagnostics.aic + 2


def test_it_serves_a_changing_field():
    spatial = pm.Matern("x", "y", time=pm.Time("t", "iid", persistent=False))
    fit = pm.fit(survey(ROUGH, sites=100, times=4), "h ~ 1", family="gaussian", spatial=spatial, seed=1)
    assert "chose ν = 0.5" in note(fit)
    assert eval(note(fit).partition("spatial=")[2][:-1]) == pm.Matern("x", "y", nu=0.5, time=spatial.time)


def test_no_field_is_added_to_take_up_what_a_fixed_variance_leaves_out():
    fit = pm.fit(CASES["rough"][0][:120], "h ~ 1", family="gaussian", fixed={"sigma2": 1e-10}, seed=1)
    assert names(fit) == ["sigma2", "phi", "dispersion"]


def test_a_parameter_that_only_the_data_could_add_is_refused_with_the_remedy():
    with pytest.raises(pm.DataError, match="pass the spatial="):
        pm.fit(CASES["nugget"][0], "z ~ 1", fixed={"nugget": 0.3})


def test_a_nugget_can_be_forbidden():
    assert "nugget" not in names(pm.fit(CASES["nugget"][0], "z ~ 1", spatial=pm.Matern(nugget=False), seed=1))


@pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning")
@pytest.mark.parametrize(
    "options", [{"rank": 30}, {"fixed": {"phi": 0.2}}, {"control": pm.Control(projection="splines")}]
)
def test_a_user_who_chooses_a_rank_or_a_range_gets_the_plain_model(options):
    fit = pm.fit(CASES["rough"][0][:120], "h ~ 1", family="gaussian", seed=1, **options)
    assert "ν = 2.5" in fit.diagnostics.spatial
    assert "The data" not in fit.summary()


def test_each_part_of_a_hurdle_chooses_and_is_stored(tmp_path):
    table = CASES["rough"][0]
    table = table.assign(catch=np.exp(table.h) * (np.random.default_rng(1).random(len(table)) < 0.7))
    fit = pm.fit(table, "catch ~ 1", family="hurdle_gamma", seed=1)
    assert "ν = 0.5" in fit.parts["positive"].diagnostics.spatial
    assert "ν = 2.5" in fit.parts["presence"].diagnostics.spatial
    assert "The parts chose different covariances" in fit.summary()
    fit.to_netcdf(tmp_path / "fit.nc")
    assert pm.open_fit(tmp_path / "fit.nc").predict(table[:9]).identical(fit.predict(table[:9]))


def test_a_field_that_decides_the_responses_converges_with_its_scale_at_a_boundary():
    table = survey((1, 0.3, 0.5), sites=600)
    table = table.assign(mask=np.log(table.z + 0.5) - 4 + table.h > 2 * table.h.median())
    with pytest.warns(pm.BoundaryWarning, match="decide the responses"):
        fit = pm.fit(table[:500], "mask ~ 1", family="binomial", spatial=pm.Matern(nu=0.5), seed=1)
    assert fit.diagnostics.converged
    held_out = table[500:]
    error = np.mean((fit.predict(held_out).response.values - held_out["mask"]) ** 2)
    assert error < held_out["mask"].var() / 1.5
