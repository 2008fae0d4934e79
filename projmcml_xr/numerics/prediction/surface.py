"""The fitted field as a function of place, with its uncertainty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..families import Family
from ..frames.bases import Basis, KernelBasis, SplineBasis, lift, rows_at_once
from ..frames.frame import AreaFrame, Frame
from ..frames.products import Correlation
from ..likelihood.designs import Design
from ..likelihood.model import DISPERSION, NUGGET, RANGE, VARIANCE, Point
from ..rows import Array, Rows
from ..running import Runner

# Counting this much variance twice raises a predicted count by 1%.
NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Moments:
    """Means and variances by row.

    `omitted` is the part of both variances that the rank leaves out. `absorbed` is the part of that which
    the training rows had too, and which the estimates therefore already average over.
    """

    field: Array
    field_variance: Array
    link: Array
    link_variance: Array
    omitted: Array
    absorbed: Array

    @property
    def unabsorbed_sd(self) -> Array:
        """The spread of the link over which a predictive mean must still average."""
        return np.sqrt(self.link_variance - self.absorbed)


@dataclass(frozen=True)
class Surface:
    """(β, δ) as a joint normal, with what extends the field to new sites.

    Attributes
    ----------
    root : (r, m)
        T at the estimate.
    restriction : (p, r)
        G, which is zero unless the field is projected off the covariates.
    delta : (m,)
        The mean of δ.
    spread : (p + m, p′ + m)
        A root of the covariance of (β, δ).
    explained : float
        The share of the field's variance that the rank keeps, over the training rows.
    """

    frame: Frame
    family: Family
    whitening: Array
    point: Point
    root: Array
    restriction: Array
    delta: Array
    spread: Array
    explained: float

    @property
    def variance(self) -> float:
        return float(np.exp(self.point.logs[VARIANCE]))

    @property
    def nugget(self) -> float:
        return float(np.exp(self.point.logs[NUGGET]))

    @property
    def response_family(self) -> Family:
        return self.family.at(float(np.exp(self.point.logs[DISPERSION])))

    @cached_property
    def bases(self) -> tuple[Basis, Basis]:
        """The functions M(s), by the fastest route, and by the route that holds anywhere."""
        frame = self.frame
        if isinstance(frame, AreaFrame):
            return frame.basis, frame.basis
        log_range = self.point.logs[RANGE]
        anywhere = KernelBasis(frame.dual(self.root), frame.nodes, frame.kernel, log_range)
        if not isinstance(frame.basis, SplineBasis):
            return anywhere, anywhere
        at_nodes = Correlation(frame.kernel, frame.nodes, Runner()).reach(
            frame.nodes, log_range, anywhere.values
        )
        return SplineBasis(frame.basis.grid.prefilter(at_nodes), frame.basis.grid), anywhere

    def coefficients(self, columns: Array, fixed: bool) -> Array:
        """Columns over (β, δ) as coefficients of the covariates and M(s), with or without Xβ itself."""
        beta, delta = np.split(columns, [len(self.whitening)])
        functions = self.root @ delta if isinstance(self.frame, AreaFrame) else delta
        return np.concatenate([fixed * beta - self.restriction @ self.root @ delta, functions])

    @cached_property
    def _loads(self) -> list[list[Array]]:
        """For each basis: the means and the roots of the field and the link, and the root of M(s)·M(s)′."""
        mean = np.concatenate([self.point.coefficients, self.delta])
        loads = [
            self.coefficients(columns, fixed) for columns in (mean, self.spread) for fixed in (False, True)
        ]
        loads.append(np.eye(len(mean))[:, len(self.whitening) :])
        return [[lift(basis, each) for each in loads] for basis in self.bases]

    def prepared(self) -> "Surface":
        """Itself, with the work that every block needs done once."""
        _ = self._loads
        return self

    def runs(self, rows: Rows) -> list[tuple[int, Array]]:
        """Runs of rows, each with the number of the basis that serves it."""
        fast = self.bases[0]
        covered = fast.grid.covers(rows.sites) if isinstance(fast, SplineBasis) else np.ones(len(rows), bool)
        runs = []
        for which, index in enumerate([np.flatnonzero(covered), np.flatnonzero(~covered)]):
            size = rows_at_once(self.bases[which])
            runs += [(which, index[start : start + size]) for start in range(0, len(index), size)]
        return runs

    def design(self, which: int, rows: Rows) -> Design:
        """The rows' design in the basis that `runs` chose for them."""
        return self.bases[which].design(rows.design @ self.whitening, rows.sites)

    def omitted(self, which: int, design: Design) -> Array:
        """σ²(1 − ‖M(s)‖²), by row. A lattice has no field beyond its basis."""
        if isinstance(self.frame, AreaFrame):
            return design.restore(np.zeros_like(design.times(self._loads[which][0])))
        return self.variance * np.maximum(1 - design.restore(design.variances(self._loads[which][4])), 0)

    def moments(self, rows: Rows) -> Moments:
        """The field and the link at these rows. A site's nugget effect counts as unknown."""
        found = np.empty((5, len(rows)))
        for which, index in self.runs(rows):
            design, loads = self.design(which, rows[index]), self._loads[which]
            found[:2, index] = [design.restore(design.times(mean)) for mean in loads[:2]]
            found[2:4, index] = [design.restore(design.variances(root)) for root in loads[2:4]]
            found[4, index] = self.omitted(which, design)
        field, link, field_variance, link_variance, omitted = found
        link_variance += omitted + self.nugget
        absorbed = np.clip(self.variance * (1 - self.explained) - NEGLIGIBLE, 0, omitted)
        return Moments(field, field_variance + omitted, link + rows.offset, link_variance, omitted, absorbed)
