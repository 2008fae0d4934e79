"""A field at full resolution as a function of new sites, by kriging each from a few nodes."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial import KDTree

from .. import compiled
from ..bases.base import WIDE, Basis, Form, SparseColumns
from ..bases.nodes import GridBasis
from ..kernels import Correlation, Mixture
from ..keys import antithetic, cell_keys, distinct
from ..rows import Array, Rows
from ..running import Recent, Runner
from ..sparse.vecchia import JITTER, Conditioning, standardised
from .base import Extension, Outline
from .kriging import FAINT, NEGLIGIBLE

# A site is kriged from its nearest nodes, and from the nearest few of each thinner and thinner subset. Those
# reach across a wide gap, whose nearest nodes all lie on one of its sides.
NEAREST, COARSE, THINNINGS = 20, 4, (4, 16, 64, 256)
# A narrow basis takes only so many of the nearest, at a fifth of the cost.
NARROW = 14
# What is left of the field is drawn at landmarks. A site's part of that is kriged from so many of those, and
# from so many nodes, at which it is zero.
NEAREST_LANDMARKS, NEAREST_ZEROS = 10, 8
# Sites kriged at once, whose covariances then stay in the cache.
SITES_AT_ONCE = 128


@lru_cache(maxsize=16)
def _cubics(kernel: Correlation) -> Array:
    """The kernel as `compiled.stencils.correlate` takes it, good to 1e-11 and quicker than any formula."""
    pieces, octaves = 2**compiled.stencils.PIECE_BITS, compiled.stencils.OCTAVES
    within = np.array([0, 0.25, 0.75, 1])
    squares = 2.0 ** np.arange(-octaves, octaves)[:, None, None] * (
        1 + (np.arange(pieces)[:, None] + within) / pieces
    )
    values = kernel(np.sqrt(squares.reshape(-1, 4)))
    cubics = (values - values[:, :1]) @ np.linalg.inv(np.vander(within, increasing=True)).T
    cubics[:, 0] = values[:, 0]
    return cubics


@dataclass(frozen=True, eq=False)
class KrigingBasis(Basis):
    """The weights that krige from `nodes`, which differ from the field by independent errors of variance
    `noise`. `sequence` orders them from coarse to fine. With a `part` of a sum's kernel, they krige only
    that."""

    nodes: Array
    sequence: Array
    kernel: Correlation
    log_range: float
    noise: float
    narrow: bool = field(default=False, kw_only=True)
    part: Mixture | None = field(default=None, kw_only=True)
    _last: Recent[tuple[Array, ...]] = field(default_factory=lambda: Recent(4), init=False, repr=False)

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def form(self) -> Form:
        return WIDE

    def columns(self, rows: Rows) -> SparseColumns:
        return SparseColumns.listing(*self.kriged(self.sites_of(rows))[:2])

    def sites_of(self, rows: Rows) -> Array:
        """Where the rows lie, in the coordinates that the nodes have."""
        return rows.sites

    def covariances(self, points: Array) -> Array:
        """Those of each pair of each row's placed points, which are (n, k, dimensions)."""
        found = np.empty((len(points), points.shape[1] * (points.shape[1] + 1) // 2))
        compiled.stencils.correlate(points, _cubics(self.kernel), found)
        if self.part is not None:
            with_first = np.cumsum(np.arange(points.shape[1]))
            found[:, with_first] = self.part(np.linalg.norm(points - points[:, :1], axis=2))
        return found

    def squares(self, sites: Array, side: float) -> Array:
        """The key of the square that holds each site."""
        return cell_keys(sites / side)

    def kriged(self, sites: Array) -> tuple[Array, ...]:
        """Each site's nodes, their weights, and the share of the field's variance that is left."""
        if (known := self._last.get(key := sites.tobytes())) is not None:
            return known
        first, each = distinct(sites)
        places = self.placed(sites[first])
        index, weights, left = self.near(places), np.zeros((len(first), self._width)), np.zeros(len(first))
        # A site that is a node needs no kriging.
        apart = (places != self.points[index[:, 0]]).any(axis=1) | (self.noise > 0)
        weights[~apart, 0] = 1
        weights[apart], left[apart] = self.solved(places[apart], self.points, index[apart])
        return self._last.put(key, (index[each], weights[each], left[each]))

    def placed(self, sites: Array) -> Array:
        """Where plain distances are the kernel's."""
        return self.kernel.placed(sites, self.nodes[:1], self.log_range)[0]

    @cached_property
    def points(self) -> Array:
        return self.placed(self.nodes)

    @cached_property
    def _levels(self) -> list[tuple[Array, KDTree, int]]:
        """Sets of nodes, each with its tree and the number taken from it. The first holds them all."""
        if self.narrow:
            return [(np.arange(self.size), KDTree(self.points), min(NARROW, self.size))]
        ends = [self.size // each for each in THINNINGS if self.size // each >= 2 * COARSE]
        sets = [self.sequence[start:stop] for stop, start in zip(ends, [*ends[1:], 0], strict=False)]
        counts = [min(NEAREST + COARSE * (len(THINNINGS) - len(sets)), self.size), *[COARSE] * len(sets)]
        pairs = zip([np.arange(self.size), *sets], counts, strict=True)
        return [(each, KDTree(self.points[each]), count) for each, count in pairs]

    @property
    def _width(self) -> int:
        return sum(count for *_, count in self._levels)

    def near(self, places: Array) -> Array:
        """The nodes to krige from, nearest first. One may be listed twice."""
        found = [each[tree.query(places, np.arange(count) + 1)[1]] for each, tree, count in self._levels]
        return np.hstack(found).astype(np.int32)

    def solved(self, places: Array, points: Array, index: Array) -> tuple[Array, Array]:
        """The weights of each place on its `index` of the points, and the variance left. −1 is no point."""
        width = 1 + index.shape[1]
        count, diagonal = width * (width + 1) // 2, np.cumsum(np.arange(1, width + 1)) - 1
        rows = np.empty((len(index), width))
        order, counts = _distinct_first(index)
        listed = np.take_along_axis(index, order, 1)
        pairs = np.arange(SITES_AT_ONCE * count, dtype=np.int32).reshape(-1, count)
        for start in range(0, len(index), SITES_AT_ONCE):
            some = slice(start, start + SITES_AT_ONCE)
            covariances = self.covariances(np.hstack([places[some, None], points.take(listed[some], axis=0)]))
            covariances[:, diagonal[1:]] += JITTER + self.noise * (listed[some] < self.size)
            rows[some] = standardised(
                pairs[: len(covariances)], 1 + counts[some], covariances.reshape(1, -1)
            )[0]
        weights = np.zeros(index.shape)
        np.put_along_axis(weights, order, -rows[:, 1:] / rows[:, :1], 1)
        return weights, rows[:, 0] ** -2


def _distinct_first(index: Array) -> tuple[Array, Array]:
    """For each row, an order that starts with its distinct points, and how many those are."""
    order = np.argsort(index, axis=1, kind="stable")
    spare = np.diff(np.take_along_axis(index, order, 1), axis=1, prepend=-1) == 0
    if spare.any():
        order = np.take_along_axis(order, np.argsort(spare, axis=1, kind="stable"), 1)
    return order, index.shape[1] - spare.sum(axis=1)


@dataclass(frozen=True, eq=False)
class LocalKriging(Extension):
    """A grid's own splines wherever it has them, and kriging `anywhere` else."""

    omits = True

    anywhere: KrigingBasis
    variance: float
    explained: float

    @staticmethod
    def of(
        nodes: Array,
        sequence: Array,
        grid: GridBasis | None,
        kernel: Correlation,
        log_range: float,
        variance: float,
    ) -> "LocalKriging":
        explained, noise = (1.0, 0.0) if grid is None else grid.shares(kernel, log_range)
        anywhere = KrigingBasis(nodes, sequence, kernel, log_range, noise)
        bases = (anywhere,) if grid is None else (grid, anywhere)
        return LocalKriging(bases, np.ones(len(nodes)), anywhere, variance, explained)

    @staticmethod
    def of_part(
        part: Mixture,
        nodes: Array,
        sequence: Array,
        grid: GridBasis | None,
        kernel: Correlation,
        log_range: float,
        variance: float,
    ) -> "LocalKriging":
        """For some of the fields in a sum, which must be kriged even at a node."""
        noise = JITTER if grid is None else max(grid.shares(kernel, log_range)[1], JITTER)
        anywhere = KrigingBasis(nodes, sequence, kernel, log_range, noise, part=part)
        return LocalKriging((anywhere,), np.ones(len(nodes)), anywhere, variance, 1.0)

    def narrowed(self) -> "LocalKriging":
        anywhere = replace(self.anywhere, narrow=True)
        return replace(self, bases=(*self.bases[:-1], anywhere), anywhere=anywhere)

    def routes(self, rows: Rows) -> Array:
        return (len(self.bases) - 1) * self._off_grid(rows.sites)

    def _off_grid(self, sites: Array) -> Array:
        first = self.bases[0]
        return ~first.covers(sites) if isinstance(first, GridBasis) else np.ones(len(sites), bool)

    def omitted(self, rows: Rows, kept: Array) -> Array:
        share, off = np.full(len(rows), 1 - self.explained), self._off_grid(rows.sites)
        if off.any():
            share[off] = self.anywhere.kriged(self.anywhere.sites_of(rows)[off])[2]
        return self.variance * share

    @property
    def absorbed(self) -> float:
        return max(self.variance * (1 - self.explained) - NEGLIGIBLE, 0.0)

    def omitted_draws(self, outline: Outline, draws: int, rng: np.random.Generator) -> "Residuals | None":
        """The sites become landmarks: further nodes, each drawn given all that come before it."""
        basis, sites = self.anywhere, outline.sites[self._off_grid(outline.sites)]
        if not len(sites) or (left := basis.kriged(sites)[2]).max() < FAINT:
            return None
        marks = basis.placed(sites[left > FAINT / 10])
        points, drawn = np.vstack([basis.points, marks]), antithetic(len(marks), draws, rng)
        own = Conditioning.of(marks, NEAREST_LANDMARKS, Runner())
        earlier = np.where(own.index[:, 1:] == own.index[:, :1], -1, basis.size + own.index[:, 1:])
        weights, left = basis.solved(marks, points, np.hstack([earlier, basis.near(marks)]))
        rows = (
            np.column_stack([np.ones(len(marks)), -weights[:, : earlier.shape[1]]]) / np.sqrt(left)[:, None]
        )
        # What even the landmarks leave is correlated over about the distance between the points.
        between = np.median(KDTree(points).query(marks[:: 1 + len(marks) // 500], [min(4, len(points))])[0])
        side = np.exp(basis.log_range) * min(between, np.sqrt(2 * np.pi))
        return Residuals(self, points, KDTree(marks), own.solve(rows, drawn, False).astype(np.float32), side)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Draws of the field less its kriging from the nodes, `drawn` at landmarks and zero at nodes."""

    extension: LocalKriging
    points: Array
    landmarks: KDTree
    drawn: Array
    side: float

    def __call__(self, rows: Rows, variance: Array) -> tuple[Array, Array, Array, Array]:
        basis, kriged = self.extension.anywhere, self.extension._off_grid(rows.sites)
        sites, off = basis.sites_of(rows), kriged & (variance > 0)
        first, each = distinct(sites[off])
        places, count = basis.placed(sites[off][first]), min(NEAREST_LANDMARKS, len(self.drawn))
        marks = self.landmarks.query(places, np.arange(count) + 1)[1].astype(np.int32)
        # The rows have just been kriged, so their nearest nodes are known.
        zeros = basis.kriged(sites[kriged])[0][np.flatnonzero(off[kriged])[first], :NEAREST_ZEROS]
        weights, left = basis.solved(places, self.points, np.hstack([basis.size + marks, zeros]))
        starts = count * np.append(0, np.cumsum(off))
        values = (np.sqrt(self.extension.variance) * weights[each, :count]).astype(np.float32)
        draws, shared = np.zeros((len(rows), self.drawn.shape[1]), np.float32), np.zeros(len(rows))
        compiled.stencils.multiply(starts, marks[each].ravel(), values.ravel(), self.drawn, draws, False)
        shared[off] = self.extension.variance * left[each]
        return draws, basis.squares(sites, self.side), shared, np.where(off, 0, variance)
