"""GIS files in and out, from Python and from the command."""

import pickle
import sys
import zipfile
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow.parquet
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import projmcml_xr as pm
from projmcml_xr.front.command.running import main
from projmcml_xr.labelled.files import writing

pytestmark = pytest.mark.filterwarnings("ignore::projmcml_xr.BoundaryWarning")
FIT = "fit survey.gpkg count~elevation --rasters elevation.tif --method laplace --seed 1 -o fit.nc"


def run(line):
    return main(line.split())


def test_files_give_the_map_of_plain_arrays(files, plain_fit, grid):
    expected = plain_fit.predict(grid)
    assert run(FIT) == run("predict fit.nc elevation.tif --exceeds 2 5 -o map.tif") == 0
    with rasterio.open("map.tif") as found, rasterio.open("elevation.tif") as source:
        assert (found.crs, found.transform) == (source.crs, source.transform)
        assert found.descriptions == (*expected, "exceedance threshold=2.0", "exceedance threshold=5.0")
        assert_allclose(found.read()[:7], expected.to_dataarray(), rtol=1e-9)
    lazy = pm.open_fit("fit.nc").predict(pm.open_data("elevation.tif"))
    assert lazy.link.chunks
    lazy.response.rio.to_raster("python.tif")
    (band,) = pm.open_data("python.tif").values()
    assert_allclose(band, expected.response, rtol=1e-9)
    assert (band.rio.crs.to_epsg(), band.rio.bounds()) == (32633, source.bounds)


@pytest.mark.parametrize("lazy", [True, False])
def test_a_raster_in_another_system_keeps_its_cells(files, survey, lazy):
    fit = pm.fit(survey.to_crs(4326), "count ~ elevation", method="laplace", seed=1)
    raster = pm.open_data("elevation.tif").chunk(x=16) if lazy else pm.open_data("elevation.tif").load()
    cells = raster.elevation.to_series().reset_index()
    east, north = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(cells.x, cells.y)
    found = fit.predict(raster)
    assert (found.link.dims, found.rio.crs.to_epsg(), bool(found.link.chunks)) == (("y", "x"), 32633, lazy)
    assert_array_equal(found.x, raster.x)
    assert_allclose(found.link.values.ravel(), fit.predict(cells.assign(x=east, y=north)).link, atol=1e-8)
    plt.switch_backend("agg")
    assert fit.plot.field(raster).axes[0].get_xlabel() == "x (m)"
    plt.close("all")


def test_bands_are_named_masked_and_unpacked(geotiff):
    stored = np.arange(36, dtype="i2").reshape(3, 3, 4) % 12
    packing = {"scales": (0.5, 1, 2), "offsets": (10, 0, 0), "units": ("K", "", "")}
    geotiff("scene.tif", stored, nodata=7, descriptions=("heat", "", ""), **packing)
    ds = pickle.loads(pickle.dumps(pm.open_data("scene.tif")))
    assert list(ds) == ["heat", "scene_2", "scene_3"]
    assert (ds.heat.units, ds.heat.chunks is not None) == ("K", True)
    valid = np.where(stored[0] == 7, np.nan, stored[0])
    assert_array_equal(ds.to_dataarray(), [10 + valid / 2, valid, 2 * valid])


def test_a_large_raster_is_fitted_from_its_file(geotiff):
    rng = np.random.default_rng(0)
    cover = rng.integers(0, 3, (300, 250))
    bands = np.array([rng.poisson(1 + cover), cover], "u1")
    bands[0, :2] = 255
    geotiff("big.tif", bands, nodata=255, descriptions=("z", "cover"))
    found = pm.fit(pm.open_data("big.tif"), "z ~ 0 + C(cover)", spatial=False)
    means = pd.Series(bands[0, 2:].ravel()).groupby(cover[2:].ravel()).mean()
    assert_allclose(np.exp(found.estimates.estimate), means, rtol=1e-4)
    Path("cut.tif").write_bytes(Path("big.tif").read_bytes()[:-20_000])
    with pytest.raises(pm.DataError, match="truncated or damaged"):
        pm.fit(pm.open_data("cut.tif"), "z ~ cover", spatial=False)


