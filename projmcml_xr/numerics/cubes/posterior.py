"""What outlasts a cube's solver: the mean of its coefficients and draws of their error, put on shelves."""

from dataclasses import dataclass, replace

import numpy as np

from ..priors.solved import Solved
from ..rows import Array
from ..terms.base import Term
from ..workers import Shelf
from .cube import Cube
from .terms import LANES, changing_prior
from .vectors import Vectors

# A chunk of a shelf has about this many numbers, unless one time has more.
CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class Shelves:
    """One for each changing field, (times, nodes, fields), which workers fill `LANES` fields at a time."""

    cube: Cube
    shelves: list[Shelf]

    @staticmethod
    def of(cube: Cube, name: str, fields: int) -> "Shelves":
        found, length = [], int(cube.cuts[1])
        for index, prior in enumerate(cube.parts.priors):
            nodes = prior.field.size
            # No two slabs may share a chunk.
            times = max(
                each
                for each in range(1, length + 1)
                if each == 1 or (not length % each and each * nodes * LANES <= CHUNK)
            )
            shape = len(cube.parts.times), nodes, fields
            found.append(cube.workers.shelf(f"{name}-{index}", shape, (times, nodes, LANES)))
        return Shelves(cube, found)

    def put(self, vectors: Vectors, batch: int) -> Array:
        """Store the changing part, and return the lasting one."""
        cube = self.cube
        for shelf, (_, own) in zip(self.shelves, cube.parts.each_changing(), strict=True):
            cube.workers.fetch(cube.workers.each(_put, vectors.slabs, cube.firsts, shelf, own, batch))
        return np.asarray(cube.workers.fetch([vectors.lasting])[0])


def _put(slab: Array, first: int, shelf: Shelf, own: slice, batch: int) -> None:
    shelf[first : first + len(slab), :, batch * LANES : (batch + 1) * LANES] = slab[:, own].astype(np.float32)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The fields on the `shelves`, as `Solved` describes them, with the `lasting` terms' part of each.

    The mean is that given the `border`'s coefficients.
    """

    shelves: Shelves
    lasting: Array
    border: Array
    draws: int
    exact_draws: int

    def solved(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """The model's terms, with each changing field as it is kept."""
        names = [each.name for each in self.shelves.cube.parts.changing]
        shelves = dict(zip(names, self.shelves.shelves, strict=True))
        return tuple(
            replace(
                each, prior=Solved.of(changing_prior(each), shelves[each.name], self.draws, self.exact_draws)
            )
            if each.name in shelves
            else each
            for each in terms
        )

    def weights(self, border: Array, root: Array) -> Array:
        """The fields' weights in the mean, and then in a root of the covariance, given the border's own."""
        found = np.zeros((self.lasting.shape[1], 1 + root.shape[1] + self.draws))
        found[0, 0] = 1
        found[1 : 1 + len(border), : 1 + root.shape[1]] = np.column_stack([border - self.border, root])
        found[-self.draws :, -self.draws :] = np.eye(self.draws) / np.sqrt(self.draws)
        return found

    def by_term(self, terms: tuple[Term, ...], weights: Array, dense: Array) -> Array:
        """The rows of δ in the order of the terms, given columns of weights and of the dense terms' δ."""
        parts = self.shelves.cube.parts
        found = {term.name: weights for term in parts.changing}
        for own, rows in ((parts.lasting, self.lasting @ weights), (parts.dense, dense)):
            pieces = np.split(rows, np.cumsum([each.prior.rank for each in own], dtype=int))
            found |= {term.name: piece for term, piece in zip(own, pieces, strict=False)}
        return np.concatenate([found[term.name] for term in terms])
