"""The Cholesky factor of a sparse matrix: its log determinant, solves, draws and selected inverse."""

from dataclasses import dataclass, field, replace

import numpy as np

from .. import compiled
from ..rows import Array
from ..running import Runner
from .incomplete import Triangle
from .matrices import Symmetric
from .tree import Subtree, Tree

# Added to the diagonal, relative to it, in turn, if rounding has left the matrix not quite positive definite.
JITTERS = (0.0, 1e-13, 1e-10, 1e-7, 1e-4)
# A task solves for so many sides at most. More would only push its rows out of the cache.
SIDES = 64
# Up to this many sides in float32 are quicker without BLAS.
FEW_SIDES = 24


@dataclass(frozen=True, eq=False)
class Factor:
    """P = LL′ + V·M·V′, with L sparse, as a root S of P⁻¹ = SS′.

    Write L⁻¹V·M·V′L⁻ᵀ = E·Λ·E′ with E orthonormal. Then S = L⁻ᵀ(I + E·[(1 + Λ)^−½ − 1]·E′). Each front's
    panel holds the inverse of its step of elimination, so that a solve is one matrix product for each front.

    Attributes
    ----------
    axes, stretches : (n, k) and (k,)
        E and 1 + Λ.
    """

    tree: Tree
    panels: Array
    log_det: float
    runner: Runner
    axes: Array = field(default_factory=lambda: np.empty((0, 0)))
    stretches: Array = field(default_factory=lambda: np.empty(0))

    @staticmethod
    def of(tree: Tree, matrix: Symmetric, runner: Runner) -> "Factor":
        """Factorise a matrix with the tree's pattern. The tasks of each stage run side by side."""
        panels, runner = np.empty(tree.stored), runner.here()
        for jitter in JITTERS:
            values, log_det, updates = matrix.values, 0.0, dict[int, Array]()
            if jitter:
                values = values.copy()
                values[tree.pattern.diagonal] *= 1 + jitter
            for stage in tree.stages:
                log_det += sum(runner.each(_eliminate, stage, tree, values, panels, updates))
            if np.isfinite(log_det):
                factor = Factor(tree, panels, log_det, runner)
                return factor._updated(matrix.vectors, matrix.middle) if matrix.middle.size else factor
        raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def _updated(self, vectors: Array, middle: Array) -> "Factor":
        span, triangle = np.linalg.qr(self.gather(vectors))
        values, turn = np.linalg.eigh(triangle @ middle @ triangle.T)
        stretches = np.maximum(1 + values, 1e-15)
        log_det = self.log_det + float(np.log(stretches).sum())
        return replace(self, log_det=log_det, axes=span @ turn, stretches=stretches)

    def single(self) -> "Factor":
        """The same in float32, which is twice as fast and good enough to shape draws."""
        spare = compiled.calls.LANES * self.tree.height
        panels = np.zeros(len(self.panels) + spare, np.float32)
        for start in range(0, len(self.panels), 2**16):
            some = self.panels[start : start + 2**16]
            # Subnormal numbers would slow every product a hundredfold.
            np.multiply(
                some, np.abs(some) > 1e-18, out=panels[start : start + len(some)], casting="same_kind"
            )
        return replace(self, panels=panels, axes=self.axes.astype(np.float32))

    def spread(self, sides: Array) -> Array:
        """S·sides, for sides (n, K). Standard normal ones become draws with covariance P⁻¹."""
        return self._substituted(self._stretched(self._copied(sides)), True)

    def gather(self, sides: Array) -> Array:
        """S′·sides."""
        return self._stretched(self._substituted(self._copied(sides), False))

    def solve(self, sides: Array) -> tuple[Array, Array]:
        """sides′·P⁻¹·sides and P⁻¹·sides."""
        whitened = self.gather(sides)
        return whitened.T @ whitened, self.spread(whitened)

    def inverse(self) -> Symmetric:
        """P⁻¹, with its sparse part known only on P's pattern. It takes twice the factorisation's work."""
        values, edges = np.empty(len(self.tree.pattern)), dict[int, Array]()
        for stage in reversed(self.tree.stages):
            self.runner.each(_invert, stage, self.tree, values, self.panels, edges)
        if not self.stretches.size:
            return Symmetric(self.tree.pattern, values)
        vectors = self._substituted(self._copied(self.axes), True)
        return Symmetric(self.tree.pattern, values, vectors, np.diag(1 / self.stretches - 1))

    def _copied(self, sides: Array) -> Array:
        return np.array(sides, self.panels.dtype, order="C")

    def _stretched(self, sides: Array) -> Array:
        if self.stretches.size:
            change = (self.stretches**-0.5 - 1).astype(sides.dtype)
            sides += self.axes @ (change[:, None] * (self.axes.T @ sides))
        return sides

    def _substituted(self, sides: Array, transposed: bool) -> Array:
        tree, width, lanes = self.tree, sides.shape[1], compiled.calls.LANES
        few = sides.dtype == np.float32 and width <= FEW_SIDES
        if few and width == lanes:
            work = np.empty((2, (tree.height + lanes) * lanes), np.float32)
            compiled.fronts.substitute_few(
                tree.table, tree.rows, self.panels, sides.ravel(), work, transposed
            )
        elif few or width > SIDES:
            runs = [
                slice(start, start + (lanes if few else SIDES))
                for start in range(0, width, lanes if few else SIDES)
            ]
            (Runner() if few else self.runner).each(self._substitute_run, runs, sides, transposed)
        elif width:
            work = np.empty((2, tree.height, width), sides.dtype)
            compiled.fronts.substitute(tree.table, tree.rows, self.panels, sides, work, transposed)
        return sides

    def _substitute_run(self, run: slice, sides: Array, transposed: bool) -> None:
        width = sides[:, run].shape[1]
        some = np.zeros((len(sides), max(width, compiled.calls.LANES)), sides.dtype)
        some[:, :width] = sides[:, run]
        sides[:, run] = self._substituted(some, transposed)[:, :width]


