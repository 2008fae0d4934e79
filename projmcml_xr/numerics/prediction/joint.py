"""Joint draws of a map at new rows.

The link is its mean, plus a draw of (β, δ), plus a draw of whatever each term adds beyond its columns. All
that is random is drawn beforehand or picked by a hash, so a row's draws do not depend on its block.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..extensions.base import Functions, OmittedDraws, Outline
from ..families import Family
from ..families.several import by_family
from ..keys import antithetic, site_keys
from ..noise import Noise
from ..rows import Array, Rows
from .separation import stretched_mean
from .surface import RULES, Moments, Surface

# Beyond this many coefficients times draws, the draws are made from the spread row by row, as its `mixing`.
HELD_VALUES = 5e7
# A probability averaged over a nugget needs a quadrature, so it is tabulated at these links, to 1 in 20,000.
TABULATED = np.linspace(-40, 40, 4001)
# Rows times draws worked on at once.
RUN_VALUES = 2**19
# A changing field's times are made from a pair of draws each, so a surface makes enough for up to so many.
MIXED_TIMES = 40


class Sampled(NamedTuple):
    """Draws, (n, K). The `mean` is the response's."""

    field: Array
    link: Array
    mean: Array


@dataclass(frozen=True)
class JointDraws:
    """K draws at one value of θ. Any `spatial` spread is the fields' part of the whole `spread`."""

    surface: Surface
    spread: Functions
    spatial: Functions | None
    mixing: Array | None
    omitted: list[OmittedDraws | None]
    noise: Noise
    extent: Array

    @staticmethod
    def of(
        surface: Surface, extent: Array, outline: Outline, draws: int, rng: np.random.Generator, fields: bool
    ) -> "JointDraws":
        """`draws` is even. Only with `fields` can they be `sampled`."""
        normals = antithetic(surface.spread.shape[1], draws, rng).astype(surface.spread.dtype)
        mixing = normals if len(surface.spread) * draws > HELD_VALUES else None
        columns = surface.spread @ normals if mixing is None else surface.spread
        spatial = surface.functions(columns, spatial_only=True) if fields else None
        noise = Noise.of(draws, rng)
        omitted = [each.omitted_draws(outline, draws, rng) for each in surface.extensions.terms]
        return JointDraws(surface, surface.functions(columns), spatial, mixing, omitted, noise, extent)

    @property
    def count(self) -> int:
        return self.noise.draws

    def sampled(self, rows: Rows, moments: Moments) -> Sampled:
        """At points, each of which has its own draw of any nugget."""
        assert self.spatial is not None
        field, link = self._mixed(self.spatial(rows)), self._mixed(self.spread(rows))
        omitted = np.zeros(link.shape)
        self._add_omitted(omitted, rows, moments)
        field += omitted + moments.field[:, None]
        link += omitted + moments.link[:, None]
        self._add_independent(link, rows, integrated=True)
        return Sampled(field, link, self._means(rows, link, moments, 0.0))

    def cell_means(self, rows: Rows, moments: Moments) -> Array:
        """(n, K). A nugget differs at every point of a cell, however small, so it is averaged over."""
        surface, link = self.surface, self._mixed(self.spread(rows))
        averaged = surface.rules == RULES
        link += moments.link[:, None]
        self._add_omitted(link, rows, moments)
        self._add_independent(link, rows, integrated=not averaged)
        return self._means(rows, link, moments, surface.integrated_variance if averaged else 0.0)

    def _mixed(self, values: Array) -> Array:
        return values if self.mixing is None else values @ self.mixing

    def _add_omitted(self, total: Array, rows: Rows, moments: Moments) -> None:
        """What the fields' bases leave out. All of it that is independent between sites is drawn at once."""
        left = np.zeros(len(rows))
        for place, (omitted, variance) in enumerate(zip(self.omitted, moments.omitted.T, strict=True)):
            if omitted is not None:
                draws, keys, shared, variance = omitted(rows, variance)
                total += draws
                self.noise.add(total, keys, np.sqrt(shared), 1 + place)
            left += np.maximum(variance, 0)
        self.noise.add(total, site_keys(rows.sites, self.extent), np.sqrt(left), 0)

    def _add_independent(self, total: Array, rows: Rows, integrated: bool) -> None:
        for place, keys, deviation in self.surface.independent(rows):
            if integrated or not self.surface.terms[place].integrated:
                self.noise.add(total, keys, deviation, 1 + place)

    def _means(self, rows: Rows, links: Array, moments: Moments, averaged_variance: float) -> Array:
        return by_family(
            self.surface.family,
            rows,
            lambda family, _, at: self._scaled(family, links[at], moments[at], averaged_variance),
        )

    def _scaled(self, family: Family, links: Array, moments: Moments, averaged_variance: float) -> Array:
        """The links carry all that the rank omits, so the means are scaled to `predict`'s."""
        means = _averaged(family, links, averaged_variance)
        if self.surface.separation is not None and len(some := np.flatnonzero(moments.room)):
            # One quantile serves every separated level, so a total over several errs on the wide side.
            order = np.random.default_rng(self.noise.salt).permutation(self.count)
            normals = special.ndtri((order + 0.5) / self.count)
            with np.errstate(divide="ignore"):
                eta, rate = family.link(means[some]), self.surface.separation.rate
            means[some] = stretched_mean(family, eta, moments.room[some, None], rate, normals)
        if moments.absorbed.any():
            mean = family.average(moments.link, moments.averaged_sd)
            whole = family.average(moments.link, np.sqrt(moments.averaged_sd**2 + moments.absorbed))
            means = means * np.divide(mean, whole, out=np.ones(len(links)), where=whole != 0)[:, None]
        return means


