"""The kernels that match 32 resamples at once. ``lanes`` explains the method, with an example.

The package's docstring defines the terms.

``read`` and ``write`` (see ``compiled.vectors``) move the 32 lanes of one unit, and take a flat
index. In an array of shape (groups, units, LANES), a unit's lanes start at the flat index
``(group * units + unit) * LANES``. A variable that holds what ``read`` returned has a value for
each resample of the group, and ``where`` serves as its ``if``.

The kernels share these arguments:

- ``copies``, shape (groups, units, LANES): how many times each resample holds each unit.
- ``uses``, shape (groups, candidates, LANES): K, of all copies of a candidate together.
- ``residual``, shape (units,).
- ``first_focal`` and ``first_pool``: the first unit of each of the two arms. One of them is 0.
- ``sign``: 1 if the treated are focal, and otherwise -1.
- ``sums``, shape (groups, N_SUMS, LANES), to which the results are added.
"""

from typing import Any

import numpy as np

from matchboot.compiled.jit import in_place, inlined, kernel
from matchboot.compiled.vectors import (
    WIDTH,
    U,
    aligned,
    as_bits,
    filled,
    multiply_add,
    read,
    where,
    widen,
    write,
)
from matchboot.core.arrays import LANES, Copies, Floats, Indices, Ints
from matchboot.matching.search import tie_radius

STRIDE = 6  # steps down a list between two checks of whether any lane still lacks its match

# Each resample has three sums, and these are their places on the middle axis of ``sums``.
DIFFERENCES = 0  # the sum of the matched differences
MATCHED = 1  # the number of copies of focal units that should have a match
LOST = 2  # how many of those were not passed on to a candidate
N_SUMS = 3

_SUMMED_LANES = 4 * WIDTH  # lanes whose sums fit in the processor's registers
_LARGEST_RADIUS = 1e300  # finite, so that the infinite distances that pad a list lie outside it
_NO_RADIUS = -1.0  # no distance is within it


@in_place
def match_nearest(
    copies: Copies,
    steps: Indices,
    uses: Any,
    residual: Floats,
    first_focal: int,
    first_pool: int,
    sign: int,
    sums: Floats,
) -> None:
    """Pass the copies of each focal unit down its list, to the first candidate that is present.

    ``steps``, shape (focal units, a multiple of STRIDE), holds each listed candidate's unit times
    LANES. ``uses`` has room either for all groups or for one group, which is then reused. It holds
    8-bit or 16-bit integers, and an overflow shows as lost copies.
    """
    n_groups_kept, n_candidates, _ = uses.shape
    for group in range(len(copies)):
        # In this group, a unit's lanes lie at these flat indices plus unit * LANES.
        copies_start = group * copies.shape[1] * LANES
        uses_start = (group % n_groups_kept * n_candidates - first_pool) * LANES
        for unit in range(first_pool, first_pool + n_candidates):
            write(uses, uses_start + unit * LANES, filled(uses.dtype.type(0), LANES))
        for focal in range(len(steps)):
            focal_copies = read(copies, copies_start + (first_focal + focal) * LANES, LANES)
            waiting = widen(focal_copies, uses.dtype)
            for stride_start in range(0, steps.shape[1], STRIDE):
                for rank in range(STRIDE):
                    step = steps[focal, U(stride_start + rank)]
                    is_present = read(copies, copies_start + step, LANES) > 0
                    old_uses = read(uses, uses_start + step, LANES)
                    write(uses, uses_start + step, where(is_present, old_uses + waiting, old_uses))
                    waiting = where(is_present, 0, waiting)
                if not as_bits(waiting > 0):
                    break
        _add_sums(copies, uses, group, residual, first_focal, first_pool, sign, sums)


@kernel
def match_with_ties(
    copies: Copies,
    listed_points: Ints,
    distances: Floats,
    point_of_unit: Ints,
    slack: Floats,
    reach: float,
    neighbors: int,
    residual: Floats,
    first_focal: int,
    first_pool: int,
    sign: int,
    sums: Floats,
) -> tuple[Copies, Floats]:
    """Match with ties, several neighbours or a caliper, and add to the sums.

    ``listed_points`` and ``distances``, shape (focal points, length), are the lists. ``slack`` has
    a value for every point. Return the copies that found a match, which are shaped like ``copies``
    but filled in only for the focal units, and the uses.
    """
    n_groups, n_units, _ = copies.shape
    n_candidates = first_focal if first_focal else n_units - first_pool
    matched = np.empty_like(copies)
    uses = aligned(n_groups * n_candidates * LANES).reshape(n_groups, n_candidates, LANES)
    # Both are flat, of shape (points, LANES). ``_share_out`` says what the results are.
    point_copies = aligned(len(slack) * LANES)
    point_results = aligned(len(slack) * LANES)
    for group in range(n_groups):
        copies_start = group * n_units * LANES
        for place in range(len(point_copies)):
            point_copies[place] = 0.0
            point_results[place] = 0.0

        # Add up the copies at each point, and those of the whole pool.
        pool_size = filled(0.0, LANES)
        for unit in range(n_units):
            n_copies = widen(read(copies, copies_start + unit * LANES, LANES), np.float64)
            point_start = point_of_unit[unit] * LANES
            write(point_copies, point_start, read(point_copies, point_start, LANES) + n_copies)
            if first_pool <= unit < first_pool + n_candidates:
                pool_size += n_copies

        # Match each focal point.
        for row in range(len(listed_points)):
            point = point_of_unit[first_focal] + row
            rule = (slack[point], reach, neighbors)
            _share_out(listed_points, distances, row, point, point_copies, rule, point_results)

        # Pass each point's result back to its units.
        for unit in range(n_units):
            unit_copies = read(copies, copies_start + unit * LANES, LANES)
            result = read(point_results, point_of_unit[unit] * LANES, LANES)
            if first_pool <= unit < first_pool + n_candidates:
                unit_uses = result * widen(unit_copies, np.float64)
                # With too few candidates, NaN makes the caller rematch the resample another way.
                unit_uses = where(pool_size < neighbors, np.nan, unit_uses)
                write(uses, (group * n_candidates + unit - first_pool) * LANES, unit_uses)
            else:
                write(matched, copies_start + unit * LANES, where(result > 0.0, unit_copies, 0))
        _add_sums(matched, uses, group, residual, first_focal, first_pool, sign, sums)
    return matched, uses


