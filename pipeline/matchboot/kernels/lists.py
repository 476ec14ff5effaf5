"""Lists of each point's nearest points in the other arm, which serve all resamples of a fit."""

from typing import Any

import numpy as np

from matchboot.compiled.jit import either, in_place, inlined, kernel, rarely
from matchboot.core.arrays import LANES, Floats, Indices, Ints
from matchboot.matching.brute_force import by_comparing
from matchboot.matching.search import Neighbors, Tree, nearby_together, widened
from matchboot.matching.space import Space

MOST_LISTED = 30_000_000
_MOST_COMPARED, _LONGEST_COMPARED = 8192, 32  # for more candidates or longer lists, a tree wins
_ROWS = 16  # that are listed in turn, so that no step waits for the one before
_ENDS = np.array([-np.inf]), np.array([np.inf])

U: Any = np.uint64


def nearest_lists(space: Space, pool: int, length: int) -> Neighbors:
    """List ``length`` points of the arm ``pool`` for each point of the other, nearest first.

    Where the arm has too few, a row ends with some of them again, at an infinite distance.
    """
    if space.z.shape[1] == 1:
        return Neighbors(*_along_line(*_arms_on_line(space, pool), length))
    candidates, focal = space.arm(pool), space.arm(1 - pool)
    if len(candidates) <= (_MOST_COMPARED if length <= _LONGEST_COMPARED else length):
        return Neighbors(*by_comparing(space.z, focal, candidates, length))
    searched = nearby_together(space, focal)
    found, rows = Tree(space, candidates).neighbors(searched, length), np.argsort(searched)
    return Neighbors(found.point[rows], found.distance[rows])


def single_steps(space: Space, pool: int, length: int, checked: int) -> Indices | None:
    """Return ``as_steps`` of the lists on one covariate, which are made a few rows at a time."""
    slack = space.slack[: space.first_treated] if pool else space.slack[space.first_treated :]
    steps = np.empty((len(slack), length - 1), np.uint32)
    return steps if _steps_along_line(*_arms_on_line(space, pool), slack, checked, steps) else None


@in_place
def as_steps(points: Ints, distances: Floats, slack: Floats, checked: int, out: Indices) -> bool:
    """Fill in where each listed candidate's copies lie. Say if the first so many have no tie.

    From a later tie on, a list repeats its nearest candidate, and so runs out.
    """
    ties = 0
    for row in range(len(out)):
        end = out.shape[1]
        for rank in range(U(out.shape[1])):
            tie = widened(distances[row, rank], slack[row])
            if rarely((distances[row, rank + U(1)] <= tie) & (tie < np.inf)):
                end = min(end, np.int64(rank))
            out[row, rank] = points[row, rank] * LANES
        for later in range(end, out.shape[1]):
            out[row, later] = points[row, 0] * LANES
        ties += end < min(checked, out.shape[1])
    return not ties


def _arms_on_line(space: Space, pool: int) -> tuple[Floats, Floats, int]:
    """Return the focal points, the pool between two sentinels, and the number of its first."""
    z, split = space.z.reshape(-1), space.first_treated
    focal, candidates = (z[:split], z[split:]) if pool else (z[split:], z[:split])
    return focal, np.concatenate([_ENDS[0], candidates, _ENDS[1]]), pool * split


@kernel
def _along_line(focal: Floats, line: Floats, first: int, length: int) -> tuple[Ints, Floats]:
    points, distances = np.empty((len(focal), length), np.int64), np.empty((len(focal), length))
    lefts, left = np.empty(_ROWS, U), 0
    for at in range(0, len(focal), _ROWS):
        rows = focal[at : at + _ROWS]
        left = _outward(rows, line, first, left, lefts, points[at:], distances[at:])
    return points, distances


@kernel
def _steps_along_line(
    focal: Floats, line: Floats, first: int, slack: Floats, checked: int, out: Indices
) -> bool:
    shape, lefts, left = (_ROWS, out.shape[1] + 1), np.empty(_ROWS, U), 0
    points, distances = np.empty(shape, np.int64), np.empty(shape)
    for at in range(0, len(focal), _ROWS):
        left = _outward(focal[at : at + _ROWS], line, first, left, lefts, points, distances)
        if not as_steps(points, distances, slack[at:], checked, out[at : at + _ROWS]):
            return False
    return True


@inlined
def _outward(
    focal: Floats, line: Floats, first: int, passed: int, lefts: Any, points: Ints, apart: Floats
) -> int:
    """List from each point's place among the pool. Return how many of those the last has passed."""
    for row in range(len(focal)):
        while line[U(passed + 1)] <= focal[row]:
            passed += 1
        lefts[row] = passed
    listed = min(points.shape[1], len(line) - 2)
    for rank in range(U(listed)):
        for row in range(len(focal)):
            left, right = lefts[row], lefts[row] + rank + U(1)
            below, above = focal[row] - line[left], line[right] - focal[row]
            points[row, rank] = either(below <= above, left, right) + U(first - 1)
            apart[row, rank] = below if below < above else above
            lefts[row] = left - U(below <= above)
    for row in range(len(focal)):
        for beyond in range(listed, points.shape[1]):
            points[row, beyond], apart[row, beyond] = first + len(line) - 3, np.inf
    return passed
