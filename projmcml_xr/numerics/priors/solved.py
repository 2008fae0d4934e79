"""What is kept of a changing field that the iterative solver has fitted."""

from dataclasses import dataclass

import numpy as np

from ..bases.solved import SolvedBasis
from ..extensions.forecast import Forecast
from ..parameters import Parameter, Theta
from ..rows import Array
from ..workers import Shelf
from .base import Field, Prior
from .kronecker import Changing


@dataclass(frozen=True, eq=False)
class Solved(Prior):
    """The field as a combination of a few, whose weights are its δ. So only they need be in memory.

    Attributes
    ----------
    coefficients : (times, nodes, fields)
        The mean; its responses to β and to any dense terms; and lastly `draws` of its error.
    exact_draws : int
        How many of those, from the first, follow the true posterior. The rest follow its normal
        approximation.
    """

    changing: Changing
    coefficients: Shelf
    draws: int
    exact_draws: int

    @staticmethod
    def of(changing: Changing, coefficients: Shelf, draws: int, exact_draws: int) -> "Solved":
        return Solved(changing, coefficients, draws, exact_draws, variances=changing.variances)

    @property
    def size(self) -> int:
        return self.changing.size

    @property
    def rank(self) -> int:
        return self.coefficients.shape[2]

    @property
    def components(self) -> int:
        return 0

    @property
    def in_space(self) -> Field:
        return self.changing.field

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        return self.changing.parameters(scale)

    def extension(self, theta: Theta, root: Array) -> Forecast:
        own = self.changing
        inner = own.space.extension(theta, np.ones(own.field.size))
        shared = inner.root, self.coefficients, own.column, own.process, theta
        bases = tuple(SolvedBasis(each, *shared) for each in inner.bases)
        return Forecast(bases, root, inner, own.space, own.process, theta, own.column)
