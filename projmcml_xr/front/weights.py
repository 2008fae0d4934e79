"""Weights that a field cannot bear.

A weight stands for that many identical observations at one place. A field can give each place a value of its
own. So it answers identical responses, or a weighted zero beside an event, by collapsing to noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..errors import DataError
from ..labelled.rows.training import Training
from ..labelled.space.locate import Nowhere, Points
from ..numerics.families.base import DISCRETE
from ..numerics.keys import Lowest, exact_keys, site_keys
from ..numerics.parameters import qualified
from ..numerics.priors.base import VARIANCE
from ..numerics.priors.shapes import RANGE
from ..numerics.rows import Array, Rows
from .description.parameters import other_terms
from .description.specification import Options

# The checks look at a sample of this many places, with all the rows at each.
PLACES = 50_000
# With this many rows to each place, or to each component of a given rank, a field cannot pass through them.
REPLICATES = 2
# Measurements may claim to be this many times their number, which is the rounding of stored weights. The
# likelihood of presences is bounded, and weights that were scaled to average 1 claim up to the second.
MOST_CLAIMED, MOST_CLAIMED_PRESENCES = 1.0001, 1.02
# Sites with events are seldom the lighter ones. If they are lighter by this factor, their events chose them.
LOPSIDED = 10.0
# Exposures can differ as much for honest reasons, as between towns and the country, but not by this factor.
LOPSIDED_EXPOSURE = 1000.0


class _Places(NamedTuple):
    """Sums over the rows at each place."""

    rows: Array
    trials: Array
    responses: Array
    weights: Array
    weighted_responses: Array
    weighted_exposures: Array

    @staticmethod
    def of(training: Training, timed: bool) -> "_Places":
        """A place is a site or, if `timed`, a visit to one."""
        extent = np.array([training.lower, training.upper])
        fields, start = training.recipe.fields, len(training.recipe.parsed.sources)
        times = [fields.time_column(each.name, start) for each in fields.timelines if timed]
        return _Places(*training.blocks.reduce(_place_sums, extent, times).sums.T)


def check_weights(training: Training, options: Options) -> None:
    """Refuse weights or exposures under which the likelihood's maximum is an artefact."""
    if options.family.support in DISCRETE:
        _check_background(training, options)
    if training.recipe.weights is None:
        return
    if options.family.support == "successes" and not _all_fixed(VARIANCE, training, options):
        _check_presences(training, options)
    elif options.family.support not in DISCRETE and "dispersion" not in options.fixed:
        _check_measurements(training, options)


def _all_fixed(parameter: str, training: Training, options: Options) -> bool:
    """Whether there are fields, and each has this parameter fixed."""
    fields = training.recipe.fields
    return bool(fields) and all(qualified(parameter, each.name) in options.fixed for each in fields)


def _check_measurements(training: Training, options: Options) -> None:
    """If the rows can be interpolated and their weights exceed their number, the likelihood has no bound."""
    claimed = training.total_weight / training.n_obs
    if claimed > MOST_CLAIMED and _can_be_interpolated(training, options):
        name = str(training.recipe.weights)
        formula = f"~ offset(-log({name if name.isidentifier() else f'`{name}`'}))"
        advice = f" If they are precisions, as of means, replace weights= by dispersion={formula!r}."
        can = options.family.dispersed and not training.recipe.dispersion
        raise _repetition_refused(training, claimed, "the dispersion falls to zero", advice * can)


def _check_presences(training: Training, options: Options) -> None:
    """A field of boundless variance has the likelihood of the unweighted rows, whatever their weights."""
    places = _Places.of(training, timed=False)
    if np.any(places.trials != places.rows):
        return
    plain = _entropy(places.responses.sum(), places.rows.sum())
    claimed = _entropy(places.weighted_responses.sum(), places.weights.sum()) / plain if plain else 0.0
    if claimed > MOST_CLAIMED_PRESENCES and _can_be_interpolated(training, options):
        raise _repetition_refused(training, claimed, "their variance grows without limit")


def _entropy(presences: float, rows: float) -> float:
    """Minus the log-likelihood of a constant probability."""
    return float(rows * (special.entr(presences / rows) + special.entr(1 - presences / rows)))


def _can_be_interpolated(training: Training, options: Options) -> bool:
    recipe = training.recipe
    terms = other_terms(recipe, np.array([training.lower, training.upper]))
    if any(call.saturates(training.n_obs) for call in recipe.calls):
        return True
    if isinstance(recipe.locator, Nowhere):
        return False
    if isinstance(options.rank, int) and not any(term.integrated for term in terms):
        components = options.rank * (len(recipe.time.steps) if recipe.time else 1)
        if REPLICATES * components <= training.n_obs:
            return False
    return bool(_Places.of(training, timed=recipe.time is not None).rows.mean() < REPLICATES)


def _repetition_refused(training: Training, claimed: float, collapse: str, advice: str = "") -> DataError:
    step = 10.0 ** (math.floor(math.log10(claimed)) - 4)
    divisor = math.ceil(round(claimed / step, 6)) * step
    return DataError(
        f"The weights {training.recipe.weights!r} say that the average row was observed {claimed:.4g} times, "
        f"with the same result each time. The random terms then pass through every row, and {collapse}. If "
        f"the weights only say how much the rows count beside each other, leave them out or divide them by "
        f"{divisor:.5g}. If they count observations, give each a row with its own result.{advice}"
    )


def _check_background(training: Training, options: Options) -> None:
    """A point pattern written as weighted rows lets a field rise without limit at each point."""
    recipe = training.recipe
    uneven = options.family.support == "counts" and training.offset_range > np.log(LOPSIDED_EXPOSURE)
    free = isinstance(recipe.locator, Points) and not _all_fixed(RANGE, training, options)
    if not free or not (recipe.weights or uneven):
        return
    places = _Places.of(training, timed=False)
    events = places.responses > 0
    if events.all() or not events.any():
        return
    kinds = [("weights", places.weights, LOPSIDED)]
    if uneven:
        kinds.append(("exposures", places.weighted_exposures, LOPSIDED_EXPOSURE))
    for kind, sizes, limit in kinds:
        if (ratio := np.median(sizes[~events]) / np.median(sizes[events])) > limit:
            raise DataError(
                f"The sites without events have {ratio:,.0f} times the {kind} of those with events, as when "
                "points are set against a weighted background. A field would rise in a spike at each point. "
                "Count the points in the cells of a grid with pm.count_points, and fit those counts with "
                "exposure='area' and no weights. If these are presences beside a sample of the "
                "absences, fit family='binomial' with no weights, which shifts only the intercept."
            )


def _place_sums(rows: Rows, extent: Array, times: list[int]) -> Lowest:
    keys = exact_keys(rows.inputs[:, times], site_keys(rows.sites, extent))
    with np.errstate(over="ignore"):
        weighted = rows.weights * [np.ones(len(rows)), rows.response, np.exp(rows.offset)]
    values = np.column_stack([np.ones(len(rows)), rows.tries, rows.response, *weighted])
    return Lowest.of(keys, rows.sites[:, :0], values, PLACES)
