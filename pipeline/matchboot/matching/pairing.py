"""Pairing treated with control units on a line, without replacement, in about linear time."""

from typing import Any, NamedTuple

import numpy as np

from matchboot.compiled.algebra import rank_order
from matchboot.compiled.jit import kernel
from matchboot.compiled.random import State, below, load, save
from matchboot.core.arrays import Bools, Floats, Ints, Words

AS_GIVEN, LARGEST, RANDOM, OPTIMAL = range(4)


class Rule(NamedTuple):
    """How to pair. The caliper and the tolerance are in SDs of the distance."""

    visit: int  # the order in which greedy matching visits the treated, or OPTIMAL
    caliper: float
    tolerance: float


@kernel
def pair(treated: Floats, controls: Floats, rule: Rule, sd: float, stream: Words) -> Ints:
    """Return each treated unit's position in the sorted ``controls``, or -1 if it has none."""
    state = load(stream)
    visit = np.arange(len(treated))
    if rule.visit == RANDOM:
        state = _shuffle(visit, 0, len(visit), state)
    elif rule.visit != AS_GIVEN:
        visit = rank_order(treated)
        state = _shuffle_ties(visit, treated, state)
        if rule.visit == LARGEST:
            visit = visit[::-1].copy()
    partner = np.full(len(treated), -1)
    if rule.visit == OPTIMAL:
        order = np.arange(len(controls))
        state = _shuffle_ties(order, controls, state)
        _optimal(treated, visit, controls, order, partner)
    else:
        width = rule.caliper * sd if rule.caliper < np.inf else np.inf
        state = _greedy(treated, visit, controls, width, rule.tolerance * sd * sd, partner, state)
    save(stream, state)
    return partner


@kernel
def _shuffle(items: Ints, start: int, stop: int, state: State) -> State:
    for at in range(start, stop - 1):
        pick, state = below(state, stop - at)
        items[at], items[at + pick] = items[at + pick], items[at]
    return state


@kernel
def _shuffle_ties(order: Ints, keys: Floats, state: State) -> State:
    start: Any = np.int64(0)  # not a literal, for which numba would compile the callee again
    for stop in range(1, len(order) + 1):
        if stop == len(order) or keys[order[stop]] != keys[order[start]]:
            if stop - start > 1:
                state = _shuffle(order, start, stop, state)
            start = stop
    return state


@kernel
def _greedy(
    treated: Floats,
    visit: Ints,
    controls: Floats,
    width: float,
    tolerance: float,
    partner: Ints,
    state: State,
) -> State:
    """Give each unit a free control, at random among those as near as the nearest.

    ``up[i]`` and ``down[i]`` say how far to jump from a taken control toward a free one.
    Control j is at index j + 1 of them, between two sentinels that are always free.
    """
    size = len(controls)
    up, down = np.zeros(size + 2, np.int64), np.zeros(size + 2, np.int64)
    places = _places(controls, treated)
    for unit in visit:
        score, place = treated[unit], places[unit]
        left, right = _free(down, place) - 1, _free(up, place + 1) - 1
        to_left = score - controls[left] if left >= 0 else np.inf
        to_right = controls[right] - score if right < size else np.inf
        radius, pick = min(to_left, to_right), left if to_left <= to_right else right
        if radius > width or radius == np.inf:
            continue
        if tolerance:
            radius = max(radius, min(width, np.sqrt(radius * radius + tolerance)))
        may_tie = max(to_left, to_right) <= radius
        may_tie |= left > 0 and score - controls[left - 1] <= radius
        may_tie |= right + 1 < size and controls[right + 1] - score <= radius
        if may_tie:
            low = _count_below(controls, score, -radius)
            high = _count_below(controls, score, np.nextafter(radius, np.inf))
            pick, state = _any_free(up, low + 1, high + 1, state)
            pick -= 1
        partner[unit], up[pick + 1], down[pick + 1] = pick, 1, -1
    return state


@kernel
def _places(controls: Floats, scores: Floats) -> Ints:
    """Count the controls below each score. The bisections run side by side, so none waits."""
    places, length = np.zeros(len(scores), np.int64), len(controls)
    while length:
        half = max(length >> 1, 1)
        for at in range(len(scores)):
            places[at] += half * (controls[np.uint64(places[at] + half - 1)] < scores[at])
        length -= half
    return places


@kernel
def _count_below(values: Floats, origin: float, bound: float) -> int:
    """Count the sorted values whose offset from ``origin`` is under ``bound``, branch-free."""
    start, length = 0, len(values)
    while length > 1:
        half = length >> 1
        start += half * (values[np.uint64(start + half - 1)] - origin < bound)
        length -= half
    return start + int(length > 0 and values[start] - origin < bound)


@kernel
def _free(jumps: Ints, at: int) -> int:
    while jumps[at]:
        jumps[at] += jumps[at + jumps[at]]  # halve the path for the next search
        at += jumps[at]
    return at


@kernel
def _any_free(up: Ints, low: int, high: int, state: State) -> tuple[int, State]:
    """Choose uniformly among the free places in ``range(low, high)``.

    Try a few places at random, and if all are taken, count the free ones.
    """
    for _ in range(8):
        pick, state = below(state, high - low)
        if not up[low + pick]:
            return low + pick, state
    free, at = 0, _free(up, low)
    while at < high:
        free, at = free + 1, _free(up, at + 1)
    pick, state = below(state, free)
    at = _free(up, low)
    for _ in range(pick):
        at = _free(up, at + 1)
    return at, state


@kernel
def _optimal(treated: Floats, visit: Ints, controls: Floats, order: Ints, partner: Ints) -> None:
    """Pair all of the smaller arm at the least total distance: choose, then pair in order."""
    ranked = np.empty(len(visit))
    for at in range(len(visit)):
        ranked[at] = treated[visit[at]]
    plenty = len(controls) >= len(ranked)
    chosen = _choose(ranked, controls) if plenty else _choose(controls, ranked)
    few = 0
    for many in range(len(chosen)):
        if chosen[many]:
            partner[visit[few if plenty else many]] = order[many if plenty else few]
            few += 1


@kernel
def _choose(few: Floats, many: Floats) -> Bools:
    """Mark the ``len(few)`` of ``many`` that an optimal pairing uses. Both are sorted.

    This is the dynamic program over the merged order whose state is the number of pairs that
    cross the current place. Its cost is convex in that number, and each slope belongs to one of
    ``many``. The slopes on the two sides of zero form two stacks, the spare and the taken. Moving
    along the line shifts each stack as a whole, so a slope is stored net of the place.
    """
    chosen = np.zeros(len(many), np.bool_)
    item, slope = np.empty(len(many), np.int64), np.empty(len(many))
    spare, taken, waiting, next_few = 0, len(many), 0, 0  # the stacks grow toward each other
    for at in range(len(many) + 1):
        place = many[at] if at < len(many) else np.inf
        while next_few < len(few) and few[next_few] <= place:
            if spare:
                spare, taken = spare - 1, taken - 1
                item[taken], slope[taken] = item[spare], slope[spare] - 2 * few[next_few]
                chosen[item[taken]] = True
            else:
                waiting += 1
            next_few += 1
        if at == len(many):
            break
        if waiting:
            waiting, chosen[at] = waiting - 1, True
        elif taken < len(many) and slope[taken] + place < 0:  # better than the last one taken
            chosen[item[taken]], chosen[at] = False, True
            item[spare], slope[spare] = item[taken], slope[taken] + 2 * place
            spare, taken = spare + 1, taken + 1
        else:
            item[spare], slope[spare] = at, place
            spare += 1
    return chosen
