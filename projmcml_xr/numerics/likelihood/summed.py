"""Passes over cells whose responses are known only by area.

1. One pass pools the cells into *patches*: small parts of an area, each with its cells' total mean at the
   centre, and their design averaged by those means. An area may span any number of blocks.
2. The patches give each area's link at the centre, and its gradient there. That gradient is the area's row of
   a design, so the expansion is Gauss and Newton's, and all that the solvers see is one block of ordinary
   rows.
3. Under a log link an area's link is not linear in the coefficients. The draws correct for that, as they do
   for the rest of the remainder, from the sum over the area's patches.

The value and the gradient at the centre are exact. A draw's own variation within a patch is left out, which
is about a thirtieth of that within the area. Few cells are each a patch.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from ...errors import DataError
from ..control import FACTOR_LIMIT
from ..keys import cell_keys, scramble
from ..rows import Array, Rows
from ..running import InMemory, Recent, Runner, Source, generator
from ..sparse.matrices import Pattern, Symmetric
from .blocks import Block, Observation
from .columns import Columns
from .designs import DenseDesign, RowCovariance
from .passes import BYTES_EACH, SPARSE_NUMBERS, Passes, Quadratic
from .totals import Totals, gathering
from .wide import WideColumns

# An area is cut into at least so many patches along its longest side, and all of them into about the second
# number if that is more.
CUTS, PATCHES = 6, 2**14
# Patches times draws worked on at once.
SWEPT = 2**19
# While a fit orders and factorises the areas' Gram matrix, it holds about this much for each entry.
GRAM_BYTES = 100


@dataclass(frozen=True)
class _Pooled:
    """Some patches, each with its area, its total mean, and its cells' design summed by their means."""

    keys: Array
    area: Array
    mass: Array
    dense: Array
    rest: sparse.csr_array

    def __add__(self, other: "_Pooled") -> "_Pooled":
        keys, first, patch = np.unique(
            np.append(self.keys, other.keys), return_index=True, return_inverse=True
        )
        sums = gathering(patch, len(keys))
        parts = np.append(self.mass, other.mass), np.vstack([self.dense, other.dense])
        rest = sums @ sparse.vstack([self.rest, other.rest], "csr")
        return _Pooled(keys, np.append(self.area, other.area)[first], sums @ parts[0], sums @ parts[1], rest)


@dataclass(frozen=True)
class _Cells:
    """A run of cells: their design, their offsets and each one's place among some patches."""

    dense: Array
    rest: sparse.csr_array
    offset: Array
    patch: Array
    keys: Array
    area: Array

    @staticmethod
    def of(rows: Rows, columns: Columns, totals: Totals) -> "_Cells":
        area, parts = totals.places(rows), columns.sparse_matrices(rows)
        keys, first, patch = np.unique(
            _patch_keys(rows, area, parts, totals), return_index=True, return_inverse=True
        )
        rest = sparse.hstack([sparse.csr_array((len(rows), 0)), *parts], "csr")
        return _Cells(columns.dense_matrix(rows), rest, rows.offset, patch, keys, area[first])

    def pooled(self, centre: Array, linear: bool) -> _Pooled:
        """Under the identity link the mass is the sum of the links, and every cell counts alike."""
        dense, rest = np.split(centre, [self.dense.shape[1]])
        eta = self.offset + self.dense @ dense + self.rest @ rest
        means = eta if linear else np.exp(eta)
        sums = gathering(self.patch, len(self.keys), None if linear else means)
        mass = np.bincount(self.patch, means, len(self.keys))
        return _Pooled(self.keys, self.area, mass, sums @ self.dense, sums @ self.rest)


def _patch_keys(rows: Rows, area: Array, parts: list[sparse.csr_array], totals: Totals) -> Array:
    """Cells of one patch also touch the same sparse columns, and so share their groups and their times."""
    if totals.linear:
        return area.astype(np.uint64)
    if totals.counts.sum() <= max(PATCHES, CUTS**2 * len(totals)):
        return rows.position.astype(np.uint64)
    cuts = max(CUTS, np.sqrt(PATCHES / len(totals)))
    sides = np.max(totals.upper - totals.lower, axis=1, keepdims=True) * (1 + 1e-9) + 1e-300
    keys = scramble(
        cell_keys((rows.sites - totals.lower[area]) * (cuts / sides[area])) ^ area.astype(np.uint64)
    )
    for each in parts:
        if each.nnz <= 2 * len(rows):  # splines are smooth enough to be shared
            keys = scramble(keys ^ each.indices[each.indptr[:-1]].astype(np.uint64))
    return keys


