"""Everything of size n, as sums over blocks. Coefficients are c = (β, a), of the covariates and frame."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..families.gaussian import Gaussian
from ..frames.bases import Basis, lift, lower, rows_at_once
from ..frames.survey import Box
from ..rows import Array, Rows
from ..running import Runner, Source, add_up, generator
from .blocks import Block, Observation
from .designs import DenseDesign
from .nugget import NuggetBlock

# From this many entries in the design, draws are swept in float32: steps from the centre are small, and
# their sums are taken in float64.
SINGLE_PRECISION = 2_000_000


@dataclass(frozen=True)
class Quadratic:
    """The second-order expansion of the log-likelihood in c, and the sum of the rows' weights."""

    centre: Array
    value: float
    weight: float
    score: Array
    information: Array

    def __call__(self, coefficients: Array) -> float:
        step = coefficients - self.centre
        return float(self.value + step @ (self.score - self.information @ step / 2))


@dataclass(frozen=True)
class _Prepared:
    """Blocks made from rows on demand, so that a wide design never exists all at once."""

    rows: Rows
    whitening: Array
    basis: Basis
    nugget_box: Box | None

    def __iter__(self) -> Iterator[Block]:
        cuts = np.arange(0, len(self.rows), rows_at_once(self.basis))
        if self.nugget_box is not None:
            keys = self.nugget_box.keys(self.rows.sites)
            site = np.cumsum(np.diff(keys, prepend=keys[:1]) != 0)
            cuts = np.unique(np.searchsorted(site, site[cuts]))
        for start, stop in zip(cuts, [*cuts[1:], len(self.rows)], strict=False):
            rows = self.rows[start:stop]
            design = self.basis.design(rows.design @ self.whitening, rows.sites)
            if self.nugget_box is None:
                yield Block.of(rows, design)
            else:
                assert isinstance(design, DenseDesign)
                yield NuggetBlock.grouped(rows, design, site[start:stop])


@dataclass(frozen=True)
class _Redrawn:
    """Blocks whose responses are drawn afresh, the same on every pass."""

    blocks: Iterable[Block]
    observation: Observation
    coefficients: Array
    seed: int

    def __iter__(self) -> Iterator[Block]:
        for index, block in enumerate(self.blocks):
            rng = generator(self.seed, index, block.identity)
            yield block.redrawn(self.observation, self.coefficients, rng)


@dataclass(frozen=True)
class Passes:
    """Runs passes over prepared blocks.

    With a `restriction` G = (X′X)⁻¹X′F the field is (F − XG)·a, which is orthogonal to the covariates.
    """

    source: Source
    basis: Basis
    rows: int
    covariates: int
    runner: Runner
    held: bool
    restriction: Array | None = None
    label: Any = None

    @staticmethod
    def over(
        source: Source, rows: int, whitening: Array, basis: Basis, runner: Runner, nugget_box: Box | None
    ) -> "Passes":
        """Prepare rows. For a nugget they must be sorted by site, with no site split between blocks."""
        prepared = source.map(_Prepared, whitening, basis, nugget_box)
        size = 12.0 * rows * (len(whitening) + (24 if basis.sparse else basis.values.shape[1] + 4))
        # Sparse designs are quick to make again, so they get a quarter of the allowance.
        held = bool(basis.values.size) and runner.affords(4 * size if basis.sparse else size)
        return Passes(
            runner.hold(prepared.map(list)) if held else prepared, basis, rows, len(whitening), runner, held
        )

    def restricted(self) -> "Passes":
        """The passes of the model whose field is orthogonal to the covariates."""
        p = self.covariates
        plain = Observation(Gaussian(), 1e-12, joint=True)
        gram = self.curvature(plain, np.zeros(p + self.basis.values.shape[1])).information
        return replace(self, restriction=np.linalg.lstsq(gram[:p, :p], gram[:p, p:], rcond=None)[0])

    def redrawn(self, observation: Observation, coefficients: Array, seed: int) -> "Passes":
        """Passes over responses simulated at these coefficients."""
        source = self.source.map(_Redrawn, observation, self._lift(coefficients), seed)
        if self.held:
            source = self.runner.hold(source.map(list))
        return replace(self, source=source, label=seed)

    def curvature(self, observation: Observation, centre: Array) -> Quadratic:
        """The log-likelihood with its score and information at one coefficient vector."""

        def work() -> tuple[Array, ...]:
            value, weight, score, fixed, cross, spatial = self._sum(
                "curvature", observation, self._lift(centre)
            )
            if self.basis.sparse:
                values = self.basis.values
                cross, spatial = values.T @ cross, values.T @ (spatial @ values)
            information = self._restrict(self._restrict(np.block([[fixed, cross.T], [cross, spatial]])).T)
            return np.array([value, weight]), self._lower(score), information

        (value, weight), score, information = self._remember(work, "curvature", observation, centre)
        return Quadratic(centre, value, weight, score, information)

    def excess(self, observation: Observation, centre: Array, steps: Array) -> tuple[Array, Array]:
        """ℓ(centre + step) − ℓ(centre) − score′step for steps (K, q), and its gradients (K, q)."""
        wide = self.rows * (self.covariates + self.basis.values.shape[1]) >= SINGLE_PRECISION

        def work() -> tuple[Array, ...]:
            lifted = self._lift(steps.T).astype(np.float32 if wide and not observation.nugget else float)
            value, gradient = self._sum("excess", observation, self._lift(centre), lifted)
            return value, self._lower(gradient).T

        value, gradient = (
            self._remember(work, "excess", observation, centre, steps) if len(steps) > 48 else work()
        )
        return value, gradient

    def tilt(self, observation: Observation, centre: Array, root: Array) -> Array:
        """The gradient in the centre of −½ log det(precision), given a root (q, m) of the covariance."""
        return self._lower(self._sum("tilt", observation, self._lift(centre), self._lift(root))[0])

    def _sum(self, method: str, *arguments: Any) -> tuple[Any, ...]:
        return self.source.reduce(_sum_blocks, method, arguments, combine=_add_some)

    @cached_property
    def signature(self) -> tuple[Any, ...]:
        """Tells these passes from others in the same fit."""
        return self.rows, self.label, self.basis.values.sum(axis=0), self.restriction is None

    def _remember(self, work: Callable[[], tuple[Array, ...]], *key: Any) -> tuple[Array, ...]:
        with np.errstate(all="ignore"):
            return self.runner.remember((*self.signature, *key), work)

    def _lift(self, coefficients: Array) -> Array:
        """From c to the coefficients of the design's columns."""
        if self.restriction is not None:
            p = self.covariates
            coefficients = np.concatenate(
                [coefficients[:p] - self.restriction @ coefficients[p:], coefficients[p:]]
            )
        return lift(self.basis, coefficients)

    def _lower(self, gradient: Array) -> Array:
        """The adjoint of `_lift`."""
        return self._restrict(lower(self.basis, gradient))

    def _restrict(self, gradient: Array) -> Array:
        if self.restriction is None:
            return gradient
        p = self.covariates
        return np.concatenate([gradient[:p], gradient[p:] - self.restriction.T @ gradient[:p]])


def _sum_blocks(blocks: Iterable[Block], method: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    # A wild proposal may overflow. It then has a likelihood of −∞ or NaN, and whoever made it rejects it.
    with np.errstate(all="ignore"):
        return functools.reduce(_add_some, (getattr(block, method)(*arguments) for block in blocks), ())


def _add_some(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Blocks without rows give an empty result."""
    with np.errstate(all="ignore"):
        return add_up(first, second) if first and second else first or second
