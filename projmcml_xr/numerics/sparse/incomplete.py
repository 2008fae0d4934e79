"""A Cholesky factor that keeps only the entries of its matrix's own pattern.

A nearest-neighbour precision has an exact factor with no other entries, if its nodes are eliminated from fine
to coarse. Data adds next to nothing beyond them, since it only shortens the posterior's correlations
(Schäfer, Katzfuss and Owhadi 2021). So the work grows in proportion to the nodes, and not as their power 1.5.
Nothing guarantees that, and so each factor is measured against its matrix before it is used.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import compiled
from ..algebra import on_cache_line
from ..rows import Array
from ..running import Runner
from .matrices import Pattern, Symmetric

# S′PS is the identity for an exact root S. Its rows may differ from that by these lengths, in root mean
# square and at most. Rough fields come to a twentieth of the first, and smooth ones to half of it.
USUAL_ERROR, LARGEST_ERROR = 0.01, 0.3
# A solve ends when its squared error has fallen to this share.
FALL, MOST_STEPS = 1e-12, 60


@dataclass(frozen=True, eq=False)
class Triangle:
    """S = (I − B)⁻¹D^½, where B regresses each node on coarser ones, and D is the variance left.

    Attributes
    ----------
    starts : (n + 1,)
        Where each node's run begins in the next two. Nodes come after all that they are regressed on.
    index, panels
        A run has the node and its D^½, and then its neighbours and its row of B.
    log_det : float
        That of (SS′)⁻¹.
    """

    starts: Array
    index: Array
    panels: Array
    log_det: float
    runner: Runner

    def spread(self, sides: Array) -> Array:
        """S·sides, for sides (n, K)."""
        return self._substituted(sides, False)

    def gather(self, sides: Array) -> Array:
        """S′·sides."""
        return self._substituted(sides, True)

    def single(self) -> "Triangle":
        """The same in float32. Subnormal numbers would slow every product a hundredfold."""
        panels = self.panels.astype(np.float32)
        panels[np.abs(panels) < 1e-18] = 0
        return Triangle(self.starts, self.index, panels, self.log_det, self.runner)

    def _substituted(self, sides: Array, transposed: bool) -> Array:
        if sides.shape[1] == compiled.calls.LANES:
            found = on_cache_line(sides, self.panels.dtype)
            compiled.triangles.substitute(self.starts, self.index, self.panels, found, transposed)
            return found
        found = np.empty(sides.shape, self.panels.dtype)
        self.runner.each(self._substitute_run, _runs(sides), sides, found, transposed)
        return found

    def _substitute_run(self, run: slice, sides: Array, found: Array, transposed: bool) -> None:
        found[:, run] = self._substituted(_in_lanes(sides[:, run]), transposed)[:, : found[:, run].shape[1]]


@dataclass(frozen=True, eq=False)
class Cascade:
    """A pattern laid out as the runs of a `Triangle`.

    Attributes
    ----------
    entries
        The place in the pattern of each entry of the runs.
    steps : (n,)
        Which run is each node's.
    """

    starts: Array
    index: Array
    entries: Array
    steps: Array

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.starts, self.index, self.steps, self.entries

    @staticmethod
    def of(pattern: Pattern, sequence: Array) -> "Cascade":
        """Given the nodes from coarse to fine.

        Any order that has each node after its coarser neighbours gives the same factor. That of a depth-first
        search keeps near nodes together, and so their runs in the cache.
        """
        n, rank = pattern.size, np.argsort(sequence)
        index, entries = np.empty((2, len(pattern)), np.uint32)

        def listed(firsts: Array) -> Array:
            ends = firsts + 1
            compiled.graphs.orient(pattern.starts, pattern.columns, rank, ends, index, entries)
            index[firsts], entries[firsts] = np.arange(n), pattern.diagonal
            return ends - firsts

        # Listed over each other, the runs show only their lengths.
        lengths, order = listed(np.zeros(n, np.int64)), np.empty(n, np.int64)
        by_node = np.append(0, np.cumsum(lengths))
        listed(by_node[:-1])
        compiled.graphs.depth_first(by_node, index, np.zeros((2, n), np.int64), order)
        starts, steps = np.append(0, np.cumsum(lengths[order])), np.argsort(order)
        listed(starts[steps])
        return Cascade(starts, index, entries, steps)


@dataclass(frozen=True, eq=False)
class IncompleteFactor(Triangle):
    """That of a `matrix` P, with the methods of a `Factor`."""

    cascade: Cascade
    matrix: Symmetric

    @staticmethod
    def of(cascade: Cascade, matrix: Symmetric, runner: Runner) -> "IncompleteFactor | None":
        """None unless it is as good as the complete one."""
        panels, work = np.empty(len(matrix.pattern)), np.zeros(matrix.pattern.size)
        log_det = compiled.triangles.eliminate(*cascade.arrays, matrix.values, panels, work)
        factor = IncompleteFactor(
            cascade.starts, cascade.index, panels, log_det, runner.here(), cascade, matrix
        )
        return factor if np.isfinite(log_det) and factor._is_accurate() else None

    def _is_accurate(self) -> bool:
        # The signs are a part of the method, like a quadrature's nodes, and so have no seed.
        shape = self.matrix.pattern.size, compiled.calls.LANES
        signs = 2 * np.random.default_rng(0).integers(2, size=shape, dtype=np.int8) - 1
        errors = self.gather(self.matrix @ self.spread(signs)) - signs
        squares = np.einsum("ij,ij->i", errors, errors) / shape[1]
        return bool(squares.mean() < USUAL_ERROR**2 and squares.max() < LARGEST_ERROR**2)

    def solve(self, sides: Array) -> tuple[Array, Array]:
        """sides′·P⁻¹·sides and P⁻¹·sides. What is later taken from them nearly cancels, so both are exact."""
        found, left = np.empty((2, *sides.shape))
        self.runner.each(self._solve_run, _runs(sides), sides, found, left)
        form = sides.T @ found + found.T @ left  # the first order of the error cancels
        return (form + form.T) / 2, found

    def _solve_run(self, run: slice, sides: Array, found: Array, left: Array) -> None:
        """By conjugate gradients."""
        residual, width = _in_lanes(sides[:, run]), sides[:, run].shape[1]
        solution, direction = np.zeros((2, *residual.shape))
        sizes: list[Array] = []
        for _ in range(MOST_STEPS):
            whitened = self.gather(residual)
            sizes.append(np.einsum("ij,ij->j", whitened, whitened))
            if np.all(sizes[-1] <= FALL * sizes[0]):
                found[:, run], left[:, run] = solution[:, :width], residual[:, :width]
                return
            turn = sizes[-1] / (sizes[max(len(sizes) - 2, 0)] + 1e-300)
            compiled.triangles.add_multiples(self.spread(whitened), direction, direction, turn)
            del whitened  # several of these take as much memory as the factor
            pushed = self.matrix @ direction
            length = sizes[-1] / (np.einsum("ij,ij->j", direction, pushed) + 1e-300)
            compiled.triangles.add_multiples(solution, direction, solution, length)
            compiled.triangles.add_multiples(residual, pushed, residual, -length)
            del pushed
        raise np.linalg.LinAlgError("Conjugate gradients did not converge.")

    def inverse(self) -> Symmetric:
        """P⁻¹ on P's pattern, as the exact derivative of `log_det`. So scores suit the log-likelihood."""
        values, work = np.empty_like(self.panels), np.zeros((2, self.matrix.pattern.size))
        compiled.triangles.invert(*self.cascade.arrays, self.panels, np.empty_like(values), values, work)
        return replace(self.matrix, values=values)


def _runs(sides: Array) -> list[slice]:
    lanes = compiled.calls.LANES
    return [slice(start, start + lanes) for start in range(0, sides.shape[1], lanes)]


def _in_lanes(sides: Array) -> Array:
    """A copy, filled out with columns of zeros."""
    found = np.zeros((len(sides), compiled.calls.LANES), sides.dtype)
    found[:, : sides.shape[1]] = sides
    return found
