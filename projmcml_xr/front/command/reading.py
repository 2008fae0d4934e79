"""From the command's flags and files to the library's arguments."""

import dataclasses
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import DataError
from ...execution.stores import Place
from ...labelled.files.file_kinds import SPELLED
from ...labelled.files.opening import OPTIONS, kind_of, open_data
from ...labelled.files.raster_values import sample_rasters
from ...labelled.space.spatial import Across, Lattice, Matern, Spatial, Time
from ...labelled.tables.faults import nearest
from ...labelled.tables.table import named_variable, require
from ...labelled.tables.values import is_text
from ...numerics.control import Control
from ..families import Families
from . import graph_files
from .flag_kinds import value_of
from .parser import FIELD_FLAGS

# The flags that say how to read the data.
READING_FLAGS = (*OPTIONS, "rasters")


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named flags that were given, as keyword arguments."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def data(args: Namespace, **changes: Any) -> xr.Dataset:
    """The data that the command names."""
    options = given(args, *OPTIONS) | changes
    if graph_paths(args) and kind_of(Place.of(args.data)) not in OPTIONS["encoding"]:
        options.pop("encoding", None)  # it is then the graph's
    ds = open_data(args.data, **options)
    if not args.rasters:
        return ds
    sampled = sample_rasters(ds, *args.rasters)
    sampled.set_close(ds.close)
    return sampled


def with_text_codes(ds: xr.Dataset, args: Namespace, labels: Mapping[str, tuple[Any, ...]]) -> xr.Dataset:
    """A CSV file's table, with text in each column whose fitted `labels` are text.

    A column's type is guessed from its own cells, so codes that were text at the fit because of 01005 would
    be numbers in a file that holds only 12001.
    """
    names = [
        name
        for name in _guessed(ds, args, labels)
        if isinstance(labels[name][0], str) and (not is_text(ds[name].values) or ds[name].isnull().any())
    ]
    if not names:
        return ds
    verbatim = data(args, text=[*(args.text or ()), *names])
    for name in names:  # NA and its like still mean missing, unless the fit has such a level
        cells = verbatim[name].values
        cells[ds[name].isnull().values & ~pd.Index(cells).isin(labels[name])] = np.nan
    return verbatim


def numeric_codes(ds: xr.Dataset, args: Namespace, labels: Mapping[str, tuple[Any, ...]]) -> dict[str, Any]:
    """Where the fitted `labels` are numbers, a CSV file's codes such as 01005 as numbers too."""
    return {
        name: (ds[name].dims, pd.to_numeric(ds[name].values))
        for name in _guessed(ds, args, labels)
        if not isinstance(labels[name][0], str)
        and is_text(ds[name].values)
        and all(cell.isascii() and cell.isdigit() for cell in pd.Series(ds[name].values).dropna().unique())
    }


def _guessed(ds: xr.Dataset, args: Namespace, names: Mapping[str, Any]) -> list[str]:
    """Those of the named columns whose type was guessed from a CSV file or a workbook."""
    found = [name for name in names if name in ds.data_vars and name not in (args.text or ())]
    return found if found and kind_of(Place.of(args.data)) in SPELLED else []


def control(args: Namespace) -> Control:
    """The tuning in ``--control``."""
    known = [each.name for each in dataclasses.fields(Control)]
    for name in args.control or ():
        if name not in known:
            raise DataError(f"--control has no setting {name!r}. {nearest(name, known)}")
    return Control(**args.control or {})


def family(args: Namespace, ds: xr.Dataset) -> dict[str, str | Families]:
    """Any family that the flags give, as a keyword argument."""
    if args.kind is None and args.families is None:
        return given(args, "family")
    if args.kind is None or args.families is None or args.family is not None:
        raise DataError("--kind and --families go together, and in place of --family.")
    require(ds, [args.kind])
    numbered = named_variable(ds, args.kind).dtype.kind in "iuf"
    levels = (value_of(level) if numbered else level for level in args.families)
    members = (tuple(str(each).split(":")) for each in args.families.values())
    return {"family": Families(args.kind, dict(zip(levels, members, strict=True)))}  # type: ignore[arg-type]


def graph_paths(args: Namespace) -> list[str]:
    """The files that give the fields' graphs."""
    fields = [vars(args), *getattr(args, "fields", {}).values()]
    return [each[name] for each in fields for name in ("edges", "adjacency") if each.get(name) is not None]


def spatial(args: Namespace, ds: xr.Dataset) -> Spatial:
    """The fields that the flags describe, or False for none."""
    if args.no_field:
        if args.fields:
            raise DataError("--no-field fits no field, so leave out --field.")
        if stray := given(args, *FIELD_FLAGS):
            raise DataError(f"--no-field fits no field, so leave out {FIELD_FLAGS[next(iter(stray))]}.")
        return False
    if args.fields:
        return {name: _field(Namespace(**vars(args) | flags), ds) for name, flags in args.fields.items()}
    return _field(args, ds)


def _field(args: Namespace, ds: xr.Dataset) -> Matern | Lattice:
    stray = given(args, "graph_group", "graph_encoding", "graph_delimiter")
    if stray and not given(args, "edges", "adjacency"):
        raise DataError(f"{FIELD_FLAGS[next(iter(stray))]} needs --edges or --adjacency.")
    of_points = given(args, "nu", "geographic", "nugget", "anisotropic")
    shared: dict[str, Any] = given(args, "restricted") | {"time": _time(args), "across": _across(args)}
    if args.lattice is None:
        if stray := given(args, "edges", "adjacency", "contiguity", "prior"):
            raise DataError(f"--{next(iter(stray))} needs --lattice, to name each row's area or the axes.")
        return Matern(*args.coords or (), **of_points, **given(args, "varying"), **shared)
    if args.coords or of_points:
        raise DataError(
            "--lattice goes with none of --coords, --nu, --anisotropic, --geographic, --planar and --nugget."
        )
    if args.varying:
        raise DataError("--varying needs a field over points. Give the areas' centres as --coords instead.")
    return Lattice(
        *args.lattice,
        edges=None if args.edges is None else graph_files.edges(args, ds.get(args.lattice[0])),
        adjacency=None if args.adjacency is None else graph_files.adjacency(args),
        **given(args, "contiguity", "prior"),
        **shared,
    )


def _across(args: Namespace) -> Across | None:
    if args.across is None and args.factors is not None:
        raise DataError("--factors needs --across, to name each row's response.")
    return None if args.across is None else Across(args.across, args.factors)


def _time(args: Namespace) -> Time | None:
    options = given(args, "process", "persistent")
    if args.time is None and options:
        raise DataError(f"{FIELD_FLAGS[next(iter(options))]} needs --time, to name each row's time.")
    return None if args.time is None else Time(args.time, **options)
