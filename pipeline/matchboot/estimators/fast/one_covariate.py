"""``nearest`` with one covariate, one neighbour, and no two candidates at one place.

This path takes one resample at a time, and runs when neither ``small_resamples`` nor
``side_by_side`` applies. The docstring of the package ``kernels`` defines the terms.

The candidates are sorted into slots once for each sample (see ``kernels.line``). A resample then
*marks* the slots that it holds, and lists them in order. The number of marks up to a focal unit's
slot gives the two candidates beside it, and the nearer is its match.

For example, with five candidates, of which a resample holds those in the slots 1, 2 and 5::

    slot           0  1  2  3  4  5  6
    mark           0  1  1  0  0  1  0
    marks up to    0  1  2  2  2  3  3        marked_slots = [0, 1, 2, 5, 6]

A focal unit with the slot 3 has 2 marks up to it. So it lies between ``marked_slots[2]`` and
``marked_slots[3]``, which are the slots 2 and 5. The slots 0 and 6 are the sentinels.

The marks are the bits of 64-bit words, because the processor counts a word's bits in one step.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from matchboot.compiled.instructions import bit_count
from matchboot.compiled.jit import inlined, kernel
from matchboot.compiled.vectors import U
from matchboot.core.arrays import Floats, Indices, Ints, Words
from matchboot.estimators.fast.unresolved import rematch_unresolved
from matchboot.estimators.nearest_fit import NearestFit
from matchboot.kernels.line import PointsOnLine
from matchboot.resampling.base import Resamples
from matchboot.resampling.repeat import Repeatable, Repeats, ResampleBackend, ResampleRequest

# A larger sample does not fit the processor's cache. Sorting each resample then costs less than
# reading the sample's arrays in a random order.
_MOST_CACHED_UNITS = 1 << 18

# A slot's mark is in the word ``slot >> _WORD_SHIFT``, at the bit ``slot & _BIT_MASK``.
_WORD_BITS = 64
_WORD_SHIFT = U(6)
_BIT_MASK = U(63)


class OneCovariate(ResampleBackend):
    """Matches along the sorted line, and leaves a resample with a tie to the general search."""

    rank = 20
    fit: NearestFit

    @staticmethod
    def applies(fit: Repeatable, request: ResampleRequest) -> bool:
        if request.se or request.scheme.keeps_controls:
            return False
        return isinstance(fit, NearestFit) and fit.line is not None

    def repeat_on(self, resamples: Resamples) -> Repeats:
        line = self.fit.line
        assert line is not None
        n_drawn_controls = self.request.scheme.n_drawn_controls
        if n_drawn_controls is None:
            units, treated_starts = _controls_first(resamples, self.fit.sample.n_control)
        else:
            units = resamples.units
            treated_starts = resamples.starts[:-1] + n_drawn_controls

        if self.fit.sample.n > _MOST_CACHED_UNITS:
            units = units.copy()
            arm_starts = np.union1d(resamples.starts, treated_starts)
            for start, stop in pairwise(arm_starts.tolist()):
                units[start:stop].sort()

        estimates, are_all_settled = _match_by_marks(line, units, resamples.starts, treated_starts)
        if not are_all_settled:
            is_open = np.isnan(estimates)
            estimates[is_open] = rematch_unresolved(self, resamples.where(is_open))
        return Repeats(estimates)


@kernel
def _controls_first(resamples: Resamples, n_control: int) -> tuple[Indices, Ints]:
    """Put each resample's controls first. Return the units, and the index of each first treated."""
    units, starts = resamples
    by_arm = np.empty(len(units), np.uint32)
    treated_starts = np.empty(len(starts) - 1, np.int64)
    for resample in range(len(treated_starts)):
        # Controls fill the resample from the front, and the treated from the back. To avoid a
        # branch, each unit is written to both ends, and only the end where it belongs moves on.
        front = U(starts[resample])
        back = U(starts[resample + 1])
        for place in range(U(starts[resample]), U(starts[resample + 1])):
            unit = units[place]
            by_arm[front] = unit
            by_arm[back - U(1)] = unit
            front += U(unit < n_control)
            back -= U(unit >= n_control)
        treated_starts[resample] = front
    return by_arm, treated_starts


