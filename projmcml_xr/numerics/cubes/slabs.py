"""The rows of a cube by time, in slabs of consecutive times, and the quadratics that stand for them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..bases.base import Basis, SparseColumns, written_out
from ..families import Family
from ..rows import Array, Rows
from ..sparse.matrices import add_product
from .terms import Parts


@dataclass(frozen=True, eq=False)
class Time:
    """The rows of one time, with their columns for each kind of coefficient."""

    response: Array
    trials: Array
    offset: Array
    weights: Array
    dense: Array
    changing: sparse.csr_array
    lasting: sparse.csr_array

    @staticmethod
    def of(rows: Rows, parts: Parts) -> "Time":
        rows = rows[np.argsort(rows.position, kind="stable")]
        bases = parts.bases_in_space, [each.basis for each in parts.lasting]
        changing = _columns(bases[0], rows)
        lasting = changing if bases[1] == bases[0] else _columns(bases[1], rows)
        trials, offset, weights = map(_compact, (rows.trials, rows.offset, rows.weights))
        dense = parts.border.dense_matrix(rows) if len(rows) else np.empty((0, parts.border.size))
        return Time(rows.response, trials, offset, weights, np.ascontiguousarray(dense), changing, lasting)

    def effects(self, changing: Array, lasting: Array) -> Array:
        """What these coefficients, with one dimension or two, add to η."""
        if self.lasting is self.changing:
            return self.changing @ (changing + lasting)
        return self.changing @ changing + self.lasting @ lasting

    def expanded(self, family: Family, eta: Array) -> tuple[Array, Array, Array]:
        """The log density, its score and its usable weight, for η of shape (rows, K)."""
        value, score, weight = family.expanded(self.response[:, None], self.trials[:, None], eta)
        weights = self.weights[:, None]
        return weights * value, weights * score, weights * family.usable(weight)

    def loglik(self, family: Family, eta: Array) -> Array:
        """Summed over the rows, (K,)."""
        return self.weights @ family.loglik(self.response[:, None], self.trials[:, None], eta)

    def score(self, family: Family, eta: Array) -> Array:
        return self.weights[:, None] * family.score(self.response[:, None], self.trials[:, None], eta)


def _compact(column: Array) -> Array:
    """A column that is the same throughout takes no memory."""
    return np.broadcast_to(column[:1].copy(), column.shape) if (column == column[:1]).all() else column


def _columns(bases: Sequence[Basis], rows: Rows) -> sparse.csr_array:
    found = [sparse.csr_array((len(rows), 0))]
    for basis in bases:
        if not len(rows):
            found.append(sparse.csr_array((0, basis.size)))
        elif basis.form.lifting is None and isinstance(columns := basis.columns(rows), SparseColumns):
            index, values = columns.listed()
            starts = np.arange(len(rows) + 1, dtype=np.int32) * index.shape[1]
            arrays = values.ravel(), index.ravel().astype(np.int32), starts
            found.append(sparse.csr_array(arrays, (len(rows), basis.size)))
        else:
            found.append(sparse.csr_array(written_out(basis, rows)))
    return sparse.hstack(found, format="csr")


@dataclass(frozen=True, eq=False)
class Slab:
    """Consecutive times, from the `first`.

    `steady` marks the lasting coefficients that a field which never changed could be mistaken for. A group
    with a level for each time has none.
    """

    first: int
    times: list[Time]
    steady: Array

    @staticmethod
    def of(parts: Parts, first: int, stop: int, *pieces: Rows) -> "Slab":
        """From the pieces of the rows that have its times."""
        rows = Rows.join(pieces)
        step = np.searchsorted(parts.times, rows.inputs[:, parts.column])
        order = np.argsort(step, kind="stable")
        ends = np.searchsorted(step[order], np.arange(first, stop + 1))
        times = [Time.of(rows[order[start:end]], parts) for start, end in itertools.pairwise(ends)]
        steady = np.ones(parts.lasting_size, bool)
        for term, (_, own) in zip(parts.lasting, parts.each_lasting(), strict=True):
            if term.field is None:
                couplings = [abs(each.changing.T) @ abs(each.lasting[:, own]) for each in times]
                steady[own] = 2 * sum(couplings[1:], couplings[0]).nnz <= sum(each.nnz for each in couplings)
        return Slab(first, times, steady)

    def counts(self) -> Array:
        """Of each time's rows."""
        return np.array([len(each.response) for each in self.times])

    def between(self, first: int, stop: int) -> "Slab":
        return Slab(first, self.times[first - self.first : stop - self.first], self.steady)

    def __sizeof__(self) -> int:
        """A scheduler moves the smaller argument of a task to the larger."""
        return sum(
            32 * len(each.response) + each.dense.nbytes + 12 * each.changing.nnz for each in self.times
        )

    def summed_gram(self, weights: Sequence[Array] | None = None) -> sparse.csr_array:
        """H among a field that is the same at every time and the lasting terms, or else its pattern.

        Only `steady` coefficients stay coupled to that field, and to each other.
        """
        kinds = [each.changing for each in self.times], [each.lasting for each in self.times]
        columns = sparse.hstack([sparse.vstack(each, "csr") for each in kinds], "csr")
        if weights is None:
            gram = _gram(abs(columns), np.ones(columns.shape[0]), abs(columns)).tocoo()
        else:
            gram = _gram(columns, np.concatenate(weights), columns).tocoo()
        steady = np.append(np.ones(self.times[0].changing.shape[1], bool), self.steady)
        kept = steady[gram.row] == steady[gram.col]
        return sparse.csr_array((gram.data[kept], (gram.row[kept], gram.col[kept])), gram.shape)


