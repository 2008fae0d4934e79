"""The information of a model on the sparse solver, whose factorisations are too costly to spend freely."""

from dataclasses import replace

import numpy as np

from ..rows import Array
from .approximation import Approximation, identifiable
from .expansion import profiled
from .near_separation import is_nearly_separated
from .optimise import difference_steps
from .settling import settled, settled_information

# The expansion is settled to this tolerance wherever its score is differenced.
TOLERANCE = 1e-5
# A large model's differences are forward, and so many times as long. It then needs only this tolerance.
LONGER, LARGE_TOLERANCE = 3.0, 1e-3
# Each difference takes a few factorisations. Only many responses have more parameters than this, and then so
# many rows share each factor that their quadratics hardly follow the parameters.
MOST_DIFFERENCED = 40


def informed(start: Approximation) -> tuple[Approximation, Array]:
    """The start with the parameters held that the data cannot identify, and the information on the rest."""
    at, rough, p = settled(start, start.psi, tolerance_for(start)), start.information, start.model.moving
    rough = profiled(at.expansion.curvature(at.psi), p) if rough is None else rough
    # The optimiser's curvature says little of a parameter whose climb has slowed to nothing, so at first only
    # those on a bound are held.
    kept = identifiable(at, np.eye(len(rough)))
    at = at.under(at.model.holding(*np.delete(at.model.free, kept)))
    information = information_at(
        at, np.pad(rough[np.ix_(kept, kept)], (p, 0)) + np.diag(np.arange(p + len(kept)) < p)
    )
    kept = identifiable(at, profiled(information, p))
    at, kept = at.under(at.model.holding(*np.delete(at.model.free, kept))), np.r_[:p, p + kept]
    information = information[np.ix_(kept, kept)]
    return replace(at, information=profiled(information, p)), information


def tolerance_for(at: Approximation) -> float:
    return LARGE_TOLERANCE if at.model.large else TOLERANCE


def information_at(at: Approximation, rough: Array) -> Array:
    """That in ψ at a settled approximation. A `rough` one sets the steps of the differences."""
    model, few = at.model, not at.model.large
    if len(model.free) > MOST_DIFFERENCED or (model.huge and model.observation(at.psi.theta).quadratic):
        return at.expansion.curvature(at.psi)  # the average of the observed and the expected
    settle_beta = at.expansion.cavities is not None and (few or is_nearly_separated(at))
    steps = difference_steps(profiled(rough, model.moving) / (1 if few else LONGER**2))
    return settled_information(at, steps, tolerance_for(at), few, settle_beta)