@kernel
def _match_by_marks(
    line: PointsOnLine, units: Indices, starts: Ints, treated_starts: Ints
) -> tuple[Floats, bool]:
    """Return each resample's estimate, and whether all resamples were settled.

    Resample r has its controls from ``units[starts[r]]`` on, and its treated from
    ``units[treated_starts[r]]`` on.

    A resample is left open, with NaN, if it has no candidate, or if a unit lies midway between two
    candidates. Such a tie needs the candidates' counts, which marks do not give.
    """
    pool, first_candidate, slot_x, slot_y, x, y, slot_of_unit, slack = line
    sign = 1 - 2 * pool
    # A candidate's slot is unit + unit_to_slot. If this is negative, it wraps around to a huge
    # number, and the sum wraps back.
    unit_to_slot = U(1) - U(first_candidate)
    n_slots = len(slot_x)
    n_words = (n_slots + _WORD_BITS - 1) // _WORD_BITS
    marks = np.zeros(n_words, U)
    marks_before_word = np.empty(n_words, U)
    marked_slots = np.zeros(n_slots + 1, np.uint32)
    estimates = np.empty(len(treated_starts))
    are_all_settled = True
    for resample in range(len(estimates)):
        if pool == 0:
            pool_start = U(starts[resample])
            pool_stop = U(treated_starts[resample])
            focal_start = pool_stop
            focal_stop = U(starts[resample + 1])
        else:
            focal_start = U(starts[resample])
            focal_stop = U(treated_starts[resample])
            pool_start = focal_stop
            pool_stop = U(starts[resample + 1])

        # Mark the resample's candidates, and list their slots in order between the sentinels.
        n_marks = U(0)
        marks[:] = 0
        for place in range(pool_start, pool_stop):
            slot = U(units[place]) + unit_to_slot
            marks[slot >> _WORD_SHIFT] |= U(1) << (slot & _BIT_MASK)
        for word in range(n_words):
            marks_before_word[word] = n_marks
            n_marks += bit_count(marks[word])
        marked_slots[n_marks + U(1)] = n_slots - 1
        for place in range(pool_start, pool_stop):
            slot = U(units[place]) + unit_to_slot
            marked_slots[_marks_up_to(marks, marks_before_word, slot)] = slot

        # Match each focal unit. ``lead`` is by how much the right candidate is nearer than the
        # left, so a lead near 0 is a tie.
        total = 0.0
        smallest_lead = np.inf if n_marks else 0.0
        for place in range(focal_start, focal_stop):
            unit = units[place]
            left = _marks_up_to(marks, marks_before_word, U(slot_of_unit[unit]))
            to_left = x[unit] - slot_x[marked_slots[left]]
            to_right = slot_x[marked_slots[left + U(1)]] - x[unit]
            lead = to_left - to_right
            nearer = left + U(lead > 0)  # with no branch, since either side is as likely
            total += y[unit] - slot_y[marked_slots[nearer]]
            smallest_lead = min(smallest_lead, abs(lead))

        if smallest_lead > slack:
            estimates[resample] = sign * total / (focal_stop - focal_start)
        else:
            estimates[resample] = np.nan
            are_all_settled = False
    return estimates, are_all_settled


@inlined
def _marks_up_to(marks: Words, marks_before_word: Words, slot: Any) -> Any:
    """Count the marks up to and including a slot."""
    word = slot >> _WORD_SHIFT
    n_later_bits = ~slot & _BIT_MASK  # which the shift pushes out of the word
    return marks_before_word[word] + bit_count(marks[word] << n_later_bits)
