"""Times as users store them, read as numbers: plain ones, durations, dates of any calendar, or ISO text."""

import datetime
import numbers
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ...numerics.rows import Array

if TYPE_CHECKING:
    import cftime

NUMBERS, DURATIONS, GREGORIAN = "numbers", "durations", "dates"
# cftime's names for the calendar that NumPy has.
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
# The Julian day of 1 January 1970.
EPOCH, DAY = 2_440_588, 86_400


@dataclass(frozen=True)
class Reading:
    """One time.

    Attributes
    ----------
    kind : str
        What it is, in words. Only times of one kind can be compared.
    value : float
        The number itself, or else seconds. A date with a time zone counts them in UTC.
    month : float
        For a date, the months since the year 0, with the share of its own that has passed.
    zoned : bool
        Whether it is a date with a time zone.
    """

    kind: str
    value: float
    month: float
    label: str
    zoned: bool = False


def readings(name: str, values: Array, local: bool = False) -> tuple[Array, list[Reading | None]]:
    """Each row's place among the distinct values, and those as readings. A missing one is None.

    If `local`, a date with a time zone is what its own clock shows.
    """
    if values.dtype.kind == "O":  # a broadcast column repeats a few objects, which are slow to hash
        identities = np.fromiter(map(id, values), np.uint64, len(values))
        _, first, codes = np.unique(identities, return_index=True, return_inverse=True)
        return codes, [reading(name, each, local) for each in values[first]]
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return codes, [reading(name, each, local) for each in distinct]


def reading(name: str, value: Any, local: bool = False) -> Reading | None:
    """One value, as in `readings`."""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    if isinstance(value, str):
        value = _parsed(name, value)
    if pd.isna(value) is True or pd.isna(value) is np.True_:
        return None
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return Reading(DURATIONS, pd.Timedelta(value).total_seconds(), 0.0, str(pd.Timedelta(value)))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if not np.isfinite(float(value)):
            raise DataError(f"The time {name!r} is infinite in some rows. Set it to NaN to leave them out.")
        return Reading(NUMBERS, float(value), 0.0, f"{float(value):.10g}")
    if isinstance(value, pd.Period):
        value = value.to_timestamp()
    if isinstance(value, np.datetime64 | datetime.date):
        date = pd.Timestamp(value)
        shown = _gregorian(date)
        if date.tz is None:
            return shown
        instant = shown if local else _gregorian(date.tz_convert("UTC"))
        return replace(instant, label=f"{shown.label} {date.strftime('%z')}", zoned=True)
    if calendar := getattr(value, "calendar", None):
        kind = GREGORIAN if calendar in _GREGORIAN else f"dates of the {calendar} calendar"
        return _dated(kind, value, value.toordinal() - EPOCH, value.daysinmonth)
    raise DataError(
        f"The time {name!r} holds values of type {type(value).__name__}. Convert it to numbers or to dates."
    )


def _parsed(name: str, text: str) -> pd.Timestamp:
    try:
        return pd.to_datetime(text.strip(), format="ISO8601")
    except ValueError:
        raise DataError(
            f"The time {name!r} holds text, such as {text!r}, that is no date in the form 2020-01-31. "
            "Convert it to numbers, or to dates with pandas.to_datetime."
        ) from None


def _gregorian(date: pd.Timestamp) -> Reading:
    days = int(np.datetime64(f"{date.year:04}-{date.month:02}-{date.day:02}").astype(np.int64))
    return _dated(GREGORIAN, date, days, date.days_in_month)


def _dated(kind: str, date: "pd.Timestamp | cftime.datetime", days: int, in_month: int) -> Reading:
    seconds = 3600 * date.hour + 60 * date.minute + date.second + date.microsecond / 1e6
    month = 12 * date.year + date.month - 1 + (date.day - 1 + seconds / DAY) / in_month
    label = f"{date.year:04}-{date.month:02}-{date.day:02}"
    if seconds:
        label += f" {date.hour:02}:{date.minute:02}" + f":{date.second:02}" * bool(date.second)
    return Reading(kind, DAY * days + seconds, month, label)
