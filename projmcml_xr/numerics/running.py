"""All that the numerics know of where work runs. These defaults run it here, one piece after another."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar, TypeVarTuple

import numpy as np

from .rows import Array
from .workers import Held, Workers

T = TypeVar("T")
R = TypeVar("R")
Arguments = TypeVarTuple("Arguments")
Sums = TypeVarTuple("Sums")

# The first step of each path for `generator`. A fit's own paths start with its round, far below these, so
# work that is given the same seed shares no random numbers.
BOOTSTRAP_STREAM = 1_000_000
SYNTHETIC_STREAM = 2_000_000
RESIMULATION_STREAM = 3_000_000
RESIDUAL_STREAM = 4_000_000
AGGREGATION_STREAM = 5_000_000
FOLD_STREAM = 6_000_000
CUBE_STREAM = 7_000_000


class Source(Protocol):
    """Blocks of data that can run a pass."""

    @property
    def local(self) -> bool:
        """Whether this is one block in memory."""

    def map(self, function: Callable[..., object], *arguments: object) -> "Source":
        """``function(block, *arguments)`` for each block."""

    def reduce(self, function: Callable[..., R], *arguments: object, combine: Callable[[R, R], R] = ...) -> R:
        """Map, then combine the results."""


@dataclass(frozen=True)
class InMemory:
    """A source of one block."""

    block: object
    local = True

    def map(self, function: Callable[..., object], *arguments: object) -> "InMemory":
        return InMemory(function(self.block, *arguments))

    def reduce(
        self, function: Callable[..., R], *arguments: object, combine: Callable[[R, R], R] = operator.add
    ) -> R:
        return function(self.block, *arguments)


class Entry:
    """The place of one result in a journal. This one holds nothing and keeps nothing."""

    stored: tuple[Array, ...] | None = None

    def keep(self, *result: Array) -> tuple[Array, ...]:
        """Note the result, and return it."""
        return result


class Runner:
    """Runs work serially, remembers nothing and shows nothing."""

    def each(
        self, function: Callable[[T, *Arguments], R], items: Sequence[T], *arguments: *Arguments
    ) -> list[R]:
        """``function(item, *arguments)`` for each item, side by side where that is possible."""
        return [function(item, *arguments) for item in items]

    def here(self) -> "Runner":
        """A runner that remembers nothing, and whose tasks share this process's memory."""
        return Runner()

    def affords(self, size: float) -> bool:
        """Whether this many bytes may be kept between passes."""
        return True

    def hold(self, source: Source) -> Source:
        """The source with its blocks computed and kept."""
        return source

    def workers(self) -> Workers:
        """Those that hold the parts of a cube."""
        return Workers()

    def held_blocks(self, source: Source) -> list[Held]:
        """Its blocks, as those workers take them."""
        return source.reduce(listed)

    def entry(self, key: Sequence[object]) -> Entry:
        """The journal's entry for the result that `key` determines."""
        return Entry()

    def remember(self, key: Sequence[object], work: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
        """The result of `work`, which `key` determines, from a checkpoint if there is one."""
        entry = self.entry(key)
        return entry.stored or entry.keep(*work())

    def report(self, stage: str) -> None:
        """Note that a step of this stage has begun."""

    def expect(self, size: int) -> None:
        """Note that matrices of this order are about to be factorised."""


def listed(block: R) -> list[R]:
    """Reducing a source with this brings all its blocks together."""
    return [block]


def add_up(first: tuple[*Sums], second: tuple[*Sums]) -> tuple[*Sums]:
    """Combine two blocks' results, member by member."""
    return tuple(map(operator.add, first, second))


def generator(seed: int, *path: int) -> np.random.Generator:
    """The random stream at this path under a seed, whoever asks for it and when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))


class Recent(Generic[R]):
    """A cache of the last few values used. It travels to a worker empty."""

    def __init__(self, keep: int) -> None:
        self.keep, self._values = keep, dict[Hashable, R]()

    def __reduce__(self) -> tuple[object, ...]:
        return Recent, (self.keep,)

    def get(self, key: Hashable) -> R | None:
        value = self._values.pop(key, None)
        return None if value is None else self.put(key, value)

    @property
    def values(self) -> list[R]:
        """From the oldest to the latest."""
        return list(self._values.values())

    @property
    def latest(self) -> R:
        return self.values[-1]

    def clear(self) -> None:
        self._values.clear()

    def put(self, key: Hashable, value: R) -> R:
        self._values[key] = value
        for stale in list(self._values)[: -self.keep]:
            self._values.pop(stale, None)
        return value
