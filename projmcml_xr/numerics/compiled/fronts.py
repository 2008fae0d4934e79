"""Loops over the fronts of a `Tree`, whose docstring names the arrays.

A front has `own` columns and `height` rows. It is a square matrix in a `stack`, by columns, of which only the
lower triangle counts. Indices are unsigned where they are hot, which spares a test for a negative one.
"""

import numpy as np

from ..rows import Array
from .caching import loop
from .calls import (
    LANES,
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    blas,
    block_product,
)

# The columns of a tree's table.
OWN, HEIGHT, PARENT, ROWS, ENTRIES, PANEL, STACKED = range(7)
# A solve reads down so many columns of a panel at once, which the processor can still fetch ahead.
STREAMS = 16


@loop
def exchange(edge: Array, stride: int, parent: Array, height: int, within: Array, upwards: bool) -> None:
    """Add a child's `edge` block into its parent, or else copy it from there."""
    count = np.uint64(len(within))
    for column in range(len(within)):
        source, target = np.uint64(column * stride), np.uint64(within[column] * height)
        if upwards:
            for row in range(np.uint64(column), count):
                parent[target + within[row]] += edge[source + row]
        else:
            for row in range(np.uint64(column), count):
                edge[source + row] = parent[target + within[row]]


@loop
def _open(front: Array, height: int) -> None:
    for column in range(height):
        for at in range(np.uint64(column * height + column), np.uint64((column + 1) * height)):
            front[at] = 0


@loop
def eliminate(
    fronts: Array,
    table: Array,
    within: Array,
    entries: Array,
    places: Array,
    values: Array,
    stack: Array,
    panels: Array,
    opened: Array,
    failed: Array,
) -> float:
    """Factorise these fronts, and return their share of the log determinant, or NaN if there is no factor.

    With the front [[A, ·], [B, E]] and A = LL′, the panel is [L⁻¹; −BA⁻¹], and E − BA⁻¹B′ is added to the
    parent. The last front's stays in the stack.
    """
    total = 0.0
    for t in fronts:
        own, height, above = table[t, OWN], table[t, HEIGHT], table[t, PARENT]
        front, edge = stack[table[t, STACKED] :], height - own
        if not own:
            continue
        if not opened[t]:
            _open(front, height)
        for at in range(table[t, ENTRIES], table[t + 1, ENTRIES]):
            front[places[at]] += values[entries[at]]
        blas("potrf", (LOWER, own, front, height, failed))
        if failed[0]:
            return np.nan
        for column in range(own):
            total += 2 * np.log(front[column * (height + 1)])
        blas("trtri", (LOWER, NON_UNIT, own, front, height, failed))
        below, corner = front[own:], front[own * (height + 1) :]
        if edge:
            blas("trmm", (RIGHT, LOWER, TRANSPOSED, NON_UNIT, edge, own, 1.0, front, height, below, height))
            blas("syrk", (LOWER, PLAIN, edge, own, -1.0, below, height, 1.0, corner, height))
            blas("trmm", (RIGHT, LOWER, PLAIN, NON_UNIT, edge, own, -1.0, front, height, below, height))
        panel = panels[table[t, PANEL] :]
        for column in range(own):
            top = np.uint64(column * height)
            for row in range(np.uint64(height)):
                panel[top + row] = front[top + row] if row >= np.uint64(column) else 0.0
        if edge and t != fronts[-1]:
            parent, size = stack[table[above, STACKED] :], table[above, HEIGHT]
            if not opened[above]:
                _open(parent, size)
                opened[above] = True
            exchange(corner, height, parent, size, within[table[t, ROWS] + own : table[t + 1, ROWS]], True)
    return total


