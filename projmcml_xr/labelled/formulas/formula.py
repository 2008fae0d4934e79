"""A formula's response, fixed terms, offsets and random terms."""

import ast
import functools
from dataclasses import dataclass

from formulaic.errors import FormulaicError

from ...errors import DataError
from ...numerics.terms.calls import FORMULA_CALLS, GROUPS
from .algebra import Factor, expand, operands, read_factor, tokens
from .expressions import Expression
from .random_terms import RandomTerm, Source, split_random
from .scanning import bound_as_in_r, is_operand, outermost
from .syntax import ALLOWED, Reader

# How the text is read. A stored fit keeps the grammar that it was fitted with. The first has no random terms,
# takes the left side for a sum of terms, and binds & and | more tightly than a comparison, as Python does.
FIRST_GRAMMAR = 1
GRAMMAR = 2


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
        The operands of the fixed terms.
    terms : tuple of tuple of str
        The names of each fixed term's factors; none for the intercept.
    offsets : tuple of Expression
    random : tuple of RandomTerm
    """

    response: Factor
    trials: Expression | None
    factors: dict[str, Factor]
    terms: tuple[tuple[str, ...], ...]
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...] = ()

    @property
    def sources(self) -> tuple[Source, ...]:
        """What the random terms read, in the order of the columns of `Rows.inputs`."""
        return tuple(dict.fromkeys(source for term in self.random for source in term.sources))

    @property
    def covariates(self) -> tuple[Expression, ...]:
        """Everything to the right of the tilde."""
        return (*self._fixed, *(part for source in self.sources for part in source.parts))

    @property
    def grouping_variables(self) -> tuple[str, ...]:
        """The variables from which random terms take their levels."""
        parts = (part for source in self.sources if source.categorical for part in source.parts)
        return tuple(dict.fromkeys(name for part in parts for name in part.variables))

    @property
    def label_variables(self) -> tuple[str, ...]:
        """The grouping variables that serve as nothing else, so that any label will do for them."""
        others = [
            part
            for source in self.sources
            for part in source.parts
            if not source.categorical or part.operation != "variable"
        ]
        used = {name for part in (self.response.expression, *self._fixed, *others) for name in part.variables}
        return tuple(name for name in self.grouping_variables if name not in used)

    @property
    def _fixed(self) -> tuple[Expression, ...]:
        return (*(factor.expression for factor in self.factors.values()), *self.offsets)


def parse_formula(text: str, grammar: int = GRAMMAR) -> Formula:
    """Parse and check a formula, evaluating nothing."""
    if not isinstance(text, str):
        raise DataError(f"The formula must be text such as 'count ~ elevation', not {type(text).__name__}.")
    backticks = "Put names with spaces or signs in `backticks`."
    try:
        return _parse(text, grammar, frozenset(FORMULA_CALLS) - {GROUPS})
    except DataError:
        raise
    except SyntaxError as error:
        raise DataError(f"The formula {text!r} cannot be read: {error.msg}. {backticks} {ALLOWED}") from None
    except (FormulaicError, ValueError, TypeError, LookupError, RecursionError, OverflowError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise DataError(f"The formula {text!r} cannot be read: {reason}. {backticks}") from None


@functools.lru_cache(maxsize=64)
def _parse(text: str, grammar: int, calls: frozenset[str]) -> Formula:
    reader = Reader(calls)
    code = reader.disguise(text)
    random: tuple[RandomTerm, ...] = ()
    if grammar != FIRST_GRAMMAR:
        left, right = _sides(code, text)
        # In braces, the left side is arithmetic and not a sum of terms.
        left = bound_as_in_r(left if is_operand(left) else f"{{({left})}}", reader)
        right, random = split_random(bound_as_in_r(right, reader), reader)
        code = f"{left}~{right}"
    parsed = expand(code)
    if len(getattr(parsed, "lhs", ())) != 1 or len(operands(parsed.lhs[0])) != 1:
        raise _no_response(text)
    response, trials = _response(reader, operands(parsed.lhs[0])[0])
    factors, offsets = {}, []
    terms: list[tuple[str, ...]] = []
    for trees in map(operands, parsed.rhs):
        if len(trees) == 1 and reader.called(trees[0]) == "offset":
            offsets.append(reader.column(reader.arguments(trees[0], 1)[0]))
        else:
            found = [read_factor(reader, tree) for tree in trees]
            factors.update({factor.name: factor for factor in found})
            terms.append(tuple(factor.name for factor in found))
    written = [token for kind, token in tokens(code) if kind == "python"]
    if sum(token.startswith("offset(") for token in written) > len(offsets):
        raise DataError(
            "An offset is subtracted or repeated. Put the arithmetic inside it, as in offset(-a)."
        )
    for token in written if grammar != FIRST_GRAMMAR else ():
        if reader.restore(token.partition("(")[0]) in calls:  # it was subtracted inside parentheses
            raise reader.misplaced_call(reader.restore(token))
    return Formula(response, trials, factors, tuple(terms), tuple(offsets), random)


def _sides(code: str, text: str) -> tuple[str, str]:
    tildes = outermost(code, "~")
    if len(tildes) != 1:
        raise _no_response(text)
    return code[: tildes[0]], code[tildes[0] + 1 :]


def _no_response(text: str) -> DataError:
    return DataError(
        f"The formula {text!r} needs one response to the left of one '~', as in 'count ~ elevation'. "
        "For successes out of trials, pass trials= or write cbind(successes, failures)."
    )


def _response(reader: Reader, tree: ast.expr) -> tuple[Factor, Expression | None]:
    if reader.called(tree) != "cbind":
        return read_factor(reader, tree, whole=False), None
    successes, failures = map(reader.column, reader.arguments(tree, 2))
    if failures.operation == "Sub" and failures.arguments[1] == successes and failures.arguments[0].variables:
        trials = failures.arguments[0]  # cbind(y, n - y): the trials are known even where y is not
    else:
        trials = Expression(f"{successes.text} + {failures.text}", "Add", (successes, failures))
    return Factor(successes.text, successes), trials
