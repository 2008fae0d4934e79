"""The result of fitting totals over areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from ...labelled.arguments import checked_seed
from ..analysis.residuals import Drawn
from ..fit import Fit
from ..plots import Plots, checks
from ..plots.canvas import pyplot
from . import residuals, validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SummedFit(Fit):
    """A `Fit` whose maps are of cells, and whose residuals, simulations and scores are of areas."""

    def simulate(self, draws: int = 1, *, conditional: bool = False, seed: int | None = None) -> xr.DataArray:
        return residuals.simulate(self, draws, conditional, seed)

    def residuals(self, kind: str = "quantile", *, seed: int | None = None) -> xr.DataArray:
        return residuals.residuals(self, kind, seed)

    def loo(self) -> xr.Dataset:
        return validation.loo(self)

    def cross_validate(
        self,
        folds: int | str | None = None,
        *,
        forecast: int | None = None,
        block_size: float | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        return validation.cross_validate(self, folds, forecast, block_size, seed, progress)

    @property
    def plot(self) -> Plots:
        return _SummedPlots(self)


class _SummedPlots(Plots):
    def residuals(self, *, coords: Sequence[str] | None = None, seed: int | None = None) -> "Figure":
        pyplot()
        own, seed = (
            residuals.Fitted.of(self._fit, "plot.residuals"),
            checked_seed(seed, self._fit._specification.seed),
        )
        scores, links = own.scores(Drawn.one(self._fit, own.training, seed))
        return checks.of_areas(scores[:, 0], links[:, 0])