@loop
def invert(
    fronts: Array,
    table: Array,
    within: Array,
    entries: Array,
    places: Array,
    values: Array,
    stack: Array,
    panels: Array,
    failed: Array,
) -> None:
    """Write the inverse's `values` on the matrix's pattern, from the last of these fronts down (Takahashi).

    With the panel [L⁻¹; G] and the inverse Z among the edge rows, which the parent has, the front of the
    inverse is [[L⁻ᵀL⁻¹ + G′ZG, ·], [ZG, Z]]. The last front's Z must be in the stack.
    """
    for index in range(len(fronts) - 1, -1, -1):
        t = fronts[index]
        own, height, above = table[t, OWN], table[t, HEIGHT], table[t, PARENT]
        front, panel, edge = stack[table[t, STACKED] :], panels[table[t, PANEL] :], height - own
        if not own:
            continue
        below, corner, lower = front[own:], front[own * (height + 1) :], panel[own:]
        if edge and t != fronts[-1]:
            parent, size = stack[table[above, STACKED] :], table[above, HEIGHT]
            exchange(corner, height, parent, size, within[table[t, ROWS] + own : table[t + 1, ROWS]], False)
        for column in range(own):
            for at in range(np.uint64(column * height), np.uint64(column * height + own)):
                front[at] = panel[at]
        blas("lauum", (LOWER, own, front, height, failed))
        if edge:
            blas("symm", (LEFT, LOWER, edge, own, 1.0, corner, height, lower, height, 0.0, below, height))
            blas(
                "gemm",
                (TRANSPOSED, PLAIN, own, own, edge, 1.0, lower, height, below, height, 1.0, front, height),
            )
        for at in range(table[t, ENTRIES], table[t + 1, ENTRIES]):
            values[entries[at]] = front[places[at]]


@loop
def substitute(table: Array, rows: Array, panels: Array, sides: Array, work: Array, transposed: bool) -> None:
    """Overwrite the sides (n, K) with L⁻¹·sides, or with L⁻ᵀ·sides. `work` is (2, greatest height, K)."""
    count, width, taken, made = len(table) - 1, sides.shape[1], work[0], work[1]
    for index in range(count):
        t = count - 1 - index if transposed else index
        own, height, panel = table[t, OWN], table[t, HEIGHT], panels[table[t, PANEL] :]
        if not own:
            continue
        inputs, outputs = (height, own) if transposed else (own, height)
        for row in range(inputs):
            node = rows[table[t, ROWS] + row]
            for k in range(width):
                taken[row, k], sides[node, k] = sides[node, k], sides[node, k] if row >= own else 0
        way = PLAIN if transposed else TRANSPOSED
        blas("gemm", (PLAIN, way, width, outputs, inputs, 1.0, taken, width, panel, height, 0.0, made, width))
        for row in range(outputs):
            node = rows[table[t, ROWS] + row]
            for k in range(width):
                sides[node, k] += made[row, k]


@loop
def substitute_few(
    table: Array, rows: Array, panels: Array, sides: Array, work: Array, transposed: bool
) -> None:
    """The same for LANES sides, flattened, as are both halves of `work`.

    The last block of a product runs on past its front, so `panels` and `work` need LANES columns to spare.
    """
    count, taken, made = len(table) - 1, work[0], work[1]
    for index in range(count):
        t = count - 1 - index if transposed else index
        own, height, panel = table[t, OWN], table[t, HEIGHT], panels[table[t, PANEL] :]
        listed = rows[table[t, ROWS] :]
        inputs, outputs = (height, own) if transposed else (own, height)
        for row in range(inputs):
            for k in range(LANES):
                taken[np.uint64(row * LANES + k)] = sides[np.uint64(listed[row] * LANES + k)]
        for place in range(np.uint64((outputs + LANES) * LANES)):
            made[place] = 0
        for start in range(0, own, LANES if transposed else STREAMS):
            corner, first = panel[start * (height + 1) :], taken[start * LANES :]
            if transposed:
                block_product(corner, height, 1, height - start, first, made[start * LANES :])
            for row in range(height if transposed else start, height, LANES):
                block_product(
                    corner[row - start :], 1, height, min(own - start, STREAMS), first, made[row * LANES :]
                )
        for row in range(outputs):
            for k in range(LANES):
                at = np.uint64(listed[row] * LANES + k)
                sides[at] = made[np.uint64(row * LANES + k)] + (sides[at] if row >= own else np.float32(0))
