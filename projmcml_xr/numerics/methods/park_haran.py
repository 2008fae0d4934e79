"""Park and Haran's algorithms 1 to 6 as printed, on the same frames and passes as the default method.

δ is held fixed as the parameters move, and is sampled by a random walk.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from ..control import Control
from ..families import Family
from ..frames.frame import AreaFrame
from ..likelihood.expansion import Expansion
from ..likelihood.model import RANGE, VARIANCE, Point
from ..rows import Array, Rows
from ..running import generator
from ..sampling.mixing import batch_means_error, effective_size, normalised, split_rhat
from ..sampling.steps import random_walk
from ..search.problem import Problem
from ..search.settle import State, recentre
from . import mcml
from .maximum import Maximum, Round, Sample

SEARCH_ESS, FINAL_ESS = 3, 20  # times the rank
NEIGHBOURS = np.log([1.0, 0.85, 0.9, 0.95, 1.05, 1.1, 1.15])
Z_05 = 1.645


@dataclass(frozen=True)
class Joint:
    """log f(z, δ | ψ), up to a constant, for δ in rows."""

    expansion: Expansion

    def __call__(self, point: Point, delta: Array) -> tuple[Array, Array]:
        """The values (K,), and their gradients (K, ψ) in β and log σ²."""
        model, centre = self.expansion.model, self.expansion.centre
        root = model.prior.root(point.logs[RANGE], self.expansion.anchor)
        steps = np.hstack([np.tile(point.coefficients, (len(delta), 1)), delta @ root.T]) - centre
        score, observation = self.expansion.quadratic(point.logs).score, model.observation(point.logs)
        parts = [
            model.passes.excess(observation, centre, each)
            for each in np.array_split(steps, 1 + len(steps) // 2048)
        ]
        excess, gradient = (np.concatenate(each) for each in zip(*parts, strict=True))
        square, rank = np.sum(delta**2, axis=1) * np.exp(-point.logs[VARIANCE]), delta.shape[1]
        value = excess + steps @ score - (square + rank * point.logs[VARIANCE]) / 2
        along = (gradient + score)[:, : len(point.coefficients)] @ model.directions
        return value, np.column_stack([along, (square - rank) / 2])[:, : along.shape[1] + len(model.free)]


@dataclass(frozen=True)
class Ratio:
    """The Monte Carlo log-likelihood ratio of the paper, from draws (K, m)."""

    joint: Joint
    delta: Array
    reference: Array

    def terms(self, point: Point) -> Array:
        return np.nan_to_num(self.joint(point, self.delta)[0] - self.reference, nan=-np.inf)

    def __call__(self, point: Point) -> float:
        return float(special.logsumexp(self.terms(point)) - np.log(len(self.delta)))

    def derivatives(self, point: Point) -> tuple[Array, Array, Array]:
        """The gradient, the observed information, and each draw's weighted score, in β and log σ²."""
        model = self.joint.expansion.model
        value, scores = self.joint(point, self.delta)
        weights = normalised(value - self.reference)
        gradient, nudge = weights @ scores, 1e-3 / np.sqrt(model.passes.rows)
        moved = [model.moved(point, step) for step in nudge * np.eye(len(gradient))]
        mean = np.array([(weights @ self.joint(each, self.delta)[1] - gradient) / nudge for each in moved])
        hessian = ((scores - gradient).T * weights) @ (scores - gradient) + (mean + mean.T) / 2
        return gradient, -hessian, len(weights) * weights[:, None] * scores

    def newton(self, point: Point) -> Point:
        """Newton–Raphson in β and the variance, halving any step that loses."""
        model, value = self.joint.expansion.model, self(point)
        for _ in range(30 if model.directions.size + len(model.free) else 0):
            gradient, information, _ = self.derivatives(point)
            values, vectors = np.linalg.eigh(information)
            step = vectors @ (vectors.T @ gradient / np.maximum(np.abs(values), 1e-3))
            if step @ gradient < 1e-5:
                break
            for length in 0.5 ** np.arange(12) / max(1.0, np.abs(step).max()):
                if (found := self(trial := model.moved(point, length * step))) > value:
                    break
            else:
                break
            point, value = trial, found
        return point


