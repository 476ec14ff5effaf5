"""Optimal pairing on one score: all of the smaller arm is paired, at the least total distance.

On a line, two sets of equal size are best paired in sorted order. So the only task is to choose
which units of the larger arm to use.

That choice is a dynamic program along the merged order of both arms. Its state is the number of
pairs that cross the current score, and its cost is convex in that number. So the cost can be stored
as its slopes, each of which belongs to one unit of the larger arm. The slopes on the two sides of
zero form two stacks, those of the *spare* units and those of the *taken* units. Moving along the
line shifts all slopes of a stack alike, so a slope is stored net of the current score. Each step
then touches only the tops of the stacks, and the time is linear in the number of units.
"""

import numpy as np

from matchboot.compiled.jit import subroutine
from matchboot.core.arrays import Bools, Floats, Ints
from matchboot.matching.pairing_ties import tie_slack


@subroutine
def pair_optimally(
    treated: Floats,
    treated_order: Ints,
    controls: Floats,
    control_order: Ints,
    sd: float,
    partner: Ints,
) -> None:
    """Fill in ``partner`` with the position of each treated unit's control.

    The two orders sort each arm by its scores. ``controls`` is already sorted, so its order only
    breaks ties.
    """
    sorted_treated = np.empty(len(treated_order))
    for rank in range(len(treated_order)):
        sorted_treated[rank] = treated[treated_order[rank]]
    has_enough_controls = len(controls) >= len(sorted_treated)
    if has_enough_controls:
        is_chosen = _choose_units(sorted_treated, controls, sd)
    else:
        is_chosen = _choose_units(controls, sorted_treated, sd)

    smaller_rank = 0
    for larger_rank in range(len(is_chosen)):
        if is_chosen[larger_rank]:
            if has_enough_controls:
                partner[treated_order[smaller_rank]] = control_order[larger_rank]
            else:
                partner[treated_order[larger_rank]] = control_order[smaller_rank]
            smaller_rank += 1


@subroutine
def _choose_units(smaller: Floats, larger: Floats, sd: float) -> Bools:
    """Mark the units of the larger arm that an optimal pairing uses. Both arms are sorted."""
    is_chosen = np.zeros(len(larger), np.bool_)
    # The stacks share these arrays and grow toward each other. The spare units are in the entries
    # before ``n_spare``, and the taken units in those from ``taken_top`` on.
    stack_unit = np.empty(len(larger), np.int64)
    stack_slope = np.empty(len(larger))
    n_spare = 0
    taken_top = len(larger)
    n_waiting = 0  # units of the smaller arm that found no spare unit to their left
    next_smaller = 0

    for unit in range(len(larger) + 1):
        score = larger[unit] if unit < len(larger) else np.inf

        # Each unit of the smaller arm up to this score takes the top spare unit, or else waits.
        while next_smaller < len(smaller) and smaller[next_smaller] <= score:
            if n_spare:
                n_spare -= 1
                taken_top -= 1
                stack_unit[taken_top] = stack_unit[n_spare]
                stack_slope[taken_top] = stack_slope[n_spare] - 2 * smaller[next_smaller]
                is_chosen[stack_unit[taken_top]] = True
            else:
                n_waiting += 1
            next_smaller += 1
        if unit == len(larger):
            break

        if n_waiting:
            n_waiting -= 1
            is_chosen[unit] = True
        elif taken_top < len(larger) and stack_slope[taken_top] + score < -tie_slack(score, sd):
            # This unit lowers the total distance if it replaces the last unit that was taken.
            is_chosen[stack_unit[taken_top]] = False
            is_chosen[unit] = True
            stack_unit[n_spare] = stack_unit[taken_top]
            stack_slope[n_spare] = stack_slope[taken_top] + 2 * score
            n_spare += 1
            taken_top += 1
        else:
            stack_unit[n_spare] = unit
            stack_slope[n_spare] = score
            n_spare += 1
    return is_chosen
