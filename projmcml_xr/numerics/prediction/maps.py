"""What a map says of each row: its field, its link and its mean, with their intervals.

Each function gives those in the order of a prediction's variables, and then an exceedance for each threshold.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..families import Family
from ..families.several import by_family
from ..rows import Array, Rows
from .products import product_cdf, product_quantile
from .quantiles import predictive_quantile
from .surface import Moments, Surface


def of_one_part(
    surfaces: Sequence[Surface],
    rows: Rows,
    moments: Sequence[Moments],
    level: float,
    thresholds: Array,
    observed: bool,
) -> tuple[list[Array], list[Array]]:
    (surface,), quantile = surfaces, special.ndtri((1 + level) / 2)

    def outputs(family: Family, rows: Rows, index: Array | slice) -> Array:
        mean = surface.mean_law(own := moments[0][index], family)
        found = [own.field, np.sqrt(own.field_variance), own.link, mean.whole_sd]
        found += [family.average(own.link, own.averaged_sd), mean.at(-quantile), mean.at(quantile)]
        for tail in special.ndtr([-quantile, quantile]) if observed else ():
            levels = np.full(len(rows), tail)
            found.append(predictive_quantile(family, rows.trials, own.link, own.unabsorbed_sd, levels))
        found += [special.ndtr(-mean.normal_score(np.full(len(rows), each))) for each in thresholds]
        return np.array(found).T

    found = list(by_family(surface.family, rows, outputs).T)
    return found[: len(found) - len(thresholds)], found[len(found) - len(thresholds) :]


def of_hurdle(
    surfaces: Sequence[Surface],
    rows: Rows,
    moments: Sequence[Moments],
    level: float,
    thresholds: Array,
    observed: bool,
) -> tuple[list[Array], list[Array]]:
    """The `rows`, the field and the link are the positive part's."""
    first, second = (each.mean_law(own, each.family) for each, own in zip(surfaces, moments, strict=True))
    tails, size = ((1 - level) / 2, (1 + level) / 2), moments[1]
    chance = first.family.average(first.link, moments[0].averaged_sd)
    means = [chance * second.family.average(second.link, size.averaged_sd)]
    means += [*(product_quantile(first, second, tail) for tail in tails), chance]
    for tail in tails if observed else ():
        # The zeros take up the lowest share of the distribution, and the positive part the rest.
        within, limit = 1 - (1 - tail) / chance, np.zeros(len(chance))
        at = within > 0
        where = rows.trials[at], second.link[at], size.unabsorbed_sd[at]
        limit[at] = predictive_quantile(second.family, *where, within[at])
        means.append(limit)
    above = [1 - product_cdf(first, second, np.full(len(chance), each)) for each in thresholds]
    # Where there is no exposure there is nothing, whatever a count given its presence would be.
    means, above = ([np.where(np.isneginf(second.link), 0, each) for each in own] for own in (means, above))
    return [size.field, np.sqrt(size.field_variance), second.link, second.whole_sd, *means], above
