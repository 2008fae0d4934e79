"""Tests of a fit's residuals.

The residuals are independent standard normals if the model is true, and are tested from sums over blocks.
They depend on a random draw, so each test pools many draws of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from ..keys import Lowest, cell_keys, site_keys
from ..rows import Array, Rows

BINS = 2**14
NEIGHBOURS = 6
# Large data is tested on whole patches of about this many rows, so that neighbours stay together.
PATCH_ROWS = 256
# The chance that the variance among draws is taken too high.
VARIANCE_RISK = 0.01


@dataclass(frozen=True)
class Tally:
    """Sums over the rows of K draws of the residuals, each row counting by its weight.

    Attributes
    ----------
    histogram : (BINS,)
        Of the residuals' probabilities, over all the draws.
    squares : (K,)
    weights : (2,)
        The sum of the weights, and of their squares.
    sample : Lowest
        At some sites, each draw's sum, and then its variance.
    """

    histogram: Array
    squares: Array
    weights: Array
    sample: Lowest

    @staticmethod
    def of(residuals: Array, rows: Rows, extent: Array, total: int, limit: int) -> "Tally":
        """Of one block's residuals, (n, K), out of `total` rows in all. Up to `limit` sites are kept."""
        sites, weights = rows.sites, rows.weights
        histogram = np.zeros(BINS)
        for each in residuals.T:
            histogram += np.bincount(
                np.minimum(special.ndtr(each) * BINS, BINS - 1).astype(np.intp), weights, BINS
            )
        patch, shift = patch_keys(sites, extent, total), np.uint64(40)
        keys = (patch >> shift << shift) | (site_keys(sites, extent) >> np.uint64(24))
        sample = Lowest.of(keys, sites, weights[:, None] * np.column_stack([residuals, weights]), limit)
        return Tally(histogram, weights @ residuals**2, np.array([weights.sum(), weights @ weights]), sample)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.histogram + other.histogram,
            self.squares + other.squares,
            self.weights + other.weights,
            self.sample + other.sample,
        )

    @property
    def count(self) -> float:
        """How many rows of equal weight would be as informative (Kish)."""
        return float(self.weights[0] ** 2 / self.weights[1])

    def uniformity(self) -> float:
        """The p-value of Kolmogorov's test at the edges of the bins, with Stephens's correction.

        It is of the draws' mean distribution function, which strays less than one draw's, so it is cautious.
        """
        shares = np.cumsum(self.histogram) / self.histogram.sum()
        distance, root = np.abs(shares - np.arange(1, BINS + 1) / BINS).max(), np.sqrt(self.count)
        return float(special.kolmogorov(distance * (root + 0.12 + 0.11 / root)))

    def dispersion(self) -> tuple[float, float]:
        """The mean square, and the chance of one as large. A χ²'s cube root is nearly normal."""
        ratios, variance = self.squares / self.weights[0], 2 / (9 * self.count)
        return float(ratios.mean()), pooled_p_value((np.cbrt(ratios) - 1 + variance) / np.sqrt(variance))

    def correlation(self, weights: sparse.csr_array) -> tuple[float, float]:
        """Moran's I under symmetric 0/1 weights among the sampled sites, and the chance of one as large."""
        values = self.sample.sums[:, :-1] / np.sqrt(self.sample.sums[:, -1:])
        values = values - values.mean(axis=0)
        n, degrees = len(values), weights.sum(axis=1).astype(float)
        total = degrees.sum()
        if not 0 < total < n * (n - 1) or not values.any(axis=0).all():
            return np.nan, np.nan
        moran = n / total * np.sum(values * (weights @ values), axis=0) / np.sum(values**2, axis=0)
        square = (2 * n**2 * total - 4 * n * (degrees @ degrees) + 3 * total**2) / ((n**2 - 1) * total**2)
        return float(moran.mean()), pooled_p_value((moran + 1 / (n - 1)) / np.sqrt(square - (n - 1) ** -2))


def patch_keys(sites: Array, extent: Array, total: float) -> Array:
    """A hash of each site's patch, when so many rows in all fill the extent."""
    side = (np.ptp(extent, axis=0).max() or 1.0) * (PATCH_ROWS / total) ** (1 / min(sites.shape[1], 2))
    return cell_keys((sites - extent[0]) / side)


def pooled_p_value(scores: Array) -> float:
    """One-sided, from a statistic's value in each of K draws, which is standard normal if the model is true.

    Its variance of 1 is partly the data's and partly the draws'. Their mean keeps only the data's part, which
    is 1 less the variance among them. That is taken at a lower confidence limit, so that its error can only
    make the test more cautious.
    """
    freedom = len(scores) - 1
    among = min(scores.var(), 1) * freedom / special.chdtri(freedom, VARIANCE_RISK)
    return float(special.ndtr(-scores.mean() / np.sqrt(1 - among)))


def nearest_neighbours(places: Array) -> sparse.csr_array:
    """Symmetric 0/1 weights that join each of (n, k) places to its nearest few."""
    n, count = len(places), min(NEIGHBOURS, len(places) // 4)
    first, second = np.repeat(np.arange(n), count + 1), KDTree(places).query(places, count + 1)[1].ravel()
    apart = first != second
    links = sparse.csr_array((np.ones(apart.sum()), (first[apart], second[apart])), shape=(n, n))
    return links.maximum(links.T)
