"""What families that are made of others share: each density is that of the member which serves the row."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..rows import Array
from .base import CONVEX_SHARE, Excess, Family, Nonconcave, Weighing

# Given a family and its rows' responses, trials and further arrays, some arrays by row.
Work = Callable[..., tuple[Array, ...]]


@dataclass(frozen=True)
class Composite(Family):
    """Its `members` say what it is, so each instance has its own name, support and flags."""

    @abstractmethod
    def each(self, work: Work, z: Array, trials: Array, *others: Array) -> tuple[Array, ...]:
        """``work(member, z, number of trials, *others)``, for every row."""

    @abstractmethod
    def with_members(self, members: tuple[Family, ...]) -> Self: ...

    @property
    def rescalable(self) -> bool:
        return False

    def loglik(self, z: Array, trials: Array, eta: Array) -> Array:
        return self.each(lambda own, *at: (own.loglik(*at),), z, trials, eta)[0]

    def constant(self, z: Array, trials: Array) -> Array:
        return self.each(lambda own, *at: (own.constant(*at),), z, trials)[0]

    def derivatives(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array]:
        score, weight = self.each(lambda own, *at: own.derivatives(*at), z, trials, eta)
        return score, weight

    def score(self, z: Array, trials: Array, eta: Array) -> Array:
        return self.each(lambda own, *at: (own.score(*at),), z, trials, eta)[0]

    def expanded(self, z: Array, trials: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The weights are `usable` already, since only a member knows its own rule."""

        def work(own: Family, *at: Array) -> tuple[Array, ...]:
            value, score, weight = own.expanded(*at)
            return value, score, own.usable(weight)

        value, score, weight = self.each(work, z, trials, eta)
        return value, score, weight

    def excess(self, z: Array, trials: Array, eta: Array, step: Array) -> Excess:
        return Excess(*self.each(lambda own, *at: own.excess(*at), z, trials, eta, step))

    def guess(self, z: Array, trials: Array) -> Array:
        return self.each(lambda own, *at: (own.guess(*at),), z, trials)[0]

    def variance(self, trials: Array, eta: Array) -> Array:
        return self.each(lambda own, _, *at: (own.variance(*at),), eta, trials, eta)[0]

    def cdf(self, z: Array, trials: Array, eta: Array) -> Array:
        return self.each(lambda own, *at: (own.cdf(*at),), z, trials, eta)[0]

    def sample(self, rng: np.random.Generator, trials: Array, eta: Array) -> Array:
        return self.each(lambda own, _, *at: (own.sample(rng, *at),), eta, trials, eta)[0]

    def usable(self, weight: Array) -> Array:
        floored = any(isinstance(each, Nonconcave) and each.rule != "true" for each in self.members)
        return np.maximum(weight, -CONVEX_SHARE * weight) if floored else weight

    def weighing(self, rule: Weighing) -> Self:
        return self.with_members(tuple(each.weighing(rule) for each in self.members))
