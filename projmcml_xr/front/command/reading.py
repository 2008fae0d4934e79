"""From the command's flags and files to the library's arguments."""

import csv
import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import pandas as pd
import xarray as xr
from scipy import sparse

from ...errors import DataError
from ...labelled.files.opening import open_data
from ...labelled.space.spatial import Lattice, Matern
from ...labelled.tables.faults import nearest
from ...numerics.control import Control


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named flags that were given, as keyword arguments."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def data(args: Namespace) -> xr.Dataset:
    """The data that the command names."""
    return open_data(args.data, **given(args, "group", "encoding", "delimiter", "decimal", "text"))


def control(args: Namespace) -> Control:
    """The tuning in ``--control``."""
    known = [each.name for each in dataclasses.fields(Control)]
    for name in args.control or ():
        if name not in known:
            raise DataError(f"--control has no setting {name!r}. {nearest(name, known)}")
    return Control(**args.control or {})


def spatial(args: Namespace, ds: xr.Dataset) -> Matern | Lattice:
    """The field that the flags describe."""
    of_points, restricted = given(args, "nu", "geographic", "nugget"), given(args, "restricted")
    if args.lattice is None:
        if stray := given(args, "edges", "adjacency", "contiguity"):
            raise DataError(f"--{next(iter(stray))} needs --lattice, to name each row's area or the axes.")
        return Matern(*args.coords or (), **of_points, **restricted)
    if args.coords or of_points:
        raise DataError("--lattice goes with none of --coords, --nu, --geographic, --planar and --nugget.")
    return Lattice(
        *args.lattice,
        edges=None if args.edges is None else _edges(args.edges, args.encoding, ds.get(args.lattice[0])),
        adjacency=None if args.adjacency is None else _adjacency(args.adjacency, args.encoding),
        **given(args, "contiguity"),
        **restricted,
    )


def _edges(path: str, encoding: str | None, areas: xr.DataArray | None) -> xr.Dataset:
    edges = open_data(path, encoding=encoding)
    # Without a header, the first pair of neighbours would be taken for one, and lost.
    if areas is not None and set(edges.data_vars) <= set(map(str, pd.unique(areas.values.ravel()))):
        raise DataError(f"{path} starts with a pair of areas. Add a header above it, such as from,to.")
    return edges


def _adjacency(path: str, encoding: str | None) -> Any:
    suffix = Path(path).suffix.lower()
    try:
        if suffix == ".npz":
            return sparse.load_npz(path)
        if suffix == ".csv":
            with open(path, encoding=encoding or "utf-8-sig") as file:
                cells = pd.read_csv(file, header=None, dtype=str, na_filter=False, sep=None, engine="python")
            return _matrix(cells)
    except (OSError, ValueError, LookupError, EOFError, BadZipFile, csv.Error) as error:
        raise DataError(f"Cannot read a matrix from {path}: {error}") from None
    return path


def _matrix(cells: pd.DataFrame) -> Any:
    """A square of numbers, with labels above it, above and beside it, or nowhere."""
    header = cells.iloc[0].to_numpy()
    if len(cells) == len(header) + 1:
        return pd.DataFrame(cells.iloc[1:].to_numpy(float), header, header)
    if pd.isna(pd.to_numeric(header[0], errors="coerce")):
        return pd.DataFrame(cells.iloc[1:, 1:].to_numpy(float), cells.iloc[1:, 0].to_numpy(), header[1:])
    return cells.to_numpy(float)
