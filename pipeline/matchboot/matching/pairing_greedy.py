"""Greedy pairing on one score: each treated unit in turn takes the nearest free control.

The controls' sorted scores form the *line*, which is padded at both ends with infinite sentinels
that are never taken. A *place* is an index into the line. Bisection finds each treated unit's place
once, before any pairing. Its nearest free control is then the first free place on one of its two
sides. To skip taken controls quickly, each taken place stores a jump toward a free place, and every
search shortens the jumps that it follows.

Indices are cast to ``uint64`` so that numba does not test them for being negative.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from matchboot.compiled.instructions import either
from matchboot.compiled.jit import inlined, subroutine
from matchboot.compiled.random import State, uniform_below
from matchboot.compiled.vectors import count_true, read
from matchboot.core.arrays import Floats, Ints
from matchboot.matching.pairing_ties import tie_slack

uint64: Any = np.uint64
Jumps = NDArray[np.int32]  # for each place, the offset to try next; 0 if the place is free

_WINDOW = 16  # the number of places in one vector comparison, and of sentinels at each end
_RANDOM_TRIES = 8  # the random draws that may hit taken places before the free places are counted


@subroutine
def pair_greedily(
    treated: Floats,
    visit: Ints,
    controls: Floats,
    caliper: float,
    tolerance: float,
    sd: float,
    partner: Ints,
    state: State,
) -> State:
    """Fill in ``partner``, choosing at random among the free controls that tie with the nearest.

    ``treated`` and ``controls`` hold the scores, and ``controls`` must be sorted. ``visit`` is the
    order of the treated. ``caliper`` and ``tolerance`` are those of ``PairingRule``, and ``sd`` is
    the SD of the score. The caller must fill ``partner`` with -1, which a unit with no control
    keeps. Return the new ``state`` of the random stream.
    """
    max_distance = caliper * sd if caliper < np.inf else np.inf
    squared_tolerance = tolerance * sd * sd
    line = np.empty(len(controls) + 2 * _WINDOW)
    for sentinel in range(_WINDOW):
        line[sentinel] = -np.inf
        line[-1 - sentinel] = np.inf
    for control in range(len(controls)):
        line[uint64(control + _WINDOW)] = controls[control]
    jumps_up = np.zeros(len(line), np.int32)
    jumps_down = np.zeros(len(line), np.int32)

    # Also guess where each unit's range of tied controls will start and end.
    places = _places(line, treated, 0.0)
    low_guesses = places
    high_guesses = places
    if squared_tolerance:
        least_radius = min(max_distance, np.sqrt(squared_tolerance))
        low_guesses = _places(line, treated, -least_radius)
        high_guesses = _places(line, treated, least_radius)

    for unit in visit:
        score = treated[uint64(unit)]
        place = places[uint64(unit)]
        left = _next_free(jumps_down, place - 1)
        right = _next_free(jumps_up, place)
        to_left = score - line[uint64(left)]
        to_right = line[uint64(right)] - score
        radius = min(to_left, to_right)
        chosen = either(to_left <= to_right, left, right)
        if radius > max_distance or radius == np.inf:
            continue

        # Widen the radius to take in every control that counts as tied with the nearest.
        if squared_tolerance:
            radius = max(radius, min(max_distance, np.sqrt(radius * radius + squared_tolerance)))
        radius += tie_slack(score, sd)
        may_tie = max(to_left, to_right) <= radius  # joined by |, to make one branch and not three
        may_tie |= score - line[uint64(left - 1)] <= radius
        may_tie |= line[uint64(right + 1)] - score <= radius
        if may_tie:
            low_window = low_guesses[uint64(unit)] - _WINDOW + 1
            low = _count_below(line, score, -radius, False, low_window)
            high_window = high_guesses[uint64(unit)] - 1
            high = _count_below(line, score, radius, True, high_window)
            chosen, state = _random_free_place(jumps_up, low, high, state)

        partner[uint64(unit)] = chosen - _WINDOW
        jumps_up[uint64(chosen)] = 1
        jumps_down[uint64(chosen)] = -1
    return state


@subroutine
def _places(line: Floats, scores: Floats, shift: float) -> Ints:
    """Count the values of the line that are below each ``score + shift``.

    The bisections of all scores advance together, so that the processor can overlap their reads.
    """
    places = np.zeros(len(scores), np.int64)
    length = len(line) - _WINDOW
    while length > _WINDOW:
        half = length >> 1
        for unit in range(len(scores)):
            is_beyond = line[uint64(places[unit] + half - 1)] < scores[unit] + shift
            places[unit] += either(is_beyond, half, 0)
        length -= half
    for unit in range(len(scores)):
        places[unit] += count_true(read(line, places[unit], _WINDOW) < scores[unit] + shift)
    return places


@inlined
def _count_below(line: Floats, origin: float, bound: float, or_equal: bool, first: int) -> int:
    """Count the values of the line whose offset from ``origin`` is below ``bound``.

    With ``or_equal``, an offset that equals the bound counts too. First try the window that starts
    at the place ``first``. If the offsets do not cross the bound inside that window, bisect.
    """
    in_window = _count_in_window(line, origin, bound, or_equal, first)
    if 0 < in_window < _WINDOW:
        return first + in_window
    first = 0
    length = len(line) - _WINDOW
    while length > _WINDOW:
        half = length >> 1
        offset = line[uint64(first + half - 1)] - origin
        is_below = offset <= bound if or_equal else offset < bound
        first += either(is_below, half, 0)
        length -= half
    return first + _count_in_window(line, origin, bound, or_equal, first)


@inlined
def _count_in_window(line: Floats, origin: float, bound: float, or_equal: bool, first: int) -> int:
    offsets = read(line, first, _WINDOW) - origin
    if or_equal:
        return int(count_true(offsets <= bound))
    return int(count_true(offsets < bound))


@inlined
def _next_free(jumps: Jumps, place: int) -> int:
    """Follow the jumps to the first free place, which may be ``place`` itself."""
    while jumps[uint64(place)]:
        # Join this jump with the next, which halves the path for later searches.
        jumps[uint64(place)] += jumps[uint64(place + jumps[uint64(place)])]
        place += jumps[uint64(place)]
    return place


@inlined
def _random_free_place(jumps_up: Jumps, low: int, high: int, state: State) -> tuple[int, State]:
    """Choose uniformly among the free places in ``range(low, high)``.

    Try a few places at random. If all of them are taken, count the free places and draw a rank.
    """
    for _ in range(_RANDOM_TRIES):
        offset, state = uniform_below(state, high - low)
        if not jumps_up[uint64(low + offset)]:
            return low + offset, state

    n_free = 0
    place = _next_free(jumps_up, low)
    while place < high:
        n_free += 1
        place = _next_free(jumps_up, place + 1)
    rank, state = uniform_below(state, n_free)
    place = _next_free(jumps_up, low)
    for _ in range(rank):
        place = _next_free(jumps_up, place + 1)
    return place, state
