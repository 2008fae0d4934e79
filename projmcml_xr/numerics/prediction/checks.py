"""Checks of a fit's predictions: tests of its residuals, and folds for cross-validation.

The residuals are independent standard normals if the model is true, and are tested from sums over blocks.
They depend on a random draw, so each test pools many draws of them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from ..keys import Lowest, cell_keys, salted, site_keys
from ..rows import Array, Rows
from ..running import Source, add_up
from ..uncertainty.refits import Fitted
from .separation import runaway_directions
from .surface import Surface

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
        side = (np.ptp(extent, axis=0).max() or 1.0) * (PATCH_ROWS / total) ** (1 / min(sites.shape[1], 2))
        patch, shift = cell_keys((sites - extent[0]) / side), np.uint64(40)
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


# Up to this many units are dealt out evenly. More are left to their hashes, which are then even enough.
DEALT_UNITS = 50_000


@dataclass(frozen=True)
class Units:
    """What is held out whole: a site, or a square of side `size`.

    Attributes
    ----------
    axes : tuple of arrays
        The positions along each axis of a grid whose sites are numbered cells; otherwise empty.
    """

    extent: Array
    size: float | None
    spherical: bool
    axes: tuple[Array, ...]
    salt: int

    def keys(self, sites: Array) -> Array:
        if self.size is None:
            return salted(site_keys(sites, self.extent), self.salt)
        # The nudge keeps a site on the edge of a square on one side of it, whatever the rounding.
        return salted(cell_keys(self._places(sites, self.size) + 1e-9), self.salt)

    def _places(self, sites: Array, size: float) -> Array:
        if self.axes:
            cells = np.unravel_index(sites[:, 0].astype(np.intp), [len(axis) for axis in self.axes])
            return (
                np.column_stack([axis[at] - axis[0] for axis, at in zip(self.axes, cells, strict=True)])
                / size
            )
        if not self.spherical:
            return (sites - self.extent[0]) / size
        # Bands of latitude, each cut into squares along its own middle.
        (x, y, z), angle = sites.T, size / np.linalg.norm(sites, axis=1)
        north = np.arctan2(z, np.hypot(x, y)) / angle
        return np.column_stack([north, np.arctan2(y, x) * np.cos((np.floor(north) + 0.5) * angle) / angle])

    def lowest(self, source: Source, count: int) -> Array:
        """The sorted keys of the units: all of them, unless there are many more than `count` folds need."""
        return source.reduce(_lowest, self, max(DEALT_UNITS, 100 * count)).keys


@dataclass(frozen=True)
class Folds:
    """Units, in the order of their hashes, cut into folds."""

    units: Units
    cuts: Array

    @staticmethod
    def dealt(units: Units, keys: Array, count: int) -> "Folds":
        """From `Units.lowest`."""
        if len(keys) < max(DEALT_UNITS, 100 * count):
            return Folds(units, keys[len(keys) * np.arange(1, count) // count])
        return Folds(units, np.array([2**64 * index // count for index in range(1, count)], np.uint64))

    def __call__(self, rows: Rows) -> Array:
        """Each row's fold."""
        return np.searchsorted(self.cuts, self.units.keys(rows.sites), side="right")


@dataclass(frozen=True)
class Refit:
    """The fit without one fold. It has no surface if it failed, or if the `unseen` columns forbade it."""

    surface: Surface | None
    converged: bool
    unseen: tuple[int, ...] = ()


def refit_without(index: int, fitted: Fitted, folds: Folds, seeds: list[int]) -> Refit:
    """Fit the other folds' rows, on the whole fit's bases and from its estimate."""
    problem = fitted.problem
    source = problem.source.map(_without, folds, index)
    count, gram = source.reduce(_gram, problem.whitening, combine=add_up)
    shares, axes = np.linalg.eigh(problem.directions.T @ gram @ problem.directions / problem.rows)
    if np.any(lost := shares < 1e-10):
        sizes = np.abs(problem.whitening @ problem.directions @ axes[:, lost]).max(axis=1)
        sizes /= np.linalg.norm(problem.whitening, axis=1)
        return Refit(None, False, tuple(np.flatnonzero(sizes > 0.3 * sizes.max()).tolist()))
    try:
        maximum = fitted.refit(others := replace(problem, source=source, rows=count), seeds[index])
        runaway = runaway_directions(maximum.approximation, others)
        doubted = maximum.warnings or runaway.size
        return Refit(Surface.of(maximum, problem.whitening, runaway).prepared(), not doubted)
    except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
        return Refit(None, False)


def _lowest(rows: Rows, units: Units, limit: int) -> Lowest:
    return Lowest.of(units.keys(rows.sites), rows.sites[:, :0], rows.sites[:, :0], limit)


def _without(rows: Rows, folds: Folds, index: int) -> Rows:
    return rows[folds(rows) != index]


def _gram(rows: Rows, whitening: Array) -> tuple[int, Array]:
    design = rows.design @ whitening
    return len(rows), design.T @ design
