"""Joint draws of the predicted mean at new sites, summed over regions.

The link is its mean, plus a draw of (β, δ), plus what the rank leaves out. That remainder has covariance
σ²(ρ(s, t) − M(s)·M(t)): faint and quickly varying among the data, but the whole field far from it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from ..frames.bases import KernelBasis
from ..frames.frame import cholesky
from ..keys import cell_keys, draw_salt, salted, site_keys
from ..rows import Array, Rows
from .realisations import Functions
from .surface import Moments, Surface

LANDMARKS = 300
# Shares of the field's variance. A remainder that is nowhere above the first counts as independent between
# sites; landmarks are added until what they miss is below the second; the third is as good as unspanned.
FAINT, SPANNED, WIDE = 0.01, 0.002, 0.1
# Series of independent normals, among which sites pick by their hashes: far cheaper than one for each.
SERIES = 2048
# Rows times draws worked on at once.
RUN_VALUES = 2**19


@dataclass(frozen=True)
class Omitted:
    """The Nyström factor G of the remainder's covariance on some landmarks, with normals to drive it."""

    own: KernelBasis
    kept: Functions
    normals: Array

    @staticmethod
    def among(surface: Surface, sites: Array, draws: int, rng: np.random.Generator) -> "Omitted | None":
        """Landmarks are chosen by pivoted Cholesky, so they go where most is left out. None if little is."""
        basis = surface.bases[1]
        if not isinstance(basis, KernelBasis) or not len(sites):
            return None
        functions = _values(basis, sites)
        if np.min(np.sum(functions**2, axis=1)) > 1 - FAINT:
            return None
        # The frame's covariance is interpolated in the range, so M's components have unit variance only to
        # 1e-3. Left in the remainder, that smooth error would swamp the total of a well-observed region.
        unit = np.linalg.inv(cholesky(basis.values.T @ _values(basis, basis.nodes))).T
        functions = functions @ unit
        left, factor = 1 - np.sum(functions**2, axis=1), np.zeros((LANDMARKS, len(sites)))
        chosen: list[int] = []
        while len(chosen) < LANDMARKS and left.max() > SPANNED:
            count, pivot = len(chosen), int(left.argmax())
            column = basis.kernel.between(sites, sites[[pivot]], basis.log_range)[:, 0]
            column -= functions @ functions[pivot] + factor[:count, pivot] @ factor[:count]
            factor[count] = column / np.sqrt(left[pivot])
            left -= factor[count] ** 2
            chosen.append(pivot)
        if not chosen:
            return None
        whiten = linalg.solve_triangular(factor[: len(chosen), chosen], np.eye(len(chosen)))
        whiten *= np.sqrt(surface.variance)
        along = np.vstack(
            [np.zeros((len(surface.whitening), len(chosen))), unit @ functions[chosen].T @ whiten]
        )
        own = KernelBasis(whiten, sites[chosen], basis.kernel, basis.log_range)
        return Omitted(own, Functions.of(surface, along), _antithetic(len(chosen), draws, rng))

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        """Draws (n, K) of the part that the landmarks carry, and its variance."""
        factor = _values(self.own, rows.sites) - self.kept(rows)
        return factor @ self.normals, np.sum(factor**2, axis=1)


@dataclass(frozen=True)
class JointDraws:
    """K draws of the link that agree wherever, and in whatever blocks, they are evaluated."""

    spread: Functions
    omitted: Omitted | None
    series: Array
    extent: Array
    salt: int

    @staticmethod
    def of(
        surface: Surface, extent: Array, sites: Array, draws: int, rng: np.random.Generator
    ) -> "JointDraws":
        """`sites` is a sample of those to be predicted, and `draws` is even."""
        columns = surface.spread @ _antithetic(surface.spread.shape[1], draws, rng)
        spread, salt = Functions.of(surface, surface.coefficients(columns, fixed=True)), draw_salt(rng)
        # Every draw holds the same normal quantiles, so sharing them adds no error common to a region.
        quantiles = special.ndtri((np.arange(SERIES) + 0.5) / SERIES).astype(np.float32)
        series = rng.permuted(np.tile(quantiles, (draws, 1)), axis=1).T.copy()
        return JointDraws(spread, Omitted.among(surface, sites, draws, rng), series, extent, salt)

    def links(self, rows: Rows, moments: Moments) -> Array:
        """(n, K), with the mean and the variance that `moments` gives each row."""
        surface, left = self.spread.surface, moments.omitted.copy()
        eta = self.spread(rows) + moments.link[:, None]
        if self.omitted is not None:
            draws, carried = self.omitted(rows)
            eta += draws
            left -= carried
            # An unobserved expanse may be too wide for the landmarks. As what they miss nears the whole
            # field, it is shared within squares of area ∫ρ = 2πφ², which gives large totals their variance.
            if np.any(wide := left > WIDE * surface.variance):
                shared = left[wide] ** 2 / surface.variance
                side = np.sqrt(2 * np.pi) * np.exp(self.omitted.own.log_range)
                eta[wide] += self._noise(cell_keys(rows.sites[wide] / side), shared)
                left[wide] -= shared
        if np.any(independent := np.maximum(left, 0) + surface.nugget):
            eta += self._noise(site_keys(rows.sites, self.extent), independent)
        return eta

    def _noise(self, keys: Array, variance: Array) -> Array:
        picked = (salted(keys, self.salt) % np.uint64(SERIES)).astype(np.intp)
        return np.sqrt(variance)[:, None] * self.series[picked]

    def sums(self, rows: Rows, weights: Array, region: Array, regions: int) -> Array:
        """By region, (regions, 1 + K): the weighted sum of the predicted means, and then its draws."""
        surface, draws = self.spread.surface, self.series.shape[1]
        moments, sums = surface.moments(rows), np.zeros((regions, 1 + draws))
        means = surface.family.average(moments.link, moments.unabsorbed_sd)
        sums[:, 0] = np.bincount(region, weights * means, regions)
        # The draws carry all that the rank omits, so they are scaled to the mean that `predict` gives.
        whole = surface.family.average(moments.link, np.sqrt(moments.link_variance))
        shrink = np.divide(means, whole, out=np.ones(len(rows)), where=whole != 0)
        size = RUN_VALUES // draws
        for run in (slice(start, start + size) for start in range(0, len(rows), size)):
            eta = self.links(rows[run], Moments(*(column[run] for column in vars(moments).values())))
            present, index = np.unique(region[run], return_inverse=True)
            gather = sparse.csr_array((weights[run] * shrink[run], (index, np.arange(len(index)))))
            sums[present, 1:] += gather @ surface.family.mean(eta)
        return sums


def _values(basis: KernelBasis, sites: Array) -> Array:
    runs = np.array_split(sites, 1 + len(sites) // 1024)
    return np.vstack([basis.kernel.between(run, basis.nodes, basis.log_range) @ basis.values for run in runs])


def _antithetic(size: int, draws: int, rng: np.random.Generator) -> Array:
    half = rng.standard_normal((size, draws // 2))
    return np.hstack([half, -half])
