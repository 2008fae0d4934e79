"""The maximum for a Gaussian response, whose expansion is the likelihood itself.

Nothing is left for chains to correct. The draws that a fit keeps are independent, and straight from the
normal law of the coefficients.
"""

import math
from dataclasses import replace

import numpy as np

from ..algebra import made_definite
from ..control import Control
from ..rows import Array
from ..running import generator
from ..sampling.chains import INDEPENDENT_CHAINS
from .approximation import Approximation, identified
from .information import informed
from .maximum import Maximum, Round, Sample, curvature_warnings
from .streaming import kept_draws

# Draws are made in runs of this many numbers. A chain has at least so many, which its diagnostics need.
NUMBERS_AT_ONCE, LEAST_STEPS = 2**22, 4


def exact(start: Approximation, control: Control, seed: int, complete: bool) -> Maximum:
    """Start from a search's maximum. Unless `complete`, make no draws."""
    at, information = informed(start) if start.model.sparse else _polished(start)
    gradient, warnings = at.expansion.score(at.psi), curvature_warnings(information)
    if not gradient @ np.linalg.solve(made_definite(information), gradient) / 2 < control.epsilon:
        warnings.insert(
            0, "The search did not reach a maximum, and keeps its best point. Simplify the model."
        )
    sample = _drawn(at, control, seed, complete)
    history = [Round(at.psi, at.loglik - start.loglik, sample.ess, int(sample.ess))]
    return Maximum(at, information, at.loglik, sample=sample, history=history, warnings=warnings)


def _polished(start: Approximation) -> tuple[Approximation, Array]:
    """On the dense solver steps cost little, so the search's last tenth of a standard error is taken too."""
    at = identified(start)
    curvature = made_definite(at.expansion.information(at.psi, at.steps))
    at = replace(at, psi=at.expansion.maximise(at.psi, curvature=curvature)[0])
    return at, at.expansion.information(at.psi, at.steps)


def _drawn(at: Approximation, control: Control, seed: int, complete: bool) -> Sample:
    model, width = at.model, control.chains or INDEPENDENT_CHAINS
    wanted = min(control.for_large_models(kept_draws(model.rank)).wanted_ess, control.max_draws)
    steps = max(math.ceil(wanted / width), LEAST_STEPS) if complete else 0
    conditional, rng = at.expansion.at(at.psi.theta), generator(seed, 0)
    delta = np.empty((steps, width, model.rank), np.float32 if model.sparse else float)
    for some in np.array_split(delta, 1 + delta.size // NUMBERS_AT_ONCE):
        some[...] = conditional.delta(at.psi.beta, rng.standard_normal(some.shape))
    no_error = np.zeros((max(steps, LEAST_STEPS), width, model.moving + len(model.free)))
    return Sample("independent", delta, no_error, steps * width, 1.0, 1.0, no_error[0, :0])
