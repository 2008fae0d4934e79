"""A GeoTIFF's bands as lazy variables, with NaN wherever the file marks a cell as empty.

GDAL gives a band one mask: a mask band, or else nodata, or else for some types an alpha band. A file may
have all three, so each is applied here.
"""

import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import dask.array
import numpy as np
import xarray as xr
from dask.utils import SerializableLock
from xarray.backends import CachingFileManager

from ...errors import DataError
from ..extras import geo
from ..space.references import axis_attrs, is_undefined
from ..tables.marks import BOUNDS, UNPACKED, Marks, numbers
from .file_kinds import explained_damage
from .gis_reading import explained, with_companions

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# The names that a raster's coordinates take.
_TAKEN = ("x", "y", "spatial_ref")
# The side of a chunk in cells, or else of a square with as many.
CHUNK_SIDE = 1024
OPAQUE = 255


def open_geotiff(path: Path) -> xr.Dataset:
    """Each band of each page as a variable that is still in its file, and still packed."""
    rasterio, source = geo("rasterio"), with_companions(path)
    variables, descriptions, grids = [], [], []
    with explained(path, "GeoTIFF"):
        with rasterio.open(source, driver="GTiff") as file:
            count = len(file.subdatasets)
        pages = [f"GTIFF_DIR:{page + 1}:{source}" for page in range(count)] or [str(source)]
        managers = [
            CachingFileManager(rasterio.open, page, mode="r", kwargs={"sharing": False}) for page in pages
        ]
        for manager in managers:
            lock = SerializableLock()
            file = manager.acquire()
            grids.append(_grid(file, path))
            alphas = tuple(index for index in file.indexes if _is_alpha(file, index))
            for index in sorted(set(file.indexes) - set(alphas)):
                dtype = np.result_type(file.dtypes[index - 1], np.float32)
                band = _Band(manager, lock, str(path), index, alphas, file.shape, dtype)
                variables.append(_variable(band, file))
                descriptions.append(file.descriptions[index - 1])
            manager.close()
    if not all(grid.identical(grids[0]) for grid in grids):
        raise DataError(
            f"{path} holds {len(pages)} images with different cells. Save the one that you want, as in "
            f"gdal_translate GTIFF_DIR:1:{path.name} first.tif."
        )
    ds = grids[0].assign(dict(zip(_band_names(path, descriptions), variables, strict=True)))
    ds.set_close(functools.partial(_close, managers))
    return ds


def _close(managers: list[CachingFileManager]) -> None:
    for manager in managers:
        manager.close()


@dataclass(frozen=True)
class _Band:
    """What dask reads windows from. Bands count from 1, and those of one page share an open file."""

    manager: CachingFileManager
    lock: SerializableLock
    source: str
    index: int
    alphas: tuple[int, ...]
    shape: tuple[int, int]
    dtype: np.dtype
    ndim = 2

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        window = tuple((cut.start, cut.stop) for cut in key)
        with self.lock, explained_damage(self.source), self.manager.acquire_context() as file:
            values = file.read(self.index, window=window, out_dtype=self.dtype)
            masks = [file.read(alpha, window=window) > 0 for alpha in self.alphas]
            if not {"alpha", "all_valid"} & {flag.name for flag in file.mask_flag_enums[self.index - 1]}:
                masks.append(file.read_masks(self.index, window=window) > 0)
            if (nodata := file.nodatavals[self.index - 1]) is not None:
                masks.append(values != self.dtype.type(nodata))
        for valid in masks:
            values[~valid] = np.nan
        return values


def _variable(band: _Band, file: "DatasetReader") -> xr.Variable:
    """The band in chunks of whole tiles or strips."""
    height, width = file.block_shapes[band.index - 1]
    width *= max(CHUNK_SIDE // width, 1)
    height *= max(CHUNK_SIDE**2 // (min(width, file.width) * height), 1)
    meta = np.empty((0, 0), band.dtype)
    data = dask.array.from_array(band, (height, width), name=False, getitem=_window, meta=meta)
    encoding = {"preferred_chunks": {"y": height, "x": width}}
    return xr.Variable(("y", "x"), data, _band_attrs(file, band.index), encoding)


def _window(band: _Band, key: tuple[slice, slice]) -> np.ndarray:
    """Unlike dask's own getter, this is never asked for anything but a whole chunk."""
    return band[key]


def _grid(file: "DatasetReader", path: Path) -> xr.Dataset:
    """The centres of the cells, and their grid mapping."""
    geo("rioxarray")
    place = file.transform
    if place.b or place.d or file.gcps[0]:
        raise DataError(
            f"The cells of {path} are rotated, or placed by control points. Put them on a grid that faces "
            "north first, as gdalwarp does."
        )
    x = place.c + place.a / 2 + place.a * np.arange(file.width)
    y = place.f + place.e / 2 + place.e * np.arange(file.height)
    grid = xr.Dataset(coords={"x": x, "y": y}).rio.write_transform(place)
    if not file.crs or is_undefined(file.crs.to_wkt()):
        return grid
    crs = geo("pyproj").CRS(file.crs.to_wkt())
    grid.x.attrs, grid.y.attrs = axis_attrs(crs)
    if crs.is_geographic and crs.is_derived:  # a rotated pole
        grid.x.attrs.update(standard_name="grid_longitude", units="degrees")
        grid.y.attrs.update(standard_name="grid_latitude", units="degrees")
    return grid.rio.write_crs(file.crs)


def _is_alpha(file: "DatasetReader", index: int) -> bool:
    """GDAL calls the fourth band of bytes alpha unless it is told otherwise, so that band must look it."""
    if file.colorinterp[index - 1].name != "alpha":
        return False
    if index != 4 or file.dtypes[3] != "uint8":
        return True
    if name := file.descriptions[3]:
        return name.lower() == "alpha"
    sample = file.read(4, out_shape=tuple(min(size, CHUNK_SIDE) for size in file.shape))
    mostly_opaque = 2 * np.count_nonzero(sample == OPAQUE) > np.count_nonzero(sample)
    return bool(mostly_opaque and file.nodata != OPAQUE)


def _band_names(path: Path, descriptions: list[str | None]) -> list[str]:
    """A band's description, or else the file's name, with its number if that alone would be ambiguous."""
    stated = [(text or "").strip() or path.stem for text in descriptions]
    names: list[str] = []
    for band, name in enumerate(stated):
        while name in [*_TAKEN, *names, *stated[:band], *stated[band + 1 :]]:
            name += f"_{band + 1}"
        names.append(name)
    return names


def _band_attrs(file: "DatasetReader", index: int) -> dict[str, object]:
    tags = {key: text.strip("{}[]()") for key, text in (file.tags() | file.tags(index)).items()}
    attrs: dict[str, object] = {"grid_mapping": "spatial_ref"}
    if units := file.units[index - 1] or tags.get("units"):
        attrs["units"] = units
    if (packing := (file.scales[index - 1], file.offsets[index - 1])) != UNPACKED:
        attrs |= {"scale_factor": packing[0], "add_offset": packing[1]}
    # The band is read as floats, so its bounds are put in stored units while its stored type is known.
    bounds = {
        key: np.array(found, float if re.search("[.a-z]", tags[key].lower()) else int)
        for key in BOUNDS
        if (found := numbers(tags.get(key, "")))
    }
    if bounds and packing != UNPACKED:
        return attrs | {"valid_range": Marks(np.dtype(file.dtypes[index - 1]), attrs | bounds, {}).bounds()}
    return attrs | {key: found.astype(float).tolist() for key, found in bounds.items()}
