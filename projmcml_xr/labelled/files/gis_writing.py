"""Maps as GeoTIFF and GeoPackage, a slab at a time."""

import itertools
import shutil
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ..extras import geo
from ..space import coordinates
from ..space.coordinates import GEOMETRY
from ..space.references import crs_units
from ..space.systems import System, wgs84
from ..space.units import conversion
from .gis_reading import is_misread

if TYPE_CHECKING:
    import pyproj

# The side of a GeoTIFF's tiles, which is GDAL's usual one.
TILE = 256
# Cells are evenly spaced if none lies further than this share of a cell from its place, as float32 allows.
UNEVEN = 0.05
# What GDAL and SQLite keep beside a file: its system and statistics, overviews, masks and unsaved edits.
COMPANIONS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", "-wal", "-shm", "-journal")


def check_map(ds: xr.Dataset, format: str) -> None:
    """Raise, without computing anything, if a result cannot be written as this kind of map."""
    if format == "geotiff":
        geo("rasterio")
        _grid(ds)
        return
    geo("geopandas")
    if GEOMETRY not in ds.variables:
        _axes(ds)
    columns = [str(name) for name in ds.variables if name not in coordinates.geometry_axes(ds)]
    folded = [name.casefold() for name in columns]
    if alike := [name for name in columns if folded.count(name.casefold()) > 1]:
        raise DataError(f"A GeoPackage cannot tell the columns {alike} apart. Rename one of them.")


def to_geotiff(ds: xr.Dataset, path: Path) -> None:
    """A band for each variable and each step of any further dimension, with north at the top."""
    rasterio, (x, y), (east, north) = geo("rasterio"), _axes(ds), _grid(ds)
    ds = ds.isel({x: slice(None, None, 1 if east > 0 else -1), y: slice(None, None, 1 if north < 0 else -1)})
    bands, crs = _bands(ds, x, y), _crs(ds)
    width, height = (abs(step) * _scale(ds, name, crs) for name, step in ((x, east), (y, north)))
    west, top = (float(ds[name][0]) * _scale(ds, name, crs) for name in (x, y))
    profile = {
        "width": ds.sizes[x],
        "height": ds.sizes[y],
        "count": len(bands),
        "crs": None if crs is None else crs.to_wkt(),
        "transform": rasterio.Affine(width, 0, west - width / 2, 0, -height, top + height / 2),
        "dtype": "float64",
        "nodata": np.nan,
    }
    layout = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band"}
    packing = {"compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}
    with (
        rasterio.Env(GDAL_PAM_ENABLED=True),  # some systems fit only in a file beside the image
        rasterio.open(path, "w", driver="GTiff", **profile, **layout, **packing) as file,
    ):
        file.update_tags(**{str(key): str(value) for key, value in ds.attrs.items()})
        for index, (name, band) in enumerate(bands.items(), start=1):
            file.set_band_description(index, name)
            file.set_band_unit(index, str(band.attrs.get("units", "")))
            for start in range(0, ds.sizes[y], TILE):
                slab = band[start : start + TILE].values.astype(float)
                file.write(slab, index, window=((start, start + len(slab)), (0, slab.shape[1])))
    _check_written(path, rasterio)


def to_geopackage(ds: xr.Dataset, slabs: Iterable[pd.DataFrame], path: Path, layer: str) -> None:
    """A feature for each row of the `slabs` of `ds`: its shape, given as hexadecimal WKB, or else a point."""
    with tempfile.TemporaryDirectory(dir=None if is_misread(path) else path.parent) as folder:
        named = Path(folder, "map.gpkg")
        _write_features(ds, slabs, named, layer)
        shutil.move(named, path)


def replace_companions(staged: Path, names: Iterable[Path]) -> None:
    """Remove the files that GDAL would read with a map by these `names`, and put the new map's there."""
    for name, ending in itertools.product(names, COMPANIONS):
        new, old = Path(f"{staged}{ending}"), Path(f"{name}{ending}")
        if old.is_file():
            old.unlink()
        if new.is_file():
            shutil.copyfile(new, old)


def _write_features(ds: xr.Dataset, slabs: Iterable[pd.DataFrame], path: Path, layer: str) -> None:
    geopandas, crs = geo("geopandas"), _crs(ds)
    # GDAL would take a column called fid or geom for its own.
    own = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    for key in own:
        while own[key] in {str(name).casefold() for name in (*ds.variables, *ds.dims)}:
            own[key] += "_"
    for number, slab in enumerate(slabs):
        slab = slab.reset_index([dim for dim in slab.index.names if dim in ds.variables])
        if GEOMETRY in slab:
            shapes = geo("shapely").from_wkb([text or None for text in slab.pop(GEOMETRY)])
        else:
            x, y = (slab[name].to_numpy(float) * _scale(ds, name, crs) for name in _axes(ds))
            shapes = np.where(
                np.isnan(x + y), None, geo("shapely").points(np.nan_to_num(x), np.nan_to_num(y))
            )
        columns = slab.drop(columns=list(coordinates.geometry_axes(ds))).reset_index(drop=True)
        frame = geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs)
        # A later slab may be the first to hold a multipolygon.
        mixed = (
            {"geometry_type": "Unknown"} if GEOMETRY in ds.variables and len(slab) < ds[GEOMETRY].size else {}
        )
        options: dict[str, object] = {"append": True} if number else {"layer_options": own, **mixed}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            try:
                geo("pyogrio").write_dataframe(frame, path, layer=layer, driver="GPKG", **options)
            except RuntimeError as error:
                raise OSError(str(error)) from error


