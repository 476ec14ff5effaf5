"""A fit of ``nearest`` on one covariate, laid out as points on a line.

On a line, a unit's match is the next candidate to its left or the next to its right. The candidates
are sorted into numbered *slots*. The first and the last slot are *sentinels* at minus and plus
infinity, so that every unit has a slot on each side. With candidates at 0.2, 0.5 and 0.9::

    slot       0     1     2     3     4
    slot_x  -inf   0.2   0.5   0.9   inf

A focal unit at 0.6 lies between the slots 2 and 3, and is said to have the slot 2. The package's
docstring defines the other terms.
"""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.jit import in_place
from matchboot.compiled.jit_modes import python_fallback
from matchboot.compiled.vectors import U
from matchboot.core.arrays import Floats, Indices
from matchboot.matching.space import Space

N_SENTINELS = 2

# The line's slack is this multiple of the largest slack of any point, so that no tie is missed.
_SLACK_MARGIN = 4
_TIED = -1.0  # stands in for the slack when two candidates tie


class PointsOnLine(NamedTuple):
    """Units on a line. Candidate j of the pool has the slot j + 1."""

    pool: int  # the arm that supplies the matches
    offset: int  # the first unit of that arm
    slot_x: Floats  # shape (candidates + 2,): the coordinate of each slot
    slot_y: Floats  # shape (candidates + 2,): the residual of each slot; 0 for a sentinel
    x: Floats  # shape (units,): the coordinates of both arms
    y: Floats  # shape (units,): the residuals of both arms
    slot: Indices  # shape (units,): for a focal unit, the last slot that is not to its right
    slack: float  # distances that differ by less may be a tie


def line_of(space: Space, residual: Floats, pool: int, controls: int) -> PointsOnLine | None:
    """Lay out a space, or return None if it has several coordinates or two candidates tie.

    Candidates tie if they lie within the slack of each other. ``residual`` has a value for each
    unit, and ``controls`` is the number of controls.
    """
    if space.z.shape[1] > 1:
        return None
    if pool == 0:
        first_candidate = 0
        n_candidates = controls
    else:
        first_candidate = controls
        n_candidates = len(residual) - controls
    x = space.z.reshape(-1).take(space.point)
    slot_x = np.empty(n_candidates + N_SENTINELS)
    slot_y = np.empty(n_candidates + N_SENTINELS)
    slot = np.zeros(len(x), np.uint32)
    slack = _fill_slots(x, residual, space.slack, first_candidate, slot_x, slot_y, slot)
    if slack == _TIED:
        return None
    return PointsOnLine(pool, first_candidate, slot_x, slot_y, x, residual, slot, slack)


@python_fallback
@in_place
def _fill_slots(
    x: Floats,
    y: Floats,
    point_slacks: Floats,
    first_candidate: int,
    slot_x: Floats,
    slot_y: Floats,
    slot: Indices,
) -> float:
    """Fill in the last three arrays. Return the line's slack, or ``_TIED``."""
    slack = 0.0
    for point_slack in point_slacks:
        slack = max(slack, _SLACK_MARGIN * point_slack)

    n_candidates = len(slot_x) - N_SENTINELS
    slot_x[0] = -np.inf
    slot_x[-1] = np.inf
    slot_y[0] = 0.0
    slot_y[-1] = 0.0
    for candidate in range(n_candidates):
        slot_x[candidate + 1] = x[first_candidate + candidate]
        slot_y[candidate + 1] = y[first_candidate + candidate]
        if not slot_x[candidate + 1] - slot_x[candidate] > slack:
            return _TIED

    if first_candidate == 0:
        unit = n_candidates
        end = len(x)
    else:
        unit = 0
        end = first_candidate
    # Both arms are sorted, so each turn moves on either to the next slot or to the next focal unit.
    # Arithmetic makes that choice, because the processor would often guess a branch wrong.
    left = 0
    while unit < end:
        passes_slot = int(slot_x[U(left + 1)] <= x[U(unit)])
        slot[U(unit)] = left
        left += passes_slot
        unit += 1 - passes_slot
    return slack
