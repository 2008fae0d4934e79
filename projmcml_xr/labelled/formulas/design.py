"""The design matrix: which columns a formula has, and their values on a block of rows."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as Operand
from formulaic.parser.types import Term
from formulaic.transforms.contrasts import TreatmentContrasts

from ...errors import DataError
from ...numerics.rows import Array
from ..tables.faults import listed
from ..tables.values import is_text
from .algebra import Factor
from .expressions import Scope
from .formula import Formula
from .transforms import MAX_COLUMNS

Levels = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns that one factor brings to one term.

    ``contrasts`` (columns, levels) turns a level into columns; ``first`` skips columns of a numeric basis.
    """

    factor: str
    names: tuple[str, ...]
    contrasts: Array | None = None
    first: int = 0

    def columns(self, values: Array) -> Array:
        """(columns, n), from the factor's numbers or the indices of its levels."""
        return np.atleast_2d(values)[self.first :] if self.contrasts is None else self.contrasts[:, values]


@dataclass(frozen=True, eq=False)
class DesignLayout:
    """Products of codings, side by side. The empty product is the intercept.

    ``labels`` names the term of the formula that each product belongs to.
    """

    formula: Formula
    levels: Mapping[str, Levels]
    products: tuple[tuple[Coding, ...], ...]
    labels: tuple[str, ...]
    columns: tuple[str, ...]
    spans_constant: bool

    @staticmethod
    def of(formula: Formula, levels: Mapping[str, Levels], rows: int = 1_000_000) -> "DesignLayout":
        """Lay out the columns. ``rows`` serves only to say how much memory too wide a design would need."""
        spanning = {name for name, factor in formula.factors.items() if name in levels or _spans(factor)}
        by_term = _layout(formula.terms, frozenset(spanning))
        layout = list(itertools.chain(*by_term))
        labels = tuple(_label(term) for term, own in zip(formula.terms, by_term, strict=True) for _ in own)
        codings = {
            (name, reduced): _coding(formula.factors[name], levels.get(name), reduced)
            for name, reduced in set(itertools.chain(*layout))
        }
        products = tuple(tuple(codings[each] for each in product) for product in layout)
        width = sum(map(_width, products))
        if width > MAX_COLUMNS:
            raise DataError(
                f"The formula has {width:,} columns, and the limit is {MAX_COLUMNS:,}. "
                f"{memory_needed(width, rows)} Drop interactions or merge levels."
            )
        columns = tuple(
            _label(names[::-1])
            for product in products
            for names in itertools.product(*(coding.names for coding in reversed(product)))
        )
        if len(set(columns)) < len(columns):
            twice = sorted({name for name in columns if columns.count(name) > 1})
            raise DataError(
                f"Two columns of the formula are both called {listed(twice)}. Rename the variable."
            )
        constant = any(all(name in spanning and not reduced for name, reduced in each) for each in layout)
        return DesignLayout(formula, levels, products, labels, columns, constant)

    @property
    def term_columns(self) -> dict[str, tuple[int, ...]]:
        """The columns of each term, by its label."""
        owners = np.repeat(self.labels, [_width(product) for product in self.products])
        return {label: tuple(np.flatnonzero(owners == label).tolist()) for label in self.labels}

    @property
    def term_variables(self) -> dict[str, tuple[str, ...]]:
        """The variables that each term reads, by its label."""
        factors = self.formula.factors
        return {
            _label(term): tuple(dict.fromkeys(v for name in term for v in factors[name].expression.variables))
            for term in self.formula.terms
        }

    def evaluate(self, scope: Scope, terms: Collection[str] | None = None) -> dict[str, Array]:
        """Each factor's numbers, or the indices of its levels; for all terms, or those with given labels."""
        chosen = (term for term in self.formula.terms if terms is None or _label(term) in terms)
        needed = set(itertools.chain(*chosen))
        return {
            name: level_indices(scope, factor, self.levels[name])
            if name in self.levels
            else scope.numbers(factor.expression)
            for name, factor in self.formula.factors.items()
            if name in needed
        }

    def matrix(self, values: Mapping[str, Array], count: int, terms: Collection[str] | None = None) -> Array:
        """The (count, p) matrix, with each column contiguous. Terms other than the given ones are zero."""
        matrix = np.zeros((len(self.columns), count))
        start = 0
        for label, product in zip(self.labels, self.products, strict=True):
            if terms is None or label in terms:
                block, *others = [each.columns(values[each.factor]) for each in product] or [np.ones((1, 1))]
                for other in others:
                    block = (other[:, None] * block).reshape(len(other) * len(block), count)
                matrix[start : start + len(block)] = block
            start += _width(product)
        return matrix.T

    def sources(self) -> list[tuple[Factor, ...]]:
        """The factors behind each column."""
        return [
            tuple(self.formula.factors[coding.factor] for coding in product)
            for product in self.products
            for _ in range(_width(product))
        ]


