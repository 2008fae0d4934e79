"""A response whose linear predictor is normal: its density, its residuals, and the predictor given it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...errors import DataError
from ..families import Family
from ..families.base import DISCRETE
from ..families.records import number_of
from ..families.several import by_family
from ..rows import Array, Rows

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_WEIGHTS /= _WEIGHTS.sum()

_ROWS_AT_ONCE = 1024
# Of the Student's t that proposes an effect, and the steps taken. Most proposals are accepted.
_FREEDOM, _STEPS = 5, 16
# An integrand that may have two peaks is followed over so many prior standard deviations each way, at so many
# nodes. They then lie under one deviation apart where it matters, even beside a peak a thousandth as wide.
_REACH, _SWEPT = 10.0, 256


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
        mode, reach = np.zeros(len(self.variance)), np.inf if self.family.quadratic else 2 * self.family.unit
        floored = self.family.weighing("floored")
        for _ in range(300):
            at = self.eta + mode[self.group]
            score, weight = self.family.derivatives(self.rows.response, self.rows.trials, at)
            precision = self._by_group(self.rows.weights * floored.usable(weight)) + 1 / self.variance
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
    (mode, sd), constant = effects.peak(), family.constant(rows.response, rows.trials)
    if not family.concave:
        return _swept_log_density(effects, mode) + constant
    found = effects.log_joint(mode) + np.log(sd / np.sqrt(effects.variance)) + constant
    for start in range(0, 0 if family.quadratic else len(rows), _ROWS_AT_ONCE):
        run = slice(start, start + _ROWS_AT_ONCE)
        at = rows.response[run, None], rows.trials[run, None], (mean[run] + mode[run])[:, None]
        steps = sd[run, None] * _NODES
        with np.errstate(over="ignore"):
            scale, excess, _ = family.excess(*at, steps)
        bend = scale * excess - steps**2 / (2 * effects.variance[run, None])
        found[run] += np.log(np.exp(bend + _NODES**2 / 2) @ _WEIGHTS)
    return found


def _swept_log_density(effects: Effects, mode: Array) -> Array:
    """The same integral, less the constant, for an integrand with heavy tails or a second peak.

    It is the trapezoid rule in asinh of the distance from the η that suits the response, so the nodes resolve
    both the density's own peak and the normal's.
    """
    family, rows, sd = effects.family, effects.rows, np.sqrt(effects.variance)
    suited = family.guess(rows.response, rows.trials)
    weight = np.maximum(family.derivatives(rows.response, rows.trials, suited)[1], family.unit**-2)
    centre = np.clip(suited - effects.eta, mode - _REACH * sd, mode + _REACH * sd)
    width = np.minimum(weight**-0.5, sd)
    low, high = (np.arcsinh((mode - centre + side * _REACH * sd) / width) for side in (-1, 1))
    total = np.full(len(rows), -np.inf)
    for share in (np.arange(_SWEPT) + 0.5) / _SWEPT:
        u = low + share * (high - low)
        total = np.logaddexp(total, effects.log_joint(centre + width * np.sinh(u)) + np.log(np.cosh(u)))
    return total + np.log(width / sd * (high - low) / _SWEPT / np.sqrt(2 * np.pi))


def response_variance(family: Family, trials: Array, eta: Array, variance: float) -> Array:
    """The variance of a response whose predictor is N(η, variance)."""
    if np.isinf(family.variance(trials[:1], np.zeros(1))).any():
        raise DataError(
            f"This {family.name} fit has tails so heavy that its variance is infinite, so it has no Pearson "
            "residuals. Use kind='quantile'."
        )
    if not variance:
        return family.variance(trials, eta)
    mean, total = family.average(eta, np.sqrt(np.array(variance))), np.zeros(len(eta))
    for node, weight in zip(_NODES * np.sqrt(variance), _WEIGHTS, strict=True):
        total += weight * (
            family.variance(trials, eta + node)
            + (number_of(trials) * (family.inverse_link(eta + node) - mean)) ** 2
        )
    return total


def normal_scores(family: Family, rows: Rows, eta: Array, uniform: Array) -> Array:
    """Randomized quantile residuals (Dunn and Smyth): standard normal if the responses arose at η."""

    def scores(own: Family, some: Rows, at: Array | slice) -> Array:
        if own.support == "real" and own.quadratic:
            return (some.response - own.inverse_link(eta[at])) / np.sqrt(own.variance(some.trials, eta[at]))
        return normal_score(probability_transform(own, some, eta[at], uniform[at]))

    return by_family(family, rows, scores)


def probability_transform(family: Family, rows: Rows, eta: Array, uniform: Array) -> Array:
    """The distribution function at each response. Where it jumps, `uniform` picks a place in the jump."""
    above = family.cdf(rows.response, rows.trials, eta)
    if family.support in DISCRETE:
        below = family.cdf(rows.response - 1, rows.trials, eta)
    else:
        below = above * ((rows.response > 0) | (family.support != "non-negative"))
    return below + uniform * (above - below)


def normal_score(probability: Array) -> Array:
    """Φ⁻¹, kept finite."""
    return special.ndtri(np.clip(probability, 2.0**-53, 1 - 2.0**-53))
