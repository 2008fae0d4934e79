"""Simulated fields and data on the unit square, made in tiles that each have random streams of their own.

The Matérn fields owe nothing to the projections that fit them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, interpolate, linalg, ndimage, sparse, special

from ..errors import DataError
from .algebra import cholesky
from .families import Family
from .kernels import MaternKernel
from .projection.moran import graph_laplacian, moran_basis
from .rows import Array
from .running import SYNTHETIC_STREAM, generator

# A cubic spline carries a Gaussian kernel whose length is at least this many cells of its grid.
RESOLVED = 1.5
# Kernels up to this length die out, to 1e-8, across the margin of a torus.
SHORT, MARGIN = 0.05, 0.32
# Cells beyond each side of the square, which take a spline's end effects.
PADDING = 4
# A share of the variance that is not worth putting back.
NEGLIGIBLE = 1e-6


def exact_field(sites: Array, nu: float, phi: float, rng: np.random.Generator) -> Array:
    """A Matérn field of unit variance at (n, 2) sites, by Cholesky factorisation."""
    return cholesky(MaternKernel(nu).between(sites, sites, np.log(phi))) @ rng.standard_normal(len(sites))


def moran_field(
    adjacency: sparse.csr_array, constraints: Array, rank: int, rng: np.random.Generator
) -> Array:
    """Mδ with δ ~ N(0, (M′QM)⁻¹), for M the leading Moran eigenvectors off the constraints."""
    vectors = moran_basis(adjacency, constraints, rank)[1]
    laplacian = graph_laplacian(adjacency)
    precision, axes = np.linalg.eigh(vectors.T @ (laplacian @ vectors))
    proper = precision > 1e-9  # a constant has no prior, and is held at zero
    # The symmetric root does not depend on the eigensolver's signs.
    root = (axes[:, proper] / np.sqrt(precision[proper])) @ axes[:, proper].T
    return vectors @ (root @ rng.standard_normal(len(root)))


@dataclass(frozen=True)
class Mixture:
    """The Matérn correlation as Σ weight·exp(−d²/2·length²).

    It is E[exp(−d²/2Sφ²)] with S ~ Gamma(ν, rate ν), and the trapezoid rule in log S is good to 1e-7.
    """

    lengths: Array
    weights: Array

    @staticmethod
    def of(nu: float, phi: float) -> "Mixture":
        if nu > 1e6:
            return Mixture(np.array([phi]), np.ones(1))
        step = 0.5 / np.sqrt(max(nu, 1))
        low, high = max(special.gammaincinv(nu, 1e-12), 1e-40), special.gammainccinv(nu, 1e-12)
        logs = np.arange(np.log(low), np.log(high) + step, step)
        weights = step * np.exp(nu * logs - np.exp(logs) - special.gammaln(nu))
        return Mixture(phi * np.sqrt(np.exp(logs) / nu), weights)

    def between(self, shortest: float, longest: float) -> "Mixture":
        """The terms with lengths in this range."""
        kept = (self.lengths >= shortest) & (self.lengths < longest)
        return Mixture(self.lengths[kept], self.weights[kept])

    def terms(self, distance: Array) -> Array:
        """Each kernel at each distance, (terms, distances)."""
        return np.exp(-np.minimum((distance / self.lengths[:, None]) ** 2 / 2, 60))

    def unresolved(self, cells: int) -> float:
        """The share of the variance that lies below a grid of this many cells a side."""
        return max(1 - float(self.between(RESOLVED / cells, np.inf).weights.sum()), 0.0)


@dataclass(frozen=True)
class GriddedField:
    """A Matérn field of unit variance: a cubic spline through a draw on a grid, plus independent noise.

    The noise has the variance `unresolved`, of all that is too fine for the grid. The variance is then right
    everywhere, and so is the correlation of sites more than five cells apart; that of closer ones is too
    low by at most `unresolved`.
    """

    knots: Array
    coefficients: Array
    unresolved: float

    @staticmethod
    def draw(mixture: Mixture, cells: int, rng: np.random.Generator) -> "GriddedField":
        axis = np.arange(-PADDING, cells + PADDING + 1) / cells
        values = _short_scales(mixture.between(RESOLVED / cells, SHORT), len(axis), cells, rng)
        # Long kernels would need a vast torus, but each is a product of two that have low rank.
        long = mixture.between(SHORT, np.inf)
        for weight, column in zip(long.weights, long.terms(axis - axis[0]), strict=True):
            factor, order, rank, _ = linalg.lapack.dpstrf(linalg.toeplitz(column).T, tol=1e-10, lower=1)
            root = np.tril(factor[:, :rank])[np.argsort(order)]
            values += root @ rng.normal(0, np.sqrt(weight), (rank, rank)) @ root.T
        along = interpolate.make_interp_spline(axis, values)
        across = interpolate.make_interp_spline(axis, along.c.T)
        return GriddedField(along.t, np.ascontiguousarray(across.c.T), mixture.unresolved(cells))

    def at(self, y: Array, x: Array, rng: np.random.Generator) -> Array:
        """The field at points, both (n,), or on a raster, (ny, 1) and (nx,)."""
        if y.ndim == 1:
            # Inside the padding the knots are even, so each coefficient belongs to one node.
            places = np.array([y, x]) * (len(self.coefficients) - 1 - 2 * PADDING) + PADDING
            values = ndimage.map_coordinates(self.coefficients, places, prefilter=False)
        else:
            knots = self.knots.copy()  # a cluster may deliver them unaligned, which SciPy refuses
            down, across = (interpolate.BSpline.design_matrix(each.ravel(), knots, 3) for each in (y, x))
            if len(y) > len(x):
                values = down @ (across @ self.coefficients.T).T
            else:
                values = (across @ (down @ self.coefficients).T).T
        if self.unresolved < NEGLIGIBLE:
            return values
        return values + rng.normal(0, np.sqrt(self.unresolved), values.shape)


def _short_scales(mixture: Mixture, nodes: int, cells: int, rng: np.random.Generator) -> Array:
    """Circulant embedding. The spectrum is a sum of products of one-dimensional ones, none negative."""
    size = fft.next_fast_len(nodes + int(MARGIN * cells), real=True)
    steps = np.arange(size)
    spectra = np.maximum(fft.fft(mixture.terms(np.minimum(steps, size - steps) / cells)).real, 0)
    amplitude = np.sqrt((spectra.T * mixture.weights) @ spectra[:, : size // 2 + 1])
    return fft.irfft2(amplitude * fft.rfft2(rng.standard_normal((size, size))), (size, size))[:nodes, :nodes]


Tile = tuple[slice, ...]

TILE_SIDE = 512
SITES, COVARIATES, FIELD, RESPONSE = range(4)


@dataclass(frozen=True)
class Layout:
    """Uniform points, if `shape` is (n,), or a raster's cells; and the covariates there."""

    shape: tuple[int, ...]
    covariates: int
    from_coordinates: bool
    seed: int

    @property
    def tile_shape(self) -> tuple[int, ...]:
        if len(self.shape) == 1:
            return (min(self.shape[0], TILE_SIDE**2),)
        width = min(self.shape[1], TILE_SIDE**2 // min(self.shape[0], TILE_SIDE))
        return min(self.shape[0], TILE_SIDE**2 // width), width

    @property
    def whole(self) -> Tile:
        return tuple(slice(0, size) for size in self.shape)

    def stream(self, purpose: int, tile: Tile = ()) -> np.random.Generator:
        return generator(self.seed, SYNTHETIC_STREAM, purpose, *(cut.start for cut in tile))

    def sites(self, tile: Tile) -> tuple[Array, Array]:
        """y and x, which broadcast to the tile's shape."""
        if len(tile) == 1:
            y, x = self.stream(SITES, tile).random((2, tile[0].stop - tile[0].start))
            return y, x
        y, x = ((np.arange(c.start, c.stop) + 0.5) / n for c, n in zip(tile, self.shape, strict=True))
        return y[:, None], x

    def design(self, tile: Tile) -> Array:
        """The covariates, (p, *tile)."""
        if self.from_coordinates:
            return np.array(np.broadcast_arrays(*self.sites(tile)[::-1]))
        return self.stream(COVARIATES, tile).random((self.covariates, *(c.stop - c.start for c in tile)))


@dataclass(frozen=True)
class Truth:
    """A model with its field drawn. The field is `scale` times a function of place, or a value by cell."""

    layout: Layout
    field: GriddedField | Array
    scale: float
    family: Family
    intercept: float
    beta: Array
    nugget: float
    trials: int

    @property
    def names(self) -> tuple[str, ...]:
        """Of the layers of `tile`."""
        covariates = (f"x{index + 1}" for index in range(len(self.beta)))
        return ("z", *covariates, "field", "link", *(("y", "x") if len(self.layout.shape) == 1 else ()))

    def tile(self, tile: Tile) -> list[Array]:
        """Every variable on one tile."""
        sites, design = self.layout.sites(tile), self.layout.design(tile)
        rng = self.layout.stream(RESPONSE, tile)
        unit = self.field.at(*sites, rng) if isinstance(self.field, GriddedField) else self.field[tile]
        field = np.multiply(self.scale, unit, order="C")
        link = field + self.intercept
        for coefficient, column in zip(self.beta, design, strict=True):
            link += coefficient * column
        if self.nugget:
            link += rng.normal(0, np.sqrt(self.nugget), link.shape)
        if self.family.link_name == "log" and link.max() > 35:
            raise DataError(
                f"The linear predictor reaches {link.max():.0f}, which is too large for a log link. "
                "Lower the intercept, beta or the field's variance."
            )
        response = self.family.sample(rng, np.array(self.trials), link)
        return [response, *design, field, link, *(sites if len(tile) == 1 else ())]
