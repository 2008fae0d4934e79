"""The expansion of a model on the iterative solver.

The cube's coefficients stay with the workers, and are integrated out of the rows' quadratics. So here c is
only the border: β and the dense terms' coefficients, which the dense solver takes as usual.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..cubes import family_sums
from ..cubes.cube import Cube
from ..cubes.sites import Predictors, Sites
from ..cubes.system import FAMILY_STEP, Eliminated, Simulated, System
from ..cubes.terms import LANES
from ..families import Family
from ..likelihood.passes import Quadratic
from ..parameters import Values
from ..rows import Array
from ..running import CUBE_STREAM, Recent
from ..solvers.dense import DenseConditional
from .expansion import Expansion


@dataclass(frozen=True, eq=False)
class CubeExpansion(Expansion):
    """Without `sites`, each row's quadratic is Taylor's at an η that suits it.

    Its traces and its determinant rest on the simulations of one `stream`, which is the same at every θ. Like
    a random projection, that of a search is part of the method, and has no seed. If it is `pinned` to a θ,
    the cube is taken to be as it is there. That spares a last short step a solve of its own.
    """

    sites: Sites | None = None
    stream: tuple[int, ...] = (0, CUBE_STREAM)
    hasty: bool = False
    pinned: Array | None = None
    _systems: Recent[System] = field(default_factory=lambda: Recent(1), repr=False)

    @property
    def cube(self) -> Cube:
        assert self.model.cube is not None
        return self.model.cube

    def with_sites(self, sites: Sites | None) -> "CubeExpansion":
        return CubeExpansion(self.model, self.centre, sites=sites)

    def emptied(self) -> "CubeExpansion":
        return self.with_sites(self.sites)

    def release(self) -> None:
        """Let go of its factors and vectors, whoever else holds it. They are made again if needed."""
        self._systems.clear()

    def family(self, theta: Array, place: int | None = None) -> Family:
        """At θ, or a step from there in one of its own parameters."""
        return self.model.observation(theta + FAMILY_STEP * (np.arange(len(theta)) == place)).family

    def _solved_at(self, theta: Array) -> Array:
        return theta if self.pinned is None else self.pinned

    def system(self, theta: Array) -> System:
        theta = self._solved_at(theta)
        sites = self.sites or Sites.first(self.cube, self.family(theta), self.centre)
        own = {
            name: value for name, value in self.model.named(theta).items() if name in self.cube.parts.names
        }
        system = System(self.cube, sites, own, self.stream, self.hasty)
        return self._systems.get(key := repr(system.key)) or self._systems.put(key, system)

    def quadratic(self, theta: Array) -> Quadratic:
        """It lacks the determinant, which `loglik` adds."""
        system = self.system(theta)
        return self.reduced(system.form, system.weight, self.family(theta).dispersion)

    def reduced(self, form: Array, weight: float = 0.0, dispersion: float = 1.0) -> Quadratic:
        """The quadratic whose value is half of this form in (1, c − centre)."""
        flat = np.zeros(len(self.centre))
        return Quadratic(
            self.centre, form[0, 0] / 2, form[1:, 0], -form[1:, 1:], 0.0, flat, weight, dispersion
        )

    def loglik(self, psi: Values) -> float:
        return super().loglik(psi) + float(self.log_dets(psi.theta).mean()) / 2

    def log_dets(self, theta: Array) -> Array:
        """Each simulation's estimate of log|Q| − log|P|."""
        return self.system(theta).log_dets

    def with_best_beta(self, psi: Values) -> Values:
        """As `best_beta`, without the simulations that its log-likelihood takes."""
        directions = self.model.directions
        along = np.linalg.solve(
            self.beta_information(psi.theta), self.at(psi.theta).score(psi.beta) @ directions
        )
        return Values(psi.beta + directions @ along, psi.theta)

    def border(self, psi: Values) -> Array:
        return self.at(psi.theta).mean(psi.beta)

    # Scores.

    def traces(self, theta: Array, simulated: Simulated) -> Array:
        """(LANES, d): each simulation's estimate of the part of twice the score that is a trace."""
        return np.reshape([self._trace(theta, simulated, place) for place in self.model.free], (-1, LANES)).T

    def _trace(self, theta: Array, simulated: Simulated, place: int) -> Array:
        model, system = self.model, self.system(theta)
        if model.names[place] in self.cube.parts.names:
            return system.traces(simulated, model.names[place])
        return (
            system.freedom(simulated)
            if place in model.of_rows and model.family.rescalable
            else np.zeros(LANES)
        )

    def own_traces(self, theta: Array) -> Array:
        system = self.system(theta)
        found = (
            system.remember("trace", partial(self._own_trace, theta, place), place)
            for place in self.model.free.tolist()
        )
        return np.reshape([each[0] for each in found], (-1, LANES)).T

    def _own_trace(self, theta: Array, place: int) -> tuple[Array]:
        return (self._trace(theta, self.system(theta).simulated, place),)

    def quadratic_slope(self, theta: Array, place: int) -> Quadratic:
        """For any free parameter but those of the dense terms."""
        model, system = self.model, self.system(theta)
        if place not in model.of_rows:
            form = system.prior_form(model.names[place]).copy()
        elif model.family.rescalable:
            form, dispersion = -system.data_form, self.family(self._solved_at(theta)).dispersion
            form[0, 0] -= system.weight * dispersion * (1 + np.log(dispersion))
        else:
            form = np.zeros_like(system.form)
            form[0, 0] = 2 * self._family_sums(theta, place)[0]
        form[0, 0] += self.own_traces(theta)[:, model.free.tolist().index(place)].mean()
        return self.reduced(form)

    def derivatives(self, theta: Array) -> Array:
        conditional, model = self.at(theta), self.model
        for place in model.free:
            if place not in conditional.derivatives:
                found = conditional.prior_derivative(model.names[place])
                if place in model.of_rows or model.names[place] in self.cube.parts.names:
                    found = found + conditional.data_derivative(self.quadratic_slope(theta, place))
                conditional.derivatives[place] = found
        return super().derivatives(theta)

    def _family_sums(self, theta: Array, place: int) -> Array:
        theta = self._solved_at(theta)
        system = self.system(theta)
        border = self.border(self.with_best_beta(Values(self.centre[: len(self.model.directions)], theta)))
        families = self.family(theta), self.family(theta, place)
        return system.remember("family", lambda: (family_sums.scores(system, border, *families),), *families)[
            0
        ]

    # Curvature.

    def curvature(self, psi: Values) -> Array:
        """The average information. A family's own parameters have the sum of their rows' squared scores."""
        model, conditional = self.model, self.at(psi.theta)
        key = psi.beta, psi.theta, model.free
        (among,) = self.system(psi.theta).remember("information", lambda: (self._information(psi),), *key)
        cross = -self.derivatives(psi.theta)[:, 1:] @ conditional.homogeneous(psi.beta) @ model.directions
        return np.block([[self.beta_information(psi.theta), cross.T], [cross, among]])

    def _information(self, psi: Values) -> Array:
        model, system, conditional = self.model, self.system(psi.theta), self.at(psi.theta)
        runs = [model.free[start : start + LANES] for start in range(0, len(model.free), LANES)]
        if not runs:
            return np.empty((0, 0))
        moves, d = [self._moves(psi, run) for run in runs], len(model.free)
        whole = np.add(*system.products(moves, moves))[:d, :d]
        of_rows = np.flatnonzero(np.isin(model.free, model.of_rows))
        if self.cube.parts.dense:
            pulls = np.add(*system.products(moves, system.loads))[:d, 1 + len(psi.beta) : system.order]
            whole -= (seen := conditional.gather(pulls)) @ seen.T
        for index in () if model.family.rescalable else of_rows:
            whole[index, index] = 2 * self._family_sums(psi.theta, model.free[index])[1]
        return (whole + whole.T) / 4

    def _moves(self, psi: Values, places: Sequence[int] | Array) -> Eliminated:
        """How each parameter moves η: by ∂C·α = −C·∂Q·μ, or by the residual for a Gaussian dispersion."""
        model, system, conditional = self.model, self.system(psi.theta), self.at(psi.theta)
        assert isinstance(conditional, DenseConditional)
        names, border = [model.names[place] for place in places], self.border(psi)
        lanes, mean = np.eye(LANES), system.mean(border)
        residual = lanes[: len(names)].T @ np.isin(places, model.of_rows) * model.family.rescalable
        pulls = mean.mixed(0 * lanes)
        for lane, name in zip(lanes, names, strict=False):
            if name in self.cube.parts.names:
                pulls = pulls.plus(system.priors.times(mean, name), -lane)
        moved = system.priors.covariance_times(pulls).plus(mean, -residual)
        del pulls, mean
        dense = np.pad(conditional.moves(psi.beta, names), ((len(psi.beta), 0), (0, LANES - len(names))))
        return system.eliminated(
            Predictors(dense - np.outer(border - self.centre, residual), moved), residual, roughly=True
        )
