"""A cheaper factor for independent times at new sites, which a persistent field ties together."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..kernels import Mixture
from ..parameters import qualified
from ..priors.visits import VisitedField
from ..rows import Array
from ..running import Runner
from ..sparse.complete import Complete
from ..sparse.ordering import most_last
from ..sparse.vecchia import Conditioning, coarse_to_fine
from ..terms.layers import CHANGING_VARIANCE
from .guide import Guide
from .points import PointLadder

# Nodes that start evenly spread move to the middle of their sites so many times (Lloyd 1982).
CENTRINGS = 4


def economised(
    ladder: PointLadder, sites: Array, visited: VisitedField, guide: Guide
) -> tuple[Array, VisitedField]:
    """The nodes of the lasting terms, and the field on the visits.

    A survey that aims at the same stations each year misses them by a little. If the persistent field can
    do with a node for each station, the times are eliminated one by one, which costs far less.
    """
    if (turns := visited.turns) is not None:
        if len(sites) <= (most := most_last(np.bincount(turns))):
            return sites, visited
        if stand_for_sites(ladder, stations := _merged(sites, most), guide):
            return stations, visited
    if isinstance(visited.conditioning, Complete):
        return sites, visited
    return sites, replace(visited, conditioning=_thinned(ladder, visited.conditioning, visited.sites, guide))


def stand_for_sites(ladder: PointLadder, nodes: Array, guide: Guide) -> bool:
    """Whether the lasting terms differ too little between a site and its nearest node for the data to see."""
    lasting, omitted = replace(ladder, layers=replace(ladder.layers, process=None)), 0.0
    for shape in ladder.shapes:
        kernel = shape.kernel(guide.theta)
        here, there = kernel.placed(ladder.survey.distinct_sites, nodes, guide.theta[shape.range_name])
        omitted += 2 * lasting.variances(guide, shape)[0] * np.mean(1 - kernel(KDTree(there).query(here)[0]))
    # What its neighbours leave of a visit's own effect hides that too.
    visits = ladder.survey.visits(ladder.layers)
    some = visits[visits[:, -1] == visits[len(visits) // 2, -1], :-1]
    left = _variances_left(
        ladder, Conditioning.of(some, ladder.policy.neighbours[-1][1], Runner()), some, guide
    )
    return bool(omitted < ladder.policy.faint_ratio * (np.median(left[:, -1]) + 1 / guide.mean_weight))


def _variances_left(ladder: PointLadder, conditioning: Conditioning, sites: Array, guide: Guide) -> Array:
    """`Conditioning.variances_left`, for the changing field at the guide's values."""
    theta, shapes = guide.theta, ladder.shapes
    variances = np.exp([theta[qualified(CHANGING_VARIANCE, each.name)] for each in shapes])
    kernel = Mixture(
        tuple(each.kernel(theta) for each in shapes),
        tuple(variances / variances.sum()),
        tuple(np.exp([theta[each.range_name] for each in shapes])),
    )
    return variances.sum() * conditioning.variances_left(lambda some: kernel.between(sites[some], sites[some], 0.0))


def _thinned(ladder: PointLadder, conditioning: Conditioning, sites: Array, guide: Guide) -> Conditioning:
    """With only as many neighbours as the data can see.

    Each time's neighbours widen every front of the factor. With the variance d left to a node and v in a
    row, dropping some costs about ½·Δlog(d + v).
    """
    if ladder.problem.control.neighbours:
        return conditioning
    left = _variances_left(ladder, conditioning, sites, guide)
    noise = len(sites) / (guide.mean_weight * ladder.problem.rows)
    losses = len(sites) / 2 * np.mean(np.log((left + noise) / (left[:, -1:] + noise)), axis=0)
    fewest = max(int(np.argmax(losses < ladder.policy.visible_gain)), len(losses) // 2)
    return Conditioning(np.ascontiguousarray(conditioning.index[:, : 1 + fewest]), conditioning.sequence)


def _merged(sites: Array, count: int) -> Array:
    nodes = sites[coarse_to_fine(sites)[:count]]
    for _ in range(CENTRINGS):
        own = np.unique(KDTree(nodes).query(sites)[1], return_inverse=True)[1]
        nodes = np.column_stack([np.bincount(own, each) for each in sites.T]) / np.bincount(own)[:, None]
    return nodes
