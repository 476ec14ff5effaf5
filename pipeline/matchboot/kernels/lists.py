"""Lists of each point's nearest points in the other arm, which serve all resamples of a fit.

A resample holds only units of the sample, so a focal point's match in it is the first entry of the
point's list that the resample holds. A list *runs out* if the resample holds too few of its
entries. An entry's place in its list is its *rank*, from 0 for the nearest. The package's docstring
defines the other terms, and ``line`` defines *slots* and *sentinels*.

With one covariate, a list is made by moving outward from the focal point, each time to the nearer
of the next candidates on the left and on the right. With candidates at 1, 4, 6 and 9, the list of
a point at 4.5 is 4, 6, 1, 9.
"""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.instructions import either, rarely
from matchboot.compiled.jit import in_place, inlined, kernel
from matchboot.compiled.vectors import U
from matchboot.core.arrays import LANES, Floats, Indices, Ints, Words
from matchboot.kernels.line import N_SENTINELS
from matchboot.matching.brute_force import nearest_by_brute_force
from matchboot.matching.search import Neighbors, Tree, in_z_curve_order, tie_radius
from matchboot.matching.space import Space

MOST_LISTED = 30_000_000
"""The most entries in all lists of a fit together, which bounds their memory."""

# With more candidates or longer lists than these, a k-d tree beats comparing all pairs.
_MOST_COMPARED = 8192
_LONGEST_COMPARED = 32

# Each entry of a list depends on the entry before it. So this many lists are grown in turn, and the
# processor can work on several entries at once.
_ROWS_AT_ONCE = 16
_LEFT_SENTINEL = np.array([-np.inf])
_RIGHT_SENTINEL = np.array([np.inf])


class _ArmsOnLine(NamedTuple):
    """The sorted coordinates of both arms' points, for one covariate."""

    focal_x: Floats
    slot_x: Floats  # of the candidates, between two sentinels, as in ``line``
    first_candidate: int  # the point in slot 1


def nearest_lists(space: Space, pool: int, length: int) -> Neighbors:
    """List ``length`` points of the arm ``pool`` for each point of the other arm, nearest first.

    Both arrays of the result have the shape (focal points, length). If the pool has too few
    points, a row is padded with some of them again, at an infinite distance.
    """
    if space.z.shape[1] == 1:
        focal_x, slot_x, first_candidate = _arms_on_line(space, pool)
        points, distances = _list_on_line(focal_x, slot_x, first_candidate, length)
        return Neighbors(points, distances)

    candidates = space.arm(pool)
    focal = space.arm(1 - pool)
    most_compared = _MOST_COMPARED if length <= _LONGEST_COMPARED else length
    if len(candidates) <= most_compared:
        points, distances = nearest_by_brute_force(space.z, focal, candidates, length)
        return Neighbors(points, distances)

    search_order = in_z_curve_order(space, focal)
    lists = Tree(space, candidates).neighbors(search_order, length)
    rows = np.argsort(search_order)
    return Neighbors(lists.point[rows], lists.distance[rows])


def steps_on_line(space: Space, pool: int, length: int, n_checked: int) -> Indices | None:
    """Return the lists on one covariate as steps (see ``as_steps``), or None at an early tie.

    A tie is early if it is in the first ``n_checked`` ranks of a list. Only a few lists at a time
    are held in memory with their distances.
    """
    focal = slice(space.first_treated, None) if pool == 0 else slice(0, space.first_treated)
    slack = space.slack[focal]
    focal_x, slot_x, first_candidate = _arms_on_line(space, pool)
    steps = np.empty((len(slack), length - 1), np.uint32)
    is_free_of_ties = _fill_steps_on_line(focal_x, slot_x, first_candidate, slack, n_checked, steps)
    return steps if is_free_of_ties else None


@in_place
def as_steps(
    points: Ints, distances: Floats, slack: Floats, n_checked: int, steps: Indices
) -> bool:
    """Fill in the lists as *steps*, and return whether no list has a tie in its first ranks.

    A step is a listed point times LANES, which is where that point's lanes lie among the copies
    of a group of resamples. So each unit must be a point of its own. ``steps``, shape (lists,
    length - 1), leaves out the lists' last rank, which only shows whether the rank before it ties.

    Steps cannot express a tie. From its first tie on, a list therefore repeats its nearest
    candidate. A resample that gets so far lacks that candidate, and so the list runs out. Only a
    tie in the first ``n_checked`` ranks makes the result False.
    """
    n_ranks = steps.shape[1]
    n_early_ties = 0
    for row in range(len(steps)):
        first_tie = n_ranks
        for rank in range(U(n_ranks)):
            tie_limit = tie_radius(distances[row, rank], slack[row])
            # ``&`` makes this one branch, where ``and`` would make two.
            if rarely((distances[row, rank + U(1)] <= tie_limit) & (tie_limit < np.inf)):
                first_tie = min(first_tie, np.int64(rank))
            steps[row, rank] = points[row, rank] * LANES
        for later_rank in range(first_tie, n_ranks):
            steps[row, later_rank] = points[row, 0] * LANES
        if first_tie < min(n_checked, n_ranks):
            n_early_ties += 1
    return n_early_ties == 0


