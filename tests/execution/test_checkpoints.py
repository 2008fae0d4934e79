import json
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from zarr.storage import MemoryStore

from projmcml_xr.errors import DataError
from projmcml_xr.execution.checkpoints import Checkpoints
from projmcml_xr.execution.stores import Place
from projmcml_xr.labelled.files.writing import read_tree, write

IDENTITY = {"data": "abc", "model": "z ~ x", "seed": "1"}
ARRAYS = {
    "draws": np.arange(24.0).reshape(2, 3, 4).T,
    "scalar": np.array(2.5, "f4"),
    "flags": np.array([True, False]),
    "empty": np.zeros((0, 3), int),
    "state/seed": np.array([2**64 - 1], ">u8"),
    "zeros": np.zeros(3),
}


@pytest.fixture(params=["path", "url", "object"])
def store(request, tmp_path):
    return {"path": tmp_path / "work.zarr", "url": f"memory://{tmp_path}/work", "object": MemoryStore()}[
        request.param
    ]


def snapshot(store):
    place = Place.of(store)
    return {key: place.get(key) for key in place.files()}


def test_records_come_back_exactly(store):
    assert Checkpoints.recorded(store) is None
    Checkpoints.open(store, IDENTITY).save("round/1", ARRAYS)
    assert Checkpoints.recorded(store) == IDENTITY
    loaded = pickle.loads(pickle.dumps(Checkpoints.open(store, IDENTITY))).load("round/1")
    assert list(loaded) == list(ARRAYS)
    for key, values in ARRAYS.items():
        np.testing.assert_array_equal(loaded[key], values.astype(values.dtype.name), strict=True)
        assert loaded[key].flags.writeable


def test_names_replacement_and_discarding(store):
    checkpoints = Checkpoints.open(store, IDENTITY)
    for name in ("boot", "boot/1", "boot/10", "..", "zarr.json"):
        checkpoints.save(name, {"old": np.ones(2)})
    files = len(snapshot(store))
    checkpoints.save("boot/1", {"new": np.zeros(1)})
    assert list(checkpoints.load("boot/1")) == ["new"]
    assert len(snapshot(store)) == files
    assert checkpoints.names("boot/") == ["boot/1", "boot/10"]
    for name in ("boot/1", "boot", "never saved"):
        checkpoints.discard(name)
        assert checkpoints.load(name) is None
    assert checkpoints.names() == ["..", "boot/10", "zarr.json"]


def test_other_work_is_refused_and_untouched(store):
    Checkpoints.open(store, IDENTITY).save("a", ARRAYS)
    before = snapshot(store)
    with pytest.raises(DataError, match=r"differs in seed\."):
        Checkpoints.open(store, IDENTITY | {"seed": "2"})
    with pytest.raises(DataError, match="store of checkpoints"):
        write(xr.Dataset({"a": 1}), store, overwrite=True)
    assert snapshot(store) == before


@pytest.mark.parametrize("files", [{"notes.txt": b"mine"}, {".zgroup": b'{"zarr_format": 2}'}])
def test_a_foreign_store_is_refused_and_untouched(store, files):
    Place.of(store).put(files)
    with pytest.raises(DataError, match="not a store of checkpoints"):
        Checkpoints.open(store, IDENTITY)
    assert snapshot(store) == files


def test_a_file_and_a_newer_format_are_refused(tmp_path):
    Checkpoints.open(tmp_path, IDENTITY)
    root = tmp_path / "zarr.json"
    with pytest.raises(DataError, match="not a store of checkpoints"):
        Checkpoints.open(root, IDENTITY)
    document = json.loads(root.read_text())
    document["attributes"]["projmcml_checkpoints"] += 1
    root.write_text(json.dumps(document))
    with pytest.raises(DataError, match="Upgrade"):
        Checkpoints.open(tmp_path, IDENTITY)


@pytest.mark.parametrize("damage", [None, b"short", bytes(8 * 24)])
def test_damage_is_reported(tmp_path, damage):
    checkpoints = Checkpoints.open(tmp_path, IDENTITY)
    checkpoints.save("a", ARRAYS)
    (chunk,) = tmp_path.glob("records/a/*/draws/c*")
    chunk.unlink() if damage is None else chunk.write_bytes(damage)
    with pytest.raises(DataError, match="'a' is damaged"):
        checkpoints.load("a")


def test_an_unfinished_record_is_absent(tmp_path):
    checkpoints = Checkpoints.open(tmp_path, IDENTITY)
    checkpoints.save("a", ARRAYS)
    (tmp_path / "records/a/zarr.json").unlink()
    assert checkpoints.load("a") is None
    assert checkpoints.names() == []


def test_objects_are_refused(tmp_path):
    with pytest.raises(TypeError, match="numbers and booleans"):
        Checkpoints.open(tmp_path, IDENTITY).save("a", {"labels": np.array(["x"], object)})


def test_a_result_lives_beside_the_records(store):
    checkpoints = Checkpoints.open(store, IDENTITY)
    checkpoints.save("round/1", ARRAYS)
    for value in (1.0, 2.0):
        tree = xr.DataTree.from_dict({"estimates": xr.Dataset({"beta": ("parameter", [value])})})
        write(tree, checkpoints.location("fit"), overwrite=True)
        xr.testing.assert_equal(read_tree(checkpoints.location("fit")), tree)
    whole = xr.open_datatree(store, engine="zarr", consolidated=False)
    assert whole["fit/estimates/beta"].item() == 2
    (saved,) = whole["records"].leaves
    for key in ("draws", "scalar", "flags", "empty", "zeros"):
        np.testing.assert_array_equal(saved[key].values, ARRAYS[key])


def test_concurrent_saves_and_loads(tmp_path):
    checkpoints = Checkpoints.open(tmp_path, IDENTITY)

    def work(number):
        for name in (f"own/{number}", "shared"):
            checkpoints.save(name, {"a": np.array(number), "b": np.array(-number)})
        shared = checkpoints.load("shared")
        return checkpoints.load(f"own/{number}")["a"] + shared["a"] + shared["b"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(40))) == list(range(40))


def test_a_killed_process_leaves_a_whole_record(tmp_path):
    script = f"""
import itertools, sys, numpy as np
from projmcml_xr.execution.checkpoints import Checkpoints
checkpoints = Checkpoints.open(sys.argv[1], {IDENTITY})
for step in itertools.count():
    checkpoints.save("state", {{key: np.full(50_000, step) for key in "abcd"}})
    print(flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(0.1)
        process.kill()
    state = Checkpoints.open(tmp_path, IDENTITY).load("state")
    assert np.unique([state[key] for key in "abcd"]).size == 1
