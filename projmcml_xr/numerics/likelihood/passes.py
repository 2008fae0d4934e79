"""Everything of size n, as sums over blocks. Coefficients are c = (β, a), of the covariates and the terms."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ..rows import Array, Rows
from ..running import Entry, Runner, Source, add_up, generator
from .blocks import Block, Observation
from .columns import Columns
from .designs import DenseDesign, RowCovariance
from .integrated import IntegratedBlock
from .wide import Bordered, WideColumns

# From this many entries in the design, draws are swept in float32: steps from the centre are small, and
# their sums are taken in float64.
SINGLE_PRECISION = 2_000_000
# So are batches of this many draws, which are only averaged, from the second number of entries.
SINGLE_BATCH, SINGLE_PRECISION_BATCHED = 400, 30_000
# A prepared row takes about this many bytes for each number that it holds, with its float32 copy, and holds
# about this many numbers beside its dense columns.
BYTES_EACH, SPARSE_NUMBERS = 12.0, 24
# A pass over more draws than the chains take in one step is worth a checkpoint.
CHAIN_STEP = 48
# Draws in one pass, which bounds its memory.
BATCH = 2048
# A matrix with less than this share of entries multiplies faster as a sparse one.
SPARSE_SHARE = 0.03

# Each row with an integrated effect holds 13 numbers for each draw, so a block has at most this many.
INTEGRATED_ROWS = 2**13

# Gives each row the key of the site whose integrated effect it shares.
SiteKeys = Callable[[Rows], Array]


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The sum of the rows' quadratics: value + score′d − ½ d′·information·d, for d = c − centre.

    Attributes
    ----------
    information : (q, q)
        An array, or for the sparse solver a `Bordered` matrix.
    value_gap, score_gap
        How far its value and score lie above the log-likelihood's own. Both are zero for Taylor's expansion.
    weight : float
        The sum of the rows' weights −∂²/∂η².
    dispersion : float
        The family's.
    """

    centre: Array
    value: float
    score: Array
    information: Any
    value_gap: float
    score_gap: Array
    weight: float
    dispersion: float

    def __call__(self, coefficients: Array) -> float:
        step = coefficients - self.centre
        return float(self.value + step @ (self.score - self.information @ step / 2))

    @property
    def finite(self) -> bool:
        parts = self.information.parts if isinstance(self.information, Bordered) else [self.information]
        return all(np.isfinite(part).all() for part in parts)

    def leading_columns(self, count: int) -> Array:
        """The first columns of the information, such as the covariates'."""
        return self.information @ np.eye(len(self.score), count)

    @cached_property
    def _multiplier(self) -> Any:
        """The information in the form that multiplies fastest. Groups leave it mostly zeros."""
        if isinstance(self.information, Bordered):
            return self.information
        mostly_zeros = np.count_nonzero(self.information) < SPARSE_SHARE * self.information.size
        return sparse.csc_array(self.information) if mostly_zeros else self.information

    def shortfall(self, steps: Array) -> tuple[Array, Array]:
        """The log-likelihood's tangent plane less the quadratic, at steps (K, q), and its gradients."""
        gap = self.score_gap.astype(steps.dtype)
        gradient = steps @ self._multiplier - gap
        return np.sum(steps * (gradient - gap), axis=1, dtype=float) / 2 - self.value_gap, gradient

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        """The difference of two with the same centre and dispersion."""
        names = [each.name for each in fields(self)][1:-1]
        return replace(self, **{name: getattr(self, name) - getattr(other, name) for name in names})

    def about(self, centre: Array) -> "Quadratic":
        """The same function, written about another centre."""
        score = self.score - self.information @ (centre - self.centre)
        return replace(self, centre=centre, value=self(centre), score=score)

    def slope_towards(self, other: "Quadratic", step: float) -> "Quadratic":
        """(other − self) / step, part by part."""
        names = [each.name for each in fields(self)][1:]
        return Quadratic(
            self.centre, *((getattr(other, name) - getattr(self, name)) / step for name in names)
        )

    def slope_in_dispersion(self) -> "Quadratic":
        """For a quadratic family: the derivative in the log of its dispersion.

        A difference would round each part on its own. Where the rows have next to no noise, the parts cancel
        to a far smaller score than that rounding.
        """
        rows = self.weight * self.dispersion
        value = -self.value - rows * (1 + np.log(self.dispersion)) / 2
        parts = self.score * -1, self.information * -1, 0.0, 0 * self.score_gap, -self.weight
        return Quadratic(self.centre, value, *parts, self.dispersion)

    def rescaled(self, dispersion: float) -> "Quadratic":
        """For a quadratic family: the same at another dispersion."""
        ratio, rows = self.dispersion / dispersion, self.weight * self.dispersion
        value = (self.value + rows * np.log(self.dispersion) / 2) * ratio - rows * np.log(dispersion) / 2
        scaled = {name: getattr(self, name) * ratio for name in ("score", "information", "weight")}
        return replace(self, value=value, dispersion=dispersion, **scaled)


