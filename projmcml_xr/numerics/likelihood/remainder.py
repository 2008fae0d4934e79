"""ρ(ψ, u): the log-likelihood less its quadratic expansion, at draws that move with the parameters.

The likelihood is L(ψ) = L_expansion(ψ)·E[exp ρ(ψ, u)] for u ~ N(0, I). Holding u fixed rather than δ keeps
importance weights nearly even as ψ moves, since the expansion absorbs almost all of the change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..rows import Array
from ..running import Runner
from ..sampling.steps import Draws
from .blocks import Observation
from .expansion import Expansion
from .model import NUGGET, Point
from .optimise import Stencil
from .passes import Passes, Quadratic

# Draws in one pass, which bounds its memory.
BATCH = 2048


@dataclass(frozen=True)
class Remainder:
    """ρ as a function of u at one ψ, where c − centre = `offset` + (0, `loading`·u)."""

    passes: Passes
    observation: Observation
    quadratic: Quadratic
    offset: Array
    loading: Array

    @staticmethod
    def at(expansion: Expansion, point: Point) -> "Remainder":
        model, conditional = expansion.model, expansion.at(point.logs)
        offset = conditional.mode(point.coefficients) - expansion.centre
        return Remainder(
            model.passes, model.observation(point.logs), conditional.quadratic, offset, conditional.loading
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Chains on a worker leave the progress bar and the checkpoints behind."""
        passes = replace(self.passes, runner=Runner())
        return Remainder, (passes, self.observation, self.quadratic, self.offset, self.loading)

    @property
    def size(self) -> int:
        return self.loading.shape[1]

    @property
    def divisible(self) -> bool:
        # Below this size a step is mostly the interpreter's work, which threads cannot share.
        return self.passes.source.local and self.passes.rows * len(self.offset) > 300_000

    @property
    def signature(self) -> tuple[Any, ...]:
        return *self.passes.signature, self.observation, self.quadratic.centre, self.offset

    def steps(self, u: Array) -> Array:
        """c − centre for draws (K, m)."""
        steps = np.tile(self.offset, (len(u), 1))
        steps[:, self.passes.covariates :] += u @ self.loading.T
        return steps

    def of_steps(self, steps: Array) -> tuple[Array, Array]:
        """ρ and its gradient in c."""
        batches = np.array_split(steps, -(-len(steps) // BATCH))
        parts = [self.passes.excess(self.observation, self.quadratic.centre, batch) for batch in batches]
        value, gradient = (np.concatenate(each) for each in zip(*parts, strict=True))
        bend = steps @ self.quadratic.information
        return value + np.einsum("ij,ij->i", steps, bend) / 2, gradient + bend

    def __call__(self, u: Array) -> Draws:
        with np.errstate(all="ignore"):
            value, gradient = self.of_steps(self.steps(u))
            return Draws(u, value, gradient[:, self.passes.covariates :] @ self.loading, gradient)


def scores(expansion: Expansion, point: Point, draws: Draws, stencil: Stencil) -> Array:
    """∂ρ/∂ψ for each draw, as (K, ψ). Only the nugget and the dispersion need further passes."""
    free = expansion.model.free

    def linearised(x: Array) -> Array:
        moved = point.with_log(free, x)
        remainder = Remainder.at(expansion, moved)
        if np.any(moved.logs[NUGGET:] != point.logs[NUGGET:]):
            return remainder.of_steps(remainder.steps(draws.u))[0]
        return np.einsum("ij,ij->i", remainder.steps(draws.u), draws.gradient)

    along_logs = stencil.gradient(linearised, point.logs[free]).reshape(len(free), len(draws.u))
    return np.hstack([_coefficient_scores(expansion, point, draws.gradient), along_logs.T])


@dataclass(frozen=True)
class Bends:
    """∂²ρ/∂ψ² at a few of the draws, by finite differences.

    Attributes
    ----------
    fixed : (k, p′, p′)
        The block of β. It is dear and varies little, so only the first of the draws have it.
    rows : (K, d, ψ)
        The rows of the logs.
    """

    fixed: Array
    rows: Array
    weights: Array

    @staticmethod
    def of(
        expansion: Expansion,
        point: Point,
        draws: Draws,
        weights: Array,
        stencil: Stencil,
        information: Array,
        noise: float,
    ) -> "Bends":
        """From as few draws as leave this relative noise in the variances of the estimates."""
        p, covariance = expansion.model.directions.shape[1], np.linalg.inv(information)
        probes = covariance / np.sqrt(covariance.diagonal())
        order = np.argsort(np.arange(len(weights)) * 0.6180339887 % 1)  # spread along and across the chains
        first = order[: int(np.clip(1000 // max(p, 1), 4, 8 if draws.value.std() < 10 * noise else 32))]
        nudges = 0.02 / np.sqrt(information.diagonal()[:p])
        fixed, rows = _second_differences(expansion, point, draws.u[first], stencil, nudges)
        effects = np.sum((rows[:, :, :p] @ probes[:p] + rows @ probes) * probes[p:], axis=1)
        needed = np.nan_to_num(effects.var(axis=0).max(initial=0) / noise**2)
        if len(more := order[len(first) : int(min(needed, 600))]):
            rows = np.concatenate(
                [rows, _second_differences(expansion, point, draws.u[more], stencil, nudges[:0])[1]]
            )
        return Bends(fixed, rows, weights[order[: len(rows)]] + 1e-300)

    def mean(self) -> Array:
        early = self.weights[: len(self.fixed)]
        fixed = np.tensordot(early / early.sum(), self.fixed, axes=1)
        rows = np.tensordot(self.weights / self.weights.sum(), self.rows, axes=1)
        return np.vstack([np.hstack([(fixed + fixed.T) / 2, rows[:, : len(fixed)].T]), rows])

    def noise(self, step: Array) -> Array:
        """A root, (K, ψ), of the Monte Carlo covariance of mean()·step."""

        def spread(each: Array) -> Array:
            return (each - each.mean(axis=0)) / np.sqrt(len(each) * (len(each) - 1))

        count, p = self.fixed.shape[:2]
        root = spread(np.hstack([step[p:] @ self.rows[:, :, :p], self.rows @ step]))
        root[:count, :p] += spread(self.fixed @ step[:p])
        return root


def _coefficient_scores(expansion: Expansion, point: Point, gradient: Array) -> Array:
    conditional, p = expansion.at(point.logs), len(point.coefficients)
    along = gradient[:, :p] - gradient[:, p:] @ (conditional.loading @ conditional.coupling)
    return along @ expansion.model.directions


def _second_differences(
    expansion: Expansion, point: Point, u: Array, stencil: Stencil, nudges: Array
) -> tuple[Array, Array]:
    """The arrays of `Bends`, with a row of `fixed` for each of the nudges."""
    model, p = expansion.model, expansion.model.directions.shape[1]
    around = stencil.points(point.logs[model.free])
    points = [point.with_log(model.free, x) for x in around]
    points += [
        model.moved(point, step) for step in np.eye(len(nudges), p + len(model.free)) * nudges[:, None]
    ]
    found = _evaluate(expansion, points, u)
    known = {x.tobytes(): result for x, result in zip(around, found, strict=False)}
    here, first, second = stencil.derivatives(lambda x: known[x.tobytes()], point.logs[model.free])
    changes = np.reshape([(each - here)[:, 1:] for each in found[len(around) :]], (len(nudges), len(u), p))
    rows = np.concatenate([first[:, :, 1:].swapaxes(0, 1), np.moveaxis(second[..., 0], 2, 0)], axis=2)
    return changes.swapaxes(0, 1) / nudges[:, None], rows


def _evaluate(expansion: Expansion, points: Sequence[Point], u: Array) -> list[Array]:
    """ρ beside its β-scores at each point, in one pass for all that share a nugget and a dispersion."""
    results: list[Array] = [np.empty(0)] * len(points)
    keys = [point.logs[NUGGET:].tobytes() for point in points]
    for key in dict.fromkeys(keys):
        members = [index for index, other in enumerate(keys) if other == key]
        steps = np.vstack([Remainder.at(expansion, points[index]).steps(u) for index in members])
        value, gradient = Remainder.at(expansion, points[members[0]]).of_steps(steps)
        for index, start in zip(members, range(0, len(steps), len(u)), strict=True):
            some = slice(start, start + len(u))
            results[index] = np.column_stack(
                [value[some], _coefficient_scores(expansion, points[index], gradient[some])]
            )
    return results
