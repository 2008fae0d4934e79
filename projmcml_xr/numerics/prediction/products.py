"""The law of a predicted mean, and that of a hurdle model's, which is the product of two."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..families import Family
from ..rows import Array
from .quantiles import smooth_inverse
from .separation import stretched_mean

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_WEIGHTS /= _WEIGHTS.sum()
# A link that is known exactly is given this standard deviation, so that its distribution function is defined.
LEAST_SD = 1e-9
# A quantile is inverted within this many standard deviations, by halving so many times.
FURTHEST, HALVINGS = 9.0, 40


@dataclass(frozen=True)
class UncertainMean:
    """By row, the inverse link of a normal predictor with the mean `link` and the deviation `sd`.

    `room` and `rate` are those of a `Separation`, whose law reaches further.
    """

    family: Family
    link: Array
    sd: Array
    room: Array | None = None
    rate: float = 1.0

    def __getitem__(self, rows: Array) -> "UncertainMean":
        room = None if self.room is None else self.room[rows]
        return UncertainMean(self.family, self.link[rows], self.sd[rows], room, self.rate)

    def at(self, normal: Array | float) -> Array:
        """The mean's quantile at the level of a standard `normal`."""
        eta = self.link + normal * self.sd
        if self.room is None:
            return self.family.inverse_link(eta)
        return stretched_mean(self.family, eta, self.room, self.rate, normal)

    def normal_score(self, value: Array) -> Array:
        """The inverse of `at`. With no exposure a mean is below every value."""
        if self.family.support != "real":  # a threshold may be meant for another kind of row
            value = np.clip(value, 0, 1 if self.family.support in ("successes", "proportions") else np.inf)
        score = (self.family.link(value) - self.link) / np.maximum(self.sd, LEAST_SD)
        if self.room is not None:
            rows = np.flatnonzero(self.room)
            separated, middle = self[rows], np.zeros(len(rows))
            for step in FURTHEST / 2.0 ** np.arange(1, HALVINGS):
                middle += np.where(separated.at(middle) < value[rows], step, -step)
            score[rows] = middle
        return np.where(np.isneginf(self.link), np.inf, score)

    def cdf(self, value: Array) -> Array:
        return special.ndtr(self.normal_score(value))

    @property
    def whole_sd(self) -> Array:
        """`sd`, with what a separation adds to the reach of a 95% interval."""
        if self.room is None:
            return self.sd
        return np.hypot(self.sd, np.log1p(-np.log(0.05) * self.room) / self.rate / special.ndtri(0.975))

    @property
    def log_spread(self) -> Array:
        """About the standard deviation of its logarithm."""
        return np.log(self.at(1) / self.at(-1)) / 2


def product_cdf(first: UncertainMean, second: UncertainMean, value: Array) -> Array:
    """P(first·second ≤ value), by row.

    Gauss–Hermite nodes run over whichever factor varies less, so that the other's distribution function is
    smooth from one node to the next.
    """
    result, steadier = np.zeros(len(value)), first.log_spread < second.log_spread
    for rows, steady, loose in ((steadier, first, second), (~steadier, second, first)):
        steady, loose = steady[rows], loose[rows]
        for node, weight in zip(_NODES, _WEIGHTS, strict=True) if rows.any() else ():
            result[rows] += weight * loose.cdf(value[rows] / steady.at(node))
    return result


def product_quantile(first: UncertainMean, second: UncertainMean, level: float) -> Array:
    """The quantile of first·second, by row, searched for from that of a lognormal."""
    result = first.at(0) * second.at(0)
    rows = np.flatnonzero((result > 0) & np.isfinite(result))
    first, second = first[rows], second[rows]
    spread = np.fmax(np.hypot(first.log_spread, second.log_spread), LEAST_SD)
    start = np.log(result[rows]) + spread * special.ndtri(level)

    def cdf(logs: Array, some: Array) -> Array:
        return product_cdf(first[some], second[some], np.exp(logs))

    result[rows] = np.exp(smooth_inverse(cdf, start, spread / 2, np.full(len(rows), level)))
    return result
