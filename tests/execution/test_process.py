"""Importing the package, and fitting, leave the user's process as it was."""

import ctypes
import platform
import subprocess
import sys

import pytest
from distributed import Client

import projmcml_xr as pm
from projmcml_xr.execution.allocator import reusing_memory

only_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="No other allocator is changed.")

SCRIPT = """
import ctypes, os, sys, warnings
import dask, dask.array, distributed, numpy as np, scipy.stats, threadpoolctl, xarray as xr, zarr

def state():
    return {
        "environment": dict(os.environ),
        "options": (repr(dask.config.config), repr(zarr.config.config), dict(xr.get_options()), np.geterr()),
        "warnings": list(warnings.filters),
        "random": np.random.get_state()[1].tolist(),
        "threads": sorted(pool["num_threads"] for pool in threadpoolctl.threadpool_info()),
    }

def check(step):
    assert not (changed := [key for key, each in state().items() if each != before[key]]), (step, changed)

def watched(library, name, find=ctypes.CDLL.__getitem__):
    symbols.append(str(name))
    return find(library, name)

threadpoolctl.threadpool_limits(2)
before, symbols = state(), []
ctypes.CDLL.__getitem__ = watched
import projmcml_xr as pm
check("import")
ds = pm.simulate(100, intercept=1, seed=1)
pm.fit(ds, "z ~ x1", fixed={"phi": 0.2}, seed=1).predict(ds.chunk(50)).compute()
check("fit")
# This cluster's worker is the user's own process.
with distributed.Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0"):
    pm.fit(ds.chunk(50), "z ~ x1", spatial=False, control=pm.Control(memory=1), seed=1)
ctypes.pythonapi["Py_IsInitialized"]  # shows that C functions are being watched
assert symbols and not [name for name in symbols if "mall" in name], symbols
assert not {"geopandas", "pyproj", "rasterio", "matplotlib"} & set(sys.modules)
"""


def test_importing_and_fitting_change_no_setting(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")  # as in a cluster's worker
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def maps_large_arrays():
    """Whether glibc gives arrays of 24 MB their own pages, as it does unless its threshold is raised."""

    class Usage(ctypes.Structure):
        _fields_ = (("others", ctypes.c_int * 3), ("mappings", ctypes.c_int), ("rest", ctypes.c_int * 6))

    libc = ctypes.CDLL(None)
    libc.mallinfo.restype, libc.malloc.restype = Usage, ctypes.c_void_p
    before = libc.mallinfo().mappings
    # More than the free memory that a worker may be holding, which would be used first.
    arrays = [libc.malloc(24_000_000) for _ in range(8)]
    added = libc.mallinfo().mappings - before
    for array in arrays:
        libc.free(ctypes.c_void_p(array))
    return added >= len(arrays) // 2


def maps_large_arrays_in_a_task():
    with reusing_memory():
        return maps_large_arrays()


@only_glibc
def test_a_workers_allocator_is_put_back():
    ds = pm.simulate(shape=(20, 20), chunks=10, seed=1)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        pm.fit(ds, "z ~ x1", spatial=False, control=pm.Control(memory=1), seed=1)
        assert client.submit(maps_large_arrays).result()
        assert not client.submit(maps_large_arrays_in_a_task).result()  # so the probe can tell


def page_faults_in_two_rounds():
    """Each holds 200 MB, as a block's temporaries may. An array's small parts would keep the heaps in use."""
    import resource

    libc, faults, arrays = ctypes.CDLL(None), [0, 0], (ctypes.c_void_p * 100)()
    libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    with reusing_memory():
        for turn in range(2):
            before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
            for index in range(len(arrays)):
                arrays[index] = ctypes.memset(libc.malloc(2_000_000), 1, 2_000_000)
            for array in arrays:
                libc.free(array)
            faults[turn] = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before
    return faults


@only_glibc
def test_a_task_reuses_more_memory_than_one_heap_holds():
    with Client(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        first, second = client.submit(page_faults_in_two_rounds).result()
    assert second < first / 10


FORKING = """
import multiprocessing, projmcml_xr as pm

def work(name):
    pm.simulate(shape=(20, 20), chunks=10, seed=1).to_netcdf(f"{name}.nc")
    data = pm.open_data(f"{name}.nc")
    pm.fit(data, "z ~ x1", spatial=False, seed=1, store=f"{name}.zarr")
    fit = pm.open_fit(f"{name}.zarr", data)
    return float(fit.predict(data).link.sum()), fit.bootstrap(4, seed=1).std_error.values.tolist()

expected = work("parent")
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(work, ["child"]).get(120) == expected
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
def test_a_forked_process_works_after_its_parent_has(tmp_path):
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
