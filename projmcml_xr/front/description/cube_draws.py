"""The draws of a fit on the iterative solver, whose changing fields are read only when they are asked for."""

import numpy as np
import xarray as xr

from ...labelled.files.storage import lazily
from ...numerics.cubes.surfaces import kept_deltas, solved_in
from ...numerics.prediction.surface import Surface
from ...numerics.rows import Array


def deltas(surface: Surface) -> Array:
    """δ in each draw, (draws, 1, m). They are the same whenever they are asked for."""
    count = next(iter(solved_in(surface).values())).draws
    return kept_deltas(surface, np.arange(count), np.random.default_rng(0)).T[:, None]


def variables(surface: Surface) -> dict[str, xr.Variable]:
    """One for each such field, if there are any. They are not stored, as the surface holds their values."""
    found: dict[str, xr.Variable] = {}
    if not (solved := solved_in(surface)):
        return found
    for term, weights in zip(surface.terms, surface.by_term(deltas(surface)[:, 0].T), strict=True):
        if term.name in solved:
            name, own = term.name.replace(" ", "_"), solved[term.name]
            values = lazily(own.coefficients)[:, : own.changing.field.components]
            chunks = *values.chunks[:2], (weights.shape[1],)
            values = values.map_blocks(np.matmul, weights.astype(np.float32), chunks=chunks, meta=values)
            dims = "chain", "draw", f"{name}_time", f"{name}_node"
            found[name] = xr.Variable(
                dims, values.transpose(2, 0, 1)[None], {"long_name": f"draws of the {term.name}"}
            )
    return found
