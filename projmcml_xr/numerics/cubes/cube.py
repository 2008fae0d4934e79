"""A model's rows, dealt out to the workers in slabs of times, with all that does not depend on θ."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..policy import Policy
from ..rows import Array
from ..running import Runner, Source
from ..workers import Held, Workers
from .pivots import Layouts
from .slabs import Slab, by_slab
from .terms import Parts

# Variances of η within these leave float32 room for their squares.
SINGLE_SCALES = (1e-6, 1e6)
# Rows with more than this times the weight that such a variance gives would drown the priors in its rounding.
SINGLE_WEIGHT = 1e4


@dataclass(frozen=True, eq=False)
class Cube:
    """Nothing is dealt out until it is first needed.

    Attributes
    ----------
    incomplete : bool
        Whether the pivots have incomplete factors.
    scale : float
        The variance of the errors in η.
    signature : tuple
        Tells it from the other cubes of the same fit.
    shared : bool
        Whether any cluster is to hold it.
    """

    parts: Parts
    source: Source
    rows: int
    incomplete: bool
    scale: float
    policy: Policy
    runner: Runner
    signature: tuple[object, ...]
    shared: bool = True

    @property
    def size(self) -> int:
        """The number of coefficients that are not the border's."""
        return self.parts.width * len(self.parts.times) + self.parts.lasting_size

    def dtype(self, weight: float) -> type:
        """That of the vectors, when the rows' weights have this sum.

        Products with a root lose few digits, but those with a precision lose many.
        """
        fits = (
            SINGLE_SCALES[0] < self.scale < SINGLE_SCALES[1]
            and weight * self.scale < SINGLE_WEIGHT * self.rows
        )
        return np.float32 if self.incomplete and fits else np.float64

    def remember(self, key: Sequence[object], work: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
        """A small result that rests on solves. A resumed fit finds it in its journal instead."""
        name = repr([each.tolist() if isinstance(each, np.ndarray) else each for each in key])
        if name not in self._known:
            self._known[name] = self.runner.remember(key, work)
        return self._known[name]

    @cached_property
    def _known(self) -> dict[str, tuple[Array, ...]]:
        return {}

    @cached_property
    def workers(self) -> Workers:
        """The pilot of a longer cube is too small to repay a cluster's tasks."""
        return self.runner.workers() if self.shared else self.runner.here().workers()

    @cached_property
    def cuts(self) -> Array:
        """Where the slabs begin, and the last ends. They depend on the cube alone, and so does every result.

        Their number is even, if it can be, which suits two cores.
        """
        times = len(self.parts.times)
        most = min(self.size / self.policy.slab_nodes, times / self.policy.few_times)
        count = 2 * max(round(most / 2), 1)
        return np.append(np.arange(0, times, math.ceil(times / count)), times)

    @property
    def firsts(self) -> list[Held]:
        return self.cuts[:-1].tolist()

    @cached_property
    def held_parts(self) -> Held:
        """A copy whose work stays in its own task."""
        parts = self.parts
        kinds = (tuple(each.running_on(Runner()) for each in own) for own in (parts.changing, parts.lasting))
        return self.workers.send(replace(parts, changing=next(kinds), lasting=next(kinds)))

    @cached_property
    def slabs(self) -> list[Held]:
        self.runner.report("sorting the rows by time")
        workers = self.workers
        runner = self.runner if self.shared else Runner()
        split = runner.held_blocks(self.source.map(by_slab, self.parts.times, self.parts.column, self.cuts))
        numbers = workers.fetch(workers.each(list, split))
        calls = []
        for number, (first, stop) in enumerate(itertools.pairwise(self.cuts.tolist())):
            blocks = [block for block, own in zip(split, numbers, strict=True) if number in own]
            pieces = workers.each(operator.getitem, blocks, number)
            calls.append((Slab.of, (self.held_parts, first, stop, *pieces)))
        return workers.run(calls)

    def opening(self, rows: int) -> "Cube":
        """Its first times, with at least so many rows, or else itself if they would have over half."""
        counts = np.cumsum(np.concatenate(self.workers.fetch(self.workers.each(Slab.counts, self.slabs))))
        count = max(1 + int(np.searchsorted(counts, rows)), self.policy.few_times // 2)
        if count > len(counts) or 2 * counts[count - 1] > self.rows:
            return self
        signature = *self.signature, count
        found = replace(self, parts=self.parts.until(count), rows=int(counts[count - 1]), signature=signature)
        cuts = np.unique([*self.cuts[self.cuts < count], count // 2, count])
        slabs = []
        for first, stop in itertools.pairwise(cuts.tolist()):
            owner = int(np.searchsorted(self.cuts, first, "right")) - 1
            slabs += self.workers.run(
                [(Slab.between, (self.slabs[owner], first, stop))], owner, len(self.slabs)
            )
        vars(found).update(cuts=cuts, slabs=slabs, layouts=self.layouts, workers=self.workers)
        return found

    @cached_property
    def layouts(self) -> Held:
        pattern = self.workers.total(self.workers.each(Slab.summed_gram, self.slabs))
        return self.workers.one(Layouts.of, self.held_parts, pattern, self.incomplete)
