"""A formula's response, fixed terms, offsets and random terms.

The random terms are groups such as ``(1|g)``, and the calls that `FORMULA_CALLS` lists.
"""

import ast
import functools
import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from formulaic.errors import FormulaicError

from ...errors import DataError
from ...numerics.calls import GROUPS, SMOOTH
from ...numerics.terms.base import FORMULA_CALLS
from .algebra import (
    Factor,
    bound_as_in_r,
    expand,
    is_operand,
    operands,
    outermost,
    outline,
    read_factor,
    summands,
    tokens,
    unwrapped,
)
from .expressions import Expression
from .smooths import SmoothCall, read_smooth
from .syntax import ALLOWED, Reader, parsed_call


@dataclass(frozen=True)
class Source:
    """What fills one column of `Rows.inputs`: the combinations of its parts, or else their product."""

    name: str
    parts: tuple[Expression, ...]
    categorical: bool


@dataclass(frozen=True)
class RandomTerm:
    """A random term as it is written. With what its sources learn from the rows, it becomes a `TermCall`."""

    function: str
    label: str
    sources: tuple[Source, ...]
    options: dict[str, Any] = field(default_factory=dict)


def split_random(code: str, reader: Reader) -> tuple[str, tuple[RandomTerm, ...]]:
    """The fixed part of a formula's disguised right side, and its random terms in order."""
    fixed, terms = "", []
    for signs, text in summands(code):
        inner = unwrapped(text)
        if inner != text.strip() and outermost(inner, "|"):
            terms += _groups(inner, reader)
        elif is_operand(inner) and "(" in inner and inner.partition("(")[0].strip() == SMOOTH:
            smooth = read_smooth(inner, reader)
            terms.append(_smooth(smooth, reader.restore(inner)))
            fixed += smooth.line and signs + smooth.line
        elif is_operand(inner) and "(" in inner and reader.restore(inner.partition("(")[0]) in reader.calls:
            terms.append(_call(inner, reader))
        else:
            fixed += signs + text
            continue
        if "-" in signs:
            raise DataError(
                f"The random term {reader.restore(text.strip())} is subtracted, but can only be added. "
                "To do without it, delete it."
            )
    labels = [term.label for term in terms]
    for place, term in enumerate(terms):  # smooths of one variable are told apart by their factors
        if term.function == SMOOTH and labels.count(term.label) > 1:
            terms[place] = replace(term, label=":".join(source.name for source in term.sources))
    _check_distinct(terms)
    return (fixed or "1") if terms else code, tuple(terms)


def _groups(code: str, reader: Reader) -> list[RandomTerm]:
    """A term for each grouping to the right of the bar or, with two bars, for each effect in each."""
    bars, written = outermost(code, "|"), f"({reader.restore(code)})"
    left, right = code[: bars[0]].strip(), code[bars[-1] + 1 :].strip()
    if len(bars) > 2 or code[bars[0] : bars[-1]].strip("| ") or not left or not right:
        raise DataError(f"{written} cannot be read. Write (1|g), (0 + x|g), (x|g) or (x||g).")
    slopes = [_slope(operands(term), reader, written) for term in expand(left)]
    groupings = _groupings(right, reader, written)
    if not slopes:
        raise DataError(f"{written} has neither an intercept nor a slope. Write (1|g) or (0 + x|g).")
    if len(slopes) > 1 and len(bars) == 1:
        return [_correlated(group, slopes) for group in groupings]
    return [_effect(group, slope) for group in groupings for slope in slopes]


def _effect(group: Source, slope: Source | None) -> RandomTerm:
    if slope is None:
        return RandomTerm(GROUPS, group.name, (group,))
    return RandomTerm(GROUPS, f"{slope.name}|{group.name}", (group, slope))


def _correlated(group: Source, slopes: list[Source | None]) -> RandomTerm:
    slopes = sorted(slopes, key=bool)
    label = f"{' + '.join(each.name if each else '1' for each in slopes)}|{group.name}"
    effects = tuple(_effect(group, each).label for each in slopes)
    return RandomTerm(GROUPS, label, (group, *filter(None, slopes)), {"effects": effects})


def _slope(trees: list[ast.expr], reader: Reader, written: str) -> Source | None:
    """What multiplies a group's effect; None for an intercept."""
    factors = [read_factor(reader, tree) for tree in trees]
    for factor in factors:
        if factor.categorical:
            raise DataError(f"In {written}, {slope_on_factor(factor.expression.text)}")
        _check_one_column(factor, written)
    name = ":".join(factor.name for factor in factors)
    return Source(name, tuple(factor.expression for factor in factors), False) if factors else None


def slope_on_factor(name: str) -> str:
    """The end of a sentence that refuses a factor as a slope."""
    return (
        f"{name!r} is a factor, but a slope needs numbers. For an effect of each of its levels within "
        f"each group g, write (1|g:{name})."
    )


def _groupings(code: str, reader: Reader, written: str) -> list[Source]:
    if re.search(r"[-+*^]", outline(code)):
        raise DataError(
            f"In {written}, groups can only be combined as a:b or nested as a/b. Give crossed groups a term "
            "each, as in (1|a) + (1|b)."
        )
    found = [operands(term) for term in expand(f"0 + {code}")]
    if not found or not all(found):
        raise DataError(f"{written} needs a grouping variable to the right of the bar, as in (1|g).")
    return [_categorical([read_factor(reader, tree) for tree in trees], written) for trees in found]


