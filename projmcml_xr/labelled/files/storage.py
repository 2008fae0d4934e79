"""The stored form of a fit: a tree of Datasets, and one attribute of JSON. No part of it is code."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...numerics.families import Family, find_family
from ...numerics.frames.bases import KernelBasis, LookupBasis, SplineBasis
from ...numerics.frames.frame import AreaFrame, PointFrame
from ...numerics.frames.grid import Chart, Grid
from ...numerics.kernels import MaternKernel
from ...numerics.likelihood.model import Point
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array

FORMAT_VERSION = 1
FORMAT_MARK, SPECIFICATION_MARK = "projmcml_format", "projmcml_specification"

# The only classes that a stored surface can name. Their tags and fields are part of the format.
_KINDS: dict[str, Any] = {
    "surface": Surface,
    "point": Point,
    "point_frame": PointFrame,
    "area_frame": AreaFrame,
    "lookup": LookupBasis,
    "kernel": KernelBasis,
    "spline": SplineBasis,
    "grid": Grid,
    "chart": Chart,
    "matern": MaternKernel,
}


def pack_surface(surface: Surface) -> tuple[dict[str, Any], xr.Dataset]:
    """The surface's structure as JSON, and its arrays."""
    arrays: dict[str, Any] = {}

    def describe(value: Any, path: str) -> Any:
        if isinstance(value, Family):
            return {"family": value.name, "link": value.link}
        if dataclasses.is_dataclass(value):
            kind = next(tag for tag, known in _KINDS.items() if type(value) is known)
            parts = {
                each.name: describe(getattr(value, each.name), f"{path}_{each.name}")
                for each in dataclasses.fields(value)
            }
            return {"kind": kind, "parts": parts}
        if not isinstance(value, np.ndarray):
            return {"number": repr(float(value))} if isinstance(value, float) else value
        if not value.size:  # netCDF has no dimensions of length zero
            return {"empty": value.shape}
        name = path.lstrip("_")
        arrays[name] = ([f"{name}_{axis}" for axis in range(value.ndim)], value)
        return {"array": name}

    return describe(surface, ""), xr.Dataset(arrays)


def unpack_surface(layout: Any, arrays: xr.Dataset) -> Any:
    """The inverse of `pack_surface`."""
    match layout:
        case {"kind": kind, "parts": parts}:
            return _KINDS[kind](**{name: unpack_surface(part, arrays) for name, part in parts.items()})
        case {"family": name, "link": link}:
            return find_family(name, link)
        case {"array": name}:
            return _plain(arrays[name].values)
        case {"empty": shape}:
            return np.empty(shape)
        case {"number": text}:
            return float(text)
    return layout


def read_specification(tree: xr.DataTree, where: str) -> dict[str, Any]:
    """The JSON of a stored fit, once its format is known to be readable."""
    version = tree.attrs.get(FORMAT_MARK)
    if not isinstance(version, int | np.integer):
        raise DataError(f"{where} is not a stored fit. Open data with open_data, and maps with xarray.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{where} has format version {version}, from a newer projmcml-xr "
            f"({tree.attrs.get('projmcml_version')}). This release reads version {FORMAT_VERSION}. "
            "Upgrade it."
        )
    return json.loads(tree.attrs[SPECIFICATION_MARK])


def _plain(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("="))
