"""The allow-list: Python syntax inside a formula becomes an ``Expression``, or is refused.

Nothing in a formula is ever passed to ``eval``, so a stored formula cannot run its author's code.
"""

import ast
import keyword
import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from typing import Any

from formulaic.transforms import contrasts

from ...errors import DataError
from .expressions import FUNCTIONS, OPERATORS, Expression
from .transforms import TRANSFORMS

CONTRASTS: dict[str, type[contrasts.Contrasts]] = {
    "contr.treatment": contrasts.TreatmentContrasts,
    "contr.SAS": contrasts.SASContrasts,
    "contr.sum": contrasts.SumContrasts,
    "contr.helmert": contrasts.HelmertContrasts,
    "contr.diff": contrasts.DiffContrasts,
    "contr.poly": contrasts.PolyContrasts,
    "Treatment": contrasts.TreatmentContrasts,
    "Sum": contrasts.SumContrasts,
    "Helmert": contrasts.HelmertContrasts,
    "Diff": contrasts.DiffContrasts,
    "Poly": contrasts.PolyContrasts,
}
CATEGORICAL = ("C", "factor", "as.factor")

ALLOWED = (
    "A formula allows arithmetic and comparisons inside I(); C() or factor(), offset(), cbind() and s(); "
    f"{', '.join(TRANSFORMS)}; and, with or without 'np.', {', '.join(FUNCTIONS)}. "
    "Compute anything else as a variable of the Dataset first."
)

QUOTED = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_WORD = re.compile(rf"({QUOTED})|`([^`]+)`|((?<![\w.])[^\W\d][\w.]*)")
_STAND_IN = re.compile(r"_name(\d+)_")
_LITERALS = {"True": True, "False": False, "None": None, "TRUE": True, "FALSE": False}


