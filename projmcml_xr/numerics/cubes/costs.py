"""When the iterative solver costs less than the sparse one, which factors it takes, and its memory."""

import math

import numpy as np

from ...errors import DataError
from ..bases.nodes import SiteBasis
from ..control import FACTOR_LIMIT, NODE_LIMIT
from ..policy import Policy
from ..priors.neighbours import NeighbourField
from ..sparse.vecchia import Conditioning
from .terms import LANES, Parts

# A fit holds so many sets of vectors at once, beside the loads; and a row this many bytes, beside its
# columns.
VECTORS, ROW_BYTES = 11, 110
# An exact factor has about this many numbers for each entry of its matrix, times the log of its order.
FILL = 0.6


def most_tied_nodes(times: int, rows: float, policy: Policy) -> int:
    """The largest dense block at each of so many tied times for which the sparse solver costs less.

    It sums the rows by passes, while the iterative solver must hold them and go through them many times. So
    very many rows repay larger blocks.
    """
    affordable = np.clip(
        math.sqrt(policy.tied_entries / times), min(policy.first_rank, policy.tied_nodes), policy.tied_nodes
    )
    return int(max(affordable, (policy.tied_work_to_a_row * rows / times) ** (1 / 3)))


def is_cheaper(parts: Parts, rows: int, policy: Policy) -> bool:
    """Whether the iterative solver is. It gains nothing on fields that are only projected."""
    times, priors = len(parts.times), [each for each in parts.priors if each.field.basis.form.eliminable]
    if not priors:
        return False
    if parts.width * times > NODE_LIMIT:
        return True
    if not any(each.process.linked for each in priors) and not any(each.field for each in parts.lasting):
        return False
    # With few times the sparse solver cuts across space instead, through this many nodes.
    across = times * math.sqrt(sum(len(each.space.pattern) for each in priors)) / 2
    return min(parts.width, across) > most_tied_nodes(times, rows, policy)


def takes_incomplete_factors(parts: Parts, policy: Policy) -> bool:
    """They serve one field on its own sites. They cost far less, but a smooth field then takes more steps."""
    field = parts.priors[0].field
    if len(parts.priors) > 1 or not isinstance(field, NeighbourField):
        return False
    if not isinstance(field.basis, SiteBasis) or not isinstance(field.conditioning, Conditioning):
        return False
    rough = any(each.nu is not None and each.nu < 1 for each in field.shapes)
    return rough or field.size > policy.scanned_nodes


def check_memory(parts: Parts, rows: float, times: float, incomplete: bool, processes: int) -> None:
    """Refuse so many rows and times at once, if they would not fit."""
    entries = sum(len(each.space.pattern) for each in parts.priors) * len(parts.priors)
    factor = entries / 2 if incomplete else FILL * entries * math.log(parts.width)
    vectors = (
        (VECTORS + math.ceil((1 + parts.border.size) / LANES))
        * LANES
        * parts.width
        * (4 if incomplete else 8)
    )
    columns = sum(1 if each.stencils is None else each.stencils.shape[1] for each in parts.bases_in_space)
    needed = times * (4 * factor + vectors) + rows * (ROW_BYTES + 8 * parts.border.size + 12 * columns)
    if needed > FACTOR_LIMIT * processes:
        raise DataError(
            f"A field of {parts.width:,} nodes at each of {times:,.0f} times would need about "
            f"{needed / 1e9:,.0f} GB of memory, and the limit is {FACTOR_LIMIT / 1e9:g} GB to a process. "
            f"Use a dask cluster of {math.ceil(needed / FACTOR_LIMIT):,} workers or more, merge times, or "
            "limit the nodes at each time with Control(max_rank=...)."
        )