def trace(
    inverse: Symmetric, matrix: Symmetric, places: Array | slice, offset: int, factor: Factor | Triangle
) -> float:
    """tr(P⁻¹·matrix), where its entries have these places in P's pattern, `offset` down the diagonal."""
    total, own = matrix.pattern.trace(inverse.values[places], matrix.values), slice(offset, None)
    if inverse.middle.size:
        vectors = inverse.vectors[own][: matrix.pattern.size]
        total += np.sum(vectors.T @ (Symmetric(matrix.pattern, matrix.values) @ vectors) * inverse.middle)
    if matrix.middle.size:
        after = inverse.pattern.size - offset - matrix.pattern.size
        whitened = factor.gather(np.pad(matrix.vectors, ((offset, after), (0, 0))))
        total += np.sum(whitened.T @ whitened * matrix.middle)
    return float(total)


def _stack(tree: Tree, task: Subtree) -> tuple[Array, Array, int]:
    """A task's stack, with a view of its root's edge block, and that front's height."""
    own, height = tree.table[task.root, :2].tolist()
    stack = np.empty(task.stack)
    return stack, stack[: height**2].reshape(height, height)[own:, own:], height


def _eliminate(task: Subtree, tree: Tree, values: Array, panels: Array, updates: dict[int, Array]) -> float:
    """Take the `updates` of the tasks below, and leave this one's."""
    (stack, corner, height), opened = _stack(tree, task), np.zeros(len(tree.table), bool)
    stack[: height**2], opened[task.root] = 0, True
    for front in task.below:
        update = updates.pop(front)
        compiled.fronts.exchange(update.ravel(), len(update), stack, height, tree.edge(front), True)
    arrays = tree.table, tree.within, tree.entries, tree.places
    log_det = compiled.fronts.eliminate(task.fronts, *arrays, values, stack, panels, opened, np.zeros(1, int))
    updates[task.root] = corner.copy()
    return log_det


def _invert(task: Subtree, tree: Tree, values: Array, panels: Array, edges: dict[int, Array]) -> None:
    """Take the inverse among this task's edge rows from `edges`, and leave those of the tasks below."""
    stack, corner, height = _stack(tree, task)
    corner[...] = edges.pop(task.root, 0.0)
    arrays = tree.table, tree.within, tree.entries, tree.places
    compiled.fronts.invert(task.fronts, *arrays, values, stack, panels, np.zeros(1, int))
    for front in task.below:
        within = tree.edge(front)
        edges[front] = np.empty((len(within),) * 2)
        compiled.fronts.exchange(edges[front].ravel(), len(within), stack, height, within, False)
