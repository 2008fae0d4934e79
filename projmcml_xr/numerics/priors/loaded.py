"""Independent copies of a field, which several responses share through loadings.

Level j has the field Σₖ λⱼₖ·wₖ. The term's coefficients are those of the levels' fields, so that the rows'
quadratics do not depend on the loadings. The prior is that of the factors wₖ, which are its δ, and
`solvers/loaded.py` carries one to the other.
"""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ..bases.levelled import LevelledBasis
from ..extensions.loaded import LoadedExtension
from ..loadings import Loadings
from ..parameters import Parameter, Theta
from ..rows import Array
from ..running import Runner
from ..sparse.kronecker import Kronecker
from ..sparse.matrices import Pattern
from .base import Field, Precision, Prior
from .inverted import Inverted


@dataclass(frozen=True, eq=False)
class Loaded(Prior):
    """The i-th coefficient of the k-th of F factors has the place i·F + k.

    Each factor has the `inner` prior. The variance called `unit_variance` is 1, as the loadings take its
    place.
    """

    inner: Prior
    loadings: Loadings
    unit_variance: str
    # Copies share the layout, which is made when first needed.
    _shared: list[Kronecker] = dataclasses.field(default_factory=list, repr=False)

    @staticmethod
    def of(inner: Prior, loadings: Loadings, unit_variance: str) -> "Loaded":
        own = tuple(each for each in inner.variances if each.name != unit_variance)
        return Loaded(inner, loadings, unit_variance, variances=own)

    @property
    def size(self) -> int:
        return self.inner.size * self.loadings.factors

    @property
    def components(self) -> int:
        return self._factor.components * self.loadings.factors

    @property
    def in_space(self) -> Field | None:
        return self.inner.in_space

    def parameters(self, scale: float) -> tuple[Parameter, ...]:
        """The loadings carry the link's units, so any other variance has none."""
        own = (each for each in self.inner.parameters(1.0) if each.name != self.unit_variance)
        kept = (replace(each, entangles=tuple(set(each.entangles) - {self.unit_variance})) for each in own)
        return *kept, *self.loadings.parameters

    @cached_property
    def shaping(self) -> tuple[str, ...]:
        return self.inner.shaping

    def whole(self, theta: Theta) -> Theta:
        """With the value that the inner prior lacks."""
        return {**theta, self.unit_variance: 0.0}

    def log_variance(self, theta: Theta) -> float:
        return self.inner.log_variance(self.whole(theta))

    def canonical(self, theta: Theta, free: Collection[str]) -> dict[str, float]:
        return self.loadings.with_positive_diagonal(theta, free)

    def carried(self, theta: Theta, own: Array) -> Array:
        return (own.reshape(-1, self.loadings.factors) @ self.loadings.matrix(theta).T).ravel()

    @property
    def pattern(self) -> Pattern:
        return self._kronecker.pattern

    @property
    def places(self) -> Array | None:
        return self._repeated(self._factor.places)

    @property
    def turns(self) -> Array | None:
        return self._repeated(self._factor.turns)

    def _repeated(self, values: Array | None) -> Array | None:
        return None if values is None else np.repeat(values, self.loadings.factors, axis=0)

    def precision(self, theta: Theta) -> Precision:
        return self._for_each(self._factor.precision(self.whole(theta)))

    def precision_derivative(self, theta: Theta, name: str) -> Precision:
        return self._for_each(self._factor.precision_derivative(self.whole(theta), name))

    def _for_each(self, one: Precision) -> Precision:
        count = self.loadings.factors
        matrix = self._kronecker.product(one.matrix, np.ones(count), np.zeros(count - 1))
        return Precision(matrix, count * one.log_det)

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        by_node = sides.reshape(self.inner.size, -1)
        return self._factor.correlated(self.whole(theta), by_node, transposed).reshape(sides.shape)

    def running_on(self, runner: Runner) -> Self:
        return replace(self, inner=self.inner.running_on(runner))

    def extension(self, theta: Theta, root: Array) -> LoadedExtension:
        inner, own = self._factor.extension(self.whole(theta), np.ones(self.inner.size)), self.loadings
        assert inner is not None
        matrix = own.matrix(theta)
        bases = tuple(LevelledBasis(each, own.column, len(matrix), matrix) for each in inner.bases)
        if inner.root.ndim == 1:
            root = np.repeat(inner.root, own.factors)
        else:
            root = sparse.kron(sparse.csr_array(inner.root), sparse.eye_array(own.factors), "csr")
        return LoadedExtension(bases, root, inner, matrix, own.column)

    @cached_property
    def _factor(self) -> Prior:
        """The inner prior, with a precision."""
        inner = self.inner
        if isinstance(inner, Field) and not inner.basis.form.eliminable:
            return Inverted(inner, variances=inner.variances)
        return inner

    @property
    def _kronecker(self) -> Kronecker:
        if not self._shared:
            self._shared.append(Kronecker.of(self._factor.pattern, self.loadings.factors, linked=False))
        return self._shared[0]
