"""Zip files, mappers and read-only stores."""

import asyncio
import pickle
import shutil

import fsspec
import pytest
import xarray as xr
from fsspec.asyn import AsyncFileSystem
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from projmcml_xr.errors import DataError
from projmcml_xr.execution.checkpoints import Checkpoints
from projmcml_xr.execution.stores import Place
from projmcml_xr.labelled.files.opening import open_data, sources
from projmcml_xr.labelled.files.writing import read_tree, write

DS = xr.Dataset({"a": ("x", [1.0, 2.0])})
TREE = xr.DataTree.from_dict({"group": DS})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def zipped(folder, inside=False):
    root, base = (folder.parent, folder.name) if inside else (folder, ".")
    return shutil.make_archive(str(folder.parent / "archive"), "zip", root, base)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "form",
    [
        lambda folder: zipped(folder),
        lambda folder: zipped(folder, inside=True),
        lambda folder: ZipStore(zipped(folder), mode="r"),
        lambda folder: ZipStore(zipped(folder), mode="w"),
        lambda folder: StorePath(ZipStore(zipped(folder, inside=True)), folder.name),
        lambda folder: fsspec.get_mapper(str(folder)),
        lambda folder: LocalStore(folder, read_only=True),
    ],
)
def test_data_opens_and_can_be_sent_to_workers(form, version, tmp_path):
    DS.to_zarr(tmp_path / "data", zarr_format=version, consolidated=False)
    source = form(tmp_path / "data")
    before = contents(tmp_path)
    ds = open_data(source)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)), DS)
    with pytest.raises(DataError, match="would change the input"):
        write(DS, tmp_path, overwrite=True, inputs=sources(ds))
    assert contents(tmp_path) == before


@pytest.mark.parametrize("form", [lambda name: fsspec.get_mapper(f"memory://{name}"), lambda name: {}])
def test_a_mapper_is_written_and_read(form, tmp_path):
    mapper = form(tmp_path)
    write(TREE, mapper)
    with pytest.raises(DataError, match="already exists"):
        write(TREE, mapper)
    xr.testing.assert_equal(read_tree(mapper), TREE)
    xr.testing.assert_equal(open_data(mapper, group="group"), DS)


@pytest.mark.parametrize(
    "form",
    [
        lambda folder: LocalStore(folder, read_only=True),
        lambda folder: StorePath(LocalStore(folder.parent, read_only=True), folder.name),
        lambda folder: ZipStore(zipped(folder), mode="a"),
        zipped,
    ],
)
def test_a_result_that_can_only_be_read_is_never_written(form, tmp_path):
    write(TREE, tmp_path / "result")
    target = form(tmp_path / "result")
    before, place = contents(tmp_path), Place.of(target)
    for change in (
        lambda: write(DS, target, overwrite=True),
        lambda: write(DS, (place / "new").target),
        lambda: Checkpoints.open((place / "new").target, {}),
        lambda: (place / "group").delete(["zarr.json"]),
        place.clear,
    ):
        with pytest.raises(DataError, match="Cannot write"):
            change()
    xr.testing.assert_equal(read_tree(target), TREE)
    assert contents(tmp_path) == before


def test_other_targets_are_refused_and_nothing_is_created(tmp_path):
    with pytest.raises(DataError, match="read-only"):
        write(DS, MemoryStore(read_only=True))
    with pytest.raises(DataError, match="Write to a directory"):
        write(DS, ZipStore(tmp_path / "new.zip", mode="w"))
    with pytest.raises(DataError, match="not a Dataset"):
        open_data(DS)
    assert not contents(tmp_path)


class Connected(AsyncFileSystem):
    """Files in memory behind a connection, which as in S3 or HTTP serves only the loop that opened it."""

    protocol = "connected"
    loop_used = None

    def _backing(self):
        self.loop_used = self.loop_used or asyncio.get_running_loop()
        assert asyncio.get_running_loop() is self.loop_used
        return fsspec.filesystem("memory")

    async def _cat_file(self, path, start=None, end=None, **_):
        return self._backing().cat_file(path, start, end)

    async def _pipe_file(self, path, value, **_):
        self._backing().pipe_file(path, value)

    async def _rm(self, path, recursive=False, **_):
        self._backing().rm(path, recursive)

    async def _info(self, path, **_):
        return self._backing().info(path)

    async def _ls(self, path, detail=True, **_):
        return self._backing().ls(path, detail)


@pytest.mark.parametrize("form", [str, fsspec.get_mapper, FsspecStore.from_url])
def test_a_remote_store_keeps_each_connection_on_one_loop(form, tmp_path):
    fsspec.register_implementation("connected", Connected, clobber=True)
    target = form(f"connected://{tmp_path}/out")
    write(TREE, target)
    write(TREE, target, overwrite=True)
    xr.testing.assert_equal(read_tree(target), TREE)
    xr.testing.assert_equal(open_data(target, group="group"), DS)


def test_stores_work_beside_a_running_loop(tmp_path):
    async def as_in_a_notebook():
        write(TREE, tmp_path / "out")
        return read_tree(tmp_path / "out")

    xr.testing.assert_equal(asyncio.run(as_in_a_notebook()), TREE)
