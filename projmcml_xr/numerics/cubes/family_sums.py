"""The score of a family's own parameter under a cube's normal law."""

import numpy as np

from ..families import Family
from ..rows import Array
from .slabs import Slab
from .system import FAMILY_STEP, System


def scores(system: System, border: Array, family: Family, other: Family) -> Array:
    """The sum of the rows' mean scores towards the `other` family, a step away, and that of their squares."""
    cube, mean, errors = system.cube, system.mean(border), system.simulated.errors
    points = mean.slabs, mean.lasting, errors.slabs, errors.lasting
    return cube.workers.sum(cube.workers.each(_sums, cube.slabs, border, family, other, *points))


def _sums(
    slab: Slab,
    border: Array,
    family: Family,
    other: Family,
    mean: Array,
    lasting_mean: Array,
    errors: Array,
    lasting_errors: Array,
) -> Array:
    total = np.zeros(2)
    for time, own, error in zip(slab.times, mean, errors, strict=True):
        eta = (time.offset + time.dense @ border + time.effects(own[:, 0], lasting_mean[:, 0]))[:, None]
        spread, columns = time.effects(error, lasting_errors), (time.response[:, None], time.trials[:, None])
        points = np.hstack([eta + spread, eta - spread])
        score = (
            np.mean(other.loglik(*columns, points) - family.loglik(*columns, points), axis=1) / FAMILY_STEP
        )
        total += time.weights @ score, time.weights @ score**2
    return total
