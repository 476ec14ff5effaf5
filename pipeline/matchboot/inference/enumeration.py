"""The ordinary bootstrap's exact moments, for matching with one neighbour on one covariate.

The *focal* units are those that get a match, and the *pool* is the other arm, with P units sorted
along the covariate. In a resample, a focal unit moves from its r-th to its (r + 1)-th nearest
candidate when the nearest r are all left out. Those r candidates form an interval I of the sorted
pool, and any k given candidates are all left out with the probability

    a_k = (1 - k/P)^P.

Let t be the estimate, and t* its value on a resample. Let D be the mean matched difference of the
sample's n focal units, when they are matched to a resampled pool. Then

    D - t = sum_I c_I 1(I is left out).

To get c_I, take each focal unit whose r nearest candidates are exactly I. Sum the changes in those
units' differences as they move from the r-th to the (r + 1)-th candidate, and divide by n. So, with
|I| for the number of candidates in I,

    E (D - t)   = sum_I c_I a_|I|,
    E (D - t)^2 = sum_I sum_J c_I c_J a_|I union J|.

Given the pool, t* is the mean of n independent draws from the focal units' differences d. So

    E (t* - t)^2 = E (D - t)^2 + (mean E (d - t)^2 - E (D - t)^2) / n.

docs/methods.md describes this as ``efron(resamples=exact)``. In the code, the sorted candidates lie
in the *slots* 1 to P, between two sentinel slots (``kernels/line.py``).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from matchboot.compiled.jit import kernel
from matchboot.core.arrays import Floats
from matchboot.kernels.line import PointsOnLine

# Longer intervals are ignored, since 18 candidates are all left out with a probability under 2e-8.
_MAX_DEPTH = 18


class _AbsenceProbabilities(NamedTuple):
    """The probabilities that intervals of the pool are left out of a resample.

    A matrix has a row for the length of the first interval, and a column for that of the second.
    """

    single: Floats  # a_k for k = 0, 1, 2 and so on
    disjoint: Floats  # for two intervals that do not overlap; (depth, depth)
    # Entry s is what an overlap adds to ``disjoint`` if the second interval starts s places after
    # the first. It has only the rows of the first intervals that are longer than s.
    overlap_excess: list[Floats]


def exact_bootstrap(line: PointsOnLine) -> tuple[float, float] | None:
    """Return E (t* - t) and E (t* - t)^2, or None if two candidates tie in distance."""
    pool_size = len(line.slot_x) - 2  # the slots have a sentinel at each end
    n_focal = len(line.x) - pool_size
    depth = min(_MAX_DEPTH, pool_size - 1)
    absence = _absence_probabilities(pool_size, depth)
    coefficients, unit_square, is_free_of_ties = _interval_coefficients(line, absence.single, depth)
    if not is_free_of_ties:
        return None

    by_length = coefficients.sum(axis=1)
    bias = float(by_length @ absence.single[1 : depth + 1])

    # Take every pair of intervals as disjoint, and then correct for the pairs that overlap.
    pool_square = float(by_length @ absence.disjoint @ by_length)
    for shift, excess in enumerate(absence.overlap_excess):
        products = coefficients[shift:, : pool_size - shift] @ coefficients[:, shift:].T
        pool_square += float(np.vdot(products, excess))

    # A difference here is the focal unit less its match, so the sign flips if the pool is treated.
    sign = 1 - 2 * line.pool
    return sign * bias, pool_square + (unit_square - pool_square) / n_focal


@lru_cache(maxsize=64)
def _absence_probabilities(pool_size: int, depth: int) -> _AbsenceProbabilities:
    single = np.maximum(1 - np.arange(2 * depth + 2) / pool_size, 0) ** pool_size
    first_length, second_length = np.ogrid[1 : depth + 1, 1 : depth + 1]
    disjoint = single[first_length + second_length]
    overlap_excess = []
    for shift in range(depth):
        union_length = np.maximum(first_length, shift + second_length)
        excess = (single[union_length] - disjoint)[shift:]
        orderings = 2 if shift > 0 else 1  # either interval of a pair may be the one that is first
        overlap_excess.append(orderings * excess)
    return _AbsenceProbabilities(single, disjoint, overlap_excess)


@kernel
def _interval_coefficients(
    line: PointsOnLine, absent: Floats, depth: int
) -> tuple[Floats, float, bool]:
    """Walk outward from each focal unit through its ``depth + 1`` nearest candidates.

    Return the coefficients c, the mean of E (d - t)^2 over the focal units, and whether no two
    candidates tied. The coefficients have the shape (depth, P): ``c[r - 1, s]`` is that of the
    interval of r candidates that starts at candidate s. ``absent[k]`` is a_k.
    """
    pool_arm, offset, slot_x, slot_y, x, y, slot, slack = line
    pool_size = len(slot_x) - 2
    if pool_arm == 1:  # the controls are the focal units, and they come first
        start = 0
        stop = offset
    else:
        start = pool_size
        stop = len(x)
    n_focal = stop - start

    # Both loops choose the nearer side by arithmetic, since the processor cannot predict an ``if``.
    mean_difference = 0.0
    for unit in range(start, stop):
        left = np.int64(slot[unit])
        nearest = left + (x[unit] - slot_x[left] > slot_x[left + 1] - x[unit])
        mean_difference += (y[unit] - slot_y[nearest]) / n_focal

    coefficients = np.zeros((depth, pool_size))
    expected_squares = 0.0
    closest_to_tie = np.inf
    for unit in range(start, stop):
        left = np.int64(slot[unit])  # the slots of the next candidates on the two sides
        right = left + 1
        previous_deviation = 0.0
        for n_left_out in range(depth + 1):
            right_advantage = (x[unit] - slot_x[left]) - (slot_x[right] - x[unit])
            closest_to_tie = min(closest_to_tie, abs(right_advantage))
            goes_right = np.int64(right_advantage > 0)
            match = left + goes_right * (right - left)
            deviation = y[unit] - slot_y[match] - mean_difference
            expected_squares += (deviation**2 - previous_deviation**2) * absent[n_left_out]
            if n_left_out > 0:
                coefficients[n_left_out - 1, left] += (deviation - previous_deviation) / n_focal
            left = left - 1 + goes_right
            right = right + goes_right
            previous_deviation = deviation
    return coefficients, expected_squares / n_focal, closest_to_tie > slack
