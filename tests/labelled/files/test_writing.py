import errno
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import dask.array
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from zarr.storage import MemoryStore

from projmcml_xr.errors import DataError
from projmcml_xr.execution.stores import Place
from projmcml_xr.labelled.files import writing
from projmcml_xr.labelled.files.opening import open_data
from projmcml_xr.labelled.files.writing import check_target, read_tree, sources, write

FILES = ["out.zarr", "out.nc", "out.csv"]


def result(value=1.0):
    return xr.Dataset({"risk": ("row", np.arange(6) * value)})


def stored(target):
    with open_data(target) as ds:
        return ds.risk.values.tolist()


@pytest.fixture(params=[*FILES, "url", "object"])
def target(request, tmp_path):
    others = {"url": f"memory://{tmp_path}/out", "object": MemoryStore()}
    return others.get(request.param, tmp_path / request.param)


@pytest.fixture
def tree():
    estimates = xr.Dataset(
        {
            "estimate": ("parameter", [1.5, np.nan]),
            "seconds": ((), 3, {"units": "seconds"}),
            "converged": True,
        },
        {"parameter": ["Intercept", "höhe"]},
    )
    draws = xr.Dataset(
        {
            "delta": (("chain", "draw"), np.arange(6, dtype="f4").reshape(3, 2).T),
            "zeros": ("chain", [0, 0]),
            "lazy": ("chain", dask.array.zeros(2, chunks=1)),
            "none": ("nothing", np.zeros(0)),
            "notes": ("nothing", np.zeros(0, object)),
            "label": "text",
            "day": ("chain", np.array(["2020-01-01", "2021-05-05"], "M8[s]")),
        }
    )
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"spec": "{}"}), "estimates": estimates, "a/draws": draws}
    )


def test_replacement_only_on_request(target):
    write(result(), target)
    for refuse in (lambda: write(result(2), target), lambda: check_target(target, False, ())):
        with pytest.raises(DataError, match="overwrite=True"):
            refuse()
    assert stored(target) == [0, 1, 2, 3, 4, 5]
    write(result(2).chunk(row=(1, 3, 2)), target, overwrite=True)
    assert stored(target) == [0, 2, 4, 6, 8, 10]


def test_a_failing_task_leaves_the_old_result_and_no_litter(target, tmp_path):
    def fail(block):
        if block[0] == 2:
            raise RuntimeError("task failed")
        return block

    write(result(), target)
    before = sorted(tmp_path.rglob("*")), sorted(Place.of(target).files())
    failing = xr.Dataset({"risk": ("row", dask.array.arange(60, chunks=1).map_blocks(fail, dtype=int))})
    with pytest.raises(RuntimeError, match="task failed"):
        write(failing, target, overwrite=True)
    assert stored(target) == [0, 1, 2, 3, 4, 5]
    assert (sorted(tmp_path.rglob("*")), sorted(Place.of(target).files())) == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
