"""A fit of ``nearest`` on one covariate, laid out as points on a line."""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.compiled.jit_modes import python_fallback
from matchboot.core.arrays import Floats, Indices
from matchboot.matching.space import Space

U: Any = np.uint64


class PointsOnLine(NamedTuple):
    """Units on a line. Candidate j of the pool has slot j + 1, between two sentinels."""

    pool: int  # the arm that supplies the matches
    offset: int  # the position of that arm's first unit
    slot_x: Floats
    slot_y: Floats
    x: Floats  # of all units
    y: Floats
    slot: Indices  # for each focal unit, the last slot to its left
    slack: float  # distances that differ by less may be a tie


def line_of(space: Space, residual: Floats, pool: int, controls: int) -> PointsOnLine | None:
    """Lay out a space, unless it has more coordinates or two candidates tie."""
    if space.z.shape[1] > 1:
        return None
    start, stop = (controls, len(residual)) if pool else (0, controls)
    x, slots = space.z.reshape(-1).take(space.point), np.empty((2, stop - start + 2))
    slot = np.zeros(len(x), np.uint32)
    slack = _lay_out(x, residual, space.slack, start, slots, slot)
    return (
        None
        if slack < 0
        else PointsOnLine(pool, start, slots[0], slots[1], x, residual, slot, slack)
    )


@python_fallback
@in_place
def _lay_out(
    x: Floats, y: Floats, slacks: Floats, start: int, slots: Floats, slot: Indices
) -> float:
    """Fill in the slots and each focal unit's own. Return the slack, or -1 if candidates tie."""
    slack, count, left = 0.0, slots.shape[1] - 2, 0
    for one in slacks:
        slack = max(slack, 4 * one)
    slots[0, 0], slots[0, -1], slots[1, 0], slots[1, -1] = -np.inf, np.inf, 0.0, 0.0
    for at in range(count):
        slots[0, at + 1], slots[1, at + 1] = x[start + at], y[start + at]
        if not slots[0, at + 1] - slots[0, at] > slack:
            return -1.0
    unit, last = (0, start) if start else (count, len(x))
    while unit < last:  # with no branch, which would often be mispredicted
        passes, slot[U(unit)] = int(slots[0, U(left + 1)] <= x[U(unit)]), left
        left, unit = left + passes, unit + 1 - passes
    return slack
