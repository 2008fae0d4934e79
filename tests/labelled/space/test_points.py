import json
import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

from projmcml_xr.errors import DataError
from projmcml_xr.labelled.space.locate import locate, locator_from_json
from projmcml_xr.labelled.space.spatial import Matern
from projmcml_xr.labelled.space.units import EARTH_RADIUS

KM, M = {"units": "km"}, {"units": "metre"}


def table(**attrs):
    return xr.Dataset({name: ("row", [10.0, 20.0, 35.0], given) for name, given in attrs.items()})


def mapped(ds, epsg, form="WKT1_GDAL"):
    return ds.assign_coords(spatial_ref=((), 0, {"crs_wkt": CRS.from_epsg(epsg).to_wkt(form)}))


def points(ds, *coords, **options):
    return locate(ds, Matern(*coords, **{"nu": 2.5} | options), tuple(ds.dims))


def sites(locator, ds):
    ds = locator.prepare(ds)
    columns = xr.broadcast(*(ds[name] for name in locator.variables))
    return locator.sites({name: c.values.ravel() for name, c in zip(locator.variables, columns, strict=True)})


def on_sphere(lon, lat):
    return points(table(lon={}, lat={})).sites({"lon": np.array(lon), "lat": np.array(lat)})


@pytest.mark.parametrize(
    ("ds", "names", "units"),
    [
        (table(Y={}, X={}), ("X", "Y"), None),
        (table(LATITUDE={}, Longitude={}), ("Longitude", "LATITUDE"), "km"),
        (table(a={"units": "degrees_north"}, b={"units": "degree_E"}), ("b", "a"), "km"),
        (table(a={"standard_name": "longitude"}, lon={}, lat={}), ("a", "lat"), "km"),
        (table(a={"axis": "X", **M}, b={"axis": "Y", **M}), ("a", "b"), "m"),
        (table(easting={}, northing={}), ("easting", "northing"), None),
        (table(x={}, y={}, lon={}, lat={}), ("lon", "lat"), "km"),
        (table(x={}, y={}).assign_coords(lon=3.0, lat=50.0), ("x", "y"), None),
        (table(lon=M, lat=M), ("lon", "lat"), "m"),
        (table(rlon={"units": "degrees"}, rlat={"units": "degrees"}), ("rlon", "rlat"), "degrees"),
        (
            table(lon={"standard_name": "grid_longitude"}, lat={"standard_name": "grid_latitude"}),
            ("lon", "lat"),
            None,
        ),
        (mapped(table(x={}, y={}), 4326), ("x", "y"), "km"),
        (mapped(table(x={}, y={}), 4326, "WKT2_2019"), ("x", "y"), "km"),
        (mapped(table(x={}, y={}), 32633), ("x", "y"), "m"),
        (mapped(table(x={}, y={}), 2263, "WKT2_2019"), ("x", "y"), "us_ft"),
    ],
)
def test_coordinates_and_their_kind_are_found(ds, names, units):
    found = locate(ds, Matern(), ("row",))
    assert (found.variables, found.units, found.geographic) == (names, units, units == "km")
    assert "taken as the coordinates" in found.notes[0]


