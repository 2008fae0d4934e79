"""The data and the user's choices, before a basis is chosen for the field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ...errors import DataError
from ..control import RANK_LIMIT, Control
from ..cubes import costs
from ..cubes.cube import Cube
from ..cubes.terms import Parts
from ..families import Family
from ..families.gaussian import Gaussian
from ..likelihood.blocks import Observation
from ..likelihood.columns import Columns
from ..likelihood.passes import Passes, Quadratic, SiteKeys
from ..likelihood.summed import SummedPasses
from ..likelihood.totals import Totals
from ..likelihood.wide import WideColumns, columns_of
from ..parameters import Parameter, Values
from ..projection.sites import Box, site_order
from ..rows import Array, Rows
from ..running import InMemory, Runner, Source, add_up, listed
from ..solvers.layout import Workspace
from ..terms.base import Term
from .approximation import Approximation
from .expansion import Expansion
from .family_starts import family_starts
from .model import Model, declared, site_keys_of

# An ordinary regression stops when Newton's decrement is below this, or after this many steps.
REGRESSION_TOLERANCE, REGRESSION_STEPS = 0.01, 50
# Residuals below this share of the response, in mean square, are the rounding of float64 arithmetic.
ROUNDING = 1e-26
# Below this share of its variance, they are the rounding of float32 or of a text file.
STORAGE_ROUNDING = 1e-10
# Moments are matched while a pass takes at most this many multiplications, about a tenth of a second.
MATCHING_COST = 2e9
# A fit holds about this many matrices of the solver's order.
MATRICES = 50
# Up to this many rows to a coefficient, a sparse model holds its rows in memory.
ROWS_TO_A_NODE = 4


@dataclass(frozen=True)
class Given:
    """Values that the user gave, on their own scales: coefficients by place, and the rest by name."""

    coefficients: Mapping[int, float] = field(default_factory=dict)
    named: Mapping[str, float] = field(default_factory=dict)

    def __or__(self, other: "Given") -> "Given":
        return Given({**self.coefficients, **other.coefficients}, {**self.named, **other.named})


@dataclass(frozen=True)
class Baseline:
    """The regression on the covariates alone.

    Attributes
    ----------
    scale : float
        The variance of its errors in η if η has units, and otherwise 1.
    exact : bool
        Whether those errors are no more than the rounding of stored data.
    starts : mapping
        Values for those of the family's parameters that it has `revised`.
    """

    beta: Array
    scale: float
    exact: bool = False
    starts: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """What is to be fitted.

    Attributes
    ----------
    source
        Blocks of `Rows`.
    whitening : (p, p)
        Makes the covariates orthogonal with unit mean square. The user's coefficients are whitening·β.
    terms
        All but the fields.
    numbered : bool
        Whether the rows are held in memory, with positions that count from 0.
    by_site : bool
        Whether each site's rows lie together in one block, even if they are not numbered.
    pilot : bool
        Whether its rows are a sample, whose fit only guides that to the whole.
    label : str
        Tells its checkpoints from those of other models that the same fit tries.
    projected : bool
        Whether the method needs a projection and the dense solver, as the paper's does.
    runaway : (p, k), optional
        As for a `Model`.
    share_of_times : float
        That of the whole's which it has, if it is only to guide the fit to them all.
    loaded : bool
        Whether some of its fields are shared by several responses.
    area_column : int, optional
        If the rows are cells whose responses are `Totals`, the column of those.
    """

    source: Source
    rows: int
    whitening: Array
    family: Family
    terms: tuple[Term, ...] = ()
    numbered: bool = False
    pilot: bool = field(default=False, kw_only=True)
    reml: bool = False
    laplace: bool = False
    projected: bool = False
    fixed: Given = field(default_factory=Given)
    start: Given = field(default_factory=Given)
    control: Control = field(default_factory=Control)
    runner: Runner = field(default_factory=Runner)
    runaway: Array | None = None
    by_site: bool = False
    label: str = ""
    share_of_times: float = 1.0
    loaded: bool = False
    area_column: int | None = None

    @property
    def covariates(self) -> int:
        return len(self.whitening)

    @cached_property
    def directions(self) -> Array:
        """Orthonormal directions, (p, p′), along which β leaves the fixed coefficients alone."""
        held = self.whitening[list(self.fixed.coefficients)]
        if not len(held):
            return np.eye(self.covariates)
        unit = held / np.linalg.norm(held, axis=1, keepdims=True)
        return np.linalg.qr(unit.T, mode="complete")[0][:, len(held) :]

    def imposing(self, psi: Values, parameters: tuple[Parameter, ...], given: Given) -> Values:
        """The nearest values at which the given parameters are as given."""
        beta = psi.beta
        if held := list(given.coefficients):
            scale = np.linalg.norm(self.whitening[held], axis=1)
            gaps = (np.array(list(given.coefficients.values())) - self.whitening[held] @ beta) / scale
            beta = beta + linalg.lstsq(self.whitening[held] / scale[:, None], gaps)[0]
        theta = [
            each.transform.working(given.named[each.name]) if each.name in given.named else value
            for each, value in zip(parameters, psi.theta, strict=True)
        ]
        return Values(beta, np.array(theta))

    @property
    def given(self) -> Given:
        """The user's values, where a fixed one overrules a start."""
        return self.start | self.fixed

    def first_values(self, model: Model, suggested: Mapping[str, float] | None = None) -> Values:
        """Where the search begins. The user's values overrule those `suggested`."""
        psi = Values(self.baseline.beta, np.array([each.start for each in model.parameters]))
        return self.imposing(
            psi, model.parameters, Given(named={**self.baseline.starts, **(suggested or {})}) | self.given
        )

    def first_guess(self, model: Model) -> Approximation:
        """The regression on the covariates, with every random coefficient at zero."""
        psi = self.first_values(model)
        return Approximation(Expansion(model, np.concatenate([psi.beta, np.zeros(model.size)])), psi)

    @cached_property
    def totals(self) -> Totals | None:
        if self.area_column is None:
            return None
        return Totals.of(self.source, self.area_column, self.family.support == "real")

    def _passes(self, source: Source, columns: Columns, keys: SiteKeys | None = None) -> Passes:
        if self.totals is None:
            return Passes.over(source, self.rows, columns, self.runner, keys)
        return SummedPasses.of(source, columns, self.runner, self.totals)

    @cached_property
    def _moments(self) -> tuple[Any, ...]:
        source = self.source if self.totals is None else self.source.map(self.totals.evenly)
        return source.reduce(_moments, self.family, self.whitening, combine=add_up)

    @property
    def constant(self) -> float:
        """The part of the log-likelihood that no parameter touches."""
        return float(
            (self._moments if self.totals is None else _moments(self.totals.rows, self.family, np.eye(0)))[0]
        )

    @cached_property
    def baseline(self) -> Baseline:
        self.runner.report("starting")
        passes = self._passes(self.source, Columns(self.whitening, ()))
        # Until the size of the errors is known, only least squares can be trusted with a response's units.
        real = self.family.support == "real"
        plain = self._regression(passes, Gaussian() if real and not self.family.rescalable else self.family)
        revisable = any(each.revised(np.empty(0), np.empty(0)) for each in self.family.members)
        if plain.exact or self.family.rescalable or not revisable or passes.summed:
            return plain
        first = self.family.with_members(
            tuple(each.at(dispersion=plain.scale) for each in self.family.members)
        )
        beta, family = family_starts(
            self.source,
            first,
            self.whitening,
            plain.beta,
            lambda family, start: regress(passes, Observation(family), start, self.directions).centre,
        )
        starts = {name: value for name, value in family.values.items() if value != first.values[name]}
        if not real:
            return Baseline(beta, 1.0, starts=starts)
        # Known errors may be far smaller than what the covariates leave.
        scale = family.unit**2 if family.dispersed and len(family.members) == 1 else plain.scale
        return Baseline(beta, scale, starts=starts if len(family.members) > 1 else {})

    @property
    def exact(self) -> bool:
        """Whether the covariates give a measurement to its last digit. Other responses cost no pass."""
        return self.family.support == "real" and self.baseline.exact

    def _regression(self, passes: Passes, family: Family) -> Baseline:
        _, projection, total, first, second = self._moments
        start = self.imposing(Values(projection / self.rows, np.empty(0)), (), self.fixed).beta
        found = regress(passes, Observation(family), start, self.directions)
        if not np.isfinite(found.value):
            raise DataError("The likelihood is zero at the start. Check the offsets and the `fixed` values.")
        if self.family.support != "real":
            return Baseline(found.centre, 1.0)
        # The regression's tolerance has the response's units, so a small response needs one more step.
        along = self.directions.T @ found.score
        step = np.linalg.solve(self.directions.T @ found.information @ self.directions, along)
        beta = found.centre + self.directions @ step
        if passes.summed:
            there = passes.curvature(Observation(Gaussian()), beta)
            square = -2 * there.value / there.weight / passes.sensitivity**2
        else:
            square = self.source.reduce(_residual_squares, self.whitening @ beta) / total
        if square <= ROUNDING * second / total:
            if not {each.name for each in self.family.parameters(1.0)} <= set(self.fixed.named):
                raise DataError(
                    "The covariates give the response exactly, so no error is left to model. Check that the "
                    "response was not computed from them, as a change of units is."
                )
            return Baseline(beta, max(*self.fixed.named.values(), 1e-200), exact=True)
        return Baseline(
            beta, square, bool(square < STORAGE_ROUNDING * (second / total - (first / total) ** 2))
        )

    def model(self, terms: tuple[Term, ...], scale: float | None = None) -> Model:
        """The model with these terms, with the rows prepared for passes over them.

        An earlier model's `scale` keeps its limits, and spares the baseline.
        """
        terms = tuple(term.running_on(self.runner) for term in terms)
        parts = Parts.of(terms, self.whitening) if self.may_iterate else None
        if parts is not None and costs.is_cheaper(parts, self.rows, self.control.policy):
            return self._iterative(terms, parts, scale or self.baseline.scale)
        keys = site_keys_of(terms)
        bases = tuple(term.basis for term in terms)
        layout = self.whitening, bases, restriction(terms, self.covariates), keys is not None
        columns = Columns(*layout) if self.projected else columns_of(*layout, self.rows)
        size, sparse = sum(term.size for term in terms), isinstance(columns, WideColumns)
        dense = columns.dense_size - self.covariates if sparse else size
        check_size(dense)
        self.runner.expect(dense)
        # Where the rows take no more memory than the factor, each may as well have a quadratic of its own.
        gathered = sparse and (self.numbered or self.rows <= ROWS_TO_A_NODE * size)
        unsorted = keys is not None and not (self.numbered or self.by_site)
        source = self._gathered if gathered or unsorted else self.source
        passes = replace(self._passes(source, columns, keys), label=self.label or None)
        scale = scale or self.baseline.scale
        parameters = declared(terms, self.family, scale, passes.sensitivity)
        few, cost = self.numbered or passes.summed, passes.rows * columns.dense_size**2 + size**3
        affordable = gathered or passes.summed if sparse else few and cost <= MATCHING_COST
        model = Model(passes, terms, self.family, parameters, np.eye(0), np.empty(0), scale)
        matchable = affordable and keys is None and not self.family.quadratic
        # A restriction adds a dense part to the matrix, which only a complete factor takes.
        most_complete = self.control.policy.few_nodes if columns.restriction is None else np.inf
        workspace = Workspace(most_complete) if sparse else None
        return self.freeing(replace(model, matchable=matchable, workspace=workspace))

    @property
    def may_iterate(self) -> bool:
        """Whether the iterative solver serves its method and its terms."""
        exact = self.family.rescalable or not self.laplace
        plain = not self.projected and not any(each.integrated for each in self.terms)
        return exact and plain and not self.loaded and self.area_column is None

    def _iterative(self, terms: tuple[Term, ...], parts: Parts, scale: float) -> Model:
        policy, whole = self.control.policy, 1 / self.share_of_times
        incomplete = costs.takes_incomplete_factors(parts, policy)
        costs.check_memory(
            parts, whole * self.rows, whole * len(parts.times), incomplete, self.runner.workers().count
        )
        check_size(parts.border.size - self.covariates)
        self.runner.expect(0)
        passes = Passes(
            self.source, parts.border, self.rows, self.runner, held=False, label=self.label or None
        )
        signature = *passes.signature, *(each.basis.signature for each in terms)
        shared = not (self.pilot or whole > 1) or parts.width * len(parts.times) > policy.slab_nodes
        cube = Cube(parts, self.source, self.rows, incomplete, scale, policy, self.runner, signature, shared)
        parameters = declared(terms, self.family, scale)
        return self.freeing(
            Model(passes, terms, self.family, parameters, np.eye(0), np.empty(0), scale, cube=cube)
        )

    @cached_property
    def _gathered(self) -> Source:
        """The rows as one block here, numbered in an order of their own."""
        rows = Rows.join(self.source.reduce(listed))
        if not self.numbered:
            order = site_order(rows, Box(rows.sites.min(axis=0), rows.sites.max(axis=0)))
            rows = replace(rows[order], position=np.arange(len(rows)))
        return InMemory(rows)

    def freeing(self, model: Model) -> Model:
        """The model with the free parameters and the options of this problem."""
        free = model.places(name for name in model.names if name not in self.fixed.named)
        model = replace(model, reml=self.reml, laplace=self.laplace, runaway=self.runaway)
        return replace(model, directions=self.directions, free=free)