def _arms_on_line(space: Space, pool: int) -> _ArmsOnLine:
    x = space.z.reshape(-1)
    control_x = x[: space.first_treated]
    treated_x = x[space.first_treated :]
    if pool == 0:
        slot_x = np.concatenate([_LEFT_SENTINEL, control_x, _RIGHT_SENTINEL])
        return _ArmsOnLine(treated_x, slot_x, first_candidate=0)
    slot_x = np.concatenate([_LEFT_SENTINEL, treated_x, _RIGHT_SENTINEL])
    return _ArmsOnLine(control_x, slot_x, first_candidate=space.first_treated)


@kernel
def _list_on_line(
    focal_x: Floats, slot_x: Floats, first_candidate: int, length: int
) -> tuple[Ints, Floats]:
    """Return the points and the distances of the lists, each of shape (focal points, length)."""
    points = np.empty((len(focal_x), length), np.int64)
    distances = np.empty((len(focal_x), length))
    left_slots = np.empty(_ROWS_AT_ONCE, U)
    slot = 0
    for start in range(0, len(focal_x), _ROWS_AT_ONCE):
        x = focal_x[start : start + _ROWS_AT_ONCE]
        slot = _list_outward(
            x, slot_x, first_candidate, slot, left_slots, points[start:], distances[start:]
        )
    return points, distances


@kernel
def _fill_steps_on_line(
    focal_x: Floats,
    slot_x: Floats,
    first_candidate: int,
    slack: Floats,
    n_checked: int,
    steps: Indices,
) -> bool:
    """Make a few lists at a time, and turn them into steps. Return False at an early tie."""
    shape = (_ROWS_AT_ONCE, steps.shape[1] + 1)
    points = np.empty(shape, np.int64)
    distances = np.empty(shape)
    left_slots = np.empty(_ROWS_AT_ONCE, U)
    slot = 0
    for start in range(0, len(focal_x), _ROWS_AT_ONCE):
        stop = start + _ROWS_AT_ONCE
        x = focal_x[start:stop]
        slot = _list_outward(x, slot_x, first_candidate, slot, left_slots, points, distances)
        if not as_steps(points, distances, slack[start:], n_checked, steps[start:stop]):
            return False
    return True


@inlined
def _list_outward(
    focal_x: Floats,
    slot_x: Floats,
    first_candidate: int,
    slot: int,
    left_slots: Words,
    points: Ints,
    distances: Floats,
) -> int:
    """Fill in the first rows of ``points`` and ``distances`` for a few sorted focal points.

    The search for their slots starts at ``slot``. Return the slot of the last of them, where the
    next call can start. ``left_slots`` is scratch, for each row's next unlisted slot on the left.
    """
    for row in range(len(focal_x)):
        while slot_x[U(slot + 1)] <= focal_x[row]:
            slot += 1
        left_slots[row] = slot

    n_candidates = len(slot_x) - N_SENTINELS
    n_listed = min(points.shape[1], n_candidates)
    for rank in range(U(n_listed)):
        for row in range(len(focal_x)):
            left = left_slots[row]
            right = left + rank + U(1)  # the ``rank`` slots between the two are already listed
            to_left = focal_x[row] - slot_x[left]
            to_right = slot_x[right] - focal_x[row]
            # Either side is as likely to be nearer, so the choice is made with no branch.
            takes_left = to_left <= to_right
            points[row, rank] = either(takes_left, left, right) + U(first_candidate - 1)
            distances[row, rank] = to_left if to_left < to_right else to_right
            left_slots[row] = left - U(takes_left)

    last_candidate = first_candidate + n_candidates - 1
    for row in range(len(focal_x)):
        for padded_rank in range(n_listed, points.shape[1]):
            points[row, padded_rank] = last_candidate
            distances[row, padded_rank] = np.inf
    return slot
