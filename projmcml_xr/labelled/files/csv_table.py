"""The table in a CSV file: its delimiter, its header and its columns."""

import contextlib
import csv
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ...errors import DataError
from .cells import Column, convert, is_number, normalised, unguarded

# A row's line in the file, and its cells.
Row = tuple[int, tuple[str, ...]]

_SAMPLE_ROWS = 500
_TOTAL = re.compile(r"(?i)\b(?:total\w*|sum|summe|somme|suma|gesamt\w*|totaal|all|overall)\b")
# A spreadsheet sums exact values and shows rounded ones, so a total may be off by this share.
_ROUNDED_TOTAL = 1e-3


def csv_rows(path: Path, encoding: str | None, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of a file that hold anything, and its delimiter."""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter must be one character, such as ';' or a tab, not {delimiter!r}.")
    content = _text(path.read_bytes(), encoding)
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', content):  # Excel's own convention
        content, delimiter = content[hint.end() :], delimiter or hint[1]
    delimiter = delimiter or _find_delimiter(content)
    rows = list(_rows(content, delimiter))
    if content.endswith(delimiter) and rows and _lacks_only_its_last_cell(rows):
        raise DataError(f"line {rows[-1][0]} stops before its last value, so the file seems truncated.")
    return rows, delimiter


def _lacks_only_its_last_cell(rows: list[Row]) -> bool:
    body = rows[_find_header(rows) :]
    return len(body) > 2 and not body[-1][1][-1] and all(cells[-1] for _, cells in body[:-1])


def read_csv(
    path: Path, *, encoding: str | None, delimiter: str | None, decimal: str | None, text: Sequence[str]
) -> xr.Dataset:
    """Read a table into memory, over the dimension ``row``. What is in doubt is an error, never a guess."""
    with naming(path):
        rows, delimiter = csv_rows(path, encoding, delimiter)
        return as_table(columns_of(rows), decimal, delimiter, text)


def as_table(
    columns: Sequence[Column], decimal: str | None, delimiter: str, text: Sequence[str]
) -> xr.Dataset:
    """The columns' values, over the dimension ``row``."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    values = convert(columns, decimal, delimiter, text)
    _check_no_total(columns, values)
    return xr.Dataset({name: ("row", column) for name, column in values.items()})


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file before what is wrong with it."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def _check_no_total(columns: Sequence[Column], values: dict[str, np.ndarray]) -> None:
    """Refuse a last row that is called a total and is one, since it would be fitted as an observation."""
    label = next((column.cells[-1] for column in columns if _TOTAL.search(column.cells[-1])), None)
    if label is None or len(columns[0].cells) < 3:
        return
    for name, column in values.items():
        if column.dtype.kind not in "if" or np.isinf(column).any() or np.count_nonzero(column[:-1]) < 2:
            continue
        if abs(np.nansum(column[:-1]) - column[-1]) < _ROUNDED_TOTAL * abs(column[-1]):
            raise DataError(
                f"line {columns[0].lines[-1]} is labelled {label!r} and holds the sum of {name!r}, so it is "
                "no observation. Delete it."
            )


def _text(data: bytes, encoding: str | None) -> str:
    """Without an `encoding`, any form of Unicode. A code page is never guessed, since all of them decode."""
    try:
        content = data.decode(encoding or json.detect_encoding(data))
    except LookupError:
        raise DataError(f"there is no encoding named {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = len((error.object[: error.start] + b".").splitlines())
        raise DataError(
            f"line {line} is not {encoding or error.encoding} text, at "
            f"{error.object[max(error.start - 8, 0) : error.end + 8]!r}. If this is a CSV file, pass its "
            "encoding, such as encoding='cp1252' for Western European Windows, or save it as CSV UTF-8. "
            "Any other text or binary file must be converted."
        ) from None
    if "\0" in content:
        line = len(content[: content.index("\0") + 1].splitlines())
        raise DataError(
            f"line {line} holds a NUL byte, so the file is binary, damaged or not in {encoding or 'UTF-8'}. "
            "Export it again as CSV UTF-8."
        )
    if content.startswith("ï»¿"):
        raise DataError(f"the file is marked as UTF-8, not as {encoding}. Pass encoding='utf-8'.")
    return normalised(content.lstrip("\ufeff"))


def _rows(content: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, with their cells trimmed."""
    reader = csv.reader(
        io.StringIO(content, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for row in reader:
            if any(cells := tuple(map(str.strip, row))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(
                f"the quotes from line {line} on do not pair up ({error}). "
                "The file is truncated, or a quote inside a value needs doubling."
            ) from None


def _find_delimiter(content: str) -> str:
    """The delimiter that gives rows of even width and leaves the most numbers whole."""
    start = content[:1_000_000]

    def merit(delimiter: str) -> float:
        rows = [cells for _, cells in itertools.islice(_rows(start, delimiter, strict=False), _SAMPLE_ROWS)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return 0
        even = max(widths.values()) / len(rows)
        return even * (1 + sum(is_number(cell) for cells in rows for cell in cells) / sum(map(len, rows)))

    return max(",\t;|", key=merit)


def columns_of(rows: list[Row]) -> list[Column]:
    """The named columns below a table's header."""
    if not rows:
        raise DataError("the file holds no table.")
    position = _find_header(rows)
    (header_line, header), body = rows[position], rows[position + 1 :]
    if not body:
        raise DataError(f"there are no rows of data below the header on line {header_line}.")
    padded = all(len(cells) == len(header) for _, cells in body)
    names = [unguarded(name) for name in header[: None if padded else _extent(header)]]
    if not names[0] and any(cells[0] for _, cells in body):
        names[0] = "column_1"  # R and pandas leave their row labels unnamed
    if len(names) == 1 and len(parts := body[0][1][0].split()) > 1 and all(map(is_number, parts)):
        raise DataError(f"line {body[0][0]} seems to be separated by spaces. If so, pass delimiter=' '.")
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise DataError(f"the header on line {header_line} names {repeated[0]!r} more than once. Rename one.")
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for line, cells in body:
        if len(cells) != len(names) and (
            len(cells) < len(names) or any(cells[len(names) :]) or len(cells) not in (usual, len(header))
        ):
            cause = (
                "The file is truncated, or the line is a note to delete."
                if len(cells) < len(names)
                else "Quote any value that holds the delimiter, or pass the right delimiter=."
            )
            raise DataError(
                f"line {line} has {len(cells)} fields, starting {cells[0][:40]!r}, but the header on line "
                f"{header_line} has {len(names)}. {cause}"
            )
    lines = [line for line, _ in body]
    columns = [Column(name, [cells[at] for _, cells in body], lines) for at, name in enumerate(names)]
    for at, column in enumerate(columns, 1):
        if not column.name and any(column.cells):
            raise DataError(f"column {at} has values but no name on line {header_line}. Give it one.")
    return [column for column in columns if column.name]


def _find_header(rows: list[Row]) -> int:
    """The first row that names every column in use. Titles and notes above it fill few cells."""
    sample = [cells for _, cells in rows[:_SAMPLE_ROWS]]
    filled = Counter(at for cells in sample for at, cell in enumerate(cells) if cell)
    used = {at for at, count in filled.items() if count > len(sample) / 2}
    for position, (line, cells) in enumerate(rows[:_SAMPLE_ROWS]):
        named = {at for at, cell in enumerate(cells) if cell}
        numbers = [cell for cell in cells if is_number(cell)]
        if used - named <= {0}:
            # Whole numbers, such as years, may name some columns of a table that starts on the first line.
            if len(numbers) == len(named) or (numbers and (position or not "".join(numbers).isdigit())):
                raise DataError(
                    f"line {line} holds the number {numbers[0]!r} where the names of the columns should be. "
                    "Put one row above the data that names every column."
                )
            return position
        if len(named) > max(len(used) / 2, 2):
            raise DataError(
                f"column {min(used - named - {0}) + 1} has values but no name on line {line}. "
                "Name it, or delete the line if it is not the header."
            )
    raise DataError("no line names every column. Put a header above the data.")


def _extent(cells: Sequence[str]) -> int:
    return max(at for at, cell in enumerate(cells, 1) if cell)
