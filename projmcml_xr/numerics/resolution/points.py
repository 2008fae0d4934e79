"""What every ladder of a Matérn field knows: its sites, its kernels, and where their search starts."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..estimation.problem import Problem
from ..kernels import MaternKernel
from ..parameters import Theta, qualified
from ..priors.base import VARIANCE
from ..priors.shapes import Shape
from ..projection.sites import SiteSummary
from ..rows import Array, Stored
from .guide import Guide
from .ladder import Ladder
from .survey import Survey


@dataclass(frozen=True)
class PointLadder(Ladder):
    """Its field is the sum of one Matérn field for each of the `shapes`.

    Any `rougher` fields over the same sites and times hide its fine scales, as noise does.
    """

    survey: Survey
    shapes: tuple[Shape, ...]
    rougher: tuple["PointLadder", ...] = field(default=(), kw_only=True)

    @property
    def sites(self) -> SiteSummary:
        return self.survey.sites

    @property
    def shape(self) -> Shape:
        """The first."""
        return self.shapes[0]

    @property
    def description(self) -> Stored:
        """The arguments that its field has on every rung."""
        extent = {"spacing": self.sites.spacing, "diameter": self.sites.box.diameter}
        return {"name": self.layers.name, "shapes": self.shapes, **extent}

    def over(self, problem: Problem) -> Self:
        return replace(self, problem=problem, survey=replace(self.survey, problem=problem))

    def during(self, column: int, times: Array) -> Self:
        found = super().during(column, times)
        return replace(found, survey=replace(self.survey, times=min(self.survey.times, len(times))))

    def theta_after(self, guide: Guide | None) -> Theta:
        """The working values of its kernels and its process: an earlier fit's, or else the starts."""
        process, given = self.layers.process, self.problem.given.named
        starts = {}
        for shape in self.shapes:
            # Park and Haran's first guess of a range tends to be long.
            starts[shape.range_name] = float(np.log(given.get(shape.range_name, 0.7 * self.sites.quartile)))
            for each in (*shape.parameters, *(process.parameters if process else ())):
                starts[each.name] = (
                    each.transform.working(given[each.name]) if each.name in given else each.start
                )
        return starts if guide is None else {**starts, **guide.theta}

    def reference_kernel(self, theta: Theta) -> MaternKernel:
        """The first shape's, near these values."""
        return self.shape.reference(theta, self.problem.fixed.named)

    def variances(self, guide: Guide, shape: Shape) -> tuple[float, float]:
        """As `Layers.variances`, for one field of the sum."""
        return self.layers.renamed(shape.name).variances(guide.theta, qualified(VARIANCE, shape.name))
