"""The solver for up to a few thousand random coefficients, by dense Cholesky factorisation.

It works with the covariance factor rather than the precision, as lme4 does (Bates et al. 2015), so a prior
may be singular and a variance may go to zero. Write a = T·D·v with T the terms' roots on a block diagonal, D
the diagonal of their standard deviations, and v ~ N(0, I). Given the data, v has the precision P = I +
D·T′HT·D = LL′.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from ..algebra import cholesky, dual, is_lower_triangular
from ..extensions.base import rooted
from ..likelihood.passes import Quadratic
from ..parameters import Theta
from ..rows import Array
from ..running import Recent
from ..terms.base import Term
from .base import Conditional, Flowing, Solver

# Added to the information on β, relative to its trace, so that a separated coefficient leaves it invertible.
RIDGE = 1e-13
# Products T′HT are kept for an estimate and a step each way in two directions.
KEPT_PRODUCTS = 5
# From this many entries S shapes draws in float32. Their ρ is still their own.
SINGLE_PRECISION = 100_000


@dataclass(frozen=True, eq=False)
class _Part:
    """One term's root, and its places among the r coefficients and the m components."""

    term: Term
    root: Array
    coefficients: slice
    components: slice

    @cached_property
    def triangular(self) -> bool:
        return self.root.ndim == 2 and is_lower_triangular(self.root)

    @cached_property
    def dual(self) -> Array:
        return 1 / self.root if self.root.ndim == 1 else dual(self.root)

    def times(self, matrix: Array, transposed: bool = False) -> Array:
        """T·matrix or T′·matrix. A triangular root halves the work."""
        if not self.triangular or matrix.ndim == 1 or not matrix.size:
            return rooted(self.root.T if transposed else self.root, matrix)
        if matrix.flags.c_contiguous:
            return linalg.blas.dtrmm(1.0, self.root, matrix.T, side=1, lower=1, trans_a=not transposed).T
        return linalg.blas.dtrmm(1.0, self.root, matrix, lower=1, trans_a=transposed)


@dataclass(frozen=True, eq=False)
class _Products:
    """What does not change with the variances.

    Attributes
    ----------
    pulls : (r, 1 + p)
        The quadratic's gradient in a, at a = 0, is pulls·x.
    half, whole : (m, r) and (m, m)
        T′H and T′HT.
    """

    quadratic: Quadratic
    parts: tuple[_Part, ...]
    form: Array
    pulls: Array
    half: Array
    whole: Array


def _times(parts: Sequence[_Part], matrix: Array, transposed: bool = False) -> Array:
    """T·matrix or T′·matrix, over all the terms."""
    pieces = [
        part.times(matrix[part.coefficients if transposed else part.components], transposed) for part in parts
    ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces or [matrix])


class DenseSolver(Solver):
    def __init__(self, terms: Sequence[Term], covariates: int) -> None:
        self.terms, self.covariates = [term for term in terms if term.size], covariates
        self._products: Recent[_Products] = Recent(KEPT_PRODUCTS)

    def condition(self, quadratic: Quadratic, theta: Theta) -> "DenseConditional":
        """Factorise P, which takes m³/3 operations if only variances have changed, and about 3m³ otherwise.

        With X = L⁻¹·D·T′·pulls, integrating v out adds X′X to the form and −log det L to the log-likelihood,
        and leaves v with the mean L⁻ᵀX·x.
        """
        products = self._multiply(quadratic, theta)
        deviations = np.exp([term.prior.log_variance(theta) / 2 for term in self.terms])
        scales = np.repeat(deviations, [term.prior.rank for term in self.terms])
        precision = products.whole * scales
        precision *= scales[:, None]
        precision.flat[:: len(precision) + 1] += 1
        factor, failed = linalg.lapack.dpotrf(precision.T, lower=1, clean=1)
        if failed:
            factor = cholesky(precision)
        solved = _solve(factor, scales[:, None] * _times(products.parts, products.pulls, True))
        form = products.form + solved.T @ solved
        form[0, 0] -= 2 * np.log(factor.diagonal()).sum()
        form.flat[len(form) + 1 :: len(form) + 1] += RIDGE * products.form[1:, 1:].trace() - 1e-300
        whitened = _solve(factor, solved, transposed=True)
        means = _times(products.parts, scales[:, None] * whitened)
        return DenseConditional(quadratic, form, means, theta, products, scales, factor, whitened)

    def _multiply(self, quadratic: Quadratic, theta: Theta) -> _Products:
        key = (id(quadratic), *(theta[name] for term in self.terms for name in term.prior.shaping))
        if (known := self._products.get(key)) is not None:
            return known
        parts, r, m, p = [], 0, 0, self.covariates
        for term in self.terms:
            parts.append(
                _Part(term, term.prior.root(theta), slice(r, r + term.size), slice(m, m + term.prior.rank))
            )
            r, m = r + term.size, m + term.prior.rank
        # The quadratic, written about a = 0.
        information, centre = quadratic.information, quadratic.centre[p:]
        pull = information[:, p:] @ centre
        score, form = quadratic.score + pull, np.empty((1 + p, 1 + p))
        form[0, 0] = 2 * quadratic.value - centre @ (2 * quadratic.score[p:] + pull[p:])
        form[0, 1:], form[1:, 0], form[1:, 1:] = score[:p], score[:p], -information[:p, :p]
        random = information[p:, p:]
        if len(parts) == 1 and parts[0].root.ndim == 2 and linalg.bandwidth(random) == (0, 0):
            half = parts[0].root.T * random.diagonal()
        else:
            half = _times(parts, random, True)
        pulls = np.column_stack([score[p:], -information[p:, :p]])
        whole = _times(parts, half.T, True)
        return self._products.put(key, _Products(quadratic, tuple(parts), form, pulls, half, whole))


