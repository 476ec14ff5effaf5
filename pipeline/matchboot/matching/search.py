"""Finding match sets: the nearest units, and every unit that ties with the last of them.

There are two searches. ``sweep`` moves outward along the sorted first coordinate, which is all that
one covariate needs. ``walk`` reads lists of nearest points that a k-d tree has made.

Both run over points and not over units. Units with equal covariates share a point, and a search is
given the number of units at each point. A resample only changes those counts, so the same searches
serve the sample and its resamples, and tied units never make a long list of pairs.

A *focal* point is a point that seeks matches, and the *pool* holds the points that it may take.
A *link* joins a focal point, its source, to one point in its match set, its target.
"""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import inlined, kernel, subroutine
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats, Ints
from matchboot.core.steps import counting
from matchboot.matching.brute_force import beats_a_tree, nearest_by_brute_force
from matchboot.matching.links import Links, join_links
from matchboot.matching.space import ROUNDING, Space

_LISTED_AT_ONCE = 1 << 21  # entries in the lists of one batch of points, which bounds the memory
_MIN_COUNTED_LENGTH = 64  # a shorter list counts as this long, so that progress is reported often
_LONGEST_BY_BRUTE_FORCE = 200  # for lists longer than this, brute force is slower than the tree
_FEWEST_REORDERED = 10_000  # fewer points fit in the processor's cache in any order
_Z_CURVE_AXES = 8
_Z_CURVE_BITS = 4  # for each axis, which is cut into 16 cells
_FAR = 1e300  # beyond any real distance, yet below the infinity that ends a list


class Neighbors(NamedTuple):
    """A row of nearest pool points for each focal point, with the nearest first.

    If a row is longer than the pool, its extra entries have an infinite distance.
    """

    point: Ints
    distance: Floats


def match_sets(space: Space, focal: Ints, pool: Ints, neighbors: int, reach: float) -> Links:
    """Find the ``neighbors`` nearest units in the pool for each focal point, with any ties.

    ``focal`` and ``pool`` list points of the space. No match lies farther away than ``reach``.
    """
    if space.z.shape[1] == 1:
        return sorted_search(space, focal, pool, neighbors, reach)
    return tree_search(space, focal, pool, neighbors, reach)


def local_sets(space: Space, focal: Ints, pool: Ints, neighbors: int) -> Links:
    """Find match sets within the exact strata, with no caliper.

    A focal point whose stratum has fewer than ``neighbors`` units of the pool looks in all strata.
    """
    links = match_sets(space, focal, pool, neighbors, space.width)
    short_points = focal[links.size[focal] < neighbors]
    if len(short_points) == 0:
        return links

    is_full = links.size >= neighbors
    kept = is_full[links.source]
    within_strata = Links(links.source[kept], links.target[kept], np.where(is_full, links.size, 0))
    # The first coordinate is the stratum.
    unstratified = space._replace(z=np.ascontiguousarray(space.z[:, 1:]))
    across_strata = tree_search(unstratified, short_points, pool, neighbors, np.inf)
    return join_links(within_strata, across_strata)


def sorted_search(space: Space, focal: Ints, pool: Ints, neighbors: int, reach: float) -> Links:
    """Find the match sets by ``sweep``."""
    size = np.zeros(len(space.row), dtype=np.int64)
    pairs = _empty_pairs(len(focal), neighbors)
    pairs, used = sweep(
        space.z, space.slack, space.counts, focal, pool, neighbors, reach, size, pairs, 0
    )
    return Links(source=pairs[0, :used], target=pairs[1, :used], size=size)


def tree_search(space: Space, focal: Ints, pool: Ints, neighbors: int, reach: float) -> Links:
    """Find the match sets by ``walk``.

    If a point's match set may go on past the end of its list, it tries again with a longer list.
    """
    tree = Tree(space, pool)
    size = np.zeros(len(space.row), dtype=np.int64)
    pairs = _empty_pairs(len(focal), neighbors)
    used = 0
    length = neighbors + 1  # the extra point shows whether anything ties with the last neighbour
    pending = in_z_curve_order(space, focal)
    while len(pending):
        still_pending = []
        n_batches = 1 + len(pending) * max(length, _MIN_COUNTED_LENGTH) // _LISTED_AT_ONCE
        for batch in counting(np.array_split(pending, n_batches), "matching"):
            lists = tree.neighbors(batch, length)
            rows = np.arange(len(batch))
            pairs, used, unsettled = walk(
                lists, rows, space.slack, space.counts, batch, neighbors, reach, size, pairs, used
            )
            still_pending.append(unsettled)
        pending = np.concatenate(still_pending)
        length *= 4
    return Links(source=pairs[0, :used], target=pairs[1, :used], size=size)


def _empty_pairs(n_focal: int, neighbors: int) -> Ints:
    """Make room for the links, with a few to spare for ties. A search enlarges it if need be."""
    return np.empty((2, n_focal * neighbors + 16), dtype=np.int64)


class Tree:
    """A search for the nearest points of a pool, by a k-d tree or, if quicker, by brute force."""

    def __init__(self, space: Space, pool: Ints) -> None:
        from scipy.spatial import KDTree  # slow to import, and one covariate does without it

        self._z = space.z
        self.uses_brute_force = beats_a_tree(space.z, pool)
        # SciPy pads a short row with the index len(pool), so that index must name a point too.
        self._padded_pool = np.append(pool, pool[-1])
        self._tree = KDTree(space.z[pool], leafsize=24, balanced_tree=False, compact_nodes=False)

    def neighbors(self, points: Ints, length: int) -> Neighbors:
        """List the nearest ``length`` (at least 2) pool points of each given point."""
        if self.uses_brute_force and length <= _LONGEST_BY_BRUTE_FORCE:
            nearest, distances = nearest_by_brute_force(
                self._z, points, self._padded_pool[:-1], length
            )
            return Neighbors(nearest, distances)
        length = min(length, len(self._padded_pool))
        tree_distances, positions = self._tree.query(self._z[points], k=length)
        return Neighbors(self._padded_pool[positions], np.asarray(tree_distances))


