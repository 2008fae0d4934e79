"""A model's terms as the iterative solver sorts them, and their priors at one θ.

The coefficients of the fields that change are held time by time. Those of the other sparse terms are the
same at every time, and are called lasting. The rest, with β, form a border for the dense solver.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..algebra import on_cache_line
from ..bases.base import Basis
from ..bases.sliced import SlicedBasis
from ..bases.viewed import ViewedBasis
from ..likelihood.columns import Columns
from ..parameters import Theta
from ..priors.base import Prior, scaled_precision
from ..priors.kronecker import Changing
from ..rows import Array
from ..sparse.matrices import Symmetric, add_product
from ..sparse.roots import SparseRoot
from ..terms.base import Term

# Vectors are worked on so many at a time, which is what the compiled loops take.
LANES = 8


@dataclass(frozen=True, eq=False)
class Parts:
    """The three kinds of term. All that change have the same times."""

    changing: tuple[Term, ...]
    lasting: tuple[Term, ...]
    dense: tuple[Term, ...]
    whitening: Array

    @staticmethod
    def of(terms: Sequence[Term], whitening: Array) -> "Parts | None":
        """None if no field changes, or some term is of a kind that this solver cannot hold."""
        largest = max((each for each in terms if _is_sliced(each)), key=lambda each: each.size, default=None)
        if largest is None or any(each.integrated or each.restriction is not None for each in terms):
            return None
        column = changing_prior(largest).column
        changing = tuple(each for each in terms if _is_sliced(each) and changing_prior(each).column == column)
        lasting = tuple(each for each in terms if each.basis.form.eliminable and each not in changing)
        dense = tuple(each for each in terms if not each.basis.form.eliminable)
        return Parts(changing, lasting, dense, whitening)

    @cached_property
    def border(self) -> Columns:
        return Columns(self.whitening, tuple(each.basis for each in self.dense), written_out=True)

    @property
    def priors(self) -> list[Changing]:
        return [changing_prior(each) for each in self.changing]

    @property
    def times(self) -> Array:
        return self.priors[0].process.times

    @property
    def column(self) -> int:
        """That of `Rows.inputs` which holds the times."""
        return self.priors[0].column

    @property
    def width(self) -> int:
        """How many coefficients there are at each time."""
        return sum(each.field.size for each in self.priors)

    @property
    def lasting_size(self) -> int:
        return sum(each.size for each in self.lasting)

    @property
    def bases_in_space(self) -> list[Basis]:
        return [term.view.of(changing_prior(term).field.basis) for term in self.changing]

    @property
    def names(self) -> set[str]:
        """The parameters of the terms that are not dense."""
        return {name for term in (*self.changing, *self.lasting) for name in term.prior.names}

    def until(self, stop: int) -> "Parts":
        """With only the first so many times."""
        priors = (
            Changing.of(each.field, replace(each.process, times=self.times[:stop]), each.column)
            for each in self.priors
        )
        return replace(self, changing=tuple(replace(term, prior=next(priors)) for term in self.changing))

    def each_changing(self) -> Iterator[tuple[Changing, slice]]:
        """With its places among the coefficients of one time."""
        return zip(self.priors, _places([each.field.size for each in self.priors]), strict=True)

    def each_lasting(self) -> Iterator[tuple[Prior, slice]]:
        priors = [each.prior for each in self.lasting]
        return zip(priors, _places([each.size for each in priors]), strict=True)


def changing_prior(term: Term) -> Changing:
    assert isinstance(term.prior, Changing)
    return term.prior


def _is_sliced(term: Term) -> bool:
    basis = term.basis.inner if isinstance(term.basis, ViewedBasis) else term.basis
    return isinstance(basis, SlicedBasis) and isinstance(term.prior, Changing)


def _places(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]


@dataclass(frozen=True, eq=False)
class Block:
    """A term's precision, or a derivative of that, on its `own` coefficients.

    A changing term's is the Kronecker product of the `matrix` with a tridiagonal one in time. `beside` has a
    zero at each end, so that beside[t] ties the t-th time to the last, and beside[t + 1] to the next.
    """

    own: slice
    matrix: Symmetric
    root: SparseRoot | None = None
    diagonal: Array | None = None
    beside: Array | None = None

    def add_product(self, sides: Array, total: Array) -> None:
        """Add the `matrix` times these sides, of its own coefficients alone, to the total of them all."""
        if self.root is not None:
            self.root.add_product(sides, total[self.own])
            return
        whole, vectors = self._written_out
        add_product(whole, sides, total[self.own])
        if vectors.nnz:
            along = np.zeros((vectors.shape[0], LANES), sides.dtype)
            add_product(vectors, sides, along)
            add_product(
                vectors, (self.matrix.middle @ along).astype(sides.dtype), total[self.own], transposed=True
            )

    @cached_property
    def _written_out(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Both triangles of the matrix, and its vectors as rows."""
        lower = self.matrix.pattern.lower(self.matrix.values)
        return sparse.csr_array(lower + sparse.tril(lower, -1).T), sparse.csr_array(self.matrix.vectors.T)

    @property
    def bands(self) -> tuple[Array, Array]:
        assert self.diagonal is not None
        assert self.beside is not None
        return self.diagonal, self.beside


