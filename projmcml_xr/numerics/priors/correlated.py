"""Several effects for each level of a group, which are correlated within a level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..parameters import Joint, Parameter, Theta
from ..rows import Array
from ..sparse.matrices import Pattern, Symmetric
from .base import Precision, Prior

# The covariance is small and smooth, so it is differenced over this step, with an error near 1e-10.
STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Correlated(Prior):
    """The j-th of k effects, whose `variances` are in that order, has the place i·k + j at the i-th level.

    The `correlations` run along the rows of a lower triangle. Each is a partial one, given the effects before
    its column, so that any values of them make a covariance (Lewandowski, Kurowicka and Joe 2009).

    Attributes
    ----------
    centres : (k,)
        What the basis subtracts from each slope's variable. The first effect is then the intercept there.
    """

    levels: int
    correlations: tuple[Parameter, ...]
    centres: Array

    @property
    def size(self) -> int:
        return self.levels * len(self.variances)

    @property
    def correlation_parameters(self) -> tuple[Parameter, ...]:
        return self.correlations

    @property
    def joints(self) -> tuple[Joint, ...]:
        k, (_, columns) = len(self.variances), np.tril_indices(len(self.variances), -1)
        centred = bool(self.centres.any())
        changed = self.names[:1] * centred
        changed += tuple(name for name, at in zip(self.names[k:], columns, strict=True) if at or centred)
        remedy = "Centre the slopes' variables first." if centred else "Put one of its effects first."
        return (Joint(self.names, changed, self._reported, remedy),) if changed else ()

    def _reported(self, working: Array) -> Array:
        """The log variances and the whole correlations, where the slopes' variables are zero."""
        k, found = len(self.variances), np.empty_like(working)
        for index in np.ndindex(working.shape[:-1]):
            root = self._root_of(working[index])
            root[0] -= self.centres @ root
            deviations = np.linalg.norm(root, axis=1)
            whole = (root @ root.T / np.outer(deviations, deviations))[np.tril_indices(k, -1)]
            found[index] = np.append(
                2 * np.log(deviations), 2 * np.arctanh(np.clip(whole, -1 + 1e-15, 1 - 1e-15))
            )
        return found

    def _root_of(self, working: Array) -> Array:
        """The Cholesky factor of one level's covariance."""
        k = len(self.variances)
        partial = np.eye(k)
        partial[np.tril_indices(k, -1)] = np.tanh(working[k:] / 2)
        left = np.cumprod(np.column_stack([np.ones(k), np.sqrt(1 - partial[:, :-1] ** 2)]), axis=1)
        return np.exp(working[:k, None] / 2) * partial * left

    def _working(self, theta: Theta) -> Array:
        return np.array([theta[name] for name in self.names])

    def level_root(self, theta: Theta) -> Array:
        return self._root_of(self._working(theta)) * np.exp(-self.log_variance(theta) / 2)

    def root(self, theta: Theta) -> Array:
        return np.kron(np.eye(self.levels), self.level_root(theta))

    def derivative(self, theta: Theta, name: str) -> Array:
        return np.kron(np.eye(self.levels), self._change(theta, name))

    def _change(self, theta: Theta, name: str) -> Array:
        """The derivative of one level's covariance, over σ²."""
        step = STEP * (np.array(self.names) == name)
        above, below = (self._root_of(self._working(theta) + side * step) for side in (1, -1))
        return (above @ above.T - below @ below.T) / (2 * STEP) * np.exp(-self.log_variance(theta))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of_blocks(len(self.variances) * np.arange(1, self.levels + 1))

    def precision(self, theta: Theta) -> Precision:
        inverse = np.linalg.inv(root := self.level_root(theta))
        return self._repeated(inverse.T @ inverse, -2 * np.log(root.diagonal()).sum())

    def precision_derivative(self, theta: Theta, name: str) -> Precision:
        inverse = np.linalg.inv(self.level_root(theta))
        whitened = inverse @ self._change(theta, name) @ inverse.T
        return self._repeated(-inverse.T @ whitened @ inverse, -whitened.trace())

    def _repeated(self, matrix: Array, log_det: float) -> Precision:
        values = np.tile(matrix[np.tril_indices(len(matrix))], self.levels)
        return Precision(Symmetric(self.pattern, values), float(self.levels * log_det))

    def correlated(self, theta: Theta, sides: Array, transposed: bool = False) -> Array:
        root = self.level_root(theta)
        return ((root.T if transposed else root) @ sides.reshape(self.levels, len(root), -1)).reshape(
            sides.shape
        )
