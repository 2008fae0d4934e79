"""Cubic B-splines on a grid over the sites, on the plane or in a region of the globe."""

from dataclasses import dataclass

import numpy as np

from ..likelihood.splines import spline_entries, spline_weights
from ..rows import Array, Stored
from .base import SparseColumns


@dataclass(frozen=True)
class Chart:
    """Plane coordinates for sites.

    Sites on a sphere are projected stereographically about `axes[2]`, so neither the date line nor a pole is
    special. The chart only places the grid: correlations always use the sites' own distances.
    """

    axes: Array
    radius: float

    @staticmethod
    def over(sites: Array, spherical: bool) -> "Chart":
        """The chart centred on these sites."""
        if not spherical:
            return Chart(np.eye(2), 0.0)
        centre = sites.mean(axis=0)
        centre /= max(np.linalg.norm(centre), 1e-300)
        east = (
            np.cross([0.0, 0.0, 1.0], centre) if abs(centre[2]) < 0.99 else np.cross([0.0, 1.0, 0.0], centre)
        )
        east /= max(np.linalg.norm(east), 1e-300)
        return Chart(np.array([east, np.cross(centre, east), centre]), float(np.linalg.norm(sites[0])))

    def flatten(self, sites: Array) -> Array:
        """Plane coordinates, (n, 2)."""
        if not self.radius:
            return sites
        turned = sites @ self.axes.T
        return turned[:, :2] / np.maximum(self.radius + turned[:, 2:], 1e-9 * self.radius)

    def unflatten(self, plane: Array) -> Array:
        """The inverse of `flatten`."""
        if not self.radius:
            return plane
        square = np.sum(plane**2, axis=1, keepdims=True)
        return self.radius * np.hstack([2 * plane, 1 - square]) / (1 + square) @ self.axes


@dataclass(frozen=True)
class Grid:
    """`cells` equal cells along each axis of a chart, from `lower` to `upper`."""

    chart: Chart
    lower: Array
    upper: Array
    cells: Array

    @staticmethod
    def over(chart: Chart, lower: Array, upper: Array, nodes: float) -> "Grid":
        """A grid of about this many nodes, with nearly square cells."""
        width = np.maximum(upper - lower, 1e-4 * np.max(upper - lower))
        across = np.clip(np.sqrt(nodes * width / width[::-1]), 5, max(nodes / 5, 5))
        middle, half = (lower + upper) / 2, width * 0.505
        return Grid(chart, middle - half, middle + half, np.round(across - 3).astype(int))

    @property
    def spacing(self) -> float:
        """The longer side of a cell, in the sites' units."""
        return float(np.max((self.upper - self.lower) / self.cells)) * (2 * self.chart.radius or 1)

    def places(self, sites: Array) -> Array:
        """Positions in units of cells."""
        return (np.asfortranarray(self.chart.flatten(sites)) - self.lower) * (
            self.cells / (self.upper - self.lower)
        )

    def covers(self, sites: Array) -> Array:
        """Which sites lie on the grid."""
        places = self.places(sites)
        return np.all((places >= 0) & (places <= self.cells), axis=1)

    @property
    def nodes(self) -> Array:
        """The sites at which a spline interpolates."""
        places = np.stack(np.meshgrid(*map(_collocation, self.cells), indexing="ij"), axis=-1).reshape(-1, 2)
        return self.chart.unflatten(self.lower + places * (self.upper - self.lower) / self.cells)

    def prefilter(self, values: Array, transpose: bool = False) -> Array:
        """B-spline coefficients from values (nodes, K) at the nodes, or the adjoint of that map."""
        first, second = (
            _interpolation(count).T if transpose else _interpolation(count) for count in self.cells
        )
        along = (first @ values.reshape(len(first), -1)).reshape(len(first), len(second), -1)
        return (second @ along).reshape(values.shape)

    def columns(self, sites: Array) -> SparseColumns:
        """The sixteen spline weights of each row."""
        cell, fractions = self.locate(sites)
        return SparseColumns(cell, self.touched(np.arange(self.cells.prod())), fractions, self.entries)

    def locate(self, sites: Array) -> tuple[Array, Array]:
        """The number of each site's cell, and its fractions of the way across that."""
        places = self.places(sites)
        corner = np.clip(places, 0, self.cells - 1).astype(np.intp)
        return corner[:, 0] * self.cells[1] + corner[:, 1], places - corner

    def touched(self, cells: Array) -> Array:
        """The numbers of the sixteen splines over each of these cells."""
        first = cells + 3 * (cells // self.cells[1])
        return first[:, None] + np.add.outer(np.arange(4) * (self.cells[1] + 3), np.arange(4)).ravel()

    entries = staticmethod(spline_entries)

    def stored(self) -> Stored:
        box = {"lower": self.lower, "upper": self.upper, "cells": self.cells}
        return box | {"axes": self.chart.axes, "radius": self.chart.radius}

    @staticmethod
    def from_stored(stored: Stored) -> "Grid":
        return Grid(
            Chart(stored["axes"], stored["radius"]), stored["lower"], stored["upper"], stored["cells"]
        )


def _collocation(cells: int) -> Array:
    """The knots and the middles of the end cells: interpolation there is of fourth order up to the edge."""
    return np.sort(np.concatenate([np.arange(cells + 1), [0.5, cells - 0.5]]))


def _interpolation(cells: int) -> Array:
    places = _collocation(cells)
    corner = np.minimum(places.astype(int), cells - 1)
    matrix = np.zeros((cells + 3, cells + 3))
    np.put_along_axis(matrix, corner[:, None] + np.arange(4), spline_weights(places - corner).T, axis=1)
    return np.linalg.inv(matrix)
