"""The solver for several responses that share latent fields.

It carries the rows' quadratic to the factors, as `pairing.py` describes, and has the sparse solver condition
those. A loading changes only B. So one factorisation gives the score, the average information and the flow of
all the loadings together, each by a product of the factors with the levels' residuals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..likelihood.designs import RowCovariance
from ..likelihood.passes import Passes, Quadratic
from ..likelihood.wide import Bordered, WideColumns
from ..parameters import Theta
from ..priors.loaded import Loaded
from ..rows import Array
from ..terms.base import Term
from .base import Conditional, Flowing, Root, Solver
from .layout import Workspace
from .pairing import Loading, Pairing
from .sparse import SparseConditional, SparseSolver


class LoadedSolver(Solver):
    def __init__(self, terms: Sequence[Term], passes: Passes, workspace: Workspace, quadratic: bool) -> None:
        assert isinstance(passes.columns, WideColumns)
        self.columns, self.terms = passes.columns, [term for term in terms if term.size]
        self.inside = [place for place, term in enumerate(self.terms) if self.columns.keeps(term.basis)]
        with workspace.lock:
            self.pairing = workspace.pairing = workspace.pairing or Pairing.of(self.columns, self.terms)
        factors = [
            replace(term, basis=basis)
            for term, basis in zip(self.terms, self.pairing.columns.bases, strict=True)
        ]
        self.inner = SparseSolver(
            factors, replace(passes, columns=self.pairing.columns), workspace, quadratic
        )

    def condition(self, quadratic: Quadratic, theta: Theta) -> "LoadedConditional":
        loading = Loading.of(self.terms, theta)
        inner = self.inner.condition(self.reduced(quadratic, loading), theta)
        return LoadedConditional(quadratic, inner.form, inner.means, self, inner, loading, theta)

    def of_interior(self, loading: Loading) -> Loading:
        return Loading(
            tuple(loading.matrices[each] for each in self.inside),
            tuple(loading.functions[each] for each in self.inside),
        )

    def reduced(self, quadratic: Quadratic, loading: Loading) -> Quadratic:
        """The same function of c̃, about the centre's β and the factors that come nearest to its fields."""
        inverse = replace(loading, matrices=tuple(np.linalg.pinv(each, 1e-3).T for each in loading.matrices))
        centre, interior = inverse.times(quadratic.centre, transposed=True), self.of_interior(loading)
        moved, (dense, mixed, values) = quadratic.about(loading.times(centre)), quadratic.information.parts
        parts = dense, interior.times(mixed, transposed=True), self.pairing.reduced(values, interior)
        score = loading.times(moved.score, transposed=True)
        information = Bordered(self.pairing.columns, *parts)
        return replace(moved, centre=centre, score=score, information=information, score_gap=0 * score)


