"""Park and Haran's algorithms 1 to 6 as printed, on the same terms and passes as the default method.

δ is held fixed as the parameters move, and is sampled by a random walk. The coefficients and the variances
are found by Newton–Raphson, and any other parameter, such as the range, by trying values near the last.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from ..control import Control
from ..extensions.base import rooted
from ..families import Family
from ..parameters import Values
from ..rows import Array, Rows
from ..running import generator
from ..sampling.chains import (
    HAMILTONIAN_CHAINS,
    batch_means_error,
    effective_size,
    log_mean_exp,
    normalised,
    random_walk,
    split_rhat,
)
from . import held, mcml
from .approximation import Approximation, find_mode
from .expansion import Expansion
from .maximum import Maximum, Round, Sample, curvature_warnings
from .model import Model
from .problem import Problem

# The paper's settings: effective sizes as multiples of the rank, the ranges tried in a round, the quantile in
# its stopping rule, and the variance of its example proposal.
SEARCH_ESS, FINAL_ESS = 3, 20
NEIGHBOURS = np.log([1.0, 0.85, 0.9, 0.95, 1.05, 1.1, 1.15])
Z_05 = 1.645
PROPOSAL_VARIANCE = 0.1
# That proposal is never accepted on informative data, so the burn-in tunes it to the best rate for a random
# walk (Roberts, Gelman and Gilks 1997), in so many batches of so many steps.
ACCEPTANCE, TUNINGS, TUNING_STEPS = 0.234, 25, 20
# The last maximisation looks this far from the last trial value.
FINAL_REACH = 0.5
# A round may take this many steps for each draw that `Control` lets it keep.
STEPS_FOR_EACH_DRAW = 500


def _searched(model: Model) -> Array:
    """The free parameters that have no derivative in the paper."""
    return np.setdiff1d(model.free, model.variances)


@dataclass(frozen=True)
class Joint:
    """log f(z, δ | ψ), up to a constant, for δ in rows. Only β and variances are free in its model."""

    expansion: Expansion

    def __call__(self, psi: Values, delta: Array) -> tuple[Array, Array]:
        """The values (K,), and their gradients (K, ψ)."""
        model, centre, theta = (
            self.expansion.model,
            self.expansion.centre,
            self.expansion.model.named(psi.theta),
        )
        parts = np.split(delta, np.cumsum([term.prior.rank for term in model.terms])[:-1], axis=1)
        random = [
            rooted(term.prior.root(theta), part.T).T for term, part in zip(model.terms, parts, strict=True)
        ]
        steps = np.hstack([np.tile(psi.beta, (len(delta), 1)), *random]) - centre
        score = self.expansion.quadratic(psi.theta).score
        value, gradient = model.passes.excess(model.observation(psi.theta), centre, steps)
        value, along = value + steps @ score, np.zeros((len(delta), len(psi.theta)))
        for place, part in zip(model.variances, parts, strict=True):
            square = np.sum(part**2, axis=1) * np.exp(-psi.theta[place])
            value -= (square + part.shape[1] * psi.theta[place]) / 2
            along[:, place] += (square - part.shape[1]) / 2
        return value, np.hstack(
            [(gradient + score)[:, : len(psi.beta)] @ model.directions, along[:, model.free]]
        )

    def at(self, psi: Values, near: Array) -> Callable[[Array], Array]:
        """The values alone at one ψ, up to a further constant, as quickly as a random walk needs them.

        Steps are taken from a δ that is `near`, so that they lose no digits.
        """
        model, centre, theta = self.expansion.model, self.expansion.centre, psi.theta
        roots = (term.prior.root(model.named(theta)) for term in model.terms)
        loads = linalg.block_diag(np.empty((len(psi.beta), 0)), *map(_matrix, roots)).T
        start = np.pad(psi.beta, (0, model.size)) + near @ loads - centre
        excess = model.passes.excess_along(model.observation(theta), centre, np.vstack([start, loads]))
        pull = loads @ self.expansion.quadratic(theta).score
        halves = np.repeat(np.exp(-theta[model.variances]) / 2, [term.prior.rank for term in model.terms])

        def values(delta: Array) -> Array:
            weights = np.hstack([np.ones((len(delta), 1)), delta - near])
            return excess(weights) + delta @ pull - delta**2 @ halves

        return values


def _matrix(root: Array) -> Array:
    return np.diag(root) if root.ndim == 1 else root


@dataclass(frozen=True)
class Ratio:
    """The Monte Carlo log-likelihood ratio of the paper, from draws (K, m)."""

    joint: Joint
    delta: Array
    reference: Array

    def terms(self, psi: Values) -> Array:
        return np.nan_to_num(self.joint(psi, self.delta)[0] - self.reference, nan=-np.inf)

    def __call__(self, psi: Values) -> float:
        return log_mean_exp(self.terms(psi))

    def derivatives(self, psi: Values) -> tuple[Array, Array, Array]:
        """The gradient, the observed information, and each draw's weighted score."""
        model = self.joint.expansion.model
        value, scores = self.joint(psi, self.delta)
        weights = normalised(value - self.reference)
        gradient, nudge = weights @ scores, 1e-3 / np.sqrt(model.passes.rows)
        moved = [model.moved(psi, step) for step in nudge * np.eye(len(gradient))]
        mean = np.array([(weights @ self.joint(each, self.delta)[1] - gradient) / nudge for each in moved])
        hessian = ((scores - gradient).T * weights) @ (scores - gradient) + (mean + mean.T) / 2
        return gradient, -hessian, len(weights) * weights[:, None] * scores

    def newton(self, psi: Values) -> Values:
        """Newton–Raphson, halving any step that loses."""
        model, value = self.joint.expansion.model, self(psi)
        for _ in range(30 if model.moving + len(model.free) else 0):
            gradient, information, _ = self.derivatives(psi)
            values, vectors = np.linalg.eigh(information)
            step = vectors @ (vectors.T @ gradient / np.maximum(np.abs(values), 1e-3))
            if step @ gradient < 1e-5:
                break
            for length in 0.5 ** np.arange(12) / max(1.0, np.abs(step).max()):
                if (found := self(trial := model.moved(psi, length * step))) > value:
                    break
            else:
                break
            psi, value = trial, found
        return psi

    def best_along(self, psi: Values, place: int) -> Values:
        """The maximum in one parameter, near its present value."""
        within = np.clip(
            psi.theta[place] + FINAL_REACH * np.array([-1, 1]), *self.joint.expansion.model.bounds[place]
        )
        found = optimize.minimize_scalar(
            lambda x: -self(psi.with_theta(place, x)), bounds=within, options={"xatol": 1e-3}
        )
        return psi.with_theta(place, found.x)


