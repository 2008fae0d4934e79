"""The residuals of a hurdle model, whose distribution is a mass at zero and then the positive part."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...labelled.arguments import checked_seed
from ...labelled.rows.recipe import Recipe
from ...labelled.tables.faults import checked_sum
from ...labelled.tables.table import Cells
from ...numerics.keys import draw_salt, uniforms
from ...numerics.prediction.checks import Tally
from ...numerics.prediction.predictive import normal_score, probability_transform, response_variance
from ...numerics.prediction.realisations import Realisations
from ...numerics.rows import Array, Rows
from ...numerics.running import RESIDUAL_STREAM, generator
from ..analysis import residuals as plain
from ..result import Result


@dataclass(frozen=True)
class _Residuals:
    """Each kind of residual as a function of cells. The links are K draws of each part given the data."""

    recipes: list[Recipe]
    links: list[Realisations]
    salts: list[int]

    def __call__(self, cells: Cells, kind: str) -> tuple[Array, Rows, Array]:
        """The residuals by draw, the presence part's rows, and the mask of the cells that those came from."""
        rows, kept = self.recipes[0].rows(cells, response=True)
        positive, above = self.recipes[1].rows(cells, response=True)
        if kind == "quantile":
            return self._scores(rows, positive, above[kept]), rows, kept
        everywhere, known = self.recipes[1].rows(cells, response=False, lenient=True)
        response = np.zeros(len(rows))
        response[above[kept]] = positive.response
        mean, variance = self._moments(rows, everywhere[kept[known]], kind == "pearson")
        return ((response - mean) / np.sqrt(variance))[:, None], rows, kept

    def _scores(self, rows: Rows, positive: Rows, above: Array) -> Array:
        first, second = self.links
        chances, sizes = first.surface.family.inverse_link(first(rows)), second(positive)
        scores = np.empty_like(chances)
        for draw, salt in enumerate(self.salts):
            chance, uniform = chances[:, draw], uniforms(rows.position, salt)
            within = probability_transform(second.surface.family, positive, sizes[:, draw], uniform[above])
            place = uniform * (1 - chance)
            place[above] = 1 - chance[above] * (1 - within)
            scores[:, draw] = normal_score(place)
        return scores

    def _moments(self, rows: Rows, positive: Rows, with_variance: bool) -> tuple[Array, Array]:
        first, second = (each.surface for each in self.links)
        presence, size = first.moments(rows), second.moments(positive)
        chance = first.family.average(presence.link, presence.averaged_sd)
        mean = second.family.average(size.link, size.averaged_sd)
        if not with_variance:
            return chance * mean, np.ones(len(rows))
        eta = size.link if second.integrated_variance else second.family.link(mean)
        variance = response_variance(second.family, positive.trials, eta, second.integrated_variance)
        return chance * mean, chance * (variance + (1 - chance) * mean**2)


def residuals(presence: Result, positive: Result, kind: Any, seed: Any) -> xr.DataArray:
    """See `Fit.residuals`."""
    kind, seed = plain.checked_kind(kind), checked_seed(seed, positive._specification.seed)
    parts, specification = (presence, positive), presence._specification
    trainings = [each._training("residuals") for each in parts]
    table, count = trainings[0].table, trainings[0].n_obs
    recipes, pairs = [each._specification.recipe for each in parts], list(zip(parts, trainings, strict=True))

    streams = plain.check_streams(plain.draws_for(count))
    links = [plain.realise_for_checks(*pair, streams) for pair in pairs]
    many = _Residuals(recipes, links, [draw_salt(rng) for rng in streams])
    extent, limit = np.array(specification.extent), specification.space.tested_sites
    tally = checked_sum(table.blocks, _tally, many, extent, count, limit)

    rng = generator(seed, RESIDUAL_STREAM)
    links = [plain.realise(*pair, [rng], conditional=True) for pair in pairs]
    one = _Residuals(recipes, links, [draw_salt(rng)])
    stack = table.assemble(_residual_block, one, kind, count=1)
    return plain.labelled(positive, stack, replace(trainings[1], table=table), tally, kind, seed)


def _residual_block(cells: Cells, found: _Residuals, kind: str) -> Array:
    (values, _, kept), result = found(cells, kind), np.full((1, len(cells)), np.nan)
    result[0, kept] = values[:, 0]
    return result


def _tally(cells: Cells, found: _Residuals, extent: Array, count: int, limit: int) -> Tally:
    scores, rows, _ = found(cells, "quantile")
    return Tally.of(scores, rows, extent, count, limit)
