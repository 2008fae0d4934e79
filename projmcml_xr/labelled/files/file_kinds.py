"""What a file is, and whether it is all there, judged by its content."""

import contextlib
import math
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ...errors import DataError

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_GIS = {
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "parquet": (b"PAR1\x15",),
    "geopackage": (b"SQLite format 3\0",),
    "shapefile": (b"\0\0\x27\x0a",),
}
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"[^"]*"\s*:')
# Each kind of file that can be read, as a message names it. Those of `TABLES` are read whole, over rows.
KINDS = {
    "zarr": "a zarr store",
    "netcdf": "a netCDF file",
    "geotiff": "a GeoTIFF",
    "csv": "a CSV file",
    "workbook": "an Excel workbook",
    "parquet": "a Parquet file",
    "geopackage": "a GeoPackage",
    "shapefile": "a shapefile",
    "geojson": "a GeoJSON file",
}
# The kinds whose columns get their types from how their cells are spelled.
SPELLED = ("csv", "workbook")
TABLES = (*SPELLED, "parquet", "geopackage", "shapefile", "geojson")
# A zip archive, as .xlsx, .xlsb and .ods are, and the compound file of .xls.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN = {
    (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first",
    (b"\x0e\x03\x13\x01",): "an HDF4 file. Convert it to netCDF",
    (
        b"<!DOCTYPE",
        b"<!doctype",
        b"<html",
        b"<?xml",
    ): "a web page or XML, as a failed download leaves. Fetch it again",
}
# Bytes per value, by the classic format's type code.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def file_kind(path: Path) -> str:
    """Which of `KINDS` a file is; DataError if it is none, or if the file is empty or cut short."""
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise DataError(f"{path} is empty. Export or download it again.")
    # HDF5 allows a block of the user's own before its signature.
    if start.startswith(_CLASSIC) or any(start.startswith(_HDF5, at) for at in (0, 512, 1024, 2048)):
        check_not_truncated(path)
        return "netcdf"
    for kind, magic in _GIS.items():
        if start.startswith(magic):
            if kind == "shapefile":
                _check_shapefile(path, start)
            return kind
    if zipped_shapefiles(path):
        return "shapefile"
    if start.startswith(_WORKBOOKS):
        return "workbook"
    if _JSON.match(start):
        return "geojson"
    for signatures, description in _FOREIGN.items():
        if start.startswith(signatures):
            raise DataError(f"{path} cannot be read, because it is {description}.")
    return "csv"


def zipped_shapefiles(path: Path) -> list[str]:
    """The shapefiles in a zip archive, without the hidden copies that macOS adds. Any other file has none."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [Path(name) for name in archive.namelist()]
    except zipfile.BadZipFile:
        return []
    return [each.as_posix() for each in members if each.suffix.lower() == ".shp" and each.name[0] != "."]


def check_not_truncated(path: str | Path) -> None:
    """Refuse a netCDF 3 file that is shorter than its header says: the library reads zeros past the end.

    Anything that is not a local netCDF 3 file passes.
    """
    path = Path(path)
    if not os.path.isfile(path):  # which, unlike Path.is_file, takes a URL of any length
        return
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in _CLASSIC:
            return
        try:
            needed = _ClassicHeader(file, version=magic[3]).end_of_data()
        except (EOFError, LookupError, OverflowError, OSError) as error:
            raise DataError(f"{path} is truncated or damaged within its header. Copy it again.") from error
    if size < needed:
        raise DataError(
            f"{path} is truncated: it has {size:,} of {needed:,} bytes. Copy or download it again."
        )


def _check_shapefile(path: Path, header: bytes) -> None:
    """Refuse shapes or a table shorter than their headers say: GDAL reads what is lost as missing."""
    needed = {path: 2 * int.from_bytes(header[24:28], "big")}
    for table in filter(Path.is_file, map(path.with_suffix, (".dbf", ".DBF"))):
        with table.open("rb") as file:
            rows, start, width = struct.unpack("<4xIHH", file.read(12).ljust(12, b"\xff"))
        needed[table] = start + rows * width
    for part, size in needed.items():
        if part.stat().st_size < size:
            raise DataError(f"{part} is truncated or damaged. Copy or download it again.")


@contextlib.contextmanager
def explained_damage(source: str) -> Iterator[None]:
    """Restate what codecs raise on reading a broken chunk."""
    try:
        yield
    except (RuntimeError, ValueError, EOFError, zlib.error, OSError) as error:
        # A disk or a network that fails is no damage, but GDAL reports a broken tile as an OSError too.
        if isinstance(error, OSError) and not type(error).__module__.startswith("rasterio"):
            raise
        raise DataError(f"A chunk of {source} is truncated or damaged ({error}). Copy it again.") from error


class _ClassicHeader:
    """A walk through the header of the classic, 64-bit offset or 64-bit data format."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self.count_bytes - 1:  # written as a stream, with no count
            records = 0
        lengths = []
        for _ in self._entries():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        ends, slabs = [0], []
        for _ in self._entries():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _WIDTHS[self._integer(4)] * math.prod(length for length in shape if length)
            self._count()  # the declared size, which overflows for large variables
            begin = self._integer(self.offset_bytes)
            if shape and shape[0] == 0:
                slabs.append((begin, size))
            else:
                ends.append(begin + size)
        # Record variables are interleaved, each padded to four bytes unless it is the only one.
        stride = sum(size + (-size % 4 if len(slabs) > 1 else 0) for _, size in slabs)
        return max(ends + [begin + (records - 1) * stride + size for begin, size in slabs if records])

    def _integer(self, width: int) -> int:
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _entries(self) -> range:
        self._integer(4)  # the tag of the list
        return range(self._count())

    def _skip(self, size: int) -> None:
        self.file.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._count())
            self._skip(_WIDTHS[self._integer(4)] * self._count())
