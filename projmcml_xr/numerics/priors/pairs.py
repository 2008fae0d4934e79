"""The covariances of those pairs of nodes that a sparse precision needs."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..bases.nodes import GridBasis, SiteBasis
from ..kernels import Kernel
from ..keys import exact_keys, occupied
from ..rows import Array
from ..running import Runner
from ..sparse.matrices import Pattern

# A weight, a kernel and its log range.
Weighted = tuple[float, Kernel, float]

# Kernels are evaluated at about so many pairs at once, which stay in the cache, and a task has so many runs.
PAIRS_AT_ONCE, RUNS_TO_A_TASK = 2**13, 32
# Sites are a raster's if a task has this many pairs to each step.
REPEATS = 3


class Pairs:
    """Those on a pattern. A kernel needs only the steps between them.

    On a plane's grid, and among a raster's cells, many pairs are the same step apart. One of each kind then
    stands for all.
    """

    def __init__(self, basis: SiteBasis | GridBasis, sites: Array, pattern: Pattern, isotropic: bool) -> None:
        self.pattern = pattern
        self.coordinates = np.ascontiguousarray(sites.T)
        self.isotropic = isotropic
        self.grid = basis if isinstance(basis, GridBasis) else None
        self.kinds: Array | None = None
        if self.grid is not None:
            first, second = pattern.rows, pattern.columns
            if not self.grid.grid.chart.radius:
                example, self.kinds = self.grid.kinds(first, second)
                first, second = first[example], second[example]
                self.steps = self.coordinates[:, first] - self.coordinates[:, second]
            self.lags = self.grid.lags(first, second)
        elif len(self._tasks) > 1:
            self._find_kinds()

    def covariances(self, kernels: Sequence[Weighted], runner: Runner) -> Array:
        """(kernels, pairs)."""
        if self.kinds is not None:
            found = np.array([weight * kernel.across(self.steps, scale) for weight, kernel, scale in kernels])
        else:
            found = np.empty((len(kernels), len(self.pattern)))
            runner.here().each(self._fill, self._tasks, kernels, found)
        if self.grid is not None:
            for own, (weight, kernel, log_range) in zip(found, kernels, strict=True):
                own += weight * self.grid.correction(kernel, log_range, self.isotropic).take(self.lags)
        return found if self.kinds is None else found.take(self.kinds, axis=1)

    @property
    def _tasks(self) -> list[list[tuple[int, int]]]:
        """Each one's runs of the pattern's rows."""
        size = self.pattern.size
        length = max(PAIRS_AT_ONCE * size // len(self.pattern), 1)
        runs = list(itertools.pairwise([*range(0, size, length), size]))
        return [runs[start : start + RUNS_TO_A_TASK] for start in range(0, len(runs), RUNS_TO_A_TASK)]

    def _steps_in(self, first: int, stop: int) -> tuple[slice, Array]:
        """A run's entries, and their steps. Keeping them all would take as much memory as a factor."""
        starts = self.pattern.starts[first : stop + 1]
        entries = slice(starts[0], starts[-1])
        steps = np.repeat(self.coordinates[:, first:stop], np.diff(starts), axis=1)
        steps -= self.coordinates.take(self.pattern.columns[entries], axis=1)
        return entries, steps

    def _fill(self, runs: list[tuple[int, int]], kernels: Sequence[Weighted], found: Array) -> None:
        for entries, steps in itertools.starmap(self._steps_in, runs):
            for own, (weight, kernel, log_range) in zip(found, kernels, strict=True):
                np.multiply(kernel.across(steps, log_range), weight, out=own[entries])

    def _find_kinds(self) -> None:
        """Among the sites, task by task, unless the first task has few repeats."""
        steps, kinds, count = list[Array](), np.empty(len(self.pattern), np.int32), 0
        for runs in self._tasks:
            entries, own = self._steps_in(runs[0][0], runs[-1][1])
            examples, places = occupied(_examples(own))
            if REPEATS * len(examples) > len(places) and not steps:
                return
            kinds[entries], count = count + places, count + len(examples)
            steps.append(own[:, examples])
        self.steps, self.kinds = np.hstack(steps), kinds


def _examples(steps: Array) -> Array:
    """For each step, the place of one that is the same. Most that are alike get the same one."""
    keys, own = exact_keys(steps.T), np.arange(steps.shape[1])
    slots, table = (keys % np.uint64(len(own))).astype(np.intp), own.copy()
    table[slots] = own
    return np.where(keys[table[slots]] == keys, table[slots], own)
