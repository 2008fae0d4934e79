"""Draws of the linear predictor at the fitted rows, for simulations and residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..estimation.model import site_keys_of
from ..extensions.base import Functions
from ..keys import draw_salt, uniforms
from ..rows import Array, Rows
from .predictive import Effects
from .surface import Surface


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
