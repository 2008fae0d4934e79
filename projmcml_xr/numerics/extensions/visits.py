"""A field on visits as a function of new sites and times, by kriging each from a few visits."""

from dataclasses import dataclass

import numpy as np

from ..kernels import Correlation
from ..keys import cell_keys
from ..parameters import Theta
from ..processes import Process
from ..rows import Array, Rows
from .base import Outline
from .local_kriging import KrigingBasis, LocalKriging, Residuals

# What is left of the field is drawn at so many landmarks over all the times.
LANDMARKS = 8000


def placed(visits: Array, origin: Array, kernel: Correlation, log_range: float, step: float) -> Array:
    """Visits where distances choose neighbours: sites in ranges, and then times, with steps so long."""
    sites = kernel.placed(visits[:, :-1], origin[None, :-1], log_range)[0]
    return np.column_stack([sites, step * visits[:, -1]])


@dataclass(frozen=True, eq=False)
class VisitKrigingBasis(KrigingBasis):
    """Kriging from the nearest visits. Its sites have a time as their last coordinate."""

    process: Process
    theta: Theta
    column: int
    step_length: float

    def sites_of(self, rows: Rows) -> Array:
        return np.column_stack([rows.sites, rows.inputs[:, self.column]])

    def placed(self, sites: Array) -> Array:
        return placed(sites, self.nodes[0], self.kernel, self.log_range, self.step_length)

    def near(self, places: Array) -> Array:
        """If times are independent, the nearest visit stands in for those at other times than its own."""
        index = super().near(places)
        if self.process.linked:
            return index
        times = self.nodes[index, -1]
        return np.where(times == times[:, :1], index, index[:, :1])

    def covariances(self, points: Array) -> Array:
        found, times = (
            super().covariances(np.ascontiguousarray(points[:, :, :-1])),
            points[:, :, -1] / self.step_length,
        )
        mixed = (times != times[:, :1]).any(axis=1)
        # Where all of a row's points have one time, one number serves all their pairs.
        scales = self.process.covariance(self.theta, times[:, :1], times[:, :1])
        if np.any(scales != 1):
            found *= np.where(mixed[:, None], 1, scales)
        if mixed.any():
            first, second = np.tril_indices(points.shape[1])
            found[mixed] *= self.process.covariance(
                self.theta, times[mixed][:, first], times[mixed][:, second]
            )
        return found

    def squares(self, sites: Array, side: float) -> Array:
        """A square's effect lasts for one of the process's spells."""
        spells = (sites[:, -1] + 0.5) / self.process.spell(self.theta)
        return cell_keys(np.column_stack([sites[:, :-1] / side, spells]))


class VisitKriging(LocalKriging):
    def omitted_draws(self, outline: Outline, draws: int, rng: np.random.Generator) -> Residuals | None:
        """Each time takes the next run of the sites, which come in a random order, as its landmarks."""
        assert isinstance(self.anywhere, VisitKrigingBasis)
        sites, times = outline.sites, outline.times[self.anywhere.column]
        each = min(max(LANDMARKS // max(len(times), 1), 1), len(sites))
        chosen = sites[np.arange(each * len(times)) % max(len(sites), 1)]
        return super().omitted_draws(Outline(np.column_stack([chosen, np.repeat(times, each)])), draws, rng)
