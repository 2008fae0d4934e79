"""Tests of residuals that are independent standard normals if the model is true, from sums over blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from ..keys import Lowest, cell_keys, site_keys
from ..rows import Array

BINS = 2**14
NEIGHBOURS = 6
# Large data is tested on whole patches of about this many rows, so that neighbours stay together.
PATCH_ROWS = 256


@dataclass(frozen=True)
class Tally:
    """A histogram of the residuals' probabilities, their sum of squares, and their sums at some sites."""

    histogram: Array
    squares: float
    sample: Lowest

    @staticmethod
    def of(residuals: Array, sites: Array, extent: Array, rows: int, limit: int) -> "Tally":
        """Of one block, out of `rows` in all. Up to `limit` sites are kept."""
        bins = np.minimum(special.ndtr(residuals) * BINS, BINS - 1).astype(np.intp)
        side = (np.ptp(extent, axis=0).max() or 1.0) * (PATCH_ROWS / rows) ** (1 / min(sites.shape[1], 2))
        patch, shift = cell_keys((sites - extent[0]) / side), np.uint64(40)
        keys = (patch >> shift << shift) | (site_keys(sites, extent) >> np.uint64(24))
        sample = Lowest.of(keys, sites, np.column_stack([residuals, np.ones(len(sites))]), limit)
        return Tally(np.bincount(bins, minlength=BINS), float(residuals @ residuals), sample)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.histogram + other.histogram, self.squares + other.squares, self.sample + other.sample
        )

    @property
    def count(self) -> int:
        return int(self.histogram.sum())

    def uniformity(self) -> float:
        """The p-value of Kolmogorov's test at the edges of the bins, with Stephens's correction."""
        distance = np.abs(np.cumsum(self.histogram) / self.count - np.arange(1, BINS + 1) / BINS).max()
        root = np.sqrt(self.count)
        return float(special.kolmogorov(distance * (root + 0.12 + 0.11 / root)))

    def dispersion(self) -> tuple[float, float]:
        """The mean square, and the chance of one as large."""
        return self.squares / self.count, float(special.chdtrc(self.count, self.squares))

    def correlation(self, weights: Any) -> tuple[float, float]:
        """Moran's I under symmetric 0/1 weights among the sampled sites, and the chance of one as large."""
        values = self.sample.sums[:, 0] / np.sqrt(self.sample.sums[:, 1])
        values, n, degrees = values - values.mean(), len(values), weights.sum(axis=1).astype(float)
        total = degrees.sum()
        if not 0 < total < n * (n - 1) or not values.any():
            return np.nan, np.nan
        moran = n / total * (values @ (weights @ values)) / (values @ values)
        square = (2 * n**2 * total - 4 * n * (degrees @ degrees) + 3 * total**2) / ((n**2 - 1) * total**2)
        return float(moran), float(special.ndtr(-(moran + 1 / (n - 1)) / np.sqrt(square - (n - 1) ** -2)))


def nearest_neighbours(places: Array) -> Any:
    """Symmetric 0/1 weights that join each of (n, k) places to its nearest few."""
    n, count = len(places), min(NEIGHBOURS, len(places) // 4)
    first, second = np.repeat(np.arange(n), count + 1), KDTree(places).query(places, count + 1)[1].ravel()
    apart = first != second
    links = sparse.csr_array((np.ones(apart.sum()), (first[apart], second[apart])), shape=(n, n))
    return links.maximum(links.T)
