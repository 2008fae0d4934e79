"""A formula's response, terms and offsets. formulaic does the parsing and the algebra of terms."""

import ast
import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from ...errors import DataError
from .expressions import Expression
from .syntax import ALLOWED, CATEGORICAL, Reader
from .transforms import MAX_COLUMNS

# Expanding this many terms takes about a second.
MAX_EXPANSION = 100_000


@dataclass(frozen=True)
class Factor:
    """One operand of a term. ``categorical`` says that the formula asks for levels, whatever the values."""

    name: str
    expression: Expression
    categorical: bool = False
    contrasts: Any = None
    stated_levels: tuple[Any, ...] | None = None


@dataclass(frozen=True)
class Formula:
    """A checked formula.

    Attributes
    ----------
    response : Factor
        The left side, or the successes of ``cbind``.
    trials : Expression or None
        Successes plus failures, for ``cbind``.
    factors : dict of str to Factor
    terms : tuple of tuple of str
        The names of each term's factors; none for the intercept.
    offsets : tuple of Expression
    """

    response: Factor
    trials: Expression | None
    factors: dict[str, Factor]
    terms: tuple[tuple[str, ...], ...]
    offsets: tuple[Expression, ...]

    @property
    def covariates(self) -> tuple[Expression, ...]:
        """Everything to the right of the tilde."""
        return (*(factor.expression for factor in self.factors.values()), *self.offsets)


def parse_formula(text: str) -> Formula:
    """Parse and check a formula, evaluating nothing."""
    if not isinstance(text, str):
        raise DataError(f"The formula must be text such as 'count ~ elevation', not {type(text).__name__}.")
    try:
        return _parse(text)
    except DataError:
        raise
    except SyntaxError as error:
        raise DataError(f"The formula {text!r} cannot be read: {error.msg}. {ALLOWED}") from None
    except (FormulaicError, ValueError, TypeError, LookupError, RecursionError, OverflowError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise DataError(
            f"The formula {text!r} cannot be read: {reason}. Put names with spaces or signs in `backticks`."
        ) from None


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    reader = Reader()
    code = reader.disguise(text)
    tokens = [(token.kind and token.kind.value, token.token) for token in tokenize(code)]
    _check_operators(tokens)
    if _count_terms(DefaultFormulaParser().get_ast(code)) > MAX_EXPANSION:
        raise DataError(
            f"The formula expands to far more terms than the limit of {MAX_COLUMNS:,} columns allows. "
            "Keep only interactions of low order, as in (a + b + c)**2."
        )
    parsed: Any = formulaic.Formula(code)
    if len(getattr(parsed, "lhs", ())) != 1 or len(parsed.lhs[0].factors) != 1:
        raise DataError(
            f"The formula {text!r} needs one response to the left of '~', as in 'count ~ elevation'. "
            "For successes out of trials, pass trials= or write cbind(successes, failures)."
        )
    response, trials = _response(reader, parsed.lhs[0].factors[0])
    factors, offsets = {}, []
    terms: list[tuple[str, ...]] = []
    for term in parsed.rhs:
        trees = [_tree(each) for each in term.factors]
        if str(term) == "1":
            terms.append(())
        elif len(trees) == 1 and reader.called(trees[0]) == "offset":
            offsets.append(reader.column(reader.arguments(trees[0], 1)[0]))
        else:
            found = [_factor(reader, tree) for tree in trees]
            factors.update({factor.name: factor for factor in found})
            terms.append(tuple(factor.name for factor in found))
    if sum(kind == "python" and token.startswith("offset(") for kind, token in tokens) > len(offsets):
        raise DataError(
            "An offset is subtracted or repeated. Put the arithmetic inside it, as in offset(-a)."
        )
    return Formula(response, trials, factors, tuple(terms), tuple(offsets))


def _check_operators(tokens: list[tuple[Any, str]]) -> None:
    """Refuse what would parse, but not mean what its author thinks."""
    for (before, _), (kind, token) in itertools.pairwise(tokens):
        if kind == "operator" and "|" in token:
            raise DataError(
                "Random effects such as (1|group) are not available. The spatial field comes from spatial=, "
                "and a group can enter as a fixed factor, C(group)."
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
        return max(2, counts[0]) ** min(int(str(node.args[1])), 64)
    if symbol in ("*", ":"):
        return math.prod(counts) + sum(counts) * (symbol == "*")
    return sum(counts) or 1


def _tree(factor: Any) -> ast.expr:
    if factor.eval_method.value == "lookup":
        return ast.Name(factor.expr)
    return ast.parse(factor.expr, mode="eval").body


def _factor(reader: Reader, tree: ast.expr, *, whole: bool = True) -> Factor:
    name = reader.variable(tree.id).text if isinstance(tree, ast.Name) else reader.restore(ast.unparse(tree))
    if reader.called(tree) in CATEGORICAL:
        expression, contrasts, levels = reader.categorical(tree)
        return Factor(name, expression, True, contrasts, levels)
    return Factor(name, reader.column(tree, whole=whole))


def _response(reader: Reader, factor: Any) -> tuple[Factor, Expression | None]:
    tree = _tree(factor)
    if reader.called(tree) != "cbind":
        return _factor(reader, tree, whole=False), None
    successes, failures = map(reader.column, reader.arguments(tree, 2))
    if failures.operation == "Sub" and failures.arguments[1] == successes and failures.arguments[0].variables:
        trials = failures.arguments[0]  # cbind(y, n - y): the trials are known even where y is not
    else:
        trials = Expression(f"{successes.text} + {failures.text}", "Add", (successes, failures))
    return Factor(successes.text, successes), trials