@inlined
def _share_out(
    listed_points: Ints,
    distances: Floats,
    row: int,
    point: int,
    point_copies: Floats,
    rule: tuple[float, float, int],
    point_results: Floats,
) -> None:
    """Find the match set of one focal point in all lanes, and share its copies among the set.

    This is what ``matching.search.walk`` does for one resample. The point's list is number ``row``,
    and ``rule`` is its slack, the reach and the number of neighbours.

    Each lane has a radius, which starts at the reach, and shrinks to the current distance once the
    set has enough units. Candidates within the radius belong to the set, and so ties are kept.

    In ``point_results``, a focal point holds the number of copies in its set, and a candidate point
    holds the uses of one of its copies. This call sets the first, and adds to the second.
    """
    slack, reach, neighbors = rule
    focal_copies = read(point_copies, point * LANES, LANES)
    widest = filled(min(tie_radius(reach, slack), _LARGEST_RADIUS), LANES)
    radius = where(focal_copies > 0.0, widest, _NO_RADIUS)
    set_size = filled(0.0, LANES)
    depth = 0
    while depth < listed_points.shape[1] and as_bits(radius >= distances[row, depth]):
        candidate_copies = read(point_copies, listed_points[row, depth] * LANES, LANES)
        set_size += where(radius >= distances[row, depth], candidate_copies, 0.0)
        tie_limit = tie_radius(distances[row, depth], slack)
        shrunk_radius = where(radius < tie_limit, radius, tie_limit)
        radius = where(set_size >= neighbors, shrunk_radius, radius)
        depth += 1

    # A list ran out if its last entry is within the radius, since the set might go on beyond it.
    # The point then counts as matched but adds to no uses, so its copies show as lost.
    ran_out = radius >= distances[row, -1]
    write(point_results, point * LANES, where(ran_out, filled(1.0, LANES), set_size))
    share = where(set_size > 0.0, focal_copies / set_size, 0.0)
    share = where(ran_out, 0.0, share)
    for rank in range(depth):
        start = listed_points[row, rank] * LANES
        old_uses = read(point_results, start, LANES)
        write(point_results, start, old_uses + where(radius >= distances[row, rank], share, 0.0))


@inlined
def _add_sums(
    matched: Copies,
    uses: Any,
    group: int,
    residual: Floats,
    first_focal: int,
    first_pool: int,
    sign: int,
    sums: Floats,
) -> None:
    """Add one group's differences, matched copies and lost copies to its sums."""
    n_units = matched.shape[1]
    n_candidates = uses.shape[1]
    n_focal = n_units - n_candidates
    for lane in range(0, LANES, _SUMMED_LANES):
        focal_start = (group * n_units + first_focal) * LANES + lane
        focal_sum, n_matched = _weighted_sum(matched, focal_start, residual, first_focal, n_focal)
        uses_start = group % len(uses) * n_candidates * LANES + lane
        match_sum, n_used = _weighted_sum(uses, uses_start, residual, first_pool, n_candidates)

        sums_start = group * N_SUMS * LANES + lane
        place = sums_start + DIFFERENCES * LANES
        write(sums, place, read(sums, place, _SUMMED_LANES) + (focal_sum - match_sum) * sign)
        place = sums_start + MATCHED * LANES
        write(sums, place, read(sums, place, _SUMMED_LANES) + n_matched)
        place = sums_start + LOST * LANES
        write(sums, place, read(sums, place, _SUMMED_LANES) + (n_matched - n_used))


@inlined
def _weighted_sum(weights: Any, start: int, values: Floats, first_unit: int, n_units: int) -> Any:
    """Return sum(w * v) and sum(w) over a run of units, for ``_SUMMED_LANES`` lanes.

    The first unit's weights are at the flat index ``start``. Integer weights are summed as 32-bit
    integers, and float weights as floats, since ``widen`` leaves floats as they are.
    """
    weighted_sum = filled(0.0, _SUMMED_LANES)
    weight_sum = widen(read(weights, start, _SUMMED_LANES), np.uint32) * 0  # zeros of that type
    for unit in range(n_units):
        weight = widen(read(weights, start + unit * LANES, _SUMMED_LANES), np.uint32)
        value = values[U(first_unit + unit)]
        weighted_sum = multiply_add(widen(weight, np.float64), value, weighted_sum)
        weight_sum += weight
    return weighted_sum, widen(weight_sum, np.float64)
