"""One pass that learns how the sites lie, with the same answer for any order and chunking of the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from ..bases.grid import Chart
from ..families.records import traits_of
from ..keys import Lowest, site_keys
from ..rows import Array, Rows
from ..running import Source

# The spacing of the sites is measured from this many of them, and their distances among this many.
SPACING_SAMPLE, DISTANCE_SAMPLE = 2000, 400


@dataclass(frozen=True)
class Box:
    """The bounds of the sites."""

    lower: Array
    upper: Array

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.upper - self.lower))

    def keys(self, sites: Array) -> Array:
        """A hash of each site that a change of units leaves alone."""
        return site_keys(sites, np.array([self.lower, self.upper]))

    def row_keys(self, rows: Rows) -> Array:
        return self.keys(rows.sites)


@dataclass(frozen=True)
class SiteSummary:
    """The layout of the sites.

    Attributes
    ----------
    sites, counts
        The distinct sites with their numbers of rows, or a random sample of them if there are too many.
    distinct : int
        The number of distinct sites, estimated if they are not all listed.
    planar : (Chart, lower, upper) or None
        Bounds of all the sites on a chart, if they lie on one.
    """

    box: Box
    rows: int
    sites: Array
    counts: Array
    distinct: int
    planar: tuple[Chart, Array, Array] | None

    @staticmethod
    def of(source: Source, box: Box, rows: int, spherical: bool, listed: int) -> "SiteSummary":
        """With up to so many sites `listed`."""
        sample = source.reduce(_lowest_sites, box, listed)
        planar = _planar(source, box, sample.sites, spherical)
        return SiteSummary(box, rows, sample.sites, sample.sums[:, 0], sample.count(rows), planar)

    @property
    def complete(self) -> bool:
        """Whether every site is listed."""
        return len(self.sites) == self.distinct

    @property
    def plane(self) -> tuple[Chart, Array, Array]:
        assert self.planar is not None
        return self.planar

    @cached_property
    def evenness(self) -> float:
        """The share of their bounding rectangle that the rows fill, in the sense of entropy."""
        if self.planar is None:
            return 0.0
        chart, lower, upper = self.planar
        bins = int(np.clip(np.sqrt(len(self.sites) / 10), 2, 50))
        # A grid has at least five nodes across, so a thin strip counts as a wider one that is mostly empty.
        places = (chart.flatten(self.sites) - lower) / np.maximum(upper - lower, np.max(upper - lower) / 15)
        cell = np.clip(places * (bins - 1e-3) + 3e-4, 0, bins - 1).astype(int) @ [bins, 1]
        share = np.bincount(cell, self.counts) / self.counts.sum()
        return float(np.exp(-np.sum(share[share > 0] * np.log(share[share > 0]))) / bins**2)

    @property
    def area(self) -> float:
        """That which the rows fill, in the sites' units."""
        chart, lower, upper = self.plane
        sides = np.maximum(upper - lower, np.max(upper - lower) / 15)
        return float(self.evenness * np.prod(sides * (2 * chart.radius or 1)))

    @cached_property
    def spacing(self) -> float:
        """The lower quartile of the distance from a site to its nearest neighbour."""
        nearest = KDTree(self.sites).query(self.sites[:SPACING_SAMPLE], k=2)[0][:, 1]
        return float(np.quantile(nearest, 0.25) * np.sqrt(len(self.sites) / self.distinct))

    @cached_property
    def breadth(self) -> float:
        """The diameter of a square as spread out as the sites: unlike their box, the same when they turn."""
        return float(np.sqrt(12 * self.sites.var(axis=0).sum()))

    @cached_property
    def quartile(self) -> float:
        """The lower quartile of the distances between sites: Park and Haran's first guess of the range."""
        return float(np.quantile(pdist(self.sites[:DISTANCE_SAMPLE]), 0.25))


def site_order(rows: Rows, box: Box) -> Array:
    """An order of the rows that keeps each site's together and does not depend on the order they came in."""
    return np.lexsort(
        (
            *rows.inputs.T,
            rows.weights,
            *rows.design.T[:3],
            rows.offset,
            *traits_of(rows.trials).T,
            rows.tries,
            rows.response,
            box.keys(rows.sites),
        )
    )


def _lowest_sites(rows: Rows, box: Box, listed: int) -> Lowest:
    return Lowest.of(box.keys(rows.sites), rows.sites, np.ones((len(rows), 1)), listed)


def _planar(source: Source, box: Box, sites: Array, spherical: bool) -> tuple[Chart, Array, Array] | None:
    if not spherical:
        return (Chart.over(sites, False), box.lower, box.upper) if sites.shape[1] == 2 else None
    chart = Chart.over(sites, True)
    if np.min(sites @ chart.axes[2]) < 0.5 * chart.radius:  # further than 60° from the centre
        return None
    upper = source.reduce(_reach, chart, combine=lambda first, second: np.maximum(first, second))
    return chart, -upper[0], upper[1]


def _reach(rows: Rows, chart: Chart) -> Array:
    plane = chart.flatten(rows.sites)
    return np.array([np.max(sign * plane, axis=0, initial=-np.inf) for sign in (-1, 1)])