@dataclass(frozen=True, eq=False)
class DenseConditional(Conditional):
    """S is T·D·L⁻ᵀ. `scales` is D's diagonal, `factor` is L, and the mean of v is whitened·x."""

    theta: Theta
    products: _Products
    scales: Array
    factor: Array
    whitened: Array
    _blocks: Recent[Array] = field(default_factory=lambda: Recent(1), init=False, repr=False)

    @cached_property
    def _inverse(self) -> Array:
        """L⁻¹."""
        return linalg.lapack.dtrtri(self.factor, lower=1)[0] if self.factor.size else self.factor

    @cached_property
    def _determined(self) -> Array:
        """The diagonal of I − P⁻¹: the share of each component's prior variance that the data removes."""
        return 1 - np.einsum("ij,ij->j", self._inverse, self._inverse)

    @cached_property
    def _duals(self) -> Array:
        """α = C⁻¹μ is duals·x. As the quadratic's gradient at μ, it exists even if C is singular."""
        return self.products.pulls - self.products.half.T @ (self.scales[:, None] * self.whitened)

    @cached_property
    def loading(self) -> Array:
        """S, of shape (r, m)."""
        return _times(self.products.parts, self.scales[:, None] * self._inverse.T)

    def for_draws(self, unitless: bool) -> "_Loading":
        if self.loading.size < SINGLE_PRECISION or not unitless:
            return _Loading(self.loading)
        # Subnormal numbers would slow every product a hundredfold.
        return _Loading(np.where(np.abs(self.loading) < 1e-18, 0, self.loading).astype(np.float32))

    def covariance(self, beta_root: Array) -> Array:
        """A root of it."""
        above = np.pad(beta_root, ((0, 0), (0, len(self.scales))))
        return np.vstack([above, np.hstack([self.means[:, 1:] @ beta_root, self.loading])])

    @property
    def freedom(self) -> float:
        return float(self._determined.sum())

    @property
    def roots(self) -> tuple[Array, ...]:
        return tuple(part.root for part in self.products.parts)

    def spread(self, u: Array) -> Array:
        return _times(self.products.parts, self.scales[:, None] * _solve(self.factor, u.T, True)).T

    def gather(self, gradient: Array) -> Array:
        return _solve(self.factor, self.scales[:, None] * _times(self.products.parts, gradient.T, True)).T

    def delta(self, beta: Array, u: Array) -> Array:
        moved = _solve(self.factor, u.reshape(int(np.prod(u.shape[:-1])), u.shape[-1]).T, True).T
        return self.scales * (self.whitened @ self.homogeneous(beta) + moved.reshape(u.shape))

    def delta_spread(self, beta_root: Array, reshaping: Array | None) -> Array:
        """The `reshaping` is a root of the covariance of u."""
        u_root = np.eye(len(self.scales)) if reshaping is None else reshaping
        parts = self.whitened[:, 1:] @ beta_root, _solve(self.factor, u_root, True)
        return self.scales[:, None] * np.hstack(parts)

    def _owners(self, name: str) -> Iterator[tuple[_Part, Array | None]]:
        """The terms with this parameter, each with its ∂C, or with None if the parameter only scales it."""
        for part in self.products.parts:
            prior = part.term.prior
            if name in prior.shaping:
                yield part, np.exp(prior.log_variance(self.theta)) * prior.derivative(self.theta, name)
            elif name in prior.names:
                yield part, None

    def prior_derivative(self, name: str) -> Array:
        """The score is ½[α′·∂C·α − tr(M·∂C)], with M = (C + H⁻¹)⁻¹ = H − HΣH.

        For a variance ∂C is the term's block of C, and the score is ½[v̄′v̄ − tr(I − P⁻¹)] over its
        components.
        """
        total = np.zeros_like(self.form)
        for part, change in self._owners(name):
            if change is None:
                total += self.whitened[part.components].T @ self.whitened[part.components]
                total[0, 0] -= self._determined[part.components].sum()
                continue
            duals = self._duals[part.coefficients]
            if change.ndim == 1:  # with T diagonal too, each component is a variance of its own
                growth = change / (self.scales[part.components] * part.root) ** 2
                total += duals.T @ rooted(change, duals)
                total[0, 0] -= self._determined[part.components] @ growth
                continue
            total += duals.T @ (change @ duals)
            total[0, 0] -= np.einsum("ij,ij->", self._unseen(part), change)
        return total

    def _unseen(self, part: _Part) -> Array:
        """A term's block of M, which all its parameters share. Only the last is kept."""
        if (known := self._blocks.get(part)) is not None:
            return known
        own, p = part.coefficients, len(self.form) - 1
        half = self.products.half[:, own].T * self.scales
        seen = linalg.blas.dtrmm(1.0, self._inverse, half, side=1, lower=1, trans_a=1)
        return self._blocks.put(part, self.quadratic.information[p:, p:][own, own] - seen @ seen.T)

    def covariance_trace(self, change: Quadratic) -> float:
        p = len(self.form) - 1
        matrix, random = change.information[p:, p:], self.quadratic.information[p:, p:]
        ratio = matrix.trace() / (random.trace() or 1.0)
        # A Gaussian response's dispersion only scales H, which spares three products.
        if np.abs(matrix - ratio * random).max(initial=0) <= 1e-9 * np.abs(matrix).max(initial=0):
            return ratio * self.freedom
        return float(np.einsum("ij,ij->", matrix @ self.loading, self.loading))

    def moves(self, beta: Array, names: Sequence[str]) -> Array:
        """∂C·α for each parameter, (r, names)."""
        x, moves = self.homogeneous(beta), np.zeros((len(self.means), len(names)))
        for column, name in enumerate(names):
            for part, change in self._owners(name):
                own = part.coefficients
                moves[own, column] = (
                    self.means[own] @ x if change is None else rooted(change, self._duals[own] @ x)
                )
        return moves

    def average_information(self, beta: Array, names: Sequence[str]) -> Array:
        moves, p = self.moves(beta, names), len(beta)
        seen = _solve(self.factor, self.scales[:, None] * (self.products.half @ moves))
        return (moves.T @ (self.quadratic.information[p:, p:] @ moves) - seen.T @ seen) / 2

    def information_with_dispersion(self, beta: Array, names: Sequence[str], squares: float) -> Array:
        quadratic, moves, p = self.quadratic, self.moves(beta, names), len(beta)
        alpha = (quadratic.score - quadratic.information @ (self.mean(beta) - quadratic.centre))[p:]
        seen = self.gather(np.vstack([(quadratic.information[p:, p:] @ moves).T, alpha]))
        border = (np.append(alpha @ moves, squares) - seen @ seen[-1]) / 2
        return np.block([[self.average_information(beta, names), border[:-1, None]], [border]])

    def prior_flow(self, beta: Array, names: Sequence[str], draws: Flowing) -> Array:
        """The draw moves by (I − ΣH)[∂C·α + E·(v − v̄)], for any E with E·(TD)′ + TD·E′ = ∂C.

        For a variance E is TD/2. Otherwise it is (I − Π/2)·∂C·(TD)⁺ᵀ, with Π the projection on T's span. That
        is half of ∂C·(TD)⁻ᵀ for a square T, and for a tall one it also follows the span as it turns.
        """
        u, gradient = draws.u, draws.gradient
        x, scales, result = self.homogeneous(beta), self.scales[:, None], np.zeros((len(u), len(names)))
        apart = _solve(self.factor, u.T, True)
        pulled = _solve(self.factor, self.gather(gradient).T, True)
        for column, name in enumerate(names):
            for part, change in self._owners(name):
                own, some = part.coefficients, part.components
                if change is None:
                    moves = (self.whitened[some] @ x)[:, None] + apart[some] / 2
                    result[:, column] += np.einsum("ik,ik->k", pulled[some], moves)
                    continue
                moves = rooted(change, rooted(part.dual, apart[some] / scales[some]))
                moves -= (
                    moves if part.term.prior.rank == part.term.size else part.times(part.dual.T @ moves)
                ) / 2
                moves += rooted(change, self._duals[own] @ x)[:, None]
                unseen = gradient.T[own] - self.products.half[:, own].T @ (scales * pulled)
                result[:, column] += np.einsum("ik,ik->k", unseen, moves)
        return result


@dataclass(frozen=True)
class _Loading:
    """S written out."""

    dtype = np.float64

    matrix: Array

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def spread(self, u: Array) -> Array:
        return u.astype(self.matrix.dtype) @ self.matrix.T

    def gather(self, gradient: Array) -> Array:
        return gradient.astype(self.matrix.dtype) @ self.matrix


def _solve(factor: Array, sides: Array, transposed: bool = False) -> Array:
    """L⁻¹·sides or L⁻ᵀ·sides."""
    return linalg.blas.dtrsm(1.0, factor, sides, lower=1, trans_a=transposed) if sides.size else sides
