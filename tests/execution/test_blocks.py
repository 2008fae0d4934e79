"""Reducing many blocks: few tasks, and one order of combination however many workers there are."""

import pytest
import xarray as xr
from dask.callbacks import Callback

from projmcml_xr.execution import blocks
from projmcml_xr.execution.blocks import Blocks
from projmcml_xr.labelled.tables import table


def bracketed(first, second):
    return f"({first} {second})"


def reduced(source, function, **options):
    """The result, and how many tasks it took."""
    tasks = []
    with Callback(pretask=lambda key, *_: tasks.append(key)):
        return source.reduce(function, **options), len(tasks)


@pytest.mark.parametrize("count", [64, 257, 277, 310])
def test_whole_branches_combine_as_single_blocks_do(count, monkeypatch):
    source, found = Blocks.calling([(int, index) for index in range(count)], "number"), {}
    for workers in (1, 4, 100):
        monkeypatch.setattr(blocks, "workers", lambda workers=workers: workers)
        found[workers] = reduced(source, str, combine=bracketed)
    assert found[1][0] == found[4][0] == found[100][0]
    assert found[1][0].replace("(", "").replace(")", "").split() == [*map(str, range(count))]
    assert found[1][1] < count / 2 < count < found[100][1]


def test_blocks_that_are_held_keep_their_own_tasks(monkeypatch):
    monkeypatch.setattr(blocks, "workers", lambda: 1)
    total, tasks = reduced(Blocks.of(range(300)), int)
    assert total == sum(range(300))
    assert tasks > 300


def test_a_raster_with_coordinates_takes_fewer_tasks_than_blocks(monkeypatch, tmp_path):
    monkeypatch.setattr(blocks, "workers", lambda: 1)
    monkeypatch.setattr(table, "BLOCK_CELLS", 32**2)
    ds = xr.Dataset(coords={"y": range(320), "x": range(320)})
    ds.assign(z=ds.y * ds.x).chunk(32).to_zarr(tmp_path / "raster.zarr", consolidated=False)
    source = table.Table.of(xr.open_zarr(tmp_path / "raster.zarr", consolidated=False), ["z", "x"]).blocks
    total, tasks = reduced(source, lambda cells: cells.columns["z"] @ cells.columns["x"])
    assert total == (ds.y * ds.x**2).sum()
    assert tasks < len(source) / 2
