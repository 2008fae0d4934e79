"""Text that a spreadsheet would run as a formula, and the apostrophe that keeps it text."""

import re
from typing import Any

import numpy as np
import pandas as pd

# Text that already has apostrophes before such a start gets one more, so that reading undoes writing.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r]\s*\S)")


def guarded(value: Any) -> Any:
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