def test_a_rotated_raster_is_refused(geotiff):
    with pytest.raises(pm.DataError, match="rotated"):
        pm.open_data(geotiff("a.tif", np.ones((2, 2)), transform=rasterio.Affine(1, 0.5, 0, 0.5, -1, 0)))


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet"])
def test_vector_formats(survey, fit, tmp_path, name):
    path, coded = tmp_path / name, survey.assign(code="01005")
    (coded.to_parquet if name.endswith("parquet") else coded.to_file)(path)
    ds = pm.open_data(path)
    assert (dict(ds.sizes), ds.code.values[0], ds.rio.crs.to_epsg()) == ({"row": 200}, "01005", 32633)
    assert_allclose(fit.predict(ds).link, fit.fitted.link, atol=1e-8)
    with pytest.raises(pm.DataError, match="takes no decimal"):
        pm.open_data(path, decimal=",")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(pm.DataError, match="truncated or damaged"):
        pm.open_data(path)


def test_a_shapefiles_table_must_be_whole(survey, tmp_path):
    survey.to_file(tmp_path / "a.shp")
    (tmp_path / "a.dbf").write_bytes((tmp_path / "a.dbf").read_bytes()[:-500])
    with pytest.raises(pm.DataError, match=r"a\.dbf is truncated"):
        pm.open_data(tmp_path / "a.shp")


