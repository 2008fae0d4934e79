"""The parts of a formula as trees of allowed operations, and their values on a block of rows."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...errors import DataError
from ...numerics.rows import Array
from ..tables.faults import Faults
from ..tables.values import as_numbers, is_text
from .transforms import Learned, Transform

_NUMPY = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil sin cos tan arcsin arccos "
    "arctan tanh radians deg2rad power minimum maximum hypot arctan2"
)

# Each function with its count of arguments. All of them treat every row on its own.
FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    **{name: (getattr(np, name), getattr(np, name).nin) for name in _NUMPY.split()},
    "clip": (np.clip, 3),
    "where": (np.where, 3),
}

OPERATORS: dict[str, Callable[..., Array]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "FloorDiv": np.floor_divide,
    "Mod": np.mod,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Eq": np.equal,
    "NotEq": np.not_equal,
    "BitAnd": np.logical_and,
    "BitOr": np.logical_or,
    "Invert": np.logical_not,
}


@dataclass(frozen=True)
class Expression:
    """One node of a tree.

    Attributes
    ----------
    text : str
        As it is written; for a variable, its name.
    operation : str
        "variable", "constant", "transform", or a key of ``FUNCTIONS`` or ``OPERATORS``.
    arguments : tuple of Expression
    detail
        A constant's value, or the ``Transform``.
    """

    text: str
    operation: str = "variable"
    arguments: tuple["Expression", ...] = ()
    detail: Any = None

    def walk(self) -> Iterator["Expression"]:
        """Every node, the innermost first."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that it reads."""
        return tuple(dict.fromkeys(node.text for node in self.walk() if node.operation == "variable"))

    @property
    def learners(self) -> list["Expression"]:
        """The transforms within it that need a state, the innermost first."""
        return [node for node in self.walk() if node.operation == "transform" and node.detail.learns]

    @property
    def transform(self) -> Transform | None:
        """The transform at its root, if that is one."""
        return self.detail if self.operation == "transform" else None


@dataclass(frozen=True)
class Scope:
    """The complete rows of one block, the learned states, and the faults found so far."""

    columns: Mapping[str, Array]
    states: Mapping[str, Learned]
    faults: Faults

    def value(self, node: Expression) -> Any:
        """Numbers, booleans or text."""
        if node.operation == "variable":
            return self.columns[node.text]
        if node.operation == "constant":
            return node.detail
        with np.errstate(all="ignore"):
            if node.transform:
                return node.transform.apply(self.numbers(node.arguments[0]), self.states.get(node.text, ()))
            function = OPERATORS.get(node.operation) or FUNCTIONS[node.operation][0]
            values = [self.value(argument) for argument in node.arguments]
            if node.operation in ("Eq", "NotEq") and any(is_text(each) for each in values):
                return self._compare_text(node, *values)
            values = [
                as_numbers(each, argument.text) for each, argument in zip(values, node.arguments, strict=True)
            ]
            result = function(*values)
        if result.dtype == bool or node.operation == "where":
            # A comparison would pass off an undefined value as false.
            for index in range(len(values) if result.dtype == bool else 1):
                self._note_undefined(np.isnan(values[index]), node.arguments[index])
        return result

    def numbers(self, node: Expression) -> Array:
        """Finite float64 values. Others are noted as faults and replaced, so that checking can go on."""
        values = as_numbers(self.value(node), node.text)
        finite = np.isfinite(values)
        if finite.all():
            return values
        self._note_undefined(np.asarray(~np.atleast_2d(finite).all(axis=0)), node)
        return np.where(finite, values, 0.0)

    def _note_undefined(self, bad: Array, node: Expression) -> None:
        remedy = "Set those values to NaN to leave the rows out"
        if node.operation != "variable":
            remedy = (
                "Look for the logarithm or root of zero or less, or a division by zero. "
                "Change the term (log1p allows zeros, and so does exposure=), or set its variable to NaN to "
                "leave the rows out"
            )
        self.faults.note(bad, f"{node.text!r} is infinite or undefined", remedy + ".")

    @staticmethod
    def _compare_text(node: Expression, left: ArrayLike, right: ArrayLike) -> Array:
        if is_text(left) != is_text(right) and np.size(left) and np.size(right):
            raise DataError(f"{node.text!r} compares text with numbers. Convert one side: '30' is not 30.")
        equal = np.asarray(left, dtype=object) == np.asarray(right, dtype=object)
        return equal if node.operation == "Eq" else ~equal
