"""The normal law of a cube's coefficients at one θ, by conjugate gradients.

As in the sparse solver, they are integrated out first, which leaves a small quadratic in the border. Here no
factor of their posterior precision P = Q + H exists, so all that would come from one comes from solves. The
traces are means over simulated data sets, each of which has one standard error of noise in every score.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..families import Family
from ..parameters import Theta
from ..rows import Array
from ..workers import Held
from . import conjugate
from .cube import Cube
from .operators import Priors, normals
from .pivots import LastingPivot, Pivots, are_tied
from .sites import Predictors, Sites, collected, next_quadratics, predictors
from .slabs import Quadratics, Slab
from .terms import LANES, Precisions
from .vectors import Vectors

# A solve leaves an error of about this squared length in all, in posterior standard deviations...
TOLERANCE = 0.3
# ...and no more than this share of its side's. A covariate that the field could mimic keeps about a
# millionth of its information.
FALL = 3e-8
# A simulation's own noise is the root of the number of coefficients, and its solve may leave this share of
# that. But the pivots all but hide a group with a level for each time, and only the second amount finds it.
NOISE_SHARE, GROUPED_TOLERANCE = 0.015, 1e-3
# A correction to a nearly normal law is small throughout, so its side must also fall to this share.
ROUGH_FALL = 3e-4
# The variance of a few draws is far less certain than this.
AVERAGING_FALL = 0.02
# A family gives no derivatives in its own parameters, so its log density is differenced over this step.
FAMILY_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Eliminated:
    """Columns over the rows, with their fits by the cube's coefficients taken out.

    What is left of each is its lane of `left`, plus its multiple of the working response, `data`.
    """

    fitted: Vectors
    left: Predictors
    data: Array


@dataclass(frozen=True, eq=False)
class Simulated:
    """`LANES` data sets from the normal model: their posterior `means`, and those less the truth."""

    stream: tuple[int, ...]
    means: Vectors
    errors: Vectors
    log_ratios: Array


@dataclass(frozen=True, eq=False)
class System:
    """P for some quadratics and one θ. Its own simulations draw on this `stream`, a seed and a path.

    If it is `hasty` it serves only to make the next quadratics, for which rough solves will do.
    """

    cube: Cube
    sites: Sites
    theta: Theta
    stream: tuple[int, ...]
    hasty: bool = False

    @property
    def key(self) -> tuple[object, ...]:
        return self.sites.key, self.theta, self.stream, self.hasty

    def remember(self, what: str, work: Callable[[], tuple[Array, ...]], *key: object) -> tuple[Array, ...]:
        return self.cube.remember((*self.key, what, *key), work)

    @property
    def dtype(self) -> type:
        return self.cube.dtype(self.weight)

    @cached_property
    def priors(self) -> Priors:
        return Priors(self.cube, self.theta, self.dtype)

    @cached_property
    def _totals(self) -> Array:
        workers = self.cube.workers
        return self.cube.remember(
            (self.sites.key, "totals"),
            lambda: (workers.sum(workers.each(Quadratics.totals, self.sites.slabs)),),
        )[0]

    @property
    def weight(self) -> float:
        """The sum of the rows' weights."""
        return float(self._totals[1])

    @property
    def moved(self) -> float:
        """As `Quadratics.moved`."""
        return float(self._totals[2])

    # Solving.

    @cached_property
    def _tied(self) -> bool:
        return are_tied(self.cube.parts, self.theta, self.cube.cuts)

    @cached_property
    def pivots(self) -> list[Held]:
        cube = self.cube
        cube.runner.report("factorising")
        return cube.workers.each(
            Pivots.of, cube.firsts, self.sites.slabs, self.priors.precisions, cube.layouts, self._tied
        )

    @cached_property
    def lasting_pivot(self) -> Held:
        cube, workers = self.cube, self.cube.workers
        gram = workers.total(workers.each(_summed_gram, cube.slabs, self.sites.slabs))
        return workers.one(LastingPivot.of, gram, self.priors.precisions, cube.layouts)

    def solve(self, sides: Vectors, tolerance: float = TOLERANCE, fall: float = FALL) -> conjugate.Solution:
        report = partial(self.cube.runner.report, "solving")
        if not self.hasty and any(each.field is None for each in self.cube.parts.lasting):
            tolerance = GROUPED_TOLERANCE
        return conjugate.solve(self._times, self._preconditioned, sides, tolerance, fall, report)

    def solve_roughly(self, sides: Vectors) -> conjugate.Solution:
        return self.solve(sides, NOISE_SHARE * np.sqrt(self.cube.size), ROUGH_FALL)

    def _times(self, vectors: Vectors) -> Vectors:
        cube, workers, precisions = self.cube, self.cube.workers, self.priors.precisions
        own = self.sites.slabs, vectors.slabs, vectors.lasting
        slabs = workers.each(_slab_product, precisions, cube.firsts, *own, *vectors.neighbours)
        if not cube.parts.lasting:
            return Vectors(workers, slabs, vectors.lasting)
        prior = workers.one(Precisions.times_lasting, precisions, vectors.lasting)
        data = workers.total(workers.each(Quadratics.lasting_product, *own))
        return Vectors(workers, slabs, workers.one(operator.add, prior, data))

    def _preconditioned(self, sides: Vectors) -> Vectors:
        workers, own = self.cube.workers, (self.pivots, self.priors.precisions)
        steady, lasting = None, sides.lasting
        if self.cube.parts.lasting:
            steady = workers.one(LastingPivot.solved, self.lasting_pivot, sides.summed, sides.lasting)
            lasting = workers.one(operator.getitem, steady, slice(self.cube.parts.width, None))
        if not self._tied:
            return Vectors(workers, workers.each(Pivots.solved, *own, sides.slabs, steady), lasting)
        swept = workers.relay(Pivots.forward, *own, sides.slabs)
        return Vectors(workers, workers.relay(Pivots.backward, *own, swept, steady, backwards=True), lasting)

    # The border's quadratic.

    def eliminated(self, columns: Predictors, data: Array, roughly: bool = False) -> Eliminated:
        solve = self.solve_roughly if roughly else self.solve
        fitted = solve(
            collected(self.cube, self.dtype, _weighed, self.sites.slabs, data, *columns.arguments)
        ).vectors
        left = fitted.map(operator.neg) if columns.vectors is None else columns.vectors.plus(fitted, -1.0)
        return Eliminated(fitted, Predictors(columns.border, left), data)

    def products(self, first: Sequence[Eliminated], second: Sequence[Eliminated]) -> tuple[Array, Array]:
        """Those of the columns in the metric (W⁻¹ + AQ⁻¹A′)⁻¹, as the rows' part and the priors'.

        Each is a sum of squares, so nothing cancels, and a solve's error enters only by its square.
        Unless the quadratics are `exact`, the working response's own sum of squares is left out.
        """
        cube, of_rows, of_priors = self.cube, [], []
        for one in first:
            pushed, shared = self.priors.times(one.fitted), (cube.slabs, self.sites.slabs)
            pairs = ((one.data, other.data, *one.left.arguments, *other.left.arguments) for other in second)
            of_rows.append(
                [cube.workers.sum(cube.workers.each(_row_products, *shared, *pair)) for pair in pairs]
            )
            of_priors.append([pushed.inner(other.fitted) for other in second])
        return np.block(of_rows), np.block(of_priors)

    @cached_property
    def loads(self) -> list[Eliminated]:
        """Given the border's step Δx from the centre, the mean is their `fitted` lanes times (1, Δx)."""
        units = np.eye(self.order, -(-self.order // LANES) * LANES)
        batches = np.hsplit(units, units.shape[1] // LANES)
        return [self.eliminated(Predictors(-each[1:], None), each[0], self.hasty) for each in batches]

    @property
    def order(self) -> int:
        """The length of (1, Δx)."""
        return 1 + len(self.sites.centre)

    def combined(self, weights: Array) -> Vectors:
        """The loads times weights of shape (order, at most LANES)."""
        weights = np.pad(weights, ((0, -len(weights) % LANES), (0, LANES - weights.shape[1])))
        found, *others = (
            each.fitted.mixed(own)
            for each, own in zip(self.loads, np.vsplit(weights, len(self.loads)), strict=True)
        )
        for other in others:
            found = found.plus(other)
        return found

    def mean(self, border: Array) -> Vectors:
        """Given the border's coefficients, in every lane."""
        return self.combined(np.tile(np.append(1.0, border - self.sites.centre)[:, None], LANES))

    @cached_property
    def _forms(self) -> tuple[Array, ...]:
        def work() -> tuple[Array, ...]:
            own = slice(self.order)
            of_rows, of_priors = (each[own, own] for each in self.products(self.loads, self.loads))
            of_rows[0, 0] -= 2 * self._totals[0]
            return -(of_rows + of_rows.T) / 2, -(of_priors + of_priors.T) / 2

        return self.remember("forms", work)

    @property
    def data_form(self) -> Array:
        """Half of this form in (1, Δx) is the rows' quadratics at the mean."""
        return self._forms[0]

    @property
    def form(self) -> Array:
        """Half of this form is the log-likelihood, but for half of `log_det`."""
        return self._forms[0] + self._forms[1]

    def prior_form(self, name: str) -> Array:
        """The derivative of `form` in a parameter of the priors."""

        def work() -> tuple[Array]:
            fitted = [each.fitted for each in self.loads]
            pushed = (self.priors.times(each, name) for each in fitted)
            found = np.block([[one.inner(other) for other in fitted] for one in pushed])[
                : self.order, : self.order
            ]
            return (-(found + found.T) / 2,)

        return self.remember("prior form", work, name)[0]

    # Simulations.

    def simulate(self, stream: tuple[int, ...]) -> Simulated:
        """With a* from the priors and noise ε, the mean's error is P⁻¹(A′W^½ε − Qa*)."""
        truth = self.priors.draws((*stream, 0))
        solve = (
            partial(self.solve, tolerance=np.inf, fall=AVERAGING_FALL) if self.hasty else self.solve_roughly
        )
        solution = solve(
            collected(self.cube, self.dtype, _noise, self.sites.slabs, stream).plus(
                self.priors.times(truth), -1.0
            )
        )
        errors = solution.vectors
        return Simulated(stream, truth.plus(errors), errors, solution.log_ratios(self.cube.size))

    @cached_property
    def simulated(self) -> Simulated:
        return self.simulate(self.stream)

    def traces(self, simulated: Simulated, name: str) -> Array:
        """Each one's μ′·∂Q·μ, whose mean is ∂log|Q| − tr(P⁻¹·∂Q)."""
        return simulated.means.dot(self.priors.times(simulated.means, name))

    def freedom(self, simulated: Simulated) -> Array:
        """Each one's rows less its residual sum of squares, whose mean is tr(P⁻¹H)."""
        cube, errors = self.cube, simulated.errors
        arguments = cube.slabs, self.sites.slabs, errors.slabs, errors.lasting, simulated.stream
        return cube.rows - cube.workers.sum(cube.workers.each(_residual_squares, *arguments))

    @property
    def log_dets(self) -> Array:
        """Each of its own simulations' estimates of log|Q| − log|P|."""
        return self.remember("determinant", lambda: (self.rough_log_det - self.simulated.log_ratios,))[0]

    @cached_property
    def rough_log_det(self) -> float:
        """log|Q| − log|M|. Less a simulation's log ratio, it is log|Q| − log|P|."""
        workers = self.cube.workers
        pivots = workers.each(Pivots.log_det, self.pivots)
        if self.cube.parts.lasting:
            pivots.append(workers.one(LastingPivot.log_det, self.lasting_pivot))
        prior = workers.one(operator.attrgetter("log_det"), self.priors.precisions)
        return float(workers.sum([prior]) - workers.sum(pivots))

    def following(self, family: Family, border: Array, averaging: bool) -> Sites:
        """The quadratics that suit its law given the border, or else only its mean."""

        def make() -> list[Held]:
            cube, mean = self.cube, self.mean(border)
            errors = (
                (self.simulated.errors.slabs, self.simulated.errors.lasting) if averaging else (None, None)
            )
            shared = family, self.sites.centre, border, mean.slabs, mean.lasting
            return cube.workers.each(next_quadratics, cube.slabs, self.sites.slabs, *shared, *errors)

        return Sites(self.sites.centre, (*self.key, family, border.tolist(), averaging), make)


def _summed_gram(slab: Slab, quadratics: Quadratics) -> object:
    return slab.summed_gram(quadratics.weights)


def _slab_product(
    precisions: Precisions,
    first: int,
    quadratics: Quadratics,
    slab: Array,
    lasting: Array,
    before: Array | None,
    after: Array | None,
) -> Array:
    total = precisions.times_slab(first, slab, before, after)
    quadratics.add_product(slab, lasting.astype(slab.dtype), total)
    return total


def _weighed(slab: Slab, quadratics: Quadratics, data: Array, *columns: Array) -> Iterator[Array]:
    for eta, pull, weight in zip(
        predictors(slab, *columns), quadratics.pulls, quadratics.weights, strict=True
    ):
        yield weight[:, None] * eta + pull[:, None] * data


def _row_products(
    slab: Slab, quadratics: Quadratics, data: Array, other_data: Array, *columns: Array
) -> Array:
    total = np.zeros((LANES, LANES))
    sides = predictors(slab, *columns[:3]), predictors(slab, *columns[3:])
    for one, other, pull, weight in zip(*sides, quadratics.pulls, quadratics.weights, strict=True):
        if quadratics.exact:
            one, other = one + np.outer(pull / weight, data), other + np.outer(pull / weight, other_data)
        else:
            total += np.outer(data, pull @ other) + np.outer(pull @ one, other_data)
        total += (one.T * weight) @ other
    return total


def _row_normals(slab: Slab, stream: tuple[int, ...]) -> Iterator[Array]:
    for number, time in enumerate(slab.times, slab.first):
        yield normals(len(time.response), np.float32, (*stream, 1, number))


def _noise(slab: Slab, quadratics: Quadratics, stream: tuple[int, ...]) -> Iterator[Array]:
    for noise, weight in zip(_row_normals(slab, stream), quadratics.weights, strict=True):
        yield np.sqrt(weight)[:, None] * noise


def _residual_squares(
    slab: Slab, quadratics: Quadratics, errors: Array, lasting: Array, stream: tuple[int, ...]
) -> Array:
    total = np.zeros(LANES)
    by_time = zip(slab.times, _row_normals(slab, stream), quadratics.weights, errors, strict=True)
    for time, noise, weight, own in by_time:
        residuals = noise - np.sqrt(weight)[:, None] * time.effects(own, lasting)
        total += np.einsum("ik,ik->k", residuals, residuals)
    return total
