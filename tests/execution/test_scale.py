"""Data in many blocks: streamed, on a cluster, and interrupted."""

import subprocess
import sys
import threading
import time
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream
from threadpoolctl import threadpool_info

import projmcml_xr as pm
from projmcml_xr.execution import blocks, runner
from projmcml_xr.execution.checkpoints import Checkpoints
from projmcml_xr.front import posing, workflow
from projmcml_xr.labelled.tables import table
from projmcml_xr.numerics.likelihood.passes import Passes
from tests.cubes import Iterative, cube, fit_cube

STREAMED = pm.Control(memory=1, ess=100)
MODEL = {"rank": 30, "fixed": {"phi": 0.2}, "control": STREAMED}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Three blocks of cells, of which one has no response at all."""
    path = tmp_path_factory.mktemp("raster") / "counts.zarr"
    ds = pm.simulate(shape=(1500, 400), intercept=-3, seed=1)[["z", "x1", "x2"]]
    ds["z"] = ds.z.where((ds.y < 0.6) & (ds.x1 < 0.3))
    ds.chunk(y=100).to_zarr(path, consolidated=False)
    return path


@pytest.fixture(scope="module")
def raster(path):
    return pm.open_data(path)


@pytest.fixture(scope="module")
def threaded(quietly, raster):
    return quietly(raster, **MODEL)


@pytest.fixture
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        yield client


def assert_same(first, second):
    gap = abs(first.estimates.estimate - second.estimates.estimate) / first.estimates.std_error
    assert gap.max() < 1e-3
    assert float(first.diagnostics.loglik) == pytest.approx(float(second.diagnostics.loglik), abs=1e-3)


def kill_a_worker_during(client, name):
    """Kills a worker's process as soon as it runs a task of this name. The list returned then holds it."""
    scheduler, killed = client.cluster.scheduler, []

    def watch():
        for _ in range(30_000):
            for nanny in client.cluster.workers.values():
                state = scheduler.workers.get(nanny.worker_address)
                if state and any(str(each.key).startswith(name) for each in list(state.processing)):
                    killed.append(nanny.pid)
                    nanny.process.process._process.kill()
                    return
            time.sleep(0.002)

    threading.Thread(target=watch, daemon=True).start()
    return killed


def test_chunks_memory_and_order_change_nothing(quietly, raster, threaded):
    held = {**MODEL, "control": pm.Control(ess=100)}
    assert threaded.diagnostics.projection == "splines"
    assert_same(threaded, quietly(raster.compute().transpose().isel(y=slice(None, None, -1)), **held))


def test_a_cluster_gives_the_same_fit_and_map_though_a_worker_dies(quietly, path, threaded, client):
    killed = kill_a_worker_during(client, "sum_blocks")
    fit = quietly(pm.open_data(path), **{**MODEL, "control": pm.Control(ess=100)})
    assert killed
    assert_same(threaded, fit)
    found = fit.fitted.link.isel(y=slice(3)).values
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(found, threaded.fitted.link.isel(y=slice(3)), atol=1e-4)
    assert {pool["num_threads"] for pools in client.run(threadpool_info).values() for pool in pools} == {1}


def test_a_cluster_gives_the_same_bootstrap_though_a_worker_dies(quietly, client):
    with dask.config.set(scheduler="threads"):
        fit = quietly(pm.simulate(300, intercept=1, seed=1), rank=30)
        expected = fit.bootstrap(30)
    killed = kill_a_worker_during(client, "replicate")
    xr.testing.assert_allclose(fit.bootstrap(30), expected, rtol=1e-9)
    assert killed


@pytest.mark.parametrize("rho", [0.5, 0.8], ids=["slabs at once", "slabs in turn"])
def test_a_cluster_gives_the_same_cube_though_a_worker_dies(client, rho):
    ds, control = cube(side=8, times=4).chunk(t=2), Iterative(ess=8, mc_error=0.6)
    fixed = {"phi": 0.3, "sigma2_time": 0.64, "rho": rho}
    with dask.config.set(scheduler="threads"):
        expected = fit_cube(ds, control, fixed=fixed)
        link = expected.fitted.link.values
    killed = kill_a_worker_during(client, "residual_squares")
    fit = fit_cube(ds, control, fixed=fixed)
    assert killed
    assert fit.diagnostics.solver == "iterative"
    assert_same(expected, fit)
    np.testing.assert_allclose(fit.fitted.link, link, atol=1e-3)


