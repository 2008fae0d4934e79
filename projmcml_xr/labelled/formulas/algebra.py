"""From the text of a formula to its terms: where it divides, and its sums and products, by formulaic."""

import ast
import functools
import itertools
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Term
from formulaic.transforms.contrasts import Contrasts

from ...errors import DataError
from .expressions import Expression
from .syntax import CATEGORICAL, QUOTED, Reader
from .transforms import MAX_COLUMNS

# The text of a formula, before formulaic reads it: where it divides, and what R would make of its code.
#
# Everything here works on code in which `Reader.disguise` has replaced the awkward names.

# What stands in an outline for each character of quoted text, of a call's arguments or of code in braces.
HIDDEN = "\0"

_OPERAND = re.compile(rf"[\w.]*{HIDDEN}+")
_LOGICAL = re.compile(rf"{QUOTED}|[&|~]|!(?!=)")
# Python's words bind as R's signs do: more loosely than any comparison.
_WORDS = {"&": " and ", "|": " or ", "!": " not "}


def outline(code: str) -> str:
    """Code of the same length in which only the formula's own operators and parentheses can be seen."""
    plain = re.sub(QUOTED, lambda match: HIDDEN * len(match[0]), code)
    shown, depth = [], 0
    for before, char in zip(" " + plain, plain, strict=False):
        hidden = depth > 0 or char == "{" or (char in "([" and (before.isalnum() or before in "_."))
        if hidden:
            depth += (char in "([{") - (char in ")]}")
        shown.append(HIDDEN if hidden else char)
    return "".join(shown)


def outermost(code: str, signs: str) -> list[int]:
    """Where any of the signs stands outside all parentheses."""
    found, depth = [], 0
    for index, char in enumerate(outline(code)):
        depth += (char in "([") - (char in ")]")
        if char in signs and not depth:
            found.append(index)
    return found


def summands(code: str) -> list[tuple[str, str]]:
    """The signs and the text of each part of a sum. Joined, they are the code again."""
    parts, signs, start = [], "", 0
    for index in outermost(code, "+-"):
        text = code[start:index]
        if not text.strip():
            signs += code[index]
        elif text.rstrip()[-1] in "*/:^+-":
            continue  # the sign belongs to an operand, as in a * -b
        else:
            parts.append((signs, text))
            signs = code[index]
        start = index + 1
    return [*parts, (signs, code[start:])]


def unwrapped(code: str) -> str:
    """Code without the parentheses that enclose the whole of it."""
    code = code.strip()
    while code.startswith("(") and outermost(code, ")") == [len(code) - 1]:
        code = code[1:-1].strip()
    return code


def is_operand(code: str) -> bool:
    """Whether the code is at most one name or one call, with no operator beside it."""
    return re.fullmatch(rf"[\w.]*{HIDDEN}*", outline(code).strip()) is not None


def bound_as_in_r(code: str, reader: Reader) -> str:
    """Code with the parentheses that make Python read ``&``, ``|`` and ``!`` as R does.

    In R, ``a & b > 0`` compares first, and so does ``!b > 0``. Python would compare last.
    """
    for match in reversed(list(_OPERAND.finditer(outline(code)))):
        operand = code[match.start() : match.end()]
        if any(len(sign) == 1 for sign in _LOGICAL.findall(operand)):
            braces = operand.startswith("{") and operand.endswith("}")
            inner = operand[1:-1] if braces else operand
            worded = _LOGICAL.sub(lambda sign: _WORDS.get(sign[0], sign[0]), inner)
            bound = ast.unparse(_Signs(reader).visit(ast.parse(f"({worded})", mode="eval")))
            code = code[: match.start()] + (f"{{{bound}}}" if braces else bound) + code[match.end() :]
    return code


class _Signs(ast.NodeTransformer):
    """Turns ``and``, ``or`` and ``not`` back into signs, leaving the shape of the tree as it is."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        sign = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(sign, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        # A tilde that starts where the comparison does has no parenthesis before it.
        tildes = [
            each
            for each in ast.walk(node.left)
            if isinstance(each, ast.UnaryOp)
            and isinstance(each.op, ast.Invert)
            and (each.lineno, each.col_offset) == (node.lineno, node.col_offset)
        ]
        if not tildes:
            return self.generic_visit(node)
        if tildes[0] is not node.left:
            raise DataError(
                f"In {self.reader.restore(ast.unparse(node))!r}, '~' could negate one value or the whole "
                "comparison. Put parentheses around what it negates, and around the left side."
            )
        node.left = tildes[0].operand
        return ast.UnaryOp(ast.Invert(), self.generic_visit(node))  # type: ignore[arg-type]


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
    contrasts: Contrasts | None = None
    stated_levels: tuple[Hashable, ...] | None = None


def expand(code: str) -> Any:
    """formulaic's reading of disguised code, once it is known to be neither misleading nor endless."""
    _check_operators(tokens(code))
    if _count_terms(DefaultFormulaParser().get_ast(code)) > MAX_EXPANSION:
        raise DataError(
            f"The formula expands to far more terms than the limit of {MAX_COLUMNS:,} columns allows. "
            "Keep only interactions of low order, as in (a + b + c)**2."
        )
    return formulaic.Formula(code)


def tokens(code: str) -> list[tuple[str | None, str]]:
    """The kind and the text of each token."""
    return [(token.kind and token.kind.value, token.token) for token in tokenize(code)]


def operands(term: Term) -> list[ast.expr]:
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


def _check_operators(found: list[tuple[str | None, str]]) -> None:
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