@dataclass(frozen=True, eq=False)
class LoadedConditional(Conditional):
    """Its `means` are those of c̃, as the levels' own would be many times as large."""

    solver: LoadedSolver
    inner: SparseConditional
    loading: Loading
    theta: Theta

    def mean(self, beta: Array) -> Array:
        return self.loading.times(self.inner.mean(beta))

    def beta_flow(self, gradient: Array) -> Array:
        return self.inner.beta_flow(self._pulled(gradient))

    def _pulled(self, gradient: Array) -> Array:
        return self.loading.times(gradient.T, transposed=True).T

    @property
    def freedom(self) -> float:
        return self.inner.freedom

    @property
    def roots(self) -> tuple[Array, ...]:
        return self.inner.roots

    def spread(self, u: Array) -> Array:
        return self.loading.times(self.inner.spread(u).T).T

    def gather(self, gradient: Array) -> Array:
        return self.inner.gather(self._pulled(gradient))

    def for_draws(self, unitless: bool) -> "_Draws":
        return _Draws(self.inner.for_draws(unitless), self.loading)

    def _for_flows(self, u: Array) -> "_Draws | LoadedConditional":
        return self.for_draws(True) if u.any() else self

    def delta(self, beta: Array, u: Array) -> Array:
        return self.inner.delta(beta, u)

    def delta_spread(self, beta_root: Array, reshaping: Array | None) -> Array:
        """The `reshaping` is that of the levels' fields, so the factors keep the expansion's variances."""
        return self.inner.delta_spread(beta_root, None)

    def covariance(self, beta_root: Array) -> RowCovariance:
        own, solver = self.inner.covariance(beta_root), self.solver
        count = len(self.quadratic.information.values)
        values = solver.pairing.expanded(own.values, solver.of_interior(self.loading), count)
        left = solver.columns.lift(self.loading.times(solver.pairing.columns.lower(own.left)))
        if own.right is own.left:
            return RowCovariance(values, left, left)
        return RowCovariance(
            values, left, solver.columns.lift(self.loading.times(solver.pairing.columns.lower(own.right)))
        )

    def covariance_trace(self, change: Quadratic) -> float:
        return self.inner.covariance_trace(self.solver.reduced(change, self.loading))

    def data_derivative(self, slope: Quadratic) -> Array:
        return self.inner.data_derivative(self.solver.reduced(slope, self.loading))

    def _owners(self, name: str) -> Iterator[tuple[int, int, int, float]]:
        """If it is a loading: each term that has it, with its level, its factor and its unit."""
        for place, term in enumerate(self.solver.terms):
            if isinstance(term.prior, Loaded) and name in (own := term.prior.loadings).names:
                level, factor = (int(each[own.names.index(name)]) for each in own.places)
                yield place, level, factor, own.unit

    def _crossed(self, by_level: Array, by_factor: Array) -> list[Array]:
        """For each term, (levels, factors, K): the products of two (size, K), summed over its functions."""
        pairs = zip(self.loading.split(by_level, 0), self.loading.split(by_factor, 1), strict=True)
        return [np.einsum("ijk,ifk->jfk", first, second, optimize=True) for first, second in pairs]

    def prior_derivative(self, name: str) -> Array:
        if not (owners := list(self._owners(name))):
            return self.inner.prior_derivative(name)
        return np.sum(
            [unit * self._derivatives[term][level, factor] for term, level, factor, unit in owners], axis=0
        )

    @cached_property
    def _derivatives(self) -> list[Array]:
        """The score of λⱼₖ is αⱼ′μₖ − ½·∂tr(Σ·B′HB), for α the quadratic's gradient at the mean."""
        quadratic, solver, p = self.quadratic, self.solver, len(self.form) - 1
        means = np.vstack([np.eye(p, 1 + p, 1), self.inner.means])
        steps = self.loading.times(means)
        steps[p:, 0] -= quadratic.centre[p:]
        pulls = -(quadratic.information @ steps)
        pulls[:, 0] += quadratic.score
        own = self.inner.covariance(np.empty((p, 0)))
        traces = [np.zeros(each.shape) for each in self.loading.matrices]
        inside = solver.pairing.trace_gradients(
            own.values, quadratic.information.values, solver.of_interior(self.loading)
        )
        for place, each in zip(solver.inside, inside, strict=True):
            traces[place] += each
        sides = [solver.pairing.columns.lower(each) for each in (own.left, own.right)]
        for first, second in (sides, sides[::-1]) if own.left.size else ():
            for trace, each in zip(
                traces, self._crossed(quadratic.information @ self.loading.times(first), second), strict=True
            ):
                trace += each.sum(axis=2)
        found = []
        parts = solver.terms, self.loading.split(pulls, 0), self.loading.split(means, 1), traces
        for term, pull, mean, trace in zip(*parts, strict=True):
            if not isinstance(term.prior, Loaded):
                found.append(np.empty(0))
                continue
            half = np.tensordot(pull, mean, axes=(0, 0)).swapaxes(1, 2)
            found.append(half + half.swapaxes(2, 3))
            found[-1][:, :, 0, 0] -= trace
        return found

    def _residual(self, beta: Array) -> Array:
        """α, (q, 1)."""
        quadratic = self.quadratic
        return (quadratic.score - quadratic.information @ (self.mean(beta) - quadratic.centre))[:, None]

    def average_information(self, beta: Array, names: Sequence[str]) -> Array:
        return self.information_with_dispersion(beta, names, 0.0)[:-1, :-1]

    def information_with_dispersion(self, beta: Array, names: Sequence[str], squares: float) -> Array:
        """With P = H − HΣH, the usual average is m′Pm / 2, for the move m = ∂C·α.

        A loading's move is a + b, with a = ∂B·μ̃ and b = B·C̃·∂B′·α for the factors' covariance C̃. The two have
        the same law, but b rests on one level's residuals and is noisy. So this is a′Pm, which comes within a
        few percent of the observed information where the average is out by a factor of two or three.
        """
        residual, owners = self._residual(beta), [list(self._owners(name)) for name in names]
        others = [name for name, own in zip(names, owners, strict=True) if not own]
        inner = np.zeros((len(self.inner.mean(beta)), len(names) + 1))
        inner[:, np.flatnonzero([not each for each in owners])] = self.inner.moves(beta, others) / 2
        halves = self.loading.times(inner)
        smoothed = [
            self._smoothed(term, own[:, :, 0])
            for term, own in zip(self.solver.terms, self.loading.split(residual, 0), strict=True)
        ]
        by_level, by_factor = self.loading.split(halves, 0), self.loading.split(inner, 1)
        means = self.loading.split(self.inner.mean(beta)[:, None], 1)
        for column, own in enumerate(owners):
            for term, level, factor, unit in own:
                by_level[term][:, level, column] += unit * means[term][:, factor, 0]
                by_factor[term][:, factor, column] += unit * smoothed[term][:, level]
        pulls = self.quadratic.information @ halves
        pulls[:, -1:] = residual / 2
        moves = self.loading.times(inner) + halves
        # Only the factors' part of a pull is gathered, which the inner quadratic gives for the second half.
        first = self._pulled(pulls[len(beta) :].T)
        second = first + (self.inner.quadratic.information @ inner)[len(beta) :].T
        seen, moved = self.inner.gather(first), self.inner.gather(second[:-1])
        whole = np.empty((len(names) + 1,) * 2)
        whole[:, :-1] = pulls.T @ moves[:, :-1] - seen @ moved.T
        whole[:, -1] = *whole[-1, :-1], squares / 2 - 2 * seen[-1] @ seen[-1]
        return (whole + whole.T) / 2

    def _smoothed(self, term: Term, values: Array) -> Array:
        """One factor's covariance times (functions, K)."""
        prior, theta = term.prior, self.theta
        if not isinstance(prior, Loaded):
            return values
        return np.exp(prior.log_variance(theta)) * prior.correlated(
            theta, prior.correlated(theta, values, True)
        )

    def prior_flow(self, beta: Array, names: Sequence[str], draws: Flowing) -> Array:
        """With e the draw of c̃ less its mean, and y = Σ·B′g for the gradient g, a loading's flow is

        g′·∂B·(μ̃ + e) + (α − ½HBe)′·∂B·y − (HBy)′·∂B·(μ̃ + ½e).
        """
        owners, found = [list(self._owners(name)) for name in names], np.zeros((len(draws.u), len(names)))
        inner = self.inner.flowing(draws.u, self._pulled(draws.gradient))
        others = np.flatnonzero([not each for each in owners])
        found[:, others] = self.inner.prior_flow(beta, [names[each] for each in others.tolist()], inner)
        e, y = (np.pad(each.T, ((len(beta), 0), (0, 0))) for each in (inner.apart, inner.pulled))
        mean, information = self.inner.mean(beta)[:, None], self.quadratic.information
        pairs = (
            (draws.gradient.T, mean + e),
            (self._residual(beta) - information @ self.loading.times(e) / 2, y),
            (-(information @ self.loading.times(y)), mean + e / 2),
        )
        flows = [np.sum(each, axis=0) for each in zip(*(self._crossed(*pair) for pair in pairs), strict=True)]
        for column, own in enumerate(owners):
            for term, level, factor, unit in own:
                found[:, column] += unit * flows[term][level, factor]
        return found


@dataclass(frozen=True)
class _Draws:
    """S, for the draws of a sampler."""

    inner: Root
    loading: Loading

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def dtype(self) -> np.dtype | type:
        return self.inner.dtype

    def spread(self, u: Array) -> Array:
        return self.loading.times(self.inner.spread(u).T).T

    def gather(self, gradient: Array) -> Array:
        return self.inner.gather(self.loading.times(gradient.T, transposed=True).T)
