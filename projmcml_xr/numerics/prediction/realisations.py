"""Draws from a fitted surface: of the linear predictor at any rows, one by one and jointly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..estimation.model import site_keys_of
from ..extensions.base import Functions, OmittedDraws, Outline
from ..families import Family
from ..keys import antithetic, draw_salt, salted, site_keys, uniforms
from ..rows import Array, Rows
from .predictive import Effects
from .separation import stretched_mean
from .surface import RULES, Moments, Surface


@dataclass(frozen=True)
class Realisations:
    """K draws of the linear predictor, with the terms' independent effects.

    Attributes
    ----------
    salts : list of int
        For each draw, what gives a key its effect if that is not listed.
    keys, effects : (s,) and (s, K)
        The sorted keys of the integrated effects that were drawn given their data, and those effects.
    """

    surface: Surface
    smooth: Functions
    salts: list[int]
    keys: Array
    effects: Array

    @staticmethod
    def of(
        surface: Surface, deltas: Array, streams: Sequence[np.random.Generator], data: Rows | None
    ) -> "Realisations":
        """At the estimate of β and these (m, K) values of δ. Any `data` informs integrated effects."""
        smooth = surface.functions(
            np.vstack([np.repeat(surface.psi.beta[:, None], len(streams), axis=1), deltas])
        )
        salts = [draw_salt(rng) for rng in streams]
        free = Realisations(surface, smooth, salts, np.empty(0, np.uint64), np.empty((0, len(streams))))
        if data is None:
            return free
        site_keys_at = site_keys_of(surface.terms)
        assert site_keys_at is not None
        keys, group = np.unique(site_keys_at(data), return_inverse=True)
        variance = np.full(len(keys), surface.integrated_variance)
        effects = [
            Effects(surface.family, data, eta + data.offset, group, variance).draw(rng)
            for eta, rng in zip(smooth(data).T, streams, strict=True)
        ]
        return replace(free, keys=keys, effects=np.column_stack(effects))

    def __call__(self, rows: Rows) -> Array:
        """The draws at these rows, (n, K)."""
        eta = self.smooth(rows) + rows.offset[:, None]
        for index, keys, deviation in self.surface.independent(rows):
            integrated = self.surface.terms[index].integrated
            stream = 0 if integrated else 1 + index
            normals = special.ndtri(np.column_stack([uniforms(keys, salt + stream) for salt in self.salts]))
            effects = deviation[:, None] * normals
            if integrated:
                listed = np.isin(keys, self.keys)
                effects[listed] = self.effects[np.searchsorted(self.keys, keys[listed])]
            eta += effects
        return eta


# Joint draws of the link at new rows.
#
# The link is its mean, plus a draw of (β, δ), plus a draw of whatever each term adds beyond its columns.

# Series of independent normals, among which keys pick by their hashes: far cheaper than one for each.
SERIES = 2048
# Beyond this many coefficients times draws, the draws are made from the spread row by row, as its `mixing`.
HELD_VALUES = 5e7
# A probability averaged over a nugget needs a quadrature, so it is tabulated at these links, to 1 in 20,000.
TABULATED = np.linspace(-40, 40, 4001)


@dataclass(frozen=True)
class JointDraws:
    """K draws of the link that agree wherever, and in whatever blocks, they are evaluated.

    They are for the cells of a total. A nugget differs at every point of a cell, however small that is, so it
    is averaged over and not drawn.
    """

    surface: Surface
    spread: Functions
    mixing: Array | None
    omitted: list[OmittedDraws | None]
    series: Array
    extent: Array
    salt: int

    @staticmethod
    def of(
        surface: Surface, extent: Array, outline: Outline, draws: int, rng: np.random.Generator
    ) -> "JointDraws":
        """`draws` is even."""
        normals = antithetic(surface.spread.shape[1], draws, rng).astype(surface.spread.dtype)
        mixing = normals if len(surface.spread) * draws > HELD_VALUES else None
        spread = surface.functions(surface.spread @ normals if mixing is None else surface.spread)
        salt = draw_salt(rng)
        # Every draw holds the same normal quantiles, so sharing them adds no error common to a region.
        quantiles = special.ndtri((np.arange(SERIES) + 0.5) / SERIES).astype(np.float32)
        series = rng.permuted(np.tile(quantiles, (draws, 1)), axis=1).T.copy()
        omitted = [each.omitted_draws(outline, draws, rng) for each in surface.extensions.terms]
        return JointDraws(surface, spread, mixing, omitted, series, extent, salt)

    @property
    def averaged_variance(self) -> float:
        """The variance that is averaged over."""
        return self.surface.integrated_variance if self.surface.rules == RULES else 0.0

    def links(self, rows: Rows, moments: Moments) -> Array:
        """(n, K), with the mean and the variance that `moments` gives each row, less any nugget."""
        eta = (self.spread(rows) if self.mixing is None else self.spread(rows) @ self.mixing) + moments.link[
            :, None
        ]
        # All that is independent between sites is drawn at once.
        left = np.full(len(rows), float(self.surface.integrated_variance - self.averaged_variance))
        for omitted, variance in zip(self.omitted, moments.omitted.T, strict=True):
            if omitted is not None:
                draws, keys, shared, variance = omitted(rows, variance)
                eta += draws
                self._add_noise(eta, keys, np.sqrt(shared), 0)
            left += np.maximum(variance, 0)
        if left.any():
            self._add_noise(eta, site_keys(rows.sites, self.extent), np.sqrt(left), 0)
        for index, keys, deviation in self.surface.independent(rows):
            if not self.surface.terms[index].integrated:
                self._add_noise(eta, keys, deviation, 1 + index)
        return eta

    def means(self, rows: Rows, moments: Moments) -> Array:
        """(n, K). The links carry all that the rank omits, so these are scaled to `predict`'s mean."""
        family, links = self.surface.family, self.links(rows, moments)
        means = _averaged(family, links, self.averaged_variance)
        if self.surface.separation is not None and len(some := np.flatnonzero(moments.room)):
            # One quantile serves every separated level, so a total over several errs on the wide side.
            count = links.shape[1]
            normals = special.ndtri((np.random.default_rng(self.salt).permutation(count) + 0.5) / count)
            with np.errstate(divide="ignore"):
                eta, rate = family.link(means[some]), self.surface.separation.rate
            means[some] = stretched_mean(family, eta, moments.room[some, None], rate, normals)
        if moments.absorbed.any():
            mean = family.average(moments.link, moments.averaged_sd)
            whole = family.average(moments.link, np.sqrt(moments.averaged_sd**2 + moments.absorbed))
            means *= np.divide(mean, whole, out=np.ones(len(rows)), where=whole != 0)[:, None]
        return means

    def _add_noise(self, eta: Array, keys: Array, deviation: Array, stream: int) -> None:
        some = slice(None) if deviation.all() else np.flatnonzero(deviation)
        picked = (salted(keys[some], self.salt + stream) % np.uint64(SERIES)).astype(np.intp)
        eta[some] += deviation[some, None] * self.series[picked]


