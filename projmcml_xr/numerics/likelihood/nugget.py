"""A block whose sites each carry an independent effect e ~ N(0, nugget).

Given the field the effects are independent, so each is integrated out by adaptive Gauss–Hermite
quadrature. The Monte Carlo integral then keeps the dimension of the field, however many sites there are.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ..families import Excess
from ..rows import Array, Rows
from .blocks import Block, Observation
from .designs import DenseDesign

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)
LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + NODES**2 / 2


@dataclass(frozen=True)
class _Sites:
    """Each site's effect given the field: its mode, the curvature there, and the quadrature around it."""

    mode: Array  # (sites,)
    precision: Array  # (sites,)
    moved: Array  # (n,) η plus the mode
    score: Array  # (n,) at the mode
    weight: Array  # (n,) at the mode


@dataclass(frozen=True)
class NuggetBlock(Block):
    """Rows sorted by site, with all of a site's rows in the block. `site` numbers them from zero."""

    design: DenseDesign
    site: Array = field(default_factory=lambda: np.empty(0, int))
    _modes: dict[Any, _Sites] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def grouped(cls, rows: Rows, design: DenseDesign, site: Array) -> Self:
        """The block of these rows."""
        return replace(cls.of(rows, design), site=site - site[0])

    def _by_site(self, values: Array) -> Array:
        if self.site[-1] + 1 == len(self.site):
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.site, prepend=-1)))

    def _by_row(self, values: Array) -> Array:
        return values if len(values) == len(self.site) else values[self.site]

    def _sites(self, observation: Observation, centre: Array) -> _Sites:
        key = (observation, centre.tobytes())
        if (known := self._modes.get(key)) is not None:
            return known
        eta, mode = self.predictor(centre), np.zeros(self.site[-1] + 1)
        reach = np.inf if observation.family.support == "real" else 1.0
        for _ in range(200):
            moved = eta + self._by_row(mode)
            score, weight = observation.family.derivatives(self.response, self.trials, moved)
            precision = self._by_site(weight) + 1 / observation.nugget
            step = (self._by_site(score) - mode / observation.nugget) / precision
            if not np.max(step**2 * precision) > 1e-20:
                break
            mode = mode + np.clip(step, -reach, reach)
            reach *= 0.98  # a fixed limit could let Newton's steps cycle
        self._modes.clear()
        self._modes[key] = sites = _Sites(mode, precision, moved, score, weight)
        return sites

    def _quadrature(self, observation: Observation, sites: _Sites) -> tuple[Array, Array, Array, Array]:
        """Each site's log-likelihood, its nodes' shares, and the rows' scores and weights at the nodes."""
        spread = NODES / np.sqrt(sites.precision)[:, None]
        at = (self.response[:, None], self.trials[:, None], sites.moved[:, None] + self._by_row(spread))
        terms = self._by_site(observation.family.loglik(*at)) + LOG_WEIGHTS
        terms -= (sites.mode[:, None] + spread) ** 2 / (2 * observation.nugget)
        total = special.logsumexp(terms, axis=1)
        value = total - np.log(observation.nugget * sites.precision) / 2
        return value, np.exp(terms - total[:, None]), *observation.family.derivatives(*at)

    def curvature(self, observation: Observation, centre: Array) -> tuple[Any, ...]:
        sites = self._sites(observation, centre)
        if observation.joint:
            return self._joint_curvature(observation, sites)
        value, share, score, weight = self._quadrature(observation, sites)
        mean = np.sum(self._by_row(share) * score, axis=1)
        score = score - mean[:, None]
        # The information is E[weight] − Cov(score). A site's rows share Φ, so outside X′WX the covariance
        # acts as a weight by row.
        lost = np.sum(self._by_row(share * self._by_site(score)) * score, axis=1)
        weight = np.sum(self._by_row(share) * weight, axis=1) - lost
        fixed, cross, spatial = self.design.gram(weight)
        covariates = self.design.matrix[:, : self.design.covariates]
        fixed = fixed + (covariates.T * lost) @ covariates
        for node in range(len(NODES)):
            totals = self._by_site(covariates * score[:, node, None])
            fixed -= (totals.T * share[:, node]) @ totals
        return value.sum(), weight.sum(), self.design.collect(mean), fixed, cross, spatial

    def excess(self, observation: Observation, centre: Array, steps: Array) -> tuple[Array, Array]:
        sites = self._sites(observation, centre)
        columns = (self.response[:, None], self.trials[:, None], sites.moved[:, None])
        spreads = NODES[:, None, None] / np.sqrt(sites.precision)[:, None]
        weight, score = sites.weight[:, None], sites.score[:, None]

        def integrate(step: Array) -> tuple[Array, Array]:
            # The nodes follow the mode, which to first order moves against the step.
            drift = -self._by_site(weight * step) / sites.precision[:, None]
            terms, slopes = np.empty((len(NODES), *drift.shape)), np.empty((len(NODES), *step.shape))
            for node, spread in enumerate(spreads):
                effect = drift + spread
                scale, value, slope = observation.family.excess(*columns, step + self._by_row(effect))
                terms[node] = self._by_site(scale * value) - effect**2 / (2 * observation.nugget)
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

        def excess_of(rows: slice, step: Array) -> Excess:
            value, slope = integrate(step)
            value = value - level - pull[:, 0] @ step
            return Excess(np.ones_like(score), np.broadcast_to(value / len(step), step.shape), slope - pull)

        return self.design.sweep(steps, excess_of)

    def _absorbed(self, sites: _Sites) -> tuple[Array, DenseDesign]:
        """How each site's mode falls as the coefficients rise, and the design net of that."""
        pull = self._by_site(self.design.matrix * sites.weight[:, None]) / sites.precision[:, None]
        return pull, DenseDesign(self.design.matrix - self._by_row(pull), self.design.covariates)

    def _joint_curvature(self, observation: Observation, sites: _Sites) -> tuple[Any, ...]:
        pull, net = self._absorbed(sites)
        value = observation.family.loglik(self.response, self.trials, sites.moved).sum()
        value -= np.sum(sites.mode**2 / observation.nugget + np.log(observation.nugget * sites.precision)) / 2
        prior = DenseDesign(pull, net.covariates).gram(np.full(len(pull), 1 / observation.nugget))
        gram = (own + other for own, other in zip(net.gram(sites.weight), prior, strict=True))
        weight = np.sum(sites.weight / self._by_row(observation.nugget * sites.precision))
        return value, weight, self.design.collect(sites.score), *gram

    def tilt(self, observation: Observation, centre: Array, root: Array) -> tuple[Array]:
        sites = self._sites(observation, centre)
        net = self._absorbed(sites)[1]
        variance = net.variances(root) + self._by_row(1 / sites.precision)
        return (net.collect(-self.weight_slope(observation.family, sites.moved) * variance / 2),)

    def redrawn(self, observation: Observation, coefficients: Array, rng: np.random.Generator) -> Self:
        effects = rng.normal(0, np.sqrt(observation.nugget), self.site[-1] + 1)
        eta = self.offset + self.design.times(coefficients) + effects[self.site]
        return replace(self, response=observation.family.sample(rng, self.trials, eta))
