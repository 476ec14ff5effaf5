"""The ordinary bootstrap's moments over all resamples, for one neighbour on a line.

A focal unit moves from its r-th to its (r + 1)-th candidate when the nearest r are all left out.
Those r are an interval of the sorted pool, and k given candidates are left out with probability
(1 - k/n)^n. So the mean matched difference D is a sum over intervals of a coefficient times an
indicator, and its moments need only the size of the union of two intervals.
"""

from functools import lru_cache

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Floats
from matchboot.kernels.line import PointsOnLine

_DEPTH = 18  # the nearest 18 are all left out with probability under 2e-8


def exact_bootstrap(line: PointsOnLine) -> tuple[float, float] | None:
    """Return E*(t* - t) and E*(t* - t)^2, or None if two candidates tie in distance."""
    pool = len(line.slot_x) - 2
    focal, depth = len(line.x) - pool, min(_DEPTH, pool - 1)
    absent, disjoint, overlaps = _probabilities(pool, depth)
    steps, square, distinct = _steps(line, absent, depth)
    if not distinct:
        return None
    totals = steps.sum(axis=1)
    bias = float(totals @ absent[1 : depth + 1])
    moment = float(totals @ disjoint @ totals)
    for shift, excess in enumerate(overlaps):
        moment += float(np.vdot(steps[shift:, : pool - shift] @ steps[:, shift:].T, excess))
    # Given the pool, t* is the mean of ``focal`` independent differences.
    return (1 - 2 * line.pool) * bias, moment + (square - moment) / focal


@lru_cache(maxsize=64)
def _probabilities(pool: int, depth: int) -> tuple[Floats, Floats, list[Floats]]:
    """Tabulate the chance that two intervals are left out: apart, and the excess on overlap."""
    absent = np.maximum(1 - np.arange(2 * depth + 2) / pool, 0) ** pool
    first, second = np.ogrid[1 : depth + 1, 1 : depth + 1]
    disjoint = absent[first + second]
    overlaps = [
        (2 if shift else 1) * (absent[np.maximum(first, shift + second)] - disjoint)[shift:]
        for shift in range(depth)
    ]
    return absent, disjoint, overlaps


@kernel
def _steps(line: PointsOnLine, absent: Floats, depth: int) -> tuple[Floats, float, bool]:
    """Return D's coefficients by an interval's length and start, and the mean of E (d - t)^2."""
    pool, offset, slot_x, slot_y, x, y, slot, slack = line
    size = len(slot_x) - 2
    start, stop = (0, offset) if pool else (size, len(x))
    steps, mean, square, margin = np.zeros((depth, size)), 0.0, 0.0, np.inf
    for unit in range(start, stop):
        left = np.int64(slot[unit])
        nearest = left + (x[unit] - slot_x[left] > slot_x[left + 1] - x[unit])
        mean += (y[unit] - slot_y[nearest]) / (stop - start)
    for unit in range(start, stop):
        left, right, last = np.int64(slot[unit]), np.int64(slot[unit]) + 1, 0.0
        for taken in range(depth + 1):
            lead = (x[unit] - slot_x[left]) - (slot_x[right] - x[unit])
            margin, rightward = min(margin, abs(lead)), np.int64(lead > 0)
            deviation = y[unit] - slot_y[left + rightward * (right - left)] - mean
            square += (deviation**2 - last**2) * absent[taken]
            if taken:
                steps[taken - 1, left] += (deviation - last) / (stop - start)
            left, right, last = left - 1 + rightward, right + rightward, deviation
    return steps, square / (stop - start), margin > slack
