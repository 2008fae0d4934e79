"""What the random terms read from a block of rows: each row's level, or its number."""

import datetime
import hashlib
import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ...errors import DataError
from ...numerics.calls import GROUPS, Input, Stretches, TermCall
from ...numerics.rows import Array
from ..tables.faults import listed
from ..tables.values import is_text
from .expressions import Scope
from .formula import Formula, Source, slope_on_factor
from .smooths import Distribution
from .transforms import Learned

# The levels of a source. Each holds one label for each of the source's parts.
Combinations = tuple[tuple[Hashable, ...], ...]

# Codes of unseen levels lie above minus this, so that float64 holds them exactly.
UNSEEN_CODES = 2**52

_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00:00")


def dates_as_text(values: Array, seen: Collection[object] = ()) -> Array:
    """A column of labels with its dates and durations as text, the same whatever type they were stored in.

    A date with a time zone takes the label under which its instant was `seen`, in whichever zone.
    """
    if values.dtype.kind not in "MmOU":
        return values
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        return values  # cleaning it will say what is wrong
    labels = np.full(len(distinct) + 1, None, dtype=object)  # a missing value has the code -1
    if any(getattr(each, "tzinfo", None) for each in distinct):
        distinct = _as_seen(distinct, seen)
    for index, label in enumerate(pd.Index(distinct) if values.dtype.kind in "Mm" else distinct):
        # Dates of every calendar, and pandas' periods, have strftime.
        dated = hasattr(label, "strftime") or isinstance(label, datetime.timedelta)
        label = str(label) if dated else label
        midnight = _MIDNIGHT.fullmatch(label) if isinstance(label, str) else None
        labels[index] = midnight[1] if midnight else label
    return labels[codes]


def _as_seen(dates: Array, seen: Collection[object]) -> Array:
    """Dates with a time zone as the labels for them. A label without a zone goes by the date's own clock."""
    known = {pd.to_datetime(str(each), format="ISO8601", errors="coerce"): each for each in seen}
    found = dates.copy()
    for index, date in enumerate(dates):
        if getattr(date, "tzinfo", None):
            instant = pd.Timestamp(date)
            found[index] = known.get(instant.tz_convert("UTC"), known.get(instant.tz_localize(None), date))
    return found


def combinations(scope: Scope, source: Source) -> tuple[Array, list[Array]]:
    """Each row's index among the combinations in this block, and each part's label in each combination."""
    columns = []
    for part in source.parts:
        columns.append(np.ravel(scope.value(part)))
        if columns[-1].dtype.kind == "f":
            scope.numbers(part)  # infinity is no label
    index = np.zeros(len(columns[0]), dtype=np.int64)
    for values in columns:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        index = pd.factorize(index * len(distinct) + codes)[0]
    example = np.zeros(index.max(initial=-1) + 1, dtype=np.intp)
    example[index] = np.arange(len(index))
    return index, [values[example] for values in columns]


def read_inputs(scope: Scope, formula: Formula, groups: Mapping[str, Combinations], count: int) -> Array:
    """`Rows.inputs`, (count, l). Faults are noted in ``scope``."""
    inputs = np.ones((len(formula.sources), count))
    for column, source in zip(inputs, formula.sources, strict=True):
        if source.categorical:
            column[:] = _level_codes(scope, source, groups[source.name])
            continue
        for part in source.parts:
            if count and is_text(scope.value(part)):
                raise not_numbers(formula, source, part.text)
            column *= np.ravel(scope.numbers(part))
    return inputs.T


def not_numbers(formula: Formula, source: Source, name: str) -> DataError:
    """The error for a factor where a random term reads numbers."""
    term = next(term for term in formula.random if source in term.sources)
    if term.function == GROUPS:
        problem = slope_on_factor(name)
    else:
        problem = f"{name!r} is a factor, but is read as numbers. To use its levels, write C({name})."
    return DataError(
        f"In the random term {term.label!r}, {problem} If it is a measurement, convert it with "
        ".astype(float)."
    )


def term_calls(
    formula: Formula,
    groups: Mapping[str, Combinations],
    bounds: Mapping[str, tuple[float, float]],
    states: Mapping[str, Learned],
    sampled: Mapping[str, Stretches],
) -> tuple[TermCall, ...]:
    """The random terms with the levels and the bounds that their sources had in the training rows."""
    inputs = {
        source: Input(source.name, column, _shown(groups[source.name]))
        if source.categorical
        else Input(
            source.name,
            column,
            (),
            *bounds[source.name],
            states[source.name] if isinstance(source.parts[0].transform, Distribution) else (),
        )
        for column, source in enumerate(formula.sources)
    }
    return tuple(
        TermCall(
            term.function,
            term.label,
            tuple(inputs[each] for each in term.sources),
            dict(term.options),
            sampled.get(term.label, ()),
        )
        for term in formula.random
    )


def plain_label(label: Hashable) -> Hashable:
    """A whole number as an integer, which one missing value in its column would have made a float."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _shown(levels: Combinations) -> tuple[Hashable, ...]:
    """Single labels as they are, and combinations as text, in quotes if two would otherwise look alike."""
    if len(levels[0]) == 1:
        return tuple(label for (label,) in levels)
    joined = tuple(":".join(map(str, level)) for level in levels)
    return joined if len(set(joined)) == len(joined) else tuple(":".join(map(repr, each)) for each in levels)


def _level_codes(scope: Scope, source: Source, levels: Combinations) -> Array:
    index, found = combinations(scope, source)
    labels = []
    for part, values, known in zip(source.parts, found, zip(*levels, strict=True), strict=True):
        if is_text(values) != isinstance(known[0], str):
            given, wanted = ("text", "numbers") if is_text(values) else ("numbers", "text")
            scope.faults.note(
                np.ones(len(index), dtype=bool),
                f"The grouping variable {part.text!r} is of another type than at the fit",
                f"It holds {given}, but the levels are {wanted}: {listed(dict.fromkeys(known))}. "
                "Convert its type.",
                values[index],
            )
        labels.append(_matched(values, known))
    places = {level: place for place, level in enumerate(levels)}
    codes = [places[each] if each in places else _unseen_code(each) for each in zip(*labels, strict=True)]
    return np.array(codes, dtype=float)[index]


def _matched(values: Array, known: Sequence[Hashable]) -> list[Hashable]:
    """Labels, where fractions that differ from a known one only by a trip through float32 become that one."""
    labels, exact = values.tolist(), set(known)
    fractions = [each for each in exact if isinstance(each, float) and not each.is_integer()]
    if values.dtype.kind != "f" or not fractions:
        return labels
    with np.errstate(over="ignore"):
        if values.dtype == np.float32:
            near = {float(np.float32(each)): each for each in sorted(fractions)}
        else:
            near = {each: each for each in fractions}
        rounded = values.astype(np.float32).tolist()
    return [each if each in exact else near.get(key, each) for each, key in zip(labels, rounded, strict=True)]


def _unseen_code(level: tuple[Hashable, ...]) -> int:
    """A negative number that depends on the labels alone, so that every block and process agrees on it."""
    labels = [int(each) if isinstance(each, bool) else plain_label(each) for each in level]
    digest = hashlib.sha256(ascii(labels).encode()).digest()
    return -1 - int.from_bytes(digest[:8], "little") % (UNSEEN_CODES - 1)
