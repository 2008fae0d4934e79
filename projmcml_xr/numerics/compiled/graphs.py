"""Loops over graphs. A graph is `starts` and `adjacent`, as the rows of a compressed sparse matrix are."""

import numpy as np

from ..rows import Array
from .caching import loop

# A cut may leave as little as this share of the nodes on one side, and less only if no other exists.
LEAST_SIDE, LOPSIDED = 0.2, 1e6
OUTSIDE, LEFT, RIGHT, SEPARATOR = -1, 0, 1, 2


@loop
def breadth_first(starts: Array, adjacent: Array, nodes: Array, marks: Array, found: Array) -> None:
    """List the nodes in `found`, outwards from the first of each piece. `marks` stays OUTSIDE."""
    for node in nodes:
        marks[node] = LEFT
    head = tail = 0
    for source in nodes:
        if marks[source] == LEFT:
            marks[source], found[tail] = OUTSIDE, source
            tail += 1
        while head < tail:
            for at in range(starts[found[head]], starts[found[head] + 1]):
                if marks[adjacent[at]] == LEFT:
                    marks[adjacent[at]], found[tail] = OUTSIDE, adjacent[at]
                    tail += 1
            head += 1


@loop
def orient(starts: Array, columns: Array, rank: Array, ends: Array, index: Array, entries: Array) -> None:
    """List each entry below a pattern's diagonal under its node of higher `rank`, whose place is in `ends`.

    `index` gets the other node, and `entries` the entry's own place.
    """
    for row in range(len(rank)):
        for at in range(starts[row], starts[row + 1] - 1):
            column = np.int64(columns[at])
            later = row if rank[row] > rank[column] else column
            index[ends[later]], entries[ends[later]] = row + column - later, at
            ends[later] += 1


@loop
def depth_first(starts: Array, adjacent: Array, work: Array, found: Array) -> None:
    """List each node after all that it leads to. Its own run begins with itself. `work` is zeros, (2, n)."""
    path, visited, count = work[0], work[1], 0
    for source in range(len(found)):
        path[0], depth = source, -1 if visited[source] else 0
        while depth >= 0:
            node = path[depth]
            visited[node] += 1
            if starts[node] + visited[node] == starts[node + 1]:
                found[count] = node
                count += 1
                depth -= 1
            elif not visited[adjacent[starts[node] + visited[node]]]:
                depth += 1
                path[depth] = adjacent[starts[node] + visited[node]]


@loop
def best_cut(
    starts: Array, lesser: Array, nodes: Array, bins: Array, marks: Array, tally: Array
) -> tuple[float, int]:
    """The cost of the best cut between `bins` of the nodes, and the last bin on its left.

    Each edge is listed once, at its end with more neighbours, which separates it. So a node is needed by the
    cuts between the lowest and the highest bin that it lists, and one sweep counts every cut's separator. The
    cost is the separator's size over the product of the sides' sizes. `tally`, (2, bins), starts as zeros.
    """
    for index in range(len(nodes)):
        marks[nodes[index]] = bins[index]
    for node in nodes:
        low = high = marks[node]
        for at in range(starts[node], starts[node + 1]):
            other = marks[lesser[at]]
            low, high = min(low, other if other != OUTSIDE else low), max(high, other)
        tally[0, marks[node]] += 1
        tally[1, low] += 1
        tally[1, high] -= 1
    for node in nodes:
        marks[node] = OUTSIDE
    least, best, left, separator = np.inf, 0, 0.0, 0.0
    for cut in range(tally.shape[1]):
        left, separator = left + tally[0, cut], separator + tally[1, cut]
        right = len(nodes) - left
        cost = (separator + 1) / (left * right)
        if min(left, right) < LEAST_SIDE * len(nodes):
            cost *= LOPSIDED / min(left, right)
        if cost < least:
            least, best = cost, cut
    return least, best


@loop
def separate(starts: Array, adjacent: Array, nodes: Array, sides: Array, marks: Array, work: Array) -> None:
    """Move to the SEPARATOR the fewest nodes that meet every edge between the LEFT and RIGHT `sides`.

    A largest matching of those edges is grown by augmenting paths. By König's theorem, the answer is the
    right nodes that a failed search reaches, and the mates of the others. `work` is (4, all nodes).
    """
    mate, seen, origin, queue = work[0], work[1], work[2], work[3]
    never, for_good = -1, -2
    for index in range(len(nodes)):
        marks[nodes[index]], mate[nodes[index]], seen[nodes[index]] = sides[index], -1, never
    for source in nodes:
        queue[0], head, tail, end = source, 0, int(marks[source] == LEFT), -1
        while head < tail and end < 0:
            for at in range(starts[queue[head]], starts[queue[head] + 1]):
                other = adjacent[at]
                if marks[other] == RIGHT and seen[other] != source and seen[other] != for_good:
                    seen[other], origin[other] = source, queue[head]
                    if mate[other] < 0:
                        end = other
                        break
                    queue[tail] = mate[other]
                    tail += 1
            head += 1
        for index in range(1, tail if end < 0 else 0):
            seen[mate[queue[index]]] = for_good
        while end >= 0:
            left, freed = origin[end], mate[origin[end]]
            mate[end], mate[left] = left, end
            end = freed
    for index in range(len(nodes)):
        node = nodes[index]
        if mate[node] >= 0 and (
            seen[node] == for_good if sides[index] == RIGHT else seen[mate[node]] != for_good
        ):
            sides[index] = SEPARATOR
        marks[node] = OUTSIDE


