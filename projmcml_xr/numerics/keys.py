"""Hashes of places, and what they give: randomness and samples that no order or chunking of rows changes."""

from dataclasses import dataclass

import numpy as np

from .rows import Array


def scramble(keys: Array) -> Array:
    """Well-mixed 64-bit hashes of unsigned integers (the SplitMix64 finaliser)."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def cell_keys(places: Array) -> Array:
    """A hash of the unit cell that holds each of (n, k) places."""
    keys = np.zeros(len(places), np.uint64)
    for column in np.floor(np.clip(places, -(2.0**62), 2.0**62)).astype(np.int64).T:
        keys = scramble(keys ^ column.astype(np.uint64))
    return keys


def exact_keys(values: Array, earlier: Array | None = None) -> Array:
    """A hash of every bit in each row of (n, k) floats, and of its `earlier` key if it has one."""
    keys = np.zeros(len(values), np.uint64) if earlier is None else earlier
    for column in values.T:
        keys = scramble(keys ^ np.ascontiguousarray(column).view(np.uint64))
    return keys


def site_keys(sites: Array, extent: Array) -> Array:
    """A hash of each site, inside the (2, k) bounds or not. Sites within 1e-9 of their size share one."""
    diameter = float(np.linalg.norm(extent[1] - extent[0])) or 1.0
    # The odd offset keeps the points of a regular grid away from the edges of the cells.
    return cell_keys((sites - extent[0]) * (2**30 / diameter) + 0.3719)


def occupied(cell: Array) -> tuple[Array, Array]:
    """The distinct values of an array of small counting numbers, and each one's place among them."""
    present = np.zeros(cell.max(initial=0) + 1, bool)
    present[cell] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[cell]


def distinct(sites: Array) -> tuple[Array, Array]:
    """One row for each distinct site, and each row's place among those."""
    if not len(sites):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    order = np.lexsort(sites.T)
    fresh, each = np.append(True, np.diff(sites[order], axis=0).any(axis=1)), np.empty(len(sites), np.intp)
    each[order] = np.cumsum(fresh) - 1
    return order[fresh], each


def draw_salt(rng: np.random.Generator) -> int:
    """What makes one use of some keys independent of another."""
    return int(rng.integers(2**63))


def salted(keys: Array, salt: int) -> Array:
    """Hashes of the keys, independent of those under any other salt."""
    return scramble(scramble(keys.astype(np.uint64)) ^ np.uint64(salt))


def uniforms(keys: Array, salt: int) -> Array:
    """One uniform for each key, strictly between 0 and 1."""
    return ((salted(keys, salt) >> np.uint64(12)) + 0.5) / 2.0**52


def antithetic(size: int, draws: int, rng: np.random.Generator) -> Array:
    """(size, draws) standard normals, in pairs of opposite sign."""
    half = rng.standard_normal((size, draws // 2))
    return np.hstack([half, -half])


@dataclass(frozen=True)
class Lowest:
    """Up to `limit` of the lowest distinct keys, each with a site and the sums of its rows' values.

    Adding those of two blocks gives that of both.
    """

    keys: Array
    sites: Array
    sums: Array
    limit: int

    @staticmethod
    def of(keys: Array, sites: Array, values: Array, limit: int) -> "Lowest":
        """From rows: keys (n,), sites (n, k) and values (n, v)."""
        if len(keys) > 2 * limit:  # a plain sort is far quicker than the one that finds the indices
            # Keys are uniform, so unless many repeat, the lowest lie below this.
            ordered = np.sort(keys[keys < np.uint64(1.5 * limit / len(keys) * 2.0**64)])
            ordered = ordered if np.count_nonzero(np.diff(ordered)) >= limit else np.sort(keys)
            kept = keys <= ordered[np.flatnonzero(np.diff(ordered, prepend=~ordered[:1]))[:limit][-1]]
            keys, sites, values = keys[kept], sites[kept], values[kept]
        unique, first, index = np.unique(keys, return_index=True, return_inverse=True)
        sums = np.zeros((len(unique), values.shape[1]))
        np.add.at(sums, index, values)
        return Lowest(unique[:limit].copy(), sites[first[:limit]], sums[:limit].copy(), limit)

    def count(self, most: int) -> int:
        """How many distinct keys there are, up to `most`. Beyond the limit, their spacing tells."""
        if len(self.keys) < self.limit:
            return len(self.keys)
        return max(min(most, round(self.limit * 2.0**64 / float(self.keys[-1]))), self.limit)

    def __add__(self, other: "Lowest") -> "Lowest":
        pairs = ((self.keys, other.keys), (self.sites, other.sites), (self.sums, other.sums))
        keys, sites, sums = map(np.concatenate, pairs)
        return Lowest.of(keys, sites, sums, self.limit)
