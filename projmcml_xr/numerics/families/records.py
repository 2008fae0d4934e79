"""How a family that differs between rows learns of each row.

Every density is handed the rows' trials, however those are cut and broadcast. So for such a family the trials
are records, which hold each row's *traits* beside its number of trials.
"""

import numpy as np

from ..rows import Array


def recorded(number: Array, traits: Array) -> Array:
    """From numbers of trials, (n,), and traits, (n, m)."""
    found = np.empty(len(number), [("number", float), ("traits", float, traits.shape[1:])])
    found["number"], found["traits"] = number, traits
    return found


def number_of(trials: Array) -> Array:
    return trials["number"] if trials.dtype.names else trials


def traits_of(trials: Array) -> Array:
    """Along a last axis, which is empty for plain trials."""
    return trials["traits"] if trials.dtype.names else np.empty((*trials.shape, 0))
