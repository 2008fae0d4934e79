"""What an earlier release stored opens, whole, in this one.

Each archive holds stored fits of one format version, their training data, and what they gave when written.
Never write an archive again: a change that breaks one needs a new format version and a migration.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import projmcml_xr as pm
from projmcml_xr.labelled.files.storage import FORMAT_VERSION


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("format")
    with zipfile.ZipFile(Path(__file__).with_name(f"version-{request.param}.zip")) as archive:
        archive.extractall(folder)
    return folder


@pytest.mark.parametrize(
    "name", ["exact.nc", "landmarks.nc", "splines.zarr", "full.nc", "lattice.nc", "store"]
)
def test_a_stored_fit_gives_what_it_gave(folder, name):
    fit = pm.open_fit(folder / name, xr.load_dataset(folder / "data.nc"))
    expected = xr.load_dataset(folder / f"expected-{Path(name).stem}.nc")
    xr.testing.assert_allclose(fit.fitted, expected[list(fit.fitted)], rtol=1e-7)
    np.testing.assert_array_equal(fit.estimates.estimate, expected.estimate)
    assert fit.diagnostics.loglik == expected.loglik
    assert fit.draws.delta.sum() == pytest.approx(float(expected.delta_sum))
    assert fit.estimates.formula in fit.summary()


@pytest.mark.filterwarnings("ignore::projmcml_xr.FitWarning")
def test_a_store_is_recognised_and_its_bootstrap_extends(folder):
    fit = xr.load_dataset(folder / "data.nc").projmcml.fit("z~x1", rank=6, store=folder / "store")
    expected = xr.load_dataset(folder / "expected-store.nc")
    np.testing.assert_array_equal(fit.estimates.estimate, expected.estimate)
    np.testing.assert_allclose(
        fit.bootstrap(4, store=folder / "store").replicates[:3], expected.replicates, rtol=1e-12
    )
