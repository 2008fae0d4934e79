"""ρ(ψ, u): the log-likelihood less its quadratic expansion, at draws that move with the parameters.

The likelihood is L(ψ) = L_expansion(ψ)·E[exp ρ(ψ, u)] for u ~ N(0, I). Holding u fixed rather than δ keeps
importance weights nearly even as ψ moves, since the expansion absorbs almost all of the change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..likelihood.blocks import Observation
from ..likelihood.passes import BATCH, Passes, Quadratic
from ..parameters import Values
from ..rows import Array
from ..running import Runner
from ..sampling.chains import Draws
from ..solvers.base import Flowing, Root
from .expansion import Expansion
from .kicks import Kicks

# Below this many entries in the design a step is mostly the interpreter's work, which threads cannot share.
DIVISIBLE = 300_000
# The draws pass is differenced in a parameter of the rows over this step, which is long enough for float32.
ROW_STEP = 0.01
# Scores are differenced in β over this share of a standard error.
BETA_STEP = 0.02
# They are differenced at between the first two numbers of draws to begin with, and at the third at most.
FEWEST_DIFFERENCED, FIRST_DIFFERENCED, MOST_DIFFERENCED = 4, 32, 600


@dataclass(frozen=True)
class Remainder:
    """ρ as a function of u at one ψ, where c − centre = `offset` + (0, `loading`·u)."""

    passes: Passes
    observation: Observation
    quadratic: Quadratic
    offset: Array
    loading: Root
    kicks: Kicks | None = None

    @staticmethod
    def at(expansion: Expansion, psi: Values) -> "Remainder":
        model, conditional = expansion.model, expansion.at(psi.theta)
        offset, observation = expansion.step_to_mean(psi), model.observation(psi.theta)
        loading = conditional.for_draws(model.scale == 1)
        rows = expansion.for_draws
        return Remainder(rows.model.passes, observation, rows.quadratic(psi.theta), offset, loading)

    def __reduce__(self) -> tuple[object, ...]:
        """Chains on a worker leave the progress bar and the checkpoints behind."""
        passes = replace(self.passes, runner=Runner())
        return Remainder, (passes, self.observation, self.quadratic, self.offset, self.loading, self.kicks)

    @property
    def size(self) -> int:
        return self.loading.size

    @property
    def dtype(self) -> np.dtype | type:
        return self.loading.dtype

    @property
    def divisible(self) -> bool:
        return self.passes.source.local and self.passes.product_cost > DIVISIBLE

    @property
    def signature(self) -> tuple[object, ...]:
        return *self.passes.signature, self.observation, self.quadratic.score, self.offset

    def __call__(self, u: Array) -> Draws:
        steps, p = np.tile(self.offset.astype(u.dtype), (len(u), 1)), self.passes.columns.covariates
        with np.errstate(all="ignore"):
            steps[:, p:] += self.loading.spread(u)
            value, gradient = _remainder(self.passes, self.observation, self.quadratic, steps)
            slope = self.loading.gather(gradient[:, p:])
            return Draws(u, value, np.ascontiguousarray(slope, u.dtype), gradient)

    def kick(self, u: Array) -> Array:
        return (
            self(u).slope if self.kicks is None else self.loading.gather(self.kicks(self.loading.spread(u)))
        )


def _remainder(
    passes: Passes, observation: Observation, quadratic: Quadratic, steps: Array
) -> tuple[Array, Array]:
    """ρ and its gradient in c, at steps (K, q) from the centre."""
    if observation.quadratic:
        return np.zeros(len(steps)), np.zeros(steps.shape)
    above, below = passes.excess(observation, quadratic.centre, steps), quadratic.shortfall(steps)
    return above[0] + below[0], np.add(below[1], above[1], out=below[1])


def _steps(expansion: Expansion, psi: Values, u: Array) -> Array:
    return _from_centre(expansion, psi, expansion.at(psi.theta).spread(u))


def _from_centre(expansion: Expansion, psi: Values, apart: Array) -> Array:
    steps = np.tile(expansion.step_to_mean(psi), (len(apart), 1))
    steps[:, len(psi.beta) :] += apart
    return steps


def scale_control(expansion: Expansion, psi: Values, draws: Flowing) -> Array:
    """(K,): a control variate for the scores, whose mean is zero.

    The scores let draws flow with the expansion. Where rows are walls, as presences of a certain field are,
    that carries draws across them, and the score for the scale of η is mostly noise. Stretching η moves no
    draw across a wall. The two flows differ by ½Σy, where y is H·c less the quadratic's gradient at the mean.
    By Stein's identity, ½y·(Σ∇ρ − a + μ) + ½tr(ΣH) then has no mean.
    """
    conditional, p = expansion.at(psi.theta), len(psi.beta)
    quadratic, apart = conditional.quadratic, draws.apart
    steady = quadratic.information @ (2 * conditional.mean(psi.beta) - quadratic.centre) - quadratic.score
    y = (np.pad(apart, ((0, 0), (p, 0))).astype(float) @ quadratic.information + steady)[:, p:]
    return (np.einsum("ki,ki->k", y, draws.pulled - apart) + conditional.freedom) / 2


@dataclass(frozen=True)
class Scores:
    """What each draw adds to the expansion's score, (K, ψ), and its part ∂ρ/∂θ at a fixed c, (K, d).

    The rest is ∇ρ times the draw's flow. By Stein's identity its mean is what the true posterior adds to the
    prior's score, and it vanishes with ρ, so it is far less noisy than the prior's score itself.
    """

    total: Array
    direct: Array

    @staticmethod
    def of(expansion: Expansion, psi: Values, draws: Flowing) -> "Scores":
        """Only the rows' own parameters need further passes."""
        model, theta, rows, u = expansion.model, psi.theta, expansion.for_draws, draws.u
        direct = np.zeros((len(u), len(model.free)))
        if model.observation(theta).quadratic:
            return Scores(np.zeros((len(u), model.moving + len(model.free))), direct)
        of_rows = np.flatnonzero(np.isin(model.free, model.of_rows))
        steps = _from_centre(expansion, psi, draws.apart) if len(of_rows) else u
        for index, place in zip(of_rows, model.free[of_rows], strict=True):
            around = (psi.with_theta(place, theta[place] + each).theta for each in (ROW_STEP, -ROW_STEP))
            up, down = (rows.model.passes.excess(model.observation(x), rows.centre, steps)[0] for x in around)
            shortfall = rows.quadratic_slope(theta, place).shortfall(steps)[0]
            direct[:, index] = (up - down) / (2 * ROW_STEP) + shortfall
        total = expansion.flow(psi, draws)
        total[:, model.moving :] += direct
        return Scores(total, direct)

    @staticmethod
    def join(parts: Sequence["Scores"]) -> "Scores":
        return Scores(np.vstack([each.total for each in parts]), np.vstack([each.direct for each in parts]))


