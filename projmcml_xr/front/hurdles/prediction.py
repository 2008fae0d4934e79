"""Maps from a hurdle model, block by block."""

from typing import Any

import numpy as np
import xarray as xr

from ...labelled.arguments import as_dataset, checked_flag, checked_level
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.table import Cells
from ...numerics.prediction.products import product_cdf, product_quantile
from ...numerics.prediction.quantiles import predictive_quantile
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array
from ..analysis import prediction as plain
from ..analysis import slopes
from ..description import smooths, warning_records
from ..result import Result

OUTPUTS = (*plain.OUTPUTS, "presence")


def predict(
    presence: Result, positive: Result, new: Any, level: Any, exceeds: Any, lenient: bool, observed: Any
) -> xr.Dataset:
    """See `Fit.predict`. The field and the link are the positive part's."""
    specification, new, level = positive._specification, as_dataset(new, "New data"), checked_level(level)
    thresholds = plain.checked_thresholds(exceeds, positive._surface)
    names = OUTPUTS + plain.OBSERVED * checked_flag("observed", observed)
    names += slopes.output_names(specification.recipe)
    table = plain.prediction_table(presence._specification, new)
    plain.require_free_names(table, names + ("exceedance", "threshold") * (exceeds is not None))
    extent = np.array(presence._specification.extent) if specification.space.is_lazy(new) else None
    recipes = [each._specification.recipe for each in (presence, positive)]
    surfaces = [each._surface.prepared() for each in (presence, positive)]
    varying = slopes.surfaces(positive._surface)
    arguments = recipes, surfaces, varying, level, thresholds.ravel(), extent, lenient, observed
    stack = table.assemble(_predict_block, *arguments, count=len(names) + thresholds.size)
    return plain.labelled(stack, names, thresholds, table, specification, level)


def _predict_block(
    cells: Cells,
    recipes: list[Recipe],
    surfaces: list[Surface],
    varying: list[Surface],
    level: float,
    thresholds: Array,
    extent: Array | None,
    lenient: bool,
    observed: bool,
) -> Array:
    rows, kept = plain.shared_rows(cells, recipes, lenient)
    plain.warn_if_far(rows[0], extent)
    warning_records.warn([] if lenient else smooths.beyond(surfaces[1].terms, rows[1]))
    moments = [surface.predicted(own) for surface, own in zip(surfaces, rows, strict=True)]
    first, second = (surface.mean_law(own) for surface, own in zip(surfaces, moments, strict=True))
    tails, size = ((1 - level) / 2, (1 + level) / 2), moments[1]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        chance = first.family.average(first.link, moments[0].averaged_sd)
        found = [size.field, np.sqrt(size.field_variance), second.link, second.whole_sd]
        found += [chance * second.family.average(second.link, size.averaged_sd)]
        found += [*(product_quantile(first, second, tail) for tail in tails), chance]
        for tail in tails if observed else ():
            # The zeros take up the lowest share of the distribution, and the positive part the rest.
            within, limit = 1 - (1 - tail) / chance, np.zeros(len(chance))
            at = within > 0
            where = rows[1].trials[at], second.link[at], size.unabsorbed_sd[at]
            limit[at] = predictive_quantile(second.family, *where, within[at])
            found.append(limit)
        found += [1 - product_cdf(first, second, np.full(len(chance), each)) for each in thresholds]
    stack = np.array(found)
    # Where there is no exposure there is nothing, whatever a count given its presence would be.
    stack[len(("field", "field_sd", "link", "link_sd")) :, np.isneginf(second.link)] = 0
    if varying:
        own = slopes.coefficients(recipes[1], varying, rows[1])
        stack = np.insert(stack, len(stack) - len(thresholds), own, axis=0)
    result = np.full((len(stack), len(cells)), np.nan)
    result[:, kept] = stack
    return result