def test_a_full_disk_and_a_killed_process_leave_the_old_results(tmp_path):
    script = """
import os, resource, signal, sys, numpy as np, xarray as xr
from projmcml_xr.labelled.files.writing import write
large = xr.Dataset({"risk": ("row", np.random.default_rng(0).random(100_000))})
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for target in sys.argv[1:]:
    try:
        write(large.chunk(1000) if target.endswith(".nc") else large, target, overwrite=True)
    except OSError as error:
        print(error, flush=True)
kill = lambda block: os.kill(os.getpid(), signal.SIGKILL)
fatal = large.risk.chunk().data.map_blocks(kill, meta=np.zeros(0))
write(large.copy(data={"risk": fatal}), sys.argv[1], overwrite=True)
"""
    targets = [tmp_path / name for name in FILES]
    for target in targets:
        write(result(), target)
    run = subprocess.run([sys.executable, "-c", script, *targets], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (-9, "")
    for target, message in zip(targets, run.stdout.splitlines(), strict=True):
        assert f"Could not write {target}" in message
        assert stored(target) == [0, 1, 2, 3, 4, 5]
    (partial,) = tmp_path.glob(".projmcml-partial-*")
    with pytest.raises(DataError, match="no zarr store"):
        open_data(partial)


def test_a_failed_rename_is_undone(tmp_path, monkeypatch):
    target, rename = tmp_path / "out.zarr", os.rename
    write(result(), target)
    write(result(2), target, overwrite=True)

    def refuse_new(path, destination):
        if path.name == "new":
            raise OSError(errno.EACCES, "Permission denied")
        rename(path, destination)

    monkeypatch.setattr(type(target), "rename", refuse_new)
    with pytest.raises(PermissionError, match="Could not write"):
        write(result(3), target, overwrite=True)
    assert stored(target)[1] == 2


def test_an_interrupted_copy_is_unreadable_and_can_be_repeated():
    class Failing(MemoryStore):
        broken = False

        async def set(self, key, value, byte_range=None):
            if self.broken and key == "risk/c/0":
                raise OSError(errno.ENOSPC, "No space left on device")
            await super().set(key, value)

    store = Failing()
    write(result(), store)
    store.broken = True
    with pytest.raises(OSError, match="No space left"):
        write(result(2), store, overwrite=True)
    with pytest.raises(DataError, match="no complete zarr store"):
        read_tree(store)
    store.broken = False
    write(result(3), store, overwrite=True)
    assert stored(store)[1] == 3
    assert sorted(Place.of(store).children()) == ["risk", "zarr.json"]


def test_inputs_are_never_touched(tmp_path):
    source = tmp_path / "data" / "in.zarr"
    write(result(), source)
    (tmp_path / "link.zarr").symlink_to(source)
    inputs = sources(xr.open_zarr(source))
    for target in (source, source / "out.nc", source.parent, tmp_path / "link.zarr", f"file://{source}/"):
        with pytest.raises(DataError, match="would change the input"):
            write(result(2), target, overwrite=True, inputs=inputs)
    write(result(2), source.with_name("in.zarr2"), format="zarr", inputs=inputs)
    assert stored(source)[1] == 1


@pytest.mark.parametrize("name", FILES)
def test_what_others_wrote_is_never_replaced(tmp_path, name):
    ds, path = result(), tmp_path / name
    savers = (lambda path: ds.to_zarr(path, zarr_format=2), ds.to_netcdf, ds.to_dataframe().to_csv)
    savers[FILES.index(name)](path)
    with pytest.raises(DataError, match="did not write it"):
        write(result(2), path, overwrite=True)
    assert stored(path)[1] == 1


@pytest.mark.parametrize("key", ["notes.txt", "risk/notes.txt", "risk/c/notes.txt", "mine/zarr.json"])
def test_files_added_to_our_store_protect_it(tmp_path, key):
    write(result(), tmp_path / "out.zarr")
    Place.of(tmp_path / "out.zarr").put({key: b"{}"})
    with pytest.raises(DataError, match="which projmcml did not write"):
        write(result(), tmp_path / "out.zarr", overwrite=True)


def test_additions_to_our_files_protect_them(tmp_path):
    for name in FILES[1:]:
        write(result(), tmp_path / name)
    with netCDF4.Dataset(tmp_path / "out.nc", "a") as file:
        file.createVariable("mine", "f8")
    with (tmp_path / "out.csv").open("a") as file:
        file.write("6,6.0\n")
    for name in FILES[1:]:
        with pytest.raises(DataError, match="will not be replaced"):
            write(result(), tmp_path / name, overwrite=True)


def test_unusable_targets(tmp_path, tree):
    (tmp_path / "file").touch()
    for target, message in [
        (tmp_path / "map.xlsx", "which format"),
        (tmp_path / "fit.csv", "does not fit a CSV"),
        (tmp_path / "file" / "fit.nc", "not a directory"),
        ("memory://fit.nc", "Only zarr"),
    ]:
        with pytest.raises(DataError, match=message):
            write(tree, target)


@pytest.mark.parametrize("name", FILES[:2])
def test_a_tree_comes_back_through_either_reader(tmp_path, tree, name):
    write(tree, tmp_path / name)
    assert list(tree.attrs) == ["spec"]
    loaded = read_tree(tmp_path / name)
    assert set(loaded.attrs) == {"spec", "projmcml_version"}
    xr.testing.assert_equal(loaded, tree)
    with xr.open_datatree(tmp_path / name) as plain:
        xr.testing.assert_equal(plain["a"], tree["a"])
    write(loaded, tmp_path / name, overwrite=True)
    xr.testing.assert_equal(read_tree(tmp_path / name), tree)


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ("a/draws/delta/c/0/0", "delta' does not match its checksum"),
        ("a/draws/lazy/c/1", "lazy' has 1 of its 2 chunks"),
        ("estimates/parameter/c/0", "damaged"),
        ("estimates/estimate", "estimate' is missing"),
        ("estimates", "'/estimates' is missing"),
        ("zarr.json", "never finished"),
    ],
)
def test_a_loss_from_a_store_is_reported(tmp_path, tree, lost, message):
    write(tree, tmp_path / "fit.zarr")
    path = tmp_path / "fit.zarr" / lost
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.raises(DataError, match=message):
        read_tree(tmp_path / "fit.zarr")


