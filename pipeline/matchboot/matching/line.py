"""The fast way to rematch: one covariate, one neighbour, and no two candidates at one place.

Everything is sorted once for each sample. A resample then marks the candidates that it holds and
packs them together. The number of marks to the left of a focal unit gives its two rivals.
"""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.jit import bit_count, kernel
from matchboot.core.arrays import Floats, Indices, Words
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


def rematch_on_line(line: Line, resamples: Indices, controls: int) -> tuple[Floats, bool]:
    """Return each resample's estimate, and whether all are certain.

    A resample with a unit midway between two candidates gets NaN: that tie needs their counts.
    """
    arms = (0, controls), (controls, resamples.shape[1])
    candidates, focal = arms[line.pool], arms[1 - line.pool]
    dense = 3 * (candidates[1] - candidates[0]) > len(line.slot_x)
    return (_by_scan if dense else _by_bits)(line, resamples, *candidates, *focal)


@kernel
def _by_scan(
    line: Line, resamples: Indices, first: int, last: int, start: int, stop: int
) -> tuple[Floats, bool]:
    """Mark with bytes, and pack and count in one scan of the pool."""
    pool, offset, slot_x, slot_y, x, y, slot, slack = line
    slots = len(slot_x)
    marks, rank = np.zeros(slots, np.uint8), np.zeros(slots, np.uint32)
    kept = np.zeros(slots + 1, np.uint32)
    estimates, certain = np.empty(len(resamples)), True
    for row in range(len(resamples)):
        marks[:] = 0
        for column in range(U(first), U(last)):
            marks[U(resamples[row, column]) + U(1) - U(offset)] = 1
        count = U(0)
        for at in range(U(1), U(slots)):
            kept[count + U(1)] = at
            count += U(marks[at])
            rank[at] = count
        total, margin = 0.0, np.inf
        for column in range(U(start), U(stop)):
            unit = resamples[row, column]
            left = U(rank[slot[unit]])
            lead = (x[unit] - slot_x[kept[left]]) - (slot_x[kept[left + U(1)]] - x[unit])
            total += y[unit] - slot_y[kept[left + U(lead > 0)]]
            margin = min(margin, abs(lead))
        estimates[row] = (1 - 2 * pool) * total / (stop - start) if margin > slack else np.nan
        certain &= margin > slack
    return estimates, certain


@kernel
def _by_bits(
    line: Line, resamples: Indices, first: int, last: int, start: int, stop: int
) -> tuple[Floats, bool]:
    """Mark with bits, and count them a word at a time: a small resample cannot afford a scan."""
    pool, offset, slot_x, slot_y, x, y, slot, slack = line
    words = (len(slot_x) + 63) // 64
    bits, before = np.zeros(words, U), np.empty(words, U)
    kept = np.zeros(last - first + 2, np.uint32)
    estimates, certain = np.empty(len(resamples)), True
    for row in range(len(resamples)):
        bits[:] = 0
        for column in range(U(first), U(last)):
            at = U(resamples[row, column]) + U(1) - U(offset)
            bits[at >> U(6)] |= U(1) << (at & U(63))
        count = U(0)
        for word in range(words):
            before[word] = count
            count += bit_count(bits[word])
        kept[count + U(1)] = len(slot_x) - 1
        for column in range(U(first), U(last)):
            at = U(resamples[row, column]) + U(1) - U(offset)
            kept[_rank(bits, before, at)] = at
        total, margin = 0.0, np.inf
        for column in range(U(start), U(stop)):
            unit = resamples[row, column]
            left = _rank(bits, before, U(slot[unit]))
            lead = (x[unit] - slot_x[kept[left]]) - (slot_x[kept[left + U(1)]] - x[unit])
            total += y[unit] - slot_y[kept[left + U(lead > 0)]]
            margin = min(margin, abs(lead))
        estimates[row] = (1 - 2 * pool) * total / (stop - start) if margin > slack else np.nan
        certain &= margin > slack
    return estimates, certain


@kernel
def _rank(bits: Words, before: Words, at: Any) -> Any:
    """Count the marks up to and including a slot."""
    return before[at >> U(6)] + bit_count(bits[at >> U(6)] << (~at & U(63)))
