import gc
import json
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import dask
import pytest
from threadpoolctl import threadpool_limits

import projmcml_xr as pm
from projmcml_xr.numerics.policy import Policy

# These test what is estimated, from many small fits. On dask's threads those would mostly wait for each
# other. All the other tests, and the manual's pages, keep the default scheduler.
SERIAL = ("front/analysis", "front/families", "front/fields", "front/joint", "numerics/estimation")
SERIAL += ("numerics/resolution", "numerics/uncertainty", "test_reference")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would go through all the imported modules again


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    serial = item.path.relative_to(Path(__file__).parent).as_posix().startswith(SERIAL)
    with dask.config.set({"scheduler": "synchronous"} if serial else {}):
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Tests run side by side, and BLAS threads would only wait for each other."""
    with threadpool_limits(1), pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")  # for the processes that tests start
        yield


@pytest.fixture(autouse=True)
def _outside_a_notebook(monkeypatch):
    """Running a notebook imports ipykernel, after which any slow fit would draw on standard error."""
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@pytest.fixture(scope="session")
def quietly():
    """Fits without the warnings that a deliberately small rank or data set would bring."""

    def fit(ds, formula="z ~ x1 + x2", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.RankWarning)
            warnings.simplefilter("ignore", pm.BoundaryWarning)
            return ds.projmcml.fit(formula, **{"spatial": pm.Matern("x", "y", nu=2.5), "seed": 1, **options})

    return fit


@pytest.fixture(scope="session")
def small_policy():
    """Makes a `Control` under which a few hundred rows take the routes of large data."""
    sizes = {"pilot_sites": 150, "patch_sites": 15, "scanned_nodes": 250, "tested_rows": 400}
    sizes |= {"listed_sites": 500, "exact_span_sites": 60, "few_sites": 20, "exact_sites": 40}
    sizes |= {"first_rank": 15, "cheap_rank": 50, "costly_rank": 80, "exact_visits": 60, "few_nodes": 200}

    def control(**changes):
        class Small(pm.Control):
            policy = Policy(**sizes | changes)

        return Small()

    return control


@pytest.fixture(scope="session")
def at_estimates():
    """Makes a fit predict as if θ were known, which is what a closed form gives."""
    return lambda fit: replace(fit, _surface=replace(fit._surface, widening=None))


@pytest.fixture(scope="session")
def data_folder():
    """The reference data, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PROJMCML_DATA", default))
    if not (folder / "reference.json").exists():
        reason = f"No reference data in {folder}. Set PROJMCML_DATA to its folder."
        (pytest.fail if os.environ.get("PROJMCML_REQUIRE_DATA") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def references(data_folder):
    return json.loads((data_folder / "reference.json").read_text())