@pytest.mark.parametrize("cut", ["fit.nc", "fit.zarr/a/draws/delta/c/0/0", "fit.zarr/zarr.json"])
def test_a_truncated_result_is_reported(tmp_path, tree, cut):
    target = tmp_path / cut.split("/")[0]
    write(tree, target)
    os.truncate(tmp_path / cut, (tmp_path / cut).stat().st_size // 2)
    with pytest.raises(DataError, match="damaged"):
        read_tree(target)


@pytest.mark.parametrize("name", FILES[:2])
def test_only_what_cf_needs_is_inherited(tmp_path, name):
    pytest.importorskip("rioxarray")
    coords = {"time": pd.date_range("2020", periods=1), "y": [1.0, 0.0], "x": [0.0, 1.0]}
    ds = xr.Dataset({"risk": (("time", "y", "x"), [[[0.123, 1e6], [np.nan, 0]]])}, coords).rio.write_crs(
        32633
    )
    ds.risk.encoding |= {"dtype": "int16", "scale_factor": 10, "_FillValue": 0, "chunks": (1, 1, 7)}
    ds.time.encoding["units"] = "hours since 2000-01-01"
    ds.x.attrs |= {"regular": True, "note": None, "history": {"by": "me"}}
    write(ds.chunk(x=1), tmp_path / name)
    with xr.open_dataset(tmp_path / name) as back:
        xr.testing.assert_equal(back, ds)
        assert back.risk.rio.crs.to_epsg() == 32633
        assert back.time.encoding["units"].startswith("hours since 2000-01-01")


def test_csv_has_a_row_for_each_cell_and_every_digit(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "CSV_ROWS_AT_ONCE", 3)
    values = np.random.default_rng(0).normal(size=(3, 4))
    coords = {"y": [0.5, 1.5, 2.5], "code": ("x", ["01", "02", "03", "04"]), "spatial_ref": 0}
    write(xr.Dataset({"risk": (("y", "x"), values)}, coords).chunk(y=2), tmp_path / "map.csv")
    table = open_data(tmp_path / "map.csv")
    assert set(table) == {"y", "x", "risk", "code"}
    np.testing.assert_array_equal(table.risk, values.ravel())
    assert table.x.values.tolist() == [0, 1, 2, 3] * 3
    assert table.code.values.tolist() == ["01", "02", "03", "04"] * 3


@pytest.mark.parametrize("name", FILES)
def test_each_block_is_computed_once(tmp_path, name):
    calls = []
    shared = dask.array.arange(6, chunks=2).map_blocks(
        lambda block: calls.append(1) or block, meta=np.zeros(0, int)
    )
    write(xr.Dataset({"risk": ("row", shared + 1), "high": ("row", shared > 2)}), tmp_path / name)
    assert len(calls) == 3
    with open_data(tmp_path / name) as ds:
        assert ds.high.values.tolist() == [False] * 3 + [True] * 3


def test_on_a_cluster(tmp_path):
    result().to_netcdf(tmp_path / "in.nc")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(**options), open_data(tmp_path / "in.nc") as ds:
        doubled = ds.chunk(row=2) * 2
        for name in FILES:
            write(doubled, tmp_path / name)
            assert stored(tmp_path / name) == [0, 2, 4, 6, 8, 10]
        with pytest.raises(OSError, match="Every worker"):
            write(doubled, MemoryStore())


def test_a_kill_between_the_two_renames_loses_nothing(tmp_path):
    script = """
import os, pathlib, sys, xarray as xr
from projmcml_xr.labelled.files.writing import write
rename = pathlib.Path.rename
pathlib.Path.rename = lambda path, to: os._exit(9) if path.name == "new" else rename(path, to)
write(xr.Dataset({"risk": ("row", [7.0])}), sys.argv[1], overwrite=True)
"""
    target = tmp_path / "out[1].zarr"
    write(result(), target)
    assert subprocess.run([sys.executable, "-c", script, target]).returncode == 9
    with pytest.raises(DataError, match="was being replaced") as caught:
        open_data(target)
    os.rename(re.search("Move (.*) back", str(caught.value))[1], target)
    assert stored(target) == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("name", FILES)
def test_other_threads_see_no_change_to_dasks_settings(tmp_path, monkeypatch, name):
    monkeypatch.setattr(dask.config, "set", lambda *_, **__: pytest.fail("a setting was changed"))
    write(result().chunk(row=2), tmp_path / name)
    assert stored(tmp_path / name) == [0, 1, 2, 3, 4, 5]


AWKWARD = [
    "a:b",
    "a_b",
    "kg/ha",
    "(1|g)",
    "why?",
    "NUL",
    "aux.1",
    "end.",
    "end ",
    ".zattrs",
    "zarr.json",
    "Risk",
]


@pytest.mark.parametrize("name", [*FILES, "url"])
def test_any_name_is_stored_legally_and_comes_back(tmp_path, name):
    values = {each: ("g:h", [number, 0.5]) for number, each in enumerate([*AWKWARD, "risk"])}
    ds = xr.Dataset(values, {"g:h": [3, 4]})
    target = f"memory://{tmp_path}/out" if name == "url" else tmp_path / name
    write(ds.chunk(), target)
    with open_data(target) as back:
        for each in ds.variables:
            if name != "out.csv" or each != "end ":  # a table's cells are trimmed
                np.testing.assert_array_equal(back[each], ds[each])
    if name in ("out.zarr", "url"):
        folders = Place.of(target).children()
        assert len({each.lower() for each in folders}) == len(folders)
        for each in folders:
            assert not PureWindowsPath(each).is_reserved()
            assert not set(each) & set('<>:"|?*')
            assert not each.endswith((".", " "))
    if name != "out.csv":
        tree = xr.DataTree.from_dict({"part": ds.drop_vars("kg/ha")})
        write(tree, target, overwrite=True)
        xr.testing.assert_identical(read_tree(target)["part"], tree["part"])


@pytest.mark.parametrize(
    "spell",
    [Path.as_uri, "local://{}".format, "file://{}".format, "file:{}".format, "file://localhost{}".format],
)
@pytest.mark.parametrize("name", FILES)
def test_a_local_url_names_its_file(tmp_path, spell, name):
    path = tmp_path / "Åland #2" / name
    write(result(), spell(path))
    assert stored(path) == stored(spell(path)) == [0, 1, 2, 3, 4, 5]
    with pytest.raises(DataError, match="would change the input"):
        write(result(), spell(path), overwrite=True, inputs=[path])


@pytest.mark.parametrize("name", FILES[:2])
def test_lazy_times_and_durations_come_back(tmp_path, name):
    lags = np.array([36, 1, "NaT"], "m8[h]").astype("m8[s]")
    ds = xr.Dataset({"lag": ("row", lags), "day": ("row", np.datetime64("2020-03-01") + lags)})
    write(ds.chunk(row=2), tmp_path / name)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), ds)


@pytest.mark.parametrize("name", FILES)
def test_dates_with_a_zone_keep_their_instants(name, tmp_path):
    hours = pd.date_range("2021-10-31", periods=6, freq="h", tz="Europe/Lisbon")
    write(result().assign_coords(row=hours), tmp_path / name)
    with open_data(tmp_path / name) as ds:
        assert [pd.Timestamp(str(each)) for each in ds["row"].values] == list(hours.tz_convert("UTC"))