def test_a_rotated_grid_mapping_is_not_geographic():
    ds = table(x={"units": "degrees"}, y={"units": "degrees"}, count={"grid_mapping": "pole"})
    assert points(ds).geographic
    assert not points(ds.assign(pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude"}))).geographic


def test_two_dimensional_coordinates_beat_bare_dimensions():
    ds = xr.Dataset({name: (("y", "x"), np.arange(6.0).reshape(2, 3)) for name in ("nav_lon", "nav_lat")})
    assert points(ds).description == "Matérn (ν = 2.5) on nav_lon, nav_lat"
    assert "counts cells" in points(ds, "x", "y").notes[-1]


@pytest.mark.parametrize(
    ("ds", "spatial", "message"),
    [
        (table(a={}, b={}), None, "No coordinates"),
        (table(lon={}, long={}, lat={}), None, "Choose two"),
        (table(Lon={}, lat={}), Matern("lon", "lat"), "Did you mean 'Lon'"),
        (table(lon={}, lat={}), Matern("lat", "lon"), r"Use Matern\('lon', 'lat'\)"),
        (mapped(table(x={}, y={}), 4326), Matern("y", "x"), "Longitude comes first"),
        (table(lon={}, b={}), Matern("lon", "b"), "geographic=True or"),
        (table(lon={}, lat={}, z={}), Matern("lon", "lat", "z"), "third coordinate"),
        (table(x=M, y=M), Matern(geographic=True), "not in degrees"),
        (table(x={}).assign(y=("row", list("abc"))), None, "not numbers"),
        (table(x={}).assign(y=("other", [1, 2])), Matern("x", "y"), "varies along"),
    ],
)
def test_unusable_coordinates_are_refused(ds, spatial, message):
    with pytest.raises(DataError, match=message):
        locate(ds, spatial or Matern(), ("row",))


def test_distance_is_the_chord_in_km():
    a, b, c = on_sphere([179.5, -179.5, 179.5], [0, 0, 90])
    assert_allclose(np.linalg.norm(a - b), 2 * EARTH_RADIUS * np.sin(np.radians(0.5)))
    assert_allclose(np.linalg.norm(a - c), np.sqrt(2) * EARTH_RADIUS)


def test_one_place_is_one_site():
    assert_array_equal(on_sphere([350.1, 180, 360], [5, 6, 7]), on_sphere([-9.9, -180, 0], [5, 6, 7]))
    assert len({site.tobytes() for site in on_sphere([0, 77, -120, 5, 200], [90, 90, 90, -90, -90])}) == 2


def test_missing_values_give_missing_sites_and_bad_ones_are_counted():
    assert np.isnan(on_sphere([np.nan, 1, 1], [90, np.nan, 1])).sum(axis=1).tolist() == [3, 3, 0]
    with pytest.raises(DataError, match="'lat' lies beyond ±90 degrees in 2 rows"):
        on_sphere([0, 0, 0], [91, -120, 0])
    with pytest.raises(DataError, match="'lon' is infinite in 1 rows"):
        on_sphere([np.inf, 0], [0, 0])


def test_float32_axes_are_evened_out():
    exact = xr.Dataset(coords={"x": 500_000.15 + 2.3 * np.arange(200), "y": 5e6 - 2.3 * np.arange(300)})
    rounded = exact.assign_coords({name: exact[name].astype("float32") for name in "xy"})
    assert np.abs(rounded.y.values - exact.y.values).max() > 0.15
    assert_allclose(sites(points(rounded), rounded), sites(points(exact), exact), rtol=0, atol=0.01)


def test_uneven_float32_axes_are_kept_and_merged_cells_refused():
    uneven = xr.Dataset(coords={"x": np.float32([0, 1, 1, 5])})
    assert sites(points(uneven, "x"), uneven).ravel().tolist() == [0, 1, 1, 5]
    merged = xr.Dataset(coords={"x": np.float32(5e6 + 0.3 * np.arange(100))})
    with pytest.raises(DataError, match="has merged"):
        points(merged, "x").prepare(merged)


def test_other_units_are_converted_lazily():
    locator = points(table(x=M, y=M))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        prepared = locator.prepare(table(x=KM, y=KM).chunk(2))
    assert_allclose(sites(locator, prepared)[0], [10_000, 10_000])


def test_mixed_lengths_and_radians_are_converted():
    mixed = table(x=KM, y=KM, depth=M)
    assert_allclose(sites(points(mixed, "x", "y", "depth"), mixed)[0], [10, 10, 0.01])
    radians = xr.Dataset({name: ("row", [0.5, 1.0], {"units": "radians"}) for name in ("lon", "lat")})
    assert_allclose(sites(points(radians), radians), on_sphere(*np.degrees([[0.5, 1.0]] * 2)))


@pytest.mark.parametrize(
    ("trained", "new", "message"),
    [
        (table(x=M, y=M), table(x={"units": "degrees_east"}, y=M), "Convert it"),
        (table(x=M, y=M), mapped(table(x={}, y={}), 4326), "Reproject"),
        (mapped(table(x={}, y={}), 4326), mapped(table(x={}, y={}), 32633), "Reproject|Convert"),
        (mapped(table(x={}, y={}), 32632), mapped(table(x={}, y={}), 32633), "EPSG:32632"),
        (table(x={}, y={}), table(x={}), "no variable or dimension 'y'"),
    ],
)
def test_new_data_in_another_system_is_refused(trained, new, message):
    with pytest.raises(DataError, match=message):
        points(trained).prepare(new)


def test_new_data_without_a_coordinate_is_not_counted_from_zero():
    raster = xr.Dataset({"a": (("y", "x"), np.ones((2, 2)))}, {"x": [10, 20], "y": [10, 20]})
    with pytest.raises(DataError, match="'x' has no coordinate"):
        points(raster).prepare(raster.drop_vars("x"))


@pytest.mark.parametrize("nu", [0.7, np.inf])
def test_round_trips(nu):
    locator = points(mapped(table(x={}, y={}), 32633), nu=nu, nugget=True)
    assert locator_from_json(json.loads(json.dumps(locator.to_json(), allow_nan=False))) == locator
    assert pickle.loads(pickle.dumps(locator)) == locator


def described(stated, **mappings):
    """x and y with these grid mappings, and a covariate that names them as `stated`."""
    ds = table(x={}, y={}, a={"grid_mapping": stated} if stated else {})
    return ds.assign_coords({name: ((), 0, attrs) for name, attrs in mappings.items()})


def cf(system, *without):
    return {key: value for key, value in CRS(system).to_cf().items() if key not in without}


@pytest.mark.parametrize("stated", ["p", "p: x y", "p:x y", "g: lat lon p: x y", "p: y x g: lon lat"])
@pytest.mark.parametrize("later", ["p", "g: lon lat p: x y", None])
def test_a_projection_is_found_in_either_form(stated, later):
    locator = points(described(stated, p=cf(32610), g=cf(4326)))
    assert (locator.epsg, locator.units) == (32610, "m")
    for each in locator, locator_from_json(locator.to_json()):
        assert sites(each, described(later, p=cf(32610), g=cf(4326)))[0].tolist() == [10, 10]
        with pytest.raises(DataError, match=r"EPSG:32610.*EPSG:32611"):
            each.prepare(described(later, p=cf(32611), g=cf(4326)))


@pytest.mark.parametrize(
    "form",
    [
        lambda east: cf(f"+proj=laea +lat_0=50 +lon_0={east}"),
        lambda east: cf(f"+proj=laea +lat_0=50 +lon_0={east}", "crs_wkt"),
        lambda east: {"crs_wkt": CRS(f"+proj=sinu +lon_0={east}").to_wkt("WKT1_GDAL")},
        lambda east: {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_longitude": east},
    ],
)
def test_projections_without_a_code_are_compared_by_their_parameters(form):
    locator = points(described("p", p=form(-95.1)))
    assert "references" not in locator.to_json()
    same = described("p", p=form(float(np.float32(264.9))))
    assert sites(locator, same)[0].tolist() == [10, 10]
    with pytest.raises(DataError, match="Reproject"):
        locator.prepare(described("p", p=form(-94.0)))


def test_bounds_apply_in_the_units_that_they_came_in():
    new = table(x={**KM, "valid_range": [0, 40]}, y={**KM, "nodata": 35})
    locator = points(table(x=M, y=M))
    assert_array_equal(sites(locator, new)[:, 0], [10_000, 20_000, np.nan])
    assert "valid_range" not in locator.prepare(new).x.attrs
