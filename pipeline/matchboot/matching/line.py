"""A fit of ``nearest`` on one covariate, laid out as points on a line."""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Floats, Indices
from matchboot.matching.space import Space


class Line(NamedTuple):
    """Units on a line. Candidate j of the pool has slot j + 1, between two sentinels."""

    pool: int  # the arm that supplies the matches
    offset: int  # the position of that arm's first unit
    slot_x: Floats
    slot_y: Floats
    x: Floats  # of all units
    y: Floats
    slot: Indices  # for each focal unit, the last slot to its left
    slack: float  # distances that differ by less may be a tie


def line_of(space: Space, residual: Floats, pool: int, controls: int) -> Line | None:
    """Lay out a space, unless it has more coordinates or two candidates tie."""
    if space.z.shape[1] > 1:
        return None
    start, stop = (controls, len(residual)) if pool else (0, controls)
    line, distinct = _lay_out(space, residual, pool, start, stop)
    return line if distinct else None


@kernel
def _lay_out(space: Space, y: Floats, pool: int, start: int, stop: int) -> tuple[Line, bool]:
    x, slot, slack = np.empty(len(y)), np.zeros(len(y), np.uint32), 0.0
    for unit in range(len(y)):
        x[unit] = space.z[space.point[unit], 0]
        slack = max(slack, 4 * space.slack[space.point[unit]])
    slot_x, slot_y = np.empty(stop - start + 2), np.zeros(stop - start + 2)
    slot_x[0], slot_x[-1], distinct = -np.inf, np.inf, True
    for at in range(1, stop - start + 1):
        slot_x[at], slot_y[at] = x[start + at - 1], y[start + at - 1]
        distinct &= slot_x[at] - slot_x[at - 1] > slack
    left = 0
    for unit in range(0 if pool else stop, start if pool else len(y)):
        while slot_x[left + 1] <= x[unit]:
            left += 1
        slot[unit] = left
    return Line(pool, start, slot_x, slot_y, x, y, slot, slack), distinct
