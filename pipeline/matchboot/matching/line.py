"""The fast way to rematch: one covariate, one neighbour, and no two candidates at one place.

Everything is sorted once for each sample. A resample then sets a bit for each candidate that it
holds, and each focal unit finds the set bit on either side of it.
"""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel, leading_zeros, trailing_zeros
from matchboot.core.arrays import Floats, Indices
from matchboot.matching.space import Space

U: Any = np.uint64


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


@kernel
def rematch_on_line(line: Line, resamples: Indices, controls: int) -> tuple[Floats, bool]:
    """Return each resample's estimate, and whether all are certain.

    A resample with a unit midway between two candidates gets NaN: that tie needs their counts.
    """
    pool, offset, slot_x, slot_y, x, y, slot, slack = line
    size = resamples.shape[1]
    first, last = (U(controls), U(size)) if pool else (U(0), U(controls))
    start, stop = (U(0), U(controls)) if pool else (U(controls), U(size))
    words = (len(slot_x) + 63) // 64
    bits, before, after = np.zeros(words, U), np.empty(words, U), np.empty(words, U)
    estimates, certain = np.empty(len(resamples)), True
    for row in range(len(resamples)):
        for column in range(first, last):
            at = U(resamples[row, column]) + U(1) - U(offset)
            bits[at >> U(6)] |= U(1) << (at & U(63))
        low, high = U(0), U(len(slot_x) - 1)
        for word in range(words):
            up, down = U(word), U(words - 1 - word)
            before[up], after[down] = low, high
            low = (up << U(6)) + U(63) - leading_zeros(bits[up]) if bits[up] else low
            high = (down << U(6)) + trailing_zeros(bits[down]) if bits[down] else high
        total, margin = 0.0, np.inf
        for column in range(start, stop):
            unit = resamples[row, column]
            at = U(slot[unit])
            up, place = at >> U(6), at & U(63)
            lower, upper = bits[up] << (U(63) - place), bits[up] >> place >> U(1)
            left = choose(lower != 0, at - leading_zeros(lower), before[up])
            right = choose(upper != 0, at + U(1) + trailing_zeros(upper), after[up])
            lead = (x[unit] - slot_x[left]) - (slot_x[right] - x[unit])
            total += y[unit] - slot_y[choose(lead > 0, right, left)]
            margin = min(margin, abs(lead))
        estimates[row] = (1 - 2 * pool) * total / (stop - start) if margin > slack else np.nan
        certain &= margin > slack
        for word in range(words):
            bits[word] = 0
    return estimates, certain


@kernel
def choose(condition: bool, yes: Any, no: Any) -> Any:
    """Select by a mask: a branch here would be mispredicted half of the time."""
    return no ^ ((yes ^ no) & (U(0) - U(condition)))
