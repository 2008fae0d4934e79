"""Numbers that stand for dates or durations: by their CF units, or by their digits, as 202007 does."""

import datetime
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from cftime import num2date

from ...errors import DataError
from ...numerics.rows import Array

# The ways in which a date is written as one number, in the order in which they are tried.
DIGITS = {
    "YYYYMM": "%Y%m",
    "YYYYWW": "%G%V",
    "YYYYDDD": "%Y%j",
    "YYYYMMDD": "%Y%m%d",
    "YYYYMMDDhh": "%Y%m%d%H",
    "YYYYMMDDhhmm": "%Y%m%d%H%M",
    "YYYYMMDDhhmmss": "%Y%m%d%H%M%S",
}
# Digits that would give another year are more likely a count, such as a Julian day.
YEARS = range(1800, 2201)


@dataclass(frozen=True)
class Units:
    """The attributes ``units`` and ``calendar`` of a time that holds numbers. The `text` may be empty."""

    text: str = ""
    calendar: str = "standard"

    @staticmethod
    def of(attrs: Mapping[str, object]) -> "Units":
        text = str(attrs.get("units", "")).strip()
        return Units(text, str(attrs.get("calendar", "standard"))) if text not in ("", "1") else Units()

    def is_same(self, other: "Units") -> bool:
        """Whether both are one unit, be it singular or plural."""
        ours, theirs = (
            [word.removesuffix("s") for word in each.text.lower().split()] for each in (self, other)
        )
        return ours == theirs and self.calendar == other.calendar

    def decoded(self, numbers: Array) -> Array | None:
        """Finite numbers as dates or durations; None if the unit has no fixed length, as a month has not."""
        is_date = "since" in self.text.lower().split()
        units = self.text if is_date else f"{self.text} since 2000-01-01"
        try:
            dates, zero = (num2date(each, units, self.calendar) for each in (numbers, 0))
        except (ValueError, OverflowError, TypeError):
            return None
        return np.asarray(dates if is_date else dates - zero)


def digits_of(numbers: Collection[float]) -> str | None:
    """The first of `DIGITS` in which all the numbers are dates."""
    return next((form for form in DIGITS if all(_date(each, form) for each in numbers)), None)


def from_digits(name: str, number: float, form: str) -> datetime.datetime:
    if (date := _date(number, form)) is None:
        raise DataError(
            f"The time {name!r} was read as dates in the form {form} at the fit, and {number:.15g} is no "
            "such date. Correct it. If these numbers are no dates, subtract a constant and fit again."
        )
    return date


def _date(number: float, form: str) -> datetime.datetime | None:
    text, pattern = np.format_float_positional(number, trim="-"), DIGITS[form]
    if "%V" in pattern:  # a week stands for its Monday
        text, pattern = f"{text} 1", f"{pattern} %u"
    try:
        date = datetime.datetime.strptime(text, pattern)
    except ValueError:
        return None
    # Parsing lets a part have fewer digits, or run over into the next year.
    return date if date.year in YEARS and date.strftime(pattern) == text else None
