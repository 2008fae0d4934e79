"""ρ(ψ, u): the log-likelihood less its quadratic expansion, at draws that move with the parameters.

The likelihood is L(ψ) = L_expansion(ψ)·E[exp ρ(ψ, u)] for u ~ N(0, I). Holding u fixed rather than δ keeps
importance weights nearly even as ψ moves, since the expansion absorbs almost all of the change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .blocks import Observation
from .expansion import Expansion
from .model import NUGGET, Point
from .optimise import Stencil
from .passes import Passes, Quadratic
from .rows import Array
from .running import Runner
from .sampling.steps import Draws

# Draws in one pass, which bounds its memory.
BATCH = 2048
# The relative noise allowed in a variance, from averaging second derivatives over a few draws only.
HESSIAN_NOISE = 0.015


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


def mean_hessian(
    expansion: Expansion, point: Point, draws: Draws, weights: Array, stencil: Stencil, information: Array
) -> Array:
    """The weighted mean of ∂²ρ/∂ψ², from as few of the draws as give the standard errors to about 1%."""
    size, covariance = len(information), np.linalg.inv(information)
    probes = covariance / np.sqrt(np.abs(covariance.diagonal()))
    order = np.argsort(np.arange(len(weights)) * 0.6180339887 % 1)  # spread along and across the chains
    batch = int(np.clip(1000 // size, 4, 32))
    limit = min(len(order), max(batch, 12_000 // (size + 6)))
    total, effects, used = np.zeros((size, size)), [], 0
    while used < limit:
        some = order[used : min(used + batch, limit)]
        each = _hessians(expansion, point, draws.pick(some), stencil, information)
        total += np.tensordot(weights[some], each, axes=1)
        effects.append(np.sum(each @ probes * probes, axis=1))
        used += len(some)
        needed = np.vstack(effects).var(axis=0).max() / HESSIAN_NOISE**2
        if not needed > used:
            break
        batch = int(np.clip(1.2 * needed - used, batch, max(batch, 2**23 // size**2)))
    return (total + total.T) / (2 * weights[order[:used]].sum())


def _coefficient_scores(expansion: Expansion, point: Point, gradient: Array) -> Array:
    conditional, p = expansion.at(point.logs), len(point.coefficients)
    along = gradient[:, :p] - gradient[:, p:] @ (conditional.loading @ conditional.coupling)
    return along @ expansion.model.directions


def _hessians(
    expansion: Expansion, point: Point, draws: Draws, stencil: Stencil, information: Array
) -> Array:
    """∂²ρ/∂ψ² for each draw, as (K, ψ, ψ), by finite differences."""
    model, p = expansion.model, expansion.model.directions.shape[1]
    nudges = 0.02 / np.sqrt(information.diagonal()[:p])
    around = stencil.points(point.logs[model.free])
    points = [point.with_log(model.free, x) for x in around]
    points += [model.moved(point, step) for step in np.eye(p, len(information)) * nudges[:, None]]
    found = _evaluate(expansion, points, draws.u)
    known = {x.tobytes(): result for x, result in zip(around, found, strict=False)}
    here, first, second = stencil.derivatives(lambda x: known[x.tobytes()], point.logs[model.free])
    each = np.empty((len(draws.u), len(information), len(information)))
    for index, nudged in enumerate(found[len(around) :]):
        each[:, index, :p] = (nudged - here)[:, 1:] / nudges[index]
    each[:, p:, :p] = first[:, :, 1:].swapaxes(0, 1)
    each[:, :p, p:] = each[:, p:, :p].swapaxes(1, 2)
    each[:, p:, p:] = np.moveaxis(second[..., 0], 2, 0)
    return each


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
