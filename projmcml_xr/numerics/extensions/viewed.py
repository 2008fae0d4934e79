"""A fitted field on other coordinates than the rows' own sites, or multiplied by a covariate."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..bases.viewed import View
from ..keys import salted
from ..rows import Array, Rows
from .base import Extension, OmittedDraws, Outline


@dataclass(frozen=True, eq=False)
class Viewed(Extension):
    """The `inner` extension has the variance that the term has where the covariate's square is its mean."""

    omits: ClassVar[bool] = True

    inner: Extension
    view: View

    @staticmethod
    def of(inner: Extension, view: View) -> "Viewed":
        return Viewed(tuple(map(view.of, inner.bases)), inner.root, inner, view)

    def narrowed(self) -> "Viewed":
        return Viewed.of(self.inner.narrowed(), self.view)

    def multiples(self, rows: Rows) -> Array:
        if self.view.covariate is None:
            return np.ones(len(rows))
        return rows.inputs[:, self.view.covariate] / np.sqrt(self.view.mean_square)

    def routes(self, rows: Rows) -> Array:
        return self.inner.routes(self.view.rows(rows))

    def omitted(self, rows: Rows, kept: Array) -> Array:
        return self.inner.omitted_at(self.view.rows(rows)) * self.multiples(rows) ** 2

    @property
    def absorbed(self) -> float:
        return self.inner.absorbed

    def omitted_draws(self, outline: Outline, draws: int, rng: np.random.Generator) -> "ViewedDraws | None":
        if self.view.sites:
            outline = replace(outline, sites=outline.other_sites[self.view.sites])
        inner = self.inner.omitted_draws(outline, draws, rng)
        return None if inner is None else ViewedDraws(self, inner)


@dataclass(frozen=True, eq=False)
class ViewedDraws:
    """Draws of what the field omits, times any covariate."""

    extension: Viewed
    inner: OmittedDraws

    def __call__(self, rows: Rows, variance: Array) -> tuple[Array, Array, Array, Array]:
        view, x = self.extension.view, self.extension.multiples(rows)
        rows = view.rows(rows)
        draws, keys, shared, left = self.inner(rows, self.extension.inner.omitted_at(rows))
        column = view.sites[0] if view.covariate is None else view.covariate
        return draws * x[:, None], salted(keys, column), shared * x**2, left * x**2