def _averaged(family: Family, links: Array, variance: float) -> Array:
    """The means, averaged over a further normal effect."""
    if not variance:
        return family.inverse_link(links)
    if family.support in ("successes", "proportions"):
        return np.interp(links, TABULATED, family.average(TABULATED, np.sqrt(variance)))
    return family.average(links, np.sqrt(variance))


@dataclass(frozen=True)
class MixedDraws:
    """Joint draws in equal shares from a surface, which comes first, and from each of its alternatives."""

    shares: list[JointDraws]

    @staticmethod
    def of(
        surface: Surface, extent: Array, outline: Outline, draws: int, rng: np.random.Generator
    ) -> "MixedDraws":
        """`draws` is even."""
        others = len(surface.alternatives)
        each = draws // (2 + 2 * others) * 2
        shares = [(surface, draws - others * each), *((other, each) for other in surface.alternatives)]
        return MixedDraws([JointDraws.of(one.prepared(), extent, outline, n, rng) for one, n in shares])

    @property
    def surface(self) -> Surface:
        return self.shares[0].surface

    @property
    def count(self) -> int:
        return sum(each.series.shape[1] for each in self.shares)

    def means(self, rows: Rows, moments: Moments) -> Array:
        """(n, K), given the `moments` at the estimate."""
        first, *others = self.shares
        means = [
            first.means(rows, moments),
            *(each.means(rows, each.surface.moments(rows)) for each in others),
        ]
        return np.hstack(means) if others else means[0]
