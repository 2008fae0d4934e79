"""Vector and Parquet files, through geopandas and pyarrow."""

import contextlib
import glob
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ..arguments import as_dataset
from ..extras import geo
from ..tables.faults import listed
from ..tables.values import EXACT_INTEGERS
from .file_kinds import file_kind, zipped_shapefiles

if TYPE_CHECKING:
    import pyarrow


def read_vector(path: Path, layer: str | None, encoding: str | None) -> xr.Dataset:
    """One layer of a GeoPackage, a shapefile or a GeoJSON file, over the dimension ``row``."""
    geo("geopandas")
    pyogrio = geo("pyogrio")
    with explained(path, "GeoPackage, shapefile or GeoJSON file"), _readable(path) as source:
        layers = dict(pyogrio.list_layers(source))
        # A table without geometry, such as the styles that QGIS adds, is read only if nothing else is there.
        choices = [name for name, shapes in layers.items() if shapes] or list(layers)
        if layer not in layers if layer is not None else len(choices) != 1:
            raise DataError(f"Choose a layer of {path}. Pass group= one of: {listed(layers, str) or 'none'}.")
        options = {"layer": layer or choices[0], "encoding": encoding}
        frame = geo("geopandas").read_file(source, engine="pyogrio", fid_as_index=True, **options)
        key = pyogrio.read_info(source, **options)["fid_column"]
        # A primary key is one of the user's columns, unless it is GDAL's own count of the features.
        is_count = re.fullmatch("(ogc_)?fid_*", key.lower()) and np.array_equal(
            frame.index, 1 + np.arange(len(frame))
        )
        if key and key not in frame and not is_count:
            frame.insert(0, key, frame.index)
        _restore_integers(frame, lambda names: pyogrio.read_arrow(source, columns=names, **options)[1])
    return _as_rows(frame, path)


def read_parquet(path: Path) -> xr.Dataset:
    """A Parquet or GeoParquet file, over the dimension ``row``."""
    parquet = geo("pyarrow.parquet")
    with explained(path, "Parquet file"):
        spatial = b"geo" in (parquet.read_schema(path).metadata or {})
        frame = geo("geopandas").read_parquet(path) if spatial else pd.read_parquet(path, engine="pyarrow")
        _restore_integers(frame, lambda names: parquet.read_table(path, columns=names))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return _as_rows(frame.reset_index(named) if named else frame, path)


def with_companions(path: Path) -> Path:
    """The name under which a file has the others that go with it: a link's own, or else its target's."""
    return max(path, path.resolve(), key=lambda name: len(_parts(name)))


def is_misread(path: Path) -> bool:
    """Whether pyogrio, which takes every path for a URL, would cut this one short."""
    return re.search(r"[!;\t\n]", str(path)) is not None


def _parts(path: Path) -> list[Path]:
    return [path, *path.parent.glob(f"{glob.escape(path.stem)}.*")]


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[Path]:
    """The file itself, or else a copy: of its one shapefile if it is an archive, or under a plain name."""
    path, members = with_companions(path), zipped_shapefiles(path)
    if len(members) > 1:
        raise DataError(f"{path} holds several shapefiles: {listed(members, str)}. Unpack it, and name one.")
    if not members and not is_misread(path):
        file_kind(path)
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        if members:
            shapes = Path(members[0])
            with zipfile.ZipFile(path) as archive:
                names = (name for name in archive.namelist() if Path(name).parent == shapes.parent)
                copy = _copied(shapes, (zipfile.Path(archive, name) for name in names), folder)
        else:
            copy = _copied(path, _parts(path), folder)
        file_kind(copy)
        yield copy


def _copied(main: Path, parts: Iterable[Path | zipfile.Path], folder: str) -> Path:
    """Copy the parts that share the stem of `main`, under a plain name. Returns the copy of `main`."""
    for part in parts:
        if part.stem == main.stem and part.is_file():
            with part.open("rb") as original, Path(folder, f"data{part.suffix}").open("wb") as copy:
                shutil.copyfileobj(original, copy)
    return Path(folder, f"data{main.suffix}")


def _restore_integers(frame: pd.DataFrame, read: Callable[[list[str]], "pyarrow.Table"]) -> None:
    """Integers with a gap arrive as floats. Those that are too large for that are read again, in place."""
    floats = frame.select_dtypes(float)
    if names := [str(name) for name, column in floats.items() if column.abs().max() >= EXACT_INTEGERS]:
        table = read(names)
        for name in names:
            if geo("pyarrow").types.is_integer(table[name].type):
                frame[name] = pd.array(table[name].to_pylist())


def _as_rows(frame: pd.DataFrame, path: Path) -> xr.Dataset:
    ds = as_dataset(frame.reset_index(drop=True).rename_axis("row"), str(path))
    return ds.drop_vars(list(ds.indexes))


@contextlib.contextmanager
def explained(path: Path, kind: str) -> Iterator[None]:
    """GDAL and Arrow each report a file that they cannot read in several ways."""
    try:
        yield
    except DataError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(
            f"Cannot read {path} as a {kind}. It may be truncated or damaged, or lack a file that goes with "
            f"it ({error}). Copy or export it again."
        ) from error
