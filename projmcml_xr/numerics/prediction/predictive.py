"""A response whose linear predictor is normal: its density, its quantiles, and the predictor given it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..families import Family
from ..rows import Array, Rows

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_WEIGHTS /= _WEIGHTS.sum()

# Of the Student's t that proposes an effect, and the steps taken. Most proposals are accepted.
_FREEDOM, _STEPS = 5, 16


@dataclass(frozen=True)
class Effects:
    """Effects e ~ N(0, variance), one to a group of rows, given responses whose predictors are η + e.

    Each row's log density counts as many times as its weight says.
    """

    family: Family
    rows: Rows
    eta: Array
    group: Array
    variance: Array

    def log_joint(self, effect: Array) -> Array:
        """The log density of each group's responses and its effect, less constants."""
        with np.errstate(over="ignore"):
            loglik = self.family.loglik(self.rows.response, self.rows.trials, self.eta + effect[self.group])
        return self._by_group(self.rows.weights * loglik) - effect**2 / (2 * self.variance)

    def peak(self) -> tuple[Array, Array]:
        """Each effect's mode, and the standard deviation that the curvature there implies."""
        mode, reach = np.zeros(len(self.variance)), np.inf if self.family.support == "real" else 2.0
        for _ in range(300):
            at = self.eta + mode[self.group]
            score, weight = self.family.derivatives(self.rows.response, self.rows.trials, at)
            precision = self._by_group(self.rows.weights * weight) + 1 / self.variance
            step = (self._by_group(self.rows.weights * score) - mode / self.variance) / precision
            if not np.max(step**2 * precision, initial=0) > 1e-14:
                break
            mode += np.clip(step, -reach, reach)
            reach *= 0.97  # a fixed limit could let Newton's steps cycle
        return mode, precision**-0.5

    def draw(self, rng: np.random.Generator) -> Array:
        """One draw of each effect, by Metropolis–Hastings with independent proposals about the mode."""
        mode, sd = self.peak()
        effect, current = mode, np.full(len(mode), -np.inf)
        for _ in range(_STEPS):
            step = rng.standard_t(_FREEDOM, len(mode))
            weight = self.log_joint(mode + sd * step) + (_FREEDOM + 1) / 2 * np.log1p(step**2 / _FREEDOM)
            taken = weight + rng.standard_exponential(len(mode)) > current
            effect, current = np.where(taken, mode + sd * step, effect), np.where(taken, weight, current)
        return effect

    def _by_group(self, values: Array) -> Array:
        return np.bincount(self.group, values, len(self.variance))


def log_density(family: Family, rows: Rows, mean: Array, variance: Array) -> Array:
    """log ∫ p(z | η) N(η; mean, variance) dη by row, with the nodes placed about each integrand's peak."""
    rows = replace(rows, weights=np.ones(len(rows)))
    effects = Effects(family, rows, mean, np.arange(len(rows)), np.maximum(variance, 1e-200))
    (mode, sd), total = effects.peak(), np.zeros(len(rows))
    top = effects.log_joint(mode)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        total += weight * np.exp(effects.log_joint(mode + sd * node) - top + node**2 / 2)
    return top + np.log(total * sd / np.sqrt(effects.variance)) + family.constant(rows.response, rows.trials)


def response_variance(family: Family, trials: Array, eta: Array, variance: float) -> Array:
    """The variance of a response whose predictor is N(η, variance)."""
    if not variance:
        return family.variance(trials, eta)
    mean, total = family.average(eta, np.sqrt(np.array(variance))), np.zeros(len(eta))
    for node, weight in zip(_NODES * np.sqrt(variance), _WEIGHTS, strict=True):
        total += weight * (
            family.variance(trials, eta + node) + (trials * (family.inverse_link(eta + node) - mean)) ** 2
        )
    return total


def normal_scores(family: Family, rows: Rows, eta: Array, uniform: Array) -> Array:
    """Randomized quantile residuals (Dunn and Smyth): standard normal if the responses arose at η."""
    if family.support == "real":
        return (rows.response - family.inverse_link(eta)) / np.sqrt(family.variance(rows.trials, eta))
    if family.support == "positive":
        return special.ndtri(np.clip(family.cdf(rows.response, rows.trials, eta), 2.0**-53, 1 - 2.0**-53))
    below, above = (family.cdf(rows.response - step, rows.trials, eta) for step in (1, 0))
    return special.ndtri(np.clip(below + uniform * (above - below), 2.0**-53, 1 - 2.0**-53))


def quantile(family: Family, trials: Array, eta: Array, level: Array) -> Array:
    """The least response whose distribution function reaches `level`, searched for from a normal guess."""
    guess = trials * family.inverse_link(eta) + np.sqrt(family.variance(trials, eta)) * special.ndtri(level)
    if family.support == "real":
        return guess
    if family.support == "positive":
        return _positive_quantile(family, trials, eta, level)
    # The answer lies in (low, high]. Steps double until both are known, and then the gap is halved.
    low, high = np.full(len(eta), -1.0), np.full(len(eta), np.inf)
    active, probe = np.arange(len(eta)), np.maximum(np.rint(guess), 0)
    for step in 2.0 ** np.arange(128):
        reached = family.cdf(probe, trials[active], eta[active]) >= level[active]
        high[active[reached]], low[active[~reached]] = probe[reached], probe[~reached]
        open_ = high[active] - low[active] > 1
        active, probe = active[open_], np.where(reached, probe - step, probe + step)[open_]
        if not len(active):
            break
        inside = (probe > low[active]) & (probe < high[active])
        probe = np.where(inside, probe, np.floor((low[active] + high[active]) / 2))
    return high


def _positive_quantile(family: Family, trials: Array, eta: Array, level: Array) -> Array:
    """By bisection of the logarithm, which sixty halvings of float64's whole range take to rounding."""
    low, high = np.full(len(eta), -700.0), np.full(len(eta), 700.0)
    for _ in range(60):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            reached = family.cdf(np.exp(middle), trials, eta) >= level
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.exp(high)