@dataclass(frozen=True)
class Reader:
    """Reads the code of one formula, with stand-ins for names that Python cannot parse, such as ``yield``.

    ``calls`` names the functions that stand for a random term.
    """

    calls: frozenset[str] = frozenset()
    names: list[str] = field(default_factory=list)
    spellings: list[str] = field(default_factory=list)

    def disguise(self, formula: str) -> str:
        """The formula with every awkward name replaced."""
        return _WORD.sub(self._stand_in, formula)

    def restore(self, code: str) -> str:
        """Code as its author spelt it."""
        return _STAND_IN.sub(lambda match: self._lookup(self.spellings, match), code)

    def variable(self, code: str) -> Expression:
        """The variable that a name or its stand-in means."""
        return Expression(_STAND_IN.sub(lambda match: self._lookup(self.names, match), code))

    def called(self, node: ast.expr) -> str | None:
        """The name of the function, if this is a call."""
        return self.restore(_dotted(node.func) or "?") if isinstance(node, ast.Call) else None

    def expression(self, node: ast.expr, *, whole: bool = False) -> Expression:
        """Check a tree and convert it. Only a ``whole`` factor may have several columns."""
        text = self.restore(ast.unparse(node))
        match node:
            case ast.Constant(value=str() | int() | float() as value):
                return Expression(text, "constant", detail=value if isinstance(value, str) else float(value))
            case ast.Name() | ast.Attribute() if text in ("np.pi", "np.e"):
                return Expression(text, "constant", detail=getattr(math, text[3:]))
            case ast.Name() | ast.Attribute() if name := _dotted(node):
                return self.variable(name)
            case ast.BinOp(op=ast.BitXor()):
                raise DataError(f"In {text!r}, '^' would not be a power. Write '**', as in I(x**2).")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op).__name__ in OPERATORS
            ):
                return Expression(text, type(op).__name__, (self.expression(left), self.expression(right)))
            case ast.UnaryOp(op, operand) if type(op).__name__ in OPERATORS:
                return Expression(text, type(op).__name__, (self.expression(operand),))
            case ast.Call():
                return self._call(node, text, whole)
        raise DataError(f"{text!r} cannot be used in a formula. {ALLOWED}")

    def column(self, node: ast.expr, *, whole: bool = False) -> Expression:
        """An expression that reads at least one variable."""
        expression = self.expression(node, whole=whole)
        if not expression.variables:
            raise DataError(
                f"{expression.text!r} uses no variable. Store a constant in the Dataset and name it."
            )
        return expression

    def arguments(self, node: Any, count: int) -> list[ast.expr]:
        """The arguments of a call that takes exactly ``count``, without keywords."""
        if node.keywords or len(node.args) != count:
            raise DataError(
                f"In {self.restore(ast.unparse(node))!r}, {self.called(node)}() takes {count} unnamed "
                "argument(s)."
            )
        return node.args

    def categorical(
        self, node: Any
    ) -> tuple[Expression, contrasts.Contrasts | None, tuple[Hashable, ...] | None]:
        """The values, contrasts and stated levels of ``C(values, contrasts, levels=[...])``."""
        options = {each.arg: each.value for each in node.keywords}
        options.update(zip(["contrasts"], node.args[1:], strict=False))
        stated = self.literal(options["levels"]) if "levels" in options else None
        if (
            len(node.args) not in (1, 2)
            or set(options) - {"contrasts", "levels"}
            or not isinstance(stated, tuple | None)
        ):
            raise DataError(
                f"Write {self.restore(ast.unparse(node))!r} as C(variable, contrasts, levels=[...])."
            )
        coding = self._contrasts(options["contrasts"]) if "contrasts" in options else None
        return self.column(node.args[0]), coding, stated

    @staticmethod
    def misplaced_call(text: str) -> DataError:
        """The error for the call of a random term anywhere but in the formula's outermost sum."""
        return DataError(
            f"{text!r} is a random term, which is added to the other terms on its own. It cannot be "
            "subtracted, crossed with a term or nested in one."
        )

    def _call(self, node: ast.Call, text: str, whole: bool) -> Expression:
        name = str(self.called(node))
        if name in self.calls:
            raise self.misplaced_call(text)
        if name == "I":
            return self.expression(self.arguments(node, 1)[0], whole=whole)
        if (plain := name.removeprefix("np.")) in FUNCTIONS:
            return Expression(
                text, plain, tuple(map(self.expression, self.arguments(node, FUNCTIONS[plain][1])))
            )
        if name in TRANSFORMS and node.args:
            transform = self._build(TRANSFORMS[name], node.args[1:], node.keywords, text)
            if whole or transform.labels() is None:
                return Expression(text, "transform", (self.column(node.args[0]),), transform)
        if name in (*TRANSFORMS, *CATEGORICAL, "offset", "cbind"):
            raise DataError(
                f"{text!r} cannot stand there. Factors, bases and offset() are whole terms to the right of "
                "'~', with the variable as first argument, and cbind() is the whole response."
            )
        if name in ("te", "ti", "t2", "ns"):
            raise DataError(
                f"{text!r} is not available. "
                "Use s(x) or bs(x, df=5) for a curve, and spatial=Matern('x', 'y') for a surface "
                "over the coordinates."
            )
        raise DataError(f"{text!r} cannot be used in a formula. {ALLOWED}")

    def _contrasts(self, node: ast.expr) -> contrasts.Contrasts:
        text = self.restore(ast.unparse(node))
        kind = CONTRASTS.get(self.called(node) or text)
        if kind is None:
            raise DataError(f"{text!r} is not a known contrast. Use one of {', '.join(CONTRASTS)}.")
        if not isinstance(node, ast.Call):
            return kind()
        keywords = [
            ast.keyword("base" if each.arg == "reference" else each.arg, each.value) for each in node.keywords
        ]
        return self._build(kind, node.args, keywords, text)

    def _build(self, kind: Any, arguments: list[ast.expr], keywords: list[ast.keyword], text: str) -> Any:
        values = [self.literal(each) for each in arguments]
        options = {str(each.arg): self.literal(each.value) for each in keywords}
        try:
            return kind(*values, **options)
        except TypeError:
            names = ", ".join(each.name for each in fields(kind)) or "none"
            raise DataError(f"{text!r} has wrong options. The options are: {names}.") from None
        except ValueError as error:
            raise DataError(f"In {text!r}, {error}.") from None

    def literal(self, node: ast.expr) -> Any:
        """The value of an option: a number, text, a truth value, None, or a tuple of those."""
        match node:
            case ast.Constant(value=str() | int() | float() | None as value):
                return value
            case ast.Name(name) if name in _LITERALS:
                return _LITERALS[name]
            case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as value)):
                return -value
            case ast.List(items) | ast.Tuple(items) if not any(
                isinstance(i, ast.List | ast.Tuple) for i in items
            ):
                return tuple(self.literal(item) for item in items)
        raise DataError(
            f"The option {self.restore(ast.unparse(node))!r} must be a number, quoted text, True, False or a "
            "list."
        )

    def _stand_in(self, match: re.Match[str]) -> str:
        name = match[2] or match[3]
        if not name or match[3] in _LITERALS:
            return match[0]
        plain = name.isascii() and all(
            part.isidentifier() and not keyword.iskeyword(part) for part in name.split(".")
        )
        if plain and not _STAND_IN.search(name) and (match[3] or "." not in name):
            return name
        if name not in self.names:
            self.names.append(name)
            self.spellings.append(match[0])
        return f"_name{self.names.index(name)}_"

    @staticmethod
    def _lookup(known: list[str], match: re.Match[str]) -> str:
        return known[int(match[1])] if int(match[1]) < len(known) else match[0]


def parsed_call(code: str) -> ast.Call:
    """The syntax tree of code that is known to be a call."""
    tree = ast.parse(code, mode="eval").body
    assert isinstance(tree, ast.Call)
    return tree


def _dotted(node: ast.expr) -> str | None:
    """A name such as ``a.b``. It is only ever looked up as text, never as an attribute."""
    if isinstance(node, ast.Attribute) and (head := _dotted(node.value)):
        return f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None
