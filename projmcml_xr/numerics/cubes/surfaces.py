"""What a fitted surface needs besides, when some of its terms are `Solved`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..prediction.surface import Surface
from ..priors.solved import Solved
from ..rows import Array


def solved_in(surface: Surface) -> dict[str, Solved]:
    """By the names of their terms."""
    return {term.name: term.prior for term in surface.terms if isinstance(term.prior, Solved)}


def unsolved(surface: Surface) -> Surface:
    """With the fields' own priors and all their coefficients, which are zero. It serves new draws of them."""
    if not (solved := solved_in(surface)):
        return surface
    terms, roots, deltas = [], [], []
    for term, root, delta in zip(surface.terms, surface.roots, surface.by_term(surface.delta), strict=True):
        if term.name in solved:
            term = replace(term, prior=solved[term.name].changing)
            root, delta = np.ones(term.size), np.zeros(term.size)
        terms.append(term)
        roots.append(root)
        deltas.append(delta)
    spread = np.empty((len(surface.whitening) + sum(map(len, deltas)), 0))
    return replace(
        surface, terms=tuple(terms), roots=tuple(roots), delta=np.concatenate(deltas), spread=spread
    )


def kept_deltas(surface: Surface, numbers: Sequence[int] | Array, rng: np.random.Generator) -> Array:
    """δ, (m, K), in the draws of these numbers. β is at its estimate, and dense terms are drawn afresh."""
    count = next(iter(solved_in(surface).values())).draws
    beta, root = np.split(surface.spread, [len(surface.whitening)])
    dense = root[:, np.count_nonzero(beta.any(axis=0)) : -count]
    moved = dense @ rng.standard_normal((dense.shape[1], len(numbers)))
    return surface.delta[:, None] + moved + np.sqrt(count) * root[:, -count:][:, numbers]
