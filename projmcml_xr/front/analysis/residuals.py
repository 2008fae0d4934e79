"""Residuals, and what they say about the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...labelled.arguments import checked_seed
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells
from ...numerics.keys import draw_salt, uniforms
from ...numerics.prediction.checks import Tally
from ...numerics.prediction.predictive import normal_scores, response_variance
from ...numerics.prediction.realisations import Realisations
from ...numerics.rows import Array, Rows
from ...numerics.running import RESIDUAL_STREAM, generator
from ..result import Result
from .prediction import mapped
from .resimulation import realise

# A check fails below this p-value, so that the three together raise a false alarm 3% of the time at most.
ALARM = 0.01

KINDS = {
    "quantile": "randomized quantile residual",
    "pearson": "Pearson residual",
    "response": "response less its fitted mean",
}


@dataclass(frozen=True)
class _Residuals:
    """Each kind of residual as a function of rows. `link` is one draw given the data."""

    link: Realisations
    salt: int

    def __call__(self, rows: Rows, kind: str) -> Array:
        surface = self.link.surface
        family = surface.family
        if kind == "quantile":
            return normal_scores(family, rows, self.link(rows)[:, 0], uniforms(rows.position, self.salt))
        moments = surface.moments(rows)
        mean = family.average(moments.link, moments.unabsorbed_sd)
        difference = rows.response - rows.trials * mean
        if kind == "response":
            return difference
        with np.errstate(divide="ignore"):
            eta = moments.link if surface.integrated_variance else family.link(mean)
            sd = np.sqrt(response_variance(family, rows.trials, eta, surface.integrated_variance))
            return np.divide(difference, sd, out=np.zeros(len(rows)), where=difference != 0)


def residuals(fit: Result, kind: Any, seed: Any) -> xr.DataArray:
    """See `Fit.residuals`. The checks are always of the quantile residuals, whose law alone is known.

    About the fitted field, residuals are too small and negatively correlated. A draw of the field given the
    data has the same joint law with the data as the true field has, so residuals about it are neither.
    """
    specification, recipe = fit._specification, fit._specification.recipe
    if not isinstance(kind, str) or kind not in KINDS:
        raise DataError(f"kind must be one of {tuple(KINDS)}, not {kind!r}.")
    seed, training = checked_seed(seed, specification.seed), fit._training("residuals")
    rng = generator(seed, RESIDUAL_STREAM)
    found = _Residuals(realise(fit, training, [rng], conditional=True), draw_salt(rng))
    extent, limit = np.array(specification.extent), specification.space.tested_sites
    checks = _checks(fit, training.blocks.reduce(_tally, found, extent, training.n_obs, limit))
    result = training.table.assemble(_residual_block, recipe, found, kind, count=1).isel(output=0)
    units = recipe.response_attrs.get("units", "1") if kind == "response" else "1"
    result.attrs = {"long_name": KINDS[kind], "units": units, "kind": kind}
    result = mapped(result.to_dataset(name="residual"), training.table, {})["residual"]
    return result.assign_attrs(checks | specification.provenance(seed))


def _residual_block(cells: Cells, recipe: Recipe, found: _Residuals, kind: str) -> Array:
    rows, kept = recipe.rows(cells, response=True)
    result = np.full((1, len(cells)), np.nan)
    result[0, kept] = found(rows, kind)
    return result


def _tally(rows: Rows, found: _Residuals, extent: Array, count: int, limit: int) -> Tally:
    return Tally.of(found(rows, "quantile"), rows.sites, extent, count, limit)


def _checks(fit: Result, tally: Tally) -> dict[str, Any]:
    weights, neighbours = fit._specification.space.neighbours(tally.sample.sites, fit._surface)
    moran, moran_p = (np.nan, np.nan) if weights is None else tally.correlation(weights)
    uniformity, (ratio, ratio_p) = tally.uniformity(), tally.dispersion()
    remedy = fit._surface.family.overdispersion_remedy
    variance = f"{ratio:.3g} (p = {ratio_p:.2g})"
    verdicts = [
        f"The residuals do not have the distribution that the family implies (p = {uniformity:.2g}). "
        "Look for excess zeros, outliers, underdispersion or a wrong link, and compare other families."
        if uniformity < ALARM
        else f"The residuals have the distribution that the family implies (p = {uniformity:.2g}).",
        "A model without a field has no sites, so spatial correlation was not tested."
        if weights is None
        else "There are too few neighbouring sites to test for spatial correlation."
        if np.isnan(moran)
        else f"Neighbouring residuals are correlated (Moran's I = {moran:.2g}, p = {moran_p:.2g}), so the "
        "field misses a pattern. Raise the rank, lower nu, or free the field's parameters."
        if moran_p < ALARM
        else f"No spatial correlation remains (Moran's I = {moran:.2g}, p = {moran_p:.2g}).",
        f"The responses are overdispersed: the residuals' variance is {variance}. {remedy}"
        if ratio_p < ALARM
        else f"There is no sign of overdispersion: the residuals' variance is {variance}.",
    ]
    return {
        "uniformity_p_value": uniformity,
        "spatial_correlation": moran,
        "spatial_correlation_p_value": moran_p,
        "neighbours": neighbours,
        "dispersion_ratio": ratio,
        "overdispersion_p_value": ratio_p,
        "checks": "\n".join(verdicts),
    }
