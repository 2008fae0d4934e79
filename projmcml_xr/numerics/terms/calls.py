"""How a formula asks for a random term, and what it has learned of that term's variables."""

from dataclasses import dataclass, field
from typing import Any

# The functions that stand for a term in a formula, each with the class that builds it.
FORMULA_CALLS: dict[str, Any] = {}
# What (1|g) and (0 + x|g) ask for. No formula can spell it as a function.
GROUPS = "|"


@dataclass(frozen=True)
class Input:
    """One variable that a term reads.

    Attributes
    ----------
    name : str
        As the formula has it.
    column : int
        Its place in `Rows.inputs`.
    levels : tuple
        For a factor, the levels of the training rows; otherwise empty. The column then holds each row's index
        among them. A level that the fit never saw is a negative whole number that depends on its label alone.
    lower, upper : float
        For numbers, their least and greatest value in the training rows.
    """

    name: str
    column: int
    levels: tuple[Any, ...] = ()
    lower: float = 0.0
    upper: float = 0.0


@dataclass(frozen=True)
class TermCall:
    """One random term of a formula.

    Attributes
    ----------
    function : str
        A key of `FORMULA_CALLS`.
    label : str
        What the term is called: ``g``, ``a:b``, ``x|g``, or a call such as ``walk(x)``.
    inputs : tuple of Input
        For a group, its factor and then any slope's variable. For a call, its unnamed arguments.
    options : dict
        The call's named arguments, which are literals.
    """

    function: str
    label: str
    inputs: tuple[Input, ...]
    options: dict[str, Any] = field(default_factory=dict)
