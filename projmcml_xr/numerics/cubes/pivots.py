"""A matrix M near the posterior precision P, whose inverse and determinant cost one spatial factor a time.

Within a slab, eliminating the times in turn would give dense pivots. M has cₜQ + Hₜ instead, where cₜ are the
pivots of the process's precision alone. That is right with no data, and with much.

Slabs are not tied, so that they can be worked on at once, unless the process has so long a memory that
taking them in turn costs less.

A lasting term can be mistaken for a field that never changes, and data does not tell them apart. So M's
pivot for the lasting terms is what is left of them once such a field is eliminated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..algebra import on_cache_line
from ..parameters import Theta
from ..priors.base import Prior
from ..rows import Array
from ..running import Runner
from ..solvers.layout import Layout
from ..sparse.factor import Factor
from ..sparse.incomplete import Triangle
from ..sparse.matrices import Pattern, Symmetric
from .slabs import Quadratics
from .terms import Parts, Precisions

# A factor is held in float32 unless its matrix has a diagonal entry beyond these.
SINGLE_RANGE = (1e-12, 1e24)


@dataclass(frozen=True, eq=False)
class Layouts:
    """The patterns of the pivots: of one time, and of one time with the lasting terms. None if not needed."""

    time: Layout | None
    whole: Layout | None
    incomplete: bool

    @staticmethod
    def of(parts: Parts, gram: sparse.csr_array, incomplete: bool) -> "Layouts":
        """Given the pattern of the slabs' `summed_gram`."""
        spaces: list[Prior] = [each.space for each in parts.priors]
        own, lasting = slice(parts.width), [each.prior for each in parts.lasting]
        time = None if incomplete and not lasting else Layout(Pattern.of(gram[own, own]), spaces)
        return Layouts(time, Layout(Pattern.of(gram), spaces + lasting) if lasting else None, incomplete)


def _factor(
    layout: Layout | None, priors: Sequence[Symmetric], gram: sparse.csr_array, single: bool
) -> Factor:
    assert layout is not None
    lower = sparse.tril(gram, format="csr")
    data = Symmetric(Pattern(lower.indptr.astype(np.int64), lower.indices), lower.data)
    summands = [*zip(priors, layout.of_terms, layout.offsets, strict=False)]
    matrix = Symmetric.added(layout.pattern, [*summands, (data, layout.pattern.places_of(data.pattern), 0)])
    factor, diagonal = Factor.of(layout.tree, matrix, Runner()), matrix.values[layout.pattern.diagonal]
    fits = SINGLE_RANGE[0] < diagonal.min() and diagonal.max() < SINGLE_RANGE[1]
    return factor.single() if single and fits else factor


def _solved(factor: Factor | Triangle, sides: Array) -> Array:
    return factor.spread(factor.gather(sides))


@dataclass(frozen=True, eq=False)
class Pivots:
    """The factors of a slab's times."""

    first: int
    factors: list[Factor | Triangle]

    @staticmethod
    def of(
        first: int, quadratics: Quadratics, precisions: Precisions, layouts: Layouts, tied: bool
    ) -> "Pivots":
        blocks, count = precisions.changing, len(quadratics.among)
        scales = np.array([_pivots_in_time(*each.bands, first, count, tied) for each in blocks]).T
        factors: list[Factor | Triangle] = []
        for own, gram in zip(scales.tolist(), quadratics.among, strict=True):
            if layouts.incomplete:
                assert blocks[0].root is not None
                factors.append(blocks[0].root.updated(own[0], gram.diagonal().astype(float)))
            else:
                priors = [each.matrix * scale for each, scale in zip(blocks, own, strict=True)]
                factors.append(_factor(layouts.time, priors, gram, single=True))
        return Pivots(first, factors)

    def __sizeof__(self) -> int:
        return sum(each.panels.nbytes for each in self.factors)

    def log_det(self) -> float:
        return sum(each.log_det for each in self.factors)

    def solved(self, precisions: Precisions, sides: Array, steady: Array | None) -> Array:
        """M⁻¹·sides for a slab that is not tied, given what the `LastingPivot` has solved."""
        return self._swept_back(precisions, self.forward(precisions, sides, None)[0], None, steady)[0]

    def forward(self, precisions: Precisions, sides: Array, before: Array | None) -> tuple[Array, Array]:
        """The sweep forward in time, from the last slab's edge. It returns its own edge too."""
        found = np.empty_like(sides)
        for step, factor in enumerate(self.factors):
            own = on_cache_line(sides[step])
            if before is not None:
                self._add_link(precisions, step, before, own)
            found[step] = _solved(factor, own)
            before = found[step]
        return found, found[-1].copy()

    def backward(
        self, precisions: Precisions, swept: Array, steady: Array | None, after: Array | None
    ) -> tuple[Array, Array]:
        """The sweep back, from the next slab's edge, which completes M⁻¹·sides."""
        return self._swept_back(precisions, swept.copy(), after, steady)

    def _swept_back(
        self, precisions: Precisions, found: Array, after: Array | None, steady: Array | None
    ) -> tuple[Array, Array]:
        for step in reversed(range(len(found))):
            own = on_cache_line(found[step], factor=0.0)
            if after is not None and self._add_link(precisions, step + 1, after, own):
                found[step] += _solved(self.factors[step], own)
            after = found[step]
        edge = found[0].copy()
        if steady is not None:
            found += steady[: found.shape[1]].astype(found.dtype)
        return found, edge

    def _add_link(self, precisions: Precisions, step: int, other: Array, total: Array) -> bool:
        """Take from the total what ties this step to the one before it, times `other`. False if nothing."""
        links = [float(each.bands[1][self.first + step]) for each in precisions.changing]
        for block, link in zip(precisions.changing, links, strict=True):
            if link:
                block.add_product(on_cache_line(other[block.own], factor=-link), total)
        return any(links)