def test_no_worker_holds_a_whole_variable(path, client):
    ds = pm.open_data(path)
    with get_task_stream() as stream:
        assert table.Table.of(ds, ["z", "x1"]).blocks.reduce(len) == ds.z.size
    assert max(each["nbytes"] or 0 for each in stream.data) < ds.z.size


def test_analyses_agree_on_a_cluster_and_outlive_it(quietly, client):
    ds = pm.simulate(300, intercept=1, seed=1).chunk(100)

    def analyses():
        fit = quietly(ds, rank=30)
        return fit, [
            fit.fitted.compute(),
            fit.cross_validate(3).compute(),
            fit.aggregate(ds),
            fit.residuals().compute(),
        ]

    fit, found = analyses()
    with dask.config.set(scheduler="threads"):
        for first, second in zip(found, analyses()[1], strict=True):
            xr.testing.assert_allclose(first, second)
        xr.testing.assert_allclose(fit.fitted, found[0])


def test_memory_does_not_grow_with_the_cells(quietly, monkeypatch, tmp_path):
    monkeypatch.setattr(table, "BLOCK_CELLS", 2**14)  # many blocks from few cells
    peaks = []
    for rows in (256, 768):
        ds = pm.simulate(shape=(rows, 512), intercept=-4, chunks=(32, 512), seed=1)
        ds[["z", "x1", "x2"]].to_zarr(tmp_path / f"{rows}.zarr", consolidated=False)
        ds = pm.open_data(tmp_path / f"{rows}.zarr")
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            fit = quietly(ds, **MODEL)
            assert np.isfinite(fit.fitted.response.sum())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 8 * 512 * 512  # less than one number for each further cell


def test_prediction_reads_nothing_until_asked(path, threaded):
    def refuse(*_, **__):
        raise AssertionError("computed")

    lazy = pm.open_data(path)
    with dask.config.set(scheduler=refuse):
        assert threaded.predict(lazy).response.chunks is not None


def test_a_killed_fit_resumes_to_the_same_answer(quietly, path, threaded, tmp_path, monkeypatch):
    store = tmp_path / "store"
    code = (
        "import sys, projmcml_xr as pm; pm.open_data(sys.argv[1]).projmcml.fit('z ~ x1 + x2', "
        "rank=30, seed=1, spatial=pm.Matern('x', 'y'), fixed={'phi': 0.2}, "
        "control=pm.Control(memory=1, ess=100), store=sys.argv[2])"
    )
    with subprocess.Popen([sys.executable, "-c", code, path, store]) as child:
        while len(list(store.glob("records/journal*/zarr.json"))) < 2:
            assert child.poll() is None
            time.sleep(0.005)
        child.kill()
    with pytest.raises(pm.DataError, match="has not finished"):
        pm.open_fit(store)
    replayed, load = [], Checkpoints.load
    monkeypatch.setattr(Checkpoints, "load", lambda *key: replayed.append(load(*key)) or replayed[-1])
    resumed = quietly(pm.open_data(path), **MODEL, store=store, seed=None)
    assert sum(bool(record) for record in replayed) >= 2
    assert_same(threaded, resumed)
    assert not list(store.glob(f"records/{runner.JOURNAL[:-1]}*/zarr.json"))

    monkeypatch.setattr(Passes, "curvature", None)  # a finished store needs no pass at all
    xr.testing.assert_identical(
        quietly(pm.open_data(path), **MODEL, store=store).estimates, resumed.estimates
    )
    xr.testing.assert_identical(pm.open_fit(store).estimates, resumed.estimates)


def test_a_store_of_other_work_is_refused_and_left_alone(quietly, tmp_path):
    ds, store = pm.simulate(200, seed=1), tmp_path / "store"
    quietly(ds, store=store)
    before = {file: file.read_bytes() for file in store.rglob("*") if file.is_file()}
    others = [
        (ds.assign(z=ds.z + 1), {}, "data"),
        (ds, {"spatial": pm.Matern("x", "y", nu=1.5)}, "model"),
        (ds, {"seed": 2}, "seed"),
    ]
    for data, options, differing in others:
        with pytest.raises(pm.DataError, match=f"differs in {differing}"):
            quietly(data, store=store, **options)
    assert {file: file.read_bytes() for file in store.rglob("*") if file.is_file()} == before


