"""A field that has only a root, in the form that the sparse solver takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..algebra import cholesky, is_lower_triangular
from ..bases.base import written_out
from ..extensions.base import Extension, rooted
from ..parameters import Theta
from ..rows import Array, Rows
from ..running import Recent
from ..sparse.matrices import Pattern, Symmetric
from .base import Field, Precision, Prior

# Directions that the field constrains to zero get this share of its largest variance.
SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Inverted(Prior):
    """The same coefficients, with the inverse of their covariance TT′ written out."""

    rooted_field: Field
    _factors: Recent[tuple[Array, ...]] = field(default_factory=lambda: Recent(2), init=False)

    @property
    def size(self) -> int:
        return self.rooted_field.size

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of_blocks(np.array([self.size]))

    def precision(self, theta: Theta) -> Precision:
        root, _, matrix = self._factor(theta)
        return Precision(self._packed(matrix), -2 * float(np.log(root.diagonal()).sum()))

    def precision_derivative(self, theta: Theta, name: str) -> Precision:
        matrix = self._factor(theta)[2]
        derivative = self.rooted_field.derivative(theta, name)
        half = matrix * derivative if derivative.ndim == 1 else matrix @ derivative
        return Precision(self._packed(-half @ matrix), -float(half.trace()))

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        root = self._factor(theta)[0]
        return (root.T if transposed else root) @ sides

    def prior_variances(self, theta: Theta, rows: Rows) -> Array:
        return np.sum((written_out(self.rooted_field.basis, rows) @ self._factor(theta)[0]) ** 2, axis=1)

    def extension(self, theta: Theta, root: Array) -> Extension:
        own, inverse, _ = self._factor(theta)
        inner = self.rooted_field.extension(theta, own)
        return replace(inner, root=rooted(inner.root, inverse))

    def _packed(self, matrix: Array) -> Symmetric:
        return Symmetric(self.pattern, matrix[np.tri(self.size, dtype=bool)])

    def _factor(self, theta: Theta) -> tuple[Array, ...]:
        """A triangular T, its inverse, and the precision."""
        key = tuple(theta[name] for name in self.rooted_field.shaping)
        if (known := self._factors.get(key)) is not None:
            return known
        root = self.rooted_field.root(theta)
        root = np.diag(root) if root.ndim == 1 else root
        if not is_lower_triangular(root):
            matrix = root @ root.T
            root = cholesky(matrix + SLACK * matrix.diagonal().max() * np.eye(len(root)))
        inverse = linalg.lapack.dtrtri(root, lower=1)[0]
        return self._factors.put(key, (root, inverse, inverse.T @ inverse))