def _pivots_in_time(diagonal: Array, beside: Array, first: int, count: int, tied: bool) -> Array:
    """Those of a slab. Unless it is tied, the cube's ends are taken to have neighbours, as others have."""
    found = diagonal.copy()
    if not tied:
        found[[0, -1]] = np.maximum(found[[0, -1]], found[[1, -2]])
    for step in range(1 if tied else first + 1, first + count):
        found[step] -= beside[step] ** 2 / found[step - 1]
    return found[first : first + count]


def are_tied(parts: Parts, theta: Theta, cuts: Array) -> bool:
    """Whether slabs that begin at these times would be better taken in turn, even with a worker for each.

    Cutting a correlation r spreads the eigenvalues of M⁻¹P by a factor of (1 + r)/(1 − r), and the steps of a
    solve grow as the root of that. A walk gains nothing: its least eigenvalues come from the lasting pivot.
    """
    sides = parts.times[cuts[1:-1] - 1], parts.times[cuts[1:-1]]
    stationary = [each.process for each in parts.priors if not each.process.accumulates]
    r = np.abs([each.covariance(theta, *sides) for each in stationary]).max(initial=0)
    return bool(1 + r > (1 - r) * (len(cuts) - 1) ** 2)


@dataclass(frozen=True, eq=False)
class LastingPivot:
    """Factors of P among a field that never changes, and among that with the lasting terms."""

    priors: list[Symmetric]
    field: Factor
    whole: Factor

    @staticmethod
    def of(gram: sparse.csr_array, precisions: Precisions, layouts: Layouts) -> "LastingPivot":
        """Given the slabs' `summed_gram`. Its two solves nearly cancel, so they are in float64."""
        fields = [
            each.matrix * (each.bands[0].sum() + 2 * each.bands[1].sum()) for each in precisions.changing
        ]
        own = slice(precisions.changing[-1].own.stop)
        priors = fields + [each.matrix for each in precisions.lasting]
        whole = _factor(layouts.whole, priors, gram, False)
        return LastingPivot(priors, _factor(layouts.time, fields, gram[own, own], False), whole)

    def priors_times(self, sides: Array) -> Array:
        """The priors' part of the whole matrix, times these."""
        parts = np.vsplit(sides, np.cumsum([each.pattern.size for each in self.priors[:-1]]))
        return np.vstack([matrix @ own for matrix, own in zip(self.priors, parts, strict=True)])

    def __sizeof__(self) -> int:
        return self.field.panels.nbytes + self.whole.panels.nbytes

    def log_det(self) -> float:
        return self.whole.log_det - self.field.log_det

    def solved(self, summed: Array, lasting: Array) -> Array:
        """For sides with this sum over the times: what M⁻¹ adds at every time, above its lasting part."""
        found = _solved(self.whole, np.vstack([summed, lasting]))
        found[: len(summed)] -= _solved(self.field, summed)
        return found
