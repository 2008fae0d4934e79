"""The solver for up to a million random coefficients, by sparse Cholesky factorisation.

The terms with sparse precisions are the interior, s. β and any other terms are the border, x. The interior is
integrated out first, through P = Q + H = LL′, where Q is its prior precision and H its block of the
quadratic. That leaves a small quadratic in x for the dense solver, and a normal law for s given x.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..likelihood.designs import RowCovariance
from ..likelihood.passes import Passes, Quadratic
from ..likelihood.wide import WideColumns
from ..parameters import Theta
from ..priors.base import Precision, scaled_precision
from ..rows import Array
from ..sparse.factor import Factor, trace
from ..sparse.incomplete import IncompleteFactor, Triangle
from ..sparse.matrices import Symmetric
from ..terms.base import Term
from .base import Conditional, Flowing, Solver
from .dense import DenseConditional, DenseSolver
from .layout import Layout, Workspace

# Factors are kept while they hold no more than this many numbers in all, and at least one is.
KEPT_NUMBERS, MOST_KEPT = 3e7, 4
# A factor with this many numbers shapes draws in float32.
SINGLE_PRECISION = 200_000
# The interior's covariance is kept as so many draws: as many as this budget of numbers allows, within the
# limits. With K draws, the standard error of a total is uncertain by 1/√(2K) of itself, which is 3% to 5%.
SPREAD_NUMBERS, SPREAD_DRAWS = 2e7, (200, 512)
# They are made so many at a time, which spares a copy of them all.
SPREAD_AT_ONCE = 32


class SparseSolver(Solver):
    """If the family is `quadratic`, H does not depend on the centre, and one factor serves every centre."""

    def __init__(self, terms: Sequence[Term], passes: Passes, workspace: Workspace, quadratic: bool) -> None:
        assert isinstance(passes.columns, WideColumns)
        self.passes, self.columns, self.workspace = passes, passes.columns, workspace
        self.quadratic = quadratic
        self.terms = [term for term in terms if term.size]
        self.interior = [term for term in self.terms if self.columns.keeps(term.basis)]
        self.inner = DenseSolver([t for t in self.terms if t not in self.interior], self.columns.covariates)

    @property
    def layout(self) -> Layout:
        with self.workspace.lock:
            if self.workspace.layout is None:
                self.passes.runner.report("ordering")
                assert self.columns.pattern is not None
                priors = [each.prior for each in self.interior]
                self.workspace.layout = Layout(self.columns.pattern, priors, self.workspace.most_complete)
            return self.workspace.layout

    def condition(self, quadratic: Quadratic, theta: Theta) -> "SparseConditional":
        """With g the log joint's gradient in s at the centre, s has the mean centre + P⁻¹(g − H_sx·Δx)."""
        system, columns = _System(self, quadratic, theta), self.columns

        def eliminated() -> tuple[Array, ...]:
            self.passes.runner.report("factorising")
            (border, cross, _), centre = quadratic.information.blocks(), quadratic.centre[columns.interior]
            pull, log_det = np.empty(len(centre)), -system.factor.log_det
            for term, own in system.terms():
                prior = system.prior(term)
                pull[own], log_det = prior.matrix @ centre[own], log_det + prior.log_det
            sides = np.column_stack([quadratic.score[columns.interior] - pull, -cross])
            form, loads = system.factor.solve(sides)
            form[0, 0] += 2 * quadratic.value - centre @ pull + log_det
            form[1:, 0] += quadratic.score[columns.border]
            form[1:, 1:] -= border
            loads[:, 0] += centre
            return form, loads

        form, loads = system.remember("eliminated", eliminated)
        inner, p = self.inner.condition(system.reduced(form), theta), columns.covariates
        # (1, Δx) as a function of (1, Δβ).
        border = np.vstack([np.eye(1 + p), inner.means])
        border[1 + p :, 0] -= quadratic.centre[columns.border[p:]]
        means = np.empty((columns.size - p, 1 + p))
        means[columns.border[p:] - p], means[columns.interior - p] = inner.means, loads @ border
        return SparseConditional(quadratic, inner.form, means, system, inner, loads)


