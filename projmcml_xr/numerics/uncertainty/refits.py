"""Fitting again from a finished fit, as replicates, folds and profiles do."""

from dataclasses import dataclass, replace

import numpy as np

from ..frames.survey import Survey
from ..likelihood.expansion import Expansion
from ..methods.estimation import Method, estimate
from ..methods.maximum import Maximum
from ..prediction.surface import Surface
from ..rows import Array
from ..running import Runner
from ..search.problem import Problem
from ..search.settle import State, settle


@dataclass(frozen=True)
class Fitted:
    """A finished fit with its data at hand. A lattice has no `survey`."""

    problem: Problem
    survey: Survey | None
    surface: Surface
    bounds: Array
    method: Method

    def state(self, problem: Problem | None = None) -> State:
        """The estimate on the fit's frame, for its own rows and constraints or another problem's."""
        problem, surface = problem or self.problem, self.surface
        centre = np.concatenate([surface.point.coefficients, surface.root @ surface.delta])
        point = problem.imposing(surface.point, problem.fixed)
        return State(Expansion(problem.model(surface.frame, self.bounds), centre), point)

    def measured(self) -> State:
        """The state with its information, which gives later searches their scale."""
        state = self.state()
        return replace(state, information=state.expansion.maximise(state.point, iterations=1)[2])

    def refit(self, problem: Problem, seed: int) -> Maximum:
        """The maximum for another problem on the same frame, such as one with fewer rows."""
        return estimate(settle(self.state(problem)), self.method, problem.control, seed)

    def serial(self) -> "Fitted":
        """A copy to send to tasks, which neither schedule work nor show progress."""
        return replace(self, problem=replace(self.problem, runner=Runner()))