def level_indices(scope: Scope, factor: Factor, levels: Levels) -> Array:
    """The index of each row's level. Values that are not a level are noted as faults."""
    values = scope.value(factor.expression)
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    known = {level: index for index, level in enumerate(levels)}
    if distinct.dtype == np.float32:
        known = {
            float(np.float32(key)): index for key, index in known.items() if not isinstance(key, str)
        } | known
    indices = np.array([known.get(each, -1) for each in distinct.tolist()], dtype=np.intp)[codes]
    remedy = f"The levels are {listed(levels)}. Recode those rows, or set them to missing."
    if is_text(values) != isinstance(levels[0], str):
        given, wanted = ("text", "numbers") if is_text(values) else ("numbers", "text")
        remedy = f"It holds {given}, but the levels are {wanted}: {listed(levels)}. Convert its type."
    scope.faults.note(indices < 0, f"{factor.name!r} has an unknown level", remedy, values)
    return np.maximum(indices, 0)


def memory_needed(width: int, rows: int) -> str:
    """A sentence on the size of a design matrix with its cross-product."""
    return f"That would need {in_bytes(8 * width * (rows + width))} of memory for {rows:,} rows."


def in_bytes(size: float) -> str:
    """Such as "650 MB" or "3.2 GB"."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def _label(names: tuple[str, ...]) -> str:
    return ":".join(names) or "Intercept"


def _width(product: tuple[Coding, ...]) -> int:
    return math.prod(len(coding.names) for coding in product)


def _spans(factor: Factor) -> bool:
    transform = factor.expression.transform
    return transform is not None and transform.spans_constant


@functools.lru_cache(maxsize=64)
def _layout(
    terms: tuple[tuple[str, ...], ...], spanning: frozenset[str]
) -> list[list[list[tuple[str, bool]]]]:
    """Each term's products, and which of their factors must lose a column for the design to have full rank.

    That depends only on which factors span the constant, so formulaic decides it on a two-row dummy.
    """
    if not any(spanning.intersection(term) for term in terms):
        return [[[(name, False) for name in term]] for term in terms]
    names = list(dict.fromkeys(itertools.chain(*terms)))
    dummy = {
        f"f{i}": pd.Categorical([0, 1]) if name in spanning else [0.0, 1.0] for i, name in enumerate(names)
    }
    stand_ins = [
        Term(
            [Operand(f"f{names.index(name)}", eval_method="lookup") for name in term]
            or [Operand("1", eval_method="literal")]
        )
        for term in terms
    ]
    matrix: Any = formulaic.Formula(stand_ins, _ordering="none").get_model_matrix(pd.DataFrame(dummy))
    return [
        [
            [(names[int(each.factor.expr[1:])], each.reduced) for each in product.factors]
            for product in term.scoped_terms
        ]
        for term in matrix.model_spec.structure
    ]


def _coding(factor: Factor, levels: Levels | None, reduced: bool) -> Coding:
    name, transform = factor.name, factor.expression.transform
    if levels is None:
        labels = transform.labels() if transform else None
        names = (name,) if labels is None else tuple(f"{name}[{label}]" for label in labels[reduced:])
        return Coding(name, names, first=int(reduced))
    if reduced and len(levels) < 2:
        raise DataError(
            f"{name!r} is constant: its only level in the rows used is {levels[0]!r}. Remove the term."
        )
    contrasts = factor.contrasts or TreatmentContrasts()
    try:
        matrix = contrasts.get_coding_matrix(list(levels), reduced_rank=reduced)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"The contrasts of {name!r} do not suit its levels, {listed(levels)}: {error}"
        ) from None
    pattern = contrasts.get_factor_format(list(levels), reduced_rank=reduced)
    names = tuple(pattern.format(name=name, field=label) for label in matrix.columns)
    return Coding(name, names, np.ascontiguousarray(matrix.to_numpy(dtype=float).T))