def park_haran(
    state: State, start: Point, control: Control, seed: int, refresh: Callable[[State], State]
) -> Maximum:
    """Search from `start`, then maximise once with long chains. `refresh` renews the frame."""
    ranged, point, history, arrived = RANGE in state.model.free, start, [], False
    for index in range(control.max_iterations):
        state = refresh(State(recentre(state.expansion, point), point))
        ratio, chain = _sample(state, SEARCH_ESS, control, seed, index)
        point = ratio.newton(state.point)
        if ranged:
            nearby = np.clip(point.logs[RANGE] + NEIGHBOURS, *state.model.bounds[RANGE])
            point = max((point.with_log(RANGE, each) for each in nearby), key=ratio)
        weights = len(ratio.delta) * normalised(ratio.terms(point))
        history.append(Round(point, ratio(point), chain.ess, len(weights)))
        error = batch_means_error(weights.reshape(chain.delta.shape[:2]))
        if arrived := history[-1].gain + Z_05 * error < control.epsilon:
            break
    state = refresh(State(recentre(state.expansion, point), point))
    ratio, chain = _sample(state, FINAL_ESS, control, seed, control.max_iterations)
    point = ratio.newton(state.point)
    if ranged:
        within = np.clip(point.logs[RANGE] + np.array([-0.5, 0.5]), *state.model.bounds[RANGE])
        found = optimize.minimize_scalar(
            lambda x: -ratio(point.with_log(RANGE, x)), bounds=within, options={"xatol": 1e-3}
        )
        point = ratio.newton(point.with_log(RANGE, found.x))
    history.append(Round(point, ratio(point), chain.ess, len(ratio.delta)))
    _, information, scores = ratio.derivatives(point)
    influence = (scores @ np.linalg.pinv(information)).reshape(*chain.delta.shape[:2], -1)
    doubts = mcml.curvature_doubts(information)
    if not arrived:
        doubts.append(
            f"The search was still gaining after {index + 1} round(s). Raise Control(max_iterations=...)."
        )
    if chain.ess < FINAL_ESS * state.model.prior.frame.rank:
        doubts.append(
            f"The random walk reached an effective sample size of only {chain.ess:.0f}. Use method='mcml'."
        )
    maximum = _with_likelihood(
        State(recentre(ratio.joint.expansion, point), point), information, control, seed
    )
    return replace(maximum, sample=replace(chain, influence=influence), history=history, doubts=doubts)


def _with_likelihood(state: State, information: Array, control: Control, seed: int) -> Maximum:
    """The paper gives only a ratio, so the log-likelihood and the field come from the default sampler."""
    index = control.max_iterations + 1
    still = State(state.expansion.under(state.model.holding(VARIANCE)), state.point)
    trial = mcml.sample(still, replace(control, mc_error=1.0), seed, index, None, hurry=False)
    draws = trial.draws.flat()
    even = np.full(len(draws.u), 1 / len(draws.u))
    return mcml.completed(Maximum(state, information, state.loglik), trial, draws, even, seed, index)


def _sample(state: State, multiple: int, control: Control, seed: int, index: int) -> tuple[Ratio, Sample]:
    """Walk until the first component's effective sample size is `multiple` times the rank."""
    point, frame = state.point, state.model.prior.frame
    expansion = Expansion(state.model.holding(RANGE), state.expansion.centre).anchored(point)
    joint, rng, chains = Joint(expansion), generator(seed, index), control.chains or 16
    # On a lattice the paper's δ are the Moran coefficients themselves, which are correlated a priori.
    shape = np.linalg.pinv(frame.root) if isinstance(frame, AreaFrame) else np.eye(frame.rank)
    first = frame.root[0] if isinstance(frame, AreaFrame) else shape[0]
    conditional = expansion.at(point.logs)
    delta = conditional.delta(point.coefficients, 0.9 * rng.standard_normal((chains, frame.rank)))
    value = joint(point, delta)[0]

    def walk(count: int, scale: float) -> float:
        nonlocal delta, value
        accepted = 0.0
        for step in scale * rng.standard_normal((count, chains, shape.shape[1])) @ shape.T:
            threshold = -rng.standard_exponential(chains)
            delta, value, moved = random_walk(lambda x: joint(point, x)[0], delta, value, step, threshold)
            accepted += moved.mean() / count
        return accepted

    # The paper's example variance, 0.1, is never accepted on informative data, so the burn-in tunes it.
    scale = np.sqrt(0.1)
    for _ in range(25):
        scale *= np.exp(2.5 * (walk(20, scale) - 0.234))
    kept: list[Array] = []
    rates, thin, target = [], max(frame.rank // 4, 5), multiple * frame.rank
    while True:
        state.model.passes.runner.report("walking")
        for _ in range(max(len(kept) // 4, 16)):
            rates.append(walk(thin, scale))
            kept.append(delta)
        ess = float(effective_size(np.array(kept) @ first))
        if ess >= target or len(kept) * chains * thin > 500 * control.max_draws:
            break
        # Thinning this far loses little, and keeps the maximisation cheap.
        if len(kept) * chains > 4 * target:
            kept, thin = kept[len(kept) % 2 == 0 :: 2], 2 * thin
    draws = np.array(kept)
    flat, rhat = draws.reshape(-1, frame.rank), float(split_rhat(draws @ first))
    chain = Sample("random walk", draws, np.empty(0), ess, rhat, float(np.mean(rates)), drift=None)
    return Ratio(joint, flat, joint(point, flat)[0]), chain


def starting_point(problem: Problem, log_range: float) -> Point:
    """The regression without a field, with the variance of its working residuals for σ² or 1/τ."""
    point = problem.first_point(log_range)
    squares = problem.source.reduce(_working_squares, problem.family, problem.whitening @ point.coefficients)
    point = point.with_log(VARIANCE, np.log(np.clip(squares / problem.rows, 1e-3, 1e2)))
    return problem.imposing(point, {**problem.start, **problem.fixed})


def _working_squares(rows: Rows, family: Family, coefficients: Array) -> float:
    score, weight = family.derivatives(rows.response, rows.trials, rows.offset + rows.design @ coefficients)
    return float(np.sum((score / np.maximum(weight, 1e-12)) ** 2))
