"""``ds.projmcml``."""

from collections.abc import Mapping

import xarray as xr

from ..execution.stores import Target
from ..labelled.space.spatial import Spatial
from ..numerics.control import Control
from . import workflow
from .families import Families
from .fit import Fit


@xr.register_dataset_accessor("projmcml")
class Accessor:
    """Spatial generalized linear mixed models on a Dataset."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def fit(
        self,
        formula: str,
        *,
        family: str | Families = "poisson",
        link: str | None = None,
        spatial: Spatial = None,
        rank: int | float | str = "auto",
        trials: str | None = None,
        exposure: str | None = None,
        weights: str | None = None,
        dispersion: str | None = None,
        presence: str | None = None,
        summed_over: str | None = None,
        method: str = "mcml",
        reml: bool = False,
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        control: Control | None = None,
        store: Target | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        return workflow.fit(
            self._ds,
            formula,
            family=family,
            link=link,
            spatial=spatial,
            rank=rank,
            trials=trials,
            exposure=exposure,
            weights=weights,
            dispersion=dispersion,
            presence=presence,
            summed_over=summed_over,
            method=method,
            reml=reml,
            fixed=fixed,
            start=start,
            control=control,
            store=store,
            seed=seed,
            progress=progress,
        )

    fit.__doc__ = (workflow.fit.__doc__ or "").replace("data : xarray.Dataset or pandas.DataFrame", "")
