"""What a model's sparse factorisations have in common, whatever θ and the expansion are."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..priors.base import Prior
from ..rows import Array
from ..running import Recent
from ..sparse.matrices import Pattern
from ..sparse.ordering import most_last
from ..sparse.tree import Tree
from .pairing import Pairing


class Layout:
    """The pattern of P = Q + H, with the places in it of H and of each term's precision, and its tree."""

    def __init__(self, data: Pattern, priors: Sequence[Prior]) -> None:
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
        self.tree = Tree.of(self.pattern, _places(priors), _order(self.pattern, priors))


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

    def __init__(self, layout: Layout | None = None) -> None:
        self.layout, self.lock = layout, threading.RLock()
        self.factors: Recent[dict[str, Any]] = Recent(1)
        self.pairing: Pairing | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.layout,)
