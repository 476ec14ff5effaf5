"""Pairing treated units with controls on one score, without replacement, in about linear time.

This module chooses the order in which the treated are visited. ``pairing_greedy.py`` and
``pairing_optimal.py`` hold the two algorithms.
"""

from typing import NamedTuple

import numpy as np

from matchboot.compiled.algebra import rank_order
from matchboot.compiled.jit import kernel, subroutine
from matchboot.compiled.random import State, load_state, save_state
from matchboot.core.arrays import Floats, Ints, Words
from matchboot.matching.pairing_greedy import pair_greedily
from matchboot.matching.pairing_optimal import pair_optimally
from matchboot.matching.pairing_ties import shuffle, shuffle_ties

# The orders in which the treated can be visited. Kernels take these as plain integers.
AS_GIVEN = 0
LARGEST = 1  # the largest score first
RANDOM = 2
SMALLEST = 3  # the smallest score first, which optimal pairing needs


class PairingRule(NamedTuple):
    """How to pair. The caliper is in SDs of the score, and the tolerance in squared SDs.

    Optimal pairing uses neither the caliper nor the tolerance.
    """

    visit: int  # the order in which the treated are visited, as one of the constants above
    caliper: float  # infinite if there is none
    tolerance: float  # a control ties if its squared distance exceeds the least by at most this
    is_optimal: bool | None  # True, or None for greedy; with None, numba compiles no optimal code


@kernel
def pair_on_score(
    treated: Floats, controls: Floats, rule: PairingRule, sd: float, stream: Words
) -> Ints:
    """Return the position in ``controls`` of each treated unit's partner, or -1 if it has none.

    ``treated`` and ``controls`` hold the scores, and the controls' are sorted. ``sd`` is the SD of
    the score. Ties are broken with the random ``stream``, which is advanced in place.
    """
    state = load_state(stream)
    visit = np.arange(len(treated))
    if rule.visit == RANDOM:
        state = shuffle(visit, 0, len(visit), state)
    elif rule.visit != AS_GIVEN:
        visit = rank_order(treated)
        state = shuffle_ties(visit, treated, state)
        if rule.visit == LARGEST:
            for front in range(len(visit) // 2):  # reverse the order in place
                back = -1 - front
                visit[front], visit[back] = visit[back], visit[front]

    partner = np.full(len(treated), -1)
    state = _pair_if_optimal(rule.is_optimal, treated, visit, controls, sd, partner, state)
    if not rule.is_optimal:
        state = pair_greedily(
            treated, visit, controls, rule.caliper, rule.tolerance, sd, partner, state
        )
    save_state(stream, state)
    return partner


@subroutine
def _pair_if_optimal(
    is_optimal: bool | None,
    treated: Floats,
    visit: Ints,
    controls: Floats,
    sd: float,
    partner: Ints,
    state: State,
) -> State:
    """Pair optimally, unless ``is_optimal`` is None.

    numba skips compiling a branch that tests for None only if the value tested is an argument of
    the function, and not a field of the rule. That is why this is a function of its own.
    """
    if is_optimal is not None:
        control_order = np.arange(len(controls))
        state = shuffle_ties(control_order, controls, state)
        pair_optimally(treated, visit, controls, control_order, sd, partner)
    return state
