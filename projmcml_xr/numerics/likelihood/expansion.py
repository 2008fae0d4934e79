"""The likelihood when the data's part is replaced by its quadratic expansion, so that δ integrates out.

Nothing here touches the rows, except to expand again when the nugget or the dispersion changes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..frames.frame import cholesky, recent
from ..rows import Array
from .model import NUGGET, RANGE, VARIANCE, Model, Point
from .optimise import Stencil, climb
from .passes import Quadratic


@dataclass(frozen=True)
class Conditional:
    """The normal law of the field under the expansion, at given positive parameters.

    With b = β − origin, the frame's coordinates are a = σT·L⁻ᵀ(shift − coupling·b + u), where u ~ N(0, I) and
    LL′ = I + σ²T′HT. The log-likelihood is level + slope′b − ½ b′·information·b.
    """

    quadratic: Quadratic
    root: Array  # T
    sigma: float
    factor: Array  # L
    shift: Array
    coupling: Array
    level: float
    slope: Array
    information: Array

    @property
    def origin(self) -> Array:
        return self.quadratic.centre[: len(self.slope)]

    def loglik(self, coefficients: Array) -> float:
        step = coefficients - self.origin
        return float(self.level + step @ (self.slope - self.information @ step / 2))

    def score(self, coefficients: Array) -> Array:
        return self.slope - self.information @ (coefficients - self.origin)

    def delta(self, coefficients: Array, u: Array) -> Array:
        """δ for standardised draws u, of shape (..., m)."""
        whitened = u + self.shift - self.coupling @ (coefficients - self.origin)
        return self.spread(whitened.reshape(-1, len(self.shift)).T).T.reshape(whitened.shape)

    def spread(self, matrix: Array) -> Array:
        """σL⁻ᵀ·matrix: how δ moves with u."""
        return self.sigma * linalg.solve_triangular(
            self.factor, matrix, trans=1, lower=True, check_finite=False
        )

    def mode(self, coefficients: Array) -> Array:
        """The coefficient vector c = (β, a) at u = 0."""
        return np.concatenate([coefficients, self.root @ self.delta(coefficients, np.zeros(len(self.shift)))])

    @cached_property
    def loading(self) -> Array:
        """σT·L⁻ᵀ: how a moves with u."""
        return (
            self.sigma * linalg.solve_triangular(self.factor, self.root.T, lower=True, check_finite=False).T
        )


@dataclass(frozen=True)
class Correction:
    """What the true log-likelihood adds to the expansion's, to second order in ψ around a point."""

    point: Point
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class Expansion:
    """The expansion about one `centre`, as a function of all the parameters.

    With an `anchor`, T(φ) is kept aligned to it, so that draws move smoothly with the range.
    """

    model: Model
    centre: Array
    anchor: Array | None = None
    _quadratics: dict[bytes, Quadratic] = field(default_factory=dict, repr=False)
    _projections: dict[bytes, Any] = field(default_factory=dict, repr=False)
    _conditionals: dict[bytes, Conditional] = field(default_factory=dict, repr=False)

    def anchored(self, point: Point) -> "Expansion":
        """The expansion with T(φ) kept aligned to its value at this point."""
        if not self.model.prior.truncated:
            return self
        return Expansion(self.model, self.centre, self.model.prior.root(point.logs[RANGE]), self._quadratics)

    def under(self, model: Model) -> "Expansion":
        """The same expansion with other parameters free."""
        return replace(self, model=model)

    def quadratic(self, logs: Array) -> Quadratic:
        """The data's part, which takes a pass for each new nugget or dispersion."""

        def expand() -> Quadratic:
            self.model.passes.runner.report("expanding")
            return self.model.passes.curvature(self.model.observation(logs), self.centre)

        return recent(self._quadratics, logs[NUGGET:].tobytes(), expand, keep=8)

    def at(self, logs: Array) -> Conditional:
        """The law of the field at these logs."""
        keep = 16 if self.model.prior.frame.size < 1000 else 8
        return recent(self._conditionals, logs.tobytes(), lambda: self._condition(logs), keep)

    def _project(self, logs: Array) -> tuple[Any, ...]:
        """The expansion in (β, δ), about δ = 0."""
        quadratic, p = self.quadratic(logs), self.model.passes.covariates
        root = self.model.prior.root(logs[RANGE], self.anchor)
        pull = quadratic.information[:, p:] @ self.centre[p:]
        score = quadratic.score + pull
        value = quadratic.value - self.centre[p:] @ (quadratic.score[p:] + pull[p:] / 2)
        sides = root.T @ np.column_stack([score[p:], quadratic.information[p:, :p]])
        return quadratic, root, value, score[:p], sides, _sandwich(root, quadratic.information[p:, p:])

    def _condition(self, logs: Array) -> Conditional:
        projected = recent(self._projections, logs[RANGE:].tobytes(), lambda: self._project(logs), keep=5)
        quadratic, root, value, score, sides, spatial = projected
        sigma, p = float(np.exp(logs[VARIANCE] / 2)), len(score)
        precision = sigma**2 * spatial
        precision.flat[:: len(precision) + 1] += 1
        factor, failed = linalg.lapack.dpotrf(precision.T, lower=1, clean=1)
        if failed:
            factor = cholesky(precision)
        solved = linalg.lapack.dtrtrs(factor, sigma * sides, lower=1)[0]
        shift, coupling = solved[:, 0], solved[:, 1:]
        level = value + shift @ shift / 2 - np.log(factor.diagonal()).sum()
        information = quadratic.information[:p, :p] - coupling.T @ coupling
        information.flat[:: p + 1] += 1e-13 * quadratic.information[:p, :p].trace() + 1e-300
        if self.model.reml:
            level += restriction_term(information, self.model.directions)
        return Conditional(
            quadratic, root, sigma, factor, shift, coupling, level, score - coupling.T @ shift, information
        )

    def loglik(self, point: Point) -> float:
        return self.at(point.logs).loglik(point.coefficients)

    def best_coefficients(self, point: Point, correction: Correction | None = None) -> tuple[Point, float]:
        """The point with β at its maximum, and the log-likelihood there."""
        conditional, directions = self.at(point.logs), self.model.directions
        score = directions.T @ conditional.score(point.coefficients)
        information = directions.T @ conditional.information @ directions
        value, p = conditional.loglik(point.coefficients), len(score)
        if correction is not None:
            step = self.model.displacement(correction.point, point)
            value += step @ (correction.gradient + correction.hessian @ step / 2)
            score = score + (correction.gradient + correction.hessian @ step)[:p]
            corrected = information - correction.hessian[:p, :p]
            if positive_definite(corrected - information / 10):
                information = corrected
        along = np.linalg.solve(information, score)
        return Point(point.coefficients + directions @ along, point.logs), value + score @ along / 2

    def maximise(
        self, point: Point, correction: Correction | None = None, reach: float = np.inf, **options: Any
    ) -> tuple[Point, float, Array]:
        """The maximum within `reach` of the point's logs, its value, and the information on the free logs."""
        free = self.model.free
        bounds = np.clip(point.logs[free, None] + [-reach, reach], *self.model.bounds[free].T[:, :, None])
        summit = climb(
            lambda x: self.best_coefficients(point.with_log(free, x), correction)[1],
            point.logs[free],
            bounds,
            **options,
        )
        best, value = self.best_coefficients(point.with_log(free, summit.x), correction)
        return best, value, summit.information

    def derivatives(self, point: Point, stencil: Stencil) -> tuple[Array, Array]:
        """The gradient and the information in ψ."""
        free, directions = self.model.free, self.model.directions

        def value_and_score(x: Array) -> Array:
            conditional = self.at(point.with_log(free, x).logs)
            return np.append(conditional.loglik(point.coefficients), conditional.score(point.coefficients))

        here, first, second = stencil.derivatives(value_and_score, point.logs[free])
        cross = -first[:, 1:] @ directions
        fixed = directions.T @ self.at(point.logs).information @ directions
        gradient = np.concatenate([directions.T @ here[1:], first[:, 0]])
        return gradient, np.block([[fixed, cross.T], [cross, -second[:, :, 0]]])


def restriction_term(information: Array, directions: Array) -> float:
    """What integrating out β adds to the log-likelihood, which makes it the restricted (REML) one."""
    return -np.linalg.slogdet(directions.T @ information @ directions / (2 * np.pi))[1] / 2


def positive_definite(matrix: Array) -> bool:
    return not len(matrix) or bool(np.isfinite(matrix).all() and not linalg.lapack.dpotrf(matrix)[1])


def _sandwich(root: Array, matrix: Array) -> Array:
    """root′·matrix·root. A square root is a Cholesky factor, which halves the work."""
    if root.shape[0] != root.shape[1]:
        return root.T @ (matrix @ root)
    half = linalg.blas.dtrmm(1.0, root, matrix, side=1, lower=1)
    return linalg.blas.dtrmm(1.0, root, half, lower=1, trans_a=1, overwrite_b=1).T
