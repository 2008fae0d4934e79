"""A sheet of a workbook, read by the rules of the CSV file that it would be saved as."""

import datetime
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    MergedCellsNotSupported,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from ...errors import DataError
from .cells import Column, normalised
from .csv_table import Row, as_table, columns_of, naming


def read_workbook(path: Path, *, sheet: str | None, decimal: str | None, text: Sequence[str]) -> xr.Dataset:
    """Read a sheet into memory, over the dimension ``row``. `decimal` is for numbers held as text."""
    with naming(path):
        columns = columns_of(sheet_rows(path, sheet, decimal or "."))
        table = as_table(columns, decimal, ",", text)
        for column in columns:
            if column.name not in text:
                _check_unambiguous(column, table[column.name].dtype.kind == "O", decimal)
    return table


def sheet_rows(path: Path, name: str | None, decimal: str = ".") -> list[Row]:
    """The rows that hold anything, in the named sheet or else in the only one that shows a table."""
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = _chosen(book, name)
            grid, merged = sheet.to_python(skip_empty_area=False), sheet.merged_cell_ranges
    except CalamineError as error:
        raise DataError(
            f"this Excel workbook or zip archive cannot be read ({error}). If it is truncated, copy it "
            "again; if it has a password, save it without; if it is an archive, unpack it."
        ) from None
    for (top, left), (bottom, right) in merged or ():
        if left == right:  # a label that stands for several rows
            for row in grid[top + 1 : bottom + 1]:
                row[left] = grid[top][left]
    columns = [_spelled(column, decimal) for column in zip(*grid, strict=True)]
    return [(line, cells) for line, cells in enumerate(zip(*columns, strict=True), 1) if any(cells)]


def _chosen(book: CalamineWorkbook, name: str | None) -> CalamineSheet:
    if name in book.sheet_names:
        return _sheet(book, name)
    shown = (
        _sheet(book, each.name)
        for each in book.sheets_metadata
        if each.visible == SheetVisibleEnum.Visible and each.typ == SheetTypeEnum.WorkSheet
    )
    filled = [sheet for sheet in shown if sheet.height]
    if not filled:
        raise DataError("the workbook holds no table.")
    tables = [sheet for sheet in filled if not _is_notes(sheet)] or filled
    if name is None and len(tables) == 1:
        return tables[0]
    cause = "the workbook has several sheets" if name is None else f"there is no sheet {name!r}"
    raise DataError(f"{cause}. Pass group= one of: {', '.join(sheet.name for sheet in filled)}.")


def _sheet(book: CalamineWorkbook, name: str) -> CalamineSheet:
    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:  # as in OpenDocument
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _is_notes(sheet: CalamineSheet) -> bool:
    """One column of text, which no model could use."""
    return sheet.width == 1 and all(isinstance(value, str) for (value,) in sheet.to_python())


def _spelled(values: Sequence[object], decimal: str) -> list[str]:
    """A column's cells as text, with every digit, and with its dates in one ISO form."""
    timed = any(isinstance(value, datetime.datetime) and value.time() != datetime.time() for value in values)

    def spell(value: object) -> str:
        if isinstance(value, float):
            return str(int(value)) if value.is_integer() else repr(value).replace(".", decimal)
        if isinstance(value, datetime.date):
            moment = pd.Timestamp(value)
            return str(moment if timed else moment.date())
        return normalised(str(value).strip())

    return list(map(spell, values))


def _check_unambiguous(column: Column, labels: bool, decimal: str | None) -> None:
    """A sheet has true numbers and empty cells, so its text may not mean what it would in a CSV file."""
    if labels and "NA" in column.cells:
        raise DataError(
            f"{column.locate('NA')}, which may be a label or a missing value. Pass text=[{column.name!r}] to "
            "keep it, or leave the cell empty."
        )
    # The points of true numbers say nothing of the language in which other cells were typed.
    cell = next((each for each in column.cells if each.rfind(",") > each.rfind(".")), None)
    if cell and not labels and decimal is None:
        raise DataError(
            f"{column.locate(cell)}, a number that is held as text. Pass decimal=',' or decimal='.' to say "
            "which mark sets off its decimals."
        )
