"""Rasters and files as they come give the fit of the tidy form, and outputs that other tools can place."""

import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import projmcml_xr as pm

pytestmark = [
    pytest.mark.filterwarnings("ignore::projmcml_xr.RankWarning"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part"),
]


def raster(shape=(12, 15), level=1.0):
    """On a grid of longitudes that straddles Greenwich, with some counts of zero."""
    rng = np.random.default_rng(0)
    north, east = np.linspace(0, 1, shape[0])[:, None], np.linspace(0, 1, shape[1])
    a = rng.integers(1, 100, shape).astype(float)
    field = np.sin(4 * east) + np.cos(4 * north) + 0.4 * np.sin(7 * east) * np.cos(6 * north)
    count = rng.poisson(np.exp(level + a / 100 + field)).astype(float)
    coords = {"lat": 50.1 + 1.1 * north[:, 0], "lon": -0.7 + 1.4 * east}
    return xr.Dataset({"count": (("lat", "lon"), count), "a": (("lat", "lon"), a)}, coords)


def fit(ds, **options):
    return ds.projmcml.fit("count ~ a", **{"rank": 12, "method": "laplace", "seed": 0, **options})


def assert_same(first, second):
    """To a hundredth of a standard error, which is the optimiser's own precision."""
    one, other = first.estimates, second.estimates
    assert np.all(np.abs(one.estimate - other.estimate) < 0.01 * other.std_error)
    assert_allclose(one.std_error, other.std_error, rtol=0.01)
    assert first.diagnostics.n_obs == second.diagnostics.n_obs


@pytest.fixture(scope="module")
def plain():
    return fit(raster())


def curvilinear(ds):
    lat, lon = (each.variable for each in xr.broadcast(ds.lat, ds.lon))
    bare = ds.drop_vars(["lat", "lon"]).assign_coords(nav_lat=lat, nav_lon=lon)
    return bare.rename_dims(lat="j", lon="i")


FORMS = {
    "descending latitude": lambda ds: ds.isel(lat=slice(None, None, -1)),
    "transposed": lambda ds: ds.assign(a=ds.a.T),
    "differing chunks": lambda ds: ds.assign(a=ds.a.chunk(lat=5), count=ds["count"].chunk(lon=4)),
    "one band": lambda ds: ds.assign(a=ds.a.expand_dims(band=[1])),
    "one time": lambda ds: ds.assign(count=ds["count"].expand_dims(time=[np.datetime64("2020-01-01", "ns")])),
    "2-D coordinates": curvilinear,
    "0..360": lambda ds: ds.assign_coords(lon=ds.lon % 360).sortby("lon"),
    "across the date line": lambda ds: ds.assign_coords(lon=(ds.lon + 360) % 360 - 180),
    "float32": lambda ds: ds.assign_coords(lat=ds.lat.astype("f4"), lon=ds.lon.astype("f4")),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_raster_give_one_fit_on_their_own_coordinates(plain, form):
    ds = FORMS[form](raster())
    result = fit(ds)
    assert_same(result, plain)
    assert result.fitted.response.dims == ds["count"].dims
    for name, coordinate in ds["count"].coords.items():
        assert result.fitted[name].dtype == coordinate.dtype
        xr.testing.assert_identical(result.fitted[name].variable, coordinate.variable)
    expected = FORMS[form](plain.fitted.response.to_dataset(name="count").assign(a=raster().a))["count"]
    assert_allclose(result.fitted.response.squeeze(), expected.squeeze(), rtol=2e-3)


def test_the_pole_is_one_site_at_any_longitude():
    ds = raster().assign_coords(lat=np.linspace(79, 90, 12), lon=np.linspace(150, 290, 15))
    result = fit(ds)
    assert_same(result, fit(ds.assign_coords(lon=(ds.lon + 180) % 360 - 180)))
    assert np.ptp(result.fitted.field.sel(lat=90).values) < 1e-9


@pytest.mark.parametrize(
    ("mark", "attrs"), [(-9999, {"nodata": -9999}), (255, {"valid_range": [0, 200]}), (9.96921e36, {})]
)
@pytest.mark.parametrize("name", ["a", "count"])
def test_marked_cells_of_a_file_are_missing(name, mark, attrs, tmp_path):
    ds = raster()
    known = (ds.lat > 50.3) | (ds.lon > 0)
    marked = ds.assign({name: ds[name].where(known, mark).astype("f4").assign_attrs(attrs)})
    marked.to_netcdf(tmp_path / "data.nc", encoding={name: {"_FillValue": None}})
    with xr.open_dataset(tmp_path / "data.nc") as opened:
        result = fit(opened)
        assert (result.fitted.response.notnull() == (known | (name == "count"))).all()
    assert_same(result, fit(ds.where(known)))


def test_zarr_2_keeps_its_zeros_or_names_the_cause(plain, tmp_path):
    ds, path = raster(), tmp_path / "data.zarr"
    assert (ds["count"] == 0).any()
    ds.astype(int).to_zarr(path, zarr_format=2, encoding={"count": {"_FillValue": 0}})
    assert_same(fit(pm.open_data(path)), plain)
    with pytest.raises(pm.DataError, match="fill_value=0"):
        fit(xr.open_zarr(path))


def test_packing_is_not_inherited(plain, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.0123, "_FillValue": -1}
    raster().to_netcdf(
        tmp_path / "data.nc", encoding={"count": packing, "a": {**packing, "scale_factor": 0.5}}
    )
    with pm.open_data(tmp_path / "data.nc") as ds:
        fit(ds).fitted.to_netcdf(tmp_path / "map.nc")
    written = xr.load_dataset(tmp_path / "map.nc")
    assert {each.encoding["dtype"] for each in written.data_vars.values()} == {np.dtype(float)}
    xr.testing.assert_allclose(written, plain.fitted)


def test_tiny_chunks_and_one_chunk_cost_the_same(tmp_path):
    def cost(chunks):
        tasks = []
        tracemalloc.start()
        with dask.callbacks.Callback(pretask=lambda key, *_: tasks.append(key)):
            ds = xr.open_dataset(tmp_path / "data.nc", chunks=chunks)
            result = fit(ds, rank=6, fixed={"phi": 50})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ds.close()
        return result, len(tasks), peak

    raster((260, 260), level=-2).to_netcdf(tmp_path / "data.nc")
    (whole, tasks, peak), (tiny, tiny_tasks, tiny_peak) = cost(-1), cost(5)
    xr.testing.assert_allclose(tiny.estimates, whole.estimates)
    assert tiny_tasks <= 2 * tasks
    assert tiny_peak <= 2 * peak


CSV_FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "a title": lambda text: f"Survey of 2024\n\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\r\n,,,,\r\n").encode(),
    "NA": lambda text: f"{text}50.5,0.1,NA,3,Orléans\n".encode(),
    "code page": lambda text: text.encode("cp1252"),
}