@dataclass(frozen=True)
class _Prepared:
    rows: Rows
    columns: Columns
    totals: Totals

    def __iter__(self) -> Iterator[_Cells]:
        length = max(self.columns.rows_at_once, 2**23 // (self.columns.dense_size + SPARSE_NUMBERS))
        for start in range(0, len(self.rows), length):
            yield _Cells.of(self.rows[start : start + length], self.columns, self.totals)


def _pool(runs: Iterable[_Cells], centre: Array, linear: bool) -> list[_Pooled]:
    with np.errstate(all="ignore"):
        return _merged([each.pooled(centre, linear) for each in runs], [])


def _merged(first: list[_Pooled], second: list[_Pooled]) -> list[_Pooled]:
    """One, or none for blocks without rows."""
    both = first + second
    return [sum(both[1:], both[0])] if both else []


@dataclass(frozen=True)
class AreaDesign(DenseDesign):
    """Dense columns followed by sparse ones, of which a row may touch any number."""

    rest: sparse.csr_array
    pattern: Pattern | None

    @property
    def size(self) -> int:
        return self.matrix.shape[1] + self.rest.shape[1]

    def times(self, coefficients: Array) -> Array:
        dense, rest = np.split(coefficients, [self.matrix.shape[1]])
        return self.matrix @ dense + self.rest @ rest

    def collect(self, values: Array) -> Array:
        return np.concatenate([self.matrix.T @ values, self.rest.T @ values])

    def gram(self, weights: Array) -> tuple[Array, Array, Array | sparse.sparray]:
        weighted = sparse.csr_array((self.rest * weights[:, None]).T)
        corner = weighted @ self.rest
        if self.pattern is not None:
            corner.sort_indices()
            corner = corner[self.pattern.rows, self.pattern.columns]
        return super().gram(weights)[0], weighted @ self.matrix, corner

    def variances(self, root: Array | RowCovariance) -> Array:
        if not isinstance(root, RowCovariance):
            return np.sum(self.times(root) ** 2, axis=1)
        assert self.pattern is not None
        lower, diagonal = self.pattern.lower(root.values), Symmetric(self.pattern, root.values).diagonal
        own = 2 * ((self.rest @ lower) * self.rest).sum(axis=1) - self.rest.power(2) @ diagonal
        return np.maximum(own + np.sum(self.times(root.left) * self.times(root.right), axis=1), 0)


@dataclass(frozen=True, kw_only=True)
class SummedBlock(Block):
    """The areas as rows. Under a log link each of the `patches` has a share of its `area`'s mean."""

    linear, parts = False, CUTS**2

    patches: AreaDesign
    area: Array
    shares: Array

    def excess(self, observation: Observation, centre: Array, steps: Array) -> tuple[Array, Array]:
        """A step d moves an area's link by log Σ share·exp(d), and its tangent by Σ share·d."""
        columns = self.response, self.trials, self.predictor(centre), self.weights
        (z, trials, eta, weights), family = (each[:, None] for each in columns), observation.family
        score, averaged = family.score(z, trials, eta), gathering(self.area, len(z), self.shares)
        total, gradient = np.empty(steps.shape[1]), np.empty(steps.shape)
        for some in np.array_split(np.arange(steps.shape[1]), -(-steps.shape[1] * len(self.area) // SWEPT)):
            moves = self.patches.times(steps[:, some].astype(float))
            growth = np.expm1(moves)
            whole = averaged @ growth
            scale, value, slope = family.excess(z, trials, eta, step := np.log1p(whole))
            total[some] = weights[:, 0] @ (scale * value + score * (step - averaged @ moves))
            pull = weights * (score + scale * slope) / (1 + whole)
            growth *= pull[self.area]
            growth += (pull - weights * score)[self.area]
            gradient[:, some] = self.patches.collect(self.shares[:, None] * growth)
        return total, gradient


@dataclass(frozen=True, kw_only=True)
class SummedPasses(Passes):
    """Its `rows` count the areas, and its `source` holds their cells."""

    summed: ClassVar[bool] = True

    totals: Totals
    _known: Recent[Passes] = field(default_factory=lambda: Recent(3), init=False, repr=False)

    @staticmethod
    def of(source: Source, columns: Columns, runner: Runner, totals: Totals) -> "SummedPasses":
        prepared = source.map(_Prepared, columns, totals)
        held = runner.affords(BYTES_EACH * totals.counts.sum() * (columns.dense_size + SPARSE_NUMBERS))
        prepared = runner.hold(prepared.map(list)) if held else prepared
        if isinstance(columns, WideColumns):
            columns = replace(
                columns, pattern=_pattern(prepared.reduce(_touched, len(totals), len(columns.interior)))
            )
        return SummedPasses(prepared, columns, len(totals), runner, held, SummedBlock, totals=totals)

    @property
    def cells(self) -> int:
        return int(self.totals.counts.sum())

    @property
    def sensitivity(self) -> float:
        return self.totals.sensitivity

    def standing_in(self, centre: Array) -> Passes:
        """Passes over the areas alone, which serve only this centre."""
        key = b"" if self.totals.linear else centre.tobytes()
        if (known := self._known.get(key)) is None:
            source = InMemory([self._block(self.columns.lift(centre))])
            known = self._known.put(
                key, Passes(source, self.columns, self.rows, self.runner, True, SummedBlock, self.label)
            )
        return known

    def _block(self, centre: Array) -> SummedBlock:
        totals, pattern = self.totals, getattr(self.columns, "pattern", None)
        (pooled,) = self.source.reduce(_pool, centre, totals.linear, combine=_merged)
        with np.errstate(all="ignore"):
            sums = np.bincount(pooled.area, pooled.mass, len(totals))
            by_area = gathering(pooled.area, len(totals), None if totals.linear else 1 / sums[pooled.area])
            design = AreaDesign(by_area @ pooled.dense, by_area @ pooled.rest, pattern)
            own = 1 / np.maximum(pooled.mass, 1e-300)[:, None]
            patches = AreaDesign(pooled.dense * own, sparse.csr_array(pooled.rest * own), None)
            offset, shares = totals.link(sums) - design.times(centre), pooled.mass / sums[pooled.area]
        rows = totals.rows
        columns = rows.response, rows.trials, offset, rows.weights
        return SummedBlock(design, *columns, rows, patches=patches, area=pooled.area, shares=shares)

    def redrawn(self, observation: Observation, coefficients: Array, seed: int) -> "SummedPasses":
        block = self._block(lifted := self.columns.lift(coefficients))
        drawn = observation.family.sample(generator(seed), block.trials, block.predictor(lifted))
        totals = replace(self.totals, rows=replace(self.totals.rows, response=drawn))
        return replace(self, totals=totals, label=seed)

    def curvature(self, observation: Observation, centre: Array, cavities: Array | None = None) -> Quadratic:
        return self.standing_in(centre).curvature(observation, centre, cavities)

    def excess(
        self, observation: Observation, centre: Array, steps: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        return self.standing_in(centre).excess(observation, centre, steps, rough)

    def determinant_gradient(
        self, observation: Observation, centre: Array, root: Array | RowCovariance
    ) -> Array:
        return self.standing_in(centre).determinant_gradient(observation, centre, root)

    def marginals(
        self,
        observation: Observation,
        centre: Array,
        cavities: Array | None,
        mean: Array,
        root: Array | RowCovariance,
    ) -> Array:
        return self.standing_in(centre).marginals(observation, centre, cavities, mean, root)


def _touched(runs: Iterable[_Cells], areas: int, count: int) -> sparse.csr_array:
    """Positive where an area touches a sparse column."""
    total = sparse.csr_array((areas, count))
    for each in runs:
        rest = sparse.csr_array(
            (np.ones(each.rest.nnz), each.rest.indices, each.rest.indptr), each.rest.shape
        )
        total += gathering(each.area[each.patch], areas) @ rest
    return total


def _pattern(touched: sparse.csr_array) -> Pattern:
    entries = min(np.sum(np.diff(touched.indptr).astype(float) ** 2), float(touched.shape[1]) ** 2) / 2
    if GRAM_BYTES * entries > FACTOR_LIMIT:
        raise DataError(
            f"The areas tie so many of the random effects together that the fit would need about "
            f"{GRAM_BYTES * entries / 1e9:,.0f} GB of memory. Use a Matern field, or a Lattice of larger "
            "units."
        )
    return Pattern.of(touched.T @ touched)