def by_slab(rows: Rows, times: Array, column: int, cuts: Array) -> dict[int, Rows]:
    """A block's rows, by the number of their slab."""
    step = np.searchsorted(times, rows.inputs[:, column])
    slab = np.searchsorted(cuts, step, "right") - 1
    numbers = np.unique(slab).tolist()
    return {number: rows if len(numbers) == 1 else rows[slab == number] for number in numbers}


def _gram(left: sparse.csr_array, weights: Array, right: sparse.csr_array) -> sparse.csr_array:
    return _scaled(left, weights).T.tocsr() @ right


def _scaled(columns: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """Each row times its factor."""
    values = columns.data * np.repeat(factors, np.diff(columns.indptr))
    return sparse.csr_array((values, columns.indices, columns.indptr), columns.shape)


@dataclass(frozen=True, eq=False)
class Quadratics:
    """The rows of a slab as value + Σ pull·d − weight·d²/2, where d is η less its value at the centre.

    The centre has the border's coefficients, and zero for all the others.

    Attributes
    ----------
    means : list of arrays
        The η for which they were made.
    moved : float
        How far those lie from the last quadratics', as a sum of weighted squares.
    among, across : list of sparse matrices
        By time, H's block among the changing coefficients, and that between those and the lasting ones.
    lasting : sparse matrix
        Its block among the lasting ones.
    """

    value: float
    pulls: list[Array]
    weights: list[Array]
    means: list[Array]
    moved: float
    among: list[sparse.csr_array]
    across: list[sparse.csr_array]
    lasting: sparse.csr_array

    @staticmethod
    def of(
        slab: Slab, value: float, pulls: list[Array], weights: list[Array], means: list[Array], moved: float
    ) -> "Quadratics":
        among, across = [], []
        for time, weight in zip(slab.times, weights, strict=True):
            among.append(_gram(time.changing, weight, time.changing))
            across.append(
                among[-1] if time.lasting is time.changing else _gram(time.changing, weight, time.lasting)
            )
        columns = sparse.vstack([each.lasting for each in slab.times], "csr")
        lasting = _gram(columns, np.concatenate(weights), columns)
        return Quadratics(value, pulls, weights, means, moved, among, across, lasting)

    def __sizeof__(self) -> int:
        return sum(24 * len(own) + 12 * each.nnz for own, each in zip(self.pulls, self.among, strict=True))

    @property
    def exact(self) -> bool:
        """Whether the response is Gaussian. They then suit any η, and the `value` is that at their peaks."""
        return not self.means

    def totals(self) -> Array:
        """The value, the sum of the weights, and how far they `moved`."""
        return np.array([self.value, sum(each.sum() for each in self.weights), self.moved])

    def add_product(self, slab: Array, lasting: Array, total: Array) -> None:
        """Add the changing part of H times a vector to the total."""
        for among, across, own, found in zip(self.among, self.across, slab, total, strict=True):
            add_product(among, own, found)
            add_product(across, lasting, found)

    def lasting_product(self, slab: Array, lasting: Array) -> Array:
        """This slab's share of the lasting part of that product."""
        total = np.asarray(self.lasting @ lasting, float)
        for across, own in zip(self.across, slab if len(lasting) else (), strict=False):
            add_product(across, own.astype(float, copy=False), total, transposed=True)
        return total


def averaged(
    time: Time, family: Family, origin: Array, mean: Array, errors: Array | None
) -> tuple[float, Array, Array]:
    """A time's value, pulls and weights about η = `origin`, for quadratics that suit η = mean ± errors.

    Their values, slopes and curvatures have the same means over those points as the log densities' do, which
    at a fixed point makes the normal law that is nearest the posterior (Opper and Archambeau 2009). Without
    `errors` they are Taylor's.
    """
    step = mean - origin
    points = mean[:, None] if errors is None else np.hstack([mean[:, None] + errors, mean[:, None] - errors])
    value, score, weight = (each.mean(axis=1) for each in time.expanded(family, points))
    if errors is not None:
        value += weight * np.mean(errors**2, axis=1) / 2
    return float(np.sum(value - step * (score + weight * step / 2))), score + weight * step, weight
