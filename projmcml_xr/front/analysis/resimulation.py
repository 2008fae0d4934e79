"""Responses simulated from a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataError
from ...labelled.arguments import checked_count, checked_flag, checked_seed
from ...labelled.rows.recipe import Recipe
from ...labelled.rows.training import Training
from ...labelled.tables.table import Cells
from ...numerics.keys import draw_salt, uniforms
from ...numerics.prediction.predictive import quantile
from ...numerics.prediction.realisations import Realisations
from ...numerics.rows import Array, Rows
from ...numerics.running import RESIMULATION_STREAM, generator
from ..result import Result
from .prediction import mapped

# Draws times cells in one task.
BATCH_VALUES = 2**21


def simulate(fit: Result, draws: Any, conditional: Any, seed: Any) -> xr.DataArray:
    """See `Fit.simulate`. A draw depends on the seed and its index alone."""
    specification, recipe = fit._specification, fit._specification.recipe
    draws, seed = checked_count("draws", draws, 1), checked_seed(seed, specification.seed)
    conditional = checked_flag("conditional", conditional)
    training = fit._training("simulate")
    table, batches = training.table, []
    if "draw" in (*table.dims, *table.coords):
        raise DataError("The name 'draw' is needed for the result. Change it with ds.rename(draw=...).")
    size = max(BATCH_VALUES // int(np.prod(table.block_shape)), 1)
    for start in range(0, draws, size):
        streams = [
            generator(seed, RESIMULATION_STREAM, index) for index in range(start, min(start + size, draws))
        ]
        salts = [draw_salt(rng) for rng in streams]
        links = realise(fit, training, streams, conditional)
        batches.append(table.assemble(_simulate_block, recipe, links, salts, count=len(streams)))
    stack = xr.concat(batches, "output", coords="minimal", compat="override", join="override")
    result = stack.rename(output="draw").assign_coords(draw=np.arange(draws))
    result.attrs = {
        "long_name": f"simulated {recipe.response_long_name}",
        "units": recipe.response_attrs.get("units", "1"),
    }
    result = mapped(result.to_dataset(name="simulated"), table, {})["simulated"]
    return result.assign_attrs(specification.provenance(seed), conditional=int(conditional))


def realise(
    fit: Result, training: Training, streams: Sequence[np.random.Generator], conditional: bool
) -> Realisations:
    """One linear predictor from each stream, with new random terms or with ones drawn given the data."""
    surface = fit._surface
    if conditional:
        deltas = _given_data(fit, streams)
    else:
        deltas = np.column_stack([surface.new_delta(rng) for rng in streams])
    # A fit with a nugget held all its rows in memory too.
    data = Rows.join(training.blocks.collect()) if conditional and surface.integrated_variance else None
    return Realisations.of(surface, deltas, streams, data)


def _given_data(fit: Result, streams: Sequence[np.random.Generator]) -> Array:
    """δ, (m, K), from the chains, or from the normal approximation if the fit has none."""
    surface, chains = fit._surface, fit.draws.delta
    if not chains.size:
        rank, (height, width) = len(surface.delta), surface.spread.shape
        noise = np.column_stack([rng.standard_normal(rank) for rng in streams])
        return surface.delta[:, None] + surface.spread[height - rank :, width - rank :] @ noise
    stored = chains.values.reshape(-1, chains.shape[-1])
    reported, deltas = stored[[rng.integers(len(stored)) for rng in streams]].T, []
    for term, root in zip(surface.terms, surface.roots, strict=True):
        shown = term.reported(root)
        own, reported = np.split(reported, [len(shown)])
        deltas.append(own / shown[:, None] if shown.ndim == 1 else np.linalg.lstsq(shown, own)[0])
    return np.vstack(deltas)


def _simulate_block(cells: Cells, recipe: Recipe, links: Realisations, salts: list[int]) -> Array:
    rows, kept = recipe.rows(cells, response=False, lenient=True)
    family, result = links.surface.family, np.full((len(salts), len(cells)), np.nan)
    for output, eta, salt in zip(result, links(rows).T, salts, strict=True):
        output[kept] = quantile(family, rows.trials, eta, uniforms(rows.position, salt))
    return result
