"""Fitted factors at any rows, each of which takes them by its own level's loadings."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..keys import scramble
from ..noise import Noise
from ..rows import Array, Rows
from .base import Extension, OmittedDraws, Outline


@dataclass(frozen=True, eq=False)
class LoadedExtension(Extension):
    """The `inner` extension is that of one factor. The rows' levels are this `column` of their inputs."""

    omits: ClassVar[bool] = True

    inner: Extension
    loadings: Array
    column: int

    def of_rows(self, rows: Rows) -> Array:
        return self.loadings[rows.inputs[:, self.column].astype(np.intp)]

    def routes(self, rows: Rows) -> Array:
        return self.inner.routes(rows)

    def omitted(self, rows: Rows, kept: Array) -> Array:
        return self.inner.omitted_at(rows) * np.sum(self.of_rows(rows) ** 2, axis=1)

    @property
    def absorbed(self) -> float:
        return self.inner.absorbed * float(np.sum(self.loadings**2)) / len(self.loadings)

    def omitted_draws(self, outline: Outline, draws: int, rng: np.random.Generator) -> "LoadedDraws":
        factors = [self.inner.omitted_draws(outline, draws, rng) for _ in self.loadings.T]
        return LoadedDraws(self, factors, Noise.of(draws, rng))


@dataclass(frozen=True, eq=False)
class LoadedDraws:
    """Even what is independent between sites is shared by the levels at one site, so all is drawn here."""

    extension: LoadedExtension
    factors: list[OmittedDraws | None]
    noise: Noise

    def __call__(self, rows: Rows, variance: Array) -> tuple[Array, Array, Array, Array]:
        whole, sites = self.extension.inner.omitted_at(rows), np.zeros(len(rows), np.uint64)
        for column in rows.sites.T:
            sites = scramble(sites ^ (column + 0.0).view(np.uint64))
        total = np.zeros((len(rows), self.noise.draws))
        for place, (factor, loading) in enumerate(
            zip(self.factors, self.extension.of_rows(rows).T, strict=True)
        ):
            left = whole
            if factor is not None:
                draws, keys, shared, left = factor(rows, whole)
                total += loading[:, None] * draws
                self.noise.add(total, keys, loading * np.sqrt(shared), 2 * place)
            self.noise.add(total, sites, loading * np.sqrt(np.maximum(left, 0)), 2 * place + 1)
        return total, sites, np.zeros(len(rows)), np.zeros(len(rows))
