"""The covariances of those pairs of nodes that a sparse precision needs."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..bases.nodes import GridBasis, SiteBasis
from ..kernels import Kernel
from ..rows import Array
from ..running import Runner
from ..sparse.matrices import Pattern

# A weight, a kernel and its log range.
Weighted = tuple[float, Kernel, float]

# Kernels are evaluated at about so many pairs at once, which stay in the cache, and a task has so many runs.
PAIRS_AT_ONCE, RUNS_TO_A_TASK = 2**13, 32


class Pairs:
    """Those on a pattern. A kernel needs only the steps between them.

    On a plane's grid, pairs at the same offset are the same step apart, and one of each kind stands for all.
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

    def covariances(self, kernels: Sequence[Weighted], runner: Runner) -> Array:
        """(kernels, pairs)."""
        if self.kinds is not None:
            found = np.array([weight * kernel.across(self.steps, scale) for weight, kernel, scale in kernels])
        else:
            found, size = np.empty((len(kernels), len(self.pattern))), self.pattern.size
            length = max(PAIRS_AT_ONCE * size // len(self.pattern), 1)
            runs = list(itertools.pairwise([*range(0, size, length), size]))
            tasks = [runs[start : start + RUNS_TO_A_TASK] for start in range(0, len(runs), RUNS_TO_A_TASK)]
            runner.here().each(self._fill, tasks, kernels, found)
        if self.grid is not None:
            for own, (weight, kernel, log_range) in zip(found, kernels, strict=True):
                own += weight * self.grid.correction(kernel, log_range, self.isotropic).take(self.lags)
        return found if self.kinds is None else found.take(self.kinds, axis=1)

    def _fill(self, runs: list[tuple[int, int]], kernels: Sequence[Weighted], found: Array) -> None:
        """For some runs of the pattern's rows. Keeping the steps would take as much memory as a factor."""
        for first, stop in runs:
            starts = self.pattern.starts[first : stop + 1]
            entries = slice(starts[0], starts[-1])
            steps = np.repeat(self.coordinates[:, first:stop], np.diff(starts), axis=1)
            steps -= self.coordinates.take(self.pattern.columns[entries], axis=1)
            for own, (weight, kernel, log_range) in zip(found, kernels, strict=True):
                np.multiply(kernel.across(steps, log_range), weight, out=own[entries])
