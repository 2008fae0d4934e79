"""Which polygons are neighbours, although the two sides of a border seldom have the same coordinates.

Rounding, separate digitising and simplifying leave slivers between the sides. So does reprojection, where
only one side has a vertex. libpysal's rules need equal coordinates, or else take a corner for a border, and
no one tolerance suits both a clean file's short borders and a rough file's slivers. So it is measured:

1. Polygons that have a segment in common are neighbours. The other segments are *loose*.
2. Points are spaced along the loose segments, and each finds the nearest other outline within reach.
   Polygons that face each other over many points are neighbours. The distances give a polygon's *misfit*,
   which is zero in a clean file.
3. Any other polygons that come within their misfit meet either at a corner or along a short border. Near a
   corner of any angle, the length of one outline that lies close to the other grows in proportion to what
   is called close. Along a border it hardly grows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..extras import geo

# These are shares of the narrower polygon's width.
ROUNDING = 1e-7  # a distance that is as good as none
SLIVER = 0.01  # a wider gap is real, such as a strait
SPACING = 3 * SLIVER  # so that of the points past a right-angled corner, only one is within reach
DEEPEST = 0.05  # a deeper overlap is no error in drawing a corner
BOWED = 0.25  # the widest gap that is put down to a long edge's curving

# So many points in reach make a border, or else a wedge of under 3°, which is a sliver too.
LONG_BORDER = 8
# These bound the work on a ragged coast, and the memory.
MOST_POINTS, POINTS_AT_ONCE = 2000, 2**16
# With the tolerance tripled, the close length at a corner at least doubles. A border's grows by less.
CORNER_GROWTH = 1.75


def neighbours(polygons: np.ndarray, contiguity: str, earth_radius: float = np.inf) -> np.ndarray:
    """The (pairs, 2) positions of neighbours among valid polygons, perhaps with repeats.

    `earth_radius` is in the units of the coordinates, and infinite if those are unknown.
    """
    shapely = geo("shapely")
    widths = _widths(polygons)
    shared, loose = Segments.of(polygons).matched()
    facing, misfits = _facing(loose, widths, earth_radius)
    borders = np.vstack([shared, facing])
    tolerances = np.maximum(2 * misfits, ROUNDING * widths)
    outlines = loose.outlines(len(polygons))
    tree = shapely.STRtree(polygons)
    near = [tree.query(polygons, "intersects"), tree.query(outlines, "dwithin", 2 * tolerances)]
    contacts = _others(np.hstack(near).T, borders, widths)
    narrow, wide = contacts.T
    tolerance = np.minimum(np.maximum(tolerances[narrow], tolerances[wide]), DEEPEST * widths[narrow])
    if contiguity == "queen":
        found = shapely.dwithin(polygons[narrow], polygons[wide], 2 * tolerance)
    else:
        overlap = _widths(shapely.intersection(polygons[narrow], polygons[wide]))
        overlap = np.minimum(overlap, DEEPEST * widths[narrow])
        found = _run_along(outlines[narrow], polygons[wide], np.maximum(tolerance, overlap))
    return np.vstack([borders, contacts[found]])


@dataclass(frozen=True)
class Segments:
    """Straight pieces of outlines, in order along each: (n, 2, 2) `ends`, and the (n,) polygon of each."""

    ends: np.ndarray
    owners: np.ndarray

    @classmethod
    def of(cls, polygons: np.ndarray) -> Self:
        """Every segment that has a length."""
        shapely = geo("shapely")
        rings, owners = shapely.get_parts(shapely.boundary(polygons), return_index=True)
        vertices, ring = shapely.get_coordinates(rings, return_index=True)
        first = np.flatnonzero((ring[:-1] == ring[1:]) & (vertices[:-1] != vertices[1:]).any(axis=1))
        return cls(np.stack([vertices[first], vertices[first + 1]], axis=1), owners[ring[first]])

    @property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1)

    def matched(self) -> tuple[np.ndarray, "Segments"]:
        """The pairs of polygons that have a segment in common, and the segments that are left."""
        either_way = np.sort(self.ends[..., 0] + 1j * self.ends[..., 1], axis=1)
        table = pd.DataFrame(either_way.view(float))
        keys = list(table.columns)
        common = table.duplicated(keep=False).to_numpy()
        twins = table.assign(owner=self.owners)[common]
        pairs = twins.merge(twins, on=keys)[["owner_x", "owner_y"]].drop_duplicates()
        return pairs.to_numpy(), Segments(self.ends[~common], self.owners[~common])

    def outlines(self, count: int) -> np.ndarray:
        """The lines of each of `count` polygons; None where it has no segment."""
        shapely, lines = geo("shapely"), np.full(count, None)
        shapely.multilinestrings(shapely.linestrings(self.ends), indices=self.owners, out=lines)
        return shapely.line_merge(lines)

    def points(self, spacings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points in order along the segments, at each polygon's spacing, and the polygon of each."""
        lengths = self.lengths
        spacings = np.maximum(
            spacings[self.owners], np.bincount(self.owners, lengths)[self.owners] / MOST_POINTS
        )
        steps = lengths / spacings
        passed = np.cumsum(steps)
        marks = np.arange(0.5, passed.max(initial=0))
        segment = np.searchsorted(passed, marks)
        back = ((passed[segment] - marks) / steps[segment])[:, None]
        return back * self.ends[segment, 0] + (1 - back) * self.ends[segment, 1], self.owners[segment]


