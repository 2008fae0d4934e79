"""The files of ``--edges`` and ``--adjacency``, as `Lattice` takes them."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...errors import DataError
from ...execution.stores import Place
from ...labelled.files.csv_table import Row, as_table, columns_of, csv_rows, naming
from ...labelled.files.file_kinds import KINDS, SPELLED
from ...labelled.files.opening import OPTIONS, kind_of, open_data
from ...labelled.files.workbooks import sheet_rows

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def edges(args: Namespace, areas: xr.DataArray | None) -> xr.Dataset:
    """Pairs of neighbours. Every cell is a label, so ``NA``, or ``2A`` among numbers, leaves no doubt."""
    place = Place.of(args.edges)
    kind = kind_of(place)
    with _with_graph_flags():
        if kind not in SPELLED:
            inherited = args.encoding if kind in OPTIONS["encoding"] else None
            options = {"encoding": args.graph_encoding or inherited, "delimiter": args.graph_delimiter}
            return open_data(args.edges, group=args.graph_group, **options)
        with naming(place):
            columns = columns_of(_rows(args, place, kind))
            table = as_table(columns, None, ",", [column.name for column in columns])
    known = set() if areas is None else set(map(str, pd.unique(areas.values.ravel())))
    # Without a header, the first pair of neighbours would be taken for one, and lost.
    if set(table.data_vars) <= known:
        raise DataError(f"{args.edges} starts with a pair of areas. Add a header above it, such as from,to.")
    if not all(set(column.cells) <= known for column in columns):
        # Numbers are matched by value, so that 1005 finds the area 01005.
        with contextlib.suppress(ValueError):
            return xr.Dataset({name: ("row", pd.to_numeric(each.values)) for name, each in table.items()})
    return table


def adjacency(args: Namespace) -> sparse.sparray | pd.DataFrame | np.ndarray | str:
    """A matrix, or else the path of what can only be a GAL file."""
    place = Place.of(args.adjacency)
    suffix = Path(args.adjacency).suffix.lower()
    try:
        if suffix == ".npz":
            return sparse.load_npz(place.name)
        if suffix in _TABLE_SUFFIXES:
            with _with_graph_flags():
                return _matrix(pd.DataFrame([cells for _, cells in _rows(args, place, kind_of(place))]))
    except (OSError, ValueError, LookupError, EOFError, BadZipFile) as error:
        raise DataError(f"Cannot read a matrix from {args.adjacency}: {error}") from None
    return place.name


def _rows(args: Namespace, place: Place, kind: str) -> list[Row]:
    for name in "group", "encoding", "delimiter":
        if getattr(args, f"graph_{name}") is not None and kind not in OPTIONS[name]:
            raise DataError(f"this is {KINDS[kind]}. Leave out --graph-{name}.")
    if kind == "workbook":
        return sheet_rows(Path(place.name), args.graph_group)
    return csv_rows(Path(place.name), args.graph_encoding or args.encoding, args.graph_delimiter)[0]


def _matrix(cells: pd.DataFrame) -> pd.DataFrame | np.ndarray:
    """A square of numbers, with labels above it, above and beside it, or nowhere."""
    cells = cells.loc[:, (cells != "").any()]
    header = cells.iloc[0].to_numpy()
    if len(cells) == len(header) + 1:
        return pd.DataFrame(_weights(cells.iloc[1:]), header, header)
    if pd.isna(pd.to_numeric(header[0].replace(",", "."), errors="coerce")):
        return pd.DataFrame(_weights(cells.iloc[1:, 1:]), cells.iloc[1:, 0].to_numpy(), header[1:])
    return _weights(cells)


def _weights(cells: pd.DataFrame) -> np.ndarray:
    """Only a weight's sign counts, so a comma may be read as a decimal mark whatever it is."""
    return cells.replace(",", ".", regex=True).to_numpy(float)


@contextlib.contextmanager
def _with_graph_flags() -> Iterator[None]:
    """The readers' remedies name options, which for a graph's file have flags of their own."""
    try:
        yield
    except DataError as error:
        message = re.sub(r"\b(group|encoding|delimiter)=(?=')", r"--graph-\1 ", str(error))
        raise DataError(re.sub(r"`?\b(group|encoding|delimiter)[=`]", r"--graph-\1", message)) from None
