"""Ordinary generalized linear models: starting values, and the AIC rule for the rank."""

import numpy as np

from ..likelihood.blocks import Observation
from ..likelihood.passes import Passes, Quadratic
from ..rows import Array


def regress(passes: Passes, observation: Observation, start: Array, directions: Array) -> Quadratic:
    """The expansion at the maximum over start + directions·b, by Newton's method with step halving."""
    current = passes.curvature(observation, start)
    for _ in range(50):
        information = directions.T @ current.information @ directions
        information += np.eye(len(information)) * (1e-12 * information.trace() + 1e-300)
        step = directions @ np.linalg.solve(information, directions.T @ current.score)
        if not step @ current.score > 0.01:
            break
        for length in 0.3 ** np.arange(30):
            trial = passes.curvature(observation, current.centre + length * step)
            if trial.value > current.value:
                break
        else:
            break
        current = trial
    return current
