"""Fitted terms as functions of any rows, old or new."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from ..bases.base import Basis, written_out
from ..likelihood.columns import Columns
from ..likelihood.wide import columns_of
from ..rows import Array, Rows


def rooted(root: Array, delta: Array) -> Array:
    """root·δ for δ of shape (m, ...), where a root with one dimension stands for a diagonal matrix."""
    return (root * delta.T).T if root.ndim == 1 else root @ delta


@dataclass(frozen=True)
class Outline:
    """Where and when a map is to be drawn.

    Attributes
    ----------
    sites : (n, k)
        A sample of its sites, in a random order.
    other_sites : mapping
        The same for fields on other coordinates, by their columns in `Rows.inputs`.
    times : mapping
        Its sorted times, by their column.
    """

    sites: Array
    other_sites: Mapping[tuple[int, ...], Array] = field(default_factory=dict)
    times: Mapping[int, Array] = field(default_factory=dict)


class OmittedDraws(Protocol):
    """Joint draws of what a term's basis leaves out."""

    def __call__(self, rows: Rows, variance: Array) -> tuple[Array, Array, Array, Array]:
        """Given its variance by row: draws (n, K) of a part of it; a key for each row; the variance of a part
        that rows with one key share; and the variance that is left, which counts as independent between
        sites."""


@dataclass(frozen=True, eq=False)
class Extension:
    """A term at its estimate: `bases[0]`·root·δ, with nothing left out.

    A subclass may offer further bases for the same functions, and route each row to the best that covers it.
    """

    omits: ClassVar[bool] = False
    # Whether what it omits follows from the sum of its squared functions.
    sums_squares: ClassVar[bool] = False

    bases: tuple[Basis, ...]
    root: Array

    def routes(self, rows: Rows) -> Array:
        """The basis that serves each row."""
        return np.zeros(len(rows), np.intp)

    def narrowed(self) -> "Extension":
        """One that is cheaper and nearly the same, if there is any."""
        return self

    def omitted(self, rows: Rows, kept: Array) -> Array:
        """If it `omits` any: the variance left out. If it `sums_squares`, each row's sum is `kept`."""
        raise NotImplementedError

    @property
    def absorbed(self) -> float:
        """How much omitted variance the training rows had too, so that the estimates average over it."""
        return 0.0

    def omitted_draws(self, outline: Outline, draws: int, rng: np.random.Generator) -> OmittedDraws | None:
        """None unless what is omitted is correlated enough to matter."""
        return None

    def omitted_at(self, rows: Rows) -> Array:
        """`omitted`, for a caller that has not evaluated the functions."""
        kept = np.zeros(len(rows))
        if not self.omits:
            return kept
        if self.sums_squares:
            routes = self.routes(rows)
            for route in np.unique(routes):
                functions = written_out(self.bases[route], rows[routes == route])
                kept[routes == route] = np.sum(functions**2, axis=1)
        return self.omitted(rows, kept)


@dataclass(frozen=True, eq=False)
class Extensions:
    """The covariates and some extended terms. A route is one choice of basis for each term."""

    whitening: Array
    terms: tuple[Extension, ...]

    @cached_property
    def columns(self) -> list[Columns]:
        """For each route."""
        routes = itertools.product(*(term.bases for term in self.terms))
        return [columns_of(self.whitening, bases) for bases in routes]

    def lift(self, coefficients: Array) -> list[Array]:
        """For each route, the design's coefficients for these of the covariates and the bases."""
        return [each.lift(coefficients) for each in self.columns]

    def runs(self, rows: Rows) -> Iterator[tuple[int, Array]]:
        """Runs of rows that are short enough for one design, each with its route."""
        routes = np.zeros(len(rows), np.intp)
        for term in self.terms:
            routes = routes * len(term.bases) + term.routes(rows)
        for route, columns in enumerate(self.columns):
            index = np.flatnonzero(routes == route)
            for column in {each.form.sorted_by for each in columns.bases} - {None}:
                index = index[np.argsort(rows.inputs[index, column], kind="stable")]
            for start in range(0, len(index), columns.rows_at_once):
                yield route, index[start : start + columns.rows_at_once]


@dataclass(frozen=True, eq=False)
class Functions:
    """K combinations of the covariates and the terms' functions, ready to be evaluated at any rows."""

    extensions: Extensions
    loads: list[Array]

    @staticmethod
    def of(extensions: Extensions, coefficients: Array) -> "Functions":
        return Functions(extensions, extensions.lift(coefficients))

    def __call__(self, rows: Rows) -> Array:
        """Their values, (n, K)."""
        values = np.empty((len(rows), self.loads[0].shape[1]))
        for route, index in self.extensions.runs(rows):
            design = self.extensions.columns[route].design(rows[index])
            values[index] = design.restore(design.times(self.loads[route]))
        return values