def restriction(terms: tuple[Term, ...], covariates: int) -> Array | None:
    """The terms' restrictions side by side, (p, r), or None if none has one."""
    if all(term.restriction is None for term in terms):
        return None
    return np.hstack(
        [np.zeros((covariates, t.size)) if t.restriction is None else t.restriction for t in terms]
    )


def check_size(size: int) -> None:
    """Refuse more random coefficients than would fit, before any work on them."""
    # A truncated field has a fifth more functions than its rank, and 150 besides.
    if size > 1.2 * RANK_LIMIT + 150:
        raise DataError(
            f"The field's functions and the groups' levels come to {size:,}, which would need about "
            f"{MATRICES * 8 * size**2 / 1e9:,.0f} GB of memory. Pass a smaller rank, or merge levels."
        )


def regress(passes: Passes, observation: Observation, start: Array, directions: Array) -> Quadratic:
    """The expansion at the maximum over start + directions·b, by Newton's method with shortened steps."""
    current = passes.curvature(observation, start)
    for _ in range(REGRESSION_STEPS):
        information = directions.T @ (current.information @ directions)
        information += np.eye(len(information)) * (1e-12 * information.trace() + 1e-300)
        step = directions @ np.linalg.solve(information, directions.T @ current.score)
        if not step @ current.score > REGRESSION_TOLERANCE:
            break
        for length in 0.3 ** np.arange(30):
            trial = passes.curvature(observation, current.centre + length * step)
            if trial.value > current.value:
                break
        else:
            break
        current = trial
    return current


def _moments(rows: Rows, family: Family, whitening: Array) -> tuple[Any, ...]:
    """The constant; a guess of η projected on the covariates; and its weighted moments 0, 1 and 2."""
    guess = family.guess(rows.response, rows.trials) - rows.offset
    constant = rows.weights @ family.constant(rows.response, rows.trials)
    powers = rows.weights.sum(), rows.weights @ guess, rows.weights @ guess**2
    return constant, guess @ (rows.design @ whitening), *powers


def _residual_squares(rows: Rows, coefficients: Array) -> float:
    return float(rows.weights @ (rows.response - rows.offset - rows.design @ coefficients) ** 2)
