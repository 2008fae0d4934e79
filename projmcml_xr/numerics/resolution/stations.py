"""A cheaper factor for independent times at new sites, which a persistent field ties together."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..extensions.visits import placed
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
    ladder: PointLadder, sites: Array, visited: VisitedField, guide: Guide, thin: bool
) -> tuple[Array, VisitedField]:
    """The nodes of the lasting terms, and the field on the visits.

    A survey that aims at the same stations each year misses them by a little. If the persistent field can
    do with a node for each station, the times are eliminated one by one, which costs far less. Otherwise
    each time's neighbours widen every front of the factor, so it may `thin` them to those that the data sees.
    """
    if (turns := visited.turns) is not None:
        if len(sites) <= (most := most_last(np.bincount(turns))):
            return sites, visited
        if stand_for_sites(ladder, stations := _merged(sites, most), guide):
            return stations, visited
    if not thin:
        return sites, visited
    whole = _within_times(ladder, visited, guide)
    index = np.ascontiguousarray(whole.index[:, : 1 + _neighbours_seen(ladder, whole, visited.sites, guide)])
    return sites, replace(visited, conditioning=Conditioning(index, whole.sequence))


def has_enough_neighbours(ladder: PointLadder, visited: VisitedField, fit: Guide) -> bool:
    """Whether a field that may have been thinned at other values suits the fit's."""
    if isinstance(visited.conditioning, Complete) or ladder.problem.control.neighbours:
        return True
    count = visited.conditioning.index.shape[1] - 1
    if count >= ladder.policy.neighbours[0][1]:
        return True
    wanted = _neighbours_seen(ladder, _within_times(ladder, visited, fit), visited.sites, fit)
    return wanted <= ladder.policy.enough * count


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
    return variances.sum() * conditioning.variances_left(
        lambda some: kernel.between(sites[some], sites[some], 0.0)
    )


def _within_times(ladder: PointLadder, visited: VisitedField, guide: Guide) -> Conditioning:
    """With as many neighbours as any visit could need."""
    visits, kernel = visited.functions.nodes, ladder.reference_kernel(guide.theta)
    places = placed(visits, visits[0], kernel, 0.0, visited.functions.step_length)
    return Conditioning.of(places, ladder.policy.neighbours[1][1], ladder.problem.runner).within(
        visits[:, -1]
    )


def _neighbours_seen(ladder: PointLadder, conditioning: Conditioning, sites: Array, guide: Guide) -> int:
    """With the variance d left to a node and v in a row, dropping some costs it about ½·Δlog(d + v)."""
    left = _variances_left(ladder, conditioning, sites, guide)
    noise = len(sites) / (guide.mean_weight * ladder.problem.rows)
    losses = len(sites) / 2 * np.mean(np.log((left + noise) / (left[:, -1:] + noise)), axis=0)
    return max(int(np.argmax(losses < ladder.policy.thinning_loss)), len(losses) // 3)


def _merged(sites: Array, count: int) -> Array:
    nodes = sites[coarse_to_fine(sites)[:count]]
    for _ in range(CENTRINGS):
        own = np.unique(KDTree(nodes).query(sites)[1], return_inverse=True)[1]
        nodes = np.column_stack([np.bincount(own, each) for each in sites.T]) / np.bincount(own)[:, None]
    return nodes
