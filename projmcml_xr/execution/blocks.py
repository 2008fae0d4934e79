"""A sequence of blocks that work can be mapped over and reduced across, and where a fit keeps them."""

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from dask.delayed import Delayed

from ..numerics.projection.sites import Box, site_order
from ..numerics.rows import Rows
from ..numerics.running import Runner
from .scheduler import compute, persist, share, task, workers

T = TypeVar("T")
R = TypeVar("R")

FAN_IN = 4
# One task reduces a whole branch of the tree, of the first of these sizes that leaves a worker so many tasks.
BRANCHES, TASKS_EACH = (FAN_IN**2, FAN_IN), 16


@dataclass(frozen=True)
class Blocks(Generic[T]):
    """Blocks of data, each a value or a lazy task.

    A lone block in memory is worked on directly, so small data never pays for a task graph. Lazy blocks
    remember the `calls` that make them, so that a chain of maps is one task, and no block moves between
    workers on its way from the file to a sum.
    """

    items: tuple[Any, ...]
    calls: tuple[tuple[Any, ...], ...] = ()

    @staticmethod
    def calling(calls: Iterable[tuple[Any, ...]], name: str) -> "Blocks[Any]":
        """Lazy blocks, each the result of a call given as ``(function, *arguments)``."""
        calls = tuple(calls)
        return Blocks(tuple(task(*call, name=name) for call in calls), calls)

    @staticmethod
    def of(items: Sequence[Any]) -> "Blocks[Any]":
        """Wrap values or ``Delayed`` objects."""
        return Blocks(tuple(items) if len(items) == 1 else tuple(share(item) for item in items))

    def __len__(self) -> int:
        return len(self.items)

    @property
    def local(self) -> bool:
        """Whether this is one block in memory."""
        return len(self) == 1 and not isinstance(self.items[0], Delayed)

    def map(self, function: Callable[..., R], *arguments: Any) -> "Blocks[R]":
        """``function(block, *arguments)`` for each block, lazily unless the block is local."""
        if self.local:
            return Blocks((function(self.items[0], *arguments),))
        return Blocks.calling(self._followed_by(function, arguments), _name(function))

    def _followed_by(self, function: Callable[..., Any], arguments: Any) -> list[tuple[Any, ...]]:
        stage, calls = share((function, arguments)), self.calls or [(_itself, item) for item in self.items]
        return [(_then, stage, *call) for call in calls]

    def reduce(
        self, function: Callable[..., R], *arguments: Any, combine: Callable[[R, R], R] = operator.add
    ) -> R:
        """Map, then combine neighbours in a fixed tree, so that rounding does not depend on the scheduler."""
        if self.local:
            return function(self.items[0], *arguments)
        calls = self._followed_by(function, arguments)
        size, width = _branch_size(calls), len(calls[0])
        parts = [
            task(_branch, combine, width, *itertools.chain(*calls[i : i + size]), name=_name(function))
            for i in range(0, len(calls), size)
        ]
        while len(parts) > 1:
            parts = [task(_fold, combine, *parts[i : i + FAN_IN]) for i in range(0, len(parts), FAN_IN)]
        return compute(parts)[0]

    def keep(self) -> "Blocks[T]":
        """Compute the blocks once and hold them, on the workers if there is a cluster."""
        return self if self.local else Blocks(tuple(persist(self.items)))

    def collect(self) -> list[T]:
        """Bring every block here."""
        return list(self.items) if self.local else compute(self.items)


def _name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", "block")


def _branch_size(calls: list[tuple[Any, ...]]) -> int:
    """A block with a lazy input of its own keeps its own task, which can run wherever that input lies."""
    first, last = ({each.key for each in call if isinstance(each, Delayed)} for call in (calls[0], calls[-1]))
    if len(calls) < FAN_IN * TASKS_EACH or first != last:
        return 1
    most = len(calls) / (TASKS_EACH * workers())
    return next((size for size in BRANCHES if size <= most), 1)


def _branch(combine: Callable[[R, R], R], width: int, *calls: Any) -> R:
    """Make calls, given end to end with `width` members each, and combine them as the tree of tasks would."""
    if len(calls) == width:
        return calls[0](*calls[1:])
    twig = width * next(size for size in (*BRANCHES, 1) if width * size < len(calls))
    twigs = (_branch(combine, width, *calls[i : i + twig]) for i in range(0, len(calls), twig))
    return _fold(combine, *twigs)


def _itself(block: T) -> T:
    return block


def _then(stage: tuple[Callable[..., R], tuple[Any, ...]], make: Callable[..., Any], *inputs: Any) -> R:
    function, arguments = stage
    return function(make(*inputs), *arguments)


def _fold(combine: Callable[[R, R], R], total: R, *parts: R) -> R:
    for part in parts:
        total = combine(total, part)
    return total


GATHERED_ROWS = 2**16
# From this many rows, a pass gains more from several threads than it pays for a task graph.
SPLIT_ROWS = 16_000


def arranged(
    blocks: Blocks[Rows], rows: int, columns: int, box: Box, by_site: bool, runner: Runner
) -> Blocks[Rows]:
    """The blocks to run passes on.

    Few rows are brought together in an order of their own, so that no trace of the input's order or chunks
    remains; `by_site` insists on that, to keep each site's rows in one block. More rows stay in their blocks,
    in memory if they take little of it, and are otherwise read again for each pass.
    """
    if not (blocks.local or by_site or rows <= GATHERED_ROWS):
        return blocks.keep() if runner.affords(16 * 8.0 * rows * (columns + 8)) else blocks
    whole = Rows.join(blocks.collect())
    whole = replace(whole[site_order(whole, box)], position=np.arange(len(whole)))
    if rows < SPLIT_ROWS:
        return Blocks.of([whole])
    # Bands across the longest side touch few cells of a spline grid each.
    along = whole.sites[:, np.argmax(box.upper - box.lower)]
    cuts = np.quantile(along, [0.5] if rows < 8 * SPLIT_ROWS else [0.25, 0.5, 0.75]) + 1e-7 * box.diameter
    band = np.searchsorted(cuts, along)
    return Blocks.of([whole[band == index] for index in np.unique(band)])
