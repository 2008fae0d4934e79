"""A model: a family and a list of terms, with its rows prepared for passes."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..bases.levels import SiteEffects
from ..cubes.cube import Cube
from ..families import Family
from ..likelihood.blocks import Observation
from ..likelihood.passes import Passes, SiteKeys
from ..parameters import Parameter, Values
from ..priors.loaded import Loaded
from ..rows import Array
from ..solvers.base import Solver
from ..solvers.dense import DenseSolver
from ..solvers.layout import Workspace
from ..solvers.loaded import LoadedSolver
from ..solvers.sparse import SparseSolver
from ..terms.base import Term

# Beyond this many coefficients, sparse factorisations and draws take nearly all of a fit's time.
LARGE = 2000
# Beyond this many, each factorisation takes seconds, and only the estimate itself is worth several.
HUGE = 20_000
# From this many rows to a coefficient, it is the passes that are.
ROWS_TO_A_FACTOR = 300


def declared(
    terms: tuple[Term, ...], family: Family, scale: float, sensitivity: float = 1.0
) -> tuple[Parameter, ...]:
    """The parameters of a model, in the order of θ: each term's, and then the family's.

    The `sensitivity` is that of its passes.
    """
    of_terms, found = list[Parameter](), dict[str, Parameter]()
    for members, run in itertools.groupby(terms, lambda term: term.field.members if term.field else ()):
        own = [each for term in run for each in term.prior.parameters(scale)]
        of_terms += sorted(own, key=lambda each: _member(each.name, members))
    for each in (*of_terms, *family.parameters(scale * sensitivity**2)):
        if (first := found.get(each.name)) is not None:  # terms share it
            each = replace(first, entangles=(*first.entangles, *each.entangles))
        found[each.name] = each
    return tuple(found.values())


def _member(name: str, members: tuple[str, ...]) -> int:
    """Which field of a sum a parameter belongs to. θ is in the same order whether they are summed or not."""
    return next((place for place in range(1, len(members)) if name.endswith(f"[{members[place]}]")), 0)


def site_keys_of(terms: tuple[Term, ...]) -> SiteKeys | None:
    """What tells apart the sites of an integrated term, if there is one."""
    return next((term.basis.keys for term in terms if isinstance(term.basis, SiteEffects)), None)


@dataclass(frozen=True)
class Model:
    """g(E[z]) = offset + Xβ + Σₖ Aₖaₖ, with aₖ ~ N(0, Cₖ(θ)).

    A vector over the free parameters, such as a step or a gradient in ψ, runs along `directions` and then
    over `free`.

    Attributes
    ----------
    directions : (p, p′)
        The orthonormal directions in which β may move; fewer than p when coefficients are fixed.
    free : (d,)
        The places in θ that may move.
    scale : float
        The variance of the errors in η, which is 1 unless η has units.
    runaway : (p, k), optional
        Orthonormal directions in which β has no finite estimate. REML does not integrate along them.
    laplace : bool
        Whether the Laplace approximation is what is to be maximised.
    matchable : bool
        Whether each row can have a quadratic of its own, matched to its moments.
    workspace : Workspace, optional
        The sparse solver's, if the model needs that solver.
    cube : Cube, optional
        The iterative solver's rows, if it needs that one. `passes` and c then hold only the dense terms.
    """

    passes: Passes
    terms: tuple[Term, ...]
    family: Family
    parameters: tuple[Parameter, ...]
    directions: Array
    free: Array
    scale: float
    reml: bool = False
    laplace: bool = False
    matchable: bool = False
    workspace: Workspace | None = None
    runaway: Array | None = None
    cube: Cube | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.parameters)

    @cached_property
    def bounds(self) -> Array:
        """The limits of θ, (parameters, 2)."""
        return np.array([(each.lower, each.upper) for each in self.parameters]).reshape(-1, 2)

    @cached_property
    def variances(self) -> Array:
        """The places in θ of the terms' variances."""
        return self.places(each.name for term in self.terms for each in term.prior.variances)

    @cached_property
    def loadings(self) -> Array:
        """The places in θ of any loadings."""
        priors = (term.prior for term in self.terms if isinstance(term.prior, Loaded))
        return self.places(dict.fromkeys(name for each in priors for name in each.loadings.names))

    @cached_property
    def scales(self) -> Array:
        """Those of the parameters that set the terms' sizes."""
        return np.append(self.variances, self.loadings)

    @cached_property
    def of_rows(self) -> Array:
        """The places in θ of the parameters that change the rows' likelihood, rather than a prior."""
        of_priors = {name for term in self.terms if not term.integrated for name in term.prior.names}
        return self.places(name for name in self.names if name not in of_priors)

    @property
    def site_keys(self) -> SiteKeys | None:
        return site_keys_of(self.terms)

    @property
    def size(self) -> int:
        """r, the number of random coefficients."""
        return self.passes.columns.size - self.passes.columns.covariates

    @property
    def rank(self) -> int:
        """m, the length of δ."""
        return sum(term.prior.rank for term in self.solved_terms)

    @property
    def moving(self) -> int:
        """p′."""
        return self.directions.shape[1]

    @cached_property
    def integrable(self) -> Array:
        """The orthonormal directions along which REML integrates β out, (p, p′ − k)."""
        if self.runaway is None or not self.runaway.size:
            return self.directions
        return self.directions @ linalg.null_space(self.runaway.T @ self.directions)

    def places(self, names: Iterable[str]) -> Array:
        return np.array([self.names.index(name) for name in names], int)

    def named(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def observation(self, theta: Array) -> Observation:
        """The family, and the variance of any integrated term, at θ."""
        values = {self.names[i]: float(self.parameters[i].transform.natural(theta[i])) for i in self.of_rows}
        variance = sum(values.pop(term.prior.names[0]) for term in self.terms if term.integrated)
        return Observation(self.family.at(**values), variance, self.laplace)

    @property
    def sparse(self) -> bool:
        return self.workspace is not None or self.cube is not None

    @property
    def large(self) -> bool:
        """Whether factorisations and draws are dear enough to be worth sparing."""
        return self.cube is not None or (self.sparse and self.size > LARGE)

    @property
    def huge(self) -> bool:
        return self.cube is not None or (self.sparse and self.size > HUGE)

    @property
    def dear_passes(self) -> bool:
        """Whether a pass costs more than a sparse factorisation."""
        return self.cube is None and self.passes.cells >= ROWS_TO_A_FACTOR * self.size

    @cached_property
    def near_zero_flat(self) -> Array:
        """Which of the free θ are log variances whose rise from near zero an optimiser must follow.

        The sparse solver's searches start from a pilot's values, so a dispersion may start there too.
        """
        return np.isin(self.free, np.append(self.variances, self.of_rows if self.sparse else []))

    def over(self, passes: Passes) -> "Model":
        """The model for other responses at the same rows. It shares no cache with this one."""
        terms = tuple(term.running_on(passes.runner) for term in self.terms)
        workspace = self.workspace and Workspace(self.workspace.most_complete, self.workspace.layout)
        return replace(self, passes=passes, terms=terms, workspace=workspace)

    def with_priors(self, terms: tuple[Term, ...]) -> "Model":
        """The model with other priors on the same bases, and no parameter free."""
        passes = replace(self.passes, label=(self.passes.label, "other priors"))
        other = replace(
            self, terms=terms, parameters=declared(terms, self.family, self.scale, passes.sensitivity)
        )
        return replace(other.over(passes), free=self.free[:0])

    def solver(self) -> Solver:
        if self.workspace is not None:
            kind = LoadedSolver if len(self.loadings) else SparseSolver
            return kind(self.terms, self.passes, self.workspace, self.family.quadratic)
        return DenseSolver(self.solved_terms, self.passes.columns.covariates)

    @property
    def solved_terms(self) -> tuple[Term, ...]:
        """Those whose coefficients are in c."""
        return self.terms if self.cube is None else self.cube.parts.dense

    def holding(self, *places: int) -> "Model":
        """The model with these places in θ kept where they are."""
        return replace(self, free=np.array([each for each in self.free if each not in places], int))

    def displacement(self, start: Values, end: Values) -> Array:
        """The step in ψ from one set of values to another."""
        along = self.directions.T @ (end.beta - start.beta)
        return np.concatenate([along, end.theta[self.free] - start.theta[self.free]])

    def moved(self, psi: Values, step: Array) -> Values:
        """The values a step in ψ away."""
        moved = Values(psi.beta + self.directions @ step[: self.moving], psi.theta)
        return moved.with_theta(self.free, psi.theta[self.free] + step[self.moving :])
