"""Sums and products of terms, expanded by formulaic, and the factors that they are made of."""

import ast
import itertools
import math
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from ...errors import DataError
from .expressions import Expression
from .syntax import CATEGORICAL, Reader
from .transforms import MAX_COLUMNS

# Expanding this many terms takes about a second.
MAX_EXPANSION = 100_000
# Any higher power is past that limit too, and would only make the count slow to compute.
MAX_COUNTED_POWER = 64


@dataclass(frozen=True)
class Factor:
    """One operand of a term. ``categorical`` says that the formula asks for levels, whatever the values."""

    name: str
    expression: Expression
    categorical: bool = False
    contrasts: Any = None
    stated_levels: tuple[Any, ...] | None = None


def expand(code: str) -> Any:
    """formulaic's reading of disguised code, once it is known to be neither misleading nor endless."""
    _check_operators(tokens(code))
    if _count_terms(DefaultFormulaParser().get_ast(code)) > MAX_EXPANSION:
        raise DataError(
            f"The formula expands to far more terms than the limit of {MAX_COLUMNS:,} columns allows. "
            "Keep only interactions of low order, as in (a + b + c)**2."
        )
    return formulaic.Formula(code)


def tokens(code: str) -> list[tuple[Any, str]]:
    """The kind and the text of each token."""
    return [(token.kind and token.kind.value, token.token) for token in tokenize(code)]


def operands(term: Any) -> list[ast.expr]:
    """The syntax tree of each operand of an expanded term; none for the intercept."""
    if str(term) == "1":
        return []
    return [
        ast.Name(each.expr) if each.eval_method.value == "lookup" else ast.parse(each.expr, mode="eval").body
        for each in term.factors
    ]


def read_factor(reader: Reader, tree: ast.expr, *, whole: bool = True) -> Factor:
    """Check one operand. Only a ``whole`` factor may have several columns."""
    name = reader.variable(tree.id).text if isinstance(tree, ast.Name) else reader.restore(ast.unparse(tree))
    if reader.called(tree) in CATEGORICAL:
        expression, contrasts, levels = reader.categorical(tree)
        return Factor(name, expression, True, contrasts, levels)
    return Factor(name, reader.column(tree, whole=whole))


def _check_operators(found: list[tuple[Any, str]]) -> None:
    """Refuse what would parse, but not mean what its author thinks."""
    for (before, _), (kind, token) in itertools.pairwise([(None, ""), *found]):
        if kind == "operator" and "|" in token:
            raise DataError(
                "A random term such as (1|g) has its own parentheses and is added to the other terms, as in "
                "'z ~ x + (1|g)'. It cannot be crossed with a term or nested in one: for slopes write "
                "(0 + x|g), and for nested groups (1|a/b). A logical 'or' belongs inside I()."
            )
        if kind == "operator" and token in ("^", "**") and before in ("name", "python"):
            raise DataError(
                f"Outside I(), {token!r} crosses terms and is not a power. Write I(x**2) or poly(x, 2)."
            )
        if token == ".":
            raise DataError(
                "'.' is not available in a formula, as it would take in the coordinates. Name each term."
            )


def _count_terms(node: Any) -> int:
    """How many terms expanding a parsed formula would form, before any repeats are removed."""
    counts = [_count_terms(each) for each in getattr(node, "args", ())]
    symbol = node.operator.symbol if counts else None
    if symbol in ("**", "^") and str(node.args[1]).isdigit():
        return max(2, counts[0]) ** min(int(str(node.args[1])), MAX_COUNTED_POWER)
    if symbol in ("*", ":"):
        return math.prod(counts) + sum(counts) * (symbol == "*")
    return sum(counts) or 1
