"""Fitting again from a finished fit, as replicates, folds and profiles do."""

from dataclasses import dataclass, replace

import numpy as np

from ..estimation.approximation import Approximation
from ..estimation.expansion import Expansion
from ..estimation.maximum import Maximum
from ..estimation.methods import Method, estimate
from ..estimation.problem import Problem
from ..estimation.search import climb
from ..prediction.surface import Surface
from ..running import Runner


@dataclass(frozen=True)
class Fitted:
    """A finished fit with its data at hand."""

    problem: Problem
    surface: Surface
    method: Method

    def approximation(self, problem: Problem | None = None) -> Approximation:
        """The estimate with the fit's terms, for its own rows or another problem's."""
        problem, surface = problem or self.problem, self.surface
        centre = np.concatenate([surface.psi.beta, surface.rooted(surface.delta)])
        return Approximation(Expansion(problem.model(surface.terms, surface.scale), centre), surface.psi)

    def refit(self, problem: Problem, seed: int) -> Maximum:
        """The maximum for another problem with the same terms, such as one with fewer rows."""
        return estimate(climb(self.approximation(problem).revived()), self.method, problem.control, seed)

    def serial(self) -> "Fitted":
        """A copy to send to tasks, which neither schedule work nor show progress."""
        return replace(self, problem=replace(self.problem, runner=Runner()))
