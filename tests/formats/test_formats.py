"""What an earlier release stored opens, whole, in this one.

Each archive holds stored fits of one format version, their training data, and what they gave when written.
Never write an archive again: a change that breaks one needs a new format version and a migration.
"""

import json
import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.labelled.files.storage import FORMAT_MARK, FORMAT_VERSION, SPECIFICATION_MARK

STORED = {
    "1": ["exact.nc", "landmarks.nc", "splines.zarr", "full.nc", "lattice.nc", "store"],
    "2": ["groups.nc", "nugget.nc", "splines.zarr", "lattice.nc", "plain.nc", "store"],
    "2-fields": ["bym2.nc", "leroux.nc", "shaped.nc"],
    "3": ["neighbours.nc", "grid.nc", "bym2.nc", "tweedie.nc", "hurdle.nc", "store"],
    "3-time": ["changing.nc", "visits.nc", "projected.nc", "areas.nc"],
    "4": ["exact.nc", "changing.nc", "store"],
    "5": ["separated.nc", "walk.nc", "smooth.nc", "store"],
    "6": ["mixed.nc", "summed.nc", "changing.nc", "store"],
    "7": ["cube.nc", "store"],
    "7-joint": ["across.nc", "kinds.nc", "slopes.nc", "totals.nc", "presence.nc"],
    "8": ["changing.nc", "visits.nc", "store"],
}
# The call that made each version's store.
CALLS = {
    1: {"formula": "z~x1", "rank": 6},
    2: {"formula": "z ~ x1 + (1|g)", "rank": 6, "weights": "w"},
    3: {"formula": "z ~ x1", "rank": 6},
    4: {"formula": "z ~ x1", "rank": 6},
    5: {"formula": "z ~ x1", "rank": 6, "weights": "w", "control": pm.Control(ess=400)},
    6: {"formula": "z ~ x1"},
    7: {"formula": "z ~ x1", "rank": 6},
    8: {"formula": "z ~ x1", "rank": 6},
}
VERSIONS = range(1, FORMAT_VERSION + 1)


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    root = tmp_path_factory.mktemp("formats")
    for path in Path(__file__).parent.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            archive.extractall(root / path.stem)
    return root