def _facing(loose: Segments, widths: np.ndarray, earth_radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of polygons that face each other along a long border, and each polygon's misfit."""
    places, owners = loose.points(SPACING * widths)
    opposite, distances = _nearest(places, owners, loose, widths, earth_radius)
    # One point alone may be in reach only because it lies just past the end of a border.
    run = np.flatnonzero((opposite[:-1] >= 0) & (opposite[:-1] == opposite[1:]) & (owners[:-1] == owners[1:]))
    misfits = np.zeros(len(widths))
    np.maximum.at(misfits, owners[run], np.minimum(distances[run], distances[run + 1]))
    pairs, counts = np.unique(np.column_stack([owners[run], opposite[run]]), axis=0, return_counts=True)
    return pairs[counts >= LONG_BORDER], misfits


def _nearest(
    places: np.ndarray, owners: np.ndarray, loose: Segments, widths: np.ndarray, earth_radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the other polygon with the nearest loose segment in reach, or −1, and how far."""
    shapely = geo("shapely")
    # An edge that was straight along a parallel bows by length² tan(latitude) / 8R. This holds up to 63°.
    bows = loose.lengths**2 / (4 * earth_radius)
    margins = np.clip(bows, SLIVER * widths[loose.owners], BOWED * widths[loose.owners])[:, None]
    tree = shapely.STRtree(
        shapely.box(*(loose.ends.min(axis=1) - margins).T, *(loose.ends.max(axis=1) + margins).T)
    )
    lines = shapely.linestrings(loose.ends)
    opposite, distances = np.full(len(places), -1), np.zeros(len(places))
    for start in range(0, len(places), POINTS_AT_ONCE):
        points = shapely.points(places[start : start + POINTS_AT_ONCE])
        point, segment = tree.query(points)
        foreign = owners[start + point] != loose.owners[segment]
        point, segment = point[foreign], segment[foreign]
        gaps = shapely.distance(points[point], lines[segment])
        width = np.minimum(widths[owners[start + point]], widths[loose.owners[segment]])
        within = gaps <= np.clip(bows[segment], SLIVER * width, BOWED * width)
        best = pd.Series(gaps)[within].groupby(point[within]).idxmin().to_numpy(int)
        opposite[start + point[best]] = loose.owners[segment[best]]
        distances[start + point[best]] = gaps[best]
    return opposite, distances


def _others(pairs: np.ndarray, known: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The distinct pairs that are not `known`, each with its narrower polygon first."""
    count = len(widths)
    codes = np.setdiff1d(np.sort(pairs) @ [count, 1], np.sort(known) @ [count, 1])
    pairs = np.column_stack(np.divmod(codes, count))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.take_along_axis(pairs, np.argsort(widths[pairs], axis=1), axis=1)


def _widths(shapes: np.ndarray) -> np.ndarray:
    """4 × area / perimeter, which is the side of a square, and twice the breadth of a long strip."""
    shapely = geo("shapely")
    return 4 * shapely.area(shapes) / np.maximum(shapely.length(shapes), np.finfo(float).tiny)


def _run_along(outlines: np.ndarray, polygons: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Whether each outline follows its polygon for a stretch, and does not just meet it at a corner."""
    shapely = geo("shapely")
    close, wider = (
        shapely.length(shapely.intersection(outlines, shapely.buffer(polygons, factor * tolerances)))
        for factor in (1, 3)
    )
    return wider < CORNER_GROWTH * close
