"""Products of a cube's vectors with the priors' precision and covariance, and draws from those priors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..parameters import Theta
from ..rows import Array
from ..running import generator
from ..workers import Held
from .cube import Cube
from .terms import LANES, Parts, Precisions
from .vectors import Vectors


@dataclass(frozen=True, eq=False)
class Priors:
    """Those of the coefficients that are not the border's, at one θ."""

    cube: Cube
    theta: Theta
    dtype: type

    @cached_property
    def precisions(self) -> Held:
        return self.cube.workers.one(Precisions.of, self.cube.held_parts, self.theta, self.dtype)

    @cached_property
    def derivatives(self) -> dict[str, Held]:
        """Those of the precision, by parameter."""
        cube = self.cube
        arguments = cube.held_parts, self.theta, self.dtype
        return {name: cube.workers.one(Precisions.of, *arguments, name) for name in self.theta}

    def times(self, vectors: Vectors, derivative_in: str | None = None) -> Vectors:
        """Q·vectors, or ∂Q·vectors."""
        workers = self.cube.workers
        matrix = self.precisions if derivative_in is None else self.derivatives[derivative_in]
        slabs = workers.each(
            Precisions.times_slab, matrix, self.cube.firsts, vectors.slabs, *vectors.neighbours
        )
        return Vectors(workers, slabs, workers.one(Precisions.times_lasting, matrix, vectors.lasting))

    def covariance_times(self, vectors: Vectors) -> Vectors:
        """Q⁻¹·vectors, as R·R′·vectors."""
        return self._correlated(self._correlated(vectors, True), False)

    def draws(self, stream: tuple[int, ...]) -> Vectors:
        """Each time has its own random stream, under this seed and path."""
        cube, parts = self.cube, self.cube.parts
        arguments = cube.firsts, cube.cuts[1:].tolist(), parts.width, self.dtype, stream
        lasting = cube.workers.one(normals, parts.lasting_size, float, (*stream, len(parts.times)))
        return self._correlated(
            Vectors(cube.workers, cube.workers.each(_slab_normals, *arguments), lasting), False
        )

    def _correlated(self, vectors: Vectors, transposed: bool) -> Vectors:
        """R·vectors or R′·vectors, for a root R of the covariance.

        In time that is a recursion. Each slab runs it from zero, and then adds what is carried in.
        """
        cube, workers = self.cube, self.cube.workers
        shared = cube.held_parts, self.theta, transposed
        slabs = workers.each(_correlated_slab, vectors.slabs, cube.firsts, *shared)
        carried = None
        for number in range(len(slabs))[:: -1 if transposed else 1]:
            if carried is not None:
                call = _carried_into, (slabs[number], cube.firsts[number], *shared, carried)
                slabs[number] = workers.run([call], number, len(slabs))[0]
            carried = workers.run([(_end, (slabs[number], transposed))], number, len(slabs))[0]
        if transposed:
            slabs = workers.each(_scaled_by_innovations, slabs, cube.firsts, *shared[:2])
        return Vectors(workers, slabs, workers.one(_correlated_lasting, vectors.lasting, *shared))


def normals(count: int, dtype: type, stream: tuple[int, ...]) -> Array:
    """(count, LANES), the same in either dtype."""
    return generator(*stream).standard_normal((count, LANES), np.float32).astype(dtype, copy=False)


def _slab_normals(first: int, stop: int, width: int, dtype: type, stream: tuple[int, ...]) -> Array:
    return np.array([normals(width, dtype, (*stream, time)) for time in range(first, stop)])


def _correlated_lasting(sides: Array, parts: Parts, theta: Theta, transposed: bool) -> Array:
    found = np.empty_like(sides)
    for prior, own in parts.each_lasting():
        found[own] = np.exp(prior.log_variance(theta) / 2) * prior.correlated(theta, sides[own], transposed)
    return found


def _correlated_slab(sides: Array, first: int, parts: Parts, theta: Theta, transposed: bool) -> Array:
    found = np.empty_like(sides) if transposed else _scaled_by_innovations(sides, first, parts, theta)
    for prior, own in parts.each_changing():
        deviation = float(np.exp(prior.log_variance(theta) / 2))
        for step, time in enumerate(sides if transposed else found):
            found[step, own] = deviation * prior.space.correlated(theta, time[own], transposed)
        slopes = prior.process.regression(theta)[0][first:].tolist()
        for step in range(len(sides) - 1)[:: -1 if transposed else 1]:
            source, target = (step + 1, step) if transposed else (step, step + 1)
            found[target, own] += slopes[step] * found[source, own]
    return found


def _scaled_by_innovations(sides: Array, first: int, parts: Parts, theta: Theta) -> Array:
    found = np.empty_like(sides)
    for prior, own in parts.each_changing():
        variances = prior.process.regression(theta)[1][first : first + len(sides)]
        found[:, own] = sides[:, own] * np.sqrt(variances).astype(sides.dtype)[:, None, None]
    return found


def _carried_into(slab: Array, first: int, parts: Parts, theta: Theta, transposed: bool, end: Array) -> Array:
    found = slab.copy()
    for prior, own in parts.each_changing():
        slopes, share = prior.process.regression(theta)[0].tolist(), 1.0
        for step in range(len(slab))[:: -1 if transposed else 1]:
            share *= slopes[first + step - (not transposed)]
            if abs(share) < np.finfo(slab.dtype).eps:
                break
            found[step, own] += share * end[own]
    return found


def _end(slab: Array, transposed: bool) -> Array:
    return slab[0 if transposed else -1].copy()