def _averaged(family: Family, links: Array, variance: float) -> Array:
    """The means, averaged over a further normal effect."""
    if not variance:
        return family.inverse_link(links)
    if family.support in ("successes", "proportions"):
        return np.interp(links, TABULATED, family.average(TABULATED, np.sqrt(variance)))
    return family.average(links, np.sqrt(variance))


def _centred(shares: list[JointDraws], rows: Rows) -> Iterator[tuple[JointDraws, Moments]]:
    """Each with its moments, all moved alike so that the draws' mean is the prediction at the estimate."""
    found = [each.surface.moments(rows, variances=False, of_field=False) for each in shares]
    if len(shares) > 1 and shares[0].surface.rules == RULES:
        means, counts = np.array([(each.field, each.link) for each in found]), [each.count for each in shares]
        with np.errstate(invalid="ignore"):  # an offset may be infinite
            field, link = np.nan_to_num(np.average(means - means[0], axis=0, weights=counts))
        found = [replace(each, field=each.field - field, link=each.link - link) for each in found]
    return zip(shares, found, strict=True)


@dataclass(frozen=True)
class MapDraws:
    """Draws of a model whose mean is the product of its independent parts' means.

    Attributes
    ----------
    parts : list of list of JointDraws
        Each part's come in equal shares from its surface, which is first, and from that one's alternatives.
    order : (K,)
        Which of those that are made are given out. It is random, so any few of them stand for all.
    """

    parts: list[list[JointDraws]]
    order: Array

    @staticmethod
    def of(
        surfaces: Sequence[Surface],
        extent: Array,
        outline: Outline,
        draws: int,
        rng: np.random.Generator,
        fields: bool = False,
    ) -> "MapDraws":
        """With `fields`, the draws can be `sampled`."""
        times = min(max(map(len, outline.times.values()), default=1), MIXED_TIMES)
        shares = 1 + max(len(each.alternatives) for each in surfaces)
        made = 2 * max(math.ceil(draws / 2), shares * max(times, 1))
        parts = []
        for surface in surfaces:
            each = made // (2 + 2 * len(surface.alternatives)) * 2
            counts = [(surface, made - each * len(surface.alternatives))]
            # The draws are centred on the estimate's prediction, so the others need be less exact.
            counts += [(replace(other, narrow=True), each) for other in surface.alternatives]
            parts.append(
                [JointDraws.of(one.prepared(), extent, outline, n, rng, fields) for one, n in counts]
            )
        return MapDraws(parts, rng.permutation(made)[:draws])

    @property
    def surfaces(self) -> list[Surface]:
        """Each part's at the estimate."""
        return [shares[0].surface for shares in self.parts]

    @property
    def salt(self) -> int:
        return self.parts[0][0].noise.salt

    @property
    def rows_at_once(self) -> int:
        return max(RUN_VALUES // max(shares[0].count for shares in self.parts), 1)

    def cell_means(self, rows: Sequence[Rows]) -> Array:
        """From each part's reading of the rows: all the draws that are made, not yet in their `order`."""
        pairs = zip(self.parts, rows, strict=True)
        means = (
            np.hstack([each.cell_means(own, at) for each, at in _centred(shares, own)])
            for shares, own in pairs
        )
        return functools.reduce(np.multiply, means)

    def sampled(self, rows: Sequence[Rows]) -> list[Sampled]:
        """Each part's, from its own reading of the rows."""
        found = []
        for shares, own in zip(self.parts, rows, strict=True):
            by_output = zip(*(each.sampled(own, at) for each, at in _centred(shares, own)), strict=True)
            found.append(Sampled(*(np.hstack(each)[:, self.order] for each in by_output)))
        return found