@dataclass(frozen=True, eq=False)
class Precisions:
    """Q at one θ, or its derivative in one parameter, whose terms alone it then has."""

    changing: list[Block]
    lasting: list[Block]
    log_det: float

    @staticmethod
    def of(parts: Parts, theta: Theta, dtype: type, derivative_in: str | None = None) -> "Precisions":
        changing, lasting, log_det = [], [], 0.0
        for prior, own in parts.each_changing():
            if derivative_in is not None and derivative_in not in prior.names:
                continue
            in_time = derivative_in if derivative_in in prior.process.names else None
            in_space = None if in_time else derivative_in
            space = scaled_precision(prior.space, theta, in_space)
            diagonal, beside, time_log_det = prior.process.precision(theta, in_time)
            log_det += prior.process.count * space.log_det + prior.field.size * time_log_det
            root = None if in_space in prior.space.shaping else _root(prior.space, theta, dtype)
            if root is not None and in_space is not None:  # a variance's derivative is −Q, and U′U is Q
                space, diagonal, beside = scaled_precision(prior.space, theta), -diagonal, -beside
            changing.append(Block(own, space.matrix, root, diagonal, np.pad(beside, 1)))
        for each, own in parts.each_lasting():
            if derivative_in is None or derivative_in in each.names:
                precision = scaled_precision(each, theta, derivative_in)
                lasting.append(Block(own, precision.matrix))
                log_det += precision.log_det
        return Precisions(changing, lasting, log_det if derivative_in is None else np.nan)

    def times_slab(self, first: int, slab: Array, before: Array | None, after: Array | None) -> Array:
        """The product's part in a slab, (times, n, LANES), given the times on either side of it."""
        total = on_cache_line(slab, factor=0.0)
        times = [before, *slab, after]
        for block in self.changing:
            diagonal, beside = (each[first:].tolist() for each in block.bands)
            for step in range(len(slab)):
                mixed = on_cache_line(slab[step, block.own], factor=diagonal[step])
                for link, other in ((beside[step], times[step]), (beside[step + 1], times[step + 2])):
                    if link and other is not None:
                        mixed += link * other[block.own]
                block.add_product(mixed, total[step])
        return total

    def times_lasting(self, lasting: Array) -> Array:
        total = np.zeros(lasting.shape)
        for block in self.lasting:
            block.add_product(lasting[block.own], total)
        return total


def _root(prior: Prior, theta: Theta, dtype: type) -> SparseRoot | None:
    root = prior.sparse_root(theta)
    if root is None:
        return None
    values = root.values * np.exp(-prior.log_variance(theta) / 2)
    return replace(root, values=np.where(np.abs(values) < 1e-30, 0, values).astype(dtype))
