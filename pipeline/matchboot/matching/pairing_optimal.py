"""Optimal pairing on one score: all of the smaller arm is paired, at the least total distance.

On a line, two sets of equal size are best paired in sorted order. So the only task is to choose
which units of the larger arm to use.

That choice is made in one pass over both arms, from the lowest score to the highest. Units of the
larger arm that have been passed lie on two stacks: the *spare* units, which are not in use, and the
*taken* units, which are. Each is stored with a *slope*, which gives the change in the total
distance if that unit changes stacks. The pass keeps three invariants:

1. If a unit of the smaller arm at the score s takes a spare unit, the total grows by s - slope.
2. If a unit of the larger arm at the score x replaces a taken unit, the total grows by x + slope.
   The replacement is made only if that is negative.
3. The cheapest unit of each stack is on top. So each step touches only the tops of the stacks, and
   the time is linear in the number of units.

The slopes are updated as follows, where a is the unit's slope before the step.

- A new spare unit has its own score as its slope.
- A unit is taken from s at the cost s - a. Replacing it from x would cost x - s, and refund s - a.
  That comes to x + (a - 2 s), so its slope becomes a - 2 s.
- A unit is replaced from x at the cost x + a. Taking it again from a later s would undo that
  replacement, and pair s with x. That costs (s - x) - (x + a), so its slope becomes a + 2 x.

For example, let the larger arm have the scores 0 and 3, and the smaller arm the score 2. The unit
at 0 becomes spare with the slope 0. The unit at 2 takes it at the cost 2 - 0, and the slope becomes
0 - 2 * 2 = -4. The unit at 3 replaces it, since 3 - 4 = -1 is negative, and the total falls to 1.
The unit at 0 is spare again, with the slope -4 + 2 * 3 = 2. If the smaller arm also had a unit at
5, taking that spare unit would cost 5 - 2 = 3. The total of 4 is that of the pairs (0, 2), (3, 5).

A unit of the smaller arm that finds no spare unit waits for the next unit of the larger arm. No
later unit could do better, so that next unit is chosen for good, and goes on neither stack.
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
    """Write the position of each treated unit's control into ``partner``.

    The caller must fill ``partner`` with -1 first. If the controls are the smaller arm, the treated
    units that get no control keep that value.

    ``treated`` and ``controls`` hold the scores, and ``treated_order`` sorts the treated.
    ``controls`` must be sorted already. ``control_order`` maps a rank among the controls to the
    position that ``partner`` stores for it, and may permute only controls with equal scores.
    ``sd`` is the SD of the score. It only sets how small a gain counts as rounding error.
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
            # This unit lowers the total distance if it replaces the top taken unit.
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
