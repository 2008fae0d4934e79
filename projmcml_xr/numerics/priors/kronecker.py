"""A field that changes over time, with a set of its coefficients for each time.

Their covariance is the Kronecker product of the field's with that of a Markov process, so their precision is
block tridiagonal, and the work of a fit grows in proportion to the number of times.
"""

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ..bases.sliced import SlicedBasis
from ..extensions.forecast import Forecast
from ..parameters import Parameter, Theta
from ..processes import Process
from ..rows import Array
from ..running import Recent, Runner
from ..sparse.kronecker import Kronecker
from ..sparse.matrices import Pattern
from .base import Field, Precision, Prior
from .inverted import Inverted


@dataclass(frozen=True, eq=False)
class Changing(Prior):
    """The field's i-th coefficient at the t-th of T times has the place i·T + t.

    The rows' times are this `column` of their inputs.
    """

    field: Field
    process: Process
    column: int
    # Copies share the layout, which is made when first needed.
    _shared: list[Kronecker] = dataclasses.field(default_factory=list, repr=False)
    _priors: Recent[Precision] = dataclasses.field(default_factory=lambda: Recent(1), init=False)

    @staticmethod
    def of(field: Field, process: Process, column: int) -> "Changing":
        return Changing(field, process, column, variances=field.variances)

    @property
    def size(self) -> int:
        return self.field.size * self.process.count

    @property
    def components(self) -> int:
        return self.space.components * self.process.count

    @property
    def in_space(self) -> Field:
        return self.field

    @property
    def pattern(self) -> Pattern:
        return self._kronecker.pattern

    @property
    def places(self) -> Array | None:
        """The times span as much as the sites do."""
        if (places := self.field.places) is None:
            return None
        steps = np.linspace(0, np.ptp(places, axis=0).max(), self.process.count)
        return np.column_stack([np.repeat(places, len(steps), axis=0), np.tile(steps, len(places))])

    @property
    def turns(self) -> Array | None:
        """Time by time, from both ends to the middle, unless a cut across space would be smaller than a time.

        Such a cut has about √(entries of the field's precision) / 2 nodes at each time.
        """
        count = self.process.count
        if not self.process.linked or count * np.sqrt(len(self.space.pattern)) < self.field.size:
            return None
        steps, middle = np.arange(count), count // 2
        return np.tile(np.where(steps < middle, steps, count - 1 + middle - steps), self.field.size)

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        return *self.field.parameters(scale), *self.process.parameters

    def precision(self, theta: Theta) -> Precision:
        if (known := self._priors.get(key := tuple(theta[name] for name in self.shaping))) is not None:
            return known
        space, (*time, log_det) = self.space.precision(theta), self.process.precision(theta)
        log_det = self.process.count * space.log_det + self.field.size * log_det
        return self._priors.put(key, Precision(self._kronecker.product(space.matrix, *time), log_det))

    def precision_derivative(self, theta: Theta, name: str) -> Precision:
        if name in self.process.names:
            space, (*time, derivative) = self.space.precision(theta), self.process.precision(theta, name)
            return Precision(self._kronecker.product(space.matrix, *time), self.field.size * derivative)
        space, (*time, _) = self.space.precision_derivative(theta, name), self.process.precision(theta)
        return Precision(self._kronecker.product(space.matrix, *time), self.process.count * space.log_det)

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        nodes, count = self.field.size, self.process.count
        spread = self.space.correlated(theta, sides.reshape(nodes, -1), transposed)
        by_time = spread.reshape(nodes, count, -1).swapaxes(0, 1).reshape(count, -1)
        moved = self.process.correlated(theta, by_time, transposed)
        return moved.reshape(count, nodes, -1).swapaxes(0, 1).reshape(sides.shape)

    def running_on(self, runner: Runner) -> Self:
        return replace(self, field=self.field.running_on(runner))

    def extension(self, theta: Theta, root: Array) -> Forecast:
        inner = self.space.extension(theta, np.ones(self.field.size))
        bases = tuple(SlicedBasis(each, self.column, self.process, theta) for each in inner.bases)
        if inner.root.ndim == 1:
            root = np.repeat(inner.root, self.process.count)
        else:
            root = sparse.kron(sparse.csr_array(inner.root), sparse.eye_array(self.process.count), "csr")
        return Forecast(bases, root, inner, self.space, self.process, theta, self.column)

    @cached_property
    def space(self) -> Field | Inverted:
        """The field, with a precision."""
        return (
            self.field if self.field.basis.form.eliminable else Inverted(self.field, variances=self.variances)
        )

    @property
    def _kronecker(self) -> Kronecker:
        if not self._shared:
            self._shared.append(Kronecker.of(self.space.pattern, self.process.count, self.process.linked))
        return self._shared[0]