@dataclass(frozen=True, eq=False)
class _System:
    """P for one quadratic and one θ. Its factor is made when needed, and again if it has been dropped."""

    solver: SparseSolver
    quadratic: Quadratic
    theta: Theta
    # Its key in the workspace. Being the key itself would make a circle, and delay the freeing of factors.
    token: object = field(default_factory=object)

    def terms(self, name: str | None = None) -> Iterator[tuple[Term, slice]]:
        """The interior's terms, or those that have this parameter, with their places in it."""
        start = 0
        for term in self.solver.interior:
            if name is None or name in term.prior.names:
                yield term, slice(start, start + term.size)
            start += term.size

    def prior(self, term: Term, derivative_in: str | None = None) -> Precision:
        return scaled_precision(term.prior, self.theta, derivative_in)

    def remember(self, what: str, work: Callable[[], tuple[Array, ...]], *key: object) -> tuple[Array, ...]:
        """A result that rests on the factor. A resumed fit finds it in its journal instead."""
        passes, quadratic = self.solver.passes, self.quadratic
        own = quadratic.centre, quadratic.score, float(quadratic.value), self.theta
        return passes.runner.remember((*passes.signature, what, *own, *key), work)

    def reduced(self, form: Array) -> Quadratic:
        """The quadratic in the border whose value is half of this form in (1, Δx)."""
        centre, flat = self.quadratic.centre[self.solver.columns.border], np.zeros(len(form) - 1)
        parts = {"value": form[0, 0] / 2, "score": form[1:, 0], "information": -form[1:, 1:]}
        return replace(self.quadratic, centre=centre, score_gap=flat, **parts)

    @property
    def factor(self) -> Factor | IncompleteFactor:
        def work() -> Factor | IncompleteFactor:
            layout = self.solver.layout
            priors = (self.prior(term).matrix for term in self.solver.interior)
            parts = [*zip(priors, layout.of_terms, layout.offsets, strict=False)]
            parts.append((self.quadratic.information.blocks()[2], layout.of_data, 0))
            return layout.factor(Symmetric.added(layout.pattern, parts), self.solver.passes.runner)

        return self._kept("factor", work)

    @property
    def inverse(self) -> Symmetric:
        return self._kept("inverse", lambda: self.factor.inverse())

    @property
    def quick_factor(self) -> Factor | Triangle:
        """The factor with which to shape draws. float32 holds its range if η has no units."""
        theta = np.array([term.prior.log_variance(self.theta) for term in self.solver.interior])
        if self.solver.layout.stored < SINGLE_PRECISION or np.abs(theta).max() > 30:
            return self.factor
        return self._kept("single", lambda: self.factor.single(), replacing="factor")

    def _kept(self, what: str, work: Callable[[], Any], replacing: str | None = None) -> Any:
        """A factor too large to keep beside another is dropped for what is `replacing` it."""
        workspace = self.solver.workspace
        key = tuple(self.theta.values()) if self.solver.quadratic else self.token
        with workspace.lock:
            workspace.factors.keep = int(np.clip(KEPT_NUMBERS // self.solver.layout.stored, 1, MOST_KEPT))
            # Putting the new entry first frees the oldest factor before this one is made.
            if (known := workspace.factors.get(key)) is None:
                known = workspace.factors.put(key, {})
            if what not in known:
                known[what] = work()
                if self.solver.layout.stored > KEPT_NUMBERS:
                    known.pop(replacing or "", None)
            return known[what]


@dataclass(frozen=True, eq=False)
class SparseConditional(Conditional):
    """u holds the inner solver's components, then the interior's. Given x, s has the mean loads·(1, Δx)."""

    system: _System
    inner: DenseConditional
    loads: Array

    @property
    def _columns(self) -> WideColumns:
        return self.system.solver.columns

    @cached_property
    def _places(self) -> tuple[Array, Array | slice]:
        """Those of the border's terms and of the interior among the random coefficients."""
        columns, p = self._columns, self._columns.covariates
        return columns.border[p:] - p, columns.interior - p if len(columns.border) > p else slice(None)

    @property
    def _coupling(self) -> Array:
        """How the interior's mean moves with the border's terms."""
        return self.loads[:, len(self.form) :]

    @property
    def freedom(self) -> float:
        return self.covariance_trace(self.quadratic)

    @property
    def roots(self) -> tuple[Array, ...]:
        solver, others = self.system.solver, iter(self.inner.roots)
        return tuple(np.ones(term.size) if term in solver.interior else next(others) for term in solver.terms)

    def spread(self, u: Array, quick: bool = False) -> Array:
        (border, interior), factor = self._places, self.system.quick_factor if quick else self.system.factor
        own = factor.spread(u[:, len(self.inner.scales) :].T).T
        if not len(border):
            return own
        found = np.empty((len(u), len(self.means)))
        found[:, border] = self.inner.spread(u[:, : len(self.inner.scales)])
        found[:, interior] = own + found[:, border] @ self._coupling.T
        return found

    def gather(self, gradient: Array, quick: bool = False) -> Array:
        (border, interior), factor = self._places, self.system.quick_factor if quick else self.system.factor
        own = factor.gather(gradient[:, interior].T).T
        return np.hstack([self.inner.gather(self._carried(gradient)), own]) if len(border) else own

    def _carried(self, gradient: Array) -> Array:
        """Gradients in the border's terms, when the interior follows them."""
        return gradient[:, self._places[0]] + gradient[:, self._places[1]] @ self._coupling

    def for_draws(self, unitless: bool) -> "_Quick":
        return _Quick(self)

    def _for_flows(self, u: Array) -> "_Quick | SparseConditional":
        """Laplace's method, whose only draw is zero, needs every digit."""
        return _Quick(self) if u.any() else self

    def delta(self, beta: Array, u: Array) -> Array:
        flat = u.reshape(u.size // u.shape[-1], u.shape[-1])
        whole = self.mean(beta)[len(beta) :] + (self.spread(flat, quick=True) if u.any() else flat[:, :1])
        border = self.inner.delta(beta, flat[:, : len(self.inner.scales)])
        return self._by_term(border.T, whole[:, self._places[1]].T).T.reshape(u.shape)

    def delta_spread(self, beta_root: Array, reshaping: Array | None) -> Array:
        """The interior's part is draws, with each coefficient's scaled to its variance from the factor.

        The `reshaping` is what the true variances of the random coefficients have beyond the expansion's.
        """
        size, inverse = len(self.loads), self.system.inverse
        count = int(np.clip(SPREAD_NUMBERS // size, *SPREAD_DRAWS))
        variances = np.maximum(inverse.diagonal, 0)
        if reshaping is not None:
            variances = np.clip(variances + reshaping[self._places[1]], variances / 2, 2 * variances)
        factor, border = self.system.quick_factor, self.inner.delta_spread(beta_root, None)
        moved = self._coupling @ self.inner.loading
        means = self.means[self._places[1], 1:] @ beta_root
        # The draws are a part of the model's representation, like a random projection, and so have no seed.
        rng, known = np.random.default_rng(0), np.hstack([means, moved])
        whole = np.empty((size, known.shape[1] + min(size, count)), factor.panels.dtype)
        whole[:, : known.shape[1]], root = known, whole[:, known.shape[1] :]
        if size <= count:
            root[...] = factor.spread(np.eye(size))
        else:
            for run in np.hsplit(root, range(SPREAD_AT_ONCE, count, SPREAD_AT_ONCE)):
                run[...] = factor.spread(rng.standard_normal(run.shape, np.float32))
        root *= np.sqrt(variances / (np.einsum("ij,ij->i", root, root, dtype=float) + 1e-300))[:, None]
        border = np.pad(border, ((0, 0), (0, root.shape[1]))).astype(root.dtype)
        return self._by_term(border, whole)

    def _by_term(self, border: Array, interior: Array) -> Array:
        """The rows of δ in the order of the terms."""
        solver, parts, rests = self.system.solver, [], [border, interior]
        for term in solver.terms if len(border) else ():
            which = int(term in solver.interior)
            parts.append(rests[which][: term.prior.rank])
            rests[which] = rests[which][term.prior.rank :]
        return np.concatenate(parts) if parts else interior

    def covariance(self, beta_root: Array) -> RowCovariance:
        columns, inverse, p = self._columns, self.system.inverse, len(beta_root)

        def lifted(interior: Array) -> Array:
            whole = np.zeros((columns.size, interior.shape[1]))
            whole[columns.interior] = interior
            return columns.lift(whole)

        root = columns.lift(
            np.hstack([np.vstack([beta_root, self.means[:, 1:] @ beta_root]), self._border_root])
        )
        left, right = [root], [root]
        if inverse.middle.size:
            left.append(lifted(inverse.vectors))
            right.append(lifted(inverse.vectors @ inverse.middle))
        if columns.restriction is not None:
            # η has (A − XG)s, so the sparse part Σ of P⁻¹ also gives it X·(GΣG′·X′ − 2·GΣ·A′).
            along = columns.restriction[:, columns.interior - p]
            assert isinstance(self.system.factor, Factor)
            solved = replace(self.system.factor, stretches=np.empty(0)).solve(along.T)[1]
            left.append(np.eye(len(root), p))
            right.append(np.vstack([along @ solved, np.zeros((len(columns.border) - p, p)), -2 * solved]))
        values = inverse.values[self.system.solver.layout.of_data]
        return RowCovariance(
            values, *((root, root) if len(left) == 1 else (np.hstack(left), np.hstack(right)))
        )

    @property
    def _border_root(self) -> Array:
        """The part of a root of c's covariance that the border's terms drive."""
        columns, loading = self._columns, self.inner.loading
        root = np.zeros((columns.size, loading.shape[1]))
        root[columns.border[columns.covariates :]], root[columns.interior] = loading, self._coupling @ loading
        return root

    def prior_derivative(self, name: str) -> Array:
        """Given x, the score is ½[∂log|Q| − tr(P⁻¹·∂Q) − μ′·∂Q·μ]. The inner solver averages that over x."""
        system, total = self.system, self.inner.prior_derivative(name)

        def work() -> tuple[Array]:
            form, layout = np.zeros((self.loads.shape[1],) * 2), system.solver.layout
            for term, own in system.terms(name):
                slope, places = system.prior(term, name), layout.of_terms[system.solver.interior.index(term)]
                form -= self.loads[own].T @ (slope.matrix @ self.loads[own])
                form[0, 0] += slope.log_det - trace(
                    system.inverse, slope.matrix, places, own.start, system.factor
                )
            return (form,)

        if not any(system.terms(name)):
            return total
        return total + self.inner.data_derivative(system.reduced(*system.remember("derivative", work, name)))

    def covariance_trace(self, change: Quadratic) -> float:
        information = change.information

        def work() -> tuple[Array]:
            system, root = self.system, self._border_root
            own = trace(
                system.inverse, information.blocks()[2], system.solver.layout.of_data, 0, system.factor
            )
            return (np.array([own + np.sum(root * (information @ root))]),)

        return float(self.system.remember("trace", work, information.values)[0][0])

    def average_information(self, beta: Array, names: Sequence[str]) -> Array:
        return self.information_with_dispersion(beta, names, 0.0)[:-1, :-1]

    def moves(self, beta: Array, names: Sequence[str]) -> Array:
        """∂C·α for each parameter, (q, names). For one of the interior that is −C·∂Q·μ."""
        theta, mean, interior = self.system.theta, self.mean(beta), self._columns.interior
        moves = np.zeros((len(mean), len(names)))
        moves[self._columns.border[len(beta) :]] = self.inner.moves(beta, names)
        for column, name in enumerate(names):
            for term, own in self.system.terms(name):
                move = mean[interior[own], None]
                if name in term.prior.shaping:
                    pull = term.prior.precision_derivative(theta, name).matrix @ move
                    move = -term.prior.correlated(theta, term.prior.correlated(theta, pull, True))
                moves[interior[own], column] = move[:, 0]
        return moves

    def information_with_dispersion(self, beta: Array, names: Sequence[str], squares: float) -> Array:
        system, quadratic, mean, p = self.system, self.quadratic, self.mean(beta), len(beta)

        def work() -> tuple[Array]:
            moves = np.pad(self.moves(beta, names), ((0, 0), (0, 1)))
            pulls = quadratic.information @ moves
            pulls[:, -1] = quadratic.score - quadratic.information @ (mean - quadratic.centre)
            whole = moves.T @ pulls
            whole[-1] = *whole[:-1, -1], 0.0
            whole -= system.factor.solve(pulls[p:][self._places[1]])[0]
            if len(self._places[0]):
                seen = self.inner.gather(self._carried(pulls[p:].T))
                whole -= seen @ seen.T
            return (whole / 2,)

        information = system.remember("information less squares", work, beta, tuple(names))[0].copy()
        information[-1, -1] += squares / 2
        return information

    def prior_flow(self, beta: Array, names: Sequence[str], draws: Flowing) -> Array:
        """For a parameter of the interior, the draw a moves by −Σ·∂Q·(μ + a)/2."""
        system, interior = self.system, self._places[1]
        border = self.inner.flowing(draws.u[:, : len(self.inner.scales)], self._carried(draws.gradient))
        found, pulled = self.inner.prior_flow(beta, names, border), draws.pulled[:, interior].T
        middle = (self.mean(beta)[len(beta) :] + draws.apart / 2)[:, interior].T
        for column, name in enumerate(names):
            for term, own in system.terms(name):
                found[:, column] -= np.einsum(
                    "ik,ik->k", pulled[own], system.prior(term, name).matrix @ middle[own]
                )
        return found


@dataclass(frozen=True)
class _Quick:
    """S, for the draws of a sampler."""

    conditional: SparseConditional

    @property
    def size(self) -> int:
        return len(self.conditional.inner.scales) + len(self.conditional.loads)

    @property
    def dtype(self) -> np.dtype | type:
        return self.conditional.system.quick_factor.panels.dtype

    def spread(self, u: Array) -> Array:
        return self.conditional.spread(u, quick=True)

    def gather(self, gradient: Array) -> Array:
        return self.conditional.gather(gradient, quick=True)
