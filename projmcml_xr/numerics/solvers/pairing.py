"""How the coefficients of several responses' fields follow from those of the factors that they share.

The first are c = (β, a), and the second are c̃, in which each loaded term has its factors instead. Then c =
B·c̃, where B is the identity but for a block I ⊗ Λ for each loaded term. No row has two levels, so an entry
of the rows' Gram matrix H belongs to one level j and to one pair of functions. B′HB sums those over the
levels, times λⱼλⱼ′, which is a small dense product for all the pairs at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ..bases.levels import AreaBasis
from ..likelihood.wide import WideColumns
from ..parameters import Theta
from ..priors.loaded import Loaded
from ..rows import Array
from ..sparse.matrices import Pattern
from ..terms.base import Term


@dataclass(frozen=True)
class Loading:
    """B, for some terms: each one's Λ, which is 1 if it is not loaded, and how many functions it has."""

    matrices: tuple[Array, ...]
    functions: tuple[int, ...]

    @staticmethod
    def of(terms: Sequence[Term], theta: Theta) -> "Loading":
        matrices = tuple(
            term.prior.loadings.matrix(theta) if isinstance(term.prior, Loaded) else np.ones((1, 1))
            for term in terms
        )
        return Loading(
            matrices, tuple(term.size // len(own) for term, own in zip(terms, matrices, strict=True))
        )

    def split(self, values: Array, axis: int) -> list[Array]:
        """The last rows of a (size, K), as (functions, that `axis` of Λ, K) for each term."""
        sizes = [count * each.shape[axis] for count, each in zip(self.functions, self.matrices, strict=True)]
        parts = np.split(values[len(values) - sum(sizes) :], np.cumsum(sizes)[:-1])
        pairs = zip(parts, self.functions, self.matrices, strict=True)
        return [part.reshape(count, each.shape[axis], values.shape[1]) for part, count, each in pairs]

    def times(self, values: Array, transposed: bool = False) -> Array:
        """B·values or B′·values, for one column or several. Any rows before the terms' are kept."""
        columns = values[:, None] if values.ndim == 1 else values
        parts, found = self.split(columns, int(not transposed)), []
        for part, matrix in zip(parts, self.matrices, strict=True):
            product = (matrix.T if transposed else matrix).astype(values.dtype) @ part
            found.append(product.reshape(product.shape[0] * product.shape[1], columns.shape[1]))
        first = columns[: len(columns) - sum(part.shape[0] * part.shape[1] for part in parts)]
        whole = np.concatenate([first, *found]) if len(first) or len(found) > 1 else found[0]
        return whole[:, 0] if values.ndim == 1 else whole


@dataclass(frozen=True)
class _Block:
    """The entries of H between two of the interior's terms, of which the first is not the earlier.

    Attributes
    ----------
    entries, pair, level : (e,)
        Their places in H's pattern, and the pair of functions and the level of each.
    targets : (pairs, F, F′)
        Where each pair's factors meet in the pattern of B′HB.
    multiples : (pairs,)
        How often the whole symmetric matrix holds the pair.
    """

    terms: tuple[int, int]
    entries: Array
    pair: Array
    level: Array
    targets: Array
    multiples: Array

    def by_level(self, values: Array, levels: int) -> sparse.csr_array:
        return sparse.csr_array((values[self.entries], (self.pair, self.level)), (len(self.targets), levels))

    def loadings(self, loading: Loading) -> list[Array]:
        """Each term's, with a row for each level."""
        return [np.broadcast_to(each, (self.levels(loading), each.shape[1])) for each in self._own(loading)]

    def levels(self, loading: Loading) -> int:
        return max(map(len, self._own(loading)))

    def products(self, loading: Loading) -> Array:
        first, second = self.loadings(loading)
        return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)

    def _own(self, loading: Loading) -> list[Array]:
        return [loading.matrices[each] for each in self.terms]


