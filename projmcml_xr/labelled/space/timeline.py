"""Rows in time: from the user's times to steps since the first."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from ...errors import DataError
from ...numerics.processes import PROCESSES, Process
from ...numerics.rows import Array
from ..tables.faults import listed, nearest
from .clocks import DAY, DURATIONS, NUMBERS, Reading, reading, readings
from .numbered_times import DIGITS, Units, digits_of, from_digits
from .spatial import Time

# Monthly dates wander by up to three days within their months, from the first to the last of February.
MONTHLY = 0.11
# Daylight saving moves a daily time by up to an hour, which is this share of a day with room for rounding.
DAILY = 1.001 / 24
# Within this share of a step, a time is a whole number of steps, or is one of the data's. That absorbs the
# rounding of decimal years, and of float32.
SAME = 0.02
# Times that differ by less than this share of the span are one time that was rounded in two ways.
ROUNDING = 1e-9
# A time with less than this share of the median time's rows is a stray, such as a haul that was dated late.
# It has its place in time, but has no say in the length of a step.
STRAY = 0.2
# A random walk starts from the persistent field. Its own variance at the first time would be zero, but must
# have an inverse, so it is this share of what the walk gains over all its times.
WALK_START = 1e-4
_UNITS = (("day", DAY), ("hour", 3600), ("minute", 60), ("second", 1))
_NEEDS_ZONE = (
    "has no time zone, but the model was fitted to dates with one. Say which zone it is in, as with "
    ".dt.tz_localize('UTC')."
)
_NEEDS_NO_ZONE = (
    "has a time zone, but the model was fitted to dates without one. Put it on the clock of those dates, as "
    "with .dt.tz_convert('UTC').dt.tz_localize(None)."
)


@dataclass(frozen=True)
class Timeline:
    """A `Time`, settled against the training data. Until it is `learned`, it has only the first three fields.

    Attributes
    ----------
    kind : str
        That of the `Reading` of every time.
    monthly : bool
        Whether dates count in months. Otherwise they count in seconds.
    origin, step : float
        The first time and the smallest gap, in that count. Strays set neither.
    steps : tuple of float
        The training times.
    ends : (str, str)
        The labels of the first and the last.
    zoned : bool or None
        Whether dates have a time zone. None is from a stored fit that read each by its own clock.
    units : Units
        Those of a time that held numbers.
    digits : str or None
        The form in which numbers were read as dates.
    regular, start
        As in `Process`.
    """

    name: str
    process: str
    persistent: bool
    kind: str = NUMBERS
    monthly: bool = False
    origin: float = 0.0
    step: float = 1.0
    steps: tuple[float, ...] = ()
    ends: tuple[str, ...] = ()
    zoned: bool | None = None
    units: Units = field(default_factory=Units)
    digits: str | None = None
    regular: bool = False
    start: float = 1.0

    @classmethod
    def of(cls, time: Time) -> Self:
        return cls(time.name, time.process, time.persistent or PROCESSES[time.process].accumulates)

    def learned(self, rows: Mapping[Reading, int], units: Units) -> Self:
        """From the number of rows that are kept at each time."""
        kinds = sorted({each.kind + " with a time zone" * each.zoned for each in rows})
        if len(kinds) > 1:
            raise DataError(f"The time {self.name!r} mixes {listed(kinds, str)}. Convert it to one of them.")
        found = replace(self, units=units if kinds == [NUMBERS] else Units())
        if kinds == [NUMBERS] and units.decoded(np.zeros(1)) is None:
            found = replace(found, digits=digits_of([each.value for each in rows]))
        times, counts = _distinct({found._from_digits(each): count for each, count in rows.items()})
        if len(times) == 1:
            raise DataError(
                f"The time {self.name!r} is {times[0].label} in all the rows used, and a field that "
                "changes needs several. Leave out time=."
            )
        enough = min(STRAY * np.median(counts), np.sort(counts)[-2])
        usual = [each for each, count in zip(times, counts, strict=True) if count >= enough]
        found = found._measured(usual)
        steps = np.unique(found._steps(times))
        return replace(
            found,
            steps=tuple(steps.tolist()),
            ends=(times[0].label, times[-1].label),
            regular=_are_whole(found._steps(usual), 0) and not _are_whole(steps, 0),
            start=WALK_START * float(np.ptp(steps)) if PROCESSES[self.process].accumulates else self.start,
        )

    def _measured(self, times: Sequence[Reading]) -> Self:
        """With the count and the step that suit these sorted times."""
        first = times[0]
        seconds, months = np.array([(each.value - first.value, each.month - first.month) for each in times]).T
        found = replace(self, kind=first.kind, zoned=first.zoned, origin=first.value)
        if _are_whole(months, MONTHLY):
            return replace(found, monthly=True, origin=first.month, step=_step(np.rint(months)))
        if first.zoned and _are_whole(seconds / DAY, DAILY):
            return replace(found, step=DAY * _step(np.rint(seconds / DAY)))
        return replace(found, step=_step(seconds))

    def _steps(self, times: Sequence[Reading | None]) -> Array:
        counts = np.array(
            [(each.month if self.monthly else each.value) if each else np.nan for each in times]
        )
        counts = _whole(counts - self.origin, MONTHLY * self.monthly)
        if self.zoned and self.step % DAY == 0:
            counts = DAY * _whole(counts / DAY, DAILY)
        return _whole(counts / self.step, SAME)

    @cached_property
    def law(self) -> Process:
        """The process over the training times."""
        return PROCESSES[self.process](np.array(self.steps), self.regular, self.start)

    @property
    def description(self) -> str:
        """For a summary."""
        beside = "beside a persistent field" if self.persistent else "with no persistent field"
        return f"changing over {self.name} {self.law.description}, {beside}"

    @property
    def note(self) -> str:
        """What one step is."""
        said = f"{self.name} has {len(self.steps):,} times, from {self.ends[0]} to {self.ends[1]}."
        if self.digits:
            said += f" Its numbers were read as dates in the form {self.digits}."
        if self.law.linked:
            strays = " but for a few stray rows" * bool(np.diff(self.steps).min() < 1 - 2 * SAME)
            said += f" One step is {self.spoken(1)}, the smallest gap between them{strays}."
        return said

    def spoken(self, steps: float, digits: int = 6) -> str:
        """So many steps in the user's units, such as "3 months"."""
        size, unit = steps * self.step, ""
        if self.monthly:
            size, unit = (size / 12, "year") if size % 12 == 0 else (size, "month")
        elif self.kind != NUMBERS:
            unit, length = next((each for each in _UNITS if size >= each[1]), _UNITS[-1])
            size /= length
        number = f"{float(f'{size:.{digits}g}'):.10g}"
        return f"{number} {unit}{'s' * (number != '1')}" if unit else number

    def require(self, ds: xr.Dataset) -> None:
        """A dimension without a coordinate would count from 0 in each slice of it."""
        if self.name in ds.variables:
            return
        hint = "" if self.name in ds.dims else nearest(self.name, list(ds.variables))
        raise DataError(
            f"The field changes over {self.name!r}, but the data has no such variable or coordinate. Add it, "
            f"as in assign_coords({{{self.name!r}: [...]}}). {hint}".rstrip()
        )

    def require_same(self, units: Units) -> None:
        """For a time that is also a covariate, whose numbers are taken as they stand."""
        if units.text and self.units.text and not units.is_same(self.units):
            raise DataError(self._other_units(units))

    def _other_units(self, units: Units) -> str:
        return (
            f"The time {self.name!r} is in {units.text!r}, but the model was fitted to {self._held}. Convert "
            "it, and set its attributes to match."
        )

    def read(self, values: Array, units: Units) -> Array:
        """A column of times in steps, with NaN where one is missing."""
        codes, found = readings(self.name, values, local=self.zoned is None)
        present = np.array([each is not None for each in found], bool)
        steps, known = np.full(len(found), np.nan), self.law.times
        steps[present] = self._steps(self._as_fitted(list(filter(None, found)), units))
        closest = known[np.searchsorted((known[1:] + known[:-1]) / 2, steps)]
        return np.where(np.abs(steps - closest) <= SAME, closest, steps)[codes]

    def _as_fitted(self, times: list[Reading], units: Units) -> list[Reading]:
        """Times in the kind and the units of the training data's."""
        if times and all(each.kind == NUMBERS for each in times):
            other_units = units.text and (self.units.text or self.kind != NUMBERS)
            if other_units and not self.digits and not units.is_same(self.units):
                times = self._decoded([each.value for each in times], units)
        times = [self._from_digits(each) for each in times]
        if any(each.kind != NUMBERS for each in times) and self.units.decoded(np.zeros(1)) is not None:
            zero, one = self._decoded([0.0, 1.0], self.units)
            times = [_counted(each, zero, one) for each in times]
        for each in times:
            self._check_comparable(each)
        return times

    def _from_digits(self, time: Reading) -> Reading:
        if not self.digits or time.kind != NUMBERS:
            return time
        return reading(self.name, from_digits(self.name, time.value, self.digits)) or time

    def _decoded(self, numbers: list[float], units: Units) -> list[Reading]:
        decoded = units.decoded(np.array(numbers))
        if decoded is None:
            raise DataError(self._other_units(units))
        return list(filter(None, (reading(self.name, each) for each in decoded)))

    def _check_comparable(self, time: Reading) -> None:
        if time.kind != self.kind:
            calendars = {time.kind, self.kind}.isdisjoint({NUMBERS, DURATIONS})
            raise DataError(
                f"The time {self.name!r} holds {time.kind}, but the model was fitted to {self._held}. "
                f"Convert it{', as with convert_calendar' * calendars}."
            )
        # No zone is far enough from another to change a month.
        if self.zoned is not None and time.zoned != self.zoned and not self.monthly:
            raise DataError(f"The time {self.name!r} {_NEEDS_ZONE if self.zoned else _NEEDS_NO_ZONE}")

    @property
    def _held(self) -> str:
        return f"numbers in {self.units.text!r}" if self.units.text else self.kind

    @property
    def identity(self) -> dict[str, Any]:
        """What sets the model. Stored fits hold a hash of this, so a later key appears only if used."""
        found = asdict(self) | {"steps": list(self.steps), "ends": list(self.ends)}
        del found["zoned"], found["units"]
        unused = {"digits": None, "regular": False, "start": 1.0}
        return {key: each for key, each in found.items() if key not in unused or each != unused[key]}

    def to_json(self) -> dict[str, Any]:
        return self.identity | {"zoned": self.zoned, "units": asdict(self.units)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        steps, units = tuple(map(float, stored["steps"])), Units(**stored.get("units", {}))
        found = cls(**{**stored, "steps": steps, "ends": tuple(stored["ends"]), "units": units})
        if found.law.count < 2 or not np.all(np.diff(found.steps) > 0) or not found.step > 0:
            raise ValueError("the times are not in order")
        if found.digits not in (None, *DIGITS) or not found.start > 0:
            raise ValueError("the times have an unknown form")
        return found


def _distinct(rows: Mapping[Reading, int]) -> tuple[list[Reading], Array]:
    """The times in order, less those that are the one before but for rounding, and the rows of each."""
    ordered = sorted(rows, key=lambda each: (each.value, each.label))
    values = np.array([each.value for each in ordered])
    (firsts,) = np.nonzero(np.diff(values, prepend=-np.inf) > ROUNDING * np.ptp(values))
    return [ordered[each] for each in firsts], np.add.reduceat([rows[each] for each in ordered], firsts)


def _counted(time: Reading, zero: Reading, one: Reading) -> Reading:
    """A date or a duration as a number, on the scale with these two marks. Any other kind stays as it is."""
    if time.kind != zero.kind:
        return time
    return Reading(NUMBERS, (time.value - zero.value) / (one.value - zero.value), 0.0, time.label)


def _are_whole(values: Array, within: float) -> bool:
    """Whether each of these sorted values is near a whole number of its own."""
    return bool(np.abs(values - np.rint(values)).max() <= within and np.diff(np.rint(values)).all())


def _step(counts: Array) -> float:
    """The smallest gap. If all gaps are nearly multiples of it, their sum gives it without their rounding."""
    gaps = np.diff(counts)
    multiples = gaps / gaps.min()
    even = np.abs(multiples - np.rint(multiples)).max() <= SAME
    return float(counts[-1] / np.rint(multiples).sum() if even else gaps.min())


def _whole(values: Array, within: float) -> Array:
    return np.where(np.abs(values - np.rint(values)) <= within, np.rint(values), values) + 0.0
