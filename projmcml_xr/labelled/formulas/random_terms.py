"""The random terms of a formula: groups such as ``(1|g)``, and the calls that `FORMULA_CALLS` lists."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any

from ...errors import DataError
from ...numerics.terms.calls import GROUPS
from .algebra import Factor, expand, operands, read_factor
from .expressions import Expression
from .scanning import is_operand, outermost, outline, summands, unwrapped
from .syntax import Reader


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
    _check_distinct(terms)
    return (fixed or "1") if terms else code, tuple(terms)


def _groups(code: str, reader: Reader) -> list[RandomTerm]:
    """One term for each effect to the left of the bar in each grouping to its right."""
    bars, written = outermost(code, "|"), f"({reader.restore(code)})"
    left, right = code[: bars[0]].strip(), code[bars[-1] + 1 :].strip()
    if len(bars) > 2 or code[bars[0] : bars[-1]].strip("| ") or not left or not right:
        raise DataError(f"{written} cannot be read. Write (1|g), (0 + x|g) or (x||g).")
    slopes = [_slope(operands(term), reader, written) for term in expand(left)]
    groupings = _groupings(right, reader, written)
    if not slopes:
        raise DataError(f"{written} has neither an intercept nor a slope. Write (1|g) or (0 + x|g).")
    if len(slopes) > 1 and len(bars) == 1:
        raise DataError(
            f"{written} asks for effects that are correlated within each group, which are not available. "
            f"For independent ones, write ({reader.restore(f'{left}||{right}')})."
        )
    return [
        RandomTerm(GROUPS, f"{slope.name}|{group.name}", (group, slope))
        if slope
        else RandomTerm(GROUPS, group.name, (group,))
        for group in groupings
        for slope in slopes
    ]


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
    tree: Any = ast.parse(code, mode="eval").body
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


def _check_one_column(factor: Factor, written: str) -> None:
    transform = factor.expression.transform
    if transform and len(transform.labels() or [0]) > 1:
        raise DataError(
            f"In {written}, {factor.name} has several columns, but a random term reads one at a time. "
            "Write each out, as in (x + I(x**2)||g)."
        )


def _check_distinct(terms: list[RandomTerm]) -> None:
    """Two terms with the same effects could share out their variance in any way."""
    seen: set[Any] = set()
    for term in terms:
        effects = (term.function, *((each.categorical, frozenset(each.parts)) for each in term.sources))
        if term.label in seen or effects in seen:
            raise DataError(
                f"The random term {term.label!r} is in the formula twice. Remove one; note that (1|a/b) "
                "includes (1|a), and that (x||g) includes (1|g)."
            )
        seen |= {term.label, effects}
    named: dict[tuple[str, bool], Source] = {}
    for source in (each for term in terms for each in term.sources):
        if named.setdefault((source.name, source.categorical), source) != source:
            raise DataError(f"{source.name!r} is both a variable and a combination. Rename the variable.")
