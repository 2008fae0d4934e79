"""A block whose sites each carry an independent effect e ~ N(0, variance), such as a nugget.

Given the other terms the effects are independent, so each is integrated out by adaptive Gauss–Hermite
quadrature. The Monte Carlo integral then keeps the dimension of the other terms, however many sites there
are.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from ...errors import DataError
from ..families import Excess
from ..rows import Array, Rows
from ..running import Recent, add_up
from .blocks import Block, Observation
from .designs import DenseDesign
from .wide import SparseDesign

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)
LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + NODES**2 / 2
# Newton's method for the modes runs to rounding, as the likelihood is then differenced in the variance.
MODE_TOLERANCE, MODE_STEPS = 1e-20, 200
# The limit on its steps shrinks by this factor each time, since a fixed limit could let them cycle.
SHRINKAGE = 0.98


@dataclass(frozen=True)
class _Modes:
    """Each site's effect given the other terms: its mode, and the curvature there."""

    mode: Array  # (sites,)
    precision: Array  # (sites,)
    moved: Array  # (n,) η plus the mode
    score: Array  # (n,) at the mode
    weight: Array  # (n,) at the mode


@dataclass(frozen=True)
class IntegratedBlock(Block):
    """Rows sorted by site, with all of a site's rows in the block. `site` numbers them from zero."""

    design: DenseDesign
    site: Array = field(default_factory=lambda: np.empty(0, int))
    _known: Recent[_Modes] = field(default_factory=lambda: Recent(1), init=False, repr=False)

    @classmethod
    def grouped(cls, rows: Rows, design: DenseDesign, site: Array) -> Self:
        """The block of these rows."""
        if isinstance(design, SparseDesign):
            first = np.searchsorted(site, site)
            if (design.index != design.index[first]).any() or (design.values != design.values[first]).any():
                raise DataError(
                    "With a nugget, a group of very many levels must not differ between a site's rows. "
                    "Replace the nugget by a group with a level for each site."
                )
            design = replace(design, tile=len(rows))
        return replace(cls.of(rows, design), site=site - site[0])

    @cached_property
    def _starts(self) -> Array:
        return np.flatnonzero(np.diff(self.site, prepend=-1))

    @cached_property
    def _varying(self) -> Array:
        """The columns that differ between the rows of some site."""
        matrix = self.design.matrix
        return np.flatnonzero(np.any(matrix != self._by_row(matrix[self._starts]), axis=0))

    def _by_site(self, values: Array) -> Array:
        return values if len(self._starts) == len(self.site) else np.add.reduceat(values, self._starts)

    def _by_row(self, values: Array) -> Array:
        return values if len(values) == len(self.site) else values[self.site]

    def _modes(self, observation: Observation, centre: Array) -> _Modes:
        if (known := self._known.get(key := (observation, centre.tobytes()))) is not None:
            return known
        eta, mode, family = self.predictor(centre), np.zeros(len(self._starts)), observation.family
        reach = np.inf if family.quadratic else 1.0
        for _ in range(MODE_STEPS):
            moved = eta + self._by_row(mode)
            score, weight = (self.weights * x for x in family.derivatives(self.response, self.trials, moved))
            weight = family.usable(weight)
            precision = self._by_site(weight) + 1 / observation.variance
            step = self._by_site(score) - mode / observation.variance
            step /= np.maximum(precision, 1 / observation.variance)
            if not np.max(step**2 * np.abs(precision)) > MODE_TOLERANCE:
                break
            mode = mode + np.clip(step, -reach, reach)
            reach *= SHRINKAGE
        return self._known.put(key, _Modes(mode, precision, moved, score, weight))

    def _quadrature(self, observation: Observation, modes: _Modes) -> tuple[Array, Array, Array, Array]:
        """Each site's log-likelihood, its nodes' shares, and the rows' scores and weights at the nodes."""
        spread, weights = NODES / np.sqrt(modes.precision)[:, None], self.weights[:, None]
        at = (self.response[:, None], self.trials[:, None], modes.moved[:, None] + self._by_row(spread))
        terms = self._by_site(weights * observation.family.loglik(*at)) + LOG_WEIGHTS
        terms -= (modes.mode[:, None] + spread) ** 2 / (2 * observation.variance)
        total = special.logsumexp(terms, axis=1)
        value = total - np.log(observation.variance * modes.precision) / 2
        score, weight = observation.family.derivatives(*at)
        return value, np.exp(terms - total[:, None]), weights * score, weights * weight

    def curvature(self, observation: Observation, centre: Array, cavities: Array | None) -> tuple[Any, ...]:
        modes = self._modes(observation, centre)
        expand = self._joint_curvature if observation.joint else self._integrated_curvature
        value, score, weight, gram = expand(observation, modes)
        return value, self.design.collect(score), 0.0, np.zeros(self.design.size), weight, *gram

    def _integrated_curvature(self, observation: Observation, modes: _Modes) -> tuple[Any, ...]:
        """The information is E[weight] − Cov(score), over the effect given the site's rows."""
        value, share, score, weight = self._quadrature(observation, modes)
        mean = np.sum(self._by_row(share) * score, axis=1)
        score = score - mean[:, None]
        # For a column that a site's rows share, the covariance acts as a weight by row.
        lost = np.sum(self._by_row(share * self._by_site(score)) * score, axis=1)
        weight = observation.family.usable(np.sum(self._by_row(share) * weight, axis=1) - lost)
        gram, varying = self.design.gram(weight), self.design.matrix[:, self._varying]
        among = (varying.T * lost) @ varying
        for node in range(len(NODES) if varying.size else 0):
            totals = self._by_site(varying * score[:, node, None])
            among -= (totals.T * share[:, node]) @ totals
        gram[0][np.ix_(self._varying, self._varying)] += among
        return value.sum(), mean, weight.sum(), gram

    def excess(self, observation: Observation, centre: Array, steps: Array) -> tuple[Array, Array]:
        modes = self._modes(observation, centre)
        columns = (self.response[:, None], self.trials[:, None], modes.moved[:, None])
        spreads = NODES[:, None, None] / np.sqrt(modes.precision)[:, None]
        weight, score = modes.weight[:, None], modes.score[:, None]

        def integrate(step: Array) -> tuple[Array, Array]:
            # The nodes follow the mode, which to first order moves against the step.
            drift = -self._by_site(weight * step) / modes.precision[:, None]
            terms, slopes = np.empty((len(NODES), *drift.shape)), np.empty((len(NODES), *step.shape))
            for node, spread in enumerate(spreads):
                effect = drift + spread
                scale, value, slope = observation.family.excess(*columns, step + self._by_row(effect))
                scale = scale * self.weights[:, None]
                terms[node] = self._by_site(scale * value) - effect**2 / (2 * observation.variance)
                np.multiply(scale, slope, out=slopes[node])
            terms += LOG_WEIGHTS[:, None, None]
            top = terms.max(axis=0)
            share = np.exp(terms - top)
            total = share.sum(axis=0)
            slope = np.einsum(
                "qik,qik->ik", share if len(drift) == len(step) else share[:, self.site], slopes
            )
            return (top + np.log(total)).sum(axis=0), slope / self._by_row(total)

        level, pull = integrate(np.zeros_like(score))

        def excess_of(rows: slice | Array, draws: slice, step: Array) -> Excess:
            value, slope = integrate(step)
            value = value - level - pull[:, 0] @ step
            return Excess(np.ones_like(score), np.broadcast_to(value / len(step), step.shape), slope - pull)

        return self.design.sweep(steps, excess_of)

    def marginals(
        self, observation: Observation, centre: Array, cavities: Array | None, mean: Array, root: Array
    ) -> tuple[list[Array]]:
        """As for any block, with the effects integrated out. No cavities are matched, so none are found."""
        _, share, score, weight = self._quadrature(observation, self._modes(observation, mean))
        share, eta, variance = self._by_row(share), self.predictor(mean), self.design.variances(root)
        expected = np.sum(share * score, axis=1)
        apart = score - expected[:, None]
        weight = np.sum(share * (weight - self._by_row(self._by_site(apart)) * apart), axis=1)
        return ([np.array([self.rows.position, eta, variance, eta, variance, expected, weight])],)

    def _absorbed(self, modes: _Modes) -> tuple[DenseDesign, DenseDesign]:
        """By row, how its site's mode falls as the coefficients rise, and the design net of that."""
        pull = self._by_site(self.design.matrix * modes.weight[:, None]) / modes.precision[:, None]
        pull, share = self._by_row(pull), self._by_row(self._by_site(modes.weight) / modes.precision)
        return self.design.rescaled(pull, share), self.design.rescaled(self.design.matrix - pull, 1 - share)

    def _joint_curvature(self, observation: Observation, modes: _Modes) -> tuple[Any, ...]:
        (pull, net), variance = self._absorbed(modes), observation.variance
        value = self.weights @ observation.family.loglik(self.response, self.trials, modes.moved)
        value -= np.sum(modes.mode**2 / variance + np.log(variance * modes.precision)) / 2
        weight = np.sum(modes.weight / self._by_row(variance * modes.precision))
        once = (np.diff(self.site, prepend=-1) > 0) / variance
        return value, modes.score, weight, add_up(net.gram(modes.weight), pull.gram(once))

    def determinant_gradient(self, observation: Observation, centre: Array, root: Array) -> tuple[Array]:
        modes = self._modes(observation, centre)
        net = self._absorbed(modes)[1]
        variance = net.variances(root) + self._by_row(1 / modes.precision)
        return (net.collect(-self.weight_slope(observation.family, modes.moved) * variance / 2),)

    def redrawn(self, observation: Observation, coefficients: Array, rng: np.random.Generator) -> Self:
        effects = rng.normal(0, np.sqrt(observation.variance), len(self._starts))
        eta = self.offset + self.design.times(coefficients) + effects[self.site]
        return replace(self, response=observation.family.sample(rng, self.trials, eta))
