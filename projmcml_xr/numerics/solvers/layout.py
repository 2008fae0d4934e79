"""What a model's sparse factorisations have in common, whatever θ and the expansion are."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..priors.base import Prior
from ..rows import Array
from ..running import Recent, Runner
from ..sparse.factor import Factor
from ..sparse.incomplete import Cascade, IncompleteFactor
from ..sparse.matrices import Pattern, Symmetric
from ..sparse.ordering import most_last
from ..sparse.tree import Tree
from .pairing import Pairing


class Layout:
    """The pattern of P = Q + H, the places in it of H and of each term's precision, and how to factorise it.

    A lone field with more nodes than the `most_complete` has a `cascade`, for an incomplete factor.
    """

    def __init__(self, data: Pattern, priors: Sequence[Prior], most_complete: float = np.inf) -> None:
        if len(priors) == 1 and len(data) == data.size:
            self.pattern = priors[0].pattern
        else:
            blocks = sparse.block_diag([prior.pattern.lower() for prior in priors], format="csr")
            self.pattern = Pattern.of(blocks + data.lower())
        self.offsets = np.cumsum([0, *(prior.size for prior in priors)]).tolist()
        self.of_data = self.pattern.places_of(data)
        self.of_terms: list[Any] = [
            slice(None)
            if len(prior.pattern) == len(self.pattern)
            else self.pattern.places_of(prior.pattern, at)
            for prior, at in zip(priors, self.offsets, strict=False)
        ]
        self._places, self._order = _places(priors), _order(self.pattern, priors)
        sequence = priors[0].coarse_to_fine if len(priors) == 1 and data.size > most_complete else None
        self.cascade = None if sequence is None else Cascade.of(self.pattern, sequence)
        # Where it is sure to be needed it is made at once, or each worker of a cluster would make its own.
        self._tree = Tree.of(self.pattern, self._places, self._order) if self.cascade is None else None

    @property
    def tree(self) -> Tree:
        if self._tree is None:
            self._tree = Tree.of(self.pattern, self._places, self._order)
        return self._tree

    @property
    def stored(self) -> int:
        """How many numbers a factor may hold. An incomplete one keeps its matrix too."""
        return 2 * len(self.pattern) if self._tree is None else self._tree.stored

    def factor(self, matrix: Symmetric, runner: Runner) -> Factor | IncompleteFactor:
        if self.cascade is not None and (found := IncompleteFactor.of(self.cascade, matrix, runner)):
            return found
        return Factor.of(self.tree, matrix, runner)


def _places(priors: Sequence[Prior]) -> Array | None:
    """NaN for a term that has none. One that lacks a coordinate, such as a time, lies in the middle of it."""
    own = [prior.places for prior in priors]
    known = [each for each in own if each is not None]
    if not known:
        return None
    middle = max(known, key=lambda each: each.shape[1]).mean(axis=0)
    parts = [
        np.tile(middle * (np.nan if each is None else 1), (prior.size, 1))
        for prior, each in zip(priors, own, strict=True)
    ]
    for part, each in zip(parts, own, strict=True):
        if each is not None:
            part[:, : each.shape[1]] = each
    return np.vstack(parts)


def _order(pattern: Pattern, priors: Sequence[Prior]) -> Array | None:
    """By a term's `turns` and then the other terms, unless those would make too large a front at the end."""
    turns = [prior.turns for prior in priors]
    if all(each is None for each in turns):
        return None
    whole = np.concatenate(
        [
            np.full(prior.size, np.inf) if own is None else own
            for prior, own in zip(priors, turns, strict=True)
        ]
    )
    if np.array_equal(whole[pattern.rows], whole[pattern.columns]):  # nothing ties the turns together
        return None
    most = most_last(np.unique(whole[np.isfinite(whole)], return_counts=True)[1])
    return np.argsort(whole, kind="stable") if np.count_nonzero(np.isinf(whole)) <= most else None


class Workspace:
    """What all the solvers of one model share: its layout, any pairing, and its last few factors."""

    def __init__(self, most_complete: float, layout: Layout | None = None) -> None:
        self.most_complete = most_complete
        self.layout = layout
        self.lock = threading.RLock()
        self.factors: Recent[dict[str, Any]] = Recent(1)
        self.pairing: Pairing | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.most_complete, self.layout)
