"""The rows' quadratics over a whole cube, and sums over the rows that rest on them."""

import hashlib
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..families import Family
from ..rows import Array
from ..workers import Held
from .cube import Cube
from .slabs import Quadratics, Slab, Time, averaged
from .terms import LANES
from .vectors import Vectors

# New quadratics replace this share of the old. With more, those of small counts can oscillate.
DAMPING = 0.8


class Sites:
    """The rows' quadratics, made when first needed, so that a resumed fit makes only those that it uses."""

    def __init__(self, centre: Array, key: Sequence[object], make: Callable[[], list[Held]]) -> None:
        self.centre, self._make = centre, make
        self.key = hashlib.sha256(repr((*key, centre.tolist())).encode()).hexdigest()

    @staticmethod
    def first(cube: Cube, family: Family, centre: Array) -> "Sites":
        return Sites(
            centre,
            (*cube.signature, family),
            lambda: cube.workers.each(first_quadratics, cube.slabs, family, centre),
        )

    @cached_property
    def slabs(self) -> list[Held]:
        make = self._make
        del self._make  # it holds the last system, with its factors
        return make()


@dataclass(frozen=True, eq=False)
class Predictors:
    """`LANES` values of η less its offset, by their coefficients: the border's, (b, LANES), and the rest."""

    border: Array
    vectors: Vectors | None

    @property
    def arguments(self) -> tuple[Held | list[Held], ...]:
        """Those of `predictors` after the slab."""
        if self.vectors is None:
            return self.border, None, None
        return self.border, self.vectors.slabs, self.vectors.lasting


def predictors(slab: Slab, border: Array, changing: Array | None, lasting: Array | None) -> Iterator[Array]:
    """Time by time, (rows, LANES)."""
    for step, time in enumerate(slab.times):
        eta = time.dense @ border
        if changing is not None and lasting is not None:
            eta += time.effects(changing[step], lasting)
        yield eta


def first_quadratics(slab: Slab, family: Family, centre: Array) -> Quadratics:
    """Taylor's, each at an η that suits its own row. A Gaussian response needs no others."""
    guesses = [family.guess(time.response, time.trials) for time in slab.times]
    found = [
        averaged(time, family, time.offset + time.dense @ centre, eta, None)
        for time, eta in zip(slab.times, guesses, strict=True)
    ]
    values, pulls, weights = map(list, zip(*found, strict=True))
    if family.rescalable:
        values, guesses = [time.loglik(family, time.response[:, None])[0] for time in slab.times], []
    return Quadratics.of(slab, sum(values), pulls, weights, guesses, np.inf)


def next_quadratics(
    slab: Slab,
    old: Quadratics,
    family: Family,
    centre: Array,
    border: Array,
    mean: Array,
    lasting_mean: Array,
    errors: Array | None,
    lasting_errors: Array | None,
) -> Quadratics:
    """Those that suit a normal law with these errors, about a mean which is in the first lane."""
    share = 1.0 if errors is None else DAMPING
    value, moved, pulls, weights, means = 0.0, 0.0, [], [], []
    for step, time in enumerate(slab.times):
        eta = time.offset + time.dense @ border + time.effects(mean[step, :, 0], lasting_mean[:, 0])
        spread = (
            None if errors is None or lasting_errors is None else time.effects(errors[step], lasting_errors)
        )
        origin = time.offset + time.dense @ centre
        with np.errstate(all="ignore"):
            own, pull, weight = averaged(time, family, origin, eta, spread)
        value += own
        moved += weight @ (eta - old.means[step]) ** 2
        means.append(eta)
        pulls.append(share * pull + (1 - share) * old.pulls[step])
        weights.append(share * weight + (1 - share) * old.weights[step])
    value = share * value + (1 - share) * old.value
    return Quadratics.of(slab, value, pulls, weights, means, moved)


def collected(
    cube: Cube, dtype: type, by_row: Callable[..., Iterator[Array]], *arguments: Held | list[Held]
) -> Vectors:
    """A′v, where ``by_row(slab, *arguments)`` gives v, (rows, LANES), time by time."""
    workers = cube.workers
    pairs = workers.each(_collected, cube.slabs, dtype, by_row, *arguments)
    slabs, shares = (workers.each(operator.getitem, pairs, index) for index in (0, 1))
    return Vectors(workers, slabs, workers.total(shares))


def _collected(
    slab: Slab, dtype: type, by_row: Callable[..., Iterator[Array]], *arguments: object
) -> tuple[Array, Array]:
    first: Time = slab.times[0]
    changing: Array = np.empty((len(slab.times), first.changing.shape[1], LANES), dtype)
    lasting = np.zeros((first.lasting.shape[1], LANES))
    for time, values, own in zip(slab.times, by_row(slab, *arguments), changing, strict=True):
        own[...] = found = time.changing.T @ values
        lasting += found if time.lasting is time.changing else time.lasting.T @ values
    return changing, lasting
