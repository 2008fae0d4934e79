"""Draws of the fitted field, as functions of place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..frames.bases import lift
from ..keys import draw_salt, site_keys, uniforms
from ..rows import Array, Rows
from .predictive import Effects
from .surface import Surface


@dataclass(frozen=True)
class Functions:
    """K combinations of a surface's covariates and functions M(s), ready to be evaluated at any rows."""

    surface: Surface
    loads: list[Array]

    @staticmethod
    def of(surface: Surface, coefficients: Array) -> "Functions":
        """From (p + m, K) coefficients, as `Surface.coefficients` gives them."""
        return Functions(surface, [lift(basis, coefficients) for basis in surface.bases])

    def __call__(self, rows: Rows) -> Array:
        """Their values, (n, K)."""
        values = np.empty((len(rows), self.loads[0].shape[1]))
        for which, index in self.surface.runs(rows):
            design = self.surface.design(which, rows[index])
            values[index] = design.restore(design.times(self.loads[which]))
        return values


@dataclass(frozen=True)
class Realisations:
    """K draws of the linear predictor, nugget included.

    Attributes
    ----------
    salts : list of int
        For each draw, what gives a site its nugget effect if that is not listed.
    sites, effects : (s,) and (s, K)
        The sorted keys of the sites whose effects were drawn given their data, and those effects.
    """

    smooth: Functions
    extent: Array
    salts: list[int]
    sites: Array
    effects: Array

    @staticmethod
    def of(
        surface: Surface,
        extent: Array,
        deltas: Array,
        streams: Sequence[np.random.Generator],
        data: Rows | None,
    ) -> "Realisations":
        """At the estimate of β and these (m, K) values of δ. Nugget effects are drawn given any `data`."""
        beta = np.repeat(surface.point.coefficients[:, None], len(streams), axis=1)
        smooth = Functions.of(surface, surface.coefficients(np.vstack([beta, deltas]), fixed=True))
        salts = [draw_salt(rng) for rng in streams]
        free = Realisations(smooth, extent, salts, np.empty(0, np.uint64), np.empty((0, len(streams))))
        if data is None:
            return free
        sites, group = np.unique(site_keys(data.sites, extent), return_inverse=True)
        variance = np.full(len(sites), surface.nugget)
        effects = [
            Effects(surface.response_family, data, eta + data.offset, group, variance).draw(rng)
            for eta, rng in zip(smooth(data).T, streams, strict=True)
        ]
        return replace(free, sites=sites, effects=np.column_stack(effects))

    def __call__(self, rows: Rows) -> Array:
        """The draws at these rows, (n, K)."""
        eta, nugget = self.smooth(rows) + rows.offset[:, None], self.smooth.surface.nugget
        if not nugget:
            return eta
        keys = site_keys(rows.sites, self.extent)
        effects = np.sqrt(nugget) * special.ndtri(np.column_stack([uniforms(keys, s) for s in self.salts]))
        listed = np.isin(keys, self.sites)
        effects[listed] = self.effects[np.searchsorted(self.sites, keys[listed])]
        return eta + effects