@pytest.mark.parametrize(("version", "name"), [(each, name) for each in STORED for name in STORED[each]])
def test_a_stored_fit_gives_what_it_gave(archives, version, name):
    folder = archives / f"version-{version}"
    fit = pm.open_fit(folder / name, xr.load_dataset(folder / "data.nc"))
    expected = xr.load_dataset(folder / f"expected-{Path(name).stem}.nc")
    outputs = [name for name in fit.fitted if name != "log_density" or name in expected]  # from version 7
    xr.testing.assert_allclose(fit.fitted[outputs], expected[outputs], rtol=1e-7)
    np.testing.assert_array_equal(fit.estimates.estimate, expected.estimate)
    assert fit.diagnostics.loglik == expected.loglik
    assert fit.draws.delta.sum() == pytest.approx(float(expected.delta_sum))
    assert fit.estimates.formula in fit.summary()
    if "alternative_theta" in expected:
        found = [each.psi.theta for each in fit._surface.alternatives]
        np.testing.assert_array_equal(found, expected.alternative_theta)
        for place, surface in enumerate(fit._surface.alternatives):
            found = replace(fit, _surface=surface).predict(xr.load_dataset(folder / "data.nc"))
            np.testing.assert_allclose(found.link, expected.alternative_link[place], rtol=1e-6)
            np.testing.assert_allclose(found.link_sd, expected.alternative_link_sd[place], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
@pytest.mark.parametrize("version", VERSIONS)
def test_a_store_is_recognised_and_its_bootstrap_extends(archives, version, tmp_path):
    folder = shutil.copytree(archives / f"version-{version}", tmp_path / "copy")
    fit = xr.load_dataset(folder / "data.nc").projmcml.fit(**CALLS[version], store=folder / "store")
    expected = xr.load_dataset(folder / "expected-store.nc")
    np.testing.assert_array_equal(fit.estimates.estimate, expected.estimate)
    np.testing.assert_allclose(
        fit.bootstrap(4, store=folder / "store").replicates[:3], expected.replicates, rtol=1e-12
    )


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")  # the archived fits allow few draws
@pytest.mark.parametrize("name", ["bym2", "leroux"])
def test_a_version_2_field_over_areas_is_saved_and_fitted_again(archives, name, tmp_path):
    folder = archives / "version-2-fields"
    data = xr.load_dataset(folder / "data.nc")
    pm.open_fit(folder / f"{name}.nc").to_netcdf(tmp_path / "again.nc")
    fit, expected = pm.open_fit(tmp_path / "again.nc", data), xr.load_dataset(folder / f"expected-{name}.nc")
    outputs = [name for name in fit.fitted if name != "log_density" or name in expected]  # from version 7
    xr.testing.assert_allclose(fit.fitted[outputs], expected[outputs], rtol=1e-7)
    assert np.isfinite(fit.residuals()).all()
    assert float(fit.profile("x1").loglik.max()) == pytest.approx(float(expected.loglik), abs=0.2)


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
def test_a_stored_walk_is_fitted_again_from_the_variance_of_one_step(archives):
    folder = archives / "version-3-time"
    fit = pm.open_fit(folder / "visits.nc", xr.load_dataset(folder / "data.nc"))
    law = fit._specification.recipe.time.law
    assert law.covariance({}, law.times[0], law.times[0]) == 1
    assert "sigma2" not in fit.bootstrap(2).parameter


def test_every_stored_key_is_documented(archives):
    page = (Path(__file__).parents[2] / "docs" / "format.md").read_text(encoding="utf-8")
    for path in archives.glob("version-[3-9]*/*.nc"):
        if path.name in STORED[path.parent.name.removeprefix("version-")]:
            tree = pm.open_fit(path).to_datatree()
            stored = json.loads(tree.children.get("positive", tree).attrs[SPECIFICATION_MARK])
            model, surface = stored["model"], stored["surface"]
            parts = [
                model,
                model["recipe"],
                *model["recipe"]["fields"],
                *(each["locator"] for each in model["recipe"]["fields"]),
                model["options"],
                surface,
                *surface["terms"],
                *surface["alternatives"],
            ]
            assert {key for part in parts for key in part} <= set(re.findall(r"`(\w+)`", page))


@pytest.fixture(scope="module", params=["nugget", "restricted", "gaussian", "splines", "lattice"])
def migrated(request, archives):
    """A fit of version 1, its data, the rows that it predicted, and what it gave."""
    folder, name = archives / "version-1-analyses", request.param
    data = xr.load_dataset(folder / "data.nc")
    grid = xr.Dataset({"x1": 0.5, "x2": 0.4}, {"x": np.linspace(-0.3, 1.3, 7), "y": np.linspace(0, 1, 5)})
    gave = {kind: xr.load_dataset(folder / f"{kind}-{name}.nc") for kind in ("pred", "agg", "res", "sim")}
    return pm.open_fit(folder / f"{name}.nc", data), data, data if name == "lattice" else grid, gave


@pytest.mark.filterwarnings("ignore::projmcml_xr.ExtrapolationWarning")
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_version_1_fit_gives_the_same_analyses(migrated, saved_again, tmp_path):
    fit, data, new, gave = migrated
    if saved_again:
        fit.to_netcdf(tmp_path / "again.nc")
        assert xr.load_dataset(tmp_path / "again.nc").attrs[FORMAT_MARK] == FORMAT_VERSION
        fit = pm.open_fit(tmp_path / "again.nc", data)
        assert fit.summary() == migrated[0].summary()
    predicted = fit.predict(new).drop_vars("log_density", errors="ignore")
    xr.testing.assert_allclose(predicted, gave["pred"], rtol=1e-7, check_dim_order=False)
    total, drawn = fit.aggregate(new).drop_vars("log_std_error"), ["std_error", "lower", "upper"]
    xr.testing.assert_allclose(total.drop_vars(drawn), gave["agg"].drop_vars(drawn), rtol=1e-6)
    # Landmarks on this grid tie, so the processor's rounding picks the draws, in version 1's own code too.
    # Two sets of draws differ in a 2.5% quantile by 3.8 / √draws standard errors, and in their spread by
    # less.
    noise = 3.8 * float(total.std_error) / np.sqrt(total.draws)
    xr.testing.assert_allclose(total[drawn], gave["agg"][drawn], rtol=0, atol=3 * noise)
    xr.testing.assert_allclose(fit.residuals().to_dataset(), gave["res"], rtol=1e-6)
    xr.testing.assert_allclose(fit.simulate(2).to_dataset(), gave["sim"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
def test_a_version_1_fit_is_fitted_again(migrated):
    fit = migrated[0]
    boot = fit.bootstrap(2)
    assert not boot.failed.any()
    assert (abs(boot.replicates - boot.estimate) < 5 * boot.replicate_std_error).sel(parameter="x1").all()
    profile = fit.profile("dispersion" if fit.estimates.family == "gaussian" else "x1")
    assert profile.lower < profile.estimate < profile.upper
    assert float(profile.loglik.max()) == pytest.approx(float(fit.diagnostics.loglik), abs=0.1)


def test_a_version_1_fit_has_effects_and_tests(migrated):
    fit = migrated[0]
    row, last = fit.estimates.sel(parameter="x1"), fit.effect("x1").isel(x1=-1)
    for name in ("estimate", "std_error", "lower", "upper"):
        assert float(last[name]) == pytest.approx(float(row[name] * last.x1), rel=1e-5)
    test = fit.anova().sel(term="x1")
    assert float(test.statistic) == pytest.approx(float(row.estimate / row.std_error) ** 2)
    assert (test.p_value < 0.05) == (row.p_value < 0.05)
