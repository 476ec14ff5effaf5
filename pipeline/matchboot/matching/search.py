"""Finding match sets: the nearest units, and every unit that ties with the last of them.

There are two searches. ``sweep`` moves outward along the sorted first coordinate, which is all
that one covariate needs. ``walk`` reads lists of nearest points that a k-d tree made. Both take
the number of units at each point, so they serve the sample and its resamples alike.
"""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import inlined, kernel, subroutine
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats, Ints
from matchboot.core.steps import counting
from matchboot.matching.brute_force import beats_a_tree, by_comparing
from matchboot.matching.space import ROUNDING, Space

_LISTED_AT_ONCE = 1 << 21
_LONGEST_COMPARED = 200
_FEWEST_REORDERED = 10_000


class Links(NamedTuple):
    """Each source point's match set, as pairs of points, and each set's number of units."""

    source: Ints
    target: Ints
    size: Ints  # for every point of the space; 0 where it has no set


class Neighbors(NamedTuple):
    """Rows of nearest points, nearest first. A row that holds the whole pool ends at infinity."""

    point: Ints
    distance: Floats


def match_sets(space: Space, focal: Ints, pool: Ints, neighbors: int, reach: float) -> Links:
    """Find, for each focal point, its ``neighbors`` nearest units in the pool, with ties."""
    if space.z.shape[1] == 1:
        return sorted_search(space, focal, pool, neighbors, reach)
    return tree_search(space, focal, pool, neighbors, reach)


def local_sets(space: Space, focal: Ints, pool: Ints, neighbors: int) -> Links:
    """Like ``match_sets`` with no caliper. Where a stratum has too few, look in all strata."""
    links = match_sets(space, focal, pool, neighbors, space.width)
    if not len(short := focal[links.size[focal] < neighbors]):
        return links
    free = space._replace(z=np.ascontiguousarray(space.z[:, 1:]))
    kept = links.size[links.source] >= neighbors
    within = Links(links.source[kept], links.target[kept], links.size * (links.size >= neighbors))
    return joined(within, tree_search(free, short, pool, neighbors, np.inf))


def joined(one: Links, other: Links) -> Links:
    """Put together the links of different source points."""
    source, target = (np.concatenate([one[at], other[at]]) for at in (0, 1))
    return Links(source, target, one.size + other.size)


def sorted_search(space: Space, focal: Ints, pool: Ints, neighbors: int, reach: float) -> Links:
    """``match_sets`` by ``sweep``."""
    size = np.zeros(len(space.row), dtype=np.int64)
    pairs = np.empty((2, len(focal) * neighbors + 16), dtype=np.int64)
    pairs, used = sweep(
        space.z, space.slack, space.counts, focal, pool, neighbors, reach, size, pairs, 0
    )
    return Links(pairs[0, :used], pairs[1, :used], size)


