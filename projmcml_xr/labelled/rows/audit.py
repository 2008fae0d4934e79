"""What a fit records of its rows: why some were left out, and which responses went with which values."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...numerics.rows import Array
from ..space.labels import factorize
from ..tables.table import Cells
from ..tables.values import mixed_in
from .recipe import Recipe, Selection
from .summing import AREA

# The name under which a row's place in the data is paired with its response. No formula can spell it.
POSITION = "`position`"


@dataclass(frozen=True)
class Audit:
    """Sums over blocks, which no chunking changes.

    Attributes
    ----------
    dropped : Counter
        Rows by variable and rule. A row that lacks several variables counts under each.
    pairings : dict of str to int
        For each variable, and for `POSITION`, a hash of the pairs of its value and the response.
    """

    dropped: Counter[tuple[str, str]]
    pairings: dict[str, int]

    @staticmethod
    def of(cells: Cells, chosen: Selection, recipe: Recipe, responses: Array) -> "Audit":
        """Audit one block, given the hashes of the kept rows' responses with their trials and weights."""
        columns = {name: chosen.scope.columns[name] for name in recipe.variables(response=False)}
        columns |= {name: cells.columns[name][chosen.mask] for name in recipe.fields.located}
        columns[POSITION] = cells.position[chosen.mask]
        pairings = {name: int(mixed_in(responses, column).sum()) for name, column in columns.items()}
        return Audit(Counter() if chosen.mask.all() else _dropped(cells, chosen, recipe), pairings)

    def __add__(self, other: "Audit") -> "Audit":
        pairings = {name: (each + other.pairings[name]) % 2**64 for name, each in self.pairings.items()}
        return Audit(self.dropped + other.dropped, pairings)


def same_pairing(first: Mapping[str, str], second: Mapping[str, str]) -> bool:
    """Whether two fits to the same set of responses also gave each response to the same row.

    They did if the responses come in the same order, or if the rows were only sorted otherwise, so that every
    variable that both read goes with the same responses. A model that reads no variable has the same
    likelihood in any order, and a fit that was stored without pairings cannot be judged.
    """
    ours, theirs = (set(each) - {POSITION} for each in (first, second))
    if not ours or not theirs or first.get(POSITION) == second.get(POSITION):
        return True
    return bool(ours & theirs) and all(first[name] == second[name] for name in ours & theirs)


def _dropped(cells: Cells, chosen: Selection, recipe: Recipe) -> Counter[tuple[str, str]]:
    gaps = {name: _count_gaps(cells.columns[name]) for name in recipe.fields.located} | chosen.gaps
    dropped = Counter({(name, "zero"): count for name, count in chosen.zeros.items()})
    gaps.pop(AREA, None)  # such a cell lacks its response too
    for name, count in gaps.items():
        marked = cells.marked.get(name, {})
        dropped.update({(name, rule): each for rule, each in marked.items()})
        dropped[name, "missing"] = count - sum(marked.values())
    return +dropped


def _count_gaps(values: Array) -> int:
    return int(np.count_nonzero(np.isnan(values) if values.dtype.kind == "f" else factorize(values)[0] < 0))