@dataclass(frozen=True)
class Pairing:
    """The `columns` of c̃, and the blocks of H's pattern. Each `Loading` here is the interior's."""

    columns: WideColumns
    blocks: tuple[_Block, ...]

    @staticmethod
    def of(columns: WideColumns, terms: Sequence[Term]) -> "Pairing":
        """For all the terms that have coefficients."""
        assert columns.pattern is not None
        inside = [term for term in terms if columns.keeps(term.basis)]
        found = list(_pairs(columns.pattern, inside))
        ends = np.vstack([np.sort(each.targets.reshape(-1, 2), axis=1)[:, ::-1] for each in found])
        size = sum(term.prior.size for term in inside)
        pattern = Pattern.of(sparse.csr_array((np.ones(len(ends), np.float32), ends.T), (size, size)))
        blocks = (
            replace(
                each, targets=pattern.pairs(each.targets.reshape(-1, 2))[:, 1].reshape(each.targets.shape[:3])
            )
            for each in found
        )
        bases = tuple(
            AreaBasis(term.prior.size) if isinstance(term.prior, Loaded) else term.basis for term in terms
        )
        return Pairing(WideColumns(columns.whitening, bases, pattern=pattern), tuple(blocks))

    def reduced(self, values: Array, loading: Loading) -> Array:
        """The values of B′HB, from those of H."""
        assert self.columns.pattern is not None
        found = np.zeros(len(self.columns.pattern))
        for block in self.blocks:
            products = block.products(loading)
            found[block.targets.reshape(len(block.targets), products.shape[1])] = (
                block.by_level(values, len(products)) @ products
            )
        return found

    def expanded(self, values: Array, loading: Loading, count: int) -> Array:
        """The `count` values of BΣB′ on the pattern of H, from those of Σ."""
        found = np.zeros(count)
        for block in self.blocks:
            products = block.products(loading)
            by_level = values[block.targets.reshape(len(block.targets), products.shape[1])] @ products.T
            found[block.entries] = by_level[block.pair, block.level]
        return found

    def trace_gradients(self, covariance: Array, gram: Array, loading: Loading) -> list[Array]:
        """Those of tr(Σ·B′HB) in each term's Λ, from the values of Σ and of H."""
        found = [np.zeros(each.shape) for each in loading.matrices]
        for block in self.blocks:
            (first, second), (rows, *shape) = block.loadings(loading), block.targets.shape
            own = covariance[block.targets].reshape(rows, np.prod(shape)) * block.multiples[:, None]
            sums = (block.by_level(gram, len(first)).T @ own).reshape(len(first), *shape)
            gradients = np.einsum("jab,jb->ja", sums, second), np.einsum("jab,ja->jb", sums, first)
            for term, gradient in zip(block.terms, gradients, strict=True):
                found[term] += gradient if gradient.shape == found[term].shape else 0
        return found


def _pairs(pattern: Pattern, terms: Sequence[Term]) -> Iterator[_Block]:
    """With the two coefficients of c̃ along a last axis of the `targets`."""
    levels, factors = np.array([_shape(term) for term in terms]).T
    starts, reduced = (
        np.cumsum([0, *each]) for each in zip(*((t.size, t.prior.size) for t in terms), strict=True)
    )
    ends = pattern.rows, pattern.columns
    owners = [np.searchsorted(starts, each, "right") - 1 for each in ends]
    for second, first in combinations_with_replacement(range(len(terms)), 2):
        entries = np.flatnonzero((owners[0] == first) & (owners[1] == second))
        (down, level), (across, other) = (
            np.divmod(each[entries] - starts[term], levels[term])
            for each, term in zip(ends, (first, second), strict=True)
        )
        pairs, pair = np.unique(down * np.int64(starts[-1]) + across, return_inverse=True)
        down, across = np.divmod(pairs, starts[-1])
        targets = np.broadcast_arrays(
            (reduced[first] + down * factors[first])[:, None, None] + np.arange(factors[first])[:, None],
            (reduced[second] + across * factors[second])[:, None, None] + np.arange(factors[second]),
        )
        multiples = np.where((first == second) & (down == across), 1.0, 2.0)
        yield _Block(
            (first, second), entries, pair, np.maximum(level, other), np.stack(targets, axis=-1), multiples
        )


def _shape(term: Term) -> tuple[int, int]:
    prior = term.prior
    return (len(prior.loadings.levels), prior.loadings.factors) if isinstance(prior, Loaded) else (1, 1)
