"""Deciding where the rows live during a fit."""

from dataclasses import replace

import numpy as np

from ..numerics.projection.sites import Box, site_order
from ..numerics.rows import Rows
from ..numerics.running import Runner
from .blocks import Blocks

GATHERED_ROWS = 2**16
# From this many rows, a pass gains more from several threads than it pays for a task graph.
SPLIT_ROWS = 16_000


def arranged(
    blocks: Blocks[Rows], rows: int, columns: int, box: Box, by_site: bool, runner: Runner
) -> Blocks[Rows]:
    """The blocks to run passes on.

    Few rows are brought together in an order of their own, so that no trace of the input's order or chunks
    remains; `by_site` insists on that, to keep each site's rows in one block. More rows stay in their blocks,
    in memory if they take little of it, and are otherwise read again for each pass.
    """
    if not (blocks.local or by_site or rows <= GATHERED_ROWS):
        return blocks.keep() if runner.affords(16 * 8.0 * rows * (columns + 8)) else blocks
    whole = Rows.join(blocks.collect())
    whole = replace(whole[site_order(whole, box)], position=np.arange(len(whole)))
    if rows < SPLIT_ROWS:
        return Blocks.of([whole])
    # Bands across the longest side touch few cells of a spline grid each.
    along = whole.sites[:, np.argmax(box.upper - box.lower)]
    cuts = np.quantile(along, [0.5] if rows < 8 * SPLIT_ROWS else [0.25, 0.5, 0.75]) + 1e-7 * box.diameter
    band = np.searchsorted(cuts, along)
    return Blocks.of([whole[band == index] for index in np.unique(band)])
