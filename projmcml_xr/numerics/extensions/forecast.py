"""A changing field at any sites and times.

At a new time the field is its kriging from the times on either side, plus a new field that nothing is known
of. At a new site its basis leaves out a part, which changes over time as the whole does.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft

from ..algebra import cholesky
from ..keys import antithetic, cell_keys, scramble
from ..parameters import Theta
from ..priors.base import Field
from ..priors.inverted import Inverted
from ..processes import Process
from ..rows import Array, Rows
from .base import Extension, Extensions, Functions, OmittedDraws, Outline, rooted

# A new time at which less than this share of a step's variance is unknown needs no draws.
KNOWN = 1e-9


@dataclass(frozen=True, eq=False)
class Forecast(Extension):
    """The `inner` extension is that of the field in `space`, at `theta`."""

    omits: ClassVar[bool] = True

    inner: Extension
    space: Field | Inverted
    process: Process
    theta: Theta
    column: int

    def routes(self, rows: Rows) -> Array:
        return self.inner.routes(rows)

    def omitted(self, rows: Rows, kept: Array) -> Array:
        (whole, unseen), missed = self.in_time(rows), self.inner.omitted_at(rows)
        found, new = whole * missed, unseen > 0
        if new.any():
            held = self._variance * self.space.prior_variances(self.theta, rows[new])
            found[new] += unseen[new] * (self._variance - missed[new] if self.inner.omits else held)
        return found

    def in_time(self, rows: Rows) -> tuple[Array, Array]:
        """By row, the process's variance, and the part of it that the training times leave."""
        times, when = np.unique(rows.inputs[:, self.column], return_inverse=True)
        whole = self.process.covariance(self.theta, times, times)
        return whole[when], self.process.kriged(self.theta, times)[2][when]

    @property
    def absorbed(self) -> float:
        return self.inner.absorbed

    def omitted_draws(self, outline: Outline, draws: int, rng: np.random.Generator) -> "ForecastDraws | None":
        times = outline.times[self.column]
        missed, new = self.inner.omitted_draws(outline, draws, rng), None
        unseen = times[self.process.kriged(self.theta, times)[2] > KNOWN]
        if len(unseen):
            delta = self.space.correlated(self.theta, antithetic(self.space.size, draws, rng))
            loads = rooted(self.inner.root, np.sqrt(self._variance) * delta)
            fields = Functions.of(Extensions(np.empty((0, 0)), (self.inner,)), loads)
            new = fields, Copies.of(unseen, self.process.unseen(self.theta, unseen), draws, rng)
        if missed is None and new is None:
            return None
        copies = Copies.of(times, self.process.covariance(self.theta, times[:, None], times), draws, rng)
        return ForecastDraws(self, missed, copies, new)

    @property
    def _variance(self) -> float:
        return float(np.exp(self.space.log_variance(self.theta)))


@dataclass(frozen=True, eq=False)
class Copies:
    """Makes draws of a field at many times out of one set of draws, which is then all that need be held.

    The draws, rotated by j places, are a j-th independent copy. A time's draws are the copies, weighted by
    its row of a root of the times' correlations. That is a circular convolution, and `filters` holds its
    transform.
    """

    times: Array
    filters: Array

    @staticmethod
    def of(times: Array, covariance: Array, draws: int, rng: np.random.Generator) -> "Copies":
        root, half = cholesky(covariance), draws // 2
        if len(times) > half:  # there are too few copies, and a random projection keeps correlations roughly
            root = root @ rng.standard_normal((len(times), half))
        # Random signs keep a time's own draws from being correlated with their neighbours.
        root = root * rng.choice([-1, 1], root.shape[1]) / np.linalg.norm(root, axis=1, keepdims=True)
        return Copies(times, fft.rfft(root, half))

    def __call__(self, draws: Array, times: Array) -> Array:
        """From antithetic draws (n, K), those at each row's time, or at the nearest that is listed."""
        nearest, half = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times), draws.shape[1] // 2
        mixed = fft.irfft(fft.rfft(draws[:, :half]) * self.filters[nearest], half)
        return np.hstack([mixed, -mixed])


@dataclass(frozen=True, eq=False)
class ForecastDraws:
    """Draws of what the basis has `missed`, and of the `new` fields of times that were not seen."""

    extension: Forecast
    missed: OmittedDraws | None
    copies: Copies
    new: tuple[Functions, Copies] | None

    def __call__(self, rows: Rows, variance: Array) -> tuple[Array, Array, Array, Array]:
        own = self.extension
        times, (whole, unseen) = rows.inputs[:, own.column], own.in_time(rows)
        draws, keys, shared = np.zeros((len(rows), 1)), np.zeros(len(rows), np.uint64), np.zeros(len(rows))
        left = own.inner.omitted_at(rows)
        if self.missed is not None:
            draws, keys, shared, left = self.missed(rows, left)
            draws = self.copies(draws, times) * np.sqrt(whole)[:, None]
            keys = scramble(keys ^ cell_keys((times[:, None] + 0.5) / own.process.spell(own.theta)))
        if self.new is not None and unseen.any():
            fields, copies = self.new
            draws = draws + copies(fields(rows), times) * np.sqrt(unseen)[:, None]
        return draws, keys, whole * shared, whole * left
