"""How a formula asks for a random term."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .rows import Array, Rows

# What (1|g) and (0 + x|g) ask for. No formula can spell it as a function.
GROUPS = "|"
# What a penalised smooth is called.
SMOOTH = "s"

Stretches = tuple[tuple[int, float, float], ...]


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
    distribution : tuple
        For a smooth's variable, some sorted values, and then how many training rows each stands for.
    """

    name: str
    column: int
    levels: tuple[Hashable, ...] = ()
    lower: float = 0.0
    upper: float = 0.0
    distribution: tuple[tuple[float, ...], ...] = ()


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
        For a group, its factor and then any slopes' variables. For a call, its unnamed arguments.
    options : dict
        The call's named arguments, which are literals.
    sampled : tuple of (int, float, float)
        For a smooth, the stretches of its variable that hold training rows: a curve's place and two ends.
    """

    function: str
    label: str
    inputs: tuple[Input, ...]
    options: dict[str, Any] = field(default_factory=dict)
    sampled: Stretches = ()

    @property
    def effects(self) -> tuple[str, ...]:
        """Its label, or those of a group's correlated effects, of which any intercept is the first."""
        return tuple(self.options.get("effects", (self.label,)))

    def settings(self, effect: str) -> list[Array]:
        """Values of the inputs after the first. The effect is the term there, less the term at any second."""
        others = len(self.inputs) - 1
        if len(self.effects) == 1:
            return [np.ones(others)]
        own = 1.0 * (np.arange(others) == self.effects.index(effect) - len(self.effects) + others)
        return [own, 0 * own] if own.any() else [own]

    def read(self, rows: Rows) -> list[Array]:
        """The rows' values of each of the `inputs`."""
        return [rows.inputs[:, each.column] for each in self.inputs]

    def saturates(self, rows: int) -> bool:
        """Whether it gives each of so many rows an independent effect of its own."""
        return self.function == GROUPS and len(self.inputs) == 1 and len(self.inputs[0].levels) >= rows
