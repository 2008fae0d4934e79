"""The likelihood when each row's log density is replaced by a quadratic, so that the terms integrate out.

Nothing here touches the rows, except to sum their quadratics again when a parameter of the rows changes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from ..algebra import positive_definite
from ..keys import antithetic
from ..likelihood.designs import RowCovariance
from ..likelihood.passes import Passes, Quadratic
from ..parameters import Values
from ..rows import Array
from ..running import Recent
from ..solvers.base import Conditional, Flowing, Solver
from ..terms.base import Term
from .model import Model
from .optimise import Evaluation, Optimum, maximise

# A family gives no derivatives in its own parameters, so the rows' sums are differenced over this step.
ROW_STEP = 1e-5
# Those parameters have no average information either. Their curvature is a difference of scores over this
# step.
CURVATURE_STEP = 1e-2
# A large model takes it from so many draws instead. Each has thousands of components, so few will do.
PROBES = 4
# An estimate and a step each way in three directions fit in these caches.
KEPT = 8


@dataclass(frozen=True)
class Correction:
    """What another log-likelihood adds to the expansion's, to second order in ψ around some values."""

    psi: Values
    gradient: Array
    hessian: Array


@dataclass(frozen=True, eq=False)
class Expansion:
    """The expansion about one `centre`, as a function of all the parameters.

    The rows' quadratics are Taylor's at the centre or, given `cavities`, matched to the rows' moments.
    """

    model: Model
    centre: Array
    cavities: Array | None = None
    _quadratics: Recent[Quadratic] = field(default_factory=lambda: Recent(KEPT), repr=False)
    _thinned: Recent[Quadratic] = field(default_factory=lambda: Recent(KEPT), repr=False)
    _conditionals: Recent[Conditional] = field(default_factory=lambda: Recent(KEPT), repr=False)
    _marginals: Recent[Array] = field(default_factory=lambda: Recent(1), init=False, repr=False)

    @cached_property
    def _solver(self) -> Solver:
        return self.model.solver()

    @property
    def for_draws(self) -> "Expansion":
        """The expansion of the rows on which draws are weighed, which may be a few that stand for all."""
        if self._stand_in is self.model.passes:
            return self
        return Expansion(
            replace(self.model, passes=self._stand_in), self.centre, self.cavities, self._thinned
        )

    @cached_property
    def _stand_in(self) -> Passes:
        return self.model.passes.standing_in(self.centre)

    def under(self, model: Model) -> "Expansion":
        """The same expansion with other parameters free, or with REML."""
        other = replace(self, model=model)
        vars(other)["_solver"] = self._solver
        return other

    def with_priors(self, terms: tuple[Term, ...]) -> "Expansion":
        """The same quadratics, under other priors on the same bases."""
        return Expansion(self.model.with_priors(terms), self.centre, self.cavities, self._quadratics)

    def emptied(self) -> "Expansion":
        """The same expansion without the matrices that it has cached."""
        return Expansion(self.model, self.centre, self.cavities)

    def anchored(self, psi: Values) -> "Expansion":
        """The expansion with every term anchored at these values, so that draws move smoothly from there."""
        terms = tuple(term.anchored(self.model.named(psi.theta)) for term in self.model.terms)
        if all(new.prior is old.prior for new, old in zip(terms, self.model.terms, strict=True)):
            return self
        return replace(self, model=replace(self.model, terms=terms), _conditionals=Recent(KEPT))

    def quadratic(self, theta: Array) -> Quadratic:
        """The rows' part, which takes a pass for each new value of their own parameters."""
        observation = self.model.observation(theta)
        if (known := self._quadratics.get(observation)) is not None:
            return known
        if observation.rescalable and (first := self._quadratics.get("any")) is not None:
            return self._quadratics.put(observation, first.rescaled(observation.family.dispersion))
        self.model.passes.runner.report("expanding")
        found = self.model.passes.curvature(observation, self.centre, self.cavities)
        if observation.rescalable:
            self._quadratics.put("any", found)
        return self._quadratics.put(observation, found)

    def quadratic_slope(self, theta: Array, place: int) -> Quadratic:
        """Its derivative in one parameter of the rows."""
        if self.model.observation(theta).rescalable:
            return self.quadratic(theta).slope_in_dispersion()
        step = ROW_STEP * (np.arange(len(theta)) == place)
        return self.quadratic(theta).slope_towards(self.quadratic(theta + step), ROW_STEP)

    def at(self, theta: Array) -> Conditional:
        """The law of the random coefficients at θ."""
        if (known := self._conditionals.get(key := theta.tobytes())) is not None:
            return known
        return self._conditionals.put(
            key, self._solver.condition(self.quadratic(theta), self.model.named(theta))
        )

    def beta_information(self, theta: Array) -> Array:
        """(p′, p′), with the terms integrated out."""
        return self.model.directions.T @ self.at(theta).information @ self.model.directions

    def _integrable_information(self, theta: Array) -> Array:
        return self.model.integrable.T @ self.at(theta).information @ self.model.integrable

    def loglik(self, psi: Values) -> float:
        """With REML it includes what integrating out β adds."""
        value = self.at(psi.theta).loglik(psi.beta)
        if self.model.reml:
            value -= np.linalg.slogdet(self._integrable_information(psi.theta) / (2 * np.pi))[1] / 2
        return value

    def derivatives(self, theta: Array) -> Array:
        """Those of `Conditional.form` in each free parameter, (d, 1 + p, 1 + p)."""
        conditional, model = self.at(theta), self.model
        for place in model.free:
            if place not in conditional.derivatives:
                conditional.derivatives[place] = (
                    conditional.data_derivative(self.quadratic_slope(theta, place))
                    if place in model.of_rows
                    else conditional.prior_derivative(model.names[place])
                )
        found = [conditional.derivatives[place] for place in model.free]
        return np.reshape(found, (len(found), *conditional.form.shape))

    def restriction_score(self, theta: Array) -> Array:
        """The gradient in the free θ of what REML adds, −½ log det of the information on β."""
        directions = self.model.integrable
        covariance = directions @ np.linalg.solve(self._integrable_information(theta), directions.T)
        return np.einsum("jab,ab->j", self.derivatives(theta)[:, 1:, 1:], covariance) / 2

    def score(self, psi: Values) -> Array:
        """The gradient in ψ, from the one factorisation at θ."""
        conditional = self.at(psi.theta)
        x = conditional.homogeneous(psi.beta)
        along = self.derivatives(psi.theta) @ x @ x / 2
        if self.model.reml:
            along += self.restriction_score(psi.theta)
        return np.concatenate([conditional.score(psi.beta) @ self.model.directions, along])

    def curvature(self, psi: Values) -> Array:
        """A Newton matrix in ψ. A large model's needs no further factorisation."""
        model, conditional = self.model, self.at(psi.theta)
        of_priors, among = ~np.isin(model.free, model.of_rows), np.zeros((len(model.free),) * 2)
        names = [model.names[place] for place in model.free[of_priors]]
        if model.sparse and model.observation(psi.theta).rescalable:
            # The dispersion comes last, and differencing it would double the factorisations.
            whole = conditional.information_with_dispersion(psi.beta, names, self.residual_squares(psi))
            among, of_priors = whole[: len(among), : len(among)], np.ones(len(among), bool)
        else:
            among[np.ix_(of_priors, of_priors)] = conditional.average_information(psi.beta, names)
        cross = -self.derivatives(psi.theta)[:, 1:] @ conditional.homogeneous(psi.beta) @ model.directions
        if not of_priors.all():
            found = (self._by_moments if model.large else self._by_differences)(psi, ~of_priors)
            among[~of_priors], among[:, ~of_priors] = found, found.T
        if model.large:  # beside a parameter that the data hardly sees, a cross term is the draws' noise
            most = np.sqrt(np.abs(np.outer(among.diagonal(), among.diagonal())))
            among = np.clip(among, -most, most)
        return np.block([[self.beta_information(psi.theta), cross.T], [cross, (among + among.T) / 2]])

    def _by_differences(self, psi: Values, chosen: Array) -> Array:
        """The rows of the curvature in θ for the `chosen` parameters, which are the rows' own."""
        ends = (psi.with_theta(place, psi.theta[place] + CURVATURE_STEP) for place in self.model.free[chosen])
        falls = np.array([self.score(psi) - self.score(each) for each in ends])
        return falls[:, self.model.moving :] / CURVATURE_STEP

    def _by_moments(self, psi: Values, chosen: Array) -> Array:
        """The same by Louis's identity: the score is the mean of the quadratic's derivative, ∂q.

        That changes by the mean of ∂²q, and by how ∂q changes along the draws as they flow with θ.
        """
        model, conditional, places = self.model, self.at(psi.theta), self.model.free[chosen]
        x, here = conditional.homogeneous(psi.beta), self.quadratic(psi.theta)
        steps = CURVATURE_STEP * np.eye(len(psi.theta))[places]

        def rise(step: Array) -> float:
            change = here.slope_towards(self.quadratic(psi.theta + step), CURVATURE_STEP)
            return float(conditional.data_derivative(change) @ x @ x / 2)

        slopes = [self.quadratic_slope(psi.theta, place) for place in places]
        rises = np.array([rise(step) for step in steps])
        second = np.diag(2 * (rises - self.derivatives(psi.theta)[chosen] @ x @ x / 2))
        for j, k in combinations(range(len(places)), 2):
            second[j, k] = second[k, j] = rise(steps[j] + steps[k]) - rises[j] - rises[k]
        # The draws are a part of the method, like a quadrature's nodes, and so have no seed.
        u = antithetic(conditional.for_draws(False).size, PROBES, np.random.default_rng(0)).T
        moved = np.pad(conditional.spread(u), ((0, 0), (len(psi.beta), 0))) + self.step_to_mean(psi)
        gradients = np.vstack([each.score - moved @ each.information for each in slopes])
        flows = self.flow(psi, self.flowing(psi, np.tile(u, (len(places), 1)), gradients))[:, model.moving :]
        found = flows.reshape(len(places), PROBES, -1).mean(axis=1)
        found[:, chosen] += second / CURVATURE_STEP
        return -found

    def residual_squares(self, psi: Values) -> float:
        """Pearson's statistic. Unless the family is rescalable, it is what a fitted dispersion makes it."""
        conditional = self.at(psi.theta)
        if not self.model.observation(psi.theta).rescalable:
            return self.model.passes.rows - conditional.freedom
        quadratic = conditional.quadratic
        rows = quadratic.weight * quadratic.dispersion
        return float(-2 * quadratic(conditional.mean(psi.beta)) - rows * np.log(quadratic.dispersion))

    def information(self, psi: Values, steps: Array) -> Array:
        """The observed information in ψ, by central differences of the score over `steps` (d, d)."""
        here, p = psi.theta[self.model.free], self.model.moving
        falls = [
            self.score(psi.with_theta(self.model.free, here - step))
            - self.score(psi.with_theta(self.model.free, here + step))
            for step in steps
        ]
        rows = np.linalg.solve(2 * steps, np.reshape(falls, (len(steps), p + len(steps))))
        cross, among = rows[:, :p], (rows[:, p:] + rows[:, p:].T) / 2
        return np.block([[self.beta_information(psi.theta), cross.T], [cross, among]])

    def best_beta(self, psi: Values, correction: Correction | None = None) -> tuple[Values, float]:
        """The values with β at its maximum, and the log-likelihood there."""
        directions, p = self.model.directions, self.model.moving
        score = self.at(psi.theta).score(psi.beta) @ directions
        information, value = self.beta_information(psi.theta), self.loglik(psi)
        if correction is not None:
            step = self.model.displacement(correction.psi, psi)
            value += step @ (correction.gradient + correction.hessian @ step / 2)
            score = score + (correction.gradient + correction.hessian @ step)[:p]
            # A noisy correction must not take away nearly all of the curvature.
            if positive_definite(0.9 * information - correction.hessian[:p, :p]):
                information = information - correction.hessian[:p, :p]
        along = np.linalg.solve(information, score)
        return Values(psi.beta + directions @ along, psi.theta), value + score @ along / 2

    def profile_derivatives(
        self, psi: Values, correction: Correction | None = None, curvature: Array | None = None
    ) -> tuple[Array, Array]:
        """The gradient and the curvature in the free θ, where β is at its maximum and stays so."""
        gradient = self.score(psi)
        if correction is not None:
            gradient += correction.gradient + correction.hessian @ self.model.displacement(
                correction.psi, psi
            )
        p = self.model.moving
        return gradient[p:], profiled(self.curvature(psi) if curvature is None else curvature, p)

    def maximise(
        self,
        psi: Values,
        correction: Correction | None = None,
        curvature: Array | None = None,
        reach: float = np.inf,
        **options: Any,
    ) -> tuple[Values, Optimum]:
        """The maximum within `reach` of θ, with any `correction` added, and any known `curvature`."""
        free = self.model.free

        def evaluate(x: Array, _: None) -> Evaluation:
            best, value = self.best_beta(psi.with_theta(free, x), correction)
            return Evaluation(value, partial(self.profile_derivatives, best, correction, curvature))

        bounds = np.clip(psi.theta[free, None] + [-reach, reach], *self.model.bounds[free].T[:, :, None])
        optimum = maximise(evaluate, psi.theta[free], bounds, self.model.near_zero_flat, **options)
        # A last step too short to check is not worth a large factorisation either.
        x = optimum.path[-1][0] if self.model.large else optimum.x
        return self.best_beta(psi.with_theta(free, x), correction)[0], optimum

    def step_to_mean(self, psi: Values) -> Array:
        """From the centre to the coefficients' conditional mean, which is Newton's step to their mode."""
        return self.at(psi.theta).mean(psi.beta) - self.centre

    def marginals(self, psi: Values) -> Array:
        """`Passes.marginals` under the expansion's own law."""
        passes, rows = self.model.passes, (self.model.observation(psi.theta), self.centre, self.cavities)

        def work() -> tuple[Array]:
            return (passes.marginals(*rows, self.at(psi.theta).mean(psi.beta), self.covariance(psi.theta)),)

        if (known := self._marginals.get(key := (psi.beta.tobytes(), psi.theta.tobytes()))) is None:
            asked = *passes.signature, "marginals", self.model.reml, *rows, psi.beta, psi.theta
            known = self._marginals.put(key, passes.runner.remember(asked, work)[0])
        return known.copy()

    def covariance(self, theta: Array) -> Array | RowCovariance:
        """That of c, in the solver's own form. β counts as known, unless REML integrates it out."""
        beta = self.model.directions[:, :0]
        if self.model.reml:
            root = np.linalg.cholesky(self._integrable_information(theta))
            beta = self.model.integrable @ np.linalg.inv(root).T
        return self.at(theta).covariance(beta)

    def flowing(self, psi: Values, u: Array, gradient: Array) -> Flowing:
        """Draws at these values, with their gradients in c, (K, q)."""
        return self.at(psi.theta).flowing(u, gradient, len(psi.beta))

    def flow(self, psi: Values, draws: Flowing) -> Array:
        """(K, ψ): each gradient times how its draw moves with ψ, if that is to keep its law."""
        model, conditional = self.model, self.at(psi.theta)
        result, of_priors = np.empty((len(draws.u), len(model.free))), ~np.isin(model.free, model.of_rows)
        names = [model.names[place] for place in model.free[of_priors]]
        if names:
            result[:, of_priors] = conditional.prior_flow(psi.beta, names, draws)
        for index in np.flatnonzero(~of_priors):
            slope = self.quadratic_slope(psi.theta, model.free[index])
            result[:, index] = conditional.data_flow(psi.beta, slope, draws)
        along = draws.along_beta + conditional.beta_flow(draws.gradient)
        return np.hstack([along @ model.directions, result])


def profiled(information: Array, p: int) -> Array:
    """The information on θ when the p coefficients before it are estimated too."""
    return information[p:, p:] - information[p:, :p] @ np.linalg.solve(
        information[:p, :p], information[:p, p:]
    )
