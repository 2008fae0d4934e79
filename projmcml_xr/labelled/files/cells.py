"""A table's cells as numbers, booleans or text, and text that a spreadsheet must not run."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...errors import DataError

# Text that already has apostrophes before such a start gets one more, so that reading undoes writing.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r]\s*\S)")


def guarded(value: object) -> object:
    """A cell or a column's name, with an apostrophe in front if it is text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def guarded_array(values: np.ndarray) -> np.ndarray:
    """`guarded` for each of an array's objects, looking at each distinct one once."""
    codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    return np.array([guarded(each) for each in distinct], object)[codes].reshape(values.shape)


def is_guarded(cell: str) -> bool:
    """Whether a cell is as `guarded` leaves the text that it changes."""
    return cell.startswith("'") and _FORMULA.match(cell, 1) is not None


def unguarded(cell: str) -> str:
    """The inverse of `guarded`."""
    return cell[1:] if is_guarded(cell) else cell


_MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null"})
_SPACES = " \u00a0\u202f\u2009'’"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACES}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    return re.compile(rf"[-+−]?(?:{digits}|(?i:inf|infinity))")


# By decimal mark: what a number looks like, and how to respell it for Python.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_RESPELL = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_PLAIN = re.compile(r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?")
_INTEGER = re.compile(r"[-+]?[0-9]+")
# Quantities that are not plain numbers: 12%, $3, <0.1, (4.5), 4.5-, 1.5 km.
_DECORATED = re.compile(r"[-−(<>≤≥~$€£¥ ]*\d[\d.,\s]*[-)%$€£¥*]*|[-−]?\d+[.,]\d+ ?[^\d\s]+")
_DOTTED_CODE = re.compile(r"\d+(?:\.\d+){2,}")


@dataclass(frozen=True)
class Column:
    """A column's trimmed cells, with the line of the file that each is on."""

    name: str
    cells: Sequence[str]
    lines: Sequence[int]

    @cached_property
    def present(self) -> list[str]:
        return [cell for cell in self.cells if cell not in _MISSING]

    @cached_property
    def plain(self) -> bool:
        """Whether Python reads every cell as it stands: the usual case, and the fast one."""
        return all(map(_PLAIN.fullmatch, self.present))

    def locate(self, cell: str) -> str:
        return f"line {self.lines[self.cells.index(cell)]} has {cell!r} in column {self.name!r}"


def normalised(text: str) -> str:
    """One spelling for text that looks the same: accents composed, and no-break spaces as plain ones."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def convert(
    columns: Sequence[Column], decimal: str | None, delimiter: str, text: Sequence[str]
) -> dict[str, np.ndarray]:
    """Each column as int64, float64, bool or objects that are strings. Missing cells are NaN."""
    names = [column.name for column in columns]
    if unknown := [name for name in text if name not in names]:
        raise DataError(
            f"there is no column {unknown[0]!r} to keep as text. The columns are {', '.join(names)}."
        )
    numeric = {column.name: column for column in columns if column.name not in text and _is_numeric(column)}
    decimal = decimal or _find_decimal(list(numeric.values()), delimiter)
    return {
        column.name: _numbers(column, decimal)
        if column.name in numeric
        else _labels(column, column.name in text)
        for column in columns
    }


def _is_numeric(column: Column) -> bool:
    """Whether a column holds numbers; DataError if it holds numbers and something else."""
    cells = column.present
    if any(cell[0] == "0" and len(cell) > 1 and cell.isdigit() for cell in cells) and all(
        map(str.isalnum, cells)
    ):
        return False  # codes, whose leading zeros matter
    if column.plain:
        # So are integers too long for float64 to tell apart.
        return not (
            any(len(cell) > 15 and abs(float(cell)) >= 2**53 for cell in cells) and "".join(cells).isdigit()
        )
    distinct = dict.fromkeys(cells)
    if any(map(is_guarded, distinct)):
        return False
    strays = [cell for cell in distinct if not is_number(cell)]
    if not strays:
        return True
    words = {cell for cell in strays if not _DECORATED.fullmatch(cell) or _DOTTED_CODE.fullmatch(cell)}
    if 2 * len(words) > len(distinct) and 2 * sum(cell in words for cell in cells) > len(cells):
        return False
    remedy = "Write it as a plain number, or leave the cell empty if it is missing"
    if strays == [column.cells[0]]:
        remedy += "; if the line holds units or a second header, delete it"
    raise DataError(
        f"{column.locate(strays[0])}, which is not a number in a column that seems numeric. {remedy}; "
        f"if the column holds labels, pass text=[{column.name!r}]."
    )


def _find_decimal(columns: Sequence[Column], delimiter: str) -> str:
    """The file's decimal mark, from the cells that can be read only one way, as 0,5 can and 1,234 cannot."""
    proof: dict[str, str] = {}
    doubt = None
    for column in columns:
        for cell in column.present:
            if "," not in cell and ("." not in cell or ("." in proof and column.plain)):
                continue
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1 and marks[0] not in proof:
                proof[marks[0]] = column.locate(cell)
            elif len(marks) == 2 and doubt is None and ("," in cell or delimiter != ","):
                doubt = column.locate(cell)
    if len(proof) == 2:
        raise DataError(
            f"{proof['.']}, but {proof[',']}. Use one decimal mark, or name a column of labels in text=."
        )
    if doubt and not proof:
        raise DataError(
            f"{doubt}, where the mark may set off decimals or thousands. Pass decimal='.' or decimal=','."
        )
    return next(iter(proof), ".")


def _numbers(column: Column, decimal: str) -> np.ndarray:
    cells = column.present
    if not (column.plain and decimal == "."):
        if wrong := next((cell for cell in cells if not _NUMBER[decimal].fullmatch(cell)), None):
            raise DataError(f"{column.locate(wrong)}, which is not a number with decimal={decimal!r}.")
        cells = [cell.translate(_RESPELL[decimal]) for cell in cells]
    numbers = np.fromiter(map(float, cells), float, len(cells))
    if len(cells) < len(column.cells):
        values = np.full(len(column.cells), np.nan)
        values[[cell not in _MISSING for cell in column.cells]] = numbers
        return values
    whole = all(map(_INTEGER.fullmatch, cells)) and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _labels(column: Column, verbatim: bool) -> np.ndarray:
    levels = set(column.present)
    complete = len(column.present) == len(column.cells)
    if not verbatim and complete and {level.lower() for level in levels} <= {"true", "false"}:
        return np.array([cell.lower() == "true" for cell in column.cells])
    missing = frozenset({""}) if verbatim else _MISSING
    if "NA" in column.cells and not verbatim and all(re.fullmatch("[A-Z]{2}", level) for level in levels):
        raise DataError(
            f"{column.locate('NA')}, which may be a two-letter code (Namibia) or a missing value. "
            f"Pass text=[{column.name!r}] to keep it, or leave the cell empty."
        )
    labels = {cell: np.nan if cell in missing else unguarded(cell) for cell in set(column.cells)}
    return np.array([labels[cell] for cell in column.cells], object)
