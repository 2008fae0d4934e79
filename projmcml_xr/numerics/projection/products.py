"""Products with a correlation matrix that is made strip by strip and never stored."""

from dataclasses import dataclass

import numpy as np

from ..kernels import Kernel, MaternKernel
from ..rows import Array
from ..running import Runner

STRIP = 128
# Multiplications that justify a task, counting a hundred for each correlation.
TASK_SIZE = 150_000_000


@dataclass(frozen=True)
class CorrelationMatrix:
    """The correlation matrix R(φ) of some nodes. Only its lower half is evaluated."""

    kernel: Kernel
    nodes: Array
    runner: Runner

    def times(self, log_range: float, matrix: Array) -> Array:
        """R·matrix."""
        return self._sum(log_range, matrix, True)

    def sandwich(self, log_range: float, matrix: Array) -> Array:
        """matrix′·R·matrix, for half the work of `times`."""
        half = matrix.T @ self._sum(log_range, matrix, False)
        return half + half.T

    def sandwiches(self, log_ranges: list[float], matrix: Array, rough_below: float) -> list[Array]:
        """One for each range. Those too small to be split into tasks are shared between two.

        Ranges up to `rough_below` are worked in float32, which takes less than half the time.
        """
        asked: list[tuple[float, type]] = [
            (each, np.float32 if each <= rough_below else float) for each in log_ranges
        ]
        if len(asked) < 2 or self._tasks(matrix) > 1 or len(asked) * self._work(matrix) < 2 * TASK_SIZE:
            return _sandwiches(asked, self, matrix)
        found, serial = [matrix] * len(asked), CorrelationMatrix(self.kernel, self.nodes, Runner())
        found[0::2], found[1::2] = self.runner.each(_sandwiches, [asked[0::2], asked[1::2]], serial, matrix)
        return found

    def reach(self, sites: Array, log_range: float, matrix: Array) -> Array:
        """The correlations of other sites with the nodes, times a matrix."""
        strips = np.array_split(sites, -(-len(sites) // 64))
        return np.concatenate(
            [self.kernel.between(strip, self.nodes, log_range) @ matrix for strip in strips]
        )

    def _sum(self, log_range: float, matrix: Array, mirror: bool) -> Array:
        starts = range(0, len(self.nodes), STRIP)
        tasks = self._tasks(matrix)
        groups = [starts[first::tasks] for first in range(tasks)]
        parts = self.runner.each(_strips, groups, self.kernel, self.nodes, log_range, matrix, mirror)
        return sum(parts[1:], parts[0])

    def _work(self, matrix: Array) -> int:
        return len(self.nodes) ** 2 * (100 + matrix.shape[1])

    def _tasks(self, matrix: Array) -> int:
        return int(np.clip(self._work(matrix) // TASK_SIZE, 1, 8 if len(self.nodes) > 6000 else 2))


def _sandwiches(
    asked: list[tuple[float, type]], correlation: CorrelationMatrix, matrix: Array
) -> list[Array]:
    return [
        correlation.sandwich(log_range, matrix.astype(dtype, copy=False)).astype(float)
        for log_range, dtype in asked
    ]


def _strips(
    starts: range, kernel: Kernel, nodes: Array, log_range: float, matrix: Array, mirror: bool
) -> Array:
    """These strips' share of L·matrix, where R = L + L′, and of L′·matrix too if `mirror`."""
    result, between = np.zeros_like(matrix), kernel.between
    if matrix.dtype == np.float32 and isinstance(kernel, MaternKernel):
        between = kernel.roughly_between
    for start in reversed(starts):  # each strip then fits in the memory of the last
        stop = min(start + STRIP, len(nodes))
        strip = between(nodes[start:stop], nodes[:stop], log_range)
        strip[:, start:] /= 2
        result[start:stop] += strip @ matrix[:stop]
        if mirror:
            result[:stop] += strip.T @ matrix[start:stop]
    return result