@dataclass(frozen=True)
class HessianTerms:
    """What the draws add to the expansion's Hessian: the slope of their weighted mean score at fixed u.

    That is the covariance of the scores with the change in the log weights, which all the draws give for no
    further pass, plus the mean change in the scores, which a few of them give by differences.

    Attributes
    ----------
    covariance : (ψ, ψ)
    along_beta : (k, p′, p′)
        The changes in β's scores with β. They are dear and vary little, so only the first draws have them.
    along_theta : (K, d, ψ)
        The changes in all the scores with θ.
    """

    covariance: Array
    along_beta: Array
    along_theta: Array
    weights: Array

    @staticmethod
    def of(
        expansion: Expansion,
        psi: Values,
        draws: Draws,
        scores: Scores,
        weights: Array,
        steps: Array,
        information: Array,
        noise: float,
    ) -> "HessianTerms":
        """Differenced over `steps`, at as few draws as leave this relative noise in the variances."""
        p, covariance = expansion.model.moving, np.linalg.inv(information)
        probes = covariance / np.sqrt(covariance.diagonal())
        order = np.argsort(np.arange(len(weights)) * 0.6180339887 % 1)  # spread along and across the chains
        enough = FIRST_DIFFERENCED // 4 if draws.value.std() < 10 * noise else FIRST_DIFFERENCED
        first = order[: int(np.clip(BATCH // 2 // max(p, 1), FEWEST_DIFFERENCED, enough))]
        nudges = BETA_STEP / np.sqrt(information.diagonal()[:p])
        along_beta, along_theta = _score_changes(expansion, psi, draws.pick(first), steps, nudges)
        effects = np.sum((along_theta[:, :, :p] @ probes[:p] + along_theta @ probes) * probes[p:], axis=1)
        needed = np.nan_to_num(effects.var(axis=0).max(initial=0) / noise**2)
        if len(more := order[len(first) : int(min(needed, MOST_DIFFERENCED))]):
            further = _score_changes(expansion, psi, draws.pick(more), steps, nudges[:0])[1]
            along_theta = np.concatenate([along_theta, further])
        changes = np.hstack(
            [scores.total[:, :p], _weight_changes(expansion, psi, draws, steps) + scores.direct]
        )
        spread = (changes.T * weights) @ (scores.total - weights @ scores.total)
        return HessianTerms(spread, along_beta, along_theta, weights[order[: len(along_theta)]] + 1e-300)

    def total(self) -> Array:
        """(ψ, ψ). The block that crosses β and θ is taken from the differences in θ."""
        early, p = self.weights[: len(self.along_beta)], self.along_beta.shape[1]
        beta = self.covariance[:p, :p] + np.tensordot(early / early.sum(), self.along_beta, axes=1)
        theta = self.covariance[p:] + np.tensordot(
            self.weights / self.weights.sum(), self.along_theta, axes=1
        )
        whole = np.vstack([np.hstack([beta, theta[:, :p].T]), theta])
        return np.nan_to_num(whole + whole.T) / 2

    def noise(self, step: Array) -> Array:
        """A root, (K, ψ), of the Monte Carlo covariance of total()·step."""

        def spread(each: Array) -> Array:
            return (each - each.mean(axis=0)) / np.sqrt(len(each) * (len(each) - 1))

        count, p = self.along_beta.shape[:2]
        root = spread(np.hstack([step[p:] @ self.along_theta[:, :, :p], self.along_theta @ step]))
        root[:count, :p] += spread(self.along_beta @ step[:p])
        return root


def _around(expansion: Expansion, psi: Values, steps: Array) -> list[Values]:
    """The values a step up and a step down, for each step in turn."""
    free = expansion.model.free
    return [psi.with_theta(free, psi.theta[free] + side * step) for step in steps for side in (1, -1)]


def _slopes(steps: Array, values: list[Array]) -> Array:
    """Derivatives along the axes of θ, (d, ...), from the values `_around`."""
    rises = np.array(values[0::2]) - np.array(values[1::2])
    return np.tensordot(np.linalg.inv(2 * steps), rises, axes=1)


def _weight_changes(expansion: Expansion, psi: Values, draws: Draws, steps: Array) -> Array:
    """(K, d): ∇ρ times how each draw moves with θ when u is held."""
    values = []
    for moved in _around(expansion, psi, steps):
        values.append(np.einsum("ij,ij->i", _steps(expansion, moved, draws.u), draws.gradient))
    return _slopes(steps, values).reshape(len(steps), len(draws.u)).T


def _score_changes(
    expansion: Expansion, psi: Values, draws: Draws, steps: Array, nudges: Array
) -> tuple[Array, Array]:
    """The last two arrays of `HessianTerms`. Values with the same `Observation` share a pass."""
    model, u, p, rows = expansion.model, draws.u, expansion.model.moving, expansion.for_draws
    points = _around(expansion, psi, steps)
    if len(nudges):
        points += [psi, *(model.moved(psi, step) for step in np.eye(p, p + len(steps)) * nudges[:, None])]
    observations, scores = [model.observation(each.theta) for each in points], {}
    for observation in dict.fromkeys(observations):
        members = [index for index, other in enumerate(observations) if other == observation]
        moves = np.vstack([_steps(expansion, points[index], u) for index in members])
        quadratic = rows.quadratic(points[members[0]].theta)
        gradients = np.split(_remainder(rows.model.passes, observation, quadratic, moves)[1], len(members))
        for index, gradient in zip(members, gradients, strict=True):
            flowing = expansion.flowing(points[index], u, gradient)
            scores[index] = (
                Scores.of(expansion, points[index], flowing).total
                if index < 2 * len(steps)
                else expansion.under(model.holding(*model.free)).flow(points[index], flowing)
            )
    found, ends = [scores[index] for index in range(len(points))], 2 * len(steps)
    along_theta = _slopes(steps, found[:ends]).reshape(len(steps), len(u), p + len(steps))
    changes = np.reshape([each - found[ends] for each in found[ends + 1 :]], (len(nudges), len(u), p))
    return changes.swapaxes(0, 1) / nudges[:, None], along_theta.swapaxes(0, 1)