def in_z_curve_order(space: Space, points: Ints) -> Ints:
    """Order many points along a Z-curve, so that successive searches hit the processor's cache.

    Each axis is cut into cells at its quantiles. A point's place on the curve interleaves the bits
    of its cells' numbers.
    """
    if len(points) < _FEWEST_REORDERED:
        return points
    n_cells = 2**_Z_CURVE_BITS
    levels = np.arange(1, n_cells) / n_cells
    cells_by_axis = []
    for values in space.z[points, :_Z_CURVE_AXES].T:
        cuts = np.quantile(values[::16], levels)  # every 16th point is enough for rough quantiles
        cells_by_axis.append(np.searchsorted(cuts, values))

    place = np.zeros(len(points), dtype=np.int64)
    for bit in reversed(range(_Z_CURVE_BITS)):
        for cells in cells_by_axis:
            place = 2 * place + ((cells >> bit) & 1)
    return points[np.argsort(place, kind="stable")]


@inlined
def tie_radius(distance: Any, slack: Any) -> Any:
    """Return the largest distance that ties with ``distance``, given its rounding ``slack``."""
    return distance * (1 + ROUNDING) + slack


@subroutine
def _enlarged(pairs: Ints, needed: int) -> Ints:
    """Copy the links into an array with room for twice the number that is needed."""
    larger = np.empty((2, 2 * needed), np.int64)
    for link in range(pairs.shape[1]):
        larger[0, link] = pairs[0, link]
        larger[1, link] = pairs[1, link]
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

    ``pairs`` has a row of sources and a row of targets. Return it, perhaps enlarged, with the new
    number of links. ``z``, ``slack`` and ``counts`` run over all points, as in ``Space``.

    ``focal`` and ``pool`` are sorted by the first coordinate. From each focal point the search goes
    right and then left, and keeps its candidates sorted by distance. Once they hold enough units,
    the radius shrinks to the last neighbour's distance. A direction ends where the first coordinate
    alone is beyond the radius.
    """
    candidates = np.empty(len(pool), np.int64)
    distances = np.empty(len(pool))
    start = 0  # the first position in the pool that is not to the left of the focal point
    n_done = 0
    while n_done < len(focal):
        n_kept = 0
        for source in focal[n_done:]:
            while start < len(pool) and z[pool[start], 0] < z[source, 0]:
                start += 1
            radius = tie_radius(reach, slack[source])
            n_kept = 0
            n_units = 0  # at the candidates that are kept
            for direction in (1, -1):
                position = start if direction == 1 else start - 1
                while 0 <= position < len(pool):
                    target = pool[position]
                    position += direction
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

                    # Insert the target among the sorted candidates.
                    rank = n_kept
                    while rank and distances[rank - 1] > distance:
                        candidates[rank] = candidates[rank - 1]
                        distances[rank] = distances[rank - 1]
                        rank -= 1
                    candidates[rank] = target
                    distances[rank] = distance
                    n_kept += 1
                    n_units += counts[target]

                    # Find the last neighbour, and drop the candidates that do not tie with it.
                    if n_units >= neighbors:
                        last = 0
                        units_up_to_last = counts[candidates[0]]
                        while units_up_to_last < neighbors:
                            last += 1
                            units_up_to_last += counts[candidates[last]]
                        radius = min(radius, tie_radius(distances[last], slack[source]))
                        while distances[n_kept - 1] > radius:
                            n_kept -= 1
                            n_units -= counts[candidates[n_kept]]

            if used + n_kept > pairs.shape[1]:
                break  # this point is searched again after ``pairs`` has grown
            for rank in range(n_kept):
                pairs[0, used + rank] = source
                pairs[1, used + rank] = candidates[rank]
            size[source] = n_units
            used += n_kept
            n_done += 1
        # Replacing the array inside the inner loop would make numba count references there.
        if n_done < len(focal):
            pairs = _enlarged(pairs, used + n_kept)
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
    """Do what ``sweep`` does, with the candidates of ``focal[i]`` in ``rows[i]`` of the lists.

    Also return the *unsettled* focal points, whose list ended before their set was certain.
    """
    points, distances = lists
    length = points.shape[1]
    unsettled = np.empty(len(focal), np.int64)
    n_unsettled = 0
    n_done = 0
    while n_done < len(focal):
        # As in ``sweep``, the array grows outside the inner loop.
        if used + length > pairs.shape[1]:
            pairs = _enlarged(pairs, used + length)
        while n_done < len(focal) and used + length <= pairs.shape[1]:
            source = focal[n_done]
            row = rows[n_done]
            radius = min(tie_radius(reach, slack[source]), _FAR)
            n_units = 0
            rank = 0
            end = used
            while rank < length and distances[row, rank] <= radius:
                target = points[row, rank]
                # For speed this loop has no branch. It always writes the link, and keeps the link
                # by moving ``end`` only if the target has a unit in this resample.
                pairs[0, end] = source
                pairs[1, end] = target
                end += counts[target] > 0
                n_units += counts[target]
                radius_if_last = min(radius, tie_radius(distances[row, rank], slack[source]))
                radius = radius_if_last if n_units >= neighbors else radius
                rank += 1
            if rank < length:
                size[source] = n_units
                used = end
            else:
                unsettled[n_unsettled] = source
                n_unsettled += 1
            n_done += 1
    return pairs, used, unsettled[:n_unsettled]
