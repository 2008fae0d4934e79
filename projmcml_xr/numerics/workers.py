"""Where the parts of a cube are held. These defaults hold them here, and work on one after another."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from .rows import Array

# A value, or what stands for it while a worker holds it. Only `Workers` may look inside.
Held: TypeAlias = object
Call: TypeAlias = tuple[Callable[..., object], Sequence[Held]]

# A sum over the slabs is taken so many at a time, so that no worker receives them all.
FAN_IN = 8


class Shelf(Protocol):
    """An array that may lie on disk, and is read and written by slices."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any, /) -> Any: ...

    def __setitem__(self, index: Any, values: Any, /) -> None: ...


class Workers:
    """Runs functions on held values, and holds their results. No function changes its arguments."""

    @property
    def count(self) -> int:
        """How many processes share the memory that is needed."""
        return 1

    def run(self, calls: Sequence[Call], first: int = 0, total: int | None = None) -> list[Held]:
        """The calls are those from the `first` of a `total`, which lie in order along the workers."""
        return [function(*arguments) for function, arguments in calls]

    def fetch(self, held: Sequence[Held]) -> list[Any]:
        """The values, which should be small."""
        return list(held)

    def send(self, value: object) -> Held:
        return value

    def shelf(self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Shelf:
        """Room for float32 values, which tasks write by whole chunks."""
        return np.zeros(shape, np.float32)

    def each(self, function: Callable[..., object], *arguments: Held | list[Held]) -> list[Held]:
        """A call for each slab. A list gives each its own argument, and anything else goes to them all."""
        return self.run([(function, own) for own in _by_slab(arguments)])

    def relay(
        self, function: Callable[..., object], *arguments: Held | list[Held], backwards: bool = False
    ) -> list[Held]:
        """As `each`, but in turn. A call returns a pair, whose second is the next one's last argument."""
        calls = _by_slab(arguments)
        found: list[Held] = [None] * len(calls)
        handed: Held = None
        for index in sorted(range(len(calls)), reverse=backwards):
            place = index, len(calls)
            (pair,) = self.run([(function, (*calls[index], handed))], *place)
            found[index], handed = (
                self.run([(operator.getitem, (pair, part))], *place)[0] for part in (0, 1)
            )
        return found

    def one(self, function: Callable[..., object], *arguments: Held) -> Held:
        return self.run([(function, arguments)])[0]

    def total(self, parts: list[Held]) -> Held:
        """Their sum, by a tree that is the same for any workers."""
        while len(parts) > 1:
            parts = self.run([(_sum, parts[at : at + FAN_IN]) for at in range(0, len(parts), FAN_IN)])
        return parts[0]

    def sum(self, parts: list[Held]) -> Any:
        """That of small values, here."""
        return _sum(*self.fetch(parts))


def _by_slab(arguments: Sequence[Held | list[Held]]) -> list[tuple[Held, ...]]:
    count = max(len(each) for each in arguments if isinstance(each, list))
    return list(zip(*(each if isinstance(each, list) else [each] * count for each in arguments), strict=True))


def _sum(*parts: Array) -> Array:
    return functools.reduce(operator.add, parts)
