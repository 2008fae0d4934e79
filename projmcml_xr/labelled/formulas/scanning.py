"""The text of a formula, before formulaic reads it: where it divides, and what R would make of its code.

Everything here works on code in which `Reader.disguise` has replaced the awkward names.
"""

import ast
import functools
import re

from ...errors import DataError
from .syntax import QUOTED, Reader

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