def park_haran(
    start: Approximation,
    psi: Values,
    control: Control,
    seed: int,
    refresh: Callable[[Approximation], Approximation],
) -> Maximum:
    """Search from `psi`, then maximise once with long chains. `refresh` renews the field's basis."""
    at, history, arrived = Approximation(Expansion(start.model, start.expansion.centre), psi), [], False
    for index in range(control.max_iterations):
        at = refresh(at.moved_to(psi))
        ratio, chain = _sample(at, SEARCH_ESS, control, seed, index)
        psi = ratio.newton(at.psi)
        for place in _searched(at.model):
            nearby = np.clip(psi.theta[place] + NEIGHBOURS, *at.model.bounds[place])
            psi = max((psi.with_theta(place, each) for each in nearby), key=ratio)
        terms = ratio.terms(psi)
        weights = len(terms) * normalised(terms)
        history.append(Round(psi, log_mean_exp(terms), chain.ess, len(weights)))
        error = batch_means_error(weights.reshape(chain.delta.shape[:2]))
        if arrived := history[-1].gain + Z_05 * error < control.epsilon:
            break
    at = refresh(at.moved_to(psi))
    ratio, chain = _sample(at, FINAL_ESS, control, seed, control.max_iterations)
    psi = ratio.newton(at.psi)
    for place in _searched(at.model):
        psi = ratio.newton(ratio.best_along(psi, place))
    history.append(Round(psi, ratio(psi), chain.ess, len(ratio.delta)))
    _, information, scores = ratio.derivatives(psi)
    influence = (scores @ np.linalg.pinv(information)).reshape(*chain.delta.shape[:2], -1)
    warnings = curvature_warnings(information)
    if not arrived:
        warnings.append(
            f"The search was still gaining after {index + 1} round(s). Raise Control(max_iterations=...)."
        )
    if chain.ess < FINAL_ESS * at.model.rank:
        warnings.append(
            f"The random walk reached an effective sample size of only {chain.ess:.0f}. Use method='mcml'."
        )
    maximum = _with_likelihood(
        Approximation(find_mode(ratio.joint.expansion, psi), psi), information, control, seed
    )
    return replace(maximum, sample=replace(chain, influence=influence), history=history, warnings=warnings)


