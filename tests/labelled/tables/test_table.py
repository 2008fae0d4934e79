"""Broadcasting, blocks and the way back to a labelled array."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.tables.table import Table
from projmcml_xr.labelled.tables.tiling import in_memory, tile_shape

NAMES = ["z", "a", "x", "y"]


def raster(ny=300, nx=410):
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {"z": (("y", "x"), rng.random((ny, nx))), "a": (("x", "y"), rng.random((nx, ny)))},
        coords={"y": np.linspace(9, 1, ny), "x": np.arange(nx) * 2.0},
    )


def total(cells, shift=0.0):
    return np.array([sum(cells.columns.values()) + shift, cells.position])


def assert_reads(table, ds):
    blocks = table.blocks.collect()
    order = np.argsort(np.concatenate([block.position for block in blocks]))
    for name in NAMES:
        expected = ds[name].broadcast_like(ds.z).transpose(*ds.z.dims).values.ravel()
        np.testing.assert_array_equal(np.concatenate([b.columns[name] for b in blocks])[order], expected)


@pytest.mark.parametrize("chunks", [None, -1, {"y": 7, "x": 90}, {"y": (1, 250, 49)}])
def test_blocks_hold_every_cell_whatever_the_chunks(chunks):
    ds = raster()
    chunked = ds if chunks is None else ds.chunk(chunks).assign(a=ds.a.chunk(x=55))
    table = Table.of(chunked, NAMES, like=["z"], block_cells=20_000)
    assert (table.dims, table.shape, table.lazy) == (("y", "x"), (300, 410), chunks is not None)
    assert 4 <= len(table.blocks) <= 16
    assert_reads(table, ds)


def test_a_small_table_is_one_loaded_block_but_assembles_lazily():
    ds = raster(20, 30)
    table = Table.of(ds.chunk(x=4), NAMES)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        result = table.assemble(total, 1.0, count=2)
    assert result.chunks == ((2,), (20,), (30,))
    assert table.blocks.local
    np.testing.assert_allclose(result[0], ds.z + ds.a + ds.x + ds.y + 1)


@pytest.mark.parametrize(
    ("shape", "grain", "expected"),
    [
        ((10_000, 10_000), (1, 1), (26, 10_000)),
        ((4096, 4096), (512, 512), (512, 512)),
        ((4096, 4096), (16, 16), (64, 4096)),
        ((4000, 4000), (1000, 1000), (500, 500)),
        ((10**6,), (10**6,), (250_000,)),
    ],
)
def test_tiles_follow_the_stored_chunks(shape, grain, expected):
    assert tile_shape(shape, grain, 2**18) == expected


def test_dimensions():
    ds = raster(3, 4).drop_vars("x").assign(band=(("one", "x"), [[1, 2, 3, 4]]), stack=("time", [1, 2]))
    table = Table.of(ds, ["band", "x"], like=["z"])
    (cells,) = table.blocks.items
    assert table.dims == ("y", "x")
    assert cells.columns["x"].tolist() == [0, 1, 2, 3] * 3
    assert cells.columns["band"].tolist() == [1, 2, 3, 4] * 3
    assert Table.of(ds, ["stack", "y", "a"]).dims == ("x", "y", "time")
    with pytest.raises(DataError, match="'stack' has the dimension 'time', of size 2"):
        Table.of(ds, ["stack"], like=["z"])


@pytest.mark.parametrize("selection", [{"x": 0, "y": 0}, {"x": slice(0)}])
@pytest.mark.parametrize("lazy", [False, True])
def test_one_cell_or_none(selection, lazy):
    ds = raster(3, 4).isel(selection)
    result = Table.of(ds.chunk() if lazy else ds, NAMES).assemble(total, count=2)
    np.testing.assert_allclose(result[0], ds.z + ds.a + ds.x + ds.y)


@pytest.mark.parametrize("chunks", [None, {}, -1, 9])
@pytest.mark.parametrize("stored", [None, (10, 10), (300, 410)])
def test_netcdf_streams_and_is_masked(tmp_path, chunks, stored):
    ds = raster()
    ds.z[5, 7] = -1
    ds.z.attrs["nodata"] = -1
    ds.to_netcdf(tmp_path / "in.nc", encoding={"z": {"chunksizes": stored}})
    with xr.open_dataset(tmp_path / "in.nc") as opened:
        opened = opened if chunks is None else opened.chunk(chunks)
        table = Table.of(opened, NAMES, block_cells=20_000)
        assert table.lazy
        assert_reads(table, ds.assign(z=ds.z.where(ds.z >= 0)))
        assert not opened.z.variable._in_memory


def test_tiny_chunks_of_a_store_cost_no_tasks(tmp_path):
    ds = raster()
    ds.to_netcdf(tmp_path / "in.nc")
    with xr.open_dataset(tmp_path / "in.nc", chunks=5) as opened:
        table = Table.of(opened, NAMES)
        assert len(table.blocks.items[0].dask) < 10
        assert_reads(table, ds)


@pytest.mark.parametrize("chunks", [None, {}])
def test_results_keep_coordinates_and_write_to_zarr(tmp_path, chunks):
    ds = raster().assign(crs=((), 0, {"crs_wkt": "local"}))
    ds = ds.assign_coords(height=ds.z * 2)
    ds.z.attrs["grid_mapping"] = "crs"
    encoding = {
        "z": {"chunks": (70, 50), "dtype": "int16", "scale_factor": 1e-4, "_FillValue": -1},
        "height": {"chunks": (33, 400)},
    }
    ds.to_zarr(tmp_path / "in.zarr", encoding=encoding, consolidated=False)
    opened = xr.open_zarr(tmp_path / "in.zarr", chunks=chunks, consolidated=False)
    table = Table.of(opened, NAMES, block_cells=20_000)
    table.assemble(total, count=2).to_dataset(name="out").to_zarr(tmp_path / "out.zarr", consolidated=False)
    out = xr.open_zarr(tmp_path / "out.zarr", consolidated=False).out
    assert table.grid_mapping == "crs"
    assert out.crs.attrs == {"crs_wkt": "local"}
    assert out.encoding["dtype"] == np.float64
    assert opened.height.encoding["chunks"] == (33, 400)
    np.testing.assert_array_equal(out.height, ds.height)
    np.testing.assert_allclose(out[0], opened.z + ds.a + ds.x + ds.y)


def test_input_in_memory_assembles_in_memory():
    ds = raster()
    result = Table.of(ds, NAMES, block_cells=3000).assemble(total, count=2)
    assert isinstance(result.data, np.ndarray)
    assert result.dtype == np.float64
    np.testing.assert_array_equal(result[1].values.ravel(), np.arange(ds.z.size))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stacked_index_survives(lazy):
    ds = raster(3, 4).stack(cell=["y", "x"])
    result = Table.of(ds.chunk() if lazy else ds, NAMES).assemble(total, count=2)
    assert result.indexes["cell"].equals(ds.indexes["cell"])
    assert result.unstack("cell").shape == (2, 3, 4)


def test_extension_types_become_plain_arrays():
    frame = pd.DataFrame({"n": pd.array([1, None], "Int64"), "g": pd.Categorical(["a", None])})
    columns = Table.of(xr.Dataset.from_dataframe(frame), ["n", "g"]).blocks.items[0].columns
    np.testing.assert_array_equal(columns["n"], [1.0, np.nan])
    assert columns["g"].tolist() == ["a", None]


def test_a_pass_runs_in_bounded_memory():
    side = 5000
    ds = xr.Dataset({"z": (("y", "x"), da.ones((side, side), chunks=(1000, 500)))})
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            count = Table.of(ds, ["z", "x", "y"]).blocks.reduce(len)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == side**2
    assert peak < 8 * side**2 / 2


def test_a_cluster_gets_no_large_graph(tmp_path):
    ds = raster(1000, 1000)
    expected = ds.z + ds.a + ds.x + ds.y
    ds.to_netcdf(tmp_path / "in.nc")
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(**options), xr.open_dataset(tmp_path / "in.nc") as opened:
        for source in (ds, ds.chunk(x=300), opened):
            table = Table.of(source, NAMES, block_cells=50_000)
            assert table.blocks.reduce(len) == ds.z.size
        result = table.assemble(lambda cells, big: total(cells, big[0]), np.zeros(2_000_000), count=2)
        np.testing.assert_allclose(result[0], expected)


def test_of_several_grid_mappings_outputs_name_the_one_for_their_axes():
    ds = raster(3, 4).assign_coords(wgs84=0, osgb=0)
    ds.z.attrs["grid_mapping"] = "wgs84: lat lon osgb: x y"
    assert Table.of(ds, NAMES).grid_mapping == "osgb"


@pytest.mark.parametrize("form", ["a.nc", "a.zarr", "classic.nc"])
def test_values_in_a_file_are_told_from_loaded_ones_and_stay_there(tmp_path, form):
    days = np.datetime64("2020-01-01") + np.arange(5)
    saved = raster(4, 5).assign(cover=("x", ["oak"] * 5), day=("x", days), scale=2.0)
    if form == "a.zarr":
        saved.to_zarr(tmp_path / form, zarr_format=2)
    else:
        saved.to_netcdf(tmp_path / form, engine="scipy" if form == "classic.nc" else "netcdf4")
    with xr.open_dataset(tmp_path / form) as ds:
        z = ds.z.assign_attrs(units="m").variable
        assert not any(map(in_memory, [z, z.T, z[1:], z.chunk(), z, ds.day.variable]))
        assert all(map(in_memory, ds.load().variables.values()))
        assert all(map(in_memory, [ds.z.variable.T, ds.z.variable[::2], ds.x.variable.set_dims(ds.sizes)]))


@pytest.mark.parametrize("index", [pd.RangeIndex(70_000), pd.RangeIndex(70_000).astype(str).astype(object)])
def test_a_large_index_counts_as_loaded(index):
    assert not Table.of(xr.Dataset(coords={"row": index}), ["row"]).lazy
