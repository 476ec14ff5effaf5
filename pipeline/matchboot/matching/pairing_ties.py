"""Ties in matching without replacement: when distances tie, and how to break ties at random.

``state`` is the state of a random stream. A function that draws from it returns the new state.
"""

from matchboot.compiled.jit import inlined
from matchboot.compiled.random import State, uniform_below
from matchboot.core.arrays import Floats, Ints
from matchboot.models.logit import NEAR_TIE


@inlined
def tie_slack(score: float, sd: float) -> float:
    """Return by how much two distances from a score may differ, and still tie."""
    return NEAR_TIE * (abs(score) + sd)


@inlined
def shuffle(items: Ints, start: int, stop: int, state: State) -> State:
    """Put ``items[start:stop]`` in a random order, in place."""
    for position in range(start, stop - 1):
        offset, state = uniform_below(state, stop - position)
        other = position + offset
        items[position], items[other] = items[other], items[position]
    return state


@inlined
def shuffle_ties(order: Ints, keys: Floats, state: State) -> State:
    """Shuffle each run of equal keys within an ``order`` that sorts the ``keys``."""
    start = 0
    for stop in range(1, len(order) + 1):
        if stop == len(order) or keys[order[stop]] != keys[order[start]]:
            if stop - start > 1:
                state = shuffle(order, start, stop, state)
            start = stop
    return state
