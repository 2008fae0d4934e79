"""Responses against their predictions, for a model of one part or a hurdle model of two."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..families import Family
from ..families.base import DISCRETE
from ..families.several import by_family, mean_of
from ..rows import Array, Rows
from .predictive import log_density
from .quantiles import predictive_cdf
from .surface import Moments


class Law(NamedTuple):
    """By row, a normal law of the link. A mean averages over only the `averaged` part of its variance."""

    link: Array
    variance: Array
    averaged: Array

    @staticmethod
    def of(moments: Moments) -> "Law":
        return Law(moments.link, moments.unabsorbed_sd**2, moments.averaged_sd**2)

    def at(self, index: Array | slice) -> "Law":
        return Law(*(each[index] for each in self))


@dataclass(frozen=True)
class Scored:
    """Each part's family, rows and law. Where a hurdle's response is zero, its second part's is NaN."""

    families: Sequence[Family]
    rows: Sequence[Rows]
    laws: Sequence[Law]

    @property
    def observed(self) -> Array:
        return np.nan_to_num(self.rows[-1].response)

    @property
    def mean(self) -> Array:
        parts = zip(self.families, self.rows, self.laws, strict=True)
        with np.errstate(over="ignore"):
            means = [mean_of(family, rows, law.link, np.sqrt(law.averaged)) for family, rows, law in parts]
            return np.prod(means, axis=0)

    @property
    def log_density(self) -> Array:
        total = np.zeros(len(self.rows[0]))
        for family, rows, law in zip(self.families, self.rows, self.laws, strict=True):
            own = ~np.isnan(rows.response)
            total[own] += _log_density(family, rows[own], law.at(own))
        return total

    def quantile(self, uniform: Array) -> Array:
        """The distribution function at each response. Where it jumps, `uniform` picks a place in the jump."""
        found = _place(self.families[0], self.rows[0], self.laws[0], uniform)
        if len(self.rows) == 2:  # the positive responses are spread over the jump that presence makes
            own = ~np.isnan(self.rows[1].response)
            within = _place(self.families[1], self.rows[1][own], self.laws[1].at(own), uniform[own])
            found[own] = _place(self.families[0], self.rows[0][own], self.laws[0].at(own), within)
        return found


def _log_density(family: Family, rows: Rows, law: Law) -> Array:
    return by_family(
        family, rows, lambda own, some, at: log_density(own, some, law.link[at], law.variance[at])
    )


def _place(family: Family, rows: Rows, law: Law, uniform: Array) -> Array:
    return by_family(family, rows, lambda own, some, at: _own_place(own, some, law.at(at), uniform[at]))


def _own_place(family: Family, rows: Rows, law: Law, uniform: Array) -> Array:
    z, sd = rows.response, np.sqrt(law.variance)
    if family.support == "real" and family.quadratic:
        return special.ndtr((z - law.link) / np.sqrt(family.variance(rows.trials, law.link) + law.variance))
    with np.errstate(all="ignore"):
        above = predictive_cdf(family, z, rows.trials, law.link, sd)
        below = above * ((z > 0) | (family.support not in (*DISCRETE, "non-negative")))
        if family.support in DISCRETE:
            some = z > 0
            below[some] = predictive_cdf(family, z[some] - 1, rows.trials[some], law.link[some], sd[some])
    return below + uniform * (above - below)


@dataclass(frozen=True)
class Balance:
    """The total that was predicted for some rows beside the total that was observed.

    `squares` is (2, 2), the sums of the products of the rows' two contributions.
    """

    totals: Array
    squares: Array

    @staticmethod
    def of(predicted: Array, observed: Array) -> "Balance":
        both = np.array([predicted, observed])
        return Balance(both.sum(axis=1), both @ both.T)

    @property
    def ratio(self) -> float:
        """Predicted over observed."""
        with np.errstate(all="ignore"):
            return float(self.totals[0] / self.totals[1])

    def limits(self, level: float) -> tuple[float, float]:
        """By the delta method on the log scale, with the rows as independent."""
        with np.errstate(all="ignore"):
            gradient = np.array([1, -1]) / self.totals
            reach = special.ndtri((1 + level) / 2) * np.sqrt(
                np.maximum(gradient @ self.squares @ gradient, 0)
            )
            lower, upper = np.sort(self.ratio * np.exp([-reach, reach]))
        return float(lower), float(upper)