@pytest.mark.parametrize("form", CSV_FORMS)
def test_forms_of_a_csv_file_give_one_fit(plain, form, tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes(
        CSV_FORMS[form](raster().to_dataframe().assign(town="Orléans").to_csv(lineterminator="\n"))
    )
    assert_same(fit(pm.open_data(path, encoding="cp1252" if form == "code page" else None)), plain)


@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")  # within rioxarray
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("method", "engine"), [("to_zarr", "zarr"), ("to_netcdf", "netcdf4")])
def test_a_map_keeps_its_projection_and_transform(method, engine, lazy, tmp_path):
    pytest.importorskip("rioxarray")
    ds = raster().rename(lat="y", lon="x")
    ds = ds.assign_coords(x=4.5e5 + 100.0 * np.arange(15), y=5.2e6 - 100.0 * np.arange(12))
    ds = ds.rio.write_crs(32632).rio.write_coordinate_system().rio.write_transform()
    getattr(fit(ds).predict(ds.chunk(y=5) if lazy else ds), method)(tmp_path / "map")
    with xr.open_dataset(tmp_path / "map", engine=engine, decode_coords="all") as written:
        for output in written.data_vars.values():
            assert output.rio.crs.to_epsg() == 32632
            assert output.rio.transform() == ds.rio.transform()


def test_cell_bounds_are_not_promised_by_a_map_that_lacks_them(plain):
    ds = raster()
    ds = ds.assign_coords(lat_bnds=ds.lat + xr.DataArray([-0.05, 0.05], dims="side"))
    ds.lat.attrs["bounds"] = "lat_bnds"
    assert "bounds" not in plain.predict(ds).lat.attrs
    assert ds.lat.attrs["bounds"] == "lat_bnds"


def test_a_map_plots_itself_with_its_labels(plain):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ds = raster()
    ds.lon.attrs["units"] = "degrees_east"
    mesh = plain.predict(ds).response.plot(ax=figure.subplots())
    assert mesh.axes.get_xlabel() == "lon [degrees_east]"
    assert "count" in mesh.colorbar.ax.get_ylabel()
