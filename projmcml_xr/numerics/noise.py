"""Independent normal draws for any key, which no block or order of the keys changes."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .keys import draw_salt, salted
from .rows import Array

# Series of normals and of signs, of which a key picks one each by its hash: far cheaper than its own normals.
SERIES = 2048


@dataclass(frozen=True)
class Noise:
    """K standard normals for any key. Every draw holds the same quantiles, so a region shares no error."""

    normals: Array
    signs: Array
    salt: int

    @staticmethod
    def of(draws: int, rng: np.random.Generator) -> "Noise":
        """Each draw starts anywhere in one shuffle of the quantiles. The signs are independent."""
        quantiles = rng.permutation(special.ndtri((np.arange(SERIES) + 0.5) / SERIES).astype(np.float32))
        turned = np.lib.stride_tricks.sliding_window_view(np.tile(quantiles, 2), SERIES)
        normals = turned[:SERIES].take(rng.integers(SERIES, size=draws), axis=1)
        signs = 2 * rng.integers(2, size=(SERIES, draws), dtype=np.int8) - np.float32(1)
        return Noise(normals, signs, draw_salt(rng))

    @property
    def draws(self) -> int:
        return self.normals.shape[1]

    def add(self, total: Array, keys: Array, deviation: Array, stream: int) -> None:
        if not deviation.any():
            return
        some = slice(None) if deviation.all() else np.flatnonzero(deviation)
        first, second = np.divmod(salted(keys[some], self.salt + stream) % np.uint64(SERIES**2), SERIES)
        found = self.normals[first.astype(np.intp)]
        found *= self.signs[second.astype(np.intp)]
        total[some] += deviation[some, None] * found