def _axes(ds: xr.Dataset) -> tuple[str, ...]:
    """The result's eastward and northward coordinates. A raster's own axes come before any others."""
    marked = [name for name in ds.coords if "axis" in ds[name].attrs]
    for names in coordinates.geometry_axes(ds), list(ds.indexes), marked, list(ds.coords), list(ds.variables):
        if axes := coordinates.horizontal(ds, [str(name) for name in names]):
            return axes
    raise DataError("This result has no coordinates or shapes to place it on a map. Use .zarr, .nc or .csv.")


def _grid(ds: xr.Dataset) -> list[float]:
    """The signed sizes of a raster's cells."""
    steps = []
    for name in _axes(ds):
        values = ds[name].values.astype(float) if name in ds.dims else np.empty(0)
        if len(values) < 2:
            raise DataError(
                f"A GeoTIFF holds a raster, but {name!r} is not an axis of two or more cells. Use .gpkg for "
                "points and areas."
            )
        even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        if not np.abs(values - even).max() < UNEVEN * abs(step):
            raise DataError(
                f"A GeoTIFF's cells are evenly spaced, but those along {name!r} are not. Use .nc."
            )
        steps.append(float(step))
    return steps


def _bands(ds: xr.Dataset, x: str, y: str) -> dict[str, xr.Variable]:
    bands = {}
    for name, array in ds.data_vars.items():
        variable = array.variable.set_dims({**array.sizes, y: ds.sizes[y], x: ds.sizes[x]})
        others = [dim for dim in variable.dims if dim not in (x, y)]
        labels = [ds.get_index(dim).astype(str) for dim in others]
        for place in itertools.product(*(range(ds.sizes[dim]) for dim in others)):
            steps = (f"{dim}={own[at]}" for dim, own, at in zip(others, labels, place, strict=True))
            band = variable.isel(dict(zip(others, place, strict=True))).transpose(y, x)
            bands[" ".join([str(name), *steps])] = band
    return bands


def _crs(ds: xr.Dataset) -> "pyproj.CRS | None":
    """The result's system. Longitude and latitude without one are taken to be in WGS 84."""
    axes = coordinates.geometry_axes(ds) if GEOMETRY in ds.variables else _axes(ds)
    system, angles = System.of(ds, axes), coordinates.detect_geographic(ds, axes)
    if angles and (system is None or system.reference.geographic is False):
        system = wgs84(axes)
    return None if system is None else system.to_pyproj()


def _scale(ds: xr.Dataset, name: str, crs: "pyproj.CRS | None") -> float:
    """What takes a coordinate to the units of its system, if it was changed to others, such as km."""
    wanted = None if crs is None else crs_units(crs)
    return conversion(name, coordinates.declared_units(ds, name), wanted)


def _check_written(path: Path, rasterio: ModuleType) -> None:
    """GDAL writes its last tiles on closing, and only logs a failure then. So every tile is read back."""
    with rasterio.open(path) as file:
        for _, window in file.block_windows(1):
            file.read(window=window)