# A front's cost, in multiplications and additions: so many for each entry of its update that is passed on,
# for each entry that solves must read, and for the calls that it makes.
PASSING, READING, CALLING = 12.0, 200.0, 3e4


@loop
def _cost(own: float, edge: float) -> float:
    arithmetic = own * (2 * own * own / 3 + 2 * own * edge + edge * edge)
    return arithmetic + PASSING * edge * edge + READING * own * (own + edge) + CALLING


@loop
def find_fronts(starts: Array, earlier: Array, work: Array) -> None:
    """Group the columns of a Cholesky factor into fronts, given each row's `earlier` columns in the matrix.

    1. A row of the factor is the union of the paths up the elimination tree from those columns (Liu 1990).
       Walking them builds the tree and counts the entries below each diagonal.
    2. A column joins its parent's front if the zeros that this adds cost less than a front of its own.
    3. The fronts are numbered depth first, children before parents.

    `work` is zeros, (6, n + 1). Its first three rows end as each column's parent, entries and front. The
    parent of every root is a last column, n.
    """
    parent, below, front, width, seen, family = work[0], work[1], work[2], work[3], work[4], work[5]
    n = len(parent) - 1
    for row in range(n):
        parent[row], seen[row] = n, row
        for at in range(starts[row], starts[row + 1]):
            column = earlier[at]
            while seen[column] != row:
                seen[column], parent[column] = row, min(parent[column], row)
                below[column] += 1
                column = parent[column]
    for column in range(n):
        above = parent[column]
        own, other = width[column] + 1.0, width[above] + 1.0
        edge, further = float(below[column]), float(below[above])
        joins = above < n and _cost(own + other, further) <= _cost(own, edge) + _cost(other, further)
        seen[column] = joins
        width[above] += joins * (width[column] + 1)
        family[column] += not joins
        family[above] += family[column]
    parent[n], front[n], width[n] = n, family[n], family[n]  # `width` is now the next number to be given
    for column in range(n - 1, -1, -1):
        above = parent[column]
        front[column] = front[above] if seen[column] else width[above] - 1
        width[column] = width[above] - (not seen[column])
        width[above] -= family[column]


@loop
def fill_fronts(
    starts: Array,
    earlier: Array,
    front: Array,
    parent: Array,
    first: Array,
    listed: Array,
    rows: Array,
    within: Array,
    places: Array,
    work: Array,
) -> None:
    """List each front's `rows`, their places `within` its parent, and the `places` of the matrix's entries.

    The columns of front t are first[t] to first[t + 1], and its rows start at listed[t]. `work` is zeros, (2,
    fronts).
    """
    count, seen = work[0], work[1]
    for row in range(len(front)):
        home = front[row]
        rows[listed[home] + count[home]], seen[home] = row, row + 1
        count[home] += 1
        for at in range(starts[row], starts[row + 1]):
            t = origin = front[earlier[at]]
            while seen[t] != row + 1:
                above, slot = parent[t], listed[t] + count[t]
                rows[slot], within[slot] = row, count[above] - (seen[above] == row + 1)
                seen[t] = row + 1
                count[t] += 1
                t = above
            height = listed[origin + 1] - listed[origin]
            places[at] = (earlier[at] - first[origin]) * height + count[origin] - 1


@loop
def locate(starts: Array, columns: Array, index: Array, pairs: Array, found: Array) -> None:
    """Where, in a lower triangle with sorted rows, each of the `pairs` (2, l) of each row of `index` lies."""
    for row in range(len(index)):
        for pair in range(pairs.shape[1]):
            first, second = index[row, pairs[0, pair]], index[row, pairs[1, pair]]
            at, wanted = starts[max(first, second)], min(first, second)
            count = starts[max(first, second) + 1] - at
            while count > 1:
                half = count >> 1
                at += half * (columns[np.uint64(at + half)] <= wanted)
                count -= half
            found[row, pair] = at