@dataclass(frozen=True)
class _Prepared:
    """Blocks made from rows on demand, so that a wide design never exists all at once."""

    rows: Rows
    columns: Columns
    site_keys: SiteKeys | None

    def __iter__(self) -> Iterator[Block]:
        cuts = np.arange(0, len(self.rows), self.columns.rows_at_once)
        if self.site_keys is not None:
            cuts = np.arange(0, len(self.rows), min(self.columns.rows_at_once, INTEGRATED_ROWS))
            keys = self.site_keys(self.rows)
            site = np.cumsum(np.diff(keys, prepend=keys[:1]) != 0)
            cuts = np.unique(np.searchsorted(site, site[cuts]))
        for start, stop in zip(cuts, [*cuts[1:], len(self.rows)], strict=False):
            rows = self.rows[start:stop]
            design = self.columns.design(rows)
            if self.site_keys is None:
                yield Block.of(rows, design)
            else:
                assert isinstance(design, DenseDesign)
                yield IntegratedBlock.grouped(rows, design, site[start:stop])


@dataclass(frozen=True)
class _Redrawn:
    """Blocks whose responses are drawn afresh, the same on every pass."""

    blocks: Iterable[Block]
    observation: Observation
    coefficients: Array
    seed: int

    def __iter__(self) -> Iterator[Block]:
        for index, block in enumerate(self.blocks):
            rng = generator(self.seed, index, int(block.rows.position[0]))
            yield block.redrawn(self.observation, self.coefficients, rng)