def _with_likelihood(at: Approximation, information: Array, control: Control, seed: int) -> Maximum:
    """The paper gives only a ratio, so the log-likelihood and δ's law come from the default sampler."""
    stream = seed, control.max_iterations + 1
    trial = held.sample(at.under(at.model.holding(*at.model.free)), replace(control, mc_error=1.0), stream)
    draws = trial.draws.flat()
    even = np.full(len(draws.u), 1 / len(draws.u))
    return mcml.completed(Maximum(at, information, at.loglik), trial, draws, even, *stream)


def _sample(
    at: Approximation, multiple: int, control: Control, seed: int, index: int
) -> tuple[Ratio, Sample]:
    """Walk until the first component's effective sample size is `multiple` times the rank."""
    psi, model, rank = at.psi, at.model, at.model.rank
    expansion = Expansion(model.holding(*_searched(model)), at.expansion.centre).anchored(psi)
    joint, rng, chains = Joint(expansion), generator(seed, index), control.chains or HAMILTONIAN_CHAINS
    conditional = expansion.at(psi.theta)
    # The paper walks on the coefficients that it reports. On a lattice those are correlated a priori.
    shown = [term.prior.reported(root) for term, root in zip(model.terms, conditional.roots, strict=True)]
    reported = linalg.block_diag(*map(_matrix, shown))
    shape, first = np.linalg.pinv(reported), reported[0]
    delta = conditional.delta(psi.beta, 0.9 * rng.standard_normal((chains, rank)))
    density = joint.at(psi, delta.mean(axis=0))
    value = density(delta)

    def walk(count: int, scale: float) -> float:
        nonlocal delta, value
        accepted = 0.0
        for step in scale * rng.standard_normal((count, chains, shape.shape[1])) @ shape.T:
            threshold = -rng.standard_exponential(chains)
            delta, value, moved = random_walk(density, delta, value, step, threshold)
            accepted += moved.mean() / count
        return accepted

    scale = np.sqrt(PROPOSAL_VARIANCE)
    for _ in range(TUNINGS):
        scale *= np.exp(2.5 * (walk(TUNING_STEPS, scale) - ACCEPTANCE))
    kept: list[Array] = []
    rates, thin, target = [], max(rank // 4, 5), multiple * rank
    while True:
        model.passes.runner.report("walking")
        for _ in range(max(len(kept) // 4, 16)):
            rates.append(walk(thin, scale))
            kept.append(delta)
        ess = float(effective_size(np.array(kept) @ first))
        if ess >= target or len(kept) * chains * thin > STEPS_FOR_EACH_DRAW * control.max_draws:
            break
        # Thinning this far loses little, and keeps the maximisation cheap.
        if len(kept) * chains > 4 * target:
            kept, thin = kept[len(kept) % 2 == 0 :: 2], 2 * thin
    draws = np.array(kept)
    flat, rhat = draws.reshape(-1, rank), float(split_rhat(draws @ first))
    chain = Sample("random walk", draws, np.empty(0), ess, rhat, float(np.mean(rates)), drift=None)
    return Ratio(joint, flat, joint(psi, flat)[0]), chain


def papers_start(problem: Problem, model: Model, suggested: dict[str, float]) -> Values:
    """The regression without random terms, with the variance of its working residuals shared among them."""
    psi = problem.first_values(model, suggested)
    squares = problem.source.reduce(_working_squares, problem.family, problem.whitening @ psi.beta)
    variance = np.clip(squares / problem.rows, 1e-3, 1e2) / len(model.variances)
    psi = psi.with_theta(model.variances, np.log(variance))
    return problem.imposing(psi, model.parameters, problem.given)


def _working_squares(rows: Rows, family: Family, coefficients: Array) -> float:
    score, weight = family.derivatives(rows.response, rows.trials, rows.offset + rows.design @ coefficients)
    return float(np.sum((score / np.maximum(weight, 1e-12)) ** 2))
