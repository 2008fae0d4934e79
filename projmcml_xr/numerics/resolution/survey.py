"""What is learned of a Matérn field's sites before it is fitted, and the samples of rows that they give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..bases.viewed import View
from ..control import NODE_LIMIT, ROUGH_NODE_LIMIT
from ..estimation.problem import Problem
from ..keys import Lowest, cell_keys, scramble, uniforms
from ..policy import Policy
from ..projection.sites import Box, SiteSummary, site_order
from ..rows import Array, Rows
from ..running import InMemory, Source, add_up, listed
from ..terms.layers import Layers


@dataclass(frozen=True)
class Selection:
    """The rows in square patches and at scattered sites. Hashes pick them, so no order of rows matters.

    Attributes
    ----------
    side, level : float
        A square of this side is a patch if its luck is at most the level.
    scattered : float
        The share of the other sites that are taken.
    thinned : float
        The share of each site's rows that are taken.
    """

    box: Box
    side: float
    level: float
    scattered: float
    thinned: float

    def luck(self, sites: Array) -> Array:
        """A uniform for each site, which is that of its square."""
        # The odd offset keeps the points of a regular grid away from the edges of the squares.
        return uniforms(cell_keys((sites - self.box.lower) / self.side + 0.3719), 0)

    def of(self, rows: Rows, view: View) -> Rows:
        sites = view.rows(rows).sites
        taken = self.luck(sites) <= self.level
        if self.scattered:
            taken |= self.box.keys(sites) < np.uint64(self.scattered * 2.0**63) * np.uint64(2)
        if self.thinned < 1:
            taken[taken] = uniforms(rows.position[taken], 0) < self.thinned
        return rows[taken]


@dataclass(frozen=True, eq=False)
class Survey:
    """The sites of the fields on one set of coordinates. Each fact takes a pass when it is first asked for.

    Attributes
    ----------
    columns : tuple of int
        Those of `Rows.inputs` that hold the sites, unless they are the rows' own.
    dimensions : int
        How many coordinates there are. A `spherical` site has two, but lies in three.
    times : int
        The most times that any of the fields has.
    """

    problem: Problem
    box: Box
    columns: tuple[int, ...]
    dimensions: int
    spherical: bool
    times: int = 1

    @property
    def policy(self) -> Policy:
        return self.problem.control.policy

    @cached_property
    def source(self) -> Source:
        """The rows, with these sites as their own."""
        return self.problem.source.map(View(self.columns).rows) if self.columns else self.problem.source

    @cached_property
    def sites(self) -> SiteSummary:
        return SiteSummary.of(
            self.source, self.box, self.problem.rows, self.spherical, self.policy.listed_sites
        )

    @cached_property
    def distinct_sites(self) -> Array:
        """All of them, in an order that keeps near ones together in memory."""
        sites = self.sites.sites if self.sites.complete else self.source.reduce(_sites, self.box).sites
        return sites[KDTree(sites).indices]

    def count_visits(self, layers: Layers) -> int:
        """The pairs of site and time that have rows, estimated if they are many."""
        if layers.process is None:
            return self.sites.distinct
        if layers.time_column not in self._visit_counts:
            lowest = self.source.reduce(_visits, self.box, layers.time_column, self.policy.listed_sites)
            self._visit_counts[layers.time_column] = lowest.count(self.problem.rows)
        return self._visit_counts[layers.time_column]

    def visits(self, layers: Layers) -> Array:
        """All of them, time by time. The time is the last coordinate."""
        visits = self.source.reduce(_visits, self.box, layers.time_column, 2 * NODE_LIMIT).sites
        visits = visits[KDTree(visits[:, :-1]).indices]
        return visits[np.argsort(visits[:, -1], kind="stable")]

    @cached_property
    def _visit_counts(self) -> dict[int, int]:
        return {}

    @property
    def pilot(self) -> Problem | None:
        """A few of the rows, if there are many: patches, which show short ranges, and scattered sites."""
        rows = self._samples[1]
        if rows is None or len(rows) < self.policy.patch_sites or np.ptp(rows.response) == 0:
            return None
        return replace(self.problem, source=InMemory(rows), rows=len(rows), numbered=True)

    @property
    def tested(self) -> Rows | None:
        """The patches in which to seek finer structure; None if all the rows can be."""
        return self._samples[0]

    @cached_property
    def _samples(self) -> tuple[Rows | None, Rows | None]:
        """Those for the test and for the pilot, in one pass."""
        policy, rows, distinct = self.policy, self.problem.rows, self.sites.distinct
        selections: dict[str, Selection] = {}
        if rows > policy.tested_rows or not self.problem.numbered:
            share = max(policy.tested_rows / rows, policy.pilot_sites / distinct)
            selections["test"] = self._selection(share, 0.0)
        if (piloted := self._piloted_share) is not None:
            selections["pilot"] = self._selection(piloted / 2, min(piloted / 2, 1.0))
        found: dict[str, Rows] = {}
        if selections:
            arguments = tuple(selections.values()), View(self.columns)
            parts = self.problem.source.reduce(_selected, *arguments, combine=add_up)
            found = {name: _numbered(Rows.join(each)) for name, each in zip(selections, parts, strict=True)}
        return found.get("test"), found.get("pilot")

    @property
    def _piloted_share(self) -> float | None:
        """That of the sites; None if there is to be no pilot."""
        policy, rows, distinct = self.policy, self.problem.rows, self.sites.distinct
        share = policy.pilot_sites / distinct
        if self.times > 1 and rows > 2 * policy.tested_rows:
            # Where sites are revisited, it is their times that make up the rows.
            return float(np.clip(policy.tested_rows / rows, share, share * self.times))
        if distinct <= policy.scanned_nodes:
            return None
        return share if self.times == 1 else share / 2  # a visit has a node too

    def _selection(self, patched: float, scattered: float) -> Selection:
        """With about these shares of the sites."""
        sites, policy = self.sites, self.policy
        listed = policy.patch_sites * len(sites.sites) / sites.distinct  # how many of a patch are listed
        nearest = min(2 + int(listed), len(sites.sites))
        reach = KDTree(sites.sites).query(sites.sites[: policy.patch_sites], [nearest])[0]
        side = 2 * float(np.median(reach)) * (listed / (1 + int(listed))) ** (1 / self.dimensions)
        thinned = policy.tested_rows / (self.problem.rows * min(patched + scattered, 1.0))
        selection = Selection(self.box, side, 1.0, scattered, thinned)
        if patched >= 1:
            return selection
        return replace(selection, level=float(np.quantile(selection.luck(sites.sites), patched)))


def fewer_times(problem: Problem, layers: Layers) -> tuple[Problem, Array] | None:
    """The rows of a run of times, and those times, if they are few among many. They nearly fix θ."""
    policy = problem.control.policy
    count = max(policy.few_times, round(layers.times * policy.tested_rows / problem.rows))
    if layers.process is None or 2 * count > layers.times:
        return None
    times, column = layers.process.times, layers.time_column
    by_time = problem.source.reduce(_rows_by_time, column, times)
    totals = np.convolve(by_time, np.ones(count, int), "valid")
    rows, times = int(totals.max()), times[totals.argmax() :][:count]
    if not problem.runner.affords(16.0 * rows * (problem.covariates + 8)):
        return None
    source, few = problem.source.map(_during, column, times[0], times[-1]), rows <= 2 * policy.tested_rows
    source = InMemory(_numbered(Rows.join(source.reduce(listed)))) if few else problem.runner.hold(source)
    return replace(
        problem, source=source, rows=rows, numbered=few, share_of_times=count / layers.times
    ), times


def _rows_by_time(rows: Rows, column: int, times: Array) -> Array:
    return np.bincount(np.searchsorted(times, rows.inputs[:, column]), minlength=len(times))


def _during(rows: Rows, column: int, first: float, last: float) -> Rows:
    return rows[(first <= rows.inputs[:, column]) & (rows.inputs[:, column] <= last)]


def _selected(rows: Rows, selections: tuple[Selection, ...], view: View) -> tuple[list[Rows], ...]:
    return tuple([each.of(rows, view)] for each in selections)


def _numbered(rows: Rows) -> Rows:
    if not len(rows):
        return rows
    order = site_order(rows, Box(rows.sites.min(axis=0), rows.sites.max(axis=0)))
    return replace(rows[order], position=np.arange(len(rows)))


def _sites(rows: Rows, box: Box) -> Lowest:
    return Lowest.of(box.keys(rows.sites), rows.sites, rows.sites[:, :0], 2 * ROUGH_NODE_LIMIT)


def _visits(rows: Rows, box: Box, column: int, limit: int) -> Lowest:
    times = rows.inputs[:, column] + 0.0
    keys = scramble(box.keys(rows.sites) ^ scramble(times.view(np.uint64)))
    return Lowest.of(keys, np.column_stack([rows.sites, times]), rows.sites[:, :0], limit)