def test_a_zipped_shapefile(survey, tmp_path):
    survey.to_file(tmp_path / "survey.shp")
    parts = {f"data/{path.name}": path.read_bytes() for path in tmp_path.glob("survey.*")}

    def opened(changes):
        with zipfile.ZipFile(tmp_path / "download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in (parts | changes).items():
                archive.writestr(name, content)
        return pm.open_data(tmp_path / "download.zip")

    found = opened({"__MACOSX/data/._survey.shp": b"", "readme.txt": b""})
    xr.testing.assert_identical(found, pm.open_data(tmp_path / "survey.shp"))
    with pytest.raises(pm.DataError, match=r"several shapefiles: data/survey\.shp, roads\.shp"):
        opened({"roads.shp": parts["data/survey.shp"]})
    with pytest.raises(pm.DataError, match="truncated"):
        opened({"data/survey.dbf": parts["data/survey.dbf"][:-100]})


def test_a_directory_of_parquet_files_is_named_as_one(table, tmp_path):
    table.assign(year=2020).to_parquet(tmp_path / "table", partition_cols=["year"])
    with pytest.raises(pm.DataError, match="directory of Parquet files"):
        pm.open_data(tmp_path / "table")


def test_a_binary_column_does_not_stop_a_prediction(files, table, plain_fit):
    plain_fit.to_netcdf("fit.nc")
    table.assign(photo=b"\xffa").to_parquet("new.parquet")
    assert main(["predict", "fit.nc", "new.parquet", "-o", "new.csv"]) == 0
    written = pd.read_csv("new.csv")
    assert set(written.photo) == {r"\xffa"}
    assert_allclose(written.link, plain_fit.fitted.link)


def test_plain_parquet_keeps_a_named_index(table, tmp_path):
    table.set_index("count").to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(
        pm.open_data(tmp_path / "a.parquet").to_pandas()[list(table)], table, check_names=False
    )


def test_layers_must_be_chosen(files, counties):
    counties.to_file("survey.gpkg", layer="counties")
    with pytest.raises(pm.DataError, match="group= one of: survey, counties"):
        pm.open_data("survey.gpkg")
    assert pm.open_data("survey.gpkg", group="counties").sizes == {"row": 42}


@pytest.mark.parametrize("crs", [32633, 4326])
def test_rasters_are_read_at_points(files, survey, table, grid, crs):
    points = survey.drop(columns="elevation").to_crs(crs).iloc[::-1]
    found = pm.sample_rasters(points, "elevation.tif")
    assert (found.crs, "elevation" in points) == (points.crs, False)
    pd.testing.assert_series_equal(found.elevation, survey.elevation.iloc[::-1])
    flipped = grid.elevation.sortby("y").T.rename("again")
    assert_array_equal(pm.sample_rasters(table, flipped).again, table.elevation)


def test_points_off_a_raster_or_on_its_borders():
    world = xr.DataArray([[1, 2], [3, 4]], {"lat": [10, -10], "lon": [90, 270]}, name="v")
    points = pd.DataFrame({"lon": [-90, 180, 0, 0, np.nan], "lat": [5, 0, 20, 21, 0]})
    with pytest.warns(pm.FitWarning, match="does not cover 1 point"):
        assert_array_equal(pm.sample_rasters(points, world).v, [2, 4, 1, np.nan, np.nan])
    with pytest.raises(pm.DataError, match="No point lies"):
        pm.sample_rasters(points.assign(lat=50), world)


def test_what_cannot_be_sampled(files, survey, counties, grid):
    raster = pm.open_data("elevation.tif")
    assert pm.sample_rasters(raster, raster.elevation.rename("b")).b.chunks
    for data, given, message in [
        (survey, raster, "already a variable 'elevation'"),
        (counties, raster, "polygons"),
        (survey, grid.expand_dims(time=2), "Select one layer"),
        (raster, raster.isel(x=slice(1, None)), "other cells"),
    ]:
        with pytest.raises(pm.DataError, match=message):
            pm.sample_rasters(data, given)


def test_points_and_cells_go_to_a_geopackage(files, survey, fit, grid, monkeypatch):
    monkeypatch.setattr(writing, "CSV_ROWS_AT_ONCE", 500)
    fit.to_netcdf("fit.nc")
    new = survey.to_crs(4326).assign(X=1, fid="a")
    new.to_parquet("new.parquet")
    assert (
        run("predict fit.nc new.parquet -o points.gpkg")
        == run("predict fit.nc elevation.tif -o cells.gpkg")
        == 0
    )
    points, cells = gpd.read_file("points.gpkg"), gpd.read_file("cells.gpkg")
    assert (points.crs.to_epsg(), cells.crs.to_epsg()) == (4326, 32633)
    assert points.geom_equals_exact(new.geometry, 0).all()
    assert_array_equal(points["count"], survey["count"])
    assert_allclose(points.link, fit.fitted.link, atol=1e-5)
    assert_allclose(cells.link, fit.predict(grid).link.values.ravel())


def test_polygons_go_to_a_geopackage(files, counties):
    counties.to_file("counties.shp")
    assert run("fit counties.shp cases~1 --lattice name --prior bym2 --method laplace -o fit.nc") == 0
    assert (
        run("predict fit.nc counties.shp -o map.gpkg") == run("predict fit.nc counties.shp -o map.csv") == 0
    )
    found = gpd.read_file("map.gpkg")
    assert found.geom_equals(counties.geometry).all()
    assert (found.crs, list(found.name)) == (counties.crs, list(counties.name))
    assert_allclose(found.response, pm.open_fit("fit.nc", counties).fitted.response)


def test_an_upside_down_raster_in_km_is_placed(files, fit, grid):
    fit.to_netcdf("fit.nc")
    km = grid.assign_coords({name: (grid[name] / 1000).assign_attrs(units="km") for name in "xy"})
    km.sortby("y").transpose().to_netcdf("km.nc")
    assert run("predict fit.nc km.nc -o map.tif") == 0
    found = pm.open_data("map.tif")
    xr.testing.assert_allclose(
        found.link.reset_coords(drop=True), fit.predict(grid).link.reset_coords(drop=True)
    )


def test_maps_are_written_by_the_rules_of_other_outputs(files, fit, capsys):
    fit.to_netcdf("fit.nc")
    predict = "predict fit.nc elevation.tif -o "
    assert run(predict + "map.tif") == run(predict + "map.tif --overwrite") == 0
    for line, message in [
        (predict + "map.tif", "already exists"),
        (predict + "survey.gpkg --overwrite", "did not write it"),
        (
            "predict fit.nc survey.gpkg --rasters elevation.tif -o elevation.tif --overwrite",
            "change the input",
        ),
        ("predict fit.nc survey.gpkg --rasters elevation.tif -o points.tif", "Use .gpkg"),
        ("anova fit.nc -o a.gpkg", "no map"),
        ("anova fit.nc --overwrite", "no effect"),
        ("effect fit.nc elevation --decimal ,", "no effect"),
        (FIT.replace("fit.nc", "fit.tif"), "Use .zarr or .nc"),
    ]:
        assert run(line) == 2
        assert message in capsys.readouterr().err


def test_a_missing_extra_is_named(files, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    with pytest.raises(ImportError, match=r"rioxarray.*projmcml-xr\[geo\]"):
        pm.open_data("elevation.tif")
    assert run(FIT) == 2
    assert "projmcml-xr[geo]" in capsys.readouterr().err


@pytest.mark.parametrize("folder", ["wow!", "a;b", "what?#[1] 100%"])
def test_any_character_may_be_in_a_path(files, survey, fit, folder):
    fit.to_netcdf("fit.nc")
    survey.to_file("survey.shp")
    survey.to_file("survey.geojson")
    Path(folder).mkdir()
    for path in [*Path().glob("survey.*"), Path("elevation.tif")]:
        path.rename(Path(folder, folder + path.suffix))
    for suffix in "shp", "gpkg", "geojson":
        assert_array_equal(pm.open_data(f"{folder}/{folder}.{suffix}").x, survey.geometry.x)
    raster = pm.open_data(f"{folder}/{folder}.tif")
    for name in f"{folder}/map{folder}.gpkg", f"{folder}/map{folder}.tif":
        writing.write(raster, name)
        assert_array_equal(np.ravel(pm.open_data(name)[folder]), np.ravel(raster[folder]))


@pytest.mark.parametrize("parts", ["*.shp", "*"])
def test_a_shapefile_behind_links(survey, tmp_path, parts):
    (tmp_path / "store").mkdir()
    survey.to_file(tmp_path / "store/a.shp")
    for number, part in enumerate(list((tmp_path / "store").glob(parts))):
        target = part.rename(part.with_name(f"blob{number}")) if parts == "*" else part
        (tmp_path / f"b{part.suffix}").symlink_to(target)
    assert_array_equal(pm.open_data(tmp_path / "b.shp")["count"], survey["count"])


@pytest.mark.parametrize(("key", "first", "kept"), [("site", 1, True), ("fid", 70, True), ("fid", 1, False)])
def test_a_primary_key(survey, tmp_path, key, first, kept):
    keyed = survey.assign(**{key: first + np.arange(200)})
    keyed.to_file(tmp_path / "a.gpkg", layer_options={"FID": key})
    ds = pm.open_data(tmp_path / "a.gpkg")
    assert (key in ds) == kept
    if kept:
        assert_array_equal(ds[key], keyed[key])


@pytest.mark.parametrize("name", ["new.gpkg", "new.geojson", "new.parquet"])
@pytest.mark.parametrize("output", ["out.csv", "out.gpkg"])
def test_large_identifiers_keep_every_digit(files, survey, table, fit, name, output):
    fit.to_netcdf("fit.nc")
    codes = [None, *(617_700_169_958_293_503 + n for n in range(199))]
    if name.endswith("parquet"):  # without pandas' own notes on the types
        pyarrow.parquet.write_table(pyarrow.table({**table, "h3": codes}), name)
    else:
        survey.assign(h3=pd.array(codes)).to_file(name)
    assert run(f"predict fit.nc {name} -o {output}") == 0
    found = pd.read_csv(output, dtype=str) if output.endswith("csv") else gpd.read_file(output)
    assert list(map(int, found.h3[1:])) == codes[1:]


def test_features_lie_at_the_coordinates_of_the_fit(files, survey, table, fit):
    degrees = survey.to_crs(4326).geometry
    both = table.assign(lon=degrees.x, lat=degrees.y)
    both.to_csv("new.csv", index=False)
    fit.to_netcdf("planar.nc")
    pm.fit(both, "count ~ 1", rank=30, method="laplace", seed=1).to_netcdf("globe.nc")
    for name, expected in ("planar", survey.geometry), ("globe", degrees):
        assert run(f"predict {name}.nc new.csv -o {name}.gpkg") == 0
        found = gpd.read_file(f"{name}.gpkg")
        assert found.crs == expected.crs
        assert found.geom_equals_exact(expected, 1e-6).all()
