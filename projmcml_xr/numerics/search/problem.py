"""The data and the user's choices, before a frame is chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ...errors import DataError
from ..control import RANK_LIMIT, Control
from ..families import Family
from ..frames.bases import NoBasis
from ..frames.frame import Frame, PointFrame, Prior
from ..frames.survey import Box
from ..likelihood.blocks import Observation
from ..likelihood.model import DISPERSION, NUGGET, RANGE, VARIANCE, Model, Point
from ..likelihood.passes import Passes
from ..rows import Array, Rows
from ..running import Runner, Source, add_up
from .glm import regress


@dataclass(frozen=True)
class Problem:
    """What is to be fitted.

    Parameters are numbered with the p coefficients first and the four `logs` after them. `fixed` and `start`
    hold coefficients in the user's units, and logarithms of the rest.

    Attributes
    ----------
    source
        Blocks of `Rows`.
    whitening : (p, p)
        Makes the covariates orthogonal with unit mean square. The user's coefficients are whitening·β.
    """

    source: Source
    rows: int
    whitening: Array
    box: Box
    family: Family
    nugget: bool = False
    restricted: bool = False
    reml: bool = False
    joint: bool = False
    fixed: Mapping[int, float] = field(default_factory=dict)
    start: Mapping[int, float] = field(default_factory=dict)
    control: Control = field(default_factory=Control)
    runner: Runner = field(default_factory=Runner)

    @property
    def covariates(self) -> int:
        return len(self.whitening)

    def given(self, index: int) -> float | None:
        """The fixed or starting value of one of the `logs`."""
        return self.fixed.get(self.covariates + index, self.start.get(self.covariates + index))

    @cached_property
    def directions(self) -> Array:
        """Orthonormal directions, (p, p′), along which β leaves the fixed coefficients alone."""
        held = self.whitening[[index for index in self.fixed if index < self.covariates]]
        unit = held / np.linalg.norm(held, axis=1, keepdims=True)
        return (
            np.linalg.qr(unit.T, mode="complete")[0][:, len(held) :] if len(held) else np.eye(self.covariates)
        )

    def imposing(self, point: Point, values: Mapping[int, float]) -> Point:
        """The nearest point at which these parameters have these values."""
        p, coefficients = self.covariates, point.coefficients
        if held := [index for index in values if index < p]:
            scale = np.linalg.norm(self.whitening[held], axis=1)
            gaps = (np.array([values[index] for index in held]) - self.whitening[held] @ coefficients) / scale
            coefficients = coefficients + linalg.lstsq(self.whitening[held] / scale[:, None], gaps)[0]
        logs = [values.get(p + index, value) for index, value in enumerate(point.logs)]
        return Point(coefficients, np.array(logs))

    @cached_property
    def _moments(self) -> tuple[float, Array]:
        constant, projection = self.source.reduce(_moments, self.family, self.whitening, combine=add_up)
        return float(constant), projection / self.rows

    @property
    def constant(self) -> float:
        """The part of the log-likelihood that no parameter touches."""
        return self._moments[0]

    @cached_property
    def baseline(self) -> tuple[Array, float]:
        """The coefficients of the model without a field, and the scale of its errors in η."""
        self.runner.report("starting")
        passes = Passes.over(self.source, self.rows, self.whitening, NoBasis(), self.runner, None)
        start = self.imposing(Point(self._moments[1], np.zeros(4)), self.fixed).coefficients
        found = regress(passes, Observation(self.family), start, self.directions)
        if not np.isfinite(found.value):
            raise DataError("The likelihood is zero at the start. Check the offsets and the `fixed` values.")
        scale = max(-2 * found.value / self.rows, 1e-200) if self.family.support == "real" else 1.0
        return found.centre, scale

    def first_point(self, log_range: float) -> Point:
        """Where the search begins."""
        coefficients, scale = self.baseline
        logs = np.log(scale * np.array([0.6, 1.0, 0.1, 0.4]))
        logs[RANGE] = log_range
        logs[NUGGET] = logs[NUGGET] if self.nugget else -np.inf
        logs[DISPERSION] = logs[DISPERSION] if self.family.dispersed else 0.0
        return self.imposing(Point(coefficients, logs), {**self.start, **self.fixed})

    def bounds(self, shortest: float, longest: float) -> Array:
        """Limits of the `logs`, far beyond any that data can identify, given those of the range."""
        limits = np.log(self.baseline[1] * np.array([[1e-8, 1e4], [1.0, 1.0], [1e-8, 1e2], [1e-7, 1e3]]))
        limits[RANGE] = np.log([shortest, longest])
        return limits

    def model(self, frame: Frame, bounds: Array) -> Model:
        """Prepare the rows for passes on a frame."""
        self.runner.expect(frame.size)
        box = self.box if self.nugget else None
        passes = Passes.over(self.source, self.rows, self.whitening, frame.basis, self.runner, box)
        ranged = isinstance(frame, PointFrame)
        if self.restricted and ranged and self.covariates:
            passes = passes.restricted()
        return self.freeing(
            Model(passes, Prior(frame, self.runner), self.family, self.directions, np.empty(0), bounds)
        )

    def freeing(self, model: Model) -> Model:
        """The model with the free parameters and the options of this problem."""
        ranged = isinstance(model.prior.frame, PointFrame)
        present = {VARIANCE: True, RANGE: ranged, NUGGET: self.nugget, DISPERSION: self.family.dispersed}
        free = [
            index for index, used in present.items() if used and self.covariates + index not in self.fixed
        ]
        return replace(
            model, directions=self.directions, free=np.array(free, int), reml=self.reml, joint=self.joint
        )

    def affordable_rank(self, dense: bool) -> int:
        """The most that a rank rule may choose. A dense pass costs rows·rank², a sparse one only rank³."""
        by_cost = int(np.clip(np.sqrt(6e10 / self.rows), 100, 2000)) if dense else 1600
        return min(self.control.max_rank or by_cost, RANK_LIMIT)


def check_rank(rank: int) -> None:
    """Refuse a rank that would not fit, before any work on it."""
    if rank > RANK_LIMIT:
        raise DataError(
            f"A rank of {rank:,} is above the limit of {RANK_LIMIT:,}: it would need about "
            f"{50 * 8 * rank**2 / 1e9:,.0f} GB of memory. Pass a smaller rank, or rank='auto'."
        )


def _moments(rows: Rows, family: Family, whitening: Array) -> tuple[float, Array]:
    guess = family.guess(rows.response, rows.trials) - rows.offset
    return float(family.constant(rows.response, rows.trials).sum()), guess @ (rows.design @ whitening)