def test_a_refused_call_gives_up_a_new_store_but_never_checkpoints(quietly, tmp_path, monkeypatch):
    ds, store = pm.simulate(100, seed=1), tmp_path / "store"
    with pytest.raises(pm.DataError, match="no parameter"):
        quietly(ds, store=store, fixed={"tau": 1})
    assert Checkpoints.recorded(store) is None

    def refuse(*arguments):
        (checkpoints,) = (each for each in arguments if isinstance(each, Checkpoints))
        if not checkpoints.names():
            checkpoints.save("work", {"done": np.arange(3)})
        raise pm.DataError("Found late.")

    monkeypatch.setattr(workflow, "_estimate", refuse)
    for _ in ("the call that made the checkpoint", "a later call"):
        with pytest.raises(pm.DataError, match="Found late"):
            quietly(ds, store=store)
        kept = Checkpoints.open(store, Checkpoints.recorded(store)).load("work")
        np.testing.assert_array_equal(kept["done"], np.arange(3))


GROUPED = "z ~ x1 + (1|g) + (0 + x2|h)"


@pytest.fixture(scope="module")
def grouped():
    """The levels of g lie in bands, so that most blocks lack most of them."""
    ds, rng = pm.simulate(shape=(48, 40), seed=1), np.random.default_rng(0)
    g, h = np.arange(48) // 4, rng.integers(8, size=(48, 40))
    eta = ds.link.values + rng.normal(0, 0.7, 12)[g, None] + rng.normal(0, 0.7, 8)[h] * ds.x2.values
    extra = {"z": rng.poisson(np.exp(eta)), "h": h, "w": rng.integers(1, 3, size=(48, 40))}
    return (
        ds[["x1", "x2"]].assign({key: (("y", "x"), each) for key, each in extra.items()}).assign(g=("y", g))
    )


def in_many_blocks(monkeypatch):
    for module, name in (
        (table, "SMALL_CELLS"),
        (table, "BLOCK_CELLS"),
        (blocks, "GATHERED_ROWS"),
        (posing, "GATHERED_ROWS"),
    ):
        monkeypatch.setattr(module, name, 500)


@pytest.mark.parametrize("space", ["splines", "lattice", "none"])
def test_groups_out_of_core(quietly, grouped, space, monkeypatch):
    options = {"weights": "w", "method": "laplace"} | {
        "splines": {"rank": 20, "fixed": {"phi": 0.2}},
        "lattice": {"rank": 10, "spatial": pm.Lattice("y", "x")},
        "none": {"spatial": False},
    }[space]
    projection = "splines" if space == "splines" else "auto"
    held = quietly(grouped, GROUPED, control=pm.Control(projection=projection), **options)
    expected, lazy = held.fitted, grouped.chunk(y=12)
    in_many_blocks(monkeypatch)
    with dask.config.set(scheduler="synchronous"):
        fit = quietly(lazy, GROUPED, control=pm.Control(projection=projection, memory=1), **options)
        assert len(fit.fitted.link.chunks[0]) == 4
        assert_same(held, fit)
        xr.testing.assert_allclose(fit.fitted.compute(), expected, rtol=1e-3, atol=1e-3)
        xr.testing.assert_allclose(fit.effect("g"), held.effect("g"), atol=1e-3)


def test_groups_on_a_cluster(quietly, grouped, client, monkeypatch):
    in_many_blocks(monkeypatch)
    lazy = grouped.chunk(y=12)

    def analyses():
        fit = quietly(lazy, GROUPED, spatial=False, weights="w", control=pm.Control(ess=100))
        return fit, [
            fit.fitted.compute(),
            fit.aggregate(lazy, by="g"),
            fit.residuals().compute(),
            fit.effect("x2|h"),
        ]

    with get_task_stream() as stream:
        fit, found = analyses()
    assert any(str(each["key"]).lstrip("('").startswith("sum_blocks") for each in stream.data)
    with dask.config.set(scheduler="synchronous"):
        local, expected = analyses()
    assert_same(local, fit)
    for first, second in zip(found, expected, strict=True):
        xr.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-4)
