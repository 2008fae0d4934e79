"""Bad values, counted block by block so that an error can give the total."""

import difflib
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd

from ...errors import DataError
from ...execution.blocks import Blocks
from ...numerics.rows import Array

T = TypeVar("T")
R = TypeVar("R")

EXAMPLES = 5


@dataclass(frozen=True)
class Faults:
    """For each problem and its remedy, the count of rows that have it and a few of their values."""

    found: dict[tuple[str, str], tuple[int, list[str]]] = field(default_factory=dict)
    masks: list[Array] = field(default_factory=list, compare=False, repr=False)  # of one block's rows

    def note(self, bad: Array, problem: str, remedy: str, values: Array | None = None) -> None:
        """Record the rows where ``bad`` is true, if any."""
        if count := int(np.count_nonzero(bad)):
            examples = (
                [] if values is None else [repr(each) for each in pd.unique(values[bad])[:EXAMPLES].tolist()]
            )
            self.masks.append(bad)
            self.found.setdefault((problem, remedy), (count, sorted(examples)))

    def check(self) -> None:
        """Raise if anything was recorded."""
        if self.found:
            raise BadValues(self)

    def __add__(self, other: "Faults") -> "Faults":
        found = dict(self.found)
        for key, (count, examples) in other.found.items():
            before, known = found.get(key, (0, []))
            found[key] = (before + count, sorted({*known, *examples})[:EXAMPLES])
        return Faults(found)

    def __str__(self) -> str:
        return "\n".join(
            f"{problem} in {counted(count, 'row')}{f' ({listed(examples, str)})' if examples else ''}. "
            f"{remedy}"
            for (problem, remedy), (count, examples) in self.found.items()
        )


class BadValues(DataError):
    """A ``DataError`` whose one argument is the ``Faults`` behind it."""


def attempt(block: object, function: Callable[..., R], arguments: tuple[object, ...]) -> R | Faults:
    """``function(block, *arguments)``, or the faults that stopped it."""
    try:
        return function(block, *arguments)
    except BadValues as error:
        return error.args[0]


def checked_sum(blocks: Blocks[T], function: Callable[..., R], *arguments: object) -> R:
    """Add up ``function`` over the blocks, or raise one error for the faults of them all."""
    total: R | Faults = blocks.reduce(attempt, function, arguments, combine=_add)
    if isinstance(total, Faults):
        raise DataError(str(total))
    return total


def _add(first: R | Faults, second: R | Faults) -> R | Faults:
    if isinstance(first, Faults) == isinstance(second, Faults):
        return operator.add(first, second)
    return first if isinstance(first, Faults) else second


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2,500 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[T], show: Callable[[T], str] = repr, limit: int = 12) -> str:
    """The first few items, with commas between them."""
    items = list(items)
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(show(item) for item in items[:limit]) + rest


def nearest(name: str, known: Iterable[object]) -> str:
    """A sentence that suggests the closest known name, or else lists them."""
    names = {str(each).casefold(): str(each) for each in known}
    close = difflib.get_close_matches(name.casefold(), names, n=1)
    return f"Did you mean {names[close[0]]!r}?" if close else f"It has {listed(names.values()) or 'none'}."
