"""The exact precision of a few nodes, in the form that a nearest-neighbour one has."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..algebra import cholesky
from ..rows import Array
from ..running import Runner
from .matrices import Pattern
from .vecchia import JITTER

# Entries of U below this are dropped, as their products would be subnormal, and a hundred times slower.
FAINTEST = 1e-100


@dataclass(frozen=True, eq=False)
class Complete:
    """Each node is kriged on all those before it in its block, and blocks are independent.

    It offers the methods of a `Conditioning`. U is the inverse of the covariance's Cholesky factor L. Each of
    its `rows` holds the diagonal entry, and then the row within its block.

    Attributes
    ----------
    ends : (blocks,)
        Where each run of nodes ends.
    sequence : (n,)
        The nodes from coarse to fine, for prediction.
    """

    ends: Array
    sequence: Array

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of_blocks(self.ends)

    def rows(self, covariances: Array, runner: Runner) -> list[Array]:
        """U, then its derivatives −Φ(U·∂K·U′)·U. Φ keeps the lower triangle, with half the diagonal."""
        found = np.zeros((len(covariances), self.ends[-1], 1 + np.diff(self.ends, prepend=0).max()))
        for nodes, entries, lower in self._blocks():
            matrix, *slopes = (_whole(each[entries], lower) for each in covariances)
            for each in (matrix, *slopes):
                each[np.diag_indices_from(each)] *= 1 + JITTER
            inverse = linalg.lapack.dtrtri(cholesky(matrix), lower=1)[0]
            inverse[np.abs(inverse) < FAINTEST] = 0
            parts = [inverse]
            for slope in slopes:
                half = linalg.blas.dtrmm(1.0, inverse, slope.T, lower=1)
                inner = linalg.blas.dtrmm(1.0, inverse, half, side=1, lower=1, trans_a=1, overwrite_b=1)
                inner[np.diag_indices_from(inner)] /= 2
                parts.append(linalg.blas.dtrmm(-1.0, inner, inverse, lower=1))
            for own, part in zip(found[:, nodes], parts, strict=True):
                own[:, 0], own[:, 1 : 1 + len(part)] = part.diagonal(), part
        return list(found)

    def product(self, left: Array, right: Array, runner: Runner) -> Array:
        """(left′·right + right′·left) / 2 on the pattern."""
        total = np.empty(len(self.pattern))
        for nodes, entries, lower in self._blocks():
            first, second = (each[nodes, 1 : 1 + len(lower)] for each in (left, right))
            if left is right:
                total[entries] = linalg.lapack.dlauum(first, lower=1)[0][lower]
            else:
                whole = linalg.blas.dtrmm(0.5, first, second, lower=1, trans_a=1)
                total[entries] = (whole + whole.T)[lower]
        return total

    def solve(self, rows: Array, sides: Array, transposed: bool) -> Array:
        """U⁻¹·sides or U⁻ᵀ·sides, for sides (n, K)."""
        return np.vstack(
            [
                linalg.solve_triangular(rows[own, 1 : 1 + len(lower)], sides[own], int(transposed), True)
                for own, _, lower in self._blocks()
            ]
        )

    def _blocks(self) -> Iterator[tuple[slice, slice, Array]]:
        """Each block's nodes, its entries in the pattern, and the mask of its lower triangle."""
        for start, stop in itertools.pairwise([0, *self.ends.tolist()]):
            yield (
                slice(start, stop),
                slice(*self.pattern.starts[[start, stop]]),
                np.tri(stop - start, dtype=bool),
            )


def _whole(values: Array, lower: Array) -> Array:
    matrix = np.empty(lower.shape)
    matrix[lower] = matrix.T[lower] = values
    return matrix
