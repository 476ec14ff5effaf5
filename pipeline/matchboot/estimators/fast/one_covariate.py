"""``nearest`` with one covariate, one neighbour, and no two candidates at one place.

It serves what cannot be rematched side by side: pooled or middling resamples, and huge samples.
Everything is sorted once for each sample. A resample then marks the candidates that it holds and
lists them in order. The number of marks to the left of a focal unit gives the two candidates
beside it, and the nearer is its match.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from matchboot.compiled.jit import bit_count, inlined, kernel
from matchboot.core.arrays import Floats, Indices, Ints, Words
from matchboot.estimators.fast.neighbors import rematch_unresolved
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.kernels.line import PointsOnLine
from matchboot.resampling.base import Resamples
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleBackend, ResampleRequest

U: Any = np.uint64
_CACHED = 1 << 18  # units. With more, sorting a resample costs less than reading at random


class OneCovariate(ResampleBackend):
    """Matches along the sorted line, and leaves a resample with a tie to the general search."""

    rank = 20
    fit: NearestFit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        is_plain = not (request.se or request.scheme.keeps_controls)
        return is_plain and isinstance(fit, NearestFit) and fit.line is not None

    def on(self, resamples: Resamples) -> Repeats:
        line, scheme, sample = self.fit.line, self.request.scheme, self.fit.sample
        assert line is not None
        if (controls := scheme.controls) is None:
            units, first_treated = _controls_first(resamples, sample.n_control)
        else:
            units, first_treated = resamples.units, resamples.starts[:-1] + controls
        if sample.n > _CACHED:
            units = units.copy()
            for start, stop in pairwise(np.union1d(resamples.starts, first_treated).tolist()):
                units[start:stop].sort()
        estimates, certain = _match(line, units, resamples.starts, first_treated)
        if not certain:
            estimates[np.isnan(estimates)] = rematch_unresolved(
                self, resamples.where(np.isnan(estimates))
            )
        return Repeats(estimates)


@kernel
def _controls_first(resamples: Resamples, controls: int) -> tuple[Indices, Ints]:
    """Sort each resample by arm, filling it from both ends. Also say where its treated start."""
    units, starts = resamples
    by_arm, first_treated = np.empty(len(units), np.uint32), np.empty(len(starts) - 1, np.int64)
    for row in range(len(first_treated)):
        low, high = U(starts[row]), U(starts[row + 1])
        for at in range(U(starts[row]), U(starts[row + 1])):
            by_arm[low] = by_arm[high - U(1)] = units[at]
            low += U(units[at] < controls)
            high -= U(units[at] >= controls)
        first_treated[row] = low
    return by_arm, first_treated


@kernel
def _match(
    line: PointsOnLine, units: Indices, starts: Ints, first_treated: Ints
) -> tuple[Floats, bool]:
    """Return each resample's estimate, and whether all are certain.

    A resample with a unit midway between two candidates gets NaN: that tie needs their counts.
    The marks are bits, which are counted a word at a time.
    """
    pool, offset, slot_x, slot_y, x, y, slot, slack = line
    slots, words, shift = len(slot_x), (len(slot_x) + 63) // 64, U(1) - U(offset)
    bits, before = np.zeros(words, U), np.empty(words, U)
    kept = np.zeros(slots + 1, np.uint32)  # the marked slots, between the two sentinels
    estimates, certain = np.empty(len(first_treated)), True
    for row in range(len(estimates)):
        low, middle, high = U(starts[row]), U(first_treated[row]), U(starts[row + 1])
        first, last, start, stop = (
            (middle, high, low, middle) if pool else (low, middle, middle, high)
        )
        count = U(0)
        bits[:] = 0
        for drawn in range(first, last):
            at = U(units[drawn]) + shift
            bits[at >> U(6)] |= U(1) << (at & U(63))
        for word in range(words):
            before[word] = count
            count += bit_count(bits[word])
        kept[count + U(1)] = slots - 1
        for drawn in range(first, last):
            at = U(units[drawn]) + shift
            kept[_marks_up_to(bits, before, at)] = at
        total, margin = 0.0, np.inf if count else 0.0
        for drawn in range(start, stop):
            unit = units[drawn]
            left = _marks_up_to(bits, before, U(slot[unit]))
            lead = (x[unit] - slot_x[kept[left]]) - (slot_x[kept[left + U(1)]] - x[unit])
            total += y[unit] - slot_y[kept[left + U(lead > 0)]]
            margin = min(margin, abs(lead))
        estimates[row] = (1 - 2 * pool) * total / (stop - start) if margin > slack else np.nan
        certain &= margin > slack
    return estimates, certain


@inlined
def _marks_up_to(bits: Words, before: Words, at: Any) -> Any:
    """Count the marks up to and including a slot."""
    return before[at >> U(6)] + bit_count(bits[at >> U(6)] << (~at & U(63)))