def _categorical(factors: list[Factor], written: str) -> Source:
    for factor in factors:
        _check_one_column(factor, written)
        if factor.contrasts is not None or factor.stated_levels is not None:
            raise DataError(
                f"In {written}, every level has an effect of its own, so {factor.name} takes neither "
                "contrasts nor levels. Leave them out."
            )
    parts = tuple(dict.fromkeys(factor.expression for factor in factors))
    return Source(":".join(part.text for part in parts), parts, True)


def _call(code: str, reader: Reader) -> RandomTerm:
    tree = parsed_call(code)
    function, written = str(reader.called(tree)), reader.restore(code)
    sources = []
    for argument in tree.args:
        factor = read_factor(reader, argument)
        _check_one_column(factor, written)
        numbers = Source(factor.name, (factor.expression,), False)
        sources.append(_categorical([factor], written) if factor.categorical else numbers)
    options = {reader.restore(each.arg or ""): reader.literal(each.value) for each in tree.keywords}
    if not sources or "" in options or len(options) < len(tree.keywords):
        raise DataError(f"Write {written} with its variables first, and then each option once, by name.")
    label = f"{function}({', '.join(reader.restore(ast.unparse(each)) for each in tree.args)})"
    return RandomTerm(function, label, tuple(sources), options)


def _smooth(call: SmoothCall, written: str) -> RandomTerm:
    label, by = call.variable.text, [_categorical([call.by], written)] if call.by else []
    return RandomTerm(SMOOTH, label, (Source(label, (call.variable,), False), *by), call.options)


def _check_one_column(factor: Factor, written: str) -> None:
    transform = factor.expression.transform
    if transform and len(transform.labels() or [0]) > 1:
        raise DataError(
            f"In {written}, {factor.name} has several columns, but a random term reads one at a time. "
            "Write each out, as in (x + I(x**2)||g)."
        )


def _apart(term: RandomTerm) -> list[RandomTerm]:
    """A term for each of a group's correlated effects."""
    if term.function != GROUPS or "effects" not in term.options:
        return [term]
    group, *slopes = term.sources
    intercepts: list[Source | None] = [None] * (len(term.options["effects"]) - len(slopes))
    return [_effect(group, each) for each in (*intercepts, *slopes)]


def _check_distinct(terms: list[RandomTerm]) -> None:
    """Two terms with the same effects could share out their variance in any way."""
    seen: set[Hashable] = set()
    for term in (part for each in terms for part in _apart(each)):
        effects = (term.function, *((each.categorical, frozenset(each.parts)) for each in term.sources))
        if term.label in seen or effects in seen:
            hint = (
                "for a trend beside a season, write s(t) + s(I(t), cyclic=...)"
                if term.function == SMOOTH
                else "note that (1|a/b) includes (1|a), and that (x|g) and (x||g) include (1|g)"
            )
            raise DataError(f"The random term {term.label!r} is in the formula twice. Remove one; {hint}.")
        seen |= {term.label, effects}
    named: dict[tuple[str, bool], Source] = {}
    for source in (each for term in terms for each in term.sources):
        if named.setdefault((source.name, source.categorical), source) != source:
            raise DataError(f"{source.name!r} is both a variable and a combination. Rename the variable.")


# How the text is read. A stored fit keeps the grammar that it was fitted with. The first has no random terms,
# takes the left side for a sum of terms, and binds & and | more tightly than a comparison, as Python does.
FIRST_GRAMMAR = 1
GRAMMAR = 2

# All before the tilde. One in a quoted name does not count.
_LEFT = re.compile(r"""((?:`[^`]*`|"[^"]*"|'[^']*'|[^~`"'])*)~""")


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
        """What the random terms read, in the order of the columns of `Rows.inputs`.

        The smooths of one variable share a source. It is a cyclic one's, whose summary suits them all.
        """
        cyclic = {term.sources[0]: term.sources[0] for term in self.random if "cyclic" in term.options}
        every = dict.fromkeys(source for term in self.random for source in term.sources)
        return tuple(cyclic.get(source, source) for source in every)

    @property
    def smooth_variables(self) -> dict[str, tuple[str, ...]]:
        """The variables that each smooth reads, by its label. Any factor is the last."""
        return {
            term.label: tuple(name for each in term.sources for name in each.parts[0].variables)
            for term in self.random
            if term.function == SMOOTH
        }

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
        used = used.union(*self.smooth_variables.values())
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


def with_response_of(formula: str, right: object, role: str) -> str:
    """A whole formula, from the right side that was given for a `role`."""
    if not isinstance(right, str) or ((own := _LEFT.match(right)) is not None and own[1].strip()):
        raise DataError(f"{role}= takes a formula with no response, such as '~ depth', not {right!r}.")
    left = _LEFT.match(formula)
    assert left is not None
    return f"{left[1].strip()} ~ {right_side(right)}"


def right_side(formula: str) -> str:
    return formula[left.end() if (left := _LEFT.match(formula)) else 0 :].strip()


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