@dataclass(frozen=True)
class Passes:
    """Runs passes over prepared blocks, which are `held` in memory or else made again each time."""

    # Whether the rows are areas, each of which sums many cells.
    summed: ClassVar[bool] = False

    source: Source
    columns: Columns
    rows: int
    runner: Runner
    held: bool
    kind: type[Block] = Block
    label: object = None

    @staticmethod
    def over(
        source: Source, rows: int, columns: Columns, runner: Runner, site_keys: SiteKeys | None = None
    ) -> "Passes":
        """Prepare rows. With `site_keys` they must be sorted by site, with no site split between blocks."""
        if isinstance(columns, WideColumns) and columns.pattern is None:
            columns = columns.patterned(source)
        prepared, thin = source.map(_Prepared, columns, site_keys), columns.dense_size < columns.size
        size = BYTES_EACH * rows * (columns.dense_size + (SPARSE_NUMBERS if thin else 4))
        # Sparse designs are quick to make again, so they get a quarter of the allowance.
        held = columns.size > columns.covariates and runner.affords(4 * size if thin else size)
        source = runner.hold(prepared.map(list)) if held else prepared
        return Passes(source, columns, rows, runner, held, Block if site_keys is None else IntegratedBlock)

    @property
    def cells(self) -> int:
        """How many places the linear predictor is taken at."""
        return self.rows

    @property
    def sensitivity(self) -> float:
        """How far a row's link moves when the linear predictor does by 1."""
        return 1.0

    @property
    def product_cost(self) -> int:
        """About how many multiplications it takes to carry one draw to every row."""
        columns = self.columns
        return (
            self.rows
            * self.kind.parts
            * (columns.dense_size + SPARSE_NUMBERS * (columns.dense_size < columns.size))
        )

    def standing_in(self, centre: Array) -> "Passes":
        """Passes whose log-likelihood departs from its quadratic at this centre as the rows' own does."""
        return self

    def redrawn(self, observation: Observation, coefficients: Array, seed: int) -> "Passes":
        """Passes over responses simulated at these coefficients."""
        source = self.source.map(_Redrawn, observation, self.columns.lift(coefficients), seed)
        return replace(self, source=self.runner.hold(source.map(list)) if self.held else source, label=seed)

    def curvature(self, observation: Observation, centre: Array, cavities: Array | None = None) -> Quadratic:
        """The rows' quadratics, summed: Taylor's at the centre, or matched to cavities (4, positions)."""

        def work() -> tuple[Array, ...]:
            arguments = observation, self.columns.lift(centre), cavities
            sums = self.source.reduce(_sum_blocks, self.kind.curvature, arguments, combine=_add_some)
            value, score, value_gap, score_gap, weight, *gram = sums
            with np.errstate(all="ignore"):
                scores = self.columns.lower(np.column_stack([score + score_gap, score_gap])).T
                return (
                    np.array([value + value_gap, value_gap, weight]),
                    scores,
                    *self.columns.lower_gram(*gram),
                )

        key = *self.signature, "quadratic", observation, centre, cavities
        (value, value_gap, weight), (score, score_gap), *parts = self.runner.remember(key, work)
        information = self.columns.information(*parts)
        dispersion = observation.family.dispersion
        return Quadratic(centre, value, score, information, value_gap, score_gap, weight, dispersion)

    def excess(
        self, observation: Observation, centre: Array, steps: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        """ℓ(centre + step) − ℓ(centre) − score′step for steps (K, q), and its gradients (K, q).

        Values that will not be differenced may be `rough`, however few they are.
        """
        if len(steps) > BATCH:
            parts = [
                self.excess(observation, centre, each)
                for each in np.array_split(steps, -(-len(steps) // BATCH))
            ]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        key = (*self.signature, "excess", observation, centre, steps)
        entry = self.runner.entry(key) if len(steps) > CHAIN_STEP else Entry()
        if (found := entry.stored) is None:
            least = SINGLE_PRECISION_BATCHED if rough or len(steps) >= SINGLE_BATCH else SINGLE_PRECISION
            single = self.rows * self.columns.size >= least and not observation.variance
            with np.errstate(all="ignore"):
                value, gradient = self._swept(observation, centre, steps, np.float32 if single else float)
                # exp overflows float32 at a step of 88, which is nothing to a row whose η is below −100.
                lost = np.flatnonzero(~np.isfinite(value) & single)
                if len(lost := lost[np.isfinite(steps[lost]).all(axis=1)]):
                    value[lost], gradient[lost] = self._swept(observation, centre, steps[lost], float)
            found = entry.keep(value, gradient)
        return found[0], found[1]

    def excess_along(self, observation: Observation, centre: Array, span: Array) -> Callable[[Array], Array]:
        """Rough values of `excess` at weights·span, for very many weights (K, m) and one span (m, q).

        Where that makes a held design narrower, the span's own columns are written out.
        """
        if not self.held or self.columns.dense_size <= len(span) or not self.kind.linear:
            return lambda weights: self.excess(observation, centre, weights @ span, rough=True)[0]
        source = self.source.map(_spanned, self.columns.lift(centre), self.columns.lift(span.T))
        narrow = Passes(
            self.runner.hold(source), Columns(np.eye(len(span)), ()), self.rows, Runner(), True, self.kind
        )
        return lambda weights: narrow.excess(observation, np.zeros(len(span)), weights, rough=True)[0]

    def _swept(
        self, observation: Observation, centre: Array, steps: Array, dtype: np.dtype | type
    ) -> tuple[Array, Array]:
        lifted = self.columns.lift(steps.T).astype(dtype, copy=False)
        arguments = observation, self.columns.lift(centre), lifted
        value, gradient = self.source.reduce(_sum_blocks, self.kind.excess, arguments, combine=_add_some)
        return value, self.columns.lower(gradient).T

    def determinant_gradient(
        self, observation: Observation, centre: Array, root: Array | RowCovariance
    ) -> Array:
        """The gradient in the centre of −½ log det(precision), given a root (q, m) of the covariance."""
        arguments = observation, self.columns.lift(centre), self.columns.lift_root(root)
        sums = self.source.reduce(_sum_blocks, self.kind.determinant_gradient, arguments, combine=_add_some)
        return self.columns.lower(sums[0])

    def marginals(
        self,
        observation: Observation,
        centre: Array,
        cavities: Array | None,
        mean: Array,
        root: Array | RowCovariance,
    ) -> Array:
        """The six columns of `Block.marginals`, (6, positions). The rows must be few, and numbered from 0."""
        centre, mean = map(self.columns.lift, (centre, mean))
        arguments = observation, centre, cavities, mean, self.columns.lift_root(root)
        (parts,) = self.source.reduce(_sum_blocks, self.kind.marginals, arguments, combine=_add_some)
        position, *found = np.hstack(parts)
        result = np.zeros((len(found), int(position.max()) + 1))
        result[:, position.astype(np.intp)] = found
        return result

    def predictors(self, coefficients: Array) -> Array:
        """A·c for c of shape (q, K), as (positions, K). The rows must be few, and numbered from 0."""
        parts = self.source.reduce(_predictors, self.columns.lift(coefficients))
        position, values = map(np.concatenate, zip(*parts, strict=True))
        return values[np.argsort(position)]

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Tells these passes from others in the same fit."""
        bases = (basis.signature for basis in self.columns.bases)
        layout = ("wide",) if isinstance(self.columns, WideColumns) else ()
        return self.rows, self.label, self.columns.restriction is None, *bases, *layout


def _predictors(blocks: Iterable[Block], coefficients: Array) -> list[tuple[Array, Array]]:
    return [(each.rows.position, each.design.restore(each.design.times(coefficients))) for each in blocks]


def _spanned(blocks: Iterable[Block], centre: Array, span: Array) -> list[Block]:
    return [
        replace(each, design=DenseDesign(each.design.times(span)), offset=each.predictor(centre))
        for each in blocks
    ]


def _sum_blocks(
    blocks: Iterable[Block], method: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[Any, ...]:
    # A wild proposal may overflow. It then has a likelihood of −∞ or NaN, and whoever made it rejects it.
    total: tuple[Any, ...] = ()
    with np.errstate(all="ignore"):
        for block in blocks:
            total = _add_some(total, method(block, *arguments))
    return total


def _add_some(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Blocks without rows give an empty result."""
    with np.errstate(all="ignore"):
        return add_up(first, second) if first and second else first or second
