"""The command's regions: from its flags to `aggregate`'s arguments, and from its result to a table."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...labelled.extras import geo
from ...labelled.files.opening import open_data
from ...labelled.space.coordinates import GEOMETRY, geometry_axes
from ...labelled.space.geometry import polygons_of
from ...labelled.space.polygons import merged, region_name
from ...labelled.tables.table import require


def paths(args: Namespace) -> list[str]:
    """Those of the regions that are files."""
    return [each for each in getattr(args, "by", None) or () if Path(each).suffix and Path(each).exists()]


def check_output(args: Namespace, format: str) -> None:
    if format == "geotiff" or (format == "geopackage" and not paths(args)):
        raise DataError(
            f"These regions cannot go to {args.output}. Use .csv, .zarr or .nc, or with a file of polygons "
            "as --by, use .gpkg."
        )
    if args.draws and format == "geopackage":
        raise DataError("A GeoPackage has one feature for each region, and so no room for --draws. Use .nc.")


def by(args: Namespace, new: xr.Dataset) -> tuple[Any, xr.Dataset | None]:
    """The argument, and any polygons in it."""
    files = [each for each in paths(args) if each not in new.variables]
    if len(files) > 1:
        raise DataError(f"--by takes one file of polygons at most, not {files}.")
    if not files:
        if args.label is not None or args.by_group is not None:
            raise DataError(
                "--label and --by-group describe a file of polygons, and --by names none that exists."
            )
        return args.by, None
    with open_data(files[0], group=args.by_group) as opened:
        polygons = opened.load()
    if polygons_of(polygons) is None:
        raise DataError(
            f"{files[0]} holds no polygons, or other shapes beside them. Give --by a file of polygons."
        )
    if args.label is not None:
        require(polygons, [args.label])
        (dim,) = polygons[GEOMETRY].dims
        polygons = (
            polygons.swap_dims({dim: args.label}).drop_vars([dim], errors="ignore")
            if dim != args.label
            else polygons
        )
    return [polygons if each in files else each for each in args.by], polygons


def weights(args: Namespace, new: xr.Dataset) -> str | float | None:
    try:
        return args.weights if args.weights is None or args.weights in new.variables else float(args.weights)
    except ValueError:
        return str(args.weights)


def as_columns(found: xr.Dataset) -> xr.Dataset:
    """With a variable for each of several thresholds, so that each region is one row."""
    if "threshold" not in found.dims:
        return found
    each_one = (found.exceedance.isel(threshold=at) for at in range(found.sizes["threshold"]))
    added = {f"exceedance_{float(each.threshold):.15g}": each.drop_vars("threshold") for each in each_one}
    return found.drop_vars(["exceedance", "threshold"]).assign(added)


def with_polygons(found: xr.Dataset, polygons: xr.Dataset | None, shapes: bool) -> xr.Dataset:
    """With those of the polygons' columns that have one value to a region, and any `shapes`."""
    if polygons is None:
        return found
    (own,) = polygons[GEOMETRY].dims
    dim, codes = region_name(str(own)), pd.factorize(polygons.get_index(own))[0]
    first, axes = np.unique(codes, return_index=True)[1], geometry_axes(polygons)
    coords: dict[Any, Any] = {}
    for name, column in polygons.variables.items():
        if name in (own, GEOMETRY, *found.variables) or (not shapes and (name in axes or not column.ndim)):
            continue
        if not column.ndim:
            coords[name] = column
        elif name in axes or pd.Series(column.values).groupby(codes).nunique(dropna=False).max() == 1:
            coords[name] = dim, column.values[first], column.attrs
    if shapes:
        coords[GEOMETRY] = dim, geo("shapely").to_wkb(merged(polygons[GEOMETRY].values, codes), hex=True)
    return found.assign_coords(coords)
