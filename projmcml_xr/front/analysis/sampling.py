"""Joint draws of a map, block by block."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...labelled.arguments import as_dataset, checked_count, checked_seed
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.regions import Regions, taken
from ...labelled.tables.faults import checked_sum
from ...labelled.tables.table import Cells, Table
from ...numerics.extensions.base import Outline
from ...numerics.keys import Lowest, exact_keys, site_keys
from ...numerics.prediction.joint import MapDraws
from ...numerics.rows import Array
from ...numerics.running import AGGREGATION_STREAM, add_up, generator
from ..description import smooths, warning_records
from ..result import Result
from .parts import shared_rows
from .prediction import link_units, mapped, prediction_table, require_free_names, response_units

OUTPUTS = ("field", "link", "response", "presence")
SAMPLED_SITES, SAMPLED_TIMES = 3000, 2000
_LONG_NAMES = {
    "field": "draw of the spatial field",
    "link": "draw of the linear predictor",
    "response": "draw of the mean",
    "presence": "draw of the probability of a response above zero",
}


def sample(fit: Result, new: object, draws: object, seed: object) -> xr.Dataset:
    """See `Fit.sample`."""
    specification, new = fit._specification, as_dataset(new, "New data")
    count, seed = checked_count("draws", draws, 1), checked_seed(seed, specification.seed)
    names = OUTPUTS[: 2 + len(fit._parts)]
    table = prediction_table(fit._parts[0]._specification, new, outputs=len(names) * count)
    require_free_names(table, (*names, "draw"))
    joint = map_draws(fit, table, Regions({}), count, seed, fields=True)
    recipes = [each._specification.recipe for each in fit._parts]
    stack = table.assemble(_block, recipes, joint, count=len(names) * count).rename(output="draw")
    ds = xr.Dataset(
        {name: stack.isel(draw=slice(at * count, (at + 1) * count)) for at, name in enumerate(names)}
    )
    units = {"response": response_units(specification), "presence": "1"}
    for name in names:
        ds[name].attrs = {"long_name": _LONG_NAMES[name], "units": units.get(name, link_units(specification))}
    return mapped(ds.assign_coords(draw=np.arange(count)), table, specification.provenance(seed))


def _block(cells: Cells, recipes: list[Recipe], joint: MapDraws) -> Array:
    rows, kept = shared_rows(cells, recipes)
    warning_records.warn(smooths.beyond(joint.surfaces[-1].terms, rows[-1]))
    result, where = np.full((2 + len(recipes), len(joint.order), len(cells)), np.nan), np.flatnonzero(kept)
    order = by_site(rows[0].sites) if recipes[0].time else np.arange(len(where))
    for start in range(0, len(order), size := max(joint.rows_at_once // len(result), 1)):
        run = order[start : start + size]
        *presence, own = joint.sampled([each[run] for each in rows])
        # With no exposure there is nothing, though a count that is known to be above zero has a mean of one.
        mean = own.mean * np.isfinite(rows[-1].offset[run, None])
        found = (
            [own.field, own.link, mean * presence[0].mean, presence[0].mean] if presence else [*own[:2], mean]
        )
        for output, values in zip(result, found, strict=True):
            output[:, where[run]] = values.T
    return result.reshape(len(result) * len(joint.order), len(cells))


def by_site(sites: Array) -> Array:
    """An order that keeps a site's times together, so that it is kriged once for all of them."""
    return np.lexsort(sites.T)


def map_draws(
    fit: Result, table: Table, regions: Regions, count: int, seed: int, fields: bool = False
) -> MapDraws:
    """Draws for the table's cells that lie in a region. A pass finds where and when those are."""
    specification = fit._parts[0]._specification
    recipe, extent = specification.recipe, np.array(specification.extent)
    outline = checked_sum(table.blocks, _Places.of, recipe, regions, extent).outline(recipe)
    surfaces, rng = [each._surface for each in fit._parts], generator(seed, AGGREGATION_STREAM)
    return MapDraws.of(surfaces, extent, outline, count, rng, fields)


@dataclass(frozen=True)
class _Places:
    """A sample of each set of sites, and of each set of times."""

    sites: tuple[Lowest, ...]
    times: tuple[Lowest, ...]

    @staticmethod
    def of(cells: Cells, recipe: Recipe, regions: Regions, extent: Array) -> "_Places":
        chosen = recipe.select(taken(cells, regions.members(cells).cell), response=False)
        sites = [Lowest.of(site_keys(chosen.sites, extent), chosen.sites, chosen.sites[:, :0], SAMPLED_SITES)]
        sites += [_sampled(each, SAMPLED_SITES) for each in chosen.other_sites]
        times = [_sampled(np.unique(each)[:, None], SAMPLED_TIMES) for each in chosen.times]
        return _Places(tuple(sites), tuple(times))

    def __add__(self, other: "_Places") -> "_Places":
        return _Places(add_up(self.sites, other.sites), add_up(self.times, other.times))

    def outline(self, recipe: Recipe) -> Outline:
        fields, start = recipe.fields, len(recipe.parsed.sources)
        others = zip(fields.other_locators, self.sites[1:], strict=True)
        times = zip(fields.timelines, self.times, strict=True)
        return Outline(
            self.sites[0].sites,
            {fields.site_columns(locator, start): sample.sites for locator, sample in others},
            {fields.time_column(time.name, start): np.sort(sample.sites[:, 0]) for time, sample in times},
        )


def _sampled(places: Array, limit: int) -> Lowest:
    return Lowest.of(exact_keys(places), places, places[:, :0], limit)