def tree_search(space: Space, focal: Ints, pool: Ints, neighbors: int, reach: float) -> Links:
    """``match_sets`` by ``walk``, with longer lists for the points whose ties outrun theirs."""
    tree, used, length = Tree(space, pool), 0, neighbors + 1
    size = np.zeros(len(space.row), dtype=np.int64)
    pairs = np.empty((2, len(focal) * neighbors + 16), dtype=np.int64)
    pending = nearby_together(space, focal)
    while len(pending):
        left = []
        parts = np.array_split(pending, 1 + len(pending) * max(length, 64) // _LISTED_AT_ONCE)
        for part in counting(parts, "matching"):
            lists, rows = tree.neighbors(part, length), np.arange(len(part))
            pairs, used, unsettled = walk(
                lists, rows, space.slack, space.counts, part, neighbors, reach, size, pairs, used
            )
            left.append(unsettled)
        pending, length = np.concatenate(left), 4 * length
    return Links(pairs[0, :used], pairs[1, :used], size)


class Tree:
    """A k-d tree over some points of a space, or a plain comparison where that is quicker."""

    def __init__(self, space: Space, pool: Ints) -> None:
        from scipy.spatial import KDTree  # slow to import, and one covariate does without it

        self._z, self.compares = space.z, beats_a_tree(space.z, pool)
        self._pool = np.append(pool, pool[-1])  # the tree pads a short row with this last index
        self._tree = KDTree(space.z[pool], leafsize=24, balanced_tree=False, compact_nodes=False)

    def neighbors(self, points: Ints, length: int) -> Neighbors:
        """List the nearest ``length`` (at least 2) pool points of each given point."""
        if self.compares and length <= _LONGEST_COMPARED:
            return Neighbors(*by_comparing(self._z, points, self._pool[:-1], length))
        distance, at = self._tree.query(self._z[points], k=min(length, len(self._pool)))
        return Neighbors(self._pool[at], np.asarray(distance))


def nearby_together(space: Space, points: Ints) -> Ints:
    """Order many points along a Z-curve, so that successive searches hit the processor's cache."""
    if len(points) < _FEWEST_REORDERED:
        return points
    code = np.zeros(len(points), dtype=np.int64)
    axes = space.z[points, :8].T
    cells = [np.searchsorted(np.quantile(a[::16], np.arange(1, 16) / 16), a) for a in axes]
    for bit in (3, 2, 1, 0):
        for cell in cells:
            code = 2 * code + ((cell >> bit) & 1)
    return points[np.argsort(code, kind="stable")]


@inlined
def widened(distance: Any, slack: Any) -> Any:
    """Return the largest distance that ties with this one."""
    return distance * (1 + ROUNDING) + slack


@subroutine
def _with_room(pairs: Ints, needed: int) -> Ints:
    larger = np.empty((2, 2 * needed), np.int64)
    for at in range(pairs.shape[1]):
        larger[0, at], larger[1, at] = pairs[0, at], pairs[1, at]
    return larger


@python_fallback
@kernel
def sweep(
    z: Floats,
    slack: Floats,
    counts: Ints,
    focal: Ints,
    pool: Ints,
    neighbors: int,
    reach: float,
    size: Ints,
    pairs: Ints,
    used: int,
) -> tuple[Ints, int]:
    """Append the focal points' links to ``pairs[:, :used]``, and fill in their ``size``.

    ``focal`` and ``pool`` are sorted by the first coordinate.
    """
    near, apart = np.empty(len(pool), np.int64), np.empty(len(pool))
    start = done = 0
    while done < len(focal):
        kept = 0
        for source in focal[done:]:
            while start < len(pool) and z[pool[start], 0] < z[source, 0]:
                start += 1
            radius, kept, units = widened(reach, slack[source]), 0, 0
            for direction in (1, -1):
                at = start if direction == 1 else start - 1
                while 0 <= at < len(pool):
                    target = pool[at]
                    at += direction
                    distance = abs(z[target, 0] - z[source, 0])
                    if distance > radius:
                        break
                    if z.shape[1] > 1:
                        square = 0.0
                        for axis in range(z.shape[1]):
                            square += (z[target, axis] - z[source, axis]) ** 2
                        if square > radius * radius:
                            continue
                        distance = np.sqrt(square)
                    slot = kept
                    while slot and apart[slot - 1] > distance:
                        near[slot], apart[slot] = near[slot - 1], apart[slot - 1]
                        slot -= 1
                    near[slot], apart[slot] = target, distance
                    kept += 1
                    units += counts[target]
                    if units >= neighbors:
                        last, seen = 0, counts[near[0]]
                        while seen < neighbors:
                            last += 1
                            seen += counts[near[last]]
                        radius = min(radius, widened(apart[last], slack[source]))
                        while apart[kept - 1] > radius:
                            kept -= 1
                            units -= counts[near[kept]]
            if used + kept > pairs.shape[1]:
                break
            for slot in range(kept):
                pairs[0, used + slot], pairs[1, used + slot] = source, near[slot]
            size[source] = units
            used += kept
            done += 1
        if done < len(focal):  # growing it inside the loop would make numba count references
            pairs = _with_room(pairs, used + kept)
    return pairs, used


@python_fallback
@kernel
def walk(
    lists: Neighbors,
    rows: Ints,
    slack: Floats,
    counts: Ints,
    focal: Ints,
    neighbors: int,
    reach: float,
    size: Ints,
    pairs: Ints,
    used: int,
) -> tuple[Ints, int, Ints]:
    """Like ``sweep``, from row ``rows[i]`` of the lists for ``focal[i]``.

    Also return the focal points whose list ended before their set was certain.
    """
    points, distances = lists
    length = points.shape[1]
    unsettled, left, done = np.empty(len(focal), np.int64), 0, 0
    while done < len(focal):
        if used + length > pairs.shape[1]:
            pairs = _with_room(pairs, used + length)
        while done < len(focal) and used + length <= pairs.shape[1]:
            source, row = focal[done], rows[done]
            radius, units, at, end = min(widened(reach, slack[source]), 1e300), 0, 0, used
            while at < length and distances[row, at] <= radius:
                target = points[row, at]
                pairs[0, end], pairs[1, end] = source, target
                end += counts[target] > 0
                units += counts[target]
                tight = min(radius, widened(distances[row, at], slack[source]))
                radius = tight if units >= neighbors else radius
                at += 1
            if at < length:
                size[source], used = units, end
            else:
                unsettled[left] = source
                left += 1
            done += 1
    return pairs, used, unsettled[:left]


def set_means(links: Links, space: Space, values: Floats) -> Floats:
    """Average a value of the units over each point's match set; 0 where it has none."""
    at_point = _sums(space.point, values, links)
    return _sums(links.source, at_point.take(links.target) / links.size.take(links.source), links)


def set_squares(links: Links, space: Space, values: Floats) -> Floats:
    """Sum the squared deviations of a value from its mean over each point's match set."""
    (source, target, _), means = links, set_means(links, space, values)
    if len(space.row) == len(values):  # each unit is a point of its own
        return _sums(source, (values.take(target) - means.take(source)) ** 2, links)
    center = _sums(space.point, values / space.counts[space.point], links)
    within = _sums(space.point, (values - center[space.point]) ** 2, links)
    between = space.counts[target] * (center[target] - means[source]) ** 2
    return _sums(source, within[target] + between, links)


def uses(links: Links, space: Space, power: int, mass: Floats | None = None) -> Floats:
    """Sum, for each unit, a power of its weights as a match: K for 1, and K' for 2.

    A match inherits the ``mass`` of the unit that it serves.
    """
    size = links.size.take(links.source)
    served = space.counts if mass is None else _sums(space.point, mass**power, links)
    weights = served.take(links.source) / (size if power == 1 else size * size)
    return _sums(links.target, weights, links).take(space.point)


def _sums(points: Ints, values: Floats, links: Links) -> Floats:
    """Add up the values that belong to each point of the space."""
    return np.asarray(np.bincount(points, values, len(links.size)), dtype=np.float64)
