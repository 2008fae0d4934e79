"""Draws of the random terms given the data, for a fit whose method made none."""

from dataclasses import replace

import numpy as np

from ..estimation.remainder import Remainder
from ..extensions.base import rooted
from ..rows import Array
from ..running import RESIDUAL_STREAM
from ..sampling import chains
from ..uncertainty.refits import Fitted


def sampled_deltas(fitted: Fitted, count: int, seed: int) -> Array:
    """δ, (m, count), from Hamiltonian chains at the estimate."""
    problem, surface = replace(fitted.problem, reml=False, laplace=False), fitted.surface
    at = fitted.approximation(problem)
    density, stream = Remainder.at(at.expansion, at.psi), (seed, RESIDUAL_STREAM, 0)
    width = min(count, chains.HAMILTONIAN_CHAINS)
    sampler = chains.start(density, "hmc", width, problem.runner, *stream, 0)
    u = sampler.run(density, -(-count // width), problem.runner, *stream, 1)[1].flat().u[:count]
    conditional = at.expansion.at(at.psi.theta)
    drawn = [each for each in surface.by_term(conditional.delta(at.psi.beta, u).T) if len(each)]
    stored = [root for term, root in zip(surface.terms, surface.roots, strict=True) if term.size]
    # The solver's roots may be turned from the stored ones, so δ is found from the coefficients T·δ.
    parts = zip(stored, conditional.roots, drawn, strict=True)
    return np.concatenate(
        [np.empty((0, count)), *(unrooted(root, rooted(own, each)) for root, own, each in parts)]
    )


def unrooted(root: Array, coefficients: Array) -> Array:
    """The δ, (m, K), for which root·δ is these coefficients. A root with one dimension is a diagonal."""
    return coefficients / root[:, None] if root.ndim == 1 else np.linalg.lstsq(root, coefficients)[0]
