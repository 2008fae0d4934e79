"""What a model's sparse factorisations have in common, whatever θ and the expansion are."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..likelihood.wide import WideColumns
from ..rows import Array
from ..running import Recent
from ..sparse.matrices import Pattern
from ..sparse.tree import Tree
from ..terms.base import Term

# The terms that have no turns of their own come last, if they are at most this many times the size of a turn.
MOST_LAST = 4


class Layout:
    """The pattern of P = Q + H, with the places in it of H and of each term's precision, and its tree."""

    def __init__(self, columns: WideColumns, terms: Sequence[Term]) -> None:
        assert columns.pattern is not None
        priors = sparse.block_diag([term.prior.pattern.lower() for term in terms], format="csr")
        self.pattern = Pattern.of(priors + columns.pattern.lower())
        self.offsets = np.cumsum([0, *(term.size for term in terms)]).tolist()
        self.of_data = self.pattern.places_of(columns.pattern)
        self.of_terms: list[Any] = [
            slice(None)
            if len(term.prior.pattern) == len(self.pattern)
            else self.pattern.places_of(term.prior.pattern, at)
            for term, at in zip(terms, self.offsets, strict=False)
        ]
        self.tree = Tree.of(self.pattern, _places(terms), _order(terms))


def _places(terms: Sequence[Term]) -> Array | None:
    """NaN for a term that has none. One that lacks a coordinate, such as a time, lies in the middle of it."""
    own = [term.prior.places for term in terms]
    known = [each for each in own if each is not None]
    if not known:
        return None
    middle = max(known, key=lambda each: each.shape[1]).mean(axis=0)
    parts = [
        np.tile(middle * (np.nan if each is None else 1), (t.size, 1))
        for t, each in zip(terms, own, strict=True)
    ]
    for part, each in zip(parts, own, strict=True):
        if each is not None:
            part[:, : each.shape[1]] = each
    return np.vstack(parts)


def _order(terms: Sequence[Term]) -> Array | None:
    """By a term's `turns` and then the other terms, unless those would make too large a front at the end."""
    turns = [term.prior.turns for term in terms]
    if all(each is None for each in turns):
        return None
    whole = np.concatenate(
        [np.full(t.size, np.inf) if own is None else own for t, own in zip(terms, turns, strict=True)]
    )
    rest = np.count_nonzero(np.isinf(whole))
    return np.argsort(whole, kind="stable") if rest <= MOST_LAST * np.count_nonzero(whole == 0) else None


class Workspace:
    """What all the solvers of one model share: its layout, once needed, and its last few factors."""

    def __init__(self, layout: Layout | None = None) -> None:
        self.layout, self.lock = layout, threading.RLock()
        self.factors: Recent[dict[str, Any]] = Recent(1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.layout,)
